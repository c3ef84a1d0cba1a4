"""Short ways through Numba for what the loops mostly do. Each means what Numba's own way does."""

from __future__ import annotations

import copy
import operator
from functools import cache
from typing import Any

from numba import extending, types
from numba.core import cgutils, ir, lowering, typed_passes, typing
from numba.core.compiler_machinery import FunctionPass, register_pass

_LIBRARIES = {"_operator", "builtins", "math"}
_POWERS = {operator.pow, operator.ipow}  # where Numba makes use of a constant exponent
_signatures: dict[Any, Any] = {}


def _is_plain(kind: Any) -> bool:
    return isinstance(kind, types.Number | types.Boolean)


@cache
def remembering(context: Any) -> Any:
    """A typing context that resolves arithmetic and indexing once for each set of types."""

    def resolve(function: Any, args: Any, kws: Any) -> Any:
        called = getattr(function, "typing_key", function)
        indexing = called is operator.getitem or called is operator.setitem
        simple = args and (type(args[0]) is types.Array if indexing else all(map(_is_plain, args)))
        if kws or not simple or getattr(called, "__module__", "") not in _LIBRARIES:
            return context.resolve_function_type(function, args, kws)
        key = function, tuple(args)
        if key not in _signatures:
            _signatures[key] = context.resolve_function_type(function, args, kws)
        return _signatures[key]

    twin = copy.copy(context)
    twin.resolve_function_type = resolve
    return twin


def _extreme(relation: Any) -> Any:
    def typed(typing_context: Any, *given: Any) -> Any:
        kind = typing_context.unify_types(*map(types.unliteral, given))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            beats = context.get_function(relation, typing.signature(types.boolean, kind, kind))
            best, *others = cgutils.unpack_tuple(builder, values[0])
            for each in others:
                best = builder.select(beats(builder, (each, best)), each, best)
            return best

        return kind(types.StarArgTuple.from_types([kind] * len(given))), generate

    return extending.intrinsic(typed)


@extending.intrinsic
def _whole(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[0], value, signature.return_type)

    return (value if isinstance(value, types.Integer) else types.intp)(value), generate


_SCALARS = {
    min: (_extreme(operator.lt), range(2, 9)),
    max: (_extreme(operator.gt), range(2, 9)),
    int: (_whole, [1]),
}


@register_pass(mutates_CFG=False, analysis_only=False)
class Scalars(FunctionPass):
    """Numba compiles a whole function for `min`, `max` and `int`, for each type they meet."""

    _name = "abm_scalars"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                called, *others = state.func_ir._definitions[call.func.name]
                if isinstance(called, ir.Global) and not (others or call.kws):
                    for builtin, (short, arguments) in _SCALARS.items():
                        if called.value is builtin and len(call.args) in arguments:
                            called.value = short
        return True


class _Lower(lowering.Lower):
    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del) and not self.context.enable_nrt:
            return
        if isinstance(inst, ir.SetItem | ir.StaticSetItem):
            index = inst.index if isinstance(inst, ir.SetItem) else inst.index_var
            if (element := self._element(inst.target, index)) is not None:
                kind, value = self.typeof(inst.target.name).dtype, inst.value
                self.builder.store(self._cast_var(value, kind), element)
                return
        super().lower_inst(inst)

    def lower_binop(self, kind: Any, expr: Any, operation: Any) -> Any:
        signature, context = self.fndesc.calltypes[expr], self.context
        if operation in _POWERS or not all(map(_is_plain, signature.args)):
            return super().lower_binop(kind, expr, operation)
        values = map(self._cast_var, (expr.lhs, expr.rhs), signature.args)
        value = context.get_function(operation, signature)(self.builder, tuple(values))
        return context.cast(self.builder, value, signature.return_type, kind)

    def lower_getitem(self, kind: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (element := self._element(array, index)) is None:
            return super().lower_getitem(kind, expr, array, index, signature)
        value = self.builder.load(element)
        return self.context.cast(self.builder, value, signature.return_type, kind)

    def _element(self, array: Any, index: Any) -> Any:
        """A pointer to one number in a contiguous array, or None if this is anything else."""
        kind, b = self.typeof(array.name), self.builder
        if index is None or type(kind) is not types.Array or self.context.enable_boundscheck:
            return None
        given = self.typeof(index.name)
        parts = given.types if isinstance(given, types.BaseTuple) else (given,)
        plain = kind.layout == "C" and kind.aligned and isinstance(kind.dtype, types.Number)
        if not plain or [*map(types.unliteral, parts)] != [types.intp] * kind.ndim:
            return None
        fields = self.context.data_model_manager[kind]
        whole, indices, offset = self.loadvar(array.name), self.loadvar(index.name), None
        for axis in range(kind.ndim):
            at = indices if given is parts[0] else b.extract_value(indices, axis)
            length = b.extract_value(whole, [fields.get_field_position("shape"), axis])
            at = b.select(b.icmp_signed("<", at, at.type(0)), b.add(at, length), at)
            offset = at if offset is None else b.add(b.mul(offset, length), at)
        return b.gep(b.extract_value(whole, fields.get_field_position("data")), [offset])


@register_pass(mutates_CFG=True, analysis_only=False)
class Lowering(typed_passes.NativeLowering):
    _name = "abm_lowering"
    lowering_class = _Lower
