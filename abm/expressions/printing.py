"""Expressions in symbols as text, in the notation of scenario files."""

from __future__ import annotations

from abm.expressions.graph import ZERO, Expr

TESTS = frozenset({"gt", "ge", "eq", "and", "or", "not"})

_OR, _AND, _NOT, _COMPARISON, _SUM, _SIGNED, _PRODUCT, _POWER, _ATOM = range(9)
# The sign, how tightly it binds, and how tightly its left and right sides must.
_INFIX = {
    "or": (" or ", _OR, _OR, _OR),
    "and": (" and ", _AND, _AND, _AND),
    "gt": (" > ", _COMPARISON, _SUM, _SUM),
    "ge": (" >= ", _COMPARISON, _SUM, _SUM),
    "eq": (" == ", _COMPARISON, _SUM, _SUM),
    "add": (" + ", _SUM, _SUM, _PRODUCT),
    "sub": (" - ", _SUM, _SUM, _PRODUCT),
    "mul": (" * ", _PRODUCT, _PRODUCT, _PRODUCT),
    "div": (" / ", _PRODUCT, _PRODUCT, _POWER),
    "pow": ("^", _POWER, _ATOM, _ATOM),
}


def number_text(value: float) -> str:
    return f"{value:.12g}"


def written(formula: Expr, tightness: int = _OR) -> str:
    """The text of a formula that `symbols.abbreviate` has kept small."""
    text, binds = _text(formula)
    return text if binds >= tightness else f"({text})"


def _text(part: Expr) -> tuple[str, int]:
    op, args = part.op, part.args
    if op == "const":
        return number_text(part.data), _SIGNED if part.data < 0 else _ATOM
    if op == "name":
        return part.data, _ATOM
    if op in _INFIX:
        sign, binds, left, right = _INFIX[op]
        if op in ("gt", "ge") and args[0].op == "const":
            sign, args = sign.replace(">", "<"), args[::-1]
            if args[0].op == "neg" and args[1] is ZERO:
                sign, args = sign.replace("<", ">"), (*args[0].args, ZERO)
        return written(args[0], left) + sign + written(args[1], right), binds
    if op == "neg":
        return "-" + written(args[0], _PRODUCT), _SIGNED
    if op == "not":
        return "not " + written(args[0], _NOT), _NOT
    if op == "min" and args[0].op == "max" and args[0].args[1].op == args[1].op == "const":
        op, args = "clip", (*args[0].args, args[1])
    texts = [written(arg) for arg in args]
    if op == "if" and args[0].op not in TESTS:
        texts[0] = written(args[0], _SUM) + " != 0"
    return f"{op}({', '.join(texts)})", _ATOM
