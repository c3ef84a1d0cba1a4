"""Checking `keeps`, `after`, and what founders draw."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from abm.expressions.draws import distribution
from abm.expressions.graph import ZERO, Expr, walk
from abm.model.spec import AGE, Event, Population, Spec
from abm.problems import shown
from abm.scenario.validation.names import Names, references

_POINTS = 4096
_UNLUCKY = 1e-4
"""A draw that is less often invalid than this is left for the run to find."""


def check_drawn(
    names: Names, path: str, formula: Expr, ends: tuple[float, float], rule: str, fix: str
) -> float:
    """The mean of a formula of parameters and draws, which must fall between the ends."""
    problems, before = names.problems, names.problems.count
    known = {"pi": math.pi, **names.parameters}
    for op, name, _ in references(formula):
        if op != "name" or (name not in known and names.kinds.get(name) != "parameter"):
            problems.add(path, f"only parameters and draws can be used here, not {shown(name)}.")
    read = [part for part in walk([formula]) if part.op == "name"]
    if problems.count > before or not all(part.data in known for part in read):
        return 0.0
    found = distribution(formula, {part: known[part.data] for part in read}, _POINTS)
    if (chance := found.outside(*ends)) > _UNLUCKY:
        wrong = f"but {100 * chance:.2g}% of the draws are not. Bound them with {fix}"
        if len(found.values) == 1:
            wrong = f"not {found.values[0]:g}. Change it, or bound it with {fix}"
        problems.add(path, f"{rule}, {wrong}.")
    return min(max(found.mean, ends[0]), ends[1])


def check_founders_age(names: Names, path: str, value: Any) -> Expr:
    before = names.problems.count
    formula = names.formula(path, value, draws=True)
    if names.problems.count == before:
        _check_time(names, path, formula, "an age")
    return formula


def check_delay(names: Names, path: str, table: dict[str, Any], actor: str | None) -> Expr:
    """The `after` of the event at this path."""
    problems, before = names.problems, names.problems.count
    where = f"{path}.after"
    if "rate" in table:
        problems.add(where, 'an event has either "after" or "rate". Remove one of them.')
    elif actor is None:
        problems.add(
            where,
            'it counts from when an actor joined its population. Add actor = "NAME", or for a set '
            "time use an intervention.",
        )
    elif "victim" in table:
        problems.add(
            where, 'victims are met at a rate. Write "rate" in its place, or remove the victim.'
        )
    formula = names.formula(where, table["after"], actor or "", draws=True)
    if problems.count > before:
        return formula
    kinds = {
        name: names.kinds.get(name, "parameter" if name == "pi" else "") if op == "name" else ""
        for op, name, _ in references(formula)
    }
    if other := [name for name, kind in kinds.items() if kind not in ("parameter", "trait")]:
        problems.add(
            where,
            f"a delay can read parameters, the actor's traits and draws, not {shown(other[0])}. "
            "Give the event a rate instead, or read a trait that follows a rule.",
        )
    elif "trait" not in kinds.values():
        _check_time(names, where, formula, "a delay")
    return formula


def _check_time(names: Names, path: str, formula: Expr, what: str) -> None:
    rule = f"{what} must be finite and not negative"
    check_drawn(names, path, formula, (0, 1e300), rule, "max(0, ...)")


def with_keeps(
    names: Names, event: Event, given: Any, populations: tuple[Population, ...]
) -> Event:
    """`given` is the event's `keeps`."""
    problems, path = names.problems, f"events.{event.name}.keeps"
    listed = isinstance(given, list) and all(isinstance(each, str) for each in given)
    if not listed and not isinstance(given, bool):
        problems.add(path, f'expected true, or a list of traits such as ["p"], not {shown(given)}.')
        return event
    if not given or "" in (event.actor, event.into, event.becomes):
        return event
    if event.actor is None or not (event.into or event.becomes):
        problems.add(
            path,
            'it carries an actor\'s traits into the population named by "becomes" or "into". Add '
            "what is missing, or remove it: other newborns inherit anyway.",
        )
        return event
    actors = [each for each in populations if event.actor in (each.name, each.species)]
    targets = [each for each in populations if each.name in (event.into, event.becomes)]
    if not actors or not all(each.species for each in (*actors, *targets)):
        return event
    inherited = dict.fromkeys(name for each in actors for name in each.inherited)
    shared = [name for name in inherited if any(name in each.inherited for each in targets)]
    if not listed and not inherited:
        problems.warn(path, f"{event.actor} has no inherited trait to keep. Remove it.")
    wanted = list(dict.fromkeys(given)) if listed else shared or list(inherited)[:1]
    for trait in wanted:
        if trait not in actors[0].traits:
            problems.unknown(path, f"trait of {shown(event.actor)}:", trait, actors[0].traits)
        elif trait not in inherited:
            problems.add(path, _ruled(event.actor, trait))
        elif problem := _unfit(names, trait, wanted, actors[0], targets):
            problems.add(path, problem)
    return replace(event, keeps=tuple(wanted))


def _ruled(group: str, trait: str) -> str:
    return (
        f"in {group}, {trait} follows a rule or a best response, and is not inherited. Give it a "
        "number there, or leave it out of keeps."
    )


def _unfit(
    names: Names, trait: str, kept: list[str], actor: Population, targets: list[Population]
) -> str | None:
    """Why the targets cannot take that trait from the actor."""
    low, high = names.traits[actor.species][trait]
    takers = [each for each in targets if trait in each.inherited]
    if not takers:
        name, species = targets[0].name, targets[0].species
        if trait in targets[0].traits:
            return _ruled(name, trait)
        return (
            f"{name} has no trait {shown(trait)} to keep. Declare it under [species.{species}] "
            "and give it a value, or leave it out of keeps."
        )
    for each in takers:
        least, most = names.traits[each.species][trait]
        if low < least or high > most:
            return (
                f"{trait} ranges over [{low:g}, {high:g}], but in {each.name} only over "
                f"[{least:g}, {most:g}]. Widen its range under [species.{each.species}]."
            )
    return None


def check_lives(names: Names, spec: Spec) -> None:
    """What can be judged only of the whole."""
    for event in spec.events:
        for index in (
            i for name in (event.into, event.becomes) if name for i in spec.members(name)
        ):
            shares = spec.species[spec.populations[index].species].shares
            numbers = [name for name in shares if name in spec.populations[index].inherited]
            if 0 < sum(name in event.keeps for name in numbers) < len(numbers):
                names.problems.add(
                    f"events.{event.name}.keeps",
                    f"the shares {', '.join(shares)} must sum to 1. Keep all of them, or none.",
                )
    for index, population in enumerate(spec.populations):
        if population.age is not ZERO and index not in spec.aged:
            names.problems.warn(
                f"populations.{population.name}.{AGE}",
                'no formula reads the age of these individuals, and "after" counts from when they '
                "join. Use age in a rate, or remove it.",
            )
