"""Leaps and bursts of exact steps, as an engine for the driver."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.intrinsics import lend
from abm.codegen.jit import entry
from abm.engines.agenda import NOW, STATE, Agenda, Layout, prepare
from abm.engines.diagnosis import require_valid
from abm.engines.driver import Counts, Replicates, one_by_one
from abm.engines.job import DONE, RUNNING, STOPPED, UNTIL, Job
from abm.engines.ode.switches import FREE, mode
from abm.engines.ssa import engine as exact
from abm.engines.tau.leap import try_leap
from abm.engines.tau.network import Network, network
from abm.engines.tau.single import exact_steps
from abm.engines.tau.workspace import DISTURBANCE, Workspace, copy, workspace
from abm.errors import InputError
from abm.model.callbacks import StopCondition

DEFAULT_ACCURACY = 0.05
"""The share by which a leap may be expected to change a population."""

COARSEST_ACCURACY = 0.2
_MOST_EVENTS = 2.0**62
_FEW_PER_POPULATION, _FEW = 150, 1000
"""Below both of these totals, the exact engine's side-by-side steps are faster than leaps."""


class Leaper(NamedTuple):
    cells: np.ndarray
    stream: np.ndarray
    net: Network
    work: Workspace

    def begin(self, state: np.ndarray) -> None:
        copy(state, self.cells[STATE:])
        self.work.notes.events, self.work.notes.several = 0.0, 0

    def advance(self, agenda: Agenda, replicate: Any, pause: float) -> bool:
        net, work, notes = self.net, self.work, self.work.notes
        if replicate.disturbed:
            notes.trusted = notes.steady = notes.window = np.inf
            notes.relaxation, notes.blind = 0.0, 0
            for i in range(net.width):
                work.by_state[DISTURBANCE, i] = 0
            for j in range(net.switches):
                work.here[net.modes + j] = FREE
        if not try_leap(net, work, pause, self.stream):
            notes.trusted *= 4
            if not exact_steps(net, work, agenda, pause, self.stream):
                return False
        work.here[NOW] = min(work.here[NOW], pause)
        return True

    def finish(self, replicate: Any) -> None:
        replicate.events = int(min(replicate.events + self.work.notes.events, _MOST_EVENTS))
        replicate.several |= self.work.notes.several != 0


Leaper.assign, Leaper.observe = Counts.assign, Counts.observe  # type: ignore[attr-defined]


def checked_accuracy(job: Job) -> float:
    accuracy = DEFAULT_ACCURACY if job.accuracy is None else job.accuracy
    if not 0 < accuracy <= COARSEST_ACCURACY:
        raise InputError(
            f"accuracy: must be above 0 and at most {COARSEST_ACCURACY}, not {accuracy:g}. "
            f"The default is {DEFAULT_ACCURACY}; smaller is more accurate and slower."
        )
    return accuracy


def run(job: Job, all_of: Replicates, control: np.ndarray) -> dict[str, Any]:
    accuracy = checked_accuracy(job)
    _while_few(job, all_of, control)
    if (all_of.records["stop"] == RUNNING).any():
        net, _loaded = network(job.process)
        layout = Layout(tuple(map(mode, range(net.switches))))
        agenda, cells, _also_loaded = prepare(job.process, job.times, layout)
        cells, stream = cells.copy(), all_of.stream[0].copy()
        _drive(Leaper(cells, stream, net, workspace(net, cells, accuracy)), agenda, all_of, control)
        require_valid(job, all_of)
    return {}


def _while_few(job: Job, all_of: Replicates, control: np.ndarray) -> None:
    """Have the exact engine run the replicates that start small, until they have grown."""
    records, populations = all_of.records, job.spec.populations
    few = min(_FEW_PER_POPULATION * len(populations), _FEW)
    founders = (
        job.starting_counts()[:, [not job.spec.enters_late(each) for each in populations]]
        .sum(1)
        .max()
    )
    present = all_of.state[:, : len(populations)].sum(axis=1)
    large = np.where(records["entry"] == 0, founders, present) > few
    if large.all():
        return
    records["stop"][large] = UNTIL
    outgrown = StopCondition(tuple(range(len(populations))), high=few + 1)
    exact.run(replace(job, stops=(*job.stops, outgrown)), all_of, control)
    grown = records["stop"] == STOPPED + len(job.stops)
    records["stop"][large | grown] = RUNNING
    control[DONE] -= (job.spec.until - records["time"][grown]).sum() / job.spec.duration


@entry
def _drive(engine: Leaper, agenda: Agenda, all_of: Replicates, control: np.ndarray) -> None:
    one_by_one(lend(engine), lend(agenda), all_of, control)
