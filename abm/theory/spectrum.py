"""What the linearised flow says about one equilibrium."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from abm.model.channels import drift
from abm.theory.course import Course, course_through
from abm.theory.dynamics import Dynamics
from abm.theory.lineages import lineages
from abm.theory.newton import rest_points
from abm.theory.surfaces import Mixture, mixture

_ON_SURFACE = 1e-8
_BESIDE = 2e-7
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
    """`inner` are the eigenvalues among those present, or None with the `reason`.

    The Jacobian is block triangular, so the other eigenvalues are the invaders'. Real parts within
    rounding of zero are exactly zero.
    """

    dynamics: Dynamics = field(repr=False)
    state: np.ndarray
    mixture: Mixture
    inner: np.ndarray | None
    invaders: list[Invader]
    reason: str
    continuum: bool = False

    @property
    def present(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.state[: self.dynamics.populations]).tolist())

    @property
    def course(self) -> Course:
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
        movable = self.dynamics.movable(self.state)
        survey = self.dynamics.survey(self.state, self.dynamics.late, self.mixture.modes)
        net = self.mixture.weights @ survey.rates[:, movable]
        return bool((np.abs(net) <= 1e-7 * survey.turnover[:, movable].max(axis=0)).all())

    def neighbours(self) -> list[Equilibrium]:
        """Other equilibria of the same populations close by, as on a continuum."""
        dynamics, pushes = self.dynamics, _PROBE * directions(self.dynamics.width, 3)
        starts = dynamics.plain(dynamics.logs(self.state) + pushes)
        found = rest_points(dynamics, starts, self.mixture, 30)
        moved = distance(dynamics, found, self.state)
        near = (linearise(dynamics, each) for each in found[(moved > _PROBE / 100) & (moved < 1)])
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


def linearise(dynamics: Dynamics, state: np.ndarray) -> Equilibrium:
    mix = mixture(dynamics, state, dynamics.late, near=_ON_SURFACE, resting=True)
    inner, reason = None, ON_SURFACE
    if not mix.surfaces:
        movable = dynamics.movable(state)
        matrix = jacobian(dynamics, state)
        if matrix is None:
            reason = KINKED
        else:
            gross = dynamics.survey(state, dynamics.late).turnover[movable]
            inner, reason = _eigenvalues(dynamics, matrix, gross), ""
    invaders = _invaders(dynamics, state, mix)
    reason = reason or (STEEP if any(each.eigenvalues is None for each in invaders) else "")
    return Equilibrium(dynamics, state, mix, inner, invaders, reason)


def beside(dynamics: Dynamics, state: np.ndarray) -> np.ndarray:
    """States just either side. Slopes are read there, since at a tie `max` takes one side."""
    return dynamics.plain(dynamics.logs(state) + _BESIDE * directions(dynamics.width, 2))


def jacobian(dynamics: Dynamics, state: np.ndarray) -> np.ndarray | None:
    """Among the movable coordinates, in relative densities. None at a kink."""
    movable = dynamics.movable(state)
    units = np.where(np.arange(dynamics.width) < dynamics.populations, state, 1)[movable]
    sides = dynamics.slopes(drift, beside(dynamics, state), dynamics.late)[:, movable][..., movable]
    sides = sides * units / units[:, None]
    if not np.isfinite(sides).all():
        return None
    allowed = _KINK * (np.abs(sides).max(initial=0) + dynamics.pace(state, dynamics.late))
    return sides.mean(axis=0) if np.abs(sides - sides[0]).max(initial=0) <= allowed else None


def _eigenvalues(dynamics: Dynamics, matrix: np.ndarray, gross: np.ndarray) -> np.ndarray:
    values = np.linalg.eigvals(matrix).astype(complex)
    # Between the slowest and the fastest, so that a slow population's eigenvalue is not lost.
    rates = gross[gross > 0] if gross.any() else np.ones(1)
    zero = dynamics.tolerance * max(rates.min(), 1e-3 * rates.max())
    real, imaginary = (
        np.where(np.abs(part) <= zero, 0, part) for part in (values.real, values.imag)
    )
    return real + 1j * imaginary


def _standing(dynamics: Dynamics, state: np.ndarray, mix: Mixture) -> Course:
    return course_through(
        np.array([1 / dynamics.pace(state, dynamics.late)]),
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
        block, gross = lives.means[0][np.ix_(group, group)], np.array([lives.turnover(group)])
        values = _eigenvalues(dynamics, block, gross) if lives.bounded(group) else None
        found.append(Invader(tuple(missing[group].tolist()), values))
    return found
