"""The exact engine's generated kernel: a Gillespie step in every lane.

The rows of its table are those named below, then each variable, then the value before the last
step of each that jumps move.
"""

from typing import NamedTuple

from abm.codegen.emit import Emitter
from abm.codegen.llvm import vector_math
from abm.codegen.llvm.builder import Builder, module
from abm.codegen.llvm.link import Library, shared, vector_width
from abm.engines.draws import streams
from abm.engines.lanes import OPERATIONS_PER_CALL, ROW, LaneKernel, drawing, pausing
from abm.engines.ssa import step
from abm.engines.ssa.ahead import can_run_ahead, run_ahead
from abm.expressions.graph import Expr, walk
from abm.model.resolve import TIME
from abm.model.system import System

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
_OPERATIONS_PER_SEARCH = 20_000
_MOST_OPERATIONS_AHEAD = 1000


class EntryPoints(NamedTuple):
    """Builds of one function, equal to the bit: for one lane, for a few, and for many.

    For a lane whose step is not routine it also fills the rows of what was before, for the first
    `moving` variables.
    """

    ahead: int
    narrow: int
    wide: int
    narrow_lanes: int
    rounds: int
    moving: int
    timed: bool


class Kernel(LaneKernel):
    def __init__(self, system: System, variables: tuple[Expr, ...], alert: Expr):
        one = step.gillespie_step(system, alert)
        rows = _NAMED_ROWS | {each: STATE + i for i, each in enumerate(variables)}
        height = STATE + len(variables) + len(system.states)
        super().__init__([*one.updates.values(), one.valid, one.routine], rows, height)
        *updated, valid, routine = self.roots
        self._step = step.Step(dict(zip(one.updates, updated, strict=True)), valid, routine)
        self._states = system.states
        self._before = len(variables)
        parts = walk(self.roots, lambda e: not e.uniform)
        self._uniforms = [step.UNIFORM, step.LITTER] if step.LITTER in parts else [step.UNIFORM]
        work = len(parts) + _OPERATIONS_PER_SEARCH * sum(part.op == "solve" for part in parts)
        narrow, wide = min(vector_width(), 4), vector_width()
        functions = [*map(self.function, dict.fromkeys((narrow, wide)))]
        names = [f"step{width}" for width in (narrow, narrow, wide)]
        if work <= _MOST_OPERATIONS_AHEAD and can_run_ahead(self._step):
            draws = [step.EXPONENTIAL, *self._uniforms]
            functions += run_ahead(self, self._step, draws, names[0])
            names[0] = "ahead"
        self._library = Library(module(*functions))
        alone, few, many = map(self._library.address, names)
        rounds = max(1, OPERATIONS_PER_CALL // work)
        self.entry = EntryPoints(alone, few, many, narrow, rounds, len(self._states), system.timed)

    def step_lanes(self, b: Builder, lane: str, live: str, paused: str) -> None:
        columns = b.element("%table", lane)
        with drawing(b, columns) as stream:
            log = vector_math.log_of_normal(b, streams.emit_uniform(b, stream))
            draws = {step.EXPONENTIAL: b.let(f"fneg {b.real} {log}")}
            draws |= {each: streams.emit_uniform(b, stream) for each in self._uniforms}

        def fetch(variable: Expr) -> str:
            return draws.get(variable) or b.load(columns, self.rows[variable] * ROW)

        emitter = Emitter(b, self.constants, fetch, live)
        emitter.emit(self.roots)
        updated = {self.rows[each]: emitter.value(new) for each, new in self._step.updates.items()}
        with pausing(b, emitter.truth(self._step.routine), lane, live, paused):
            b.store(emitter.value(self._step.valid), columns, VALID * ROW)
            b.store(fetch(TIME), columns, BEFORE * ROW)
            for each in self._states:
                b.store(fetch(each), columns, (self.rows[each] + self._before) * ROW)
        for row, value in updated.items():
            b.store(value, columns, row * ROW)


kernel = shared(Kernel, 64)
