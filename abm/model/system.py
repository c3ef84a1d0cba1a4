"""A scenario's structure as mathematics: who can do what, at which rate, playing which strategy.

A `System` holds no parameter, trait value or size. Those are `inputs`, so one system, and one
compiled kernel, serves a whole sweep.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from abm.errors import InputError
from abm.expressions.graph import ZERO, Expr, evaluate, make, total, var
from abm.model.games.choice import Choices, Player, choose
from abm.model.history import evolving, kept
from abm.model.resolve import (
    BORN,
    SELF,
    SIZE,
    Individual,
    Reader,
    Resolver,
    Scope,
    TraitKey,
    parameter,
    state,
)
from abm.model.sites import SITES, inside, nested
from abm.model.spec import Event, Optimal, Spec

_REMEMBERED_SYSTEMS = 64
_TRAIT_SLACK = 1e-9


@dataclass(frozen=True)
class Reaction:
    """One event for one actor population and one victim population.

    `intensity` is the event's own rate: per actor, and per unit density of victims. Newborns join
    `into`, and inherit the actor's traits if `inherits`. `newborn` and `mover` list all that they
    take from the actor. With a `delay` the intensity is 0, and it happens that long after joining.
    One that goes `across` happens along each link, at its rate times the link's weight.
    """

    event: str
    actor: int | None
    victim: int | None
    intensity: Expr
    offspring: Expr
    into: int | None
    inherits: bool
    dies: bool
    becomes: int | None
    across: frozenset[str] = frozenset()
    newborn: tuple[str, ...] = ()
    mover: tuple[str, ...] = ()
    delay: Expr | None = None
    tally: int | None = None  # the state that counts its event


@dataclass(frozen=True)
class Lag:
    """A trait, held in `state(index)`, that begins at `start` and trails `target` by `delay`."""

    population: int
    index: int
    start: Expr
    target: Expr
    delay: Expr


@dataclass(frozen=True)
class Check:
    """A run stops where `failed` is nonzero. `problem` has a {value} to fill in."""

    failed: Expr
    value: Expr
    path: str
    problem: str
    population: int


@dataclass(frozen=True, eq=False)
class System:
    """The state is each population's count, then each lagging trait, then any `tallies`.

    `traits` and `fitness` are as an actor of that population has them, and `environment` holds the
    named formulas. `rules` says in words how each optimal trait is found. `several` is nonzero
    where the best responses have more than one equilibrium. `read` resolves any further formula.
    Members of the `aged` populations hold BORN. `draws` has the formulas of drawn traits, and under
    BORN the founders' ages.
    """

    populations: int
    varying: frozenset[TraitKey]
    reactions: tuple[Reaction, ...]
    lags: tuple[Lag, ...]
    traits: Mapping[TraitKey, Expr]
    fitness: tuple[Expr, ...]
    environment: Mapping[str, Expr]
    rules: Mapping[TraitKey, str]
    checks: tuple[Check, ...]
    several: Expr
    read: Callable[[Expr], Expr]
    aged: frozenset[int]
    draws: Mapping[TraitKey, Expr]
    tallies: Mapping[str, int] = field(default_factory=dict)
    measures: Mapping[str, Expr] = field(default_factory=dict)

    @cached_property
    def states(self) -> list[Expr]:
        return [*map(state, range(self.populations + len(self.lags) + len(self.tallies)))]

    @cached_property
    def reported(self) -> dict[TraitKey | str, Expr]:
        """What a mean field gives beside its state: the traits, then the measures."""
        return dict([*self.traits.items(), *self.measures.items()])

    @cached_property
    def changing_traits(self) -> dict[TraitKey, Expr]:
        """Those that are not just a number from the scenario."""
        return {key: e for key, e in self.traits.items() if e is not var("input", key)}

    @cached_property
    def timed(self) -> bool:
        """Whether anything that drives the dynamics reads the time."""
        drivers = [e for each in self.reactions for e in (each.intensity, each.offspring)]
        return any("time" in e.kinds for e in (*drivers, *(lag.target for lag in self.lags)))


_systems: OrderedDict[Hashable, System] = OrderedDict()
_lock = threading.Lock()


def build_system(spec: Spec, varying: frozenset[TraitKey] = frozenset()) -> System:
    """The same object for the same structure. `varying` traits differ between individuals."""
    if spec.space or (spec.origin and varying):
        raise InputError(
            f"{spec.locate('space')}: what was asked for cannot take a scenario in space. Remove "
            "[space], or use another method or command."
        )
    return spec.origin.system() if spec.origin else site_system(spec, varying)


def site_system(spec: Spec, varying: frozenset[TraitKey] = frozenset()) -> System:
    """What happens at one site, which without space is all that happens."""
    key = _structure(spec), varying
    with _lock:
        if key not in _systems:
            try:
                _systems[key] = _build(spec, varying)
            except RecursionError:
                raise InputError(
                    f"{spec.locate('environment')}: formulas build on one another too many levels "
                    "deep. Merge some of them."
                ) from None
            if len(_systems) > _REMEMBERED_SYSTEMS:
                _systems.popitem(last=False)
        _systems.move_to_end(key)
        return _systems[key]


def inputs(
    spec: Spec, parameters: Mapping[str, float] | None = None, *, mean_field: bool = False
) -> dict[Expr, float]:
    """The value of every input variable, under the scenario's own parameters or those given."""
    values = {SIZE: 1.0 if mean_field else spec.size, SELF: 0.0 if mean_field else 1.0}
    values |= {SITES: float(spec.sites)} if spec.space else {}
    parameters = spec.parameters if parameters is None else parameters
    values |= {parameter(name): value for name, value in parameters.items()}
    for index, population in enumerate(spec.populations):
        for name, value in population.traits.items():
            if not isinstance(value, Expr | Optimal):
                values[var("input", (index, name))] = value
    derived = derived_inputs(spec)
    return values | dict(zip(derived, map(float, evaluate(derived.values(), values)), strict=True))


