"""The living animals of one population, and running summaries of their traits."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from abm.expressions.graph import Expr
from abm.model.changes.callbacks import Allowed
from abm.model.spec import Optimal, Population, Species

if TYPE_CHECKING:
    from abm.agents.animal import Animal

Values = dict[str, float]
"""An animal's inherited traits, and BORN if it is aged. Animals share these: never change one."""

_CANCELLATION = 1e-4
_FEWEST_BETWEEN_RECOUNTS = 50


@dataclass(slots=True)
class Moment:
    """A formula of an animal's traits, summed over the population."""

    term: Callable[[Values], float]
    total: float = 0.0


@dataclass(slots=True)
class Span:
    """Limits on one trait among the living, which tighten at each recount."""

    lowest: float
    highest: float


class AgentPopulation:
    """`values` are the population's own traits. `mutations` holds (trait, chance, sd).

    It is `watched` once a formula reads one of its moments or spans. It is `unused`, and
    its rates are left out, until the first animal joins it. `Lives` says whether it is `aged`,
    which traits are `drawn`, and which reactions are its `delays`.
    """

    def __init__(
        self, index: int, population: Population, species: Species, agent_class: type[Animal]
    ) -> None:
        self.index, self.name, self.species = index, population.name, species
        self.agent_class = agent_class
        self.values: Values = {
            name: value
            for name, value in population.traits.items()
            if not isinstance(value, Expr | Optimal)
        }
        self.animals: list[Animal] = []
        self.mutations: list[tuple[str, float, float]] = []
        self.moments: dict[Expr, Moment] = {}
        self.spans: dict[str, Span] = {}
        self.watched, self.unused = False, True
        self.aged = False
        self.drawn: list[str] = []
        self.delays: dict[int, Allowed] = {}
        self._left = 0

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"moments": {}}  # they hold generated functions

    def moment(self, key: Expr, term: Callable[[Values], float]) -> Moment:
        if key not in self.moments:
            self.moments[key], self.watched = Moment(term), True
            self._add_up(self.moments[key])
        return self.moments[key]

    def span(self, trait: str) -> Span:
        if trait not in self.spans:
            self.spans[trait], self.watched = Span(0.0, 0.0), True
            self._measure(trait)
        return self.spans[trait]

    def count_in(self, values: Values) -> bool:
        """Add a newcomer to the summaries, and say whether it widened a span."""
        for moment in self.moments.values():
            moment.total += moment.term(values)
        widened = False
        for trait, span in self.spans.items():
            if not span.lowest <= (value := values[trait]) <= span.highest:
                if len(self.animals) == 1:
                    span.lowest = span.highest = value
                span.lowest, span.highest = min(span.lowest, value), max(span.highest, value)
                widened = True
        return widened

    def count_out(self, values: Values) -> None:
        """Take an animal that has left out of the summaries."""
        for moment in self.moments.values():
            term = moment.term(values)
            moment.total -= term
            if term and not abs(moment.total) > _CANCELLATION * abs(term):
                self._add_up(moment)  # what is left would be mostly rounding error
        self._left += 1
        if self._left > len(self.animals) + _FEWEST_BETWEEN_RECOUNTS:
            self.recount()

    def recount(self) -> None:
        self._left = 0
        for moment in self.moments.values():
            self._add_up(moment)
        for trait in self.spans:
            self._measure(trait)

    def alike(self) -> list[list[Animal]]:
        """The animals, grouped by their inherited traits."""
        groups: dict[tuple[float, ...], list[Animal]] = {}
        for animal in self.animals:
            groups.setdefault(tuple(animal._values.values()), []).append(animal)
        return list(groups.values())

    def _add_up(self, moment: Moment) -> None:
        moment.total = sum([moment.term(animal._values) for animal in self.animals], 0.0)

    def _measure(self, trait: str) -> None:
        found = [animal._values[trait] for animal in self.animals] or [self.values.get(trait, 0.0)]
        self.spans[trait].lowest, self.spans[trait].highest = min(found), max(found)


def reflected(value: float, low: float, high: float) -> float:
    """The value folded into its range, as between two mirrors."""
    width = high - low
    distance = abs(math.remainder(value - low, 2 * width))
    return min(low + distance, high)
