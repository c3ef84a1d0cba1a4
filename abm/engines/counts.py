"""Carry replicates of a count engine through a run, one segment at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abm.engines import streams
from abm.engines.diagnosis import diagnose
from abm.engines.job import CANCELLED, CAP, DONE, INVALID, RUNNING, UNTIL, WATCHED, Batch, Job
from abm.engines.native.function import function
from abm.engines.native.jit import inlined
from abm.engines.schedule import Segment, segments
from abm.model.expr import Expr
from abm.model.resolve import TIME, TraitKey
from abm.model.system import System, build_system, inputs


class Replicates(NamedTuple):
    """The arrays that an engine updates, a row for each replicate. See `Batch`."""

    time: np.ndarray
    state: np.ndarray
    stop: np.ndarray
    events: np.ndarray
    several: np.ndarray
    samples: np.ndarray
    stream: np.ndarray


class Stretch(NamedTuple):
    """One segment as compiled code needs it.

    `times[first_sample:]` are its sampling times. Watch k counts the populations with a 1 in
    `members[k]`; one that is not yet in force has limits that cannot be met.
    """

    end: float
    until: float
    times: np.ndarray
    first_sample: int
    cap: float
    members: np.ndarray
    low: np.ndarray
    high: np.ndarray


Advance = Callable[
    [Job, System, Mapping[Expr, float], Stretch, Replicates, np.ndarray, np.ndarray], None
]
"""(job, system, inputs, stretch, replicates, rows, control): take those rows from their own times
to the stretch's end, recording samples. One that gets there is marked UNTIL; any other stop gets
its reason, and INVALID leaves the offending time and state."""


@dataclass(frozen=True)
class Start:
    """Times and states, a row for each replicate, to go on from instead of the scenario's start."""

    time: np.ndarray
    state: np.ndarray


def simulate_counts(
    advance: Advance, job: Job, first: int, count: int, start: Start | None, control: np.ndarray
) -> Batch:
    spec, times = job.spec, np.array(job.times, dtype=np.float64)
    system = build_system(spec)
    width = len(system.states)
    all_of = Replicates(
        time=np.zeros(count) if start is None else np.array(start.time, np.float64),
        state=np.zeros((count, width))
        if start is None
        else np.array(start.state, np.float64, order="C"),
        stop=np.full(count, UNTIL, np.int32),
        events=np.zeros(count, np.int64),
        several=np.zeros(count, np.bool_),
        samples=np.full((count, len(times), width), np.nan),
        stream=streams.seeded(job.seed, job.family, first, count),
    )
    began = all_of.time.copy() if start else np.full(count, -np.inf)
    traits = {key: np.full((count, len(times)), np.nan) for key in changing_traits(system)}
    founders = founders_of(job, first, count)
    for segment in segments(spec, (watch.after for watch in job.watches)):
        values = inputs(spec, segment.parameters)
        rows = np.flatnonzero((all_of.stop == UNTIL) & (segment.last | (began < segment.end)))
        _enter(system, segment, values, all_of.state, founders, rows[began[rows] < segment.start])
        all_of.stop[rows] = RUNNING
        if len(rows) and not control[CANCELLED]:
            advance(job, system, values, stretch(job, segment), all_of, rows, control)
        for row in np.flatnonzero(all_of.stop == INVALID)[:1]:
            who = f"replicate {first + row} of seed {job.seed}"
            raise diagnose(spec, system, values, all_of.state[row], all_of.time[row], who)
        sampled = segment.sampled(times)
        played = played_traits(system, values, all_of.samples[:, sampled], times[sampled])
        for key, recorded in traits.items():
            recorded[:, sampled] = played[key]
    if not control[CANCELLED]:
        control[DONE] = count
    return Batch(first, *all_of[:-1], traits=traits)


def founders_of(job: Job, first: int, count: int) -> np.ndarray:
    """Each replicate's starting counts."""
    declared = np.array([each.start.count for each in job.spec.populations], np.float64)
    if job.founders is None:
        return np.tile(declared, (count, 1))
    picks = streams.seeded(job.seed, (*job.family, 2**31), first, count)[:, 0]
    drawn = job.founders[picks % np.uint64(len(job.founders))]
    return np.where(np.isnan(drawn), declared, drawn)


def _enter(
    system: System,
    segment: Segment,
    values: Mapping[Expr, float],
    states: np.ndarray,
    founders: np.ndarray,
    rows: np.ndarray,
) -> None:
    changed = states[rows]
    segment.apply(changed, founders=founders[rows])
    for state in changed if segment.start == 0 and system.lags else ():
        state[system.populations :] = starting_lags(system, values, state)
    states[rows] = changed


def starting_lags(system: System, values: Mapping[Expr, float], state: np.ndarray) -> np.ndarray:
    """Lagging traits begin at the best response at t = 0."""
    if not system.lags:
        return np.empty(0)
    best = function([lag.start for lag in system.lags], [*system.states, TIME])
    return best([*state, 0.0], best.constants(values))


def changing_traits(system: System) -> list[TraitKey]:
    """The traits that are not just a number from the scenario."""
    return [key for key, e in system.traits.items() if e.op != "var" or e.data[1] != key]


def played_traits(
    system: System, values: Mapping[Expr, float], states: np.ndarray, times: np.ndarray
) -> dict[TraitKey, np.ndarray]:
    """Each changing trait at states indexed by replicate and time, NaN where nobody plays it."""
    keys = changing_traits(system)
    if not keys:
        return {}
    compiled = function([system.traits[key] for key in keys], [*system.states, TIME])
    known = ~np.isnan(states[..., 0])
    arguments = np.column_stack([states[known], np.broadcast_to(times, known.shape)[known]])
    found = np.full((*known.shape, len(keys)), np.nan)
    found[known] = compiled(arguments, compiled.constants(values))
    return {
        key: np.where(states[..., key[0]] > 0, found[..., k], np.nan) for k, key in enumerate(keys)
    }


def stretch(job: Job, segment: Segment) -> Stretch:
    members = np.zeros((len(job.watches), len(job.spec.populations)))
    for row, watch in zip(members, job.watches, strict=True):
        row[list(watch.members)] = 1
    waiting = np.array([watch.after > segment.start for watch in job.watches], bool)
    times = np.array(job.times, dtype=np.float64)
    sampled = segment.sampled(times)
    return Stretch(
        end=float(segment.end),
        until=float(job.spec.until),
        times=np.clip(times[: sampled.stop], segment.start, segment.end),
        first_sample=sampled.start,
        cap=float(job.spec.cap),
        members=members,
        low=np.where(waiting, -1.0, [watch.low for watch in job.watches]),
        high=np.where(waiting, np.inf, [watch.high for watch in job.watches]),
    )


@inlined
def stop_reason(stretch: Stretch, state: np.ndarray) -> int:
    """The first watch that the state meets, else CAP, else RUNNING."""
    watches, populations = stretch.members.shape
    for k in range(watches):
        watched = 0.0
        for i in range(populations):
            watched += stretch.members[k, i] * state[i]
        if watched <= stretch.low[k] or watched >= stretch.high[k]:
            return WATCHED + k
    everybody = 0.0
    for i in range(populations):
        everybody += state[i]
    return CAP if everybody > stretch.cap else RUNNING
