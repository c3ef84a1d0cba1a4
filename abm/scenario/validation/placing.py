"""Checking which sites a population starts at, and which an intervention concerns."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from abm import limits
from abm.expressions.graph import ONE, Expr, const, node
from abm.model.sites import BUILT_IN, SITE, Placement
from abm.model.space.by_site import by_site, nearest_counts
from abm.model.spec import Amount
from abm.problems import shown
from abm.scenario.validation.names import NEEDS_SPACE, Names

_NOTICEABLE = 0.01  # a share of a start that rounds away


def check_site(names: Names, path: str, given: Any) -> int | None:
    """A site by its number, its name, or a formula of parameters. None if it is faulty."""
    problems, space = names.problems, names.space
    if space is None:
        problems.add(path, f'"site" {NEEDS_SPACE}')
        return None
    if not space.sites:
        return None
    if isinstance(given, str) and given.strip() in space.names:
        return space.names.index(given.strip())
    if isinstance(given, str) and space.names and given.strip() not in names.parameters:
        problems.unknown(path, "site", given, space.names)
        return None
    site = problems.whole(path, names.starting(path, given), -math.inf, limits.COUNT)
    if site is not None and not 0 <= site < space.sites:
        problems.add(path, f"there is no site {site:,}. Choose one from 0 to {space.sites - 1:,}.")
        return None
    return site


def only_at(names: Names, path: str, given: Any) -> Expr:
    """The condition that holds at one site."""
    return node("eq", SITE, const(check_site(names, path, given) or 0))


def both(first: Expr, second: Expr) -> Expr:
    return second if first is ONE else first if second is ONE else node("and", first, second)


def densities_by_site(names: Names, path: str, text: str, size: float) -> Placement:
    """From a formula of the sites' values, parameters, and quantities made of those."""
    problems, space = names.problems, names.space
    assert space is not None
    formula, nobody = names.formula(path, text), Placement(np.array(0.0), np.array(0.0))
    if problems.count:  # any mistake so far may be in what it reads
        return nobody
    densities = by_site(formula, space, names.parameters, names.environment, names.members)
    if densities is None:
        problems.add(
            path,
            f"a start can read only parameters, {', '.join(BUILT_IN)} and the values in [space]. "
            "For one that depends on the run, use an intervention.",
        )
        return nobody
    for site in np.flatnonzero(~((densities >= 0) & (densities * size < limits.COUNT)))[:1]:
        problems.add(
            path,
            f"{shown(text)} comes to {densities.flat[site]:g} at site {space.label(site)}. Make "
            f"it 0 or more, and fewer than {limits.COUNT:,} individuals.",
        )
        return nobody
    counts = nearest_counts(densities * size)
    if densities[counts == 0].sum() > _NOTICEABLE * densities.sum():
        lost = np.broadcast_to((densities > 0) & (counts == 0), space.sites).sum()
        problems.warn(
            path,
            f"at size {size:g} it rounds to nobody at {lost:,} sites, where only the mean field "
            "has it. Raise run.size or give a count.",
        )
    return Placement(counts, densities)


def start_in_space(
    names: Names, path: str, table: dict[str, Any], given: Amount | Placement
) -> tuple[Amount, Placement | None]:
    """The total count and average density, and where they are unless they are scattered."""
    sites = names.space.sites or 1 if names.space else 1
    site = check_site(names, f"{path}.site", table["site"]) if "site" in table else None
    if isinstance(given, Amount):
        if names.space is None:
            return given, None
        if "count" in table and site is None and sites > 1 and given.count:
            return Amount(given.count, given.density / sites), None
        given = Placement(np.array(float(given.count)), np.array(given.density))
    if site is not None:
        there = np.arange(sites) == site
        given = Placement(given.counts * there, given.densities * there)
    count = np.broadcast_to(given.counts, sites).sum()
    return Amount(int(count), float(given.densities.mean())), given
