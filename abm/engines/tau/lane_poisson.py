"""Poisson numbers in every lane at once, by inversion, which needs no second tries.

A small mean sums its chances. A larger one takes the normal asymptotic expansion of the quantile
(Giles 2016). That is furthest off at a mean of 10: by 2e-7 in the mean and 3e-4 in the variance,
far less than a leap is. A lane's stream moves only when that lane draws.
"""

import math

from abm.codegen.llvm import vector_math
from abm.codegen.llvm.builder import Builder
from abm.engines.draws import streams
from abm.engines.lanes import drawing
from abm.engines.tau.poisson import SMALL

_NEGLIGIBLE = 1e-18
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(8)]


def poisson_function(width: int) -> tuple[Builder, str]:
    """`poisson` fills `rows` vectors of counts, an even number, for as many vectors of means."""
    b = Builder(width)
    end = b.let(f"mul i64 %rows, {width}")
    with b.repeat(end, 2 * width) as place:
        _large_pair(b, b.element("%means", place), b.element("%counts", place))
    with b.repeat(end, width) as place:
        _small(b, b.element("%means", place), b.element("%counts", place))
    b.do("ret i64 0")
    pointers = ", ".join(f"ptr noalias %{name}" for name in ("columns", "means", "counts"))
    return b, b.function("poisson", f"{pointers}, i64 %rows")


def _uniforms(b: Builder, wanted: str, count: int) -> list[str]:
    with drawing(b, "%columns") as stream:
        before = list(stream)
        found = [streams.emit_uniform(b, stream) for _ in range(count)]
        for word, old in enumerate(before):
            stream[word] = b.let(
                f"select {b.flag} {wanted}, {b.whole} {stream[word]}, {b.whole} {old}"
            )
    return found


def _large_pair(b: Builder, means: str, counts: str) -> None:
    places = 0, b.width
    pair = [b.load(means, place) for place in places]
    for place in places:
        b.store(b.number(0), counts, place)
    greater = b.intrinsic("maxnum", *pair)
    with b.when(b.any(b.compare("oge", greater, b.number(SMALL)))):
        normals = _normals(b, *_uniforms(b, b.compare("oge", greater, b.number(SMALL)), 2))
        for mean, normal, place in zip(pair, normals, places, strict=True):
            count = _quantile(b, mean, normal)
            large = b.compare("oge", mean, b.number(SMALL))
            wanted = b.logic("and", large, b.compare("ogt", count, b.number(0)))
            b.store(b.select(wanted, count, b.number(0)), counts, place)


def _normals(b: Builder, first: str, second: str) -> tuple[str, str]:
    """Box and Muller's (1958), through half the angle, for which short series serve."""
    square = b.arithmetic("fmul", vector_math.log_of_normal(b, first), b.number(-8))
    diameter = b.intrinsic("sqrt", square)
    angle = b.intrinsic("fma", second, b.number(math.pi), b.number(-math.pi / 2))
    squared = b.arithmetic("fmul", angle, angle)
    sine = b.arithmetic("fmul", angle, vector_math.polynomial(b, _SINE, squared))
    cosine = vector_math.polynomial(b, _COSINE, squared)
    halves = b.arithmetic("fmul", sine, cosine), b.intrinsic("fma", sine, sine, b.number(-0.5))
    return b.arithmetic("fmul", diameter, halves[0]), b.arithmetic("fmul", diameter, halves[1])


def _quantile(b: Builder, mean: str, normal: str) -> str:
    spread, square = b.intrinsic("sqrt", mean), b.arithmetic("fmul", normal, normal)
    inverse = b.arithmetic("fdiv", b.number(1), spread)
    terms = (
        vector_math.polynomial(b, (1 / 3, 1 / 6), square),
        b.arithmetic("fmul", normal, vector_math.polynomial(b, (-1 / 36, -1 / 72), square)),
        vector_math.polynomial(b, (-8 / 405, 7 / 810, 1 / 270), square),
    )
    skew = b.intrinsic("fma", b.intrinsic("fma", terms[2], inverse, terms[1]), inverse, terms[0])
    return b.intrinsic(
        "floor", b.arithmetic("fadd", mean, b.intrinsic("fma", spread, normal, skew))
    )


def _small(b: Builder, means: str, counts: str) -> None:
    mean = b.load(means, 0)

    def small() -> str:
        above, below = b.compare("ogt", mean, b.number(0)), b.compare("olt", mean, b.number(SMALL))
        return b.logic("and", above, below)

    with b.when(b.any(small())):
        (uniform,) = _uniforms(b, small(), 1)
        first = vector_math.exp(b, b.let(f"fneg {b.real} {mean}"))
        start = b.select(small(), uniform, b.number(0)), first, b.number(0), b.load(counts, 0)
        with b.until_settled(b.real, *start) as loop:
            left, chance, tried, count = loop.values
            beyond = b.compare("ogt", left, chance)
            beyond = b.logic("and", beyond, b.compare("ogt", chance, b.number(_NEGLIGIBLE)))
            tried = b.arithmetic("fadd", tried, b.number(1))
            count = b.select(beyond, tried, count)
            left = b.select(beyond, b.arithmetic("fsub", left, chance), b.number(0))
            chance = b.arithmetic("fmul", chance, b.arithmetic("fdiv", mean, tried))
            loop.values, loop.again = [left, chance, tried, count], b.any(beyond)
        b.store(count, counts, 0)
