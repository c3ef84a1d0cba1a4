"""Write the body of an LLVM function as text, on scalars or on vectors of one width."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_LONGEST_BLOCK = 1500


@dataclass
class Loop:
    values: list[str]
    again: str = "false"


class Builder:
    """Values are LLVM operands. `real`, `whole` and `flag` are the types at this width."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.real, self.whole, self.flag = (self.vector(kind) for kind in ("double", "i64", "i1"))
        self.block, self.spread_constants = "entry", ""
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self._buffers: list[str] = []
        self._names = 0
        self._block_start = 0

    def vector(self, kind: str) -> str:
        return kind if self.width == 1 else f"<{self.width} x {kind}>"

    def name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        result = f"%{self.name()}"
        self.do(f"{result} = {instruction}")
        return result

    def label(self, block: str) -> None:
        self.block, self._block_start = block, len(self.lines)
        self.do(f"{block}:")

    def split_if_long(self) -> None:
        """Start a new block, since LLVM takes quadratic time over a long one."""
        if len(self.lines) - self._block_start > _LONGEST_BLOCK:
            after = self.name()
            self.do(f'callbr void asm sideeffect "", ""() to label %{after} []')
            self.label(after)

    def buffer(self, length: int) -> str:
        """Stack space for doubles, reserved once however often the code runs."""
        result = f"%{self.name()}"
        self._buffers.append(f"{result} = alloca [{length} x double], align 64")
        return result

    def function(self, name: str, parameters: str) -> str:
        # Without these, LLVM splits 512-bit vectors on processors that have them.
        attributes = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
        head = f"define i64 @{name}({parameters}) nounwind {attributes} {{"
        return "\n".join([head, "entry:", *self._buffers, *self.lines, "}"])

    def number(self, value: float) -> str:
        literal = f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"
        return literal if self.width == 1 else f"splat (double {literal})"

    def integer(self, value: int) -> str:
        return str(value) if self.width == 1 else f"splat (i64 {value})"

    def arithmetic(self, op: str, a: str, b: str) -> str:
        return self.let(f"{op} {self.real} {a}, {b}")

    def bitwise(self, op: str, a: str, b: str | int) -> str:
        return self.let(f"{op} {self.whole} {a}, {self.integer(b) if isinstance(b, int) else b}")

    def logic(self, op: str, a: str, b: str) -> str:
        return self.let(f"{op} {self.flag} {a}, {b}")

    def compare(self, relation: str, a: str, b: str) -> str:
        return self.let(f"fcmp {relation} {self.real} {a}, {b}")

    def select(self, test: str, yes: str, no: str) -> str:
        return self.let(f"select {self.flag} {test}, {self.real} {yes}, {self.real} {no}")

    def bits(self, value: str) -> str:
        return self.let(f"bitcast {self.real} {value} to {self.whole}")

    def from_bits(self, value: str) -> str:
        return self.let(f"bitcast {self.whole} {value} to {self.real}")

    def intrinsic(self, name: str, *args: str) -> str:
        symbol = f"@llvm.{name}.{'' if self.width == 1 else f'v{self.width}'}f64"
        self.declarations[f"declare {self.real} {symbol}({', '.join([self.real] * len(args))})"] = (
            None
        )
        return self.let(f"call {self.real} {symbol}({', '.join(f'{self.real} {a}' for a in args)})")

    def element(self, array: str, index: int | str) -> str:
        return self.let(f"getelementptr inbounds double, ptr {array}, i64 {index}")

    def load(self, array: str, index: int | str, kind: str | None = None) -> str:
        return self.let(f"load {kind or self.real}, ptr {self.element(array, index)}, align 8")

    def store(self, value: str, array: str, index: int | str, kind: str | None = None) -> None:
        self.do(f"store {kind or self.real} {value}, ptr {self.element(array, index)}, align 8")

    def broadcast(self, scalar: str) -> str:
        if self.width == 1:
            return scalar
        first = self.let(f"insertelement {self.real} poison, double {scalar}, i64 0")
        pattern = f"{self.vector('i32')} zeroinitializer"
        return self.let(f"shufflevector {self.real} {first}, {self.real} poison, {pattern}")

    def mask(self, flags: str) -> str:
        """A vector of flags as the bits of an i64."""
        packed = self.let(f"bitcast {self.flag} {flags} to i{self.width}")
        return self.let(f"zext i{self.width} {packed} to i64")

    def lowest_bit(self, mask: str) -> str:
        self.declarations["declare i64 @llvm.cttz.i64(i64, i1)"] = None
        return self.let(f"call i64 @llvm.cttz.i64(i64 {mask}, i1 true)")

    def any(self, flags: str) -> str:
        return self.let(f"icmp ne i64 {self.mask(flags)}, 0")

    @contextmanager
    def when(self, test: str) -> Iterator[None]:
        """Code that runs if a scalar flag is set."""
        inside, after = self.name(), self.name()
        self.do(f"br i1 {test}, label %{inside}, label %{after}")
        self.label(inside)
        yield
        self.do(f"br label %{after}")
        self.label(after)

    @contextmanager
    def repeat(self, limit: str | int, stride: int = 1) -> Iterator[str]:
        """A loop over 0, stride, ... below `limit`. It always runs once."""
        before, head, last, after = self.block, self.name(), self.name(), self.name()
        following = f"%{self.name()}"
        self.do(f"br label %{head}")
        self.label(head)
        index = self.let(f"phi i64 [0, %{before}], [{following}, %{last}]")
        yield index
        self.do(f"br label %{last}")
        self.label(last)
        self.do(f"{following} = add i64 {index}, {stride}")
        more = self.let(f"icmp slt i64 {following}, {limit}")
        self.do(f"br i1 {more}, label %{head}, label %{after}")
        self.label(after)

    @contextmanager
    def until_settled(self, kind: str, *start: str) -> Iterator[Loop]:
        """A loop over values of one type. Its body replaces them and sets `again`."""
        before, head, after = self.block, self.name(), self.name()
        self.do(f"br label %{head}")
        self.label(head)
        place, names = len(self.lines), [f"%{self.name()}" for _ in start]
        yield (loop := Loop(names))
        self.lines[place:place] = [
            f"{name} = phi {kind} [{first}, %{before}], [{following}, %{self.block}]"
            for name, first, following in zip(names, start, loop.values, strict=True)
        ]
        self.do(f"br i1 {loop.again}, label %{head}, label %{after}")
        self.label(after)


def module(*functions: tuple[Builder, str]) -> str:
    """The text of finished functions, with what they need declared."""
    declarations = dict.fromkeys(line for builder, _ in functions for line in builder.declarations)
    return "\n".join([*declarations, *(text for _, text in functions)])
