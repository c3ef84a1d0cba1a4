"""Populations whose animals differ, and tau-leaps, against theory and the other engines."""

import numpy as np
import pytest
from scipy import stats

import abm
from abm.agents import Animal, Ecosystem
from tests import loops
from tests.sampling import (
    assert_alike,
    assert_moments,
    births,
    column,
    deaths,
    model,
    sample,
    trajectories,
)

KINDS = {"a": 0.1, "b": 0.5, "c": 0.95}
TRAIT = {"traits": {"p": [0, 1]}}


def kinds_apart(events, each, q=0.5, until=1):
    """Three kinds of x, each a population of its own, and a y with a trait of its own."""
    populations = {name: {"species": "x", "count": each, "p": p} for name, p in KINDS.items()}
    return model(
        events,
        populations | {"y": {"count": each, "q": q}},
        species={"x": TRAIT, "y": {"traits": {"q": [0, 1]}}},
        size=each,
        until=until,
    )


def kinds_together(scenario, method, seed):
    """The same animals, all in the first population. Gives the final count of each kind."""
    ecosystem = Ecosystem(scenario, method, seed)
    for animal in ecosystem.agents.select(lambda each: each.population in "bc"):
        p, animal.population = animal.p, "a"
        animal.p = p
    ecosystem.step()
    found = ecosystem.agents.get("p", handle_missing="default")
    return [found.count(p) for p in (*KINDS.values(), None)]


def kill(rate, actor="x", **more):
    return {"actor": actor, "victim": "x", "rate": rate, **more}


CASES = {
    "sums": {"birth": births("p"), "death": deaths("(1 - p) * sum(x, p^2) + mean(x, p) / 2")},
    "pairs": {"fight": kill("exp(-4 * (p - victim.p)^2) * p", offspring="victim.p")},
    "seasons": {"death": deaths("if(sin(9 * t) > p, 4 * p, 0.1)"), "birth": births("t * p")},
    "loops": {
        "death": deaths("mean(x, exp(-p * x * t))"),
        "eat": kill("sum(x, sin(p * victim.p))"),
    },
    "unbounded": {"death": deaths("0.1 / (0.1 + p * (1 - p) + p * p - p + 0.2 * p)")},
    # Each kind needs its own bound, which the flicker leaves at twice the mean rate.
    "flickering": {"death": deaths("(1 + sin(3000 * t)) / (1 + 10 * (p * (1 - p) + p * p - p))")},
    "loose": {"death": deaths("p * exp(12 * p) / exp(11 * p) / (1 + t)")},
}


@pytest.mark.parametrize("effort", [1, pytest.param(15, marks=pytest.mark.verify)])
@pytest.mark.parametrize("case", CASES)
def test_kinds_in_one_population_behave_as_populations_do(case, effort):
    scenario = kinds_apart(CASES[case], 6)
    found = np.array([kinds_together(scenario, "exact", seed) for seed in range(200 * effort)])
    assert_alike(found, sample("exact", scenario, 10_000 * effort)[:, -1])


@pytest.mark.parametrize("effort", [1, pytest.param(15, marks=pytest.mark.verify)])
@pytest.mark.parametrize("rule", ["optimal", "optimal(softness=0.1)", "optimal(lag=0.3)"])
def test_best_responses_face_animals_that_differ(rule, effort):
    events = {"eat": kill("q * victim.p", "y", offspring=0.5), "cost": deaths("0.4 * q", "y")}
    scenario = kinds_apart(events, 6, rule, until=2)
    found = np.array([kinds_together(scenario, "exact", seed) for seed in range(200 * effort)])
    assert_alike(found, sample("exact", scenario, 10_000 * effort)[:, -1])


@pytest.mark.parametrize("runs", [25, pytest.param(500, marks=pytest.mark.verify)])
def test_leaps_tell_kinds_apart(runs):
    scenario = kinds_apart(CASES["sums"], 400, until=0.5)
    with loops.mesa_leaps():
        found = np.array([kinds_together(scenario, "tau", seed) for seed in range(runs)])
    assert_alike(found, sample("exact", scenario, 10_000)[:, -1])


@pytest.mark.parametrize("runs", [8, pytest.param(300, marks=pytest.mark.verify)])
def test_leaps_follow_a_predator_prey_cycle(runs):
    events = {"birth": births(1), "eat": kill(1, "y", offspring=1), "starve": deaths(1, "y")}
    scenario = model(events, {"x": 1200, "y": 700}, size=1000, until=3)
    with loops.mesa_leaps():
        found = sample("mesa-leaps", scenario, runs)[:, -1]
    assert_alike(found, sample("exact", scenario, 10_000)[:, -1])


def test_leaps_keep_the_spread_at_an_equilibrium():
    events = {"arrive": {"rate": 1000, "into": "x"}, "leave": deaths(1)}
    ecosystem = Ecosystem(model(events, {"x": 1000}, until=150, points=51), "tau", 1)
    with loops.mesa_leaps():
        ecosystem.run_model()
    assert_moments(ecosystem.datacollector.model_vars["x"][1:], 1000, 1000)


