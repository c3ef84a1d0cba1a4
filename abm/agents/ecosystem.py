"""The Mesa model."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import mesa
import numpy as np

from abm.agents import mesa_versions
from abm.agents.animal import Animal, expose_traits
from abm.agents.community import CapPassedError, Community
from abm.agents.interventions import Interventions
from abm.agents.loops.gillespie import Gillespie
from abm.agents.loops.leaping import AgentLeaper
from abm.agents.space.interventions import SiteInterventions
from abm.agents.space.landscape import Landscape
from abm.agents.space.loop import SiteGillespie
from abm.engines.rehearsal.poles import check_integrable
from abm.errors import InputError, ModelWarning
from abm.model.history import too_late
from abm.model.lives import timed_lives
from abm.model.spec import Spec
from abm.problems import is_number, shown, suggestion
from abm.scenario.catalogue import ScenarioLike, draft
from abm.scenario.decoding import plain
from abm.scenario.scenario import Scenario, spec_of, with_settings

METHODS: dict[str, type[Gillespie | AgentLeaper]] = {"exact": Gillespie, "tau": AgentLeaper}


class Ecosystem(mesa_versions.Model):
    """A scenario as a Mesa model. Each `step` advances it by one sampling interval.

    `preset` applies first, then `set`, then any other keywords, which are keys as for `set`.
    `agent_class` is a subclass of Animal, or a dict of them by species or population. The
    reporters join "time", the densities and the measures in `datacollector`. With `step_agents`,
    each step also calls every living animal's `step`, before data are collected.

    In space, `grid` is a Mesa discrete space, and either method makes every event exactly.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        method: str = "exact",
        rng: Any = None,
        *,
        preset: str | None = None,
        set: Mapping[str, Any] | None = None,
        agent_class: type[Animal] | Mapping[str, type[Animal]] = Animal,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        step_agents: bool = False,
        **settings: Any,
    ) -> None:
        scenario = draft(scenario, preset)
        if rng is None and "seed" not in scenario.parameters:
            rng = settings.pop("seed", None)
        if "step_agents" in scenario.parameters and not isinstance(step_agents, bool):
            settings["step_agents"], step_agents = step_agents, False
        self._declared = with_settings(scenario, {} if set is None else set).set(settings)
        self.step_agents = _checked_flag(step_agents)
        self._told_of_step = False
        spec, rng = spec_of(self._declared), _checked_rng(rng)
        check_integrable(spec)
        super().__init__(rng=rng)
        label = f"the Mesa model with rng={rng}" if isinstance(rng, int) else "the Mesa model"
        self._populate(spec, agent_classes(spec, agent_class), label, checked_method(method), rng)
        self._sample = 0
        self.stop_reason: str | None = None
        self.datacollector = mesa.DataCollector(
            model_reporters=_reporters(spec) | dict(model_reporters or {}),
            agent_reporters=agent_reporters,
        )
        self._expose_traits()
        self._go_to(spec.start)
        if sampling_time(spec, 0) > spec.start:
            self._go_to(sampling_time(spec, 0))
        if spec.points == 1 and self.stop_reason is None:
            self.running, self.stop_reason = False, "until"
        self._warn_of_unused_step()
        self.datacollector.collect(self)

    def _populate(
        self, spec: Spec, classes: list[type[Animal]], label: str, method: str, rng: Any
    ) -> None:
        self._community: Community
        self._loop: Gillespie | AgentLeaper | SiteGillespie
        self._interventions: Interventions
        if spec.space:
            self._community = landscape = Landscape(self, spec, classes, label)
            self._loop = SiteGillespie(landscape)
            self._interventions = SiteInterventions(landscape, rng)
            return
        self._community = community = Community(self, spec, classes, label)
        # Every birth changes the bounds that a leap holds steady, and every delay cuts it short.
        self._loop = (Gillespie if timed_lives(spec) else METHODS[method])(community)
        self._interventions = Interventions(community, rng)

    @property
    def now(self) -> float:
        """The time in the scenario. Mesa's own `steps` and `time` count calls of `step`."""
        return self._community.time

    @property
    def event_count(self) -> int:
        """How many events have happened."""
        return self._community.events

    @property
    def parameters(self) -> Parameters:
        """The parameters in force. Setting an item, or `update`, changes the rates from now on."""
        return Parameters(self._declared, self._community)

    def density(self, group: str) -> float:
        """The number of animals in a population or species, divided by the size of all sites."""
        spec = self._community.spec
        if not (members := spec.members(group)):
            known = dict.fromkeys([*spec.names, *spec.species])
            raise InputError(f"unknown group {shown(group)}. {suggestion(str(group), known)}")
        return sum(self._community.state[index] for index in members) / spec.total_size

    def step(self) -> None:
        """Advance to the next sampling time and collect data. Past the cap, nothing happens."""
        if self.stop_reason == "cap":
            return
        spec, sample = self._community.spec, self._sample + 1
        self._go_to(sampling_time(spec, sample))
        self._sample = sample
        if self.stop_reason != "cap":
            self._step_animals()
        if sample == spec.points - 1 and self.stop_reason is None:
            self.running, self.stop_reason = False, "until"
            for note in too_late(spec):
                warnings.warn(note, ModelWarning, stacklevel=2)
        self.datacollector.collect(self)
        if not self.running:
            mesa_versions.show_last_sample_to_batch_run(self)

    def _step_animals(self) -> None:
        self._warn_of_unused_step()
        if self.step_agents:
            animals = [
                animal
                for population in self._community.populations
                for animal in population.animals
            ]
            self.random.shuffle(animals)
            for animal in animals:
                if animal.died is None:
                    animal.step()
            self._go_to(self.now)  # what they did may set off a trigger

    def _warn_of_unused_step(self) -> None:
        if self.step_agents or self._told_of_step:
            return
        for kind in (
            *(population.agent_class for population in self._community.populations),
            *self.agent_types,
        ):
            if issubclass(kind, Animal) and kind.step is not Animal.step:
                self._told_of_step = True
                warnings.warn(
                    f"{kind.__name__}.step() is not called by the model. To have it called once "
                    "in each step, make the Ecosystem with step_agents=True.",
                    ModelWarning,
                    stacklevel=3,
                )
                return

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._expose_traits()

    def _expose_traits(self) -> None:
        species = spec_of(self._declared).species.values()
        expose_traits(name for each in species for name in each.traits)

    def _go_to(self, time: float) -> None:
        community = self._community
        try:
            self._interventions.attend()
            while community.time < time:
                self._loop.advance(self._interventions.pause(time))
                community.lives.attend()
                self._interventions.attend()
        except CapPassedError:
            self.running, self.stop_reason = False, "cap"
            warnings.warn(
                f"{community.label} stopped at t = {self.now:.6g}, with more animals than the cap "
                f"of {community.spec.cap:g}. Raise run.cap to go further.",
                ModelWarning,
                stacklevel=3,
            )
            return
        if time > community.spec.start and (community.system.varying or community.system.aged):
            community.review()


