"""Who is next to reach the end of a delay.

A population with delays keeps its rows as a heap of four branches, the first due at the top.
Events pick rows evenly, so the order is free, and nothing else needs to point at a row.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import doubles, jit, prefetch
from abm.engines.individuals.world import NOBODY, row


@jit(inline=True)
def timer(group: Any, delay: int) -> int:
    """The column of one of the group's delays. A single one is its own earliest."""
    return group.width - group.delays + delay


@jit(inline=True)
def reschedule(group: Any, index: int) -> None:
    """After a row's timers have changed."""
    values, earliest = doubles(row(group, index)), math.inf
    for delay in range(group.delays):
        earliest = min(earliest, values[timer(group, delay)])
    values[group.due] = earliest
    settle(group, index, NOBODY)


@jit
def settle(group: Any, index: int, followed: int) -> int:
    """Move a row to its place. Gives the index that the one `followed` has afterwards."""
    address, width, last = group.address, group.width, group.count - 1
    dues = doubles(address + 8 * group.due)
    due = dues[index * width]
    while index > 0 and dues[((index - 1) >> 2) * width] > due:
        index, followed = _swap(address, width, index, (index - 1) >> 2, followed)
    while 4 * index < last:
        # A knock-out among the four children, which compiles without unpredictable branches.
        a, b = 4 * index + 1, min(4 * index + 2, last)
        c, d = min(a + 2, last), min(a + 3, last)
        for child in range(4 * a + 1, min(4 * d + 5, last), 3):
            prefetch(address + 8 * width * child)
        at_a, at_b, at_c, at_d = dues[a * width], dues[b * width], dues[c * width], dues[d * width]
        a, at_a = a + (b - a) * (at_b < at_a), min(at_a, at_b)
        c, at_c = c + (d - c) * (at_d < at_c), min(at_c, at_d)
        if not min(at_a, at_c) < due:
            break
        index, followed = _swap(address, width, index, a + ((c - a) & -int(at_c < at_a)), followed)
    return followed


@jit(inline=True)
def _swap(address: int, width: int, index: int, other: int, followed: int) -> tuple[int, int]:
    """Gives where the row at `index` and the one `followed` then are."""
    here, there = doubles(address + 8 * width * index), doubles(address + 8 * width * other)
    for column in range(width):
        here[column], there[column] = there[column], here[column]
    return other, other if followed == index else index if followed == other else followed


@jit(inline=True)
def soonest(groups: np.ndarray, recipes: np.ndarray) -> tuple[int, float]:
    """The delayed reaction that is next, for the top row of its actors, and when."""
    number, time = NOBODY, math.inf
    for population in range(len(groups)):
        group = groups[population]
        for delay in range(group.delays if group.count else 0):
            due = doubles(group.address)[timer(group, delay)]
            if due < time:
                number, time = recipes[group.first_delay + delay].reaction, due
    return number, time
