"""Step a large system of equations: explicitly, until it proves stiff or chatters at a switch."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.integrate import BDF, RK45

_TOLERANCE, _LOOSEST = 1e-8, 5e-5
_FLOOR = 1e-4
"""Errors are measured against a value, plus this share of its highest at any site."""

_REVIEW, _FEW_STEPS, _MANY_STEPS, _MOST_STEPS = 200, 3000, 30_000, 1_000_000
_MOST_IMPLICIT = 100_000
_STABLE, _JUMP = 2.5, 0.3
_APPROXIMATE = (
    "The mean field is approximate: among so many sites a switch is not tracked, but crossed to "
    "and fro in small steps."
)


class LostError(Exception):
    """The solution cannot be followed further. The message says what it does."""


class Stepper:
    """The values are by site and then state, of which a site has `width`.

    `pattern` gives the sparsity of the Jacobian. If the slopes are `switching`, they may jump.
    """

    def __init__(
        self,
        slopes: Callable[[float, np.ndarray], np.ndarray],
        pattern: Callable[[], Any],
        width: int,
        switching: bool,
    ) -> None:
        self._slopes, self._pattern, self._width = slopes, pattern, width
        self._switching, self._sparsity, self._tolerance = switching, None, _TOLERANCE
        self._steps = self._strained = 0
        self._solver: Any = None
        self.started = False
        self.notes: list[str] = []

    def restart(
        self, time: float, values: np.ndarray, stages: Iterable[tuple[float, float]]
    ) -> None:
        """`stages` are as `TimeStructure` gives them."""
        self._stages = [each for each in stages if each[0] > time][::-1]
        self._until, self._reviewed = self._stages[0][0], (self._steps, time)
        self._time, self._values, self._solver, self.started = time, values, None, True
        self._curve: Any = None

    def at(self, time: float) -> np.ndarray:
        """Within the last step."""
        if time >= self._time or self._solver is None:
            return self._values
        self._curve = self._curve or self._solver.dense_output()
        return self._curve(time)  # type: ignore[no-any-return]

    def step_past(self, time: float) -> float:
        """Gives the end of the step that this time is in."""
        while self._time <= time:
            if self._steps - self._reviewed[0] >= _REVIEW:
                self._review()
            if self._time >= self._stages[-1][0]:
                self._stages.pop()
                self._solver = None
            end, longest = self._stages[-1]
            if longest:
                self._step(end, longest)
            else:
                self._time = end
        return self._time

    def _least_errors(self) -> np.ndarray:
        """A state that is nowhere yet takes its scale from the others, or else from the slopes."""
        highest = np.abs(self._values).reshape(-1, self._width).max(axis=0)
        if not highest.all():
            pace = np.abs(self._slopes(self._time, self._values)).max() * (self._until - self._time)
            highest[highest == 0] = 1e-6 * (highest.max() or pace or 1.0)
        floors = np.maximum(self._tolerance * _FLOOR * highest, 1e-300)
        return np.tile(floors, len(self._values) // self._width)

    def _step(self, end: float, longest: float) -> None:
        if self._solver is None:
            options = {"max_step": longest, "rtol": self._tolerance, "atol": self._least_errors()}
            if self._sparsity is not None:
                options["jac_sparsity"] = self._sparsity
            method = RK45 if self._sparsity is None else BDF
            self._solver = method(self._slopes, self._time, self._values, end, **options)
        solver = self._solver
        solver.atol = self._least_errors()
        solver.step()
        if solver.status == "failed" or not np.abs(solver.y).max() < 1e150:
            raise LostError("grows without bound")
        self._time, self._values, self._curve = solver.t, solver.y, None
        self._steps += 1
        if isinstance(solver, RK45):
            self._strained += (_chatters if self._switching else _is_strained)(solver)

    def _review(self) -> None:
        steps, time = self._reviewed
        ahead = (self._steps - steps) * (self._until - self._time) / (self._time - time)
        stiff = self._strained > _REVIEW / 2 and ahead > _FEW_STEPS
        if stiff and self._switching and self._tolerance < _LOOSEST:
            self._tolerance, self._solver, self.notes = self._tolerance * 10, None, [_APPROXIMATE]
        elif stiff and not self._switching and len(self._values) <= _MOST_IMPLICIT:
            self._sparsity, self._solver = self._pattern(), None
        if self._steps > _MANY_STEPS and self._steps + ahead > _MOST_STEPS:
            raise LostError("needs more steps than can be taken")
        self._reviewed, self._strained = (self._steps, self._time), 0


def _chatters(solver: Any) -> bool:
    """Whether some slope jumped within the step."""
    return bool(np.ptp(solver.K, axis=0).max() > _JUMP * np.abs(solver.K).max())


def _is_strained(solver: Any) -> bool:
    """Whether stability set the step's length, and not accuracy (Hairer and Wanner 1996)."""
    stages = solver.K
    apart = (solver.B - np.append(solver.A[-1], 0)) @ stages[:-1]
    return bool(np.linalg.norm(stages[-1] - stages[-2]) > _STABLE * np.linalg.norm(apart))
