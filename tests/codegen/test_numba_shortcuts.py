"""Each short way through Numba must give what Numba's own way gives."""

import math
from itertools import product

import numba
import numpy as np
import pytest

from abm.codegen.loops.jit import compiled


def extremes(a, b, whole):
    return min(a, b), max(a, b), min(a, whole, b), max(whole, 3), int(whole > 0), int(whole / 2)


def elements(table, row, column):
    table[row, column] += table[-1, 0]
    table[0][column] = 7.9
    return table[row, column], table[row][-1]


def test_min_max_and_int():
    ours, numbas = compiled(extremes), numba.njit(extremes)
    for given in product((-1.5, 2.0, math.inf, math.nan), (0.5, math.nan), (-3, 5)):
        assert repr(ours(*given)) == repr(numbas(*given)), given


@pytest.mark.parametrize("kind", [float, np.int32])
def test_indexing_wraps_and_casts(kind):
    for row, column in product((1, -2), (2, -3)):
        ours, plain = (np.arange(12, dtype=kind).reshape(3, 4) for _ in range(2))
        assert compiled(elements)(ours, row, column) == elements(plain, row, column)
        np.testing.assert_array_equal(ours, plain)
