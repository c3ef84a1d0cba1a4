"""Pick who takes part in an event at a site, and carry it out on them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import doubles, jit, signed
from abm.codegen.routines import NO_ROW
from abm.engines.agenda import NOW, STATE
from abm.engines.draws.streams import uniform
from abm.engines.driver import nearly
from abm.engines.individuals.living import begin_life, end_life, join, leave, make_room
from abm.engines.individuals.timers import reschedule, soonest
from abm.engines.individuals.world import LITTER, NOBODY, RATE, TOTAL, perform_on, row
from abm.engines.spatial.agents.crowds import block, close, note_site, recount_at, reserve, visit
from abm.engines.spatial.agents.plan import ADDRESS, COUNT
from abm.engines.spatial.graph import pick_link, weight_of
from abm.engines.spatial.orders import earliest
from abm.engines.spatial.program import NONE
from abm.engines.spatial.state import FAILED, HAPPENED, MISSED, mark
from abm.model.channels import MOST_OFFSPRING, ROUNDING
from abm.model.lives import MOST_DELAYS_AT_ONCE

EVENTS_PER_SCAN = 32
_PATIENCE = 16
_CREATED_PAST_THE_CAP = 65_536


@jit
def attempt(sites: Any, number: int, site: int, far: int) -> int:
    """The actor of an event with a delay is the one whose time has come."""
    world, cells, books = sites.world, sites.cells, sites.books[0]
    run, reaction, far = world.run[0], world.reactions[number], site if far == NONE else far
    lair = far if sites.across[number].victim else site
    actor, victim, actor_row, victim_row = 0, 0, NO_ROW, NO_ROW
    if reaction.actor != NOBODY:
        own = block(sites, site, reaction.actor)
        actor = 0 if reaction.timer else int(uniform(sites.stream) * own[COUNT])
        actor_row = int(own[ADDRESS]) + 8 * world.groups[reaction.actor].width * actor
    if reaction.victim != NOBODY:
        own = block(sites, lair, reaction.victim)
        among_own = reaction.victim == reaction.actor and lair == site
        victim = int(uniform(sites.stream) * (own[COUNT] - among_own))
        victim += among_own and victim >= actor
        victim_row = int(own[ADDRESS]) + 8 * world.groups[reaction.victim].width * victim
    cells[books.here], cells[books.here + 1] = site, far
    valid = not perform_on(world, reaction.measure, actor_row, victim_row)
    if reaction.thinned:
        valid &= -ROUNDING * (1 + cells[TOTAL]) <= cells[RATE] < math.inf
        if valid and not _kept(
            sites, site, lair, cells[RATE] > uniform(sites.stream) * cells[TOTAL]
        ):
            return MISSED
    if not (valid and 0 <= cells[LITTER] <= MOST_OFFSPRING):
        run.fault, run.fault_actor, run.fault_victim = number, actor_row, victim_row
        return FAILED
    litter = int(cells[LITTER])
    if cells[LITTER] > litter:
        litter += uniform(sites.stream) < cells[LITTER] - litter
    identity = float(NOBODY) if reaction.actor == NOBODY else doubles(actor_row)[0]
    for column in range(0 if reaction.actor == NOBODY else world.groups[reaction.actor].width):
        world.held[column] = doubles(actor_row)[column]
    if run.recording:
        _record_deaths(sites, reaction, site, lair, actor_row, victim_row)
    if reaction.victim != NOBODY:
        visit(sites, lair, reaction.victim)
        moved = leave(world, reaction.victim, victim, actor)
        close(sites, lair, reaction.victim)
        actor = moved if reaction.victim == reaction.actor and lair == site else actor
    if reaction.tally != NOBODY:
        cells[STATE + reaction.tally] += 1
        sites.rows[site, reaction.tally] += 1
    nursery = far if sites.across[number].offspring else site
    done = _move(sites, reaction, actor, site, far, sites.across[number].actor) and (
        litter == 0 or _give_birth(sites, reaction, nursery, litter, identity)
    )
    return HAPPENED if done and not run.refused else FAILED


@jit(inline=True)
def _kept(sites: Any, site: int, lair: int, kept: bool) -> bool:
    """Misses lead to narrower ranges, and a long row of them to a scan."""
    rows, scanning = sites.rows, sites.books[0].scanning
    if kept:
        rows[site, scanning], rows[site, scanning + 1] = max(rows[site, scanning] - 1, 0), 0
        return True
    rows[site, scanning + 1] += 1
    if rows[site, scanning + 1] % _PATIENCE == 0:
        _tighten(sites, site, lair)
    return False


@jit
def _tighten(sites: Any, site: int, lair: int) -> None:
    rows, scanning, crowd = sites.rows, sites.books[0].scanning, 0.0
    for population in range(len(sites.world.groups)):
        crowd += rows[site, population] + rows[lair, population] * (lair != site)
    rounds = rows[site, scanning + 1] / _PATIENCE / (1 + crowd // _PATIENCE)
    if rounds == 1:
        recount_at(sites, site)
        recount_at(sites, lair)
    elif rounds == 4:
        rows[site, scanning], rows[site, scanning + 1] = EVENTS_PER_SCAN, 0
    else:
        return
    mark(sites, site)
    mark(sites, lair)


@jit
def _record_deaths(
    sites: Any, reaction: Any, site: int, lair: int, actor: int, victim: int
) -> None:
    world, now = sites.world, sites.cells[NOW]
    if reaction.dies:
        end_life(world, reaction.actor, actor, now, reaction.cause, float(NOBODY))
        note_site(sites, site)
    if reaction.victim != NOBODY:
        sites.cells[sites.books[0].here] = lair
        killer = float(NOBODY) if reaction.actor == NOBODY else doubles(actor)[0]
        end_life(world, reaction.victim, victim, now, reaction.cause, killer)
        note_site(sites, lair)


@jit(inline="early")
def _move(sites: Any, reaction: Any, actor: int, site: int, far: int, crosses: bool) -> bool:
    """The actor dies, or goes to another site or population, or stays. Its row is in `held`."""
    world, leaves = sites.world, reaction.dies or crosses or reaction.becomes != NOBODY
    if not (leaves or reaction.timer):
        return True
    group = visit(sites, site, reaction.actor)
    if leaves:
        leave(world, reaction.actor, actor, NOBODY)
    else:
        doubles(row(group, actor))[reaction.timer] = math.inf
        reschedule(group, actor)
    close(sites, site, reaction.actor)
    if reaction.dies or not leaves:
        return True
    site = far if crosses else site
    population = reaction.actor if reaction.becomes == NOBODY else reaction.becomes
    group = visit(sites, site, population)
    if not reserve(sites, site, population, 1):
        return False
    if reaction.becomes != NOBODY:
        _join(world, population, world.held[0], reaction.mover, False)
    else:
        address = row(group, group.count)
        for column in range(group.width):
            doubles(address)[column] = world.held[column]
        group.count += 1
        if group.width > 1:
            perform_on(world, group.admit, address, address)
        if reaction.timer:
            doubles(address)[reaction.timer] = math.inf
        if group.delays:
            reschedule(group, group.count - 1)
    close(sites, site, population)
    return True


@jit(inline="early")
def _give_birth(sites: Any, reaction: Any, site: int, litter: int, parent: float) -> bool:
    world, run, into = sites.world, sites.world.run[0], reaction.into
    created, group = int(min(litter, run.cap + _CREATED_PAST_THE_CAP)), visit(sites, site, into)
    if not (reserve(sites, site, into, created) and make_room(run, group, into, created, created)):
        return False
    for _ in range(created):
        newborn = begin_life(run, sites.cells[NOW], parent)
        _join(world, into, newborn, reaction.newborn, reaction.actor != NOBODY)
    close(sites, site, into)
    sites.cells[STATE + into] += (
        litter - created
    )  # the run stops here, so they need only be counted
    return True


@jit
def _join(world: Any, population: int, identity: float, heritage: int, mutates: bool) -> None:
    join(world, population, identity, world.cells[NOW], heritage, mutates)


@jit
def end_delays(sites: Any, replicate: Any) -> bool:
    """All those that end now, short of the cap. False at something invalid."""
    world, run, notes = sites.world, sites.world.run[0], sites.notes[0]
    run.at_once = run.crowd = everybody = 0
    while sites.alarms[1] <= nearly(sites.cells[NOW]) and everybody <= run.cap:
        site, population = divmod(earliest(sites.alarms), len(world.groups))
        group, notes.site = visit(sites, site, population), site
        number, _ = soonest(world.groups[population : population + 1], world.recipes)
        across = sites.across[number]
        far = _destination(sites, site) if across.actor or across.offspring else site
        if far == NONE:
            doubles(group.address)[world.reactions[number].timer] = math.inf
            reschedule(group, 0)
            close(sites, site, population)
            continue
        if attempt(sites, number, site, far) == FAILED:
            return False
        mark(sites, site)
        mark(sites, far)
        replicate.events += 1
        notes.moved, notes.candidate, everybody = True, np.nan, 0
        for each in range(len(world.groups)):
            everybody += int(sites.cells[STATE + each])
        run.at_once, run.crowd = run.at_once + 1, max(run.crowd, everybody)
        if run.at_once > MOST_DELAYS_AT_ONCE * (run.crowd + 1):
            run.fault = number
            return False
    return True


@jit
def _destination(sites: Any, site: int) -> int:
    """The far end of a link drawn by weight, or NONE if no link has any."""
    graph = sites.graph
    for link in range(graph.leaving.first[site], graph.leaving.first[site + 1]):
        if weight_of(graph, link) > 0:
            return signed(graph.leaving.target[pick_link(graph, site, uniform(sites.stream))])
    return NONE
