"""A point on its way along the mean field: its coordinates, its regime, and the path it leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from abm.engines.ode.probe import Probe
from abm.engines.ode.regime import Regime, choose_regime
from abm.errors import SimulationError
from abm.model.system import System

NEAR_ZERO_TOLERANCE = 1e-17  # this and the next are in a coordinate's own unit
BACK_TO_LOGS_ABOVE = 1e-7
_SMALL_STEP = 1e-5
_MOST_SMALL_STEPS = {False: 10_000_000, True: 600_000}  # without and with numerical best responses
_SMALL_STEP_SPELLS, _LOOKS_PER_SPELL = 40, 100
UNBOUNDED = "grows without bound"
APPROXIMATE = (
    "The mean field is approximate: a switch could not be tracked, so it was crossed in small "
    "fixed steps."
)
_TOO_RARE = (
    "The mean field is approximate once a density is below 1e-130: a rate depends on just how "
    "small it is, and a double cannot hold that."
)


class Lookout(Protocol):
    def look(self, state_at: Callable[[float], np.ndarray], start: float, end: float) -> float:
        """Given the state by time over a step, and its ends, the time to stop at, or infinity."""

    def may_stop(self, low: np.ndarray, high: np.ndarray, start: float, end: float) -> bool:
        """False if no states between these give cause to."""


@dataclass
class Path:
    """Rows by time. A state is log densities (-inf for nobody), then lagging traits.

    `traits` follow `System.reported`; on a surface they are averages. Rows after a blow-up
    (`unbounded`) or any other early end are NaN. `crossings` holds the times at which a switch
    was crossed, entered or left. `halt` is the time and the state at which a lookout stopped it.
    """

    states: np.ndarray
    traits: np.ndarray
    sliding: np.ndarray
    crossings: list[float] = field(default_factory=list)
    several: bool = False
    unbounded: bool = False
    steps: int = 0
    notes: list[str] = field(default_factory=list)
    halt: tuple[float, np.ndarray] | None = None


class Traveller:
    """`point` has log densities where `in_logs`, and elsewhere densities in the probe's units.

    By itself it can only move in small fixed steps.
    """

    def __init__(
        self,
        system: System,
        probe: Probe,
        state: np.ndarray,
        start: float,
        times: np.ndarray,
        usual: float,
        lookout: Lookout | None,
    ) -> None:
        self.layout, self.probe, self.populations = probe.layout, probe, system.populations
        self.times, self.lookout, self.in_logs = times, lookout, probe.in_logs
        self.in_logs[:] = state[: self.populations] > -np.inf
        self.point, self.start, self.time = np.where(state > -np.inf, state, 0.0), start, start
        self._choose_units(usual)
        self.path = Path(
            np.full((len(times), len(state)), np.nan),
            np.full((len(times), len(system.reported)), np.nan),
            np.zeros(len(times), bool),
        )
        self.recorded = self.close_calls = 0
        self.review = (start, 0, 0.0)  # time, crossings and distance moved at the last review
        self.ended = False

    def _choose_units(self, usual: float) -> None:
        """The usual density, or less for an empty population that fills more slowly."""
        self.probe.measure_in(units := np.full(self.populations, usual or 1.0))
        empty = self.in_logs == 0
        if (empty & self.layout.fed).any():
            rate = self.probe.rate(self.point, self.time)[: self.populations]
            span = min(self.times[-1] - self.start, 1 / np.abs(rate[~empty]).max(initial=0))
            filled = rate * units * span * empty
            usual = usual or filled.max() or 1.0
            self.probe.measure_in(np.where(filled > 0, filled.clip(1e-30 * usual, usual), usual))

    def _check(self, point: np.ndarray, time: float) -> None:
        rows = self.probe.corners(point, time)
        self.path.several |= bool(rows[:, self.layout.several].any())
        if _TOO_RARE not in self.path.notes and self.probe.feels_floors(point, time):
            self.path.notes.insert(0, _TOO_RARE)
        if rows[:, self.layout.invalid].any():
            self.probe.fail_if_invalid(point, time)

    def _record(
        self, time: float, at: Callable[[float], np.ndarray], surveyed: np.ndarray | None = None
    ) -> None:
        while self.recorded < len(self.times) and self.times[self.recorded] <= time:
            moment = self.times[self.recorded]
            point = at(moment)
            row = self.probe.mixed(point, moment) if surveyed is None else surveyed
            self.path.states[self.recorded] = self._state(point)
            sliding = bool(self.probe.regime.surfaces)
            self.path.traits[self.recorded] = row[self.layout.traits]
            self.path.sliding[self.recorded] = sliding or surveyed is not None
            self.recorded += 1

    def _state(self, point: np.ndarray) -> np.ndarray:
        state, coordinates = point.copy(), point[: self.populations]
        if not self.in_logs.all():
            least = NEAR_ZERO_TOLERANCE * bool(self.probe.regime.surfaces)
            logs = np.log(np.where(coordinates > least, coordinates, 0)) + np.log(self.probe.units)
            state[: self.populations] = np.where(self.in_logs, coordinates, logs)
        return state

    def _halts(self, at: Callable[[float], np.ndarray], reached: float) -> bool:
        """End the path within this step, if the lookout says so."""
        if not self.lookout:
            return False
        time = self.lookout.look(lambda time: self._state(at(time)), self.time, reached)
        if time <= reached:
            self._check(at(time), time)
            self._record(time, at)
            self.ended, self.path.halt = True, (time, self._state(at(time)))
        return self.ended

    def _choose_regime(self, before: Regime | None, crossed: list[int]) -> None:
        if not self.layout.switches:
            return

        survey = partial(self.probe.survey, self.point, self.time)
        trapped = self.close_calls > 6
        self.probe.enter(choose_regime(self.layout, survey, before, crossed, trapped=trapped))
        near_several = np.count_nonzero(self.probe.regime.slack) > 1
        self.close_calls = self.close_calls + 1 if near_several else 0

    def _change_coordinates(self) -> bool:
        """Return to logs what has left zero."""
        coordinates = self.point[: self.populations]
        grown = (self.in_logs == 0) & (coordinates > BACK_TO_LOGS_ABOVE)
        if not grown.any():
            return False
        coordinates[grown], self.in_logs[grown] = np.log(coordinates * self.probe.units)[grown], 1
        self._choose_regime(None, [])
        return True

    def _take_small_steps(self) -> None:
        span = self.times[-1] - self.start
        step = span / _MOST_SMALL_STEPS[self.layout.searches]
        fastest_rate = np.abs(self.probe.rate(self.point, self.time)).max()
        step = max(step, min(_SMALL_STEP / fastest_rate, 10 * step))
        if step * fastest_rate > 0.05:
            self._give_up("keeps switching faster than can be followed over so long a run")
            return
        end = min(self.time + span / _SMALL_STEP_SPELLS, self.times[-1])
        looks = np.linspace(self.time, end, _LOOKS_PER_SPELL + 1)[1:] if self.lookout else [end]
        for time in np.union1d(self.times[(self.times > self.time) & (self.times < end)], looks):
            point, average = self.probe.march(self.point, self.time, time, step)
            if not np.isfinite(point).all():
                self.probe.fail_if_invalid(self.point, self.time)
                raise SimulationError(
                    f"the mean field met an undefined rate just after t = {self.time:.6g}."
                )
            if self._halts(partial(_between, self.time, self.point, time, point), time):
                break
            self.point, self.time = point, time
            self.probe.fail_if_invalid(point, time)
            self._record(time, lambda _: self.point, average)
        self.path.notes = list(dict.fromkeys([*self.path.notes, APPROXIMATE]))
        self.review = (self.time, len(self.path.crossings), 0.0)
        self._choose_regime(None, [])

    def _give_up(self, reason: str) -> None:
        self.ended, self.path.unbounded = True, reason == UNBOUNDED
        self.path.notes.append(
            f"The mean field {reason} at t = {self.time:.6g}, and has no values after that."
        )


def _between(
    start: float, first: np.ndarray, end: float, last: np.ndarray, time: float
) -> np.ndarray:
    return first + (last - first) * ((time - start) / (end - start) if end > start else 1)
