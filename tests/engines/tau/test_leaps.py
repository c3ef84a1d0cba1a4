"""What only shows at large counts. The battery that every engine passes covers small ones."""

import threading

import numpy as np
import pytest

import abm
from abm.engines.counts import Start
from abm.engines.job import CANCELLED, CAP, DONE, EVENTS, RUNNING, WATCHED, Job, Watch, new_control
from abm.engines.simulate import simulate
from abm.model.scenario import spec_of
from tests.sampling import (
    assert_alike,
    assert_moments,
    assert_share,
    batch,
    births,
    deaths,
    densities,
    model,
    sample,
)

CROWDED = {"birth": births(2), "death": deaths("1 + x")}


def error_from_mean_field(scenario, **options):
    """The largest relative error, where a population is too large for noise to matter."""
    size, expected = spec_of(scenario).size, densities(scenario)
    found = batch("tau", scenario, 2, **options).samples[..., : expected.shape[1]].mean(0) / size
    return (np.abs(found - expected) / np.maximum(expected, 1e7 / size)).max()


def cycles(size):
    kill = {"actor": "y", "victim": "x", "rate": 1, "offspring": 1}
    events = {"birth": births(1), "kill": kill, "death": deaths(1, "y")}
    start = {"x": {"density": 2}, "y": {"density": 0.5}}
    return model(events, start, size=size, until=35, points=8)


def test_five_cycles_stay_on_the_mean_field():
    assert error_from_mean_field(cycles(1e8)) < 0.01


def test_the_error_falls_at_least_with_the_square_of_the_accuracy():
    coarse, fine = (error_from_mean_field(cycles(1e12), accuracy=each) for each in (0.2, 0.1))
    assert fine < coarse / 4


@pytest.mark.parametrize(
    ("name", "preset", "settings"),
    [
        *((each["name"], None, {}) for each in abm.list() if each["name"] != "prey-games"),
        ("ideal-free", "lagged", {}),
        ("refuge", "holling-2", {"rR": 0.2}),
        ("patch-choice", None, {"resident.v": "optimal(softness=0.01)"}),
        ("ideal-free-3", None, {f"resident.u{i}": "optimal(lag=0.5)" for i in (1, 2, 3)}),
    ],
)
def test_the_catalogue_follows_its_mean_field(name, preset, settings):
    scenario = abm.load(name, preset).set({"run.size": 1e12, **settings})
    assert error_from_mean_field(scenario) < 0.01


@pytest.mark.parametrize("size", [1e4, 1e8])
def test_the_spread_at_an_equilibrium_is_the_linear_noise(size):
    scenario = abm.load("refuge").set(
        {"run.size": size, "mutant.count": 0, "run.until": 30, "run.points": 2}
    )
    ends = sample("tau", scenario, 10_000)[:, -1, [0, 2]]
    assert ends.std(axis=0) / np.sqrt(size) == pytest.approx(np.sqrt([8, 2.5]), rel=0.03)


def test_one_mutant_among_very_many_has_the_fate_of_a_branching_process():
    events = {**CROWDED, "its_birth": births(3, "m"), "its_death": deaths("1 + x", "m")}
    scenario = model(events, {"x": 10**8, "m": 1}, size=1e8, until=200)
    watches = (Watch((1,), low=0), Watch((1,), high=100))
    found = batch("tau", scenario, 6000, watches=watches)
    assert_share(found.stop == WATCHED + 1, 1 / 3)
    assert np.isin(found.state[:, 1], [0, 100]).mean() > 0.999  # a leap can overshoot, rarely


def test_two_predators_that_rarely_breed_on_countless_prey():
    kill = {"actor": "y", "victim": "x", "rate": 0.3, "offspring": 1e-4}
    events = {"birth": births("1"), "crowding": deaths("x / 1e4"), "kill": kill}
    scenario = model({**events, "death": deaths(0.1, "y")}, {"x": 10_000, "y": 2}, until=2)
    assert_alike(sample("tau", scenario, 4000), sample("exact", scenario, 2000, seed=2))


def test_litters_that_vary_keep_their_mean_and_variance():
    arrival = {"rate": 1, "into": "x", "offspring": "2 * t"}
    scenario = model({"arrival": arrival}, {"x": 10**6}, size=1e6, until=1.5)
    # A litter's mean square runs straight between 0, 1, 4 and 9 as its mean goes from 0 to 3.
    assert_moments(sample("tau", scenario, 2000)[:, -1, 0], 3.25e6, 4.75e6)


@pytest.mark.parametrize("rate", ["if(x < 1, 3, 0)", "if(x < 1, 1.5, 0) + if(2 * x >= 2, 0, 1.5)"])
def test_a_slide_is_as_narrow_as_the_exact_process(rate):
    events = {"arrival": {"rate": rate, "into": "x"}, "death": deaths(1)}
    large = model(events, {"x": 10**8}, size=1e8, until=0.2)
    small = model(events, {"x": 2**12}, size=2**12, until=0.2)
    found = sample("tau", large, 3000)[:, -1, 0] - 10**8
    assert_alike(found, sample("exact", small, 3000)[:, -1, 0] - 2**12)


