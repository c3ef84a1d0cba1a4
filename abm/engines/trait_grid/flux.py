"""The equation's right-hand side, and fixed small steps along it, as compiled loops."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import call, vectorized_entry
from abm.engines.agenda import NOW, STATE
from abm.engines.individuals.world import LITTER, NOBODY, RATE

VALID, INVALID_TRAIT = -1, -2
"""What is wrong with a state, if not the reaction of that number."""

_OVERSHOOT = 1e-6
"""How far below zero the solver's own error may take a rate."""

_FAINT = 1e-4
"""A node that holds more than this share of its population is no tail, however few they are."""

_ROW_BYTES = 16


class Grid(NamedTuple):
    """The state is the density at each node, population by population, then the lagging traits.

    `rows` has each node's density and trait, at the `address`. Population i has the nodes from
    `edges[i]` up to `edges[i + 1]`. A birth at node k goes to those from `reach[k, 0]` up to
    `reach[k, 1]`, with the chances in `inheritance[k]`. `survey` is a routine that readies the
    others and fills `lag_rates`, a part of `cells`. `work` has two rows to work in. `declared`
    shares out among its nodes those who join a population with its own traits.

    A reaction that reads two traits and nothing that moves has its rates, then its births, by actor
    and victim in `tables`, from its `tabled` on; for others that is -1. `turnover` is left with the
    events in each population. A node with less than its population's `floors` breeds less.
    """

    cells: np.ndarray
    constants: np.ndarray
    survey: int
    lag_rates: np.ndarray
    reactions: np.ndarray
    rows: np.ndarray
    address: int
    edges: np.ndarray
    declared: np.ndarray
    reach: np.ndarray
    inheritance: np.ndarray
    work: np.ndarray
    tables: np.ndarray
    tabled: np.ndarray
    turnover: np.ndarray
    floors: np.ndarray


@vectorized_entry
def march(
    grid: Grid, state: np.ndarray, rates: np.ndarray, start: float, step: float, steps: int
) -> int:
    """Make Adams-Bashforth steps in place, stopping at a fault.

    `rates[0]` is left with the rate of change at the last state, so no steps give just that.
    A density that overshoots zero counts as zero, but is not clipped, which would create mass.
    """
    now, before = rates[0], rates[1]
    for number in range(steps + 1):
        fault = _flux(grid, state, start + number * step, now)
        if fault != VALID or number == steps:
            break
        for i in range(len(state)):
            state[i] += step * (1.5 * now[i] - 0.5 * before[i] if number else now[i])
            before[i] = now[i]
    return fault


@jit
def _flux(grid: Grid, state: np.ndarray, time: float, change: np.ndarray) -> int:
    cells, edges, born, nodes = grid.cells, grid.edges, grid.work[0], len(grid.rows)
    cells[NOW], populations = time, len(edges) - 1
    for population in range(populations):
        density = 0.0
        for node in range(edges[population], edges[population + 1]):
            grid.rows[node, 0] = max(state[node], 0.0)
            density += grid.rows[node, 0]
            change[node] = born[node] = 0
        cells[STATE + population], grid.turnover[population] = density, 0
    for lag in range(len(grid.lag_rates)):
        cells[STATE + populations + lag] = state[nodes + lag]
    fault = INVALID_TRAIT if call(grid.survey, (cells, grid.constants, 0, 0)) else VALID
    for lag in range(len(grid.lag_rates)):
        change[nodes + lag] = grid.lag_rates[lag]
    for number in range(len(grid.reactions)):
        if not _react(grid, grid.reactions[number], grid.tabled[number], change):
            fault = number
    for population in range(populations):
        floor = min(grid.floors[population], _FAINT * cells[STATE + population])
        for node in range(edges[population], edges[population + 1]):
            if grid.rows[node, 0] < floor:
                born[node] *= grid.rows[node, 0] / floor
    for node in range(nodes):
        if born[node] != 0:
            reached = change[grid.reach[node, 0] : grid.reach[node, 1]]
            chances, births = grid.inheritance[node], born[node]
            for k in range(len(reached)):
                reached[k] += births * chances[k]
    return fault


