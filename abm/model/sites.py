"""Sites and the links between them, and the variables by which formulas read them.

| Variable kind | Key                     | Meaning                                               |
|---------------|-------------------------|-------------------------------------------------------|
| state, moment | as without space        | at the formula's own site                             |
| site          | a name in `columns`     | a number that each site has                           |
| far           | one of those variables  | its value at the far end of the link                  |
| link          | LOOP                    | 1 if the link leads back to its own site              |
| links         | (OUT or IN, formula)    | the sum of weight * formula over the links that leave |
|               |                         | or reach the site, read from each link's source       |
| everywhere    | formula                 | its average over all sites                            |
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from abm.expressions.graph import ONE, ZERO, Expr, make, substitute, var, walk

OUT, IN = "(weight out)", "(weight in)"
SITE, X, Y = (var("site", f"({name})") for name in ("site", "x", "y"))
BUILT_IN = {"site": SITE, "x": X, "y": Y}
LOOP = var("link", "loop")
SITES = var("input", "sites")

PARTIES = ("actor", "offspring", "victim")
"""Those of an event that can be across a link."""

OWN_SITE = frozenset({"state", "moment", "site", "links", "choice"})
FAR_SITE = frozenset({"far", "link"})

_STEPS = ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, -1), (-1, 1), (1, 1))


class Links(NamedTuple):
    """One way each, in order of their source: those of site s are `first[s]` to `first[s + 1]`."""

    first: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    @property
    def source(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.first) - 1, dtype=np.int32), np.diff(self.first))


@dataclass(frozen=True, eq=False)
class Space:
    """A lattice of some `shape`, the `listed` links, or else a link from each site to every other.

    On a narrow lattice that wraps, two links may join the same sites, or a site to itself.
    `values` has an array by site for each name. Interventions change those that are `changing`.
    """

    sites: int
    shape: tuple[int, ...] = ()
    wrap: bool = True
    neighbours: int = 0
    listed: Links | None = None
    directed: bool = False
    names: tuple[str, ...] = ()
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    changing: frozenset[str] = frozenset()

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def links(self) -> Links:
        if self.listed is not None:
            return self.listed
        if self.shape:
            return self._lattice_links()
        others = np.arange(self.sites - 1, dtype=np.int32)
        target = (others + (others >= np.arange(self.sites)[:, None])).ravel()
        weight = np.broadcast_to(1 / max(len(others), 1), len(target))
        return Links(np.arange(self.sites + 1) * len(others), target, weight)

    def _lattice_links(self) -> Links:
        width, height = (*self.shape, 1)[:2]
        y, x = np.divmod(np.arange(self.sites, dtype=np.int32), width)
        target = np.empty((self.sites, self.neighbours), np.int32)
        for column, (right, up) in enumerate(_STEPS[: self.neighbours]):
            far_x, far_y = (x + right) % width, (y + up) % height
            inside = self.wrap or (far_x == x + right) & (far_y == y + up)
            target[:, column] = np.where(inside, far_x + width * far_y, -1)
        present = target >= 0
        first = np.append(0, np.cumsum(present.sum(axis=1)))
        return Links(first, target[present], np.broadcast_to(1 / self.neighbours, first[-1]))

    def column(self, variable: Expr) -> np.ndarray:
        """By site, what a variable of the kind "site" is at the start."""
        name = variable.data[1]
        if name in (OUT, IN):
            ends = self.links.source if name == OUT else self.links.target
            return np.bincount(ends, self.links.weight, self.sites).astype(float)
        if variable in BUILT_IN.values():
            index, width = np.arange(float(self.sites)), (*self.shape, self.sites)[0]
            return index % width if variable is X else index // width if variable is Y else index
        return self.values[name]

    def label(self, site: int) -> str:
        return self.names[site] if self.names else str(site)

    @cached_property
    def digest(self) -> bytes:
        """Equal for spaces that give the same process."""
        outline = self.sites, self.shape, self.wrap, self.neighbours, sorted(self.changing)
        found = hashlib.sha256(repr((outline, [*self.values], self.listed is None)).encode())
        for each in (*(self.listed or ()), *self.values.values()):
            found.update(each.tobytes())
        return found.digest()


@dataclass(frozen=True, eq=False)
class Placement:
    """A start at each site: arrays by site, or one number for all."""

    counts: np.ndarray
    densities: np.ndarray


def leaves(roots: Iterable[Expr], kinds: frozenset[str]) -> list[Expr]:
    """The variables of these kinds that the roots read."""
    parts = walk(roots, lambda e: bool(e.kinds & kinds))
    return [part for part in parts if part.op == "var" and part.data[0] in kinds]


def far(formula: Expr) -> Expr:
    """Its value at the far end of the link."""
    return substitute([formula], {each: var("far", each) for each in leaves([formula], OWN_SITE)})[
        0
    ]


def everywhere(formula: Expr) -> Expr:
    """Its average over all sites. What is the same at all of them stays outside the variable."""

    def averaged(part: Expr) -> Expr:
        return ONE if part is ONE else var("everywhere", part)

    return _linear(formula, OWN_SITE, lambda part: part, averaged)


def over_links(direction: str, formula: Expr) -> Expr:
    """The sum of weight * formula over the links that leave a site (OUT) or reach it (IN)."""

    def at_the_site(part: Expr) -> Expr:
        return substitute([part], {e: e.data[1] for e in leaves([part], frozenset({"far"}))})[0]

    def summed(part: Expr) -> Expr:
        return var("site", direction) if part is ONE else var("links", (direction, part))

    differing = FAR_SITE if direction == OUT else OWN_SITE | {"link"}
    return _linear(formula, differing, at_the_site, summed)


def _linear(
    formula: Expr,
    differing: frozenset[str],
    outside: Callable[[Expr], Expr],
    summed: Callable[[Expr], Expr],
) -> Expr:
    """A sum over terms that differ in some kinds of variable, with common factors taken out."""
    done: dict[Expr, Expr] = {}
    for part in walk([formula], lambda e: bool(e.kinds & differing)):
        common = [not arg.kinds & differing for arg in part.args]
        if not part.kinds & differing:
            done[part] = ZERO if part is ZERO else make("weigh", summed(ONE), outside(part))
        elif part.op in ("add", "sub", "neg"):
            done[part] = make(part.op, *(done[arg] for arg in part.args))
        elif (part.op in ("mul", "weigh") and any(common)) or (part.op == "div" and common[1]):
            pairs = zip(part.args, common, strict=True)
            done[part] = make(part.op, *(outside(e) if same else done[e] for e, same in pairs))
        else:
            done[part] = summed(part)
    return done[formula]


def inside(variable: Expr) -> Expr:
    """The formula that a variable of the kind "far", "links" or "everywhere" is about."""
    kind, key = variable.data
    return key[1] if kind == "links" else key


def nested(roots: Iterable[Expr]) -> list[Expr]:
    """Every variable of the kind "far", "links" or "everywhere", each after those inside it."""
    found: dict[Expr, None] = {}
    for each in leaves(roots, frozenset({"far", "links", "everywhere"})):
        found |= dict.fromkeys([*nested([inside(each)]), each])
    return [*found]


def radius(roots: Iterable[Expr]) -> int:
    """Across how many links in a row the formulas, or the terms of their averages, read."""
    found = [each for each in walk(roots) if each.op == "var" and nested([each])]
    return max((radius([inside(e)]) + (e.data[0] == "links") for e in found), default=0)
