"""Say who is to blame where the individual engine found something invalid."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from abm.codegen.routines import PERSONAL, Routines, perform
from abm.engines.agenda import NOW, STATE
from abm.engines.diagnosis import diagnose, failure, refusal
from abm.engines.individuals.planning.plan import Plan
from abm.engines.individuals.world import NOBODY, World
from abm.errors import SimulationError
from abm.expressions.graph import ONE, ZERO, Expr, const, var
from abm.model.changes.callbacks import Allowed
from abm.model.lives import ENDLESS_DELAYS, MOST_DELAYS_AT_ONCE, allowed_delay, allowed_draw
from abm.model.resolve import BORN, TIME, TraitKey
from abm.model.spec import AGE, Spec


def allowed(spec: Spec, origin: TraitKey | str) -> Allowed:
    """What a recipe may give."""
    return allowed_delay(origin) if isinstance(origin, str) else allowed_draw(spec, origin)


def blame_lives(spec: Spec, code: Plan, world: World, who: str) -> None:
    """Raise the error, if it was a draw or a delay that stopped the replicate."""
    run = world.run[0]
    if run["refused"]:
        rule = allowed(spec, code.origins[run["refused"] - 1])
        path, problem = refusal(rule, run["refused_value"])
    elif run["at_once"] > MOST_DELAYS_AT_ONCE * (run["crowd"] + 1):
        path, problem = f"events.{code.sources[run['fault']].event}.after", ENDLESS_DELAYS
    else:
        return
    raise failure(spec, path, problem, world.row_counts / spec.size, world.cells[NOW], who)


def explain(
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
        prefix + (AGE if name == BORN else name): TIME - var(role, name)
        if name == BORN
        else var(role, name)
        for role, prefix, party in (("actor", "", actor), ("victim", "victim.", victim))
        for name in (() if party is None else code.routines.columns[party])
        if name == BORN or (party, name) in system.varying
    }
    formulas = [e for e in (*formulas, *traits.values()) if e.kinds & PERSONAL <= known]
    routines = Routines(code.routines.columns, code.routines.cells)
    stores = {var("found", k): formula for k, formula in enumerate(formulas)}
    results = routines.block(list(stores))
    routines.add(stores, ZERO, actor, victim)
    cells = np.concatenate([world.cells, np.zeros(len(routines.cells))])
    rows = run["fault_actor"], run["fault_victim"]
    perform(routines.link()[0], cells, routines.constants(values), *rows)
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
