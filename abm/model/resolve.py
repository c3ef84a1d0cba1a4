"""Turn parsed formulas into expressions over counts, inputs, time and individuals' traits.

| Variable kind   | Key                      | Meaning                                          |
|-----------------|--------------------------|--------------------------------------------------|
| input           | see `system.inputs`      | a number that is constant between interventions  |
| state           | index                    | a population's count, or a lagging trait         |
| time            |                          | the time                                         |
| actor, victim   | trait name, or BORN      | a trait that varies within the population        |
| member          | trait name               | the same, inside a `moment` or an `each`         |
| moment          | (population, formula)    | a formula of traits, summed over the population  |
| own, choice     | see `choice`             | only while best responses are being derived      |

The same expressions serve the mean field: with SIZE 1 and SELF 0, counts are densities.
In space they are those of one site, with the further variables of `sites`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

from abm.errors import InputError
from abm.expressions.algebra import expand, variables
from abm.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    close_over,
    const,
    make,
    substitute,
    total,
    var,
    walk,
    where,
)
from abm.model.sites import BUILT_IN, IN, LOOP, OUT, everywhere, far, over_links
from abm.model.spec import AGE, Event, Optimal, Spec

TraitKey = tuple[int, str]

SIZE = var("input", "size")
SELF = var("input", "self")
"""What an actor takes away from the victims of its own population: 1, or 0 in the mean field."""
TIME = var("time")
BORN = "time of birth"
"""An individual holds it as it does a trait. Its age is the time less this."""


def parameter(name: str) -> Expr:
    return var("input", ("parameter", name))


def state(index: int) -> Expr:
    return var("state", index)


@dataclass(frozen=True)
class Individual:
    """Somebody in a population. A deviant is free to set its optimal traits as it likes.

    One who is `far` is at the other end of the link.
    """

    population: int
    role: str = "actor"
    deviant: bool = False
    far: bool = False


@dataclass(frozen=True)
class Scope:
    """Whose traits a formula sees: `owners` from the outermost to the innermost sum."""

    owners: tuple[Individual, ...] = ()
    victim: Individual | None = None


class Resolver:
    """`chosen` gives what each optimal trait stands for, as the actor sees it."""

    def __init__(
        self, spec: Spec, varying: frozenset[TraitKey], chosen: Mapping[TraitKey, Expr]
    ) -> None:
        self.spec = spec
        self._varying = varying
        self._mixed = {population for population, _ in varying} | spec.aged
        self._chosen = chosen
        self._groups: dict[str, list[int]] = {}
        for index, population in enumerate(spec.populations):
            for name in {population.name, population.species}:
                self._groups.setdefault(name, []).append(index)
        self._known: dict[object, Expr] = {}
        self._open: list[str] = []

    def members(self, group: str | None) -> list[int]:
        return self._groups.get(group, []) if group else []

    def formula(self, root: Expr, scope: Scope | None = None) -> Expr:
        scope = scope or Scope()
        done: dict[Expr, Expr] = {}
        for part in walk([root], lambda e: e.op not in ("sum", "mean")):
            match part.op:
                case "name":
                    done[part] = self._name(part.data, scope)
                case "victim":
                    assert scope.victim is not None
                    traits = self.spec.populations[scope.victim.population].traits
                    done[part] = (
                        self.trait(scope.victim, part.data)
                        if part.data in traits
                        else self._age(scope.victim)
                    )
                case "sum" | "mean":
                    done[part] = self._aggregate(part, scope)
                case "fitness":
                    done[part] = self.mean_fitness(part.data)
                case "there":
                    done[part] = far(done[part.args[0]])
                case "everywhere":
                    done[part] = everywhere(done[part.args[0]])
                case _:
                    done[part] = make(part.op, *(done[arg] for arg in part.args), data=part.data)
        return done[root]

    def trait(self, individual: Individual, name: str) -> Expr:
        if individual.far:
            return far(self.trait(replace(individual, far=False), name))
        key = (individual.population, name)
        population = self.spec.populations[individual.population]
        value = population.traits[name]
        if isinstance(value, Expr):
            path = f"populations.{population.name}.{name}"
            return self._once(path, individual, lambda: self.formula(value, Scope((individual,))))
        if not isinstance(value, Optimal):
            return var(individual.role, name) if key in self._varying else var("input", key)
        if individual.deviant:
            return var("own", name)
        return _recast(self._chosen[key], "actor", individual.role)

    def fitness(self, individual: Individual) -> Expr:
        """Expected offspring minus deaths per unit time, as an actor and as a victim."""
        name = self.spec.populations[individual.population].name
        return self._once(f"fitness({name})", individual, lambda: self._fitness(individual))

    def mean_fitness(self, group: str) -> Expr:
        members = self.members(group)
        if len(members) == 1 and members[0] not in self._mixed:
            return self.fitness(Individual(members[0]))
        return self._mean(members, Scope(), self.fitness)

    def _name(self, name: str, scope: Scope) -> Expr:
        for owner in reversed(scope.owners):
            if name in self.spec.populations[owner.population].traits:
                return self.trait(owner, name)
        if self.spec.space and name in self.spec.space.values:
            return var("site", name)
        if name in self.spec.parameters:
            return parameter(name)
        if name in self.spec.environment:
            formula = self.spec.environment[name]
            return self._once(f"environment.{name}", None, lambda: self.formula(formula))
        if name in self._groups or name in self.spec.species:
            return self._once(name, None, lambda: total(map(state, self.members(name))) / SIZE)
        if name == AGE:
            return self._age(scope.owners[-1])
        return {"t": TIME, "pi": const(math.pi), **BUILT_IN}[name]

    def _age(self, individual: Individual) -> Expr:
        if individual.population not in self.spec.aged:
            raise InputError(
                f"{self.spec.source}: the ages of {self.spec.names[individual.population]} are not "
                "kept, as the scenario reads them nowhere. Put this formula in [environment]."
            )
        return TIME - var(individual.role, BORN)

    def _aggregate(self, part: Expr, scope: Scope) -> Expr:
        """One that reads nobody outside it is worked out once, not once for every actor."""
        if self._reads_outside(part, scope):
            return self._over_members(part, scope)
        if part not in self._known:
            self._known[part] = self._over_members(part, Scope())
        return self._known[part]

    def _reads_outside(self, part: Expr, scope: Scope) -> bool:
        populations = self.spec.populations
        outer = {name for owner in scope.owners for name in populations[owner.population].traits}
        for index in self.members(part.data)[:1]:
            outer -= set(populations[index].traits)
        return any(e.op == "victim" or (e.op == "name" and e.data in outer) for e in walk([part]))

    def _over_members(self, part: Expr, scope: Scope) -> Expr:
        def body(member: Individual) -> Expr:
            return self.formula(part.args[0], replace(scope, owners=(*scope.owners, member)))

        members = self.members(part.data)
        if part.op == "mean":
            return self._mean(members, scope, body)
        return total(self._sum(index, scope, body) for index in members) / SIZE

    def _mean(self, members: list[int], scope: Scope, body: Callable[[Individual], Expr]) -> Expr:
        count = total(map(state, members))
        return where(count, total(self._sum(index, scope, body) for index in members) / count, 0)

    def _sum(self, population: int, scope: Scope, body: Callable[[Individual], Expr]) -> Expr:
        """The body summed over a population's individuals."""
        if population not in self._mixed:
            return make("weigh", state(population), body(Individual(population)))
        roles = {each.role for each in (*scope.owners, scope.victim) if each}
        role = next(name for i in range(len(roles) + 1) if (name := f"member {i}") not in roles)
        terms = expand(
            body(Individual(population, role)), role, lambda e: e.kinds <= {role, "input"}
        )
        parts = (_summed(population, basis, role) * value for basis, value in terms.items())
        return where(state(population), total(parts), 0)

    def _fitness(self, individual: Individual) -> Expr:
        terms = []
        for event in self.spec.events:
            if individual.population in self.members(event.actor):
                terms.append(self._as_actor(event, individual))
            if individual.population in self.members(event.victim):
                terms.append(-self._as_victim(event, individual))
        return total(terms)

    def _as_actor(self, event: Event, actor: Individual) -> Expr:
        if event.offspring is ZERO and not event.dies:
            return ZERO  # moves are neither births nor deaths, so their rates may read fitness

        def gain(victim: Individual | None) -> Expr:
            scope = Scope((actor,), victim)
            net = self.formula(event.offspring, scope) - float(event.dies)
            return make("weigh", self.formula(event.rate, scope), net)

        meetings = self._meetings_across if "victim" in event.across else self._meetings
        found = meetings(actor, event.victim, gain) if event.victim else gain(None)
        return over_links(OUT, found) if event.across else found

    def _as_victim(self, event: Event, victim: Individual) -> Expr:
        victim = replace(victim, far="victim" in event.across)

        def risk(actor: Individual | None) -> Expr:
            return self.formula(event.rate, Scope((actor,) if actor else (), victim))

        meetings = self._meetings_across if victim.far else self._meetings
        found = meetings(victim, event.actor, risk) if event.actor else risk(None)
        return over_links(IN if victim.far else OUT, found) if event.across else found

    def _meetings_across(
        self, focal: Individual, group: str, body: Callable[[Individual], Expr]
    ) -> Expr:
        """With those at the link's other end. Their varying traits are left unsummed."""
        terms = []
        for index in self.members(group):
            others = state(index) if focal.far else far(state(index))
            if index == focal.population:
                others = make("max", others - SELF * LOOP, 0)
            other = Individual(index, "partner", far=not focal.far)
            terms.append(make("weigh", others, body(other)) / SIZE)
        return total(terms)

    def _meetings(self, focal: Individual, group: str, body: Callable[[Individual], Expr]) -> Expr:
        """The body summed over everybody in the group but the focal individual, per unit size."""
        terms = []
        for index in self.members(group):
            if index != focal.population:
                terms.append(self._sum(index, Scope((focal,)), body))
            elif index in self._mixed:
                itself = make("weigh", SELF, body(replace(focal, deviant=False)))
                terms.append(
                    where(state(index), self._sum(index, Scope((focal,)), body) - itself, 0)
                )
            else:
                others = make("max", state(index) - SELF, 0)
                terms.append(make("weigh", others, body(Individual(index))))
        return total(term / SIZE for term in terms)

    def _once(self, path: str, who: Individual | None, compute: Callable[[], Expr]) -> Expr:
        if (path, who) not in self._known:
            with self._watching_for_cycles(path):
                self._known[path, who] = compute()
        return self._known[path, who]

    @contextmanager
    def _watching_for_cycles(self, path: str) -> Iterator[None]:
        if path in self._open:
            loop = [*self._open[self._open.index(path) :], path]
            field = next((each for each in loop if "(" not in each), "events")
            raise InputError(
                f"{self.spec.locate(field)}: this depends on itself: {' -> '.join(loop)}. Break "
                'the circle; for a choice consistent with everyone\'s, use "optimal".'
            )
        self._open.append(path)
        try:
            yield
        finally:
            self._open.pop()


@dataclass(frozen=True)
class Reader:
    """Resolves a formula that is nobody's own, such as a condition. Threads may share it."""

    spec: Spec
    varying: frozenset[TraitKey]
    chosen: Mapping[TraitKey, Expr]

    def __call__(self, formula: Expr) -> Expr:
        return Resolver(self.spec, self.varying, self.chosen).formula(formula)


def _recast(root: Expr, role: str, new_role: str) -> Expr:
    renamed = {each: var(new_role, each.data[1]) for each in variables([root], role)}
    return substitute([root], renamed)[0] if renamed else root


def _summed(population: int, basis: Expr, role: str) -> Expr:
    """A basis summed over individuals: a running total where it reads their traits alone."""
    if basis is ONE:
        return state(population)
    if basis.kinds <= {role, "input"}:
        return var("moment", (population, _recast(basis, role, "member")))
    (body,), context = close_over([basis], {role})
    # The count is an argument too, since a node without any would pass for a variable.
    return make(
        "each", *context, state(population), data=(population, _recast(body, role, "member"))
    )
