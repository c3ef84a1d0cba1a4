"""The one description of a process in space. Nothing in it grows with the number of sites.

Its formulas are those of one site, or of one link from it, in the variables of `sites.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from abm.expressions.graph import ONE, ZERO, Expr, lift, make, node, substitute, var, walk, where
from abm.model.changes.callbacks import Assignment, At, Callback, When
from abm.model.changes.triggers import WEATHER, Lowered
from abm.model.measures import measured
from abm.model.process import MEMORY, Process, Variable, assembled
from abm.model.resolve import SELF, SIZE, TraitKey, state
from abm.model.sites import SITES, Space, everywhere, leaves, nested
from abm.model.spec import ADD, SET, Action, Intervention, Population, Spec
from abm.model.system import Reaction, System, site_system

UNSETTLED = var("memory", "unsettled")
"""An engine sets it after an order. When the driver clears it, the local callbacks have their turn:
after all else at that instant, but before stops and samples."""


class SiteAction(NamedTuple):
    """An assignment made at every site, with that site's own value.

    One that is `scattered` concerns the sites `where` a formula holds, and its value is one number:
    the individuals in all. Each goes to an evenly drawn one of those sites. SET first empties them.
    A negative number takes as many members away, picked evenly.

    Entrants take the places of members of the population that they `replace`, as far as there are
    any. Scattered ones go to the sites of members picked evenly, and any left over as usual.
    """

    assignment: Assignment
    scattered: bool = False
    where: Expr = ONE
    replaces: int | None = None


@dataclass(frozen=True, eq=False)
class Template:
    """`system` is what happens at one site, and along a link for reactions that go `across`.

    `process` is the run as the driver sees it. There, and only there, a count is the total over
    sites. Its callbacks reach the sites by setting a variable in `orders`, before any other. Then
    the values of all those actions are read, at all sites, and the actions are made in turn.

    Engines count the events in `process.system.tallies` there too, over all sites. A formula at a
    site reads such a count as the variable ("tally", event).

    The callbacks in `local` are each site's own, and so is their memory, but for WEATHER.
    `lowered` has each intervention by its number.
    """

    space: Space
    system: System
    process: Process
    orders: Mapping[Expr, tuple[SiteAction, ...]]
    local: tuple[Callback, ...]
    starts: Mapping[Expr, np.ndarray]
    lowered: Mapping[int, Lowered]

    def column(self, variable: Expr) -> np.ndarray:
        """By site, what a variable of the kind "site" is at the start."""
        return self.starts[variable] if variable in self.starts else self.space.column(variable)

    @cached_property
    def formulas(self) -> list[Expr]:
        """All that is read at a site or along a link."""
        system, actions = self.system, [each for order in self.orders.values() for each in order]
        return [
            *(e for each in system.reactions for e in (each.intensity, each.offspring)),
            *(each.failed for each in system.checks),
            *(each.target for each in system.lags),
            *(e for each in actions for e in (each.assignment.value, each.where)),
            *(each.trigger.guard for each in self.local if not isinstance(each.trigger, At)),
            *(each.value for callback in self.local for each in callback.assignments),
        ]

    @cached_property
    def averages(self) -> list[Expr]:
        """The variables of the kind "everywhere" that are read, each after those inside it."""
        found = nested([*self.formulas, *self.process.formulas])
        return [each for each in found if each.data[0] == "everywhere"]


def placed(reaction: Reaction, here: Callable[[int], int], there: Callable[[int], int]) -> Reaction:
    """Along one link, given how the populations are numbered at its two ends."""

    def party(index: int | None, role: str) -> int | None:
        return None if index is None else (there if role in reaction.across else here)(index)

    moves = "actor" in reaction.across and reaction.becomes is None
    actor, into = party(reaction.actor, ""), party(reaction.into, "offspring")
    return replace(
        reaction,
        actor=actor,
        victim=party(reaction.victim, "victim"),
        into=into,
        inherits=reaction.inherits and into in (None, actor),
        becomes=party(reaction.actor if moves else reaction.becomes, "actor"),
        across=frozenset(),
    )


def averaged(formula: Expr) -> Expr:
    """A parsed formula that is no site's own. Each name in it stands for its average over sites.

    A mean is over all the individuals, wherever they are.
    """

    def per_head(group: str, summed: Expr) -> Expr:
        heads = node("everywhere", node("name", data=group))
        return node("if", heads, node("div", node("everywhere", summed), heads), ZERO)

    found = {}
    for part in walk([formula], lambda e: e.op not in ("sum", "mean", "everywhere")):
        if part.op in ("name", "sum"):
            found[part] = node("everywhere", part)
        elif part.op == "mean":
            found[part] = per_head(part.data, node("sum", *part.args, data=part.data))
        elif part.op == "fitness":
            found[part] = per_head(part.data, node("weigh", node("name", data=part.data), part))
        elif part.op == "everywhere":
            found[part] = part
    return substitute([formula], found)[0]


def scatters(intervention: Intervention, action: Action) -> bool:
    """Whether the action's value is a number of individuals in all, to share among sites."""
    return action.unit == "count" and action.verb in (SET, ADD) and not intervention.local


@dataclass(frozen=True)
class _WholeReader:
    system: System

    def __call__(self, formula: Expr) -> Expr:
        return in_totals(self.system, self.system.read(averaged(formula)))


@dataclass(frozen=True)
class _SiteReader:
    system: System

    def __call__(self, formula: Expr) -> Expr:
        tallies = {state(i): var("tally", event) for event, i in self.system.tallies.items()}
        return substitute([self.system.read(formula)], tallies)[0]


