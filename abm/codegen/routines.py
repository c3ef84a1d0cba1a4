"""Formulas as compiled routines that read individuals' traits and keep their results in cells.

`perform` calls one, with the addresses of its actor's and victim's rows.
 A row is doubles: an id (on a trait grid, a density), then the varying traits.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from abm.codegen.emit import Constants, Emitter, stand_ins
from abm.codegen.llvm.builder import Builder, module
from abm.codegen.llvm.link import Library
from abm.codegen.loops.intrinsics import jitable
from abm.codegen.loops.jit import call
from abm.expressions.graph import ZERO, Expr, substitute, var, walk

PERSONAL = frozenset({"actor", "victim"})
NO_CODE, NO_ROW = 0, 0
"""In place of the address of a routine with nothing to do, and of a row that is not read."""

_PARAMETERS = "ptr noalias %cells, ptr noalias %constants, i64 %actor, i64 %victim"
_SUMMATION_PARAMETERS = "ptr %cells, ptr %constants, ptr %context, ptr %rows, ptr %sum, i64 %count"
_LANES = 8
"""The same on every processor, so that sums round alike."""
_ROUTINE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4)


def first_row(population: int) -> Expr:
    """The cell that holds the address of a population's rows."""
    return var("first row", population)


def row_count(population: int) -> Expr:
    return var("row count", population)


class Routines:
    """Collects routines, and compiles them together.

    `columns` names each population's varying traits. `cells` are the variables that come first in
    memory. If `weighted`, a sum over individuals weighs each row by the density in it.
    """

    def __init__(
        self, columns: Sequence[Sequence[str]], cells: Iterable[Expr], *, weighted: bool = False
    ) -> None:
        self.columns, self.weighted = [tuple(each) for each in columns], weighted
        self.cells = {cell: place for place, cell in enumerate(cells)}
        self.constants, self._changing = Constants(), stand_ins(self.cells)
        self._numbers: dict[Hashable, int] = {}
        self._functions: list[tuple[Builder, str]] = []
        self._summations: dict[Hashable, str] = {}
        self._helpers: list[tuple[Builder, str]] = []

    def place(self, cell: Expr) -> int:
        return self.cells.setdefault(cell, len(self.cells))

    def block(self, cells: Sequence[Expr]) -> slice:
        """Places side by side for cells that have none yet, or have been given them before."""
        start = self.cells.get(cells[0], len(self.cells)) if cells else len(self.cells)
        self.cells.update({cell: start + offset for offset, cell in enumerate(cells)})
        return slice(start, start + len(cells))

    def add(
        self,
        stores: Mapping[Expr, Expr],
        flag: Expr = ZERO,
        actor: int | None = None,
        victim: int | None = None,
    ) -> int:
        """The number of a routine that fills the cells at once, and returns 1 if `flag` is nonzero.

        `actor` and `victim` are the rows' populations. A `member` outside any sum is the actor.
        """
        own, other = (() if each is None else self.columns[each] for each in (actor, victim))
        if self._changing:
            *values, flag = substitute([*stores.values(), flag], self._changing)
            stores = dict(zip(stores, values, strict=True))
        key = (tuple(stores.items()), flag, own, other)
        if key not in self._numbers:
            self._numbers[key] = len(self._functions)
            self._functions.append(self._write(stores, flag, own, other))
        return self._numbers[key]

    def link(self) -> np.ndarray:
        """The routines' addresses, by number. They are valid while this object lives."""
        self._library = Library(module(*self._functions, *self._helpers))
        return np.array([self._library.address(f"r{k}") for k in range(len(self._functions))])

    def _write(
        self, stores: Mapping[Expr, Expr], flag: Expr, own: Sequence[str], other: Sequence[str]
    ) -> tuple[Builder, str]:
        b = Builder(1)
        actor, victim = (b.let(f"inttoptr i64 %{role} to ptr") for role in ("actor", "victim"))
        rows = {"actor": (actor, own), "member": (actor, own), "victim": (victim, other)}

        def fetch(variable: Expr) -> str:
            kind, name = variable.data
            if kind not in rows:
                return b.load("%cells", self.place(name if kind == "parameter" else variable))
            return b.load(rows[kind][0], 1 + rows[kind][1].index(name))

        emitter = SummingEmitter(b, self, fetch)
        emitter.emit([*stores.values(), flag])
        values = [emitter.value(each) for each in stores.values()]
        raised = b.let(f"zext i1 {emitter.truth(flag)} to i64")
        for cell, value in zip(stores, values, strict=True):
            b.store(value, "%cells", self.place(cell))
            b.split_if_long()
        b.do(f"ret i64 {raised}")
        return b, b.function(f"r{len(self._functions)}", _PARAMETERS)

    def summation(self, names: Sequence[str], body: Expr, lanes: int) -> str:
        """The name of a function that adds the body to `*sum`, over a multiple of `lanes` rows."""
        key = (tuple(names), body, lanes)
        if key not in self._summations:
            name = self._summations[key] = f"sum{len(self._summations)}"
            b = Builder(lanes)
            self._write_summation(b, names, body)
            self._helpers.append((b, b.function(name, _SUMMATION_PARAMETERS)))
        return self._summations[key]

    def _write_summation(self, b: Builder, names: Sequence[str], body: Expr) -> None:
        width, so_far = 1 + len(names), b.buffer(b.width)
        b.store(b.number(0), so_far, 0)
        with b.repeat("%count", b.width) as index:
            rows = b.element("%rows", b.let(f"mul i64 {index}, {width}"))

            def fetch(variable: Expr) -> str:
                kind, key = variable.data
                if kind == "context":
                    return b.broadcast(b.load("%context", key, "double"))
                return _column(b, rows, width, 1 + names.index(key))

            emitter = SummingEmitter(b, self, fetch)
            emitter.emit([body])
            term = emitter.value(body)
            if self.weighted:
                weight = _column(b, rows, width, 0)
                present = b.compare("une", weight, b.number(0))
                term = b.select(present, b.arithmetic("fmul", weight, term), b.number(0))
            b.store(b.arithmetic("fadd", b.load(so_far, 0), term), so_far, 0)
        whole = b.load("%sum", 0, "double")
        for lane in range(b.width):
            whole = b.let(f"fadd double {whole}, {b.load(so_far, lane, 'double')}")
        b.store(whole, "%sum", 0, "double")
        b.do("ret i64 0")


