"""Many formulas of few shapes. Each shape is compiled once, and is told which cells to read."""

from collections.abc import Sequence

import numpy as np

from abm.codegen.emit import Constants, Emitter
from abm.codegen.llvm.builder import Builder, module
from abm.codegen.llvm.link import Library
from abm.expressions.graph import Expr, substitute, var, walk
from abm.expressions.intervals import bounds

_PARAMETERS = "ptr %cells, ptr %ranges, ptr noalias %constants, ptr noalias %slots"
_VALUE, _LOW, _HIGH = "slot", "low", "high"


def leaves(formula: Expr) -> list[Expr]:
    """Its variables and its largest uniform parts, in an order that depends on its shape alone."""
    return [e for e in walk([formula], lambda e: not e.uniform) if e.uniform or not e.args]


class Templates:
    """For each formula, the addresses of code for its `value` and for its `bounds`.

    Both are called with (cells, ranges, constants, slots). `ranges` has a low and a high end for
    each cell. `slots` are 32-bit numbers of cells: the one for the result, then the `leaves`.
    Only the first `bounded` formulas get bounds, over the ranges of their variables.
    """

    def __init__(self, formulas: Sequence[Expr], bounded: int) -> None:
        self.constants = Constants()
        self.leaves = [leaves(each) for each in formulas]
        alike: dict[Expr, list[int]] = {}
        for number, (formula, found) in enumerate(zip(formulas, self.leaves, strict=True)):
            slots = {e: var(_VALUE, (k, e.uniform)) for k, e in enumerate(found, 1)}
            alike.setdefault(substitute([formula], slots)[0], []).append(number)
        functions = []
        for name, (shape, numbers) in enumerate(alike.items()):
            columns = enumerate(zip(*(self.leaves[each] for each in numbers), strict=True), 1)
            # A uniform part that all of them share can decide a branch.
            common = {var(_VALUE, (k, True)): e[0] for k, e in columns if len(set(e)) == 1}
            (shape,) = substitute([shape], common)
            functions.append(self._write(f"value{name}", "%cells", [shape]))
            if numbers[0] < bounded:
                moving = [e for e in walk([shape]) if e.op == "var" and e.data[0] == _VALUE]
                ends = {e: (var(_LOW, e.data[1]), var(_HIGH, e.data[1])) for e in moving}
                (ranged,) = bounds([shape], {e: ends[e] for e in moving if not e.data[1][1]})
                functions.append(self._write(f"bounds{name}", "%ranges", ranged))
        self._library = Library(module(*functions))
        self.value, self.bounds = np.zeros((2, len(formulas)), np.int64)
        for name, numbers in enumerate(alike.values()):
            self.value[numbers] = self._library.address(f"value{name}")
            if numbers[0] < bounded:
                self.bounds[numbers] = self._library.address(f"bounds{name}")

    def _write(self, name: str, target: str, outputs: Sequence[Expr]) -> tuple[Builder, str]:
        b = Builder(1)

        def place(slot: int, stride: int, offset: int) -> str:
            pointer = b.let(f"getelementptr inbounds i32, ptr %slots, i64 {slot}")
            cell = b.let(f"sext i32 {b.let(f'load i32, ptr {pointer}')} to i64")
            return b.let(f"add i64 {b.let(f'mul i64 {cell}, {stride}')}, {offset}")

        def fetch(variable: Expr) -> str:
            kind, (slot, _) = variable.data
            if kind == _VALUE:
                return b.load("%cells", place(slot, 1, 0))
            return b.load("%ranges", place(slot, 2, int(kind == _HIGH)))

        emitter = Emitter(b, self.constants, fetch)
        emitter.emit(outputs)
        for offset, each in enumerate(outputs):
            b.store(emitter.value(each), target, place(0, len(outputs), offset))
        b.do("ret i64 0")
        return b, b.function(name, _PARAMETERS)
