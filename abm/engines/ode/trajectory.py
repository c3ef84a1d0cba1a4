"""The mean field of a whole run, as an engine for the driver."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from abm.codegen.routines import NO_CODE, perform
from abm.engines import space
from abm.engines.agenda import NOW, STATE, prepare
from abm.engines.diagnosis import blame_callbacks, failure
from abm.engines.driver import REPLICATE, attend, nearly
from abm.engines.job import RUNNING
from abm.engines.ode.conditions import (
    LEAST_DENSITY,
    UNWATCHED,
    box_layout,
    first_met,
    mean_field_process,
    watch,
)
from abm.engines.ode.flow import Flow
from abm.engines.rehearsal.schedule import UnforeseenError
from abm.model.changes.callbacks import assigned, reads_populations
from abm.model.changes.triggers import WEATHER
from abm.model.lives import require_alike
from abm.model.process import MEMORY
from abm.model.resolve import TraitKey, parameter
from abm.model.space.written_out import by_population, written_out
from abm.model.spec import SET, SURVIVE, Spec

_HALTS_PER_REVIEW, _MOST_HALTS_AHEAD = 400, 100_000
_ROWS_AHEAD = 5000


@dataclass(frozen=True)
class Trajectory:
    """Rows by time, NaN after a blow-up. A trait is NaN where nobody plays it.

    `notes` are for the user. `crossings`, `sliding` and `several` are as in `Path`. In space,
    densities are averages, and `sites` has them by chosen sample, population and site.
    """

    logs: np.ndarray
    lags: np.ndarray
    traits: Mapping[TraitKey, np.ndarray]
    sliding: np.ndarray
    crossings: list[float]
    several: bool
    notes: list[str]
    measures: Mapping[str, np.ndarray] = field(default_factory=dict)
    sites: np.ndarray | None = None

    @property
    def densities(self) -> np.ndarray:
        return np.exp(self.logs)


def solve(
    spec: Spec, times: ArrayLike, weather: float | None = None, mapped: tuple[int, ...] = ()
) -> Trajectory:
    """At increasing times within the run. Raises SimulationError at an invalid rate.

    In a random environment it is the solution under one replicate's `weather`.
    In space, the samples numbered in `mapped` are also given site by site.
    """
    require_alike(spec, "the ordinary mean field")
    if spec.space and space.MEAN_FIELD and not space.solved_written_out(spec):
        module = import_module(f"abm.engines.{space.MEAN_FIELD}")
        return module.solve(spec, times, weather, mapped)  # type: ignore[no-any-return]
    if spec.space:
        return _averaged(solve(written_out(spec), times, weather), spec.sites, mapped)
    if mean_field_process(spec).random and weather is None:
        raise UnforeseenError("the environment is random")
    with np.errstate(divide="ignore", over="ignore"):
        return _Solution(spec, np.asarray(times, float), weather).run()


def _averaged(path: Trajectory, sites: int, mapped: tuple[int, ...]) -> Trajectory:
    logs = by_population(path.logs, sites)
    with np.errstate(invalid="ignore"):
        means = np.logaddexp.reduce(logs, axis=-1) - np.log(sites)
        traits = space.mean_traits(path.traits, np.exp(logs - means[..., None]))
    lags = by_population(path.lags, sites).mean(axis=-1)
    return replace(path, logs=means, lags=lags, traits=traits, sites=np.exp(logs[[*mapped]]))


class _Solution:
    """`state` is as `Flow` has it, at `time`. The driver reads plain densities, in `cells`.

    Where no callback reads populations, the flow is followed only when one changes something.
    """

    def __init__(self, spec: Spec, times: np.ndarray, weather: float | None) -> None:
        self.spec, self.times = spec, times
        self.process = process = mean_field_process(spec)
        system, self.populations = process.system, process.system.populations
        self.agenda, cells, self._loaded = prepare(process, (), box_layout(process), True)
        self.watch, self._also_loaded = watch(process)
        self.cells = cells.copy()
        self.variables = self.cells[STATE : STATE + len(process.variables)]
        self.variables[:] = [
            weather if each.symbol is WEATHER else each.initial for each in process.variables
        ]
        self.state, self.time = np.zeros(len(system.states)), spec.start
        self.state[: self.populations] = -np.inf
        self.states = np.full((len(times), len(system.states)), np.nan)
        self.traits = np.full((len(times), len(system.reported)), np.nan)
        self.sliding = np.zeros(len(times), bool)
        self.instants = nearly(times)  # type: ignore[arg-type]
        self.crossings: list[float] = []
        self.notes: dict[str, None] = {}
        self.several, self.sampled = False, False
        self.halts, self.reviewed = 0, spec.start

    def run(self) -> Trajectory:
        process, cells = self.process, self.cells
        values = [each.value for callback in process.callbacks for each in callback.assignments]
        attentive = any(map(reads_populations, [process.enabled, *values]))
        replicate = np.zeros(1, REPLICATE).view(np.recarray)[0]
        cells[NOW] = self.time
        while replicate.stop == RUNNING and not self._lost:
            replicate.stop = attend(self, self.agenda, replicate, np.empty(0))
            replicate.time, densities = cells[NOW], self.variables[: self.populations]
            blame_callbacks(process, replicate, densities, "the mean field", 1.0)
            if replicate.stop == RUNNING:
                cells[NOW] = self._follow(replicate.due) if attentive else replicate.due
        if not self._lost and (self.time < self.spec.until or not self.sampled):
            self._follow(self.spec.until)
        states, system = self.states, process.system
        reported = dict(zip(system.reported, self.traits.T, strict=True))
        return Trajectory(
            logs=states[:, : self.populations],
            lags=states[:, [lag.index for lag in system.lags]],
            traits={
                key: np.where(states[:, key[0]] > -np.inf, reported[key], np.nan)
                for key in system.traits
            },
            sliding=self.sliding,
            crossings=self.crossings,
            several=self.several,
            notes=[*self.notes],
            measures={name: reported[name] for name in system.measures},
        )

    @property
    def _lost(self) -> bool:
        return bool(np.isnan(self.state).any())

    def assign(self, assignment: Any, value: float) -> bool:
        place, verb, now = assignment["variable"], assignment["verb"], self.cells[NOW]
        if self.process.variables[place].kind == MEMORY:
            self.variables[place] = value
            return True
        if self.time < now:
            self.cells[NOW] = self._follow(now, watching=False)
        amount, before = self.cells[assignment["cell"]], self.variables[place]
        self.variables[place] = after = assigned(verb, before, amount, assignment["least"])
        if place < self.populations:
            if verb == SURVIVE:
                self.state[place] += np.log(amount)
            elif verb == SET or amount:
                self.state[place] = np.log(after)
        elif place < len(self.state):
            self.state[place] = after
        self.sampled = False
        return not self._lost

    def _follow(self, end: float, watching: bool = True) -> float:
        """Go on to `end`, or to a condition. Samples at the instant of leaving are taken anew."""
        lookout = self if watching and self.watch.met != NO_CODE else None
        for series in self.spec.series.values() if lookout else ():  # a halt wastes knots ahead
            end = min(end, self.time + _ROWS_AHEAD * np.ptp(series.times) / len(series.times))
        values = self.process.inputs(self.variables, mean_field=True)
        parameters = {name: values[parameter(name)] for name in self.spec.parameters}
        flow = Flow(self.spec, parameters, self.process.system)
        first = int(np.searchsorted(self.instants, self.time))
        last = len(self.times) if end >= self.spec.until else np.searchsorted(self.times, end)
        rows = slice(first, max(first, int(last)))
        wanted = np.clip([*self.times[rows], end], self.time, end)
        path = flow.run(self.state, self.time, wanted, lookout=lookout)
        self.states[rows], self.traits[rows] = path.states[:-1], path.traits[:-1]
        self.sliding[rows], self.sampled = path.sliding[:-1], not path.halt
        self.crossings += path.crossings
        self.several |= path.several
        self.notes |= dict.fromkeys(path.notes)
        self.time, self.state = path.halt or (end, path.states[-1].copy())
        self._show(self.state)
        if path.halt:
            self._review()
        return self.time

    def look(self, state_at: Callable[[float], np.ndarray], start: float, end: float) -> float:
        self._state_at = state_at
        if start == self.time:  # rounding could undo a condition just met, and so rearm it
            start += UNWATCHED * (end - start)
        return first_met(self, self.cells, self.watch, start, end)

    def may_stop(self, low: np.ndarray, high: np.ndarray, start: float, end: float) -> bool:
        width = self.watch.width
        box = self.cells[self.watch.box :][: 2 * width + 1]
        for place, state in ((0, low), (width, high)):
            self._show(state)
            box[place : place + width] = self.variables[:width]
        self.cells[NOW], box[-1] = start, end
        return bool(perform(self.watch.possible, self.cells, self.watch.constants))

    def place(self, time: float) -> None:
        self.cells[NOW] = time
        self._show(self._state_at(time))

    def _show(self, state: np.ndarray) -> None:
        logs = state[: self.populations]
        self.variables[: len(state)] = state
        self.variables[: len(logs)] = np.maximum(np.exp(logs), LEAST_DENSITY * (logs > -np.inf))

    def _review(self) -> None:
        """Stop at conditions that come ever faster, as two on one threshold do."""
        self.halts += 1
        if self.halts % _HALTS_PER_REVIEW:
            return
        gained, self.reviewed = self.time - self.reviewed, self.time
        if (self.spec.until - self.time) * _HALTS_PER_REVIEW > _MOST_HALTS_AHEAD * gained:
            process = self.process
            paths = (each.path for each in process.callbacks if each.trigger in process.conditions)
            path, *others = dict.fromkeys(paths)
            problem = (
                f"this{''.join(f' or {each}' for each in others)} fires too often to follow, or "
                "for ever at one instant. Leave a gap between thresholds, or make larger changes"
            )
            densities = self.variables[: self.populations]
            raise failure(self.spec, path, problem, densities, self.time, "the mean field")
