"""Routines for one site, or one link. The code is the same however many of those there are.

`perform` calls one with the numbers of the site and of the link's far end, in place of rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

from abm.codegen.emit import Emitter
from abm.codegen.llvm.builder import Builder
from abm.codegen.routines import Routines, SummingEmitter, first_row, row_count
from abm.expressions.graph import Expr, substitute, var, walk
from abm.model.sites import LOOP, OUT

ROWS = var("address", "rows")
"""The cell with the address of the sites' rows of doubles."""

HERE, THERE = var("cell", "here"), var("cell", "there")

Pools = Mapping[int, tuple[Expr, Expr]]
"""For each population that an `each` may name, the address and the number of its rows."""

_PARAMETERS = "ptr noalias %cells, ptr noalias %constants, i64 %site, i64 %far"
_SUM_PARAMETERS = "ptr %cells, ptr %constants, i64 %centre, ptr %sum"


def link_cells(direction: str) -> list[Expr]:
    """Cells for the addresses of three arrays, as in `Links`, and the place of the last weight.

    That weight serves all the links from there on.
    """
    return [var("address", (direction, name)) for name in ("first", "target", "weight", "last")]


class SiteRoutines(Routines):
    """A variable is in each site's row if it is one of the `row`, and else in a cell.

    `aliases` name the cells of variables that are in both, such as a count and its total.
    Where there are individuals, `columns` and `pools` say where to find them.
    """

    def __init__(
        self,
        cells: Iterable[Expr],
        row: Sequence[Expr],
        columns: Sequence[Sequence[str]] = (),
        pools: Pools | None = None,
    ) -> None:
        super().__init__(columns, cells)
        self.pools = pools or {}
        for cell in (row_count, first_row):
            self.block([*map(cell, self.pools)])
        self.row = {variable: place for place, variable in enumerate(row)}
        self.aliases: dict[Expr, Expr] = {}
        self._sums: dict[Expr, str] = {}
        self.place(ROWS)

    def for_every_site(self, routine: int) -> int:
        """A routine that is given the number of sites, and flags whether this one does at any."""
        b = Builder(1)
        raised = b.buffer(1)
        b.store("0", raised, 0, "i64")
        with b.repeat("%site") as site:
            flag = b.let(f"call i64 @r{routine}(ptr %cells, ptr %constants, i64 {site}, i64 0)")
            b.store(b.bitwise("or", b.load(raised, 0, "i64"), flag), raised, 0, "i64")
        b.do(f"ret i64 {b.load(raised, 0, 'i64')}")
        self._functions.append((b, b.function(f"r{len(self._functions)}", _PARAMETERS)))
        return len(self._functions) - 1

    def _write(
        self, stores: Mapping[Expr, Expr], flag: Expr, own: Sequence[str], other: Sequence[str]
    ) -> tuple[Builder, str]:
        b = Builder(1)
        rows = self._pointer(b, ROWS)
        site, fetch = self._viewpoint(b, rows, own, other)
        emitter = SummingEmitter(b, self, fetch)
        for population in _summed_over([*stores.values(), flag]):
            emitter.emit(pool := self.pools[population])
            for cell, formula in zip((first_row, row_count), pool, strict=True):
                b.store(emitter.value(formula), "%cells", self.place(cell(population)))
        emitter.emit([*stores.values(), flag])
        values = [emitter.value(each) for each in stores.values()]
        raised = b.let(f"zext i1 {emitter.truth(flag)} to i64")
        for variable, value in zip(stores, values, strict=True):
            b.store(value, *self._whereabouts(b, rows, site, variable))
            b.split_if_long()
        b.do(f"ret i64 {raised}")
        return b, b.function(f"r{len(self._functions)}", _PARAMETERS)

    def _viewpoint(
        self, b: Builder, rows: str, own: Sequence[str], other: Sequence[str]
    ) -> tuple[str, Callable[[Expr], str]]:
        """The routine's site, and how it reads a variable."""
        return "%site", self._fetcher(b, rows, "%site", "%far")

    def _whole(self, b: Builder, cell: Expr) -> str:
        return b.let(f"fptosi double {b.load('%cells', self.place(cell))} to i64")

    def _pointer(self, b: Builder, cell: Expr) -> str:
        return b.let(f"inttoptr i64 {self._whole(b, cell)} to ptr")

    def _whereabouts(self, b: Builder, rows: str, site: str, variable: Expr) -> tuple[str, int]:
        if variable not in self.row:
            return "%cells", self.place(variable)
        return b.element(rows, b.let(f"mul i64 {site}, {len(self.row)}")), self.row[variable]

    def _fetcher(self, b: Builder, rows: str, site: str, far: str) -> Callable[[Expr], str]:
        def fetch(variable: Expr, at: str = site) -> str:
            kind, key = variable.data
            if variable is LOOP:
                return b.select(b.let(f"icmp eq i64 {site}, {far}"), b.number(1), b.number(0))
            if variable in self.aliases:
                return b.load("%cells", self.place(self.aliases[variable]))
            if kind == "far":
                return fetch(key, far)
            if kind == "links":
                name, found = self._sum(variable), b.buffer(1)
                b.let(f"call i64 @{name}(ptr %cells, ptr %constants, i64 {at}, ptr {found})")
                return b.load(found, 0)
            return b.load(*self._whereabouts(b, rows, at, key if kind == "parameter" else variable))

        return fetch

    def _sum(self, variable: Expr) -> str:
        """The name of a function that leaves a variable of the kind "links" in `*sum`."""
        if variable in self._sums:
            return self._sums[variable]
        name = self._sums[variable] = f"links{len(self._sums)}"
        b, (direction, formula) = Builder(1), variable.data[1]
        (formula,) = substitute([formula], self._changing)
        *arrays, last_cell = link_cells(direction)
        rows, firsts, targets, weights = (self._pointer(b, each) for each in (ROWS, *arrays))
        last = self._whole(b, last_cell)
        first, end = (b.load(b.element(firsts, "%centre"), k, "i64") for k in (0, 1))
        count = b.let(f"sub i64 {end}, {first}")
        b.store(b.number(0), "%sum", 0)
        with b.when(b.let(f"icmp sgt i64 {count}, 0")), b.repeat(count) as step:
            link = b.let(f"add i64 {first}, {step}")
            pointer = b.let(f"getelementptr inbounds i32, ptr {targets}, i64 {link}")
            other = b.let(f"zext i32 {b.let(f'load i32, ptr {pointer}')} to i64")
            ends = ("%centre", other) if direction == OUT else (other, "%centre")
            emitter = Emitter(b, self.constants, self._fetcher(b, rows, *ends))
            emitter.emit([formula])
            own = b.let(f"icmp slt i64 {link}, {last}")
            weight = b.load(weights, b.let(f"select i1 {own}, i64 {link}, i64 {last}"))
            term = b.arithmetic("fmul", weight, emitter.value(formula))
            term = b.select(b.compare("une", weight, b.number(0)), term, b.number(0))
            b.store(b.arithmetic("fadd", b.load("%sum", 0), term), "%sum", 0)
        b.do("ret i64 0")
        self._helpers.append((b, b.function(name, _SUM_PARAMETERS)))
        return name


