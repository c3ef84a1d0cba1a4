import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import abm
from tests.cases import assert_same, lineage, logistic
from tests.sampling import STANDARD_ERRORS, assert_moments, births, deaths, model

RARE = {"rare": True, "seed": 1, "workers": 1}


def invasion(target, birth=1, death=1.2, until=1000, enters=0):
    scenario = lineage(birth, death, until=until).set({"x.enters": enters})
    return partial(abm.invade, scenario, target=target, **RARE)


def extinction(size):
    return partial(abm.extinction, logistic(size), **RARE)


def deadline():
    return partial(abm.extinction, model({"death": deaths(1)}, {"x": 100}, until=2), **RARE)


def fixation():
    events = {
        "x_wins": {"actor": "x", "victim": "y", "rate": 0.7, "offspring": 1},
        "y_wins": {"actor": "y", "victim": "x", "rate": 1, "offspring": 1},
    }
    populations = {"x": {"species": "s", "count": 1}, "y": {"species": "s", "count": 39}}
    scenario = model(events, populations, size=40, until=1000)
    return partial(abm.invade, scenario, mutant="x", fixation=True, **RARE)


def predation(size):
    kill = {"actor": "y", "victim": "x", "rate": 1, "offspring": 1}
    events = {"birth": births(2), "crowding": deaths("x"), "kill": kill, "death": deaths(1, "y")}
    return model(events, {"x": size, "y": size}, size=size, until=10)


def truth(result):
    return result.theory["exact" if result.command == "invade" else "probability"]


def standard_error(result):
    return (result.interval[1] - result.interval[0]) / 4


@pytest.mark.parametrize(
    "case",
    [
        lambda: invasion(60),
        lambda: invasion(30, enters=5),
        lambda: extinction(40),
        deadline,
        fixation,
    ],
)
def test_agrees_with_the_master_equation(case):
    found = case()(replicates=200)
    assert found.reliable
    assert abs(found.probability - truth(found)) < STANDARD_ERRORS * standard_error(found)
    assert standard_error(found) < 0.15 * found.probability


def test_either_of_two_species_agrees_with_plain_replicates():
    found = abm.extinction(predation(25), replicates=100, theory=False, **RARE)
    plain = abm.extinction(predation(25), replicates=30_000, theory=False, seed=2)
    error = np.hypot(standard_error(found), standard_error(plain))
    assert found.reliable
    assert abs(found.probability - plain.probability) < STANDARD_ERRORS * error
    assert sum(found.first.values()) == pytest.approx(found.probability)


class Elsewhere(ThreadPoolExecutor):
    def submit(self, function, *arguments):
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))
        return super().submit(function, *arguments)


def test_one_seed_gives_one_estimate_on_any_workers():
    with Elsewhere(3) as pool:
        far = invasion(15)(replicates=30, workers=None, executor=pool)
    assert_same(far, invasion(15)(replicates=30))


def test_precision_adds_repeats():
    found = invasion(15)(replicates=40, precision=0.07)
    assert found.repeats > 40
    assert found.interval[1] - found.interval[0] <= 2 * 0.07 * found.probability


def test_an_event_that_no_replicate_reaches_gets_no_upper_limit():
    with pytest.warns(abm.ModelWarning, match="unreliable.*impossible"):
        found = invasion(10, birth=0)()
    assert (found.probability, found.interval, found.reliable) == (0, [0, 1], False)
    assert "unreliable: " in str(found).split("Note:")[0]


def test_the_chance_of_running_out_of_time_widens_the_interval():
    with pytest.warns(abm.ModelWarning, match="undecided"):
        found = invasion(20, birth=2, death=1, until=1)(replicates=400)
    assert found.interval[1] == pytest.approx(1 - 0.3873, abs=0.03)


@pytest.mark.verify
@pytest.mark.parametrize("method", ["exact", "tau"])
@pytest.mark.parametrize(
    ("case", "chance"), [(lambda: invasion(100), 2.41493e-9), (lambda: extinction(80), 3.24068e-9)]
)
def test_the_default_effort_finds_one_in_a_billion(case, chance, method):
    found = case()(method=method)
    assert found.reliable
    assert found.probability == pytest.approx(chance, rel=0.2, abs=0)


@pytest.mark.verify
@pytest.mark.filterwarnings("ignore:--rare")
@pytest.mark.parametrize("case", [lambda: invasion(12, death=3), lambda: extinction(25)])
def test_estimates_are_unbiased_and_their_intervals_honest(case):
    case, seeds = case(), 100
    found = [case(replicates=50, seed=seed, theory=False) for seed in range(seeds)]
    chance = truth(case(replicates=50))
    assert_moments([each.probability for each in found], chance)
    covered = np.mean([each.interval[0] <= chance <= each.interval[1] for each in found])
    assert covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / seeds)
    assert np.mean([each.reliable for each in found]) > 0.9
