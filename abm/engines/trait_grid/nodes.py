"""The values that an evolving trait takes on the grid, and where a mutation leads from each.

The nodes are the centres of equal cells. One more, the last, is the declared value, which founders
keep exactly until they mutate.
"""

from __future__ import annotations

import math

import numpy as np

from abm.model.mutation import BINS

_CELLS_PER_SD = 1.25
"""A Gaussian sampled this finely has the right moments to about 1e-11."""
_MOST_CELLS_PER_BIN = 10
_NEGLIGIBLE = 1e-30
_REACH = math.sqrt(-2 * math.log(_NEGLIGIBLE))


def cell_count(span: float, sd: float, least_per_bin: int) -> int:
    wanted = min(_CELLS_PER_SD * span / (sd * BINS), _MOST_CELLS_PER_BIN) if sd else 0
    return BINS * max(math.ceil(wanted), least_per_bin)


def nodes(low: float, high: float, cells: int, declared: float) -> np.ndarray:
    return np.append(low + (np.arange(cells) + 0.5) * ((high - low) / cells), declared)


def resolves(span: float, cells: int, sd: float) -> bool:
    return sd == 0 or sd >= span / cells


def inheritance(
    values: np.ndarray, low: float, high: float, chance: float, sd: float
) -> np.ndarray:
    """The chance that a newborn is at each node (column), for a parent at each node (row)."""
    if sd == 0 or chance == 0:
        return np.eye(len(values))
    span, cells = high - low, len(values) - 1
    parents = (values - low) / span
    spread = _gaussian if resolves(span, cells, sd) else _diffusion
    mutated = np.column_stack([spread(parents, sd / span), np.zeros(len(values))])
    return (1 - chance) * np.eye(len(values)) + chance * mutated


def _gaussian(parents: np.ndarray, sd: float) -> np.ndarray:
    """On the range 0 to 1, where reflection adds the parent's mirror images."""
    sd = min(sd, 4.0)  # which is flat to rounding
    centres, images = parents[:-1], math.ceil(_REACH * sd / 2) + 1
    weights = np.zeros((len(parents), len(centres)))
    for shift in range(-2 * images, 2 * images + 1, 2):
        for image in (shift + parents, shift - parents):
            distance = np.minimum(np.abs(centres - image[:, None]) / sd, 2 * _REACH)
            weights += np.exp(-0.5 * distance**2)
    weights[weights < _NEGLIGIBLE] = 0
    return weights / weights.sum(axis=1, keepdims=True)


def _diffusion(parents: np.ndarray, sd: float) -> np.ndarray:
    """For mutations smaller than a cell: rarer steps to a neighbour, with the same variance."""
    cells = len(parents) - 1
    weights = (np.eye(cells, k=1) + np.eye(cells, k=-1)) * (sd * cells) ** 2 / 2
    weights += np.diag(1 - weights.sum(axis=1))
    place = np.clip(parents[-1] * cells - 0.5, 0, cells - 1)
    between = np.maximum(1 - np.abs(np.arange(cells) - place), 0)
    return np.vstack([weights, between @ weights])
