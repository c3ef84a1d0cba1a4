"""Tidy expressions for people and other programs to read.

Factors and terms that cancel are dropped, signs move outwards and denominators go last. Nothing is
multiplied out. The result is equal wherever the original is finite, so no engine runs on it.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from abm.expressions.graph import ONE, ZERO, Expr, const, make, node, walk

# Past these a part is kept whole, which keeps the work in step with the size of the graph.
_MOST_PARTS = 32
_LARGEST_COEFFICIENT = 10**6


class _Term(NamedTuple):
    coefficient: Fraction
    powers: dict[Expr, int]


_Sum = list[_Term]
_MINUS_ONE = [_Term(Fraction(-1), {})]


def simplify(roots: Iterable[Expr], leading: Container[Expr] = ()) -> list[Expr]:
    """In a product, numbers come first, then the `leading` factors, such as parameters."""
    roots = list(roots)
    sums: dict[Expr, _Sum] = {}
    for part in walk(roots):
        args = [sums[arg] for arg in part.args]
        merged = _merge(part, args)
        if merged is None or not _small(merged):
            merged = [_whole(make(part.op, *map(_built, args), data=part.data))]
        if part.op in ("mul", "weigh") and len(merged) == 1:
            merged = [_ordered(merged[0], leading)]
        sums[part] = merged
    return [_built(sums[root]) for root in roots]


def _ordered(term: _Term, leading: Container[Expr]) -> _Term:
    order = sorted(term.powers, key=lambda base: (base.op != "const", base not in leading))
    return _Term(term.coefficient, {base: term.powers[base] for base in order})


def _merge(part: Expr, args: list[_Sum]) -> _Sum | None:
    match part.op:
        case "const" if part.data.is_integer():
            return [_Term(Fraction(part.data), {})] if part.data else []
        case "neg":
            return _negated(args[0])
        case "add":
            return _collected([*args[0], *args[1]])
        case "sub":
            return _collected([*args[0], *_negated(args[1])])
        case "mul" | "weigh" if _MINUS_ONE in args:
            return _negated(args[1 - args.index(_MINUS_ONE)])
        case "mul" | "weigh":
            return [_product(_factor(args[0]), _factor(args[1]), 1)] if all(args) else []
        case "div" if args[1]:
            return [_product(_factor(args[0]), _factor(args[1]), -1)] if args[0] else []
    return None


def _small(terms: _Sum) -> bool:
    return len(terms) <= _MOST_PARTS and all(
        sum(map(abs, term.powers.values())) <= _MOST_PARTS
        and max(abs(term.coefficient.numerator), term.coefficient.denominator)
        <= _LARGEST_COEFFICIENT
        for term in terms
    )


def _whole(part: Expr) -> _Term:
    if part.op == "const" and part.data < 0:
        return _Term(Fraction(-1), {const(-part.data): 1})
    return _Term(Fraction(1), {part: 1})


def _negated(terms: _Sum) -> _Sum:
    return [_Term(-term.coefficient, term.powers) for term in terms]


def _collected(terms: _Sum) -> _Sum:
    alike: dict[frozenset[tuple[Expr, int]], _Term] = {}
    for term in terms:
        key = frozenset(term.powers.items())
        if earlier := alike.get(key):
            term = _Term(earlier.coefficient + term.coefficient, earlier.powers)
        alike[key] = term
    return [term for term in alike.values() if term.coefficient]


def _factor(terms: _Sum) -> _Term:
    if len(terms) == 1:
        return terms[0]
    if all(term.coefficient < 0 for term in terms):
        return _Term(Fraction(-1), {_built(_negated(terms)): 1})
    return _whole(_built(terms))


def _product(left: _Term, right: _Term, exponent: int) -> _Term:
    powers = dict(left.powers)
    for base, power in right.powers.items():
        powers[base] = powers.get(base, 0) + exponent * power
    kept = {base: power for base, power in powers.items() if power}
    return _Term(left.coefficient * right.coefficient**exponent, kept)


def _built(terms: _Sum) -> Expr:
    """A positive term leads, if there is one."""
    lead = next((i for i, term in enumerate(terms) if term.coefficient > 0), 0)
    built = ZERO
    for term in [*terms[lead : lead + 1], *terms[:lead], *terms[lead + 1 :]]:
        built = make("add" if term.coefficient > 0 else "sub", built, _magnitude(term))
    return built


def _magnitude(term: _Term) -> Expr:
    def side(number: int, sign: int) -> Expr:
        factors = [
            base if sign * power == 1 else node("pow", base, const(sign * power))
            for base, power in term.powers.items()
            if sign * power > 0
        ]
        return reduce(Expr.__mul__, factors, const(number))

    top, bottom = side(abs(term.coefficient.numerator), 1), side(term.coefficient.denominator, -1)
    return top if bottom is ONE else top / bottom
