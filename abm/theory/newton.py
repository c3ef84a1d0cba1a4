"""Newton's method for rest points, from many starts at once. Empty populations stay empty."""

from __future__ import annotations

import numpy as np

from abm.theory.dynamics import Dynamics
from abm.theory.surfaces import Mixture, corner_weights

_STEP = 1e-5
_NOISE = 1e-10
_SOLVED = 1e-13
_ACCEPTED = 1e-10
_LONGEST_MOVE = np.log(10)
_FARTHEST = np.log(1e18)
_WEAK = 1e-7
_FAR = np.log(1e3)


def rest_points(dynamics: Dynamics, starts: np.ndarray, on: Mixture, iterations: int) -> np.ndarray:
    """Where each row leads, on all the mixture's surfaces. NaN if that is no rest point."""
    with np.errstate(all="ignore"):
        return _Search(dynamics, starts, on).run(iterations)


class _Search:
    """The unknowns are log densities, lagging traits, and a fraction for each surface."""

    def __init__(self, dynamics: Dynamics, starts: np.ndarray, on: Mixture) -> None:
        self.dynamics, self.modes = dynamics, on.modes
        self.guards = [min(surface) for surface in on.surfaces]
        fractions = np.tile(on.fractions, (len(starts), 1))
        self.origin = np.hstack([dynamics.logs(starts), fractions])
        self.free = self.origin > -np.inf
        unknowns = np.eye(self.origin.shape[1])
        self.moves = _STEP * np.vstack([0 * unknowns[:1], unknowns, -unknowns])

    def run(self, iterations: int) -> np.ndarray:
        points, count = self.origin.copy(), len(self.origin)
        error, reach = np.full(count, np.inf), np.full(count, _LONGEST_MOVE)
        influence, rows = np.zeros_like(points), np.arange(count)
        for remaining in range(iterations, -1, -1):
            residual, jacobian = self._linearise(points[rows], self.free[rows])
            size = np.abs(residual).max(axis=1)
            reach[rows] = np.minimum(
                reach[rows] * np.where(size > error[rows], 0.6, 1.2), _LONGEST_MOVE
            )
            stalled = (size < _ACCEPTED) & (size > 0.9 * error[rows])
            error[rows], influence[rows] = size, np.linalg.norm(jacobian, axis=1)
            going = (size > _SOLVED) & ~stalled & np.isfinite(influence[rows]).all(axis=1)
            going &= (self._travelled(points, rows) < _FARTHEST).all(axis=1)
            rows = rows[going]
            if not remaining or not len(rows):
                break
            points[rows] += self._step(residual[going], jacobian[going], reach[rows])
        # A population whose fitness is zero when rare solves its equation by dwindling away.
        dwindled = (influence < _WEAK) & (self._travelled(points, slice(None)) > _FAR)
        solved = (error < _ACCEPTED) & ~dwindled.any(axis=1) & self._feasible(points)
        return np.where(solved[:, None], self._states(points), np.nan)

    def _states(self, points: np.ndarray) -> np.ndarray:
        return self.dynamics.plain(points[..., : self.dynamics.width])

    def _travelled(self, points: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        return np.where(self.free[rows], np.abs(points[rows] - self.origin[rows]), 0)

    def _linearise(self, points: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals and their slopes, with each equation divided by the size of its terms."""
        near, count = points[:, None] + self.moves, points.shape[1]
        survey = self.dynamics.survey(
            self._states(near)[..., None, :], self.dynamics.late, self.modes
        )
        values = np.concatenate([survey.rates, survey.guards[..., self.guards]], axis=-1)
        weights = corner_weights(near[..., self.dynamics.width :])
        sizes = np.concatenate([survey.turnover[:, 0], survey.scales[:, 0][..., self.guards]], -1)
        mixed = (weights[..., None] * values).sum(axis=2) / (sizes.mean(axis=1)[:, None] + 1e-300)
        mixed = np.where(free[:, None], mixed, 0)
        slopes = (mixed[:, 1 : count + 1] - mixed[:, count + 1 :]).swapaxes(1, 2) / (2 * _STEP)
        return mixed[:, 0], np.where(np.abs(slopes) < _NOISE, 0, slopes)

    def _step(self, residual: np.ndarray, jacobian: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Least squares with a little damping, so that it can land on a continuum of solutions."""
        sizes = np.maximum(np.linalg.norm(jacobian, axis=1), _NOISE)
        scaled = (jacobian / sizes[:, None]).swapaxes(1, 2)
        damping = np.clip((residual**2).sum(axis=1), 1e-12, 1e-4)[:, None, None]
        normal = scaled @ scaled.swapaxes(1, 2) + damping * np.eye(residual.shape[1])
        step = -np.linalg.solve(normal, scaled @ residual[..., None])[..., 0] / sizes
        # Stepping in densities, not in their logs, solves Lotka-Volterra equations at once.
        densities = step[:, : self.dynamics.populations]
        densities[:] = np.log1p(np.maximum(densities, -0.99))
        step[:, self.dynamics.populations :] = np.clip(step[:, self.dynamics.populations :], -1, 1)
        return np.clip(step, -reach[:, None], reach[:, None])

    def _feasible(self, points: np.ndarray) -> np.ndarray:
        """Whether the rates are valid, nobody arrives in an empty population, and mixes exist."""
        states = self._states(points)
        survey = self.dynamics.survey(states[:, None], self.dynamics.late, self.modes)
        filling = ~self.dynamics.movable(states)[:, None] & (survey.drift != 0)
        mixable = (np.abs(points[:, self.dynamics.width :] - 0.5) <= 0.5 + 1e-9).all(axis=1)
        return mixable & ~survey.invalid.any(axis=1) & ~filling.any(axis=(1, 2))
