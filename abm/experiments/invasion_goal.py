"""What counts as an invasion in a scenario: who the mutants are, and what they have to do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from abm.engines.job import Watch
from abm.errors import InputError
from abm.experiments.chance import arrival, groups
from abm.model.spec import Spec

LOST, ESTABLISHED = range(2)
"""The watches. If mutants and residents go in one event, the mutants are lost."""

_LEAST_TARGET, _SHARE_OF_SPECIES = 20, 0.1


@dataclass(frozen=True)
class Goal:
    """`rest` are the other populations of the mutants' species. Without a `target`, fixation."""

    mutants: tuple[int, ...]
    rest: tuple[int, ...]
    entry: float
    introduced: int
    target: int | None
    watches: tuple[Watch, Watch]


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
    entry, name = arrival(spec, mutants), spec.names[mutants[0]]
    if entry is None:
        raise InputError(
            f"{spec.source}: no mutant enters by t = {spec.until:g}, so none can invade. "
            f"Introduce one with --set {name}.count=1, and see that it enters before --until."
        )
    introduced = _introduced(spec, mutants)
    all_in = _all_in(spec, mutants, entry)
    lost = Watch(mutants, low=0, after=all_in)
    if fixation:
        if not rest:
            raise InputError(
                f"--fixation: {name} has no other population in its species to replace. "
                "Give a --target instead."
            )
        won = Watch(rest, low=0, after=_all_in(spec, rest, max(entry, arrival(spec, rest) or 0)))
        return Goal(mutants, rest, entry, introduced, None, (lost, won))
    if target is None:
        share = math.ceil(_SHARE_OF_SPECIES * (introduced + _introduced(spec, rest)))
        target = min(max(_LEAST_TARGET, 2 * introduced, share), math.floor(spec.cap))
    if target > spec.cap + 1:
        raise InputError(
            f"--target: {target:,} is above the cap of {spec.cap:,.0f} individuals, where "
            "replicates stop. Raise it with --set run.cap=..."
        )
    won = Watch(mutants, high=target, after=entry)
    return Goal(mutants, rest, entry, introduced, target, (lost, won))


def _introduced(spec: Spec, members: Sequence[int]) -> int:
    """Those who enter, or else those whom the first intervention to bring any brings."""
    present = [spec.populations[i] for i in members if spec.populations[i].enters <= spec.until]
    totals = [sum(population.start.count for population in present)]
    for each in spec.interventions:
        amounts = [*each.set_amounts.items(), *each.add_amounts.items()]
        totals.append(sum(a.count for name, a in amounts if spec.names.index(name) in members))
    return next((total for total in totals if total > 0), 0)


def _all_in(spec: Spec, members: Sequence[int], earliest: float) -> float:
    """A group is not gone while some of it has yet to enter."""
    entries = [spec.populations[i].enters for i in members if spec.populations[i].start.count]
    return max([earliest, *(time for time in entries if time <= spec.until)])
