"""Follow the mean field under fixed parameters, from any state."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from abm.engines.ode import field as fields
from abm.engines.ode.probe import Probe
from abm.engines.ode.steppers.lsoda import LSODA
from abm.engines.ode.steppers.strides import Strides
from abm.engines.ode.switches import FREE
from abm.engines.ode.traveller import (
    APPROXIMATE,
    BACK_TO_LOGS_ABOVE,
    NEAR_ZERO_TOLERANCE,
    UNBOUNDED,
    Lookout,
    Path,
    Traveller,
)
from abm.model.spec import Spec
from abm.model.system import System, build_system, inputs
from abm.model.timing.time_structure import time_structure

_TOLERANCE = 1e-11
_LARGEST_LOG = 230.0  # a rate can still multiply three such densities
_HEADROOM = 115.0  # above a start that is larger than that allows
_STALLED_STEP = 1e-12
_INSTANT = 1e7  # e-foldings in the time so far
_STEPS_PER_REVIEW = 600
_CROSSINGS_PER_REVIEW = {False: 60, True: 8}  # before and after the first small steps
_MOST_CROSSINGS_AHEAD = 300
_MOST_STEPS = 3_000_000


def usual_density(spec: Spec) -> float:
    """The geometric mean of the starts, or 0 if nobody starts."""
    starts = [each.start.density for each in spec.populations if each.start.density]
    return math.exp(np.log(starts).mean()) if starts else 0.0


class Flow:
    """The mean field under the scenario's parameters or those given. It ignores the schedule."""

    def __init__(
        self,
        spec: Spec,
        parameters: Mapping[str, float] | None = None,
        system: System | None = None,
    ) -> None:
        self.spec, self.system = spec, system or build_system(spec)
        self.inputs = inputs(spec, parameters, mean_field=True)
        self.field = fields.field(self.system)
        starts = np.log([each.start.density for each in spec.populations if each.start.density])
        self.usual = usual_density(spec)
        self.ceiling = max(_LARGEST_LOG, starts.max(initial=0) + _HEADROOM)

    def run(
        self,
        state: np.ndarray,
        start: float,
        times: np.ndarray,
        tolerance: float = _TOLERANCE,
        most_steps: int = _MOST_STEPS,
        lookout: Lookout | None = None,
    ) -> Path:
        """The path from `state` at `start`, at increasing times from then on."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")  # its failures are dealt with here
            state, times = np.asarray(state, float), np.asarray(times, float)
            return _Integration(self, state, start, times, tolerance, most_steps, lookout).run()


class _Integration(Traveller):
    """Moves on by an adaptive solver, and decides what to do where that fails."""

    def __init__(
        self,
        flow: Flow,
        state: np.ndarray,
        start: float,
        times: np.ndarray,
        tolerance: float,
        most_steps: int,
        lookout: Lookout | None,
    ) -> None:
        probe = Probe(flow.spec, flow.field, flow.inputs)
        super().__init__(flow.system, probe, state, start, times, flow.usual, lookout)
        self.most_steps, self.ceiling, self.tolerance = most_steps, flow.ceiling, tolerance
        self.tallies, self.usual = [*flow.system.tallies.values()], flow.usual or 1.0
        self.steps = 0
        self.timing = time_structure(flow.system, flow.inputs)
        self.knots = self.timing.knots(start, times[-1])

    def run(self) -> Path:
        self._choose_regime(None, [])
        self._check(self.point, self.time)
        self._record(self.time, lambda _: self.point)
        strides = None
        if self.timing.crowded(self.start, self.times[-1]):
            strides = self.probe.strides(np.union1d(self.knots, self.times))
        for end, longest in self.timing.stages(self.start, self.times[-1]):
            if strides and self.time < end and not (self.ended or self.probe.regime.surfaces):
                self._stride(strides)
            if self.time > end:
                continue
            if not longest and not self.ended:
                self.time = end
                self._choose_regime(None, [])
                self._record(end, lambda _: self.point)
            limit = longest
            while self.time < end and not self.ended:
                limit = self._solve(end, min(longest, limit))
        self.path.steps = self.steps
        return self.path

    # Stepping

    def _stride(self, strides: Strides) -> None:
        """Go on for as long as nothing happens that needs a closer look."""
        layout, (low, high) = self.layout, strides.limits
        low[layout.margins] = high[layout.invalid] = 0
        high[layout.several] = self.path.several
        high[layout.states][: self.populations] = np.where(
            self.in_logs, np.exp(self.ceiling), BACK_TO_LOGS_ABOVE * self.probe.units
        )
        arguments = self.probe.arguments(self.point, self.time)
        screen = partial(self._may_stop, self.lookout) if self.lookout else None
        for times, points in strides.onwards(
            arguments, self._allowed(), self.tolerance / 10, screen
        ):
            self.point, self.time = points[-1].copy(), float(times[-1])
            self._check(self.point, self.time)
            self._record(self.time, partial(_row_at, times, points))

    def _may_stop(self, lookout: Lookout, low: np.ndarray, high: np.ndarray, *span: float) -> bool:
        return lookout.may_stop(self._state(low), self._state(high), *span)

    def _allowed(self) -> np.ndarray:
        absolute = np.full(len(self.point), self.tolerance)
        absolute[: self.populations][self.in_logs == 0] = NEAR_ZERO_TOLERANCE
        absolute[self.tallies] *= self.usual
        return absolute

    def _solve(self, end: float, longest: float) -> float:
        """Step until `end` or until a fresh start is called for. Gives a limit for its steps."""
        origin = self.time  # counting from here lets steps be far smaller than the time's rounding
        fastest_rate = max(1 / (end - origin), self.probe.fastest_rate(self.point, origin))
        unit = 2.0 ** math.floor(math.log2(end - origin))  # the solver's own products can underflow
        solver = LSODA(
            lambda share, point: unit * self.probe.rate(point, min(origin + share * unit, end)),
            0.0,
            self.point,
            (end - origin) / unit,
            first_step=min(longest, 1e-6 / fastest_rate) / unit,
            max_step=longest / unit,
            rtol=self.tolerance / 10,
            atol=self._allowed(),
        )
        crawling = 0
        while solver.status == "running":
            self.probe.undefined_at, before = None, solver.t
            solver.step()
            if self.probe.undefined_at:
                return self._back_off(self.probe.undefined_at)
            crawling = crawling + 1 if solver.t - before <= _STALLED_STEP * solver.t else 0
            if solver.status == "failed" or crawling > 20 or not np.isfinite(solver.y).all():
                if not (crawling > 20 and self._only_plunging()):
                    self._rescue()
                break
            reached = end if solver.status == "finished" else min(origin + solver.t * unit, end)
            past_trouble = solver.t * unit > 8 * longest > 0 and not len(self.knots)
            if not self._accept(reached, solver, origin, unit) or past_trouble:
                break
        return np.inf

    def _accept(self, reached: float, solver: LSODA, origin: float, unit: float) -> bool:
        """Take a finished step as far as the regime holds. False if the solver must restart."""
        curve: list[Callable[[float], np.ndarray]] = []

        def at(time: float) -> np.ndarray:
            if time == reached:
                return solver.y
            curve[:] = curve or [solver.dense_output()]
            return curve[0]((time - origin) / unit)

        if self._too_large(solver.y):
            self._end_at_the_ceiling(at, reached)
            return False
        stop = self._first_exit(at, reached) if self.layout.switches else None
        time = reached if stop is None else stop
        if self._halts(at, time):
            return False
        point = np.array(at(time))
        if (stop is None and self.steps % 4 == 0) or time >= self.times[-1]:
            self._check(point, time)
        self._record(time, at)
        moved = np.abs(point - self.point)[: self.populations].max()
        self.review = (*self.review[:2], self.review[2] + moved)
        self.point, self.time, self.steps = point, time, self.steps + 1
        if stop is not None:
            self.path.crossings.append(time)
            crossed = np.flatnonzero(self.probe.margins(point, time)[: self.layout.switches] < 0)
            self._choose_regime(self.probe.regime, crossed.tolist())
        elif self.probe.regime.surfaces and self.steps % 4 == 0 and self._strayed():
            self._take_small_steps()
            return False
        carry_on = not self._change_coordinates() and stop is None
        recent = len(self.path.crossings) - self.review[1]
        busy = recent >= _CROSSINGS_PER_REVIEW[APPROXIMATE in self.path.notes]
        due = busy or self.steps % _STEPS_PER_REVIEW == 0
        return not (due and self._review()) and carry_on

    def _first_exit(self, at: Callable[[float], np.ndarray], reached: float) -> float | None:
        """The first time in this step that is just outside the regime."""

        def outside(time: float) -> bool:
            return bool(self.probe.margins(at(time), time).min() < 0)

        inside, passed = self.time, slice(0)
        if len(self.knots):
            passed = slice(*np.searchsorted(self.knots, [inside, reached]))
        for time in (*self.knots[passed], reached):
            if outside(time):
                return _first(outside, inside, time, 1e-12 * (reached - self.time))
            inside = time
        return None

    # Trouble

    def _too_large(self, point: np.ndarray) -> bool:
        return bool((point[: self.populations] * self.in_logs).max() > self.ceiling)

    def _end_at_the_ceiling(self, at: Callable[[float], np.ndarray], reached: float) -> None:
        reached = _first(lambda time: self._too_large(at(time)), self.time, reached, 0)
        if self._halts(at, reached):
            return
        self.time = reached
        self._record(self.time, at)
        self._give_up(UNBOUNDED)

    def _strayed(self) -> bool:
        return self.probe.regime.strayed(self.layout, self.probe.corners(self.point, self.time))

    def _back_off(self, where: tuple[np.ndarray, float]) -> float:
        """A trial step met an undefined rate. Come closer, to see whether the path does too."""
        distance = where[1] - self.time
        if distance > 1e-9 * abs(self.time) + 1e-100 * (self.times[-1] - self.start) + 1e-300:
            return distance / 4
        if not self._too_large(where[0]):
            self.probe.fail_if_invalid(*where)
        self._rescue()
        return np.inf

    def _only_plunging(self) -> bool:
        """Whether a fall too fast for the clock levels off. A fresh start can follow that."""
        rate = self.probe.rate(self.point, self.time)[: self.populations] * self.in_logs
        fastest = int(np.abs(rate).argmax())
        plunging = -rate[fastest] * (self.time - self.start) > _INSTANT
        return plunging and not self.probe.runs_out(self.point, self.time, fastest)

    def _rescue(self) -> None:
        """Steps have shrunk to nothing: a density is reaching zero or infinity, or leaving zero."""
        self._check(self.point, self.time)
        rate = self.probe.rate(self.point, self.time)[: self.populations] * self.in_logs
        logs = self.point[: self.populations]
        instant = np.abs(rate) * (self.time - self.start) > _INSTANT
        in_units = np.exp(logs) / self.probe.units
        leaving_logs = (self.in_logs != 0) & (in_units < BACK_TO_LOGS_ABOVE) & self.layout.fed
        vanishing = instant & (rate < 0)
        if (instant & (rate > 0) & (in_units > 1)).any():
            self._give_up(UNBOUNDED)
        elif vanishing.any() or leaving_logs.any():
            logs[leaving_logs] = in_units[leaving_logs]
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
        crossed = len(self.path.crossings) - crossings
        ahead = (self.times[-1] - self.time) / max(self.time - since, 1e-300)
        unseen = self.layout.searches or (self.probe.regime.modes == FREE).any()
        crawling = unseen and moved < 0.1 and ahead > 30
        # A lag turns sliding into ever faster swings about the surface, which never end.
        swinging = (
            crossed >= 8 and moved < 0.1 * crossed and ahead * crossed > _MOST_CROSSINGS_AHEAD
        )
        if crawling or swinging:
            self._take_small_steps()
            return True
        if self.steps >= self.most_steps:
            self._give_up(f"needs more than {self.most_steps:,} steps")
        return self.ended


def _row_at(times: np.ndarray, rows: np.ndarray, time: float) -> np.ndarray:
    return rows[np.searchsorted(times, time)]


def _first(holds: Callable[[float], bool], before: float, after: float, within: float) -> float:
    """By halving, the first time at which something holds that does at `after`."""
    while after - before > within and before < (middle := 0.5 * (before + after)) < after:
        before, after = (before, middle) if holds(middle) else (middle, after)
    return after
