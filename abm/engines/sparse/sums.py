"""Sums that are kept up term by term and do not drift. Without any terms, one is exactly zero."""

from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import jit

WHOLE_FIELDS, REAL_FIELDS = "nonzero", "total error"
"""What the record of a sum must have."""


@jit(inline=True)
def reset(each: Any) -> None:
    each.total, each.error, each.nonzero = 0.0, 0.0, 0


@jit(inline=True)
def exchange(each: Any, old: float, new: float) -> None:
    """Put one term in place of another. What rounding drops is kept in `error` (Knuth 1997)."""
    change, lost = _two_sum(new, -old)
    each.total, also_lost = _two_sum(each.total, change)
    each.error += lost + also_lost
    each.nonzero += int(new != 0) - int(old != 0)
    if each.nonzero == 0:
        reset(each)


@jit(inline=True)
def _two_sum(a: float, b: float) -> tuple[float, float]:
    rounded = a + b
    taken = rounded - a
    return rounded, (a - (rounded - taken)) + (b - taken)


@jit(inline=True)
def value(each: Any) -> float:
    """One that is not finite cannot be kept up, and must be added afresh."""
    return each.total + each.error if np.isfinite(each.total) else each.total
