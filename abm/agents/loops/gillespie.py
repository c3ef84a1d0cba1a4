"""The exact event loop: Gillespie's (1977) direct method, on animals.

A rate that reads the time, or a trait that differs between animals, is thinned (Lewis and Shedler
1979): events are proposed at a bound on it, and each comes true with the chance rate / bound.
"""

from __future__ import annotations

import sys
from bisect import bisect
from collections.abc import Callable
from itertools import accumulate, repeat
from math import inf, log
from typing import TYPE_CHECKING

from abm.agents.events.audit import audit
from abm.agents.events.channels import draw
from abm.agents.events.rates import Rates
from abm.model.channels import ROUNDING

if TYPE_CHECKING:
    from abm.agents.animal import Animal
    from abm.agents.community import Community

    Proposal = tuple[float, int | None, Animal | None, Animal | None, float]
    """(time, channel, actor, victim, threshold). Without a channel, only time passes."""

_WINDOWS_PER_RUN = 256
_NARROWEST_WINDOW = 2.0**-42
_PROPOSALS_PER_WINDOW = 4
_MOST_STALLS = 10_000
_FEWEST_MISSES_BEFORE_CENSUS = 50


class Gillespie:
    """Bounds on rates that read the time hold over a window, whose width adapts to them."""

    def __init__(self, community: Community) -> None:
        self.community = community
        self._window = self._widest = community.spec.duration / _WINDOWS_PER_RUN
        self._narrowest = community.spec.time_scale * _NARROWEST_WINDOW
        self._misses = self._stalls = self._fewest = 0
        self._pending: Proposal | None = None

    def advance(self, end: float, proposals: int = sys.maxsize) -> None:
        """Go on to the time `end`, or for that many proposals, or until a trigger is alerted.

        It also stops where a delay ends.
        """
        community, random = self.community, self.community.model.random.random
        # Keeping the event that lay past the last pause makes a run the same however it is sampled.
        kept, lives = None if community.disturbed else self._pending, community.lives
        for _ in repeat(None, proposals):
            if lives.next_time < end:
                end = lives.next_time
            if community.time >= end:
                return
            rates = community.rates or community.prepared()
            time, index, actor, victim, threshold = proposal = kept or self._propose(rates, random)
            kept = self._pending = None
            if time > end:
                community.time, community.disturbed, self._pending = end, False, proposal
                return
            community.time = time
            if index is not None:
                channel = rates.channels[index]
                if channel.thinned and not channel.accepts(actor, victim, threshold):
                    self._misses += channel.personal
                else:
                    self._misses = 0
                    channel.fire(actor, victim)
                    if community.alerted and community.alerted():
                        return

    def _propose(self, rates: Rates, random: Callable[[], float]) -> Proposal:
        now = self.community.time
        levels = rates.levels(now, now + self._window)
        if not (total := levels[-1]) < inf or self._misses > _FEWEST_MISSES_BEFORE_CENSUS:
            *ceilings, alarm = rates.ceilings(now, now + self._window)
            self.community.heed(alarm)
            levels = self._levels(ceilings)
            patience = self.community.total + _FEWEST_MISSES_BEFORE_CENSUS
            if (total := levels[-1]) == inf or self._misses > patience:
                return self._census(rates, random)
        time = now - log(1.0 - random()) / total if total else inf
        if rates.timed and time > (horizon := self._close_window(total)):
            return horizon, None, None, None, 0.0
        if time == inf:
            return inf, None, None, None, 0.0
        target = random() * total
        index = bisect(levels, target) - 1
        channel = rates.channels[index]
        actor, victim = draw(channel.actors, channel.victims, random)
        return time, index, actor, victim, target - levels[index]

    def _census(self, rates: Rates, random: Callable[[], float]) -> Proposal:
        """Where one bound for all animals is infinite or too loose, give each kind its own."""
        community, now = self.community, self.community.time
        for population in community.populations:
            population.recount()
        options, ceilings = [], []
        for index, channel in enumerate(rates.channels):
            for group in channel.groups(channel.rate.kinds):
                ceiling = channel.ceiling(now, now + self._window, group.actor, group.victim)
                options.append((index, group))
                ceilings.append(ceiling * group.share)
        levels = self._levels(ceilings)
        if (total := levels[-1]) == inf:
            return self._narrow(rates), None, None, None, 0.0
        time = now - log(1.0 - random()) / total if total else inf
        horizon = self._close_window(total) if rates.timed else inf
        if time >= horizon:
            return horizon, None, None, None, 0.0
        target = random() * total
        place = bisect(levels, target) - 1
        index, group = options[place]
        actor, victim = draw(group.actors, group.victims, random)
        return time, index, actor, victim, (target - levels[place]) / group.share

    def _levels(self, ceilings: list[float]) -> list[float]:
        """Running totals from 0, which end at infinity if a ceiling is unknown."""
        if not all(ceiling < inf for ceiling in ceilings):
            return [inf]
        levels = [0.0, *accumulate(max(ceiling, 0.0) for ceiling in ceilings)]
        if min(ceilings, default=0.0) < -ROUNDING * (1 + levels[-1]):
            audit(self.community)
        return levels

    def _close_window(self, total: float) -> float:
        """Give the window's end, and size the next one to hold a few proposals."""
        now, window = self.community.time, self._window
        fitting = _PROPOSALS_PER_WINDOW / total if total else inf
        if now + fitting / _PROPOSALS_PER_WINDOW > now:
            self._stalls = 0
        elif not self._misses:  # after misses, the bound may just be loose
            self._stall()
        self._window = min(2 * window, self._widest, max(window / 4, fitting, self._narrowest))
        return now + window

    def _narrow(self, rates: Rates) -> float:
        """Nothing bounds the rates. Narrow the window, and at its narrowest step over it."""
        if rates.timed and self._window > self._narrowest:
            self._window = max(self._window / 4, self._narrowest)
            return self.community.time
        audit(self.community, failed=not rates.timed)
        self._stall()
        return self.community.time + self._window

    def _stall(self) -> None:
        """The clock has all but stopped. That is a failure, unless animals are dying off."""
        community = self.community
        dying = community.total < self._fewest or not self._stalls
        self._stalls, self._fewest = (
            (1, community.total) if dying else (self._stalls + 1, self._fewest)
        )
        if self._stalls > _MOST_STALLS:
            audit(community, failed=True)
