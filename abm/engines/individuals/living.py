"""Births, deaths and moves, with the running sums and the life records that follow them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from abm.engines.individuals.world import (
    BORN,
    CAUSE,
    DIED,
    ID,
    KILLER,
    NOBODY,
    NOW,
    PARENT,
    POPULATION,
    STATE,
    TRAITS,
    World,
    doubles,
    integers,
    often,
    perform,
    prefetch,
    row,
    seldom,
    shorts,
)
from abm.engines.native.jit import call
from abm.engines.streams import uniform

_HALF_A_CACHE_LINE = 32


@often
def pick(stream: np.ndarray, group: Any, among: int) -> int:
    """A random index below `among`. The count will barely move before the later pick is used."""
    index = min(int(group.next_pick * among), among - 1)
    group.next_pick, group.later_pick = group.later_pick, uniform(stream)
    expected = row(group, int(group.later_pick * group.count))
    prefetch(expected - _HALF_A_CACHE_LINE)
    prefetch(expected + _HALF_A_CACHE_LINE)
    return index


@often
def make_room(run: Any, group: Any, population: int, rows: int, lives: int) -> bool:
    """False if memory has run out. Rows may have moved afterwards."""
    wanted = run.first_life + run.born + lives if run.recording else 0
    if group.count + rows > group.capacity or wanted > run.life_capacity:
        call(run.grow, (population, group.count + rows, wanted))
        return group.count + rows <= group.capacity and wanted <= run.life_capacity
    return True


@often
def _set_count(world: World, population: int, count: int) -> None:
    world.groups[population].count = count
    world.cells[STATE + population] = world.row_counts[population] = count


@often
def _life(run: Any, number: int) -> int:
    return run.lives + run.life_bytes * (run.first_life + number)


@often
def begin_life(run: Any, now: float, parent: float) -> float:
    """The id of somebody new."""
    if run.recording:
        life = _life(run, run.born)
        integers(life)[PARENT], doubles(life)[BORN] = int(parent), now
    run.born += 1
    return float(run.born - 1)


@often
def end_life(
    world: World, population: int, address: int, died: float, cause: int, killer: float
) -> None:
    """Record an end, with the traits that are played in the present state."""
    run, group = world.run[0], world.groups[population]
    life = _life(run, run.ended)
    run.ended += 1
    ids, codes, real = integers(life), shorts(life), doubles(life)
    ids[ID], ids[KILLER] = int(doubles(address)[0]), int(killer)
    codes[POPULATION], codes[CAUSE] = population, cause
    real[DIED] = died
    perform(world, group.play, address, address)
    for j in range(group.traits):
        real[TRAITS + j] = world.played[j]


@often
def join(world: World, population: int, identity: float, heritage: int, mutates: bool) -> None:
    """Add a row with the traits at the address `heritage`, or at 0 with the declared ones."""
    group = world.groups[population]
    address = row(group, group.count)
    values = doubles(address)
    values[0] = identity
    if group.width > 1:
        for column in range(1, group.width):
            gene = world.genes[group.first_gene + column - 1]
            value = doubles(heritage)[column] if heritage else gene.declared
            if mutates and uniform(world.stream) < gene.chance:
                value = _mutated(gene, value, uniform(world.stream), uniform(world.stream))
            values[column] = value
        perform(world, group.admit, address, address)
    _set_count(world, population, group.count + 1)


@seldom
def _mutated(gene: Any, value: float, radius: float, angle: float) -> float:
    """A Gaussian step (Box and Muller 1958), reflected at the bounds as often as it takes."""
    value += gene.sd * math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)
    if gene.low <= value <= gene.high:
        return value
    span = gene.high - gene.low
    folded = abs((value - gene.low + span) % (2 * span) - span)
    return min(gene.low + folded, gene.high) if folded > 0 else gene.low


@often
def leave(world: World, population: int, index: int) -> None:
    """Remove a row. The last one takes its place."""
    group = world.groups[population]
    address, last = row(group, index), row(group, group.count - 1)
    _set_count(world, population, group.count - 1)
    doubles(address)[0] = doubles(last)[0]
    if group.width > 1:
        doubtful = perform(world, group.dismiss, address, address)
        for column in range(1, group.width):
            doubles(address)[column] = doubles(last)[column]
        if doubtful or group.count == 0:
            recount(group, world.cells, world.constants)


@seldom
def recount(group: Any, cells: np.ndarray, constants: np.ndarray) -> None:
    """Add the sums up afresh, and narrow the ranges to those of the living."""
    call(group.clear, (cells, constants, 0, 0))
    for index in range(group.count if group.width > 1 else 0):
        call(group.admit, (cells, constants, row(group, index), row(group, index)))


@seldom
def resize(world: World, population: int, target: int, cause: int) -> bool:
    """Bring in founders, or remove individuals at random. False if memory has run out."""
    run, group, now = world.run[0], world.groups[population], world.cells[NOW]
    missing = max(target - group.count, 0)
    if not make_room(run, group, population, missing, missing):
        return False
    while group.count < target:
        join(world, population, begin_life(run, now, float(NOBODY)), 0, False)
    while group.count > target:
        index = pick(world.stream, group, group.count)
        if run.recording:
            end_life(world, population, row(group, index), now, cause, float(NOBODY))
        leave(world, population, index)
    return True
