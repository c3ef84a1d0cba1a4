"""The mean field under mutation: the mutation-selection equation (Kimura 1965) on a trait grid."""

from abm.engines.trait_grid.trajectory import solve

__all__ = ["solve"]
