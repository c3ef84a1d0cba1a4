import numpy as np
import pytest
from scipy import stats

import abm
from tests.sampling import (
    assert_moments,
    assert_share,
    births,
    column,
    deaths,
    model,
    sample,
    trajectories,
)


def newborns(traits, mutation, declared, **event):
    """The young of one founder, and of nobody else."""
    scenario = model(
        {"birth": births(20_000, "founder") | {"into": "young"} | event},
        {
            "founder": {"species": "x", "count": 1, **declared},
            "young": {"species": "x", "count": 0, **declared},
        },
        species={"x": {"traits": traits, "mutation": mutation}},
    )
    return trajectories("agents", scenario, 1, lives=True).individuals[1:]


@pytest.mark.filterwarnings("ignore:.*it cannot evolve")
def test_traits_mutate_independently_by_gaussian_steps():
    mutation = {"a": {"chance": 0.3, "sd": 0.01}, "b": {"chance": 0.6, "sd": 2}}
    traits = {"a": [0, 1], "fixed": [0, 1], "b": [-50, 50]}
    young = newborns(traits, mutation, {"a": 0.5, "b": 3, "fixed": 0.1})
    a, b = young["a"] != 0.5, young["b"] != 3
    assert_share(a, 0.3)
    assert_share(b, 0.6)
    assert_share(a & b, 0.18)
    assert_moments(young["a"][a], 0.5, 1e-4)
    assert_moments(young["b"][b], 3, 4)
    assert (young["fixed"] == 0.1).all()


@pytest.mark.parametrize("sd", [0.2, 3, 1e6])
@pytest.mark.filterwarnings("ignore:.*it cannot evolve")
def test_mutations_are_reflected_at_the_bounds(sd):
    values = newborns({"p": [1, 3]}, {"p": {"chance": 1, "sd": sd}}, {"p": 2.9})["p"]

    def folded(x):
        turns = 4 * np.arange(-10, 11)[:, None]
        step = stats.norm(2.9, sd)
        return (step.cdf(x + turns) - step.cdf(2 - x + turns)).sum(axis=0)

    assert values.between(1, 3).all()
    assert stats.kstest(values, folded if sd < 10 else stats.uniform(1, 2).cdf).pvalue > 1e-4


def test_only_numbers_with_a_chance_of_mutation_evolve():
    def keys(name, **settings):
        found = trajectories("agents", abm.load(name).set(settings), 1, size=10, until=0.1)
        table = getattr(found, "distribution", None)
        return set() if table is None else {*zip(table["population"], table["trait"], strict=True)}

    assert keys("refuge") == keys("mobility") == set()
    assert keys("refuge", mutation_chance=0.1) == {("resident", "p"), ("mutant", "p")}
    assert keys("ideal-free", mutation_chance=0.1) == {("mutant", "u")}


def switched_on(chance):
    return model(
        {"birth": births(1), "death": deaths(1)},
        {"x": {"count": 300, "p": 0.5}},
        species={"x": {"traits": {"p": [0, 1]}, "mutation": {"p": {"chance": "c", "sd": 0.1}}}},
        parameters={"c": 0},
        interventions=[{"at": 1, "set": {"c": chance}}],
        until=2,
        points=3,
    )


def test_an_intervention_can_switch_mutation_on():
    found = trajectories("agents", switched_on(1), 4)
    histogram = 4 * found.distribution["density"].to_numpy().reshape(3, -1)
    middle = histogram.shape[1] // 2
    assert np.array_equal(histogram.sum(axis=1), column(found)[..., 0].sum(axis=0))
    assert [np.flatnonzero(row).tolist() for row in histogram[:2]] == [[middle]] * 2
    assert (column(found, "trait_p")[:, :2] == 0.5).all()
    assert np.count_nonzero(histogram[2]) > 20


def test_an_intervention_cannot_make_the_chance_invalid():
    with pytest.raises(abm.InputError, match=r"chance.* 2"):
        sample("agents", switched_on(2), 1)


def long(*values):
    return pytest.param(*values, marks=pytest.mark.verify)


@pytest.mark.parametrize(
    ("name", "settings", "trait", "unbeatable"),
    [
        ("refuge", {}, "p", 0.5),
        ("ideal-free", {"run.size": 200}, "u", 2 / 3),
        long("ideal-free", {}, "u", 2 / 3),
        # The exposed prey settle at sqrt(d / (a (k - d h))), and the hidden ones at K.
        ("refuge", {"K": 3}, "p", 1 / 4),
        # From below, though not from p < 0.5, where the predators starve.
        long("refuge", {"K": 0.5, "resident.p": 0.56}, "p", 2 / 3),
        long("refuge", {"a": 0.5}, "p", 2 / 3),
        long("ideal-free", {"K1": 2, "K2": 6}, "u", 1 / 4),
        long("ideal-free", {"K1": 3, "K2": 3, "r2": 3, "resident.u": 0.1}, "u", 1 / 2),
    ],
)
def test_evolution_finds_the_unbeatable_strategy(name, settings, trait, unbeatable):
    found = trajectories("agents", abm.load(name, preset="evolving").set(settings), 2)
    late = column(found, f"trait_{trait}")[:, 60:, 0]
    assert late.mean() == pytest.approx(unbeatable, abs=0.02)
