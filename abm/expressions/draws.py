"""The distribution of a formula with draws, by quadrature."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from abm.expressions.algebra import variables
from abm.expressions.graph import Expr, evaluate, var
from abm.expressions.parser import DRAW

_POINTS = 2**18
_FURTHEST_SD = 8.5


class Distribution(NamedTuple):
    """Rising `values`, with `weights` that sum to 1."""

    values: np.ndarray
    weights: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.values[0] + self.weights @ (self.values - self.values[0]))

    def outside(self, low: float, high: float) -> float:
        """The chance of a value that is not within these."""
        return float(self.weights[~((low <= self.values) & (self.values <= high))].sum())

    def grouped(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weight, mean and variance of each part between the cuts that has any weight."""
        _, part = np.unique(np.searchsorted(cuts, self.values, "right"), return_inverse=True)
        weights = np.bincount(part, self.weights)
        means = np.bincount(part, self.weights * self.values) / weights
        scatter = np.bincount(part, self.weights * (self.values - means[part]) ** 2)
        return weights, means, scatter / weights


def distribution(formula: Expr, known: Mapping[Expr, float], points: int = _POINTS) -> Distribution:
    """On a grid of about so many points, with an axis for each draw. `known` has all else."""
    read = variables([formula], DRAW)
    places = dict.fromkeys(each.data[1][0] for each in read)
    count = max(round(points ** (1 / max(len(places), 1))), 2)
    even = (np.arange(count) + 0.5) / count
    given: dict[Expr, float | np.ndarray] = dict(known)
    weights: np.ndarray = np.ones(())
    for axis, place in enumerate(places):
        share, angle = (var(DRAW, (place, number)) for number in range(2))
        along = even.reshape(-1, *[1] * axis)
        if angle in read:  # the pair that the parser turns into this normal deviate
            deviate = _FURTHEST_SD * (2 * along - 1)
            given |= {share: np.exp(-(deviate**2) / 2), angle: (deviate < 0) / 2}
            weights = weights * given[share]
        else:  # crowded towards the ends, where a formula such as -log(u) has its tail
            given[share] = np.clip(along - np.sin(2 * math.pi * along) / (2 * math.pi), 1e-17, 1)
            weights = weights * np.sin(math.pi * along) ** 2
    values, weights = (e.ravel() for e in np.broadcast_arrays(*evaluate([formula], given), weights))
    order = np.argsort(values)
    return Distribution(values[order], weights[order] / weights.sum())
