"""The exact method in space: pick a site or a link by composition and rejection, then its event.

An event renews the ceilings at the sites that it changed, and at those that read them.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit, lend, prefetch, signed
from abm.codegen.loops.jit import entry
from abm.codegen.routines import perform
from abm.engines.agenda import NOW, STATE, Agenda
from abm.engines.draws import binomial
from abm.engines.draws.streams import uniform
from abm.engines.driver import Replicates, nearly, one_by_one
from abm.engines.individuals.waiting import exponential
from abm.engines.job import Job
from abm.engines.sparse.groups import Groups, new_groups, propose, total
from abm.engines.spatial import ceilings, orders, state
from abm.engines.spatial.diagnosis import require_valid
from abm.engines.spatial.graph import pick_link, weight_of
from abm.engines.spatial.jumps import Jump, Jumps, list_jumps, read_by, write_jumps
from abm.engines.spatial.program import CHOSEN, LEVEL, NONE, SEVERAL, Program, site_system
from abm.engines.spatial.state import Sites, ask, mark, new_sites
from abm.expressions.graph import Expr, evaluate
from abm.model.process import Process
from abm.model.space.template import build_template
from abm.model.spec import SURVIVE

_BURST = 16_384


class Exact(NamedTuple):
    """It is `plain` if an event concerns only the sites that it changes.

    `sums` has the counts by map, population and site, added over replicates, and `maps` those of
    the first row, unless it is empty. `mapped` has each sample's map, or NONE.
    """

    cells: np.ndarray
    stream: np.ndarray
    sites: Sites
    jumps: Jumps
    groups: Groups
    mapped: np.ndarray
    sums: np.ndarray
    maps: np.ndarray
    plain: bool

    def begin(self, variables: np.ndarray) -> None:
        for variable in range(len(variables)):
            self.cells[STATE + variable] = variables[variable]
        state.empty(self.sites)
        notes, self.cells[SEVERAL] = self.sites.notes[0], 0
        notes.afresh, notes.moved = True, False

    def assign(self, assignment: Any, value: float) -> bool:
        return orders.assign(self.sites, assignment["variable"], value)

    def advance(self, agenda: Agenda, replicate: Any, pause: float) -> bool:
        valid = jump_until(self, agenda, replicate, pause)
        refresh_for_the_driver(self.sites, agenda, replicate)
        return valid

    def observe(self, row: int, sample: int, observed: np.ndarray) -> None:
        rows, number = self.sites.rows, self.mapped[sample]
        for population in range(self.sums.shape[1] if number != NONE else 0):
            for site in range(len(rows)):
                self.sums[number, population, site] += rows[site, population]
                if row == 0 and len(self.maps):
                    self.maps[number, population, site] = rows[site, population]

    def finish(self, replicate: Any) -> None:
        replicate.several |= self.cells[SEVERAL] != 0


@jit
def refresh_for_the_driver(sites: Any, agenda: Agenda, replicate: Any) -> None:
    """The averages that are not kept up, if it may read them."""
    tables, cells = sites.tables, sites.cells
    sampling = agenda.times[replicate.sample] <= nearly(cells[NOW])
    called = cells[NOW] >= replicate.due or np.isnan(sites.notes[0].candidate)
    if sampling or (tables.eager and called):
        state.average(sites, tables.kept, len(tables.averages))


@jit
def jump_until(engine: Any, agenda: Agenda, replicate: Any, pause: float) -> bool:
    """The time of the next candidate outlasts a pause, so that sampling changes nothing."""
    sites, cells, groups, stream = engine.sites, engine.cells, engine.groups, engine.stream
    notes, limit = sites.notes[0], np.nan
    if notes.afresh:
        ceilings.start_afresh(engine)
    notes.work = 0
    while True:
        if notes.marked or np.isnan(limit):
            if not orders.settle(sites):
                return False
            moved, notes.moved = notes.moved, False
            if moved and perform(agenda.alert, cells, agenda.constants):
                return True
            ceilings.follow_ranges(engine)
            if not ceilings.refresh(engine):
                return False
            window_end = cells[engine.jumps.ranges[0].high] if engine.jumps.timed else np.inf
            limit = min(window_end, sites.dues[1])
        if np.isnan(notes.candidate):
            notes.candidate = cells[NOW] + exponential(stream) / total(groups)
        time = min(notes.candidate, limit)
        if time > min(pause, sites.deadline()):
            cells[NOW] = max(cells[NOW], min(pause, sites.deadline()))
            return True
        if notes.work > _BURST and cells[NOW] < pause:
            return True
        cells[NOW], notes.candidate = time, np.nan
        notes.work += 1
        if time == limit:
            if time == sites.dues[1]:
                mark(sites, orders.first_due(sites))
            limit = np.nan
        elif not _propose(engine, agenda, replicate):
            return False


@jit(inline=True)
def _propose(engine: Any, agenda: Agenda, replicate: Any) -> bool:
    """And make the jump, if it is accepted. False at something invalid."""
    sites, cells, graph, notes = (
        engine.sites,
        engine.cells,
        engine.sites.graph,
        engine.sites.notes[0],
    )
    site, _, level = propose(engine.groups, uniform(engine.stream) * total(engine.groups))
    link, far = site - len(sites.rows), NONE
    if link >= 0:
        site, far = signed(graph.source[link]), signed(graph.leaving.target[link])
        level /= weight_of(graph, link)
    # Among a million sites, most of the time goes on waiting for memory.
    _fetch_early(engine.groups.seats, site)
    _fetch_early(graph.leaving.target, graph.degree * site)
    sites.expect(site)
    kind, cells[LEVEL] = engine.jumps.kinds[int(link >= 0)], level
    notes.proposals += 1
    if ask(sites, kind.choose, site, far):
        notes.site = site
        return False
    number = kind.first + int(cells[CHOSEN])
    if number >= kind.end:
        notes.wasted += 1
        if ceilings.wasteful(engine):
            ceilings.narrow(engine)
        return True
    channel = engine.jumps.channels[number]
    if channel.across and link < 0:
        far = signed(graph.leaving.target[pick_link(graph, site, uniform(engine.stream))])
        _fetch_early(engine.groups.seats, far)
        sites.expect(far)
    outcome = sites.carry_out(number, site, far)
    if outcome == state.MISSED:
        return True
    if outcome == state.FAILED or (
        outcome == state.BY_COUNTS and not _happen(engine, channel, site, far)
    ):
        notes.site = site
        return False
    replicate.events += 1
    notes.accepted += 1
    if not (
        engine.plain
        and not perform(agenda.alert, cells, agenda.constants)
        and ceilings.refresh_alone(engine, site)
        and (far == NONE or ceilings.refresh_alone(engine, far))
        and total(engine.groups) < np.inf
    ):
        notes.moved = True
        mark(sites, site)
        mark(sites, site if far == NONE else far)
    return True


@jit(inline=True)
def _fetch_early(array: np.ndarray, place: int) -> None:
    prefetch(signed(array.ctypes.data) + array.itemsize * place)


@jit(inline=True)
def _happen(engine: Any, channel: Any, site: int, far: int) -> bool:
    """False, with nothing changed, if the number of offspring is invalid."""
    cells, moves = engine.cells, engine.jumps.moves
    ask(engine.sites, channel.code, site, far)
    for k in range(channel.first, channel.end):
        if np.isnan(cells[moves[k].cell]):
            return False
    for k in range(channel.first, channel.end):
        move, amount = moves[k], cells[moves[k].cell]
        if move.total:
            whole = np.floor(amount)
            if amount != whole:
                amount = whole + (uniform(engine.stream) < amount - whole)
            cells[move.total] += amount
        engine.sites.rows[np.uint64(site + move.far * (far - site)), move.column] += amount
    return True


def link_jumps(
    program: Program, listed: list[Jump], times: tuple[float, ...]
) -> tuple[Jumps, np.ndarray]:
    """Complete a program with its jumps. Also gives the addresses of all its routines."""
    program.require_steady_averages()
    jumps, numbers = write_jumps(program, listed)
    addresses = program.link(times)
    program.cells[[*numbers.values()]] = evaluate(numbers, program.inputs)
    if _needs_binomials(program):
        program.local_agenda = program.local_agenda._replace(survivors=binomial.sampler().address)
    return jumps.linked(addresses), addresses


def _needs_binomials(program: Program) -> bool:
    def few(count: Expr) -> bool:
        most = orders.ONE_BY_ONE * program.template.space.sites
        return program.process.is_fixed(count) and evaluate([count], program.inputs)[0] <= most

    return any(
        each.assignment.verb == SURVIVE or (each.scattered and not few(each.assignment.value))
        for each in program.actions
    )


@lru_cache(maxsize=4)
def _compiled(process: Process, times: tuple[float, ...]) -> tuple[Program, Jumps]:
    template = build_template(process.spec)
    listed = list_jumps(site_system(template))
    program = Program(template, process, read_by(template.system, listed))
    return program, link_jumps(program, listed, times)[0]


def new_engine(program: Program, jumps: Jumps, job: Job, all_of: Replicates) -> Exact:
    tables, on_links = program.tables, len(jumps.kinds) > 1
    sites = new_sites(program, program.template.space, on_links)
    by_site = len(job.mapped), tables.populations, len(sites.rows)
    mapped = np.full(len(job.times), NONE)
    mapped[[*job.mapped]] = np.arange(len(job.mapped))
    return Exact(
        sites.cells,
        sites.stream,
        sites,
        jumps._replace(ranges=jumps.ranges.copy()),
        new_groups(len(sites.rows) + len(sites.graph.source) * on_links),
        mapped,
        sums=np.zeros(by_site),
        maps=np.full(by_site if all_of.records["number"][0] == 0 else (0, 0, 0), np.nan),
        plain=not (on_links or sites.radius or tables.kept or len(tables.local)),
    )


def run(job: Job, all_of: Replicates, control: np.ndarray) -> dict[str, Any]:
    program, jumps = _compiled(job.process, job.times)
    engine = new_engine(program, jumps, job, all_of)
    _drive(engine, program.agenda, all_of, control)
    require_valid(job, all_of, program, engine.sites)
    return extras(engine)


def extras(engine: Exact) -> dict[str, Any]:
    found = {"site_sums": engine.sums, "map": engine.maps}
    return {name: each for name, each in found.items() if len(each)}


@entry
def _drive(engine: Exact, agenda: Agenda, all_of: Replicates, control: np.ndarray) -> None:
    one_by_one(lend(engine), lend(agenda), all_of, control)
