"""Follow the mean field under fixed parameters, from any state."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import LSODA

from abm.engines.diagnosis import diagnose
from abm.engines.mean_field import field as fields
from abm.engines.mean_field.pacing import knots, stages
from abm.engines.mean_field.regime import Regime, choose_regime
from abm.engines.mean_field.small_steps import march
from abm.engines.mean_field.switches import FREE
from abm.errors import SimulationError
from abm.model.channels import drift
from abm.model.spec import Spec
from abm.model.system import build_system, inputs

_TOLERANCE = 1e-11
_NEAR_ZERO_TOLERANCE = 1e-17
_BACK_TO_LOGS_ABOVE = 1e-7
_LARGEST_LOG = 340.0
_STALLED_STEP = 1e-12
_STEPS_PER_REVIEW = 600
_MOST_STEPS = 3_000_000
_SMALL_STEP = 1e-5
_MOST_SMALL_STEPS = {False: 10_000_000, True: 600_000}  # without and with numerical best responses
_SMALL_STEP_SPELLS = 40
_APPROXIMATE = (
    "The mean field is approximate: a switch could not be tracked, so it was crossed in small "
    "fixed steps."
)


@dataclass
class Path:
    """Rows by time. A state is log densities (-inf for nobody), then lagging traits.

    `traits` follow `System.traits`; on a surface they are the average played. Rows after a blow-up
    are NaN. `crossings` holds the times at which a switch was crossed, entered or left.
    """

    states: np.ndarray
    traits: np.ndarray
    sliding: np.ndarray
    crossings: list[float] = field(default_factory=list)
    several: bool = False
    notes: list[str] = field(default_factory=list)


class Flow:
    """The mean field under the scenario's parameters or those given. It ignores the schedule."""

    def __init__(self, spec: Spec, parameters: Mapping[str, float] | None = None) -> None:
        self.spec, self.system = spec, build_system(spec)
        self.inputs = inputs(spec, parameters, mean_field=True)
        self.field = fields.field(self.system, tuple(each.species for each in spec.populations))

    def run(
        self, state: np.ndarray, start: float, times: np.ndarray, tolerance: float = _TOLERANCE
    ) -> Path:
        """The path from `state` at `start`, at increasing times from then on."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")  # its failures are dealt with here
            return _Integration(
                self, np.asarray(state, float), start, np.asarray(times, float), tolerance
            ).run()


class _Integration:
    def __init__(
        self, flow: Flow, state: np.ndarray, start: float, times: np.ndarray, tolerance: float
    ) -> None:
        self.flow, self.layout, self.times, self.tolerance = flow, flow.field, times, tolerance
        self.populations = flow.system.populations
        self.constants = flow.field.survey.constants(flow.inputs)
        self.arguments = np.zeros(flow.field.survey.arguments)
        self.velocity = flow.field.velocity.bound(
            self.arguments, flow.field.velocity.constants(flow.inputs)
        )
        self.in_logs = self.arguments[self.layout.in_logs]
        self.in_logs[:] = state[: self.populations] > -np.inf
        self.point, self.start, self.time = np.where(state > -np.inf, state, 0.0), start, start
        self.path = Path(
            np.full((len(times), len(state)), np.nan),
            np.full((len(times), len(flow.system.traits)), np.nan),
            np.zeros(len(times), bool),
        )
        self.recorded = self.steps = self.close_calls = 0
        self.regime = Regime(np.full(self.layout.switches, FREE))
        self.undefined_at: tuple[np.ndarray, float] | None = None
        self.review = (start, 0, 0.0)  # time, crossings and distance moved at the last review
        self.ended = False
        timed = flow.system.timed and times[-1] > start
        self.knots = (
            knots(drift(flow.system), flow.inputs, start, times[-1]) if timed else np.empty(0)
        )

    def run(self) -> Path:
        self._choose_regime(None, [])
        self._check(self.point, self.time)
        self._record(self.time, lambda _: self.point)
        for end, longest in (
            stages(self.knots) if len(self.knots) > 1 else [(self.times[-1], np.inf)]
        ):
            limit = longest
            while self.time < end and not self.ended:
                limit = self._solve(end, min(longest, limit))
        return self.path

    # Evaluating the field

    def _survey(self, point: np.ndarray, time: float, modes: np.ndarray) -> np.ndarray:
        rows = np.empty((len(modes), len(self.arguments)))
        rows[:, : len(point)], rows[:, len(point)] = point, time
        rows[:, self.layout.in_logs], rows[:, self.layout.modes] = self.in_logs, modes
        return self.layout.survey(rows, self.constants)

    def _rate(self, point: np.ndarray, time: float) -> np.ndarray:
        regime, width = self.regime, len(point)
        if regime.surfaces:
            rate = regime.mix(self.layout, self._survey(point, time, regime.corners))[:width]
        else:
            self.arguments[:width], self.arguments[width] = point, time
            rate = self.velocity()
        if not math.isfinite(rate.sum()):  # a branch may be undefined just beyond its switch
            rate = self._survey(point, time, np.full((1, self.layout.switches), FREE))[0, :width]
            if not math.isfinite(rate.sum()):
                self.undefined_at = self.undefined_at or (point.copy(), time)
                return np.zeros(width)
        return rate

    def _margins(self, point: np.ndarray, time: float) -> np.ndarray:
        return self.regime.margins(self.layout, self._survey(point, time, self.regime.corners))

    def _strayed(self) -> bool:
        rows = self._survey(self.point, self.time, self.regime.corners)
        return self.regime.strayed(self.layout, rows)

    def _check(self, point: np.ndarray, time: float) -> None:
        rows = self._survey(point, time, self.regime.corners)
        self.path.several |= bool(rows[:, self.layout.several].any())
        if rows[:, self.layout.invalid].any():
            self._fail_if_invalid(point, time)

    def _fail_if_invalid(self, point: np.ndarray, time: float) -> None:
        row, flow = (
            self._survey(point, time, np.full((1, self.layout.switches), FREE))[0],
            self.flow,
        )
        if row[self.layout.invalid]:
            raise diagnose(
                flow.spec, flow.system, flow.inputs, row[self.layout.states], time, "the mean field"
            )

    # Stepping

    def _solve(self, end: float, longest: float) -> float:
        """Step until `end` or until a fresh start is called for. Gives a limit for its steps."""
        origin = self.time  # counting from here lets steps be far smaller than the time's rounding
        absolute = np.full(len(self.point), self.tolerance)
        absolute[: self.populations][self.in_logs == 0] = _NEAR_ZERO_TOLERANCE
        solver = LSODA(
            lambda elapsed, point: self._rate(point, origin + elapsed),
            0.0,
            self.point,
            end - origin,
            first_step=min(
                longest,
                end - origin,
                1e-6 / max(1e-3, np.abs(self._rate(self.point, origin)).max()),
            ),
            max_step=longest,
            rtol=self.tolerance / 10,
            atol=absolute,
        )
        crawling = 0
        while solver.status == "running":
            self.undefined_at, before = None, solver.t
            solver.step()
            if self.undefined_at:
                return self._back_off(self.undefined_at)
            crawling = crawling + 1 if solver.t - before <= _STALLED_STEP * solver.t else 0
            if solver.status == "failed" or crawling > 20 or not np.isfinite(solver.y).all():
                self._rescue()
                break
            reached = end if solver.status == "finished" else min(origin + solver.t, end)
            if not self._accept(reached, solver, origin) or (
                solver.t > 8 * longest > 0 and not len(self.knots)
            ):
                break
        return np.inf

    def _accept(self, reached: float, solver: LSODA, origin: float) -> bool:
        """Take a finished step as far as the regime holds. False if the solver must restart."""
        curve: list[Callable[[float], np.ndarray]] = []

        def at(time: float) -> np.ndarray:
            if time == reached:
                return solver.y
            curve[:] = curve or [solver.dense_output()]
            return curve[0](time - origin)

        stop = self._first_exit(at, reached) if self.layout.switches else None
        time = reached if stop is None else stop
        point = np.array(at(time))
        if (stop is None and self.steps % 4 == 0) or time >= self.times[-1]:
            self._check(point, time)
        self._record(time, at)
        self.review = (*self.review[:2], self.review[2] + np.abs(point - self.point).max())
        self.point, self.time, self.steps = point, time, self.steps + 1
        if stop is not None:
            self.path.crossings.append(time)
            crossed = np.flatnonzero(self._margins(point, time)[: self.layout.switches] < 0)
            self._choose_regime(self.regime, crossed.tolist())
        elif self.regime.surfaces and self.steps % 4 == 0 and self._strayed():
            self._take_small_steps()
            return False
        carry_on = not self._change_coordinates() and stop is None
        return (self.steps % _STEPS_PER_REVIEW != 0 or not self._review()) and carry_on

    def _first_exit(self, at: Callable[[float], np.ndarray], reached: float) -> float | None:
        """The first time in this step that is just outside the regime."""

        def margin(time: float) -> float:
            return float(self._margins(at(time), time).min())

        inside = self.time
        for outside in (
            *self.knots[slice(*np.searchsorted(self.knots, [inside, reached]))],
            reached,
        ):
            if margin(outside) < 0:
                break
            inside = outside
        else:
            return None
        while inside < (
            middle := 0.5 * (inside + outside)
        ) < outside and outside - inside > 1e-12 * (reached - self.time):
            inside, outside = (inside, middle) if margin(middle) < 0 else (middle, outside)
        return outside

    def _record(
        self, time: float, at: Callable[[float], np.ndarray], surveyed: np.ndarray | None = None
    ) -> None:
        while self.recorded < len(self.times) and self.times[self.recorded] <= time:
            moment = self.times[self.recorded]
            point = at(moment)
            row = surveyed
            if row is None:
                row = self.regime.mix(self.layout, self._survey(point, moment, self.regime.corners))
            state = self.path.states[self.recorded]
            state[:] = point
            coordinates = point[: self.populations]
            plain = np.where(
                coordinates > _NEAR_ZERO_TOLERANCE * bool(self.regime.surfaces), coordinates, 0
            )
            state[: self.populations] = np.where(self.in_logs, coordinates, np.log(plain))
            self.path.traits[self.recorded] = row[self.layout.traits]
            self.path.sliding[self.recorded] = surveyed is not None or bool(self.regime.surfaces)
            self.recorded += 1

    def _choose_regime(self, before: Regime | None, crossed: list[int]) -> None:
        if not self.layout.switches:
            return

        def survey(modes: np.ndarray) -> np.ndarray:
            return self._survey(self.point, self.time, modes)

        regime = choose_regime(self.layout, survey, before, crossed, trapped=self.close_calls > 6)
        self.regime = regime or Regime(np.full(self.layout.switches, FREE))
        self.close_calls = self.close_calls + 1 if np.count_nonzero(self.regime.slack) > 1 else 0
        self.arguments[self.layout.modes] = self.regime.modes

    # Trouble

    def _change_coordinates(self) -> bool:
        """Return to logs what has left zero, and stop at what has outgrown a double."""
        coordinates = self.point[: self.populations]
        if (
            coordinates.max() > _LARGEST_LOG
            and (coordinates[self.in_logs != 0] > _LARGEST_LOG).any()
        ):
            self._give_up("grows without bound")
            return True
        grown = (self.in_logs == 0) & (coordinates > _BACK_TO_LOGS_ABOVE)
        if not grown.any():
            return False
        coordinates[grown], self.in_logs[grown] = np.log(coordinates[grown]), 1
        self._choose_regime(None, [])
        return True

    def _back_off(self, where: tuple[np.ndarray, float]) -> float:
        """A trial step met an undefined rate. Come closer, to see whether the path does too."""
        distance = where[1] - self.time
        if distance > 1e-9 * abs(self.time) + 1e-200:
            return distance / 4
        if where[0][: self.populations].max() < _LARGEST_LOG:
            self._fail_if_invalid(*where)
        self._rescue()
        return np.inf

    def _rescue(self) -> None:
        """Steps have shrunk to nothing: a density is reaching zero or infinity, or leaving zero."""
        self._check(self.point, self.time)
        rate = self._rate(self.point, self.time)[: self.populations] * self.in_logs
        logs = self.point[: self.populations]
        instant = np.abs(rate) * (self.time - self.start) > 1e7
        leaving_logs = (
            (self.in_logs != 0) & (logs < math.log(_BACK_TO_LOGS_ABOVE)) & self.layout.fed
        )
        vanishing = instant & (rate < 0)
        if (instant & (rate > 0) & (logs > 0)).any():
            self._give_up("grows without bound")
        elif vanishing.any() or leaving_logs.any():
            logs[leaving_logs] = np.exp(logs[leaving_logs])
            logs[vanishing], self.in_logs[vanishing | leaving_logs] = 0, 0
            self._choose_regime(None, [])
        elif self.layout.switches or self.layout.searches:
            self._take_small_steps()
        else:
            self._give_up("changes too abruptly to follow")

    def _review(self) -> bool:
        """See whether the last steps got anywhere. True if that led to a change of method."""
        since, crossings, moved = self.review
        self.review = (self.time, len(self.path.crossings), 0.0)
        unseen = self.layout.searches or (self.regime.modes == FREE).any()
        jumpy = unseen or len(self.path.crossings) - crossings > 10
        if jumpy and moved < 0.1 and self.times[-1] - self.time > 30 * (self.time - since):
            self._take_small_steps()
            return True
        if self.steps >= _MOST_STEPS:
            self._give_up(f"needs more than {_MOST_STEPS:,} steps")
        return self.ended

    def _take_small_steps(self) -> None:
        width, span = len(self.point), self.times[-1] - self.start
        step = span / _MOST_SMALL_STEPS[self.layout.searches]
        pace = np.abs(self._rate(self.point, self.time)).max()
        step = max(step, min(_SMALL_STEP / pace, 10 * step))
        if step * pace > 0.05:
            self._give_up("keeps switching faster than can be followed over so long a run")
            return
        end = min(self.time + span / _SMALL_STEP_SPELLS, self.times[-1])
        self.arguments[:width], self.arguments[width] = self.point, self.time
        self.arguments[self.layout.modes] = FREE
        average = np.zeros(self.layout.survey.outputs)
        for time in np.union1d(self.times[(self.times > self.time) & (self.times < end)], [end]):
            steps = math.ceil((time - self.time) / step)
            march(
                self.layout.survey.address,
                self.constants,
                self.arguments,
                width,
                time,
                steps,
                average,
            )
            if not np.isfinite(self.arguments[:width]).all():
                self._fail_if_invalid(self.point, self.time)
                raise SimulationError(
                    f"the mean field met an undefined rate just after t = {self.time:.6g}."
                )
            self.point, self.time = self.arguments[:width].copy(), time
            self._fail_if_invalid(self.point, time)
            self._record(time, lambda _: self.point, average)
        self.path.notes = list(dict.fromkeys([*self.path.notes, _APPROXIMATE]))
        self.review = (self.time, len(self.path.crossings), 0.0)
        self._choose_regime(None, [])

    def _give_up(self, reason: str) -> None:
        self.ended = True
        self.path.notes.append(
            f"The mean field {reason} at t = {self.time:.6g}, and has no values after that."
        )
