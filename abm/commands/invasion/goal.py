"""What counts as an invasion in a scenario: who the mutants are, and what they have to do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from abm.commands.invasion.arrivals import arrivals, unscheduled_sources
from abm.commands.invasion.origins import alive, hopeless, origins
from abm.commands.invasion.stages import arise_anew
from abm.commands.shared.probability import groups
from abm.errors import InputError
from abm.expressions.graph import make
from abm.model.changes.callbacks import StopCondition
from abm.model.space.by_site import pooled
from abm.model.spec import Amount, Spec

LOST, ESTABLISHED = range(2)
"""The stops. If mutants and residents go in one event, the mutants are lost."""

_LEAST_TARGET, _SHARE_OF_SPECIES = 20, 0.1


@dataclass(frozen=True)
class Goal:
    """`rest` are the other populations of the mutants' species. Without a `target`, fixation.

    `releases` has the number of mutants brought at each time, which is 0 if only a run decides it.
    Mutants that `arise` are only ever made by events, or brought at no set time.
    """

    mutants: tuple[int, ...]
    rest: tuple[int, ...]
    releases: dict[float, int]
    introduced: int
    target: int | None
    stops: tuple[StopCondition, StopCondition]
    arise: bool = False

    @property
    def entry(self) -> float:
        return min(self.releases)


def mutants_of(spec: Spec, named: Sequence[Any] | None) -> tuple[int, ...]:
    if named is not None:
        return tuple(sorted({i for each in groups(spec, "mutant", named).values() for i in each}))
    marked = tuple(i for i, population in enumerate(spec.populations) if population.mutant)
    if not marked:
        raise InputError(
            f"{spec.source}: no population is a mutant. Name one with --mutant, or mark it with "
            "mutant = true."
        )
    return marked


def goal_of(spec: Spec, mutants: tuple[int, ...], target: int | None, fixation: bool) -> Goal:
    species = {spec.populations[i].species for i in mutants}
    rest = tuple(
        i for i, each in enumerate(spec.populations) if each.species in species and i not in mutants
    )
    releases, name = arrivals(spec, mutants), spec.names[mutants[0]]
    arise = not releases and bool(arise_anew(spec, mutants) or unscheduled_sources(spec, mutants))
    if arise:
        releases = {spec.start: 0}
    if not releases:
        raise InputError(
            f"{spec.source}: no mutant enters by t = {spec.until:g}, and no event makes one. "
            f"Introduce one with --set {name}.count=1, and see that it enters before --until."
        )
    introduced = _introduced(spec, mutants)
    lost = StopCondition(mutants, low=0, after=max(releases))
    if arise:
        lost = hopeless(spec, origins(spec, mutants))
    if fixation:
        if not rest:
            raise InputError(
                f"--fixation: {name} has no other population in its species to replace. "
                "Give a --target instead."
            )
        # Not before the last release either, or the rest could be "replaced" by nobody.
        won = StopCondition(rest, low=0, after=max(releases | arrivals(spec, rest)))
        if arise and (lost.formula or not {*lost.members} <= {*mutants, *rest}):
            replaced = make("and", make("not", alive(spec, rest)), alive(spec, mutants))
            won = replace(won, members=(), low=-1.0, formula=replaced)
        elif arise:
            won = replace(won, after=max(won.after, lost.after))
        return Goal(mutants, rest, releases, introduced, None, (lost, won), arise)
    if target is None:
        share = math.ceil(_SHARE_OF_SPECIES * (introduced + _introduced(spec, rest)))
        most = max(introduced, *releases.values())
        target = min(max(_LEAST_TARGET, 2 * most, share), math.floor(spec.cap))
    if target > spec.cap + 1:
        raise InputError(
            f"--target: {target:,} is above the cap of {spec.cap:,.0f} individuals, where "
            "replicates stop. Raise it with --set run.cap=..."
        )
    won = StopCondition(mutants, high=target, after=min(releases))
    return Goal(mutants, rest, releases, introduced, target, (lost, won), arise)


def _introduced(spec: Spec, members: Sequence[int]) -> int:
    """Those who enter, or else those whom the first intervention to bring any brings."""
    present = [spec.populations[i] for i in members if spec.populations[i].enters <= spec.until]
    totals = [sum(population.start.count for population in present)]
    for each in sorted(pooled(spec).interventions, key=lambda each: each.at or (math.inf,)):
        amounts = [(a.target, a.value) for a in each.actions if isinstance(a.value, Amount)]
        totals.append(sum(a.count for name, a in amounts if spec.names.index(name) in members))
    return next((total for total in totals if total > 0), 0)