@lru_cache(maxsize=128)
def derived_inputs(spec: Spec) -> dict[Expr, Expr]:
    """Each softness and lag, and each mutation's chance and sd, as a formula of the parameters."""
    found: dict[Expr, Expr] = {}
    for index, population in enumerate(spec.populations):
        options = {
            name: vars(each) for name, each in spec.species[population.species].mutation.items()
        }
        options |= {n: _options(v) for n, v in population.traits.items() if isinstance(v, Optimal)}
        for name, formulas in options.items():
            found |= {var("input", (option, index, name)): e for option, e in formulas.items()}
    for key in evolving(spec):
        for option in ("chance", "sd"):
            found.setdefault(var("input", (option, *key)), ZERO)
    resolver = Resolver(spec, frozenset(), {})
    return {symbol: resolver.formula(formula) for symbol, formula in found.items()}


def number(spec: Spec, formula: Expr, values: Mapping[Expr, float]) -> float:
    """The value of a parsed formula of parameters."""
    return float(evaluate([Resolver(spec, frozenset(), {}).formula(formula)], values)[0])


def _options(optimal: Optimal) -> dict[str, Expr]:
    given = {"softness": optimal.softness, "lag": optimal.lag}
    return {name: formula for name, formula in given.items() if formula is not None}


def _structure(spec: Spec) -> Hashable:
    def kind(value: float | Expr | Optimal) -> Hashable:
        if isinstance(value, Optimal):
            return tuple(_options(value))
        return value if isinstance(value, Expr) else None

    return (
        frozenset(spec.parameters),
        spec.space and frozenset(spec.space.values),
        tuple((s.name, tuple(s.traits.items()), s.shares) for s in spec.species.values()),
        tuple(spec.environment.items()),
        spec.events,
        spec.aged,
        tuple(_draws(spec).items()),
        tuple(
            (p.name, p.species, tuple((name, kind(value)) for name, value in p.traits.items()))
            for p in spec.populations
        ),
    )


def _draws(spec: Spec) -> dict[TraitKey, Expr]:
    return {
        (index, name): formula
        for index, population in enumerate(spec.populations)
        for name, formula in {**population.draws, BORN: population.age}.items()
        if formula is not ZERO
    }


def _build(spec: Spec, varying: frozenset[TraitKey]) -> System:
    choices, lags = _best_responses(spec, varying)
    resolver = Resolver(spec, varying, choices.values)
    traits = {
        (index, name): resolver.trait(Individual(index), name)
        for index, population in enumerate(spec.populations)
        for name in spec.species[population.species].traits
    }
    return System(
        populations=len(spec.populations),
        varying=varying,
        reactions=tuple(each for event in spec.events for each in _reactions(resolver, event)),
        lags=lags,
        traits=traits,
        fitness=tuple(resolver.fitness(Individual(i)) for i in range(len(spec.populations))),
        environment={name: resolver.formula(e) for name, e in spec.environment.items()},
        rules=choices.rules,
        checks=tuple(_checks(spec, traits, choices)),
        several=choices.several,
        read=Reader(spec, varying, choices.values),
        aged=spec.aged,
        draws={key: resolver.formula(each) for key, each in _draws(spec).items()},
    )