def test_leaps_hold_to_a_switch():
    events = {"arrive": {"rate": "if(x < 1, 1.2, 0.9)", "into": "x"}, "leave": deaths(1)}
    ecosystem = Ecosystem(model(events, {"x": 2000}, size=5000, until=4, points=17), "tau", 1)
    with loops.mesa_leaps(least=0.1):
        ecosystem.run_model()
    assert ecosystem.datacollector.model_vars["x"][9:] == pytest.approx([1] * 8, abs=0.015)


def test_a_small_population_is_never_leapt():
    events = {"x": deaths(1), "y": deaths(0.01, "y")}
    with loops.mesa_leaps(least=0, most=0):
        Ecosystem(model(events, {"x": 5000, "y": 20}), "tau", 1).run_model()


@pytest.mark.filterwarnings("ignore:.*it cannot evolve")
def test_mutations_are_gaussian_and_reflected():
    scenario = model(
        {"birth": {"actor": "x", "rate": 100, "offspring": 4000, "into": "young"}},
        {
            "parent": {"species": "x", "count": 1, "p": 0.5},
            "young": {"species": "z", "count": 0, "p": 0},
        },
        species={"x": TRAIT, "z": TRAIT | {"mutation": {"p": {"chance": 0.25, "sd": 0.1}}}},
        run={"cap": 4000},
    )
    ecosystem = Ecosystem(scenario, rng=1)
    with pytest.warns(abm.ModelWarning, match="cap"):
        ecosystem.step()
    traits = np.array(ecosystem.agents.get("p")[1:])
    assert_moments(traits > 0, 0.25)
    assert stats.kstest(traits[traits > 0], stats.halfnorm(scale=0.1).cdf).pvalue > 1e-4


@pytest.mark.parametrize("runs", [60, pytest.param(1000, marks=pytest.mark.verify)])
def test_evolution_agrees_with_the_compiled_individuals(runs):
    settings = {"size": 15, "until": 4, "points": 2, "mutation_chance": 0.5, "mutation_sd": 0.3}
    scenario = abm.load("refuge", "evolving").set(settings)
    found = []
    for seed in range(runs):
        ecosystem = Ecosystem(scenario, rng=seed)
        ecosystem.step()
        traits = ecosystem.agents.select(lambda each: each.species == "prey").get("p")
        found.append([len(traits), sum(traits)])
    reference = trajectories("agents", scenario, 10 * runs)
    counts = column(reference)[:, -1, 0]
    sums = np.nan_to_num(column(reference, "trait_p")[:, -1, 0]) * counts
    assert_alike(np.array(found), np.column_stack([counts, sums]))


def single(events, p=0.5, count=20, **more):
    return model(events, {"x": {"count": count, "p": p}}, species={"x": TRAIT}, **more)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (deaths("1e-6 * (0.5 - p)"), r"events\.it\.rate: the rate is -"),
        (deaths("1 / (1 - p)"), r"events\.it\.rate: the rate is inf"),
        (deaths("sqrt(0.6 - p) + t"), r"events\.it\.rate: the rate is nan"),
        ({"actor": "x", "rate": 3, "offspring": "0.5 - p"}, r"events\.it\.offspring"),
    ],
)
def test_one_animal_with_an_invalid_rate_stops_the_run(event, message):
    ecosystem = Ecosystem(single({"it": event}), rng=1)
    Animal(ecosystem, "x", p=1)
    with pytest.raises(abm.SimulationError, match=f"{message}.*rng=1"):
        ecosystem.run_model()


def test_one_animal_whose_rule_is_out_of_range_stops_the_run():
    scenario = model(
        {"death": deaths("1e-6 * q")},
        {"x": {"count": 5, "p": 0.2, "q": "2 * p"}},
        species={"x": {"traits": {"p": [0, 1], "q": [0, 1]}}},
    )
    ecosystem = Ecosystem(scenario, rng=1)
    assert Animal(ecosystem, "x", p=0.75).q == 1.5
    with pytest.raises(abm.SimulationError, match=r"populations\.x\.q: the rule gives 1\.5"):
        ecosystem.step()


@pytest.mark.parametrize("rate", ["1 - 2 * t", "1 / (0.5 - t)^2", "sqrt(0.5 - t)"])
def test_a_rate_that_turns_invalid_in_time_stops_the_run(rate):
    scenario = model(
        {"swap": {"actor": "x", "rate": f"1e-12 + 1e-9 * ({rate})", "offspring": 1e-9}}, {"x": 1}
    )
    with pytest.raises(abm.SimulationError, match=r"swap.* t = 0\.5"):
        Ecosystem(scenario, rng=1).step()


def test_a_sum_returns_exactly_to_zero():
    death = deaths("if(t < 1 or sum(x, p) == 0, 0, p + 1)")
    ecosystem = Ecosystem(single({"death": death}, p=0, until=2, points=5), rng=1)
    others = Animal.create_agents(ecosystem, 3, "x", p=[0.1, 0.2, 0.7])
    ecosystem.step()
    others.do("remove")
    ecosystem.run_model()
    assert ecosystem.event_count == 0
