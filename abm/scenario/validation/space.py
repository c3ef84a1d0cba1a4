"""Checking the [space] table, and the keys of events that need it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from abm import limits
from abm.model.sites import PARTIES, Space
from abm.problems import Problems, is_number, shown
from abm.scenario.decoding import flatten
from abm.scenario.validation.links import read_links
from abm.scenario.validation.names import NEEDS_SPACE, Names

_KEYS = ("lattice", "sites", "links", "wrap", "neighbours", "directed", "values")
_GOES_WITH = {"wrap": "lattice", "neighbours": "lattice", "directed": "links"}
_UNKNOWN = Space(0)
"""Stands in for a space that is faulty, so that nothing else is blamed for it."""


def check_space(names: Names, data: dict[str, Any]) -> Space | None:
    if "space" not in data:
        return None
    problems, before = names.problems, names.problems.count
    table = problems.table("space", data["space"], _KEYS)
    given = problems.table("space.values", table.get("values", {}))
    for name in given:
        names.declare(f"space.values.{name}", name, "site value")
    space = _layout(problems, table, given) if problems.count == before else _UNKNOWN
    if space.sites * sum(len(names.members[e]) for e in names.traits) > limits.SITE_POPULATIONS:
        problems.add(
            "space",
            f"sites × populations is above the limit of {limits.SITE_POPULATIONS:,}. Use fewer.",
        )
    values = {name: _values(problems, space, name, each) for name, each in given.items()}
    changed, at_some_sites = _changed(data.get("interventions"))
    for name in [name for name in names.parameters if name in at_some_sites]:
        values[name] = np.broadcast_to(names.parameters[name], space.sites)
    return replace(space, values=values, changing=frozenset(changed & values.keys()))


def _changed(interventions: Any) -> tuple[set[str], set[str]]:
    """The names that interventions set or add to, and those of them that come to differ by site."""
    changed, at_some_sites = set[str](), set[str]()
    for each in interventions if isinstance(interventions, list) else ():
        if isinstance(each, dict):
            tables = (each[verb] for verb in ("set", "add") if isinstance(each.get(verb), dict))
            own = {key for table in tables for key, _ in flatten(table)}
            changed |= own
            if each.get("local") is True or each.keys() & {"where", "site"}:
                at_some_sites |= own
    return changed, at_some_sites


def _layout(problems: Problems, table: dict[str, Any], values: dict[str, Any]) -> Space:
    before = problems.count
    for key, needed in _GOES_WITH.items():
        if key in table and needed not in table:
            problems.add(f"space.{key}", f'it goes with "{needed}". Add that, or remove "{key}".')
    if "lattice" in table:
        for key in sorted(table.keys() & {"sites", "links"}):
            problems.add(f"space.{key}", f'a lattice has its own {key}. Keep "lattice" or "{key}".')
        space = _lattice(problems, table)
    elif "links" in table:
        space = _graph(problems, table, values)
    elif "sites" in table:
        sites = _sites(problems, table["sites"])
        count = sites if isinstance(sites, int) else len(sites)
        space = Space(count, names=() if isinstance(sites, int) else sites)
        if count * (count - 1) > limits.LINKS:
            problems.add(
                "space.sites",
                f"all linked, {count:,} sites have {count * (count - 1):,} links, above the limit "
                f"of {limits.LINKS:,}. Use fewer, a lattice, or a list of links.",
            )
    else:
        problems.add("space", "it has no sites. Add lattice = [64, 64], sites = 5 or links.")
    return space if problems.count == before else _UNKNOWN


def _sites(problems: Problems, given: Any) -> int | tuple[str, ...]:
    if not isinstance(given, list):
        return problems.whole("space.sites", given, 1, limits.SITES) or 0
    names = tuple(each.strip() for each in given if isinstance(each, str))
    if not given or len({*names} - {""}) < len(given):
        problems.add(
            "space.sites", 'expected a number, or different names such as ["wood", "bog"].'
        )
    return names


def _lattice(problems: Problems, table: dict[str, Any]) -> Space:
    given, before = table["lattice"], problems.count
    if not isinstance(given, list) or len(given) not in (1, 2):
        problems.add("space.lattice", "expected a width and height, [64, 64], or a ring, [50].")
        return _UNKNOWN
    shape = tuple(problems.whole("space.lattice", each, 1, limits.SITES) or 1 for each in given)
    if problems.count == before and math.prod(shape) > limits.SITES:
        problems.add(
            "space.lattice",
            f"it has {math.prod(shape):,} sites, above the limit of {limits.SITES:,}. Make it "
            "smaller, and raise run.size to keep the individuals.",
        )
    allowed = (4, 8) if len(shape) == 2 else (2,)
    neighbours = table.get("neighbours", allowed[0])
    if not is_number(neighbours) or neighbours not in allowed:
        fix = (
            "Write 4, or 8 for the diagonals too" if len(shape) == 2 else "A ring has 2: remove it"
        )
        problems.add("space.neighbours", f"a site cannot have {shown(neighbours)}. {fix}.")
        return _UNKNOWN
    wrap = problems.flag("space.wrap", table.get("wrap", True))
    return Space(math.prod(shape), shape, wrap, int(neighbours))


def _graph(problems: Problems, table: dict[str, Any], values: dict[str, Any]) -> Space:
    rows, before = table["links"], problems.count
    sites = _sites(problems, table["sites"]) if "sites" in table else None
    directed = problems.flag("space.directed", table.get("directed", False))
    if not isinstance(rows, list) or not (rows or sites):
        problems.add("space.links", 'expected a list such as [[0, 1], [1, 2]], or "links.csv".')
    elif len(rows) > limits.TABLE_ROWS:
        problems.add(
            "space.links",
            f"there are {len(rows):,}, above the limit of {limits.TABLE_ROWS:,}. Use fewer sites, "
            "or a lattice.",
        )
    if problems.count > before:
        return _UNKNOWN
    graph = read_links(rows, sites, directed, lambda k, e: problems.add(f"space.links.{k + 1}", e))
    if graph is None:
        return _UNKNOWN
    links, count = graph.links, len(graph.links.first) - 1
    linked = np.diff(links.first) + np.bincount(links.target, minlength=count) > 0
    lengths = {len(each) for each in values.values() if isinstance(each, list)}
    if sites is None and not linked.all() and lengths != {count}:
        place = max(range(len(rows)), key=lambda k: max(rows[k][:2]))
        gap = f"this link makes {count:,} sites, counted from 0, but none reaches site "
        gap += f"{linked.argmin()}. Mend the numbers, or add sites = {count} if that is meant."
        (problems.add if lengths else problems.warn)(f"space.links.{place + 1}", gap)
    if graph.repeated:
        both = ", since each goes both ways unless directed = true" * (not directed)
        problems.warn("space.links", f"{graph.repeated:,} repeat others{both}. Each counts once.")
    return Space(count, listed=links, directed=directed, names=graph.names)


def _values(problems: Problems, space: Space, name: str, given: Any) -> np.ndarray:
    path, unknown = f"space.values.{name}", np.broadcast_to(1.0, space.sites)
    if not space.sites:
        return unknown
    if isinstance(given, dict) and space.names:
        problems.table(path, given, dict.fromkeys(space.names))
        if missing := [each for each in space.names if each not in given]:
            problems.add(path, f"the site {shown(missing[0])} has no value. Add one.")
            return unknown
        given = [given[each] for each in space.names]
    if not isinstance(given, list):
        problems.add(
            path,
            f'expected a number for each site, such as [1, 4], or "{name}.csv". One that all sites '
            "share belongs in [parameters].",
        )
        return unknown
    if given and all(isinstance(row, list) for row in given):
        width, height = (*(space.shape or [space.sites]), 1)[:2]
        if len(given) != height or {*map(len, given)} != {width}:
            problems.add(
                path,
                f"the grid has {len(given):,} rows of {len(given[0]):,}, but the sites are "
                f"{height:,} rows of {width:,}. Give a row for each y, with a number for each x.",
            )
            return unknown
        given = [each for row in given for each in row]
    if len(given) != space.sites:
        problems.add(
            path,
            f"there are {len(given):,} values for {space.sites:,} sites, which count from 0 to "
            f"{space.sites - 1:,}. Give one for each site, in order"
            + (", or mend the links." if space.listed else "."),
        )
        return unknown
    for site in [site for site, each in enumerate(given) if not is_number(each)][:1]:
        problems.add(path, f"site {site} has {shown(given[site])}. Give it a finite number.")
        return unknown
    return np.array(given, float)


def check_across(names: Names, path: str, table: dict[str, Any]) -> frozenset[str]:
    """Those of an event's parties that are at the far end of a link."""
    if "across" not in table:
        return frozenset()
    problems, path, given = names.problems, f"{path}.across", table["across"]
    listed = given if isinstance(given, list) else [given]
    if names.space is None:
        problems.add(path, f'"across" {NEEDS_SPACE}')
    elif not listed or not all(isinstance(each, str) for each in listed):
        problems.add(path, 'expected "actor", "offspring", "victim", or a list of them.')
    else:
        births = table.get("offspring", int("into" in table)) not in (0, "0")
        for party in map(str.strip, listed):
            if party not in PARTIES:
                problems.unknown(path, "party", party, PARTIES)
            elif not (births if party == "offspring" else party in table):
                problems.add(path, f'the event has no {party}. Add one, or remove "{party}" here.')
            elif party == "actor" and table.get("dies") is True:
                problems.add(path, 'the actor cannot both die and move. Remove "dies" or "actor".')
    return frozenset(each.strip() for each in listed if isinstance(each, str)) or frozenset(PARTIES)
