"""Tau-leaping in space: jumps among the many leap, and those of the few stay exact."""
