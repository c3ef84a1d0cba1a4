"""Exponential waiting times, mostly without a logarithm: Marsaglia and Tsang's (2000) ziggurat."""

from __future__ import annotations

import math

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.engines.draws.streams import uniform

_LAYERS = 256
_TAIL = 7.69711747013104972


def _layer_widths() -> np.ndarray:
    """Rectangles of equal area that cover exp(-x), from the bottom up. The first holds the tail."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    widths = [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()


@jit(inline=True)
def exponential(stream: np.ndarray) -> float:
    """Positive, with mean 1."""
    while True:
        scaled = uniform(stream) * _LAYERS
        layer = int(scaled)
        value = (scaled - layer) * _WIDTHS[layer]
        if value < _WIDTHS[layer + 1]:
            return value
        if layer == 0:
            return _TAIL - math.log(uniform(stream))
        low, high = math.exp(-_WIDTHS[layer]), math.exp(-_WIDTHS[layer + 1])
        if low + uniform(stream) * (high - low) < math.exp(-value):
            return value
