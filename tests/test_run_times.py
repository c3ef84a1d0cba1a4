"""Where a run begins and is sampled, and starts that follow parameters, in all that reads them."""

import math
import re

import numpy as np
import pytest

import abm
from tests.sampling import (
    ENGINES,
    affordable,
    assert_moments,
    births,
    deaths,
    densities,
    model,
    sample,
)

starts = pytest.mark.parametrize("start", [-2.5, 1990.25])
TIMES = np.array([0.5, 0.75, 3.5])


def timed(events, populations, run, **tables):
    """`run` is the whole of that table."""
    sized = model(events, populations, size=run.get("size", 1), **tables)
    return abm.Scenario(sized.to_dict() | {"run": run})


def pulsed(start):
    """Arrivals at twice the time since the start, and a brief spell of deaths."""
    events = {
        "arrival": {"rate": f"2 * (t - {start})", "into": "y"},
        "death": deaths(f"if(2.49 < t - {start} < 2.515, 40, 0)"),
    }
    return timed(
        events,
        {"x": 10, "y": 0, "doses": 0},
        interventions=[{"every": 0.75, "add": {"doses.count": 1}}],
        run={"start": start, "until": start + 4, "times": start + TIMES},
    )


PULSED = np.array([[10, 10, 10 / math.e], TIMES**2, [0, 1, 4]]).T


@starts
@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_begins_and_is_sampled_where_it_says(engine, start):
    assert_moments(sample(engine, pulsed(start), affordable(engine, 2000)), PULSED)


@starts
def test_so_do_the_mean_field_and_the_linear_noise(start):
    assert densities(pulsed(start)) == pytest.approx(PULSED, rel=1e-6)
    found = abm.run(pulsed(start), replicates=2, seed=1, theory=True, workers=1)
    assert list(found.time) == list(start + TIMES)
    assert found.populations["y"]["sd_theory"] == pytest.approx(TIMES, rel=1e-4)


@starts
def test_extinction_is_timed_on_the_scenarios_clock(start):
    run = {"start": start, "until": start + 40, "times": [start + 1, start + 2]}
    scenario = timed({"death": deaths(1)}, {"x": 1}, run=run)
    found = abm.extinction(scenario, replicates=4000, seed=1, workers=1)
    assert found.theory["mean_time"] == pytest.approx(start + 1, abs=1e-6)
    assert found.mean_time == pytest.approx(start + 1, abs=4 / 4000**0.5)
    assert found.mean_time_interval[0] < found.mean_time < found.mean_time_interval[1]
    assert found.survival == pytest.approx(np.exp([-1, -2]), abs=4 * 0.5 / 4000**0.5)


def seasonal(start, clock):
    events = {
        "birth": births(f"2 + 1.5 * sin(2 * pi * {clock} / 3)"),
        "crowding": deaths("x"),
        "mutant birth": births(3, "y"),
        "mutant crowding": deaths("x", "y"),
    }
    populations = {"x": {"density": 0.3}, "y": {"count": 1, "mutant": True}}
    return timed(events, populations, run={"start": start, "until": start + 9, "size": 100})


@starts
@pytest.mark.parametrize("settle", [False, True])
def test_an_invasion_begins_in_the_season_of_its_start(start, settle):
    moved, plain = (
        abm.invade(each, target=30, settle=settle, replicates=20, seed=1, workers=1, theory=True)
        for each in (seasonal(start, "t"), seasonal(0, f"(t + {start})"))
    )
    assert moved.theory["fitness"] == pytest.approx(1, abs=1e-4)
    assert moved.theory["branching"] == pytest.approx(plain.theory["branching"], rel=1e-3)
    assert moved.mean_field["time"] - start == pytest.approx(plain.mean_field["time"], rel=1e-3)


@starts
def test_a_start_does_not_change_the_equilibria(start):
    events = {"birth": births(2), "crowding": deaths("x")}
    plain, moved = (
        abm.stability(model(events, {"x": 1}, until=each + 9, run={"start": each}))
        for each in (0, start)
    )
    assert len(moved.equilibria) == len(plain.equilibria) == 2


def test_the_flow_has_no_late_entries_for_a_late_start():
    scenario = model({"death": deaths("t")}, {"x": 1}, until=6, run={"start": 5})
    assert scenario.rates_of_change(5, [2]) == [-10]


def test_points_and_times_replace_each_other():
    listed = model({"death": deaths(1)}, {"x": 1}).set({"run.times": "0.25, 1/2"})
    assert list(abm.run(listed, method="ode").time) == [0.25, 0.5]
    assert list(abm.run(listed, method="ode", points=3).time) == [0, 0.5, 1]


def test_a_spectrum_refuses_uneven_times():
    scenario = model({"death": deaths(1)}, {"x": 1}).set({"run.times": np.geomspace(0.1, 1, 500)})
    with pytest.raises(abm.InputError, match=r"run\.times: a spectrum needs even"):
        abm.spectrum(scenario)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"start": 3, "until": 3}, "run.until: the run would end at t = 3"),
        ({"start": "May", "until": 3}, "run.start: expected a finite number"),
        ({"times": [1, 3, 2]}, "they must rise, but 2 follows 3"),
        ({"times": []}, "expected a list of times"),
        ({"times": [1, 5], "until": 3}, "they go from 1 to 5, but the run from 0 to 3"),
        ({"times": [1, 5], "points": 3}, "Keep one"),
        ({"start": 2, "until": 3}, "x.enters: 1 is before the run starts, at 2"),
    ],
)
def test_faulty_times_are_named(run, message):
    tables = model({"death": deaths(1)}, {"x": {"count": 1, "enters": 1}}).to_dict()
    with pytest.raises(abm.InputError, match=re.escape(message)):
        abm.Scenario(tables | {"run": run})


def test_starts_and_times_follow_settings_and_sweeps():
    scenario = model(
        {"death": deaths(0)},
        {"x": {"count": "2 * n", "enters": "n / 2"}, "y": {"density": "n / 10"}},
        parameters={"n": {"value": 2, "range": [1, 5], "about": "the dose"}},
        interventions=[{"every": "n", "first": "n - 1", "add": {"y.count": "n"}}],
        until=4,
        points=5,
        size=10,
    )
    points = abm.run(scenario, vary={"n": [2, 4]}, replicates=1, seed=1, workers=1).points
    found = [[[round(10 * v) for v in e["populations"][k]["mean"]] for k in "xy"] for e in points]
    assert found == [[[0, 4, 4, 4, 4], [2, 4, 4, 6, 6]], [[0, 0, 8, 8, 8], [4, 4, 4, 8, 8]]]
    changed = scenario.set({"x.count": "max(n,1) + 1", "x.enters": "n", "n": 3})
    assert sample("exact", changed, 1)[0, :, 0].tolist() == [0, 0, 0, 4, 4]


@pytest.mark.parametrize("settle", [False, True])
def test_founders_take_places_in_a_population_of_fixed_size(settle):
    events = {
        "x wins": {"actor": "x", "victim": "y", "rate": 1, "offspring": 1},
        "y wins": {"actor": "y", "victim": "x", "rate": 1.25, "offspring": 1},
    }
    populations = {
        "x": {"species": "cell", "count": 10},
        "y": {"species": "cell", "count": 2, "replaces": "x", "mutant": True},
    }
    scenario = model(events, populations, until=500, size=10)
    found = abm.invade(scenario, fixation=True, settle=settle, replicates=20, seed=1, workers=1)
    assert found.theory["exact"] == pytest.approx((1 - 0.8**2) / (1 - 0.8**10))
    assert found.theory["fitness"] == pytest.approx(0.25)
