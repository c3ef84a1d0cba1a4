"""What only shows at large counts. The battery that every engine passes covers small ones."""

import numpy as np
import pytest

import abm
from tests import loops
from tests.sampling import (
    assert_alike,
    assert_estimate,
    assert_moments,
    births,
    column,
    deaths,
    densities,
    endings,
    model,
    sample,
    simulate,
    trajectories,
    without_mutation,
)

UNLIKE_THE_ODE = ("switching-capacity", "blowflies")  # random weather, and delays
COUNTED = ("prey-games", "coevolution", "serial-transfer", "rescue")  # these start from counts
CROWDED = {"birth": births(2), "death": deaths("1 + x")}


def error_from_mean_field(scenario, **options):
    """The largest relative error, where a population is too large for noise to matter."""
    size, expected = scenario.to_dict()["run"]["size"], densities(scenario)
    found = sample("tau-loop", scenario, 2, **options).mean(0) / size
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
        *(
            (each["name"], None, {})
            for each in abm.list()
            if each["name"] not in (*COUNTED, *UNLIKE_THE_ODE) and each["group"] != "Space"
        ),
        ("coevolution", None, {"prey.density": 400, "pred.density": 300, "run.until": 100}),
        ("ideal-free", "lagged", {}),
        ("refuge", "holling-2", {"rR": 0.2}),
        ("patch-choice", None, {"resident.v": "optimal(softness=0.01)"}),
        ("ideal-free-3", None, {f"resident.u{i}": "optimal(lag=0.5)" for i in (1, 2, 3)}),
    ],
)
def test_the_catalogue_follows_its_mean_field(name, preset, settings):
    scenario = without_mutation(abm.load(name, preset)).set({"run.size": 1e12, **settings})
    assert error_from_mean_field(scenario) < 0.01


@pytest.mark.parametrize("size", [1e4, 1e8])
def test_the_spread_at_an_equilibrium_is_the_linear_noise(size):
    scenario = abm.load("refuge").set(
        {"run.size": size, "mutant.count": 0, "run.until": 30, "run.points": 2}
    )
    ends = sample("tau-loop", scenario, 10_000)[:, -1, [0, 2]]
    assert ends.std(axis=0) / np.sqrt(size) == pytest.approx(np.sqrt([8, 2.5]), rel=0.03)


def test_one_mutant_among_very_many_has_the_fate_of_a_branching_process():
    events = {**CROWDED, "its_birth": births(3, "m"), "its_death": deaths("1 + x", "m")}
    scenario = model(events, {"x": 10**8, "m": 1}, size=1e8, until=200)
    goal = {"mutant": "m", "target": 100}
    assert_estimate(simulate(abm.invade, "tau-loop", scenario, 6000, **goal), 1 / 3)
    ends = endings("tau-loop", scenario, 6000, **goal)
    assert ends["count"].isin([0, 100]).mean() > 0.999  # a leap can overshoot, rarely


def test_two_predators_that_rarely_breed_on_countless_prey():
    kill = {"actor": "y", "victim": "x", "rate": 0.3, "offspring": 1e-4}
    events = {"birth": births("1"), "crowding": deaths("x / 1e4"), "kill": kill}
    scenario = model({**events, "death": deaths(0.1, "y")}, {"x": 10_000, "y": 2}, until=2)
    assert_alike(sample("tau-loop", scenario, 4000), sample("exact", scenario, 2000, seed=2))


def test_a_few_die_at_their_own_rate_between_the_leaps_of_very_many():
    # One mutant's fate shows only the ratio of its rates. Here 1% in a rate is 3 standard errors.
    scenario = model({**CROWDED, "its_death": deaths(1, "y")}, {"x": 10**6, "y": 10}, size=1e6)
    left = np.exp(-1)
    assert_moments(
        sample("tau-loop", scenario, 20_000)[:, -1, 1], 10 * left, 10 * left * (1 - left)
    )


def test_litters_that_vary_keep_their_mean_and_variance():
    arrival = {"rate": 1, "into": "x", "offspring": "2 * t"}
    scenario = model({"arrival": arrival}, {"x": 10**6}, size=1e6, until=1.5)
    # A litter's mean square runs straight between 0, 1, 4 and 9 as its mean goes from 0 to 3.
    assert_moments(sample("tau-loop", scenario, 2000)[:, -1, 0], 3.25e6, 4.75e6)


@pytest.mark.parametrize("rate", ["if(x < 1, 3, 0)", "if(x < 1, 1.5, 0) + if(2 * x >= 2, 0, 1.5)"])
def test_a_slide_is_as_narrow_as_the_exact_process(rate):
    events = {"arrival": {"rate": rate, "into": "x"}, "death": deaths(1)}
    large = model(events, {"x": 10**8}, size=1e8, until=0.2)
    small = model(events, {"x": 2**12}, size=2**12, until=0.2)
    found = sample("tau-loop", large, 3000)[:, -1, 0] - 10**8
    assert_alike(found, sample("exact", small, 3000)[:, -1, 0] - 2**12)


