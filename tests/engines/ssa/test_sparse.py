"""What only large models reach: the choice of method, long sums, and rates of many magnitudes."""

import numpy as np
import pytest

import abm
from tests import loops
from tests.cases import assert_same
from tests.sampling import assert_alike, assert_moments, births, column, deaths, model, sample


def strategies(count, size=60, **tables):
    """`refuge`, whose prey all share two sums."""
    refuge = abm.load("refuge").to_dict()
    prey = {"species": "prey", "density": 2 / count}
    populations = {f"prey{i}": {**prey, "p": (i + 1) / count} for i in range(count)}
    populations["predator"] = {"density": 1}
    run = {"size": size, "until": 2, "points": 3}
    return abm.Scenario(refuge | {"presets": {}, "populations": populations, "run": run} | tables)


def arrivals(rates):
    events = {f"arrival{i}": {"rate": e, "offspring": 1, "into": f"x{i}"} for i, e in rates.items()}
    events |= {f"death{i}": deaths(1, f"x{i}") for i in rates}
    return model(events, {f"x{i}": 0 for i in rates})


@pytest.mark.parametrize(("count", "loop"), [(4, "exact"), (120, "sparse")])
def test_the_model_chooses_the_method_and_workers_change_nothing(count, loop):
    options = {"replicates": 12, "keep": 12, "seed": 3, "theory": False}
    with loops.running(loop):
        alone = abm.run(strategies(count), workers=1, **options)
        first = abm.run(strategies(count), workers=1, **options | {"replicates": 1})
    assert_same(alone, abm.run(strategies(count), workers=3, **options))
    assert np.array_equal(column(first)[0], column(alone)[0])


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"interventions": [{"when": "prey > 2.2", "survive": {"prey": 0.5}}]},
        {"interventions": [{"at": 1, "set": {"K": 0.2}}]},
    ],
    ids=["alone", "watched", "changed"],
)
def test_shared_sums_give_what_the_direct_method_does(tables):
    scenario = strategies(20, **tables)
    found, expected = (sample(each, scenario, 3000)[:, 1:] for each in ("sparse", "exact"))
    for members in (slice(0, 10), slice(10, 20), slice(20, 21)):
        assert_alike(found[..., members].sum(axis=-1), expected[..., members].sum(axis=-1))


def test_rates_of_very_different_sizes_each_get_their_share():
    rates = dict(enumerate([1e-20, 0.02, 0.3, 1.0, 7.0, 300.0]))
    expected = np.array([*rates.values()]) * (1 - np.exp(-1))
    found = sample("sparse", arrivals(rates), 4000)[:, -1]
    assert not found[:, 0].any()
    assert_moments(found[:, 1:], expected[1:], expected[1:])


def test_a_sum_returns_to_exactly_zero():
    """Adding and subtracting its terms would leave a remainder, at which `x` would breed."""
    populations = {f"y{i}": {"species": "y", "count": 5, "w": 1 / (i + 3)} for i in range(12)}
    scenario = model(
        {"death": deaths(1, "y"), "birth": births("(t > 50) * (sum(y, w) != 0)")},
        {"x": 1, **populations},
        until=55,
        species={"x": {}, "y": {"traits": {"w": [0, 1]}}},
    )
    assert np.all(sample("sparse", scenario, 50)[:, -1].sum(axis=-1) == 1)


def test_a_rate_that_turns_negative_is_named_although_it_is_never_proposed():
    scenario = model({"birth": births(1), "odd": deaths("1e-6 * (30 - x)")}, {"x": 1}, until=9)
    with pytest.raises(abm.SimulationError, match=r"events\.odd\.rate.* x = 31\."):
        sample("sparse", scenario, 1)
