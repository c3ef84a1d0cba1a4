"""Measures and tallies, in every method."""

import math

import numpy as np
import pytest

import abm
from abm.agents import Ecosystem
from tests import loops
from tests.cases import assert_same
from tests.sampling import STANDARD_ERRORS, assert_moments, births, deaths, model

QUIET = {"seed": 1, "workers": 1}
MEASURES = {"eaten": "tally(predation)", "share": "eaten / (eaten + tally(hunger))", "k": "d + t"}


def dwindling(size=5, measures=MEASURES, **tables):
    """Each of a density of 1 is eaten at rate d = 3, or starves at rate 1."""
    events = {"predation": deaths("d"), "hunger": deaths(1)}
    tables |= {"parameters": {"d": 3}, "measures": measures}
    return model(events, {"x": {"density": 1}}, size=size, until=0.5, points=3, **tables)


def eaten(time):
    return -0.75 * np.expm1(-4 * np.asarray(time))


@pytest.mark.parametrize(("method", "size"), [("exact", 5), ("agents", 5), ("tau", 100_000)])
def test_a_tally_is_binomial(method, size):
    result = abm.run(dwindling(size), method=method, replicates=2000, **QUIET)
    found, chance = result.measures["eaten"], eaten(result.time)
    sd = np.sqrt(chance * (1 - chance) / size)
    assert np.all(np.abs(found["mean"] - chance) <= STANDARD_ERRORS * sd / math.sqrt(2000))
    assert found["sd"] == pytest.approx(sd, rel=STANDARD_ERRORS / math.sqrt(4000))
    assert found["mean_field"] == pytest.approx(chance, rel=1e-8)
    assert result.measures["k"]["mean"] == result.measures["k"]["mean_field"] == [3, 3.25, 3.5]


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_the_mesa_model_reports_them(method):
    def last(seed):
        ecosystem = Ecosystem(dwindling(200), method, seed)
        ecosystem.run_model()
        return ecosystem.datacollector.model_vars["eaten"][-1]

    chance = eaten(0.5)
    assert_moments([*map(last, range(100))], chance, chance * (1 - chance) / 200)


def test_the_sparse_engine_tallies():
    with loops.sparse_whatever_the_size():
        found = abm.run(dwindling(1000), replicates=50, **QUIET).measures["eaten"]
    assert abs(found["mean"][-1] - eaten(0.5)) < STANDARD_ERRORS * found["sd"][-1] / math.sqrt(50)


def test_what_is_not_a_number_is_left_out():
    result = abm.run(dwindling(1), replicates=4000, **QUIET)
    share, dead = result.measures["share"], 4000 * (1 - np.array(result.populations["x"]["mean"]))
    assert share["defined"] == pytest.approx(dead)
    assert share["mean"] == pytest.approx([None, 0.75, 0.75], abs=0.035)
    assert share["mean_field"] == pytest.approx([None, 0.75, 0.75])
    assert "measures.share.defined" in str(result)


@pytest.mark.parametrize(("method", "size"), [("exact", 5), ("tau", 100_000)])
def test_measuring_leaves_the_run_as_it_was(method, size):
    options = {"method": method, "replicates": 9, **QUIET}
    scenarios = [dwindling(size, each).to_dict() for each in ({}, MEASURES)]
    if method == "tau":  # which draws events of one effect together, unless a tally parts them
        for each in scenarios:
            each["events"]["hunger"] = births(1)
    bare, watched = (abm.run(each, **options) for each in scenarios)
    assert watched.trajectories.equals(bare.trajectories)


@pytest.mark.parametrize("method", ["exact", "tau", "agents", "ode"])
def test_a_quota_closes_the_harvest(method):
    quota = [{"when": "eaten >= 0.25", "set": {"d": 0}}]
    scenario = dwindling(4000, interventions=quota)
    last = abm.run(scenario, method=method, replicates=3, **QUIET).measures
    assert last["eaten"].get("mean", [0.25])[-1] == 0.25
    assert last["eaten"]["mean_field"][-1] == pytest.approx(0.25, rel=1e-8)
    assert last["k"]["mean_field"][-1] == 0.5


def test_reach_waits_for_a_tally():
    scenario = model({"in": {"into": "x", "rate": 2}, "out": deaths(1)}, {"x": 0}, until=99)
    result = abm.reach(scenario, when="tally(in) >= 5", **QUIET)
    assert_moments(result.outcomes.time, 2.5, 1.25)
    assert result.theory == pytest.approx({"probability": 1, "mean_time": 2.5})


