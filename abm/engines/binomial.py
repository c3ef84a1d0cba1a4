"""Binomial numbers of any size, compiled only for a run in which an intervention thins."""

import math
from functools import cache
from typing import Any

import numpy as np

from abm.codegen.intrinsics import doubles, jit, words
from abm.codegen.jit import callback
from abm.engines.streams import uniform

_FEW = 24


@cache
def sampler() -> Any:
    """Its `address` takes those of a stream and of a chance, and a count. It gives a count."""
    return callback(_binomial, "int64(int64, int64, int64)")


def _binomial(stream_at: int, chance_at: int, count: int) -> int:
    """Split at the median of `count` uniform numbers, which is a beta variate (Knuth 1997)."""
    stream, chance, below = words(stream_at), doubles(chance_at)[0], 0
    while count > _FEW and 0 < chance < 1:
        rank = 1 + count // 2
        lower = _gamma(stream, rank)
        median = lower / (lower + _gamma(stream, count + 1 - rank))
        if median >= chance:
            count, chance = rank - 1, chance / median
        else:
            below, count, chance = below + rank, count - rank, (chance - median) / (1 - median)
    if not 0 < chance < 1:
        return below + count * (chance >= 1)
    for _ in range(count):
        below += uniform(stream) < chance
    return below


@jit
def _gamma(stream: np.ndarray, shape: int) -> float:
    """Marsaglia and Tsang (2000), arranged so that a huge shape loses no digits."""
    middle = shape - 1 / 3
    while True:
        normal = math.sqrt(-2 * math.log(uniform(stream))) * math.cos(2 * math.pi * uniform(stream))
        step = normal / math.sqrt(9 * middle)
        if step > -1:
            series = -(step**4) / 4 * (1 - 0.8 * step)
            rest = (
                series if abs(step) < 1e-3 else math.log1p(step) - step + step**2 / 2 - step**3 / 3
            )
            if math.log(uniform(stream)) < 3 * middle * rest:
                return middle * (1 + step) ** 3
