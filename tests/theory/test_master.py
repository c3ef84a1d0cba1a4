import numpy as np
import pytest

import abm
from abm.engines.job import WATCHED, Watch
from abm.model.scenario import spec_of
from abm.theory.master import mean_time, stopping
from tests.sampling import assert_moments, assert_share, batch, births, deaths, model

LOST = [Watch((0,), low=0)]


def crowded(size, until=50):
    events = {"birth": births(2), "death": deaths("1 + x")}
    return spec_of(model(events, {"x": size}, size=size, until=until))


def linear(birth, death, count=1, until=1000, **tables):
    events = {"birth": births(birth), "death": deaths(death)}
    return spec_of(model(events, {"x": count}, until=until, **tables))


@pytest.mark.parametrize(
    ("size", "chance", "time"),
    [(10, 0.867190, 25.6964), (20, 0.130199, 336.760), (80, 3.24068e-9, 1.35546e10)],
)
def test_extinction_of_a_crowded_population(size, chance, time):
    found = stopping(crowded(size), LOST, [0])
    assert found.value == pytest.approx(chance, rel=4e-6, abs=0)
    assert "truncation error is at most" in found.note
    assert mean_time(crowded(size), LOST).value == pytest.approx(time, rel=4e-6)


def test_a_very_long_wait_is_exponential():
    time = mean_time(crowded(300), LOST).value
    assert time > 1e39
    assert stopping(crowded(300, time), LOST, [0]).value == pytest.approx(1 - np.exp(-1), rel=1e-6)


@pytest.mark.parametrize(
    ("birth", "death", "target", "until"), [(1, 1.2, 100, 1000), (2, 1, 20, 1e9), (1, 3, 400, 1e4)]
)
def test_gamblers_ruin(birth, death, target, until):
    watches, odds = [*LOST, Watch((0,), high=target)], death / birth
    found = stopping(linear(birth, death, until=until), watches, [1]).value
    assert found == pytest.approx((odds - 1) / (odds**target - 1), rel=1e-7, abs=0)


@pytest.mark.parametrize(("count", "until"), [(100, 0.5), (3000, 9)])
def test_extinction_by_a_deadline(count, until):
    found = stopping(linear(0, 1, count, until), LOST, [0]).value
    assert found == pytest.approx((1 - np.exp(-until)) ** count, rel=1e-6, abs=0)


def test_unbounded_growth_has_a_chance_of_extinction_but_no_mean_time():
    assert stopping(linear(2, 1, 3), LOST, [0]).value == pytest.approx(1 / 8, rel=1e-7)
    assert mean_time(linear(2, 1, 3), LOST).value is None


def test_an_infinite_mean_time_is_declined():
    assert mean_time(linear(1, 1), LOST).value is None
    assert "infinite" in mean_time(linear(0, 0), LOST).note


def test_the_cap_stops_a_run_undecided():
    found = stopping(linear(1, 1, run={"cap": 9}), LOST, [0]).value
    assert found == pytest.approx(0.9)


def test_a_conserved_total_keeps_the_space_small():
    events = {
        "x_wins": {"actor": "x", "victim": "y", "rate": 1, "offspring": 1},
        "y_wins": {"actor": "y", "victim": "x", "rate": 1, "offspring": 1},
    }
    spec = spec_of(model(events, {"x": 300, "y": 700}, until=1e6))
    watches = [*LOST, Watch((1,), low=0)]
    assert stopping(spec, watches, [1]).value == pytest.approx(0.3, rel=1e-7)


def test_entries_and_interventions():
    scenario = model(
        {"death": deaths("d")},
        {"x": {"count": 1, "enters": 2}},
        until=4,
        parameters={"d": 1},
        interventions=[{"at": 3, "set": {"d": 2}}],
    )
    spec, watches = spec_of(scenario), [Watch((0,), low=0, after=2)]
    assert stopping(spec, watches, [0]).value == pytest.approx(1 - np.exp(-3))
    assert mean_time(spec, watches).value == pytest.approx(3 - np.exp(-1) / 2)


def test_two_species_agree_with_replicates():
    scenario = abm.load("refuge").set({"run.size": 5, "mutant.count": 0, "run.until": 1e4})
    watches = (Watch((0,), low=0), Watch((2,), low=0))
    found = batch("exact", scenario, 40_000, watches=watches)
    assert_share(found.stop == WATCHED, stopping(spec_of(scenario), watches, [0]).value)
    assert_moments(found.time, mean_time(spec_of(scenario), watches).value)


@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        (lambda: spec_of(abm.load("refuge")), "too many states"),
        (lambda: linear(1, "1 + sin(t)"), "time"),
        (lambda: spec_of(abm.load("ideal-free", "lagged")), "lag"),
        (lambda: spec_of(abm.load("ideal-free", "evolving")), "mutate"),
        (lambda: linear(2, "3.5 - x"), "invalid rate"),
    ],
)
def test_what_cannot_be_solved_is_declined_with_the_reason(spec, reason):
    for found in (stopping(spec(), LOST, [0]), mean_time(spec(), LOST)):
        assert found.value is None
        assert reason in found.note
