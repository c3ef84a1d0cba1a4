"""The spread of replicates about the mean field, by van Kampen's linear noise approximation.

With J the Jacobian and D the sum over channels of rate * change * change', the matrix
C = size * covariance obeys dC/dt = J C + C J' + D along the mean field's path.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import DOP853, LSODA, OdeSolver

from abm.codegen.function import Function
from abm.engines.ode.steppers.strides import Strides
from abm.engines.rehearsal.schedule import Interval, intervals, starting_lags
from abm.errors import SimulationError
from abm.expressions.algebra import derivative
from abm.expressions.graph import ZERO, Expr, combine, make, substitute, total, var
from abm.model.channels import channels, drift, growth_and_inflow
from abm.model.resolve import TIME
from abm.model.space.written_out import TooManySitesError, by_population, unplaced, written_out
from abm.model.spec import Spec
from abm.model.system import System, inputs, number
from abm.theory.dynamics.dynamics import Dynamics, switches_of
from abm.theory.dynamics.surfaces import mixture
from abm.theory.stochastic.placements import covariance_of_entries

_TOLERANCE = 1e-8
MOST_STATES = 40
_MOST_STIFF_STATES = 10
_MOST_EVALUATIONS, _EVALUATIONS_PER_STAGE = 60_000, 30
_FEW = 5  # individuals
_HIDDEN_JUMP = 1e3  # a slope this many times the pace is a jump between two differences


class _NoSpreadError(Exception):
    """Says why the approximation does not apply."""


def spread(spec: Spec, times: ArrayLike) -> tuple[np.ndarray | None, str]:
    """The standard deviation of each density, by time and population, and a note.

    Rows are NaN from where the path cannot be followed.
    """
    times = np.asarray(times, float)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")  # its failures are reported here
            means, variances, note = _moments(written_out(spec), times, spec.sites)
    except (_NoSpreadError, SimulationError, TooManySitesError) as reason:
        return None, f"There is no linear noise approximation: {str(reason).rstrip('.')}."
    deviations = np.sqrt(np.maximum(variances, 0) / spec.size)
    doubtful = (deviations > 0.5 * means) & (deviations > 0) & (means * spec.total_size < _FEW)
    doubtful |= deviations > means
    if doubtful.any():
        row, population = np.argwhere(doubtful)[0]
        note += (
            f" The linear noise approximation is rough from t = {times[row]:.4g}, where the spread "
            f"of {spec.names[population]} is no longer small beside its density."
        )
    return deviations, note.strip()


def _moments(spec: Spec, times: np.ndarray, sites: int) -> tuple[np.ndarray, np.ndarray, str]:
    """Of the averages over so many sites, which are written out."""
    if reason := unplaced(spec):
        raise _NoSpreadError(reason)
    dynamics = Dynamics(spec)
    count, width = dynamics.populations, dynamics.width
    mutations = [each for species in spec.species.values() for each in species.mutation.values()]
    if any(number(spec, each.chance, inputs(spec)) > 0 for each in mutations):
        raise _NoSpreadError("traits mutate")
    if width > MOST_STATES:
        raise _NoSpreadError(
            f"it is limited to {MOST_STATES} populations" + " × sites" * (sites > 1)
        )
    state, covariance = np.zeros(width), np.zeros((width, width))
    found = np.full((len(times), width + width**2), np.nan)
    note, evaluations = "", 0
    for interval in intervals(spec):
        equations = _Equations(Dynamics(spec, interval.parameters), evaluations)
        covariance[:count, :count] += covariance_of_entries(spec, interval.start) / spec.size
        _apply(interval, state, covariance)
        if interval.start == spec.start:
            state[count:] = starting_lags(dynamics.system, dynamics.inputs, state, spec.start)
        rows = interval.sampled(times)
        wanted = np.clip([*times[rows], interval.end], interval.start, interval.end)
        solved, note = equations.solve(np.append(state, covariance), interval.start, wanted)
        found[rows], evaluations = solved[:-1], equations.evaluations
        state, covariance = solved[-1, :width], solved[-1, width:].reshape(width, width)
        if note:
            break
    blocks = found[:, width:].reshape(-1, width, width)[:, :count, :count]
    blocks = blocks.reshape(len(times), -1, sites, count // sites, sites).mean(axis=(2, 4))
    return by_population(found[:, :count], sites).mean(axis=-1), blocks.diagonal(0, 1, 2), note


def _apply(interval: Interval, state: np.ndarray, covariance: np.ndarray) -> None:
    for change in interval.changes:
        own, kept = change.population, change.chance
        covariance[own] *= kept
        covariance[:, own] *= kept
        covariance[own, own] += kept * (1 - kept) * state[own]  # survivors are binomial
        replace(interval, changes=(change,)).apply(state, densities=True)
        if change.replaces or state[change.population] == 0:
            covariance[change.population] = covariance[:, change.population] = 0


def drift_and_noise(system: System) -> list[Expr]:
    width = len(system.states)
    terms: list[list[Expr]] = [[] for _ in range(width**2)]
    for channel in channels(system):
        for i, first in channel.change.items():
            for j, second in channel.change.items():
                terms[i * width + j].append(make("weigh", channel.rate, first * second))
    # A revision moves a lagging trait by its gap over the count: here a density, even below 1.
    counts = {
        make("max", system.states[lag.population], 1): system.states[lag.population]
        for lag in system.lags
    }
    return [*drift(system), *substitute(map(total, terms), counts)]


@lru_cache(maxsize=8)
def _compiled(system: System) -> Function:
    """`_Equations.rate`, then the guards, the densities, and the size of the largest unknown."""
    width, rates = len(system.states), drift_and_noise(system)
    entries = [var("covariance", k) for k in range(width**2)]
    slopes = [derivative(rates[:width], each) for each in system.states]
    pushed = [
        total(make("weigh", entries[k * width + j], slopes[k][i]) for k in range(width))
        for i, j in np.ndindex(width, width)
    ]
    for i, j in np.ndindex(width, width):
        rates[width + i * width + j] += pushed[i * width + j] + pushed[j * width + i]
    unknowns = [*system.states, *entries]
    watched = [*(each.guard for each in switches_of(system)), *unknowns[: system.populations]]
    largest = combine("max", (make("abs", each) for each in unknowns))
    return Function([*rates, *watched, largest], [*unknowns, TIME])


class _Equations:
    """The unknowns are the state, then the matrix C row by row."""

    def __init__(self, dynamics: Dynamics, evaluations: int) -> None:
        self.dynamics, self.width, self.evaluations = dynamics, dynamics.width, evaluations
        self.noise = dynamics.repeatedly(drift_and_noise)
        self.slopes = dynamics.slopes_repeatedly(drift)
        self.fed = np.array([each is not ZERO for each in growth_and_inflow(dynamics.system)[1]])
        self.sizes = dynamics.typical()
        self.sizes[dynamics.populations :] = 1
        self.allowed = self._allowed()

    def rate(self, time: float, unknowns: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        state, covariance = unknowns[: self.width], unknowns[self.width :].reshape(self.width, -1)
        rate, slopes = self.noise(state, time), self.slopes(state, time)
        # A population with no spread passes none on, however steeply others depend on it.
        pushed = np.where(covariance.diagonal() != 0, slopes, 0) @ covariance
        rate[self.width :] += (pushed + pushed.T).ravel()
        return rate

    def solve(
        self, unknowns: np.ndarray, start: float, times: np.ndarray
    ) -> tuple[np.ndarray, str]:
        """Rows at the times, and why they end early if they do."""
        found = np.full((len(times), len(unknowns)), np.nan)
        found[times <= start] = unknowns
        guards = self._check(unknowns, start, None)
        strides = self._strides(start, times)
        for end, longest in self.dynamics.timing.stages(start, times[-1]):
            if strides and start < end:
                for stops, reached in self._onwards(strides, unknowns, start, guards):
                    rows = slice(*np.searchsorted(times, [start, stops[-1]], side="right"))
                    found[rows] = reached[np.searchsorted(stops, times[rows])]
                    start, unknowns = stops[-1], reached[-1]
            if start >= end:
                continue
            self.evaluations -= _EVALUATIONS_PER_STAGE
            if not longest:
                found[times == end], start = unknowns, end
                continue
            solver, origin, span = self._solver(unknowns, start, end, longest), start, end - start
            while solver.status == "running":
                solver.step()
                if why := self._trouble(solver.status, solver.y):
                    return (
                        found,
                        f"The linear noise approximation ends at t = {start:.4g}, where {why}.",
                    )
                time = end if solver.status == "finished" else min(origin + solver.t * span, end)
                guards = self._check(solver.y, time, guards)
                rows = slice(*np.searchsorted(times, [start, time], side="right"))
                if rows.stop > rows.start:
                    found[rows] = solver.dense_output()((times[rows] - origin) / span).T
                start, unknowns = time, solver.y
        return found, ""

    def _strides(self, start: float, times: np.ndarray) -> Strides | None:
        """Compiled steps, where a long series calls for them."""
        dynamics, timing = self.dynamics, self.dynamics.timing
        if not (timing.crowded(start, times[-1]) and dynamics.exact_slopes(drift)):
            return None
        compiled = _compiled(dynamics.system)
        stops = np.union1d(timing.knots(start, times[-1]), times)
        return Strides(compiled, dynamics.constants(compiled), stops)

    def _onwards(
        self, strides: Strides, unknowns: np.ndarray, time: float, guards: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Until a guard changes sign, or there is trouble."""
        low, high = strides.limits[:, len(unknowns) :]
        low[:], high[:] = -np.inf, np.inf
        low[: len(guards)][guards >= 0] = high[: len(guards)][guards <= 0] = 0
        low[len(guards) : -1], high[-1] = 0, 1e100 * self.sizes.max()
        return strides.onwards(np.append(unknowns, time), self.allowed, _TOLERANCE / 10)

    def _solver(self, unknowns: np.ndarray, start: float, end: float, longest: float) -> OdeSolver:
        """Its time runs from 0 to 1, so that neither the unit nor the rounding of t matters."""
        span = end - start
        return (LSODA if self.width <= _MOST_STIFF_STATES else DOP853)(
            lambda share, y: span * self.rate(min(start + share * span, end), y),
            0.0,
            unknowns,
            1.0,
            max_step=longest / span,
            rtol=_TOLERANCE,
            atol=self.allowed,
        )

    def _allowed(self) -> np.ndarray:
        """Absolute errors: none for a density that nothing feeds, so that dips are followed."""
        own = 1e-13 * self.sizes
        own[: len(self.fed)][~self.fed] *= 1e-87
        roots = np.sqrt(self.sizes)
        return np.append(own, 1e-12 * np.outer(roots, roots))

    def _trouble(self, status: str, unknowns: np.ndarray) -> str:
        densities, usual = unknowns[: len(self.fed)], self.sizes[: len(self.fed)].max()
        if status == "failed" or not np.abs(unknowns).max() < 1e100 * self.sizes.max():
            return "the mean field or its spread grows without bound or changes too abruptly"
        if densities.min() < -1e-9 * max(densities.max(), 1e-3 * usual):
            return "a population runs out"
        return "it has taken too many steps" if self.evaluations > _MOST_EVALUATIONS else ""

    def _check(self, unknowns: np.ndarray, time: float, before: np.ndarray | None) -> np.ndarray:
        """The guards here. Declines if the path has met a surface across which the flow jumps."""
        dynamics, state = self.dynamics, unknowns[: self.width]
        jumps = False
        if not dynamics.exact_slopes(drift):
            slopes = (
                self.slopes(state, time)
                * np.abs(state)
                / np.maximum(np.abs(state), 1e-300)[:, None]
            )
            present = state > 0
            jumps = np.abs(slopes[present][:, present]).max(
                initial=0
            ) > _HIDDEN_JUMP * dynamics.fastest_rate(state, time)
        guards = np.empty(0)
        if dynamics.switches:
            here = dynamics.survey(state, time)
            guards = here.guards
            reached = (np.abs(guards) <= 1e-7 * here.scales) & (here.scales > 0)
            reached |= before is not None and guards * before < 0
            if reached.any():
                near = np.where(reached, np.inf, 0)
                jumps |= bool(mixture(dynamics, state, time, near=near, resting=False).surfaces)
        if jumps:
            raise _NoSpreadError(
                f"the mean field meets a switching surface by t = {time:.4g}, and has no Jacobian"
            )
        return guards
