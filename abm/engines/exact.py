"""The exact engine: Gillespie's (1977) direct method, with thinning where rates read the time.

The generated kernel makes the routine steps. This loop sees to the rest: samples, stops, and
refilling a lane whose replicate has ended. Its cost grows with the number of events.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from abm.engines import step
from abm.engines.counts import Replicates, Stretch, stop_reason
from abm.engines.job import CANCELLED, DONE, EVENTS, INVALID, RUNNING, UNTIL, Job
from abm.engines.lanes import (
    BEFORE,
    BLIND,
    LANES,
    NOW,
    PAUSE,
    REJECTED,
    ROW,
    SEVERAL,
    STATE,
    STREAM,
    VALID,
    WINDOW,
    kernel,
)
from abm.engines.native.jit import call, compiled, inlined, lowest_bit
from abm.engines.streams import WORDS
from abm.model.expr import Expr
from abm.model.system import System

_CACHE_LINE_DOUBLES = 8
_ROUNDS_PER_REPORT = 256
_REPLICATE, _NEXT_SAMPLE, _FIRST_ROUND = range(3)


def advance(
    job: Job,
    system: System,
    inputs: Mapping[Expr, float],
    stretch: Stretch,
    replicates: Replicates,
    rows: np.ndarray,
    control: np.ndarray,
) -> None:
    code = kernel(system)
    limits = {step.CAP: stretch.cap, step.UNTIL: stretch.until, step.WATCHING: len(job.watches)}
    cells = (STATE + 4 * len(system.states)) * ROW
    memory = np.zeros(cells + _CACHE_LINE_DOUBLES)
    skip = -(memory.ctypes.data // memory.itemsize) % _CACHE_LINE_DOUBLES
    table = memory[skip : skip + cells].reshape(-1, ROW)
    entry = (code.narrow, code.wide, code.narrow_lanes, code.rounds)
    constants = code.constants({**inputs, **limits})
    _drive(
        entry,
        constants,
        system.timed,
        table,
        table.view(np.uint64),
        stretch,
        replicates,
        rows,
        control,
    )


@compiled
def _drive(
    entry: tuple[int, int, int, int],
    constants: np.ndarray,
    timed: bool,
    table: np.ndarray,
    words: np.ndarray,
    stretch: Stretch,
    all_of: Replicates,
    rows: np.ndarray,
    control: np.ndarray,
) -> None:
    narrow, wide, narrow_lanes, most_rounds = entry
    width = all_of.state.shape[1]
    times, samples = stretch.times, all_of.samples
    books = np.zeros((LANES, 3), np.int64)
    state = np.empty(width)
    busy = taken = rounds = reported = 0
    finished = control[DONE]
    while True:
        while busy < LANES and taken < len(rows):
            row = rows[taken]
            taken += 1
            sample = stretch.first_sample
            while sample < len(times) and times[sample] < all_of.time[row]:
                sample += 1
            books[busy, _REPLICATE], books[busy, _NEXT_SAMPLE] = row, sample
            books[busy, _FIRST_ROUND] = rounds
            for i in range(width):
                state[i] = table[STATE + i, busy] = all_of.state[row, i]
            all_of.stop[row] = stop_reason(stretch, state)
            if all_of.stop[row] == RUNNING:
                for word in range(WORDS):
                    words[STREAM + word, busy] = all_of.stream[row, word]
                table[NOW, busy], table[WINDOW, busy] = all_of.time[row], stretch.until
                table[REJECTED, busy] = table[BLIND, busy] = table[SEVERAL, busy] = 0
                _set_limits(table, busy, stretch, state, sample)
                finished -= all_of.time[row] / stretch.until
                busy += 1
            else:
                finished += 1 - all_of.time[row] / stretch.until
                if sample < len(times) and times[sample] == all_of.time[row]:
                    for i in range(width):
                        samples[row, sample, i] = state[i]
        if busy == 0 or control[CANCELLED]:
            break
        outcome = call(
            narrow if busy <= narrow_lanes else wide, (table, constants, busy, most_rounds)
        )
        rounds += outcome >> LANES
        control[EVENTS] += (outcome >> LANES) * busy
        paused, vacated = outcome & ((1 << LANES) - 1), 0
        while paused:
            lane = lowest_bit(paused)
            paused &= paused - 1
            row, sample = books[lane, _REPLICATE], books[lane, _NEXT_SAMPLE]
            valid = table[VALID, lane] != 0
            # Rates that read the time are checked when the step ends, others when it begins.
            now = table[NOW, lane] if valid or timed else table[BEFORE, lane]
            while sample < len(times) and times[sample] < now:
                for i in range(width):
                    samples[row, sample, i] = table[STATE + width + i, lane]
                sample += 1
            happened = valid and now <= stretch.end
            for i in range(width):
                state[i] = table[STATE + (0 if happened else width) + i, lane]
            if happened:
                reason = stop_reason(stretch, state)
            else:
                reason = UNTIL if now > stretch.end else INVALID
            if reason == RUNNING:
                books[lane, _NEXT_SAMPLE] = sample
                _set_limits(table, lane, stretch, state, sample)
                continue
            for i in range(width):
                all_of.state[row, i] = state[i]
            for word in range(WORDS):
                all_of.stream[row, word] = words[STREAM + word, lane]
            all_of.time[row], all_of.stop[row] = min(now, stretch.end), reason
            all_of.several[row] |= table[SEVERAL, lane] != 0
            undone = 0 if happened or (timed and _unchanged(table, lane, width)) else 1
            steps = rounds - books[lane, _FIRST_ROUND]
            all_of.events[row] += steps - int(table[REJECTED, lane]) - undone
            if reason == INVALID:
                return
            finished += stretch.end / stretch.until if reason == UNTIL else 1.0
            vacated |= 1 << lane
        if vacated:
            busy = _close_gaps(words, books, busy, vacated)
        if rounds - reported >= _ROUNDS_PER_REPORT:
            reported = rounds
            control[DONE] = finished + table[NOW, :busy].sum() / stretch.until
    control[DONE] = finished


@inlined
def _unchanged(table: np.ndarray, lane: int, width: int) -> bool:
    same = True
    for i in range(width):
        same &= table[STATE + i, lane] == table[STATE + width + i, lane]
    return same


@inlined
def _close_gaps(words: np.ndarray, books: np.ndarray, busy: int, vacated: int) -> int:
    """Move the last lanes into the vacated ones, and give the number still busy."""
    while vacated:
        busy -= 1
        if vacated >> busy & 1:
            vacated ^= 1 << busy
            continue
        lane = lowest_bit(vacated)
        vacated &= vacated - 1
        for row in range(words.shape[0]):
            words[row, lane] = words[row, busy]
        for entry in range(books.shape[1]):
            books[lane, entry] = books[busy, entry]
    return busy


@inlined
def _set_limits(
    table: np.ndarray, lane: int, stretch: Stretch, state: np.ndarray, sample: int
) -> None:
    """Set the next pause, and a box of counts inside which no watch can be met."""
    table[PAUSE, lane] = stretch.times[sample] if sample < len(stretch.times) else stretch.end
    watches, populations = stretch.members.shape
    if watches == 0:
        return
    lowest, highest = STATE + 2 * len(state), STATE + 3 * len(state)
    for i in range(populations):
        table[lowest + i, lane], table[highest + i, lane] = 0, np.inf
    for k in range(watches):
        watched = members = 0.0
        for i in range(populations):
            watched += stretch.members[k, i] * state[i]
            members += stretch.members[k, i]
        # Each member may fall in proportion to its count, and rise by an equal part.
        kept = (np.floor(stretch.low[k]) + 1) / max(watched, 1.0)
        rise = (np.ceil(stretch.high[k]) - 1 - watched) / members
        for i in range(populations):
            if stretch.members[k, i]:
                table[lowest + i, lane] = max(
                    table[lowest + i, lane], state[i] * kept * (1 - 1e-15)
                )
                table[highest + i, lane] = min(table[highest + i, lane], state[i] + rise)
