"""Solve under each weather with the compiled stepper, or else with the general solver."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from abm.engines import ode
from abm.engines.agenda import prepare
from abm.engines.driver import REPLICATE, Replicates
from abm.engines.job import CANCELLED, DONE, INVALID, RUNNING, UNTIL, new_control
from abm.engines.ode.conditions import mean_field_process, watch
from abm.engines.ode.flow import usual_density
from abm.engines.weather.equations import equations, layout
from abm.engines.weather.stepper import drive, stepper
from abm.model.process import Process
from abm.model.spec import Spec
from abm.model.triggers import WEATHER

_GENERAL_EFFORT = 1_000_000

_equations = lru_cache(maxsize=8)(equations)


@dataclass
class Solutions:
    """`samples` is by weather, time and observable: the densities, changing traits and measures.

    They are NaN after a blow-up. `effort` is in compiled steps, or what is worth as many.
    """

    observables: list[Hashable]
    samples: np.ndarray
    effort: np.ndarray
    several: np.ndarray
    notes: list[str] = field(default_factory=list)


def solve_each(
    spec: Spec,
    times: tuple[float, ...],
    weathers: np.ndarray,
    control: np.ndarray | None = None,
    *,
    patient: bool = True,
) -> Solutions:
    """Unless `patient`, it ends at the first weather that the stepper cannot follow."""
    process, count = mean_field_process(spec), len(weathers)
    control = new_control() if control is None else control
    all_of = _replicates(process, len(times), weathers)
    records = all_of.records
    found = Solutions([*process.observables], all_of.samples, records["events"], records["several"])
    if compiled := _equations(process):
        agenda, cells, _loaded = prepare(process, times, layout(process), True)
        conditions, _also_loaded = watch(process)
        engine = stepper(cells.copy(), compiled[0], conditions, usual_density(spec) or 1.0)
    while (waiting := np.flatnonzero(records["stop"] == RUNNING)).size and not control[CANCELLED]:
        control[DONE] = count - len(waiting)
        if compiled:
            drive(engine, agenda, all_of, control)
        else:
            records["stop"][waiting[0]] = INVALID
        for row in np.flatnonzero(records["stop"] == INVALID):
            found.samples[row], records["stop"][row] = np.nan, UNTIL
            if not patient:
                return found
            _solve_carefully(spec, times, float(weathers[row]), found, int(row))
    return found


def _replicates(process: Process, times: int, weathers: np.ndarray) -> Replicates:
    count = len(weathers)
    records = np.zeros(count, REPLICATE)
    records["row"], records["time"] = np.arange(count), process.spec.start
    state = np.tile([each.initial for each in process.variables], (count, 1))
    if process.random:
        state[:, process.symbols.index(WEATHER)] = weathers
    samples = np.full((count, times, len(process.observables)), np.nan)
    return Replicates(records, state, np.zeros((count, 0), np.uint64), samples)


def _solve_carefully(
    spec: Spec, times: tuple[float, ...], weather: float, found: Solutions, row: int
) -> None:
    path = ode.solve(spec, times, weather)
    traits = [path.traits[key] for key in found.observables if isinstance(key, tuple)]
    found.samples[row] = np.column_stack([path.densities, *traits, *path.measures.values()])
    found.effort[row], found.several[row] = _GENERAL_EFFORT, path.several
    found.notes = found.notes or path.notes
