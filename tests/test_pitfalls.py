"""Faults known from other simulators, in every engine. The answers are analytic.

Those that concern one part alone (reading files, workers, intervals, the page) are tested with it.
"""

import itertools
import math
import re

import numpy as np
import pytest

import abm
from tests import loops
from tests.sampling import (
    COMPILED,
    ENGINES,
    affordable,
    assert_estimate,
    assert_moments,
    assert_share,
    births,
    column,
    deaths,
    densities,
    endings,
    model,
    sample,
    simulate,
    stopping_times,
    trajectories,
)

pytestmark = pytest.mark.filterwarnings("ignore::abm.ModelWarning")  # of caps and idle populations
every_engine = pytest.mark.parametrize("engine", ENGINES)
also_in_lanes = pytest.mark.parametrize("engine", [*ENGINES, "tau-lanes"])
compiled_engines = pytest.mark.parametrize("method", COMPILED)


def many(engine, scenario):
    return sample(engine, scenario, affordable(engine, 20_000))


def losses(method, scenario, of="x"):
    return simulate(abm.extinction, method, scenario, 20_000, of=of)


@every_engine
def test_no_more_are_taken_than_there_are(engine):
    events = {
        "starve": {"actor": "x", "rate": 10, "becomes": "starved"},
        "eaten": {"actor": "x", "rate": 30, "becomes": "eaten"},
    }
    counts = many(engine, model(events, {"x": 5, "starved": 0, "eaten": 0}, points=3))
    assert (counts >= 0).all()
    assert (counts.sum(axis=-1) == 5).all()
    assert_moments(counts[:, -1, 1], 1.25, 5 * 0.25 * 0.75)


def harvest(**run):
    return model({"harvest": deaths("2 / x")}, {"x": 5}, **run)


@every_engine
def test_a_constant_harvest_stops_at_zero(engine):
    counts = many(engine, harvest(until=30, points=31))[..., 0]
    assert (counts[:, -1] == 0).all()
    assert_share(counts[:, 1] == 5, math.exp(-2))


@compiled_engines
def test_a_constant_harvest_takes_five_events(method):
    found = losses(method, harvest(until=100))
    assert found.events == 5 * found.extinct == 5 * found.replicates
    assert_moments(stopping_times(found), 2.5, 1.25)
    assert found.mean_time == pytest.approx(stopping_times(found).mean(), rel=1e-3)


def test_a_constant_harvest_empties_the_mean_field():
    expected = np.maximum(5 - 2 * np.linspace(0, 5, 21), 0)
    assert densities(harvest(until=5, points=21))[:, 0] == pytest.approx(expected, abs=1e-7)


@every_engine
@pytest.mark.parametrize("start", [0, 10])
def test_a_run_with_nothing_left_to_happen_returns(engine, start):
    counts = sample(engine, model({"death": deaths(1)}, {"x": start}, until=1e9, points=3), 5)
    assert (counts[..., 0] == [start, 0, 0]).all()


@compiled_engines
def test_time_until_nothing_is_left(method):
    scenario = model({"death": deaths(1)}, {"x": 10}, until=1e9)
    variance = sum(1 / n**2 for n in range(1, 11))
    assert_moments(stopping_times(losses(method, scenario)), 2.928968, variance)


@also_in_lanes
def test_rates_are_never_stale(engine):
    events = {"starve": deaths(1, "predator"), "fear": deaths("predator", "x")}
    assert_share(many(engine, model(events, {"x": 1, "predator": 1}, until=30))[:, -1, 0], 0.5)


@compiled_engines
@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[::2])
def test_order_of_declaration_does_not_matter(method, order):
    events = [("birth", births(2)), ("death", deaths(1)), ("starve", deaths(5, "predator"))]
    scenario = model(dict(events[i] for i in order), {"x": 1, "predator": 1}, until=50)
    first = losses(method, scenario.set({"run.cap": 2}), ["x", "predator"])  # a birth meets the cap
    assert first.events == first.replicates
    assert_moments(stopping_times(first), 0.125, 0.125**2)
    assert_estimate(first, 1 / 4, first.undecided / first.replicates)
    assert_estimate(first, 1 / 8, first.first["x"])
    assert_estimate(first, 5 / 8, first.first["predator"])


@every_engine
@pytest.mark.parametrize("flip", [1, -1])
def test_competing_events_take_their_shares(engine, flip):
    events = [(f"to_{name}", {"actor": "x", "rate": rate, "becomes": name}) for name, rate in
              [("a", 2), ("b", 1), ("c", 5)]]  # fmt: skip
    counts = many(engine, model(dict(events[::flip]), {"x": 1, "a": 0, "b": 0, "c": 0}, until=5))
    for place, share in enumerate([1 / 4, 1 / 8, 5 / 8], start=1):
        assert_share(counts[:, -1, place], share)


