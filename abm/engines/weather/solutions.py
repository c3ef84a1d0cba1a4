"""Solve under each weather with the compiled stepper, or else with the general solver."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from abm.engines import ode, space
from abm.engines.agenda import prepare
from abm.engines.driver import REPLICATE, Replicates
from abm.engines.job import CANCELLED, DONE, INVALID, RUNNING, UNTIL, new_control
from abm.engines.ode.conditions import mean_field_process, watch
from abm.engines.ode.flow import usual_density
from abm.engines.weather.equations import equations, layout
from abm.engines.weather.stepper import drive, stepper
from abm.model.changes.triggers import WEATHER
from abm.model.process import Process
from abm.model.space.template import build_template
from abm.model.space.written_out import written_out
from abm.model.spec import Spec

_GENERAL_EFFORT = 1_000_000

_equations = lru_cache(maxsize=8)(equations)


@dataclass
class Solutions:
    """`samples` is by weather, time and observable: the densities, changing traits and measures.

    They are NaN after a blow-up. `effort` is in compiled steps, or what is worth as many. In
    space, `site_sums` has the densities by mapped sample, population and site, over all weathers.
    """

    observables: list[Hashable]
    samples: np.ndarray
    effort: np.ndarray
    several: np.ndarray
    notes: list[str] = field(default_factory=list)
    site_sums: np.ndarray | float = 0.0


def solve_each(
    spec: Spec,
    times: tuple[float, ...],
    weathers: np.ndarray,
    control: np.ndarray | None = None,
    *,
    patient: bool = True,
    mapped: tuple[int, ...] = (),
) -> Solutions:
    """Unless `patient`, it ends at the first weather that the stepper cannot follow."""
    control = new_control() if control is None else control
    if spec.space:
        return _in_space(spec, times, weathers, control, mapped)
    process, count = mean_field_process(spec), len(weathers)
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


def _in_space(
    spec: Spec,
    times: tuple[float, ...],
    weathers: np.ndarray,
    control: np.ndarray,
    mapped: tuple[int, ...],
) -> Solutions:
    process, count = build_template(spec).process, len(weathers)
    if space.solved_written_out(spec):
        parts = solve_each(written_out(spec), times, weathers, control)
        samples, by_site = space.folded(process, parts.observables, parts.samples)
        samples[..., : len(spec.populations)] /= spec.sites
        sums = np.nansum(by_site[:, mapped], axis=0)
        return replace(parts, observables=[*process.observables], samples=samples, site_sums=sums)
    samples = np.full((count, len(times), len(process.observables)), np.nan)
    found = Solutions([*process.observables], samples, *np.zeros((2, count), np.int64))
    for row, weather in enumerate(weathers.tolist()):
        if not control[CANCELLED]:
            control[DONE] = row
            _solve_carefully(spec, times, weather, found, row, mapped)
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
    spec: Spec,
    times: tuple[float, ...],
    weather: float,
    found: Solutions,
    row: int,
    mapped: tuple[int, ...] = (),
) -> None:
    path = ode.solve(spec, times, weather, mapped)
    found.site_sums = found.site_sums + (0 if path.sites is None else np.nan_to_num(path.sites))
    traits = [path.traits[key] for key in found.observables if isinstance(key, tuple)]
    found.samples[row] = np.column_stack([path.densities, *traits, *path.measures.values()])
    found.effort[row], found.several[row] = _GENERAL_EFFORT, path.several
    found.notes = found.notes or path.notes
