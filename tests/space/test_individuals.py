"""Individuals in space, against closed forms, exact chains and the same model without space."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import abm
from abm.agents import Ecosystem
from tests import loops
from tests.sampling import STANDARD_ERRORS, births, deaths
from tests.space.models import contact, fixation_by_site, logistic, loss_of_plants, moran, still

ENGINES = ["agents", "mesa"]
FOUR = {"lattice": [2, 2], "values": {"K": [1, 2, 3, 4]}}
LOPSIDED = np.array([[0, 1, 0.5], [0.2, 0, 2], [0.7, 0, 0]])

pytestmark = pytest.mark.parametrize("engine", ENGINES)


def linked(weights):
    links = [[int(a), int(b), float(weights[a, b])] for a, b in np.argwhere(weights)]
    return {"links": links, "directed": True}


def survivors(engine, scenario, replicates=1):
    """A row for each of those alive at the end, with its population, site, birth and traits."""
    with loops.running(f"space-{engine}"):
        if engine == "mesa":
            return _animals(abm.Scenario(scenario), replicates)
        options = {"replicates": replicates, "seed": 1, "workers": 1, "theory": False}
        return abm.run(scenario, method="agents", lives=True, **options).individuals.query(
            "died != died"
        )


def _animals(scenario, replicates):
    rows = []
    for replicate in range(replicates):
        ecosystem = Ecosystem(scenario, rng=replicate + 1)
        ecosystem.run_model()
        for each in ecosystem.agents:
            where = {"replicate": replicate, "site": each._site.index, "born": each.born}
            rows.append({"population": each.population, **where, **each.traits})
    return pd.DataFrame(rows, columns=None if rows else ["population", "replicate", "site"])


def counts(engine, scenario, replicates, sites, name):
    """By replicate and site."""
    alive = survivors(engine, scenario, replicates).query("population == @name")
    found = np.zeros((replicates, sites))
    np.add.at(found, (alive["replicate"].to_numpy(int), alive["site"].to_numpy(int)), 1)
    return found


def many(engine, replicates):
    return replicates * (1 if engine == "mesa" else 20)


def assert_mean(values, expected, error=0):
    values = np.asarray(values, float)
    error = np.hypot(values.std(axis=0, ddof=1) / math.sqrt(len(values)), error)
    assert (abs(values.mean(axis=0) - expected) <= STANDARD_ERRORS * error + 1e-12).all()


def with_trait(scenario, name="a", **mutation):
    species = {"traits": {"p": [0, 1]}} | ({"mutation": {"p": mutation}} if mutation else {})
    return scenario | {"species": scenario["species"] | {name: species}}


@pytest.mark.verify
def test_fixation_on_a_weighted_graph(engine):
    found = counts(engine, moran(linked(LOPSIDED), r=1.5, site=1), many(engine, 500), 3, "mutant")
    assert_mean(found.sum(axis=1) == 3, fixation_by_site(LOPSIDED, 1.5)[1])


def test_a_rate_that_reads_the_far_end(engine):
    found = counts(engine, contact(linked(LOPSIDED), until=2), many(engine, 500), 3, "plant")
    assert_mean(found.sum(axis=1) == 0, loss_of_plants(LOPSIDED, 2, 2))


@pytest.mark.verify
@pytest.mark.parametrize(
    "move",
    [
        "2 * max(there(fitness(animal)) - fitness(animal), 0)",
        "(1 + sin(9 * t)) * everywhere(animal ** 2) / K",
    ],
)
def test_sites_agree_with_a_population_for_each(engine, move):
    space = {"sites": 3, "values": {"K": [2, 3, 1]}}
    scenario = logistic(space, 6, 1, move, density="if(site == 0, 1.5, 0)")
    found = counts(engine, scenario, many(engine, 200), 3, "animal")
    exact = abm.run(scenario, replicates=20_000, seed=1, workers=1, theory=False)
    expected = 6 * np.array(exact.populations["animal"]["sites"]["mean"])
    assert_mean(found, expected, found.std(axis=0) / math.sqrt(20_000))


def test_an_individual_keeps_its_trait_from_site_to_site(engine):
    scenario = still(
        linked(LOPSIDED), a={"count": many(engine, 2000), "site": 0, "p": "uniform(0, 1)"}
    )
    scenario["events"] = {"move": {"actor": "a", "rate": "p > 0.5", "across": "actor"}}
    alive = survivors(engine, with_trait(scenario))
    assert set(alive.query("p < 0.5")["site"]) == {0}
    spread = expm(2 * (LOPSIDED - np.diag(LOPSIDED.sum(axis=1))))[0]
    assert_mean(np.eye(3)[alive.query("p > 0.5")["site"]], spread)


def test_a_victim_across_a_link_is_judged_by_its_own_trait(engine):
    prey = {"count": many(engine, 1500), "site": 1, "p": "uniform(0, 1)"}
    scenario = still({"links": [[0, 1, 0.5]]}, a=prey, b={"count": 3, "site": 0})
    scenario["events"] = {
        "kill": {"actor": "b", "victim": "a", "rate": "victim.p", "across": "victim"}
    }
    alive = survivors(engine, with_trait(scenario)).query("population == 'a'")
    assert_mean(np.arange(prey["count"]) < len(alive), (1 - math.exp(-3)) / 3)
    assert_mean(alive["p"], 1 / 3 - 1 / math.expm1(3))


@pytest.mark.parametrize("crowd", ["sum(b, q)", "sum(b, max(q, p - 5))"])
def test_sums_over_individuals_are_of_the_right_site(engine, crowd):
    """The sum comes to the site's number, and a goes along each link at its rise."""
    scenario = with_trait(
        still(
            {"links": [[0, 1], [0, 2]], "directed": True},
            a={"count": many(engine, 300), "site": 0, "p": "uniform(0, 1)"},
            b={"density": "site", "q": "1 + uniform(0, 1e-9)"},
        )
    )
    scenario["species"]["b"] = {"traits": {"q": [0, 3]}}
    scenario["events"] = {
        "go": {"actor": "a", "rate": f"there({crowd}) - {crowd}", "across": "actor"}
    }
    sites = survivors(engine, scenario).query("population == 'a'")["site"]
    left = -math.expm1(-3)
    assert_mean(np.eye(3)[sites], [1 - left, left / 3, 2 * left / 3])


