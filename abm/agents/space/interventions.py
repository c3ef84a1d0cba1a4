"""Entries and interventions in space.

Each site follows the `local` conditions and clocks for itself, after all else at an instant.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from abm.agents.interventions import Interventions, kill, truth
from abm.agents.weather import Weather, weather_key
from abm.engines.diagnosis import endless_loop, refusal
from abm.errors import SimulationError
from abm.expressions.graph import Expr
from abm.model.changes.callbacks import Assignment, When, assigned
from abm.model.changes.triggers import Lowered
from abm.model.sites import inside, nested, radius
from abm.model.space.template import SiteAction
from abm.model.spec import ADD, SET, SURVIVE

if TYPE_CHECKING:
    from abm.agents.space.landscape import Landscape, Site

_MOST_ROUNDS = 2000


class _SiteWeather(Weather):
    """One intervention's, for the whole landscape or as a `_View` has it."""

    _community: Any

    @property
    def _lowered(self) -> Lowered:
        return self._community.template.lowered[self._intervention.number]


class _View:
    """The landscape as one site's triggers see it."""

    def __init__(self, landscape: Landscape, site: Site) -> None:
        self.landscape, self.site, self.spec = landscape, site, landscape.spec

    time = property(lambda self: self.landscape.time)
    template = property(lambda self: self.landscape.template)

    def value(self, outputs: Expr | tuple[Expr, ...], **more: Any) -> Any:
        return self.landscape.value_at(self.site, outputs, **more)

    def failure(self, path: str, problem: str) -> SimulationError:
        return self.landscape.failure_at(self.site, path, problem)


class _Triggers(Interventions):
    _community: Any

    def _truth(self, which: int, horizon: float) -> list[float]:
        trigger, now = self._weather[which]._lowered.acting.trigger, self._community.time
        assert isinstance(trigger, When)
        return self._community.value(truth(trigger.formula), horizon=max(horizon, now))


class _Local(_Triggers):
    """One site's own. It must be attended to again by the time `due`."""

    def __init__(self, view: _View, which: Iterable[int], key: float) -> None:
        self._community, self._all, self._timetable = view, view.spec.interventions, []
        self._watch({k: _SiteWeather(self._community, self._all[k], key) for k in which})
        self.due, self.last_fired = math.inf, ""

    def attend(self) -> None:
        self._follow_triggers()
        self.due = self.pause(self._community.time + self._community.spec.duration)

    def _act(self, which: int) -> None:
        view, weather = self._community, self._weather[which]
        assignments = weather._lowered.acting.assignments
        own = [each for each in assignments if "memory" not in each.variable.kinds]
        values = [weather.value(each.value) for each in own]
        weather._assign(assignments)
        for each, value in zip(own, values, strict=True):
            _assign(view.landscape, view.site, each, value)
        self.last_fired = self._all[which].path