def test_their_mean_field_in_a_random_environment():
    shocks = [{"rate": 2, "set": {"d": 0}}]
    result = abm.run(dwindling(interventions=shocks), method="ode", replicates=4000, **QUIET)
    found = result.measures["eaten"]
    expected = 0.5 * -math.expm1(-3)
    assert abs(found["mean_field"][-1] - expected) < STANDARD_ERRORS * found["sd"][-1] / 4000**0.5


def test_their_mean_field_where_a_trait_evolves():
    species = {"x": {"traits": {"p": [0, 1]}, "mutation": {"p": {"chance": 1, "sd": 0.02}}}}
    measures = {"born": "tally(birth)", "variance": "mean(x, (p - 0.5)^2)"}
    scenario = model(
        {"birth": births(1), "death": deaths(1)},
        {"x": {"density": 1, "p": 0.5}},
        size=300,
        until=2,
        points=2,
        species=species,
        measures=measures,
    )
    found = abm.run(scenario, replicates=200, **QUIET).measures
    for name, expected in {"born": 2, "variance": 2 * 0.02**2}.items():
        mean, sd, field = (found[name][key][-1] for key in ("mean", "sd", "mean_field"))
        assert field == pytest.approx(expected, rel=0.01)
        assert abs(mean - expected) < STANDARD_ERRORS * sd / math.sqrt(200)


def test_a_sweep_has_them_in_its_text_table_and_folder(tmp_path):
    sweep = abm.run(dwindling(), vary="d=1,3", replicates=5, out=tmp_path, **QUIET)
    assert_same(abm.read(tmp_path), sweep)
    assert sweep.measurements.query("measure == 'k' and time == 0")["mean"].tolist() == [1, 3]
    assert sweep.plot("sweep", y="k").lines[0].get_ydata().tolist() == [1.5, 3.5]
    assert "eaten" in str(sweep)


def test_they_are_shown_and_drawn():
    assert "share  eaten / (eaten + tally(hunger))" in abm.show(dwindling())
    result = abm.run(dwindling(), method="ode")
    assert result.plot("measures", y="k").lines[0].get_ydata().tolist() == [3, 3.25, 3.5]
    assert [axes.get_ylabel() for axes in result.plot().axes[1:]] == [*MEASURES]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"measures": {"m": "tally(hungre)"}}, 'unknown event "hungre". Did you mean "hunger"'),
        ({"measures": {"m": "tally(2)"}}, "takes the name of an event"),
        ({"measures": {"m": "n", "n": "m"}}, r"measures\.\w: it depends on itself"),
        ({"measures": {"x": "1"}}, "has the name of a"),
        ({"environment": {"e": "tally(hunger)"}}, "environment.e: tally.* can be read only by"),
        ({"environment": {"e": "eaten"}}, 'the measure "eaten" can be read only by'),
    ],
)
def test_mistakes_are_named(tables, message):
    with pytest.raises(abm.InputError, match=message):
        dwindling(**tables)


def test_they_read_ages_and_count_delayed_events():
    events = {"end": {"actor": "x", "after": 1.5, "dies": True}, "in": {"into": "x", "rate": 1}}
    measures = {"ended": "tally(end)", "years": "sum(x, age)"}
    scenario = model(events, {"x": 0}, until=4, measures=measures)
    found = abm.run(scenario, replicates=2000, theory=False, **QUIET).measures
    for name, mean in {"ended": 2.5, "years": 1.5**2 / 2}.items():
        error = found[name]["sd"][-1] / math.sqrt(2000)
        assert abs(found[name]["mean"][-1] - mean) < STANDARD_ERRORS * error
    ecosystem = Ecosystem(scenario.set({"run.size": 2000}), rng=1)
    ecosystem.run_model()
    assert ecosystem.datacollector.model_vars["ended"][-1] == pytest.approx(2.5, abs=0.15)


def test_a_leap_does_not_pass_a_tally_that_is_waited_for():
    events = {"in": {"into": "x", "rate": 1}, "out": deaths(1)}
    scenario = model(events, {"x": {"density": 1}}, size=1e6)
    result = abm.reach(scenario, when="tally(in) >= 1e-4", method="tau", replicates=500, **QUIET)
    assert_moments(result.outcomes.time * 1e6, 100, 100)
