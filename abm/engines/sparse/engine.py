"""Rejection-based simulation with composition and rejection (Thanh, Zunino and Priami 2017).

Events are proposed at ceilings on their rates, and only a proposed one has its rate worked out. An
event updates the long sums that it is part of, and renews ceilings only if something has left its
range. The method is exact, and wins from about a hundred reactions on.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit, lend, signed
from abm.codegen.loops.jit import entry
from abm.engines.agenda import NOW, STATE, Agenda, Layout, Prepared, prepare, record
from abm.engines.diagnosis import require_valid
from abm.engines.draws.streams import uniform
from abm.engines.driver import Counts, Replicates, one_by_one
from abm.engines.individuals.waiting import exponential
from abm.engines.job import Job
from abm.engines.sparse import ceilings, sums
from abm.engines.sparse.ceilings import HIGH, LOW, factor, rate_beside, renew, work_out
from abm.engines.sparse.groups import Groups, changed, clear, new_groups, propose_each, total
from abm.engines.sparse.network import Compiled, Network, dependencies
from abm.expressions.graph import evaluate
from abm.model.process import Process

_NOTES = record("stale blind left", "candidate")
_PROPOSAL = record("item", "wait ceiling level")
_BURST, _AT_A_TIME = 4096, 8
_WASTEFUL = 0.25


class Sparse(NamedTuple):
    """`ranges`, `widths` and `wasted` are by cell, and `addends` by term.

    `proposals` are drawn a few at a time, so that the processor works on them side by side. The
    last `notes.left` are unused, and are dropped if a ceiling changes. They outlast a pause, like
    the time of the next `candidate`, so that sampling changes nothing. That time is NaN if it has
    yet to be set. Each replicate's stream is left in `streams`, to go on from.
    """

    cells: np.ndarray
    stream: np.ndarray
    streams: np.ndarray
    net: Network
    groups: Groups
    constants: np.ndarray
    ranges: np.ndarray
    widths: np.ndarray
    wasted: np.ndarray
    addends: np.ndarray
    proposals: np.ndarray
    stale: np.ndarray
    is_stale: np.ndarray
    notes: np.ndarray
    length: float

    def begin(self, state: np.ndarray) -> None:
        for variable in range(len(state)):
            self.cells[STATE + variable] = state[variable]

    def advance(self, agenda: Agenda, replicate: Any, pause: float) -> bool:
        cells, net, notes = self.cells, self.net, self.notes[0]
        if replicate.disturbed:
            _start_afresh(self)
        for _ in range(_BURST):
            if np.isnan(notes.candidate):
                if (notes.stale and not ceilings.refresh(self)) or factor(self, net.failed):
                    return False
                replicate.several |= factor(self, net.several) != 0
                if (not notes.left or changed(self.groups)) and not _draw_proposals(self):
                    return False
                notes.left -= 1
                notes.candidate = cells[NOW] + self.proposals[notes.left].wait
            window_end = self.ranges[NOW, HIGH] if net.timed else np.inf
            time = min(notes.candidate, window_end)
            if time > pause:
                cells[NOW] = pause
                break
            cells[NOW], notes.candidate = time, np.nan
            if time == window_end:
                if self.widths[NOW] == ceilings.WIDEST:
                    notes.blind = 0
                renew(self, NOW, 2.0)
                continue
            proposal = self.proposals[notes.left]
            channel = proposal.item
            now = rate_beside(self, channel, proposal.level)
            if not 0 <= now < np.inf and not ceilings.valid(self, now):
                return False
            if proposal.level < now:
                if not _happen(self, channel):
                    return False
                replicate.events += 1
                if factor(self, net.alert):
                    break
            elif now < _WASTEFUL * proposal.ceiling:
                ceilings.tighten(self, channel, now)
        return True

    def finish(self, replicate: Any) -> None:
        for word in range(len(self.stream)):
            self.streams[replicate.row, word] = self.stream[word]


Sparse.assign, Sparse.observe = Counts.assign, Counts.observe  # type: ignore[attr-defined]


@jit(inline=True)
def _draw_proposals(engine: Any) -> bool:
    """False if the ceilings add up to more than a number can hold."""
    whole, stream = total(engine.groups), engine.stream
    for each in engine.proposals:
        each.wait, each.level = exponential(stream) * (1 / whole), uniform(stream) * whole
    if 0 < whole < np.inf:
        propose_each(engine.groups, engine.proposals)
    engine.notes[0].left = len(engine.proposals)
    return whole < np.inf


@jit
def _start_afresh(engine: Any) -> None:
    """Nothing is left of what came before, so a replicate is the same in any company."""
    cells, net, notes = engine.cells, engine.net, engine.notes[0]
    for each in net.sums:
        _add_afresh(engine, each)
    for cell in range(len(engine.widths)):
        engine.ranges[cell, LOW] = engine.ranges[cell, HIGH] = cells[cell]
        engine.widths[cell] = ceilings.WIDEST
    for quantity in net.quantities:
        ceilings.centre(engine, signed(quantity))
    for formula in range(net.bounded):
        ceilings.bound(engine, formula)
    clear(engine.groups)
    for channel in range(len(engine.stale)):
        engine.stale[channel], engine.is_stale[channel] = channel, True
    notes.stale, notes.blind, notes.candidate = len(engine.stale), 0, np.nan


@jit(inline=True)
def _happen(engine: Any, channel: int) -> bool:
    """False, with nothing changed, if the number of offspring is invalid."""
    cells, net = engine.cells, engine.net
    first, end = net.channels[channel].moves, net.channels[channel + 1].moves
    for k in range(first, end):
        work_out(engine, net.moves[k].formula)
        if np.isnan(cells[net.moves[k].amount]):
            return False
    for k in range(first, end):
        variable, amount = signed(net.moves[k].variable), cells[net.moves[k].amount]
        whole = np.floor(amount)
        if net.moves[k].whole and amount != whole:
            amount = whole + (uniform(engine.stream) < amount - whole)
        cells[variable] += amount
        _follow(engine, variable)
        for j in range(net.terms_reading.first[variable], net.terms_reading.first[variable + 1]):
            _follow(engine, _update_sum(engine, net.terms_reading.items[j]))
    return True


@jit(inline=True)
def _follow(engine: Any, quantity: int) -> None:
    if not engine.ranges[quantity, LOW] <= engine.cells[quantity] <= engine.ranges[quantity, HIGH]:
        renew(engine, quantity, 2.0)


@jit(inline=True)
def _addend(engine: Any, number: int) -> float:
    term = engine.net.terms[number]
    work_out(engine, term.formula)
    source = engine.cells[term.source]
    return source * engine.cells[term.weight] if source != 0 else 0.0


@jit(inline=True)
def _update_sum(engine: Any, number: int) -> int:
    """With this term as it is now. Gives the sum's cell."""
    each, addend = engine.net.sums[engine.net.terms[number].sum], _addend(engine, number)
    sums.exchange(each, engine.addends[number], addend)
    engine.addends[number], engine.cells[np.uint64(each.cell)] = addend, sums.value(each)
    if not np.isfinite(each.total):
        _add_afresh(engine, each)
    return each.cell


