"""What the linearised flow says about one equilibrium."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from abm.model.channels import drift
from abm.theory.dynamics.cells import CellTrajectory, trajectory_through
from abm.theory.dynamics.conservation import Totals
from abm.theory.dynamics.dynamics import Dynamics, Formulas
from abm.theory.dynamics.lineages import lineages
from abm.theory.dynamics.newton import rest_points
from abm.theory.dynamics.surfaces import Mixture, mixture

_ON_SURFACE = 1e-8
_BESIDE, _TOUCHING = 2e-7, 2e-11
_ROUNDING = 1e-14  # beside the gross rates
_DIFFERENCE_STEP = 1e-6
_KINK = 1e-4
_PROBE = 1e-2

ON_SURFACE = "It rests on a switching surface, where the flow has no Jacobian."
KINKED = "The flow has a kink here, so it has no Jacobian."
STEEP = (
    "A rate per head has no limit as a missing population becomes rare, so there is no Jacobian."
)


@dataclass(frozen=True)
class Invader:
    """Missing populations that lead to one another. `eigenvalues` is None if rates blow up."""

    members: tuple[int, ...]
    eigenvalues: np.ndarray | None

    @property
    def rate(self) -> float | None:
        return None if self.eigenvalues is None else float(self.eigenvalues.real.max())


@dataclass(frozen=True)
class Equilibrium:
    """`inner` are the eigenvalues among those present at these `totals`, or None with the `reason`.

    The Jacobian is block triangular, so the other eigenvalues are the invaders'. Real parts within
    rounding of zero are exactly zero.
    """

    dynamics: Dynamics = field(repr=False)
    state: np.ndarray
    totals: Totals = field(repr=False)
    mixture: Mixture
    inner: np.ndarray | None
    invaders: list[Invader]
    reason: str
    continuum: bool = False

    @property
    def present(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.state[: self.dynamics.populations]).tolist())

    @property
    def trajectory(self) -> CellTrajectory:
        return _standing(self.dynamics, self.state, self.mixture)

    def eigenvalues(self, among: np.ndarray | None = None) -> np.ndarray | None:
        """Largest real part first. `among` marks the populations that may appear, if not all."""
        blocks = [self.inner, *(each.eigenvalues for each in self._invaders(among))]
        known = [block for block in blocks if block is not None]
        return np.sort_complex(np.concatenate(known))[::-1] if len(known) == len(blocks) else None

    def stable(self, among: np.ndarray | None = None) -> bool | None:
        """None where the linearisation cannot tell."""
        blocks = [self.inner, *(each.eigenvalues for each in self._invaders(among))]
        if any(block is not None and (block.real > 0).any() for block in blocks):
            return False
        return all(block is not None and (block.real < 0).all() for block in blocks) or None

    def _invaders(self, among: np.ndarray | None) -> list[Invader]:
        return [each for each in self.invaders if among is None or among[list(each.members)].any()]

    @property
    def degenerate(self) -> bool:
        return self.inner is None or not self.inner.all()

    def at_rest(self) -> bool:
        """Checks a solution against the surfaces that really pass through it."""
        dynamics, mix = self.dynamics, self.mixture
        states = np.vstack([self.state, beside(dynamics, self.state, _TOUCHING)])
        survey = dynamics.survey(states[:, None], dynamics.late, mix.modes)
        movable = dynamics.movable(self.state)
        net = mix.weights @ survey.rates[..., movable]
        allowed = 1e-7 * survey.turnover[0][:, movable].max(axis=0) + np.nan_to_num(np.ptp(net, 0))
        return bool((np.abs(net[0]) <= allowed).all())

    def neighbours(self) -> list[Equilibrium]:
        """Other equilibria of the same populations close by, as on a continuum."""
        dynamics, pushes = self.dynamics, _PROBE * directions(self.dynamics.width, 3)
        starts = dynamics.plain(dynamics.logs(self.state) + pushes)
        found = rest_points(dynamics, starts, self.mixture, 30, self.totals)
        moved = distance(dynamics, found, self.state)
        found = found[(moved > _PROBE / 100) & (moved < 1)]
        near = (linearise(dynamics, each, self.totals) for each in found)
        return [each for each in near if each.degenerate and each.at_rest()]


def directions(width: int, count: int) -> np.ndarray:
    """Fixed moves that favour no axis or diagonal, and then their opposites."""
    moves = np.sin(2.4 * np.outer(np.arange(1, count + 1), np.arange(1, width + 1)) ** 1.3)
    return np.vstack([moves, -moves])


def distance(dynamics: Dynamics, states: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The largest gap in a log density or a lagging trait. Infinite if others are present."""
    first, second = dynamics.logs(states), dynamics.logs(other)
    with np.errstate(invalid="ignore"):
        return np.where(first == second, 0, np.abs(first - second)).max(axis=-1)


def linearise(dynamics: Dynamics, state: np.ndarray, totals: Totals) -> Equilibrium:
    mix = mixture(dynamics, state, dynamics.late, near=_ON_SURFACE, resting=True)
    inner = None if mix.surfaces else _inner(dynamics, state, totals)
    reason = ON_SURFACE if mix.surfaces else KINKED if inner is None else ""
    invaders = _invaders(dynamics, state, mix)
    reason = reason or (STEEP if any(each.eigenvalues is None for each in invaders) else "")
    return Equilibrium(dynamics, state, totals, mix, inner, invaders, reason)


