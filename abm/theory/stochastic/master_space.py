"""The states that a system can reach inside a box of counts, and the rates between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from abm.codegen.function import function
from abm.codegen.loops.jit import call, compiled, inlined
from abm.engines.job import INVALID, RUNNING, STOPPED
from abm.expressions.graph import ZERO, Expr, substitute, var
from abm.model.channels import ROUNDING, channels, failed
from abm.model.process import Process
from abm.model.resolve import TIME

WANTED, UNWANTED, CLOCK, WAITED, BROKEN, OUTSIDE = range(6)
"""The ways out of a space: OUTSIDE + i is through population i's side of the box. CLOCK is no way
out, but a rate of 1 in every state, which therefore adds up the time spent inside. Nor is
WAITED, where the solvers sum what goes into WANTED, times when it went."""

MOST_STATES = 120_000
_MOST_TRANSITIONS = 3_000_000


class DeclinedError(Exception):
    """The master equation gives no answer, for the reason in the message."""


def too_large() -> DeclinedError:
    return DeclinedError("There are too many states for the master equation.")


@dataclass(frozen=True)
class Space:
    """`rates` leads from state to state and `exits` from state to way out.

    `entry` has a column for each seed, with a 1 at its state, or after those at its way out.
    Time is counted in units of 1 / `fastest_rate`, so that no threshold depends on the user's.
    """

    states: np.ndarray
    rates: sparse.csr_array
    exits: np.ndarray
    entry: sparse.csr_array
    fastest_rate: float

    @property
    def leaving(self) -> np.ndarray:
        """Each state's rate of leaving the space."""
        return np.delete(self.exits, CLOCK, axis=1).sum(axis=1)


def explore(
    process: Process,
    inputs: Mapping[Expr, float],
    time: float,
    which: Sequence[int],
    seeds: np.ndarray,
    box: np.ndarray,
    reflecting: bool,
) -> Space:
    """Everything reachable from the seeds. A `reflecting` box stops moves at its sides."""
    system, now = process.system, var("input", "now")
    options = channels(system)
    changes = [each.change.get(i, ZERO) for each in options for i in range(len(box))]
    outputs = [failed(system), *(each.rate for each in options), *changes, process.enabled]
    code = function(substitute(outputs, {TIME: now}), system.states)
    constants = code.constants({**inputs, **process.limits, now: time})
    reasons = np.array([STOPPED + (each.stop or 0) for each in process.callbacks])
    room = min(MOST_STATES, _MOST_TRANSITIONS // (len(options) + 1))
    states = np.empty((room + len(options) + len(seeds), len(box)))
    stops = np.zeros(len(states), np.int64)
    targets, rates = np.zeros((room, len(options)), np.int64), np.zeros((room, len(options)))
    entered = np.empty(len(seeds), np.int64)
    tables = states, stops, targets, rates, entered, np.full(2**19, -1, np.int32)
    walls = box if reflecting else np.full(len(box), np.inf)
    scratch = np.empty(len(box)), np.empty(code.outputs)
    count = _search(code.address, constants, reasons, seeds, box, walls, tables, scratch)
    if count > room:
        raise too_large()
    states, stops = states[:count], stops[:count]
    inside = stops == RUNNING
    size = int(inside.sum())
    way_out = np.select(
        [np.isin(stops - STOPPED, which), stops == INVALID, stops < 0],
        [WANTED, BROKEN, OUTSIDE - 1 - stops],
        UNWANTED,
    )
    place = np.where(inside, np.cumsum(inside) - 1, size + way_out)
    width = size + OUTSIDE + len(box)
    sources, used = np.nonzero(rates[:count])
    fastest_rate = float(rates[:count].max(initial=0))
    entries = rates[sources, used] / fastest_rate, (place[sources], place[targets[sources, used]])
    matrix = sparse.csr_array(entries, shape=(size, width))
    exits = matrix[:, size:].toarray()
    exits[:, CLOCK] = 1
    ones = np.ones(len(seeds)), (place[entered], np.arange(len(seeds)))
    entry = sparse.csr_array(ones, shape=(width, len(seeds)))
    return Space(states[inside], matrix[:, :size], exits, entry, fastest_rate)


@compiled
def _search(
    address: int,
    constants: np.ndarray,
    reasons: np.ndarray,
    seeds: np.ndarray,
    box: np.ndarray,
    walls: np.ndarray,
    tables: tuple[np.ndarray, ...],
    scratch: tuple[np.ndarray, np.ndarray],
) -> int:
    """Breadth first. Gives the number of states; a stop of -1 - i is beyond population i's side."""
    states, stops, targets, rates, entered, slots = tables
    (state, found), (room, options), width = scratch, rates.shape, len(box)
    count = source = 0
    busiest = 0.0
    for seed in range(len(seeds)):
        entered[seed] = _number(seeds[seed], states, slots, count)
        count = max(count, entered[seed] + 1)
    while source < count <= room:
        call(address, (states[source], constants, found))
        stop = reasons[int(found[-1])] if found[-1] < np.inf else RUNNING
        for i in range(width):
            if stop == RUNNING and states[source, i] > box[i]:
                stop = -1 - i
        if stop == RUNNING:
            overall = least = 0.0
            for c in range(options):
                overall, least = overall + found[1 + c], min(least, found[1 + c])
            busiest = max(busiest, overall) if overall < np.inf else busiest
            if found[0] or not overall < np.inf or -least > ROUNDING * busiest:
                stop = INVALID
        for c in range(options if stop == RUNNING else 0):
            if found[1 + c] > 0:
                for i in range(width):
                    state[i] = min(states[source, i] + found[1 + options + c * width + i], walls[i])
                target = targets[source, c] = _number(state, states, slots, count)
                rates[source, c] = 0.0 if target == source else found[1 + c]
                count = max(count, target + 1)
        stops[source] = stop
        source += 1
    return count


@inlined
def _number(state: np.ndarray, states: np.ndarray, slots: np.ndarray, count: int) -> int:
    """The state's row, by a hash table with linear probing. A new one gets the row `count`."""
    slot = 0
    for i in range(len(state)):
        slot = (slot + int(state[i])) * 0x5851F42D4C957F2D
    slot >>= 40
    while True:
        slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = count
            for i in range(len(state)):
                states[count, i] = state[i]
        same = True
        for i in range(len(state)):
            same &= states[slots[slot], i] == state[i]
        if same:
            return slots[slot]  # type: ignore[no-any-return]
