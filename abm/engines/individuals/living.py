"""Births, deaths and moves, with the running sums and the life records that follow them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import doubles, integers, jit, prefetch, shorts
from abm.codegen.loops.jit import call
from abm.codegen.routines import NO_ROW
from abm.engines.agenda import NOW, STATE
from abm.engines.draws.streams import uniform
from abm.engines.individuals.timers import reschedule, settle, timer
from abm.engines.individuals.world import (
    BORN,
    CAUSE,
    DIED,
    ID,
    KILLER,
    NOBODY,
    PARENT,
    POPULATION,
    RATE,
    TRAITS,
    World,
    perform_on,
    row,
)

_HALF_A_CACHE_LINE = 32


@jit(inline=True)
def pick(stream: np.ndarray, group: Any, among: int) -> int:
    """A random index below `among`. The count will barely move before the later pick is used."""
    index = min(int(group.next_pick * among), among - 1)
    group.next_pick, group.later_pick = group.later_pick, uniform(stream)
    expected = row(group, int(group.later_pick * group.count))
    prefetch(expected - _HALF_A_CACHE_LINE)
    prefetch(expected + _HALF_A_CACHE_LINE)
    return index


@jit(inline=True)
def make_room(run: Any, group: Any, population: int, rows: int, lives: int) -> bool:
    """False if memory has run out. Rows may have moved afterwards."""
    wanted = run.first_life + run.born + lives if run.recording else 0
    if group.count + rows > group.capacity or wanted > run.life_capacity:
        call(run.grow, (population, group.count + rows, wanted))
        return group.count + rows <= group.capacity and wanted <= run.life_capacity
    return True


@jit(inline=True)
def _set_count(world: World, population: int, count: int) -> None:
    world.groups[population].count = count
    world.cells[STATE + population] = world.row_counts[population] = count


@jit(inline=True)
def _life(run: Any, number: int) -> int:
    return run.lives + run.life_bytes * (run.first_life + number)


@jit(inline=True)
def begin_life(run: Any, born: float, parent: float) -> float:
    """The id of somebody new."""
    if run.recording:
        life = _life(run, run.born)
        integers(life)[PARENT], doubles(life)[BORN] = int(parent), born
    run.born += 1
    return float(run.born - 1)


@jit(inline=True)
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
    perform_on(world, group.play, address, address)
    for j in range(group.traits):
        real[TRAITS + j] = world.played[j]


@jit(inline=True)
def join(
    world: World, population: int, identity: float, born: float, heritage: int, mutates: bool
) -> None:
    """Add somebody, who has the declared traits but for those that it takes from `World.held`."""
    group = world.groups[population]
    address = row(group, group.count)
    values = doubles(address)
    values[0] = identity
    _set_count(world, population, group.count + 1)
    if group.width == 1:
        return
    for column in range(1, 1 + group.genes):
        number, source = group.first_gene + column - 1, world.heritage[heritage, column]
        gene, chance, sd = world.genes[number], world.mutation[number, 0], world.mutation[number, 1]
        value = world.held[source] if source else gene.declared
        if not source and gene.recipe != NOBODY:
            value = _follow(world, gene.recipe, NO_ROW)
        if mutates and uniform(world.stream) < chance:
            value = _mutated(gene, value, sd, uniform(world.stream), uniform(world.stream))
        values[column] = value
    if group.born:
        source = world.heritage[heritage, group.born]
        values[group.born] = world.held[source] if source else born
    for delay in range(group.delays):
        values[timer(group, delay)] = 0  # sums may read whether it is spent
    perform_on(world, group.admit, address, address)
    if group.delays:
        for delay in range(group.delays):
            wait = _follow(world, group.first_delay + delay, address)
            values[timer(group, delay)] = world.cells[NOW] + wait
        reschedule(group, group.count - 1)


@jit(inline=True)
def _follow(world: World, number: int, address: int) -> float:
    """The value of a recipe for the individual in that row. An invalid one sets `run.refused`."""
    run, recipe = world.run[0], world.recipes[number]
    for draw in range(recipe.draws):
        world.draws[draw] = uniform(world.stream)
    perform_on(world, recipe.routine, address, address)
    value = world.cells[RATE]
    if not recipe.low <= value <= recipe.high and not run.refused:
        run.refused, run.refused_value = number + 1, value
    return value


@jit
def _mutated(gene: Any, value: float, sd: float, radius: float, angle: float) -> float:
    """A Gaussian step (Box and Muller 1958), reflected at the bounds as often as it takes."""
    value += sd * math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)
    if gene.low <= value <= gene.high:
        return value
    span = gene.high - gene.low
    folded = abs((value - gene.low + span) % (2 * span) - span)
    return min(gene.low + folded, gene.high) if folded > 0 else gene.low


@jit(inline=True)
def leave(world: World, population: int, index: int, followed: int) -> int:
    """Remove a row, which moves others. Gives the index that the one `followed` has afterwards."""
    group = world.groups[population]
    address, last = row(group, index), row(group, group.count - 1)
    _set_count(world, population, group.count - 1)
    doubles(address)[0] = doubles(last)[0]
    followed = index if followed == group.count else followed
    if group.width > 1:
        doubtful = perform_on(world, group.dismiss, address, address)
        for column in range(1, group.width):
            doubles(address)[column] = doubles(last)[column]
        if doubtful or group.count == 0:
            recount(group, world.cells, world.constants)
        if group.delays and index < group.count:
            return settle(group, index, followed)
    return followed


@jit
def recount(group: Any, cells: np.ndarray, constants: np.ndarray) -> None:
    """Add the sums up afresh, and narrow the ranges to those of the living."""
    call(group.clear, (cells, constants, NO_ROW, NO_ROW))
    for index in range(group.count if group.width > 1 else 0):
        call(group.admit, (cells, constants, row(group, index), row(group, index)))


@jit
def resize(world: World, population: int, target: int, cause: int) -> bool:
    """Bring in founders, or remove individuals at random. False if that cannot be done."""
    run, group, now = world.run[0], world.groups[population], world.cells[NOW]
    missing = max(target - group.count, 0)
    if not make_room(run, group, population, missing, missing):
        return False
    while group.count < target:
        born = now if group.age == NOBODY else now - _follow(world, group.age, NO_ROW)
        join(world, population, begin_life(run, born, float(NOBODY)), born, 0, False)
    while group.count > target:
        index = pick(world.stream, group, group.count)
        if run.recording:
            end_life(world, population, row(group, index), now, cause, float(NOBODY))
        leave(world, population, index, NOBODY)
    return not run.refused
