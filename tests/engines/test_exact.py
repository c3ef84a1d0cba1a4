import math
import threading

import numpy as np
import pytest
from scipy.integrate import quad

import abm
from abm.engines import streams
from abm.engines.job import CANCELLED, EVENTS, RUNNING, UNTIL, WATCHED, Job, Watch, new_control
from abm.engines.native import link
from abm.engines.simulate import simulate
from abm.model.scenario import spec_of
from tests.sampling import assert_moments, assert_share, batch, births, deaths, model


def test_changing_numbers_compiles_nothing(monkeypatch):
    scenario = abm.load("refuge").set({"run.until": 1})
    abm.run(scenario, replicates=2, seed=1)
    compiled = []
    monkeypatch.setattr(link.store, "fetch", compiled.append)
    for settings in [{"n": 1.3}, {"h": 0, "k": 2}, {"mutant.p": 0}, {"run.size": 77}]:
        abm.run(scenario.set(settings), replicates=2, seed=1)
    assert not compiled


def test_streams_are_uniform_and_unrelated():
    rows = streams.seeded(1, (), 0, 20_000)
    draws = np.array([[streams.uniform(row) for _ in range(2)] for row in rows])
    assert_moments(draws, 1 / 2, 1 / 12)
    assert_moments(draws[:, 0] * draws[:, 1], 1 / 4)
    assert_moments(draws[::2, 0] * draws[1::2, 0], 1 / 4)


def test_events_are_counted_exactly():
    for rate in ("1", "1 + sin(9 * t)"):
        found = batch("exact", model({"death": deaths(rate)}, {"x": 30}, points=7), 100)
        assert (found.events == 30 - found.state[:, 0]).all()


def test_a_watch_on_a_total_stops_at_the_first_event_that_meets_it():
    events = {"birth": births(1, "prey"), "death": deaths(1, "prey")}
    populations = {name: {"species": "prey", "count": 4} for name in "ab"}
    watches = (Watch((0, 1), high=20), Watch((0, 1), low=2))
    found = batch("exact", model(events, populations, until=1e6), 20_000, watches=watches)
    assert (found.state.sum(axis=1) == np.where(found.stop == WATCHED, 20, 2)).all()
    assert_share(found.stop == WATCHED, 6 / 18)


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
    found = batch("exact", model({"death": deaths(formula)}, {"x": 20}), 5000)
    alive = math.exp(-quad(rate, 0, 1, points=[0.295, 0.3, 0.305], limit=200)[0])
    assert_moments(found.state[:, 0], 20 * alive, 20 * alive * (1 - alive))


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
    played = batch("exact", scenario, 5000).traits[0, "u"]
    assert_moments(played, 1 - np.exp(-np.array([0, 0, 1, 2, 3]) / 2))


def test_a_rate_that_turns_negative_is_reported_where_it_does():
    scenario = model({"birth": births("3.5 - x")}, {"x": 1}, until=100)
    with pytest.raises(abm.SimulationError, match=r"birth.rate: the rate is -0.5.*seed 1.*x = 4"):
        batch("exact", scenario, 1)


def test_a_rule_outside_its_range_is_reported():
    scenario = abm.load("refuge").set({"resident.p": "prey"})
    with pytest.raises(abm.SimulationError, match=r"resident.p: the rule gives 2.1.*clip"):
        batch("exact", scenario, 1)


def test_a_cancelled_run_returns_in_the_middle_of_an_interval():
    job = Job(
        spec_of(model({"birth": births(1), "death": deaths("x / 1e5")}, {"x": 10**5}, until=1e7)), 1
    )
    control, found = new_control(), []
    worker = threading.Thread(target=lambda: found.append(simulate(job, 0, 3, control=control)))
    worker.start()
    while not control[EVENTS]:
        worker.join(0.01)
    control[CANCELLED] = 1
    worker.join()
    assert (found[0].stop == RUNNING).all()


def test_a_neutral_mutant_fixes_with_the_chance_of_its_share():
    settings = {"mutant.enters": 0, "mutant.count": 6, "resident.count": 18, "run.size": 2}
    for trait in (0.9, "optimal"):
        scenario = abm.load("ideal-free").set(
            {**settings, "resident.u": trait, "mutant.u": trait, "run.until": 1e5}
        )
        found = batch("exact", scenario, 10_000, watches=(Watch((0,), low=0), Watch((1,), low=0)))
        assert (found.stop != UNTIL).all()
        assert_share(found.stop == WATCHED, 6 / 24)