def duels(**run):
    return model({"duel": {"actor": "x", "victim": "x", "rate": 1, "dies": True}}, {"x": 9}, **run)


@also_in_lanes
def test_nobody_is_its_own_victim(engine):
    assert (many(engine, duels(until=50))[:, -1] == 1).all()
    assert_share(many(engine, duels(until=0.01))[:, -1] == 9, math.exp(-0.72))


@compiled_engines
def test_pairs_are_counted_without_the_actor(method):
    # Each duel leaves three bones for two lives, so the fourth and last passes the cap.
    duel = {"actor": "x", "victim": "x", "rate": 1, "dies": True, "offspring": 3, "into": "bones"}
    scenario = model({"duel": duel}, {"x": 9, "bones": 0}, until=50, run={"cap": 12})
    assert_moments(stopping_times(losses(method, scenario)), 0.254365)


def test_the_mean_field_squares_the_density():
    assert densities(duels())[-1, 0] == pytest.approx(9 / 19, rel=1e-8)


def ramp(points):
    return model({"arrive": {"rate": "2 * t", "into": "x"}}, {"x": 0}, until=3, points=points)


@every_engine
@pytest.mark.parametrize("points", [2, 301])
def test_rates_follow_the_time(engine, points):
    counts = sample(engine, ramp(points), affordable(engine, 20_000 if points == 2 else 4000))
    assert_moments(counts[:, -1], 9, 9)


def pulse(start=1):
    return model({"death": deaths("if(t > 0.45 and t < 0.475, 40, 0)")}, {"x": start})


@every_engine
def test_a_short_pulse_is_not_missed(engine):
    assert_share(many(engine, pulse())[:, -1, 0], math.exp(-1))


@pytest.mark.parametrize(
    ("engine", "start"), [("tau-lanes", 10**6), ("tau-alone", 10**6), ("mesa-leaps", 1000)]
)
def test_a_short_pulse_is_not_leapt_over(engine, start):
    with loops.running("tau" if engine.startswith("tau") else engine):
        survivors = sample(engine, pulse(start), 10)[:, -1, 0]
    assert survivors.mean() == pytest.approx(start / math.e, rel=0.01, abs=4 * (start / 40) ** 0.5)


def introduction():
    return model({"death": deaths(1)}, {"x": {"count": 10, "enters": 5}}, until=6, points=7)


