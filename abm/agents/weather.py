"""A run's random environment: the clocks of `rate` triggers, and the draws in formulas.

These alone come from `model.triggers`, because a seed must bring the same weather in every method.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.engines.diagnosis import refusal
from abm.engines.job import Job
from abm.engines.simulate import weather
from abm.expressions.graph import Expr
from abm.model.changes.callbacks import Assignment, At, Callback, Due, assigned
from abm.model.changes.triggers import WEATHER, Lowered
from abm.model.spec import Intervention

if TYPE_CHECKING:
    from abm.agents.community import Community

_lowered = lru_cache(maxsize=256)(Lowered)


class Memory(dict[Expr, float]):
    def __missing__(self, variable: Expr) -> float:
        return 0.0


class Weather:
    """One intervention's share of it."""

    def __init__(self, community: Community, intervention: Intervention, key: float) -> None:
        self._community, self._intervention = community, intervention
        self._memory = Memory({WEATHER: key})

    @property
    def _lowered(self) -> Lowered:
        return _lowered(self._community.spec, self._community.system, self._intervention)

    def value(self, formula: Expr) -> float:
        return self._community.value(formula, memory=self._memory)

    def values(self) -> list[float]:
        """What each action's formula comes to in one firing, whose draws are then spent."""
        lowered = self._lowered
        found = [*map(self.value, lowered.values)]
        self._assign(lowered.acting.assignments)
        return found

    @property
    def rung(self) -> bool:
        """Whether the clock says that the intervention is to fire."""
        return self._holds(self._lowered.acting)

    @property
    def next_time(self) -> float:
        triggers = (each.trigger for each in self._lowered.arming)
        return min(self._memory[each.clock] for each in triggers if isinstance(each, Due))

    def unwound(self) -> Callback | None:
        """What the clock needs now, if its time has come or the rate has left its bounds."""
        return next(filter(self._holds, self._lowered.arming), None)

    def wind(self) -> bool:
        """Give it that. False if it needed nothing."""
        if step := self.unwound():
            self._assign(step.assignments)
        return step is not None

    def _holds(self, callback: Callback) -> bool:
        assert not isinstance(callback.trigger, At)
        return bool(self.value(callback.trigger.guard))

    def _assign(self, assignments: Iterable[Assignment]) -> None:
        """All values are checked, and those of the weather's own variables are kept."""
        for each, value in [(each, self.value(each.value)) for each in assignments]:
            if not each.allowed.low <= value <= each.allowed.high:
                raise self._community.failure(*refusal(each.allowed, value))
            if "memory" in each.variable.kinds:
                before = self._memory[each.variable]
                self._memory[each.variable] = float(assigned(each.verb, before, value, -math.inf))


def weather_key(community: Community, rng: Any) -> float:
    """What decides a run's weather. For a whole number, it is that seed's first replicate's."""
    if all(each.fixed for each in community.spec.interventions):
        return 0.0
    seed = rng if isinstance(rng, int) else int(np.random.default_rng(rng).integers(2**63))
    return float(weather(Job(community.spec, seed), 0, 1)[0])
