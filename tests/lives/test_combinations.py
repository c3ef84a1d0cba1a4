"""Ages, delays and drawn traits, where they meet interventions and the other commands."""

import math

import pytest

import abm
from abm.agents import Ecosystem
from tests.lives.models import cohort, dies_after, move
from tests.sampling import affordable, assert_moments, births, deaths, model, sample

both = pytest.mark.parametrize("engine", ["agents", "mesa"])


def test_a_mutant_that_a_delay_will_make_is_waited_for():
    events = {"turn": move("resident", "mutant", after=3), "birth": births(1, "mutant")}
    populations = {
        "resident": {"species": "x", "count": 1},
        "mutant": {"species": "x", "count": 0, "mutant": True},
    }
    scenario = model(events, populations, until=50)
    result = abm.invade(scenario, target=5, replicates=20, seed=1, workers=1, theory=False)
    assert result.probability == 1
    assert result.outcomes["time"].min() > 3


def restocked(**tables):
    stocking = {"at": 0.5, "set": {"span": 1}, "add": {"x": {"density": 4}}}
    tables |= {"parameters": {"span": 5}, "interventions": [stocking]}
    return model({"die": dies_after("span")}, {"x": 0}, until=2, points=3, **tables)


@both
def test_newcomers_read_the_parameter_that_is_set_as_they_come(engine):
    assert sample(engine, restocked(), 1)[0, :, 0].tolist() == [0, 4, 0]


def test_so_they_do_in_the_mesa_models_space():
    ecosystem = Ecosystem(restocked(space={"sites": 2}), rng=1)
    while ecosystem.running:
        ecosystem.step()
    assert ecosystem.datacollector.model_vars["x"] == [0, 4, 0]


STARVING = {"starve": dies_after(1), "feed": move("x", "x", rate=2)}
FED = 1 - 2 * math.exp(-2)  # at t = 1.5: no gap of 1 from the start, or from a meal before 0.5


@both
def test_joining_its_own_population_again_puts_off_a_delay(engine):
    alive = sample(engine, cohort(STARVING, until=1.5), affordable(engine, 200))[:, -1, 0]
    assert_moments(alive, 100 * FED, 100 * FED * (1 - FED))


def test_the_mean_field_puts_it_off_too():
    result = abm.run(cohort(STARVING, until=1.5), method="ode").to_dict()
    assert result["populations"]["x"]["mean_field"][-1] == pytest.approx(FED, rel=1e-5)


def test_joining_again_is_refused_where_it_does_nothing():
    with pytest.raises(abm.InputError, match="has no effect"):
        cohort({"feed": move("x", "x", rate=2)})


@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
def test_a_spectrum_with_ages_says_that_only_theory_is_missing():
    scenario = cohort({"birth": births(1), "death": deaths("x * age")}, until=10, points=41)
    result = abm.spectrum(scenario, replicates=2, seed=1, workers=1)
    assert "There is no linear-noise spectrum for ages, as in events.death.rate." in result.notes