def _column(b: Builder, rows: str, width: int, column: int) -> str:
    """One column of as many rows as there are lanes."""
    if b.width == 1:
        return b.load(rows, column)
    block = f"<{b.width * width} x double>"
    places = ", ".join(f"i32 {lane * width + column}" for lane in range(b.width))
    loaded = b.load(rows, 0, block)
    return b.let(f"shufflevector {block} {loaded}, {block} poison, <{b.width} x i32> <{places}>")


class SummingEmitter(Emitter):
    """Also compiles `each`, as a loop over a population's rows."""

    def __init__(self, builder: Builder, routines: Routines, fetch: Callable[[Expr], str]) -> None:
        super().__init__(builder, routines.constants, fetch)
        self._routines = routines

    def _compute(self, part: Expr) -> str:
        if part.op != "each":
            return super()._compute(part)
        b, (population, body) = self.builder, part.data
        names = self._routines.columns[population]
        context, whole = b.buffer(len(part.args)), b.buffer(1)
        for place, arg in enumerate(part.args):
            b.store(self.value(arg), context, place)
        b.store(b.number(0), whole, 0)
        address, left = (
            b.let(f"fptosi double {b.load('%cells', self._routines.place(cell))} to i64")
            for cell in (first_row(population), row_count(population))
        )
        rows = b.let(f"inttoptr i64 {address} to ptr")
        loops = any(inner.op in ("each", "solve") for inner in walk([body]))
        for lanes in (1,) if loops else (_LANES, 1):
            name = self._routines.summation(names, body, lanes)
            count = b.let(f"and i64 {left}, {-lanes}")
            pointers = f"ptr %cells, ptr %constants, ptr {context}, ptr {rows}, ptr {whole}"
            with b.when(b.let(f"icmp sgt i64 {count}, 0")):
                b.let(f"call i64 @{name}({pointers}, i64 {count})")
            rows = b.element(rows, b.let(f"mul i64 {count}, {1 + len(names)}"))
            left = b.let(f"sub i64 {left}, {count}")
        return b.load(whole, 0)


def perform(
    routine: int,
    cells: np.ndarray,
    constants: np.ndarray,
    actor: int = NO_ROW,
    victim: int = NO_ROW,
) -> bool:
    """Call a routine, from Python or from compiled code, and give its flag."""
    pointers = cells.ctypes.data, constants.ctypes.data, int(actor), int(victim)
    return routine != NO_CODE and _ROUTINE(int(routine))(*pointers) != 0


def _perform(
    routine: int,
    cells: np.ndarray,
    constants: np.ndarray,
    actor: int = NO_ROW,
    victim: int = NO_ROW,
) -> bool:
    return routine != NO_CODE and call(routine, (cells, constants, actor, victim)) != 0


jitable(perform, _perform)


def hoist(roots: Sequence[Expr], kinds: frozenset[str], shared: dict[Expr, Expr]) -> list[Expr]:
    """The roots with their largest parts free of `kinds` read from cells, which `shared` gains.

    `shared` maps each such part to its cell.
    """
    parts = walk(roots, lambda e: bool(e.kinds & kinds))
    free = [e for e in parts if e.args and not e.uniform and not e.kinds & kinds]
    return substitute(roots, {e: shared.setdefault(e, var("shared", len(shared))) for e in free})
