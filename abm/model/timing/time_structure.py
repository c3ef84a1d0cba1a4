"""How rates depend on the time: where they break, where they bend, and when they settle.

All of it comes from the formulas. Interval arithmetic bounds them over whole stretches of time, so
that no window or pulse can hide between two points.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from abm.errors import SimulationError
from abm.expressions.algebra import PIECEWISE_CONSTANT, staircase
from abm.expressions.graph import Expr, const, evaluate, make, substitute, walk
from abm.expressions.intervals import bounds
from abm.model.resolve import TIME
from abm.model.system import System
from abm.model.timing import time_limit
from abm.model.timing.time_limit import END, START, Steady

_FIRST_PIECES = 128
_MOST_PIECES = 1_000_000
_FEW_CORNERS, _MOST_CORNERS = 100, 10_000_000
_BRANCHES = 4
_SHARE_OF_RANGE = 0.3
_NARROWEST = 1e-14  # beside the time
_SIMILAR = 8
_CURVES = {"exp", "sin", "cos", "tanh", "div", "pow", "sqrt", "log"}


class TooManyBreaksError(SimulationError):
    """More than can be listed, or a test that interval arithmetic cannot decide."""


class TimeStructure:
    """Of formulas whose parameters are numbers. They may also read the state."""

    def __init__(self, formulas: Sequence[Expr]) -> None:
        self._formulas = formulas
        # Of a function that moves in steps, only the steps matter, and not what is inside it.
        parts = walk(formulas, lambda e: "time" in e.kinds and not _stepwise(e))
        parts = [e for e in parts if e.kinds == {"time"}]
        self._jumps = [e for e in parts if _stepwise(e)]
        self._jumps += [make("floor", staircase(e)) for e in parts if e.op == "mod"]
        self._kinks = [make("gt", *e.args) for e in parts if e.op in ("min", "max")]
        self._kinks += [make("gt", e.args[0], 0) for e in parts if e.op == "abs"]
        self._curves = [e for e in parts if e.op in _CURVES]
        self.series = {e.data for e in walk(formulas) if e.op == "series"}
        self._series = [e.data for e in parts if e.op == "series"]
        self.timed = bool(parts)
        self.knots = lru_cache(maxsize=4)(self._knots)

    @property
    def stepwise(self) -> bool:
        """Whether time changes the formulas only at their breaks."""

        def held(part: Expr) -> bool:
            return _stepwise(part) or (part.op == "series" and part.data.stepped)

        return TIME not in walk(self._formulas, lambda e: "time" in e.kinds and not held(e))

    @cached_property
    def steady(self) -> Steady | None:
        """None if the rates never become constant or periodic."""
        return time_limit.steady(self._formulas)

    def breaks(self, start: float, end: float) -> np.ndarray:
        """The last time before each jump in a rate. The next double is the first after it."""
        found = [np.nextafter(self._corners(start, end, jumps=True), -np.inf)]
        for test in dict.fromkeys(self._jumps):
            before, after = undecided(test, start, end)
            if (after > np.nextafter(before, np.inf)).any():
                raise TooManyBreaksError(
                    f"the rates switch with time too often to follow from t = {start:.6g} to "
                    f"{end:.6g}. Shorten the run, or use their average."
                )
            found.append(before[_inside(before, start)])
        return np.unique(np.concatenate(found))

    def _corners(self, start: float, end: float, *, jumps: bool = False) -> np.ndarray:
        """Of every series."""
        for each in self._series:
            if each.period and (end - start) / each.period * len(each.times) > _MOST_CORNERS:
                raise TooManyBreaksError(
                    f"a series repeats too often to follow from t = {start:.6g} to {end:.6g}. "
                    "Shorten the run, or use its average."
                )
        return np.concatenate([[], *(e.corners(start, end, jumps=jumps) for e in self._series)])

    def crowded(self, start: float, end: float) -> bool:
        """Whether series have so many rows that a solver should not restart at each."""
        long = any(len(each.times) > _FEW_CORNERS for each in self.series)
        return long or len(self._corners(start, end)) > _FEW_CORNERS

    def _knots(self, start: float, end: float) -> np.ndarray:
        """Times between which every function of time is smooth and varies little."""
        if not self.timed or end <= start:
            return np.empty(0)
        breaks = self.breaks(start, end)
        edges = [np.linspace(start, end, _FIRST_PIECES + 1), breaks, np.nextafter(breaks, np.inf)]
        edges.append(self._corners(start, end))
        for kink in dict.fromkeys(self._kinks):
            before, after = undecided(kink, start, end)
            edges.append(after[(after == np.nextafter(before, np.inf)) & _inside(before, start)])
        return _refined(self._curves, np.unique(np.concatenate(edges)))

    def stages(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """(end, longest step) for a solver: runs of knots spaced alike, which stop at each break.

        The step is 0 for the instant in which a rate jumps. There is nothing to solve in it.
        """
        knots = self.knots(start, end)
        if not len(knots):
            yield from [(end, np.inf)] * bool(end > start)
            return
        widths = np.where(knots[1:] > np.nextafter(knots[:-1], np.inf), np.diff(knots), 0)
        least = most = widths[0]
        corners = np.isin(knots[:-1], self._corners(start, end))
        for time, width, corner in zip(knots[:-1], widths.tolist(), corners, strict=True):
            if corner or max(most, width) > _SIMILAR * min(least, width):
                yield time, least
                least = most = width
            least, most = min(least, width), max(most, width)
        yield end, least


def _inside(times: np.ndarray, start: float) -> np.ndarray:
    """From a start at 0, t > 0 is no break."""
    return times > (1e-300 if start >= 0 else -np.inf)


def _stepwise(part: Expr) -> bool:
    return part.op in PIECEWISE_CONSTANT and part.kinds == {"time"}


def time_structure(system: System, inputs: Mapping[Expr, float]) -> TimeStructure:
    """Of all that drives the system, under these inputs."""
    fixed = _drivers(system)[1]
    return _structure(system, tuple(map(float, evaluate(fixed, inputs))))


def structure_of(formulas: Sequence[Expr], inputs: Mapping[Expr, float]) -> TimeStructure:
    """Of any formulas, under these inputs."""
    timed = [each for each in formulas if "time" in each.kinds]
    fixed = [e for e in walk(timed, lambda e: not e.uniform) if e.uniform]
    values = (const(float(each)) for each in evaluate(fixed, inputs))
    return TimeStructure(substitute(timed, dict(zip(fixed, values, strict=True))))


@lru_cache(maxsize=32)
def _drivers(system: System) -> tuple[list[Expr], list[Expr]]:
    """The formulas that read the time, and their largest parts that are one number."""
    roots = [e for each in system.reactions for e in (each.intensity, each.offspring)]
    roots = [e for e in (*roots, *(lag.target for lag in system.lags)) if "time" in e.kinds]
    return roots, [e for e in walk(roots, lambda e: not e.uniform) if e.uniform]


@lru_cache(maxsize=64)
def _structure(system: System, values: tuple[float, ...]) -> TimeStructure:
    roots, fixed = _drivers(system)
    return TimeStructure(substitute(roots, dict(zip(fixed, map(const, values), strict=True))))


def undecided(test: Expr, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the pieces in which a stepwise function of time may change.

    They are neighbouring doubles, unless there are too many pieces to go on dividing.
    """
    limits = bounds([test], {TIME: (START, END)})[0]
    times = np.linspace(start, end, _FIRST_PIECES + 1)
    times = np.union1d(times, [0.0]) if start < 0 < end else times
    edges = np.where(times < 0, -1, 1) * np.abs(times)[None].view(np.int64)  # bits have no scale
    while True:
        left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        before, after = (np.sign(bits) * np.abs(bits).view(float) for bits in (left, right))
        low, high = evaluate(limits, {START: before, END: after})
        open_ = (right > left) & (high > low)
        left, gaps = left[open_, None], (right - left)[open_, None]
        if gaps.max(initial=0) <= 1 or len(gaps) > _MOST_PIECES // _BRANCHES:
            return before[open_], after[open_]
        edges = left + np.minimum(-(-gaps // _BRANCHES) * np.arange(_BRANCHES + 1), gaps)


def _refined(curves: list[Expr], edges: np.ndarray) -> np.ndarray:
    """More edges, until no curve covers much of its range within one piece."""
    ranges = [e for pair in bounds(curves, {TIME: (START, END)}) for e in pair]
    found, finest = [edges], [np.empty((2, 0))]
    left, right = edges[:-1], edges[1:]
    top = bottom = np.zeros((len(curves), 1))
    while len(left) and curves:
        middle = 0.5 * (left + right)
        limits = np.array(
            np.broadcast_arrays(left, *evaluate(ranges, {START: left, END: right}))[1:]
        )
        # The range is that of zero and the values taken, since bounds may be far too wide.
        values = np.array(evaluate(curves, {TIME: middle}))
        values[~np.isfinite(values)] = np.nan
        top = np.fmax(top, np.fmax.reduce(values, axis=1, keepdims=True))
        bottom = np.fmin(bottom, np.fmin.reduce(values, axis=1, keepdims=True))
        with np.errstate(invalid="ignore", over="ignore"):
            allowed = _SHARE_OF_RANGE * (top - bottom)
            coarse = (limits[1::2] - limits[::2] > allowed) & ~np.isnan(values)
        scale = np.maximum(-left, right) + max(-edges[0], edges[-1]) * 1e-30
        split = coarse.any(axis=0) & (right - left > _NARROWEST * scale)
        if len(found) > 1:
            finest.append(np.array([left, right])[:, ~split])
        if split.sum() + sum(map(len, found)) > _MOST_PIECES:
            break
        found.append(middle := middle[split])
        left, right = np.concatenate([left[split], middle]), np.concatenate([middle, right[split]])
    return _graded(np.unique(np.concatenate(found)), np.hstack(finest))


def _graded(edges: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Pieces may only widen gradually away from the fine ones, or a pulse would lose its tails."""
    if not fine.size:
        return edges
    left, right = fine[:, np.argsort(fine[0])]
    # The least of width + distance, over the fine pieces before a time and over those after it.
    behind = np.append(np.inf, np.minimum.accumulate(-left))
    ahead = np.append(np.minimum.accumulate(right[::-1])[::-1], np.inf)
    while True:
        starts, ends = edges[:-1], edges[1:]
        allowed = np.minimum(
            starts + behind[np.searchsorted(right, starts, side="right")],
            ahead[np.searchsorted(left, ends)] - ends,
        )
        wide = ends - starts > 2.5 * allowed
        if not wide.any() or len(edges) > _MOST_PIECES:
            return edges
        edges = np.union1d(edges, 0.5 * (starts + ends)[wide])
