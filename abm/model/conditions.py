"""What can be told of a user's condition before any run, and the stops that watch for it."""

from __future__ import annotations

import math

from abm.expressions.algebra import expand
from abm.expressions.graph import ONE, ZERO, Expr, const, evaluate, make, walk
from abm.expressions.intervals import bounds
from abm.model.changes.callbacks import StopCondition
from abm.model.process import COUNT, TALLY, Process
from abm.model.resolve import TIME
from abm.model.sites import leaves

_UNBOUNDED = frozenset({"moment", "everywhere"})


def stops_for(process: Process, condition: Expr) -> list[StopCondition]:
    """One for each alternative of a parsed condition.

    A threshold on a total becomes just that, so it shares code and theory with `invade`.
    """
    parts = [part for part in walk([condition], lambda e: e.op == "or") if part.op != "or"]
    alternatives = [part for part in parts if part.op != "const" or part.data] or [condition]
    return [_on_a_total(process, e) or StopCondition(formula=e) for e in alternatives]


def _on_a_total(process: Process, condition: Expr) -> StopCondition | None:
    test = process.system.read(condition)
    if test.op not in ("gt", "ge", "eq"):
        return None
    terms = expand(test.args[0] - test.args[1], "state")
    offset, counts = terms.pop(ONE, ZERO), [process.symbols[i] for i in process.places(COUNT)]
    slopes = {*terms.values()}
    if len(slopes) != 1 or not terms.keys() <= {*counts}:
        return None
    if not all(map(process.is_fixed, (*slopes, offset))):
        return None
    values = process.inputs() | dict.fromkeys(counts, 0.0)
    slope, constant = map(float, evaluate([*slopes, offset], values))
    if not slope or not abs(constant / slope) < 2.0**52:
        return None

    def holds(count: int) -> bool:
        return bool(evaluate([test], values | {next(iter(terms)): float(count)})[0])

    members, near = tuple(sorted(each.data[1] for each in terms)), round(-constant / slope)
    met = [count for count in range(max(near - 2, 0), near + 3) if holds(count)]
    if not met or (test.op == "eq" and met != [0]):
        return None
    if slope > 0 and test.op != "eq":
        return StopCondition(members, high=met[0])
    return StopCondition(members, low=met[-1])


def never_true(process: Process, condition: Expr) -> bool:
    """By interval arithmetic, over the run's times and all counts up to the cap."""
    spec, test = process.spec, process.system.read(condition)
    anything = const(-math.inf), const(math.inf)
    ranges = dict.fromkeys([*process.symbols, *leaves([test], _UNBOUNDED)], anything)
    for place in process.places(COUNT):
        most = math.floor(spec.cap) + 1 if place in process.ever_present else 0
        ranges[process.symbols[place]] = ZERO, const(most)
    ranges |= {process.symbols[place]: (ZERO, anything[1]) for place in process.places(TALLY)}
    ranges[TIME] = const(spec.start), const(spec.until)
    ranges |= {part: anything for part in walk([test]) if part.op == "each"}
    ((_, possible),) = bounds([make("not", make("not", test))], ranges)
    return bool(evaluate([possible], process.inputs())[0] == 0)
