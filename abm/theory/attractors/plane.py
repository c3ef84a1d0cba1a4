"""The mean field over the densities of one or two populations: flow, nullclines and equilibria.

Any other variable that bears on them is fixed by conserved totals where it can be, and otherwise
held still. `remarks` say which.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from abm.engines.ode.switches import FREE
from abm.expressions.graph import walk
from abm.model.channels import drift
from abm.model.spec import Spec
from abm.theory.attractors.equilibria import equilibria
from abm.theory.dynamics.conservation import conserved
from abm.theory.dynamics.dynamics import Dynamics, Survey

_GRID = 301
_MOST_SEARCHED = 12
_MOST_NAMED = 2
_JUMP = 5e-3
"""A difference in a rate that is this large, beside the gross rates, is not the grid's error."""
_IN_SLICE = 0.02


class Plane:
    """`shown` and `present` are indices of populations. `held` has a density for each, by name."""

    def __init__(
        self, spec: Spec, shown: Sequence[int], present: Sequence[int], held: Mapping[str, float]
    ) -> None:
        self._dynamics = dynamics = Dynamics(spec)
        system, start = dynamics.system, dynamics.start()
        self._shown, self._time = list(shown), spec.start
        read = set(walk([drift(system)[i] for i in shown]))
        others = [i for i in present if i not in shown]
        driving = [i for i in others if system.states[i] in read]
        self.remarks: list[str] = []
        # Every state in the plane is `_origin + point @ _basis`.
        self._origin, self._basis = start.copy(), np.eye(dynamics.width)[self._shown]
        self._origin[: dynamics.populations] = [held[name] for name in spec.names]
        self._origin[self._shown] = 0
        totals = conserved(dynamics, start)
        laws = totals.laws[:, others]
        if driving and len(laws) and np.linalg.matrix_rank(laws) == len(others):
            self._origin[others] = np.linalg.pinv(laws) @ totals.values
            self._basis[:, others] = -(np.linalg.pinv(laws) @ totals.laws[:, self._shown]).T
            self.remarks.append("Flow with the conserved totals kept")
            driving = []
        elif driving:
            values = [f"{spec.names[i]} at {self._origin[i]:.2g}" for i in driving]
            listed = ", ".join(values) if len(values) <= _MOST_NAMED else "the others at their last"
            self.remarks.append(f"Flow holds {listed}")
        lagging = [lag.index for lag in system.lags if system.states[lag.index] in read]
        if lagging:
            self.remarks.append("Flow holds lagging traits at their first")
        if system.timed or spec.interventions:
            self.remarks.append("Flow at the start only")
        self.equilibria: list[tuple[np.ndarray, bool | None]] = []
        if len(present) > _MOST_SEARCHED:
            self.remarks.append("Equilibria were not sought")
        elif not system.timed and not lagging:
            self._find_equilibria(sorted({*present, *shown}), driving, start)

    def _find_equilibria(self, among: list[int], held: list[int], start: np.ndarray) -> None:
        """Those of the whole system that lie in the plane, with their stability in all of it."""
        spec = self._dynamics.spec
        mask = np.isin(np.arange(self._dynamics.populations), among)
        kin = [spec.members(spec.populations[i].species) for i in held]
        scale = np.maximum(self._origin[held], [start[members].sum() for members in kin])
        for each in equilibria(self._dynamics, among).found:
            if (np.abs(each.state[held] - self._origin[held]) <= _IN_SLICE * scale).all():
                self.equilibria.append((each.state[self._shown], each.stable(mask)))
                if each.continuum and "A dot stands for a continuum" not in self.remarks:
                    self.remarks.append("A dot stands for a continuum")

    def _survey(self, points: np.ndarray, modes: float | np.ndarray = FREE) -> Survey:
        states = self._origin + points @ self._basis
        states[(states[..., : self._dynamics.populations] < 0).any(axis=-1)] = np.nan
        return self._dynamics.survey(states, self._time, modes)

    def flow(self, points: np.ndarray) -> np.ndarray:
        """Rates of change along the last axis. NaN where the model has no meaning."""
        survey = self._survey(points)
        return np.where(survey.invalid[..., None], np.nan, survey.drift[..., self._shown])

    def curves(self, top: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Each population's nullcline off the axes, and where the flow jumps, up to `top`.

        They are rows of points, broken by NaN. A rate that jumps past 0 makes no nullcline.
        """
        across, up = (each * np.linspace(1e-4, 1, _GRID) for each in top)
        grid = self._survey(np.stack(np.meshgrid(across, up), -1))
        nullclines, switches = [], [np.empty((0, 2))]
        for index in self._shown:
            curve = _zeros(across, up, np.where(grid.invalid, np.nan, grid.rates[..., index]))
            on = self._survey(curve)
            curve[np.abs(on.rates[:, index]) > _JUMP * on.turnover[:, index]] = np.nan
            nullclines.append(curve)
        for index in range(self._dynamics.switches):
            curve = _zeros(across, up, grid.guards[..., index])
            modes = np.full((2, 1, self._dynamics.switches), FREE)
            modes[:, 0, index] = 0, 1
            sides = self._survey(curve, modes)
            jumps = np.ptp(sides.rates, axis=0) > _JUMP * sides.turnover.max(axis=0)
            curve[~jumps[:, self._shown].any(axis=1)] = np.nan
            switches.append(curve)
        return nullclines, np.vstack(switches)


def _zeros(across: np.ndarray, up: np.ndarray, values: np.ndarray) -> np.ndarray:
    from contourpy import contour_generator

    lines = contour_generator(across, up, np.ma.masked_invalid(values)).lines(0)
    gap = np.full((1, 2), np.nan)
    return np.vstack([gap, *(np.vstack([line, gap]) for line in lines)])  # type: ignore[list-item]
