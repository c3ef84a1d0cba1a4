"""Runge-Kutta steps of order 5 (Dormand and Prince 1980), as an engine for the driver.

It restarts at no cost, which suits weather that changes often. It gives up on whatever needs more
care: sliding along a switch, stiffness, a blow-up, an invalid rate, a population that runs out.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import RK45

from abm.codegen.loops.intrinsics import jit, lend
from abm.codegen.loops.jit import entry
from abm.codegen.routines import NO_CODE, perform
from abm.engines.agenda import NOW, STATE, Agenda, record
from abm.engines.driver import Replicates, one_by_one
from abm.engines.ode.conditions import LEAST_DENSITY, Watch, first_met
from abm.engines.weather.equations import DENSITY, LOG, Equations
from abm.model.spec import SET, SURVIVE

_TOLERANCE = 1e-9
_LARGEST_LOG, _LEAST_FED = 230.0, 1e-120
_STEPS, _STEPS_PER_CHANGE, _MOST_HALTS = 300_000, 3000, 100_000
_STEPS_PER_KNOT = 100
_CROSSING_STEP, _CLOSE_CROSSINGS, _MOST_CLOSE_CROSSINGS = 1e-10, 1e-6, 20

_LAST = 6
_TABLEAU = np.zeros((_LAST + 7, _LAST + 1))
_TABLEAU[:_LAST, :5], _TABLEAU[_LAST, :_LAST] = RK45.A[:, :5], RK45.B
_TIMES, _ERROR, _CURVE = _LAST + 1, _LAST + 2, _LAST + 3
_TABLEAU[_TIMES], _TABLEAU[_ERROR], _TABLEAU[_CURVE:] = [*RK45.C, 1], RK45.E, RK45.P.T

_NOTES = record(
    "knot steps allowed halts close",
    "time taken step longest crossed sides negligible",
    "stale",
)


class Stepper(NamedTuple):
    """A step goes from `point` at `notes.time`, and has a row of `slopes` for each stage."""

    cells: np.ndarray
    stream: np.ndarray
    equations: Equations
    watch: Watch
    tableau: np.ndarray
    point: np.ndarray
    slopes: np.ndarray
    notes: Any

    def begin(self, state: np.ndarray) -> None:
        for i in range(len(state)):
            self.cells[STATE + i] = state[i]
        for i in range(len(self.point)):
            self.point[i] = -math.inf if self.equations.kinds[i] == LOG else 0.0
        notes = self.notes
        notes.knot = notes.steps = notes.halts = notes.close = 0
        notes.step, notes.crossed = 0.0, -math.inf
        notes.allowed = _STEPS + _STEPS_PER_KNOT * len(self.equations.knots)

    def assign(self, assignment: Any, value: float) -> bool:
        place, amount = assignment["variable"], self.cells[assignment["cell"]]
        self.cells[STATE + place] = value
        if place >= len(self.point):
            return True
        if self.equations.kinds[place] != LOG:
            self.point[place] = value
        elif assignment["verb"] == SURVIVE:
            self.point[place] += np.log(amount)
        elif assignment["verb"] == SET or amount != 0:
            self.point[place] = np.log(value)
        return True

    def observe(self, row: int, sample: int, observed: np.ndarray) -> None:
        pass

    def advance(self, agenda: Agenda, replicate: Any, pause: float) -> bool:
        """Try one step."""
        notes, cells, now = self.notes, self.cells, self.cells[NOW]
        if notes.step == 0:
            notes.step = 1e-3 * (agenda.until - agenda.start)
            notes.longest = 1e-3 * notes.step
        notes.steps, notes.time = notes.steps + 1, now
        notes.allowed += _STEPS_PER_CHANGE * replicate.disturbed
        if (replicate.disturbed or notes.stale) and not _restart(self):
            return False
        while self.equations.knots[notes.knot] <= now:
            notes.knot += 1
        end = min(now + notes.step, pause, self.equations.knots[notes.knot])
        if notes.steps > notes.allowed or now + notes.step == now:
            return False
        invalid = _stages(self, end)
        if not _accepted(self, end):
            cells[NOW] = now
            return True
        replicate.several |= cells[self.equations.sides + 1] != 0
        return not invalid and _arrive(self, end) and notes.close < _MOST_CLOSE_CROSSINGS

    def place(self, time: float) -> None:
        """Within the step just taken, by its continuous extension."""
        share, first = (time - self.notes.time) / self.notes.taken, self.equations.point
        for i in range(len(self.point)):
            move = 0.0
            for power in range(3, -1, -1):
                for stage in range(_LAST + 1):
                    move += self.tableau[_CURVE + power, stage] * self.slopes[stage, i]
                move *= share
            self.cells[first + i] = self.point[i] + self.notes.taken * move
        _show(self, time)

    def finish(self, replicate: Any) -> None:
        replicate.events = self.notes.steps


def stepper(cells: np.ndarray, equations: Equations, watch: Watch, usual: float) -> Stepper:
    """`usual` is a typical density, beside which a population that leaves zero is judged."""
    width, notes = len(equations.kinds), np.zeros(1, _NOTES).view(np.recarray)[0]
    notes.negligible = 1e-9 * usual
    point, slopes = np.zeros(width), np.zeros((_LAST + 1, width))
    return Stepper(cells, np.zeros(0, np.uint64), equations, watch, _TABLEAU, point, slopes, notes)


@jit
def _evaluate(self: Any, stage: int) -> bool:
    """The slopes at the point in the cells. True if that is invalid."""
    equations, width = self.equations, len(self.point)
    invalid = perform(equations.routine, self.cells, equations.constants)
    for i in range(width):
        self.slopes[stage, i] = self.cells[equations.point + width + i]
    return invalid


@jit
def _restart(self: Any) -> bool:
    for i in range(len(self.point)):
        self.cells[self.equations.point + i] = self.point[i]
    invalid = _evaluate(self, 0)
    self.notes.sides, self.notes.stale = self.cells[self.equations.sides], False
    return not invalid


@jit
def _stages(self: Any, end: float) -> bool:
    """Leaves the step's end in the cells. True if that is invalid."""
    start, invalid = self.notes.time, False
    self.notes.taken = step = end - start
    for stage in range(1, _LAST + 1):
        for i in range(len(self.point)):
            move = 0.0
            for earlier in range(stage):
                move += self.tableau[stage, earlier] * self.slopes[earlier, i]
            self.cells[self.equations.point + i] = self.point[i] + step * move
        share = self.tableau[_TIMES, stage]
        self.cells[NOW] = min(start + share * step, end) if share < 1 else end
        invalid = _evaluate(self, stage)
    return invalid


