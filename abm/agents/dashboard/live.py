"""One run as the page shows it: an Ecosystem, its mean field, and what there is to say of them."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from abm.agents.animal import Animal
from abm.agents.community import SEVERAL_EQUILIBRIA, Community
from abm.agents.ecosystem import Ecosystem, column
from abm.agents.population import AgentPopulation
from abm.errors import InputError, SimulationError
from abm.model.history import too_late
from abm.model.spec import ADD, Action, Amount, Intervention, Spec
from abm.problems import is_number, shown
from abm.scenario.overrides import read_value
from abm.scenario.scenario import Scenario, spec_of

_MOST_ANIMALS = 1_000_000
_MEAN_FIELD_POINTS = 601


@dataclass(frozen=True)
class Setup:
    """What the dashboard was started with."""

    scenario: Scenario
    seed: int
    method: str

    def controls(self) -> dict[str, tuple[str, float]]:
        """Each control's label and first value, by a key that no scenario's name can clash with."""
        spec = spec_of(self.scenario)
        run = {"run.size": spec.size, "run.until": spec.until}
        return {
            "run.seed": ("seed", self.seed),
            **{key: (key.removeprefix("run."), value) for key, value in run.items()},
            **{f".{name}": (name, value) for name, value in spec.parameters.items()},
        }


class MeanFieldPath(NamedTuple):
    """Densities by time and population, or None. The notes say why, or what to bear in mind."""

    times: np.ndarray
    densities: np.ndarray | None
    notes: list[str]


class Snapshot(NamedTuple):
    """Everything that the page draws, as it was at one moment.

    `traits` holds, for each population, each trait's value in every living animal.
    """

    spec: Spec
    seed: int
    now: float
    times: list[float]
    densities: list[list[float]]
    counts: list[int]
    traits: list[dict[str, np.ndarray]]
    mean_field: MeanFieldPath
    notes: list[str]


class Live:
    """What SolaraViz steps and resets. It never raises our errors, but keeps them as `problem`.

    The keywords are the texts in the controls. `snapshot` is None if they make no model.
    """

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        self.steps, self.time, self.running = 0, 0.0, False
        self.problem: str | None = None
        self.snapshot: Snapshot | None = None
        self._lock = threading.Lock()
        self._notes: list[str] = []
        # Reset does not stop SolaraViz's playing thread, which would take one step of the new run.
        self._stale = {each for each in threading.enumerate() if type(each) is threading.Thread}
        self._stale.discard(threading.current_thread())
        try:
            self._seed = whole_number("seed", kwargs.pop("run.seed", setup.seed))
            settings = {key.removeprefix("."): text for key, text in kwargs.items()}
            scenario = checked_scenario(setup.scenario, settings)
            self._model = Ecosystem(scenario, setup.method, self._seed)
        except (InputError, SimulationError) as error:
            self.problem = str(error)
            return
        self._spec = spec_of(scenario)
        self._mean_field = _mean_field(self._spec)
        self._look()

    def step(self) -> None:
        with self._lock:
            if not self.running or threading.current_thread() in self._stale:
                return
            try:
                self._model.step()
            except (InputError, SimulationError) as error:
                self.problem = str(error)
            self._look()

    def drop_in(self, population: str, count: Any, traits: Mapping[str, Any]) -> None:
        """Add animals now. Raises InputError for a bad count or trait, and then adds nobody."""
        number = whole_number("how many", count, least=1, most=_MOST_ANIMALS)
        with self._lock:
            community = self._model._community
            members = community.population(population)
            changes = {name: read_value(text) for name, text in traits.items()}
            values = community.revised(members, members.values, changes)
            for _ in range(number):
                Animal(self._model, population).traits = values
            if values == members.values:
                self._follow(population, number)
            else:
                note = "The mean field leaves out animals dropped in with traits of their own."
                self._notes = [note]
            self._look()

    def _follow(self, population: str, count: int) -> None:
        """Give the mean field the same addition."""
        spec, now = self._spec, self._model.now
        action = Action(ADD, population, "count", Amount(count, count / spec.size))
        addition = Intervention(len(spec.interventions) + 1, (action,), (now,))
        self._spec = replace(spec, interventions=(*spec.interventions, addition))
        self._mean_field = _mean_field(self._spec)

    def _look(self) -> None:
        model, names = self._model, self._spec.names
        community, recorded = model._community, model.datacollector.model_vars
        self.steps, self.time = model.steps, model.now
        self.running = model.running and self.problem is None
        notes = [*self._mean_field.notes, *too_late(self._spec), *self._notes]
        if community.several:
            notes.append(f"At times {SEVERAL_EQUILIBRIA}")
        if model.stop_reason == "cap":
            notes.append(f"The run stopped at the cap of {self._spec.cap:g} animals.")
        self.snapshot = Snapshot(
            spec=self._spec,
            seed=self._seed,
            now=model.now,
            times=[*recorded["time"], model.now],
            densities=[[*recorded[column(name)], model.density(name)] for name in names],
            counts=[len(members.animals) for members in community.populations],
            traits=[_played(community, members) for members in community.populations],
            mean_field=self._mean_field,
            notes=notes,
        )


def _played(community: Community, members: AgentPopulation) -> dict[str, np.ndarray]:
    """A best response is worked out once for all the animals that are alike."""
    groups = members.alike()
    sizes = np.array([len(group) for group in groups], int)
    return {
        name: np.repeat([community.trait(group[0], name) for group in groups], sizes)
        for name in members.species.traits
    }


def _mean_field(spec: Spec) -> MeanFieldPath:
    from abm.engines import ode as mean_field
    from abm.engines import trait_grid
    from abm.model.history import evolving

    times, notes = np.linspace(spec.start, spec.until, _MEAN_FIELD_POINTS), []
    try:
        if evolving(spec):
            trajectory, _, note = trait_grid.solve(spec, times)
            notes.append(note)
        else:
            trajectory = mean_field.solve(spec, times)
    except (InputError, SimulationError) as error:
        return MeanFieldPath(times, None, [f"There is no mean field. {error}"])
    if trajectory is None:
        return MeanFieldPath(times, None, notes)
    return MeanFieldPath(times, trajectory.densities, [*notes, *trajectory.notes])


def checked_scenario(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    scenario = scenario.set(settings)
    animals = sum(population.start.count for population in spec_of(scenario).populations)
    if animals > _MOST_ANIMALS:
        raise InputError(
            f"size: {animals:,} animals are more than the dashboard's limit of "
            f"{_MOST_ANIMALS:,}. Lower the size."
        )
    return scenario


def whole_number(name: str, given: Any, least: int = 0, most: int | None = None) -> int:
    value = read_value(given)
    if not is_number(value) or value != int(value) or not least <= value <= (most or value):
        limits = f"from {least}" + (f" to {most:,}" if most else "")
        raise InputError(f"{name}: expected a whole number {limits}, not {shown(value)}.")
    return int(value)
