"""What can happen to a community, and how it is carried out on animals."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

from abm.agents.events.audit import audit
from abm.agents.events.formulas import Formula, formula
from abm.agents.population import AgentPopulation, Values
from abm.expressions.graph import Expr, var
from abm.expressions.intervals import bounds
from abm.model.channels import MOST_OFFSPRING, ROUNDING
from abm.model.resolve import TIME
from abm.model.system import Lag, Reaction

if TYPE_CHECKING:
    from abm.agents.animal import Animal
    from abm.agents.community import Community

    Pool = list[Animal] | None
    Parties = tuple[Animal | None, Animal | None]

HORIZON = var("horizon")
"""The end of the stretch of time over which a bound holds."""

ROLES = frozenset({"actor", "victim"})


def draw(actors: Pool, victims: Pool, random: Callable[[], float]) -> Parties:
    """An actor and a victim, with every pair of two different animals equally likely."""
    while True:
        actor = actors[int(random() * len(actors))] if actors else None
        if not victims:
            return actor, None
        victim = victims[int(random() * len(victims))]
        if victim is not actor:
            return actor, victim


class Group(NamedTuple):
    """Animals that a channel treats alike, their traits, and their share of its pairs."""

    actors: Pool
    victims: Pool
    actor: Values | None
    victim: Values | None
    share: float


class AgentChannel:
    """Happens at `rate` in all, were every actor and victim like the two whose traits it reads."""

    def __init__(
        self, community: Community, rate: Expr, actor: int | None, victim: int | None = None
    ) -> None:
        self.community, self.rate = community, rate
        self._parties = self._population(actor), self._population(victim)
        self.actors, self.victims = (
            population.animals if population else None for population in self._parties
        )
        self.personal = bool(rate.kinds & ROLES)
        self.thinned = self.personal or "time" in rate.kinds
        if self.thinned:
            self._rate = formula(community, rate, "time", "actor", "victim")

    def fire(self, actor: Animal | None, victim: Animal | None) -> None:
        raise NotImplementedError

    def accepts(self, actor: Animal | None, victim: Animal | None, threshold: float) -> bool:
        """Whether a proposal comes true: the threshold is uniform between 0 and the bound."""
        rate = self._rate(self.community.time, actor and actor._values, victim and victim._values)
        if not 0.0 <= rate < math.inf and not -ROUNDING * (1 + threshold) <= rate < 0.0:
            audit(self.community)
        return rate > threshold

    def groups(self, reads: frozenset[str]) -> Iterator[Group]:
        """The parties, told apart by their traits in those roles that are read."""
        pools = [
            [None]
            if population is None
            else population.alike()
            if role in reads
            else [population.animals]
            for role, population in zip(("actor", "victim"), self._parties, strict=True)
        ]
        if pairs := self._pairs(self.actors, self.victims):
            for actors, victims in product(*pools):
                if some := self._pairs(actors, victims):
                    traits = (pool[0]._values if pool else None for pool in (actors, victims))
                    yield Group(actors, victims, next(traits), next(traits), some / pairs)

    @cached_property
    def ceiling(self) -> Formula:
        """A bound on the rate from a time to a horizon, for given traits."""
        ((_, high),) = bounds([self.rate], {TIME: (TIME, HORIZON)})
        return formula(self.community, high, "time", "horizon", "actor", "victim")

    def _pairs(self, actors: Pool, victims: Pool) -> int:
        sizes = [1 if pool is None else len(pool) for pool in (actors, victims)]
        overlap = self.actors is not None and self.actors is self.victims
        overlap &= actors is victims or self.actors is actors or self.actors is victims
        return sizes[0] * sizes[1] - overlap * min(sizes)

    def _population(self, index: int | None) -> AgentPopulation | None:
        return None if index is None else self.community.populations[index]


class Outcome:
    """What a reaction does to its actor and victim, and the newborns that it brings."""

    def __init__(self, community: Community, reaction: Reaction) -> None:
        self.community, self.reaction = community, reaction
        self._into, self._becomes = (
            None if index is None else community.populations[index]
            for index in (reaction.into, reaction.becomes)
        )
        self._alike = reaction.inherits and reaction.into not in community.system.aged

    def litter(self, mean: float) -> int:
        community = self.community
        litter = int(mean) + (community.model.random.random() < mean % 1.0)
        # The run ends with a litter that passes the cap on its own, so the rest need not be made.
        return litter if litter <= community.limit else int(community.limit) + 3

    def carry_out(self, actor: Animal | None, victim: Animal | None, litter: int) -> None:
        community, reaction, into = self.community, self.reaction, self._into
        community.events += 1
        if reaction.tally is not None:
            community.state[reaction.tally] += 1
        if victim is not None:
            victim.remove()
            if actor is not None:
                actor.on_kill(victim)
            victim.on_death(reaction.event, actor)
        while litter and into:
            if actor is not None and self._alike and actor._population is into:
                values = actor._values
            else:
                values = community.lives.values(
                    into, community.time, _taken(actor, reaction.newborn)
                )
            community.give_birth(into, actor, values)
            litter -= 1
        if actor is not None and actor.died is None:
            if reaction.dies:
                actor.remove()
                actor.on_death(reaction.event, None)
            elif self._becomes:
                community.migrate(actor, self._becomes, _taken(actor, reaction.mover))
        if community.total > community.limit and not (community.alerted and community.alerted()):
            community.check_room()


class Happening(AgentChannel):
    """An event of the scenario, for one actor population and one victim population."""

    def __init__(self, community: Community, rate: Expr, reaction: Reaction) -> None:
        super().__init__(community, rate, reaction.actor, reaction.victim)
        self._outcome = Outcome(community, reaction)
        self._offspring = formula(community, reaction.offspring, "time", "actor", "victim")
        # Most events bring at most one newborn, with a chance that never changes.
        fixed = self._offspring(0.0, None, None) if reaction.offspring.uniform else math.nan
        self._chance = fixed if 0 <= fixed <= 1 else None

    def fire(self, actor: Animal | None, victim: Animal | None) -> None:
        if (chance := self._chance) is None:
            litter = self._litter(actor, victim)
        else:
            litter = 1 if chance and self.community.model.random.random() < chance else 0
        self._outcome.carry_out(actor, victim, litter)

    def _litter(self, actor: Animal | None, victim: Animal | None) -> int:
        community = self.community
        mean = self._offspring(community.time, actor and actor._values, victim and victim._values)
        if not 0 <= mean <= MOST_OFFSPRING:
            audit(community)
        return self._outcome.litter(mean)


def _taken(actor: Animal | None, names: Sequence[str]) -> Values:
    values = actor._values if actor is not None and names else {}
    return {name: values[name] for name in names if name in values}


class Revision(AgentChannel):
    """One animal reconsiders, which moves its population's lagging traits towards their targets."""

    def __init__(self, community: Community, rate: Expr, lags: Sequence[Lag]) -> None:
        super().__init__(community, rate, lags[0].population)
        self._lags = lags
        self._targets = formula(community, tuple(lag.target for lag in lags), "time")

    def fire(self, actor: Animal | None, victim: Animal | None) -> None:
        state = self.community.state
        self.community.events += 1
        for lag, target in zip(self._lags, self._targets(self.community.time), strict=True):
            state[lag.index] += (target - state[lag.index]) / state[lag.population]
