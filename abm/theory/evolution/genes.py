"""Which traits evolve, and which populations a lineage carries each of them through."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from abm.errors import InputError
from abm.expressions.graph import ZERO, evaluate
from abm.model.history import mutating
from abm.model.lives import timed_lives
from abm.model.process import build_process
from abm.model.spec import Spec
from abm.model.system import Reaction, build_system, inputs
from abm.problems import shown, suggestion


@dataclass(frozen=True)
class Gene:
    """A trait that has one value among the residents of all its `carriers`."""

    name: str
    trait: str
    carriers: tuple[int, ...]
    low: float
    high: float

    def value(self, share: float) -> float:
        return self.low * (1 - share) + self.high * share


def passes_on(spec: Spec, reaction: Reaction, target: int, trait: str) -> bool:
    """Whether the newborns and movers that this reaction puts in `target` have the actor's trait.

    A rule cannot be kept. One that is named stands for a number that its whole species would keep.
    """
    if reaction.actor is None:
        return False
    if not any(is_number(spec, each, trait) for each in (reaction.actor, target)):
        return spec.populations[reaction.actor].species == spec.populations[target].species
    ways = ((reaction.into, reaction.newborn), (reaction.becomes, reaction.mover))
    return all(trait in taken for to, taken in ways if to == target)


def genes(spec: Spec, named: Sequence[str] | None) -> list[Gene]:
    """Those named as SPECIES.TRAIT or POPULATION.TRAIT, or else those that mutate."""
    for each in timed_lives(spec)[:1]:
        raise InputError(
            f"{spec.locate(each.path)}: evolve follows densities alone, so it cannot take "
            f"{each.what}. Use abm run or abm invade, or {each.instead}."
        )
    present = [
        i for i in sorted(build_process(spec).ever_present) if not spec.populations[i].mutant
    ]
    wanted = mutating(spec) if named is None else [_parsed(spec, name) for name in named]
    found: dict[tuple[str, tuple[int, ...]], Gene] = {}
    for group, trait in wanted:
        members = [i for i in spec.members(group) if i in present]
        heirs = [i for i in members if is_number(spec, i, trait)]
        if named is not None and not members:
            raise InputError(
                f"{spec.locate('populations')}: --trait {group}.{trait} has no residents, as "
                f"{group} is empty or marked as a mutant. Give it a population that is neither."
            )
        # A rule can be named too, to ask which fixed value would evolve in its place.
        starts = heirs or (members if named is not None else [])
        pairs = [
            (each.actor, target)
            for each, target in _entries(spec, present)
            if each.actor is not None
            and passes_on(spec, each, target, trait)
            and (not heirs or all(is_number(spec, i, trait) for i in (each.actor, target)))
        ]
        lines = [each for each in connected([*zip(starts), *pairs]) if set(each) & set(starts)]
        for carriers in lines:
            first = spec.populations[min(set(carriers) & set(starts))]
            name = f"{group if len(lines) == 1 else first.name}.{trait}"
            bounds = spec.species[first.species].traits[trait]
            found.setdefault((trait, carriers), Gene(name, trait, carriers, *bounds))
    if not found:
        raise _nothing_to_evolve(spec, present)
    for gene in found.values():
        _check(spec, gene, present)
    return list(found.values())


def is_number(spec: Spec, population: int, trait: str) -> bool:
    return isinstance(spec.populations[population].traits.get(trait), int | float)


def connected(groups: Iterable[Iterable[int]]) -> list[tuple[int, ...]]:
    """The groups, with those that overlap merged."""
    merged: list[set[int]] = []
    for group in map(set, groups):
        touched = [each for each in merged if each & group]
        merged = [each for each in merged if not each & group] + [group.union(*touched)]
    return sorted(tuple(sorted(each)) for each in merged)


def _entries(spec: Spec, present: Sequence[int]) -> list[tuple[Reaction, int]]:
    """Each way into a resident population, but for those that a parameter turns off."""
    values = inputs(spec, mean_field=True)
    return [
        (each, target)
        for each in build_system(spec).reactions
        if {each.actor, each.victim} <= {None, *present}
        and not (each.intensity.uniform and evaluate([each.intensity], values)[0] == 0)
        for target in (each.into if each.offspring is not ZERO else None, each.becomes)
        if target is not None and target in present
    ]


def _parsed(spec: Spec, name: str) -> tuple[str, str]:
    owners = {each.name: each for each in spec.species.values()}
    owners |= {each.declared or each.name: spec.species[each.species] for each in spec.populations}
    known = [f"{owner}.{trait}" for owner, species in owners.items() for trait in species.traits]
    if not known:
        raise _nothing_to_evolve(spec, [])
    if name not in known:
        raise InputError(f"--trait: unknown trait {shown(name)}. {suggestion(str(name), known)}")
    group, _, trait = name.partition(".")
    return group, trait


def _nothing_to_evolve(spec: Spec, present: Sequence[int]) -> InputError:
    kinds = [spec.species[spec.populations[i].species] for i in present]
    if free := [(s.name, trait) for s in kinds for trait in s.traits if trait not in s.shares]:
        species, trait = next((s for s in free if s[1] in spec.species[s[0]].mutation), free[0])
        return InputError(
            f"{spec.locate(f'species.{species}.mutation')}: there is nothing to evolve, as no "
            f"resident's trait mutates. Name one, as in --trait {species}.{trait}, or make it a "
            f"number with mutation = {{ {trait} = {{ chance = 0.01, sd = 0.02 }} }}."
        )
    return InputError(
        f"{spec.locate(f'species.{next(iter(spec.species))}')}: there is nothing to evolve, as no "
        "resident has a trait that could mutate. Declare one, as in traits = { p = [0, 1] }, use "
        "it in a rate, and name it with --trait or give it a mutation."
    )


def _check(spec: Spec, gene: Gene, present: Sequence[int]) -> None:
    species = spec.species[spec.populations[gene.carriers[0]].species]
    if gene.trait in species.shares:
        raise InputError(
            f"{spec.locate(f'species.{species.name}.shares')}: {gene.name} cannot evolve, as the "
            "shares would no longer sum to 1. Let other traits evolve, and write the shares as "
            "rules of them."
        )
    for each, target in _entries(spec, present):
        inherited = each.actor in gene.carriers and passes_on(spec, each, target, gene.trait)
        if target in gene.carriers and not inherited:
            keeps = each.actor is not None and is_number(spec, each.actor, gene.trait)
            fix = "Add keeps = true" if keeps else "Have them inherit it or join another population"
            raise InputError(
                f"{spec.locate(f'events.{each.event}')}: this gives newcomers to "
                f"{spec.names[target]} the declared {gene.trait}, so no mutant can ever replace "
                f"the residents. {fix}, or follow this model with abm run."
            )
