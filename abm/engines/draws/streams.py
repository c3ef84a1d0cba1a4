"""One random stream per replicate: xoshiro256+ (Blackman and Vigna 2021), in loops and in lanes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from abm.codegen.llvm import vector_math
from abm.codegen.llvm.builder import Builder
from abm.codegen.loops.jit import inlined
from abm.expressions.graph import scrambled

WORDS = 4
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def seeded(seed: int, family: Sequence[int], first: int, count: int) -> np.ndarray:
    """A row of state for each replicate, which depends on (seed, family, replicate) alone."""
    key = np.random.SeedSequence(seed, spawn_key=tuple(family)).generate_state(WORDS, np.uint64)
    replicates = np.arange(first + 1, first + count + 1, dtype=np.uint64)
    return scrambled(key + scrambled(replicates * _GOLDEN)[:, None])


@inlined
def uniform(stream: np.ndarray) -> float:
    """The next number strictly between 0 and 1."""
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    output = a + d
    c, d = c ^ a, d ^ b
    stream[0], stream[1], stream[2] = a ^ d, b ^ c, c ^ (b << np.uint64(17))
    stream[3] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return (np.int64(output >> np.uint64(12)) + 0.5) * 2.0**-52  # type: ignore[return-value]


def emit_uniform(builder: Builder, stream: list[str]) -> str:
    """`uniform` in every lane. It replaces the words in `stream` by their successors."""
    return vector_math.uniform_from(builder, emit_word(builder, stream))


def emit_word(builder: Builder, stream: list[str]) -> str:
    bitwise = builder.bitwise
    a, b, c, d = stream
    output = bitwise("add", a, d)
    c, d = bitwise("xor", c, a), bitwise("xor", d, b)
    stream[:] = (
        bitwise("xor", a, d),
        bitwise("xor", b, c),
        bitwise("xor", c, bitwise("shl", b, 17)),
        bitwise("or", bitwise("shl", d, 45), bitwise("lshr", d, 19)),
    )
    return output
