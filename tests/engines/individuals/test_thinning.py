"""Individuals that differ: against equivalent count models, and where something is invalid."""

import threading
import time

import numpy as np
import pytest

import abm
from abm.engines.counts import Start
from abm.engines.job import CANCELLED, CAP, DONE, EVENTS, RUNNING, WATCHED, Job, Watch, new_control
from abm.engines.simulate import simulate
from abm.model.scenario import spec_of
from tests.engines.individuals.two_types import CASES, counted, mutating
from tests.sampling import assert_alike, assert_moments, batch, births, deaths, model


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
    found = batch("agents", mutating(CASES[name]), replicates)
    x, y = found.state[:, 0], found.state[:, 1]
    high = np.rint(np.nan_to_num(found.traits[0, "z"][:, -1]) * x)
    reference = batch("exact", counted(CASES[name]), 4 * replicates, seed=2).state[:, :3]
    assert_alike(np.column_stack([x - high, high, y]), reference)


@pytest.mark.parametrize("name", ["own trait and running sums", "no bound, in time"])
def test_only_the_seed_and_the_replicate_decide_the_course(name):
    scenario = mutating(CASES[name])
    plain = batch("agents", scenario, 6)
    recorded = batch("agents", scenario.set({"run.points": 301}), 3, first=3, lives=True)
    assert np.array_equal(plain.state[3:], recorded.state)
    assert np.array_equal(plain.events[3:], recorded.events)
    assert np.array_equal(
        plain.traits[0, "p"][3:, -1], recorded.traits[0, "p"][:, -1], equal_nan=True
    )


def test_a_rate_that_is_infinite_only_where_nobody_lives_is_valid():
    scenario = varied({"birth": births(1), "death": deaths("0.5 / p")}, 200, sd=1e-9)
    assert_moments(batch("agents", scenario, 2000).state[:, 0], 200, 400)


def test_a_sum_is_exactly_zero_once_its_terms_are_gone():
    events = {
        "birth": births("if(t < 1, 1, 0) * (p == 0.5)"),
        "death": deaths("if(t > 1, 30, 0) * (p != 0.5)"),
        "residue": deaths("if(t > 2 and sum(x, (p != 0.5) * exp(90 * p)) != 0, 1e6, 0)", "y"),
    }
    found = batch("agents", varied(events, others={"y": {"count": 1}}, until=3), 50)
    assert (found.state == [50, 1]).all()


def test_a_running_sum_does_not_drift():
    events = {"birth": births(1), "death": deaths("x / 30")}
    scenario = varied(events, rules={"w": "mean(x, p)"}, until=20_000, points=50)
    traits = batch("agents", scenario, 1).traits
    assert traits[0, "w"] == pytest.approx(traits[0, "p"], rel=1e-14)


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
        batch("agents", scenario, 2, seed=7, first=3)
    assert "replicate 3 of seed 7" in str(caught.value)
    assert "at densities x = " in str(caught.value)


def test_a_watch_stops_the_run_at_the_event_that_meets_it():
    watches = (Watch((0,), low=0), Watch((0,), high=20))
    scenario = varied({"birth": births(2), "death": deaths(1)}, 1, until=100)
    found = batch("agents", scenario, 5000, watches=watches)
    assert np.array_equal(found.state[:, 0], np.where(found.stop == WATCHED, 0, 20))
    assert_moments(found.stop == WATCHED + 1, 0.5000005)
    assert np.isnan(found.samples[:, -1]).all()


def test_a_vast_litter_meets_the_cap_without_being_created():
    found = batch("agents", model({"birth": births(50) | {"offspring": 1e14}}, {"x": 1}), 2)
    assert (found.stop == CAP).all()
    assert (found.state == 1e14 + 1).all()


def test_progress_is_reported_and_a_run_can_be_cancelled():
    spec = spec_of(varied({"birth": births(1), "death": deaths("x / 500")}, 500, until=1e9))
    control, batches = new_control(), []
    worker = threading.Thread(
        target=lambda: batches.append(simulate(Job(spec, 1, "agents"), 0, 2, control=control))
    )
    worker.start()
    while worker.is_alive() and not (control[EVENTS] and control[DONE]):
        time.sleep(0.01)
    control[CANCELLED] = 1
    worker.join()
    assert 0 < control[DONE] < 1
    assert (batches[0].stop == RUNNING).all()


def test_a_restart_from_counts_is_refused():
    job = Job(spec_of(model({"death": deaths(1)}, {"x": 1})), 1, "agents")
    with pytest.raises(abm.InputError, match="--rare"):
        simulate(job, 0, 1, Start(np.zeros(1), np.ones((1, 1))))
