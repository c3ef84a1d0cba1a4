"""One run as the page shows it: an Ecosystem, its mean field, and what there is to say of them."""

from __future__ import annotations

import csv
import io
import math
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from abm.agents.animal import Animal
from abm.agents.community import SEVERAL_EQUILIBRIA, Community
from abm.agents.ecosystem import Ecosystem, column, sampling_time
from abm.agents.population import AgentPopulation
from abm.agents.weather import weather_key
from abm.commands.dashboard.recording import Recording
from abm.commands.shared.mean_field import try_mean_field
from abm.errors import InputError, SimulationError
from abm.model.history import too_late
from abm.model.lives import timed_lives
from abm.model.spec import Spec
from abm.problems import is_number, printable, shown
from abm.scenario.overrides import read_value
from abm.scenario.scenario import Scenario, spec_of

_MOST_ANIMALS, MOST_DOTS = 1_000_000, 30_000
_MEAN_FIELD_POINTS = 1501


@dataclass(frozen=True)
class Setup:
    """What a run starts from. `settings` are as typed, and keyed as for --set."""

    scenario: Scenario
    seed: int | str
    method: str
    agent_class: Any = Animal
    settings: Mapping[str, Any] = field(default_factory=dict)


class MeanFieldPath(NamedTuple):
    """Densities by time and population, or None. The notes say why, or what to bear in mind."""

    times: np.ndarray
    densities: np.ndarray | None
    notes: list[str]


class Snapshot(NamedTuple):
    """Everything that the page draws, as it was at one moment.

    `spec` has the parameters in force. `densities` is by time and population. `traits` holds, for
    each population, each trait's value in every living animal. In space, `animals` has a row of
    population, site and id for each, or for an even share of them.
    """

    spec: Spec
    seed: int
    now: float
    window: tuple[float, float]
    times: np.ndarray
    densities: np.ndarray
    counts: list[int]
    traits: list[dict[str, np.ndarray]]
    animals: np.ndarray
    mean_field: MeanFieldPath
    notes: list[str]


