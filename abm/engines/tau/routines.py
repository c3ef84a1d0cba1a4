"""Compiled routines that share large named tuples cheaply.

Numba passes a tuple of arrays as a hundred separate words and counts references to each array,
which costs more than a small routine does, both to run and to compile.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Tuple = TypeVar("_Tuple")


def routine(function: _Function) -> _Function:
    """Compile for other compiled code to call. It cannot allocate, so it counts no references."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(_Function, numba.njit(error_model="numpy", **options)(function))


class _Lent(numba.types.Type):
    def __init__(self, whole: Any) -> None:
        self.whole = whole
        super().__init__(f"Lent({whole})")


@register_model(_Lent)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lent) -> None:
        super().__init__(manager, kind, manager.lookup(kind.whole).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Lent

    def generic_resolve(self, kind: _Lent, name: str) -> Any:
        return kind.whole[kind.whole.fields.index(name)]


@lower_getattr_generic(_Lent)
def _field(context: Any, builder: Any, kind: _Lent, pointer: Any, name: str) -> Any:
    place = kind.whole.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))
    return imputils.impl_ret_borrowed(context, builder, kind.whole[place], value)


def _lend(typing_context: Any, whole: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Lent(whole)(whole), generate


lend: Callable[[_Tuple], _Tuple] = intrinsic(_lend)
"""In compiled code, a named tuple argument as one pointer, valid until the caller returns."""