def test_newborns_inherit_and_mutate_across_links(engine):
    scenario = still(
        {"links": [[0, 1]], "directed": True}, a={"count": many(engine, 500), "site": 0, "p": 0.5}
    )
    scenario["events"] = {"seed": births(1, "a") | {"across": "offspring"}}
    alive = survivors(engine, with_trait(scenario, chance=0.5, sd=0.1))
    assert set(alive.query("site == 0")["p"]) == {0.5}
    assert_mean((alive.query("site == 1")["p"] - 0.5) ** 2, 0.5 * 0.1**2)


def test_ages_go_along_with_those_who_move(engine):
    founders = many(engine, 1500)
    scenario = still({"lattice": [30]}, a={"count": founders, "age": "uniform(0, 1)"})
    move = {"actor": "a", "rate": 2, "across": "actor"}
    scenario["events"] = {"move": move, "death": deaths("age / 2", "a")}
    alive = survivors(engine, scenario)
    assert_mean(np.arange(founders) < len(alive), math.exp(-1) - math.exp(-2))
    assert_mean(-alive["born"], 1 - 1 / math.expm1(1))


def test_a_delay_runs_on_through_moves_and_can_end_across_a_link(engine):
    young = {"species": "a", "count": many(engine, 1500), "site": 0, "p": "uniform(0, 1)"}
    scenario = still(linked(LOPSIDED), a=young)
    scenario["populations"] = {"young": young, "adult": {"species": "a", "count": 0, "p": 0}}
    settles = {"after": "4 * p", "becomes": "adult", "keeps": True, "across": "actor"}
    scenario["events"] = {
        "drift": {"actor": "young", "rate": 3, "across": "actor"},
        "settle": {"actor": "young", **settles},
    }
    alive = survivors(engine, with_trait(scenario))
    assert ((alive["population"] == "adult") == (alive["p"] < 0.5)).all()
    drift, out = 3 * (LOPSIDED - np.diag(LOPSIDED.sum(axis=1))), LOPSIDED.sum(axis=1)[:, None]
    before = np.mean([expm(time * drift)[0] for time in np.arange(0.001, 2, 0.002)], axis=0)
    assert_mean(np.eye(3)[alive.query("p < 0.5")["site"]], before @ (LOPSIDED / out))


