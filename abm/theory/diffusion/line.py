"""Reduce the process to one coordinate, along a line of equilibria or of slow change.

Noise pushes the counts off the line and the flow brings them back, but not to where they were. That
makes a drift along the line (Parsons and Rogers 2017; Constable and others 2016). It is of the same
order as leaving oneself out of a rate, so everything here is in counts, with the engines' rates.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eig, null_space, solve_continuous_lyapunov

from abm.expressions.graph import Expr, make, substitute
from abm.model.channels import Channel, channels, drift, failed, revisions
from abm.model.resolve import SELF
from abm.model.spec import Spec
from abm.model.system import System, inputs
from abm.theory.dynamics.dynamics import Dynamics

_NODES = 64
_ITERATIONS, _SOLVED = 40, 1e-7
_STEP, _CURVATURE_STEP = 1e-5, 1e-3  # shares of a count
_AT_ONCE = 1e3  # times the pace: a conserved total acts as a mode that returns this fast
_UNDAMPED = 1e-6


class NoLineError(Exception):
    """Says why the reduction does not apply."""


def nodes(count: int) -> np.ndarray:
    """Chebyshev's, between 0 and 1."""
    return np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2


class Chain:
    """The flow and the jumps of the counts, under fixed parameters."""

    def __init__(self, spec: Spec, parameters: Mapping[str, float]) -> None:
        self.dynamics = Dynamics(spec, parameters)
        self.dynamics.inputs = inputs(spec, parameters)
        self.counted = np.arange(self.dynamics.width) < self.dynamics.populations

    def flow(self, states: np.ndarray) -> np.ndarray:
        return self._read(states)[..., : len(self.counted)]

    def jumps(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's rate, and its change by coordinate."""
        events, width = _events(self.dynamics.system), len(state)
        (invalid,), rates, amounts = np.split(self._read(state)[width:], [1, 1 + len(events)])
        if invalid or not np.isfinite(rates).all():
            raise NoLineError("a rate or a trait is invalid on the way")
        changes = np.zeros((len(events), width))
        rows = [row for row, each in enumerate(events) for _ in each.change]
        changes[rows, [index for each in events for index in each.change]] = amounts
        return rates, changes

    def pace(self, state: np.ndarray) -> float:
        """Events per head and unit of time, in the busiest population."""
        rates, changes = self.jumps(state)
        gross = np.abs(rates) @ np.abs(changes) / np.maximum(state, 1)
        return float(gross[state > 0].max(initial=0))

    def _read(self, states: np.ndarray) -> np.ndarray:
        return self.dynamics.evaluate(_flow_and_jumps, states, self.dynamics.late)


def _events(system: System) -> Sequence[Channel]:
    """Without revisions of lagging traits: those are at their targets, and so make no noise."""
    return channels(system)[: len(channels(system)) - len(revisions(system))]


def _flow_and_jumps(system: System) -> list[Expr]:
    events = _events(system)
    amounts = [amount for each in events for amount in each.change.values()]
    roots = [*drift(system), failed(system), *(each.rate for each in events), *amounts]
    # The floor under n - 1 does nothing to whole counts, and would put a kink in the flow.
    return substitute(roots, {make("max", n - SELF, 0): n - SELF for n in system.states})


@dataclass(frozen=True)
class Point:
    """On the line at `place`, which the flow changes at `speed`.

    `tangent` and `gradient` are the right and left eigenvectors of the slowest mode: a small push
    moves the place by `gradient` times itself, once the `fast` modes have died down.
    """

    place: float
    state: np.ndarray
    speed: float
    jacobian: np.ndarray
    tangent: np.ndarray
    gradient: np.ndarray
    slow: float
    fast: np.ndarray


@dataclass(frozen=True)
class Reduced:
    """By node. The place has a `drift` and a `variance` per unit of time, and higher `cumulants`.

    `coarse_drift` takes the flow's curvature over the whole width of the fluctuations, and differs
    where a kink is near. `covariance` is that of the counts about the line.
    """

    points: list[Point]
    places: np.ndarray
    drift: np.ndarray
    coarse_drift: np.ndarray
    variance: np.ndarray
    cumulants: np.ndarray
    covariance: np.ndarray


class Line:
    """Among the populations present in `state`, and with its conserved totals.

    The place runs from 0 to 1. It is the mutants' count over `target`, or else their share.
    """

    def __init__(
        self,
        chain: Chain,
        state: np.ndarray,
        mutants: Sequence[int],
        rest: Sequence[int],
        target: int | None,
    ) -> None:
        self.chain, self.target, self._whole = chain, target, state
        self.free = state > 0
        for lag in chain.dynamics.system.lags:
            self.free[lag.index] = state[lag.population] > 0
        indices = np.flatnonzero(self.free)
        self.counted, self.start = chain.counted[self.free], state[self.free]
        self.mutants, self.rest = np.isin(indices, mutants), np.isin(indices, rest)
        rates, changes = chain.jumps(state)
        moves = np.vstack([changes[rates != 0][:, self.free], np.diag(~self.counted)])
        self.conserved = null_space(moves)
        self._pace = chain.pace(state)
        self._restoring = _AT_ONCE * self._pace * self.conserved @ self.conserved.T

    def place(self, state: np.ndarray) -> float:
        return float(state @ self.mutants / (self.target or state @ (self.mutants | self.rest)))

    def units(self, state: np.ndarray) -> np.ndarray:
        return np.where(self.counted, state, 1)

    def _filled(self, states: np.ndarray) -> np.ndarray:
        """With the coordinates that take no part."""
        found = np.tile(self._whole, (*states.shape[:-1], 1))
        found[..., self.free] = states
        return found

    def flow(self, states: np.ndarray) -> np.ndarray:
        return self.chain.flow(self._filled(states))[..., self.free]

    def jumps(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, changes = self.chain.jumps(self._filled(state))
        return rates, changes[:, self.free]

    def point(self, place: float, state: np.ndarray) -> Point | None:
        """Where the flow runs along its slowest mode (Maas and Pope 1992), sought from `state`."""
        if self.target:
            across, level = self.mutants / self.target, place
        else:
            across, level = (1 - place) * self.mutants - place * self.rest, 0.0
        for _ in range(_ITERATIONS):
            units = self.units(state)
            moves = _STEP * np.diag(units)
            flows = self.flow(state + np.vstack([0 * state, moves, -moves]))
            ahead, behind = np.split(flows[1:], 2)
            jacobian = (ahead - behind).T / (2 * _STEP * units) - self._restoring
            relative = jacobian * units / units[:, None]
            if not np.isfinite(relative).all():
                return None
            values, lefts, rights = eig(relative, left=True)
            slow = np.abs(values).argmin()
            right = rights[:, slow].real
            residual = (flows[0] - self._restoring @ (state - self.start)) / units
            scale = np.abs(across) @ units
            bordered = np.block([[relative / self._pace, right[:, None]], [across * units, 0]])
            bordered[-1] /= scale
            wanted = np.append(-residual / self._pace, (level - across @ state) / scale)
            step = np.linalg.lstsq(bordered, wanted)[0][:-1]
            state = state + units * np.clip(step, -0.7, 2)
            if np.abs(step).max() < _SOLVED:
                break
        else:
            return None
        if values[slow].imag:
            return None
        slope = across / (1 if self.target else state @ (self.mutants | self.rest))
        tangent = right * units / (slope @ (right * units))
        gradient = lefts[:, slow].real / units
        gradient /= gradient @ tangent
        speed, fast = gradient @ self.flow(state), np.delete(values, slow)
        return Point(place, state, speed, jacobian, tangent, gradient, values[slow].real, fast)

    def attracts(self, point: Point) -> bool:
        return bool((point.fast.real < -_UNDAMPED * self._pace).all())

    def reduce(self, known: Point) -> Reduced:
        """Follow the line from a known point to both ends."""
        places = nodes(_NODES)
        below = self._follow(known, places[places < known.place][::-1])
        points = [*below[::-1], *self._follow(known, places[places >= known.place])]
        turning = CubicSpline(places, [each.gradient for each in points])(places, 1)
        columns = zip(*map(self._coefficients, points, turning), strict=True)
        return Reduced(points, places, *map(np.array, columns))

    def _follow(self, last: Point, places: np.ndarray) -> list[Point]:
        points = []
        for place in places.tolist():
            guess = np.where(self.mutants, place / last.place, 1) * last.state
            if not self.target:
                guess[self.rest] *= (1 - place) / (1 - last.place)
            found = self.point(place, guess)
            where = (
                f"the mutants number {place * self.target:,.0f}"
                if self.target
                else f"the mutants' share is {place:.2g}"
            )
            if found is None:
                raise NoLineError(
                    f"no line of near equilibria goes on to where {where}, as selection is strong "
                    "there or a population is gone"
                )
            if not self.attracts(found):
                raise NoLineError(
                    f"the populations cycle, or drift in a second direction, where {where}"
                )
            points.append(last := found)
        return points

    def _coefficients(self, point: Point, turning: np.ndarray) -> tuple[Any, ...]:
        """The fields of `Reduced` at one point, where the gradient changes at `turning`."""
        rates, changes = self.jumps(point.state)
        steps = changes @ point.gradient
        variance = rates @ steps**2
        if not variance > 0:
            raise NoLineError("chance does not move the mutants' numbers")
        # In relative counts, with the slow mode given a decay so that the equation is regular.
        units = self.units(point.state)
        kicks = (changes - np.outer(steps, point.tangent)) / units
        decaying = point.jacobian - self._pace * np.outer(point.tangent, point.gradient)
        spread = solve_continuous_lyapunov(
            decaying * units / units[:, None], -(kicks.T * rates) @ kicks
        )
        along = rates @ (steps * (changes @ turning)) - variance * (turning @ point.tangent) / 2
        fine, coarse = point.speed + along + self._curvature(point, spread)
        cumulants = [rates @ steps**3, rates @ steps**4]
        return fine, coarse, variance, cumulants, spread * np.outer(units, units)

    def _curvature(self, point: Point, spread: np.ndarray) -> np.ndarray:
        """What fluctuations add to the mean speed: from short steps, and from their full width."""
        variances, axes = np.linalg.eigh(spread)
        reach = np.abs(axes).max(axis=0)
        wide = np.clip(np.sqrt(3 * np.abs(variances)), _CURVATURE_STEP, 0.9 / reach)
        lengths = np.array([_CURVATURE_STEP / reach, wide])
        moves = lengths[..., None] * axes.T * self.units(point.state)
        both = self.flow(point.state + moves) + self.flow(point.state - moves)
        return (both @ point.gradient / 2 - point.speed) / lengths**2 @ variances
