import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import abm
from abm.engines.job import WATCHED, Job, Watch
from abm.engines.simulate import simulate
from abm.experiments.splitting import split
from abm.model.scenario import spec_of
from abm.theory.master import stopping
from tests.sampling import STANDARD_ERRORS, assert_moments, births, deaths, model

LOST, OTHER_LOST = Watch((0,), low=0), Watch((1,), low=0)


def invasion(target, start=1, birth=1, death=1.2, until=1000):
    scenario = model({"birth": births(birth), "death": deaths(death)}, {"x": start}, until=until)
    after = spec_of(scenario).populations[0].enters
    return scenario, (Watch((0,), low=0, after=after), Watch((0,), high=target, after=after)), [1]


def extinction(size):
    events = {"birth": births(2), "death": deaths("1 + x")}
    return model(events, {"x": size}, size=size, until=50), (LOST,), [0]


def deadline():
    return model({"death": deaths(1)}, {"x": 100}, until=2), (LOST,), [0]


def fixation():
    events = {
        "x_wins": {"actor": "x", "victim": "y", "rate": 0.7, "offspring": 1},
        "y_wins": {"actor": "y", "victim": "x", "rate": 1, "offspring": 1},
    }
    return model(events, {"x": 1, "y": 39}, size=40, until=1000), (LOST, OTHER_LOST), [1]


def predation(size):
    kill = {"actor": "y", "victim": "x", "rate": 1, "offspring": 1}
    events = {"birth": births(2), "crowding": deaths("x"), "kill": kill, "death": deaths(1, "y")}
    return model(events, {"x": size, "y": size}, size=size, until=10), (LOST, OTHER_LOST), [0, 1]


def job_of(case, seed=1, method="exact"):
    return Job(spec_of(case[0]), seed, method, watches=case[1])


def truth(case):
    return stopping(spec_of(case[0]), case[1], case[2]).value


def standard_error(estimate):
    return (estimate.interval[1] - estimate.interval[0]) / 4


@pytest.mark.parametrize(
    "case",
    [
        lambda: invasion(60),
        lambda: invasion(30, start={"count": 1, "enters": 5}),
        lambda: extinction(40),
        deadline,
        fixation,
    ],
)
def test_agrees_with_the_master_equation(case):
    case = case()
    found = split(job_of(case), case[2], effort=200)
    assert abs(found.probability - truth(case)) < STANDARD_ERRORS * standard_error(found)
    assert standard_error(found) < 0.15 * found.probability


def test_either_of_two_species_agrees_with_plain_replicates():
    case = predation(25)
    found = split(job_of(case), case[2], effort=100)
    plain = simulate(job_of(case, seed=2), 0, 30_000).stop >= WATCHED
    error = np.hypot(standard_error(found), plain.std() / np.sqrt(len(plain)))
    assert abs(found.probability - plain.mean()) < STANDARD_ERRORS * error
    assert sum(found.by_watch) == pytest.approx(found.probability)


def test_one_seed_gives_one_estimate_however_it_is_mapped():
    job = job_of(invasion(15))
    with ThreadPoolExecutor(3) as pool:

        def elsewhere(function, items):
            return pool.map(function, pickle.loads(pickle.dumps(items)))

        assert split(job, [1], effort=30, map=elsewhere) == split(job, [1], effort=30)


def test_precision_adds_repeats():
    found = split(job_of(invasion(15)), [1], effort=40, precision=0.07)
    assert found.repeats > 40
    assert found.interval[1] - found.interval[0] <= 2 * 0.07 * found.probability


def test_an_impossible_event_gets_an_upper_limit_and_a_note():
    found = split(job_of(invasion(10, birth=0)), [1])
    assert found.probability == found.interval[0] == 0
    assert 0 < found.interval[1] < 1e-3
    assert "impossible" in found.notes[0]


def test_the_chance_of_running_out_of_time_is_reported():
    found = split(job_of(invasion(20, birth=2, death=1, until=1)), [1], effort=400)
    assert found.undecided + found.probability == pytest.approx(1 - 0.3873, abs=0.03)


def test_individuals_are_refused():
    with pytest.raises(abm.InputError, match="exact or tau"):
        split(job_of(invasion(10), method="agents"), [1])


@pytest.mark.verify
@pytest.mark.parametrize("method", ["exact", "tau"])
@pytest.mark.parametrize(
    ("case", "chance"), [(lambda: invasion(100), 2.41493e-9), (lambda: extinction(80), 3.24068e-9)]
)
def test_the_default_effort_finds_one_in_a_billion(case, chance, method):
    case = case()
    found = split(job_of(case, method=method), case[2])
    assert found.probability == pytest.approx(chance, rel=0.2, abs=0)


@pytest.mark.verify
@pytest.mark.parametrize("case", [lambda: invasion(12, death=3), lambda: extinction(25)])
def test_estimates_are_unbiased_and_their_intervals_honest(case):
    case, seeds = case(), 100
    found, chance = [split(job_of(case, s), case[2], effort=50) for s in range(seeds)], truth(case)
    assert_moments([each.probability for each in found], chance)
    covered = np.mean([each.interval[0] <= chance <= each.interval[1] for each in found])
    assert covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / seeds)
