import itertools

import numpy as np
import pytest
from scipy.linalg import expm

import abm
from tests.sampling import densities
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


def fitness(model):
    return invasion(model).theory["fitness"]


def test_at_an_equilibrium():
    model = abm.load("refuge").set({"resident.p": 0.9, "mutant.p": 0.5})
    rest = abm.stability(model).resident["densities"]
    assert [rest["resident"], rest["predator"]] == pytest.approx([1.111111, 1.098765], abs=1e-6)
    assert fitness(model) == pytest.approx(0.395062, abs=1e-6)
    assert fitness(abm.load("prey-games")) == pytest.approx(0.027219, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "settings", "resident", "mutant"),
    [
        ("refuge", {"n": 1, "rR": 0.2, "predator.density": 2}, 0, 1),
        pytest.param("diet-choice", {"mutant.enters": 0}, 1, 2, marks=pytest.mark.verify),
        ("patch-choice", {"resident.v": "optimal(softness=0.05)"}, 2, 3),
    ],
)
@pytest.mark.filterwarnings("ignore:.*rounds to nobody")
def test_on_a_cycle_it_is_the_growth_of_a_very_rare_mutant(name, settings, resident, mutant):
    model = abm.load(name).set(settings)
    found = fitness(model)
    rare = model.set({"mutant.density": 1e-200, "until": 900, "points": 4501, "size": 1e9})
    times = np.linspace(300, 900, 3001)
    ratio = np.diff(np.log(densities(rare)[1500:, [resident, mutant]])).ravel()
    slope, swing = np.polyfit(times, ratio, 1)[0], np.ptp(ratio - found * times)
    assert found == pytest.approx(slope, abs=swing / 2000 + 1e-5)


@pytest.mark.parametrize("name", ["patch-choice", "habitat-game", "activity-game"])
def test_mutants_are_neutral_where_residents_slide(name):
    assert fitness(abm.load(name)) == 0


def lotka_volterra(risk):
    events = {
        "birth": born("prey", 1),
        "kill": born("predator", 1, 0.5, victim="prey"),
        "death": dies("predator", 0.5),
        "rival_birth": born("rival", "2 * prey"),
        "rival_death": dies("rival", risk),
    }
    populations = {"prey": {"density": 3}, "predator": {"density": 1}}
    return scenario(events, populations | {"rival": {"count": 1, "mutant": True}})


def test_on_a_neutral_cycle_averages_are_the_equilibrium():
    assert fitness(lotka_volterra("1.5 * predator")) == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("phase", [0, 0.3])
def test_settling_on_a_cycle_gives_a_point_of_it(phase):
    # Only from a point of the cycle is one period's growth that of the long run.
    cycle = rosenzweig_macarthur().set({"K": 3})
    period, tables = abm.stability(cycle).resident["attractor"]["period"], cycle.to_dict()
    model = scenario(
        tables["events"] | {"tally": born("x", "0.01 * (prey + 3 * predator)")},
        tables["populations"] | {"x": {"count": 1, "mutant": True}},
        {"K": 3},
        until=period,
    )
    found = invasion(model, settle=True, phase=phase, size=1e4)
    growth = np.log(found.expected["count"].iloc[-1]) / period
    assert growth == pytest.approx(found.theory["fitness"], rel=1e-5)
    assert any("cycle" in note for note in found.notes)


def test_settling_is_refused_where_there_is_no_attractor():
    events = {"birth": born("resident", 1), "death": dies("x", "resident")}
    model = scenario(events, {"resident": {"count": 1}, "x": {"count": 1}})
    with pytest.raises(abm.InputError, match="without bound"):
        invasion(model, mutant="x", settle=True)


def test_stages_grow_at_the_dominant_eigenvalue():
    expected = np.linalg.eigvals([[-0.8, 2], [0.5, -0.4]]).max()
    assert fitness(stages()) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("length", [3, 6, 9])
def test_a_long_life_cycle_grows_as_one(length):
    # Each stage lasts 1 on average, and the last leaves two of the first: (1 + r)^length = 2.
    names = [f"stage{i}" for i in range(length)]
    events = {a: {"actor": a, "rate": 1, "becomes": b} for a, b in itertools.pairwise(names)}
    events["spawning"] = born(names[-1], 1, 2, into=names[0], dies=True)
    model = scenario(events, {name: {"species": "x", "count": 1, "mutant": True} for name in names})
    assert fitness(model) == pytest.approx(2 ** (1 / length) - 1)


def test_stages_in_seasons_grow_at_the_floquet_exponent():
    model = stages("if(sin(2 * pi * t / 5) > 0.5, 2 * b, 0)")
    summer, winter = (np.array([[-0.8, birth], [0.5, -0.4]]) for birth in (4, 0))
    year = expm(summer * 5 / 3) @ expm(winter * 10 / 3)
    assert fitness(model) == pytest.approx(np.log(np.linalg.eigvals(year).max()) / 5)


def test_seasons_of_two_periods_average_out():
    model = lone("2 + sin(2 * t) * cos(3 * t)", "1 + sin(t)^2")
    assert fitness(model) == pytest.approx(0.5, abs=1e-9)


def test_an_infection_spreads_without_being_the_actor():
    events = {
        "infection": {"actor": "S", "rate": "3 * I / host", "becomes": "I"},
        "recovery": {"actor": "I", "rate": 1, "becomes": "S"},
    }
    hosts = {
        "S": {"species": "host", "count": 99},
        "I": {"species": "host", "count": 1, "mutant": True},
    }
    assert fitness(scenario(events, hosts)) == pytest.approx(2)


def test_a_missing_species_is_judged_when_rare_not_when_absent():
    model = lone(2, "if(x > 0, 0.5, 0)")
    assert fitness(model) == pytest.approx(1.5)


def two_sexes():
    mating = "if(bird > 0, 2 * male / bird, 0)"
    events = {
        "sons": born("female", mating, into="male"),
        "daughters": born("female", mating),
        "death": dies("bird", 0.5),
    }
    each = {"species": "bird", "count": 1, "mutant": True}
    return scenario(events, {"female": each, "male": each})


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: lone("t", 1), "never repeat"),
        (lambda: lone(2, "x^-0.5"), "no limit"),
        (two_sexes, "own mix"),
        (lambda: abm.load("diet-choice").set({"resident.density": 0}), "without bound"),
        (
            lambda: scenario(
                {"in": {"rate": 1, "into": "x"}, "out": dies("x", 1)},
                {"x": {"count": 1, "mutant": True}},
            ),
            "arriving",
        ),
    ],
)
def test_it_declines_with_the_reason(model, reason):
    assert_declined(invasion(model()), "fitness", reason)
