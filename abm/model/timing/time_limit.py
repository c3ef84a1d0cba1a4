"""What formulas become in the long run: constant, periodic, or neither.

Each part that reads the time is rewritten as it will be once its tests are decided and its pulses
have died away. Interval arithmetic proves from when that holds, and algebra gives the period.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from abm.expressions.graph import ONE, ZERO, Expr, const, evaluate, make, substitute, var, walk
from abm.expressions.intervals import bounds
from abm.model.resolve import TIME

START, END = var("piece", "start"), var("piece", "end")

_MOST_BEATS = 1000  # of the longer period, in a common one
_ROUNDING = 1e-12
_UNDERFLOW, _OVERFLOW, _SATURATED = -746.0, 710.0, 20.0  # where exp and tanh stop changing
_BRANCHES = 64


class Steady(NamedTuple):
    """From `start` on the rates repeat, or with a `period` of 0 are constant.

    `start` is minus infinity if they always did. Any other is at least 0, where the search begins.
    """

    start: float
    period: float


class _Motion(NamedTuple):
    """`slope` times t, plus something that has this period. A period of 0 is a constant."""

    slope: float
    period: float


_STILL = _Motion(0.0, 0.0)


def steady(roots: Sequence[Expr]) -> Steady | None:
    """For formulas whose parameters are numbers. None if they cannot be shown to settle."""
    if any(part.op == "series" and not part.data.period for part in walk(roots)):
        return None
    motions: dict[Expr, _Motion | None] = {TIME: _Motion(1.0, 0.0)}
    limits: dict[Expr, tuple[float, Expr]] = {}
    for part in walk(roots, lambda e: "time" in e.kinds):
        if "time" not in part.kinds or part is TIME:
            limits[part] = -math.inf, part
            continue
        starts, args = zip(*(limits[arg] for arg in part.args), strict=True)
        since, limit = _decided(make(part.op, *args, data=part.data), motions)
        since = max(since, *starts)
        if (
            since >= 0
            and limit.op == "const"
            and part.kinds == {"time"}
            and part.op in ("add", "sub", "mul")
        ):
            since = _reached(part, limit, since)
        limits[part] = since, limit
    ends = [limits[root][1] for root in roots]
    found = _together([_motion(each, motions) for each in ends])
    overflows = any(
        e.op == "const" and not math.isfinite(e.data) for e in set(walk(ends)) - set(walk(roots))
    )
    if found is None or overflows:
        return None
    return Steady(max((limits[root][0] for root in roots), default=-math.inf), found.period)


def _decided(part: Expr, motions: dict[Expr, _Motion | None]) -> tuple[float, Expr]:
    """From when a function of time alone keeps to one of its branches, and that branch."""
    if part.kinds == {"time"} and part.args:
        fading = _fading(part) if _motion(part, motions) is None else []
        for margin, outcome in _outcomes(part) + fading:
            if (since := _positive_from(margin, _motion(margin, motions))) is not None:
                return since, outcome
    return -math.inf, part


def _fading(part: Expr) -> list[tuple[Expr, Expr]]:
    """A term such as 1 / t never underflows, but it comes to be lost beside a constant."""
    if part.op not in ("add", "sub"):
        return []
    return [
        (_ROUNDING * abs(fixed.data) - make("abs", term), substitute([part], {term: ZERO})[0])
        for fixed, term in (part.args, part.args[::-1])
        if fixed.op == "const"
    ]


def _outcomes(part: Expr) -> list[tuple[Expr, Expr]]:
    """What the part is wherever a margin is positive."""
    a, b = part.args[0], part.args[-1]
    match part.op:
        case "gt" | "ge":
            return [(a - b, ONE), (b - a, ZERO)]
        case "eq":
            return [(a - b, ZERO), (b - a, ZERO)]
        case "step":
            return [(a - b, ONE), (-a - b, ZERO)]
        case "max":
            return [(a - b, a), (b - a, b)]
        case "min":
            return [(a - b, b), (b - a, a)]
        case "abs":
            return [(a, a), (-a, -a)]
        case "tanh":
            return [(a - _SATURATED, ONE), (-_SATURATED - a, -ONE)]
        case "exp":
            return [(_UNDERFLOW - a, ZERO), (a - _OVERFLOW, const(math.inf))]
        case "pow" if a.op == "const" and a.data > 0:
            return _outcomes(make("exp", b * math.log(a.data))) if a is not ONE else [(ONE, ONE)]
        case "and" if ZERO in part.args:
            return [(ONE, ZERO)]
        case "or" if ONE in part.args:
            return [(ONE, ONE)]
    return []


def _positive_from(margin: Expr, motion: _Motion | None) -> float | None:
    if motion and motion.slope < 0:
        return None
    # What rises by the same amount in every period is lowest in the first.
    reach = motion.period if motion and motion.slope else math.inf
    low, _ = bounds([margin], {TIME: (START, END)})[0]
    return _earliest(lambda t: evaluate([low], {START: t, END: t + reach})[0] > 0, 1e300)


def _reached(part: Expr, limit: Expr, latest: float) -> float:
    """A fading term is lost in a sum's rounding long before it underflows."""
    low, high = bounds([part], {TIME: (START, const(latest))})[0]
    same = make("and", make("eq", low, limit), make("eq", high, limit))
    found = _earliest(lambda t: evaluate([same], {START: t})[0] > 0, latest)
    return latest if found is None else found


