"""Numba for the loops that are the same for every model, and their way into generated code."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import caching, ccallback, compiler, serialize, sigutils
from numba.core.runtime import rtsys
from numba.extending import intrinsic

from abm.codegen.cache import store
from abm.codegen.cache.fingerprint import fingerprint
from abm.codegen.loops import numba_shortcuts, pipeline
from abm.codegen.loops.pipeline import Pipeline, ScalarPipeline
from abm.terminal import is_watched, say

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COMPILER = (__file__, pipeline.__file__, numba_shortcuts.__file__)
_OPTIONS = {"error_model": "numpy", "pipeline_class": Pipeline}


def compiled(function: _Function) -> _Function:
    """Compile on first use: IEEE arithmetic, the GIL released, cached on disk."""
    return _dispatcher(function)


def entry(function: _Function) -> _Function:
    """As `compiled`, for an engine's loop, which allocates nothing and has no long inner loops."""
    return _dispatcher(function, _nrt=False, pipeline_class=ScalarPipeline)


def vectorized_entry(function: _Function) -> _Function:
    """As `entry`, where inner loops are long enough for vectors to pay."""
    return _dispatcher(function, _nrt=False)


def _dispatcher(function: _Function, **options: Any) -> _Function:
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS | options)(function)
    dispatcher._cache = _StoreCache(dispatcher)
    return cast(_Function, dispatcher)


def inlined(function: _Function) -> _Function:
    """For a small helper of compiled functions, where passing arrays would cost more than it."""
    helper = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(_Function, numba.njit(**_OPTIONS | helper)(function))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, as a C function whose `.address` generated code can call."""
    options = {"error_model": "numpy"}
    result = ccallback.CFunc(
        function, sigutils.normalize_signature(signature), {}, options, Pipeline
    )
    result._cache = _StoreCache(function)
    result.compile()
    return result


def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = []
        for kind, value in zip(
            arguments, numba.core.cgutils.unpack_tuple(builder, values[1]), strict=True
        ):
            if isinstance(kind, numba.types.Array):
                passed.append(context.make_array(kind)(context, builder, value).data)
            else:
                passed.append(context.cast(builder, value, kind, numba.int64))
        shape = ir.FunctionType(ir.IntType(64), [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], shape.as_pointer()), passed)

    return numba.int64(numba.int64, arguments), generate


call: Callable[[int, tuple[Any, ...]], int] = intrinsic(_call)
"""In compiled code, call generated code with contiguous arrays and integers."""


def _lowest_bit(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.Constant(ir.IntType(1), 0))

    return numba.int64(numba.int64), generate


lowest_bit: Callable[[int], int] = intrinsic(_lowest_bit)


class _StoreCache(caching.NullCache):
    """Numba's own trusts damaged files, needs a writable folder, and misses edited callees."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _key(self, signature: Any, codegen: Any) -> str:
        versions = sys.version, numba.__version__, np.__version__, *map(store.digest, _COMPILER)
        target = codegen.magic_tuple(), numba.config.BOUNDSCHECK
        return repr((versions, target)) + fingerprint(self._function, signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # a whole refresh would import much that only compiling needs
        stored = store.fetch(self._key(signature, context.codegen()))
        if stored is None:
            _explain_the_wait()
        return stored and compiler.CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            store.keep(self._key(signature, result.codegen), serialize.dumps(result._reduce()))


@cache
def _explain_the_wait() -> None:
    if is_watched():
        say("Compiling for this machine. Later runs will start sooner.")
