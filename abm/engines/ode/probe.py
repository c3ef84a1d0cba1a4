"""A compiled field under one set of parameters, evaluated as a solver needs it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from abm.engines.diagnosis import diagnose
from abm.engines.ode.field import DURATION, LIFT, Field, lifted, unit
from abm.engines.ode.regime import Regime
from abm.engines.ode.steppers.small_steps import march
from abm.engines.ode.steppers.strides import Strides
from abm.engines.ode.switches import FREE
from abm.expressions.graph import Expr
from abm.model.spec import Spec
from abm.model.system import build_system

_TRIAL_LIFT = 20.0
_NUDGE = 1e-7
_DEPTHS = (100.0, 200.0)


class Probe:
    """It answers for its present `regime`, and for the coordinates that `in_logs` says."""

    def __init__(self, spec: Spec, layout: Field, inputs: Mapping[Expr, float]) -> None:
        self._spec, self.layout = spec, layout
        self._inputs = {**inputs, LIFT: 0.0, DURATION: spec.duration}
        self._arguments = np.zeros(layout.survey.arguments)
        self._unheld = np.full((1, layout.switches), FREE)
        self.in_logs = self._arguments[layout.in_logs]
        self.undefined_at: tuple[np.ndarray, float] | None = None
        self.enter(None)

    def measure_in(self, units: np.ndarray) -> None:
        """Set the density that 1 stands for in each coordinate that is not in logs."""
        self.units, layout = units, self.layout
        self._inputs |= {unit(i): each for i, each in enumerate(units.tolist())}
        self._constants = layout.survey.constants(self._inputs)
        constants = layout.velocity.constants(self._inputs)
        self._velocity = layout.velocity.bound(self._arguments, constants)
        self._one_row = layout.survey.bound(self._arguments, self._constants)
        self._lifted: Callable[[], np.ndarray] | None = None

    def enter(self, regime: Regime | None) -> None:
        """Without a regime, every switch follows its guard."""
        self.regime = regime or Regime(self._unheld[0])
        self._arguments[self.layout.modes] = self.regime.modes

    def _place(self, point: np.ndarray, time: float) -> None:
        self._arguments[: len(point)], self._arguments[len(point)] = point, time

    def survey(self, point: np.ndarray, time: float, modes: np.ndarray) -> np.ndarray:
        self._place(point, time)
        rows = self._arguments[None].repeat(len(modes), axis=0)
        rows[:, self.layout.modes] = modes
        return self.layout.survey(rows, self._constants)

    def corners(self, point: np.ndarray, time: float) -> np.ndarray:
        """The survey at each of the regime's corners."""
        if self.regime.surfaces:
            return self.survey(point, time, self.regime.corners)
        self._place(point, time)
        return self._one_row()[None]

    def mixed(self, point: np.ndarray, time: float) -> np.ndarray:
        return self.regime.mix(self.layout, self.corners(point, time))

    def margins(self, point: np.ndarray, time: float) -> np.ndarray:
        return self.regime.margins(self.layout, self.corners(point, time))

    def rate(self, point: np.ndarray, time: float) -> np.ndarray:
        """Where it is undefined it is 0, and `undefined_at` is set."""
        if self.regime.surfaces:
            rate = self.mixed(point, time)[: len(point)]
        else:
            self._place(point, time)
            rate = self._velocity()
        if not math.isfinite(rate.sum()):  # a branch may be undefined just beyond its switch
            rate = self.survey(point, time, self._unheld)[0, : len(point)]
            if not math.isfinite(rate.sum()):
                self.undefined_at = self.undefined_at or (point.copy(), time)
                return np.zeros(len(point))
        return rate

    def fastest_rate(self, point: np.ndarray, time: float) -> float:
        """How fast the coordinates move, or the logs would if disturbed."""
        nudged = point.copy()
        nudged[: len(self.in_logs)] += _NUDGE * self.in_logs * np.cos(np.arange(len(self.in_logs)))
        self._place(nudged, time)
        there = self._velocity()
        self._place(point, time)
        response = np.nan_to_num(there - self._velocity(), posinf=0, neginf=0) / _NUDGE
        return float(np.abs([*self.rate(point, time), *response]).max())

    def runs_out(self, point: np.ndarray, time: float, population: int) -> bool:
        """Whether its loss per head has no limit as it dwindles, so that it can reach zero."""
        lower, losses = point.copy(), []
        for depth in _DEPTHS:
            lower[population] = math.log(self.units[population]) - depth
            losses.append(-self.survey(lower, time, self._unheld)[0, population])
        return not losses[1] <= 1.5 * abs(losses[0])

    def feels_floors(self, point: np.ndarray, time: float) -> bool:
        """Whether a rate depends on how far the rarest densities were lifted."""
        if not lifted(point[: len(self.in_logs)] * self.in_logs):
            return False
        if not self._lifted:
            constants = self.layout.velocity.constants(self._inputs | {LIFT: _TRIAL_LIFT})
            self._lifted = self.layout.velocity.bound(self._arguments, constants)
        self._place(point, time)
        usual = self._velocity()
        allowed = 1e-9 * (np.abs(usual) + 1 / self._spec.duration)
        return bool((np.abs(self._lifted() - usual) > allowed).any())

    def fail_if_invalid(self, point: np.ndarray, time: float) -> None:
        row = self.survey(point, time, self._unheld)[0]
        if row[self.layout.invalid]:
            system, states = build_system(self._spec), row[self.layout.states]
            states = states[: len(system.states)]
            raise diagnose(self._spec, system, self._inputs, states, time, "the mean field")

    def strides(self, stops: np.ndarray) -> Strides:
        return Strides(self.layout.survey, self._constants, stops)

    def arguments(self, point: np.ndarray, time: float) -> np.ndarray:
        self._place(point, time)
        return self._arguments

    def march(
        self, point: np.ndarray, time: float, end: float, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Go to `end` in fixed steps, in no regime. Gives the point and its average survey."""
        self.enter(None)
        self._place(point, time)
        survey, steps = self.layout.survey, math.ceil((end - time) / step)
        average = np.empty(survey.outputs)
        march(survey.address, self._constants, self._arguments, len(point), end, steps, average)
        return self._arguments[: len(point)].copy(), average
