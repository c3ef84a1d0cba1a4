"""Statistics keep their digits, whatever the units of time and the counts."""

import numpy as np
import pytest

import abm
from tests.sampling import assert_moments, column, deaths, model


@pytest.mark.parametrize("rate", [1e200, 1e-200])
def test_a_mean_time_scales_with_the_rates(rate):
    def times(rate):
        scenario = model({"death": deaths(rate)}, {"x": 3}, until=100 / rate)
        result = abm.extinction(scenario, replicates=1000, seed=1)
        return np.array([result.mean_time, *result.mean_time_interval, result.theory["mean_time"]])

    assert times(rate) * rate == pytest.approx(times(1), rel=1e-9)
    assert times(1)[-1] == pytest.approx(1 + 1 / 2 + 1 / 3)


def test_a_slight_spread_among_huge_counts():
    count = 4 * 10**15
    scenario = model({"death": deaths(4 / count)}, {"x": count}, run={"cap": 2 * count})
    result = abm.run(scenario, replicates=2000, seed=1, theory=False)
    dead = count - column(result)[:, -1, 0]
    assert_moments(dead, 4, 4)
    assert result.populations["x"]["sd"][-1] == pytest.approx(dead.std(ddof=1), rel=1e-9)


def test_converge_rounds_an_intervention_as_it_does_a_start():
    def error(start, **tables):
        scenario = model({"death": deaths(1e-30)}, {"x": {"density": start}}, size=1000, **tables)
        return abm.converge(scenario, sizes=[10, 100], replicates=2, seed=1).error

    for density in (0.25, 0.145):  # 2.5, and a 14.5 that floating point makes a little less
        brought = error(0, interventions=[{"at": 0, "add": {"x.density": density}}])
        assert brought == pytest.approx(error(density))