class Live:
    """A failure is kept as `problem`. `snapshot` is None if the setup makes no model.

    What the user does on the way joins `scenario` as interventions, which the mean field follows.
    """

    def __init__(self, setup: Setup) -> None:
        self.running = self.begun = False
        self.problem: str | None = None
        self.snapshot: Snapshot | None = None
        self._lock = threading.Lock()
        self._notes: dict[str, None] = {}
        self._solved: tuple[object, MeanFieldPath] | None = None
        with self._acting():
            self._seed = whole_number("seed", setup.seed)
            self.scenario = checked_scenario(setup.scenario, setup.settings)
            self._spec = spec = spec_of(self.scenario)
            self._model = model = Ecosystem(
                self.scenario,
                setup.method,
                self._seed,
                agent_class=setup.agent_class,
                step_agents=setup.agent_class is not Animal,
            )
            total_rate = model._community.total_rate()
            self._recording = Recording(spec, model.now, self._counts(), total_rate)
            self._look()

    @contextmanager
    def _acting(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except Exception as error:  # the user's own agents may raise anything
                ours = isinstance(error, InputError | SimulationError)
                self.problem = str(error) if ours else printable(repr(error), 600)
                self.running = False

    def step(self) -> None:
        """To the next sampling time, or in a long run across an eighth of the view."""
        if not self.running:
            return
        first, last = self._recording.window
        whole = last - first >= self._spec.duration
        self._go_on(min(self._next_sample(), math.inf if whole else self._after(1 / 8)), math.inf)

    def play(self, share: float, seconds: float) -> None:
        """Across that share of the view, or for about that long."""
        self._go_on(self._after(share), time.monotonic() + seconds)

    def _after(self, share: float) -> float:
        first, last = self._recording.window
        return self._model.now + share * (last - first)

    def _next_sample(self) -> float:
        return sampling_time(self._spec, self._model._sample + 1)

    def _go_on(self, end: float, deadline: float) -> None:
        with self._acting():
            model, self.begun = self._model, True
            try:
                while self.running and model.running and model.now < end:
                    if (pause := min(model.now + self._recording.gap, end)) < self._next_sample():
                        model._go_to(pause)
                    else:
                        model.step()
                    self._record()
                    if time.monotonic() > deadline:
                        break
            finally:
                self._look()

    def set_parameter(self, name: str, given: Any) -> None:
        """From now on. Raises InputError for a bad value, and then changes nothing."""
        with self._lock:
            self._model.parameters[name] = given
            self._declare("set", name, self._model.parameters[name])
            self._look()

    def drop_in(self, population: str, count: Any, traits: Mapping[str, Any]) -> None:
        """Add animals now. Raises InputError for a bad count or trait, and then adds nobody."""
        number = whole_number("how many", count, least=1, most=_MOST_ANIMALS)
        with self._lock:
            community, self.begun = self._model._community, True
            members = community.population(population)
            changes = {name: read_value(text) for name, text in traits.items()}
            values = community.revised(members, members.values, changes)
            for _ in range(number):
                animal = members.agent_class(self._model, population)
                if values != members.values:
                    animal.traits = changes
            if values == members.values:
                self._declare("add", f"{population}.count", number)
            else:
                self._leave_out("animals dropped in with traits of their own")
            self._record()
            self._look()

    def _declare(self, verb: str, key: str, value: float) -> None:
        tables = self.scenario.to_dict()
        tables.setdefault("interventions", []).append({"at": self._model.now, verb: {key: value}})
        try:
            self.scenario = Scenario(tables)
        except InputError:
            self._leave_out(f"the change to {key}, which no intervention can make")

    def _leave_out(self, what: str) -> None:
        self._notes[f"The mean field and the scenario to download leave out {what}."] = None

    def data(self) -> str:
        """Every sample so far, as CSV."""
        with self._lock, io.StringIO() as text:
            writer, recording = csv.writer(text, lineterminator="\n"), self._recording
            writer.writerow(["time", *map(column, self._spec.names)])
            densities = np.array(recording.counts) / self._spec.total_size
            writer.writerows(np.column_stack([recording.times, densities]).tolist())
            return text.getvalue()

    def scenario_file(self) -> str:
        return tomli_w.dumps(self.scenario.to_dict())

    def _counts(self) -> list[int]:
        return [len(members.animals) for members in self._model._community.populations]

    def _record(self) -> None:
        self._recording.add(self._model.now, self._counts(), self._model.event_count)

    def _mean_field(self) -> MeanFieldPath:
        spec, window = spec_of(self.scenario), self._recording.window
        if self._solved is None or self._solved[0] != (spec, window):
            times = np.linspace(*window, _MEAN_FIELD_POINTS)
            weather = weather_key(self._model._community, self._seed)
            found = try_mean_field(replace(spec, until=window[1]), times, weather=weather)
            densities = None if found.path is None else found.path.densities
            notes = [*found.doubts, *(found.notes if densities is None else ())]
            self._solved = (spec, window), MeanFieldPath(times, densities, [*filter(None, notes)])
        return self._solved[1]

    def _look(self) -> None:
        model, mean_field = self._model, self._mean_field()
        community = model._community
        self.running = model.running and self.problem is None
        notes = [*mean_field.notes, *too_late(self._spec), *self._notes]
        if community.several:
            notes.append(f"At times {SEVERAL_EQUILIBRIA}")
        if model.stop_reason == "cap":
            notes.append(f"The run stopped at the cap of {self._spec.cap:g} animals.")
        self.snapshot = Snapshot(
            replace(self._spec, parameters=dict(model.parameters)),
            self._seed,
            model.now,
            self._recording.window,
            *self._recording.in_view(),
            counts=self._counts(),
            traits=[_played(community, members) for members in community.populations],
            animals=_placed(community),
            mean_field=mean_field,
            notes=notes,
        )


def _placed(community: Community) -> np.ndarray:
    every = math.ceil(community.total / MOST_DOTS)
    rows = [
        (members.index, animal._site.index, animal.unique_id)
        for members in (community.populations if community.spec.space else ())
        for animal in members.animals
        if animal.unique_id % every == 0
    ]
    placed = np.array(rows, int).reshape(-1, 3)
    return placed[placed[:, 2].argsort()]  # so that no population is always drawn on top


def _played(community: Community, members: AgentPopulation) -> dict[str, np.ndarray]:
    """A best response is worked out once for all the animals that are alike."""
    own_ways = community.spec.space or timed_lives(community.spec)
    groups = [[each] for each in members.animals] if own_ways else members.alike()
    sizes = np.array([len(group) for group in groups], int)
    return {
        name: np.repeat([community.trait(group[0], name) for group in groups], sizes)
        for name in members.species.traits
    }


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
