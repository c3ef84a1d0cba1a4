"""The mean field under fixed parameters, as functions that take many states at once.

A state is each population's density, then each lagging trait.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from abm.codegen.function import Function
from abm.engines.ode.field import invalid
from abm.engines.ode.switches import FREE, Switch, find_switches, held, mode
from abm.engines.rehearsal.schedule import opening, starting_lags
from abm.expressions.algebra import NotDifferentiableError, derivative, magnitude
from abm.expressions.graph import Expr, make, where
from abm.model.channels import drift, growth_and_inflow
from abm.model.lives import require_alike
from abm.model.resolve import TIME
from abm.model.spec import Spec
from abm.model.system import System, build_system, inputs
from abm.model.timing.time_structure import time_structure

Formulas = Callable[[System], Sequence[Expr]]
"""A module-level function that says what to compute. It is compiled once for each system."""

_MOST_SYMBOLIC_STATES = 24
_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class Survey:
    """Along the last axis. `rates` are per head for populations, and `turnover` their gross size.

    A switch lies where its guard is zero, and `scales` are the sizes of the guards' terms.
    """

    drift: np.ndarray
    rates: np.ndarray
    turnover: np.ndarray
    guards: np.ndarray
    scales: np.ndarray
    invalid: np.ndarray


class Dynamics:
    """Under the parameters in force at the start of the run, or those given."""

    def __init__(
        self,
        spec: Spec,
        parameters: Mapping[str, float] | None = None,
        system: System | None = None,
    ) -> None:
        if system is None:
            require_alike(spec)
        self.spec, self.system = spec, system or build_system(spec)
        self.parameters = opening(spec).parameters if parameters is None else parameters
        self.inputs = inputs(spec, self.parameters, mean_field=True)
        self.populations = self.system.populations
        self.width = self.populations + len(self.system.lags)
        self.switches = len(switches_of(self.system))
        self.timing = time_structure(self.system, self.inputs)
        self._constants: dict[Function, np.ndarray] = {}

    @property
    def late(self) -> float:
        """Equilibria are read then, after any passing change of rates."""
        steady = self.timing.steady
        return 2 * max(self.spec.time_scale, steady.start if steady else 0)

    def start(self, without: Sequence[int] = ()) -> np.ndarray:
        """The scenario's starting state, with late entrants there from the first."""
        spec, densities = _displacing_nobody(self.spec, tuple(without)), np.zeros(self.populations)
        opening(spec).apply(densities, densities=True)
        late = [*filter(spec.enters_late, spec.populations)]
        densities += [each.start.density * spec.enters_late(each) for each in spec.populations]
        for each in (each for each in late if each.replaces):
            place = spec.members(each.replaces or "")[0]
            densities[place] = max(densities[place] - each.start.density, 0)
        densities[list(without)] = 0
        state = np.concatenate([densities, np.zeros(len(self.system.lags))])
        state[self.populations :] = starting_lags(self.system, self.inputs, state, spec.start)
        return state

    def typical(self) -> np.ndarray:
        """The starting state, with a density of the usual size for whoever starts empty."""
        state = self.start()
        densities = state[: self.populations]
        usual = np.exp(np.log(densities[densities > 0]).mean()) if densities.any() else 1.0
        densities[densities == 0] = usual
        return state

    def logs(self, states: np.ndarray) -> np.ndarray:
        """States as the mean field's solver has them: log densities, then lagging traits."""
        converted = np.array(states, float)
        with np.errstate(divide="ignore"):
            converted[..., : self.populations] = np.log(converted[..., : self.populations])
        return converted

    def plain(self, logs: np.ndarray) -> np.ndarray:
        converted = np.array(logs, float)
        with np.errstate(over="ignore"):
            converted[..., : self.populations] = np.exp(converted[..., : self.populations])
        return converted

    def movable(self, state: np.ndarray) -> np.ndarray:
        """Which coordinates are free to move: the populations present, and the lagging traits."""
        return (state > 0) | (np.arange(self.width) >= self.populations)

    def constants(self, compiled: Function) -> np.ndarray:
        if compiled not in self._constants:
            self._constants[compiled] = compiled.constants(self.inputs)
        return self._constants[compiled]

    def evaluate(
        self,
        formulas: Formulas,
        states: np.ndarray,
        time: float | np.ndarray,
        modes: float | np.ndarray = FREE,
    ) -> np.ndarray:
        """The formulas along the last axis. `modes` holds switches on a side."""
        compiled = compile_formulas(self.system, formulas)
        shape = np.broadcast_shapes(states.shape[:-1], np.shape(modes)[:-1])
        arguments = np.empty((*shape, compiled.arguments))
        arguments[..., : self.width], arguments[..., self.width] = states, time
        arguments[..., self.width + 1 :] = modes
        return compiled(arguments, self.constants(compiled))

    def repeatedly(self, formulas: Formulas) -> Callable[[np.ndarray, float], np.ndarray]:
        """`evaluate` for one state and time after another, with less overhead."""
        compiled = compile_formulas(self.system, formulas)
        arguments = np.full(compiled.arguments, FREE)
        bound = compiled.bound(arguments, self.constants(compiled))

        def evaluate(state: np.ndarray, time: float) -> np.ndarray:
            arguments[: self.width], arguments[self.width] = state, time
            return bound()

        return evaluate

    def slopes_repeatedly(self, formulas: Formulas) -> Callable[[np.ndarray, float], np.ndarray]:
        if not self.exact_slopes(formulas):
            return partial(self.slopes, formulas)
        evaluate = self.repeatedly(_derivatives(formulas))
        return lambda state, time: evaluate(state, time).reshape(self.width, -1).T

    def survey(
        self, states: np.ndarray, time: float | np.ndarray, modes: float | np.ndarray = FREE
    ) -> Survey:
        rows, w, k = self.evaluate(_surveyed, states, time, modes), self.width, self.switches
        return Survey(
            drift=rows[..., :w],
            rates=rows[..., w : 2 * w],
            turnover=rows[..., 2 * w : 3 * w],
            guards=rows[..., 3 * w : 3 * w + k],
            scales=rows[..., 3 * w + k : -1],
            invalid=rows[..., -1] != 0,
        )

    def fastest_rate(self, state: np.ndarray, time: float) -> float:
        """The fastest gross rate per head, which sets the scale of times and of rounding errors."""
        turnover = self.survey(state, time).turnover[self.movable(state)]
        return float(turnover[np.isfinite(turnover)].max(initial=0)) or 1 / self.spec.duration

    def slopes(self, formulas: Formulas, states: np.ndarray, time: float) -> np.ndarray:
        """Derivatives by formula and coordinate, for each state. NaN where they cannot be had."""
        if self.exact_slopes(formulas):
            found = self.evaluate(_derivatives(formulas), states, time)
            return found.reshape(*states.shape[:-1], self.width, -1).swapaxes(-1, -2)
        size = np.abs(states[..., : self.populations]).max(axis=-1, keepdims=True)
        inside = (states > 0) & (np.arange(self.width) < self.populations)
        steps = _DIFFERENCE_STEP * np.where(inside, states, np.where(self.movable(states), 1, size))
        moves = steps[..., None] * np.eye(self.width)
        # An empty population can only grow, so its difference is one-sided, and still second order.
        two_sided = self.movable(states)[..., None]
        here = states[..., None, :]
        ahead = self.evaluate(formulas, here + moves, time)
        other = self.evaluate(formulas, here + np.where(two_sided, -moves, 2 * moves), time)
        with np.errstate(all="ignore"):
            one_sided = 4 * ahead - other - 3 * self.evaluate(formulas, here, time)
            change = np.where(two_sided, ahead - other, one_sided)
            return (change / (2 * steps[..., None])).swapaxes(-1, -2)

    def exact_slopes(self, formulas: Formulas) -> bool:
        return self.width <= _MOST_SYMBOLIC_STATES and _differentiable(self.system, formulas)

    @property
    def tolerance(self) -> float:
        """A rate this small beside the pace counts as zero."""
        return 1e-9 if self.exact_slopes(drift) else 1e-6


