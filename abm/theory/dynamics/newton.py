"""Newton's method for rest points, from many starts at once. Empty populations stay empty."""

from __future__ import annotations

import numpy as np

from abm.theory.dynamics.conservation import Totals
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.surfaces import Mixture, corner_weights

_STEP, _FINEST_STEP = 1e-5, 1e-11
_NOISE = 1e-10
_SOLVED = 3e-16
_ACCEPTED = 1e-10
_ROUGH = 1e-6  # above this residual, the normal equations are accurate enough
_LONGEST_MOVE = np.log(10)
_FARTHEST = np.log(1e18)
_WEAK = 1e-7
_FAR = np.log(1e3)


def rest_points(
    dynamics: Dynamics, starts: np.ndarray, on: Mixture, iterations: int, totals: Totals
) -> np.ndarray:
    """Where each row leads, on all the mixture's surfaces and at those totals. NaN if nowhere."""
    with np.errstate(all="ignore"):
        return _Search(dynamics, starts, on, totals).run(iterations)


class _Search:
    """The unknowns are log densities, lagging traits, and a fraction for each surface."""

    def __init__(self, dynamics: Dynamics, starts: np.ndarray, on: Mixture, totals: Totals) -> None:
        self.dynamics, self.modes, self.totals = dynamics, on.modes, totals
        self.guards = [min(surface) for surface in on.surfaces]
        fractions = np.tile(on.fractions, (len(starts), 1))
        self.origin = np.hstack([dynamics.logs(starts), fractions])
        self.free = self.origin > -np.inf
        unknowns = np.eye(self.origin.shape[1])
        self.moves = np.vstack([0 * unknowns[:1], unknowns, -unknowns])

    def run(self, iterations: int) -> np.ndarray:
        points, count = self.origin.copy(), len(self.origin)
        error, reach = np.full(count, np.inf), np.full(count, _LONGEST_MOVE)
        steps, moved = np.full(count, _STEP), np.full(count, np.inf)
        dwindled, rows = np.zeros(count, bool), np.arange(count)
        for remaining in range(iterations, -1, -1):
            residual, jacobian = self._linearise(points[rows], self.free[rows], steps[rows])
            size = np.abs(residual).max(axis=1)
            worse, slow = size > error[rows], size > 0.9 * error[rows]
            reach[rows] = np.minimum(reach[rows] * np.where(worse, 0.6, 1.2), _LONGEST_MOVE)
            # Overshooting on so small a scale means a curve that is steep within one step.
            steep = rows[slow & (moved[rows] < 10 * steps[rows])]
            steps[steep] = np.maximum(steps[steep] / 30, _FINEST_STEP)
            travelled = self._travelled(points, rows)
            error[rows], dwindled[rows] = size, _dwindled(jacobian, travelled > _FAR)
            going = (size > _SOLVED) & ~(slow & (size < _ACCEPTED))
            going &= np.isfinite(jacobian).all(axis=(1, 2)) & (travelled < _FARTHEST).all(axis=1)
            rows = rows[going]
            if not remaining or not len(rows):
                break
            step = self._step(residual[going], jacobian[going], reach[rows])
            points[rows] += step
            moved[rows] = np.abs(step).max(axis=1)
        # Beside a fast event a slow one leaves little residual, so the steps must have ended too.
        ended = (moved < _ROUGH) | (error < 100 * _SOLVED)
        solved = (error < _ACCEPTED) & ended & ~dwindled & self._feasible(points)
        return np.where(solved[:, None], self._states(points), np.nan)

    def _states(self, points: np.ndarray) -> np.ndarray:
        return self.dynamics.plain(points[..., : self.dynamics.width])

    def _travelled(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.where(self.free[rows], np.abs(points[rows] - self.origin[rows]), 0)

    def _linearise(
        self, points: np.ndarray, free: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Residuals and their slopes, with each equation divided by the size of its terms."""
        near, count = points[:, None] + steps[:, None, None] * self.moves, points.shape[1]
        survey = self.dynamics.survey(
            self._states(near)[..., None, :], self.dynamics.late, self.modes
        )
        values = np.concatenate([survey.rates, survey.guards[..., self.guards]], axis=-1)
        weights = corner_weights(near[..., self.dynamics.width :])
        sizes = np.concatenate([survey.turnover[:, 0], survey.scales[:, 0][..., self.guards]], -1)
        mixed = np.where(free[:, None], (weights[..., None] * values).sum(axis=2), 0)
        slopes = (mixed[:, 1 : count + 1] - mixed[:, count + 1 :]).swapaxes(1, 2)
        slopes /= 2 * steps[:, None, None]
        residual, sizes = mixed[:, 0], np.where(free, sizes.mean(axis=1), 1)
        # Terms may cancel within one rate, as in r * (1 - x / K), and then its slope is its size.
        sizes = np.maximum(sizes, np.abs(slopes).max(axis=2))
        if len(self.totals.laws):
            terms = np.zeros((len(points), len(self.totals.laws), count))
            terms[..., : self.dynamics.width] = self.totals.laws * self._states(points)[:, None]
            residual = np.hstack([residual, terms.sum(axis=2) - self.totals.values])
            sizes = np.hstack([sizes, np.abs(terms).sum(axis=2) + np.abs(self.totals.values)])
            slopes = np.hstack([slopes, terms])
        sizes = np.where(sizes == 0, 1, sizes)
        slopes /= sizes[..., None]
        return residual / sizes, np.where(np.abs(slopes) < _NOISE, 0, slopes)

    def _step(self, residual: np.ndarray, jacobian: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Least squares with a little damping, so that it can land on a continuum of solutions."""
        sizes = np.maximum(np.linalg.norm(jacobian, axis=1), _NOISE)
        scaled, misfit = jacobian / sizes[:, None], (residual**2).sum(axis=1)[:, None, None]
        flipped, identity = scaled.swapaxes(1, 2), np.eye(sizes.shape[1])
        normal = flipped @ scaled + np.clip(misfit, _ROUGH**2, 1e-4) * identity
        step = -np.linalg.solve(normal, flipped @ residual[..., None])[..., 0]
        if (close := misfit[:, 0, 0] < _ROUGH**2).any():
            left, gains, right = np.linalg.svd(scaled[close], full_matrices=False)
            gains = gains[:, None] / (gains[:, None] ** 2 + misfit[close] + _NOISE**2)
            step[close] = -((residual[close, None] @ left * gains) @ right)[:, 0]
        step /= sizes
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


def _dwindled(jacobian: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Whose fitness is zero when rare solve their equations by dwindling, alone or together."""
    alone = (np.linalg.norm(jacobian, axis=1) < _WEAK) & far
    together = np.abs(jacobian @ far[..., None]).max(axis=(1, 2)) < _WEAK
    return alone.any(axis=1) | (together & far.any(axis=1))
