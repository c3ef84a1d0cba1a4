"""A system as a Markov chain on counts, and as the drift that is its mean field."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from abm.expressions.algebra import CONTINUOUS
from abm.expressions.graph import ONE, ZERO, Expr, combine, make, total, where
from abm.model.resolve import SELF, SIZE, state
from abm.model.sites import LOOP, far
from abm.model.system import Reaction, System

MOST_OFFSPRING = 1e15

ROUNDING = 1e-12
"""A rate above -ROUNDING * (1 + total rate) counts as zero: 1 - N/K may round below it at N = K."""

WINDOWS_PER_RUN, NARROWEST_WINDOW, CANDIDATES_PER_WINDOW = 256, 2.0**-42, 4
"""Rates that read the time are bounded over windows of at most and at least this share of a run."""

MOST_BLIND_WINDOWS = 10_000
"""So many of the narrowest in a row, with no bound on the rates, stop the run."""


@dataclass(frozen=True)
class Channel:
    """At `rate` in all, each state in `change` moves by that much, which may be an expression."""

    rate: Expr
    change: Mapping[int, Expr]


def partners(reaction: Reaction) -> Expr:
    """The density of victims that one actor faces: 1 if the event has no victim."""
    if reaction.victim is None:
        return ONE
    victims, itself = state(reaction.victim), SELF
    if "victim" in reaction.across:
        victims, itself = far(victims), SELF * LOOP
    others = make("max", victims - itself, 0) if reaction.victim == reaction.actor else victims
    return others / SIZE


def pairs(reaction: Reaction) -> Expr:
    """What the intensity is multiplied by: the actors, times the density of their victims."""
    return (SIZE if reaction.actor is None else state(reaction.actor)) * partners(reaction)


def total_rate(reaction: Reaction) -> Expr:
    return make("weigh", pairs(reaction), reaction.intensity)


def effect(reaction: Reaction, newborns: Expr) -> dict[int, Expr]:
    """How counts and tallies move when the reaction happens once with that many newborns."""
    moves = [(reaction.victim, -ONE), (reaction.becomes, ONE), (reaction.into, newborns)]
    moves.append((reaction.tally, ONE))
    if reaction.dies or reaction.becomes is not None:
        moves.insert(0, (reaction.actor, -ONE))
    change: dict[int, Expr] = {}
    for index, amount in moves:
        if index is not None:
            change[index] = change.get(index, ZERO) + amount
    return {index: amount for index, amount in sorted(change.items()) if amount is not ZERO}


def valid_offspring(reaction: Reaction) -> Expr:
    offspring = reaction.offspring
    return make("and", make("ge", offspring, 0), make("ge", MOST_OFFSPRING, offspring))


def litter(reaction: Reaction) -> tuple[Expr, Expr]:
    """The newborns that are certain, and the chance of one more."""
    offspring = where(valid_offspring(reaction), reaction.offspring, 0)
    whole = make("floor", offspring, data=CONTINUOUS)
    return whole, offspring - whole


@lru_cache(maxsize=32)
def channels(system: System) -> tuple[Channel, ...]:
    """Fractional offspring make two channels, of the whole part and of one more."""
    found = []
    for reaction in system.reactions:
        rate, (whole, chance) = total_rate(reaction), litter(reaction)
        found.append(Channel(rate * (1 - chance), effect(reaction, whole)))
        if chance is not ZERO:
            found.append(Channel(rate * chance, effect(reaction, whole + 1)))
    return (*found, *revisions(system))


def revisions(system: System) -> list[Channel]:
    """The channels in which one individual revises its population's lagging traits."""
    together: dict[tuple[int, Expr], dict[int, Expr]] = {}
    for lag in system.lags:
        move = (lag.target - state(lag.index)) / make("max", state(lag.population), 1)
        together.setdefault((lag.population, lag.delay), {})[lag.index] = move
    return [Channel(state(who) / delay, moves) for (who, delay), moves in together.items()]


@lru_cache(maxsize=32)
def failed(system: System) -> Expr:
    """Nonzero where a trait or a number of offspring is invalid. Engines check the rates."""
    possible: dict[Expr, list[Expr]] = {}
    for each in system.reactions:
        possible.setdefault(valid_offspring(each), []).append(make("gt", total_rate(each), 0))
    litters = (where(valid, 0, combine("or", rates)) for valid, rates in possible.items())
    return combine(
        "or", [e for e in (*(c.failed for c in system.checks), *litters) if e is not ZERO]
    )


@lru_cache(maxsize=32)
def growth_and_inflow(system: System) -> tuple[list[Expr], list[Expr]]:
    """(g, f) with d(count)/dt = count * g + f: g is each population's own growth per head.

    Use it with the mean field's inputs. It keeps g exact at densities too small to divide by.
    """
    growth: list[list[Expr]] = [[] for _ in range(system.populations)]
    inflow: list[list[Expr]] = [[] for _ in range(system.populations)]
    for reaction in system.reactions:
        for index, amount in effect(reaction, reaction.offspring).items():
            if index == reaction.tally:
                continue
            if index == reaction.actor:
                rate, terms = make("weigh", partners(reaction), reaction.intensity), growth
            elif index == reaction.victim:
                actors = ONE if reaction.actor is None else state(reaction.actor) / SIZE
                rate, terms = make("weigh", actors, reaction.intensity), growth
            else:
                rate, terms = total_rate(reaction), inflow
            terms[index].append(make("weigh", rate, amount))
    return [total(terms) for terms in growth], [total(terms) for terms in inflow]


@lru_cache(maxsize=32)
def drift(system: System) -> list[Expr]:
    """The rate of change of each state, for use with the mean field's inputs."""
    growth, inflow = growth_and_inflow(system)
    counts = [
        make("weigh", state(i), g) + f for i, (g, f) in enumerate(zip(growth, inflow, strict=True))
    ]
    lags = [(lag.target - state(lag.index)) / lag.delay for lag in system.lags]
    tallies = [
        total(total_rate(each) for each in system.reactions if each.tally == index)
        for index in system.tallies.values()
    ]
    return counts + lags + tallies
