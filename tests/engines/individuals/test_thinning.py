"""Individuals that differ: against equivalent count models, and where something is invalid."""

import numpy as np
import pytest

import abm
from tests import loops
from tests.engines.individuals.two_types import CASES, counted, mutating
from tests.sampling import (
    assert_alike,
    assert_moments,
    births,
    column,
    deaths,
    endings,
    model,
    sample,
    simulate,
    trajectories,
)


def varied(events, count=50, p=0.5, chance=1, sd=0.2, rules=(), others=(), **options):
    """One population x, whose trait p mutates."""
    traits = {name: [0, 1] for name in ("p", *dict(rules))}
    species = {"x": {"traits": traits, "mutation": {"p": {"chance": chance, "sd": sd}}}}
    populations = {"x": {"count": count, "p": p, **dict(rules)}, **dict(others)}
    return model(
        events, populations, species=species | {name: {} for name in dict(others)}, **options
    )


@pytest.mark.parametrize("replicates", [3000, pytest.param(60_000, marks=pytest.mark.verify)])
@pytest.mark.parametrize("name", CASES)
def test_two_types_behave_as_their_counts_do(name, replicates):
    found = trajectories("agents", mutating(CASES[name]), replicates)
    x, y = column(found)[:, -1].T
    high = np.rint(np.nan_to_num(column(found, "trait_z")[:, -1, 0]) * x)
    reference = sample("exact", counted(CASES[name]), 4 * replicates, seed=2)[:, -1]
    assert_alike(np.column_stack([x - high, high, y]), reference)


@pytest.mark.parametrize("name", ["own trait and running sums", "no bound, in time"])
def test_only_the_seed_and_the_replicate_decide_the_course(name):
    scenario = mutating(CASES[name])
    plain = trajectories("agents", scenario, 6, lives=False)
    recorded = trajectories("agents", scenario, 6, points=301, lives=True)
    more = trajectories("agents", scenario, 10, lives=False)  # cut into chunks at another place
    assert plain.events == recorded.events
    for other in (recorded, more):
        for name in ("count", "trait_p"):
            np.testing.assert_array_equal(column(other, name)[:6, -1], column(plain, name)[:, -1])


def test_a_rate_that_is_infinite_only_where_nobody_lives_is_valid():
    scenario = varied({"birth": births(1), "death": deaths("0.5 / p")}, 200, sd=1e-9)
    assert_moments(sample("agents", scenario, 2000)[:, -1, 0], 200, 400)


def test_a_sum_is_exactly_zero_once_its_terms_are_gone():
    events = {
        "birth": births("if(t < 1, 1, 0) * (p == 0.5)"),
        "death": deaths("if(t > 1, 30, 0) * (p != 0.5)"),
        "residue": deaths("if(t > 2 and sum(x, (p != 0.5) * exp(90 * p)) != 0, 1e6, 0)", "y"),
    }
    found = sample("agents", varied(events, others={"y": {"count": 1}}, until=3), 50)
    assert (found[:, -1] == [50, 1]).all()


def test_a_running_sum_does_not_drift():
    events = {"birth": births(1), "death": deaths("x / 30")}
    scenario = varied(events, rules={"w": "mean(x, p)"}, until=20_000, points=50)
    found = trajectories("agents", scenario, 1)
    assert column(found, "trait_w") == pytest.approx(column(found, "trait_p"), rel=1e-14)


@pytest.mark.parametrize(
    ("events", "rules", "message"),
    [
        ({"bad": deaths("p - 0.3")}, {}, r"events\.bad\.rate: the rate is -0\..* \(p = 0\.[0-2]"),
        ({"bad": deaths("min(0, p - 0.3)")}, {}, r"events\.bad\.rate: the rate is -0\."),
        ({"bad": deaths("sqrt(p - 0.3)")}, {}, r"events\.bad\.rate: the rate is nan"),
        ({"bad": deaths("0.1 / (p > 0.3)")}, {}, r"events\.bad\.rate: the rate is inf"),
        ({"bad": deaths("p * cos(t)")}, {}, r"events\.bad\.rate: the rate is -.* t = 1\.[56]"),
        (
            {"bad": {"actor": "x", "victim": "x", "rate": "(0.3 + p - victim.p) / 100"}},
            {},
            r"events\.bad\.rate: .*\(p = .*, victim\.p = ",
        ),
        ({"bad": births(1) | {"offspring": "p - 0.3"}}, {}, r"events\.bad\.offspring"),
        ({"death": deaths("w")}, {"w": "1.5 * p"}, r"populations\.x\.w: the rule gives 1\."),
        ({"death": deaths("w")}, {"w": "x / 60"}, r"populations\.x\.w: the rule gives 1\.01667"),
    ],
)
def test_an_invalid_value_for_some_individual_stops_the_run(events, rules, message):
    scenario = varied({"birth": births(1), **events}, rules=rules, until=5)
    with pytest.raises(abm.SimulationError, match=message) as caught:
        sample("agents", scenario, 2, seed=7)
    assert "replicate 0 of seed 7" in str(caught.value)
    assert "at densities x = " in str(caught.value)


def test_a_target_stops_the_run_at_the_event_that_meets_it():
    scenario = varied({"birth": births(2), "death": deaths(1)}, 1, until=100)
    ends = endings("agents", scenario, 5000, mutant="x", target=20)
    assert (ends["count"] == ends["fate"].map({"established": 20, "lost": 0})).all()
    assert_moments(ends["fate"] == "established", 0.5000005)
    assert (ends["time"] < 100).all()


@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
def test_a_vast_litter_meets_the_cap_without_being_created():
    scenario = model({"birth": births(50) | {"offspring": 1e14}}, {"x": 1, "other": 1})
    assert trajectories("agents", scenario, 2).stops["cap"] == 2
    assert (endings("agents", scenario, 2, mutant="x", target=2)["count"] == 1e14 + 1).all()


def test_progress_is_reported_and_a_run_can_be_cancelled():
    scenario = varied({"birth": births(1), "death": deaths("x / 500")}, 500, until=1e9)
    with loops.running("agents"), loops.ctrl_c_on_progress(), pytest.raises(KeyboardInterrupt):
        sample("agents", scenario, 2)


def test_a_restart_from_counts_is_refused():
    scenario = model({"birth": births(1), "death": deaths(2)}, {"x": 1})
    with pytest.raises(abm.InputError, match="rare"):
        simulate(abm.invade, "agents", scenario, None, mutant="x", target=20, rare=True)
