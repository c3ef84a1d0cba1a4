"""Take replicates, one after another, through entries, interventions and samples."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from abm.engines.counts import Replicates, Stretch, stop_reason
from abm.engines.individuals.living import end_life, recount, resize
from abm.engines.individuals.thinning import advance, draw_next, review
from abm.engines.individuals.world import (
    BY_INTERVENTION,
    NOBODY,
    NOW,
    SEVERAL,
    STATE,
    World,
    doubles,
    entry,
    once,
    perform,
    row,
    seldom,
)
from abm.engines.job import CANCELLED, DONE, EVENTS, INVALID, RUNNING, UNTIL
from abm.engines.streams import uniform

SEGMENT = np.dtype(
    [("start", float), ("end", float), ("samples_end", np.int64), ("changes_end", np.int64)]
)
CHANGE = np.dtype([(name, np.int64) for name in ("population", "count", "replaces", "founding")])


class Schedule(NamedTuple):
    """A run's segments. `constants`, `genes` and the watches' limits have a row for each."""

    segments: np.ndarray
    changes: np.ndarray
    founders: np.ndarray
    constants: np.ndarray
    genes: np.ndarray
    times: np.ndarray
    cap: float
    members: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Census(NamedTuple):
    """What is recorded beside the counts. `slots[population, trait]` is a row of `means`, or -1.

    `means` is by slot, replicate and time, and `histograms` by gene, time and bin. `lives` is the
    number of life records that each replicate made.
    """

    slots: np.ndarray
    means: np.ndarray
    histograms: np.ndarray
    lives: np.ndarray


@entry
def run_replicates(
    world: World, schedule: Schedule, all_of: Replicates, census: Census, control: np.ndarray
) -> None:
    """Returns early if cancelled, or at a replicate that it marks INVALID."""
    run, cells = world.run[0], world.cells
    reported = control[EVENTS]
    for replicate in range(len(all_of.stop)):
        _reset(world, all_of.stream[replicate], replicate)
        reason = _run_one(world, schedule, all_of, census, replicate, control)
        if control[CANCELLED]:
            return
        for i in range(all_of.state.shape[1]):
            all_of.state[replicate, i] = cells[STATE + i]
        all_of.state[replicate, run.uncreated_in] += run.uncreated
        all_of.time[replicate], all_of.stop[replicate] = cells[NOW], reason
        all_of.events[replicate], all_of.several[replicate] = run.events, cells[SEVERAL] != 0
        if reason == INVALID:
            return
        if run.recording:
            _record_survivors(world)
            census.lives[replicate] = run.born
            run.first_life += run.born
        reported += run.events
        control[DONE], control[EVENTS] = replicate + 1, reported


@once
def _reset(world: World, stream: np.ndarray, replicate: int) -> None:
    run = world.run[0]
    run.events = run.born = run.ended = run.uncreated = 0
    run.progress = replicate
    for word in range(len(stream)):
        world.stream[word] = stream[word]
    world.cells[SEVERAL] = 0
    for population in range(len(world.groups)):
        group = world.groups[population]
        group.count = 0
        group.next_pick, group.later_pick = uniform(world.stream), uniform(world.stream)
        world.cells[STATE + population] = world.row_counts[population] = 0


@once
def _run_one(
    world: World,
    schedule: Schedule,
    all_of: Replicates,
    census: Census,
    replicate: int,
    control: np.ndarray,
) -> int:
    times, cells, until, sample = schedule.times, world.cells, world.run[0].until, 0
    for number in range(len(schedule.segments)):
        segment = schedule.segments[number]
        members, low, high = schedule.members, schedule.low[number], schedule.high[number]
        stretch = Stretch(segment.end, until, times, sample, schedule.cap, members, low, high)
        if not _enter(world, schedule, number, replicate):
            return INVALID
        reason = stop_reason(stretch, cells[STATE:])
        if reason != RUNNING:
            if sample < segment.samples_end and times[sample] == segment.start:
                _sample(world, all_of.samples, census, replicate, sample)
            return reason
        if not review(world, control):
            return INVALID
        draw_next(world)
        while True:
            sampling = sample < segment.samples_end
            pause = times[sample] if sampling else segment.end
            reason = advance(world, stretch, pause, control)
            if reason != UNTIL:
                return reason
            cells[NOW] = pause
            if not sampling:
                break
            _sample(world, all_of.samples, census, replicate, sample)
            sample += 1
    return UNTIL


@once
def _enter(world: World, schedule: Schedule, number: int, replicate: int) -> bool:
    """Begin a segment. False if memory has run out."""
    run, segment = world.run[0], schedule.segments[number]
    world.cells[NOW] = segment.start
    for slot in range(len(world.constants)):
        world.constants[slot] = schedule.constants[number, slot]
    for gene in range(len(world.genes)):
        world.genes[gene] = schedule.genes[number, gene]
    for population in range(len(world.groups)):
        recount(world.groups[population], world.cells, world.constants)
    for index in range(
        schedule.segments[number - 1].changes_end if number else 0, segment.changes_end
    ):
        change = schedule.changes[index]
        before = 0 if change.replaces else world.groups[change.population].count
        founders = int(schedule.founders[replicate, change.population])
        target = max(before + (founders if change.founding else change.count), 0)
        if not resize(world, change.population, target, BY_INTERVENTION):
            return False
    if number == 0:
        perform(world, run.begin, 0, 0)
    run.window, run.misses, run.blind, run.scanned_at = run.widest, 0, 0, NOBODY
    for index in range(len(world.reactions)):
        world.reactions[index].scanned_at = NOBODY
    return True


@seldom
def _sample(world: World, samples: np.ndarray, census: Census, replicate: int, sample: int) -> None:
    for i in range(samples.shape[2]):
        samples[replicate, sample, i] = world.cells[STATE + i]
    for population in range(len(world.groups)):
        group, slots = world.groups[population], census.slots[population]
        if group.count == 0:
            continue
        means, changing = census.means[:, replicate, sample], 0
        for j in range(group.traits):
            changing += slots[j] >= 0
        if changing > group.width - 1:
            _average_played(world, group, slots, means)
        for column in range(1, group.width):
            number = group.first_gene + column - 1
            gene, histogram = world.genes[number], census.histograms[number, sample]
            means[slots[gene.trait]] = _tally(group, column, gene, histogram)


@once
def _average_played(world: World, group: Any, slots: np.ndarray, means: np.ndarray) -> None:
    for index in range(group.count if group.width > 1 else 1):
        perform(world, group.play, row(group, index), row(group, index))
        for j in range(group.traits):
            if slots[j] >= 0:  # a running mean is exact while everybody is alike
                mean = means[slots[j]] if index else 0.0
                means[slots[j]] = mean + (world.played[j] - mean) / (index + 1)


@once
def _tally(group: Any, column: int, gene: Any, histogram: np.ndarray) -> float:
    """Add an inherited trait's values to its histogram, and give their mean."""
    values, bins = doubles(group.address), len(histogram)
    first, low, span, excess = values[column], gene.low, gene.high - gene.low, 0.0
    for place in range(column, group.count * group.width, group.width):
        excess += values[place] - first
        histogram[max(min(int((values[place] - low) / span * bins), bins - 1), 0)] += 1
    return first + excess / group.count


@once
def _record_survivors(world: World) -> None:
    for population in range(len(world.groups)):
        group = world.groups[population]
        for index in range(group.count):
            end_life(world, population, row(group, index), math.nan, NOBODY, float(NOBODY))
