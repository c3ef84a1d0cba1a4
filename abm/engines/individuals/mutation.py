"""Which traits evolve, and the size of their mutations."""

from __future__ import annotations

import math
from collections.abc import Mapping

from abm.engines.schedule import segments
from abm.errors import InputError
from abm.model.expr import Expr
from abm.model.resolve import TraitKey
from abm.model.spec import Optimal, Spec
from abm.model.system import inputs, number

BINS = 100
"""A trait's distribution is reported in this many equal parts of its range."""


def evolving(spec: Spec) -> list[TraitKey]:
    """The inherited traits whose chance of mutation is positive at some time in the run."""
    mutable = [
        (index, name)
        for index, population in enumerate(spec.populations)
        for name in spec.species[population.species].traits
        if name in spec.species[population.species].mutation
        and not isinstance(population.traits[name], Expr | Optimal)
    ]
    if not mutable:
        return []
    settings = [inputs(spec, segment.parameters) for segment in segments(spec)]
    return [key for key in mutable if any(chance_and_sd(spec, key, s)[0] for s in settings)]


def chance_and_sd(spec: Spec, key: TraitKey, values: Mapping[Expr, float]) -> tuple[float, float]:
    """Under the given inputs, which an intervention may have changed since the file was checked."""
    species = spec.species[spec.populations[key[0]].species]
    mutation = species.mutation[key[1]]
    chance, sd = number(spec, mutation.chance, values), number(spec, mutation.sd, values)
    if not (0 <= chance <= 1 and 0 <= sd < math.inf):
        raise InputError(
            f"{spec.locate(f'species.{species.name}.mutation.{key[1]}')}: after an intervention "
            f"the chance is {chance:g} and the sd {sd:g}. Keep the chance from 0 to 1, and the sd "
            "at 0 or more."
        )
    return chance, sd


def trait_range(spec: Spec, key: TraitKey) -> tuple[float, float]:
    return spec.species[spec.populations[key[0]].species].traits[key[1]]


def ever_present(spec: Spec) -> frozenset[int]:
    """The populations that somebody may enter, be born into or move to."""
    brought = {
        change.population
        for segment in segments(spec)
        for change in segment.changes
        if change.amount.density > 0
    }
    joined = {name for event in spec.events for name in (event.into, event.becomes) if name}
    return frozenset(brought.union(*map(spec.members, joined)))
