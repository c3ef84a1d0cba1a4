"""The pilot, which lays a ladder for each goal and for each way through seldom events."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from abm.engines.job import Job
from abm.execution.splitting import forcing
from abm.execution.splitting.forcing import Cause, Step
from abm.execution.splitting.levels import PILOT, Ladder, lay
from abm.execution.splitting.particles import Particles, Walker
from abm.execution.splitting.progress import Gauge, gauge
from abm.expressions.graph import Expr

_SCOUTS, _MOST_WAYS = 64, 24
_NEGLIGIBLE_SHARE, _SMALLEST_PROBABILITY = 1e-3, 1e-200
_OFTEN_BARRED = 0.25


@dataclass(frozen=True)
class Layout:
    """The `ladders` serve this `job`, which counts seldom events.

    `left` are the ways that were too many to follow, each with its chance.
    """

    job: Job
    ladders: list[Ladder]
    left: list[tuple[tuple[str, ...], float]]
    notes: list[str]


@dataclass(frozen=True)
class _Way:
    """Replicates just after these `steps`, the last of which `founds` those populations.

    `countable` are the causes whose counts are the same in all of them.
    """

    countable: Sequence[Cause]
    steps: tuple[Step, ...] = ()
    particles: Particles | None = None
    founds: tuple[int, ...] = ()


@dataclass
class _Laying:
    walker: Walker
    longer: Iterator[tuple[float, Ladder]]
    ladder: Ladder = field(init=False)

    def extend(self) -> float:
        """Gives the chance that is still on its way."""
        onward, self.ladder = next(self.longer)
        return onward


def pilot(
    job: Job, which: Sequence[int], progress: Expr | None, family: int, control: np.ndarray
) -> Layout:
    parted = forcing.with_plain_litters(job)
    walker = Walker(parted, (family, 1), control)
    visited = forcing.scout(walker, None, _SCOUTS, forcing.edges_for(walker, None, _SCOUTS))
    gauges = {
        k: Gauge(progress) if progress else gauge(parted, job.stops[k], visited) for k in which
    }
    seldom, unseen = forcing.seldom(walker, forcing.causes_of(parted.spec), visited, 1.0)
    while seldom:
        causes = seldom + unseen
        search = _Search(forcing.counting(parted, causes), gauges, family, control)
        layout = search.run(_Way(causes))
        if not (common := search.common(causes)):
            return layout
        seldom, unseen = ([e for e in each if e not in common] for each in (seldom, unseen))
    return _Search(job, gauges, family, control).run(_Way([]))


class _Search:
    """The likeliest of the ladders and ways is extended first, so hopeless ones stay short."""

    def __init__(
        self, job: Job, gauges: dict[int, Gauge], family: int, control: np.ndarray
    ) -> None:
        self.job, self.gauges, self.family, self.control = job, gauges, family, control
        self.layings: list[_Laying] = []
        self.queue: list[tuple[float, int, _Way | _Laying]] = []
        self.order, self.ways = itertools.count(), 0

    def run(self, start: _Way) -> Layout:
        self._open(start)
        left = []
        while self.queue:
            found = sum(each.ladder.probability for each in self.layings)
            chance, _, item = heapq.heappop(self.queue)
            if -chance <= max(_NEGLIGIBLE_SHARE * found, _SMALLEST_PROBABILITY):
                break
            if isinstance(item, _Laying):
                self._wait(item.extend(), item)
            elif self.ways < _MOST_WAYS:
                self._open(item)
            else:
                left.append((tuple(step.cause.name for step in item.steps), -chance))
        ladders = [each.ladder for each in self.layings]
        if self.ways > 1:  # levels that lead nowhere would take most of the time
            least = _NEGLIGIBLE_SHARE * max(each.probability for each in ladders)
            ladders = [
                each if each.probability >= least else replace(each, levels=each.levels[:1])
                for each in ladders
            ]
        notes = [each.note for each in self.gauges.values()]
        if forced := ", ".join({step.cause.name: 0 for each in ladders for step in each.way}):
            notes.append(f"Too seldom to wait for, and so made to happen with a weight: {forced}.")
        return Layout(self.job, ladders, left, notes)

    def common(self, causes: Sequence[Cause]) -> list[Cause]:
        """Those that barred many on the way up, and so are seldom only in the usual states."""
        crowds = [each for laying in self.layings for each in laying.walker.barred]
        return [
            cause
            for cause in causes
            if any(
                np.count_nonzero(gained[:, cause.place(self.job)]) > _OFTEN_BARRED * size
                for size, gained in crowds
                if size >= PILOT
            )
        ]

    def _wait(self, chance: float, item: _Way | _Laying) -> None:
        heapq.heappush(self.queue, (-chance, next(self.order), item))

    def _open(self, way: _Way) -> None:
        job, number = self.job, self.ways
        self.ways += 1
        barred = self._branch(way, Walker(job, (self.family, 2, number), self.control))
        rivals = [stop for k, stop in enumerate(job.stops) if k not in self.gauges]
        for goal, (formula, _) in self.gauges.items():
            walker = Walker(job, (self.family, 0, goal, *[number] * bool(number)), self.control)
            walker.bar = forcing.barring(job.spec, barred, way.steps)
            counted = tuple(each for each in way.founds if each in job.stops[goal].members)
            ladder = Ladder(goal, way=way.steps, bar=walker.bar)
            laying = _Laying(walker, lay(walker, ladder, rivals, counted, formula, way.particles))
            self.layings.append(laying)
            self._wait(laying.extend(), laying)

    def _branch(self, way: _Way, walker: Walker) -> list[Cause]:
        """Queue the ways that go on from this one, and give their causes."""
        if not way.countable:
            return []
        whole = way.particles.probability if way.particles else 1.0
        edges = forcing.edges_for(walker, way.particles, _SCOUTS)
        visited = forcing.scout(walker, way.particles, _SCOUTS, edges)
        causes = forcing.seldom(walker, way.countable, visited, whole)[0]
        # What happens only after another of them belongs to that one's way.
        walker.bar = forcing.barring(self.job.spec, causes, way.steps)
        visited = forcing.scout(walker, way.particles, _SCOUTS, edges)
        causes = forcing.seldom(walker, causes, visited, whole)[0]
        countable = [each for each in way.countable if each.private or each in causes]
        cleared = tuple(each.place(self.job) for each in countable if each.private)
        for cause in causes:
            step = Step(cause, forcing.barring(self.job.spec, causes, way.steps), edges, cleared)
            after = step.forced(walker, visited, PILOT)
            founds = forcing.founded(self.job, visited, after)
            self._wait(after.probability, _Way(countable, (*way.steps, step), after, founds))
        return causes
