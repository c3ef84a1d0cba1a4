"""Derivatives and linear structure of expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from abm.expressions.graph import ONE, ZERO, Expr, make, walk, where

Terms = dict[Expr, Expr]
"""A sum, as basis -> coefficient. The part free of the chosen variables has the basis ONE."""

CONTINUOUS = "continuous"
"""Marks a test or floor across which nothing jumps, so that the mean field need not stop at it."""

_MOST_PRODUCT_TERMS = 64
PIECEWISE_CONSTANT = {"floor", "gt", "ge", "eq", "and", "or", "not", "step"}


class NotDifferentiableError(Exception):
    """The expression holds a numerical solution or a loop over individuals."""


def variables(roots: Iterable[Expr], kind: str) -> list[Expr]:
    """The variables of one kind that the roots read, in order of appearance."""
    parts = walk(roots, lambda e: kind in e.kinds)
    return [part for part in parts if part.op == "var" and part.data[0] == kind]


def staircase(part: Expr) -> Expr:
    """For a `floor` or a `mod`: the quantity at whose whole values it jumps."""
    return part.args[0] if part.op == "floor" else part.args[0] / part.args[1]


def derivative(roots: Iterable[Expr], variable: Expr) -> list[Expr]:
    """Partial derivatives, within the branch that each `if`, `min` and `max` takes."""
    roots = list(roots)
    kind = variable.data[0]
    slopes = {variable: ONE}
    for part in walk(roots, lambda e: kind in e.kinds):
        inner = [slopes.get(arg, ZERO) for arg in part.args]
        if part.op not in PIECEWISE_CONSTANT and any(slope is not ZERO for slope in inner):
            slopes[part] = _chain_rule(part, inner)
    return [slopes.get(root, ZERO) for root in roots]


def _chain_rule(part: Expr, slopes: list[Expr]) -> Expr:
    a, da = part.args[0], slopes[0]
    b, db = part.args[-1], slopes[-1]
    match part.op:
        case "add" | "sub" | "neg":
            return make(part.op, *slopes)
        case "mul":
            return da * b + a * db
        case "weigh":
            return make("weigh", da, b) + make("weigh", a, db)
        case "div":
            return (da - part * db) / b
        case "pow":
            # weigh keeps 0 * inf out where an exponent, a slope or the power itself is zero.
            through_base = make("weigh", da * b, make("pow", a, b - 1))
            return through_base + make("weigh", part * db, make("log", a))
        case "min":
            return where(make("gt", a, b, data=CONTINUOUS), db, da)
        case "max":
            return where(make("gt", a, b, data=CONTINUOUS), da, db)
        case "mod":
            return da - db * make("floor", a / b)
        case "series":
            return ZERO if part.data.stepped else make("series", a, data=part.data.slope) * da
        case "if":
            return where(a, slopes[1], slopes[2])
        case "abs":
            return where(make("gt", 0, a, data=CONTINUOUS), -da, da)
        case "exp":
            return part * da
        case "log":
            return da / a
        case "sqrt":
            return make("weigh", da, 0.5 / part)
        case "sin":
            return make("cos", a) * da
        case "cos":
            return -make("sin", a) * da
        case "tanh":
            return (1 - part * part) * da
    raise NotDifferentiableError(part.op)


def expand(root: Expr, kind: str, keep: Callable[[Expr], bool] = lambda _: False) -> Terms:
    """The root as a sum of coefficient * basis, where only the bases read variables of `kind`.

    Parts that `keep` accepts stay whole.
    """
    done: dict[Expr, Terms] = {}
    for part in walk([root], lambda e: kind in e.kinds and not keep(e)):
        if kind not in part.kinds:
            done[part] = {ONE: part}
        else:
            terms = None if keep(part) else _expand_one(part, [done[a] for a in part.args])
            terms = {part: ONE} if terms is None else terms
            done[part] = {basis: value for basis, value in terms.items() if value is not ZERO}
    return done[root]


def _expand_one(part: Expr, args: list[Terms]) -> Terms | None:
    match part.op:
        case "add" | "sub":
            return _termwise(args, lambda a, b: make(part.op, a, b))
        case "neg":
            return _termwise(args, lambda a: -a)
        case "if" if set(args[0]) <= {ONE}:
            return _termwise(args[1:], lambda yes, no: where(part.args[0], yes, no))
        case "div" if set(args[1]) <= {ONE}:
            return _termwise(args[:1], lambda a: a / part.args[1])
        case "div":
            return {basis / part.args[1]: value for basis, value in args[0].items()}
        case "mul" | "weigh":
            return _product(part.op, args[0], args[1])
        case "pow" if part.args[1].op == "const" and part.args[1].data == 2:
            return _product("mul", args[0], args[0])
    return None


def _termwise(sums: list[Terms], rule: Callable[..., Expr]) -> Terms:
    bases = dict.fromkeys(basis for terms in sums for basis in terms)
    return {basis: rule(*(terms.get(basis, ZERO) for terms in sums)) for basis in bases}


def _product(op: str, left: Terms, right: Terms) -> Terms | None:
    if min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_PRODUCT_TERMS:
        return None
    terms: Terms = {}
    for first, a in left.items():
        for second, b in right.items():
            basis = _basis_product(first, second)
            terms[basis] = terms.get(basis, ZERO) + make(op, a, b)
    return terms


def _basis_product(first: Expr, second: Expr) -> Expr:
    """Keeps a quotient outermost, so that q * (1 / d) and q / d are the same basis."""
    if second.op == "div":
        first, second = second, first
    return (first.args[0] * second) / first.args[1] if first.op == "div" else first * second


def is_affine(terms: Terms) -> bool:
    return all(basis is ONE or basis.op == "var" for basis in terms)


def magnitude(root: Expr) -> Expr:
    """The sum of the absolute values of a sum's terms: the scale of its rounding error."""
    done: dict[Expr, Expr] = {}
    additive = ("add", "sub", "neg")
    for part in walk([root], lambda e: e.op in additive):
        if part.op not in additive:
            done[part] = make("abs", part)
        else:
            first, *rest = (done[arg] for arg in part.args)
            done[part] = first + rest[0] if rest else first
    return done[root]
