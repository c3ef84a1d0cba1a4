"""The mean field's right-hand side, compiled, in the coordinates that it is solved in.

A population's coordinate is its log density, or the density itself while it is at or near zero.
Lagging traits follow, unchanged.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from abm.engines.mean_field.switches import FREE, TIED, find_switches, held, mode
from abm.engines.native.function import Function
from abm.engines.native.link import shared
from abm.model.algebra import NotDifferentiableError, derivative
from abm.model.channels import drift, failed, growth_and_inflow, total_rate
from abm.model.expr import ZERO, Expr, combine, make, substitute, total, var, walk, where
from abm.model.resolve import TIME
from abm.model.system import System

ROUNDING = 1e-13
"""A guard this small beside its scale is zero."""
_SMALLEST_LOG = -690.0
_SMALLEST_SPECIES_LOG = -300.0
_OVERSHOOT = 1e-7
"""How far below zero, relative to all rates, the solver's own error may take a rate."""
_DIFFERENCE_STEP = 1e-6


class Field:
    """Two functions of (coordinates, time, whether each population is in logs, switches' modes).

    `velocity` gives the coordinates' rates of change. `survey` gives those and then, as its slices
    say, each guard, its scale, rate of change and margin, the traits, two flags and the states.
    """

    def __init__(self, system: System, species: tuple[str, ...]) -> None:
        self.width, populations = len(system.states), system.populations
        point = [var("coordinate", i) for i in range(self.width)]
        in_logs = [var("in logs", i) for i in range(populations)]
        growth, inflow = growth_and_inflow(system)
        self.fed = [each is not ZERO for each in inflow]
        states = [*densities(point, in_logs, species, self.fed), *point[populations:]]
        plain = drift(system)
        in_states = [
            where(
                in_logs[i],
                growth[i] + (inflow[i] / system.states[i] if self.fed[i] else 0),
                plain[i],
            )
            for i in range(populations)
        ]
        in_states += [
            *plain[populations:],
            *system.traits.values(),
            invalid(system),
            system.several,
        ]
        outputs = substitute(in_states, dict(zip(system.states, states, strict=True)))
        switches = find_switches(outputs[: self.width])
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
        self.traits = slice(self.margins.stop, self.margins.stop + len(system.traits))
        self.invalid, self.several = self.traits.stop, self.traits.stop + 1
        self.states = slice(self.traits.stop + 2, None)
        self.in_logs = slice(self.width + 1, self.width + 1 + populations)
        self.modes = slice(self.in_logs.stop, None)


def densities(
    point: Sequence[Expr], in_logs: Sequence[Expr], species: Sequence[str], fed: Sequence[bool]
) -> list[Expr]:
    """A species too rare for a double is lifted as a whole, so that its shares stay right."""
    logs: dict[str, list[Expr]] = {}
    for name, coordinate, logged in zip(species, point, in_logs, strict=False):
        logs.setdefault(name, []).append(where(logged, coordinate, -math.inf))
    lift = {
        name: make("max", _SMALLEST_SPECIES_LOG - combine("max", each), 0)
        for name, each in logs.items()
    }
    found = []
    for name, coordinate, logged, can_fill in zip(species, point, in_logs, fed, strict=False):
        # Presence is a switch, since rates may jump at zero: arrivals can meet a constant harvest.
        present = make("gt", where(logged, 1, coordinate), 0)
        linear = (
            where(present, make("max", coordinate, math.exp(_SMALLEST_LOG)), 0) if can_fill else 0
        )
        found.append(
            where(logged, make("exp", make("max", coordinate + lift[name], _SMALLEST_LOG)), linear)
        )
    return found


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
    floor = -_OVERSHOOT * (1 + overall)
    valid = make("and", make("ge", combine("min", rates), floor), make("gt", math.inf, overall))
    return make("or", make("not", valid), failed(system))


def _along(guards: Sequence[Expr], point: Sequence[Expr], velocity: Sequence[Expr]) -> list[Expr]:
    """The guards' rates of change along the flow."""
    elapsed = var("elapsed")
    moved = {each: each + elapsed * speed for each, speed in zip(point, velocity, strict=True)}
    later = substitute(guards, moved | {TIME: TIME + elapsed})
    try:
        return substitute(derivative(later, elapsed), {elapsed: ZERO})
    except NotDifferentiableError:
        ahead, behind = (substitute(later, {elapsed: ZERO + s * _DIFFERENCE_STEP}) for s in (1, -1))
        return [(a - b) / (2 * _DIFFERENCE_STEP) for a, b in zip(ahead, behind, strict=True)]


field = shared(Field, 32)