class SiteInterventions(_Triggers):
    """`_dues` is a heap of (time, site), in which those that a site has since changed are stale."""

    _community: Landscape

    def __init__(self, landscape: Landscape, rng: Any) -> None:
        super().__init__(landscape, rng)
        key, listed = weather_key(landscape, rng), dict(enumerate(self._all))
        local = [k for k, each in listed.items() if each.local and not each.timed]
        self._watch(
            {k: _SiteWeather(landscape, e, key) for k, e in listed.items() if k not in local}
        )
        views = (_View(landscape, site) for site in landscape.sites if local)
        self._local = [_Local(view, local, key) for view in views]
        self._dues: list[tuple[float, int]] = []
        self._alerted: set[int] = set()
        guards = [each.trigger.guard for each in landscape.template.local]  # type: ignore[union-attr]
        self._radius, within = radius(guards), [*guards, *map(inside, nested(guards))]
        self._watchful = any(each.kinds & {"everywhere", "tally"} for each in within)
        landscape.alerted = self.alerted if landscape.alerted else None

    def attend(self) -> None:
        landscape, fired = self._community, []
        for _ in range(_MOST_ROUNDS + len(self._local)):
            super().attend()
            waiting, self._alerted = self._alerted.union(self._disturbed()), set()
            while self._dues and self._dues[0][0] <= landscape.time:
                time, index = heapq.heappop(self._dues)
                waiting.update([index] * (self._local[index].due == time))
            if not waiting:
                return
            for index in sorted(waiting):
                local, before = self._local[index], self._local[index].due
                local.attend()
                if local.due != before or local.due <= landscape.time:
                    heapq.heappush(self._dues, (local.due, index))
            fired = [self._local[index].last_fired for index in waiting]
        raise landscape.failure(*endless_loop(sorted(filter(None, fired)) or ["interventions"]))

    def pause(self, end: float) -> float:
        return super().pause(min(end, self._dues[0][0]) if self._dues else end)

    def alerted(self) -> bool:
        self._alerted.update(index for index in self._disturbed() if self._local[index].alerted())
        return bool(self._alerted) or super().alerted()

    def _disturbed(self) -> Iterable[int]:
        """The sites whose own triggers read something that has changed."""
        changed = self._community.take_changed("triggers", self._radius) if self._local else ()
        return range(len(self._local)) if changed and self._watchful else changed

    def _enter(self, time: float) -> None:
        landscape = self._community
        entering = [each for each in landscape.spec.populations if each.enters == time]
        for each in sorted(entering, key=lambda each: bool(each.replaces)):
            members, count = landscape.population(each.name), each.start.count
            others = landscape.population(each.replaces) if each.replaces else None
            landscape.check_memory(count)
            if each.placement is not None:
                counts = each.placement.counts.astype(int).ravel().tolist()
                for site in landscape.sites:
                    _add(landscape, site, members.index, here := counts[site.index % len(counts)])
                    if others:
                        _add(landscape, site, others.index, -here)
                continue
            random, animals = landscape.model.random, others.animals if others else []
            replaced = random.sample(animals, min(count, len(animals)))
            scattered = random.choices(landscape.sites, k=count - len(replaced))
            for site in (*(animal._site for animal in replaced), *scattered):
                landscape.found(members, site)
            kill(replaced)

    def _act(self, which: int) -> None:
        """Every value is read first, at every site."""
        landscape, weather = self._community, self._weather[which]
        lowered: Any = weather._lowered
        actions: list[SiteAction] = lowered.at_sites
        outputs = tuple(e for each in actions for e in (each.assignment.value, each.where))
        sites = landscape.sites if actions else []
        rows = [landscape.value_at(site, outputs, memory=weather._memory) for site in sites]
        parameters = dict(landscape.parameters)
        for each in lowered.acting.assignments:
            kind, key = each.variable.data
            if kind == "input" and key[0] == "parameter":
                before = parameters[key[1]] * (each.verb == ADD)
                parameters[key[1]] = before + weather.value(each.value)
        weather._assign(lowered.acting.assignments)
        if parameters != landscape.parameters:  # first, since newcomers' draws and delays read them
            landscape.set_parameters(parameters)
        for place, action in enumerate(actions):
            if action.scattered:
                chosen = [site for site in sites if rows[site.index][2 * place + 1]]
                _scatter(landscape, chosen, action.assignment, rows[0][2 * place])
            else:
                for site in sites:
                    _assign(landscape, site, action.assignment, rows[site.index][2 * place])


def _assign(landscape: Landscape, site: Site, assignment: Assignment, value: float) -> None:
    if not assignment.allowed.low <= value <= assignment.allowed.high:
        raise landscape.failure_at(site, *refusal(assignment.allowed, value))
    kind, index = assignment.variable.data
    if kind == "site":
        column = landscape.column(assignment.variable)
        column[site.index] = float(assigned(assignment.verb, column[site.index], value, -math.inf))
        landscape.touch(site)
    elif assignment.verb == SURVIVE:
        random = landscape.model.random.random
        kill([animal for animal in site.populations[index].animals if random() >= value])
    else:
        _add(landscape, site, index, int(value - site.state[index] * (assignment.verb == SET)))


def _scatter(
    landscape: Landscape, sites: Sequence[Site], assignment: Assignment, value: float
) -> None:
    """The value is a number of animals in all, to share among the sites or to take from them."""
    if not assignment.allowed.low <= value <= assignment.allowed.high:
        raise landscape.failure(*refusal(assignment.allowed, value))
    index, count, random = assignment.variable.data[1], int(value), landscape.model.random
    if count < 0 and assignment.verb == ADD:
        animals = [animal for site in sites for animal in site.populations[index].animals]
        kill(random.sample(animals, min(-count, len(animals))))
    elif sites:
        landscape.check_memory(count)
        shares = Counter(random.choices(sites, k=max(count, 0)))
        for site in sites:
            _assign(landscape, site, assignment, shares[site])


def _add(landscape: Landscape, site: Site, index: int, count: int) -> None:
    """Bring in that many animals or, if it is negative, remove some at random."""
    animals = site.populations[index].animals
    landscape.check_memory(max(count, 0))
    for _ in range(count):
        landscape.found(landscape.populations[index], site)
    if count < 0:
        kill(landscape.model.random.sample(animals, min(-count, len(animals))))
