"""Look for likelier ways to a rare event than those that the ladders followed.

The repeats' spread cannot show a way that none of them took.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from abm.execution.splitting.levels import PILOT, Ladder, lay
from abm.execution.splitting.particles import Walker
from abm.execution.splitting.pilot import Layout

_MISSED, _OUTWEIGHS = 0.3, 5
"""Beside the estimate: the chance of a way that went unsampled, and of one that was sampled."""

_MOST_PARTS = 8


def audit(walker: Walker, layout: Layout, estimate: float) -> list[str]:
    """The first fault found, if any."""
    unfollowed = (
        f"a way through {len(events)} seldom events, from {events[0]} on, was not followed"
        for events, chance in layout.left
        if chance > _MISSED * estimate
    )
    return [*itertools.islice(itertools.chain(unfollowed, _by_parts(walker, layout, estimate)), 1)]


def _by_parts(walker: Walker, layout: Layout, estimate: float) -> Iterator[str]:
    """Each part of a watched total is given levels of its own."""
    spec, stops = walker.job.spec, walker.job.stops
    for laid in (each for each in layout.ladders if not each.way):
        goal, walker.bar = stops[laid.goal], laid.bar
        if goal.high == math.inf or not 1 < len(goal.members) <= _MOST_PARTS:
            continue
        for member in goal.members:
            for onward, ladder in lay(walker, Ladder(laid.goal), (), (member,), largest=PILOT):
                if ladder.probability > 2 * _OUTWEIGHS * estimate:
                    name = spec.names[member]
                    yield f"levels of {name} alone give about {ladder.probability:.1g}"
                if onward < _OUTWEIGHS * estimate:
                    break
