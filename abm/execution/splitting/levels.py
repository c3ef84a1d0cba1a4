"""Splitting at levels: how a pilot lays a ladder, and how a repeat climbs it.

At each level the replicates that got there are resampled as new particles. Every replicate has a
weight, and every step keeps expected weights as they are, so any ladder gives an unbiased estimate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from abm.execution.splitting.forcing import Step
from abm.execution.splitting.particles import Endings, Particles, Walker, joined, resampled
from abm.execution.splitting.routes import LEAST_SHARE, AlongFormula, AlongTotal
from abm.expressions.graph import Expr
from abm.model.changes.callbacks import StopCondition

PILOT, _LARGEST_PILOT = 400, 25_600
_LARGEST_BARRED = 1600
"""Where seldom events are barred, a level that nobody passes probably needs one."""

_NEEDS_NO_LEVELS, _MOST_LEVELS = 0.02, 2000
_FALL = 100
"""A replicate has fallen back at a level that is this many times likelier than its aim."""

_LEAST_SPARED = 0.1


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
    """The levels that lead to the watch numbered `goal`, and the pilot's estimate of its chance.

    It counts the paths that come by that `way` of seldom events, and then do not meet the `bar`.
    """

    goal: int
    levels: tuple[Level, ...] = ()
    probability: float = 0.0
    way: tuple[Step, ...] = ()
    bar: StopCondition | None = None

    def climb(self, walker: Walker, effort: int) -> Endings:
        tally, particles = Endings(len(walker.job.stops)), None
        for step in self.way:
            if not len(particles := step.force(walker, particles, effort)):
                return tally
        walker.bar = self.bar
        particles = _begin(walker, particles, effort, self.levels[0].aim, tally)
        for level in self.levels[1:]:
            if len(particles):
                particles = _attempt(walker, resampled(walker, particles, effort), level, tally)[0]
        if len(particles):
            walker.run(resampled(walker, particles, effort), [], tally)
        return tally

    @property
    def variance(self) -> float:
        """The relative variance at an effort of one, if all that reach a level are alike."""
        reaches = [*[1.0] * (not self.way), *(e.reach for e in self.levels), self.probability]
        return sum(a / b - 1 for a, b in pairwise(reaches) if a > b > 0)


def _begin(
    walker: Walker, particles: Particles | None, size: int, aim: StopCondition, tally: Endings
) -> Particles:
    if particles is None:
        return walker.begin(size, aim, tally)
    return walker.run(particles, [aim], tally)[0]


def lay(
    walker: Walker,
    bare: Ladder,
    rivals: Sequence[StopCondition] = (),
    counted: tuple[int, ...] = (),
    progress: Expr | None = None,
    particles: Particles | None = None,
    largest: int = _LARGEST_PILOT,
) -> Iterator[tuple[float, Ladder]]:
    """Ever longer ladders, each with the chance that is still on its way after its last level.

    The levels are of `progress`, or of the populations `counted`, or else of the goal's own total.
    `particles` are those that came the `bare` ladder's way.
    """
    goal, tally = bare.goal, Endings(len(walker.job.stops))
    target = walker.job.stops[goal]
    start = StopCondition(target.members, low=math.inf, after=target.after)
    particles = _begin(walker, particles, PILOT, start, tally)
    levels, size = [Level(start, particles.probability)], PILOT
    largest = min(largest, _LARGEST_BARRED) if bare.bar else largest

    def so_far(more: float = 0.0) -> Ladder:
        return replace(bare, levels=tuple(levels), probability=tally.met[goal] + more)

    aimless = bool(target.formula and not progress)
    if bare.way or aimless:
        direct = Endings(len(tally.met))
        walker.run(particles, [], direct)
        if aimless or direct.hits[goal] >= _NEEDS_NO_LEVELS * PILOT:
            yield 0.0, so_far(direct.met[goal])
            return
    route: AlongFormula | AlongTotal = (
        AlongFormula(walker.job, progress, target.after)
        if progress
        else AlongTotal(replace(target, members=counted or target.members), rivals, particles)
    )
    while len(particles) and len(levels) < _MOST_LEVELS:
        yield particles.probability, so_far()
        level = Level(route.next(particles), 0.0, _fallen(levels))
        trial = Endings(len(tally.met))
        arrived, late = _attempt(walker, resampled(walker, particles, size), level, trial)
        share = (len(arrived) + trial.hits[goal]) / size
        if share < LEAST_SHARE and route.shorten():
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
    yield 0.0, so_far()


def _fallen(levels: list[Level]) -> StopCondition | None:
    """The watch for falling back from the last level."""
    last = levels[-1]
    likely = min(_FALL * last.reach, 0.99 * levels[0].reach)
    for level in reversed(levels[1:-1]):
        if level.reach >= likely and level.aim.members == last.aim.members:
            if level.aim.formula:
                return replace(level.aim, formula=-level.aim.formula, high=-level.aim.high)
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
