"""log, exp and pow on whole vectors, where calling the C library would go lane by lane.

The polynomials are Chebyshev fits, good to the last bit or two of a double.
"""

from __future__ import annotations

import math
import struct
import sys
from collections.abc import Sequence

from abm.codegen.llvm.builder import Builder

# (2 atanh(s) / s - 2) / s², as a polynomial in s², for |s| < 0.172
_LOG_SERIES = (
    0.666666666666667,
    0.3999999999989889,
    0.28571428626253836,
    0.22222211089379496,
    0.1818289243253687,
    0.15331611722055008,
    0.14617807153417325,
)
# exp(r), for |r| < 0.347
_EXP_SERIES = (
    1.0,
    1.0,
    0.5000000000000001,
    0.16666666666666669,
    0.041666666666623824,
    0.008333333333330039,
    0.0013888888917367081,
    0.00019841269863171557,
    2.4801521057868204e-05,
    2.7557268276905696e-06,
    2.7620201591031547e-07,
    2.5100472505694996e-08,
)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_MANTISSA = 52
_BIAS = 1023
_INTEGER_IN_LOW_BITS = 2.0**_MANTISSA


def bits_of(value: float) -> int:
    return int(struct.unpack("<q", struct.pack("<d", value))[0])


def polynomial(b: Builder, coefficients: Sequence[float], x: str) -> str:
    value = b.number(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = b.intrinsic("fma", value, x, b.number(coefficient))
    return value


def log_of_normal(b: Builder, x: str) -> str:
    """For positive, finite x that is not subnormal."""
    # Split x into 2^k * m with m between sqrt(1/2) and sqrt(2).
    shifted = b.bitwise("add", b.bits(x), bits_of(1.0) - bits_of(math.sqrt(0.5)))
    exponent = b.bitwise("or", b.bitwise("lshr", shifted, _MANTISSA), bits_of(_INTEGER_IN_LOW_BITS))
    k = b.arithmetic("fsub", b.from_bits(exponent), b.number(_INTEGER_IN_LOW_BITS + _BIAS))
    fraction = b.bitwise("and", shifted, 2**_MANTISSA - 1)
    m = b.from_bits(b.bitwise("add", fraction, bits_of(math.sqrt(0.5))))
    one = b.number(1)
    s = b.arithmetic("fdiv", b.arithmetic("fsub", m, one), b.arithmetic("fadd", m, one))
    series = polynomial(b, (2.0, *_LOG_SERIES), b.arithmetic("fmul", s, s))
    return b.intrinsic("fma", s, series, b.arithmetic("fmul", k, b.number(math.log(2))))


def log(b: Builder, x: str) -> str:
    tiny = b.compare("olt", x, b.number(sys.float_info.min))
    scaled = b.select(tiny, b.arithmetic("fmul", x, b.number(2.0**64)), x)
    excess = b.select(tiny, b.number(64 * math.log(2)), b.number(0))
    value = b.arithmetic("fsub", log_of_normal(b, scaled), excess)
    value = b.select(b.compare("olt", x, b.number(math.inf)), value, x)
    value = b.select(b.compare("oeq", x, b.number(0)), b.number(-math.inf), value)
    return b.select(b.compare("olt", x, b.number(0)), b.number(math.nan), value)


def exp(b: Builder, x: str) -> str:
    low, high = b.number(-1100), b.number(1100)
    x = b.select(b.compare("ogt", low, x), low, x)
    x = b.select(b.compare("olt", high, x), high, x)
    rounder = b.number(1.5 * _INTEGER_IN_LOW_BITS)
    shifted = b.intrinsic("fma", x, b.number(1 / math.log(2)), rounder)
    k = b.arithmetic("fsub", shifted, rounder)
    rest = b.intrinsic("fma", k, b.number(-_LOG_2_HEAD), x)
    value = polynomial(b, _EXP_SERIES, b.intrinsic("fma", k, b.number(-_LOG_2_TAIL), rest))
    # Scaling by 2^k in two halves lets the result overflow and underflow as IEEE says.
    biased = b.bitwise("add", b.bits(shifted), 2 * _BIAS - bits_of(1.5 * _INTEGER_IN_LOW_BITS))
    half = b.bitwise("lshr", biased, 1)
    for part in (half, b.bitwise("sub", biased, half)):
        value = b.arithmetic("fmul", value, b.from_bits(b.bitwise("shl", part, _MANTISSA)))
    return value


def power(b: Builder, x: str, y: str) -> str:
    size = exp(b, b.arithmetic("fmul", y, log(b, b.intrinsic("fabs", x))))
    half = b.arithmetic("fmul", y, b.number(0.5))
    even = b.compare("oeq", half, b.intrinsic("floor", half))
    whole = b.compare("oeq", y, b.intrinsic("floor", y))
    odd = b.select(whole, b.let(f"fneg {b.real} {size}"), b.number(math.nan))
    value = b.select(b.compare("olt", x, b.number(0)), b.select(even, size, odd), size)
    unit = b.logic("or", b.compare("oeq", y, b.number(0)), b.compare("oeq", x, b.number(1)))
    return b.select(unit, b.number(1), value)


def uniform_from(b: Builder, words: str) -> str:
    """Random bits as a number strictly between 0 and 1."""
    one_to_two = b.bitwise("or", b.bitwise("lshr", words, 12), bits_of(1.0))
    return b.arithmetic("fsub", b.from_bits(one_to_two), b.number(1 - 2.0**-53))
