"""Make rates cheap: gather each product's uniform factors into one constant.

This reorders arithmetic, so it stops wherever the last bit can matter: inside comparisons, and
under functions with a restricted domain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from abm.expressions.graph import ONE, ZERO, Expr, combine, make, walk, where
from abm.model.resolve import SIZE

_FOLDED = {"add", "sub", "mul", "div", "neg", "weigh", "min", "max", "abs", "step", "if", "exp"}
_KEEPS_FINITE = {"add", "sub", "mul", "neg", "weigh", "min", "max", "abs", "floor", "if", "step"}
_ALWAYS_FINITE = {"var", "gt", "ge", "eq", "and", "or", "not"}
_KEEPS_SIGN = {"add", "mul", "div", "weigh", "min", "max", "if", "pow"}
_UNSIGNED = {"abs", "exp", "sqrt", "step", "gt", "ge", "eq", "and", "or", "not"}
_WORTH_A_BRANCH = 8


@dataclass(frozen=True)
class _Product:
    """scale * rest, or 0 where `gate` is. `off` is a uniform condition that makes it 0 too."""

    scale: Expr
    rest: Expr
    gate: Expr = ONE
    off: Expr = ZERO


class ConstantFolder:
    """Folds expressions one after another, sharing their common parts."""

    def __init__(self) -> None:
        self._products: dict[Expr, _Product] = {}
        self._exact: dict[Expr, Expr] = {}
        self._finite: dict[Expr, bool] = {}

    def value(self, root: Expr) -> Expr:
        return self._plain(self._product(root))

    def rate(self, root: Expr) -> Expr:
        """Like `value`, but an infinite or NaN rate may come out negative: invalid all the same."""
        product = self._product(root)
        scale = where(make("gt", math.inf, make("abs", product.scale)), product.scale, -1)
        gate = ONE if self._is_finite(product.rest) else product.gate
        rate = where(gate, scale * product.rest, 0)
        costly = len(walk([product.rest], lambda e: not e.uniform)) >= _WORTH_A_BRANCH
        return where(product.off, 0, rate) if costly else rate

    def _product(self, root: Expr) -> _Product:
        known = self._products
        for part in walk([root], lambda e: e not in known and not e.uniform and e.op in _FOLDED):
            if part not in known:
                known[part] = self._fold(part)
        return known[root]

    def _fold(self, part: Expr) -> _Product:
        if part.uniform:
            return _Product(part, ONE, off=make("eq", part, 0) if part is not SIZE else ZERO)
        if part.op not in _FOLDED:
            return _Product(ONE, self._faithful(part))
        a, b = self._products[part.args[0]], self._products[part.args[-1]]
        match part.op:
            case "neg":
                return _Product(-a.scale, a.rest, a.gate, a.off)
            case "mul":
                return _Product(
                    a.scale * b.scale, a.rest * b.rest, _both(a.gate, b.gate), _either(a.off, b.off)
                )
            case "weigh":
                gate = a.rest if a.rest.kinds <= {"state"} and a.off is ZERO else self._plain(a)
                scale = make("weigh", a.scale, b.scale)
                return _Product(scale, a.rest * b.rest, _both(gate, b.gate), _either(a.off, b.off))
            case "div" if b.rest is ONE and b.gate is ONE:
                return _Product(a.scale / b.scale, a.rest, a.gate, a.off)
            case "div":
                quotient = a.rest / where(b.gate, b.rest, 0)
                if (constant := self._constant_case(part.args[1])) and b.scale is ONE:
                    quotient = where(constant[0], a.rest * (1 / constant[1]), quotient)
                return _Product(a.scale / b.scale, quotient, a.gate, a.off)
            case "add" | "sub" if a.scale is b.scale and a.gate is b.gate is ONE:
                return _Product(
                    a.scale, make(part.op, a.rest, b.rest), off=a.off if a.off is b.off else ZERO
                )
            case "if":
                test, yes, no = part.args
                chosen = where(self._faithful(test), self.value(yes), self.value(no))
                offs = self._products[yes].off, b.off
                return _Product(ONE, chosen, off=ZERO if ZERO in offs else _both(*offs))
        whole = make(part.op, *map(self.value, part.args), data=part.data)
        off = (
            _either(*(p.off for p in (a, b) if p.scale is not ZERO))
            if part.op == "max" and ZERO in part.args
            else ZERO
        )
        return _Product(ONE, whole, off=off)

    def _constant_case(self, divisor: Expr) -> tuple[Expr, Expr] | None:
        """(condition, value) for a sum such as 1 + a * h * x, which is uniform when h is 0."""
        if divisor.op != "add":
            return None
        fixed, moving = sorted(divisor.args, key=lambda term: not term.uniform)
        off = self._products[moving].off
        return (off, fixed) if fixed.uniform and off is not ZERO else None

    def _plain(self, product: _Product) -> Expr:
        value = product.scale * product.rest
        return value if self._is_finite(value) else where(product.gate, value, 0)

    def _faithful(self, root: Expr) -> Expr:
        """The same arithmetic, but for powers, whose usual exponents get short cuts."""
        known = self._exact
        for part in walk([root], lambda e: e not in known and not e.uniform):
            if part in known:
                continue
            if part.uniform or not part.args:
                known[part] = part
                continue
            args = [known[arg] for arg in part.args]
            if part.op == "pow" and args[1].uniform:
                known[part] = _power(*args)
            elif part.op == "weigh" and self._is_finite(args[1]):
                known[part] = args[0] * args[1]
            else:
                known[part] = make(part.op, *args, data=part.data)
        return known[root]

    def _is_finite(self, root: Expr) -> bool:
        known = self._finite
        for part in walk([root], lambda e: e not in known):
            if part in known:
                continue
            if part.op == "const":
                known[part] = math.isfinite(part.data)
            elif part.op == "div":
                known[part] = known[part.args[0]] and part.args[1] is SIZE
            else:
                inherited = part.op in _KEEPS_FINITE and all(known[arg] for arg in part.args)
                known[part] = inherited or part.op in _ALWAYS_FINITE
        return known[root]


def never_negative(roots: Sequence[Expr], counts: Sequence[Expr]) -> list[Expr]:
    """For each root, a uniform condition under which it is not negative; ZERO if none is known."""
    sure = dict.fromkeys(counts, ONE)
    for part in walk(roots, lambda e: not e.uniform):
        if part.uniform:
            sure[part] = make("ge", part, 0)
        elif part.op in _UNSIGNED or (part.op == "max" and ZERO in part.args):
            sure[part] = ONE
        elif part.op in _KEEPS_SIGN:
            needs = [sure[arg] for arg in part.args[part.op == "if" :]]
            sure[part] = ZERO if ZERO in needs else reduce(_both, needs)
        else:
            sure.setdefault(part, ZERO)
    return [sure[root] for root in roots]


def _both(first: Expr, second: Expr) -> Expr:
    return (
        second if first is ONE else first if second in (ONE, first) else make("and", first, second)
    )


def _either(*conditions: Expr) -> Expr:
    return combine("or", [each for each in dict.fromkeys(conditions) if each is not ZERO])


def _power(base: Expr, exponent: Expr) -> Expr:
    shortcuts: Sequence[tuple[float, Expr]] = (
        (1, base),
        (2, base * base),
        (0, ONE),
        (0.5, make("sqrt", base)),
        (-0.5, 1 / make("sqrt", base)),
        (3, base * base * base),
        (-1, 1 / base),
    )
    result = make("pow", base, exponent)
    for value, shortcut in reversed(shortcuts):
        result = where(make("eq", exponent, value), shortcut, result)
    return result
