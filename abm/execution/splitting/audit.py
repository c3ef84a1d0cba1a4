"""Look for likelier ways to a rare event than the one that the levels followed.

The repeats' spread cannot show a way that none of them took. So events too seldom to have been
drawn are made to happen, and each part of a watched total is given levels of its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from abm.codegen.function import function
from abm.engines.job import Job, Start
from abm.execution.splitting.levels import PILOT, Ladder, lay
from abm.execution.splitting.particles import Particles, Walker
from abm.expressions.graph import ZERO
from abm.model.channels import effect, total_rate
from abm.model.resolve import TIME
from abm.model.system import build_system

_SCOUTS, _TIMES, _VALUES = 64, 256, 2_000_000
_SELDOM = 0.05
"""An event is seldom if a replicate is expected to meet it less often than this."""

_HANDFUL = 20
_MISSED, _OUTWEIGHS = 0.3, 5
"""Beside the estimate: the chance of a way that went unsampled, and of one that was sampled."""

_MOST_WAYS, _MOST_PARTS = 12, 8


@dataclass(frozen=True)
class _Way:
    """Replicates just after the seldom `events`, the last of which `founds` a population."""

    events: tuple[str, ...]
    particles: Particles
    founds: bool


def audit(walker: Walker, ladders: Sequence[Ladder], estimate: float, starts: int) -> list[str]:
    """The first fault found, if any, in an estimate that came from so many starts."""
    faults = itertools.chain(
        _by_seldom_events(walker, ladders, estimate, starts), _by_parts(walker, ladders, estimate)
    )
    return [*itertools.islice(faults, 1)]


def _by_parts(walker: Walker, ladders: Sequence[Ladder], estimate: float) -> Iterator[str]:
    spec, stops = walker.job.spec, walker.job.stops
    for goal in (each.goal for each in ladders):
        members = stops[goal].members
        if stops[goal].high == math.inf or not 1 < len(members) <= _MOST_PARTS:
            continue
        for member in members:
            for onward, ladder in lay(walker, goal, (), (member,), PILOT):
                if ladder.probability > 2 * _OUTWEIGHS * estimate:
                    name = spec.names[member]
                    yield f"levels of {name} alone give about {ladder.probability:.1g}"
                if onward < _OUTWEIGHS * estimate:
                    break


def _by_seldom_events(
    walker: Walker, ladders: Sequence[Ladder], estimate: float, starts: int
) -> Iterator[str]:
    """The likeliest ways are tried first. One may need several seldom events in turn."""
    ways = [*_ways(walker, None)]
    for _ in range(_MOST_WAYS):
        ways = [
            way
            for way in ways
            if way.particles.probability > _MISSED * estimate
            and (way.founds or way.particles.probability * starts < _HANDFUL)
        ]
        if not ways:
            return
        way = ways.pop(int(np.argmax([each.particles.probability for each in ways])))
        probability = sum(
            each.climb(walker, PILOT, way.particles).met[each.goal] for each in ladders
        )
        sampled = way.particles.probability * starts >= _HANDFUL
        if probability > (_OUTWEIGHS if sampled else _MISSED) * estimate:
            yield (
                f"the levels miss a way that begins with the seldom event "
                f"{', then '.join(way.events)}, and has a chance of about {probability:.1g}"
            )
        ways += _ways(walker, way)


def _ways(walker: Walker, before: _Way | None) -> Iterator[_Way]:
    """Scouts go on from there, and each seldom event is put on their paths as its rate has it."""
    system = build_system(walker.job.spec)
    met = _scouted(walker, before.particles if before else None)
    readings = _rates_and_litters(walker.job, met)
    for reaction, rate, litter in zip(system.reactions, *readings, strict=True):
        hazard = met.weight * rate
        if not 0 < hazard.sum() < _SELDOM:
            continue
        rows = walker.random.choice(len(met), PILOT, p=hazard / hazard.sum())
        states = met.state[rows]
        for index, amount in effect(reaction, ZERO).items():
            states[:, index] += amount.data
        if reaction.into is not None:
            states[:, reaction.into] += np.floor(litter[rows] + walker.random.random(PILOT))
        probability = hazard.sum() * (before.particles.probability if before else 1.0)
        yield _Way(
            (*(before.events if before else ()), reaction.event),
            Particles(met.time[rows], states, np.full(PILOT, probability / PILOT)),
            bool(((met.state[rows] == 0) & (states > 0)).any()),
        )


def _scouted(walker: Walker, particles: Particles | None) -> Particles:
    """States that replicates pass through, each weighted by the time that it stands for."""
    start = (
        None if particles is None else Start(particles.time[:_SCOUTS], particles.state[:_SCOUTS])
    )
    first = walker.simulate(_SCOUTS, start, [])
    count = min(_TIMES, _VALUES // (_SCOUTS * first.state.shape[1]) + 2)
    began, ended = walker.job.spec.start if start is None else start.time.min(), first.time.max()
    edges = np.union1d(np.linspace(began, ended, count), first.time)
    edges = np.union1d(edges, [began] if start is None else start.time)
    middles = edges[:-1] + np.diff(edges) / 2
    samples = walker.simulate(_SCOUTS, start, [], tuple(middles.tolist())).samples
    scouts, places = np.nonzero(~np.isnan(samples[..., 0]))
    return Particles(middles[places], samples[scouts, places], np.diff(edges)[places] / _SCOUTS)


def _rates_and_litters(job: Job, particles: Particles) -> list[np.ndarray]:
    """Each by reaction and replicate."""
    process = job.process
    reactions, width = process.system.reactions, len(process.symbols)
    formulas = [*map(total_rate, reactions), *(each.offspring for each in reactions)]
    code = function(formulas, [*process.symbols, TIME])
    arguments = np.column_stack([particles.state[:, :width], particles.time])
    return np.split(np.fmax(code(arguments, code.constants(process.inputs())).T, 0), 2)
