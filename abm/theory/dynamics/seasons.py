"""The time structure of the rates, as the long-run theory asks for it."""

from __future__ import annotations

import numpy as np

from abm.errors import InputError
from abm.model.timing.time_limit import Steady
from abm.theory.dynamics.dynamics import Dynamics

NEVER_REPEAT = "the rates change with time and never repeat"


def steady_from(dynamics: Dynamics) -> Steady | None:
    """(time, period): from that time on the rates repeat, or with a period of 0 are constant."""
    steady = dynamics.timing.steady
    return steady and steady._replace(start=max(steady.start, dynamics.spec.start))


def require_long_run(dynamics: Dynamics) -> None:
    """Raises InputError if the rates read a series that ends."""
    spec, read = dynamics.spec, dynamics.timing.series
    for name, series in spec.series.items():
        if not series.period and series in read:
            raise InputError(
                f"{spec.locate(f'environment.{name}')}: the series ends at "
                f"t = {series.range[1]:.6g}, so there is no long run to find. Give it a period "
                "with repeat, or use abm run."
            )


def autonomous(dynamics: Dynamics) -> bool:
    """Whether the rates are constant in time from the run's start on."""
    return steady_from(dynamics) == (dynamics.spec.start, 0)


def pacing(dynamics: Dynamics, start: float, end: float) -> np.ndarray:
    """Times that a solver must stop at, if it is to miss no pulse."""
    return dynamics.timing.knots(start, end)
