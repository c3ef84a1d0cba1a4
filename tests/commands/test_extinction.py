import numpy as np
import pytest

import abm
from tests.cases import lineage, logistic
from tests.sampling import deaths, model


def assert_mean_time(result, expected, error=0.0):
    low, high = result.mean_time_interval
    assert abs(result.mean_time - expected) < 4 * np.hypot((high - low) / 3.92, error)


def assert_chances(found, expected, replicates):
    expected = np.asarray(expected)
    assert np.all(np.abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / replicates))


def test_outliving_the_run_leaves_a_curve_but_no_mean_time():
    result = abm.extinction(logistic(), of="x", replicates=20_000, seed=1)
    assert_chances(result.probability, 0.867190, 20_000)
    assert (result.mean_time, result.mean_time_interval) == (None, None)
    assert result.survival[0] == 1
    assert result.survival[-1] == pytest.approx(1 - result.probability)
    assert result.theory == pytest.approx({"probability": 0.867190, "mean_time": 25.6964}, 1e-5)


def test_nothing_left_to_happen_returns_at_once_with_a_useful_curve():
    scenario = model({"death": deaths(1)}, {"x": 10}, until=1e9)
    result = abm.extinction(scenario, replicates=20_000, seed=1)
    assert_mean_time(result, 2.92897)
    curve = result.curve.query("1 < time < 6")
    assert len(curve) > 30
    assert_chances(curve.survival, 1 - (1 - np.exp(-curve.time)) ** 10, 20_000)


def test_which_goes_first():
    scenario = model({"a": deaths(1, "x"), "b": deaths(3, "y")}, {"x": 1, "y": 1}, until=99)
    result = abm.extinction(scenario, of="y,x", replicates=10_000, seed=1)
    assert_chances([result.first["x"], result.first["y"]], [0.25, 0.75], 10_000)
    assert_mean_time(result, 0.25)


def test_a_population_is_not_lost_before_it_enters():
    scenario = model({"death": deaths(1)}, {"x": {"count": 1, "enters": 5}}, until=99)
    assert_mean_time(abm.extinction(scenario, seed=1), 6)


def test_an_empty_start_is_lost_at_once_with_a_warning():
    with pytest.warns(abm.ModelWarning, match="x starts empty"):
        result = abm.extinction(model({"death": deaths(1)}, {"x": 0}), seed=1)
    assert (result.probability, result.mean_time) == (1, 0)


def test_replicates_at_the_cap_are_not_taken_for_lost():
    with pytest.warns(abm.ModelWarning, match="cap"):
        result = abm.extinction(lineage(run={"cap": 100}), replicates=4000, seed=1)
    assert_chances(result.probability, 0.5, 4000)
    assert result.extinct + result.undecided == 4000
    assert result.interval[1] == 1
    assert result.curve.iloc[-1][["low", "at_risk"]].tolist() == [0, 0]


def test_mobility_loses_a_strategy_that_the_mean_field_keeps():
    scenario = abm.load("mobility")
    start = zip(scenario.populations, (20, 17, 108, 128), strict=True)
    counts = {f"{name}.count": count for name, count in start}
    result = abm.extinction(scenario, set=counts, size=100, until=1000, replicates=10_000, seed=1)
    assert_mean_time(result, 10.41, 0.02)


@pytest.mark.verify
@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
def test_catalogue_losses():
    assert_mean_time(abm.extinction(logistic(20, 1e6), replicates=40_000, seed=1), 336.760)
    counts = {"resident.count": 120, "mutant.count": 10, "mutant.enters": 0}
    options = {"set": counts, "size": 10, "until": 1e5, "replicates": 20_000, "seed": 1}
    assert_mean_time(abm.extinction("ideal-free", of="mutant", **options), 42.3, 0.2)
    swept = abm.extinction("patch-choice", of="mutant", vary="size=100,1000", seed=1)
    assert_chances(swept.summary.probability, [0.93, 0.06], 1000)


def test_a_total_is_lost_only_when_all_of_it_is():
    events = {"growth": {"actor": "x", "rate": 1, "becomes": "y"}, "death": deaths(0.5, "y")}
    scenario = model(events, {"x": 1, "y": 0}, until=99)
    assert_mean_time(abm.extinction(scenario, of="x + y", seed=1), 1 + 2)
