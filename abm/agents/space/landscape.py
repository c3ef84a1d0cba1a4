"""A community in space: each animal is at a site, and each site is a cell of a Mesa space."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.agents.community import Community
from abm.agents.events.formulas import formula
from abm.agents.population import AgentPopulation, Values
from abm.agents.space.grid import discrete_space
from abm.agents.space.rates import SiteRates
from abm.agents.space.readings import Average, reader
from abm.engines.diagnosis import failure
from abm.errors import InputError, SimulationError
from abm.expressions.algebra import variables
from abm.expressions.graph import Expr
from abm.expressions.parser import DRAW
from abm.model.measures import measured
from abm.model.resolve import TraitKey
from abm.model.space.individuals import require_shared_sums
from abm.model.space.template import build_template
from abm.model.spec import Spec
from abm.model.system import System
from abm.problems import shown

if TYPE_CHECKING:
    from abm.agents.animal import Animal
    from abm.agents.ecosystem import Ecosystem


class Site:
    """`state` and `populations` are as a community's, for those who are here.

    `leaving` and `reaching` list its links as (the site at the other end, weight), without those of
    weight 0. `running` adds up the weights of the former.
    """

    def __init__(self, index: int, cell: Any, community: Community) -> None:
        self.index, self.cell = index, cell
        self.state = [0.0] * len(community.system.states)
        self.populations = [
            AgentPopulation(each.index, declared, each.species, each.agent_class)
            for each, declared in zip(community.populations, community.spec.populations)  # noqa: B905
        ]
        self.leaving: list[tuple[int, float]] = []
        self.reaching: list[tuple[int, float]] = []
        self.running: list[float] = []


class Landscape(Community):
    """`system` is one site's, while `state` and `populations` are of all the sites together.

    Whoever follows the sites has a set in `changed`, which gains the number of each site that
    changes. Newborns go to the `nursery`, and formulas with draws are read at `_drawing`.
    """

    rates: SiteRates | None  # type: ignore[assignment]

    def __init__(
        self, model: Ecosystem, spec: Spec, classes: Sequence[type[Animal]], label: str
    ) -> None:
        assert spec.space is not None
        self.space, self.sites = spec.space, list[Site]()
        self.changed: dict[Hashable, set[int]] = {}
        self.averages: dict[Expr, Average] = {}
        self._columns: dict[Expr, list[float]] = {}
        super().__init__(model, spec, classes, label)
        model.grid, cells = discrete_space(self.space, model.random)
        self.sites = [Site(index, cell, self) for index, cell in enumerate(cells)]
        self._by_coordinate = {site.cell.coordinate: site for site in self.sites}
        self.nursery = self._drawing = self.sites[0]
        first, targets, weights = (each.tolist() for each in self.space.links)
        for site, (begin, end) in zip(self.sites, pairwise(first), strict=True):
            links = zip(targets[begin:end], weights[begin:end], strict=True)
            site.leaving = [(target, weight) for target, weight in links if weight > 0]
            site.running = [*accumulate(weight for _, weight in site.leaving)]
            for target, weight in site.leaving:
                self.sites[target].reaching.append((site.index, weight))

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"averages": {}, "template": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.template = build_template(self.spec, self.system.varying)

    def _system(self, varying: frozenset[TraitKey]) -> System:
        self.template = template = build_template(self.spec, varying)
        system, process = template.system, template.process
        followed = [e for each in system.reactions for e in (each.intensity, each.offspring)]
        followed += [process.enabled, *(each.trigger.guard for each in template.local)]  # type: ignore[union-attr]
        sampled = [*template.formulas, *system.traits.values(), *process.system.measures.values()]
        require_shared_sums(self.spec, followed, sampled)
        return measured(system, self.spec)

    def prepared(self) -> SiteRates:  # type: ignore[override]
        self.rates = self.rates or SiteRates(self)
        return self.rates

    def total_rate(self) -> float:
        return self.prepared().refreshed()

    def measure(self, name: str) -> float:
        return self.value(self.template.process.system.measures[name])

    def review(self) -> None:
        self.prepared().review()

    def reader(self, part: Expr) -> Any:
        return reader(self, part)

    def column(self, variable: Expr) -> list[float]:
        """A site value, by site."""
        if variable not in self._columns:
            self._columns[variable] = self.space.column(variable).astype(float).tolist()
        return self._columns[variable]

    def touch(self, site: Site) -> None:
        for each in self.changed.values():
            each.add(site.index)

    def take_changed(self, follower: Hashable, radius: int) -> Iterable[int]:
        """The sites within so many links of those that have changed since it last asked."""
        found = self.changed.get(follower)
        self.changed[follower] = set()
        if found is None:
            return range(len(self.sites))
        for _ in range(radius):
            near = (self.sites[index] for index in found)
            found = found | {other for e in near for other, _ in (*e.leaving, *e.reaching)}
        return sorted(found)

    def start_lags(self) -> None:
        for lag in self.system.lags:
            starts = [self.value_at(site, lag.start) for site in self.sites]
            for site, start in zip(self.sites, starts, strict=True):
                site.state[lag.index] = start
                self.touch(site)

    def place(self, animal: Animal, cell: Any) -> None:
        """Give a newcomer its site."""
        if cell is not None:
            animal._site = self._site_of(cell)
        elif hasattr(animal, "_values"):
            animal._site = self.nursery
        elif animal._site is None:
            animal._site = self.model.random.choice(self.sites)
        self._drawing = animal._site

    def found(self, members: AgentPopulation, site: Site) -> None:
        """Bring a founder in. Its site is set first, so a subclass need not pass it along."""
        founder = members.agent_class.__new__(members.agent_class)
        founder._site = site
        members.agent_class.__init__(founder, self.model, members.name)

    def expect_newborns(self, site: Site) -> None:
        self.nursery = self._drawing = site

    def give_birth(self, members: AgentPopulation, parent: Animal | None, values: Values) -> None:
        super().give_birth(members, parent, values)
        self._drawing = self.nursery

    def migrate(self, animal: Animal, members: AgentPopulation, taken: Values) -> None:
        self._drawing = animal._site
        super().migrate(animal, members, taken)

    def join(self, animal: Animal) -> None:
        if animal._population.unused:  # no rate is left out here, so none need be bound afresh
            animal._population.unused = False
        super().join(animal)
        self._arrive(animal)

    def leave(self, animal: Animal) -> None:
        super().leave(animal)
        self._depart(animal)

    def send(self, animal: Animal, cell: Any) -> None:
        """Move it to another cell, with its traits, its age and its delays."""
        site = self._site_of(cell)
        if animal.died is None:
            self._depart(animal)
            animal._site = site
            self._arrive(animal)

    def _arrive(self, animal: Animal) -> None:
        site, index = animal._site, animal._population.index
        members = site.populations[index]
        animal._seat = len(members.animals)
        members.animals.append(animal)
        site.state[index] += 1.0
        if members.watched:
            members.count_in(animal._values)
        site.cell.add_agent(animal)
        self.touch(site)

    def _depart(self, animal: Animal) -> None:
        site, index = animal._site, animal._population.index
        members = site.populations[index]
        last = members.animals.pop()
        if last is not animal:
            members.animals[animal._seat], last._seat = last, animal._seat
        site.state[index] -= 1.0
        if members.watched:
            members.count_out(animal._values)
        site.cell.remove_agent(animal)
        self.touch(site)

    def _site_of(self, cell: Any) -> Site:
        site = self._by_coordinate.get(getattr(cell, "coordinate", None))
        if site is None or site.cell is not cell:
            raise InputError(
                f"cell: expected a cell of this model's grid, not {shown(cell)}. Take one from "
                "model.grid, or call remove() to take the animal away."
            )
        return site

    def value_at(self, site: Site, outputs: Expr | tuple[Expr, ...], **more: Any) -> Any:
        """Of one site's formulas, now. `more` are further kinds of variable."""
        if ("here", outputs) not in self._rules:
            kinds = (f"{kind}=None" for kind in ("horizon", "memory", "actor", "draws", "there"))
            self._rules["here", outputs] = formula(self, outputs, "time", "here", *kinds)
        return self._rules["here", outputs](self.time, site, **more)

    def trait(self, animal: Animal, name: str) -> float:
        if name in animal._values:
            return animal._values[name]
        rule = self.system.traits[animal._population.index, name]
        return self.value_at(animal._site, rule, actor=animal._values)

    def draw(self, drawn: Expr, values: Values) -> float:
        if drawn not in self._draws:
            self._draws[drawn] = [each.data[1] for each in variables([drawn], DRAW)]
        draws = {key: 1.0 - self.model.random.random() for key in self._draws[drawn]}
        return self.value_at(self._drawing, drawn, actor=values, draws=draws)

    def failure_at(self, site: Site, path: str, problem: str) -> SimulationError:
        who = f"{self.label}, at site {self.space.label(site.index)}"
        densities = np.array(site.state) / self.spec.size
        return failure(self.spec, path, problem, densities, self.time, who)

    def _unbind(self) -> None:
        super()._unbind()
        self.averages, self.changed = {}, {}
        for members in (each for site in self.sites for each in site.populations):
            members.moments = {}
