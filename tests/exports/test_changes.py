"""Triggers, actions and a run's times, as `show` prints them and as SBML carries them."""

import re

import numpy as np
import pytest

import abm
from tests.exports.test_sbml import exported, gillespie, runner  # noqa: F401
from tests.sampling import assert_moments, births, deaths, densities, model
from tests.test_measures import MEASURES, dwindling
from tests.test_triggers import EXAMPLES, acted_on, cull, culled_mean

NOT_FOR_SBML = {"survival comes last", "brief spells"}  # its solvers step over a brief spell


@pytest.mark.parametrize("name", sorted(EXAMPLES.keys() - NOT_FOR_SBML))
def test_sbml_fires_what_we_fire(name, exported):  # noqa: F811
    interventions, expected = EXAMPLES[name]
    parameters = {"k": 2} if "'k'" in str(interventions) else {}
    scenario = acted_on(*interventions, parameters=parameters, until=4)
    found = np.array(runner(exported(scenario)).simulate(0, 4.01, 402))[1::100, 0]
    assert found.tolist() == expected


def test_sbml_follows_our_mean_field_from_a_late_start(exported):  # noqa: F811
    scenario = model(
        {"birth": births("r * (1 + sin(t))"), "death": deaths(0.1, "y")},
        {"x": {"density": 1}, "y": {"density": 0.2, "enters": 11.1, "replaces": "x"}},
        parameters={"r": 0.5},
        interventions=[
            {
                "when": "x > 2 and y > 0",
                "set": {"x.density": "x / 2"},
                "add": {"y.count": "1e3 * x"},
            },
            {"every": 1.7, "set": {"r": "r + y / t"}},
        ],
        size=1e4,
        until=16,
        points=7,
        run={"start": 10},
    )
    # Whole counts and the solver's default tolerance make the gap. A tight one hangs it here.
    found = np.array(runner(exported(scenario)).simulate(0, 6, 7)) / 1e4
    assert found == pytest.approx(densities(scenario), 5e-3)


def test_sbml_carries_measures_and_tallies(exported):  # noqa: F811
    scenario = dwindling(1000, interventions=[{"when": "eaten >= 0.5", "set": {"d": 0}}])
    found = runner(exported(scenario)).simulate(0, 0.5, 3, [*MEASURES, "tally_hunger"])
    ours = abm.run(scenario, method="ode").measures
    for name in MEASURES:
        assert found[name][1:] == pytest.approx(ours[name]["mean_field"][1:], 1e-4)
    assert 500 / (500 + found["tally_hunger"][-1]) == pytest.approx(found["share"][-1])


def test_sbml_culls_under_noise(exported):  # noqa: F811
    found = gillespie(exported(cull(5, 8)), cull(5, 8), 2000)
    assert found.max() == 7
    assert_moments(found, culled_mean(5, 8))


@pytest.mark.parametrize(
    ("intervention", "field"),
    [
        ({"rate": 1, "add": {"x.count": 1}}, "rate"),
        ({"at": 1, "survive": {"x": 0.5}}, "survive"),
        ({"at": 1, "add": {"x.count": "uniform(0, 3)"}}, "add.x"),
        ({"every": 1e-5, "add": {"x.count": 1}}, "every"),
    ],
)
def test_sbml_refuses_the_rest_by_name(intervention, field, tmp_path):
    with pytest.raises(abm.InputError, match=re.escape(f"interventions.1.{field}: ") + ".*SBML"):
        abm.export(acted_on(intervention), tmp_path / "model.xml")
    assert not [*tmp_path.iterdir()]


def test_show_prints_every_trigger_and_action():
    scenario = model(
        {"death": deaths("k")},
        {"x": 5, "y": {"count": "k", "replaces": "x"}},
        parameters={"k": 2},
        interventions=[
            {"every": "k", "last": 7, "survive": {"x": "1 / k"}},
            {"when": "x < 2", "once": True, "add": {"x.density": "normal(3, 1)"}},
            {"when": "y > x", "set": {"k": "-k", "y.count": 1}},
            {"rate": "k * x", "add": {"k": 1}},
        ],
        until=9,
        run={"start": 1},
    )
    text = abm.show(scenario, set={"run.times": [1, 2.5, 9]})
    for words in (
        "every 2 from t = 3 to 7, each x survives with chance 1 / k",
        "the first time that x < 2 turns true, add density normal(3, 1) to x",
        "whenever y > x turns true, set k to -k and set y to count 1",
        "at random, at total rate k * x, add 1 to k",
        "(count 2), in place of as many x",
        "start 1, times [1, 2.5, 9]",
    ):
        assert words in text
