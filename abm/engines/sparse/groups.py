"""Choose among many rates in constant time, by composition and rejection.

After Slepoy, Thompson and Plimpton (2008). Each item is proposed at its `ceiling`, which is its
rate rounded up to a number of two binary digits. The caller accepts it in proportion to the true
rate, and lets time pass for the others too. No sum is ever adjusted, so none can drift.
"""

from typing import NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit, signed
from abm.engines.agenda import record

_DROPPED_BITS = 51
_GROUPS = (1 << 63 - _DROPPED_BITS) + 2
_IDLE, _ONE = 0, np.uint64(1)
_SPAN = record("lowest highest", flags="changed")
_SEAT = np.dtype([("place", np.uint32), ("group", np.uint32)])


class Groups(NamedTuple):
    """`order` lists the items from the highest group down, and then those of rate zero.

    `edges` has the number of items in each group and those above it, and `levels` the sum of their
    ceilings. `seats` says where each item is.
    """

    order: np.ndarray
    seats: np.ndarray
    edges: np.ndarray
    levels: np.ndarray
    span: np.ndarray


def new_groups(items: int) -> Groups:
    """To be cleared before use."""
    return Groups(
        np.zeros(items, np.uint32),
        np.zeros(items, _SEAT),
        np.zeros(_GROUPS, np.int64),
        np.zeros(_GROUPS),
        np.zeros(1, _SPAN),
    )


@jit
def clear(groups: Groups) -> None:
    """Give every item the rate zero, and forget the order that they were in."""
    span = groups.span[0]
    for item in range(len(groups.order)):
        groups.order[item], groups.seats[item].place, groups.seats[item].group = item, item, _IDLE
    for group in range(span.lowest, span.highest + 1):
        groups.edges[group] = 0
    span.lowest, span.highest, span.changed = 1, 1, True


@jit(inline=True)
def set_rate(groups: Groups, item: int, rate: float) -> None:
    """It must be finite."""
    bits = signed(np.float64(rate).view(np.int64))
    group = ((bits - 1) >> _DROPPED_BITS) + 1 if rate > 0 else _IDLE
    if group != groups.seats[item].group:
        _move(groups, item, group)


@jit
def _move(groups: Groups, item: int, group: int) -> None:
    """Cross the groups in between, by changing places with the item at the edge of each."""
    order, seats, edges, span = groups.order, groups.seats, groups.edges, groups.span[0]
    if group != _IDLE:
        if edges[span.lowest] == 0:
            span.lowest = span.highest = group
        while span.lowest > group:
            span.lowest -= 1
            edges[span.lowest] = edges[span.lowest + 1]
        span.highest = max(span.highest, group)
    place = signed(seats[item].place)
    at, goal = max(seats[item].group, span.lowest - 1), max(group, span.lowest - 1)
    rising = signed(goal > at)
    while at != goal:
        edge = edges[at + rising] - 1 + rising
        edges[at + rising] += 2 * rising - 1
        at += 2 * rising - 1
        if edge != place:
            order[place] = order[edge]
            seats[order[edge]].place, place = place, edge
    order[place], seats[item].place, seats[item].group = item, place, group
    while span.highest > span.lowest and edges[span.highest] == 0:
        span.highest -= 1
    while span.highest > span.lowest and edges[span.lowest] == edges[span.lowest + 1]:
        edges[span.lowest] = 0
        span.lowest += 1
    span.changed = True


@jit(inline=True)
def _ceiling(group: int) -> float:
    return np.int64(group << _DROPPED_BITS).view(np.float64)  # type: ignore[return-value]


@jit(inline=True)
def changed(groups: Groups) -> bool:
    """Since the `total` was last asked for."""
    return groups.span[0].changed


@jit(inline=True)
def total(groups: Groups) -> float:
    """The rate at which items are proposed."""
    span, edges, levels = groups.span[0], groups.edges, groups.levels
    if span.changed:
        level = levels[span.highest + 1] = 0.0
        for group in range(span.highest, span.lowest - 1, -1):
            level += (edges[group] - edges[group + 1]) * _ceiling(group)
            levels[group] = level
        span.changed = False
    return levels[span.lowest]


@jit(inline=True)
def propose(groups: Groups, level: float) -> tuple[int, float, float]:
    """For a level drawn evenly below the `total`: an item, its ceiling, and a level below that."""
    span = groups.span[0]
    group, left = np.uint64(span.lowest), np.uint64(span.highest - span.lowest + 1)
    while left > _ONE:
        group, left = _stride(groups, group, left >> _ONE, level), left - (left >> _ONE)
    return _locate(groups, group, level)


@jit(inline=True)
def propose_each(groups: Groups, proposals: np.ndarray) -> None:
    """As `propose`, for records with a `level`. Their searches go in step, and so overlap."""
    span = groups.span[0]
    left = np.uint64(span.highest - span.lowest + 1)
    for each in proposals:
        each.item = span.lowest
    while left > _ONE:
        for each in proposals:
            each.item = _stride(groups, np.uint64(each.item), left >> _ONE, each.level)
        left -= left >> _ONE
    for each in proposals:
        each.item, each.ceiling, each.level = _locate(groups, np.uint64(each.item), each.level)


@jit(inline=True)
def _stride(groups: Groups, group: np.uint64, length: np.uint64, level: float) -> np.uint64:
    """A step of a binary search, with no branch for the processor to guess."""
    above = np.float64(level - groups.levels[group + length]).view(np.int64) >> 63
    return group + (length & np.uint64(above))


@jit(inline=True)
def _locate(groups: Groups, group: np.uint64, level: float) -> tuple[int, float, float]:
    edges, levels = groups.edges, groups.levels
    ceiling = _ceiling(signed(group))
    within = (level - levels[group + _ONE]) / ceiling
    place = np.uint64(min(edges[group + _ONE] + int(within), edges[group] - 1))
    return signed(groups.order[place]), ceiling, (within - int(within)) * ceiling