def beside(dynamics: Dynamics, state: np.ndarray, by: float = _BESIDE) -> np.ndarray:
    """States just either side. Slopes are read there, since at a tie `max` takes one side."""
    return dynamics.plain(dynamics.logs(state) + by * directions(dynamics.width, 2))


def asides(dynamics: Dynamics, state: np.ndarray) -> list[np.ndarray]:
    """`beside`, then far closer still. Slopes differ as much there at a kink, but not on a curve.

    That cannot be seen by finite differences, nor within the tie of a best response.
    """
    survey = dynamics.survey(state, dynamics.late)
    tied = (np.abs(survey.guards) <= _BESIDE * survey.scales) & (survey.scales > 0)
    sharp = dynamics.exact_slopes(drift) and not tied.any()
    return [beside(dynamics, state, by) for by in (_BESIDE, _TOUCHING)[: 1 + sharp]]


def finite_slopes(
    dynamics: Dynamics, formulas: Formulas, states: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """By differences where a derivative overflows, as that of 1 / (1 + exp(1000 - x)) does."""
    slopes = dynamics.slopes(formulas, states, dynamics.late)
    if np.isfinite(slopes).all():
        return slopes
    moves = _DIFFERENCE_STEP * np.arange(3)[:, None, None, None] * np.diag(units)
    here, next_, last = dynamics.evaluate(formulas, states[:, None] + moves, dynamics.late)
    with np.errstate(all="ignore"):
        rough = (4 * next_ - last - 3 * here).swapaxes(1, 2) / (2 * _DIFFERENCE_STEP * units)
    return np.where(np.isfinite(slopes), slopes, rough)


def _inner(dynamics: Dynamics, state: np.ndarray, totals: Totals) -> np.ndarray | None:
    """From the Jacobian in relative densities, for moves that keep the totals. None at a kink."""
    movable = dynamics.movable(state)
    free, moves = totals.moves(state, movable)
    if not len(free):
        return np.empty(0, complex)
    units = np.where(movable & (np.arange(dynamics.width) < dynamics.populations), state, 1)
    states = np.array(asides(dynamics, state))
    slopes = finite_slopes(dynamics, drift, np.vstack([*states]), units)
    slopes = slopes[:, free][..., movable] @ (moves[movable] * units[free]) / units[free, None]
    if not np.isfinite(slopes).all():
        return None
    sides = slopes.reshape(*states.shape[:2], *slopes.shape[1:])
    matrix, spreads = sides[-1].mean(axis=0), np.ptp(sides, axis=1).max(axis=2)
    gross = np.maximum(dynamics.survey(state, dynamics.late).turnover[free], np.abs(matrix).max(1))
    if len(sides) > 1:
        bend = np.abs(sides[0] - matrix).max(axis=(0, 2))
        smooth = (spreads[1] <= 0.05 * bend + 100 * _ROUNDING * gross).all()
        # An error in the state counts as far as the slopes change with it: fast moves add none.
        rates = np.minimum(bend / _BESIDE, gross)
    else:
        smooth, rates = spreads.max() <= 2 * _KINK * gross.max(), gross
    # Between the slowest and the fastest, so that a slow population's eigenvalue is not lost.
    zero = dynamics.tolerance * max(rates.min(), 1e-3 * rates.max()) + _ROUNDING * gross.max()
    return _eigenvalues(matrix, zero) if smooth else None


def _eigenvalues(matrix: np.ndarray, zero: float) -> np.ndarray:
    values = np.linalg.eigvals(matrix).astype(complex)
    real, imaginary = (
        np.where(np.abs(part) <= zero, 0, part) for part in (values.real, values.imag)
    )
    return real + 1j * imaginary


def _standing(dynamics: Dynamics, state: np.ndarray, mix: Mixture) -> CellTrajectory:
    return trajectory_through(
        np.array([1 / dynamics.fastest_rate(state, dynamics.late)]),
        state[None],
        np.array([dynamics.late]),
        [mix],
    )


def _invaders(dynamics: Dynamics, state: np.ndarray, mix: Mixture) -> list[Invader]:
    missing = np.flatnonzero(~dynamics.movable(state))
    if not len(missing):
        return []
    lives, found = lineages(dynamics, missing.tolist(), _standing(dynamics, state, mix)), []
    for group in lives.groups():
        block, gross = lives.means[0][np.ix_(group, group)], lives.turnover(group)
        # The residents' state is blurred by the rounding of their own fastest rates.
        blur = (
            min(_ROUNDING * dynamics.fastest_rate(state, dynamics.late), 1e-6 * gross) * state.any()
        )
        zero = max(1e-3 * dynamics.tolerance * gross, 10 * _ROUNDING * np.abs(block).max(), blur)
        values = _eigenvalues(block, zero) if lives.bounded(group) else None
        found.append(Invader(tuple(missing[group].tolist()), values))
    return found
