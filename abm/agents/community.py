"""The state of a Mesa run: who is alive in which population, the time and the parameters."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.agents.events.audit import audit
from abm.agents.events.formulas import Formula, formula
from abm.agents.events.rates import FAILED, Rates
from abm.agents.lives import Lives
from abm.agents.population import AgentPopulation, Values, reflected
from abm.engines.diagnosis import failure
from abm.errors import InputError, ModelWarning, SimulationError
from abm.expressions.algebra import variables
from abm.expressions.graph import Expr
from abm.expressions.parser import DRAW
from abm.machine import free_memory
from abm.model.changes.triggers import RUN_SIZE
from abm.model.history import evolving, gene_pools
from abm.model.lives import histories
from abm.model.measures import measured
from abm.model.resolve import TraitKey
from abm.model.spec import Spec
from abm.model.system import System, build_system, inputs, number
from abm.problems import is_number, shown, suggestion
from abm.scenario.decoding import plain

if TYPE_CHECKING:
    from abm.agents.animal import Animal
    from abm.agents.ecosystem import Ecosystem

SEVERAL_EQUILIBRIA = (
    "the best responses have several equilibria. The one that the middle of the traits' ranges "
    "leads to is played."
)

_BYTES_PER_AGENT = 1000


class CapPassedError(Exception):
    """Ends the event loop, after the event that took the total past `run.cap`."""


class Community:
    """`state` holds each population's count, lagging trait and tally, as formulas read them.

    Any change sets `disturbed`, and a trait beyond its span sets `widened`. The event loops clear
    these flags, to learn whether what they worked out earlier still holds. `rates` is None when
    the formulas must be bound afresh. `label` names the run in messages. If there is an `alerted`,
    the loops ask it after each event, and hand over to the interventions when it says so.
    """

    def __init__(
        self, model: Ecosystem, spec: Spec, classes: Sequence[type[Animal]], label: str
    ) -> None:
        self.model, self.spec, self.label = model, spec, label
        self.populations = [
            AgentPopulation(index, population, spec.species[population.species], classes[index])
            for index, population in enumerate(spec.populations)
        ]
        self._named = {members.name: members for members in self.populations}
        varying = frozenset(evolving(spec) if histories(spec) else ())
        self.system = self._system(varying)
        self.state = [0.0] * len(self.system.states)
        self.time, self.total, self.events = spec.start, 0, 0
        self._room = free_memory() // _BYTES_PER_AGENT
        self.limit = min(spec.cap, self._room)
        self.disturbed = self.widened = self.several = False
        self.rates: Rates | None = None
        self.alerted: Callable[[], bool] | None = None
        self._rules: dict[Hashable, Formula] = {}
        self._draws: dict[Expr, list[Any]] = {}
        self.lives = Lives(self)
        self.set_parameters(spec.parameters)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"rates": None, "_rules": {}}  # they hold generated functions

    def _system(self, varying: frozenset[TraitKey]) -> System:
        return measured(build_system(self.spec, varying), self.spec)

    def population(self, name: Any) -> AgentPopulation:
        if not isinstance(name, str) or name not in self._named:
            raise InputError(
                f"unknown population {shown(name)}. {suggestion(str(name), self._named)}"
            )
        return self._named[name]

    def prepared(self) -> Rates:
        self.rates = self.rates or Rates(self)
        return self.rates

    def total_rate(self) -> float:
        """Of all events now, or a bound on that."""
        return self.prepared().levels(self.time, self.time)[-1]

    def measure(self, name: str) -> float:
        return self.value(self.system.measures[name])

    def review(self) -> None:
        """An animal whose rate is negative, or whose rule is out of range, may never be drawn."""
        if self.prepared().doubt(self.time):
            audit(self, most=2 * self.total)

    def set_parameters(self, parameters: Mapping[str, float]) -> None:
        values = inputs(self.spec, parameters) | {RUN_SIZE: self.spec.size}
        mutations = [self._mutations(members, values) for members in self.populations]
        self._let_vary({(i, each[0]) for i, listed in enumerate(mutations) for each in listed})
        self.parameters, self.inputs = dict(parameters), values
        for members, listed in zip(self.populations, mutations, strict=True):
            members.mutations = listed
        self._unbind()

    def start_lags(self) -> None:
        """Lagging traits begin at the best response."""
        for lag in self.system.lags:
            self.state[lag.index] = formula(self, lag.start, "time")(self.time)

    def join(self, animal: Animal) -> None:
        members = animal._population
        if members.unused:
            members.unused, self.rates = False, None
        animal._place = len(members.animals)
        members.animals.append(animal)
        self.state[members.index] += 1.0
        self.total += 1
        self.disturbed = True
        if members.watched and members.count_in(animal._values):
            self.widened = True

    def leave(self, animal: Animal) -> None:
        members = animal._population
        last = members.animals.pop()
        if last is not animal:
            members.animals[animal._place], last._place = last, animal._place
        self.state[members.index] -= 1.0
        self.total -= 1
        self.disturbed = True
        if members.watched:
            members.count_out(animal._values)

    def move(self, animal: Animal, members: AgentPopulation, values: Values) -> None:
        if animal.died is None:
            self.leave(animal)
            animal._population, animal._values = members, values
            self.join(animal)

    def migrate(self, animal: Animal, members: AgentPopulation, taken: Values) -> None:
        """It joins a population anew, with that one's traits but for those `taken` along."""
        delayed = animal._population.delays or members.delays
        self.move(animal, members, self.lives.values(members, animal.born, taken))
        if delayed:
            self.lives.wind(animal)

    def give_birth(self, members: AgentPopulation, parent: Animal | None, values: Values) -> None:
        if members.mutations and parent is not None:
            values = self._mutated(members, values)
        # Its heritage is in place before __init__, so a subclass need not pass it along.
        newborn = members.agent_class.__new__(members.agent_class)
        newborn._population, newborn._values = members, values
        newborn.parent = None if parent is None else parent.unique_id
        members.agent_class.__init__(newborn, self.model, members.name)
        newborn.on_birth(parent)

    def check_memory(self, more: int) -> None:
        if self.total + more > self._room:
            raise SimulationError(
                f"{self.total + more:,} agents would not fit in memory. Lower run.size or run.cap, "
                "or use abm.run, which keeps counts."
            )

    def check_room(self) -> None:
        self.check_memory(0)
        if self.total > self.spec.cap:
            raise CapPassedError

    def heed(self, alarm: float) -> None:
        if alarm == FAILED:
            audit(self, failed=True)
        elif alarm and not self.several:
            self.several = True
            warnings.warn(
                f"at t = {self.time:.6g} {SEVERAL_EQUILIBRIA}", ModelWarning, stacklevel=2
            )

    def trait(self, animal: Animal, name: str) -> float:
        if name in animal._values:
            return animal._values[name]
        key = (animal._population.index, name)
        if key not in self._rules:
            self._rules[key] = formula(self, self.system.traits[key], "time", "actor")
        return self._rules[key](self.time, animal._values)

    def value(self, outputs: Expr | tuple[Expr, ...], **more: Any) -> Any:
        """Of formulas that are nobody's own, now. `more` are further kinds of variable."""
        if outputs not in self._rules:
            self._rules[outputs] = formula(self, outputs, "time", "horizon=None", "memory=None")
        return self._rules[outputs](self.time, **more)

    def draw(self, drawn: Expr, values: Values) -> float:
        """A formula's value for an animal with those traits, with its draws made afresh."""
        if (DRAW, drawn) not in self._rules:
            self._rules[DRAW, drawn] = formula(self, drawn, "time", "actor", "draws")
            self._draws[drawn] = [each.data[1] for each in variables([drawn], DRAW)]
        draws = {key: 1.0 - self.model.random.random() for key in self._draws[drawn]}
        return self._rules[DRAW, drawn](self.time, values, draws)

    def failure(self, path: str, problem: str) -> SimulationError:
        densities = np.array(self.state) / self.spec.total_size
        return failure(self.spec, path, problem, densities, self.time, self.label)

    def revised(
        self, members: AgentPopulation, values: Values, changes: Mapping[str, Any]
    ) -> Values:
        """The values after a user's changes, which the rates will tell apart from then on."""
        changed = {name: _checked(members, name, plain(value)) for name, value in changes.items()}
        values, shares = values | changed, members.species.shares
        if shares and all(name in values for name in shares):
            whole = sum(values[name] for name in shares)
            if abs(whole - 1) > 1e-9:
                raise InputError(
                    f"the shares {', '.join(shares)} would sum to {whole:.10g}, not 1. "
                    "Change them together, with traits.update(...)."
                )
        self._let_vary({(members.index, n) for n in changed if changed[n] != members.values[n]})
        return values

    def _let_vary(self, traits: set[TraitKey]) -> None:
        if not traits <= self.system.varying:
            reached = (key for pool in gene_pools(self.spec) if traits & {*pool} for key in pool)
            varying = self.system.varying.union(reached)
            self.system = self._system(varying)
            self._unbind()

    def _unbind(self) -> None:
        self.rates, self._rules, self.disturbed = None, {}, True
        for members in self.populations:
            members.moments = {}

    def _mutations(
        self, members: AgentPopulation, values: Mapping[Any, float]
    ) -> list[tuple[str, float, float]]:
        found = []
        for trait, mutation in members.species.mutation.items():
            chance, sd = (number(self.spec, e, values) for e in (mutation.chance, mutation.sd))
            if not (0 <= chance <= 1 and 0 <= sd < float("inf")):
                raise InputError(
                    f"{self.spec.locate(f'species.{members.species.name}.mutation.{trait}')}: the "
                    f"chance has become {chance:g} and the sd {sd:g}. Keep the chance from 0 to 1, "
                    "and the sd at 0 or more."
                )
            if chance and sd and trait in members.values:
                found.append((trait, chance, sd))
        return found

    def _mutated(self, members: AgentPopulation, values: Values) -> Values:
        random = self.model.random
        for trait, chance, sd in members.mutations:
            if random.random() < chance:
                value = reflected(random.gauss(values[trait], sd), *members.species.traits[trait])
                values = values | {trait: value}
        return values


def _checked(members: AgentPopulation, name: str, value: Any) -> float:
    traits = members.species.traits
    if name not in traits:
        raise InputError(
            f"{members.name} has no trait {shown(name)}. {suggestion(str(name), traits)}"
        )
    if name not in members.values:
        raise InputError(
            f"{members.name}.{name} follows a rule or a best response, so one animal cannot set "
            "it. Move the animal to a population in which the trait is a number."
        )
    low, high = traits[name]
    if not is_number(value) or not low <= value <= high:
        raise InputError(
            f"{members.name}.{name}: expected a number in [{low:g}, {high:g}], not {shown(value)}."
        )
    return float(value)
