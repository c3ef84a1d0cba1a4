"""Exact chances and mean times from the master equation, where the state space is small.

The counts are confined to a box, and whatever leaves it is set aside. That much is all the answer
can be missing (Munsky and Khammash 2006), and the box grows until it no longer matters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abm.engines.job import Job
from abm.engines.rehearsal.recurrence import Recurrence, recurrence
from abm.engines.rehearsal.schedule import Interval, UnforeseenError, intervals
from abm.expressions.graph import ONE, ZERO
from abm.model.changes.callbacks import StopCondition
from abm.model.channels import effect
from abm.model.history import evolving
from abm.model.lives import histories, unlike
from abm.model.measures import tallied
from abm.model.space.written_out import (
    by_population,
    declared,
    stops_at_sites,
    unplaced,
    written_out,
)
from abm.model.spec import Spec
from abm.model.system import System, build_system, inputs
from abm.theory.prediction import Prediction
from abm.theory.stochastic.master_changes import changed
from abm.theory.stochastic.master_solvers import NEGLIGIBLE, Budget, evolve, finish
from abm.theory.stochastic.master_space import (
    BROKEN,
    CLOCK,
    MOST_STATES,
    OUTSIDE,
    WAITED,
    WANTED,
    DeclinedError,
    explore,
    too_large,
)
from abm.theory.stochastic.master_steps import in_steps, inside
from abm.theory.stochastic.placements import starts

_AIM = 1e-8
_COSTLY, _ENOUGH = 10_000, 1e-6
_ACCEPTABLE = 1e-4
"""Relative errors: the aim, the aim from so many states on, and the most that is ever reported."""

_SPENT = 1e-14  # a chance that adds nothing more to a mean time
_MOST_POPULATIONS = 40
_COST_PER_STATE = 1500


@dataclass(frozen=True)
class _Answer:
    """`cut` and `inexact` are the relative errors from the box and from the solution in time."""

    value: float
    cut: float
    inexact: float
    states: int
    gone: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class _Spread:
    """The chance of each state, and what has `gone` into each way out, with its `error`.

    `leaving` is the share that went in the last cycle, and `largest` the most states so far.
    """

    states: np.ndarray
    chances: np.ndarray
    gone: np.ndarray
    error: np.ndarray
    largest: int
    leaving: float = np.nan


def stopping(
    spec: Spec,
    stops: Sequence[StopCondition],
    which: Sequence[int],
    founders: np.ndarray | None = None,
) -> Prediction[float]:
    """The chance that one of the stops numbered in `which` is the first to be met, by `until`.

    It is the mean over the rows of `founders`, which are as in a `Job`.
    """
    try:
        problem = _Problem(spec, stops, which, founders)
        return _chance(problem.grow(problem.chance))
    except DeclinedError as reason:
        return Prediction(None, str(reason))


def first_passage(
    spec: Spec,
    stops: Sequence[StopCondition],
    which: Sequence[int],
    founders: np.ndarray | None = None,
) -> tuple[Prediction[float], Prediction[float]]:
    """The chance that `stopping` gives, and the mean time of the runs that it counts."""
    try:
        problem = _Problem(spec, stops, which, founders, waits=True)
        found = problem.grow(problem.chance)
    except DeclinedError as reason:
        return Prediction(None, str(reason)), Prediction(None, str(reason))
    chance, waited = _chance(found), found.gone[WAITED]
    if not found.value:
        return chance, Prediction(None, chance.note)
    if found.error[WAITED] > _ACCEPTABLE * waited:
        return chance, Prediction(None, "The master equation's times did not settle.")
    return chance, Prediction(spec.start + float(waited / found.gone[WANTED]), chance.note)


def _chance(found: _Answer) -> Prediction[float]:
    note = f"From the master equation on {found.states:,} states"
    if found.value == 0:
        return Prediction(0.0, f"{note}: it is impossible, or its chance is below {NEGLIGIBLE:g}.")
    if found.cut == 0:
        return Prediction(found.value, f"{note}, without truncation error.")
    bound = f"the truncation error is at most {found.cut:.1e} of the value"
    return Prediction(found.value, f"{note}; {bound}.")


def mean_time(spec: Spec, stops: Sequence[StopCondition]) -> Prediction[float]:
    """The mean time until any watch is met, with neither a time limit nor the cap."""
    try:
        problem = _Problem(replace(spec, cap=np.inf), stops, range(len(stops)), endless=True)
        found = problem.grow(problem.time)
    except DeclinedError as reason:
        return Prediction(None, str(reason))
    note = f"From the master equation on {found.states:,} states"
    time = spec.start + found.value
    if found.cut == 0:
        return Prediction(time, f"{note}, without truncation error.")
    return Prediction(time, f"{note}; truncation cuts short {found.cut:.1e} of the runs.")


class _Problem:
    def __init__(
        self,
        spec: Spec,
        stops: Sequence[StopCondition],
        which: Sequence[int],
        founders: np.ndarray | None = None,
        *,
        endless: bool = False,
        waits: bool = False,
    ) -> None:
        if len(spec.populations) * spec.sites > _MOST_POPULATIONS:
            raise too_large()
        spec, stops = written_out(spec), stops_at_sites(spec, stops)
        if reason := unplaced(spec):
            raise DeclinedError(f"The master equation is not solved, because {reason}.")
        self._system = system = build_system(spec)
        if histories(spec, only_differences=True):
            raise DeclinedError(f"There is no master equation {unlike(spec)}.")
        if system.lags or evolving(spec):
            raise DeclinedError("Traits that lag or mutate have no finite master equation.")
        self._job, self._which = Job(spec, 0, stops=tuple(stops), founders=founders), list(which)
        self._waits, process = waits, self._job.process
        formulas = [e for each in system.reactions for e in (each.intensity, each.offspring)]
        formulas += [each.watched(process.system.read) for each in stops if each.formula]
        ends = tuple(each for each in process.callbacks if each.stop is not None)
        self._process = replace(process, callbacks=ends)  # the schedule has all the others
        wakings = [watch.after for watch in stops]
        try:
            schedule = (
                recurrence(spec, wakings) if endless else Recurrence(intervals(spec, wakings), [])
            )
        except UnforeseenError as reason:
            raise DeclinedError(f"The master equation is not solved, because {reason}.") from None
        if any("memory" in each.kinds for each in formulas):
            raise DeclinedError("The master equation is not solved for a trigger's memory.")
        if endless and (untimed := [e.path for e in spec.interventions if not e.timed]):
            raise DeclinedError(
                f"The master equation has no mean time, as {untimed[0]} may fire after the run."
            )
        self._schedule = in_steps(spec, formulas, schedule, endless)
        self._intervals = self._schedule.lead + self._schedule.cycle
        self._budget = Budget()
        self._founders, self._chances = starts(spec, self._job.starting_counts())
        if np.ptp(self._founders, axis=0)[[*map(spec.enters_late, spec.populations)]].any():
            raise DeclinedError("The master equation is not averaged over late entrants' numbers.")
        # Tallies are counted as populations are, from zero.
        self._founders = np.pad(self._founders, [(0, 0), (0, len(process.system.tallies))])
        self._brought = _most_brought(self._intervals, self._founders.max(axis=0))
        self._steps = _steps(process.system, self._brought > 0)
        self._free = int(np.linalg.matrix_rank(self._steps))
        self._highest = np.full(len(self._brought), np.inf)
        for watch in stops:
            members = list(watch.members)
            self._highest[members] = np.minimum(self._highest[members], watch.high)

    def grow(self, solve: Callable[[np.ndarray], _Answer]) -> _Answer:
        """Solve in ever larger boxes, until the truncation is slight or the effort is spent."""
        box = np.ceil(self._brought + 5 * np.sqrt(self._brought) + 10)
        box = np.where(np.isfinite(self._highest), np.maximum(box, self._highest), box)
        if (
            self._job.spec.origin
            and self._states_in(box) > MOST_STATES
            and not tallied(self._job.spec)
        ):
            box = self._as_at_the_fullest_site()
        found = before = None
        try:
            while found is None or found.cut > (_AIM if found.states < _COSTLY else _ENOUGH):
                self._check_size(box)
                before, found = found, solve(box)
                if found.cut > _AIM and found.gone[BROKEN] >= found.gone[OUTSIDE:].sum():
                    raise DeclinedError("The process can reach a state with an invalid rate.")
                box = self._widened(box, found)
        except DeclinedError:
            # An infinite mean time can leak little, but it goes on growing with the box.
            if found is None or before is None or found.cut > _ACCEPTABLE:
                raise
            if abs(found.value - before.value) > 100 * _ACCEPTABLE * found.value:
                raise
        if found.inexact > _ACCEPTABLE:
            raise too_large()
        return found

    def chance(self, box: np.ndarray) -> _Answer:
        gone, error, states = self._solve(box, endless=False)
        value, unknown = min(gone[WANTED], 1.0), gone[BROKEN:].sum()
        if unknown > _AIM * value and self._reflection_bounds(box):
            most, more_error, _ = self._solve(box, endless=False, reflecting=True)
            doubt = most[BROKEN:].sum() + more_error[WANTED]
            unknown = min(unknown, abs(most[WANTED] - value) + doubt)
        return _Answer(
            float(value), _share(unknown, value), _share(error[WANTED], value), states, gone, error
        )

    def time(self, box: np.ndarray) -> _Answer:
        gone, error, states = self._solve(box, endless=True)
        inexact = _share(error[CLOCK], gone[CLOCK]) + error[WANTED]
        return _Answer(float(gone[CLOCK]), gone[BROKEN:].sum(), inexact, states, gone, error)

    def _widened(self, box: np.ndarray, found: _Answer) -> np.ndarray:
        """Move the sides that leak. With several sides, every state too many costs dearly."""
        lost = found.gone[OUTSIDE:]
        factor = 2.0 if self._free == 1 else 1.5 if found.cut > 0.1 else 1.25
        return np.ceil(np.where(lost >= 0.01 * lost.max(), factor * box, box))

    def _check_size(self, box: np.ndarray) -> None:
        """Refuse before enumerating."""
        if self._states_in(box) > MOST_STATES:
            raise too_large()

    def _states_in(self, box: np.ndarray) -> float:
        """Roughly. Each conserved quantity takes one side off the box."""
        sides = np.minimum(box, self._highest)[self._steps.any(axis=0)]
        return float(np.prod(np.sort(sides)[: self._free]))

    def _as_at_the_fullest_site(self) -> np.ndarray:
        """A box with no margin, which is enough where events keep each site to a capacity."""
        by_site = by_population(self._brought, declared(self._job.spec).sites)
        return np.full(len(self._brought), max(by_site.max(), 1))

    def _reflection_bounds(self, box: np.ndarray) -> bool:
        """Whether skipping the time beyond the box can only make the wanted stop come sooner.

        So it is for one changing population, which must come back down through the box's side.
        Under a schedule it must also rise one at a time, so that the held path stays below.
        """
        alone = self._steps.any(axis=0).sum() == 1 and self._steps.min() >= -1
        litters = [each.offspring for each in self._system.reactions]
        ordered = all(each.op == "const" and each.data <= 1 for each in litters)
        ordered &= all(k in self._which and e.low >= 0 for k, e in enumerate(self._job.stops))
        unbounded = min(self._highest) == np.inf and not any(e.formula for e in self._job.stops)
        return alone and (ordered or len(self._intervals) == 1) and unbounded

    def _solve(
        self, box: np.ndarray, *, endless: bool, reflecting: bool = False
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """What has gone into each way out, its error, and the largest number of states."""
        states, ways = np.zeros_like(self._founders), np.zeros(OUTSIDE + len(box))
        now = _Spread(states, self._chances, ways, ways, 0)
        for interval in self._schedule.lead:
            now = self._through(interval, now, box, endless and interval.last, reflecting)
        if self._schedule.cycle:
            now = self._for_ever(now, box)
        return now.gone, now.error, now.largest

    def _for_ever(self, now: _Spread, box: np.ndarray) -> _Spread:
        """Once the chances keep their proportions, the remaining cycles are a geometric series."""
        while len(now.states):
            before, now = now, replace(now, gone=0 * now.gone, error=0 * now.error)
            for interval in self._schedule.cycle:
                now = self._through(interval, now, box, False, False)
            left, leaving, cycles = (
                now.chances.sum(),
                np.delete(now.gone, [CLOCK, WAITED]).sum(),
                1.0,
            )
            ended = left < _SPENT
            if not ended and np.array_equal(now.states, before.states):
                shares = now.chances / left, before.chances / before.chances.sum()
                rates = leaving / before.chances.sum(), before.leaving
                ended = np.abs(shares[0] - shares[1]).sum() < _AIM
                ended &= abs(rates[0] - rates[1]) <= _AIM * rates[0]
                if ended and leaving < NEGLIGIBLE:
                    raise DeclinedError("The mean time is infinite, or too long to be represented.")
                cycles += left / leaving if ended else 0
            now = replace(
                now,
                gone=before.gone + cycles * now.gone,
                error=before.error + cycles * now.error,
                leaving=leaving / before.chances.sum(),
            )
            if ended:
                break
        return now

    def _through(
        self, interval: Interval, now: _Spread, box: np.ndarray, endless: bool, reflecting: bool
    ) -> _Spread:
        if not len(now.states):
            return now
        founders = self._founders if interval is self._intervals[0] else self._founders[0]
        states, chances = changed(interval, now.states, now.chances, founders, self._budget)
        values = inputs(self._job.spec, interval.parameters)
        space = explore(
            self._process, values, inside(interval), self._which, states, box, reflecting
        )
        size = len(space.states)
        self._budget.spend(_COST_PER_STATE * size + 2e6)
        distribution = space.entry @ chances
        duration = interval.end - interval.start
        fastest_rate, doubt = space.fastest_rate or 1 / (duration or 1), np.zeros_like(distribution)
        if endless:
            distribution = finish(space, distribution, self._budget)
        else:
            distribution, doubt = evolve(
                space,
                distribution,
                duration * fastest_rate,
                self._budget,
                last=interval.last,
                waits=self._waits,
            )
        for each in (distribution[size:], doubt[size:]):
            each[[CLOCK, WAITED]] /= fastest_rate
            each[WAITED] += (interval.start - self._job.spec.start) * each[WANTED]
        doubt[size + WANTED] += 0 if interval.last else doubt[:size].sum()
        order = np.lexsort(space.states.T)
        possible = order[distribution[order] > 0]
        return _Spread(
            space.states[possible],
            distribution[possible],
            now.gone + distribution[size:],
            now.error + doubt[size:],
            max(now.largest, size),
        )


def _share(part: float, whole: float) -> float:
    return 0.0 if part <= NEGLIGIBLE else float(part / whole) if whole > 0 else np.inf


def _most_brought(schedule: Sequence[Interval], founders: np.ndarray) -> np.ndarray:
    """The largest counts that entries and interventions alone lead to."""
    counts, most = np.zeros_like(founders), np.zeros_like(founders)
    for interval in schedule:
        for change in interval.changes:
            replace(interval, changes=(change,)).apply(counts, founders=founders)
            most = np.maximum(most, counts)
    return most


def _steps(system: System, present: np.ndarray) -> np.ndarray:
    """Rows that span the changes made by events whose parties can ever be there."""
    while True:
        steps = [np.zeros(len(present))]
        for each in system.reactions:
            if all(party is None or present[party] for party in (each.actor, each.victim)):
                fixed = each.offspring.op == "const" and each.offspring.data % 1 == 0
                for newborns in [each.offspring] if fixed else [ZERO, ONE]:
                    steps.append(np.zeros(len(present)))
                    for index, amount in effect(each, newborns).items():
                        steps[-1][index] = amount.data
        reached = present | (np.max(steps, axis=0) > 0)
        if (reached == present).all():
            return np.array(steps)
        present = reached
