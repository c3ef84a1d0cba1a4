"""Who is next to reach the end of a delay.

A population with delays keeps its rows as a heap, the one that is due first at the top. Events pick
rows evenly, so the order is free, and nothing else needs to point at a row.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from abm.codegen.intrinsics import doubles, jit
from abm.engines.individuals.world import NOBODY, row

_BRANCHES = 4


@jit(inline=True)
def timer(group: Any, delay: int) -> int:
    """The column of one of the group's delays. A single one is its own earliest."""
    return group.width - group.delays + delay


@jit(inline=True)
def _due(group: Any, index: int) -> float:
    return doubles(row(group, index))[group.due]


@jit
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
    due = _due(group, index)
    while True:
        other = (index - 1) // _BRANCHES
        if index == 0 or _due(group, other) <= due:
            other, least, first = index, due, _BRANCHES * index + 1
            for child in range(first, min(first + _BRANCHES, group.count)):
                other = child if _due(group, child) < least else other
                least = min(least, _due(group, child))
            if other == index:
                return followed
        here, there = doubles(row(group, index)), doubles(row(group, other))
        for column in range(group.width):
            here[column], there[column] = there[column], here[column]
        followed = other if followed == index else index if followed == other else followed
        index = other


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
