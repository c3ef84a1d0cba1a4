"""The routines for individuals at sites.

To the exact method in space, an event is a jump at a ceiling on its rate. That comes from the range
of each feature among those at the site. Where it is infinite or too loose, the site is SCANNING for
a while, and the ceiling comes from a look at everybody there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from abm.codegen.routines import PERSONAL
from abm.codegen.site_routines import MemberRoutines, SiteRoutines
from abm.engines.agenda import HEADER, record
from abm.engines.individuals.planning.features import gathered, without_guards
from abm.engines.individuals.planning.plan import Plan, kept_for, shared_several
from abm.engines.individuals.world import LITTER, NOBODY, RATE, TOTAL
from abm.engines.spatial.exact import link_jumps
from abm.engines.spatial.jumps import Jump, read_by
from abm.engines.spatial.program import Program, site_system, variables_in
from abm.expressions.algebra import variables
from abm.expressions.graph import ZERO, Expr, close_over, make, substitute, var, where
from abm.expressions.intervals import bounds
from abm.model.channels import pairs, revisions
from abm.model.process import Process
from abm.model.sites import PARTIES
from abm.model.space.individuals import located_system, require_shared_sums
from abm.model.space.template import build_template
from abm.model.system import Reaction

SCANNING = var("column", "scanning")
"""For how many more events."""

ADDRESS, COUNT, CAPACITY = range(3)
"""A population's columns in a site's row, from its first."""

ACROSS = record("", flags=" ".join(PARTIES))

_MARGIN = 1 + 1e-9


def block_of(population: int) -> list[Expr]:
    return [var("column", (name, population)) for name in ("address", "count", "capacity")]


class SitePlan(Plan):
    """`channels` has each jump's reaction, or NOBODY for a revision. `across` is by reaction.

    A reaction's `measure` gives its ceiling as TOTAL, beside the RATE.
    """

    routines: MemberRoutines

    def __init__(self, process: Process, times: tuple[float, ...]) -> None:
        self._process = process
        self._template = template = build_template(process.spec, process.system.varying)
        system = located_system(site_system(template))
        read = variables_in([*template.formulas, *system.traits.values(), *process.formulas])
        self._moments = tuple(each for each in read if each.data[0] == "moment")
        super().__init__(
            system, frozenset(range(system.populations)), process.symbols, self._moments
        )
        self.jumps = link_jumps(self.program, self._jumps, times)[0]
        ways = [tuple(party in each.across for party in PARTIES) for each in self.sources]
        self.across = np.array(ways, ACROSS)

    def _new_routines(self, columns: list[list[str]], symbols: tuple[Expr, ...]) -> MemberRoutines:
        system, process = self.system, self._process
        self._rates = {each: self._rate_and_ceiling(each) for each in self.sources}
        listed = [
            (Jump(self._rates[each][1], {}, bool(each.across)), number)
            for number, each in enumerate(self.sources)
            if each.delay is None
        ]
        listed += [(Jump(each.rate, dict(each.change)), NOBODY) for each in revisions(system)]
        listed.sort(key=lambda each: each[0].of_link)
        self._jumps = [jump for jump, _ in listed]
        self.channels = np.array([number for _, number in listed], np.int64)
        shared = replace(
            system,
            checks=tuple(each for each in system.checks if not each.failed.kinds & PERSONAL),
            several=shared_several(system),
        )
        read = [*read_by(shared, self._jumps), *self._formulas(), *system.draws.values()]
        read += [each.delay for each in self.sources if each.delay is not None]
        guards = [process.enabled, replace(process, callbacks=self._template.local).enabled]
        sampled = [*self._template.formulas, *process.system.measures.values()]
        require_shared_sums(process.spec, [*read, *guards], sampled)
        scratch = [e for index in range(system.populations) for e in block_of(index)]
        scratch += [SCANNING, var("column", "misses")]
        scratch += [end for known in self._features for ends in known.values() for end in ends]
        scratch += [e for moment in self._moments for e in kept_for(moment)]
        routines = partial(
            SiteRoutines, columns=[*columns * 2, *(columns * 2)[::-1]], pools=self._pools()
        )
        self.program = Program(self._template, process, read, scratch, routines)
        self.program.system = shared
        return MemberRoutines(self.program.code)

    def _pools(self) -> dict[int, tuple[Expr, Expr]]:
        """The populations, then the same as they are scanned. ~k is k at the link's far end."""
        count = self.system.populations
        found = {}
        for far in (False, True):
            for number in range(2 * count):
                address, size, _ = (var("far", e) if far else e for e in block_of(number % count))
                size = size if number < count else where(SCANNING, size, 0)
                found[~number if far else number] = address, size
        return found

    def _rate_and_ceiling(self, reaction: Reaction) -> tuple[Expr, Expr]:
        """In all, were everybody like the actor and the victim. And the most that this can be."""
        intensity = gathered(self._folder.value(without_guards([reaction.intensity])[0]))
        meetings, afar = pairs(reaction), "victim" in reaction.across
        if not intensity.kinds & PERSONAL:
            return (make("weigh", meetings, reaction.intensity),) * 2
        ranges = self._ranges(reaction, intensity)
        for feature in (each for each in ranges if afar and "victim" in each.kinds):
            ranges[feature] = var("far", ranges[feature][0]), var("far", ranges[feature][1])
        # The 8th root of the sum of 8th powers exceeds their largest, and by little.
        norm = intensity
        for _ in range(3):
            norm = norm * norm
        for role, population in (("victim", reaction.victim), ("actor", reaction.actor)):
            if role in intensity.kinds and population is not None:
                scanned = self.system.populations + population
                norm = _summed(norm, role, ~scanned if afar and role == "victim" else scanned)
        for _ in range(3):
            norm = make("sqrt", norm)
        highest = where(SCANNING, norm * _MARGIN, bounds([intensity], ranges)[0][1])
        return meetings * intensity, where(meetings, meetings * highest, 0)

    def _add_reaction(self, entry: np.void, reaction: Reaction) -> Expr:
        rate, ceiling = self._rates[reaction]
        entry["thinned"] = rate is not ceiling
        stores = {HEADER[LITTER]: reaction.offspring}
        stores |= {HEADER[RATE]: rate, HEADER[TOTAL]: ceiling} if entry["thinned"] else {}
        failed = self._failed(reaction.actor) if "actor" in rate.kinds else ZERO
        entry["measure"] = self.routines.add(stores, failed, reaction.actor, reaction.victim)
        return ceiling

    def _add_revisions(self, entries: np.ndarray) -> list[Expr]:
        return []

    def _add_survey(self, ceilings: Sequence[Expr]) -> int:
        """There is none, since the jumps keep the ceilings."""
        return self.routines.add({})


def _summed(term: Expr, role: str, pool: int) -> Expr:
    (body,), context = close_over([term], {role})
    members = {each: var("member", each.data[1]) for each in variables([body], role)}
    return make("each", *context, SCANNING, data=(pool, substitute([body], members)[0]))


site_plan = lru_cache(maxsize=4)(SitePlan)
