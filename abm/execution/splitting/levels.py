"""Splitting at levels of a watched total: how a pilot lays a ladder, and how a repeat climbs it.

At each level the replicates that got there are resampled as new particles. Every replicate has a
weight, and every step keeps expected weights as they are, so any ladder gives an unbiased estimate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from abm.execution.splitting.particles import Endings, Particles, Walker, joined
from abm.model.callbacks import StopCondition

PILOT, _LARGEST_PILOT = 400, 25_600
_AIMED_SHARE, _LEAST_SHARE = 0.4, 0.12
_FEWEST_LEVELS = 24
_FALL = 100
"""A replicate has fallen back at a level that is this many times likelier than its aim."""

_LEAST_SPARED = 0.1
_STRATA = 8


@dataclass(frozen=True)
class Level:
    """Of the replicates that meet `fall` before `aim`, only the share `spared` go on.

    `reach` is the pilot's estimate of the chance of getting here.
    """

    aim: StopCondition
    reach: float
    fall: StopCondition | None = None
    spared: float = 1.0


@dataclass(frozen=True)
class Ladder:
    """The levels that lead to the watch numbered `goal`, and the pilot's estimate of its chance."""

    goal: int
    levels: tuple[Level, ...]
    probability: float

    def climb(self, walker: Walker, effort: int, particles: Particles | None = None) -> Endings:
        """From the scenario's start, or from where the `particles` are."""
        tally, first = Endings(len(walker.job.stops)), self.levels[0].aim
        particles = (
            walker.begin(effort, first, tally)
            if particles is None
            else walker.run(particles, [first], tally)[0]
        )
        for level in self.levels[1:]:
            if len(particles):
                particles = _attempt(walker, _resample(walker, particles, effort), level, tally)[0]
        if len(particles):
            walker.run(_resample(walker, particles, effort), [], tally)
        return tally

    @property
    def variance(self) -> float:
        """The relative variance at an effort of one, if all that reach a level are alike."""
        reaches = [1.0, *(level.reach for level in self.levels), self.probability]
        return sum(a / b - 1 for a, b in pairwise(reaches) if a > b > 0)


def lay(
    walker: Walker,
    goal: int,
    rivals: Sequence[StopCondition],
    counted: tuple[int, ...] = (),
    largest: int = _LARGEST_PILOT,
) -> Iterator[tuple[float, Ladder]]:
    """Ever longer ladders, each with the chance that is still on its way after its last level.

    The levels are of the goal's own total, unless other populations are to be `counted`.
    """
    target, tally = walker.job.stops[goal], Endings(len(walker.job.stops))
    start = StopCondition(target.members, low=math.inf, after=target.after)
    particles = walker.begin(PILOT, start, tally)
    levels, size = [Level(start, particles.probability)], PILOT
    route = _Route(replace(target, members=counted or target.members), rivals, particles)
    while len(particles):
        yield particles.probability, Ladder(goal, tuple(levels), tally.met[goal])
        level = Level(route.next(particles), 0.0, _fallen(levels))
        trial = Endings(len(tally.met))
        arrived, late = _attempt(walker, _resample(walker, particles, size), level, trial)
        share = (len(arrived) + trial.hits[goal]) / size
        if share < _LEAST_SHARE and route.shorten():
            continue
        if share * size < 20 and size < largest:
            size *= 4
            continue
        route.accept(share)
        particles, tally.met = arrived, tally.met + trial.met
        if len(particles):
            spared = math.sqrt(late / particles.probability + 1 / len(particles))
            worth_it = spared < 0.7
            fall, spared = (level.fall, max(spared, _LEAST_SPARED)) if worth_it else (None, 1.0)
            levels.append(Level(level.aim, particles.probability, fall, spared))
    yield 0.0, Ladder(goal, tuple(levels), tally.met[goal])


