"""Rare mutants under interventions that repeat for ever, such as serial transfer.

The residents are followed until they repeat with the schedule. A bottleneck that keeps the share p
is then one more cell of the mutants' lives: an instant in which they die at a total hazard -log p.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from abm.engines.rehearsal.recurrence import Recurrence, recurrence
from abm.engines.rehearsal.schedule import Interval
from abm.errors import SimulationError
from abm.model.spec import SURVIVE, Spec
from abm.theory.dynamics.cells import CellTrajectory, trace
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lineages import Lineages, lineages
from abm.theory.dynamics.motion import Motion
from abm.theory.dynamics.seasons import NEVER_REPEAT, steady_from

_MOST_INTERVALS = 4000
_CELLS, _FEWEST_CELLS = 4000, 200
_REPEATS, _GONE = 1e-8, 40  # in log densities
_INSTANT, _CELLS_PER_BOTTLENECK = 1e-15, 64
_SURE_DEATH = 800.0


class NoRhythmError(SimulationError):
    """The message says why the mutants' world never comes to repeat."""


class Residents:
    """Their mean field through a schedule, in log densities."""

    def __init__(self, spec: Spec, mutants: Sequence[int]) -> None:
        self._spec, self._mutants = spec, list(mutants)
        self._motions: dict[tuple[float, ...], Motion] = {}

    def motion(self, interval: Interval) -> Motion:
        key = tuple(interval.parameters.values())
        if key not in self._motions:
            self._motions[key] = Motion(Dynamics(self._spec, interval.parameters))
        return self._motions[key]

    def starts(self, schedule: Sequence[Interval], logs: np.ndarray | None = None) -> np.ndarray:
        """Just after each interval's changes, from nobody or from `logs` just before the first."""
        found: list[np.ndarray] = []
        for place, interval in enumerate(schedule):
            dynamics = self.motion(interval).dynamics
            if place:
                logs = self.end(schedule[place - 1], found[-1])
            elif logs is None:
                logs = dynamics.logs(dynamics.start(without=self._mutants))
                logs[: dynamics.populations] = -np.inf
            logs, state = np.array(logs), dynamics.plain(np.array(logs))
            interval.apply(state, densities=True)
            changed = [c.population for c in interval.changes if c.population not in self._mutants]
            logs[changed] = dynamics.logs(state)[changed]
            found.append(logs)
        return np.array(found)

    def end(self, interval: Interval, logs: np.ndarray) -> np.ndarray:
        logs = self.motion(interval).run(logs, interval.start, np.array([interval.end])).states[-1]
        if np.isnan(logs).any():
            raise NoRhythmError("the residents grow without bound")
        return logs


@dataclass(frozen=True)
class Rhythm:
    """After so many `cycles` of the `schedule`, the mutants' `lives` are the same in each.

    `courses` are the residents' in the intervals of such a cycle.
    """

    schedule: Recurrence
    cycles: int
    courses: list[tuple[Dynamics, CellTrajectory]]
    lives: Lineages
    wiped_out: bool


def rhythm(spec: Spec, mutants: Sequence[int]) -> Rhythm:
    residents, schedule = Residents(spec, mutants), recurrence(spec)
    timings = [steady_from(residents.motion(e).dynamics) for e in schedule.cycle]
    seasons = [each for each in timings if each]
    if len(seasons) < len(timings):
        raise NoRhythmError(NEVER_REPEAT)
    if any(each.period or each.start > spec.start for each in seasons):
        schedule = recurrence(spec, [max(e.start for e in seasons)], [e.period for e in seasons])
    changes = [c for each in schedule.cycle for c in each.changes if c.population in mutants]
    if any(c.amount.count for c in changes):
        raise NoRhythmError("interventions go on bringing or removing a fixed number of mutants")
    wiped_out = any(c.replaces or c.chance == 0 for c in changes)
    logs = residents.end(schedule.lead[-1], residents.starts(schedule.lead)[-1])
    highest = logs
    cycles = islice(schedule.cycles(), _MOST_INTERVALS // len(schedule.cycle) + 2)
    for done, cycle in enumerate(cycles):
        starts = residents.starts(cycle, logs)
        before, logs = logs, residents.end(cycle[-1], starts[-1])
        highest = np.maximum(highest, logs)
        with np.errstate(invalid="ignore"):
            fading = (logs < before) & (logs < highest - _GONE)
            repeats = ((logs == before) | (np.abs(logs - before) < _REPEATS) | fading).all()
        if repeats or not done:
            courses, lives = _one_cycle(residents, cycle, starts, list(mutants))
            if repeats or not lives.coupled.any():
                return Rhythm(schedule, done, courses, lives, wiped_out)
    raise NoRhythmError("the residents do not come to repeat with the interventions")


def _one_cycle(
    residents: Residents, cycle: list[Interval], starts: np.ndarray, mutants: list[int]
) -> tuple[list[tuple[Dynamics, CellTrajectory]], Lineages]:
    period, types = cycle[-1].end - cycle[0].start, len(mutants)
    instant = _INSTANT * period
    courses, widths, rates, litters = [], [], [], []
    for interval, logs in zip(cycle, starts, strict=True):
        motion, span = residents.motion(interval), interval.end - interval.start
        cells = max(int(_CELLS * span / period), _FEWEST_CELLS)
        course = trace(motion, logs, interval.start, span, cells)
        if course.blurred or not np.isfinite(course.states).all():
            raise NoRhythmError("the residents' mean field could not be followed exactly")
        courses.append((motion.dynamics, course))
        lives, hazards = lineages(motion.dynamics, mutants, course), np.zeros(types)
        for change in (c for c in interval.changes if c.population in mutants):
            kept = change.chance if change.verb == SURVIVE else float(not change.replaces)
            hazards[mutants.index(change.population)] += -np.log(kept) if kept else _SURE_DEATH
        added = _CELLS_PER_BOTTLENECK * int(hazards.any())
        widths += [np.full(added, instant / _CELLS_PER_BOTTLENECK), lives.widths]
        rates.append(np.pad(lives.rates, ((added, 0), (0, types))))
        rates[-1][:added, -types:] = hazards / instant
        litters.append(np.pad(lives.litters, ((added, 0), (0, types))))
    return courses, replace(
        lives,
        widths=np.concatenate(widths),
        focal=np.append(lives.focal, np.arange(types)),
        change=np.vstack([lives.change, -np.eye(types)]),
        into=np.append(lives.into, [-1] * types),
        rates=np.vstack(rates),
        litters=np.vstack(litters),
        coupled=np.append(lives.coupled, [False] * types),
    )
