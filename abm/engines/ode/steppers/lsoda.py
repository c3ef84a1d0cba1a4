"""SciPy's LSODA, for any unit of time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate


class LSODA:
    """It tests for the end by a product of two times, which underflows if they are below 1e-162.

    It then runs past the end without a word. So it is given the time in a unit near the span's
    length, which is a power of two and so changes no rounding.
    """

    def __init__(
        self,
        rate: Callable[[float, np.ndarray], np.ndarray],
        start: float,
        state: np.ndarray,
        end: float,
        *,
        first_step: float | None = None,
        max_step: float = math.inf,
        **tolerances: Any,
    ) -> None:
        unit = self._unit = math.ldexp(0.5, math.frexp(end - start)[1])
        self._solver = integrate.LSODA(
            lambda time, state: unit * rate(unit * time, state),
            start / unit,
            state,
            end / unit,
            first_step=first_step and first_step / unit,
            max_step=max_step / unit,
            **tolerances,
        )
        self.t, self.y, self.status = start, self._solver.y, self._solver.status

    def step(self) -> None:
        solver = self._solver
        solver.step()
        self.t, self.y, self.status = self._unit * solver.t, solver.y, solver.status

    def dense_output(self) -> Callable[[Any], np.ndarray]:
        curve = self._solver.dense_output()
        return lambda time: curve(time / self._unit)
