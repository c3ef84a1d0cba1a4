"""What `formulas` is handed for the variables that read sites."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from abm.agents.events.formulas import formula
from abm.expressions.graph import Expr, walk
from abm.model.sites import OUT, inside, nested, radius

if TYPE_CHECKING:
    from abm.agents.space.landscape import Landscape, Site


class Average:
    """A formula's average over the sites. It catches up with their changes when it is asked for."""

    def __init__(self, landscape: Landscape, variable: Expr) -> None:
        self._landscape, self._variable, term = landscape, variable, inside(variable)
        self._term, self._radius = (
            formula(landscape, term, "time", "here", "there=None"),
            radius([term]),
        )
        within = [term, *map(inside, nested([term]))]
        shared = [e for e in walk(within) if e.op == "var" and e.data[0] in ("time", "everywhere")]
        self._shared, self._seen = formula(landscape, tuple(shared), "time"), None
        self._terms = [0.0] * len(landscape.sites)
        self._total, self._nonzero, self._updates = 0.0, 0, 0

    def __call__(self) -> float:
        landscape, terms = self._landscape, self._terms
        changed = landscape.take_changed(self._variable, self._radius)
        if (shared := self._shared(landscape.time)) != self._seen:
            self._seen, changed = shared, range(len(terms))
        for index in changed:
            old, new = terms[index], self._term(landscape.time, landscape.sites[index])
            terms[index], self._updates = new, self._updates + 1
            self._total += new - old
            self._nonzero += bool(new) - bool(old)
        if self._updates >= len(terms) or self._total != self._total:  # lest rounding build up
            self._total, self._updates = sum(terms), 0
        return self._total / len(terms) if self._nonzero else 0.0


def reader(landscape: Landscape, part: Expr) -> Any:
    if part.op == "each":
        return _sum_over_animals(landscape, *part.data)
    kind, key = part.data
    if kind == "site":
        return landscape.column(part)
    if kind == "tally":
        return landscape.system.tallies[key]
    if kind == "everywhere":
        if part not in landscape.averages:
            landscape.averages[part] = Average(landscape, part)
        return landscape.averages[part]
    if kind == "links":
        return _sum_over_links(landscape, *key)
    index, what = key
    if kind == "moment":
        term = formula(landscape, what, "member")
        return lambda site: site.populations[index].moment(what, term)
    return lambda site: site.populations[index].span(what)


def _sum_over_animals(landscape: Landscape, population: int, body: Expr) -> Any:
    """The population is as `located` gives it."""
    term = formula(landscape, body, "member", "context", "here", "there=None")

    def summed(context: list[float], here: Site, there: Site) -> float:
        members = there.populations[~population] if population < 0 else here.populations[population]
        return sum([term(animal._values, context, here, there) for animal in members.animals])

    return summed


def _sum_over_links(landscape: Landscape, direction: str, body: Expr) -> Any:
    term = formula(landscape, body, "time", "here", "there")

    def summed(site: Site) -> float:
        time, sites = landscape.time, landscape.sites
        if direction == OUT:
            return sum([weight * term(time, site, sites[far]) for far, weight in site.leaving])
        return sum([weight * term(time, sites[far], site) for far, weight in site.reaching])

    return summed
