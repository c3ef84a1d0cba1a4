"""The exact event loop in space: pick a site or a link by its ceiling, a channel, then animals.

A proposal comes true with the chance rate / ceiling (Lewis and Shedler 1979).
"""

from __future__ import annotations

from bisect import bisect
from itertools import accumulate
from math import inf, log
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from abm.agents.space.landscape import Landscape
    from abm.agents.space.rates import SiteRates


class SiteGillespie:
    """The time of the next proposal outlasts a pause, so that sampling changes nothing."""

    def __init__(self, landscape: Landscape) -> None:
        self.community, self._next, self._total = landscape, inf, 0.0

    def advance(self, end: float) -> None:
        """Go on to the time `end`, or until a delay ends or a trigger is alerted."""
        landscape, random = self.community, self.community.model.random.random
        while landscape.time < (end := min(end, landscape.lives.next_time)):
            rates = landscape.prepared()
            if (total := rates.refreshed()) != self._total:
                self._next = landscape.time - log(1.0 - random()) / total if total else inf
                self._total = total
            if min(self._next, rates.horizon) > end:
                landscape.time = end
            elif self._next >= rates.horizon:
                landscape.time = rates.horizon
            else:
                landscape.time, self._next, self._total = self._next, inf, 0.0
                if self._propose(rates, total) and landscape.alerted and landscape.alerted():
                    return

    def _propose(self, rates: SiteRates, total: float) -> bool:
        random = self.community.model.random.random
        number = rates.totals.find(random() * total)
        place = rates.places[number]
        levels = [*accumulate(place.ceilings)]
        k = bisect(levels, random() * levels[-1])
        channel, ceiling = rates.channels[place.channels[k]], place.ceilings[k]
        if channel.across and place.there is None:
            ceiling /= place.here.running[-1]
        happened = channel.attempt(place.here, place.there, random() * ceiling)
        rates.note(number, place.channels[k], happened)
        return happened
