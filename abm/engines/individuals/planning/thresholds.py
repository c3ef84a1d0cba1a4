"""Sums such as `sum(fish, age > 2)` as running totals, where each would take a pass over everybody.

Passing that age becomes a delayed reaction that does nothing but spend its timer. The test then
reads the timer, which changes only at an event, as a trait does.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

from abm.expressions.algebra import expand, is_affine, variables
from abm.expressions.graph import ONE, ZERO, Expr, clip, make, substitute, total, var, walk
from abm.model.resolve import BORN, TIME, state
from abm.model.system import Reaction

_AGE, _BIRTH = var("age"), var("member", BORN)
_OWN = {"member", "input"}
_NEVER = 1e300


def timer_of(reaction: Reaction) -> str:
    """The name of a delayed reaction's column."""
    return f"timer of {reaction.event}"


def with_thresholds(
    reactions: Sequence[Reaction], present: Collection[int], changing: Collection[Expr]
) -> list[Reaction]:
    """Followed by the passings, which are no events of the scenario. `changing` may be inputs."""
    passings: dict[tuple[int, Expr], Reaction] = {}
    formulas = [e for each in reactions for e in (each.intensity, each.offspring)]
    running = {}
    for part in walk(formulas):
        if part.op == "each" and part.data[0] in present and "time" in part.kinds:
            needed = dict(passings)
            if (found := _running_sum(part, needed, changing)) is not None:
                running[part], passings = found, needed
    if not running:
        return [*reactions]
    new = iter(substitute(formulas, running))
    rewritten = [replace(each, intensity=next(new), offspring=next(new)) for each in reactions]
    return [*rewritten, *passings.values()]


def _running_sum(
    loop: Expr, passings: dict[tuple[int, Expr], Reaction], changing: Collection[Expr]
) -> Expr | None:
    """None if the loop is still needed."""
    population, body = loop.data
    (body,) = substitute([body], {var("context", i): arg for i, arg in enumerate(loop.args)})
    tests = {}
    for part in walk([body]):
        if part.op == "each":
            return None
        if part.op in ("gt", "ge") and (line := _line(part, changing)):
            age, rising = line
            if (population, age) not in passings:
                passings[population, age] = _passing(population, age, len(passings))
            passed = make("ge", var("member", timer_of(passings[population, age])), math.inf)
            tests[part] = passed if rising else make("not", passed)
    terms = expand(substitute([body], tests)[0], "member", lambda e: e.kinds <= _OWN)
    if not all(basis.kinds <= _OWN for basis in terms):
        return None
    return total(
        make("weigh", state(population) if e is ONE else var("moment", (population, e)), value)
        for e, value in terms.items()
    )


def _line(test: Expr, changing: Collection[Expr]) -> tuple[Expr, bool] | None:
    """The age at which the test turns, and whether it turns true, if that is fixed for life."""
    (level,) = substitute([test.args[0] - test.args[1]], {TIME - _BIRTH: _AGE})
    parts = set(walk([level]))
    if level.kinds - _OWN != {"age"} or _BIRTH in parts or not parts.isdisjoint(changing):
        return None
    terms = expand(level, "age")
    if not is_affine(terms) or (slope := terms.get(_AGE, ZERO)).op != "const" or slope is ZERO:
        return None
    return -terms.get(ONE, ZERO) / slope, slope.data > 0


def _passing(population: int, age: Expr, number: int) -> Reaction:
    wait = clip(age - (TIME - _BIRTH), 0, _NEVER)
    (delay,) = substitute([wait], {e: var("actor", e.data[1]) for e in variables([wait], "member")})
    name = f"threshold #{number + 1}"
    return Reaction(name, population, None, ZERO, ZERO, None, False, False, None, delay=delay)
