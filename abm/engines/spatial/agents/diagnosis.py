"""Say what is wrong with the individuals at a site."""

from collections.abc import Iterator
from itertools import chain, islice, product
from typing import Any

import numpy as np

from abm.codegen.routines import NO_ROW, perform
from abm.codegen.site_routines import HERE, THERE, MemberRoutines, SiteRoutines
from abm.engines.agenda import STATE
from abm.engines.diagnosis import first_problem, refusal
from abm.engines.individuals.diagnosis import allowed
from abm.engines.spatial.agents.plan import SitePlan, block_of
from abm.expressions.graph import Expr, var
from abm.model.channels import total_rate, valid_offspring
from abm.model.lives import ENDLESS_DELAYS, MOST_DELAYS_AT_ONCE

_MOST_PAIRS = 50_000
_SOUND = (0.0, 0.0, 1.0, 0.0)


def blame(plan: SitePlan, sites: Any, site: int) -> tuple[str, str]:
    """The field at fault, and its problem."""
    run, system, process = sites.world.run[0], plan.system, plan.program.process
    if run["refused"]:
        rule = allowed(process.spec, plan.origins[run["refused"] - 1])
        return refusal(rule, run["refused_value"])
    if run["at_once"] > MOST_DELAYS_AT_ONCE * (run["crowd"] + 1):
        return f"events.{plan.sources[run['fault']].event}.after", ENDLESS_DELAYS
    if sites.books["failed"]:
        raise KeyboardInterrupt  # it met the request for room, where ctypes dropped it
    own = plan.routines
    code = MemberRoutines(SiteRoutines(own.cells, [*own.row], own.columns, own.pools))
    results = [var("diagnosis", place) for place in range(4)]
    found = code.block(results)

    def add(outputs: list[Expr], actor: int | None, victim: int | None = None) -> int:
        return code.add(dict(zip(results, outputs, strict=False)), actor=actor, victim=victim)

    checks = [add([each.failed, each.value], each.population) for each in system.checks]
    reactions = [
        add([total_rate(e), e.intensity, valid_offspring(e), e.offspring], e.actor, e.victim)
        for e in plan.sources
    ]
    addresses, cells = code.link(), np.append(sites.cells, np.zeros(len(code.cells)))
    sites.graph.show_to(code, cells, sites.rows)
    constants = code.constants(process.inputs(sites.cells[STATE:]))

    def rows(at: int, population: int | None) -> range:
        if population is None:
            return range(NO_ROW, NO_ROW + 1)
        address, count, _ = (int(sites.rows[at, own.row[e]]) for e in block_of(population))
        step = 8 * plan.groups["width"][population]
        return range(address, address + step * count, step)

    def tried(routine: int, far: int, pairs: Any) -> Iterator[list[float]]:
        cells[[code.cells[HERE], code.cells[THERE]]] = site, far
        for actor, victim in islice(pairs, _MOST_PAIRS):
            if actor != victim or actor == NO_ROW:
                perform(addresses[routine], cells, constants, actor, victim)
                yield cells[found].tolist()

    failures, worst, (first, target, _) = [], [], sites.graph.leaving
    for routine, check in zip(checks, system.checks, strict=True):
        pairs = product(rows(site, check.population), [NO_ROW])
        failures.append(max(tried(routine, site, pairs), default=_SOUND, key=lambda e: e[0])[:2])
    for number, (routine, each) in enumerate(zip(reactions, plan.sources, strict=True)):
        known = [(run["fault_actor"], run["fault_victim"])] * int(number == run["fault"])
        outcomes: list[list[float]] = []
        for far in target[first[site] : first[site + 1]].tolist() if each.across else [site]:
            victims = rows(far if "victim" in each.across else site, each.victim)
            caught = [pair for pair in known if pair[1] in victims]
            outcomes += tried(routine, far, chain(caught, product(rows(site, each.actor), victims)))
        worst.append(_worst(outcomes, delayed=each.delay is not None and bool(known)))
    return first_problem(
        system, np.reshape(failures, (-1, 2)), np.reshape(worst or _SOUND, (-1, 4))
    )


def _worst(outcomes: list[list[float]], delayed: bool) -> list[float]:
    """An event whose delay has ended needs a valid litter, although its rate is 0."""
    outcomes = [[1.0, *each[1:]] if delayed else each for each in outcomes] or [[*_SOUND]]
    return min(outcomes, key=lambda e: e[0] if e[0] < np.inf and (e[2] or not e[0]) else -np.inf)