@also_in_lanes
def test_an_introduction_is_not_skipped(engine):
    counts = many(engine, introduction())[..., 0]
    assert (counts[:, :6] == [0, 0, 0, 0, 0, 10]).all()
    assert_moments(counts[:, -1], 10 / math.e, 10 / math.e * (1 - 1 / math.e))


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [(ramp(2), 9), (pulse(), 1 / math.e), (introduction(), 10 / math.e)],
    ids=["ramp", "pulse", "introduction"],
)
def test_the_mean_field_follows_the_time(scenario, expected):
    assert densities(scenario)[-1, 0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("engine", [*ENGINES, "mean field"])
@pytest.mark.parametrize("cull", [{"set": {"x.count": 0}}, {"add": {"x.count": -1000}}], ids=str)
def test_a_cull_can_leave_nobody(engine, cull):
    scenario = model({"birth": births(1)}, {"x": 10}, points=3, interventions=[{"at": 0.5, **cull}])
    found = densities(scenario) if engine == "mean field" else sample(engine, scenario, 3)
    assert ((found[..., 0] > 0) == [True, False, False]).all()


@also_in_lanes
def test_samples_fall_on_the_right_side_of_a_jump(engine):
    counts = many(engine, model({"death": deaths(1)}, {"x": 1}, points=5))[..., 0]
    assert_share(counts[:, 1], math.exp(-0.25))
    assert_share(counts[:, -1], math.exp(-1))


@pytest.mark.parametrize("engine", ["exact", "agents", "mesa"])
@pytest.mark.parametrize("birth", ["1", "1 + sin(t)"])
def test_recording_does_not_change_the_run(engine, birth):
    events = {"birth": births(birth), "death": deaths("x / 30")}
    few, lots = (sample(engine, model(events, {"x": 9}, until=5, points=n), 8) for n in (2, 1001))
    assert (few[:, -1] == lots[:, -1]).all()


@compiled_engines
def test_replicates_are_not_copies(method):
    scenario = model({"death": deaths(1)}, {"x": 1}, until=100)
    assert endings(method, scenario, 2000, mutant="x", target=2)["time"].nunique() == 2000


@compiled_engines
def test_a_replicate_is_the_same_in_any_company(method):
    scenario = abm.load("patch-choice").set({"run.size": 300, "run.until": 2})
    together = sample(method, scenario, 140)
    for count in (1, 4, 39, 70):  # each is cut into chunks at other places
        assert (sample(method, scenario, count) == together[:count]).all()


@every_engine
@pytest.mark.parametrize("name", ["lambda", "gamma", "E", "I", "N", "S", "e", "int", "λ"])
def test_names_do_not_collide(engine, name):
    def run(species, rate):
        events = {"kill": {"actor": "y", "victim": species, "rate": f"{rate} / (1 + {species})"}}
        return sample(engine, model(events, {species: 20, "y": 3}, parameters={rate: 2}), 3)

    neutral = run("prey", "attack")
    assert (run(name, "attack") == neutral).all()
    assert (run("prey", name) == neutral).all()


@compiled_engines
def test_large_counts_multiply_without_overflow(method):
    events = {"kill": {"actor": "y", "victim": "x", "rate": 1e-5}}
    scenario = model(events, {"x": 100_000, "y": 100_000}, until=0.01)
    left = math.exp(-0.01)
    assert_moments(sample(method, scenario, 300)[:, -1, 0], 1e5 * left, 1e5 * left * (1 - left))


def test_a_tau_leap_may_hold_billions_of_events():
    scenario = model({"arrive": {"rate": 3e9, "into": "x"}}, {"x": 0}, run={"cap": 1e12})
    assert_moments(sample("tau-loop", scenario, 2000)[:, -1], 3e9, 3e9)


@pytest.mark.parametrize("engine", [*ENGINES, "mean field"])
@pytest.mark.parametrize("rate", ["exp(100 * x)", "(x - x) / (x - x)", "5 - x"])
def test_an_invalid_rate_stops_the_run_by_name(engine, rate):
    scenario = model({"fine": births(1), "plague": deaths(rate)}, {"x": 10})
    with pytest.raises(abm.SimulationError, match=r"(?s)plague.* t = 0 .*x = 10"):
        densities(scenario) if engine == "mean field" else sample(engine, scenario, 1)


@compiled_engines
def test_an_error_names_the_replicate_that_met_it(method):
    scenario = model({"birth": births("0.2 * (3.5 - x)")}, {"x": 1}, until=0.5)
    with pytest.raises(abm.SimulationError, match=r"replicate \d+ of seed 7") as caught:
        sample(method, scenario, 20_000, seed=7)
    culprit = int(re.search(r"replicate (\d+)", str(caught.value))[1])
    with pytest.raises(abm.SimulationError, match=f"replicate {culprit} of seed 7"):
        sample(method, scenario, culprit + 1, seed=7)
    assert sample(method, scenario, culprit, seed=7).max() < 4


@also_in_lanes
def test_an_absent_actor_has_no_rate(engine):
    events = {"death": deaths(1), "nonsense": deaths("-1 / ghost", "ghost")}
    assert_share(many(engine, model(events, {"x": 1, "ghost": 0}))[:, -1, 0], math.exp(-1))


@compiled_engines
def test_an_explosion_stops_at_the_cap(method):
    events = {"birth": births(2), "death": deaths(1)}
    scenario = model(events, {"x": 50, "other": 5}, until=100, run={"cap": 20_000})
    with pytest.warns(abm.ModelWarning, match="stopped at the cap"):
        found = trajectories(method, scenario, 3)
    assert found.stops["cap"] == 3
    assert np.isnan(column(found)[:, -1]).all()
    assert (endings(method, scenario, 3, mutant="x", target=20_000)["count"] == 20_001 - 5).all()


def chatter(**run):
    events = {"arrive": {"rate": "if(x < 1, 2, 0)", "into": "x"}, "leave": deaths("(x >= 1) / x")}
    return model(events, {"x": 0}, until=2, points=9, **run)


def test_the_mean_field_does_not_chatter():
    assert densities(chatter())[:, 0] == pytest.approx([0, 0.5, *[1] * 7], abs=1e-8)


@pytest.mark.parametrize(("method", "size"), [("exact", 1e5), ("tau-loop", 1e8)])
def test_a_large_population_holds_to_a_switch(method, size):
    assert sample(method, chatter(size=size), 2)[:, 3:, 0] / size == pytest.approx(1, abs=0.01)
