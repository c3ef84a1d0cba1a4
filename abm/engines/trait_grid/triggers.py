"""A run's intervals, found on the way, where interventions read the populations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from abm.engines.agenda import NOW, STATE, prepare
from abm.engines.diagnosis import blame_callbacks
from abm.engines.driver import REPLICATE, attend
from abm.engines.job import RUNNING
from abm.engines.ode.conditions import UNWATCHED, box_layout, first_met, mean_field_process, watch
from abm.engines.rehearsal.schedule import Change, Interval, UnforeseenError
from abm.expressions.algebra import variables
from abm.expressions.graph import Expr, walk
from abm.model.changes.callbacks import assigned
from abm.model.history import unforeseen
from abm.model.resolve import parameter
from abm.model.spec import SET, Amount, Spec
from abm.model.system import System, derived_inputs


class Triggers:
    """An engine for the driver that only notes its changes. `system` tells the traits apart.

    Raises UnforeseenError for interventions that the densities alone do not decide, or that
    would need another grid.
    """

    def __init__(self, spec: Spec, system: System) -> None:
        self._process = process = mean_field_process(spec)
        if process.random:
            raise UnforeseenError("the environment is random")
        _require_densities_alone(spec, system)
        self._agenda, cells, self._loaded = prepare(process, (), box_layout(process), True)
        self._watch, self._also_loaded = watch(process)
        self.cells = cells.copy()
        self._variables = self.cells[STATE : STATE + len(process.variables)]
        self._variables[:] = [each.initial for each in process.variables]
        self._replicate = np.zeros(1, REPLICATE).view(np.recarray)[0]
        self._changes: list[Change] = []
        self.watching = bool(process.conditions)

    def interval(self, time: float, states: np.ndarray) -> Interval:
        """From this time and these states on, until something is due or `first_met` ends it."""
        process, replicate, self._changes = self._process, self._replicate, []
        self.cells[NOW], self._variables[: len(states)] = time, states
        replicate.stop = attend(self, self._agenda, replicate, np.empty(0))
        replicate.time = self._began = float(self.cells[NOW])
        densities = self._variables[: process.system.populations]
        blame_callbacks(process, replicate, densities, "the mean field", 1.0)
        values = process.inputs(self._variables, mean_field=True)
        parameters = {name: values[parameter(name)] for name in process.spec.parameters}
        last = replicate.stop != RUNNING
        return Interval(self._began, float(replicate.due), last, (*self._changes,), parameters)

    def assign(self, assignment: Any, value: float) -> bool:
        place = int(assignment["variable"])
        if place < self._process.system.populations:
            before, amount = self._variables[place], self.cells[assignment["cell"]]
            value = float(assigned(assignment["verb"], before, amount, assignment["least"]))
            self._changes.append(Change(place, SET, Amount(0, value)))
        self._variables[place] = value
        return True

    def first_met(self, states: Callable[[float], np.ndarray], start: float, end: float) -> float:
        """The time in this step at which a condition turns, or infinity."""
        self._states = states
        start += UNWATCHED * (end - start) * (start == self._began)
        return first_met(self, self.cells, self._watch, start, end)

    def place(self, time: float) -> None:
        states = self._states(time)
        self.cells[NOW], self._variables[: len(states)] = time, states


def _require_densities_alone(spec: Spec, system: System) -> None:
    for each in spec.interventions:
        formulas = [each.when, *(action.value for action in each.actions)]
        if any("moment" in system.read(e).kinds for e in formulas if isinstance(e, Expr)):
            raise UnforeseenError(f"{each.path} reads traits that evolve")
    shaping = variables([*derived_inputs(spec).values()], "input")
    drawn = walk(formula for each in spec.populations for formula in each.draws.values())
    for name in sorted(unforeseen(spec.interventions)):
        if parameter(name) in shaping or any(e.op == "name" and e.data == name for e in drawn):
            raise UnforeseenError(f"only a run decides {name}, on which the traits depend")
