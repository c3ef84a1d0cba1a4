"""Translate expression graphs into LLVM. No name from a scenario reaches the text, only numbers.

Uniform parts are not compiled: Python works them out once per run and passes them as constants.
An `if` with a uniform test becomes a real branch, so that only the side taken costs anything.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from abm.codegen.llvm import vector_math
from abm.codegen.llvm.builder import Builder
from abm.codegen.lookup import lookup
from abm.expressions.graph import SPLITMIX, Expr, evaluate_all, make, var, walk

Path = tuple[tuple[Expr, bool], ...]
"""The uniform tests, outermost first, under which a node is needed."""

IGNORE_NAN = "ignore NaN"
"""The data of a `min` or `max` that need not pass a NaN on."""

_MOST_SPREAD = 96
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_RELATIONS = {"gt": "ogt", "ge": "oge", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs", **{op: op for op in ("sqrt", "floor", "sin", "cos", "tanh")}}
_VECTOR_MATH: dict[str, Callable[..., str]] = {
    "exp": vector_math.exp,
    "log": vector_math.log,
    "pow": vector_math.power,
}
_LOGICAL = {*_RELATIONS, "and", "or", "not"}


def stand_ins(variables: Iterable[Expr]) -> dict[Expr, Expr]:
    """An input among a run's variables is not uniform after all, so code reads this instead."""
    return {each: var("parameter", each) for each in variables if each.uniform}


class Constants:
    """What generated code finds in its `%constants` array."""

    def __init__(self) -> None:
        self._slots: dict[Any, int] = {}
        self._order: tuple[int, list[Expr]] = 0, []
        self._last: tuple[dict[Expr, float] | None, np.ndarray] = None, np.empty(0)

    def slot(self, item: Any) -> int:
        """The place of a uniform expression, or of the `address` of some other object."""
        return self._slots.setdefault(item, len(self._slots))

    def vector(self, b: Builder, item: Expr) -> str:
        slot = self.slot(item)
        if b.spread_constants and slot < _MOST_SPREAD:
            return b.load(b.spread_constants, slot * b.width)
        return b.broadcast(b.load("%constants", slot, "double"))

    @contextmanager
    def spread(self, b: Builder) -> Iterator[None]:
        """Begin a function by copying each to every lane: AVX2 can then use it from memory."""
        b.spread_constants = b.buffer(_MOST_SPREAD * b.width)
        with b.when(b.let("icmp sgt i64 %spread, 0")), b.repeat("%spread") as slot:
            place = b.let(f"mul i64 {slot}, {b.width}")
            b.store(b.broadcast(b.load("%constants", slot, "double")), b.spread_constants, place)
        yield
        b.lines.insert(0, f"%spread = add i64 0, {min(len(self._slots), _MOST_SPREAD)}")

    def __call__(self, inputs: Mapping[Expr, float]) -> np.ndarray:
        given, packed = self._last  # every chunk of a run asks for the same ones
        if given != inputs or len(packed) != len(self._slots):
            given, packed = self._last = dict(inputs), self._pack(inputs)
        return packed.copy()

    def _pack(self, inputs: Mapping[Expr, float]) -> np.ndarray:
        formulas = [item for item in self._slots if isinstance(item, Expr)]
        if self._order[0] != len(formulas):
            self._order = len(formulas), walk(formulas)
        values = evaluate_all(self._order[1], inputs)
        packed = [values[i] if isinstance(i, Expr) else i.address for i in self._slots]
        return np.array(packed, np.float64)


