"""The mean field as a routine on the driver's cells, where it sees every change of a parameter.

A population's coordinate is its log density, unless others feed it: then it may have to leave zero,
and is the density itself. Lagging traits follow, unchanged.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from abm.codegen.emit import stand_ins
from abm.codegen.llvm.link import shared
from abm.codegen.routines import Routines
from abm.engines.agenda import HEADER, STATE, Layout
from abm.engines.ode.conditions import box_layout
from abm.engines.ode.field import densities, invalid
from abm.engines.ode.switches import find_switches
from abm.expressions.graph import ZERO, Expr, make, substitute, total, var, walk, where
from abm.model.channels import drift, growth_and_inflow
from abm.model.process import Process
from abm.model.resolve import TIME
from abm.model.system import System
from abm.model.timing.time_structure import structure_of

LOG, DENSITY, TRAIT = range(3)
"""The kinds of coordinate."""

_ARITHMETIC = {"add", "sub", "neg", "mul", "weigh", "div", "if"}


class Equations(NamedTuple):
    """`routine` reads the coordinates from the cell `point` on, and flags an invalid state.

    After them it puts their slopes, then a number that tells the `sides` of all switches, then
    whether best responses have several equilibria. Steps must end at `knots`, the last infinite.
    """

    routine: int
    constants: np.ndarray
    kinds: np.ndarray
    point: int
    sides: int
    knots: np.ndarray


def layout(process: Process) -> Layout:
    width = len(process.system.states)
    return Layout((*box_layout(process).cells, *(var("flow", i) for i in range(2 * width + 2))))


def equations(process: Process) -> tuple[Equations, Routines] | None:
    """Valid while the routines are held. None if changes of parameters move features in time."""
    inputs, system = process.inputs(mean_field=True), process.system
    timed = [each for each in drift(system) if "time" in each.kinds]
    timed = substitute(timed, stand_ins(process.symbols))
    if _rescheduled(timed):
        return None
    knots = structure_of(timed, inputs).knots(process.spec.start, process.spec.until)
    cells, width = (*HEADER, *process.symbols, *layout(process).cells), len(system.states)
    code, routine = _compiled(system, cells)
    point = STATE + len(process.symbols) + len(box_layout(process).cells)
    kinds, knots = np.array(_kinds(system)), np.append(knots, math.inf)
    return Equations(routine, code.constants(inputs), kinds, point, point + 2 * width, knots), code


def _rescheduled(formulas: list[Expr]) -> bool:
    """As `exp(-(t - onset)^2)` is when `onset` changes, and `depth * sin(t)` never is."""
    clocks = {TIME}
    for part in walk(formulas, lambda e: "time" in e.kinds):
        if clocks.intersection(part.args):
            if part.op in _ARITHMETIC:
                clocks.add(part)
            elif "parameter" in part.kinds:
                return True
    return False


def _kinds(system: System) -> list[int]:
    inflow = growth_and_inflow(system)[1]
    counts = [LOG if each is ZERO else DENSITY for each in inflow]
    return counts + [TRAIT] * len(system.lags) + [DENSITY] * len(system.tallies)


def _compile(system: System, cells: tuple[Expr, ...]) -> tuple[Routines, int]:
    kinds, width = _kinds(system), len(system.states)
    point, results = cells[-2 * width - 2 : -width - 2], cells[-width - 2 :]
    states, slopes = [*point], [*drift(system)]
    present = [
        make("gt", point[i], -math.inf) if kinds[i] == LOG else ZERO
        for i in range(system.populations)
    ]
    growth = growth_and_inflow(system)[0]
    guards = [each.guard for each in find_switches([*growth, *slopes])]
    for i, density in enumerate(densities(point, present)):
        if kinds[i] == LOG:
            states[i], slopes[i] = density, where(present[i], growth[i], 0)
        else:
            states[i] = make("max", point[i], 0)
    sides = total(where(make("gt", each, 0), math.sin(j + 1), 0) for j, each in enumerate(guards))
    *values, flag = substitute(
        [*slopes, sides, system.several, invalid(system)],
        dict(zip(system.states, states, strict=True)),
    )
    code = Routines((), cells)
    number = code.add(dict(zip(results, values, strict=True)), flag)
    return code, int(code.link()[number])


_compiled = shared(_compile, 32)
