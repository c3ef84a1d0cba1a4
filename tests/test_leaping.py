"""The battery again, at counts where both leaping methods leap. Each test proves that they did."""

import numpy as np
import pytest

from tests import loops
from tests.sampling import assert_alike, assert_moments, births, deaths, model, sample

pytestmark = pytest.mark.parametrize("engine", ["tau-lanes", "tau-alone", "mesa-leaps"])


def leapt(engine, scenario):
    """The final counts."""
    if engine == "mesa-leaps":
        with loops.mesa_leaps():
            return sample(engine, scenario, 40)[:, -1]
    found = sample(engine, scenario, 4000)[:, -1]
    # Only leaps read the accuracy.
    assert not np.array_equal(sample(engine, scenario, 8, accuracy=0.03)[:, -1], found[:8])
    return found


def test_linear_birth_and_death(engine):
    scenario = model({"birth": births(1), "death": deaths(0.6)}, {"x": 2000}, until=0.5)
    growth = np.exp(0.2)
    assert_moments(leapt(engine, scenario), 2000 * growth, 2000 * 4 * growth * (growth - 1))


@pytest.mark.parametrize(
    ("litter", "mean", "square"), [(0.4, 0.4, 0.4), (1.5, 1.5, 2.5), ("min(1.5, x)", 1.5, 2.5)]
)
def test_fractional_litters(engine, litter, mean, square):
    scenario = model({"laying": {"rate": 600, "offspring": litter, "into": "x"}}, {"x": 1500})
    assert_moments(leapt(engine, scenario), 1500 + 600 * mean, 600 * square)


def test_predation_with_handling_time_in_seasons(engine):
    kill = {"actor": "y", "victim": "x", "rate": "1.5 / (1 + 0.6 * x)", "offspring": 0.4}
    events = {"birth": births("1 + sin(3 * t)"), "kill": kill, "death": deaths(0.3, "y")}
    scenario = model(events, {"x": 1500, "y": 1000}, size=1000, until=0.5)
    assert_alike(leapt(engine, scenario), sample("exact", scenario, 10_000, seed=2)[:, -1])


def test_a_rate_that_climbs_within_each_leap(engine):
    # A scheme of first order gives at least a tenth too few.
    arrival = {"rate": "500 * exp(5 * t)", "into": "x"}
    scenario = model({"arrival": arrival}, {"x": 4000}, until=0.3, points=4)
    arrivals = 100 * np.expm1(1.5)
    assert_moments(leapt(engine, scenario) - 4000, arrivals, arrivals)
