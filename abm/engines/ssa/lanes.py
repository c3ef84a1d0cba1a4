"""The exact engine's generated kernel: many replicates stepped side by side, one per SIMD lane.

Its memory is a table with a column per lane. The rows are those named below, then each variable,
then the value before the last step of each that jumps move, then the parts of the rates that read
only parameters, where callbacks make those differ from lane to lane.
"""

from typing import NamedTuple

from abm.codegen import vector_math
from abm.codegen.builder import Builder, module
from abm.codegen.emit import Constants, Emitter, stand_ins
from abm.codegen.link import Library, shared, vector_width
from abm.codegen.routines import hoist
from abm.engines import streams
from abm.engines.ssa import step
from abm.expressions.graph import Expr, substitute, walk
from abm.model.resolve import TIME
from abm.model.system import System

LANES = 32
ROW = LANES + 8
"""Rows are padded, since a power-of-two stride would put a column into few cache sets."""

STREAM = 0
NOW, PAUSE, WINDOW, NULL_EVENTS, BLIND, SEVERAL, BEFORE, VALID, STATE = range(
    streams.WORDS, streams.WORDS + 9
)

_NAMED_ROWS = {
    TIME: NOW,
    step.PAUSE: PAUSE,
    step.WINDOW: WINDOW,
    step.NULL_EVENTS: NULL_EVENTS,
    step.BLIND: BLIND,
    step.SEVERAL: SEVERAL,
}
_PARAMETERS = "ptr noalias %table, ptr noalias %constants, i64 %lanes, i64 %rounds"
_OPERATIONS_PER_CALL = 400_000
_OPERATIONS_PER_SEARCH = 20_000


class EntryPoints(NamedTuple):
    """Two builds of one function, `narrow` for a few lanes and `wide` for many, equal to the bit.

    Called with (table, constants, lanes, rounds), it steps the first `lanes` lanes `rounds` times,
    or until some lane's step is not routine. It returns the rounds made, shifted up by LANES bits,
    and below them a bit for each such lane. For those it also fills the rows of what was before,
    for the first `moving` variables.
    """

    narrow: int
    wide: int
    narrow_lanes: int
    rounds: int
    moving: int
    timed: bool


class Kernel:
    def __init__(self, system: System, variables: tuple[Expr, ...], alert: Expr):
        one = step.gillespie_step(system, alert)
        roots = [*one.updates.values(), one.valid, one.routine]
        self._settings: dict[Expr, Expr] = {}
        if changing := stand_ins(variables):
            roots = substitute(roots, changing)
            moving = frozenset().union(*(root.kinds for root in roots)) - {"input", "parameter"}
            roots = hoist(roots, moving, self._settings)
        *updated, valid, routine = roots
        self._step = step.Step(dict(zip(one.updates, updated, strict=True)), valid, routine)
        self._states = system.states
        self._before = len(variables)
        self._rows = _NAMED_ROWS | {changing.get(e, e): STATE + i for i, e in enumerate(variables)}
        first = STATE + len(variables) + len(self._states)
        self._rows |= {cell: first + i for i, cell in enumerate(self._settings.values())}
        self.rows = first + len(self._settings)
        parts = walk(roots, lambda e: not e.uniform)
        self._uniforms = [step.UNIFORM, step.LITTER] if step.LITTER in parts else [step.UNIFORM]
        work = len(parts) + _OPERATIONS_PER_SEARCH * sum(part.op == "solve" for part in parts)
        self.constants = Constants()
        narrow, wide = min(vector_width(), 4), vector_width()
        self._library = Library(module(*map(self._function, dict.fromkeys((narrow, wide)))))
        addresses = (self._library.address(f"step{width}") for width in (narrow, wide))
        rounds = max(1, _OPERATIONS_PER_CALL // work)
        self.entry = EntryPoints(
            next(addresses), next(addresses), narrow, rounds, len(self._states), system.timed
        )

    def _function(self, width: int) -> tuple[Builder, str]:
        b = Builder(width)
        paused = b.buffer(1)
        b.store("0", paused, 0, "i64")
        in_use = b.let(f"sub i64 {b.let('shl i64 1, %lanes')}, 1")
        if self._settings:
            with b.repeat("%lanes", width) as lane:
                self._prepare_lanes(b, b.element("%table", lane))
        with b.repeat("%rounds") as made:
            with b.repeat("%lanes", width) as lane:
                self._step_lanes(b, lane, b.let(f"lshr i64 {in_use}, {lane}"), paused)
            flags = b.load(paused, 0, "i64")
            with b.when(b.let(f"icmp ne i64 {flags}, 0")):
                _leave(b, b.let(f"add i64 {made}, 1"), flags)
                b.label(b.name())
        _leave(b, "%rounds", "0")
        return b, b.function(f"step{width}", _PARAMETERS)

    def _prepare_lanes(self, b: Builder, columns: str) -> None:
        emitter = Emitter(b, self.constants, lambda each: b.load(columns, self._rows[each] * ROW))
        emitter.emit([*self._settings])
        for part, cell in self._settings.items():
            b.store(emitter.value(part), columns, self._rows[cell] * ROW)

    def _step_lanes(self, b: Builder, lane: str, live: str, paused: str) -> None:
        columns = b.element("%table", lane)
        stream = [b.load(columns, (STREAM + word) * ROW, b.whole) for word in range(streams.WORDS)]
        log = vector_math.log_of_normal(b, streams.emit_uniform(b, stream))
        draws = {step.EXPONENTIAL: b.let(f"fneg {b.real} {log}")}
        draws |= {each: streams.emit_uniform(b, stream) for each in self._uniforms}
        for word, value in enumerate(stream):
            b.store(value, columns, (STREAM + word) * ROW, b.whole)

        def fetch(variable: Expr) -> str:
            return draws.get(variable) or b.load(columns, self._rows[variable] * ROW)

        emitter = Emitter(b, self.constants, fetch, live)
        emitter.emit([*self._step.updates.values(), self._step.valid, self._step.routine])
        updated = {self._rows[each]: emitter.value(new) for each, new in self._step.updates.items()}
        routine = b.mask(emitter.truth(self._step.routine))
        flags = b.let(f"and i64 {b.let(f'xor i64 {routine}, {2**b.width - 1}')}, {live}")
        with b.when(b.let(f"icmp ne i64 {flags}, 0")):
            b.store(emitter.value(self._step.valid), columns, VALID * ROW)
            b.store(fetch(TIME), columns, BEFORE * ROW)
            for each in self._states:
                b.store(fetch(each), columns, (self._rows[each] + self._before) * ROW)
            placed = b.let(f"shl i64 {flags}, {lane}")
            b.store(b.let(f"or i64 {placed}, {b.load(paused, 0, 'i64')}"), paused, 0, "i64")
        for row, value in updated.items():
            b.store(value, columns, row * ROW)


def _leave(b: Builder, rounds: str, flags: str) -> None:
    shifted = b.let(f"shl i64 {rounds}, {LANES}")
    b.do(f"ret i64 {b.let(f'or i64 {shifted}, {flags}')}")


kernel = shared(Kernel, 64)
