"""Run a job on the individual engine."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from abm.engines import streams
from abm.engines.counts import Replicates, Start, changing_traits, founders_of, stretch
from abm.engines.diagnosis import diagnose
from abm.engines.individuals.mutation import (
    BINS,
    chance_and_sd,
    ever_present,
    evolving,
    trait_range,
)
from abm.engines.individuals.plan import Plan, plan
from abm.engines.individuals.replicates import CHANGE, SEGMENT, Census, Schedule, run_replicates
from abm.engines.individuals.routines import PERSONAL, Routines, invoke
from abm.engines.individuals.storage import Storage
from abm.engines.individuals.world import GENE, NOBODY, NOW, RUN, STATE, World
from abm.engines.job import INVALID, RUNNING, Batch, Job
from abm.engines.schedule import segments
from abm.errors import InputError, SimulationError
from abm.model.expr import ONE, ZERO, Expr, const, var
from abm.model.resolve import TIME, TraitKey
from abm.model.spec import Spec
from abm.model.system import System, build_system, inputs

_WINDOWS_PER_RUN = 256
_NARROWEST_WINDOW = 2.0**-42
_NO_FAULT = -2


def simulate_individuals(
    job: Job, first: int, count: int, start: Start | None, control: np.ndarray
) -> Batch:
    """`Batch.extras` has the "histograms", and with `job.lives` what `life_table` needs."""
    if start is not None:
        raise InputError(
            'the method "agents" cannot restart from counts, which do not hold the individuals. '
            'Drop --rare, or use the method "exact" or "tau".'
        )
    spec, genes = job.spec, evolving(job.spec)
    system = build_system(spec, frozenset(genes))
    code = plan(system, ever_present(spec))
    schedule, settings = _schedule(job, code, genes, founders_of(job, first, count))
    world = _world(job, code, schedule)
    all_of = _replicates(job, system, first, count)
    changing = changing_traits(system)
    census = _census(code, changing, count, len(job.times))
    storage = Storage(world, code.routines, len(world.played))
    try:
        run_replicates(world, schedule, all_of, census, control)
        if storage.failure is not None:
            raise storage.failure
        for row in np.flatnonzero(all_of.stop == INVALID):
            if world.run["fault"] == _NO_FAULT:
                raise KeyboardInterrupt  # it met the request for room, where ctypes dropped it
            values = settings[
                np.searchsorted(schedule.segments["start"], all_of.time[row], "right") - 1
            ]
            raise _explain(spec, code, world, values, f"replicate {first + row} of seed {job.seed}")
    finally:
        lives = storage.close()
    extras = {"histograms": census.histograms}
    if job.lives:
        extras |= {"lives": lives, "life_counts": census.lives}
    traits = dict(zip(changing, census.means, strict=True))
    return Batch(first, *all_of[:-1], traits=traits, extras=extras)


def _schedule(
    job: Job, code: Plan, genes: Sequence[TraitKey], founders: np.ndarray
) -> tuple[Schedule, list[dict[Expr, float]]]:
    """With it, the inputs in each segment."""
    spec = job.spec
    parts = segments(spec, (watch.after for watch in job.watches))
    stretches = [stretch(job, part) for part in parts]
    settings = [inputs(spec, part.parameters) for part in parts]
    changes = [
        (c.population, c.amount.count, c.replaces, c.founding)
        for part in parts
        for c in part.changes
    ]
    ends = np.cumsum([len(part.changes) for part in parts])
    listed = zip(parts, stretches, ends, strict=True)
    schedule = Schedule(
        segments=np.array([(p.start, p.end, len(s.times), end) for p, s, end in listed], SEGMENT),
        changes=np.array(changes, CHANGE),
        founders=founders,
        constants=np.array([code.routines.constants(values) for values in settings]),
        genes=np.array([[_gene(spec, code, key, s) for key in genes] for s in settings], GENE),
        times=np.concatenate([each.times[each.first_sample :] for each in stretches]),
        cap=float(spec.cap),
        members=stretches[0].members,
        low=np.array([each.low for each in stretches]),
        high=np.array([each.high for each in stretches]),
    )
    return schedule, settings


def _gene(spec: Spec, code: Plan, key: TraitKey, values: Mapping[Expr, float]) -> tuple[float, ...]:
    place, declared = code.names[key[0]].index(key[1]), values[var("input", key)]
    return place, declared, *chance_and_sd(spec, key, values), *trait_range(spec, key)


def _world(job: Job, code: Plan, schedule: Schedule) -> World:
    until, timed = job.spec.until, code.timed
    run = np.zeros(1, RUN)
    run["survey"], run["begin"], run["until"] = code.survey, code.begin, until
    run["fault"] = _NO_FAULT
    run["timed"], run["recording"] = timed, job.lives
    run["widest"] = until / _WINDOWS_PER_RUN if timed else math.inf
    run["narrowest"] = until * _NARROWEST_WINDOW
    reactions, groups = code.reactions.copy(), code.groups.copy()
    causes = {event.name: number for number, event in enumerate(job.spec.events)}
    reactions["cause"][: len(code.sources)] = [causes[each.event] for each in code.sources]
    groups["first_gene"][1:] = np.cumsum(groups["width"] - 1)[:-1]
    cells = np.zeros(len(code.routines.cells))
    return World(
        cells=cells,
        constants=schedule.constants[0].copy(),
        ceilings=cells[code.ceilings],
        levels=cells[code.levels],
        played=cells[code.played],
        row_counts=cells[code.row_counts],
        reactions=reactions,
        groups=groups,
        genes=schedule.genes[0].copy(),
        stream=np.zeros(streams.WORDS, np.uint64),
        run=run,
    )


def _replicates(job: Job, system: System, first: int, count: int) -> Replicates:
    width = len(system.states)
    return Replicates(
        time=np.zeros(count),
        state=np.zeros((count, width)),
        stop=np.full(count, RUNNING, np.int32),
        events=np.zeros(count, np.int64),
        several=np.zeros(count, np.bool_),
        samples=np.full((count, len(job.times), width), np.nan),
        stream=streams.seeded(job.seed, job.family, first, count),
    )


def _census(code: Plan, changing: Sequence[TraitKey], count: int, times: int) -> Census:
    slots = np.full((len(code.names), max(map(len, code.names))), -1, np.int64)
    for slot, (population, name) in enumerate(changing):
        slots[population, code.names[population].index(name)] = slot
    return Census(
        slots=slots,
        means=np.full((len(changing), count, times), np.nan),
        histograms=np.zeros((len(code.system.varying), times, BINS), np.int64),
        lives=np.zeros(count, np.int64),
    )


def _explain(
    spec: Spec, code: Plan, world: World, values: Mapping[Expr, float], who: str
) -> SimulationError:
    """Work out the formulas for those to blame, and have them judged as for a count engine."""
    system, run = code.system, world.run[0]
    culprits = [code.sources[run["fault"]]] if 0 <= run["fault"] < len(code.sources) else []
    actor = None if run["fault_population"] == NOBODY else int(run["fault_population"])
    victim = culprits[0].victim if culprits and run["fault_victim"] else None
    known = {role for role, party in (("actor", actor), ("victim", victim)) if party is not None}
    checks = [c for c in system.checks if "actor" not in c.failed.kinds or c.population == actor]
    formulas = [e for c in checks for e in (c.failed, c.value)]
    formulas += [e for each in culprits for e in (each.intensity, each.offspring)]
    traits = {
        f"{prefix}{name}": var(role, name)
        for role, prefix, party in (("actor", "", actor), ("victim", "victim.", victim))
        for name in (() if party is None else code.routines.columns[party])
    }
    formulas = [e for e in (*formulas, *traits.values()) if e.kinds & PERSONAL <= known]
    routines = Routines(code.routines.columns, code.routines.cells)
    stores = {var("found", k): formula for k, formula in enumerate(formulas)}
    results = routines.block(list(stores))
    routines.add(stores, ZERO, actor, victim)
    cells = np.concatenate([world.cells, np.zeros(len(routines.cells) - len(world.cells))])
    rows = run["fault_actor"], run["fault_victim"]
    invoke(routines.link()[0], cells, routines.constants(values), *rows)
    found = dict(zip(formulas, map(const, cells[results]), strict=True))
    if traits:
        who += " (" + ", ".join(f"{name} = {found[e].data:.6g}" for name, e in traits.items()) + ")"
    reactions = [
        replace(each, intensity=found[each.intensity], offspring=found.get(each.offspring, ONE))
        for each in culprits
    ]
    # With no culprit and no failed check, the rates are unbounded: only who reads the time matters.
    blameless = [
        replace(each, intensity=TIME if "time" in each.intensity.kinds else ONE, offspring=ONE)
        for each in system.reactions
    ]
    judged = replace(
        system,
        reactions=tuple(reactions or blameless),
        checks=tuple(replace(c, failed=found[c.failed], value=found[c.value]) for c in checks),
    )
    state = world.cells[STATE : STATE + len(system.states)]
    return diagnose(spec, judged, values, state, world.cells[NOW], who)
