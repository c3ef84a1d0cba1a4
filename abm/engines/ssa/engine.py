"""The exact engine: Gillespie's (1977) direct method, with thinning where rates read the time.

The generated kernel makes the routine steps, for many replicates side by side. This loop hands a
lane that needs more to the driver, and refills it when its replicate has ended.
"""

from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import jit, lend
from abm.codegen.loops.jit import call, entry, lowest_bit
from abm.engines.agenda import NOW, STATE, Agenda, Layout, prepare
from abm.engines.diagnosis import require_valid
from abm.engines.draws.streams import WORDS
from abm.engines.driver import Counts, Replicates, attend, elapsed, pause, take_sample
from abm.engines.job import CANCELLED, DONE, INVALID, RUNNING, Job
from abm.engines.lanes import LANES, STREAM, close_gaps
from abm.engines.sparse import engine as sparse
from abm.engines.sparse import network
from abm.engines.ssa import kernel, step
from abm.engines.ssa.kernel import EntryPoints

_ROUNDS_PER_REPORT = 256
_WORTH_RUNNING_AHEAD = 24
"""Steps in a row that needed no driver."""


def side_by_side(job: Job) -> int:
    """How many replicates are stepped together: only one, if the sparse method is the faster."""
    process = job.process
    return 1 if network.suits(process.system, process.symbols, process.alert) else LANES


def run(job: Job, all_of: Replicates, control: np.ndarray) -> dict[str, Any]:
    if side_by_side(job) == 1:
        return sparse.run(job, all_of, control)
    process = job.process
    code = kernel.kernel(process.system, process.symbols, process.alert)
    agenda, cells, _loaded = prepare(process, job.times, Layout())
    constants = code.constants(process.inputs() | {step.TIME_SCALE: job.spec.time_scale})
    table = code.table()
    engine, held = Counts(cells.copy(), all_of.stream[0].copy()), np.zeros(LANES, np.int64)
    _drive(
        code.entry, constants, table, table.view(np.uint64), held, engine, agenda, all_of, control
    )
    require_valid(job, all_of)
    return {}


@entry
def _drive(
    code: EntryPoints,
    constants: np.ndarray,
    table: np.ndarray,
    words: np.ndarray,
    held: np.ndarray,
    counts: Counts,
    schedule: Agenda,
    all_of: Replicates,
    control: np.ndarray,
) -> None:
    """`held` has the row of the replicate in each lane, and `words` is the table as integers."""
    engine, agenda = lend(counts), lend(schedule)
    cells, records, width = engine.cells, all_of.records, all_of.state.shape[1]
    busy = taken = rounds = made = reported = waiting = fresh = 0
    finished = control[DONE]
    while not control[CANCELLED]:
        while busy < LANES and taken < len(records):
            held[busy], table[kernel.NOW, busy] = taken, records[taken].time
            for variable in range(width):
                table[kernel.STATE + variable, busy] = all_of.state[taken, variable]
            for word in range(WORDS):
                words[STREAM + word, busy] = all_of.stream[taken, word]
            table[kernel.WINDOW, busy], table[kernel.NULL_EVENTS, busy] = (
                agenda.until - agenda.start,
                rounds,
            )
            table[kernel.BLIND, busy] = table[kernel.SEVERAL, busy] = 0
            if records[taken].stop == RUNNING:
                finished -= elapsed(agenda, records[taken].time)
                fresh |= 1 << busy
                busy += 1
            taken += 1
        if busy == 0:
            break
        waiting, vacated = fresh, 0
        if not fresh:
            address = code.narrow if busy <= code.narrow_lanes else code.wide
            if busy == 1 and made >= _WORTH_RUNNING_AHEAD:
                address = code.ahead
            outcome = call(address, (table, constants, busy, code.rounds))
            made, waiting = outcome >> LANES, outcome & ((1 << LANES) - 1)
            rounds += made
        while waiting:
            lane = lowest_bit(waiting)
            waiting &= waiting - 1
            replicate = records[held[lane]]
            if not fresh and not _settle_step(code, table, lane, engine, agenda, replicate, all_of):
                replicate.stop = INVALID
            cells[NOW] = table[kernel.NOW, lane]
            for variable in range(width):
                cells[STATE + variable] = table[kernel.STATE + variable, lane]
            if replicate.stop == RUNNING:
                for word in range(WORDS):
                    engine.stream[word] = words[STREAM + word, lane]
                replicate.stop = attend(engine, agenda, replicate, all_of.samples)
                for word in range(WORDS):
                    words[STREAM + word, lane] = engine.stream[word]
            if replicate.stop == RUNNING:
                table[kernel.NOW, lane], table[kernel.PAUSE, lane] = (
                    cells[NOW],
                    pause(agenda, replicate),
                )
                for variable in range(width):
                    table[kernel.STATE + variable, lane] = cells[STATE + variable]
                continue
            for variable in range(width):
                all_of.state[replicate.row, variable] = cells[STATE + variable]
            for word in range(WORDS):
                all_of.stream[replicate.row, word] = words[STREAM + word, lane]
            replicate.time = cells[NOW]
            replicate.several |= table[kernel.SEVERAL, lane] != 0
            replicate.events += rounds - int(table[kernel.NULL_EVENTS, lane])
            if replicate.stop == INVALID:
                return
            finished, vacated = finished + 1, vacated | 1 << lane
        busy, fresh = close_gaps(words, held, busy, vacated), 0
        if rounds - reported >= _ROUNDS_PER_REPORT:
            reported, control[DONE] = rounds, finished
            for lane in range(busy):
                control[DONE] += elapsed(agenda, table[kernel.NOW, lane])
    control[DONE] = finished


@jit(inline=True)
def _settle_step(
    code: EntryPoints,
    table: np.ndarray,
    lane: int,
    engine: Counts,
    agenda: Agenda,
    replicate: Any,
    all_of: Replicates,
) -> bool:
    """Take the samples that the last step passed, and undo it if it passed a callback's time.

    False, with the step undone, if it was invalid.
    """
    cells, before, valid = (
        engine.cells,
        kernel.STATE + all_of.state.shape[1],
        table[kernel.VALID, lane],
    )
    # Rates that read the time are checked when the step ends, others when it begins.
    now = table[kernel.NOW, lane] if valid or code.timed else table[kernel.BEFORE, lane]
    while pause(agenda, replicate) < min(now, replicate.due):
        for variable in range(all_of.state.shape[1]):
            row = before if variable < code.moving else kernel.STATE
            cells[STATE + variable] = table[row + variable, lane]
        cells[NOW] = pause(agenda, replicate)
        take_sample(engine, agenda, replicate, all_of.samples)
    if valid and now <= replicate.due:
        return True
    jumped = not code.timed  # or else it may have been counted as idle already
    for variable in range(code.moving):
        jumped |= table[kernel.STATE + variable, lane] != table[before + variable, lane]
        table[kernel.STATE + variable, lane] = table[before + variable, lane]
    table[kernel.NULL_EVENTS, lane] += jumped
    table[kernel.NOW, lane] = min(now, replicate.due)
    table[kernel.WINDOW, lane], table[kernel.BLIND, lane] = agenda.until - agenda.start, 0
    return now > replicate.due