@pytest.mark.parametrize(
    ("intervention", "expected"),
    [
        ({"at": 1, "add": {"a.count": 5}, "site": 2}, [1, 2, 8, 4]),
        ({"at": 1, "add": {"a.count": 2}, "local": True}, [3, 4, 5, 6]),
        ({"at": 1, "add": {"a.count": -20}, "where": "x == 0"}, [0, 2, 0, 4]),
        ({"at": 1, "set": {"a.density": "a + 10 * x + K"}, "where": "y == 1"}, [1, 2, 6, 18]),
        ({"at": 1, "set": {"a.count": 0}, "where": "a < everywhere(a)"}, [0, 0, 3, 4]),
        ({"when": "everywhere(a > 2) == 0.5", "survive": {"a": "K > 1"}}, [0, 2, 3, 4]),
        ({"when": "a * t > 5", "local": True, "survive": {"a": 0}}, [1, 2, 0, 0]),
    ],
)
def test_interventions_by_site(engine, intervention, expected):
    scenario = still(FOUR, intervention, a={"density": "K"})
    assert counts(engine, scenario, 2, 4, "a").tolist() == [expected] * 2


def test_founders_replace_members_picked_evenly(engine):
    scenario = still(FOUR, a={"density": "K"}, b={"count": 5, "replaces": "a", "enters": 1})
    found = [counts(engine, scenario, many(engine, 150), 4, name) for name in "ab"]
    assert (sum(found) == [1, 2, 3, 4]).all()
    assert_mean(found[1], [0.5, 1, 1.5, 2])


def test_arrivals_are_thinned_along_with_the_rest(engine):
    change = {"at": 1, "add": {"a.density": 100}, "survive": {"a": 0.5}}
    alive = survivors(engine, still(FOUR, change, a={"density": 100}))
    assert_mean(alive["born"], 0.5)


def test_local_weather_is_that_of_the_other_methods(engine):
    fire = {"rate": "K", "local": True, "add": {"a.count": "uniform(0, 20)"}}
    flood = {"every": 0.7, "where": "x == 1", "add": {"K": "uniform(0, 2)"}}
    scenario = still(FOUR, fire, flood, a={"density": 1})
    exact = abm.run(scenario, replicates=1, seed=1, workers=1, theory=False)
    assert (
        counts(engine, scenario, 1, 4, "a")[0].tolist() == exact.populations["a"]["sites"]["mean"]
    )


def test_a_local_condition_is_met_at_the_very_event(engine):
    cull = {"when": "a >= 5", "local": True, "set": {"a.count": 1}}
    scenario = still({"lattice": [40]}, cull, a={"density": 1}) | {"events": {"b": births(3, "a")}}
    assert set(counts(engine, scenario, 3, 40, "a").ravel()) == {1, 2, 3, 4}


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (deaths("2.5 - K", "a"), r"events.e.rate: the rate is -\d.5.*at site [23]"),
        (deaths("p - 0.5 * (K == 4)", "a"), r"events.e.rate: the rate is -0.*at site 3"),
        (births("100 * (K == 2)", "a") | {"offspring": "-p"}, r"e.offspring: .* -0.*at site 1"),
    ],
)
def test_an_invalid_rate_is_reported_with_its_site(engine, event, message):
    scenario = still(FOUR, a={"density": 50, "p": "uniform(0, 1)"}) | {"events": {"e": event}}
    with pytest.raises(abm.SimulationError, match=message):
        survivors(engine, with_trait(scenario))


def test_an_average_that_differs_by_individual_is_refused(engine):
    scenario = still(FOUR, a={"density": 1, "p": "uniform(0, 1)"})
    scenario["events"] = {"e": deaths("everywhere(exp(p * K))", "a")}
    with pytest.raises(abm.InputError, match="differs from one individual to the next"):
        survivors(engine, with_trait(scenario))