def in_totals(system: System, formula: Expr, total_of: Callable[[Expr], Expr] = lift) -> Expr:
    """With averages of counts in terms of their totals over sites.

    A density is divided just once, so that 7 in 10 sites of size 10 is exactly 0.07.
    """
    totals = {everywhere(each): total_of(each) for each in system.states[: system.populations]}
    found = {average: summed / SITES for average, summed in totals.items()}
    for part in walk([formula]):
        if part.op == "add" and all(each in totals for each in part.args):
            totals[part] = totals[part.args[0]] + totals[part.args[1]]
        elif part.op == "div" and part.args[0] in totals and part.args[1] is SIZE:
            found[part] = totals[part.args[0]] / (SIZE * SITES)
    return substitute([formula], found)[0]


def _whole_system(system: System) -> System:
    """With no jumps. A trait is its mean over all the individuals."""

    def mean(key: TraitKey, value: Expr) -> Expr:
        if not leaves([value], frozenset({"state", "site", "links", "moment", "everywhere"})):
            return value
        heads = state(key[0])
        return in_totals(system, everywhere(make("weigh", heads, value)) / everywhere(heads))

    return replace(
        system,
        reactions=(),
        lags=(),
        traits={key: mean(key, value) for key, value in system.traits.items()},
        fitness=(),
        environment={},
        checks=(),
        several=ZERO,
        read=_WholeReader(system),
    )


class _Ordering(Lowered):
    """An intervention of the whole run, which hands to an order all that it does at sites."""

    def __init__(self, spec: Spec, whole: System, system: System, source: Intervention) -> None:
        self.order = var("memory", ("order", source.number))
        self.at_sites: list[SiteAction] = []
        self._site_system = system
        super().__init__(spec, whole, source)

    def _assignments(self) -> list[Assignment]:
        source, read, own = self._source, self._site_system.read, []
        for action in source.actions:
            if action.unit == "parameter":
                own.append(self._assignment(action, self._system.read))
            elif scatters(source, action):
                total_of = replace(action, where=ONE)
                made = self._assignment(total_of, lambda e: read(averaged(e)))
                self.at_sites.append(SiteAction(made, True, self._drawn_in(read(action.where))))
            else:
                self.at_sites.append(SiteAction(self._assignment(action, read)))
        values = [e for each in self.at_sites for e in (each.assignment.value, each.where)]
        draws = any("memory" in each.kinds for each in values)
        return [Assignment(self.order, SET, WEATHER if draws else ONE)] * bool(values) + own


def _entry(spec: Spec, index: int, starts: dict[Expr, np.ndarray]) -> SiteAction:
    each: Population = spec.populations[index]
    assert spec.space is not None

    def by_site(unit: str, values: np.ndarray) -> Expr | float:
        if not values.ndim:
            return float(values)
        starts[column := var("site", f"({unit} {index})")] = values
        return column

    if each.placement is None:
        value = where(SELF, each.start.count, each.start.density * spec.space.sites)
    else:
        counts, densities = each.placement.counts, each.placement.densities
        value = where(SELF, by_site("count", counts), by_site("density", densities))
    replaces = spec.names.index(each.replaces) if each.replaces else None
    founding = Assignment(state(index), ADD, value, founding=True)
    return SiteAction(founding, each.placement is None, replaces=replaces)


@lru_cache(maxsize=16)
def build_template(spec: Spec, varying: frozenset[TraitKey] = frozenset()) -> Template:
    """`varying` traits differ between individuals."""
    assert spec.space is not None
    system = site_system(spec, varying)
    whole = measured(_whole_system(system), spec)
    watching = replace(system, read=_SiteReader(measured(system, spec)))
    orders: dict[Expr, tuple[SiteAction, ...]] = {}
    starts: dict[Expr, np.ndarray] = {}

    def order(time: float, actions: list[SiteAction]) -> Callback:
        orders[variable := var("memory", ("entry", len(orders)))] = tuple(actions)
        return Callback("populations", At((time,)), (Assignment(variable, SET, ONE),))

    entering = []
    for time in sorted({each.enters for each in spec.populations}):
        together = [i for i, each in enumerate(spec.populations) if each.enters == time]
        together.sort(key=lambda index: bool(spec.populations[index].replaces))
        entering.append(order(time, [_entry(spec, index, starts) for index in together]))
    lags = [SiteAction(Assignment(state(lag.index), SET, lag.start)) for lag in system.lags]
    begin = [order(spec.start, lags)] if lags else []
    own_clocks = [each for each in spec.interventions if each.local and not each.timed]
    lowered = [
        _Ordering(spec, whole, watching, e) for e in spec.interventions if e not in own_clocks
    ]
    orders |= {each.order: tuple(each.at_sites) for each in lowered if each.at_sites}
    at_sites = [Lowered(spec, watching, each) for each in own_clocks]
    local = (*(c for each in at_sites for c in each.arming), *(each.acting for each in at_sites))
    random = any(WEATHER in walk([each.value]) for c in local for each in c.assignments)
    process = assembled(spec, whole, entering, begin, lowered, [WEATHER] * random)
    if local:
        turn = Callback("space", When(UNSETTLED), (Assignment(UNSETTLED, SET, ZERO),))
        variables = (*process.variables, Variable(UNSETTLED, MEMORY))
        process = replace(process, variables=variables, callbacks=(*process.callbacks, turn))
    numbered = {each.number: each for each in (*lowered, *at_sites)}
    return Template(spec.space, system, process, orders, local, starts, numbered)
