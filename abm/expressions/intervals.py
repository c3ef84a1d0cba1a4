"""Interval arithmetic: expressions that bound another while its variables range freely.

Thinning needs such bounds. They may be loose, but they tighten as the ranges shrink. A bound may
come out as NaN, which means that nothing is known.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from abm.expressions.graph import ONE, Expr, combine, const, make, remainder, var, walk, where

Range = tuple[Expr, Expr]

_INFINITY = const(math.inf)


def bounds(roots: Iterable[Expr], ranges: Mapping[Expr, Range]) -> list[Range]:
    """(lower, upper) for each root. `ranges` gives those of variables, or of any other nodes."""
    roots = list(roots)
    done = dict(ranges)
    for part in walk(roots, lambda e: e not in ranges):
        if part not in done:
            args = [done[arg] for arg in part.args]
            fixed = all(
                low is high is arg for (low, high), arg in zip(args, part.args, strict=True)
            )
            done[part] = (part, part) if fixed else _bound(part, args)
    return [done[root] for root in roots]


def _bound(part: Expr, args: list[Range]) -> Range:
    (a, b), (c, d) = args[0], args[-1]
    match part.op:
        case "add" | "min" | "max":
            return make(part.op, a, c), make(part.op, b, d)
        case "sub":
            return a - d, b - c
        case "neg":
            return -b, -a
        case "exp" | "tanh" | "floor":
            return make(part.op, a), make(part.op, b)
        case "sqrt" | "log":
            return make(part.op, make("max", a, 0)), make(part.op, b)
        case "abs":
            return _absolute((a, b))
        case "mul" if part.args[0] is part.args[1]:
            low, high = _absolute((a, b))
            return low * low, high * high
        case "mul":
            return _corners("mul", (a, b), (c, d))
        case "weigh":
            return _corners("weigh", (a, b), (c, d))
        case "div":
            return _quotient((a, b), (c, d))
        case "mod":
            return bounds([remainder(*part.args)], dict(zip(part.args, args, strict=True)))[0]
        case "pow":
            return _power((a, b), (c, d))
        case "sin":
            return _wave("sin", (a, b), math.pi / 2)
        case "cos":
            return _wave("cos", (a, b), 0.0)
        case "gt":
            return make("gt", a, d), make("not", make("ge", c, b))
        case "ge":
            return make("ge", a, d), make("not", make("gt", c, b))
        case "eq":
            apart = make("or", make("gt", a, d), make("gt", c, b))
            return make("and", make("eq", a, d), make("eq", b, c)), make("not", apart)
        case "and" | "or":
            (sure, maybe), (also_sure, also_maybe) = _truth((a, b)), _truth((c, d))
            return make(part.op, sure, also_sure), make(part.op, maybe, also_maybe)
        case "not":
            sure, maybe = _truth((a, b))
            return make("not", maybe), make("not", sure)
        case "if":
            return _branches(_truth((a, b)), args[1], args[2])
        case "step":
            return make("gt", a, d), make("not", make("gt", -d, b))
        case "series":
            return -make("peak", a, b, data=part.data.negated), make("peak", a, b, data=part.data)
        case "each":
            return _sum_over_individuals(part, args)
        case "pick":
            game = part.args[0].data
            low, high = (*game.bounds, (0, 1))[part.data]
            return const(low), const(high)
    return -_INFINITY, _INFINITY


def _sum_over_individuals(part: Expr, context: list[Range]) -> Range:
    """The sums of the body's own bounds, which read both ends of each context value."""
    population, body = part.data
    ends = list(dict.fromkeys(end for pair in context for end in pair))
    read = {end: var("context", place) for place, end in enumerate(ends)}
    ranges = {var("context", i): (read[low], read[high]) for i, (low, high) in enumerate(context)}
    low, high = (make("each", *ends, data=(population, e)) for e in bounds([body], ranges)[0])
    return low, high


def _hull(values: Iterable[Expr]) -> Range:
    distinct = list(dict.fromkeys(values))
    return combine("min", distinct), combine("max", distinct)


def _corners(op: str, left: Range, right: Range) -> Range:
    return _hull(make(op, a, b) for a in left for b in right)


def _unless(doubt: Expr, known: Range) -> Range:
    return where(doubt, -_INFINITY, known[0]), where(doubt, _INFINITY, known[1])


def _quotient(top: Range, bottom: Range) -> Range:
    known = _corners("div", top, bottom)
    if bottom[0] is bottom[1]:
        return known
    return _unless(make("and", make("gt", 0, bottom[0]), make("ge", bottom[1], 0)), known)


def _absolute(value: Range) -> Range:
    low, high = value
    return make("max", make("max", low, -high), 0), make("max", -low, high)


def _power(base: Range, exponent: Range) -> Range:
    """A power is monotone on each side of zero, so zero joins the ends when it lies between."""
    low, high = base
    whole = make("and", make("eq", *exponent), make("eq", exponent[0], make("floor", exponent[0])))
    low = where(whole, low, make("max", low, 0))
    nearest_zero = make("min", make("max", low, 0), high)
    known = _hull(make("pow", x, y) for x in (low, nearest_zero, high) for y in exponent)
    crosses = make("and", make("gt", 0, low), make("ge", high, 0))
    return _unless(make("and", crosses, make("gt", 0, exponent[0])), known)


def _wave(op: str, angle: Range, crest: float) -> Range:
    low, high = _hull(make(op, end) for end in angle)

    def passes(phase: float) -> Expr:
        first, last = (make("floor", (end - phase) / (2 * math.pi)) for end in angle)
        return make("gt", last, first)

    return where(passes(crest + math.pi), -1, low), where(passes(crest), ONE, high)


def _truth(value: Range) -> Range:
    """(surely nonzero, possibly nonzero)."""
    low, high = value
    return make("or", make("gt", low, 0), make("gt", 0, high)), make("or", low, high)


def _branches(test: Range, yes: Range, no: Range) -> Range:
    sure, maybe = test
    either = make("min", yes[0], no[0]), make("max", yes[1], no[1])
    low, high = (
        where(sure, y, where(maybe, e, n)) for y, e, n in zip(yes, either, no, strict=True)
    )
    return low, high
