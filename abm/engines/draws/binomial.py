"""Binomial numbers of any size, compiled only for a run in which an intervention thins."""

import math
from functools import cache
from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import doubles, jit, words
from abm.codegen.loops.jit import callback
from abm.engines.draws.streams import uniform

_MODERATE, _SMALL_MEAN = 10_000_000, 10


@cache
def sampler() -> Any:
    """Its `address` takes those of a stream and of a chance, and a count. It gives a count."""
    return callback(_binomial, "int64(int64, int64, int64)")


def _binomial(stream_at: int, chance_at: int, count: int) -> int:
    """A huge count is split at the median of its uniform numbers, a beta variate (Knuth 1997)."""
    stream, chance, below = words(stream_at), doubles(chance_at)[0], 0
    while count > _MODERATE and 0 < chance < 1:
        rank = 1 + count // 2
        lower = _gamma(stream, rank)
        median = lower / (lower + _gamma(stream, count + 1 - rank))
        if median >= chance:
            count, chance = rank - 1, chance / median
        else:
            below, count, chance = below + rank, count - rank, (chance - median) / (1 - median)
    if not 0 < chance < 1:
        return below + count * (chance >= 1)
    least = min(chance, 1 - chance)
    if count * least < _SMALL_MEAN:
        drawn = _by_inversion(stream, count, least)
    else:
        drawn = _by_rejection(stream, count, least)
    return below + (drawn if chance < 0.5 else count - drawn)


@jit
def _by_inversion(stream: np.ndarray, count: int, chance: float) -> int:
    odds, mass = chance / (1 - chance), math.exp(count * math.log1p(-chance))
    left, drawn = uniform(stream), 0
    while left > mass > 1e-18 and drawn < count:
        left, drawn = left - mass, drawn + 1
        mass *= odds * (count + 1 - drawn) / drawn
    return drawn


@jit
def _by_rejection(stream: np.ndarray, count: int, chance: float) -> int:
    """Transformed rejection with a squeeze (Hörmann 1993), for a chance of at most a half."""
    sd, mode = math.sqrt(count * chance * (1 - chance)), math.floor((count + 1) * chance)
    slope = 1.15 + 2.53 * sd
    tail = -0.0873 + 0.0248 * slope + 0.01 * chance
    while True:
        offset, height = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(offset)
        place = (2 * tail / edge + slope) * offset + count * chance + 0.5
        if not 0 <= place < count + 1:
            continue
        drawn = int(place)
        if edge >= 0.07 and height <= 0.92 - 4.2 / slope:
            return drawn
        height *= (2.83 + 5.1 / slope) * sd / (tail / edge**2 + slope)
        ways = math.lgamma(mode + 1.0) + math.lgamma(count - mode + 1.0)
        ways -= math.lgamma(drawn + 1.0) + math.lgamma(count - drawn + 1.0)
        if math.log(height) <= ways + (drawn - mode) * math.log(chance / (1 - chance)):
            return drawn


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
