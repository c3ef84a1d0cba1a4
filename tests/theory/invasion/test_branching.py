import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import abm
from tests.theory.models import (
    assert_declined,
    born,
    dies,
    invasion,
    lone,
    rosenzweig_macarthur,
    scenario,
    stages,
)


def chance(model):
    return invasion(model).theory["branching"]


def kendall(rates, start, residents=(), end=150):
    """1 / q = 1 + the integral of death * exp(-integral of growth) (Kendall 1948)."""

    def equations(time, y):
        birth, death, *others = rates(time, *y[2:])
        return [birth - death, death * np.exp(-y[0]), *others]

    solved = solve_ivp(equations, (start, end), [0, 0, *residents], rtol=1e-10, atol=1e-12)
    return 1 / (1 + solved.y[1, -1])


def test_the_reference_values():
    assert chance(abm.load("prey-games")) == pytest.approx(0.019442, abs=1e-6)
    settings = {"resident.p": 0.9, "mutant.p": 0.5, "mutant.count": 1, "size": 500}
    model = abm.load("refuge").set(settings | {"resident.count": 556, "predator.count": 549})
    assert chance(model) == pytest.approx(0.395062, abs=1e-6)


@pytest.mark.parametrize(
    ("birth", "death", "count"),
    [(2, 1, 1), (1.5, 1, 7), (1.00001, 1, 1), (1, 1.2, 3), (1, 1, 1), (1, 0, 1)],
)
def test_births_and_deaths(birth, death, count):
    expected = 1 - min(death / birth, 1) ** count
    assert chance(lone(birth, death, start={"count": count})) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("litter", [0.75, 2, 2.5, 40])
def test_litters_are_not_just_their_mean(litter):
    whole, part = divmod(litter, 1)
    lost = brentq(lambda s: 2 * s ** (1 + whole) * (1 - part + part * s) + 1 - 3 * s, 0, 0.999)
    assert chance(lone(2, 1, litter)) == pytest.approx(1 - lost, rel=1e-8)


def test_stages_depend_on_who_is_introduced():
    adult = 1 - 0.8 * 0.4 / (2 * 0.5)
    young = adult * 0.5 / 0.8
    assert chance(stages()) == pytest.approx(young, rel=1e-8)
    both = stages().set({"adult.count": 2})
    assert chance(both) == pytest.approx(1 - (1 - young) * (1 - adult) ** 2, rel=1e-8)


@pytest.mark.parametrize("enters", [0, 2, 4.5])
def test_the_season_of_entry_matters(enters):
    model = lone("1.3 + sin(t)", 1, start={"enters": enters})
    expected = kendall(lambda t: (1.3 + np.sin(t), 1), enters)
    assert chance(model) == pytest.approx(expected, rel=1e-4)


def test_a_bad_spell_and_an_intervention_agree():
    expected = 1 / (2 * np.exp(1) - 1 + np.exp(1))
    assert chance(lone("if(t < 2, 0.5, 2)", 1)) == pytest.approx(expected, rel=1e-5)
    later = [{"at": 2, "set": {"b": 2}}]
    model = lone("b", 1, parameters={"b": 0.5}, interventions=later)
    assert chance(model) == pytest.approx(expected, rel=1e-5)


def test_a_second_introduction_is_a_second_chance():
    assert chance(lone(2, 1, interventions=[{"at": 3, "add": {"x.count": 2}}])) == pytest.approx(
        7 / 8
    )
    assert chance(lone(2, 1, interventions=[{"at": 3, "set": {"x.count": 2}}])) == pytest.approx(
        3 / 4
    )


def among_cycling_residents():
    tables = rosenzweig_macarthur().set({"K": 3}).to_dict()
    events = tables["events"] | {
        "own_birth": born("x", "0.4 + prey"),
        "own_death": dies("x", "predator"),
    }
    return scenario(events, tables["populations"] | {"x": {"count": 1, "mutant": True}}, {"K": 3})


def test_it_follows_residents_onto_their_cycle():
    def rates(_, prey, predator):
        kills = 2 * prey * predator / (1 + prey)
        return 0.4 + prey, predator, prey * (1 - prey / 3) - kills, kills / 2 - predator / 4

    assert chance(among_cycling_residents()) == pytest.approx(kendall(rates, 0, (1, 1)), rel=1e-3)


def test_it_matches_replicates_among_many_residents():
    model = among_cycling_residents().set({"size": 1e5, "until": 200})
    result = abm.invade(model, target=2000, replicates=3000, method="tau", seed=1, workers=1)
    expected = result.theory["branching"]
    assert abs(result.probability - expected) < 4 * np.sqrt(expected * (1 - expected) / 3000)


def test_it_declines_when_mutants_are_culled():
    found = invasion(lone(2, 1, interventions=[{"at": 3, "add": {"x.count": -2}}]))
    assert_declined(found, "branching", "removes")
