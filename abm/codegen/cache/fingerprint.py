"""Everything that shapes a function's compiled code, as text for the key of its cache.

It follows the names that the function uses, and not its module's imports, so that an edit to one
engine leaves the others compiled.
"""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from abm.codegen.cache.store import digest

_CONSTANTS = (int, float, complex, str, bytes, np.generic, np.dtype, numba.types.Type, type(None))


def fingerprint(function: Any, signature: Any) -> str:
    """Of a function or its dispatcher, compiled for these types."""
    survey = _Survey(function.__module__.partition(".")[0])
    return "\n".join([*_layout(signature, survey), *survey.facts(function)])


def _layout(kind: Any, survey: _Survey) -> Iterator[str]:
    """A type's name leaves out the order of a named tuple's fields, and its methods."""
    yield f"{kind} {getattr(kind, 'fields', '')}"
    for method in vars(getattr(kind, "instance_class", object)).values():
        if isinstance(method, FunctionType):
            yield from survey.facts(method)
    parts = kind if isinstance(kind, tuple | list) else getattr(kind, "args", ())
    for part in getattr(kind, "types", parts):
        yield from _layout(part, survey)


class _Survey:
    def __init__(self, package: str) -> None:
        self._packages = {package, __name__.partition(".")[0]}
        self._seen: set[Any] = set()

    def facts(self, value: Any) -> Iterator[str]:
        if isinstance(value, _CONSTANTS):
            yield repr(value)
        elif isinstance(value, np.ndarray):
            yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, tuple):
            yield f"tuple {getattr(value, '_fields', len(value))}"
            for item in value:
                yield from self.facts(item)
        elif isinstance(value, numba.core.dispatcher.Dispatcher):
            yield repr(sorted(value.targetoptions.items()))
            yield from self.facts(value.py_func)
        elif isinstance(value, numba.core.extending._Intrinsic):
            yield from self.facts(value._defn)
        elif isinstance(value, FunctionType | type):
            yield f"{value.__module__}.{value.__qualname__}"
            yield from self.facts(getattr(value, "compiled_as", None))
            if self._is_new(value):
                yield from self._module(sys.modules[value.__module__])
                if isinstance(value, FunctionType):
                    yield from self._function(value)

    def _is_new(self, value: Any) -> bool:
        """And ours, for libraries are known by their versions."""
        new = _home(value).partition(".")[0] in self._packages and value not in self._seen
        self._seen.add(value)
        return new

    def _function(self, function: FunctionType) -> Iterator[str]:
        # Its bytecode counts too, since the file may have changed since it was imported.
        codes = [*_nested(function.__code__)]
        yield from self.facts(
            tuple((code.co_code, code.co_names, code.co_consts) for code in codes)
        )
        yield from self.facts(function.__defaults__)
        yield from self.facts(tuple(cell.cell_contents for cell in function.__closure__ or ()))
        names = [*dict.fromkeys(name for code in codes for name in code.co_names)]
        yield from self._named(function.__globals__, names)

    def _named(self, namespace: dict[str, Any], names: list[str]) -> Iterator[str]:
        for name in filter(namespace.__contains__, names):
            value = namespace[name]
            if not isinstance(value, ModuleType):
                yield from self.facts(value)
            elif value.__name__.partition(".")[0] in self._packages:
                yield from self._named(vars(value), [each for each in names if each != name])

    def _module(self, module: ModuleType) -> Iterator[str]:
        """Its file, and those that it takes decorators, types or other extensions of Numba from."""
        if self._is_new(module):
            yield digest(getattr(module, "__file__", None) or "")
            for name in sorted(_homes(module) & sys.modules.keys()):
                source = sys.modules[name]
                if name.partition(".")[0] in self._packages and _extends_numba(source):
                    yield from self._module(source)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _home(value: Any) -> str:
    """The name of the module that it comes from."""
    return (
        value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
    )


def _homes(module: ModuleType) -> set[str]:
    return {_home(value) for value in [*vars(module).values()]}


def _extends_numba(module: ModuleType) -> bool:
    return any(name.partition(".")[0] == "numba" for name in _homes(module))
