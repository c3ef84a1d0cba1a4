"""How rates depend on the time: whether they repeat, and where they change abruptly."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from abm.engines.mean_field.pacing import knots
from abm.model.algebra import derivative
from abm.model.channels import drift
from abm.model.expr import Expr, evaluate, walk
from abm.model.resolve import TIME
from abm.model.system import System
from abm.theory.dynamics import Dynamics

_CELLS_PER_KNOT = 4
_MOST_BEATS = 400


@lru_cache(maxsize=32)
def _clocks(system: System) -> list[Expr]:
    """The largest parts of the equations that read the time and nothing else that moves."""
    parts = walk(drift(system), lambda e: "state" in e.kinds)
    return [part for part in parts if "time" in part.kinds and "state" not in part.kinds]


def _read(dynamics: Dynamics, roots: list[Expr], times: np.ndarray) -> np.ndarray:
    values = evaluate(roots, {**dynamics.inputs, TIME: times})
    return np.array([np.broadcast_to(each, times.shape) for each in values]).reshape(-1, len(times))


def steady_from(dynamics: Dynamics) -> tuple[float, float] | None:
    """(time, period): from that time on the rates repeat, or with a period of 0 are constant."""
    clocks = _clocks(dynamics.system)
    if not clocks:
        return 0.0, 0.0
    until, beat = dynamics.spec.until, _common_period(dynamics)
    for start in (0.0, until):
        # Irrational spacing, so that no season hides between the samples.
        times = start + max(until, beat) * (np.arange(1, 2000) * math.sqrt(2) % 3)
        times = np.concatenate([times, start + until * math.e ** np.arange(1, 9)])
        if start == 0:
            times = np.concatenate([times, _middles(knots(clocks, dynamics.inputs, 0, until))])
        now = _read(dynamics, clocks, times)
        if _alike(now, now[:, :1]):
            return start, 0.0
        if beat and _alike(now, _read(dynamics, clocks, times + beat)):
            return start, beat
    return None


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=1e-7, atol=1e-9)


def _common_period(dynamics: Dynamics) -> float:
    """Of all the sines and cosines of time. 0 if they have none."""
    waves = [e for e in walk(_clocks(dynamics.system)) if e.op in ("sin", "cos")]
    speeds = _read(dynamics, derivative([wave.args[0] for wave in waves], TIME), np.ones(1))
    speeds = np.abs(speeds[np.isfinite(speeds) & (speeds != 0)])
    if not len(speeds):
        return 0.0
    ratios = [Fraction(each / speeds.min()).limit_denominator(_MOST_BEATS) for each in speeds]
    return 2 * math.pi / speeds.min() * math.lcm(*(ratio.denominator for ratio in ratios))


def _middles(edges: np.ndarray) -> np.ndarray:
    return 0.5 * (edges[:-1] + edges[1:])


def pacing(dynamics: Dynamics, start: float, end: float) -> np.ndarray:
    """Times that a solver must stop at, if it is to miss no pulse."""
    clocks = _clocks(dynamics.system)
    return knots(clocks, dynamics.inputs, start, end) if clocks and end > start else np.empty(0)


def with_changes(dynamics: Dynamics, edges: np.ndarray) -> np.ndarray:
    """More edges where rates change quickly with time, and one at each jump."""
    stops = pacing(dynamics, edges[0], edges[-1])
    if not len(stops):
        return edges
    finer = np.arange((len(stops) - 1) * _CELLS_PER_KNOT + 1) / _CELLS_PER_KNOT
    edges = np.union1d(edges, np.interp(finer, np.arange(len(stops)), stops))
    tests = [e for e in walk(_clocks(dynamics.system)) if e.op in ("gt", "ge", "step")]
    sides = _read(dynamics, tests, edges)
    flips = np.flatnonzero(np.diff(sides).any(axis=0))
    before, after = edges[flips], edges[flips + 1]
    for _ in range(40 if len(flips) else 0):
        middle = 0.5 * (before + after)
        same = (_read(dynamics, tests, middle) == sides[:, flips]).all(axis=0)
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    return np.union1d(edges, after)
