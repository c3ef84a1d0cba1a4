"""Power spectra of fluctuations about a stable equilibrium, by the linear noise approximation.

With J the Jacobian and D the noise, the one-sided cross-spectra at angular frequency w are
2 R D R* / size, where R is the inverse of iw - J (McKane and Newman 2005).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

from abm.engines import ode
from abm.engines.rehearsal.schedule import UnforeseenError, intervals, starting_lags
from abm.model.channels import drift
from abm.model.history import mutating
from abm.model.space.written_out import excess, written_out
from abm.model.spec import Spec
from abm.theory.attractors.attractor import follow
from abm.theory.attractors.eigenvalues import Equilibrium, beside
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.seasons import steady_from
from abm.theory.prediction import Prediction
from abm.theory.stochastic.linear_noise import MOST_STATES, drift_and_noise

_PER_DECADE = 100
_FLAT = 1e-9


@dataclass(frozen=True)
class Fluctuations:
    """Of the free coordinates, relative to their rest. `reading` makes densities of those."""

    densities: np.ndarray
    jacobian: np.ndarray
    noise: np.ndarray
    reading: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return solve_continuous_lyapunov(self.jacobian, -self.noise)  # type: ignore[no-any-return]

    @property
    def variances(self) -> np.ndarray:
        return self._own(self.covariance)

    @property
    def memory(self) -> float:
        """The time in which the slowest mode decays by a factor e."""
        return float(-1 / np.linalg.eigvals(self.jacobian).real.max())

    def _own(self, matrix: np.ndarray) -> np.ndarray:
        return ((self.reading @ matrix) * self.reading).sum(axis=-1).real  # type: ignore[no-any-return]

    def cross(self, frequency: float) -> np.ndarray:
        turn = 2j * math.pi * frequency * np.eye(len(self.noise))
        response = self.reading @ np.linalg.inv(turn - self.jacobian)
        return 2 * response @ self.noise @ response.conj().T  # type: ignore[no-any-return]

    def sampled(self, frequencies: np.ndarray, step: float) -> np.ndarray:
        """By frequency and population, for samples `step` apart: higher frequencies fold in."""
        one, decay, covariance = (
            np.eye(len(self.noise)),
            expm(self.jacobian * step),
            self.covariance,
        )
        turns = np.exp(-2j * math.pi * frequencies * step)
        sums = (np.linalg.solve(one - turn * decay, covariance) for turn in turns)
        return 2 * step * np.array([self._own(2 * each - covariance) for each in sums])

    def peaks(self) -> list[float | None]:
        """The frequency of each population's highest peak. Power that only falls has none."""
        modes = np.linalg.eigvals(self.jacobian) / (2 * math.pi)
        low, high = np.abs(modes).min() / 30, np.abs(modes).max() * 3
        grid = np.geomspace(low, high, int(_PER_DECADE * math.log10(high / low)))
        grid = np.union1d(grid, modes.imag[modes.imag > low])
        found: list[float | None] = []
        for index, power in enumerate(np.array([self.cross(f).diagonal().real for f in grid]).T):
            tops = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
            tops = tops[power[tops] > (1 + _FLAT) * np.minimum.accumulate(power)[tops]]
            found.append(self._top(index, grid, tops[power[tops].argmax()]) if len(tops) else None)
        return found

    def _top(self, index: int, grid: np.ndarray, near: int) -> float:
        best = minimize_scalar(
            lambda ratio: -np.log(self.cross(ratio * grid[near])[index, index].real),
            bounds=grid[[near - 1, near + 1]] / grid[near],
            options={"xatol": 1e-9},
        )
        return float(best.x * grid[near])


def fluctuations(spec: Spec, skip: float) -> Prediction[Fluctuations]:
    """About the equilibrium that the mean field goes to, if nothing changes after `skip`."""
    rest = excess(spec) or _equilibrium(written_out(spec), skip)
    if isinstance(rest, str):
        return Prediction(None, f"There is no linear noise spectrum: {rest}.")
    dynamics, state = rest.dynamics, rest.state
    width, count, movable = dynamics.width, dynamics.populations, dynamics.movable(state)
    free, moves = rest.totals.moves(state, movable)
    units = np.where(np.arange(width) < count, state, 1)[free]
    slopes = dynamics.slopes(drift, beside(dynamics, state), dynamics.late).mean(axis=0)
    jacobian = slopes[np.ix_(free, movable)] @ moves[movable] * units / units[:, None]
    noise = dynamics.evaluate(drift_and_noise, state, dynamics.late)[width:].reshape(width, width)
    relative = noise[np.ix_(free, free)] / np.outer(units, units) / spec.size
    means = np.eye(len(spec.populations)).repeat(spec.sites, axis=1) / spec.sites
    found = Fluctuations(means @ state[:count], jacobian, relative, means @ moves[:count] * units)
    rough = [*np.array(spec.names)[found.variances > (found.densities / 3) ** 2]]
    note = (
        f"The linear noise spectrum is rough: the spread of {', '.join(rough)} is over a third of "
        "the density."
    )
    return Prediction(found, note * bool(rough))


def _equilibrium(spec: Spec, skip: float) -> Equilibrium | str:
    """Or the reason why there is none that attracts."""
    try:
        last = intervals(spec)[-1]
    except UnforeseenError as reason:
        return str(reason)
    dynamics = Dynamics(spec, last.parameters)
    if mutating(spec):
        return "traits mutate"
    if dynamics.width > MOST_STATES:
        return f"it is limited to {MOST_STATES} populations" + " × sites" * bool(spec.origin)
    repeating = [each.path for each in spec.interventions if each.endless]
    if repeating and last.start > skip:
        return f"{repeating[0]} goes on changing the run"
    if last.start > skip:
        return f"an entry or an intervention comes at t = {last.start:g}. Raise --skip beyond it"
    steady, season = steady_from(dynamics) or (math.inf, 0.0)
    if steady > skip or season:
        return "the rates change with time"
    state = dynamics.start()
    if last.start > spec.start:
        state[: dynamics.populations] = ode.solve(spec, np.array([last.start])).densities[0]
        state[dynamics.populations :] = starting_lags(
            dynamics.system, dynamics.inputs, state, last.start
        )
    found = follow(dynamics, dynamics.logs(state), last.start)
    rest = found.equilibrium
    if rest is None:
        return f"the mean field {found.described()}"
    if rest.inner is None:
        return "the flow has no Jacobian at its equilibrium"
    if not rest.present or not len(rest.inner):
        return "the mean field ends with nobody who can fluctuate"
    if not (rest.inner.real < 0).all():
        return "the equilibrium does not attract in every direction, so fluctuations keep growing"
    return rest
