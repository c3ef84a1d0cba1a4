"""Leaps and bursts of exact steps, as an engine for the driver."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit, lend
from abm.codegen.loops.jit import call, entry, lowest_bit
from abm.codegen.routines import NO_CODE
from abm.engines.agenda import NOW, STATE, Agenda, Layout, prepare
from abm.engines.diagnosis import require_valid
from abm.engines.draws.streams import WORDS
from abm.engines.driver import Counts, Replicates, attend, elapsed, pause
from abm.engines.job import CANCELLED, DONE, INVALID, RUNNING, STOPPED, UNTIL, Job
from abm.engines.lanes import LANES, close_gaps
from abm.engines.ode.switches import FREE, mode
from abm.engines.ssa import engine as exact
from abm.engines.tau import kernel
from abm.engines.tau.leap import try_leap
from abm.engines.tau.network import Network, network
from abm.engines.tau.plain_leap import ACCURACY, TOLERANCE, limits
from abm.engines.tau.single import exact_steps
from abm.engines.tau.workspace import DISTURBANCES, Workspace, copy, workspace
from abm.errors import InputError
from abm.model.changes.callbacks import StopCondition
from abm.model.process import Process

DEFAULT_ACCURACY = 0.05
"""The share by which a leap may be expected to change a population."""

COARSEST_ACCURACY = 0.2
_MOST_EVENTS = 2.0**62
_MOST_STEPS_ALONE = 200
_SETTLING = 5
"""Power iterations that follow a disturbance, before the first leap."""

_FEW_PER_POPULATION, _FEW = 150, 1000
"""Below both of these totals, the exact engine's side-by-side steps are faster than leaps."""


class Leaper(NamedTuple):
    """The replicate in hand, whose cells, stream and notes all lie in `work.column`."""

    cells: np.ndarray
    stream: np.ndarray
    net: Network
    work: Workspace


Leaper.assign, Leaper.observe = Counts.assign, Counts.observe  # type: ignore[attr-defined]


class Lanes(NamedTuple):
    """`held` has the row of the replicate in each lane. Without `code` there is only one lane."""

    code: int
    rounds: int
    constants: np.ndarray
    table: np.ndarray
    times: np.ndarray
    held: np.ndarray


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
        memory = np.concatenate([np.zeros(DISTURBANCES + net.width), cells])
        work = workspace(net, memory)
        work.notes["accuracy"], work.notes["tolerance"] = accuracy, accuracy**3 / 2
        engine = Leaper(memory[-len(cells) :], work.column[:WORDS], net, work)
        lanes, _kernel = _lanes(job.process, net, work)
        _drive(engine, lanes, agenda, all_of, control)
        require_valid(job, all_of)
    return {}


