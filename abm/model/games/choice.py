"""Derive what "optimal" means from individuals' fitness.

Each population's traits are split into decisions that do not affect one another's payoff. Decisions
that wait on each other are solved together, after those that they depend on.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from abm.errors import InputError
from abm.expressions.algebra import NotDifferentiableError, expand, variables
from abm.expressions.graph import ONE, ZERO, Expr, combine, substitute, total, var
from abm.model.games.closed_forms import Solution, closed_form
from abm.model.games.game import Decision, numerically
from abm.model.resolve import TraitKey
from abm.model.spec import Species

MOST_NUMERICAL_TRAITS = 64

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Player:
    """A population with optimal traits: the keys of `softness`. `where` locates it in its file."""

    population: int
    species: Species
    payoff: Expr
    softness: Mapping[str, Expr | None]
    where: str


@dataclass(frozen=True)
class Choices:
    """Those of the `values` that are also in `numerical` are NaN where the search fails."""

    values: Mapping[TraitKey, Expr]
    rules: Mapping[TraitKey, str]
    numerical: Mapping[TraitKey, Expr]
    several: Expr


def choose(players: Sequence[Player], given: Mapping[TraitKey, Expr]) -> Choices:
    """The equilibrium in every optimal trait but those `given`."""
    known = {var("choice", key): value for key, value in given.items()}
    places = {player.population: player.where for player in players}
    decisions, twins = _merge_twins([d for each in players for d in _decisions(each, known)])
    watched = set(variables((decision.payoff for decision in decisions), "choice"))
    rules: dict[Expr, str] = {}
    searched: set[Expr] = set()
    several = []
    for group in _in_order(decisions):
        group = [replace(d, payoff=substitute([d.payoff], known)[0]) for d in group]
        place = places[group[0].population]
        solution = closed_form(group) or _search(group, place)
        played = [each for decision in group for each in decision.played]
        for trait, value in zip(played, solution.values, strict=True):
            if trait in watched and "actor" in value.kinds:
                raise InputError(
                    f"{place}.{trait.data[1][1]}: this best response differs between individuals, "
                    "since it depends on a mutating trait, and it also changes what is best for "
                    "others. No such equilibrium can be computed; write the trait as a rule."
                )
            known[trait], rules[trait] = value, solution.rule
        searched.update(played if solution.searches else ())
        several.append(solution.several)
    source = {each: twins.get(each, each) for each in (*known, *twins)}
    return Choices(
        values={each.data[1]: known[twin] for each, twin in source.items()},
        rules={each.data[1]: rules[twin] for each, twin in source.items() if twin in rules},
        numerical={each.data[1]: known[twin] for each, twin in source.items() if twin in searched},
        several=combine("or", [flag for flag in several if flag is not ZERO]),
    )


def _search(group: Sequence[Decision], place: str) -> Solution:
    if (count := sum(len(decision.bounds) for decision in group)) > MOST_NUMERICAL_TRAITS:
        raise InputError(
            f"{place}: {count} optimal traits depend on one another, and at most "
            f"{MOST_NUMERICAL_TRAITS} can be solved together. Fix some, or write them as rules."
        )
    for decision in group:
        spare = 1 - sum(decision.bounds[name][0] for name in decision.shares)
        for name in decision.shares:
            if decision.bounds[name][1] < decision.bounds[name][0] + spare - 1e-12:
                raise InputError(
                    f"{place}.{name}: an optimal share cannot have an upper limit that binds. "
                    "Let its range end at 1, or write the shares as rules."
                )
    try:
        *values, several = numerically(group)
    except NotDifferentiableError:
        raise InputError(
            f"{place}: no best response can be derived here, because fitness mixes the optimal "
            "trait with others' mutating traits in a way that does not factor. Write it as a rule."
        ) from None
    return Solution(values, "found numerically", several, searches=True)


def _decisions(player: Player, known: Mapping[Expr, Expr]) -> list[Decision]:
    played = {name: var("choice", (player.population, name)) for name in player.softness}
    free = [name for name in played if played[name] not in known]
    soft = {name for name in free if player.softness[name] is not None}
    bases = expand(player.payoff, "own")
    links = [{each.data[1] for each in variables([basis], "own")} - soft for basis in bases]
    links.append(set(player.species.shares))

    def linked(name: str) -> Iterable[str]:
        return {other for link in links if name in link for other in link if other in free}

    decisions = []
    for names in _mutually_reachable(free, linked):
        others = {var("own", name): played[name] for name in played if name not in names}
        (payoff,) = substitute([player.payoff], others)
        terms = expand(payoff, "own")
        decision = Decision(
            population=player.population,
            bounds={name: player.species.traits[name] for name in names},
            shares=tuple(name for name in names if name in player.species.shares),
            payoff=total(value * basis for basis, value in terms.items() if basis is not ONE),
            softness=player.softness[names[0]],
        )
        decisions.append(decision)
    return decisions


def _merge_twins(decisions: list[Decision]) -> tuple[list[Decision], dict[Expr, Expr]]:
    """Populations that face the very same decision make it alike, as one player."""
    first: dict[Hashable, Decision] = {}
    twins: dict[Expr, Expr] = {}
    for decision in decisions:
        key = (tuple(decision.bounds.items()), decision.shares, decision.payoff, decision.softness)
        if first.setdefault(key, decision) is not decision:
            twins.update(zip(decision.played, first[key].played, strict=True))
    return [replace(d, payoff=substitute([d.payoff], twins)[0]) for d in first.values()], twins


def _in_order(decisions: list[Decision]) -> list[list[Decision]]:
    maker = {each: d for d, decision in enumerate(decisions) for each in decision.played}
    needs = [
        {maker[each] for each in variables([decision.payoff], "choice") if each in maker}
        for decision in decisions
    ]
    groups = _mutually_reachable(range(len(decisions)), needs.__getitem__)
    return [[decisions[d] for d in group] for group in groups]


def _mutually_reachable(
    items: Sequence[_Item], neighbours: Callable[[_Item], Iterable[_Item]]
) -> list[list[_Item]]:
    """Strongly connected groups, each after the groups that it reaches."""
    reach: dict[_Item, frozenset[_Item]] = {}
    for item in items:
        found, frontier = {item}, [item]
        while frontier:
            fresh = set(neighbours(frontier.pop())) - found
            found |= fresh
            frontier += fresh
        reach[item] = frozenset(found)
    groups: dict[frozenset[_Item], list[_Item]] = {}
    for item in sorted(items, key=lambda each: len(reach[each])):
        groups.setdefault(reach[item], []).append(item)
    return list(groups.values())
