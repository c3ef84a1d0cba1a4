"""Numba's compiler, arranged so that a first run waits less.

Left alone, Numba optimises and assembles each function together with all that it calls, so a helper
five calls deep goes through LLVM six times. Here helpers stay drafts, and the function that Python
calls is optimised once, as a whole.
"""

from __future__ import annotations

import gc
import inspect
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler, typed_passes, untyped_passes

from abm.codegen.loops.numba_shortcuts import Lowering, Scalars, remembering

_UNUSED = (
    untyped_passes.WithLifting,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
    typed_passes.DumpParforDiagnostics,
)


class _Draft(codegen.JITCodeLibrary):
    """A helper's code as it was written, which can only be linked into other code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that Numba compiles in its own way."""
        module = self._final_module.clone()
        self._link_callees(module)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module

    def _link_callees(self, module: Any) -> None:
        libraries = [self]
        for library in libraries:
            if isinstance(library, _Draft):
                callees = dict.fromkeys(library._linking_libraries)
                libraries += [each for each in callees if each not in libraries]
        for library in libraries[1:]:
            if isinstance(library, _Draft):
                module.link_in(library._final_module, preserve=True)
        for library in libraries:
            if not isinstance(library, _Draft):
                module.link_in(library._get_module_for_linking(), preserve=True)


class _Whole(_Draft):
    vectorized = True

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # unpacks the arguments, once for a run
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _get_module_for_linking(self) -> Any:
        return codegen.JITCodeLibrary._get_module_for_linking(self)

    def finalize(self) -> None:
        module = self._final_module
        own = {each.name for each in module.functions if not each.is_declaration}
        self._link_callees(module)
        for function in module.functions:
            if function.name not in own and not function.is_declaration:
                function.linkage = "internal"
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_unrolling = self.vectorized
        tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(module, builder)
        self._finalize_final_module()


class Pipeline(compiler.CompilerBase):
    """A function that has no wrapper, for Python or for C, is a helper."""

    vectorized = True

    def define_pipelines(self) -> list[Any]:
        state, flags = self.state, self.state.flags
        kind = _Draft if flags.no_cpython_wrapper and flags.no_cfunc_wrapper else _Whole
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.library.vectorized = self.vectorized
        state.typingctx = remembering(state.typingctx)
        if kind is _Draft:  # Numba files it under its entry point, for which any new builtin serves
            state.targetctx.get_executable = lambda *_: object().__sizeof__
        nested = any(map(inspect.iscode, state.func_id.code.co_consts))
        unused = _UNUSED if nested else (*_UNUSED, untyped_passes.InlineClosureLikes)
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [
            (Lowering if step is typed_passes.NativeLowering else step, purpose)
            for step, purpose in manager.passes
            if step not in unused
        ]
        manager.add_pass_after(Scalars, untyped_passes.InlineInlinables)
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()  # it would walk Numba's millions of objects again and again
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class ScalarPipeline(Pipeline):
    """For loops over a few populations or reactions, which are too short for vectors to pay."""

    vectorized = False
