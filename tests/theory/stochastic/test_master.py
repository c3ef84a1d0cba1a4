import numpy as np
import pytest

import abm
from tests.sampling import assert_estimate, births, deaths, model
from tests.theory.models import assert_declined, quietly


def loss(scenario, **options):
    return quietly(abm.extinction, scenario, **options)


def crowded(size, until=50):
    events = {"birth": births(2), "death": deaths("1 + x")}
    return model(events, {"x": size}, size=size, until=until)


def linear(birth, death, count=1, until=1000, **tables):
    events = {"birth": births(birth), "death": deaths(death)}
    return model(events, {"x": count}, until=until, **tables)


@pytest.mark.parametrize(
    ("size", "chance", "time"),
    [(10, 0.867190, 25.6964), (20, 0.130199, 336.760), (80, 3.24068e-9, 1.35546e10)],
)
def test_extinction_of_a_crowded_population(size, chance, time):
    found = loss(crowded(size))
    assert found.theory["probability"] == pytest.approx(chance, rel=4e-6, abs=0)
    assert any("truncation error is at most" in note for note in found.notes)
    assert found.theory["mean_time"] == pytest.approx(time, rel=4e-6)


def test_a_very_long_wait_is_exponential():
    short, long = (loss(crowded(300, until)).theory for until in (1000, 2000))
    assert long["mean_time"] > 1e39
    hazard = (long["probability"] - short["probability"]) / 1000
    assert hazard * long["mean_time"] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("birth", "death", "target", "until"), [(1, 1.2, 100, 1000), (2, 1, 20, 1e9), (1, 3, 400, 1e4)]
)
def test_gamblers_ruin(birth, death, target, until):
    found = quietly(abm.invade, linear(birth, death, until=until), mutant="x", target=target)
    odds = death / birth
    assert found.theory["exact"] == pytest.approx((odds - 1) / (odds**target - 1), rel=1e-7, abs=0)


@pytest.mark.parametrize(("count", "until"), [(100, 0.5), (3000, 9)])
def test_extinction_by_a_deadline(count, until):
    found = loss(linear(0, 1, count, until)).theory["probability"]
    assert found == pytest.approx((1 - np.exp(-until)) ** count, rel=1e-6, abs=0)


def test_unbounded_growth_has_a_chance_of_extinction_but_no_mean_time():
    assert loss(linear(2, 1, 3)).theory["probability"] == pytest.approx(1 / 8, rel=1e-7)
    assert loss(linear(2, 1, 3)).theory["mean_time"] is None


def test_an_infinite_mean_time_is_declined():
    assert loss(linear(1, 1)).theory["mean_time"] is None
    assert_declined(loss(linear(0, 0)), "mean_time", "infinite")


def test_the_cap_stops_a_run_undecided():
    found = loss(linear(1, 1, run={"cap": 9})).theory["probability"]
    assert found == pytest.approx(0.9)


def test_a_conserved_total_keeps_the_space_small():
    events = {
        "x_wins": {"actor": "x", "victim": "y", "rate": 1, "offspring": 1},
        "y_wins": {"actor": "y", "victim": "x", "rate": 1, "offspring": 1},
    }
    start = {"x": {"species": "s", "count": 300}, "y": {"species": "s", "count": 700}}
    found = quietly(abm.invade, model(events, start, until=1e6), mutant="x", fixation=True)
    assert found.theory["exact"] == pytest.approx(0.3, rel=1e-7)


def test_entries_and_interventions():
    scenario = model(
        {"death": deaths("d")},
        {"x": {"count": 1, "enters": 2}},
        until=4,
        parameters={"d": 1},
        interventions=[{"at": 3, "set": {"d": 2}}],
    )
    assert loss(scenario).theory["probability"] == pytest.approx(1 - np.exp(-3))
    assert loss(scenario).theory["mean_time"] == pytest.approx(3 - np.exp(-1) / 2)


def test_two_species_agree_with_replicates():
    scenario = abm.load("refuge").set({"run.size": 5, "mutant.count": 0, "run.until": 1e4})
    found = loss(scenario, of=["resident", "predator"], replicates=40_000)
    error = np.ptp(found.mean_time_interval) / (2 * 1.96)
    assert found.mean_time == pytest.approx(found.theory["mean_time"], abs=4 * error)
    early = loss(scenario, of=["resident", "predator"], replicates=40_000, until=5)
    assert_estimate(early, early.theory["probability"])


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (lambda: abm.load("refuge"), "too many states"),
        (lambda: linear(1, "1 + sin(t)"), "time"),
        (lambda: abm.load("ideal-free", "lagged"), "lag"),
        (lambda: abm.load("ideal-free", "evolving"), "mutate"),
        (lambda: linear(2, "3.5 - x"), "invalid rate"),
    ],
)
def test_what_cannot_be_solved_is_declined_with_the_reason(scenario, reason):
    found = loss(scenario(), until=1e-3)
    for value in ("probability", "mean_time"):
        assert_declined(found, value, reason)
