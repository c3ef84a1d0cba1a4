"""Say what is wrong, and at which site."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from abm.codegen.routines import perform
from abm.codegen.site_routines import SiteRoutines
from abm.engines.agenda import NOW, STATE
from abm.engines.diagnosis import (
    blame_callbacks,
    endless_loop,
    failure,
    first_problem,
    named,
    refusal,
)
from abm.engines.driver import LOOP_BITS, Replicates
from abm.engines.job import INVALID, Job
from abm.engines.spatial.program import Program
from abm.engines.spatial.state import Sites
from abm.errors import SimulationError
from abm.expressions.graph import ZERO, var
from abm.model.channels import total_rate, valid_offspring
from abm.model.resolve import SIZE


def require_valid(job: Job, all_of: Replicates, program: Program, sites: Sites) -> None:
    """Raise the error for the replicate that stopped at something invalid, if one did."""
    for replicate in all_of.records[all_of.records["stop"] == INVALID][:1]:
        raise diagnose(program, sites, replicate, named(job, replicate))


def diagnose(
    program: Program,
    sites: Sites,
    replicate: Any,
    who: str,
    blame: Callable[[int], tuple[str, str]] | None = None,
) -> SimulationError:
    """`blame` says what is wrong with the events at a site, if its counts alone cannot."""
    notes, process, size = sites.notes[0], program.process, program.inputs[SIZE]
    if notes["refused"]:
        path, problem = refusal(program.allowed(notes["refused"] - 1), notes["value"])
    elif notes["looping"]:
        path, problem = endless_loop(
            each.path
            for number, each in enumerate(program.template.local)
            if notes["looping"] >> number % LOOP_BITS & 1
        )
    else:
        totals = sites.cells[STATE : STATE + len(process.variables)]
        blame_callbacks(process, replicate, totals, who, size * process.spec.sites)
        path, problem = (blame or partial(_blame_rates, program, sites))(notes["site"])
    who = f"{who}, at site {program.template.space.label(notes['site'])}"
    densities = sites.rows[notes["site"]] / size
    return failure(process.spec, path, problem, densities, sites.cells[NOW], who)


def _blame_rates(program: Program, sites: Sites, site: int) -> tuple[str, str]:
    """Each reaction is judged along the link on which it fares worst."""
    system, (first, target, _) = program.template.system, sites.graph.leaving
    ends = target[first[site] : first[site + 1]].tolist()
    outputs = [e for check in system.checks for e in (check.failed, check.value)]
    for each in system.reactions:
        rate = total_rate(each) if ends or not each.across else ZERO
        outputs += [rate, each.intensity, valid_offspring(each), each.offspring]
    code = SiteRoutines(program.code.cells, [*program.code.row])
    stores = {var("diagnosis", place): each for place, each in enumerate(outputs)}
    routine = code.add(stores)
    cells = np.append(sites.cells, np.zeros(len(code.cells)))
    sites.graph.show_to(code, cells, sites.rows)
    address, constants, found = code.link()[routine], code.constants(program.inputs), []
    for far in ends or [site]:
        perform(address, cells, constants, site, far)
        found.append(cells[[code.cells[each] for each in stores]])
    checks, reactions = np.split(np.array(found), [2 * len(system.checks)], axis=1)
    reactions = reactions.reshape(len(found), -1, 4)
    rates, valid = reactions[..., 0], reactions[..., 2]
    sound = np.isfinite(rates) & ((valid != 0) | (rates == 0))
    worst = np.where(sound, rates, -np.inf).argmin(axis=0)
    return first_problem(system, checks[0].reshape(-1, 2), reactions[worst, np.arange(len(worst))])
