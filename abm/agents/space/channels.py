"""What can happen at a site, or along a link from it, and how it is carried out on animals."""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

from abm.agents.events.channels import ROLES, Outcome, draw
from abm.agents.events.formulas import Formula, formula
from abm.agents.events.rates import Source
from abm.agents.population import Values
from abm.expressions.graph import Expr
from abm.model.channels import MOST_OFFSPRING, ROUNDING, valid_offspring
from abm.model.sites import FAR_SITE
from abm.model.system import Lag, Reaction

if TYPE_CHECKING:
    from abm.agents.animal import Animal
    from abm.agents.space.landscape import Landscape, Site

MOVING = frozenset({"time", "everywhere"})
"""The kinds of variable that change at a site while nothing happens there."""


def of_parties(landscape: Landscape, outputs: Expr | tuple[Expr, ...]) -> Formula:
    return formula(landscape, outputs, "time", "here", "there", "actor", "victim")


class SiteEvent:
    """An event for one actor population and one victim population.

    If its rate reads the far end, it is proposed `by_link`. Any other that goes `across` is
    proposed for the site, and its link is drawn by weight.
    """

    def __init__(self, landscape: Landscape, source: Source, reaction: Reaction) -> None:
        self._landscape, self._source, self.reaction = landscape, source, reaction
        self.across, self.by_link = bool(reaction.across), bool(source.rate.kinds & FAR_SITE)
        self.personal = bool(source.rate.kinds & ROLES)
        self._thinned = self.personal or bool(source.rate.kinds & MOVING)
        self._rate = of_parties(landscape, source.rate)
        self._offspring = of_parties(landscape, reaction.offspring)
        self._outcome = Outcome(landscape, reaction)

    @cached_property
    def report(self) -> Formula:
        """As `first_problem` takes it."""
        each = self.reaction
        outputs = self._source.rate, each.intensity, valid_offspring(each), each.offspring
        return of_parties(self._landscape, outputs)

    def attempt(self, here: Site, there: Site | None, threshold: float) -> bool:
        """Whether a proposal comes true. The threshold is uniform between 0 and the ceiling."""
        landscape = self._landscape
        there = there or self._destination(here)
        actors, victims = (
            None if index is None else site.populations[index].animals
            for index, site in self._parties(here, there)
        )
        actor, victim = draw(actors, victims, landscape.model.random.random)
        if self._thinned:
            traits = actor and actor._values, victim and victim._values
            rate = self._rate(landscape.time, here, there, *traits)
            if not -ROUNDING * (1 + threshold) <= rate < math.inf:
                landscape.prepared().audit(here)
            if not rate > threshold:
                return False
        self._happen(actor, victim, here, there)
        return True

    def fire(self, actor: Animal, victim: None) -> None:
        """At the end of the actor's delay. It cannot go across from a site that has no link."""
        if actor._site.leaving or not self.across:
            self._happen(actor, victim, actor._site, self._destination(actor._site))

    def pairs(self, here: Site, there: Site) -> Iterator[tuple[Values | None, Values | None]]:
        """The traits of the actors and victims that the formulas tell apart."""
        reads = self._source.rate.kinds | self.reaction.offspring.kinds
        pools = [
            site.populations[index].alike() if role in reads and index is not None else [None]
            for role, (index, site) in zip(("actor", "victim"), self._parties(here, there))  # noqa: B905
        ]
        for actors, victims in product(*pools):
            if not (actors and victims and len(actors) == 1 and actors[0] is victims[0]):
                yield actors[0]._values if actors else None, victims[0]._values if victims else None

    def _parties(self, here: Site, there: Site) -> list[tuple[int | None, Site]]:
        each = self.reaction
        return [(each.actor, here), (each.victim, there if "victim" in each.across else here)]

    def _destination(self, here: Site) -> Site:
        if not self.across:
            return here
        level = self._landscape.model.random.random() * here.running[-1]
        link = bisect(here.running, level, 0, len(here.running) - 1)
        return self._landscape.sites[here.leaving[link][0]]

    def _happen(self, actor: Animal | None, victim: Animal | None, here: Site, there: Site) -> None:
        landscape, across = self._landscape, self.reaction.across
        traits = actor and actor._values, victim and victim._values
        mean = self._offspring(landscape.time, here, there, *traits)
        if not 0 <= mean <= MOST_OFFSPRING:
            raise landscape.failure_at(
                here,
                f"events.{self.reaction.event}.offspring",
                f"offspring is {mean:.6g}, but it must be finite and not negative",
            )
        litter = self._outcome.litter(mean) if mean % 1.0 or mean > 1 else int(mean)
        if actor is not None and "actor" in across:
            landscape.send(actor, there.cell)
        landscape.expect_newborns(there if "offspring" in across else here)
        self._outcome.carry_out(actor, victim, litter)


class SiteRevision:
    """One animal reconsiders, which moves the lagging traits of its population at its site."""

    across = by_link = personal = False

    def __init__(self, landscape: Landscape, lags: Sequence[Lag]) -> None:
        self._landscape, self._lags = landscape, lags
        self._targets = tuple(lag.target for lag in lags)

    def attempt(self, here: Site, there: Site | None, threshold: float) -> bool:
        landscape, state = self._landscape, here.state
        landscape.events += 1
        for lag, target in zip(self._lags, landscape.value_at(here, self._targets), strict=True):
            state[lag.index] += (target - state[lag.index]) / state[lag.population]
        landscape.touch(here)
        return True
