import math

import numpy as np
import pytest
from scipy.integrate import quad

import abm
from tests import loops
from tests.sampling import (
    assert_estimate,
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


def test_changing_numbers_compiles_nothing(monkeypatch, tmp_path):
    scenario = abm.load("refuge").set({"run.until": 1})
    abm.run(scenario, replicates=2, seed=1, workers=1)
    monkeypatch.setenv("ABM_CACHE_DIR", str(tmp_path))
    for settings in [{"n": 1.3}, {"h": 0, "k": 2}, {"mutant.p": 0}, {"run.size": 77}]:
        abm.run(scenario.set(settings), replicates=2, seed=1, workers=1)
    assert not [*tmp_path.iterdir()]
    sample("exact", model({"death": deaths("tanh(x)^3 + cos(x)^2")}, {"x": 1}), 1)
    assert [*tmp_path.iterdir()]


def test_events_are_counted_exactly():
    for rate in ("1", "1 + sin(9 * t)"):
        found = trajectories("exact", model({"death": deaths(rate)}, {"x": 30}, points=7), 100)
        assert found.events == (30 - column(found)[:, -1]).sum()


def test_a_target_for_a_total_stops_at_the_first_event_that_meets_it():
    events = {"birth": births(1, "prey"), "death": deaths(1, "prey")}
    populations = {name: {"species": "prey", "count": 3, "mutant": True} for name in "ab"}
    scenario = model(events, populations, until=1e6)
    assert_estimate(simulate(abm.invade, "exact", scenario, 20_000, target=18), 6 / 18)
    ends = endings("exact", scenario, 2000, target=18)
    assert (ends["count"] == ends["fate"].map({"established": 18, "lost": 0})).all()


@pytest.mark.parametrize(
    ("formula", "rate"),
    [
        ("1 + sin(40 * t)", lambda t: 1 + math.sin(40 * t)),
        ("900 * exp(-(2000 * (t - 0.3))^2)", lambda t: 900 * math.exp(-((2000 * (t - 0.3)) ** 2))),
        ("0.5 / sqrt(t + 1e-9)", lambda t: 0.5 / math.sqrt(t + 1e-9)),
        ("3 * t * (1 - t) / (1 + t)", lambda t: 3 * t * (1 - t) / (1 + t)),
    ],
)
def test_survival_under_a_rate_that_reads_the_time(formula, rate):
    found = sample("exact", model({"death": deaths(formula)}, {"x": 20}), 5000)
    alive = math.exp(-quad(rate, 0, 1, points=[0.295, 0.3, 0.305], limit=200)[0])
    assert_moments(found[:, -1, 0], 20 * alive, 20 * alive * (1 - alive))


def test_a_lagging_trait_approaches_its_target_on_average():
    scenario = model(
        {"gain": {"actor": "x", "rate": "1e-9 * (1 + (2 * good - 1) * u)", "offspring": 1}},
        {"x": {"count": 8, "u": "optimal(lag=2)"}},
        until=4,
        points=5,
        species={"x": {"traits": {"u": [0, 1]}}},
        parameters={"good": 0},
        interventions=[{"at": 1, "set": {"good": 1}}],
    )
    played = column(trajectories("exact", scenario, 5000), "trait_u")[..., 0]
    assert_moments(played, 1 - np.exp(-np.array([0, 0, 1, 2, 3]) / 2))


def test_a_rate_that_turns_negative_is_reported_where_it_does():
    scenario = model({"birth": births("3.5 - x")}, {"x": 1}, until=100)
    with pytest.raises(abm.SimulationError, match=r"birth.rate: the rate is -0.5.*seed 1.*x = 4"):
        sample("exact", scenario, 1)


def test_a_rule_outside_its_range_is_reported():
    scenario = abm.load("refuge").set({"resident.p": "prey"})
    with pytest.raises(abm.SimulationError, match=r"resident.p: the rule gives 2.1.*clip"):
        sample("exact", scenario, 1)


def test_a_cancelled_run_returns_in_the_middle_of_an_interval():
    scenario = model({"birth": births(1), "death": deaths("x / 1e5")}, {"x": 10**5}, until=1e7)
    with loops.running("exact"), loops.ctrl_c_on_progress(), pytest.raises(KeyboardInterrupt):
        sample("exact", scenario, 3)


def test_a_neutral_mutant_fixes_with_the_chance_of_its_share():
    settings = {"mutant.enters": 0, "mutant.count": 6, "resident.count": 18, "run.size": 2}
    for trait in (0.9, "optimal"):
        scenario = abm.load("ideal-free").set(
            {**settings, "resident.u": trait, "mutant.u": trait, "run.until": 1e5}
        )
        found = simulate(abm.invade, "exact", scenario, 10_000, fixation=True)
        assert found.undecided == 0
        assert_estimate(found, 6 / 24)
