"""The mean field under each replicate's own weather, for thousands of replicates."""

from abm.engines.weather.solutions import Solutions, solve_each

__all__ = ["Solutions", "solve_each"]
