"""Individuals at sites as an engine for the driver, and a job's way to it."""

import math
from collections import namedtuple
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from abm.codegen.loops.intrinsics import jit, lend
from abm.codegen.loops.jit import entry
from abm.codegen.routines import NO_ROW
from abm.codegen.site_routines import HERE
from abm.engines.agenda import NOW, STATE, Agenda
from abm.engines.diagnosis import named
from abm.engines.draws.streams import uniform
from abm.engines.driver import Replicates, nearly, one_by_one
from abm.engines.individuals.census import Census, census, record_survivors, record_traits
from abm.engines.individuals.engine import new_world, refuse_restart
from abm.engines.individuals.living import end_life
from abm.engines.individuals.world import NOBODY, World, perform_on, row
from abm.engines.job import INVALID, Job
from abm.engines.spatial import exact, orders
from abm.engines.spatial.agents import crowds, events
from abm.engines.spatial.agents.diagnosis import blame
from abm.engines.spatial.agents.plan import SCANNING, SitePlan, block_of, site_plan
from abm.engines.spatial.diagnosis import diagnose
from abm.engines.spatial.program import CHANGES_RATES
from abm.engines.spatial.state import BY_COUNTS, Sites, mark

_MORE = ("world", "books", "spare", "alarms", "channels", "across")
_Fields: Any = cast(Any, namedtuple)("_Fields", (*Sites._fields, *_MORE))


class Homes(_Fields):
    """Sites with individuals. `spare` is by population and size. `alarms` is a tree of the times at
    which a delay next ends, by site and population. `channels` and `across` are the plan's.
    """

    def follow(self, site: int, column: int) -> None:
        crowds.match_count(self, site, column)

    def carry_out(self, channel: int, site: int, far: int) -> int:
        number = self.channels[channel]
        return BY_COUNTS if number == NOBODY else events.attempt(self, number, site, far)

    def expect(self, site: int) -> None:
        crowds.fetch_early(self, site)

    def deadline(self) -> float:
        return self.alarms[1]


class Agents(NamedTuple):
    """`counts` is the exact method, on `Homes`. `at_a_site` is room for a sample of one site."""

    cells: np.ndarray
    stream: np.ndarray
    counts: exact.Exact
    census: Census
    at_a_site: np.ndarray

    def begin(self, variables: np.ndarray) -> None:
        _vacate(self.counts.sites)
        self.counts.begin(variables)
        world: World = self.counts.sites.world  # type: ignore[attr-defined]
        perform_on(world, world.run[0].retune, NO_ROW, NO_ROW)

    def assign(self, assignment: Any, value: float) -> bool:
        sites: Any = self.counts.sites
        if sites.tables.roles[assignment["variable"]] == CHANGES_RATES:
            self.cells[STATE + assignment["variable"]] = value
            perform_on(sites.world, sites.world.run[0].retune, NO_ROW, NO_ROW)
            for site in range(len(sites.rows)):
                crowds.recount_at(sites, site)
        return self.counts.assign(assignment, value) and not sites.books[0].failed

    def advance(self, agenda: Agenda, replicate: Any, pause: float) -> bool:
        sites: Any = self.counts.sites
        valid = exact.jump_until(self.counts, agenda, replicate, pause) or _scan_instead(sites)
        if valid and sites.alarms[1] <= nearly(self.cells[NOW]):
            valid = events.end_delays(sites, replicate) and orders.settle(sites)
        exact.refresh_for_the_driver(sites, agenda, replicate)
        if valid and agenda.times[replicate.sample] <= self.cells[NOW]:
            valid = _all_play_fair(sites)
        return valid and not sites.books[0].failed

    def observe(self, row: int, sample: int, observed: np.ndarray) -> None:
        self.counts.observe(row, sample, observed)
        _average_traits(self, row, sample, observed)

    def finish(self, replicate: Any) -> None:
        self.counts.finish(replicate)
        _record_survivors(self.counts.sites, self.census, replicate.row)


@jit
def _vacate(sites: Any) -> None:
    world, run = sites.world, sites.world.run[0]
    run.born = run.ended = run.at_once = run.crowd = sites.books[0].noted = 0
    for population in range(len(world.groups)):
        group = world.groups[population]
        group.next_pick, group.later_pick = uniform(sites.stream), uniform(sites.stream)
        for site in range(len(sites.rows)):
            crowds.release(sites, site, population)
    for node in range(len(sites.alarms)):
        sites.alarms[node] = math.inf


