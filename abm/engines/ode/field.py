"""The mean field's right-hand side, compiled, in the coordinates that it is solved in.

A population's coordinate is its log density, or while it is at or near zero the density in a `unit`
of its own. Lagging traits and tallies follow, unchanged.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from abm.codegen.function import Function
from abm.codegen.llvm.link import shared
from abm.engines.ode.switches import FREE, TIED, find_switches, held, mode
from abm.expressions.algebra import CONTINUOUS, NotDifferentiableError, derivative
from abm.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    combine,
    make,
    substitute,
    total,
    var,
    walk,
    where,
)
from abm.model.channels import drift, effect, failed, growth_and_inflow, total_rate
from abm.model.resolve import TIME
from abm.model.system import System

ROUNDING = 1e-13
"""A guard this small beside its scale is zero."""
_SMALLEST_LOG = -690.0
_FLOORS, _GAP = (-300.0, -430.0, -560.0), 65.0
_OVERSHOOT = 1e-7
"""How far below zero, relative to the rates, the solver's own error may take one."""
_DIFFERENCE_STEP = 1e-6

LIFT, DURATION = var("input", "lift"), var("input", "duration")
"""Inputs of a field, with each `unit`. LIFT is 0, except to see whether the floors matter."""


def unit(population: int) -> Expr:
    return var("input", ("unit", population))


class Field:
    """Two functions of (coordinates, time, whether each population is in logs, switches' modes).

    `velocity` gives the coordinates' rates of change. `survey` gives those and then, as its slices
    say, each guard, its scale, rate of change and margin, the traits, two flags and the states.
    """

    def __init__(self, system: System) -> None:
        self.width, populations = len(system.states), system.populations
        point = [var("coordinate", i) for i in range(self.width)]
        in_logs = [var("in logs", i) for i in range(populations)]
        growth, inflow = growth_and_inflow(system)
        self.fed = [each is not ZERO for each in inflow]
        states = point.copy()
        for i, density in enumerate(densities(point, in_logs, LIFT)):
            # Presence is a switch, as rates may jump at zero: arrivals can meet a constant harvest.
            present = make("gt", where(in_logs[i], 1, point[i]), 0)
            few = make("max", point[i] * unit(i), math.exp(_SMALLEST_LOG))
            states[i] = where(in_logs[i], density, where(present, few, 0) if self.fed[i] else 0)
        plain = drift(system)
        in_states = [
            where(
                in_logs[i],
                growth[i] + (inflow[i] / system.states[i] if self.fed[i] else 0),
                plain[i] / unit(i),
            )
            for i in range(populations)
        ]
        in_states += [
            *plain[populations:],
            *system.reported.values(),
            invalid(system),
            system.several,
        ]
        outputs = substitute(in_states, dict(zip(system.states, states, strict=True)))
        # The solver stops at those that the time alone trips, and need not look for them.
        switches = [e for e in find_switches(outputs[: self.width]) if not e.clocked]
        self.switches = count = len(switches)
        self.searches = any(part.op == "solve" for part in walk(outputs[: self.width]))
        surfaces = [*(each.guard for each in switches), *(each.scale for each in switches)]
        outputs = held(
            [*outputs[: self.width], *surfaces, *outputs[self.width :], *states], switches
        )
        velocity, guards = outputs[: self.width], outputs[self.width : self.width + count]
        split = self.width + 2 * count
        arguments = [*point, TIME, *in_logs, *map(mode, range(count))]
        self.velocity = Function(velocity, arguments)
        margins = map(_margin, guards, outputs[self.width + count : split], map(mode, range(count)))
        speeds = _along(guards, point, velocity)
        self.survey = Function([*outputs[:split], *speeds, *margins, *outputs[split:]], arguments)
        self.guards, self.scales, self.speeds, self.margins = (
            slice(self.width + k * count, self.width + (k + 1) * count) for k in range(4)
        )
        self.traits = slice(self.margins.stop, self.margins.stop + len(system.reported))
        self.invalid, self.several = self.traits.stop, self.traits.stop + 1
        self.states = slice(self.traits.stop + 2, None)
        self.in_logs = slice(self.width + 1, self.width + 1 + populations)
        self.modes = slice(self.in_logs.stop, None)


