"""Warnings about parts of a valid scenario that will not do what they seem to."""

from __future__ import annotations

from abm.model.expr import ZERO
from abm.model.history import mutating
from abm.model.names import Names, references
from abm.model.problems import Problems
from abm.model.spec import Optimal, Spec


def warn_of_idle_parts(names: Names, spec: Spec) -> None:
    for name in names.parameters:
        if name not in names.used:
            names.problems.warn(f"parameters.{name}", "no formula uses it. Use it or remove it.")
    _uninherited_mutations(names.problems, spec)
    _unvalued_moves(names.problems, spec)


def _uninherited_mutations(problems: Problems, spec: Spec) -> None:
    births = {
        (spec.populations[index].species, "into" if event.into else "inherited")
        for event in spec.events
        if event.actor and event.offspring is not ZERO
        for index in spec.members(event.actor)
    }
    for species, trait in mutating(spec):
        path = f"species.{species}.mutation.{trait}"
        held = (spec.populations[index].traits[trait] for index in spec.members(species))
        if not any(isinstance(value, float) for value in held):
            problems.warn(
                path,
                "nothing will mutate, since only a trait given as a number is inherited. "
                f"Give {trait} a number in some population of {species}.",
            )
        elif (species, "into") in births and (species, "inherited") not in births:
            problems.warn(
                path,
                'it cannot evolve, since no birth passes it on: "into" gives newborns the traits '
                "of the population that they join. Declare each strategy's stages as populations.",
            )


def _unvalued_moves(problems: Problems, spec: Spec) -> None:
    for event in spec.events:
        if event.actor is None or event.becomes is None:
            continue
        read = {name for op, name, groups in references(event.rate) if op == "name" and not groups}
        for population in map(spec.populations.__getitem__, spec.members(event.actor)):
            for trait, value in population.traits.items():
                if trait in read and isinstance(value, Optimal):
                    problems.warn(
                        f"populations.{population.name}.{trait}",
                        f"the best response ignores how {trait} changes the move in "
                        f"events.{event.name}, since fitness counts births and deaths alone. "
                        "To value the move, write the trait as a rule.",
                    )
