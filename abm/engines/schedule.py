"""The driver's callbacks worked out beforehand, for what goes interval by interval."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from abm.engines.agenda import NOW, STATE, Layout, prepare
from abm.engines.driver import REPLICATE, attend
from abm.engines.job import RUNNING
from abm.engines.native.function import function
from abm.model.callbacks import ADD, SAME_TIME, SET, At, Callback, assigned
from abm.model.expr import Expr
from abm.model.process import Process, build_process
from abm.model.resolve import TIME, parameter
from abm.model.spec import Amount, Spec
from abm.model.system import System


@dataclass(frozen=True)
class Change:
    """Add `amount` to a population, or with `replaces` set it to that."""

    population: int
    amount: Amount
    replaces: bool
    founding: bool = False


@dataclass(frozen=True)
class Segment:
    """The changes happen in order at `start`. Only the last segment includes its `end`."""

    start: float
    end: float
    last: bool
    changes: tuple[Change, ...]
    parameters: Mapping[str, float]

    def apply(
        self, state: np.ndarray, *, densities: bool = False, founders: np.ndarray | None = None
    ) -> None:
        """Make the changes in place, along the last axis."""
        for change in self.changes:
            amount = change.amount.density if densities else change.amount.count
            if change.founding and founders is not None:
                amount = founders[..., change.population]  # type: ignore[assignment]
            verb, before = SET if change.replaces else ADD, state[..., change.population]
            state[..., change.population] = assigned(verb, before, amount, 0)

    def sampled(self, times: np.ndarray) -> slice:
        """The sampling times that fall in this segment, allowing for their rounding."""
        start, end = np.searchsorted(times, np.array([self.start, self.end]) * (1 - SAME_TIME))
        return slice(int(start), len(times) if self.last else int(end))


def segments(spec: Spec, also_at: Iterable[float] = ()) -> list[Segment]:
    """The whole run. It starts from nobody: the first changes bring the populations in."""
    return [*_segments(spec, tuple(time for time in also_at if time > 0))]


@lru_cache(maxsize=128)
def _segments(spec: Spec, also_at: tuple[float, ...]) -> tuple[Segment, ...]:
    process = build_process(spec)
    lags = set(process.system.states[process.system.populations :])
    callbacks = [c for c in process.callbacks if lags.isdisjoint(a.variable for a in c.assignments)]
    callbacks += [Callback("run", At(time)) for time in also_at]
    process = replace(process, callbacks=tuple(callbacks))
    counted, dense = _rehearse(process, mean_field=False), _rehearse(process, mean_field=True)
    ends = [*(time for time, _, _ in counted[1:]), spec.until]
    found = []
    for (start, made, values), (_, densities, _), end in zip(counted, dense, ends, strict=True):
        changes = tuple(
            Change(
                int(each["variable"]),
                Amount(int(count), density),
                each["verb"] == SET,
                bool(each["founding"]),
            )
            for (each, count), (_, density) in zip(made, densities, strict=True)
            if each["variable"] < process.system.populations
        )
        parameters = {name: values[parameter(name)] for name in spec.parameters}
        found.append(Segment(start, end, start == counted[-1][0], changes, parameters))
    return tuple(found)


class _Recorder(NamedTuple):
    """An engine that makes no jumps, and notes each assignment with its value."""

    cells: np.ndarray
    made: list[tuple[np.void, float]]

    def assign(self, assignment: np.void, value: float) -> bool:
        self.made.append((assignment, float(self.cells[assignment["cell"]])))
        self.cells[STATE + assignment["variable"]] = value
        return True


_Instant = tuple[float, list[tuple[np.void, float]], dict[Expr, float]]


def _rehearse(process: Process, *, mean_field: bool) -> list[_Instant]:
    """What the driver does, and when, and the inputs that this leaves."""
    agenda, cells, _loaded = prepare(process, (), Layout(), mean_field)
    cells, replicate = cells.copy(), np.zeros(1, REPLICATE).view(np.recarray)[0]
    found: list[_Instant] = []
    state = cells[STATE : STATE + len(process.variables)]
    state[:] = [each.initial for each in process.variables]
    while replicate.stop == RUNNING:
        cells[NOW], entry, recorder = replicate.due, replicate.entry, _Recorder(cells, [])
        replicate.stop = attend(recorder, agenda, replicate, np.empty(0))
        if replicate.entry > entry or not found:
            found.append((float(cells[NOW]), recorder.made, process.inputs(state)))
    return found


def starting_lags(system: System, values: Mapping[Expr, float], state: np.ndarray) -> np.ndarray:
    """Where the lagging traits begin, for a solver that starts from this state."""
    if not system.lags:
        return np.empty(0)
    best = function([lag.start for lag in system.lags], [*system.states, TIME])
    return best([*state, 0.0], best.constants(values))


def sampling_times(spec: Spec) -> np.ndarray:
    return np.linspace(0.0, spec.until, spec.points)
