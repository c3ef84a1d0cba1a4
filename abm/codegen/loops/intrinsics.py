"""What compiled loops need of Numba beyond its public decorators."""

import hashlib
from collections.abc import Callable
from functools import partial, wraps
from itertools import product
from typing import Any, Literal, TypeVar, cast, overload

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate, make_overload_method_template

from abm.codegen.loops.pipeline import Pipeline

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Tuple = TypeVar("_Tuple")

Inline = bool | Literal["early"]

# These loops allocate nothing, so references to their many arrays need not be counted.
_HELPER = {
    "error_model": "numpy",
    "pipeline_class": Pipeline,
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


@overload
def jit(function: _Function, *, inline: Inline = False) -> _Function: ...
@overload
def jit(*, inline: Inline) -> Callable[[_Function], _Function]: ...
def jit(function: Any = None, *, inline: Inline = False) -> Any:
    """Compile for other compiled code to call. It cannot allocate.

    With `inline` it is copied into its callers. "early" suits a large function with one caller,
    which is then compiled only once.
    """
    if function is None:
        return partial(jit, inline=inline)
    how = {"inline": "always"} if inline == "early" else {"forceinline": inline}
    dispatcher = numba.njit(**_HELPER, **how)(function)
    resolve = dispatcher.get_call_template
    # Numba would otherwise compile it again for each constant that it is called with.
    dispatcher.get_call_template = lambda args, kws: resolve(
        tuple(map(numba.types.unliteral, args)), kws
    )
    return dispatcher


def jitable(function: _Function, compiled_as: Callable[..., Any] | None = None) -> _Function:
    """A Python function that compiled code can call too, as it is or in another form."""
    options = _HELPER | {"forceinline": True}
    function.compiled_as = compiled_as  # type: ignore[attr-defined]
    extending.overload(function, options, strict=False)(lambda *_: compiled_as or function)
    return function


def compiled_protocol(protocol: type) -> None:
    """Let compiled code call the protocol's methods on any named tuple that has them."""
    for name, kind in product(vars(protocol), (numba.types.BaseNamedTuple, _Lent)):
        if not name.startswith("_"):
            _compile_method(name, getattr(protocol, name), kind)


def _compile_method(name: str, declared: Callable[..., Any], kind: type) -> None:
    @wraps(declared)
    def method(owner: Any, *_: Any) -> Any:
        found = getattr(getattr(owner, "whole", owner).instance_class, name, None)
        return found if callable(found) else None

    options = {"jit_options": _HELPER, "strict": False}
    template = make_overload_method_template(kind, name, method, "never", **options)
    resolve = template._resolve
    # A tuple with a field of that name, in anybody's code, must keep it.
    template._resolve = lambda self, owner, asked: method(owner) and resolve(self, owner, asked)
    extending.infer_getattr(template)
    extending.overload(method, **options)(method)


def _intrinsic(signature: Callable[..., Any], generate: Callable[..., Any]) -> Any:
    """Of one argument, whose type `signature` is given."""
    return extending.intrinsic(lambda context, value: (signature(value), generate))


def _pointer_to(kind: Any) -> Callable[[int], Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return _intrinsic(lambda _: numba.types.CPointer(kind)(numba.int64), generate)


doubles, integers, shorts, words = map(
    _pointer_to, (numba.float64, numba.int32, numba.int16, numba.uint64)
)
"""In compiled code, the memory at an address."""

signed = cast(Callable[[Any], int], np.int64)
"""Tables are unsigned, which spares Numba's test for negative indices. A helper that is passed one
of their numbers would be compiled a second time without this."""


def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = builder.inttoptr(values[0], cgutils.voidptr_t)
    hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # to read, to keep, data
    shape = ir.FunctionType(ir.VoidType(), [each.type for each in (pointer, *hints)])
    fetch = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
    builder.call(fetch, [pointer, *hints])
    return context.get_dummy_value()


prefetch: Callable[[int], None] = _intrinsic(lambda _: numba.void(numba.int64), _prefetch)


class _Lent(numba.types.Type):
    def __init__(self, whole: Any) -> None:
        self.whole = whole
        super().__init__(f"Lent({whole})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """Spelt out, it would add thousands of characters to every call in LLVM's text."""
        return f"Lent{hashlib.sha256(self.name.encode()).hexdigest()[:16]}", ()


@extending.register_model(_Lent)
class _Pointer(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lent) -> None:
        super().__init__(manager, kind, manager.lookup(kind.whole).get_value_type().as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _Lent

    def generic_resolve(self, kind: _Lent, name: str) -> Any:
        field = dict(zip(kind.whole.fields, kind.whole, strict=True)).get(name)
        return _Lent(field) if isinstance(field, numba.types.BaseNamedTuple) else field


@extending.lower_getattr_generic(_Lent)
def _field(context: Any, builder: Any, kind: _Lent, pointer: Any, name: str) -> Any:
    place = kind.whole.fields.index(name)
    field = cgutils.gep_inbounds(builder, pointer, 0, place)
    if isinstance(kind.whole[place], numba.types.BaseNamedTuple):
        return field
    return imputils.impl_ret_borrowed(context, builder, kind.whole[place], builder.load(field))


def _lend(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.alloca_once_value(builder, values[0])


lend = cast(Callable[[_Tuple], _Tuple], _intrinsic(lambda whole: _Lent(whole)(whole), _lend))
"""In compiled code, a named tuple as one pointer, valid until the caller returns. Numba would pass
a hundred separate words, which costs more than a small routine does, both to run and to compile."""
