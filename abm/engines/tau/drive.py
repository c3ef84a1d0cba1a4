"""Carry replicates through a stretch, one after another, by leaps and bursts of exact steps."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from abm.engines import exact
from abm.engines.counts import Replicates, Stretch
from abm.engines.job import CANCELLED, CAP, DONE, EVENTS, INVALID, RUNNING, UNTIL, Job
from abm.engines.mean_field.switches import FREE
from abm.engines.native.jit import compiled
from abm.engines.tau.leap import try_leap
from abm.engines.tau.network import Network, network
from abm.engines.tau.routines import lend, routine
from abm.engines.tau.single import exact_steps, stop_reason
from abm.engines.tau.workspace import DISTURBANCE, HERE, Workspace, copy, workspace
from abm.errors import InputError
from abm.model.expr import Expr
from abm.model.system import System

DEFAULT_ACCURACY = 0.05
"""The share by which a leap may be expected to change a population."""

COARSEST_ACCURACY = 0.2
_MOST_EVENTS = 2.0**62
_FEW_PER_POPULATION, _FEW = 150, 1000
"""Below both of these totals, the exact engine's side-by-side steps are faster than leaps."""


def advance(
    job: Job,
    system: System,
    inputs: Mapping[Expr, float],
    stretch: Stretch,
    replicates: Replicates,
    rows: np.ndarray,
    control: np.ndarray,
) -> None:
    accuracy = DEFAULT_ACCURACY if job.accuracy is None else job.accuracy
    if not 0 < accuracy <= COARSEST_ACCURACY:
        raise InputError(
            f"accuracy: must be above 0 and at most {COARSEST_ACCURACY}, not {accuracy:g}. "
            f"The default is {DEFAULT_ACCURACY}; smaller is more accurate and slower."
        )
    few = min(_FEW_PER_POPULATION * system.populations, _FEW, stretch.cap)
    small = rows[replicates.state[rows, : system.populations].sum(axis=1) <= few]
    if len(small):
        exact.advance(job, system, inputs, stretch._replace(cap=few), replicates, small, control)
        grown = small[replicates.stop[small] == CAP]
        replicates.stop[grown] = RUNNING
        control[DONE] -= (1 - replicates.time[grown] / stretch.until).sum()
        rows = rows[replicates.stop[rows] == RUNNING]
        if not len(rows) or control[CANCELLED] or (replicates.stop[small] == INVALID).any():
            return
    net, _loaded_code = network(job.spec, system, inputs)
    limits = np.zeros((len(stretch.low) + 1, net.width + 2))
    limits[:-1, : net.populations], limits[-1, : net.populations] = stretch.members, 1
    limits[:, -2], limits[:, -1] = [*stretch.low, -1], [*stretch.high, stretch.cap + 1]
    _drive(net, workspace(net, accuracy), limits, stretch, replicates, rows, control)


@compiled
def _drive(
    net: Network,
    work: Workspace,
    limits: np.ndarray,
    stretch: Stretch,
    all_of: Replicates,
    rows: np.ndarray,
    control: np.ndarray,
) -> None:
    here, notes = work.points[HERE], work.notes
    for row in rows:
        copy(all_of.state[row], here)
        here[net.width] = all_of.time[row]
        samples, stream = all_of.samples[row], all_of.stream[row]
        reason = _follow(lend(net), lend(work), limits, lend(stretch), samples, stream, control)
        copy(here[: net.width], all_of.state[row])
        all_of.time[row], all_of.stop[row] = here[net.width], reason
        all_of.events[row] = int(min(all_of.events[row] + notes.events, _MOST_EVENTS))
        all_of.several[row] |= notes.several != 0
        if reason in (RUNNING, INVALID):
            return
        if reason != UNTIL:
            control[DONE] += 1 - here[net.width] / stretch.until


@routine
def _follow(
    net: Network,
    work: Workspace,
    limits: np.ndarray,
    stretch: Stretch,
    samples: np.ndarray,
    stream: np.ndarray,
    control: np.ndarray,
) -> int:
    """Take one replicate to its stop, and give the reason: RUNNING if it was cancelled."""
    here, notes, times = work.points[HERE], work.notes, stretch.times
    _forget(net, work)
    sample = stretch.first_sample
    while not control[CANCELLED]:
        now, events = here[net.width], notes.events
        while sample < len(times) and times[sample] <= now:
            if times[sample] == now:
                copy(here[: net.width], samples[sample])
            sample += 1
        reason = stop_reason(stretch, here)
        if reason != RUNNING or now >= stretch.end:
            return UNTIL if reason == RUNNING else reason
        pause = times[sample] if sample < len(times) else stretch.end
        if not try_leap(net, work, limits, pause, stream):
            notes.trusted *= 4
            if exact_steps(net, work, stretch, pause, stream) == INVALID:
                return INVALID
        here[net.width] = min(here[net.width], pause)
        control[DONE] += (here[net.width] - now) / stretch.until
        control[EVENTS] += notes.events - events
    return RUNNING


@routine
def _forget(net: Network, work: Workspace) -> None:
    """No replicate may learn from the one before it."""
    notes = work.notes
    notes.trusted = notes.steady = notes.window = np.inf
    notes.relaxation = notes.events = 0.0
    notes.blind = notes.several = 0
    for i in range(net.width):
        work.by_state[DISTURBANCE, i] = 0
    for j in range(net.switches):
        work.points[HERE, net.width + 2 + j] = FREE
