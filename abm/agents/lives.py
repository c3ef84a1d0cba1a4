"""What an animal draws when it joins a population, and the delays that then begin to run."""

from __future__ import annotations

import heapq
import math
from typing import TYPE_CHECKING

from abm.agents.population import AgentPopulation, Values
from abm.engines.diagnosis import refusal
from abm.expressions.graph import Expr
from abm.model.changes.callbacks import SAME_TIME, Allowed
from abm.model.lives import ENDLESS_DELAYS, MOST_DELAYS_AT_ONCE, allowed_delay, allowed_draw
from abm.model.resolve import BORN

if TYPE_CHECKING:
    from abm.agents.animal import Animal
    from abm.agents.community import Community

_FEWEST_BEFORE_PRUNING = 100


class Lives:
    """`_timers` is a heap of (time, reaction, the number of a stay in a population, the animal).

    A timer whose animal has died or moved on is passed over. None is due before `next_time`.
    """

    def __init__(self, community: Community) -> None:
        self._community, system = community, community.system
        self._timers: list[tuple[float, int, int, Animal]] = []
        self._stays, self._room, self.next_time = 0, _FEWEST_BEFORE_PRUNING, math.inf
        for members in community.populations:
            members.aged = members.index in system.aged
        for index, name in system.draws:
            if name != BORN:
                community.populations[index].drawn.append(name)
        for number, each in enumerate(system.reactions):
            if each.delay is not None and each.actor is not None:
                community.populations[each.actor].delays[number] = allowed_delay(each.event)

    def founders_birth(self, members: AgentPopulation) -> float:
        has_age = (members.index, BORN) in self._community.system.draws
        return self._community.time - (self._draw(members, BORN) if has_age else 0.0)

    def values(self, members: AgentPopulation, born: float, taken: Values) -> Values:
        """A newcomer's: those `taken` from an animal, and otherwise the population's own."""
        values = members.values | {BORN: born} if members.aged else members.values
        drawn = {name: self._draw(members, name) for name in members.drawn if name not in taken}
        return values | drawn | taken if drawn or taken else values

    def wind(self, animal: Animal) -> None:
        """Begin the delays of the population that it has just joined."""
        community = self._community
        animal._stay = self._stays = self._stays + 1
        for number, allowed in animal._population.delays.items():
            delay = community.system.reactions[number].delay
            due = community.time + self._checked(delay, allowed, animal._values)
            heapq.heappush(self._timers, (due, number, animal._stay, animal))
            self.next_time = min(self.next_time, due)
        if len(self._timers) > self._room:
            self._timers[:] = sorted(each for each in self._timers if _runs(*each[2:]))
            self._room = 2 * len(self._timers) + _FEWEST_BEFORE_PRUNING

    def attend(self) -> None:
        """Carry out every event whose delay ends now."""
        community, timers, fired, crowd = self._community, self._timers, 0, 0
        while timers and timers[0][0] <= community.time + SAME_TIME * abs(community.time):
            _, number, stay, animal = heapq.heappop(timers)
            if _runs(stay, animal):
                fired, crowd = fired + 1, max(crowd, community.total)
                if fired > MOST_DELAYS_AT_ONCE * (crowd + 1):
                    path = animal._population.delays[number].path
                    raise community.failure(path, ENDLESS_DELAYS)
                community.prepared().channels[number].fire(animal, None)
                if community.total > community.limit:
                    break
        self.next_time = timers[0][0] if timers else math.inf

    def _draw(self, members: AgentPopulation, name: str) -> float:
        community, key = self._community, (members.index, name)
        return self._checked(community.system.draws[key], allowed_draw(community.spec, key), {})

    def _checked(self, formula: Expr | None, allowed: Allowed, values: Values) -> float:
        assert formula is not None
        value = self._community.draw(formula, values)
        if not allowed.low <= value <= allowed.high:
            raise self._community.failure(*refusal(allowed, value))
        return value


def _runs(stay: int, animal: Animal) -> bool:
    return animal.died is None and animal._stay == stay
