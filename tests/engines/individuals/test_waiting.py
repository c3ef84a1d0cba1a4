import numba
import numpy as np
from scipy import stats

from abm.engines.draws import streams
from abm.engines.individuals.waiting import exponential
from tests.sampling import assert_moments, assert_share


@numba.njit
def fill(values, stream):
    for i in range(len(values)):
        values[i] = exponential(stream)


def test_waiting_times_are_exponential_from_zero_to_the_tail():
    values = np.empty(4_000_000)
    fill(values, streams.seeded(1, (), 0, 1)[0])
    assert values.min() > 0
    assert_moments(values, 1, 1)
    assert_share(values > 9, np.exp(-9))
    assert stats.chisquare(np.histogram(np.exp(-values), 2000, (0, 1))[0]).pvalue > 1e-4
