"""The mean field: the limit of infinite size, solved in log densities as a Filippov system."""

from abm.engines.ode.flow import Flow, Path
from abm.engines.ode.trajectory import Trajectory, solve

__all__ = ["Flow", "Path", "Trajectory", "solve"]
