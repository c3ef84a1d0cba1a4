"""Poisson numbers of any mean, drawn from a replicate's stream."""

from __future__ import annotations

import math

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.engines.draws.streams import uniform

SMALL = 10.0


@jit
def poisson(stream: np.ndarray, mean: float) -> float:
    """By inversion for a small mean, else by transformed rejection (Hörmann 1993)."""
    if not mean > 0:
        return 0.0
    if mean < SMALL:
        left, count, chance = uniform(stream), 0.0, math.exp(-mean)
        while left > chance > 1e-18:
            left -= chance
            count += 1
            chance *= mean / count
        return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        if count >= 0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(height) <= _log_chance(count, mean):
                return count


@jit
def _log_chance(count: float, mean: float) -> float:
    """Stirling's series, arranged so that the huge terms of a huge mean never meet."""
    if count < SMALL:
        return count * math.log(mean) - mean - math.lgamma(count + 1)
    excess = count - mean
    series = (1 / 12 - 1 / (360 * count * count)) / count
    return excess - count * math.log1p(excess / mean) - 0.5 * math.log(2 * math.pi * count) - series