def test_a_threshold_that_repels_sends_the_right_share_each_way():
    events = {"birth": births("if(x > 1, 2, 0.5)"), "death": deaths(1)}
    large, small = (model(events, {"x": n}, size=n, until=0.5) for n in (2**30, 2**12))
    above = sample("tau-loop", large, 3000)[:, -1, 0] > 2**30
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
    ends = sample("tau-loop", model(events, {"x": 10**9, "y": 5}), 300)[:, -1]
    survival = np.exp(-integral)
    assert ends[:, 0] / 1e9 == pytest.approx(survival, rel=1e-3)
    assert_moments(ends[:, 1], 5 * survival)


def test_a_rate_that_vanishes_at_capacity_is_never_overshot():
    scenario = model({"birth": births("1 - x")}, {"x": 10**4}, size=1e6, until=60)
    assert (sample("tau-loop", scenario, 300)[:, -1, 0] == 10**6).all()


@pytest.mark.parametrize("rate", ["2 - t", "sqrt(2 - t)", "if(t < 2, 1, -1)"])
def test_an_invalid_rate_is_reported_where_it_arises(rate):
    scenario = model({"birth": births(rate)}, {"x": 10**8}, until=3)
    with pytest.raises(abm.SimulationError, match=r"events\.birth\.rate.*t = 2(\.0\d*)? "):
        sample("tau-loop", scenario, 1)


@pytest.mark.filterwarnings("ignore:.*at the cap")
def test_a_target_and_the_cap_stop_at_the_first_individual_beyond():
    scenario = model({"birth": births(1)}, {"x": 10**6}, until=9, run={"cap": 10**9})
    ends = endings("tau-loop", scenario, 500, mutant="x", target=10**8)
    assert (ends["fate"] == "established").all()
    assert (ends["count"] == 10**8).all()
    assert ends["time"].mean() == pytest.approx(np.log(100), abs=3e-4)
    capped = trajectories("tau-loop", scenario, 20)
    assert capped.stops["cap"] == 20
    assert capped.events == 20 * (10**9 + 1 - 10**6)


@pytest.mark.parametrize("size", [100, 1e6])
def test_a_replicate_is_the_same_in_any_company(size):
    scenario = abm.load("patch-choice").set({"run.size": size, "run.until": 8})
    together = sample("tau", scenario, 12)
    for count in (2, 6):  # each is cut into chunks at other places
        assert np.array_equal(sample("tau", scenario, count), together[:count])


def test_growth_from_a_few_to_very_many_is_counted_once():
    founder = {"x": {"count": 1, "enters": 2}}
    scenario = model({"birth": births(1)}, founder, until=14, points=8, run={"cap": 1e12})
    with loops.running("exact"), loops.running("tau"):
        found = trajectories("tau", scenario, 3000)
    counts, grown = column(found)[..., 0], np.exp([2, 12])
    assert_moments(counts[:, [2, 7]], grown, grown * (grown - 1))
    assert (counts[:, :2] == [0, 1]).all()
    assert found.events == (counts[:, -1] - 1).sum()


@pytest.mark.filterwarnings("ignore:.*undecided")
def test_a_replicate_goes_on_from_the_time_and_state_where_it_was_split():
    # A Yule process from one individual is geometric, and this one has from t = 2 to t = 3.
    founder = {"x": {"count": 1, "enters": 2, "mutant": True}}
    scenario = model({"birth": births(1)}, founder, until=3)
    found = simulate(abm.invade, "tau-loop", scenario, None, target=20, rare=True)
    error = (found.probability - found.interval[0]) / 2
    assert abs(found.probability - (1 - np.exp(-1)) ** 19) < 4 * error < found.probability / 2


def test_an_endless_run_can_be_cancelled():
    scenario = model(CROWDED, {"x": 10**6}, size=1e6, until=1e12)
    with loops.running("tau"), loops.ctrl_c_on_progress(), pytest.raises(KeyboardInterrupt):
        sample("tau", scenario, 1)


@pytest.mark.parametrize("accuracy", [0, 0.5, float("nan")])
def test_an_accuracy_out_of_range_is_refused(accuracy):
    with pytest.raises(abm.InputError, match="accuracy"):
        sample("tau", cycles(100), 1, accuracy=accuracy)


@pytest.mark.verify
@pytest.mark.parametrize("name", ["patch-choice", "habitat-game", "activity-game", "diet-choice"])
def test_switching_behaviour_agrees_with_the_exact_engine(name):
    scenario = abm.load(name).set({"run.size": 2000, "run.until": 10, "run.points": 3})
    assert_alike(sample("tau-loop", scenario, 2000), sample("exact", scenario, 2000, seed=2))


@pytest.mark.verify
def test_invasion_agrees_with_the_exact_value():
    counts = {"resident.count": 556, "mutant.count": 1, "predator.count": 527}
    settings = {"run.size": 500, "resident.p": 0.9, "mutant.p": 0.5, "run.points": 2, **counts}
    scenario = abm.load("refuge").set(settings)
    assert_estimate(simulate(abm.invade, "tau-loop", scenario, 20_000, target=100), 0.3994)
