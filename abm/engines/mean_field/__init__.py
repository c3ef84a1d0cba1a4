"""The mean field: the limit of infinite size, solved in log densities as a Filippov system."""

from abm.engines.mean_field.flow import Flow, Path
from abm.engines.mean_field.trajectory import Trajectory, solve

__all__ = ["Flow", "Path", "Trajectory", "solve"]
