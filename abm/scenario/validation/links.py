"""Checking a list of links, and numbering the sites that it names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from abm import limits
from abm.model.sites import Links
from abm.problems import is_number, shown, suggestion

Complain = Callable[[int, str], None]
"""Takes the place of a link in its list, from 0, and what is wrong with it."""


class Graph(NamedTuple):
    """`repeated` is how many links were listed more than once. `names` may be empty."""

    links: Links
    names: tuple[str, ...]
    repeated: int


def read_links(
    rows: Sequence[Any], sites: int | Sequence[str] | None, directed: bool, complain: Complain
) -> Graph | None:
    """None after a complaint. `sites` is their number or their names, if the scenario gives it."""
    if faults := [(k, fault) for k, row in enumerate(rows) if (fault := _fault(row))]:
        for place, fault in faults[: limits.PROBLEMS_LISTED]:
            complain(place, fault)
        return None
    ends = [*chain.from_iterable(row[:2] for row in rows)]
    numbered = _numbered(ends, sites, lambda place, fault: complain(place // 2, fault))
    if numbered is None:
        return None
    pairs, count, names = numbered
    weight = np.array([row[2] if len(row) > 2 else np.nan for row in rows], float)
    listed = np.arange(len(rows))
    if not directed:
        back = pairs[:, 0] != pairs[:, 1]
        pairs, listed = np.vstack([pairs, pairs[back, ::-1]]), np.append(listed, listed[back])
    order = np.lexsort([listed, pairs[:, 1], pairs[:, 0]])
    pairs, listed = pairs[order], listed[order]
    again = np.append(False, (pairs[1:] == pairs[:-1]).all(axis=1))[: len(pairs)]
    stated = np.nan_to_num(weight, nan=-1)[listed]
    for place in np.unique(listed[again & (stated != np.roll(stated, 1))])[:1]:
        fix = "Keep one" + ", or add directed = true for a weight each way" * (not directed)
        complain(int(place), f"this link is listed before, with another weight. {fix}.")
        return None
    (source, target), weight = pairs[~again].T, weight[listed[~again]]
    leaving = np.bincount(source, minlength=count)
    weight = np.where(np.isnan(weight), 1 / leaving[source], weight)
    links = Links(np.append(0, np.cumsum(leaving)), target.astype(np.int32), weight)
    return Graph(links, names, len(np.unique(listed[again])))


def _fault(row: Any) -> str:
    if not isinstance(row, list) or len(row) not in (2, 3):
        return "expected two sites and perhaps a weight, such as [0, 1] or [0, 1, 0.3]."
    for end in row[:2]:
        if not (end.strip() if isinstance(end, str) else is_number(end) and end % 1 == 0):
            return f"a site is a whole number or a name in quotes, not {shown(end)}."
    if len(row) > 2 and not is_number(row[2]):
        return f"the weight must be a finite number, not {shown(row[2])}. Write it without quotes."
    if len(row) > 2 and row[2] < 0:
        return f"the weight is negative, {shown(row[2])}. Make it 0 or more, or remove the link."
    return ""


def _numbered(
    ends: list[Any], sites: int | Sequence[str] | None, complain: Complain
) -> tuple[np.ndarray, int, tuple[str, ...]] | None:
    """The links as pairs of numbers, the number of sites, and their names."""
    names = () if sites is None or isinstance(sites, int) else tuple(sites)
    named = [isinstance(end, str) for end in ends]
    if any(named):
        if not all(named):
            complain(
                named.index(not named[0]),
                "some sites have names and some numbers. Put quotes around all of them, or none.",
            )
            return None
        ends = [end.strip() for end in ends]
        names = names or tuple(dict.fromkeys(ends))
        numbers = {name: number for number, name in enumerate(names)}
        for place in [place for place, end in enumerate(ends) if end not in numbers][:1]:
            hint = suggestion(ends[place], names)
            complain(place, f"there is no site {shown(ends[place])} in space.sites. {hint}")
            return None
        if isinstance(sites, int) and sites != len(names):
            complain(
                ends.index(names[min(sites, len(names) - 1)]),
                f"the links name {len(names):,} sites, but space.sites is {sites:,}. Mend the "
                'names, or list them all, as in sites = ["north", "south"].',
            )
            return None
        ends = [numbers[end] for end in ends]
    given = sites if isinstance(sites, int) else len(names)
    found = np.array(ends, float)
    for place in np.flatnonzero((found < 0) | (found >= (given or limits.SITES)))[:1]:
        known = f"Sites count from 0, up to the limit of {limits.SITES - 1:,}. Mend the link"
        if given:
            known = (
                f"The {given:,} sites count from 0 to {given - 1:,}. Mend the link, or add sites"
            )
        complain(int(place), f"there is no site {shown(ends[place])}. {known}.")
        return None
    return found.astype(np.int64).reshape(-1, 2), given or int(found.max(initial=0)) + 1, names
