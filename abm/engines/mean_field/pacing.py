"""Where rates that read the time change quickly, so that no step of the solver skips a pulse."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from abm.model.expr import Expr, evaluate, var, walk
from abm.model.intervals import bounds
from abm.model.resolve import TIME

_FIRST_PIECES = 128
_MOST_PIECES = 1_000_000
_HALVINGS = 36
_SHARE_OF_RANGE = 0.3
_SIMILAR = 8
_CURVES = {"exp", "sin", "cos", "tanh", "min", "max", "abs", "div", "pow"}
_START, _END = var("piece", "start"), var("piece", "end")


def knots(roots: list[Expr], inputs: Mapping[Expr, float], start: float, end: float) -> np.ndarray:
    """Times between which every function of time alone varies little, and no test flips unseen."""
    parts = [e for e in walk(roots) if "time" in e.kinds and e.kinds <= {"time", "input"}]
    curves = [part for part in parts if part.op in _CURVES]
    tests = [part for part in parts if part.op in ("gt", "ge", "step")]
    ranges = [e for pair in bounds([*curves, *tests], {TIME: (_START, _END)}) for e in pair]
    found = [edges := np.linspace(start, end, _FIRST_PIECES + 1)]
    left, right = edges[:-1], edges[1:]
    allowed = None
    for _ in range(_HALVINGS if ranges else 0):
        limits = np.broadcast_arrays(
            left, *evaluate(ranges, {**inputs, _START: left, _END: right})
        )[1:]
        low, high = np.array(limits[::2]), np.array(limits[1::2])
        with np.errstate(invalid="ignore"):
            if allowed is None:
                top, bottom = (
                    np.where(np.isfinite(high), high, -np.inf),
                    np.where(np.isfinite(low), low, np.inf),
                )
                allowed = _SHARE_OF_RANGE * np.abs(top.max(axis=1) - bottom.min(axis=1))[:, None]
            coarse = high - low > allowed
        for row, test in enumerate(tests, len(curves)):
            ends = (evaluate([test], {**inputs, TIME: side})[0] for side in (left, right))
            coarse[row] = (high[row] > low[row]) & np.equal(*ends)
        split = coarse.any(axis=0)
        if not 0 < split.sum() < _MOST_PIECES - sum(map(len, found)):
            break
        found.append(middle := 0.5 * (left + right)[split])
        left, right = np.concatenate([left[split], middle]), np.concatenate([middle, right[split]])
    return np.unique(np.concatenate(found))


def stages(times: np.ndarray) -> Iterator[tuple[float, float]]:
    """(end, longest step) for each run of knots that are spaced alike."""
    widths = np.diff(times)
    least = most = widths[0]
    for start, width in zip(times[:-1], widths, strict=True):
        if max(most, width) > _SIMILAR * min(least, width):
            yield start, least
            least = most = width
        least, most = min(least, width), max(most, width)
    yield times[-1], least