@jit
def _add_afresh(engine: Any, each: Any) -> None:
    sums.reset(each)
    for number in range(each.first, each.end):
        engine.addends[number] = _addend(engine, number)
        sums.exchange(each, 0.0, engine.addends[number])
    engine.cells[each.cell] = sums.value(each)


def run(job: Job, all_of: Replicates, control: np.ndarray) -> dict[str, Any]:
    compiled, (agenda, cells, _loaded), constants = _prepared(job.process, job.times)
    net, channels = compiled.network, len(compiled.network.channels) - 1
    used = len(net.terms_reading.first) - 1
    engine = Sparse(
        cells.copy(),
        all_of.stream[0].copy(),
        all_of.stream,
        net._replace(sums=net.sums.copy()),
        new_groups(channels),
        constants,
        ranges=np.zeros((used, 2)),
        widths=np.zeros(used),
        wasted=np.zeros(used, np.int64),
        addends=np.zeros(len(net.terms)),
        proposals=np.zeros(_AT_A_TIME, _PROPOSAL),
        stale=np.zeros(channels, np.uint32),
        is_stale=np.zeros(channels, np.bool_),
        notes=np.zeros(1, _NOTES),
        length=agenda.until - agenda.start,
    )
    _drive(engine, agenda, all_of, control)
    require_valid(job, all_of)
    return {}


@lru_cache(maxsize=16)
def _prepared(process: Process, times: tuple[float, ...]) -> tuple[Compiled, Prepared, np.ndarray]:
    compiled = dependencies(process.system, process.symbols, process.alert).compiled
    prepared, inputs = prepare(process, times, Layout(compiled.cells)), process.inputs()
    cells = prepared.cells.copy()
    cells[[*compiled.uniform.values()]] = evaluate(compiled.uniform, inputs)
    return compiled, prepared._replace(cells=cells), compiled.code.constants(inputs)


@entry
def _drive(engine: Sparse, agenda: Agenda, all_of: Replicates, control: np.ndarray) -> None:
    one_by_one(lend(engine), lend(agenda), all_of, control)
