import math

import numpy as np
import pytest

import abm
from tests import loops
from tests.engines.individuals.two_types import CASES, counted, mutating
from tests.sampling import (
    among_bystanders,
    assert_moments,
    births,
    column,
    deaths,
    densities,
    model,
    trajectories,
)

pytestmark = pytest.mark.filterwarnings("ignore::abm.ModelWarning")  # they are in the notes too


def solved(scenario):
    found = abm.run(scenario, method="ode")
    assert len(found.distribution), "this was not solved on the grid"
    return found


def doubts(result):
    """The notes, but for the one that says what the grid is."""
    return [note for note in result.notes if "mutation-selection equation" not in note]


def field(result, trait=None):
    """The densities by time and population, or the first population's mean of a trait."""
    each = [*result.populations.values()]
    if trait:
        return np.array(each[0]["traits"][trait]["mean_field"], float)
    return np.array([population["mean_field"] for population in each], float).T


def binned(result, name="mean_field"):
    """Densities by evolving trait, time and bin."""
    table = result.distribution
    return table[name].to_numpy().reshape(table["population"].nunique(), len(result.time), -1)


def one_species(events, sd=0.02, traits=("p",), **options):
    mutation = {name: {"chance": 0.5, "sd": sd} for name in traits}
    species = {"x": {"traits": {name: [-1, 1] for name in traits}, "mutation": mutation}}
    return model(
        events, {"x": {"count": 1, **dict.fromkeys(traits, 0.123)}}, species=species, **options
    )


@pytest.mark.parametrize("name", CASES)
def test_two_types_follow_their_own_mean_field(name):
    with loops.finest_grid_steps():
        found = solved(mutating(CASES[name]))
    low, high, y = densities(counted(CASES[name]))[-1]
    tolerance = 1e-4 if doubts(found) else 1e-5
    assert field(found)[-1] == pytest.approx([low + high, y], rel=tolerance)
    assert np.split(binned(found)[0, -1], 2)[1].sum() == pytest.approx(high, rel=tolerance)
    assert field(found, "z")[-1] == pytest.approx(high / (low + high), rel=tolerance)


@pytest.mark.parametrize("name", ["refuge", "diet-choice", "ideal-free", "habitat-game"])
def test_without_mutation_it_is_the_plain_mean_field(name):
    scenario = abm.load(name).set({"run.until": 20})
    found = solved(among_bystanders(scenario, 1, mutating=True))
    expected = abm.run(scenario, method="ode")
    assert field(found)[:, :-1] == pytest.approx(
        field(expected), rel=2e-3 if doubts(found) else 1e-6
    )
    for population, each in expected.populations.items():
        for trait, played in each["traits"].items():
            ours = np.array(found.populations[population]["traits"][trait]["mean_field"], float)
            assert np.nanmedian(np.abs(ours - np.array(played["mean_field"], float))) < 0.01


@pytest.mark.parametrize("sd", [0.02, 0.003, 0.0005])
def test_neutral_variance_grows_by_the_mutations(sd):
    scenario = one_species({"birth": births(1), "death": deaths(1)}, sd, until=20)
    tables = scenario.to_dict()
    tables["species"]["x"]["traits"]["spread"] = [0, 9]
    tables["populations"]["x"]["spread"] = "(p - 0.123)^2"
    found = solved(abm.Scenario(tables))
    assert bool(doubts(found)) == (sd < 0.002)
    assert field(found, "p")[-1] == pytest.approx(0.123, abs=1e-7)
    assert field(found, "spread")[-1] == pytest.approx(20 * 0.5 * sd**2, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "trait", "best"), [("refuge", "p", 0.5), ("ideal-free", "u", 2 / 3)]
)
def test_the_presets_reach_the_unbeatable_strategy(name, trait, best):
    found = solved(abm.load(name, preset="evolving"))
    assert field(found, trait)[[0, -1]] == pytest.approx([0.9, best], abs=1e-3)
    assert pytest.approx(field(found)[:, :2]) == binned(found).sum(axis=2).T
    assert not doubts(found)


COEVOLUTION = model(
    {
        "birth": births("1.5 - p^2", "prey"),
        "crowding": deaths("prey / 2", "prey"),
        "hunt": {
            "actor": "y",
            "victim": "prey",
            "rate": "exp(-2 * (s - victim.p)^2)",
            "offspring": 0.5,
        },
        "starvation": deaths(0.4, "y"),
    },
    {"prey": {"density": 1, "p": 0.2}, "y": {"density": 0.5, "s": -0.3, "enters": 1}},
    species={
        name: {"traits": {trait: [-1, 1]}, "mutation": {trait: {"chance": 0.5, "sd": 0.15}}}
        for name, trait in (("prey", "p"), ("y", "s"))
    },
    interventions=[{"at": 3, "set": {"prey.density": 0.5}}, {"at": 4, "add": {"prey.density": 1}}],
    until=8,
)


@pytest.mark.parametrize("size", [4000, pytest.param(100_000, marks=pytest.mark.verify)])
def test_large_simulations_follow_the_grid(size):
    scenario = COEVOLUTION.set({"run.size": size})
    expected, found = solved(scenario), trajectories("agents", scenario, 24)
    ends = column(found, "density")[:, -1]
    assert_moments(ends, field(expected)[-1])
    for index, (population, trait) in enumerate([("prey", "p"), ("y", "s")]):
        mean = expected.populations[population]["traits"][trait]["mean_field"][-1]
        assert_moments(column(found, f"trait_{trait}")[:, -1, index], mean)
    apart = np.cumsum(binned(found, "density")[:, -1] - binned(expected)[:, -1], axis=1)
    assert np.abs(apart).max() < 4 * ends.std(axis=0).max()


def test_a_deep_dip_is_followed_and_a_bottomless_one_is_reported():
    def dip(depth):
        events = {
            "death": deaths(f"if(t < 1, {depth}, 0)"),
            "birth": births(f"if(t < 1, 0, {depth})"),
        }
        return solved(one_species(events, until=2, points=3))

    assert np.log(field(dip(400))[:, 0]) == pytest.approx([0, -400, 0], abs=1e-4)
    assert any("falls below" in note for note in dip(800).notes)


def test_a_constant_harvest_ends_at_zero():
    found = solved(one_species({"harvest": deaths("2 / x")}, points=5))
    assert field(found)[:, 0] == pytest.approx([1, 0.5, 0, 0, 0], abs=1e-5)


def test_an_explosion_is_reported():
    found = solved(one_species({"birth": births("x")}, until=2, points=5))
    assert field(found)[1, 0] == pytest.approx(2)
    assert math.isnan(field(found)[-1, 0])
    assert "has no values after that" in doubts(found)[-1]


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (one_species({"birth": births(1)}, traits=("p", "q")), "p and q of x mutate"),
        (one_species({"birth": births("p")}), "birth is negative"),
    ],
)
def test_where_there_is_no_equation_it_says_why(scenario, reason):
    with pytest.raises(abm.SimulationError, match=reason):
        solved(scenario)
