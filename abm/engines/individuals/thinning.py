"""The event loop: propose events at a ceiling on the rate, and keep each in proportion to its own.

This is thinning (Lewis and Shedler 1979; for individuals, Fournier and Méléard 2004). It is exact
under any valid ceiling. Where interval arithmetic gives none, or one so loose that the rejected
proposals have cost more than a look at everybody would, the ceiling comes from that look instead.
An event with a delay happens at its time, and the proposal that it forestalls is drawn afresh.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import doubles, jit
from abm.codegen.routines import NO_ROW, perform
from abm.engines.agenda import NOW, STATE, Agenda
from abm.engines.draws.streams import uniform
from abm.engines.driver import nearly
from abm.engines.individuals.living import (
    begin_life,
    end_life,
    join,
    leave,
    make_room,
    pick,
    recount,
)
from abm.engines.individuals.timers import reschedule, soonest
from abm.engines.individuals.waiting import exponential
from abm.engines.individuals.world import (
    BROKEN,
    HORIZON,
    LITTER,
    NOBODY,
    RATE,
    TOTAL,
    World,
    perform_on,
    row,
)
from abm.engines.job import CANCELLED
from abm.model.channels import MOST_BLIND_WINDOWS, MOST_OFFSPRING, ROUNDING
from abm.model.lives import MOST_DELAYS_AT_ONCE

_FAILED, _MISSED, _HAPPENED = range(3)
_PROPOSALS_PER_REPORT = 1024
_WORK_OF_A_MISS = 4
_WORK_PER_HEAD = 16
"""Between reviews of everybody, with an event counting as 1."""
_MISSES_BEFORE_A_SCAN = 32
_MISSES_PER_WINDOW = 8
_PROPOSALS_PER_WINDOW = 64
_CREATED_PAST_THE_CAP = 65_536


@jit
def make_events(world: World, agenda: Agenda, pause: float) -> bool:
    """For a while, to `pause` or a callback's condition at most. False at something invalid.

    The next proposal stays drawn, so pausing does not change the run.
    """
    run, cells, proposals = world.run[0], world.cells, 0
    delayed, due = soonest(world.groups, world.recipes) if run.delayed else (NOBODY, math.inf)
    while proposals < _PROPOSALS_PER_REPORT or run.at_once:
        proposals += 1
        if not run.drawn:
            if not (_review(world) if run.work <= 0 else not run.stale or _survey(world)):
                return False
            wait = exponential(world.stream) / abs(cells[TOTAL])
            run.next, run.drawn = min(cells[NOW] + wait, cells[HORIZON]), True
        if run.at_once or due <= min(run.next, nearly(pause)):
            cells[NOW], run.drawn, run.stale = max(cells[NOW], min(due, pause)), False, True
            number, height = delayed, 0.0
        elif run.next > pause:
            cells[NOW] = pause
            break
        else:
            cells[NOW], run.drawn, run.stale = run.next, False, True
            if run.next >= cells[HORIZON]:
                run.window = min(2 * run.window, run.widest)
                continue
            number, height = _propose(world)
            if world.ceilings[number] <= 0:
                continue  # only by rounding in the last level
        outcome = _attempt(world, number, height)
        if outcome == _FAILED:
            return False
        if outcome == _MISSED:
            run.stale = _learn_from_miss(world, number)
            continue
        _count_event(run, cells)
        if run.delayed:
            delayed, due = soonest(world.groups, world.recipes)
            if not _note_instant(run, world.groups, due <= nearly(cells[NOW]), delayed):
                return False
        if not run.at_once and perform(agenda.alert, cells, agenda.constants):
            break
    return True


@jit(inline=True)
def _note_instant(run: Any, groups: np.ndarray, more: bool, number: int) -> bool:
    """Delays that end together are not interrupted, short of the cap. False if they never stop."""
    everybody = 0
    for population in range(len(groups) if more else 0):
        everybody += groups[population].count
    if not more or everybody > run.cap:
        run.at_once = run.crowd = 0
        return True
    run.at_once, run.crowd = run.at_once + 1, max(run.crowd, everybody)
    if run.at_once > MOST_DELAYS_AT_ONCE * (run.crowd + 1):
        run.fault = number
        return False
    return True


@jit(inline="early")
def _propose(world: World) -> tuple[int, float]:
    """A reaction, and a height below its ceiling that its rate must exceed."""
    target, number, below = uniform(world.stream) * world.cells[TOTAL], 0, 0.0
    while number < len(world.levels) - 1 and world.levels[number] <= target:
        number, below = number + 1, world.levels[number]
    return number, target - below


@jit(inline="early")
def _count_event(run: Any, cells: np.ndarray) -> None:
    run.events += 1
    run.work -= 1 + run.scanned  # the cause of a scan may have died, which a review finds
    run.misses = 0
    if run.timed:
        run.window = max(min(run.window, _PROPOSALS_PER_WINDOW / cells[TOTAL]), run.narrowest)


@jit(inline="early")
def _learn_from_miss(world: World, number: int) -> bool:
    """Whether so many proposals have failed that the ceilings should be made tighter."""
    run, reaction = world.run[0], world.reactions[number]
    run.work -= _WORK_OF_A_MISS
    run.misses += 1
    run.window_misses += 1
    if run.misses > _MISSES_BEFORE_A_SCAN and reaction.scanned_at != run.events:
        actors, victims = _distinct(world.groups, reaction)
        if run.misses > actors * victims:
            reaction.scanned_at = run.scanned_at = run.events
            return True
    if run.timed and run.window_misses > _MISSES_PER_WINDOW + run.scanned:
        run.window = max(run.window / 4, run.narrowest)
        return True
    return False


@jit(inline="early")
def _attempt(world: World, number: int, height: float) -> int:
    """Pick who takes part in a proposed event, and make it happen if it is kept."""
    run, reaction, cells = world.run[0], world.reactions[number], world.cells
    actor, victim, actor_row, victim_row = 0, 0, NO_ROW, NO_ROW
    if reaction.actor != NOBODY:
        group = world.groups[reaction.actor]
        actor = 0 if reaction.timer else pick(world.stream, group, group.count)
        actor_row = row(group, actor)
    if reaction.victim != NOBODY:
        among_own = reaction.victim == reaction.actor
        group = world.groups[reaction.victim]
        victim = pick(world.stream, group, group.count - among_own)
        victim += among_own and victim >= actor
        victim_row = row(group, victim)
    valid = not perform_on(world, reaction.measure, actor_row, victim_row)
    if reaction.thinned:
        valid &= -ROUNDING * (1 + cells[TOTAL]) <= cells[RATE] < math.inf
        if valid and height >= cells[RATE]:
            return _MISSED
    if not (valid and 0 <= cells[LITTER] <= MOST_OFFSPRING):
        _blame(run, number, reaction.actor, actor_row, victim_row)
        return _FAILED
    litter = int(cells[LITTER])
    if cells[LITTER] > litter:
        litter += uniform(world.stream) < cells[LITTER] - litter
    created = int(min(litter, run.cap + _CREATED_PAST_THE_CAP))
    if not _carry_out(world, reaction, actor, victim, created):
        return _FAILED
    if reaction.tally != NOBODY:
        cells[STATE + reaction.tally] += 1
    if litter > created:  # the run stops here, so the rest need only be counted
        cells[STATE + reaction.into] += litter - created
    return _HAPPENED


@jit(inline="early")
def _carry_out(world: World, reaction: Any, actor: int, victim: int, litter: int) -> bool:
    """False if memory has run out, or a newcomer has an invalid trait or delay."""
    run, groups, now = world.run[0], world.groups, world.cells[NOW]
    if litter and not make_room(run, groups[reaction.into], reaction.into, litter, litter):
        return False
    identity, actor_row = float(NOBODY), NO_ROW
    if reaction.actor != NOBODY:
        actor_row = row(groups[reaction.actor], actor)
        identity = doubles(actor_row)[0]
        for column in range(1, groups[reaction.actor].width):
            world.held[column] = doubles(actor_row)[column]
    if run.recording:
        if reaction.victim != NOBODY:
            victim_row = row(groups[reaction.victim], victim)
            end_life(world, reaction.victim, victim_row, now, reaction.cause, identity)
        if reaction.dies:
            end_life(world, reaction.actor, actor_row, now, reaction.cause, float(NOBODY))
    if reaction.victim != NOBODY:
        moved = leave(world, reaction.victim, victim, actor)
        actor = moved if reaction.victim == reaction.actor else actor
    if reaction.dies or reaction.becomes != NOBODY:
        leave(world, reaction.actor, actor, NOBODY)
    elif reaction.timer:
        perform_on(world, groups[reaction.actor].dismiss, actor_row, actor_row)
        doubles(actor_row)[reaction.timer] = math.inf  # which sums over a threshold of age read
        perform_on(world, groups[reaction.actor].admit, actor_row, actor_row)
        run.passings += reaction.cause == NOBODY
        reschedule(groups[reaction.actor], actor)
    for _ in range(litter):
        newborn = begin_life(run, now, identity)
        join(world, reaction.into, newborn, now, reaction.newborn, reaction.actor != NOBODY)
    if reaction.becomes != NOBODY:
        if not make_room(run, groups[reaction.becomes], reaction.becomes, 1, 0):
            return False
        join(world, reaction.becomes, identity, now, reaction.mover, False)
    return not run.refused


@jit(inline=True)
def _blame(run: Any, number: int, population: int, actor_row: int, victim_row: int) -> None:
    run.fault, run.fault_population = number, population
    run.fault_actor, run.fault_victim = actor_row, victim_row


@jit(inline=True)
def _survey(world: World) -> bool:
    """Find the ceilings for the present state. False if something is invalid."""
    run = world.run[0]
    run.window_misses = run.scanned = 0
    world.cells[HORIZON] = world.cells[NOW] + run.window
    if perform_on(world, run.survey, NO_ROW, NO_ROW) or run.scanned_at == run.events:
        return _look_closer(world)
    run.blind = 0
    return True


@jit
def _look_closer(world: World) -> bool:
    """Replace doubtful ceilings, narrowing the window while the time leaves a rate unbounded.

    The narrowest window is crossed blind, at the rates that it starts with.
    """
    run, cells = world.run[0], world.cells
    blind = False
    while not cells[BROKEN]:
        scale = 1.0
        for ceiling in world.ceilings:
            scale += ceiling if 0 < ceiling < math.inf else 0
        cells[TOTAL], floor = 0, -ROUNDING * scale
        for number in range(len(world.ceilings)):
            reaction, ceiling = world.reactions[number], world.ceilings[number]
            if not reaction.thinned:
                if not floor <= ceiling < math.inf:
                    return _blame_anybody(world, number)
            elif reaction.scanned_at == run.events or not 0 <= ceiling < math.inf:
                routine = reaction.measure if blind else reaction.bound
                ceiling = _scan(world, number, routine, floor, True)
                if ceiling < 0:
                    return False
            world.ceilings[number] = max(ceiling, 0.0)
            world.levels[number] = cells[TOTAL] = cells[TOTAL] + world.ceilings[number]
        if cells[TOTAL] < math.inf and not (blind and run.blind > MOST_BLIND_WINDOWS):
            run.blind = run.blind + 1 if blind else 0
            return True
        if blind or not run.timed:
            break
        blind = run.window <= run.narrowest
        run.window = max(run.window / 4, run.narrowest)
        cells[HORIZON] = cells[NOW] + run.window
        perform_on(world, run.survey, NO_ROW, NO_ROW)
    run.fault = run.fault_population = NOBODY
    return False


@jit(inline="early")
def _blame_anybody(world: World, number: int) -> bool:
    """For a rate that is the same whoever takes part."""
    _blame(world.run[0], number, NOBODY, NO_ROW, NO_ROW)
    return False


@jit
def _distinct(groups: np.ndarray, reaction: Any) -> tuple[int, int]:
    """How many actors and victims the rate tells apart. There are 0 if it cannot happen."""
    actors = groups[reaction.actor].count if reaction.actor != NOBODY else 1
    victims = groups[reaction.victim].count if reaction.victim != NOBODY else 1
    among_own = reaction.victim != NOBODY and reaction.victim == reaction.actor
    if actors == 0 or victims <= among_own:
        return 0, 0
    return actors if reaction.reads_actor else 1, victims if reaction.reads_victim else 1


@jit
def _scan(world: World, number: int, routine: int, floor: float, thorough: bool) -> float:
    """The greatest RATE that the routine gives, or -1 if a rate is invalid.

    It looks at every pair if `thorough`, and otherwise at everybody with one partner.
    """
    run, reaction, cells = world.run[0], world.reactions[number], world.cells
    actors, victims = _distinct(world.groups, reaction)
    many, few = max(actors, victims), min(actors, victims)
    rounds = few - (few > 1 and reaction.actor == reaction.victim) if thorough else min(few, 1)
    greatest = 0.0
    for shift in range(1, rounds + 1):
        other = shift % few
        for index in range(many):
            actor, victim = (index, other) if actors == many else (other, index)
            other = other + 1 if other + 1 < few else 0
            actor_row = row(world.groups[max(reaction.actor, 0)], actor)
            victim_row = row(world.groups[max(reaction.victim, 0)], victim)
            failed = perform_on(world, reaction.measure, actor_row, victim_row)
            if failed or not floor <= cells[RATE] < math.inf:
                _blame(run, number, reaction.actor, actor_row, victim_row)
                return -1.0
            if routine != reaction.measure:
                perform_on(world, routine, actor_row, victim_row)
            greatest = max(greatest, cells[RATE] if cells[RATE] < math.inf else math.inf)
            if world.control[CANCELLED]:
                return 0.0
    run.scanned += many * rounds
    return greatest


@jit
def _review(world: World) -> bool:
    """Renew the sums, ranges and ceilings, and check everybody. False if something is invalid."""
    run, everybody = world.run[0], 1
    for population in range(len(world.groups)):
        recount(world.groups[population], world.cells, world.constants)
        everybody += world.groups[population].count
    run.work = _WORK_PER_HEAD * everybody
    for population in range(len(world.groups)):
        group = world.groups[population]
        for index in range(group.count if group.checked else 0):
            if perform_on(world, group.play, row(group, index), row(group, index)):
                _blame(run, NOBODY, population, row(group, index), NO_ROW)
                return False
    if not _survey(world):
        return False
    floor, scanned = -ROUNDING * (1 + world.cells[TOTAL]), run.scanned
    for number in range(len(world.reactions)):
        thinned, measure = world.reactions[number].thinned, world.reactions[number].measure
        if thinned and _scan(world, number, measure, floor, False) < 0:
            return False
    run.scanned = scanned
    return True
