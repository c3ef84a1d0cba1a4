"""A ceiling on the rate of every site, and of every link whose events read its far end.

Ceilings hold while the time, and each average over sites, stays within a range. To renew a range is
to visit every site, so it widens if it is left too soon, and narrows if it wastes many proposals.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from math import inf
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from abm.agents.events.channels import ROLES
from abm.agents.events.formulas import formula
from abm.agents.events.rates import Source, collected, sources, spans
from abm.agents.space.channels import MOVING, SiteEvent, SiteRevision, of_parties
from abm.engines.diagnosis import first_problem
from abm.expressions.graph import ZERO, Expr, combine, make, var
from abm.expressions.intervals import bounds
from abm.model.channels import MOST_BLIND_WINDOWS, NARROWEST_WINDOW, ROUNDING, WINDOWS_PER_RUN
from abm.model.resolve import TIME
from abm.model.sites import leaves, radius
from abm.model.space.individuals import located_system
from abm.model.system import Reaction, System

if TYPE_CHECKING:
    from abm.agents.space.landscape import Landscape, Site

_PATIENCE = 64
_FIRST_REACH = 0.125


@dataclass(slots=True)
class Place:
    """A site, or a link with its far end, and the ceilings of the `channels` proposed for it."""

    here: Site
    there: Site | None
    weight: float
    channels: list[int]
    ceilings: list[float]
    misses: int = 0


@dataclass
class Range:
    """How far the time or an average may move, and the proposals made before it was renewed."""

    reach: float
    centre: float = 0.0
    renewed: int = 0


class Totals:
    """A binary tree of sums. Each is added afresh from the two below it, so none can drift."""

    def __init__(self, leaves: int) -> None:
        self._leaves, self.sums = leaves, [0.0] * 2 * leaves

    def __setitem__(self, leaf: int, rate: float) -> None:
        sums, node = self.sums, self._leaves + leaf
        sums[node] = rate
        while node := node >> 1:
            sums[node] = sums[2 * node] + sums[2 * node + 1]

    def find(self, level: float) -> int:
        sums, node = self.sums, 1
        while node < self._leaves:
            node *= 2
            if level >= sums[node] and sums[node + 1]:
                level, node = level - sums[node], node + 1
        return node - self._leaves


class _Plan(NamedTuple):
    """By source, `highest` bounds the rate for anybody at a site and `own` for given traits."""

    sources: tuple[Source, ...]
    moving: tuple[Expr, ...]
    highest: tuple[Expr, ...]
    own: tuple[Expr, ...]
    radius: int


class SiteRates:
    """`_limits` has the two ends of each range in turn. The time's is first, if rates read it."""

    def __init__(self, landscape: Landscape) -> None:
        self._landscape, system = landscape, landscape.system
        self._plan = plan = _plan(system)
        self.channels = [
            SiteEvent(landscape, each, each.cause)
            if isinstance(each.cause, Reaction)
            else SiteRevision(landscape, each.cause)
            for each in plan.sources
        ]
        own, linked = (
            [k for k, each in enumerate(self.channels) if each.by_link == by_link]
            for by_link in (False, True)
        )
        self.places = [Place(site, None, 1.0, own, []) for site in landscape.sites]
        self._around = [[site.index] for site in landscape.sites]
        for site in landscape.sites if linked else ():
            for target, weight in site.leaving:
                self._around[site.index].append(len(self.places))
                self._around[target].append(len(self.places))
                self.places.append(Place(site, landscape.sites[target], weight, linked, []))
        self.totals = Totals(len(self.places))
        self._highest = [
            formula(landscape, tuple(plan.highest[k] for k in each), "limits", "here", "there")
            for each in (own, linked)
        ]
        shared = [check.failed for check in system.checks if not check.failed.kinds & ROLES]
        self._alarms = (
            combine("or", shared),
            ZERO if system.several.kinds & ROLES else system.several,
        )
        self._moving, self._timed = formula(landscape, plan.moving, "time"), TIME in plan.moving
        self._ranges = [
            Range(landscape.spec.duration / WINDOWS_PER_RUN if e is TIME else _FIRST_REACH * abs(v))
            for e, v in zip(plan.moving, self._moving(landscape.time), strict=True)
        ]
        self._limits = [0.0] * 2 * len(self._ranges)
        self._proposals = self._wasted = self._blind = 0
        self._renew()

    @property
    def horizon(self) -> float:
        """The time until which the ceilings hold."""
        return self._limits[1] if self._timed else inf

    def refreshed(self) -> float:
        """The total of the ceilings, once they have caught up with all that has changed."""
        landscape = self._landscape
        if self._ranges:
            self._follow_ranges()
        while changed := landscape.take_changed("rates", self._plan.radius):
            for index in changed if self._alarms != (ZERO, ZERO) else ():
                failed, several = landscape.value_at(landscape.sites[index], self._alarms)
                if failed:
                    self.audit(landscape.sites[index])
                landscape.heed(float(bool(several)))
            for number in {number for index in changed for number in self._around[index]}:
                if not self._bound(number):
                    break
        return self.totals.sums[1]

    def note(self, number: int, channel: int, happened: bool) -> None:
        """Learn from a proposal whether the ceilings are too loose."""
        place = self.places[number]
        self._proposals += 1
        self._wasted += -1 if happened else 1
        if self._wasted > 2 * len(self.places) + _PATIENCE:
            self._narrow()
        if not happened and self.channels[channel].personal:
            place.misses += 1
            if place.misses > sum(place.here.state[: len(place.here.populations)]) + _PATIENCE:
                for site in (place.here, place.there or place.here):
                    for members in site.populations:
                        members.recount()
                self._bound(number, closely=True)

    def _bound(self, number: int, closely: bool = False) -> bool:
        """False if the ranges had to be renewed instead."""
        place = self.places[number]
        ceilings = self._highest[place.there is not None](self._limits, place.here, place.there)
        if closely or not sum(ceilings) < inf:
            ceilings = self._greatest(place, self._plan.own)
            if not sum(ceilings) < inf:
                if self._narrow():
                    return False
                # The narrowest window is crossed at the rates that it starts with.
                self._blind += 1
                self.audit(place.here, failed=self._blind > MOST_BLIND_WINDOWS * len(self.places))
                ceilings = self._greatest(place, [each.rate for each in self._plan.sources])
        if min(ceilings, default=0.0) < -ROUNDING * (1 + sum(ceilings)):
            self.audit(place.here)
        out = place.here.running[-1] if place.here.running else 0.0
        place.ceilings, place.misses = [max(each, 0.0) for each in ceilings], 0
        for k, channel in enumerate(place.channels):
            if place.there is None and self.channels[channel].across:
                place.ceilings[k] = place.ceilings[k] * out if out else 0.0
        self.totals[number] = place.weight * sum(place.ceilings)
        return True

    def _greatest(self, place: Place, formulas: tuple[Expr, ...] | list[Expr]) -> list[float]:
        """For each channel, the most that its formula comes to for any actor and victim."""
        landscape, here, there, found = self._landscape, place.here, place.there, []
        for k in place.channels:
            kinds = "time", "limits", "here", "there", "actor", "victim"
            value, channel = formula(landscape, formulas[k], *kinds), self.channels[k]
            pairs = channel.pairs(here, there or here) if isinstance(channel, SiteEvent) else None
            values = [
                value(landscape.time, self._limits, here, there, *pair)
                for pair in pairs or [(None, None)]
            ]
            found.append(max((each if each < inf else inf for each in values), default=0.0))
        return found

    def _follow_ranges(self) -> None:
        values, left = self._moving(self._landscape.time), False
        for k, (each, value) in enumerate(zip(self._ranges, values, strict=True)):
            low, high = self._limits[2 * k : 2 * k + 2]
            if not low <= value <= high or (self._timed and k == 0 and value == high):
                left = True
                if self._proposals - each.renewed < len(self.places) + _PATIENCE:
                    moved = abs(value - each.centre)
                    each.reach = 2 * max(moved, each.reach) if moved < inf else 0.0
        if left:
            self._renew()

    def _narrow(self) -> bool:
        """False if no range can be narrower."""
        possible, self._wasted = False, 0
        for variable, each in zip(self._plan.moving, self._ranges, strict=True):
            scale = self._landscape.spec.time_scale if variable is TIME else abs(each.centre)
            narrowest = scale * NARROWEST_WINDOW
            least = narrowest if variable is TIME else 0.0
            reach = each.reach / 4 if each.reach / 4 > narrowest > 0 else least
            possible, each.reach = possible or reach < each.reach, reach
        if possible:
            self._renew()
        return possible

    def _renew(self) -> None:
        values = self._moving(self._landscape.time)
        for k, (each, value) in enumerate(zip(self._ranges, values, strict=True)):
            low = value if self._timed and k == 0 else value - each.reach
            never_negative = value >= 0 and self._limits[2 * k] >= 0
            self._limits[2 * k] = max(low, 0.0) if never_negative else low
            self._limits[2 * k + 1] = value + each.reach
            each.centre, each.renewed = value, self._proposals
        self._wasted = 0
        self._landscape.changed.pop("rates", None)

    def review(self) -> None:
        for site in self._landscape.sites:
            self.audit(site, most=2 * int(sum(site.state[: len(site.populations)])))

    def audit(self, site: Site, most: int | None = None, failed: bool = False) -> None:
        """Stop the run if a rate, trait or litter is invalid here, or in any case if `failed`."""
        landscape, system = self._landscape, self._landscape.system
        checks, reactions = [], []
        for check in system.checks:
            test = of_parties(landscape, (check.failed, check.value))
            animals = site.populations[check.population].animals
            rows = (test(landscape.time, site, site, each._values, None) for each in animals)
            checks.append(next((row for row in rows if row[0]), [0.0, 0.0]))
        for channel in self.channels:
            if isinstance(channel, SiteEvent):
                ends = [landscape.sites[index] for index, _ in site.leaving]
                rows = (
                    channel.report(landscape.time, site, there, *pair)
                    for there in (ends if channel.across else [site])
                    for pair in islice(channel.pairs(site, there), most)
                )
                reactions.append(max(rows, key=_invalid, default=[0.0, 0.0, 1.0, 0.0]))
        if failed or any(row[0] for row in checks) or any(map(_invalid, reactions)):
            found = np.reshape(checks, (-1, 2)), np.reshape(reactions or [0.0] * 4, (-1, 4))
            raise landscape.failure_at(site, *first_problem(system, *found))


def _invalid(row: list[float]) -> bool:
    rate, _, valid_litter, _ = row
    return not -ROUNDING <= rate < inf or (rate > 0 and not valid_litter)


@lru_cache(maxsize=64)
def _plan(system: System) -> _Plan:
    listed = sources(located_system(system))
    read = [each.rate for each in listed] + [check.failed for check in system.checks]
    moving = sorted(leaves([each.rate for each in listed], MOVING), key=lambda e: e is not TIME)
    ranges = {e: (var("limits", 2 * k), var("limits", 2 * k + 1)) for k, e in enumerate(moving)}
    highest, own = [], []
    for source in listed:
        intensity, cause, traits = collected(source.intensity), source.cause, {}
        if isinstance(cause, Reaction):
            traits = spans(intensity, victim=cause.victim)
            if "victim" in cause.across:
                traits = {trait: (var("far", a), var("far", b)) for trait, (a, b) in traits.items()}
            traits |= spans(intensity, actor=cause.actor)
        highest.append(make("weigh", source.pairs, bounds([intensity], ranges | traits)[0][1]))
        own.append(make("weigh", source.pairs, bounds([intensity], ranges)[0][1]))
    return _Plan(listed, tuple(moving), tuple(highest), tuple(own), radius(read))
