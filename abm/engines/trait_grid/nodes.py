"""The values that an evolving trait takes on the grid, and where a mutation leads from each.

The first nodes are the centres of equal cells, where mutants go. The rest are the founders' values:
each declared one exactly, and a quadrature rule for each that is drawn.
"""

from __future__ import annotations

import math

import numpy as np

from abm.expressions.draws import Distribution
from abm.model.mutation import BINS

_CELLS_PER_SD = 1.25
"""A Gaussian sampled this finely has the right moments to about 1e-11."""
_MOST_CELLS_PER_BIN = 10
_NEGLIGIBLE, _NEGLIGIBLE_SHARE = 1e-30, 1e-6
_REACH = math.sqrt(-2 * math.log(_NEGLIGIBLE))


def cell_count(span: float, sd: float, least_per_bin: int) -> int:
    wanted = min(_CELLS_PER_SD * span / (sd * BINS), _MOST_CELLS_PER_BIN) if sd else 0
    return BINS * max(math.ceil(wanted), least_per_bin)


def centres(low: float, high: float, cells: int) -> np.ndarray:
    return low + (np.arange(cells) + 0.5) * ((high - low) / (cells or 1))


def founders(drawn: Distribution, low: float, high: float) -> Distribution:
    """Two nodes for each narrow part of a distribution, which have its mean and variance there."""
    drawn = Distribution(np.clip(drawn.values, low, high), drawn.weights)
    within = np.linspace(drawn.values[0], drawn.values[-1], BINS)
    cuts = np.union1d(np.linspace(low, high, BINS + 1), within)
    weights, means, variances = drawn.grouped(cuts)
    lower = cuts[np.clip(np.searchsorted(cuts, means, "right") - 1, 0, len(cuts) - 2)]
    upper = cuts[np.searchsorted(cuts, lower, "right")]
    # They lie at equal distances from the mean, unless that would take one out of its part.
    sd = np.sqrt(variances)
    with np.errstate(all="ignore"):
        below = np.minimum(np.maximum(sd, variances / (upper - means)), means - lower)
        apart = (below > 0) & (sd > _NEGLIGIBLE_SHARE * (upper - lower))
        below, above = np.where(apart, below, 0), np.where(apart, variances / below, 0)
        share = np.where(apart, above / (below + above), 1)
    values = np.column_stack([means - below, means + above]).ravel()
    weights = np.column_stack([weights * share, weights * (1 - share)]).ravel()
    return Distribution(np.clip(values, low, high)[weights > 0], weights[weights > 0])


def resolves(span: float, cells: int, sd: float) -> bool:
    return sd == 0 or sd >= span / cells


def inheritance(
    values: np.ndarray, cells: int, low: float, high: float, chance: float, sd: float
) -> np.ndarray:
    """The chance that a newborn is at each node (column), for a parent at each node (row)."""
    if sd == 0 or chance == 0:
        return np.eye(len(values))
    span = high - low
    parents = (values - low) / span
    spread = _gaussian if resolves(span, cells, sd) else _diffusion
    mutated = np.pad(spread(parents, cells, sd / span), [(0, 0), (0, len(values) - cells)])
    return (1 - chance) * np.eye(len(values)) + chance * mutated


def _gaussian(parents: np.ndarray, cells: int, sd: float) -> np.ndarray:
    """On the range 0 to 1, where reflection adds the parent's mirror images."""
    sd = min(sd, 4.0)  # which is flat to rounding
    targets, images = parents[:cells], math.ceil(_REACH * sd / 2) + 1
    weights = np.zeros((len(parents), cells))
    for shift in range(-2 * images, 2 * images + 1, 2):
        for image in (shift + parents, shift - parents):
            distance = np.minimum(np.abs(targets - image[:, None]) / sd, 2 * _REACH)
            weights += np.exp(-0.5 * distance**2)
    weights[weights < _NEGLIGIBLE] = 0
    return weights / weights.sum(axis=1, keepdims=True)


def _diffusion(parents: np.ndarray, cells: int, sd: float) -> np.ndarray:
    """For mutations smaller than a cell: rarer steps to a neighbour, with the same variance."""
    weights = (np.eye(cells, k=1) + np.eye(cells, k=-1)) * (sd * cells) ** 2 / 2
    weights += np.diag(1 - weights.sum(axis=1))
    place = np.clip(parents[cells:, None] * cells - 0.5, 0, cells - 1)
    between = np.maximum(1 - np.abs(np.arange(cells) - place), 0)
    return np.vstack([weights, between @ weights])
