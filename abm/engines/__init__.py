"""Advance a process in time: one driver, and a folder for each method."""
