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
from abm.execution.splitting.levels import Ladder, lay
from abm.execution.splitting.particles import Endings, Walker
from abm.execution.statistics import moments, positive_mean_interval
from abm.execution.workers import Work

_PILOT, _TRIAL, _REPEAT, _AUDIT = range(1, 5)
"""The families of random streams."""

_REPEATS, _TRIALS, _MOST_REPEATS = 40, 8, 20_000
_ASSURED_ERROR, _AIMED_ERROR = 0.06, 0.025
"""Relative standard errors: the first is paid for, the second only within the budget."""

_BUDGET, _EVENTS_PER_START = 1.2e9, 100
_LEAST_EFFORT, _MOST_EFFORT = 100, 100_000
_NEGLIGIBLE_SHARE, _SMALLEST_PROBABILITY = 1e-3, 1e-200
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
) -> Estimate:
    """The chance that one of the stops numbered in `which` is the first met, by `until`.

    `effort` is the number of replicates per level and repeat. `outcomes` runs a list of tasks.
    """
    (ladders,) = outcomes([partial(_pilot, job, tuple(which))])

    def repeat(family: int, numbers: range, size: int) -> list[list[Endings]]:
        tasks = [partial(_repeat, job, ladders, size, (family, number)) for number in numbers]
        return [*map(_unpacked, outcomes(tasks))]

    if effort is None:
        effort = _effort(ladders, partial(repeat, _TRIAL, range(_TRIALS)))
    tallies = repeat(_REPEAT, range(_REPEATS), effort)
    while more := _still_needed(_probabilities(ladders, tallies).sum(axis=1), precision):
        tallies += repeat(_REPEAT, range(len(tallies), len(tallies) + more), effort)
    found = _estimate(ladders, tallies, effort, precision)
    if found.faults:
        return found
    checking = partial(_audit, job, ladders, found.probability, effort * len(tallies))
    (faults,) = outcomes([checking])
    return replace(found, faults=faults)


def _audit(
    job: Job, ladders: list[Ladder], estimate: float, starts: int, control: np.ndarray
) -> list[str]:
    return audit(Walker(job, (_AUDIT,), control), ladders, estimate, starts)


def _pilot(job: Job, which: tuple[int, ...], control: np.ndarray) -> list[Ladder]:
    """A ladder for each watch. The likeliest is extended first, so hopeless ones stay short."""
    rivals = [watch for k, watch in enumerate(job.stops) if k not in which]
    laying = [lay(Walker(job, (_PILOT, 0, goal), control), goal, rivals) for goal in which]
    laid = [next(each) for each in laying]
    while True:
        k = max(range(len(laid)), key=lambda k: laid[k][0])
        found = sum(ladder.probability for _, ladder in laid)
        if laid[k][0] <= max(_NEGLIGIBLE_SHARE * found, _SMALLEST_PROBABILITY):
            return [ladder for _, ladder in laid]
        laid[k] = next(laying[k])


def _repeat(
    job: Job, ladders: list[Ladder], effort: int, family: tuple[int, int], control: np.ndarray
) -> Tally:
    """Each ladder's endings as rows of arrays, which can be checkpointed."""
    likeliest = max(ladder.probability for ladder in ladders)
    shares = [max(ladder.probability / likeliest, 0.1) if likeliest else 1.0 for ladder in ladders]
    found = [
        ladder.climb(Walker(job, (*family, ladder.goal), control), math.ceil(share * effort))
        for ladder, share in zip(ladders, shares, strict=True)
    ]
    return {key: np.array([vars(each)[key] for each in found]) for key in vars(found[0])}


def _unpacked(tally: Tally) -> list[Endings]:
    found = [Endings(len(met)) for met in tally["met"]]
    for key, values in tally.items():
        for each, value in zip(found, values, strict=True):
            setattr(each, key, value if value.ndim else value.item())
    return found


def _probabilities(ladders: list[Ladder], tallies: list[list[Endings]]) -> np.ndarray:
    """By repeat and watch."""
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
    affordable = least * _BUDGET / (cost * _REPEATS / _TRIALS)
    wanted = min(variance / (_REPEATS * _AIMED_ERROR**2), affordable, _MOST_EFFORT)
    return max(math.ceil(wanted), least)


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
    ladders: list[Ladder], tallies: list[list[Endings]], effort: int, precision: float | None
) -> Estimate:
    by_condition = _probabilities(ladders, tallies)
    probabilities, notes = by_condition.sum(axis=1), []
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
    capped = float(np.mean([row[main].capped for row in tallies]))
    return Estimate(
        probability=min(probability, 1.0),
        interval=interval,
        repeats=len(tallies),
        replicates=sum(each.replicates for row in tallies for each in row),
        undecided=min(capped + float(np.mean([row[main].timed_out for row in tallies])), 1.0),
        capped=capped,
        levels=len(ladders[main].levels),
        effort=effort,
        by_condition=by_condition.mean(axis=0).tolist(),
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
