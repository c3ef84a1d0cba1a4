"""The Mesa agent."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import mesa

from abm.agents.population import AgentPopulation, Values

if TYPE_CHECKING:
    from abm.agents.ecosystem import Ecosystem


class Animal(mesa.Agent):
    """One individual. Making one adds it to the model, with its population's traits or those given.

    `born` and `died` are model times, `died` being None for the living. `parent` is the parent's
    `unique_id`, or None. Each trait is an attribute too. The `on_` methods are there to override.

    In space it is in a `cell` of the model's grid: the one given, or else one drawn evenly.
    """

    parent: int | None
    died: float | None
    _population: AgentPopulation
    _values: Values
    _place: int
    _stay = _seat = 0
    _site: Any = None

    def __init__(self, model: Ecosystem, population: str, **traits: Any) -> None:
        community: Any = model._community
        if community.spec.space:
            community.place(self, traits.pop("cell", None))
        self.born, self.died = community.time, None
        if not hasattr(self, "_values"):  # a newborn comes with its heritage
            self._population, self.parent = community.population(population), None
            self.born = community.lives.founders_birth(self._population)
            self._values = community.lives.values(self._population, self.born, {})
        if traits:
            self._values = community.revised(self._population, self._values, traits)
        community.join(self)
        if self._population.delays:
            community.lives.wind(self)
        super().__init__(model)

    @property
    def species(self) -> str:
        return self._population.species.name

    @property
    def population(self) -> str:
        """Setting it moves the animal, which takes the traits of its new population."""
        return self._population.name

    @population.setter
    def population(self, name: str) -> None:
        members = self.model._community.population(name)
        if members is not self._population:
            self.model._community.migrate(self, members, {})

    @property
    def traits(self) -> dict[str, float]:
        """What it plays now. Setting an item, or `update`, changes the animal."""
        return _Traits(self)

    @traits.setter
    def traits(self, changes: Mapping[str, float]) -> None:
        community = self.model._community
        if isinstance(changes, _Traits):  # a whole set also lists the traits that follow rules
            ruled = changes.keys() & self._population.species.traits.keys() - self._values.keys()
            changes = {name: value for name, value in changes.items() if name not in ruled}
        community.move(
            self, self._population, community.revised(self._population, self._values, changes)
        )

    def remove(self) -> None:
        """Take it out of the model. This does not call `on_death`."""
        if self.died is None:
            community = self.model._community
            self.died = community.time
            community.leave(self)
            super().remove()

    def step(self) -> None:
        """Called once in each step of an Ecosystem that was made with `step_agents=True`."""

    def on_birth(self, parent: Animal | None) -> None:
        """Called on each newborn of an event. An arrival has no parent."""

    def on_kill(self, victim: Animal) -> None:
        """Called on the actor of an event that had a victim."""

    def on_death(self, cause: str, killer: Animal | None) -> None:
        """Called once it has been removed. The cause is an event's name, or "intervention"."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.unique_id} of {self.population}>"


class _Traits(dict[str, float]):
    """A snapshot, so that a DataCollector can keep it, whose changes reach the animal."""

    def __init__(self, animal: Animal) -> None:
        trait = animal.model._community.trait
        super().__init__({name: trait(animal, name) for name in animal._population.species.traits})
        self._animal = animal

    def __setitem__(self, name: str, value: float) -> None:
        self.update({name: value})

    def update(self, *changes: Any, **more: float) -> None:  # type: ignore[override]
        self._animal.traits = dict(*changes, **more)
        super().update(self._animal.traits)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class _TraitAttribute:
    """Makes `animal.p` the trait p. For an animal without that trait it is a plain attribute."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, animal: Animal | None, owner: type) -> Any:
        if animal is None:
            return self
        if self._is_trait(animal):
            return animal.model._community.trait(animal, self.name)
        if self.name not in vars(animal):
            raise AttributeError(f"{owner.__name__!r} object has no attribute {self.name!r}")
        return vars(animal)[self.name]

    def __set__(self, animal: Animal, value: Any) -> None:
        if self._is_trait(animal):
            animal.traits = {self.name: value}
        else:
            animal.__dict__[self.name] = value

    def _is_trait(self, animal: Animal) -> bool:
        return hasattr(animal, "_population") and self.name in animal._population.species.traits


class _Cell(_TraitAttribute):
    """`animal.cell`, which is None once it has died. Without space, the name is the user's."""

    def __get__(self, animal: Animal | None, owner: type) -> Any:
        if animal is not None and animal._site is not None:
            return animal._site.cell if animal.died is None else None
        mixed_in = self._mixed_in(owner)
        return mixed_in.__get__(animal, owner) if mixed_in else super().__get__(animal, owner)

    def __set__(self, animal: Animal, value: Any) -> None:
        if animal._site is not None:
            if value is not None or animal.died is None:
                animal.model._community.send(animal, value)
        elif mixed_in := self._mixed_in(type(animal)):
            mixed_in.__set__(animal, value)
        else:
            super().__set__(animal, value)

    def _mixed_in(self, owner: type) -> Any:
        """The property of a further base class, such as Mesa's CellAgent."""
        found = getattr(super(Animal, owner), self.name, None)
        return found if isinstance(found, property) else None


Animal.cell = _Cell("cell")


def expose_traits(names: Iterable[str]) -> None:
    """Let `AgentSet.get`, `set` and reporters reach traits by name, unless the name is taken.

    `__getattr__` and `__setattr__` would do the same, but would slow every other attribute.
    """
    for name in names:
        taken = name in ("born", "model", "pos", "unique_id") or name.startswith("_")
        if not taken and not hasattr(Animal, name):
            setattr(Animal, name, _TraitAttribute(name))