def _lanes(process: Process, net: Network, work: Workspace) -> tuple[Lanes, kernel.Kernel | None]:
    now = DISTURBANCES + net.width + NOW
    if not kernel.suits(process.system):
        table, held = np.zeros((len(work.column), 1)), np.zeros(1, np.int64)
        return Lanes(NO_CODE, 0, np.zeros(1), table.view(np.uint64), table[now], held), None
    code = kernel.kernel(process.system, process.symbols, process.conditions, process.alert)
    inputs = process.inputs() | {
        ACCURACY: work.notes["accuracy"],
        TOLERANCE: work.notes["tolerance"],
    }
    for index in range(net.populations, net.width):
        inputs |= zip(limits(index), net.limits[index], strict=True)
    table, held = code.table(), np.zeros(LANES, np.int64)
    words, constants = table.view(np.uint64), code.constants(inputs)
    return Lanes(code.address, code.rounds, constants, words, table[now], held), code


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
def _drive(
    leaper: Leaper, lanes: Lanes, schedule: Agenda, all_of: Replicates, control: np.ndarray
) -> float:
    """Take every replicate to its stop, and give the number of events that the lanes made."""
    engine, agenda, records = lend(leaper), lend(schedule), all_of.records
    table, held, column, notes = lanes.table, lanes.held, leaper.work.column, leaper.work.notes
    busy = taken = 0
    finished, in_lanes = control[DONE], 0.0
    while not control[CANCELLED]:
        waiting = vacated = 0
        while busy < len(held) and taken < len(records):
            if records[taken].stop == RUNNING:
                _begin(engine, all_of, taken)
                for row in range(len(column)):
                    table[row, busy] = column[row]
                finished -= elapsed(agenda, records[taken].time)
                held[busy], waiting, busy = taken, waiting | 1 << busy, busy + 1
            taken += 1
        if busy == 0:
            break
        if lanes.code == NO_CODE:
            waiting = 1
        elif not waiting:
            waiting = call(lanes.code, (table, lanes.constants, busy, lanes.rounds))
            waiting &= (1 << LANES) - 1
        while waiting:
            lane = lowest_bit(waiting)
            waiting &= waiting - 1
            replicate = records[held[lane]]
            for row in range(len(column)):
                column[row] = table[row, lane]
            in_lanes += notes.events
            replicate.stop = _tend(engine, agenda, replicate, all_of.samples, lanes.code != NO_CODE)
            in_lanes -= notes.events * (replicate.stop == RUNNING)
            for row in range(len(column)):
                table[row, lane] = column[row]
            if replicate.stop != RUNNING:
                _finish(engine, all_of, replicate)
                if replicate.stop == INVALID:
                    return in_lanes
                finished, vacated = finished + 1, vacated | 1 << lane
        busy, progress = close_gaps(table, held, busy, vacated), finished
        for lane in range(busy):
            progress += elapsed(agenda, lanes.times[lane])
        control[DONE] = progress
    return in_lanes


@jit
def _begin(engine: Leaper, all_of: Replicates, row: int) -> None:
    replicate, notes = all_of.records[row], engine.work.notes
    copy(all_of.state[row], engine.cells[STATE:])
    for word in range(WORDS):
        engine.stream[word] = all_of.stream[row, word]
    engine.cells[NOW], replicate.disturbed = replicate.time, True
    notes.events, notes.several, notes.plain = 0, 0, 1


@jit
def _tend(engine: Leaper, agenda: Agenda, replicate: Any, samples: np.ndarray, lanes: bool) -> int:
    """Step a replicate alone until the lanes can take it, or for a while. Gives its stop."""
    net, work, notes, steps = engine.net, engine.work, engine.work.notes, 0
    for j in range(net.switches):
        work.here[net.modes + j] = FREE
    while True:
        stop = attend(engine, agenda, replicate, samples)
        if stop != RUNNING:
            return stop
        notes.pause = pause(agenda, replicate)
        if replicate.disturbed:
            notes.trusted = notes.steady = notes.window = np.inf
            notes.relaxation, notes.unsettled, notes.blind = 0, _SETTLING, 0
            for i in range(net.width):
                work.disturbance[i] = 0
            replicate.disturbed = False
        if (lanes and notes.plain) or steps == _MOST_STEPS_ALONE:
            return RUNNING
        if not try_leap(net, work, notes.pause, engine.stream):
            notes.trusted, notes.plain = 4 * notes.trusted, 0
            if not exact_steps(net, work, agenda, notes.pause, engine.stream):
                return INVALID
        work.here[NOW], steps = min(work.here[NOW], notes.pause), steps + 1


@jit
def _finish(engine: Leaper, all_of: Replicates, replicate: Any) -> None:
    for variable in range(all_of.state.shape[1]):
        all_of.state[replicate.row, variable] = engine.cells[STATE + variable]
    replicate.time = engine.cells[NOW]
    replicate.events = int(min(replicate.events + engine.work.notes.events, _MOST_EVENTS))
    replicate.several |= engine.work.notes.several != 0
