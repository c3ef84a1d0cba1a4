"""A series of data as a function of time. Formulas look it up, so its length costs them nothing."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

ROUNDING = 1e-12


class Pieces(NamedTuple):
    """Piece i runs straight from `first[i]` at `edges[i]` towards `last[i]` at `edges[i + 1]`.

    In the k-th repeat an edge lies at exactly `edge + k * period`, for whoever computes it.
    """

    edges: np.ndarray
    first: np.ndarray
    last: np.ndarray


class Series:
    """Values at rising times, where NaN is a gap. A `period` of 0 means that it does not repeat.

    Such a series holds its end values beyond its range, which bounds may reach but no run does.
    """

    def __init__(
        self, times: ArrayLike, values: ArrayLike, period: float = 0.0, stepped: bool = False
    ) -> None:
        self.times, self.values = np.array(times, float), np.array(values, float)
        self.period, self.stepped = float(period), stepped
        numbers = np.concatenate([self.times, self.values, [self.period, stepped]])
        self._digest = hashlib.sha256(np.nan_to_num(numbers, nan=np.inf).tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Series) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return Series, (self.times, self.values, self.period, self.stepped)

    def __deepcopy__(self, memo: Any) -> Series:
        return self

    @cached_property
    def gaps(self) -> int:
        return int(np.isnan(self.values).sum())

    @cached_property
    def pieces(self) -> Pieces:
        known = ~np.isnan(self.values)
        times, values = self.times[known], self.values[known]
        span = times[-1] - times[0]
        if self.period and span >= self.period * (1 - ROUNDING):
            times[-1] = times[0] + self.period
        else:
            times = np.append(times, times[0] + (self.period or 2 * span))
            values = np.append(values, values[0 if self.period else -1])
        return Pieces(times, values[:-1], values[:-1] if self.stepped else values[1:])

    @property
    def range(self) -> tuple[float, float]:
        """The times between which it is known."""
        edges = self.pieces.edges
        return (-np.inf, np.inf) if self.period else (float(edges[0]), float(edges[-2]))

    @cached_property
    def slope(self) -> Series:
        edges, first, last = self.pieces
        slopes = (last - first) / np.diff(edges)
        return Series(edges, np.append(slopes, 0), self.period, stepped=True)

    @cached_property
    def negated(self) -> Series:
        return Series(self.times, -self.values, self.period, self.stepped)

    @cached_property
    def peaks(self) -> np.ndarray:
        """A segment tree: entry k is the higher of 2k and 2k + 1, and the last half is its leaves.

        They are the values where each piece meets the next, twice over if the series repeats.
        """
        _, first, last = self.pieces
        leaves = np.tile(np.maximum(last, np.roll(first, -1)), 2 if self.period else 1)
        tree, end = np.concatenate([leaves, leaves]), len(leaves)
        while end > 1:
            start = (end + 1) // 2
            tree[start:end] = tree[2 * start : 2 * end].reshape(-1, 2).max(axis=1)
            end = start
        return tree

    def at(self, time: ArrayLike) -> np.ndarray:
        return self._read(time)[2]

    def highest(self, start: ArrayLike, end: ArrayLike) -> np.ndarray:
        """Its greatest value from one time to the other."""
        (lap, left, early), (last_lap, right, late) = map(
            self._read, np.broadcast_arrays(start, end)
        )
        count, tree = len(self.pieces.first), self.peaks
        with np.errstate(invalid="ignore"):
            passed = np.fmin((last_lap - lap) * count + right - left, count).astype(int)
        found, left = np.maximum(early, late), left + len(tree) // 2
        right = left + passed
        while (open_ := left < right).any():
            for odd, place in ((left & 1, left), (right & 1, right - 1)):
                entry = tree.take(place, mode="clip")
                found = np.where(open_ & (odd == 1), np.fmax(found, entry), found)
            left, right = (left + 1) >> 1, right >> 1
        return found

    def _read(self, time: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The repeat, the piece and the value."""
        (edges, first, last), period, time = self.pieces, self.period, np.asarray(time, float)
        with np.errstate(invalid="ignore", over="ignore"):
            lap = np.floor((time - edges[0]) / period) if period else np.zeros(time.shape)
            if period:
                lap += (edges[0] + (lap + 1) * period <= time) * 1.0 - (
                    edges[0] + lap * period > time
                )
            shift = lap * period
            piece = np.searchsorted(edges[1:-1], time - shift, side="right")
            piece += (piece + 1 < len(first)) & (edges[piece + 1] + shift <= time)
            piece -= (piece > 0) & (edges[piece] + shift > time)
            share = (time - (edges[piece] + shift)) / (edges[piece + 1] - edges[piece])
            a, b = first[piece], last[piece]
            value = np.clip(a + (b - a) * np.clip(share, 0, 1), np.minimum(a, b), np.maximum(a, b))
        return lap, piece, value

    def corners(self, start: float, end: float, *, jumps: bool = False) -> np.ndarray:
        """The times in (start, end] at which it bends or jumps, or only those at which it jumps."""
        own = self._corners[jumps]
        if self.period:
            laps = np.floor((np.array([start, end]) - self.pieces.edges[0]) / self.period)
            if laps[1] - laps[0] > 1:
                own = np.ravel(np.arange(laps[0] - 1, laps[1] + 2)[:, None] * self.period + own)
            else:  # a short stretch need not cost as much as the whole series
                shifts, slack = (laps[0] + np.arange(-1, 3)) * self.period, ROUNDING * abs(end)
                near = (np.searchsorted(own, [start - e - slack, end - e + slack]) for e in shifts)
                parts = zip(shifts, near, strict=True)
                own = np.concatenate([own[max(i - 1, 0) : j + 1] + e for e, (i, j) in parts])
        return own[slice(*np.searchsorted(own, [start, end], side="right"))]

    @cached_property
    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        edges, first, last = self.pieces
        jumps, sloping = first != np.roll(last, 1), first != last
        jumps[0] &= bool(self.period)
        return edges[:-1][jumps | sloping | np.roll(sloping, 1)], edges[:-1][jumps]
