"""The driver's callbacks worked out beforehand, for what goes interval by interval."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from abm.codegen.function import function
from abm.codegen.routines import NO_CODE
from abm.engines.agenda import NOW, STATE, Layout, prepare
from abm.engines.diagnosis import blame_callbacks
from abm.engines.driver import REPLICATE, attend
from abm.engines.job import RUNNING
from abm.errors import SimulationError
from abm.expressions.graph import Expr
from abm.model.changes.callbacks import SAME_TIME, At, Callback, assigned, reads_populations
from abm.model.changes.triggers import WEATHER
from abm.model.process import LAG, Process, build_process
from abm.model.resolve import TIME, parameter
from abm.model.space.by_site import pooled
from abm.model.spec import SET, SURVIVE, Amount, Intervention, Spec
from abm.model.system import System


class UnforeseenError(SimulationError):
    """The run's changes cannot be listed beforehand. The message completes "because ..."."""


@dataclass(frozen=True)
class Change:
    """Set a population to `amount`, or add it. To SURVIVE, each member has the `chance`."""

    population: int
    verb: int
    amount: Amount
    chance: float = 1.0
    founding: bool = False

    @property
    def replaces(self) -> bool:
        return self.verb == SET


@dataclass(frozen=True)
class Interval:
    """The changes happen in order at `start`. Only the last interval includes its `end`."""

    start: float
    end: float
    last: bool
    changes: tuple[Change, ...]
    parameters: Mapping[str, float]

    def apply(
        self, state: np.ndarray, *, densities: bool = False, founders: np.ndarray | None = None
    ) -> None:
        """Make the changes in place, along the last axis. Survivors are their mean number."""
        for change in self.changes:
            amount = change.amount.density if densities else change.amount.count
            if change.founding and founders is not None:
                amount = founders[..., change.population]  # type: ignore[assignment]
            value = change.chance if change.verb == SURVIVE else amount
            state[..., change.population] = assigned(
                change.verb, state[..., change.population], value, 0
            )

    def sampled(self, times: np.ndarray) -> slice:
        """The sampling times that fall in this interval, allowing for their rounding."""
        start, end = np.searchsorted(
            times, [t - SAME_TIME * abs(t) for t in (self.start, self.end)]
        )
        return slice(int(start), len(times) if self.last else int(end))


def intervals(
    spec: Spec, also_at: Iterable[float] = (), weather: float | None = None
) -> list[Interval]:
    """The whole run. It starts from nobody: the first changes bring the populations in.

    Raises UnforeseenError if interventions read populations, or are random and have no `weather`.
    """
    return [*_intervals(spec, tuple(time for time in also_at if time > spec.start), weather)]


def foreseen(spec: Spec) -> list[Interval]:
    """The whole run if that can be listed, and otherwise what the scenario itself fixes of it.

    In space, the changes are those of the totals.
    """
    spec = pooled(spec)
    try:
        return intervals(spec)
    except UnforeseenError:
        return intervals(_only_fixed(spec))


@lru_cache(maxsize=128)
def _only_fixed(spec: Spec) -> Spec:
    return replace(spec, interventions=tuple(each for each in spec.interventions if each.fixed))


@lru_cache(maxsize=128)
def opening(spec: Spec) -> Interval:
    """The start of any run, as far as it can be foreseen, and as if nothing changed later."""
    return _opened_by(spec, openers(spec))


def openers(spec: Spec) -> list[Intervention]:
    """The interventions set for the start, or only the fixed ones if the rest are unforeseen."""
    first = [each for each in spec.interventions if spec.start in each.at[:1]]
    fixed = [each for each in first if each.fixed]
    if len(fixed) < len(first) and not spec.space:
        with contextlib.suppress(UnforeseenError):
            _opened_by(spec, first)
            return first
    return fixed


def _opened_by(spec: Spec, first: list[Intervention]) -> Interval:
    if len(first) < len(spec.interventions) or any(len(each.at) > 1 for each in first):
        spec = replace(spec, interventions=tuple(replace(e, at=e.at[:1]) for e in first))
    return replace(intervals(spec)[0], end=spec.until, last=True)


@lru_cache(maxsize=128)
def _intervals(
    spec: Spec, also_at: tuple[float, ...], weather: float | None
) -> tuple[Interval, ...]:
    process = build_process(spec)
    lags = {process.symbols[place] for place in process.places(LAG)}
    callbacks = [c for c in process.callbacks if lags.isdisjoint(a.variable for a in c.assignments)]
    for each in callbacks:
        read = [a.value for a in each.assignments]
        if any(
            map(
                reads_populations,
                read if isinstance(each.trigger, At) else [*read, each.trigger.guard],
            )
        ):
            raise UnforeseenError(f"{each.path} reads the populations")
    if process.random and weather is None:
        raise UnforeseenError("the environment is random")
    process = replace(process, callbacks=(*callbacks, Callback("run", At(also_at))))
    counted, dense = (_rehearse(process, weather, mean_field) for mean_field in (False, True))
    ends = [*(time for time, _, _ in counted[1:]), spec.until]
    found = []
    for (start, made, values), (_, densities, _), end in zip(counted, dense, ends, strict=True):
        changes = tuple(
            Change(int(each["variable"]), SURVIVE, Amount(0, 0.0), count)
            if each["verb"] == SURVIVE
            else Change(
                int(each["variable"]),
                int(each["verb"]),
                Amount(int(count), density),
                founding=bool(each["founding"]),
            )
            for (each, count), (_, density) in zip(made, densities, strict=True)
            if each["variable"] < process.system.populations
        )
        parameters = {name: values[parameter(name)] for name in spec.parameters}
        found.append(Interval(start, end, start == counted[-1][0], changes, parameters))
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


def _rehearse(process: Process, weather: float | None, mean_field: bool) -> list[_Instant]:
    """What the driver does, and when, and the inputs that this leaves."""
    agenda, cells, _loaded = prepare(process, (), Layout(), mean_field)
    agenda, cells = agenda._replace(survivors=NO_CODE), cells.copy()
    replicate = np.zeros(1, REPLICATE).view(np.recarray)[0]
    found: list[_Instant] = []
    state, replicate.due = cells[STATE : STATE + len(process.variables)], process.spec.start
    state[:] = [weather if e.symbol is WEATHER else e.initial for e in process.variables]
    while replicate.stop == RUNNING:
        cells[NOW] = replicate.time = replicate.due
        entry, recorder, replicate.disturbed = replicate.entry, _Recorder(cells, []), False
        replicate.stop = attend(recorder, agenda, replicate, np.empty(0))
        blame_callbacks(process, replicate, np.empty(0), "the schedule")
        if replicate.entry > entry or replicate.disturbed or not found:
            found.append((float(cells[NOW]), recorder.made, process.inputs(state)))
    return found


def starting_lags(
    system: System, values: Mapping[Expr, float], state: np.ndarray, time: float
) -> np.ndarray:
    """Where the lagging traits begin, for a solver that starts from this state."""
    if not system.lags:
        return np.empty(0)
    best = function([lag.start for lag in system.lags], [*system.states, TIME])
    return best([*state, time], best.constants(values))


def sampling_times(spec: Spec) -> np.ndarray:
    return np.array(spec.times) if spec.times else np.linspace(spec.start, spec.until, spec.points)