def test_a_threshold_that_repels_sends_the_right_share_each_way():
    events = {"birth": births("if(x > 1, 2, 0.5)"), "death": deaths(1)}
    large, small = (model(events, {"x": n}, size=n, until=0.5) for n in (2**30, 2**12))
    above = sample("tau", large, 3000)[:, -1, 0] > 2**30
    assert_alike(1.0 * above, 1.0 * (sample("exact", small, 3000)[:, -1, 0] > 2**12))


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("if(t > 0.4137 and t < 0.4138, 5000, 0.1)", 0.59999),
        ("0.1 + 3000 * exp(-((t - 0.6137) / 1e-4)^2)", 0.1 + 0.3 * np.sqrt(np.pi)),
        ("if(sin(20 * t) > 0.9999, 200, 0)", 3 * 200 * np.arccos(0.9999) / 10),
    ],
)
def test_no_pulse_is_leapt_over(rate, integral):
    events = {"death": deaths(rate), "its_death": deaths(rate, "y")}
    ends = sample("tau", model(events, {"x": 10**9, "y": 5}), 300)[:, -1]
    survival = np.exp(-integral)
    assert ends[:, 0] / 1e9 == pytest.approx(survival, rel=1e-3)
    assert_moments(ends[:, 1], 5 * survival)


def test_a_rate_that_vanishes_at_capacity_is_never_overshot():
    scenario = model({"birth": births("1 - x")}, {"x": 10**4}, size=1e6, until=60)
    assert (sample("tau", scenario, 300)[:, -1, 0] == 10**6).all()


@pytest.mark.parametrize("rate", ["2 - t", "sqrt(2 - t)", "if(t < 2, 1, -1)"])
def test_an_invalid_rate_is_reported_where_it_arises(rate):
    scenario = model({"birth": births(rate)}, {"x": 10**8}, until=3)
    with pytest.raises(abm.SimulationError, match=r"events\.birth\.rate.*t = 2(\.0\d*)? "):
        batch("tau", scenario, 1)


def test_watches_and_the_cap_stop_at_the_first_individual_beyond():
    scenario = model({"birth": births(1)}, {"x": 10**6}, until=9, run={"cap": 10**9})
    watched = batch("tau", scenario, 500, watches=(Watch((0,), high=10**8),))
    assert (watched.stop == WATCHED).all()
    assert (watched.state == 10**8).all()
    assert watched.time.mean() == pytest.approx(np.log(100), abs=3e-4)
    capped = batch("tau", scenario, 20)
    assert (capped.stop == CAP).all()
    assert (capped.state == 10**9 + 1).all()


@pytest.mark.parametrize("size", [100, 1e6])
def test_a_replicate_is_the_same_in_any_company(size):
    scenario = abm.load("patch-choice").set({"run.size": size, "run.until": 8})
    together = batch("tau", scenario, 6).samples
    assert np.array_equal(batch("tau", scenario, 2, first=4).samples, together[4:])


def test_growth_from_a_few_to_very_many_is_counted_once():
    spec = spec_of(model({"birth": births(1)}, {"x": 1}, until=14, run={"cap": 1e12}))
    control, start = new_control(), Start(np.full(3000, 2.0), np.ones((3000, 1)))
    found = simulate(Job(spec, 1, "tau", (1.0, 4.0, 14.0)), 0, 3000, start, control)
    grown = np.exp([2, 12])
    assert_moments(found.samples[:, 1:, 0], grown, grown * (grown - 1))
    assert np.isnan(found.samples[:, 0]).all()
    assert np.array_equal(found.events, found.state[:, 0] - 1)


def test_an_endless_run_can_be_cancelled():
    job = Job(spec_of(model(CROWDED, {"x": 10**6}, size=1e6, until=1e12)), 1, "tau")
    control, batches = new_control(), []
    thread = threading.Thread(target=lambda: batches.append(simulate(job, 0, 1, None, control)))
    thread.start()
    while thread.is_alive() and not (control[EVENTS] and control[DONE]):
        thread.join(0.01)
    control[CANCELLED] = 1
    thread.join()
    assert batches[0].stop[0] == RUNNING


@pytest.mark.parametrize("accuracy", [0, 0.5, float("nan")])
def test_an_accuracy_out_of_range_is_refused(accuracy):
    with pytest.raises(abm.InputError, match="accuracy"):
        batch("tau", cycles(100), 1, accuracy=accuracy)


@pytest.mark.verify
@pytest.mark.parametrize("name", ["patch-choice", "habitat-game", "activity-game", "diet-choice"])
def test_switching_behaviour_agrees_with_the_exact_engine(name):
    scenario = abm.load(name).set({"run.size": 2000, "run.until": 10, "run.points": 3})
    assert_alike(sample("tau", scenario, 2000), sample("exact", scenario, 2000, seed=2))


@pytest.mark.verify
def test_invasion_agrees_with_the_exact_value():
    counts = {"resident.count": 556, "mutant.count": 1, "predator.count": 527}
    settings = {"run.size": 500, "resident.p": 0.9, "mutant.p": 0.5, "run.points": 2, **counts}
    watches = (Watch((1,), low=0), Watch((1,), high=100))
    found = batch("tau", abm.load("refuge").set(settings), 20_000, watches=watches)
    assert_share(found.stop == WATCHED + 1, 0.3994)
