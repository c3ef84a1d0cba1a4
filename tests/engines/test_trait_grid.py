import math

import numpy as np
import pytest

import abm
from abm.engines import mean_field, trait_grid
from abm.engines.individuals import BINS
from abm.engines.schedule import sampling_times
from abm.model.scenario import spec_of
from tests.engines.individuals.two_types import CASES, counted, mutating
from tests.sampling import assert_moments, batch, births, deaths, densities, model


def solved(scenario):
    spec = spec_of(scenario)
    return trait_grid.solve(spec, sampling_times(spec))


def one_species(events, sd=0.02, traits=("p",), **options):
    mutation = {name: {"chance": 0.5, "sd": sd} for name in traits}
    species = {"x": {"traits": {name: [-1, 1] for name in traits}, "mutation": mutation}}
    return model(
        events, {"x": {"count": 1, **dict.fromkeys(traits, 0.123)}}, species=species, **options
    )


@pytest.mark.parametrize("name", CASES)
def test_two_types_follow_their_own_mean_field(name, monkeypatch):
    monkeypatch.setattr(trait_grid.course, "_OPERATIONS", math.inf)  # the finest fixed steps
    path, distribution, _ = solved(mutating(CASES[name]))
    low, high, y = densities(counted(CASES[name]))[-1]
    tolerance = 1e-4 if path.notes else 1e-5
    assert path.densities[-1] == pytest.approx([low + high, y], rel=tolerance)
    assert distribution[0, -1, BINS // 2 :].sum() == pytest.approx(high, rel=tolerance)
    assert path.traits[0, "z"][-1] == pytest.approx(high / (low + high), rel=tolerance)


@pytest.mark.parametrize("name", ["refuge", "diet-choice", "ideal-free", "habitat-game"])
def test_without_mutation_it_is_the_plain_mean_field(name):
    spec = spec_of(abm.load(name).set({"run.until": 20}))
    path, _, _ = trait_grid.solve(spec, sampling_times(spec))
    expected = mean_field.solve(spec, sampling_times(spec))
    assert path.densities == pytest.approx(expected.densities, rel=2e-3 if path.notes else 1e-6)
    for key, played in expected.traits.items():
        assert np.nanmedian(np.abs(path.traits[key] - played)) < 0.01


@pytest.mark.parametrize("sd", [0.02, 0.003, 0.0005])
def test_neutral_variance_grows_by_the_mutations(sd):
    scenario = one_species({"birth": births(1), "death": deaths(1)}, sd, until=20)
    tables = scenario.to_dict()
    tables["species"]["x"]["traits"]["spread"] = [0, 9]
    tables["populations"]["x"]["spread"] = "(p - 0.123)^2"
    path, _, _ = solved(abm.Scenario(tables))
    assert bool(path.notes) == (sd < 0.002)
    assert path.traits[0, "p"][-1] == pytest.approx(0.123, abs=1e-7)
    assert path.traits[0, "spread"][-1] == pytest.approx(20 * 0.5 * sd**2, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "trait", "best"), [("refuge", "p", 0.5), ("ideal-free", "u", 2 / 3)]
)
def test_the_presets_reach_the_unbeatable_strategy(name, trait, best):
    path, distribution, _ = solved(abm.load(name, preset="evolving"))
    assert path.traits[0, trait][[0, -1]] == pytest.approx([0.9, best], abs=1e-3)
    assert pytest.approx(path.densities[:, :2]) == distribution.sum(axis=2).T
    assert not path.notes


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
    path, distribution, _ = solved(scenario)
    found = batch("agents", scenario, 24)
    assert_moments(found.state / size, path.densities[-1])
    for key, means in found.traits.items():
        assert_moments(means[:, -1], path.traits[key][-1])
    apart = np.cumsum(found.extras["histograms"][:, -1] / (24 * size) - distribution[:, -1], axis=1)
    assert np.abs(apart).max() < 4 * (found.state / size).std(axis=0).max()


def test_a_deep_dip_is_followed_and_a_bottomless_one_is_reported():
    def dip(depth):
        events = {
            "death": deaths(f"if(t < 1, {depth}, 0)"),
            "birth": births(f"if(t < 1, 0, {depth})"),
        }
        return solved(one_species(events, until=2, points=3))[0]

    assert dip(400).logs[:, 0] == pytest.approx([0, -400, 0], abs=1e-4)
    assert any("falls below" in note for note in dip(800).notes)


def test_a_constant_harvest_ends_at_zero():
    path, _, _ = solved(one_species({"harvest": deaths("2 / x")}, points=5))
    assert path.densities[:, 0] == pytest.approx([1, 0.5, 0, 0, 0], abs=1e-5)


def test_an_explosion_is_reported():
    path, _, _ = solved(one_species({"birth": births("x")}, until=2, points=5))
    assert path.densities[1, 0] == pytest.approx(2)
    assert math.isnan(path.densities[-1, 0])
    assert "has no values after that" in path.notes[-1]


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (one_species({"birth": births(1)}, traits=("p", "q")), "p and q of x mutate"),
        (one_species({"birth": births("p")}), "birth is negative"),
    ],
)
def test_where_there_is_no_equation_it_says_why(scenario, reason):
    path, distribution, note = solved(scenario)
    assert path is None
    assert distribution is None
    assert reason in note
