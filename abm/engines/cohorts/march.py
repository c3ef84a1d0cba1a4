"""Midpoint steps along the equation's characteristics."""

from __future__ import annotations

import math

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import call, entry
from abm.engines.agenda import STATE
from abm.engines.cohorts.flows import add_flows
from abm.engines.cohorts.train import (
    ASIDE,
    INVALID_TRAIT,
    MIDDLE,
    PRESENT,
    ROW_BYTES,
    TOO_LONG,
    UNBOUNDED,
    VALID,
    Train,
    gather,
    in_use,
    parties,
    staying,
)
from abm.engines.individuals.world import NOBODY

_LARGEST, _NEGLIGIBLE = 1e140, 1e-16


@entry
def march(train: Train, mesh: np.ndarray, times: np.ndarray, samples: np.ndarray) -> int:
    """Step to each time of the mesh. A sample has the state, traits' means, measures and nodes."""
    clock, sample, place = train.clock[0], 0, 0
    while place < len(mesh) or sample < len(times):
        sampling = sample < len(times) and (place == len(mesh) or times[sample] < mesh[place])
        start, end = clock.time, max(times[sample] if sampling else mesh[place], clock.time)
        target = ASIDE if sampling and end > start else PRESENT
        fault = _step(train, start, end, target) if end > start else VALID
        if sampling:
            gather(train, target, end, end, end)
            if fault == VALID and not _observe(train, target, samples[sample]):
                fault = INVALID_TRAIT
            sample += 1
        else:
            clock.time, clock.cohort, place = end, clock.cohort + (end > start), place + 1
            _retire(train)
        for population in range(len(train.groups)):
            if not train.cells[STATE + population] < _LARGEST:
                return UNBOUNDED
        if fault != VALID or clock.work > clock.most_work:
            return TOO_LONG if fault == VALID else fault
    return VALID


@jit
def _step(train: Train, start: float, end: float, target: int) -> int:
    clock, middle, fault = train.clock[0], (start + end) / 2, VALID
    new, sudden = clock.cohort, end - start <= clock.instant
    train.width[new] = 0 if sudden else end - start
    train.born[new], train.spread[new] = (start + middle) / 2, 0
    for population in range(len(train.groups)):
        group = train.groups[population]
        if group.structured:
            train.joined[group.slot + new] = end if sudden else middle
    for source in (PRESENT, MIDDLE):
        first = source == PRESENT
        until = middle if first else end
        gather(train, source, start, until, start if first else middle)
        found = add_flows(train, source, start, until)
        fault = fault if found == VALID else found
        _move(train, source, until - start, MIDDLE if first else target)
    train.born[new], train.spread[new] = middle, train.width[new]
    return fault


@jit
def _move(train: Train, source: int, length: float, target: int) -> None:
    """From the present, at the flows that were found for the `source`."""
    masses, clock = train.masses, train.clock[0]
    for population in range(len(train.groups)):
        group, losses = train.groups[population], 0.0
        first, last = in_use(train, group)
        for slot in range(group.slot + first, group.slot + last):
            hazard, gain = group.hazard + train.risk[slot], train.gain[slot]
            losses += hazard * masses[source, slot] * train.stay[slot]
            if hazard * length <= 1:
                mass = masses[PRESENT, slot] + length * (gain - hazard * masses[source, slot])
            else:  # as among the very old, for whom that would be unstable
                left = math.exp(-hazard * length)
                mass = masses[PRESENT, slot] * left + gain / hazard * (1 - left)
            masses[target, slot] = 0.0 if mass < 0 else mass
            train.risk[slot] = train.gain[slot] = 0
        group.hazard, density = 0, train.cells[STATE + population]
        if density > clock.noticed:
            clock.fastest = max(clock.fastest, losses / density)
    for slot in range(len(train.risk), len(train.gain)):
        rate = train.lag_rates[slot - len(train.risk)] + train.gain[slot]
        masses[target, slot], train.gain[slot] = masses[PRESENT, slot] + length * rate, 0


@jit(inline="early")
def _retire(train: Train) -> None:
    """Drop the oldest cohorts, as far as they have gone."""
    clock = train.clock[0]
    for population in range(len(train.groups)):
        group, least = train.groups[population], _NEGLIGIBLE * train.cells[STATE + population]
        while group.structured and group.oldest < clock.cohort:
            slot = group.slot + group.oldest
            share = staying(train, group, group.oldest, clock.time, clock.time, NOBODY)
            if train.masses[PRESENT, slot] * share > least:
                break
            for row in range(len(train.masses)):
                train.masses[row, slot] = 0
            group.oldest += 1


@jit(inline="early")
def _observe(train: Train, source: int, sample: np.ndarray) -> bool:
    """False if a trait is invalid."""
    cells, states = train.cells, len(train.groups) + len(train.lag_rates)
    valid = not call(train.survey, (cells, train.constants, 0, 0))
    call(train.measure, (cells, train.constants, 0, 0))
    for place in range(len(train.measured)):
        sample[states + len(train.played) + place] = train.measured[place]
    for place in range(states):
        sample[place] = cells[STATE + place]
    for population in range(len(train.groups)):
        group = train.groups[population]
        for node in range(group.nodes):
            place = len(sample) - len(train.nodes.values) + group.first_node + node
            sample[place] = train.masses[source, group.slot + node] * group.varied
        first, count, density = parties(train, population, group.aged or group.varied)
        for row in range(first, first + count * (group.traits > 0)):
            valid &= not call(
                group.play, (cells, train.constants, train.address + ROW_BYTES * row, 0)
            )
            share = train.rows[row, 0] / density if group.aged or group.varied else 1.0
            for trait in range(group.first_trait, group.first_trait + group.traits):
                so_far = sample[states + trait] if row > first else 0.0
                sample[states + trait] = so_far + share * train.played[trait]
    return valid
