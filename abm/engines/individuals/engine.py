"""Individuals as an engine for the driver, and a job's way to it."""

import math
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit, lend
from abm.codegen.loops.jit import entry
from abm.codegen.routines import NO_ROW
from abm.engines.agenda import STATE, Agenda, Layout, prepare
from abm.engines.diagnosis import blame_callbacks, named
from abm.engines.draws.streams import WORDS, uniform
from abm.engines.driver import Replicates, one_by_one
from abm.engines.individuals.census import Census, census, record_survivors, record_traits
from abm.engines.individuals.diagnosis import allowed, blame_lives, explain
from abm.engines.individuals.living import recount, resize
from abm.engines.individuals.planning.plan import Plan, plan
from abm.engines.individuals.storage import Storage
from abm.engines.individuals.thinning import make_events
from abm.engines.individuals.world import (
    BY_INTERVENTION,
    GENE,
    NOBODY,
    RUN,
    SEVERAL,
    World,
    perform_on,
)
from abm.engines.job import INVALID, Job
from abm.errors import InputError
from abm.expressions.algebra import variables
from abm.expressions.graph import var
from abm.model.channels import NARROWEST_WINDOW, WINDOWS_PER_RUN
from abm.model.mutation import trait_range
from abm.model.process import PARAMETER

_NO_FAULT = -2


class Individuals(NamedTuple):
    cells: np.ndarray
    stream: np.ndarray
    world: World
    census: Census

    def begin(self, state: np.ndarray) -> None:
        world, run = self.world, self.world.run[0]
        run.events = run.born = run.ended = run.at_once = run.crowd = run.passings = 0
        world.cells[SEVERAL] = 0
        for variable in range(len(state)):
            world.cells[STATE + variable] = state[variable]
        for population in range(len(world.groups)):
            group = world.groups[population]
            group.count = world.row_counts[population] = 0
            group.next_pick, group.later_pick = uniform(world.stream), uniform(world.stream)
        _retune(world)

    def assign(self, assignment: Any, value: float) -> bool:
        world, run, variable = self.world, self.world.run[0], assignment["variable"]
        if variable < len(world.groups):
            return resize(world, variable, int(value), BY_INTERVENTION)
        world.cells[STATE + variable] = value
        if run.first_parameter <= variable < run.first_memory:
            _retune(world)
        return True

    def advance(self, agenda: Agenda, replicate: Any, pause: float) -> bool:
        world, run = self.world, self.world.run[0]
        if replicate.disturbed:
            run.window, run.misses, run.blind, run.scanned_at = run.widest, 0, 0, NOBODY
            run.work, run.drawn = 0, False
            for index in range(len(world.reactions)):
                world.reactions[index].scanned_at = NOBODY
        return make_events(world, agenda, pause)

    def observe(self, row: int, sample: int, observed: np.ndarray) -> None:
        record_traits(self.world, self.census, row, sample, observed)

    def finish(self, replicate: Any) -> None:
        run = self.world.run[0]
        replicate.events, replicate.several = run.events - run.passings, self.cells[SEVERAL] != 0
        record_survivors(self.world, self.census, replicate.row)


@jit
def _retune(world: World) -> None:
    """Work out afresh all that is kept and reads the parameters."""
    perform_on(world, world.run[0].retune, NO_ROW, NO_ROW)
    for population in range(len(world.groups)):
        recount(world.groups[population], world.cells, world.constants)


@entry
def _drive(engine: Individuals, agenda: Agenda, all_of: Replicates, control: np.ndarray) -> None:
    one_by_one(lend(engine), lend(agenda), all_of, control)


def run(job: Job, all_of: Replicates, control: np.ndarray) -> dict[str, np.ndarray]:
    """Gives "histograms" and "own_histograms", and with `job.lives` what `life_table` needs."""
    process, records = job.process, all_of.records
    refuse_restart(records)
    sums = tuple(variables(process.formulas, "moment"))
    code = plan(process.system, process.ever_present, process.symbols, sums)
    own_cells = tuple(code.routines.cells)[STATE + len(process.symbols) :]
    layout = Layout(own_cells, tuple(code.routines.columns))
    agenda, cells, _loaded = prepare(process, job.times, layout)
    world = new_world(job, code, cells.copy(), control)
    apart = int((records["number"] < job.distributions).sum())
    counted = census(process, code, len(records), len(job.times), apart)
    storage = Storage(world, world.cells[code.first_rows])
    try:
        _drive(Individuals(world.cells, world.stream, world, counted), agenda, all_of, control)
        if storage.failure is not None:
            raise storage.failure
        for replicate in records[records["stop"] == INVALID]:
            blame_callbacks(
                process, replicate, all_of.state[replicate["row"]], named(job, replicate)
            )
            blame_lives(job.spec, code, world, named(job, replicate))
            if world.run["fault"] == _NO_FAULT:
                raise KeyboardInterrupt  # it met the request for room, where ctypes dropped it
            values = process.inputs(all_of.state[replicate["row"]])
            raise explain(job.spec, code, world, values, named(job, replicate))
    finally:
        lives = storage.close()
    return counted.extras(lives if job.lives else None)


def refuse_restart(records: np.ndarray) -> None:
    if records["entry"].any():
        raise InputError(
            'the method "agents" cannot restart from counts, which do not hold the individuals. '
            'Drop --rare, or use the method "exact" or "tau".'
        )


def new_world(job: Job, code: Plan, cells: np.ndarray, control: np.ndarray) -> World:
    spec, values = job.spec, job.process.inputs()
    run = np.zeros(1, RUN)
    run["survey"], run["retune"], run["fault"] = code.survey, code.retune, _NO_FAULT
    run["timed"], run["recording"], run["cap"] = code.timed, job.lives, spec.cap
    run["widest"] = spec.duration / WINDOWS_PER_RUN if code.timed else math.inf
    run["narrowest"] = spec.time_scale * NARROWEST_WINDOW
    run["first_parameter"] = len(code.system.states)
    run["first_memory"] = len(code.system.states) + len(job.process.places(PARAMETER))
    reactions, groups = code.reactions.copy(), code.groups.copy()
    causes = {event.name: number for number, event in enumerate(spec.events)}
    reactions["cause"][: len(code.sources)] = [
        causes.get(each.event, NOBODY) for each in code.sources
    ]
    groups["first_gene"][1:] = np.cumsum(groups["genes"])[:-1]
    genes = [
        (
            code.names[key[0]].index(key[1]),
            code.recipe(key),
            values[var("input", key)],
            *trait_range(spec, key),
        )
        for key in code.genes
    ]
    run["delayed"], recipes = groups["delays"].any(), code.recipes.copy()
    for recipe, origin in zip(recipes, code.origins, strict=True):
        recipe["low"], recipe["high"] = allowed(spec, origin)[2:]
    return World(
        cells=cells,
        constants=code.routines.constants(values),
        ceilings=cells[code.ceilings],
        levels=cells[code.levels],
        played=cells[code.played],
        row_counts=cells[code.row_counts],
        mutation=cells[code.mutation].reshape(-1, 2),
        draws=cells[code.draws],
        held=np.zeros(code.heritage.shape[1]),
        heritage=code.heritage,
        recipes=recipes,
        reactions=reactions,
        groups=groups,
        genes=np.array(genes, GENE),
        stream=np.zeros(WORDS, np.uint64),
        run=run,
        control=control,
    )
