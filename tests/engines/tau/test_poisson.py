import numpy as np
import pytest
from scipy import stats

from abm.codegen.jit import compiled
from abm.engines import streams
from abm.engines.tau.poisson import poisson


@compiled
def fill(stream, mean, draws):
    for k in range(len(draws)):
        draws[k] = poisson(stream, mean)


@pytest.mark.parametrize("mean", [0.3, 9.9, 10.0, 47.5, 1e4, 3e9, 1e15])
def test_draws_follow_the_distribution(mean):
    draws = np.empty(400_000)
    fill(streams.seeded(1, (), 0, 1)[0], mean, draws)
    edges = np.unique(np.floor(mean + np.sqrt(mean) * np.linspace(-3.5, 3.5, 29)).clip(0))
    law = stats.poisson(mean) if mean < 1e9 else stats.norm(mean - 0.5, np.sqrt(mean))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > 1e-4
    assert (draws == np.floor(draws)).all()
