"""The chance of a rare event by multilevel splitting (Kahn and Harris 1951).

A pilot chooses the levels and the effort, and is then thrown away. Independent repeats each give an
unbiased estimate, and their spread gives the interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from abm.engines.job import Job
from abm.execution.checkpoints import Tally
from abm.execution.splitting.audit import audit
from abm.execution.splitting.levels import Ladder
from abm.execution.splitting.particles import Endings, Walker
from abm.execution.splitting.pilot import Layout, pilot
from abm.execution.statistics import moments, positive_mean_interval
from abm.execution.workers import Work
from abm.expressions.graph import Expr

_PILOT, _TRIAL, _REPEAT, _AUDIT = range(1, 5)
"""The families of random streams."""

_REPEATS, _TRIALS, _MOST_REPEATS = 40, 8, 20_000
_ASSURED_ERROR, _AIMED_ERROR = 0.06, 0.025
"""Relative standard errors: the first is paid for, the second only within the budget."""

_TOLERATED_ERROR, _MOST_GROWTH = 0.08, 4
"""Where trials show more variance than the ladder's own, this much is paid for too."""

_BUDGET, _EVENTS_PER_START, _DEARER_BY_FORMULA = 1.2e9, 100, 3
_LEAST_EFFORT, _MOST_EFFORT = 100, 100_000
_FEWEST_EFFECTIVE = 10
_DISAGREEMENT = 2.25
"""In half-widths of the interval: about four and a half standard errors."""

_BIAS = {"exact": 1.001, "tau": 1.25}


@dataclass(frozen=True)
class Estimate:
    """`by_condition` splits the probability by the watch met, in the order of `which`.

    `undecided` is the estimated chance of reaching `until` or the cap, and `capped` that of the cap
    alone; the interval allows for neither. `replicates` counts every piece of a path simulated.
    `faults` are reasons not to rely on it.
    """

    probability: float
    interval: list[float]
    repeats: int
    replicates: int
    undecided: float
    capped: float
    levels: int
    effort: int
    by_condition: list[float]
    notes: list[str]
    faults: list[str]

    def admits(self, p: float, method: str) -> bool:
        """Whether that chance is within what sampling and the method's own bias can explain."""
        low, high = self.interval
        if self.probability:
            slack = _BIAS[method] * (self.probability / low) ** (_DISAGREEMENT - 1)
            low, high = low / slack, high * slack
        return low <= p <= high


def split(
    job: Job,
    which: Sequence[int],
    effort: int | None,
    precision: float | None,
    outcomes: Callable[[Sequence[Work]], list[Any]],
    progress: Expr | None = None,
) -> Estimate:
    """The chance that one of the stops numbered in `which` is the first met, by `until`.

    `effort` is the number of replicates per level and repeat. `outcomes` runs a list of tasks.
    Levels follow the parsed formula `progress`, if there is one.
    """
    (layout,) = outcomes([partial(pilot, job, tuple(which), progress, _PILOT)])
    job, ladders = layout.job, layout.ladders

    def repeat(family: int, numbers: range, size: int) -> list[list[Endings]]:
        tasks = [partial(_repeat, job, ladders, size, (family, number)) for number in numbers]
        return [*map(_unpacked, outcomes(tasks))]

    if effort is None:
        effort = _effort(ladders, partial(repeat, _TRIAL, range(_TRIALS)))
    tallies = repeat(_REPEAT, range(_REPEATS), effort)
    while more := _still_needed(_probabilities(ladders, tallies).sum(axis=1), precision):
        tallies += repeat(_REPEAT, range(len(tallies), len(tallies) + more), effort)
    found = _estimate(layout, tallies, effort, precision)
    if found.faults:
        return found
    (faults,) = outcomes([partial(_audit, layout, found.probability)])
    return replace(found, faults=faults)


def _audit(layout: Layout, estimate: float, control: np.ndarray) -> list[str]:
    return audit(Walker(layout.job, (_AUDIT,), control), layout, estimate)


def _repeat(
    job: Job, ladders: list[Ladder], effort: int, family: tuple[int, int], control: np.ndarray
) -> Tally:
    """Each ladder's endings as rows of arrays, which can be checkpointed."""
    likeliest = max(ladder.probability for ladder in ladders)
    shares = [max(ladder.probability / likeliest, 0.1) if likeliest else 1.0 for ladder in ladders]
    found = [
        ladder.climb(Walker(job, (*family, number), control), math.ceil(share * effort))
        for number, (ladder, share) in enumerate(zip(ladders, shares, strict=True))
    ]
    return {key: np.array([vars(each)[key] for each in found]) for key in vars(found[0])}


