"""What is done to the animals from outside: entries, and interventions by any trigger.

At one instant, entries come first and then the interventions that have set times. The others follow
in the file's order, and every trigger is looked at afresh after each firing.
"""

from __future__ import annotations

import heapq
import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from abm.agents.events.channels import HORIZON
from abm.agents.weather import Weather, weather_key
from abm.engines.diagnosis import endless_loop
from abm.expressions.graph import Expr, make
from abm.expressions.intervals import bounds
from abm.model.changes.callbacks import SAME_TIME
from abm.model.resolve import TIME
from abm.model.spec import ADD, SET, SURVIVE, Amount, Intervention
from abm.model.system import System
from abm.scenario.validation.populations import nearest_count

if TYPE_CHECKING:
    from abm.agents.animal import Animal
    from abm.agents.community import Community
    from abm.agents.population import AgentPopulation

_ENTRIES = -1
_MOST_AT_ONCE = 2000
_SHORTEST_STEP, _LONGEST_BLIND_STEP = 1e-18, 1e-5  # as shares of the run


class Interventions:
    """Call `attend`, advance to `pause` or until `alerted`, and so on.

    `_timetable` is a heap of (time, which intervention, how often it has fired). `_held` says of
    each condition whether it has fired since it was last false.
    """

    def __init__(self, community: Community, rng: Any) -> None:
        self._community, spec = community, community.spec
        self._all, key = spec.interventions, weather_key(community, rng)
        self._timetable = sorted(
            [(time, _ENTRIES, 0) for time in {each.enters for each in spec.populations}]
            + [(each.at[0], k, 0) for k, each in enumerate(self._all) if each.at]
        )
        self._watch({k: Weather(community, each, key) for k, each in enumerate(self._all)})
        community.alerted = self.alerted if self._held or self._clocks else None

    def _watch(self, weather: dict[int, Weather]) -> None:
        """Follow the triggers of these interventions."""
        self._weather, self._horizon = weather, self._community.spec.start
        self._held = {k: False for k in weather if self._all[k].when is not None}
        self._clocks = {k: each for k, each in weather.items() if self._all[k].rate is not None}
        self._span, self._blind, self._begun = math.inf, 0, False

    def attend(self) -> None:
        """Carry out all that is due now."""
        community, timetable = self._community, self._timetable
        while timetable and timetable[0][0] <= community.time + SAME_TIME * abs(community.time):
            time, which, fired = heapq.heappop(timetable)
            community.time = max(community.time, time)
            if which == _ENTRIES:
                self._enter(time)
                continue
            if not self._begun and not self._all[which].fixed:
                community.start_lags()  # its formulas may read them
            self._act(which)
            if (later := _firing(self._all[which], fired + 1)) is not None:
                heapq.heappush(timetable, (later, which, fired + 1))
        if not self._begun:
            self._begun = True
            community.start_lags()
        self._follow_triggers()
        community.check_room()

    def pause(self, end: float) -> float:
        """How far the events may go on before `attend` is needed, unless one of them alerts."""
        times = [clock.next_time for clock in self._clocks.values()]
        end = min(end, *times, self._timetable[0][0] if self._timetable else math.inf)
        return self._look_ahead(end) if self._held else end

    def alerted(self) -> bool:
        """Whether the last event has turned a condition, or has left it or a clock in doubt."""
        return not self._steady() or any(clock.unwound() for clock in self._clocks.values())

    def _follow_triggers(self) -> None:
        fired: list[int] = []
        while len(fired) < _MOST_AT_ONCE + 4 * len(self._all):
            true = [k for k in self._held if self._truth(k, self._community.time)[0]]
            self._held = {k: held and k in true for k, held in self._held.items()}
            if wound := [k for k, clock in self._clocks.items() if clock.wind()]:
                fired += wound
                continue
            ready = [k for k in true if not self._held[k]]
            ready += [k for k, clock in self._clocks.items() if clock.rung]
            if not ready:
                return
            fired.append(which := min(ready))
            if self._all[which].once:
                del self._held[which]
            elif which in self._held:
                self._held[which] = True
            self._act(which)
        paths = [self._all[k].path for k in sorted({*fired[_MOST_AT_ONCE // 2 :]})]
        raise self._community.failure(*endless_loop(paths))

    def _truth(self, which: int, horizon: float) -> list[float]:
        """Whether a condition is true now, must be so up to the horizon, and may be so."""
        community = self._community
        limits = _truth(community.system, self._all[which].when)
        return community.value(limits, horizon=max(horizon, community.time))

    def _steady(self) -> bool:
        """Whether time alone can turn no condition before the horizon."""
        if self._horizon <= self._community.time:  # at one instant, bounds may be looser than truth
            return all(self._truth(k, -math.inf)[0] == held for k, held in self._held.items())
        return all(self._truth(k, self._horizon)[1:] == [e, e] for k, e in self._held.items())

    def _look_ahead(self, end: float) -> float:
        """Close in on the time at which a condition turns, and at last step over it."""
        now, duration = self._community.time, self._community.spec.duration
        shortest = max(math.ulp(now), _SHORTEST_STEP * duration)
        span = 16 * self._span
        while span >= shortest:
            self._horizon = min(now + span, end)
            if self._horizon > now and self._steady():
                self._span, self._blind = span, 0
                return self._horizon
            span = min(span, end - now) / 2
        # Where bounds never decide, as for t - t > 0, the steps must lengthen.
        self._horizon, self._blind = now, self._blind + 1
        step = shortest * 2.0 ** min(self._blind // 8, 99)
        self._span = min(step, _LONGEST_BLIND_STEP * duration + shortest)
        return min(now + self._span, end)

    def _enter(self, time: float) -> None:
        community = self._community
        entering = [each for each in community.spec.populations if each.enters == time]
        for each in entering:
            self._add(community.population(each.name), each.start.count)
        for each in entering:
            if each.replaces:
                self._add(community.population(each.replaces), -each.start.count)

    def _act(self, which: int) -> None:
        """Every value is read first. The actions then come in the order set, add, survive."""
        community, actions = self._community, self._all[which].actions
        values = [] if self._all[which].fixed else self._weather[which].values()
        read = [values[i] if isinstance(e.value, Expr) else e.value for i, e in enumerate(actions)]
        parameters = dict(community.parameters)
        for action, value in zip(actions, read, strict=True):
            if action.unit == "parameter":
                assert not isinstance(value, Amount)
                parameters[action.target] = value + parameters[action.target] * (action.verb == ADD)
        if parameters != community.parameters:  # first, since newcomers' draws and delays read them
            community.set_parameters(parameters)
        for action, value in zip(actions, read, strict=True):
            if action.unit == "parameter":
                continue
            population = community.population(action.target)
            if isinstance(value, Amount):
                count = value.count
            elif action.verb == SURVIVE:
                random = community.model.random.random
                kill([animal for animal in population.animals if random() >= value])
                continue
            else:
                count = nearest_count(value, community.spec.size if action.unit == "density" else 1)
            self._add(population, count - len(population.animals) * (action.verb == SET))

    def _add(self, population: AgentPopulation, count: int) -> None:
        """Bring in that many animals or, if it is negative, remove some at random."""
        model, animals = self._community.model, population.animals
        if count > 0:
            self._community.check_memory(count)
        for _ in range(count):
            population.agent_class(model, population.name)
        if count < 0:
            kill(model.random.sample(animals, min(-count, len(animals))))


def kill(animals: list[Animal]) -> None:
    for animal in animals:
        if animal.died is None:
            animal.remove()
            animal.on_death("intervention", None)


def _firing(intervention: Intervention, number: int) -> float | None:
    """Its time, counting from 0. A model can be stepped beyond `until`, and repeats go on there."""
    if number < len(intervention.at):
        return intervention.at[number]
    if intervention.every is None:
        return None
    time = intervention.at[0] + number * intervention.every
    return time if time <= intervention.last + 1e-9 * intervention.every else None


@lru_cache(maxsize=256)
def _truth(system: System, condition: Expr) -> tuple[Expr, Expr, Expr]:
    return truth(system.read(condition))


@lru_cache(maxsize=256)
def truth(condition: Expr) -> tuple[Expr, Expr, Expr]:
    """Whether it is true now, must be so up to HORIZON, and may be so."""
    holds = make("not", make("not", condition))
    return holds, *bounds([holds], {TIME: (TIME, HORIZON)})[0]
