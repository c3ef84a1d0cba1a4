"""A step is exact jumps for half its length, one leap, and the other half (Strang 1968).

So a front, where some are always few, costs its own events and does not hold back the leaps.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit, lend
from abm.codegen.loops.jit import entry
from abm.codegen.site_routines import ROWS
from abm.engines.agenda import NOW, Agenda, record
from abm.engines.driver import Replicates, one_by_one
from abm.engines.job import Job
from abm.engines.spatial import exact
from abm.engines.spatial.diagnosis import require_valid
from abm.engines.spatial.jumps import Jumps, read_by
from abm.engines.spatial.program import Program, site_system
from abm.engines.spatial.state import ask, mark_all
from abm.engines.spatial.tau.channels import Channels, many, split, write_channels
from abm.engines.spatial.tau.leap import DRIFT, TURNOVER, leap, survey
from abm.engines.tau.engine import checked_accuracy
from abm.expressions.graph import walk
from abm.model.process import PARAMETER, Process
from abm.model.space.template import build_template
from abm.model.timing.time_structure import time_structure

_PLAN = record("", "middle end leapt longest relaxation events least", "leaping halfway")
_WORTH_A_LEAP = 25
"""So many events at each site cost what a step does."""

_EXACT_SPELL, _SHORTEST, _MOST_EVENTS = 100, 1 / 64, 2.0**62


class Leaper(NamedTuple):
    """The `plan` is of the step under way. Leaping channels have been followed up to `leapt`, and
    the `least` of their rates is noted if it is negative.

    The `earlier` cells and rows are as a leap found them. The cell `address` points to the rows.
    No step passes one of the `knots`.
    """

    cells: np.ndarray
    stream: np.ndarray
    exact: exact.Exact
    table: Channels
    plan: np.ndarray
    flows: np.ndarray
    earlier_cells: np.ndarray
    earlier_rows: np.ndarray
    knots: np.ndarray
    address: int
    accuracy: float

    def begin(self, variables: np.ndarray) -> None:
        self.exact.begin(variables)
        self.plan[0].leaping, self.plan[0].events = False, 0.0

    def assign(self, assignment: Any, value: float) -> bool:
        return self.exact.assign(assignment, value)

    def advance(self, agenda: Agenda, replicate: Any, pause: float) -> bool:
        plan, sites, now = self.plan[0], self.exact.sites, self.cells[NOW]
        if sites.notes[0].afresh or replicate.disturbed:
            plan.end, plan.longest, plan.relaxation = now, 0.0, 0.0
        if now >= plan.end or (plan.leaping and plan.end > pause):
            _plan(self, pause)
        elif plan.leaping and not plan.halfway and now >= plan.middle:
            if plan.end > plan.leapt:
                leap(self, plan.leapt, plan.end - plan.leapt)
            plan.leapt, plan.halfway = max(plan.leapt, plan.end), True
            sites.notes[0].moved, sites.notes[0].candidate = True, np.nan
        goal = plan.middle if plan.leaping and not plan.halfway else min(plan.end, pause)
        valid = exact.jump_until(self.exact, agenda, replicate, goal)
        exact.refresh_for_the_driver(sites, agenda, replicate)
        return valid

    def observe(self, row: int, sample: int, observed: np.ndarray) -> None:
        self.exact.observe(row, sample, observed)

    def finish(self, replicate: Any) -> None:
        replicate.events = int(min(replicate.events + self.plan[0].events, _MOST_EVENTS))
        self.exact.finish(replicate)


@jit
def _plan(engine: Any, pause: float) -> None:
    """Choose the next step, or else a spell of exact jumps."""
    sites, plan, now = engine.exact.sites, engine.plan[0], engine.cells[NOW]
    if not plan.leaping:
        plan.leapt = now
    _mark_the_many(engine, 1 / engine.accuracy)
    rate, turnover = survey(engine, 0.0, False), 0.0
    for site in range(len(sites.rows)):
        for population in range(sites.tables.populations):
            if sites.rows[site, engine.table.many + population]:
                own = engine.flows[site, population, TURNOVER] / sites.rows[site, population]
                turnover = max(turnover, own)
    allowed = 3 * engine.accuracy / turnover
    length = min(allowed, 3 * engine.accuracy / plan.relaxation, 2 * plan.longest)
    plan.longest = length = max(length, _SHORTEST * allowed)
    worthwhile = _WORTH_A_LEAP * len(sites.rows) / rate
    length = min(max(length, min(worthwhile, allowed)), pause - now)
    knot = engine.knots[np.searchsorted(engine.knots, now, "right")]
    length = min(length, knot - now)
    while length >= worthwhile and _nears_a_condition(engine, length, turnover):
        length /= 2
    plan.end = pause if length == pause - now else knot if length == knot - now else now + length
    plan.leaping, plan.halfway, plan.middle = length >= worthwhile, False, now + length / 2
    if not plan.leaping:
        _mark_the_many(engine, np.inf)
        spell = (sites.agenda.until - sites.agenda.start) / _EXACT_SPELL
        plan.end = now + (8 * worthwhile if 8 * worthwhile < spell else spell)
    plan.end = max(plan.end, np.nextafter(now, np.inf))
    mark_all(sites)
    sites.notes[0].candidate = np.nan


@jit
def _mark_the_many(engine: Any, least: float) -> None:
    rows = engine.exact.sites.rows
    for site in range(len(rows)):
        for population in range(engine.exact.sites.tables.populations):
            rows[site, engine.table.many + population] = rows[site, population] >= least


@jit
def _nears_a_condition(engine: Any, length: float, turnover: float) -> bool:
    sites, leeway = engine.exact.sites, engine.table.leeway
    for number in range(len(sites.tables.summed)):
        drift, noise, column = 0.0, 0.0, sites.tables.summed[number]
        for site in range(len(sites.rows)):
            drift += engine.flows[site, column, DRIFT]
            noise += engine.flows[site, column, TURNOVER]
        bend = noise * turnover * length**2 / 4
        engine.cells[leeway + number] = 2 * abs(drift) * length + bend + 5 * np.sqrt(noise * length)
    engine.cells[leeway + len(sites.tables.summed)] = turnover * length
    return ask(sites, engine.table.near, 0, 0)


@lru_cache(maxsize=4)
def _compiled(process: Process, times: tuple[float, ...]) -> tuple[Program, Jumps, Channels]:
    template = build_template(process.spec)
    system = site_system(template)
    single, leaping = split(system)
    flags = [*map(many, range(system.populations))]
    program = Program(template, process, read_by(system, [*single, *leaping]), flags)
    table = write_channels(program, leaping)
    jumps, addresses = exact.link_jumps(program, single, times)
    return program, jumps, table.linked(addresses)


def _times_move(process: Process) -> bool:
    """Whether an intervention can shift the times at which rates bend or break."""
    changing = {process.symbols[place] for place in process.places(PARAMETER)}
    rates = [each.intensity for each in build_template(process.spec).system.reactions]
    stepwise = [e for e in walk(rates) if e.kinds == {"time", "input"} and e.op in ("gt", "ge")]
    return not changing.isdisjoint(walk(stepwise))


def run(job: Job, all_of: Replicates, control: np.ndarray) -> dict[str, Any]:
    accuracy, spec = checked_accuracy(job), job.spec
    if _times_move(job.process):
        return exact.run(job, all_of, control)
    program, jumps, table = _compiled(job.process, job.times)
    inner = exact.new_engine(program, jumps, job, all_of)
    rows, cells, address = inner.sites.rows.copy(), inner.cells.copy(), program.code.cells[ROWS]
    cells[address] = rows.ctypes.data
    knots = time_structure(program.template.system, program.inputs).knots(spec.start, spec.until)
    engine = Leaper(
        inner.cells,
        inner.stream,
        inner,
        table,
        np.zeros(1, _PLAN),
        np.zeros((len(rows), inner.sites.states, 4)),
        cells,
        rows,
        np.append(knots, np.inf),
        address,
        accuracy,
    )
    _drive(engine, program.agenda, all_of, control)
    require_valid(job, all_of, program, inner.sites)
    return exact.extras(inner)


@entry
def _drive(engine: Leaper, agenda: Agenda, all_of: Replicates, control: np.ndarray) -> None:
    one_by_one(lend(engine), lend(agenda), all_of, control)