def _unpacked(tally: Tally) -> list[Endings]:
    found = [Endings(len(met)) for met in tally["met"]]
    for key, values in tally.items():
        for each, value in zip(found, values, strict=True):
            setattr(each, key, value if value.ndim else value.item())
    return found


def _probabilities(ladders: list[Ladder], tallies: list[list[Endings]]) -> np.ndarray:
    """By repeat and ladder."""
    goals = [ladder.goal for ladder in ladders]
    return np.array([[t.met[goal] for t, goal in zip(row, goals, strict=True)] for row in tallies])


def _effort(ladders: list[Ladder], trial: Callable[[int], list[list[Endings]]]) -> int:
    """From the ladder's own variance, raised by what a few trial repeats show."""
    variance = max(ladders, key=lambda ladder: ladder.probability).variance
    least = max(math.ceil(variance / (_REPEATS * _ASSURED_ERROR**2)), _LEAST_EFFORT)
    tallies = trial(least)
    probabilities = _probabilities(ladders, tallies).sum(axis=1)
    if probabilities.any():
        variance = max(variance, least * (probabilities / probabilities.mean()).var(ddof=1))
    cost = sum(t.events + _EVENTS_PER_START * t.replicates for row in tallies for t in row)
    if any(level.aim.formula for ladder in ladders for level in ladder.levels):
        cost *= _DEARER_BY_FORMULA
    affordable = least * _BUDGET / (cost * _REPEATS / _TRIALS)
    wanted = min(variance / (_REPEATS * _AIMED_ERROR**2), affordable, _MOST_EFFORT)
    assured = min(variance / (_REPEATS * _TOLERATED_ERROR**2), _MOST_GROWTH * least)
    return math.ceil(max(wanted, assured, least))


def _half_width(probabilities: np.ndarray) -> float:
    """Relative to the estimate."""
    low, high = positive_mean_interval(moments(probabilities / probabilities.mean())) or (
        0.0,
        math.inf,
    )
    return (high - low) / 2


def _still_needed(probabilities: np.ndarray, precision: float | None) -> int:
    """How many more repeats to make before looking again."""
    if precision is None or not probabilities.any() or _half_width(probabilities) <= precision:
        return 0
    needed = len(probabilities) * min((_half_width(probabilities) / precision) ** 2 - 1, 3)
    return min(max(math.ceil(needed), _REPEATS // 2), _MOST_REPEATS - len(probabilities))


def _estimate(
    layout: Layout, tallies: list[list[Endings]], effort: int, precision: float | None
) -> Estimate:
    ladders = layout.ladders
    by_ladder, goals = _probabilities(ladders, tallies), [each.goal for each in ladders]
    probabilities, notes = by_ladder.sum(axis=1), [*layout.notes]
    probability, interval = float(probabilities.mean()), [0.0, 1.0]
    main = max(range(len(ladders)), key=lambda k: ladders[k].probability)
    if probability:
        interval = [
            min(each, 1.0) for each in positive_mean_interval(moments(probabilities)) or interval
        ]
    if precision is not None and probability and _half_width(probabilities) > precision:
        notes.append(
            f"The precision was not reached in {len(probabilities):,} repeats. Raise --replicates."
        )
    # The ways divide the paths among them, while each goal's ladder sees all of its way's.
    rising = sorted(range(len(ladders)), key=lambda k: (ladders[k].probability, -k))
    leading = {ladders[k].way: k for k in rising}.values()
    capped, timed_out = (
        sum(getattr(row[k], ending) for row in tallies for k in leading) / len(tallies)
        for ending in ("capped", "timed_out")
    )
    return Estimate(
        probability=min(probability, 1.0),
        interval=interval,
        repeats=len(tallies),
        replicates=sum(each.replicates for row in tallies for each in row),
        undecided=min(capped + timed_out, 1.0),
        capped=capped,
        levels=len(ladders[main].levels),
        effort=effort,
        by_condition=np.bincount(goals, by_ladder.mean(axis=0))[np.unique(goals)].tolist(),
        notes=notes,
        faults=_faults(probabilities, ladders[main], effort),
    )


def _faults(probabilities: np.ndarray, ladder: Ladder, effort: int) -> list[str]:
    """A small effort alone spreads the repeats, and the interval allows for that much."""
    if not probabilities.any():
        return ["no replicate passed every level, so the event is impossible or they lead astray"]
    spread, expected = (
        (probabilities / probabilities.mean()).var(),
        math.expm1(min(ladder.variance / effort, 9)),
    )
    if len(probabilities) / (1 + spread) < _FEWEST_EFFECTIVE or spread > max(1, 2 * expected):
        return ["a few repeats carry most of it"]
    if ladder.probability > 30 * probabilities.mean():
        return [f"the pilot found about {ladder.probability:.1g}"]
    return []