class _Route:
    """Proposes levels, evenly in the square root of a total, where noise is about uniform.

    Replacing the residents begins as an invasion, so until they give way the mutants are counted.
    """

    def __init__(
        self, target: StopCondition, rivals: Sequence[StopCondition], particles: Particles
    ) -> None:
        self._target, self._residents = target, particles.typical(target.members)
        losses = (w for w in rivals if w.low >= 0 and not set(w.members) & set(target.members))
        self._mutants = next(losses, None) if target.high == math.inf else None
        self._toward: StopCondition | None = None
        self._at = self._stride = self._longest = self._proposed = 0.0

    def next(self, particles: Particles) -> StopCondition:
        toward = self._target
        if self._mutants and self._toward is not toward:
            mutants, residents = (particles.typical(w.members) for w in (self._mutants, toward))
            if max(mutants, self._residents / 2) < residents:
                toward = replace(self._mutants, low=-1.0, high=self._residents)
        rising = toward.high < math.inf
        end = toward.high if rising else toward.low
        if toward != self._toward:
            self._toward, self._at = toward, particles.typical(toward.members)
            self._longest = abs(math.sqrt(max(end, 0)) - math.sqrt(self._at)) / _FEWEST_LEVELS
            self._stride = self._longest
        if rising:
            self._proposed = max(round((math.sqrt(self._at) + self._stride) ** 2), self._at + 1)
            return StopCondition(toward.members, high=self._proposed, after=toward.after)
        self._proposed = min(round(max(math.sqrt(self._at) - self._stride, 0) ** 2), self._at - 1)
        return StopCondition(toward.members, low=self._proposed, after=toward.after)

    def shorten(self) -> bool:
        """Propose a nearer level next, if there is one."""
        self._stride = abs(math.sqrt(max(self._proposed, 0)) - math.sqrt(self._at)) / 2
        return abs(self._proposed - self._at) > 1

    def accept(self, share: float) -> None:
        taken = abs(math.sqrt(max(self._proposed, 0)) - math.sqrt(self._at))
        factor = math.log(_AIMED_SHARE) / math.log(min(max(share, _LEAST_SHARE), 0.6))
        self._at, self._stride = max(self._proposed, 0), min(factor * taken, self._longest)


def _fallen(levels: list[Level]) -> StopCondition | None:
    """The watch for falling back from the last level."""
    last = levels[-1]
    likely = min(_FALL * last.reach, 0.99 * levels[0].reach)
    for level in reversed(levels[1:-1]):
        if level.reach >= likely and level.aim.members == last.aim.members:
            if level.aim.high < math.inf:
                return replace(level.aim, low=level.aim.high, high=math.inf)
            return replace(level.aim, low=-1.0, high=level.aim.low)
    return None


def _attempt(
    walker: Walker, particles: Particles, level: Level, tally: Endings
) -> tuple[Particles, float]:
    """Those that reach the level, and how much of their weight had fallen back first."""
    if level.fall is None:
        return walker.run(particles, [level.aim], tally)[0], 0.0
    direct, fallen = walker.run(particles, [level.aim, level.fall], tally)
    spared = fallen.take(walker.random.random(len(fallen)) < level.spared)
    (late,) = walker.run(replace(spared, weight=spared.weight / level.spared), [level.aim], tally)
    return joined(direct, late), late.probability


def _resample(walker: Walker, particles: Particles, size: int) -> Particles:
    """Half by weight, and half evenly over the ranges of time and state.

    The event may hinge on those that came unusually early, or in an unusual state.
    """
    shares = particles.weight / particles.probability
    states = [each for each in particles.state.T if np.ptp(each)]
    evenly = _stratified(particles.time, shares)
    if states:
        evenly = (evenly + np.mean([_stratified(each, shares) for each in states], axis=0)) / 2
    order = np.argsort(particles.time, kind="stable")
    probabilities = ((shares + evenly) / 2)[order]
    ticks = (np.arange(size) + walker.random.random()) / size
    picks = np.minimum(np.searchsorted(np.cumsum(probabilities), ticks), len(particles) - 1)
    chosen = particles.take(order[picks])
    return replace(chosen, weight=chosen.weight / (size * probabilities[picks]))


def _stratified(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    strata = ((values - values.min()) / (np.ptp(values) or 1) * (_STRATA - 1e-9)).astype(int)
    totals = np.bincount(strata, shares)
    return shares / totals[strata] / np.count_nonzero(totals)
