"""Warnings about parts of a valid scenario that will not do what they seem to."""

from __future__ import annotations

from abm.expressions.graph import ZERO
from abm.model.history import gene_pools, mutating
from abm.model.spec import Optimal, Spec
from abm.problems import Problems
from abm.scenario.validation.names import Names, references


def add_warnings(names: Names, spec: Spec) -> None:
    for name in names.parameters:
        if name not in names.used:
            names.problems.warn(f"parameters.{name}", "no formula uses it. Use it or remove it.")
    _uninherited_mutations(names.problems, spec)
    _unvalued_moves(names.problems, spec)


def _uninherited_mutations(problems: Problems, spec: Spec) -> None:
    births = [each for each in spec.events if each.actor and each.offspring is not ZERO]
    for species, trait in mutating(spec):
        path = f"species.{species}.mutation.{trait}"
        members = spec.members(species)
        held = {i for i in members if isinstance(spec.populations[i].traits[trait], float)}
        own = [each for each in births if {*spec.members(each.actor or "")} & {*members}]
        if not held:
            problems.warn(
                path,
                "nothing will mutate, since only a trait given as a number is inherited. "
                f"Give {trait} a number in some population of {species}.",
            )
        elif own and all(each.into and trait not in each.keeps for each in own):
            problems.warn(
                path,
                'it cannot evolve, since no birth passes it on: "into" gives newborns the traits '
                "of the population that they join. Add keeps = true to the births and the moves.",
            )
        else:
            bred = {i for each in births for i in spec.members(each.into or each.actor or "")}
            pools = (pool for pool in gene_pools(spec) if any((i, trait) in pool for i in bred))
            _wiped_mutations(problems, spec, trait, held & {i for pool in pools for i, _ in pool})


def _wiped_mutations(problems: Problems, spec: Spec, trait: str, carriers: set[int]) -> None:
    for event in spec.events:
        if (
            not event.actor
            or trait in event.keeps
            or carriers.isdisjoint(spec.members(event.actor))
        ):
            continue
        targets = {"becomes": event.becomes, "into": event.offspring is not ZERO and event.into}
        for key, target in targets.items():
            if target and trait in spec.populations[spec.members(target)[0]].traits:
                who = "whoever moves" if key == "becomes" else "each newborn"
                problems.warn(
                    f"events.{event.name}.{key}",
                    f'{trait} mutates, but "{key}" resets it: {who} takes the value declared for '
                    f"{target}, so what has evolved is lost. To carry it over, add keeps = true.",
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
