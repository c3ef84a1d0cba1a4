"""Compile LLVM text for this processor, through llvmlite (Numba's back end), and load it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import TypeVar

import llvmlite
import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from abm.codegen.cache import store

_Built = TypeVar("_Built")


def shared(build: Callable[..., _Built], most: int) -> Callable[..., _Built]:
    """Remember what `build` makes. Threads that ask together get one object, built once."""
    return global_compiler_lock(lru_cache(maxsize=most)(build))


@cache
def _target() -> tuple[str, str, str]:
    """Triple, processor and features as Numba sees them, so that NUMBA_CPU_NAME applies too."""
    with global_compiler_lock:  # a thread that compiles must not see a half-made Numba
        # Making the context also makes the C library's mathematics visible to loaded code.
        return cpu_target.target_context.codegen().magic_tuple()


def vector_width() -> int:
    """How many doubles fit in a vector register."""
    features = _target()[2].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def _machine(effort: int) -> llvm.TargetMachine:
    triple, processor, features = _target()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(
        processor, features, effort, codemodel="jitdefault", jit=True
    )


class Library:
    """Loaded machine code. Its addresses are valid while this object lives."""

    def __init__(self, text: str) -> None:
        with global_compiler_lock:  # LLVM's global context is not thread-safe
            key = repr((llvmlite.__version__, _target(), store.digest(__file__))) + text
            code = store.fetch(key)
            if code is None:
                code = _compile(text)
                store.keep(key, code)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


def _compile(text: str) -> bytes:
    machine = _machine(2)
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The text is already in its final shape. Optimisers could also round differently by width.
    passes = llvm.create_new_module_pass_manager()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))
    return bytes(machine.emit_object(module))