class MemberRoutines(SiteRoutines):
    """More routines for the same sites and cells, called with an actor's and a victim's rows.

    They are at the site in the cell HERE, and the link leads to THERE.
    """

    def __init__(self, code: SiteRoutines) -> None:
        super().__init__(code.cells, [*code.row], code.columns, code.pools)
        self.cells, self.aliases = code.cells, code.aliases
        self.block([HERE, THERE])

    def _viewpoint(
        self, b: Builder, rows: str, own: Sequence[str], other: Sequence[str]
    ) -> tuple[str, Callable[[Expr], str]]:
        site = self._whole(b, HERE)
        at_the_site = self._fetcher(b, rows, site, self._whole(b, THERE))
        actor, victim = (b.let(f"inttoptr i64 {each} to ptr") for each in ("%site", "%far"))
        parties = {"actor": (actor, own), "member": (actor, own), "victim": (victim, other)}

        def fetch(variable: Expr) -> str:
            kind, name = variable.data
            if kind not in parties:
                return at_the_site(variable)
            return b.load(parties[kind][0], 1 + parties[kind][1].index(name))

        return site, fetch


def _summed_over(roots: Sequence[Expr]) -> dict[int, None]:
    sums = [each.data for each in walk(roots) if each.op == "each"]
    return {k: None for population, body in sums for k in (population, *_summed_over([body]))}