@jit
def _error(self: Any) -> float:
    """As a share of what is allowed. Infinite if it is not a number."""
    worst = 0.0
    for i in range(len(self.point)):
        error, scale = 0.0, 1.0
        for stage in range(_LAST + 1):
            error += self.tableau[_ERROR, stage] * self.slopes[stage, i]
        if self.equations.kinds[i] == DENSITY:
            before, after = self.point[i], self.cells[self.equations.point + i]
            scale = max(before if before > 0 else self.notes.negligible, abs(after))
        error = abs(error) * self.notes.taken / (scale * _TOLERANCE)
        worst = max(worst, error) if error == error else math.inf
    return worst


@jit
def _accepted(self: Any, end: float) -> bool:
    """Also chooses the next step. A switch is closed in on, and crossed in a negligible one."""
    notes, error = self.notes, _error(self)
    if self.cells[self.equations.sides] != notes.sides and error < math.inf:
        if notes.taken > max(_CROSSING_STEP * notes.longest, 1e-14 * abs(end)):
            notes.step = notes.taken / 4
            return False
        close = end - notes.crossed < _CLOSE_CROSSINGS * notes.longest
        notes.close, notes.crossed = (notes.close + 1) * close, end
        notes.step, notes.stale = max(notes.step, 1e-3 * notes.longest), True
        return True
    proposed = notes.taken * min(5.0, max(0.1, 0.85 * (error + 1e-30) ** -0.2))
    if error > 1:
        notes.step = proposed
        return False
    # A step that was cut short says little about how long the next may be.
    notes.step = max(proposed, notes.step) if proposed > notes.taken else proposed
    notes.longest = max(notes.longest, notes.taken)
    return True


@jit
def _arrive(self: Any, end: float) -> bool:
    """At the step's end, or at the first condition within it. False if out of range."""
    notes, cells = self.notes, self.cells
    if self.watch.met == NO_CODE:
        _show(self, end)
    else:
        met = first_met(self, cells, self.watch, notes.time, end)
        self.place(min(met, end))
        if met <= end:
            notes.stale, notes.halts = True, notes.halts + 1
    usable = notes.halts < _MOST_HALTS
    for i in range(len(self.point)):
        kind, value = self.equations.kinds[i], cells[self.equations.point + i]
        if kind == DENSITY:
            value = max(value, 0.0)
            usable &= not value < min(_LEAST_FED, self.point[i])
        usable &= (np.log(value) if kind == DENSITY else value * (kind == LOG)) < _LARGEST_LOG
        self.point[i], self.slopes[0, i] = value, self.slopes[_LAST, i]
    return usable


@jit
def _show(self: Any, time: float) -> None:
    """Give the driver the states that go with the coordinates in the cells."""
    self.cells[NOW] = time
    for i in range(len(self.point)):
        kind, value = self.equations.kinds[i], self.cells[self.equations.point + i]
        if kind == LOG:
            value = max(np.exp(value), LEAST_DENSITY) if value > -math.inf else 0.0
        self.cells[STATE + i] = max(value, 0.0) if kind == DENSITY else value


@entry
def drive(engine: Stepper, agenda: Agenda, all_of: Replicates, control: np.ndarray) -> None:
    one_by_one(lend(engine), lend(agenda), all_of, control)
