"""A compiled field under one set of parameters, evaluated as a solver needs it."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from abm.engines.diagnosis import diagnose
from abm.engines.mean_field.field import Field
from abm.engines.mean_field.regime import Regime
from abm.engines.mean_field.small_steps import march
from abm.engines.mean_field.switches import FREE
from abm.model.expr import Expr
from abm.model.spec import Spec
from abm.model.system import build_system


class Probe:
    """It answers for its present `regime`, and for the coordinates that `in_logs` says."""

    def __init__(self, spec: Spec, layout: Field, inputs: Mapping[Expr, float]) -> None:
        self._spec, self._layout, self._inputs = spec, layout, inputs
        self._constants = layout.survey.constants(inputs)
        self._arguments = np.zeros(layout.survey.arguments)
        self._velocity = layout.velocity.bound(self._arguments, layout.velocity.constants(inputs))
        self._one_row = layout.survey.bound(self._arguments, self._constants)
        self._unheld = np.full((1, layout.switches), FREE)
        self.in_logs = self._arguments[layout.in_logs]
        self.undefined_at: tuple[np.ndarray, float] | None = None
        self.enter(None)

    def enter(self, regime: Regime | None) -> None:
        """Without a regime, every switch follows its guard."""
        self.regime = regime or Regime(self._unheld[0])
        self._arguments[self._layout.modes] = self.regime.modes

    def _place(self, point: np.ndarray, time: float) -> None:
        self._arguments[: len(point)], self._arguments[len(point)] = point, time

    def survey(self, point: np.ndarray, time: float, modes: np.ndarray) -> np.ndarray:
        self._place(point, time)
        rows = self._arguments[None].repeat(len(modes), axis=0)
        rows[:, self._layout.modes] = modes
        return self._layout.survey(rows, self._constants)

    def corners(self, point: np.ndarray, time: float) -> np.ndarray:
        """The survey at each of the regime's corners."""
        if self.regime.surfaces:
            return self.survey(point, time, self.regime.corners)
        self._place(point, time)
        return self._one_row()[None]

    def mixed(self, point: np.ndarray, time: float) -> np.ndarray:
        return self.regime.mix(self._layout, self.corners(point, time))

    def margins(self, point: np.ndarray, time: float) -> np.ndarray:
        return self.regime.margins(self._layout, self.corners(point, time))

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

    def fail_if_invalid(self, point: np.ndarray, time: float) -> None:
        row = self.survey(point, time, self._unheld)[0]
        if row[self._layout.invalid]:
            system, states = build_system(self._spec), row[self._layout.states]
            raise diagnose(self._spec, system, self._inputs, states, time, "the mean field")

    def march(
        self, point: np.ndarray, time: float, end: float, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Go to `end` in fixed steps, in no regime. Gives the point and its average survey."""
        self.enter(None)
        self._place(point, time)
        survey, steps = self._layout.survey, math.ceil((end - time) / step)
        average = np.empty(survey.outputs)
        march(survey.address, self._constants, self._arguments, len(point), end, steps, average)
        return self._arguments[: len(point)].copy(), average
