"""The template's formulas and reactions, copied for each site and each link."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from abm.expressions.graph import ZERO, Expr, combine, const, node, substitute, total, var, walk
from abm.model.resolve import SIZE, parameter, state
from abm.model.sites import FAR_SITE, OUT, OWN_SITE, SITES, Space, inside, leaves
from abm.model.space.template import averaged, in_totals, placed
from abm.model.system import Lag, Reaction, System

_DIFFERING = OWN_SITE | FAR_SITE | {"everywhere", "total", "copy", "input"}


def at_site(formula: Expr, site: int) -> Expr:
    """A parsed formula, marked so that the system of all sites reads it at one."""
    return node("at", formula, data=site)


def own_parameter(name: str, site: int) -> str:
    """The parameter that holds a site's value, where interventions change it."""
    return f"{name}[{site}]"


@dataclass(frozen=True)
class Copies:
    """Number j of the template's populations or lagging traits becomes j * sites + site.

    `names` are those of the populations that this makes.
    """

    system: System
    names: tuple[str, ...]
    digest: bytes
    space: Space = field(compare=False)
    _known: dict[tuple[Expr, int, int], Expr] = field(default_factory=dict, compare=False)

    def __call__(self, formula: Expr) -> Expr:
        """Resolve a parsed formula, which is one of the whole run unless it is `at_site`."""
        if formula.op == "at":
            return self.at([self.system.read(formula.args[0])], formula.data)[0]
        for name in (e for e in walk([formula]) if e.op == "name" and e.data in self.names):
            (formula,) = substitute(
                [formula], {name: var("copy", self.names.index(name.data)) / SIZE}
            )
        whole = in_totals(self.system, self.system.read(averaged(formula)), partial(var, "total"))
        return self.at([whole], 0)[0]

    def index(self, number: int, site: int) -> int:
        return number * self.space.sites + site

    def at(self, formulas: Iterable[Expr], site: int, target: int = -1) -> list[Expr]:
        """As read at a site, or along its link to `target`."""
        formulas = [*formulas]
        read = leaves(formulas, _DIFFERING)
        return substitute(formulas, {each: self._copy(each, site, target) for each in read})

    def _copy(self, variable: Expr, site: int, target: int) -> Expr:
        kind = variable.data[0]
        key = variable, site * (kind != "everywhere"), target if kind in FAR_SITE else -1
        if key not in self._known:
            self._known[key] = self._fresh_copy(*key)
        return self._known[key]

    def _fresh_copy(self, variable: Expr, site: int, target: int) -> Expr:
        space, (kind, key) = self.space, variable.data
        match kind, key:
            case "state", _:
                return state(self.index(key, site))
            case "site", _ if key in space.changing:
                return parameter(own_parameter(key, site))
            case "site", _:
                return const(space.column(variable)[site])
            case "copy", _:
                return state(key)
            case "far", _:
                return self._copy(key, target, -1)
            case "link", _:
                return const(site == target)
            case "everywhere" | "total", _:
                summed = total(self.at([key], each)[0] for each in range(space.sites))
                return summed if kind == "total" else summed / space.sites
            case "links", (direction, _):
                own = [each for each in self.links if each[direction != OUT] == site]
                return total(w * self.at([inside(variable)], s, t)[0] for s, t, w in own)
            case "input", (int(population), trait):
                return var("input", (self.index(population, site), trait))
            case "input", (option, int(population), trait):
                return var("input", (option, self.index(population, site), trait))
        return const(space.sites) if variable is SITES else variable

    @property
    def links(self) -> list[tuple[int, int, float]]:
        """Source, target and weight. Those that join the same two sites are one."""
        links, weights = self.space.links, np.zeros((self.space.sites,) * 2)
        np.add.at(weights, (links.source, links.target), links.weight)
        return [(s, t, float(weights[s, t])) for s, t in np.argwhere(weights).tolist()]

    def reaction(self, reaction: Reaction, site: int, target: int, weight: float) -> Reaction:
        intensity, offspring = self.at([reaction.intensity, reaction.offspring], site, target)
        copy = placed(reaction, lambda i: self.index(i, site), lambda i: self.index(i, target))
        return replace(
            copy,
            intensity=intensity * weight,
            offspring=offspring,
            into=None if offspring is ZERO else copy.into,
            becomes=None if copy.becomes == copy.actor else copy.becomes,
        )


@lru_cache(maxsize=16)
def all_sites(copies: Copies) -> System:
    system, sites, index = copies.system, range(copies.space.sites), copies.index
    within, along = [(site, site, 1.0) for site in sites], copies.links
    reactions = (
        copies.reaction(each, *place)
        for each in system.reactions
        for place in (along if each.across else within)
    )
    lags = []
    for lag, site in ((lag, site) for lag in system.lags for site in sites):
        start, target, delay = copies.at([lag.start, lag.target, lag.delay], site)
        numbers = index(lag.population, site), index(lag.index, site)
        lags.append(Lag(*numbers, start, target, delay))
    checks = []
    for check, site in ((check, site) for check in system.checks for site in sites):
        failed, value = copies.at([check.failed, check.value], site)
        checks.append(
            replace(check, failed=failed, value=value, population=index(check.population, site))
        )
    keys = [((index(i, s), name), (i, name), s) for i, name in system.traits for s in sites]
    keys.sort(key=lambda each: each[0][0])
    return replace(
        system,
        populations=system.populations * len(sites),
        reactions=tuple(each for each in reactions if each.intensity is not ZERO),
        lags=tuple(lags),
        traits={key: copies.at([system.traits[own]], site)[0] for key, own, site in keys},
        fitness=tuple(copies.at([each], site)[0] for each in system.fitness for site in sites),
        environment={},
        rules={key: system.rules[own] for key, own, _ in keys if own in system.rules},
        checks=tuple(checks),
        several=combine("or", {copies.at([system.several], site)[0]: 0 for site in sites}),
        read=copies,
        aged=frozenset(index(each, site) for each in system.aged for site in sites),
        draws={(index(i, s), name): e for (i, name), e in system.draws.items() for s in sites},
    )
