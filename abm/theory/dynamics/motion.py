"""Follow the mean field for a long time: compiled where it is smooth, else by the general solver.

The compiled equations carry a tangent vector of constant length, and add up how much the flow would
have stretched it. That gives the largest Lyapunov exponent (Benettin et al. 1980).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from abm.codegen.function import Function
from abm.engines.ode import Flow
from abm.engines.ode.field import densities, invalid
from abm.engines.ode.steppers import integrator
from abm.engines.ode.switches import FREE, held, mode
from abm.errors import SimulationError
from abm.expressions.algebra import NotDifferentiableError, derivative
from abm.expressions.graph import ZERO, substitute, total, var, where
from abm.model.resolve import TIME
from abm.model.system import System
from abm.theory.dynamics.dynamics import Dynamics, rates_per_head, switches_of
from abm.theory.dynamics.seasons import pacing

_HEADROOM = math.log(1e40)
_TOLERANCE = 1e-9
_TANGENT_TOLERANCE = 1e-5
_MOST_STEPS = 400_000
_FEWEST_SAMPLES = 400
_SOLVER_WORK = {
    "run": 1000,
    "turn": 500,
    "crossing": 100,
    "sliding event": 30,
    "small steps": 40_000,
}


@dataclass(frozen=True)
class TrajectoryPiece:
    """In log densities, NaN after a blow-up. `turns` is the most peaks that any coordinate had.

    `stretching` is the log of the tangent's growth, if there was one. `work` counts compiled steps,
    or what the general solver's effort is worth in them. The rest is as in the solver's `Path`.
    It has `escaped` if a density grew without bound.
    """

    states: np.ndarray
    low: np.ndarray
    high: np.ndarray
    turns: int
    work: int
    sliding: np.ndarray
    escaped: bool
    stretching: float | None = None
    crossings: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def switched(self) -> bool:
        return bool(self.crossings) or bool(self.sliding.any())

    def then(self, later: TrajectoryPiece) -> TrajectoryPiece:
        """Both as one, with the later one's samples."""
        first, second = self.stretching, later.stretching
        return replace(
            later,
            low=np.minimum(self.low, later.low),
            high=np.maximum(self.high, later.high),
            turns=self.turns + later.turns,
            stretching=None if first is None or second is None else first + second,
            crossings=self.crossings + later.crossings,
        )


