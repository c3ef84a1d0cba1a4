"""How generated code reads a series: it calls a small routine, with the address of the numbers."""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np

from abm.codegen.llvm.link import shared
from abm.codegen.loops.jit import callback, inlined
from abm.expressions.series import Series

_ROUTINE, _PIECES, _PERIOD, _PER_BUCKET, _EDGES = range(5)
"""The memory begins so. After the edges come a row each of first values, last values and buckets,
and then the peaks. A bucket is an equal share of the time, and holds the piece at its start."""


class Lookup:
    """At `address` is the address of `routine(address, start, end)`: the highest value between."""

    def __init__(self, series: Series) -> None:
        edges, first, last = series.pieces
        per_bucket = len(first) / (edges[-1] - edges[0])
        buckets = np.searchsorted(
            ((edges[1:-1] - edges[0]) * per_bucket).astype(int), np.arange(len(first) + 2)
        )
        header = [0, len(first), series.period, per_bucket]
        self._memory = np.concatenate([header, edges, first, last, buckets, series.peaks])
        self._memory.view(np.int64)[_ROUTINE] = _routine().address
        self.address = self._memory.ctypes.data


lookup = shared(Lookup, 64)


@cache
def _routine() -> Any:
    real = numba.float64
    return callback(_highest, real(numba.types.CPointer(real), real, real))


@inlined
def _read(memory: Any, time: float) -> tuple[float, int, float]:
    """As `Series._read`."""
    count, period, origin = int(memory[_PIECES]), memory[_PERIOD], memory[_EDGES]
    lap = 0.0
    if period:
        lap = np.floor((time - origin) / period)
        lap += (origin + (lap + 1) * period <= time) - (origin + lap * period > time)
    shift, firsts = lap * period, _EDGES + count + 1
    bucket = (time - shift - origin) * memory[_PER_BUCKET]
    place = firsts + 2 * count + (int(min(bucket, count)) if bucket > 0 else 0)
    piece, latest = max(int(memory[place]) - 1, 0), min(int(memory[place + 1]) + 1, count - 1)
    while piece < latest:
        middle = (piece + latest + 1) >> 1
        reached = memory[_EDGES + middle] + shift <= time
        piece, latest = (middle, latest) if reached else (piece, middle - 1)
    edge, a, b = memory[_EDGES + piece], memory[firsts + piece], memory[firsts + count + piece]
    share = (time - (edge + shift)) / (memory[_EDGES + piece + 1] - edge)
    value = a + (b - a) * min(max(share, 0.0), 1.0)
    return lap, piece, min(max(value, min(a, b)), max(a, b))


def _highest(memory: Any, start: float, end: float) -> float:
    lap, left, found = _read(memory, start)
    if end == start:
        return found
    last_lap, right, late = _read(memory, end)
    count = int(memory[_PIECES])
    passed, tree = (last_lap - lap) * count + right - left, _EDGES + 4 * count + 3
    found, left = max(found, late), left + (2 * count if memory[_PERIOD] else count)
    right = left + (int(max(passed, 0.0)) if passed < count else count * (memory[_PERIOD] > 0))
    while left < right:
        if left & 1:
            found = max(found, memory[tree + left])
        if right & 1:
            found = max(found, memory[tree + right - 1])
        left, right = (left + 1) >> 1, right >> 1
    return found
