"""A series of data, read one time at a time in plain Python."""

from __future__ import annotations

from bisect import bisect
from functools import lru_cache
from math import isfinite

from abm.expressions.series import Series


class Reader:
    def __init__(self, series: Series) -> None:
        self._period = series.period
        self._edges, self._first, self._last = (each.tolist() for each in series.pieces)
        self._peaks = list(map(max, self._last, self._first[1:] + self._first[:1])) * 2

    def __call__(self, times: list[float]) -> float:
        """The value at one time, or the highest between two."""
        if not all(map(isfinite, times)):
            return max(self._peaks)
        left, early = self._read(times[0])
        if len(times) == 1:
            return early
        (right, late), count = self._read(times[1]), len(self._first)
        passed = self._peaks[left % count : left % count + max(min(right - left, count), 0)]
        return max(early, late, *passed)

    def _read(self, time: float) -> tuple[int, float]:
        """The piece, counted on through every repeat, and the value."""
        edges, period, count = self._edges, self._period, len(self._first)
        lap = 0
        if period:
            lap = int((time - edges[0]) // period)
            lap += (edges[0] + (lap + 1) * period <= time) - (edges[0] + lap * period > time)
        shift = lap * period
        piece = bisect(edges, time, 1, count, key=shift.__add__) - 1
        share = (time - (edges[piece] + shift)) / (edges[piece + 1] - edges[piece])
        first, last = self._first[piece], self._last[piece]
        return lap * count + piece, first + (last - first) * min(max(share, 0.0), 1.0)


reader = lru_cache(maxsize=16)(Reader)