def densities(point: Sequence[Expr], in_logs: Sequence[Expr], lift: Expr = ZERO) -> list[Expr]:
    """Of the populations in logs, as rates read them. The others' are 0.

    Those too rare to multiply in a double are lifted together to a floor, which keeps their ratios.
    Any that are negligible even beside them go to the next floor, and so stay negligible.
    """
    logs = [where(logged, x, -math.inf) for x, logged in zip(point, in_logs, strict=False)]
    for floor in (each + lift for each in _FLOORS):
        deep = [make("gt", floor + _GAP, each, data=CONTINUOUS) for each in logs]
        pairs = list(zip(deep, logs, strict=True))
        top = make("min", combine("max", [where(d, x, -math.inf) for d, x in pairs]), floor)
        logs = [where(d, x - top + floor, x) for d, x in pairs]
    lowest = (_SMALLEST_LOG + lift * (i + 1) / len(logs) for i in range(len(logs)))
    return [
        where(logged, make("exp", make("max", each, least)), 0)
        for logged, each, least in zip(in_logs, logs, lowest, strict=True)
    ]


def lifted(logs: Iterable[float]) -> bool:
    """Whether any of these log densities may be on a floor."""
    return min(logs) < _FLOORS[0]


def _margin(guard: Expr, scale: Expr, side: Expr) -> Expr:
    """Negative once the guard has left the side that its switch is held on."""
    signed = where(make("eq", side, TIED), -make("abs", guard), guard * (2 * side - 1))
    margin = signed + ROUNDING * scale
    watched = make("and", make("eq", margin, margin), make("not", make("eq", side, FREE)))
    return where(watched, margin, math.inf)


def invalid(system: System) -> Expr:
    """Nonzero where a rate is negative or undefined, or a trait is out of its range."""
    rates = [total_rate(reaction) for reaction in system.reactions]
    overall = total(make("abs", rate) for rate in rates)
    sizes = _uncancelled(rates)
    acting = [effect(each, each.offspring) for each in system.reactions]
    shared = total(make("abs", rate) for rate, acts in zip(rates, acting, strict=True) if acts)
    slack = [rate + _OVERSHOOT * size for rate, size in zip(rates, sizes, strict=True)]
    signed = make("ge", combine("min", slack), -_OVERSHOOT * shared)
    valid = make("and", signed, make("gt", math.inf, overall))
    return make("or", make("not", valid), failed(system))


def _uncancelled(rates: Sequence[Expr]) -> list[Expr]:
    """Their sizes if no terms cancelled, as those of 1 - x / K and log(K / x) do at K."""
    passed_on = ("add", "sub", "neg", "mul", "weigh", "div", "if", "tanh")
    done: dict[Expr, Expr] = {}
    for part in walk(rates, lambda e: e.op in passed_on):
        if part.op not in passed_on:
            done[part] = make("abs", part) + (ONE if part.op in ("log", "sin", "cos") else ZERO)
            continue
        sizes = [done[each] for each in part.args]
        if part.op in ("mul", "weigh"):
            done[part] = make(part.op, *sizes)
        elif part.op == "div":
            done[part] = sizes[0] / make("abs", part.args[1])
        elif part.op == "if":
            done[part] = where(part.args[0], *sizes[1:])
        elif part.op == "tanh":
            done[part] = make("min", sizes[0], 1)
        else:
            done[part] = total(sizes)
    return [done[each] for each in rates]


def _along(guards: Sequence[Expr], point: Sequence[Expr], velocity: Sequence[Expr]) -> list[Expr]:
    """The guards' rates of change along the flow."""
    elapsed = var("elapsed")
    moved = {each: each + elapsed * speed for each, speed in zip(point, velocity, strict=True)}
    later = substitute(guards, moved | {TIME: TIME + elapsed})
    try:
        return substitute(derivative(later, elapsed), {elapsed: ZERO})
    except NotDifferentiableError:
        step = _DIFFERENCE_STEP / (total(make("abs", each) for each in velocity) + 1 / DURATION)
        ahead, behind = (substitute(later, {elapsed: each}) for each in (step, -step))
        return [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]


field = shared(Field, 32)
