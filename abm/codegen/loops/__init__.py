"""Numba, for the loops that are the same for every model."""
