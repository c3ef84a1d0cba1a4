"""The moment at which a path that moves smoothly first meets a condition.

Interval arithmetic clears whole stretches of a step, so that a narrow window or a peak that only
just passes a threshold is not stepped over. It also runs uncompiled, as the driver does.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from abm.codegen.llvm.link import shared
from abm.codegen.loops.intrinsics import compiled_protocol, jitable
from abm.codegen.routines import NO_CODE, Routines, perform
from abm.engines.agenda import HEADER, NOW, STATE, Layout
from abm.expressions.graph import ZERO, Expr, make, var, walk
from abm.expressions.intervals import bounds
from abm.model.changes.callbacks import When, reads_populations
from abm.model.process import Process, build_process
from abm.model.resolve import TIME
from abm.model.spec import Spec

LEAST_DENSITY = 1e-300
"""Conditions read no less of a population that is there, or underflow would pass for its loss."""

UNWATCHED = 1e-3  # of the first step after a halt, which is itself very short

_EQUAL = 1e-10
_MOST_TRIES, _NARROW, _NARROWEST = 300, 2.0**-6, 2.0**-44
_END = var("cell", "end")


class Curve(Protocol):
    def place(self, time: float) -> None:
        """Put this time and the states that go with it in the driver's cells."""


compiled_protocol(Curve)


class Watch(NamedTuple):
    """Routines that flag whether a condition is `met`, and whether it is `possible` in a box.

    From the cell `box` on stand the `width` states' lows, their highs, and the box's last time.
    """

    met: int
    possible: int
    constants: np.ndarray
    box: int
    width: int


@lru_cache(maxsize=32)
def mean_field_process(spec: Spec) -> Process:
    """The process whose conditions on populations are left to `first_met`, whatever they read."""
    process = build_process(spec)
    callbacks = (
        replace(each, trigger=When(_reachable(each.trigger.formula), each.trigger.armed, True))
        if each.trigger in process.conditions and isinstance(each.trigger, When)
        else each
        for each in process.callbacks
    )
    return replace(process, callbacks=tuple(callbacks))


def _reachable(formula: Expr) -> Expr:
    """A path passes through an equality between two doubles, so that is widened a little."""
    done: dict[Expr, Expr] = {}
    for part in walk([formula]):
        args = [done[each] for each in part.args]
        if part.op == "eq" and reads_populations(part):
            a, b = args
            slack = _EQUAL * make("min", make("abs", a), make("abs", b))
            done[part] = make("and", make("ge", a + slack, b), make("ge", b + slack, a))
        else:
            done[part] = part if args == [*part.args] else make(part.op, *args, data=part.data)
    return done[formula]


def box_layout(process: Process) -> Layout:
    """The cells that a watch needs, straight after the variables."""
    ends = (var(side, each) for side in ("low", "high") for each in process.system.states)
    return Layout((*ends, _END))


def watch(process: Process) -> tuple[Watch, Routines]:
    """Its addresses are valid while the routines are held."""
    states, box = tuple(process.system.states), box_layout(process).cells
    code, met, possible = _compiled(process.symbols, states, box, process.alert)
    constants = code.constants(process.inputs(mean_field=True))
    return Watch(met, possible, constants, STATE + len(process.symbols), len(states)), code


def _compile(
    symbols: tuple[Expr, ...], states: tuple[Expr, ...], box: tuple[Expr, ...], alert: Expr
) -> tuple[Routines, int, int]:
    code = Routines((), [*HEADER, *symbols, *box])
    if alert is ZERO:
        return code, NO_CODE, NO_CODE
    ranges = {each: (box[i], box[len(states) + i]) for i, each in enumerate(states)}
    ((_, possible),) = bounds([make("not", make("not", alert))], ranges | {TIME: (TIME, _END)})
    numbers = [code.add({}, alert), code.add({}, possible)]
    addresses = code.link()[numbers].tolist()
    return code, addresses[0], addresses[1]


_compiled = shared(_compile, 32)


@jitable
def first_met(curve: Any, cells: np.ndarray, watch: Watch, start: float, end: float) -> float:
    """The first time in this step at which a condition holds, or infinity."""
    clear, span = start, end - start
    for _ in range(_MOST_TRIES):
        ahead = min(clear + span, end)
        if not _possible(curve, cells, watch, clear, ahead):
            if ahead == end:
                return math.inf
            clear, span = ahead, 2 * span
        elif span <= _NARROW * (end - start) and _met(curve, cells, watch, ahead):
            return _halve(curve, cells, watch, clear, ahead)
        elif span < _NARROWEST * (end - start):
            break  # the bounds cannot tell, as on a path that runs along a threshold
        else:
            span /= 2
    return _halve(curve, cells, watch, clear, end) if _met(curve, cells, watch, end) else math.inf


@jitable
def _met(curve: Any, cells: np.ndarray, watch: Watch, time: float) -> bool:
    curve.place(time)
    return perform(watch.met, cells, watch.constants)


@jitable
def _halve(curve: Any, cells: np.ndarray, watch: Watch, before: float, after: float) -> float:
    for _ in range(60):
        middle = 0.5 * (before + after)
        if not before < middle < after:
            break
        if _met(curve, cells, watch, middle):
            after = middle
        else:
            before = middle
    return after


@jitable
def _possible(curve: Any, cells: np.ndarray, watch: Watch, start: float, end: float) -> bool:
    low, high = watch.box, watch.box + watch.width
    for first, time in ((low, start), (high, end)):
        curve.place(time)
        for i in range(watch.width):
            cells[first + i] = cells[STATE + i]
    curve.place(0.5 * (start + end))
    for i in range(watch.width):
        a, b = cells[low + i], cells[high + i]
        bend = cells[STATE + i] - 0.5 * (a + b)
        turn = 2 * bend if 8 * abs(bend) > abs(b - a) else 0.0  # it may turn back in between
        cells[low + i], cells[high + i] = min(a, b) + min(turn, 0.0), max(a, b) + max(turn, 0.0)
    cells[NOW], cells[high + watch.width] = start, end
    return perform(watch.possible, cells, watch.constants)
