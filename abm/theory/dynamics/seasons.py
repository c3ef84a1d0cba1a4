"""The time structure of the rates, as the long-run theory asks for it."""

from __future__ import annotations

import numpy as np

from abm.model.time_limit import Steady
from abm.theory.dynamics.dynamics import Dynamics

NEVER_REPEAT = "the rates change with time and never repeat"


def steady_from(dynamics: Dynamics) -> Steady | None:
    """(time, period): from that time on the rates repeat, or with a period of 0 are constant."""
    steady = dynamics.timing.steady
    return steady and steady._replace(start=max(steady.start, dynamics.spec.start))


def pacing(dynamics: Dynamics, start: float, end: float) -> np.ndarray:
    """Times that a solver must stop at, if it is to miss no pulse."""
    return dynamics.timing.knots(start, end)