@jit(inline=True)
def _classes(grid: Grid, population: int, told_apart: bool) -> tuple[int, int, float]:
    """The first node, how many the rate tells apart, and the whole density. Nobody counts as 1."""
    if population == NOBODY:
        return 0, 1, 1.0
    first = grid.edges[population]
    count = grid.edges[population + 1] - first if told_apart else 1
    return first, count, grid.cells[STATE + population]


@jit(inline=True)
def _react(grid: Grid, reaction: Any, table: int, change: np.ndarray) -> bool:
    """Add one reaction's flows. False if its rate or litter is invalid anywhere."""
    cells, rows, born, risks = grid.cells, grid.rows, grid.work[0], grid.work[1]
    first_actor, actors, all_actors = _classes(grid, reaction.actor, reaction.reads_actor)
    first_victim, victims, all_victims = _classes(grid, reaction.victim, reaction.reads_victim)
    valid, bred, moved = True, 0.0, 0.0
    for v in range(victims):
        risks[v] = 0
    for a in range(actors):
        acting = rows[first_actor + a, 0] if reaction.reads_actor else all_actors
        if acting == 0:
            continue
        events = young = 0.0  # per actor
        if table >= 0:
            rates = grid.tables[table + a * victims :]
            births = grid.tables[table + (actors + a) * victims :]
            for v in range(victims):
                events += rows[first_victim + v, 0] * rates[v]
                young += rows[first_victim + v, 0] * births[v]
                risks[v] += acting * rates[v]
        for v in range(victims if table < 0 else 0):
            exposed = rows[first_victim + v, 0] if reaction.reads_victim else all_victims
            if exposed == 0:
                continue
            actor_row = grid.address + _ROW_BYTES * (first_actor + a)
            victim_row = grid.address + _ROW_BYTES * (first_victim + v)
            call(reaction.measure, (cells, grid.constants, actor_row, victim_row))
            rate, litter = cells[RATE], cells[LITTER] if cells[RATE] else 0.0
            valid &= -_OVERSHOOT <= rate < math.inf and -_OVERSHOOT <= litter < math.inf
            if math.isfinite(rate * litter):
                events += exposed * rate
                young += exposed * rate * litter
                risks[v] += acting * rate
        for party in (reaction.actor, reaction.victim):
            if party != NOBODY:
                grid.turnover[party] += acting * events
        bred, moved = bred + acting * young, moved + acting * events
        if reaction.tally != NOBODY:
            change[len(rows) + reaction.tally - len(grid.turnover)] += acting * events
        if reaction.actor != NOBODY:
            losses = events if reaction.dies or reaction.becomes != NOBODY else 0.0
            end = first_actor + a + 1 if reaction.reads_actor else grid.edges[reaction.actor + 1]
            for node in range(first_actor + a, end):
                change[node] -= rows[node, 0] * losses
                if reaction.newborn:
                    born[grid.edges[reaction.into] + node - first_actor] += rows[node, 0] * young
                if reaction.mover:
                    there = grid.edges[reaction.becomes] + node - first_actor
                    change[there] += rows[node, 0] * events
    if reaction.into != NOBODY and not reaction.newborn:  # and arrivals do not mutate
        _share_out(grid, reaction.into, bred, change if reaction.actor == NOBODY else born)
    if reaction.becomes != NOBODY and not reaction.mover:
        _share_out(grid, reaction.becomes, moved, change)
    if reaction.victim != NOBODY:
        for node in range(first_victim, grid.edges[reaction.victim + 1]):
            change[node] -= rows[node, 0] * risks[node - first_victim if victims > 1 else 0]
    return valid


@jit(inline=True)
def _share_out(grid: Grid, population: int, flow: float, change: np.ndarray) -> None:
    for node in range(grid.edges[population], grid.edges[population + 1]):
        change[node] += flow * grid.declared[node]


@vectorized_entry
def average(
    grid: Grid, population: int, routine: int, outputs: np.ndarray, means: np.ndarray
) -> bool:
    """Add to `means` the population's average of what the routine leaves in `outputs`.

    False if the routine raises its flag.
    """
    for node in range(grid.edges[population], grid.edges[population + 1]):
        if grid.rows[node, 0] > 0:
            if call(routine, (grid.cells, grid.constants, grid.address + _ROW_BYTES * node, 0)):
                return False
            for j in range(len(means)):
                means[j] += grid.rows[node, 0] / grid.cells[STATE + population] * outputs[j]
    return True
