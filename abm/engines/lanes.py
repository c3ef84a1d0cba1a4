"""The exact engine's generated kernel: many replicates stepped side by side, one per SIMD lane.

Its memory is a table with a column per lane. The rows are those named below, then for each state
its value, then its value before the last step, then its lowest and its highest routine value.
"""

from __future__ import annotations

from abm.engines import step, streams
from abm.engines.native import vector_math
from abm.engines.native.builder import Builder, module
from abm.engines.native.emit import Constants, Emitter
from abm.engines.native.link import Library, shared, vector_width
from abm.model.expr import Expr, walk
from abm.model.resolve import TIME
from abm.model.system import System

LANES = 32
ROW = LANES + 8
"""Rows are padded, since a power-of-two stride would put a column into few cache sets."""

STREAM = 0
NOW, PAUSE, WINDOW, REJECTED, BLIND, SEVERAL, BEFORE, VALID, STATE = range(
    streams.WORDS, streams.WORDS + 9
)

_NAMED_ROWS = {
    TIME: NOW,
    step.PAUSE: PAUSE,
    step.WINDOW: WINDOW,
    step.REJECTED: REJECTED,
    step.BLIND: BLIND,
    step.SEVERAL: SEVERAL,
}
_PARAMETERS = "ptr noalias %table, ptr noalias %constants, i64 %lanes, i64 %rounds"
_OPERATIONS_PER_CALL = 400_000
_OPERATIONS_PER_SEARCH = 20_000


class Kernel:
    """Two builds of one function, `narrow` for a few lanes and `wide` for many, equal to the bit.

    Called with (table, constants, lanes, rounds), it steps the first `lanes` lanes `rounds` times,
    or until some lane's step is not routine. It returns the rounds made, shifted up by LANES bits,
    and below them a bit for each such lane. For those it also fills the rows of what was before.
    """

    def __init__(self, system: System) -> None:
        self._step = step.gillespie_step(system)
        self._states = system.states
        parts = walk([*self._step.updates.values(), self._step.routine], lambda e: not e.uniform)
        self._uniforms = [step.UNIFORM, step.LITTER] if step.LITTER in parts else [step.UNIFORM]
        work = len(parts) + _OPERATIONS_PER_SEARCH * sum(part.op == "solve" for part in parts)
        self.rounds = max(1, _OPERATIONS_PER_CALL // work)
        self.constants = Constants()
        self.narrow_lanes = min(vector_width(), 4)
        wide_lanes = vector_width()
        widths = dict.fromkeys((self.narrow_lanes, wide_lanes))
        self._library = Library(module(*map(self._function, widths)))
        self.narrow = self._library.address(f"step{self.narrow_lanes}")
        self.wide = self._library.address(f"step{wide_lanes}")

    def _row(self, variable: Expr) -> int:
        if variable in _NAMED_ROWS:
            return _NAMED_ROWS[variable]
        kind, index = variable.data
        return STATE + {"state": 0, "lowest": 2, "highest": 3}[kind] * len(self._states) + index

    def _function(self, width: int) -> tuple[Builder, str]:
        b = Builder(width)
        paused = b.buffer(1)
        b.store("0", paused, 0, "i64")
        in_use = b.let(f"sub i64 {b.let('shl i64 1, %lanes')}, 1")
        with b.repeat("%rounds") as made:
            with b.repeat("%lanes", width) as lane:
                self._step_lanes(b, lane, b.let(f"lshr i64 {in_use}, {lane}"), paused)
            flags = b.load(paused, 0, "i64")
            with b.when(b.let(f"icmp ne i64 {flags}, 0")):
                _leave(b, b.let(f"add i64 {made}, 1"), flags)
                b.label(b.name())
        _leave(b, "%rounds", "0")
        return b, b.function(f"step{width}", _PARAMETERS)

    def _step_lanes(self, b: Builder, lane: str, live: str, paused: str) -> None:
        columns = b.element("%table", lane)
        stream = [b.load(columns, (STREAM + word) * ROW, b.whole) for word in range(streams.WORDS)]
        log = vector_math.log_of_normal(b, streams.emit_uniform(b, stream))
        draws = {step.EXPONENTIAL: b.let(f"fneg {b.real} {log}")}
        draws |= {each: streams.emit_uniform(b, stream) for each in self._uniforms}
        for word, value in enumerate(stream):
            b.store(value, columns, (STREAM + word) * ROW, b.whole)

        def fetch(variable: Expr) -> str:
            return draws.get(variable) or b.load(columns, self._row(variable) * ROW)

        emitter = Emitter(b, self.constants, fetch, live)
        emitter.emit([*self._step.updates.values(), self._step.valid, self._step.routine])
        updated = {self._row(each): emitter.value(new) for each, new in self._step.updates.items()}
        routine = b.mask(emitter.truth(self._step.routine))
        flags = b.let(f"and i64 {b.let(f'xor i64 {routine}, {2**b.width - 1}')}, {live}")
        with b.when(b.let(f"icmp ne i64 {flags}, 0")):
            b.store(emitter.value(self._step.valid), columns, VALID * ROW)
            b.store(fetch(TIME), columns, BEFORE * ROW)
            for each in self._states:
                b.store(fetch(each), columns, (self._row(each) + len(self._states)) * ROW)
            placed = b.let(f"shl i64 {flags}, {lane}")
            b.store(b.let(f"or i64 {placed}, {b.load(paused, 0, 'i64')}"), paused, 0, "i64")
        for row, value in updated.items():
            b.store(value, columns, row * ROW)


def _leave(b: Builder, rounds: str, flags: str) -> None:
    shifted = b.let(f"shl i64 {rounds}, {LANES}")
    b.do(f"ret i64 {b.let(f'or i64 {shifted}, {flags}')}")


kernel = shared(Kernel, 64)