class Emitter:
    """`fetch` loads a variable. `live` is an i64 with a bit for each lane that is in use."""

    def __init__(
        self, builder: Builder, constants: Constants, fetch: Callable[[Expr], str], live: str = "1"
    ) -> None:
        self.builder = builder
        self.constants = constants
        self._fetch = fetch
        self._live = live
        self._values: dict[Expr, str] = {}
        self._needs: dict[Expr, Path] = {}
        self._local: dict[tuple[str, Expr], str] = {}
        self._local_block = ""

    def emit(self, roots: Sequence[Expr]) -> None:
        """Compute the roots, for `value` and `truth` to pick up."""
        order = walk(roots, _is_computed)
        self._needs = dict.fromkeys(roots, ())
        for part in reversed(order):
            for arg, path in self._uses(part):
                self._needs[arg] = _common(self._needs.get(arg, path), path)
        self._emit_region(order, ())

    def value(self, part: Expr) -> str:
        """The node as a number. Leaves are loaded afresh in each block, which spares registers."""
        b = self.builder
        if part in self._values:
            return self._values[part]
        if part.op == "const":
            return b.number(part.data)
        if part.uniform:
            return self._in_block("value", part, lambda: self.constants.vector(b, part))
        if part.op == "var":
            return self._in_block("value", part, lambda: self._fetch(part))
        return b.select(self.truth(part), b.number(1), b.number(0))

    def truth(self, part: Expr) -> str:
        """The node as flags. They are recomputed in each block: LLVM moves flag vectors slowly."""
        if part.op in _LOGICAL and not part.uniform:
            for inner in walk([part], lambda e: e.op in ("and", "or", "not") and not e.uniform):
                self._in_block("truth", inner, lambda e=inner: self._test(e))  # type: ignore[misc]
        return self._in_block("truth", part, lambda: self._test(part))

    def _in_block(self, role: str, part: Expr, compute: Callable[[], str]) -> str:
        if self._local_block != self.builder.block:
            self._local, self._local_block = {}, self.builder.block
        if (role, part) not in self._local:
            self._local[role, part] = compute()
        return self._local[role, part]

    def _constant(self, item: Any) -> str:
        return self.builder.load("%constants", self.constants.slot(item), "double")

    def _test(self, part: Expr) -> str:
        b = self.builder
        if part.op not in _LOGICAL or part.uniform:
            return b.compare("une", self.value(part), b.number(0))
        if part.op in _RELATIONS:
            return b.compare(_RELATIONS[part.op], *map(self.value, part.args))
        first, *rest = (self._local["truth", arg] for arg in part.args)
        true = "true" if b.width == 1 else "splat (i1 true)"
        return b.logic(part.op, first, rest[0]) if rest else b.logic("xor", first, true)

    def _uses(self, part: Expr) -> Iterable[tuple[Expr, Path]]:
        path = self._needs[part]
        if _is_branch(part):
            test, yes, no = part.args
            return [
                (test, path),
                (yes, _extend(path, test, True)),
                (no, _extend(path, test, False)),
            ]
        return [(arg, path) for arg in part.args] if _is_computed(part) else []

    def _emit_region(self, order: list[Expr], path: Path) -> None:
        for part in order:
            wanted = self._needs[part] == path[: len(self._needs[part])]
            if (
                wanted
                and _is_computed(part)
                and part.op not in _LOGICAL
                and part not in self._values
            ):
                self._values[part] = (
                    self._branch(part, path) if _is_branch(part) else self._compute(part)
                )
                self.builder.split_if_long()

    def _branch(self, part: Expr, path: Path) -> str:
        b = self.builder
        test, *arms = part.args
        for taken, arm in zip((True, False), arms, strict=True):
            if (test, taken) in path:
                return self.value(arm)
        labels, after = (b.name(), b.name()), b.name()
        untrue = b.load("%constants", self.constants.slot(make("not", test)), "i64")
        flag = b.let(f"icmp eq i64 {untrue}, 0")
        b.do(f"br i1 {flag}, label %{labels[0]}, label %{labels[1]}")
        results, made, before = [], [], self._values
        for taken, arm, label in zip((True, False), arms, labels, strict=True):
            b.label(label)
            self._values = dict(before)
            inside = (*self._needs[part], (test, taken))
            self._emit_region(walk([arm], lambda e: _is_computed(e) and e not in before), inside)
            results.append((self.value(arm), b.block))
            made.append({e: v for e, v in self._values.items() if e not in before})
            b.do(f"br label %{after}")
        b.label(after)
        self._values = before
        (yes, yes_block), (no, no_block) = results

        def merge(first: str, second: str) -> str:
            return b.let(f"phi {b.real} [{first}, %{yes_block}], [{second}, %{no_block}]")

        # A later branch on the same test may need what this one computed.
        for each in dict.fromkeys([*made[0], *made[1]]):
            values = [side.get(each, "undef") for side in made]
            self._values[each] = (
                next(v for v in values if v != "undef") if each.op == "solve" else merge(*values)
            )
        return merge(yes, no)

    def _compute(self, part: Expr) -> str:
        b = self.builder
        if part.op == "if":
            return b.select(self.truth(part.args[0]), *map(self.value, part.args[1:]))
        if part.op == "solve":
            return self._solve(part)
        args = [self.value(arg) for arg in part.args]
        match part.op:
            case op if op in _ARITHMETIC:
                return b.arithmetic(_ARITHMETIC[op], *args)
            case op if op in _VECTOR_MATH:
                return b.intrinsic(op, *args) if b.width == 1 else _VECTOR_MATH[op](b, *args)
            case op if op in _INTRINSICS:
                return b.intrinsic(_INTRINSICS[op], *args)
            case "neg":
                return b.let(f"fneg {b.real} {args[0]}")
            case "min" | "max":
                return self._extreme(part, *args)
            case "mod":
                return self._remainder(*args)
            case "weigh":
                return b.select(self.truth(part.args[0]), b.arithmetic("fmul", *args), b.number(0))
            case "step":
                return self._step(*args)
            case "random":
                return self._random(args)
            case "series" | "peak":
                return self._look_up(part, args[0], args[-1])
            case "pick":
                return b.load(args[0], part.data * b.width)
        raise NotImplementedError(part.op)

    def _extreme(self, part: Expr, first: str, second: str) -> str:
        """A NaN operand gives NaN, as in NumPy."""
        b = self.builder
        certain = [arg.op == "const" and arg.data == arg.data for arg in part.args]
        if certain[1]:
            first, second = second, first
        wins = b.compare("olt" if part.op == "min" else "ogt", first, second)
        value = b.select(wins, first, second)
        if any(certain) or part.data == IGNORE_NAN:
            return value
        return b.select(b.compare("uno", first, first), first, value)

    def _remainder(self, value: str, divisor: str) -> str:
        b, zero = self.builder, self.builder.number(0)
        whole = b.intrinsic("floor", b.arithmetic("fdiv", value, divisor))
        rest = b.arithmetic("fsub", value, b.arithmetic("fmul", divisor, whole))
        for beyond in ("olt", "ogt"):
            limit = b.select(b.compare(beyond, divisor, zero), divisor, zero)
            rest = b.select(b.compare(beyond, rest, limit), limit, rest)
        return rest

    def _random(self, numbers: Sequence[str]) -> str:
        b = self.builder
        mixed = b.integer(0)
        for number in numbers:
            mixed = b.bitwise("add", mixed, b.bits(number))
            for shift, factor in SPLITMIX:
                mixed = b.bitwise("xor", mixed, b.bitwise("lshr", mixed, shift))
                mixed = b.bitwise("mul", mixed, int(np.uint64(factor).view(np.int64)))
        return vector_math.uniform_from(b, mixed)

    def _step(self, gain: str, tie: str) -> str:
        b = self.builder
        sign = b.select(b.compare("ogt", gain, b.number(0)), b.number(1), b.number(0))
        tied = b.compare("ole", b.intrinsic("fabs", gain), tie)
        return b.select(b.compare("uno", gain, gain), gain, b.select(tied, b.number(0.5), sign))

    def _routine(self, item: Any) -> tuple[str, str]:
        """An object's memory, and the function whose address stands first in it."""
        b = self.builder
        address = b.let(f"fptoui double {self._constant(item)} to i64")
        memory = b.let(f"inttoptr i64 {address} to ptr")
        return memory, b.let(f"load ptr, ptr {memory}")

    def _look_up(self, part: Expr, start: str, end: str) -> str:
        b, found = self.builder, "poison"
        memory, routine = self._routine(lookup(part.data))
        if b.width == 1:
            return b.let(f"call double {routine}(ptr {memory}, double {start}, double {end})")
        for lane in range(b.width):
            x, y = (b.let(f"extractelement {b.real} {each}, i64 {lane}") for each in (start, end))
            value = b.let(f"call double {routine}(ptr {memory}, double {x}, double {y})")
            found = b.let(f"insertelement {b.real} {found}, double {value}, i64 {lane}")
        return found

    def _solve(self, part: Expr) -> str:
        """Call the solver for each lane that needs it. Gives a buffer with a row per output."""
        from abm.codegen.game_record import record  # which compiles payoffs with this module

        b = self.builder
        needed, *context = part.args
        outputs = len(part.data.bounds) + 1
        gathered, results = b.buffer(b.width * len(context) + 1), b.buffer(b.width * outputs)
        lanes = b.let(f"and i64 {b.mask(self.truth(needed))}, {self._live}")
        with b.when(b.let(f"icmp ne i64 {lanes}, 0")):
            for row, each in enumerate(context):
                b.store(self.value(each), gathered, row * b.width)
            game, solver = self._routine(record(part.data))
            pointers = f"ptr {game}, ptr {gathered}, ptr {results}"
            b.do(f"call void {solver}({pointers}, i64 {b.width}, i64 {lanes})")
        return results


def _is_computed(part: Expr) -> bool:
    """Whether generated code works the node out."""
    return bool(part.args) and not part.uniform


def _is_branch(part: Expr) -> bool:
    return part.op == "if" and part.args[0].uniform and not part.uniform


def _extend(path: Path, test: Expr, taken: bool) -> Path:
    return path if (test, taken) in path else (*path, (test, taken))


def _common(first: Path, second: Path) -> Path:
    shared = 0
    while shared < min(len(first), len(second)) and first[shared] == second[shared]:
        shared += 1
    return first[:shared]