class Motion:
    """Set `stiff` to leave everything to the general solver."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.stiff = dynamics, False
        self._equations = _equations(dynamics.system)
        self._ceiling = math.log(dynamics.typical()[: dynamics.populations].max()) + _HEADROOM
        self._tangent = np.sin(np.arange(1.0, dynamics.width + 1))
        self._flow: Flow | None = None

    @property
    def flow(self) -> Flow:
        self._flow = self._flow or Flow(self.dynamics.spec, self.dynamics.parameters)
        return self._flow

    def run(self, logs: np.ndarray, start: float, times: np.ndarray) -> TrajectoryPiece:
        """From `logs` at `start`, sampled at the increasing times."""
        piece = None
        if self._equations and not self.stiff and not self._awkward(logs, start):
            piece = self._compiled(self._equations, logs, start, times)
        piece = piece or self._general(logs, start, times)
        if piece.escaped and self._has_room(piece.high, times[-1]):
            self._ceiling += _HEADROOM
            return self.run(logs, start, times)
        return piece

    def _has_room(self, logs: np.ndarray, time: float) -> bool:
        """Whether those at the ceiling would decline from higher up, and so only started small."""
        if logs.max() < self._ceiling or self._ceiling > self.flow.ceiling:
            return False
        high = logs > self._ceiling - _HEADROOM / 2
        higher = self.dynamics.plain(logs + np.linspace(0, _HEADROOM, 5)[:, None] * high)
        return bool((self.dynamics.survey(higher, time).drift[:, high].sum(axis=1) < 0).any())

    def _awkward(self, logs: np.ndarray, time: float) -> bool:
        """Whether an empty population is filling, or may later."""
        empty = logs == -np.inf
        if not empty.any():
            return False
        state = self.dynamics.plain(logs)
        times = np.array([time, *pacing(self.dynamics, time, time + self.dynamics.spec.duration)])
        return bool(
            self.dynamics.survey(np.tile(state, (len(times), 1)), times).drift[:, empty].any()
        )

    def _compiled(
        self, equations: Function, logs: np.ndarray, start: float, times: np.ndarray
    ) -> TrajectoryPiece | None:
        dynamics, present, width = self.dynamics, logs > -np.inf, len(logs)
        tangent = (self._tangent + 1e-6) * present
        point = np.concatenate(
            [np.where(present, logs, 0), tangent / (np.linalg.norm(tangent) or 1), [0]]
        )
        arguments = np.concatenate([point, [start], present, np.full(dynamics.switches, FREE)])
        allowed = np.where(np.arange(len(point)) < width, _TOLERANCE, _TANGENT_TOLERANCE)
        stops = np.union1d(times, pacing(dynamics, start, times[-1]))
        samples = np.full((len(stops), width), np.nan)
        records = np.array([point[:width], point[:width], np.zeros(width)])
        slopes, spare = np.zeros((2, len(integrator.TABLEAU), equations.outputs))
        ceiling = np.where(
            present & (np.arange(width) < dynamics.populations), self._ceiling, np.inf
        )
        outcome, steps = integrator.integrate(
            equations.address, dynamics.constants(equations), integrator.TABLEAU, arguments,
            allowed, stops, _MOST_STEPS + len(stops), ceiling, samples, records, slopes, spare,
            point,
        )  # fmt: skip
        if outcome in (integrator.SWITCHED, integrator.FAILED):
            self.stiff = steps > _MOST_STEPS
            return None
        if outcome == integrator.FINISHED:
            self._tangent = point[width:-1]
        samples[:, ~present] = records[:2, ~present] = -np.inf
        return TrajectoryPiece(
            states=samples[np.searchsorted(stops, times)],
            low=records[0],
            high=records[1],
            turns=int(records[2].max()),
            work=steps,
            sliding=np.zeros(len(times), bool),
            escaped=outcome == integrator.ESCAPED,
            stretching=float(point[-1]),
        )

    def _general(self, logs: np.ndarray, start: float, times: np.ndarray) -> TrajectoryPiece:
        sampled = np.union1d(times, np.linspace(start, times[-1], _FEWEST_SAMPLES))
        path = self.flow.run(logs, start, sampled, _TOLERANCE / 10, _MOST_STEPS)
        if np.isnan(path.states[-1]).any() and not path.unbounded:
            raise SimulationError(path.notes[-1])
        with np.errstate(invalid="ignore"):
            moves = np.diff(path.states, axis=0)
        turns = int(((moves[:-1] > 1e-9) & (moves[1:] <= 1e-9)).sum(axis=0).max())
        fastest_rate = self.dynamics.fastest_rate(self.dynamics.plain(logs), start)
        slid = path.sliding.mean() * (times[-1] - start) * fastest_rate
        counts = (1, turns, len(path.crossings), slid, len(path.notes))
        rows = np.searchsorted(sampled, times)
        return TrajectoryPiece(
            states=path.states[rows],
            low=np.fmin.reduce(path.states),
            high=np.fmax.reduce(path.states),
            turns=turns,
            work=int(np.dot(counts, list(_SOLVER_WORK.values()))) + path.steps * self.stiff,
            sliding=path.sliding[rows],
            escaped=not (path.states[-1, : self.dynamics.populations] < self._ceiling).all(),
            crossings=path.crossings,
            notes=path.notes,
        )


@lru_cache(maxsize=32)
def _equations(system: System) -> Function | None:
    """For the integrator: of (logs, tangent, stretching, time, who is present, modes)."""
    width, switches, along = len(system.states), switches_of(system), var("along")
    point, tangent, present = (
        [var(kind, i) for i in range(width)] for kind in ("coordinate", "tangent", "present")
    )
    moved = [each + along * direction for each, direction in zip(point, tangent, strict=True)]
    states = [*densities(moved, present[: system.populations]), *moved[system.populations :]]
    plain = [*rates_per_head(system), *(each.guard for each in switches), invalid(system)]
    outputs = substitute(held(plain, switches), dict(zip(system.states, states, strict=True)))
    rates = [where(there, rate, 0) for there, rate in zip(present, outputs, strict=False)]
    try:
        pushed = derivative(rates, along)
    except NotDifferentiableError:
        return None
    pairs = list(zip(tangent, pushed, strict=True))
    stretching = total(v * push for v, push in pairs) / (total(v * v for v in tangent) + 1e-300)
    turning = [push - stretching * v for v, push in pairs]
    outputs = substitute([*rates, *turning, stretching, *outputs[width:]], {along: ZERO})
    modes = map(mode, range(len(switches)))
    return Function(outputs, [*point, *tangent, var("stretching"), TIME, *present, *modes])
