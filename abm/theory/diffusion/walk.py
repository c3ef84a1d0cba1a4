"""A diffusion in one dimension, between two ends that absorb it.

With drift a and variance b, the chance of the upper end from z is proportional to the integral from
0 to z of exp(-S), where S is the integral of 2a / b (Kimura 1962).
"""

from __future__ import annotations

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.linalg import solve_banded
from scipy.special import expit, exprel

from abm.theory.diffusion.line import NoLineError

_TIME_STEPS = 100
_GRID = np.union1d(expit(np.linspace(-21, 21, 841)), np.linspace(0, 1, 1000))


class Walk:
    """Between 0 and 1. Its `bias`, 2a / b, is known at the places."""

    def __init__(self, places: np.ndarray, bias: np.ndarray) -> None:
        if not np.isfinite(bias).all():
            raise NoLineError("the rates are not smooth along the line of equilibria")
        self.places, self.bias = places, bias
        self._action = cumulative_trapezoid(self._on_grid(bias), _GRID, initial=0)
        # Each cell's integral of exp(-S), in logarithms since S grows with the size.
        lower, rise = np.minimum(self._action[:-1], self._action[1:]), np.abs(np.diff(self._action))
        self._cells = np.log(np.diff(_GRID) * exprel(-rise)) - lower
        scale = np.logaddexp.accumulate(self._cells)
        self._chances = np.append(0, np.exp(scale - scale[-1]))

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        return PchipInterpolator(self.places, values)(np.clip(_GRID, *self.places[[0, -1]]))

    def chance(self, start: float | np.ndarray) -> np.ndarray:
        return np.interp(start, _GRID, self._chances)

    def late(self, start: float, variance: np.ndarray, span: float) -> float:
        """The share of successes that take longer than `span`, by implicit steps in time."""
        inner, widths = _GRID[1:-1], (_GRID[2:] - _GRID[:-2]) / 2
        # The variance vanishes with the mutants, and at fixation with their rivals.
        ends = np.minimum(inner / self.places[0], 1)
        if variance[-1] < variance[-2] / 2:
            ends *= np.minimum((1 - inner) / (1 - self.places[-1]), 1)
        rate = self._on_grid(variance)[1:-1] * ends / (2 * widths) * span / _TIME_STEPS
        down = rate * np.exp(-self._action[1:-1] - self._cells[:-1])
        up = rate * np.exp(-self._action[1:-1] - self._cells[1:])
        bands = np.array([-np.roll(up, 1), 1 + up + down, -np.roll(down, -1)])
        waiting = self._chances[1:-1]
        for _ in range(_TIME_STEPS):
            waiting = solve_banded((1, 1), bands, waiting)
        return float(np.interp(start, inner, waiting / self._chances[1:-1]))
