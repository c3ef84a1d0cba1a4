"""Rates rearranged so that interval arithmetic bounds them tightly and cheaply.

A *feature* is a largest part of a formula that reads one individual's traits and the inputs alone.
Its least and greatest values among the living are tracked, so a function of one's own traits is
bounded without slack, however it is written and whatever it does where nobody lives.
"""

from __future__ import annotations

from collections.abc import Iterable

from abm.codegen.routines import PERSONAL
from abm.expressions.graph import ZERO, Expr, combine, make, substitute, walk
from abm.model.resolve import state

_MOST_FACTORS = 64


def features(root: Expr, role: str) -> list[Expr]:
    own = {role, "input"}
    parts = walk([root], lambda e: role in e.kinds and not e.kinds <= own)
    return [part for part in parts if role in part.kinds and part.kinds <= own]


def gathered(root: Expr) -> Expr:
    """Outer products regrouped, so that `p * prey * (1 - p)` has the one feature `p * (1 - p)`."""
    done: dict[Expr, Expr] = {}

    def is_outer(part: Expr) -> bool:
        return part.op in ("add", "sub") and bool(part.kinds & PERSONAL)

    for part in walk([root], is_outer):
        if is_outer(part):
            done[part] = make(part.op, *(done[arg] for arg in part.args))
        else:
            done[part] = _regrouped(part) if part.kinds & PERSONAL else part
    return done[root]


def _regrouped(product: Expr) -> Expr:
    by_kinds: dict[frozenset[str], list[Expr]] = {}
    pending = [product]
    while pending and len(pending) + sum(map(len, by_kinds.values())) < _MOST_FACTORS:
        part = pending.pop()
        if part.op == "mul" and part.args[0] is not part.args[1] and _is_mixed(part):
            pending += reversed(part.args)
        else:
            by_kinds.setdefault(_sort(part), []).append(part)
    if pending:
        return product
    return combine("mul", (combine("mul", by_kinds[k]) for k in sorted(by_kinds, key=sorted)))


def _sort(part: Expr) -> frozenset[str]:
    """The kinds of variable that range, and "state" if it changes from event to event."""
    ranging = part.kinds & (PERSONAL | {"time"})
    steady = part.kinds <= ranging | {"input"}
    return ranging if ranging and steady else ranging | {"state"}


def _is_mixed(part: Expr) -> bool:
    return len(_sort(part)) > 1


def without_guards(roots: Iterable[Expr]) -> list[Expr]:
    """Running sums need no test for an empty population, since they are then exactly zero."""
    roots = list(roots)
    guarded = {
        part: part.args[1] for part in walk(roots) if part.op == "if" and _is_guard(*part.args)
    }
    return substitute(roots, guarded)


def _is_guard(test: Expr, yes: Expr, no: Expr) -> bool:
    is_sum = yes.op == "var" and yes.data[0] == "moment"
    return is_sum and test is state(yes.data[1][0]) and no is ZERO
