"""What `show` says about a scenario's sites, and who starts where."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm.expressions.parser import tidy
from abm.expressions.printing import number_text
from abm.model.sites import Space
from abm.model.spec import Intervention, Population
from abm.scenario.decoding import flatten

_LISTED = 8

NOTATION = {
    "outward": "outward(f) is the sum of weight * f over the links that leave the site",
    "inward": "inward(f) is that sum over the links that reach it, with f read at their source",
}


def describe_space(space: Space, parameters: Mapping[str, float]) -> dict[str, Any]:
    values = {name: each for name, each in space.values.items() if name not in parameters}
    return {
        "sites": space.sites,
        "layout": _layout(space),
        "names": [*space.names],
        "values": {name: each.tolist() for name, each in values.items()},
        "set_by_site": sorted(space.changing),
    }


def _layout(space: Space) -> str:
    sites = f"{space.sites:,} site{'s' * (space.sites > 1)}"
    if space.shape:
        if len(space.shape) == 1:
            form = f"a {'ring' if space.wrap else 'row'} of {sites}"
        else:
            edges = "that wraps round" if space.wrap else "with edges"
            form = f"a lattice of {space.shape[0]:,} × {space.shape[1]:,} {edges}"
        return f"{form}, with links of weight 1/{space.neighbours} to {space.neighbours} neighbours"
    if space.listed is None:
        others = f", each linked to the others with weight 1/{space.sites - 1}"
        return sites + others * (space.sites > 1)
    links = space.listed
    count = len(links.target) if space.directed else (links.source <= links.target).sum()
    ways = "one way" if space.directed else "both ways"
    weights = f", with weight {_span(links.weight)}" if count else ""
    return f"{sites} and {count:,} link{'s' * int(count != 1)} that go {ways}{weights}"


def _span(values: Any) -> str:
    low, high = (f"{each:.6g}" for each in (np.min(values), np.max(values)))
    return low if low == high else f"from {low} to {high}"


def space_lines(about: Mapping[str, Any] | None) -> list[str]:
    if about is None:
        return []
    lines, names = [about["layout"]], about["names"]
    if names:
        lines.append(f"sites: {', '.join(names[:_LISTED])}" + ", ..." * (len(names) > _LISTED))
    for name, values in about["values"].items():
        few = len(values) <= _LISTED
        lines.append(f"{name} = {', '.join(map(number_text, values)) if few else _span(values)}")
    if about["set_by_site"]:
        lines.append(f"interventions set {', '.join(about['set_by_site'])} site by site")
    return lines


def placed(population: Population, table: Mapping[str, Any]) -> str:
    """Where a population starts."""
    if "site" in table and "site" not in population.traits:
        where = f"at site {_text(table['site'])}"
    elif population.placement is None:
        where = "where those replaced were" if population.replaces else "at sites drawn evenly"
    else:
        where = "at each site"
    return f"density {_text(table['density'])} {where}" if "density" in table else where


def _text(given: Any) -> str:
    return tidy(given) if isinstance(given, str) else number_text(given)


def reach(intervention: Intervention, table: Mapping[str, Any]) -> str:
    """Which sites an intervention concerns, to follow the words for what it does."""
    changes = (item for verb in ("set", "add") for item in flatten(table.get(verb, {})))
    parts = [f"{key[:-5]} at site {_text(site)}" for key, site in changes if key.endswith(".site")]
    parts += [f"at site {_text(table['site'])}"] if "site" in table else []
    parts += [f"where {_text(table['where'])}"] if "where" in table else []
    parts += ["each site on its own"] * intervention.local
    return f" ({', '.join(parts)})" if parts else ""
