"""Any expressions as one compiled function, for Python or for compiled loops to call."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from abm.codegen.emit import Constants, Emitter, stand_ins
from abm.codegen.llvm.builder import Builder, module
from abm.codegen.llvm.link import Library, shared
from abm.expressions.graph import Expr, substitute

_POINTERS = "ptr noalias %arguments, ptr noalias %constants, ptr noalias %results"
_ROWS = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3, ctypes.c_int64)


class Function:
    """Outputs as a function of argument variables and of inputs, which `constants` packs.

    In compiled code, for as long as this object is kept:
    `jit.call(function.address, (arguments, constants, results))`.
    """

    def __init__(self, outputs: Sequence[Expr], arguments: Sequence[Expr]) -> None:
        self.outputs, self.arguments = len(outputs), len(arguments)
        self.constants = Constants()
        self._library = Library(module(self._one_row(outputs, arguments), self._many_rows()))
        self.address = self._library.address("one")
        self._rows = _ROWS(self._library.address("rows"))

    def __call__(self, arguments: ArrayLike, constants: np.ndarray) -> np.ndarray:
        """The outputs along the last axis, for the arguments along the last axis."""
        given = np.ascontiguousarray(arguments, dtype=np.float64)
        if given.shape[-1] != self.arguments:
            raise ValueError(f"expected {self.arguments} arguments, got {given.shape[-1]}")
        results = np.empty((*given.shape[:-1], self.outputs))
        if results.size:
            rows = results.size // self.outputs
            self._rows(given.ctypes.data, constants.ctypes.data, results.ctypes.data, rows)
        return results

    def bound(self, arguments: np.ndarray, constants: np.ndarray) -> Callable[[], np.ndarray]:
        """A quick way to evaluate one row again and again, as its arguments change in place."""
        results = np.empty(self.outputs)
        pointers = [
            each.ctypes.data_as(ctypes.c_void_p) for each in (arguments, constants, results)
        ]

        def evaluate() -> np.ndarray:
            self._rows(*pointers, 1)
            return results.copy()

        return evaluate

    def _one_row(self, outputs: Sequence[Expr], arguments: Sequence[Expr]) -> tuple[Builder, str]:
        b = Builder(1)
        changing = stand_ins(arguments)
        place = {changing.get(each, each): index for index, each in enumerate(arguments)}
        outputs = substitute(outputs, changing) if changing else outputs
        emitter = Emitter(b, self.constants, lambda each: b.load("%arguments", place[each]))
        emitter.emit(outputs)
        for index, output in enumerate(outputs):
            b.store(emitter.value(output), "%results", index)
            b.split_if_long()
        b.do("ret i64 0")
        return b, b.function("one", _POINTERS)

    def _many_rows(self) -> tuple[Builder, str]:
        b = Builder(1)
        with b.repeat("%count") as row:
            given = b.element("%arguments", b.let(f"mul i64 {row}, {self.arguments}"))
            results = b.element("%results", b.let(f"mul i64 {row}, {self.outputs}"))
            b.let(f"call i64 @one(ptr {given}, ptr %constants, ptr {results})")
        b.do("ret i64 0")
        return b, b.function("rows", f"{_POINTERS}, i64 %count")


def function(outputs: Sequence[Expr], arguments: Sequence[Expr]) -> Function:
    """The compiled function, shared by everyone who asks for the same one."""
    return _function(tuple(outputs), tuple(arguments))


_function = shared(Function, 256)
