"""The mean field: the limit of infinite size, solved in log densities as a Filippov system.

The solver is imported when it is first asked for, since leaps need `switches` and not SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from abm.engines.ode.flow import Flow
    from abm.engines.ode.trajectory import Trajectory, solve
    from abm.engines.ode.traveller import Path

__all__ = ["Flow", "Path", "Trajectory", "solve"]
_HOMES = {"Flow": "flow", "Path": "traveller", "Trajectory": "trajectory", "solve": "trajectory"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