@jit
def _scan_instead(sites: Any) -> bool:
    """Where a ceiling was infinite, a look at everybody may give one. False if it has not."""
    notes, books, run = sites.notes[0], sites.books[0], sites.world.run[0]
    if notes.refused or notes.looping or books.failed or run.refused or run.fault >= 0:
        return False
    if sites.rows[notes.site, books.scanning]:
        return False
    mark(sites, notes.site)
    for place in range(notes.marked):
        sites.rows[sites.marks[place], books.scanning] = events.EVENTS_PER_SCAN
    return True


@jit
def _all_play_fair(sites: Any) -> bool:
    """Whether every rule is within its range, also for those who are never picked."""
    for population in range(len(sites.world.groups)):
        for site in range(len(sites.rows) if sites.world.groups[population].checked else 0):
            group = crowds.visit(sites, site, population)
            for index in range(group.count):
                if perform_on(sites.world, group.play, row(group, index), row(group, index)):
                    sites.notes[0].site = site
                    return False
    return True


@jit
def _average_traits(engine: Any, replicate: int, sample: int, means: np.ndarray) -> None:
    sites, slots, found = engine.counts.sites, engine.census.slots, engine.at_a_site
    heads = found[len(means) :]
    for population in range(len(slots)):
        heads[population] = 0
    for site in range(len(sites.rows) if slots.shape[1] else 0):
        for population in range(len(slots)):
            heads[population] += crowds.visit(sites, site, population).count
        record_traits(sites.world, engine.census, replicate, sample, found)
        for population in range(len(slots)):
            count = sites.world.groups[population].count
            for slot in slots[population]:
                if count and slot >= 0:  # a running mean is exact while everybody is alike
                    mean = means[slot] if heads[population] > count else 0.0
                    means[slot] = mean + (found[slot] - mean) * (count / heads[population])


@jit
def _record_survivors(sites: Any, counted: Census, replicate: int) -> None:
    world = sites.world
    for population in range(len(world.groups) if world.run[0].recording else 0):
        for site in range(len(sites.rows)):
            group = crowds.visit(sites, site, population)
            for index in range(group.count):
                end_life(world, population, row(group, index), math.nan, NOBODY, float(NOBODY))
            crowds.note_site(sites, site)
        world.groups[population].count = 0
    record_survivors(world, counted, replicate)


@entry
def _drive(engine: Agents, agenda: Agenda, all_of: Replicates, control: np.ndarray) -> None:
    one_by_one(lend(engine), lend(agenda), all_of, control)


def run(job: Job, all_of: Replicates, control: np.ndarray) -> dict[str, Any]:
    """Gives what the method does without space, and what the exact one does in space."""
    process, records = job.process, all_of.records
    refuse_restart(records)
    plan = site_plan(process, job.times)
    counts = exact.new_engine(plan.program, plan.jumps, job, all_of)
    sites = _homes(job, plan, counts.sites, control)
    played = replace(process, system=replace(process.system, traits=plan.system.traits))
    apart = int((records["number"] < job.distributions).sum())
    counted = census(played, plan, len(records), len(job.times), apart)
    at_a_site = np.zeros(len(process.observables) + plan.system.populations)
    engine = Agents(sites.cells, sites.stream, counts._replace(sites=sites), counted, at_a_site)
    room = crowds.Room(sites.world, sites.books)
    try:
        _drive(engine, plan.program.agenda, all_of, control)
        if room.failure is not None:
            raise room.failure
        for replicate in records[records["stop"] == INVALID][:1]:
            who = named(job, replicate)
            raise diagnose(plan.program, sites, replicate, who, partial(blame, plan, sites))
    finally:
        lives = room.close()
    return exact.extras(counts) | counted.extras(lives if job.lives else None)


def _homes(job: Job, plan: SitePlan, sites: Sites, control: np.ndarray) -> Any:
    world, code = new_world(job, plan, sites.cells, control), plan.routines
    books, populations = np.zeros(1, crowds.BOOKS), plan.system.populations
    books["blocks"], books["scanning"] = code.row[block_of(0)[0]], code.row[SCANNING]
    books["here"] = code.cells[HERE]
    return Homes(
        *sites,
        world=world._replace(stream=sites.stream),
        books=books,
        spare=np.zeros((populations, crowds.SIZES), np.int64),
        alarms=np.zeros(2 * (len(sites.rows) * populations if world.run["delayed"] else 1)),
        channels=plan.channels,
        across=plan.across,
    )
