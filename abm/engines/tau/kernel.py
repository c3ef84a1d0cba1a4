"""The tau engine's generated kernel: a plain leap in every lane.

A column of its table is a copy of `Workspace.column`.
"""

from collections.abc import Mapping
from functools import lru_cache

from abm.codegen.emit import Emitter
from abm.codegen.llvm import vector_math
from abm.codegen.llvm.builder import Builder, module
from abm.codegen.llvm.link import Library, shared, vector_width
from abm.engines.agenda import NOW, STATE
from abm.engines.draws import streams
from abm.engines.lanes import OPERATIONS_PER_CALL, ROW, LaneKernel, drawing, pausing
from abm.engines.tau import network, workspace
from abm.engines.tau.lane_poisson import poisson_function
from abm.engines.tau.plain_leap import EXPONENTIAL, PlainLeap, Stage, disturbance, note
from abm.expressions.graph import Expr, walk
from abm.model.changes.callbacks import When
from abm.model.resolve import TIME
from abm.model.system import System

_MOST_OPERATIONS = 1500
"""In the rates and guards. A leap repeats the rates six times, and compiling must stay brief."""


@lru_cache(maxsize=32)
def suits(system: System) -> bool:
    """Whether lanes pay. Searches for best responses go lane by lane, and so gain nothing."""
    formulas = network.formulas(system)
    guards = [each for outputs in formulas.guards for each in outputs]
    parts = walk([*formulas.free, *formulas.envelope, *guards], lambda e: not e.uniform)
    size = sum(not each.uniform for each in parts) + len(formulas.moves) * (
        1 + len(formulas.guards)
    )
    return size <= _MOST_OPERATIONS and not any(each.op == "solve" for each in parts)


class Kernel(LaneKernel):
    def __init__(
        self, system: System, variables: tuple[Expr, ...], conditions: tuple[When, ...], alert: Expr
    ) -> None:
        leap = PlainLeap(system, network.formulas(system), network.comparisons(conditions), alert)
        cells = workspace.DISTURBANCES + len(system.states)
        rows = {note(name): row for name, row in workspace.NOTE_ROWS.items()} | {TIME: cells + NOW}
        rows |= {disturbance(i): workspace.DISTURBANCES + i for i in range(len(system.states))}
        rows |= {each: cells + STATE + i for i, each in enumerate(variables)}
        roots = [e for stage in leap.stages for e in (stage.stores | stage.means).values()]
        super().__init__([*roots, leap.routine], rows, cells + STATE + len(variables))
        done = iter(self.roots)
        self._stages = [
            Stage({key: next(done) for key in each.stores}, {key: next(done) for key in each.means})
            for each in leap.stages
        ]
        width = vector_width()
        self._library = Library(module(self.function(width), poisson_function(width)))
        self.address = self._library.address(f"step{width}")
        self.rounds = max(1, OPERATIONS_PER_CALL // len(walk(self.roots)))

    def step_lanes(self, b: Builder, lane: str, live: str, paused: str) -> None:
        columns = b.element("%table", lane)
        places = {each: (columns, row * ROW) for each, row in self.rows.items()}
        draws = _draws(b, columns, self.roots)

        def emitted(roots: list[Expr]) -> Emitter:
            emitter = Emitter(b, self.constants, lambda e: draws.get(e) or b.load(*places[e]), live)
            emitter.emit(roots)
            return emitter

        *drawn, last = self._stages
        for stage in drawn:
            emitter = emitted([*stage.stores.values(), *stage.means.values()])
            rows = len(stage.means) + len(stage.means) % 2
            kept, means, counts = (b.buffer(n * b.width) for n in (len(stage.stores), rows, rows))
            b.store(b.number(0), means, (rows - 1) * b.width)
            places |= _stored(b, emitter, stage.stores, kept, kept)
            places |= _stored(b, emitter, stage.means, means, counts)
            b.let(f"call i64 @poisson(ptr {columns}, ptr {means}, ptr {counts}, i64 {rows})")
        emitter = emitted([*last.stores.values(), self.roots[-1]])
        updated = {each: emitter.value(new) for each, new in last.stores.items()}
        with pausing(b, emitter.truth(self.roots[-1]), lane, live, paused):
            pass
        for each, value in updated.items():
            b.store(value, *places[each])


def _draws(b: Builder, columns: str, roots: list[Expr]) -> dict[Expr, str]:
    wanted = [each for each in walk(roots) if each.op == "var" and each.data[0] == "uniform"]
    with drawing(b, columns) as stream:
        log = vector_math.log_of_normal(b, streams.emit_uniform(b, stream))
        uniforms = {each: streams.emit_uniform(b, stream) for each in wanted}
    return uniforms | {EXPONENTIAL: b.let(f"fneg {b.real} {log}")}


def _stored(
    b: Builder, emitter: Emitter, values: Mapping[Expr, Expr], target: str, result: str
) -> dict[Expr, tuple[str, int]]:
    """Put the values in `target`, and give the places in `result` where they are to be read."""
    for row, value in enumerate(values.values()):
        b.store(emitter.value(value), target, row * b.width)
    return {each: (result, row * b.width) for row, each in enumerate(values)}


kernel = shared(Kernel, 32)
