"""Derivatives by differences, at a step that the function itself decides (Lepski 1991)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

_STEPS = 4.0 ** np.arange(-10, -1)
_NODES = np.arange(5)


def slope(
    function: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    direction: np.ndarray,
    order: int,
    rounding: float,
) -> tuple[float, float]:
    """(derivative, error) along a direction of -1, 0 and 1, with no node outside the unit cube.

    The step is the longest that agrees with all shorter ones, given the values' `rounding`.
    """
    behind = np.where(direction > 0, point, 1 - point)[direction != 0].min()
    ahead = np.where(direction > 0, 1 - point, point)[direction != 0].min()
    before = np.minimum(np.maximum(2, 4 - ahead // _STEPS), behind // _STEPS).astype(int)
    offsets = (_NODES - before[:, None]) * _STEPS[:, None]
    nodes = np.clip(point + offsets.reshape(-1, 1) * direction, 0, 1)
    values = function(nodes).reshape(offsets.shape)
    weights = np.array([_weights(each, order) for each in before]) / _STEPS[:, None] ** order
    with np.errstate(invalid="ignore"):
        estimates = (weights * (values - values[:, :1])).sum(axis=1)
        errors = rounding * np.abs(weights).sum(axis=1)
        agree = np.maximum.accumulate(estimates - errors) <= np.minimum.accumulate(
            estimates + errors
        )
    best = max(int(agree.sum()) - 2, 0)  # one short of the last, whose own bias is unchecked
    return float(estimates[best]), float(errors[best])


@cache
def _weights(before: int, order: int) -> np.ndarray:
    return np.linalg.inv(np.vander(_NODES - before, increasing=True))[order] * order