def _reactions(resolver: Resolver, event: Event) -> list[Reaction]:
    def only(name: str | None) -> int | None:
        return resolver.members(name)[0] if name else None

    def parties(group: str | None) -> list[int | None]:
        return list(resolver.members(group)) if group else [None]

    def taken(actor: int | None, target: int | None) -> tuple[str, ...]:
        return tuple(trait for *ends, trait in carried if ends == [actor, target])

    def moved(actor: int | None) -> tuple[str, ...]:
        if actor is not None and becomes is None and "actor" in event.across:
            return (*spec.populations[actor].inherited, *(BORN,) * (actor in spec.aged))
        return taken(actor, becomes) + (BORN,) * (becomes in spec.aged)

    found, spec, becomes = [], resolver.spec, only(event.becomes)
    carried = dict.fromkeys(kept(spec, event))
    afar = "victim" in event.across
    for actor in parties(event.actor):
        for victim in parties(event.victim):
            scope = Scope(
                () if actor is None else (Individual(actor),),
                None if victim is None else Individual(victim, "victim", far=afar),
            )
            offspring = resolver.formula(event.offspring, scope)
            into = only(event.into) if event.into else actor
            reaction = Reaction(
                event=event.name,
                actor=actor,
                victim=victim,
                intensity=resolver.formula(event.rate, scope),
                offspring=offspring,
                into=None if offspring is ZERO else into,
                inherits=event.into is None,
                dies=event.dies,
                becomes=becomes,
                newborn=taken(actor, into)
                if event.into or actor is None
                else tuple(spec.populations[actor].inherited),
                mover=moved(actor),
                delay=None if event.after is None else resolver.formula(event.after, scope),
                across=event.across,
            )
            found.append(reaction)
    return found


def _best_responses(spec: Spec, varying: frozenset[TraitKey]) -> tuple[Choices, tuple[Lag, ...]]:
    """What optimal traits stand for: an equilibrium given the lagging ones, which are state."""
    optimal = {
        (index, name): value
        for index, population in enumerate(spec.populations)
        for name in spec.species[population.species].traits
        if isinstance(value := population.traits[name], Optimal)
    }
    resolver = Resolver(spec, varying, {key: var("choice", key) for key in optimal})
    players = [
        Player(
            population=index,
            species=spec.species[spec.populations[index].species],
            payoff=resolver.fitness(Individual(index, deviant=True)),
            softness={
                name: None if value.softness is None else var("input", ("softness", index, name))
                for (owner, name), value in optimal.items()
                if owner == index
            },
            where=spec.locate(f"populations.{spec.populations[index].name}"),
        )
        for index in dict.fromkeys(index for index, _ in optimal)
    ]
    for each in players if spec.space else ():
        if any(inside(e).kinds & {"own", "choice"} for e in nested([each.payoff])):
            raise InputError(
                f"{each.where}: its best response would depend on what is chosen at other sites, "
                "but each site's game is solved alone. Write the trait as a rule."
            )
    lagging = [key for key, value in optimal.items() if value.lag is not None]
    held = {key: state(len(spec.populations) + place) for place, key in enumerate(lagging)}
    played = choose(players, held)
    if not lagging:
        return played, ()
    start = choose(players, {})
    lags, rules, several = [], dict(played.rules), played.several
    numerical = dict(played.numerical)
    for population in dict.fromkeys(index for index, _ in lagging):
        own = [key for key in lagging if key[0] == population]
        others = {k: e for k, e in played.values.items() if k[0] != population}
        aim = choose(players, others)
        several = make("or", several, aim.several)
        for key in own:
            if "actor" in aim.values[key].kinds:
                raise InputError(
                    f"{spec.locate(f'populations.{spec.populations[population].name}.{key[1]}')}: "
                    "a lagging trait is shared by its population, but here the best response "
                    "depends on a trait that differs between individuals. Drop the lag."
                )
            shares = spec.species[spec.populations[population].species].shares
            lag_rate = var("input", ("lag", population, shares[0] if key[1] in shares else key[1]))
            index = held[key].data[1]
            lags.append(Lag(population, index, start.values[key], aim.values[key], lag_rate))
            rules[key] = f"trails its best response: {aim.rules[key]}"
            if key in aim.numerical:
                numerical[key] = aim.numerical[key]
    return Choices(played.values, rules, numerical, several), tuple(lags)


def _checks(spec: Spec, traits: Mapping[TraitKey, Expr], choices: Choices) -> list[Check]:
    checks = []

    def require(index: int, name: str, value: Expr, low: float, high: float, problem: str) -> None:
        slack = _TRAIT_SLACK * max(1.0, abs(low), abs(high))
        inside = make("and", make("ge", value, low - slack), make("ge", high + slack, value))
        failed = make("and", state(index), make("not", inside))
        path = f"populations.{spec.populations[index].name}.{name}"
        checks.append(Check(failed, value, path, problem, index))

    for index, population in enumerate(spec.populations):
        species = spec.species[population.species]
        rules = [name for name, value in population.traits.items() if isinstance(value, Expr)]
        for name, (low, high) in species.traits.items():
            if (index, name) in choices.numerical:
                problem = (
                    "no equilibrium was found in which everybody plays a best response. Try "
                    '"optimal(softness=0.01)", which lets the population mix, or write a rule'
                )
                require(index, name, choices.numerical[index, name], low, high, problem)
            elif name in rules:
                problem = (
                    f"the rule gives {{value}}, outside the trait's range. Wrap it in "
                    f"clip(..., {low:g}, {high:g})"
                )
                require(index, name, traits[index, name], low, high, problem)
        if ruled := [name for name in species.shares if name in rules]:
            whole = total(traits[index, name] for name in species.shares)
            require(index, ruled[0], whole, 1, 1, "the shares sum to {value}. Make them sum to 1")
    return checks
