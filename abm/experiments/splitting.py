"""The chance of a rare event by multilevel splitting (Kahn and Harris 1951).

A pilot chooses the levels and the effort, and is then thrown away. Independent repeats each give an
unbiased estimate, and their spread gives the interval.
"""

from __future__ import annotations

import builtins
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from abm.engines.job import Job
from abm.errors import InputError
from abm.experiments.splitting_crowd import Tally, Walker
from abm.experiments.splitting_levels import Ladder, lay
from abm.experiments.statistics import moments, positive_mean_interval
from abm.experiments.workers import Work, simulate_chunk

Map = Callable[[Callable[[Work], Any], Sequence[Work]], Iterable[Any]]

_PILOT, _TRIAL, _REPEAT = range(1, 4)
"""The families of random streams."""

_REPEATS, _TRIALS, _MOST_REPEATS = 40, 8, 20_000
_ASSURED_ERROR, _AIMED_ERROR = 0.06, 0.025
"""Relative standard errors: the first is paid for, the second only within the budget."""

_BUDGET, _EVENTS_PER_START = 1.2e9, 100
_LEAST_EFFORT, _MOST_EFFORT = 100, 100_000
_NEGLIGIBLE_SHARE, _SMALLEST_CHANCE = 1e-3, 1e-200


@dataclass(frozen=True)
class Estimate:
    """`by_watch` splits the probability by the watch met, in the order of `which`.

    `undecided` is the estimated chance of reaching `until` or the cap, and `capped` that of the cap
    alone; the interval allows for neither. `replicates` counts every piece of a path simulated.
    """

    probability: float
    interval: list[float]
    repeats: int
    replicates: int
    undecided: float
    capped: float
    levels: int
    effort: int
    by_watch: list[float]
    notes: list[str]


def split(
    job: Job,
    which: Sequence[int],
    *,
    effort: int | None = None,
    precision: float | None = None,
    map: Map = builtins.map,
) -> Estimate:
    """The chance that one of the watches numbered in `which` is the first met, by `until`.

    `effort` is the number of replicates per level and repeat. `map` is given `simulate_chunk` and
    a list of `Work`, so it may as well run each item as a chunk.
    """
    if job.method not in ("exact", "tau"):
        raise InputError(f"--rare needs --method exact or tau, not {job.method}.")
    (ladders,) = map(simulate_chunk, [partial(_pilot, job, tuple(which))])

    def repeat(family: int, numbers: range, size: int) -> list[list[Tally]]:
        tasks = [partial(_repeat, job, ladders, size, (family, number)) for number in numbers]
        return list(map(simulate_chunk, tasks))

    if effort is None:
        effort = _effort(ladders, partial(repeat, _TRIAL, range(_TRIALS)))
    tallies = repeat(_REPEAT, range(_REPEATS), effort)
    while more := _still_needed(_chances(ladders, tallies).sum(axis=1), precision):
        tallies += repeat(_REPEAT, range(len(tallies), len(tallies) + more), effort)
    return _estimate(ladders, tallies, effort, precision)


def _pilot(job: Job, which: tuple[int, ...], control: np.ndarray) -> list[Ladder]:
    """A ladder for each watch. The likeliest is extended first, so hopeless ones stay short."""
    rivals = [watch for k, watch in enumerate(job.watches) if k not in which]
    laying = [lay(Walker(job, (_PILOT, 0, goal), control), goal, rivals) for goal in which]
    laid = [next(each) for each in laying]
    while True:
        k = max(range(len(laid)), key=lambda k: laid[k][0])
        found = sum(ladder.chance for _, ladder in laid)
        if laid[k][0] <= max(_NEGLIGIBLE_SHARE * found, _SMALLEST_CHANCE):
            return [ladder for _, ladder in laid]
        laid[k] = next(laying[k])


def _repeat(
    job: Job, ladders: list[Ladder], effort: int, family: tuple[int, int], control: np.ndarray
) -> list[Tally]:
    likeliest = max(ladder.chance for ladder in ladders)
    shares = [max(ladder.chance / likeliest, 0.1) if likeliest else 1.0 for ladder in ladders]
    return [
        ladder.climb(Walker(job, (*family, ladder.goal), control), math.ceil(share * effort))
        for ladder, share in zip(ladders, shares, strict=True)
    ]


def _chances(ladders: list[Ladder], tallies: list[list[Tally]]) -> np.ndarray:
    """By repeat and watch."""
    goals = [ladder.goal for ladder in ladders]
    return np.array([[t.met[goal] for t, goal in zip(row, goals, strict=True)] for row in tallies])


def _effort(ladders: list[Ladder], trial: Callable[[int], list[list[Tally]]]) -> int:
    """From the ladder's own variance, raised by what a few trial repeats show."""
    variance = max(ladders, key=lambda ladder: ladder.chance).variance
    least = max(math.ceil(variance / (_REPEATS * _ASSURED_ERROR**2)), _LEAST_EFFORT)
    tallies = trial(least)
    chances = _chances(ladders, tallies).sum(axis=1)
    if chances.any():
        variance = max(variance, least * (chances / chances.mean()).var(ddof=1))
    cost = sum(t.events + _EVENTS_PER_START * t.replicates for row in tallies for t in row)
    affordable = least * _BUDGET / (cost * _REPEATS / _TRIALS)
    wanted = min(variance / (_REPEATS * _AIMED_ERROR**2), affordable, _MOST_EFFORT)
    return max(math.ceil(wanted), least)


def _half_width(chances: np.ndarray) -> float:
    """Relative to the estimate."""
    low, high = positive_mean_interval(moments(chances / chances.mean())) or (0.0, math.inf)
    return (high - low) / 2


def _still_needed(chances: np.ndarray, precision: float | None) -> int:
    """How many more repeats to make before looking again."""
    if precision is None or not chances.any() or _half_width(chances) <= precision:
        return 0
    needed = len(chances) * min((_half_width(chances) / precision) ** 2 - 1, 3)
    return min(max(math.ceil(needed), _REPEATS // 2), _MOST_REPEATS - len(chances))


def _estimate(
    ladders: list[Ladder], tallies: list[list[Tally]], effort: int, precision: float | None
) -> Estimate:
    by_watch = _chances(ladders, tallies)
    chances, notes = by_watch.sum(axis=1), []
    probability = float(chances.mean())
    if probability:
        relative = positive_mean_interval(moments(chances / probability)) or [0.0, math.inf]
        interval = [min(probability * each, 1.0) for each in relative]
        notes += _doubts(chances, precision)
    else:
        unseen = 3.7 / (effort * len(tallies))
        interval = [0.0, min(sum(each.levels[-1].reach or 1 for each in ladders) * unseen, 1.0)]
        notes.append(
            "No replicate got beyond the last level, so the event may be impossible. The upper "
            "limit is rough."
        )
    main = max(range(len(ladders)), key=lambda k: ladders[k].chance)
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
        by_watch=by_watch.mean(axis=0).tolist(),
        notes=notes,
    )


def _doubts(chances: np.ndarray, precision: float | None) -> list[str]:
    notes = []
    if (chances / chances.mean()).std() > 1:
        notes.append(
            "A few repeats carry most of the estimate, so it and its interval may be too low. "
            "Raise --replicates."
        )
    if precision is not None and _half_width(chances) > precision:
        notes.append(
            f"The precision was not reached in {len(chances):,} repeats. Raise --replicates."
        )
    return notes
