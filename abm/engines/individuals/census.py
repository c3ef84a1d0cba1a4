"""What is recorded of individuals beside their number."""

import math
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import doubles, jit
from abm.codegen.routines import PERSONAL
from abm.engines.individuals.living import end_life
from abm.engines.individuals.planning.plan import Plan
from abm.engines.individuals.world import NOBODY, World, perform_on, row
from abm.model.mutation import BINS
from abm.model.process import Process


class Census(NamedTuple):
    """`slots[population, trait]` is a trait's place among the observables if it differs between
    individuals, or else -1. `histograms` is by replicate, gene, time and bin, the last being for
    all the remaining replicates. `lives` is the number of life records that each replicate made.
    """

    slots: np.ndarray
    histograms: np.ndarray
    lives: np.ndarray

    def extras(self, lives: np.ndarray | None) -> dict[str, np.ndarray]:
        """A batch's, with its life records if it kept any."""
        found = {"histograms": self.histograms.sum(axis=0), "own_histograms": self.histograms[:-1]}
        return found | ({} if lives is None else {"lives": lives, "life_counts": self.lives})


def census(process: Process, code: Plan, replicates: int, times: int, apart: int) -> Census:
    slots = np.full((len(code.names), max(map(len, code.names))), -1, np.int64)
    for slot, (key, formula) in enumerate(process.observables.items()):
        if isinstance(key, tuple) and formula.kinds & PERSONAL:
            slots[key[0], code.names[key[0]].index(key[1])] = slot
    histograms = np.zeros((apart + 1, len(code.genes), times, BINS), np.int64)
    return Census(slots, histograms, np.zeros(replicates, np.int64))


@jit
def record_traits(
    world: World, census: Census, replicate: int, sample: int, means: np.ndarray
) -> None:
    histograms = census.histograms[min(replicate, len(census.histograms) - 1)]
    for population in range(len(world.groups)):
        group, slots, differing = world.groups[population], census.slots[population], 0
        if group.count == 0:
            continue
        for j in range(group.traits):
            differing += slots[j] >= 0
        if differing > group.genes:
            _average_played(world, group, slots, means)
        for column in range(1, 1 + group.genes):
            number = group.first_gene + column - 1
            gene, histogram = world.genes[number], histograms[number, sample]
            means[slots[gene.trait]] = _tally(group, column, gene, histogram)


@jit(inline="early")
def _average_played(world: World, group: Any, slots: np.ndarray, means: np.ndarray) -> None:
    for index in range(group.count):
        perform_on(world, group.play, row(group, index), row(group, index))
        for j in range(group.traits):
            if slots[j] >= 0:  # a running mean is exact while everybody is alike
                mean = means[slots[j]] if index else 0.0
                means[slots[j]] = mean + (world.played[j] - mean) / (index + 1)


@jit(inline="early")
def _tally(group: Any, column: int, gene: Any, histogram: np.ndarray) -> float:
    """Add an inherited trait's values to its histogram, and give their mean."""
    values, bins = doubles(group.address), len(histogram)
    first, low, span, excess = values[column], gene.low, gene.high - gene.low, 0.0
    for place in range(column, group.count * group.width, group.width):
        excess += values[place] - first
        histogram[max(min(int((values[place] - low) / span * bins), bins - 1), 0)] += 1
    return first + excess / group.count


@jit(inline="early")
def record_survivors(world: World, census: Census, replicate: int) -> None:
    run = world.run[0]
    if run.recording:
        for population in range(len(world.groups)):
            group = world.groups[population]
            for index in range(group.count):
                end_life(world, population, row(group, index), math.nan, NOBODY, float(NOBODY))
        census.lives[replicate] = run.born
        run.first_life += run.born
