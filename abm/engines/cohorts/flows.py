"""What the events give to each cohort and take from it, per unit time."""

from __future__ import annotations

import math
from typing import Any

from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import call
from abm.engines.cohorts.train import (
    INVALID_TRAIT,
    MIDDLE,
    ROW_BYTES,
    VALID,
    Train,
    ended,
    parties,
    staying,
)
from abm.engines.individuals.world import LITTER, NOBODY, RATE

_OVERSHOOT, _NUDGE = 1e-6, 1e-6


@jit
def add_flows(train: Train, source: int, start: float, end: float) -> int:
    """Add up the gains and risks."""
    fault = INVALID_TRAIT if call(train.survey, (train.cells, train.constants, 0, 0)) else VALID
    for population in range(len(train.groups)):
        group = train.groups[population]
        train.gain[group.slot + train.clock[0].cohort * group.structured] += group.arrivals
    for number in range(len(train.reactions)):
        reaction = train.reactions[number]
        if not reaction.timer and not _react(train, reaction, source == MIDDLE):
            fault = number
    for number in range(len(train.delays)):
        if not _end_delay(train, number, source, start, end):
            fault = train.delays[number].reaction
    _inherit(train)
    return fault


@jit(inline="early")
def _inherit(train: Train) -> None:
    nodes = train.nodes
    for population in range(len(train.groups)):
        group = train.groups[population]
        for node in range(group.first_node, group.first_node + group.nodes * group.varied):
            if nodes.bred[node] != 0:
                first, count = nodes.reach[node, 0], nodes.reach[node, 1] - nodes.reach[node, 0]
                reached = train.gain[group.slot + first - group.first_node :]
                for k in range(count):
                    reached[k] += nodes.bred[node] * nodes.inheritance[node, k]
                nodes.bred[node] = 0
                train.clock[0].work += count // 16


@jit(inline=True)
def _measure(train: Train, reaction: Any, actor: int, victim: int) -> bool:
    """Leave the rate and litter for two rows in the cells. False, and 0, if they are invalid."""
    cells, rows = (
        train.cells,
        (train.address + ROW_BYTES * actor, train.address + ROW_BYTES * victim),
    )
    call(reaction.measure, (cells, train.constants, rows[0], rows[1]))
    if cells[RATE] == 0 and not reaction.timer:
        cells[LITTER] = 0
    if -_OVERSHOOT <= cells[RATE] < math.inf and -_OVERSHOOT <= cells[LITTER] < math.inf:
        return True
    cells[RATE] = cells[LITTER] = 0
    return False


@jit(inline=True)
def _endanger(train: Train, population: int, row: int, told_apart: bool, rate: float) -> None:
    group = train.groups[population]
    if told_apart:
        train.risk[group.slot + train.owns[row]] += rate * train.share[row]
    else:
        group.hazard += rate


@jit(inline=True)
def _nudged(train: Train, reaction: Any, victim: int) -> int:
    """A victim's row, a shade older and younger by turns, so that ties within a cohort split."""
    if not (reaction.reads_victim and train.groups[reaction.victim].aged):
        return victim
    spare, nudge = len(train.rows) - 1, _NUDGE * (1 - 2 * (train.clock[0].cohort & 1))
    train.rows[spare, 1] = train.rows[victim, 1] + nudge * train.width[train.owns[victim]]
    return spare


@jit(inline="early")
def _react(train: Train, reaction: Any, noted: bool) -> bool:
    first_actor, actors, all_actors = parties(train, reaction.actor, reaction.reads_actor)
    first_victim, victims, all_victims = parties(train, reaction.victim, reaction.reads_victim)
    valid = True
    for actor in range(first_actor, first_actor + actors):
        acting = train.rows[actor, 0] if reaction.reads_actor else all_actors
        events = young = 0.0  # per actor
        for victim in range(first_victim, first_victim + victims):
            exposed = train.rows[victim, 0] if reaction.reads_victim else all_victims
            met = _nudged(train, reaction, victim) if reaction.reads_actor else victim
            valid &= _measure(train, reaction, actor, met)
            rate = train.cells[RATE]
            events, young = events + exposed * rate, young + exposed * rate * train.cells[LITTER]
            if reaction.victim != NOBODY:
                _endanger(train, reaction.victim, victim, reaction.reads_victim, acting * rate)
        if reaction.dies or reaction.becomes != NOBODY:
            _endanger(train, reaction.actor, actor, reaction.reads_actor, events)
        _deliver(train, reaction, train.owns[actor], acting * events, acting * young, noted)
    train.clock[0].work += actors * victims
    return valid


@jit(inline="early")
def _end_delay(train: Train, number: int, source: int, start: float, end: float) -> bool:
    delay, valid = train.delays[number], True
    reaction, new = train.reactions[delay.reaction], train.clock[0].cohort
    group, spare = train.groups[reaction.actor], len(train.rows) - 1
    for cohort in range(group.oldest, new + 1):
        slot, mass = group.slot + cohort, train.masses[source, group.slot + cohort]
        if mass <= 0:
            continue
        share = ended(train, number, slot, cohort, end)
        # The newest cohort has only half of its members by the middle of the step.
        share = 2 * share if cohort == new else share - ended(train, number, slot, cohort, start)
        if share > 0:
            events = mass * share * staying(train, group, cohort, start, end, number)
            events, train.rows[spare, 1] = events / (end - start), train.born[cohort]
            valid &= _measure(train, reaction, spare, spare)
            young = events * train.cells[LITTER]
            _deliver(train, reaction, cohort, events, young, source == MIDDLE)
            if reaction.mover:
                there = train.groups[reaction.becomes].slot + cohort
                train.joined[there] = train.joined[slot] + delay.least
    return valid


@jit(inline=True)
def _deliver(
    train: Train, reaction: Any, cohort: int, events: float, young: float, noted: bool
) -> None:
    """Bring in the newborns and the movers. One that takes an age or trait keeps its `cohort`."""
    new = train.clock[0].cohort
    if reaction.tally != NOBODY:
        train.gain[len(train.risk) + reaction.tally - len(train.groups)] += events
    for moving in (False, True):
        target, flow = (reaction.becomes, events) if moving else (reaction.into, young)
        if target == NOBODY:
            continue
        group = train.groups[target]
        if group.diverted and not (moving and train.groups[reaction.actor].diverted):
            train.births[new, target] += flow * noted
        elif moving and reaction.mover:
            train.gain[group.slot + cohort] += flow
            group.oldest = min(group.oldest, cohort)
        elif not moving and reaction.newborn:
            train.nodes.bred[group.first_node + cohort] += flow
        elif group.varied:
            mutable = not moving and reaction.actor != NOBODY
            there = train.nodes.bred[group.first_node :] if mutable else train.gain[group.slot :]
            for node in range(group.nodes):
                there[node] += flow * train.nodes.declared[group.first_node + node]
        else:
            train.gain[group.slot + (new if group.structured else 0)] += flow