def _earliest(holds: Callable[[np.ndarray], np.ndarray], latest: float) -> float | None:
    """The first time that passes a test. The search is over bit patterns, so it has no scale."""
    low, high = 0, int(np.float64(latest).view(np.int64))
    while True:
        bits = [low + (high - low) * k // _BRANCHES for k in range(_BRANCHES + 1)]
        times = np.array(bits, np.int64).view(float)
        passed = np.flatnonzero(np.broadcast_to(holds(times), times.shape))
        if not len(passed):
            return None
        first = passed[0]
        if times[first] < 1e-300:  # as for t > 0
            return 0.0
        if bits[first] - bits[first - 1] <= 1:
            return float(times[first])
        low, high = bits[first - 1], bits[first]


def _motion(root: Expr, known: dict[Expr, _Motion | None]) -> _Motion | None:
    for part in walk([root], lambda e: "time" in e.kinds and e not in known):
        if "time" not in part.kinds:
            known[part] = _STILL
        elif part not in known:
            args = [motion for arg in part.args if (motion := known[arg])]
            known[part] = _moved(part, args) if len(args) == len(part.args) else None
    return known[root]


def _moved(part: Expr, args: list[_Motion]) -> _Motion | None:
    first, last = args[0], args[-1]
    if not any(each.slope for each in args):
        return _together(args)
    left, right = (e.data if e.op == "const" else None for e in (part.args[0], part.args[-1]))
    slope, repeat = 0.0, 0.0
    match part.op:
        case "add" | "sub":
            slope = first.slope + (last.slope if part.op == "add" else -last.slope)
            slope *= abs(slope) > _ROUNDING * abs(first.slope)
        case "neg":
            slope = -first.slope
        case "mul" | "weigh" if left or right:
            slope = (first.slope + last.slope) * (left or right or 0)
        case "div" if right:
            slope = first.slope / right
        case "sin" | "cos":
            repeat = 2 * math.pi / abs(first.slope)
        case "series":
            repeat = part.data.period
        case "floor":
            slope, repeat = first.slope, 1 / abs(first.slope)
        case "mod" if right:
            repeat = abs(right / first.slope)
        case _:
            return None
    period = common_period([repeat, first.period, last.period])
    return None if period is None or not math.isfinite(slope) else _Motion(slope, period)


def _together(motions: Sequence[_Motion | None]) -> _Motion | None:
    periods = [each.period for each in motions if each and not each.slope]
    period = common_period(periods) if len(periods) == len(motions) else None
    return None if period is None else _Motion(0.0, period)


def common_period(periods: Sequence[float]) -> float | None:
    """The least common multiple of those that are not 0."""
    common = 0.0
    for period in sorted(set(periods) - {0.0}, reverse=True):
        if not math.isfinite(ratio := (common or period) / period):
            return None
        beats = Fraction(ratio).limit_denominator(_MOST_BEATS)
        if abs(beats - ratio) > _ROUNDING * ratio:
            return None
        common = (common or period) * beats.denominator
    return common
