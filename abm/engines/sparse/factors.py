"""Take formulas apart: rates into their factors, and long sums out into variables of their own."""

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import NamedTuple

from abm.expressions.graph import ONE, Expr, make, total, var, walk

SUM = "sum"
_LONG = 8
_KEPT_UP = frozenset({"state", SUM, "input", "parameter"})
"""What a term may read, if its sum is to change only when a count does."""


class Product(NamedTuple):
    """A uniform `scale` times the factors. It is zero wherever one of the `gates` is."""

    scale: Expr
    gates: tuple[Expr, ...]
    others: tuple[Expr, ...]


def factored(formula: Expr) -> Product:
    gate, rest = formula.args if formula.op == "weigh" else (ONE, formula)
    (scale, gates), (weight, others) = _factors(gate), _factors(rest)
    return Product(make("weigh", scale, weight), gates, others)


def _factors(formula: Expr) -> tuple[Expr, tuple[Expr, ...]]:
    scale, found, left = ONE, [], [formula]
    while left:
        part = left.pop()
        if part.uniform:
            scale *= part
        elif part.op == "mul" and part.args[0] is not part.args[1]:
            left += reversed(part.args)
        elif part.op == "div" and part.args[0] is not ONE:
            left += [1 / part.args[1], part.args[0]]
        else:
            found.append(part)
    return scale, tuple(found)


class Sums:
    """`terms` has those of each variable `var(SUM, k)`. They read only the sums before it."""

    def __init__(self) -> None:
        self.terms: dict[Expr, tuple[Expr, ...]] = {}
        self._named: dict[tuple[Expr, ...], Expr] = {}

    def taken_out(self, roots: Sequence[Expr]) -> list[Expr]:
        """The roots, reading each long sum from its variable."""
        parts = walk(roots, lambda e: not e.uniform)
        whole = {*roots, *(arg for e in parts if not _adds(e) for arg in e.args)}
        done: dict[Expr, Expr] = {}
        for part in parts:
            if part.uniform or not part.args:
                done[part] = part
            elif part in whole and len(terms := _terms(part)) >= _LONG:
                done[part] = self._gathered([done[e] if plus else -done[e] for e, plus in terms])
            else:
                done[part] = make(part.op, *(done[arg] for arg in part.args), data=part.data)
        return [done[root] for root in roots]

    def _gathered(self, terms: list[Expr]) -> Expr:
        """What many populations' terms have in common is applied once, to their sum."""
        products = [factored(each) for each in terms]
        sharing: dict[tuple[Expr, ...], list[Expr]] = {}
        for scale, gates, others in products:
            if len(gates) == 1 and others:
                sharing.setdefault(others, []).append(make("weigh", gates[0], scale))
        sharing = {others: each for others, each in sharing.items() if len(each) >= _LONG}
        rest = [
            term
            for term, each in zip(terms, products, strict=True)
            if len(each.gates) != 1 or each.others not in sharing
        ]
        shared = [make("weigh", self._sum(e), reduce(mul, others)) for others, e in sharing.items()]
        return total([self._sum(rest), *shared])

    def _sum(self, terms: list[Expr]) -> Expr:
        kept = tuple(e for e in terms if e.kinds <= _KEPT_UP)
        if len(kept) < _LONG:
            return total(terms)
        symbol = self._named.setdefault(kept, var(SUM, len(self._named)))
        self.terms[symbol] = kept
        return total([symbol, *(e for e in terms if not e.kinds <= _KEPT_UP)])


def _adds(part: Expr) -> bool:
    return part.op in ("add", "sub") and not part.uniform


def _terms(formula: Expr) -> list[tuple[Expr, bool]]:
    """In their order, each with whether it is added. A part that recurs is opened only once."""
    found, left, opened = [], [(formula, True)], set()
    while left:
        part, plus = left.pop()
        if _adds(part) and part not in opened:
            opened.add(part)
            left += [(part.args[1], plus == (part.op == "add")), (part.args[0], plus)]
        else:
            found.append((part, plus))
    return found
