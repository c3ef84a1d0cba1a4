import ctypes

import numpy as np
import pytest
from scipy import stats

from abm.codegen.llvm.builder import module
from abm.codegen.llvm.link import Library
from abm.codegen.loops.jit import compiled
from abm.engines.draws import streams
from abm.engines.lanes import ROW
from abm.engines.tau.lane_poisson import poisson_function
from abm.engines.tau.poisson import poisson


@compiled
def fill(stream, mean, draws):
    for k in range(len(draws)):
        draws[k] = poisson(stream, mean)


def alone(mean, draws):
    fill(streams.seeded(1, (), 0, 1)[0], mean, draws)


def in_lanes(mean, draws):
    library, columns = (
        Library(module(poisson_function(4))),
        np.zeros((streams.WORDS, ROW), np.uint64),
    )
    columns[:, :4] = streams.seeded(1, (), 0, 4).T
    means = np.full_like(draws, mean)
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(library.address("poisson"))
    function(columns.ctypes.data, means.ctypes.data, draws.ctypes.data, len(draws) // 4)


@pytest.mark.parametrize("draw", [alone, in_lanes])
@pytest.mark.parametrize("mean", [0.3, 9.9, 10.0, 47.5, 1e4, 3e9, 1e15])
def test_draws_follow_the_distribution(draw, mean):
    draws = np.empty(400_000)
    draw(mean, draws)
    edges = np.unique(np.floor(mean + np.sqrt(mean) * np.linspace(-3.5, 3.5, 29)).clip(0))
    law = stats.poisson(mean) if mean < 1e9 else stats.norm(mean - 0.5, np.sqrt(mean))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > 1e-4
    assert (draws == np.floor(draws)).all()
    first, second = (draws.reshape(-1, 2, 4) - mean).swapaxes(0, 1).reshape(2, -1)
    for power in (1, 2):  # in lanes, these two come from one pair of uniform numbers
        assert abs(np.corrcoef(first**power, second**power)[0, 1]) < 4 / np.sqrt(len(first))
