"""The values that a scenario's parameters take, and what follows from them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

from abm.model.formula import value_of
from abm.model.spec import Intervention, Spec


def revisions(
    parameters: Mapping[str, float], interventions: Iterable[Intervention]
) -> Iterator[tuple[float, dict[str, float]]]:
    """For each intervention, its time and the new values of the parameters that it changes."""
    current = dict(parameters)
    for each in interventions:
        changed = dict(each.set_parameters)
        for name, more in each.add_parameters.items():
            changed[name] = changed.get(name, current.get(name, math.nan)) + more
        current |= changed
        yield each.at, changed


def parameter_ranges(spec: Spec) -> dict[str, tuple[float, float]]:
    """The least and the greatest value of each parameter."""
    values = {name: [value] for name, value in spec.parameters.items()}
    for _, changed in revisions(spec.parameters, spec.interventions):
        for name, value in changed.items():
            values[name].append(value)
    return {name: (min(each), max(each)) for name, each in values.items()}


def mutating(spec: Spec) -> list[tuple[str, str]]:
    """(species, trait) wherever the chance of a mutation is above 0 at some time."""
    chances = {
        (species.name, trait): mutation.chance
        for species in spec.species.values()
        for trait, mutation in species.mutation.items()
    }
    found: set[tuple[str, str]] = set()
    current = {"pi": math.pi, **spec.parameters}
    for _, changed in [(0, {}), *revisions(spec.parameters, spec.interventions)]:
        current |= changed
        found.update(key for key, chance in chances.items() if value_of(chance, current))
    return [key for key in chances if key in found]