def sampling_time(spec: Spec, sample: int) -> float:
    """Beyond the last, they go on at its spacing."""
    last = spec.points - 1
    if not spec.times:
        return spec.until if sample == last else spec.start + sample * (spec.duration / last)
    before, end = (spec.start, *spec.times[-2:])[-2:]
    return (
        spec.times[sample]
        if sample <= last
        else end + (sample - last) * (end - before or spec.duration)
    )


class Parameters(Mapping[str, float]):
    """A model's parameters, whose changes are checked as the scenario's own values were."""

    def __init__(self, scenario: Scenario, community: Community) -> None:
        self._scenario, self._community = scenario, community

    def __getitem__(self, name: str) -> float:
        return self._community.parameters[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._community.parameters)

    def __len__(self) -> int:
        return len(self._community.parameters)

    def __repr__(self) -> str:
        return repr(self._community.parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # a DataCollector copies it, and must not copy the model

    def __setitem__(self, name: str, value: float) -> None:
        self.update({name: value})

    def update(self, changes: Mapping[str, float] | None = None, /, **more: float) -> None:
        changes = {**(changes or {}), **more}
        for name in changes:
            if name not in self:
                raise InputError(f"unknown parameter {shown(name)}. {suggestion(str(name), self)}")
        self._community.set_parameters(self._scenario.set({**self, **changes}).parameters)


def checked_method(method: Any) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f'method: Mesa agents run by "exact" or "tau", not {shown(method)}.')
    return method


def _checked_flag(step_agents: Any) -> bool:
    if not isinstance(step_agents, bool | np.bool_):
        raise InputError(f"step_agents: expected True or False, not {shown(step_agents)}.")
    return bool(step_agents)


def _checked_rng(rng: Any) -> Any:
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return rng
    seed = secrets.randbits(32) if rng is None else plain(rng)
    if not is_number(seed) or seed != int(seed) or seed < 0:
        raise InputError(
            f"rng: expected a whole number from 0, or a NumPy generator, not {shown(seed)}."
        )
    return int(seed)


def agent_classes(spec: Spec, given: Any) -> list[type[Animal]]:
    """The class of each population's animals. A population's entry outranks its species'."""
    chosen = given if isinstance(given, Mapping) else dict.fromkeys(spec.species, given)
    groups = dict.fromkeys([*spec.species, *spec.names])
    for group, each in chosen.items():
        if group not in groups:
            hint = suggestion(str(group), groups)
            raise InputError(f"agent_class: unknown species or population {shown(group)}. {hint}")
        if not (isinstance(each, type) and issubclass(each, Animal)):
            raise InputError(f"agent_class: expected a subclass of Animal, not {shown(each)}.")
    return [chosen.get(each.name, chosen.get(each.species, Animal)) for each in spec.populations]


def column(population: str) -> str:
    """The data collector's name for a population's density."""
    return "time (density)" if population == "time" else population


def _reporters(spec: Spec) -> dict[str, Any]:
    densities = {column(name): partial(_density, index) for index, name in enumerate(spec.names)}
    measures = {column(name): partial(_measure, name) for name in spec.measures}
    return {"time": "now", **densities, **measures}


def _measure(name: str, model: Ecosystem) -> float:
    return model._community.measure(name)


def _density(index: int, model: Ecosystem) -> float:
    return model._community.state[index] / model._community.spec.total_size