@lru_cache(maxsize=32)
def _displacing_nobody(spec: Spec, absent: tuple[int, ...]) -> Spec:
    """Those who are left out take nobody's place."""
    if not any(spec.populations[index].replaces for index in absent):
        return spec
    kept = (replace(e, replaces=None) if i in absent else e for i, e in enumerate(spec.populations))
    return replace(spec, populations=tuple(kept))


@lru_cache(maxsize=32)
def switches_of(system: System) -> list[Switch]:
    """Those that the state trips. One that reads the time alone bends no path."""
    return [each for each in find_switches(drift(system)) if "state" in each.guard.kinds]


@lru_cache(maxsize=256)
def compile_formulas(system: System, formulas: Formulas) -> Function:
    switches = switches_of(system)
    arguments = [*system.states, TIME, *map(mode, range(len(switches)))]
    return Function(held(formulas(system), switches), arguments)


def rates_per_head(system: System) -> list[Expr]:
    """How fast each log density changes, then each lagging trait."""
    parts = zip(system.states, *growth_and_inflow(system), strict=False)
    rates = [growth + where(density, _per(inflow, density), 0) for density, growth, inflow in parts]
    return [*rates, *drift(system)[system.populations :]]


def _per(amount: Expr, density: Expr) -> Expr:
    return make("weigh", amount, 1 / density)


def _surveyed(system: System) -> list[Expr]:
    parts = zip(system.states, *growth_and_inflow(system), strict=False)
    turnover = [magnitude(growth) + _per(magnitude(inflow), x) for x, growth, inflow in parts]
    turnover += [(1 + make("abs", lag.target)) / lag.delay for lag in system.lags]
    switches = switches_of(system)
    surfaces = [*(each.guard for each in switches), *(each.scale for each in switches)]
    return [*drift(system), *rates_per_head(system), *turnover, *surfaces, invalid(system)]


@lru_cache(maxsize=16)
def _derivatives(formulas: Formulas) -> Formulas:
    def by_coordinate(system: System) -> list[Expr]:
        roots = formulas(system)
        return [slope for each in system.states for slope in derivative(roots, each)]

    return by_coordinate


@lru_cache(maxsize=128)
def _differentiable(system: System, formulas: Formulas) -> bool:
    try:
        compile_formulas(system, _derivatives(formulas))
    except NotDifferentiableError:
        return False
    return True
