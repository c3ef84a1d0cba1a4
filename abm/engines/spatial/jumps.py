"""The jumps of a template, as routines that bound their rates and choose among them.

They belong to *items*. Each site is one. A jump along a link belongs to the link only if its rate
reads the far end. Otherwise it is the site's, and the link is picked once it happens.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from abm.codegen.emit import IGNORE_NAN, stand_ins
from abm.codegen.fold import ConstantFolder
from abm.engines.agenda import HEADER, STATE, record
from abm.engines.spatial.program import CEILING, CHOSEN, LEVEL, NONE, SEVERAL, VALUE, Program
from abm.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    combine,
    make,
    substitute,
    total,
    var,
    walk,
    where,
)
from abm.expressions.intervals import Range, bounds
from abm.model.channels import ROUNDING, effect, revisions, total_rate, valid_offspring
from abm.model.resolve import TIME
from abm.model.sites import FAR_SITE, OUT, inside
from abm.model.space.template import placed
from abm.model.system import System

_KIND = record("ceiling choose first end")
_CHANNEL = record("code first end", flags="across")
_MOVE = np.dtype([(name, np.uint32) for name in ("column", "cell", "far", "total")], align=True)
_RANGE = record("cell low high renewed", "centre reach")
_FEWEST_MOVES = 2
"""Shorter lists are padded, as a loop of one length is the faster."""


class Jump(NamedTuple):
    """`change` is by state: the site's own, and then those at the far end. The weight of the link
    is not in the `rate` of one that goes `across`."""

    rate: Expr
    change: dict[int, Expr]
    across: bool = False

    @property
    def of_link(self) -> bool:
        return bool(self.rate.kinds & FAR_SITE)

    @property
    def reads_far(self) -> bool:
        return any(each.kinds & FAR_SITE for each in self.formulas)

    @property
    def formulas(self) -> list[Expr]:
        """All that it reads."""
        return [self.rate, *self.change.values(), *[var("site", OUT)] * self.across]


def list_jumps(system: System) -> list[Jump]:
    """A number of offspring that is invalid is NaN."""
    found, width = [], len(system.states)
    for each in system.reactions:
        newborns = where(valid_offspring(each), each.offspring, math.nan)
        change = effect(placed(each, lambda i: i, lambda i: i + width), newborns)
        found.append(Jump(total_rate(each), change, bool(each.across)))
    return [*found, *(Jump(each.rate, dict(each.change)) for each in revisions(system))]


def read_by(system: System, jumps: Sequence[Jump]) -> list[Expr]:
    checks = (each.failed for each in system.checks)
    return [*(e for each in jumps for e in each.formulas), *checks, system.several]


class Jumps(NamedTuple):
    """`kinds` has a row for sites, and one for links if they are items. Both of its routines flag
    what is invalid. `ceiling` bounds the item's rate while the time and the averages stay in their
    `ranges`. `choose` gives as CHOSEN the channel, counted from `first`, that LEVEL falls in.

    A channel's `code`, if any, fills the cells of its moves, which are `first` to `end`. A move of
    a whole number has the cell of its `total` over sites, and any other has 0.
    """

    kinds: np.ndarray
    channels: np.ndarray
    moves: np.ndarray
    ranges: np.ndarray
    timed: bool

    def linked(self, addresses: np.ndarray) -> "Jumps":
        for column in (self.kinds["ceiling"], self.kinds["choose"], self.channels["code"]):
            column[:] = addresses[column]
        return self


def write_jumps(program: Program, jumps: Sequence[Jump]) -> tuple[Jumps, dict[Expr, int]]:
    """With the cells that are to hold uniform formulas."""
    code, system = program.code, program.system
    width, changing = len(system.states), stand_ins(program.process.symbols)
    ends, ranges = _ranges(program, [each.rate for each in jumps])
    kinds, channels, moves = [], list[tuple[int, ...]](), list[tuple[int, ...]]()
    uniform: dict[Expr, int] = {}
    for of_link in (False, True)[: 1 + any(each.of_link for each in jumps)]:
        own = [each for each in jumps if each.of_link == of_link]
        shares = [var("site", OUT) if each.across and not of_link else ONE for each in own]
        rates = [make("weigh", share, each.rate) for share, each in zip(shares, own, strict=True)]
        routines = _write_kind(program, substitute(rates, changing), ends, of_link)
        kinds.append((*routines, len(channels), len(channels) + len(own)))
        for each in own:
            amounts = substitute(each.change.values(), changing)
            change = [*zip(each.change, amounts, strict=True)]
            change += [(0, ZERO)] * (_FEWEST_MOVES - len(change))
            cells = {e: code.place(var("amount", e)) for _, e in change}
            uniform |= {e: cell for e, cell in cells.items() if e.uniform}
            varying = {var("amount", e): e for e in cells if not e.uniform}
            routine = code.add(varying) if varying else NONE
            channels.append((routine, len(moves), len(moves) + len(change), each.across))
            for index, amount in change:
                far, column = divmod(index, width)
                summed = column in program.summed and STATE + program.summed.index(column)
                moves.append((column, cells[amount], far, summed))
    tables = np.array(kinds, _KIND), np.array(channels, _CHANNEL), np.array(moves, _MOVE)
    return Jumps(*tables, ranges, TIME in ends), uniform


def _ranges(program: Program, rates: list[Expr]) -> tuple[dict[Expr, Range], np.ndarray]:
    """Of the time, which comes first, and of the averages, as far as the rates read them."""
    inner = [inside(each) for each in _outside_averages(rates)]
    found = [e for e in walk([*rates, *inner]) if e is TIME or e in program.averages]
    found.sort(key=lambda each: each is not TIME)
    ends = {each: (var("low", each), var("high", each)) for each in found}
    rows = [(*map(program.code.place, (each, *ends[each])), 0, 0, 0) for each in found]
    return ends, np.array(rows, _RANGE)


def _write_kind(
    program: Program, rates: list[Expr], ends: dict[Expr, Range], of_link: bool
) -> tuple[int, int]:
    system, folder = program.template.system, ConstantFolder()
    folded = [folder.rate(each) for each in rates]
    levels = [*accumulate(folded)] or [ZERO]
    whole, least = levels[-1], _least(folded or [ZERO])
    valid = make("and", make("gt", math.inf, whole), make("ge", least, -ROUNDING * (1 + whole)))
    checks = [] if of_link else [each.failed for each in system.checks]
    failed = combine("or", [make("not", valid), *checks])
    highs = (make("max", high, 0) for _, high in _bounds(rates, ends)) if ends else ()
    stores = {HEADER[VALUE]: whole, HEADER[CEILING]: total(highs) * (1 + 1e-9) if ends else whole}
    if system.several is not ZERO and not of_link:
        stores[HEADER[SEVERAL]] = make("or", HEADER[SEVERAL], system.several)
    # Rounding may leave a rate just below 0, so the first level that passes is the one.
    highest = accumulate(levels, lambda a, b: make("max", a, b, data=IGNORE_NAN))
    chosen = {HEADER[CHOSEN]: total(make("ge", HEADER[LEVEL], each) for each in highest)}
    return program.code.add(stores, failed), program.code.add(chosen, failed if ends else ZERO)


def _least(values: list[Expr]) -> Expr:
    """A NaN shows in the total."""
    return [*accumulate(values, lambda a, b: make("min", a, b, data=IGNORE_NAN))][-1]


def _outside_averages(roots: Sequence[Expr]) -> list[Expr]:
    """The far values and sums over links that are in no average, each after those inside it."""
    found = [e for e in walk(roots) if e.op == "var" and e.data[0] in ("far", "links")]
    return [*dict.fromkeys(e for each in found for e in (*_outside_averages([inside(each)]), each))]


def _bounds(roots: Sequence[Expr], ends: dict[Expr, Range]) -> list[Range]:
    """No weight is negative, so a sum over links lies between the sums of its term's bounds."""
    ends = dict(ends)
    for each in _outside_averages(roots):
        ((low, high),), (kind, key) = bounds([inside(each)], ends), each.data
        if low is not high:
            low, high = (var(kind, (key[0], e) if kind == "links" else e) for e in (low, high))
            ends[each] = low, high
    return bounds(roots, ends)
