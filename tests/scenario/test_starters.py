"""What a newcomer meets first: starters, described parameters, and the equations as a function."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import abm


def test_starters_lead_a_grouped_list():
    entries = abm.list()
    assert [each["name"] for each in entries[:2]] == ["lotka-volterra", "rosenzweig-macarthur"]
    groups = [each["group"] for each in entries]
    assert groups == sorted(groups, key=groups.index)


def test_rates_of_change_are_the_textbook_equations():
    prey, predator = state = np.array([[0.0, 0.5, 3.0], [1.0, 2.0, 0.1]])
    eaten = prey * predator / (1 + 2 * prey)
    found = abm.load("rosenzweig-macarthur").set({"K": 9, "h": 2}, K=4).rates_of_change(0, state)
    np.testing.assert_allclose(found, [prey * (1 - prey / 4) - eaten, eaten / 2 - predator / 4])


@pytest.mark.parametrize("name", ["lotka-volterra", "refuge", "ideal-free-3"])
def test_scipy_solves_them_as_the_mean_field(name):
    scenario = abm.load(name).set(until=1)
    field = np.array(
        [p["mean_field"] for p in abm.run(scenario, method="ode").populations.values()]
    )
    found = solve_ivp(scenario.rates_of_change, (0, 1), field[:, 0], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.y[:, -1], field[:, -1], rtol=1e-5)


def test_rates_of_change_say_what_they_need_and_leave_out():
    with pytest.raises(abm.InputError, match=r"needs 2 values \(prey, predator\), not 3"):
        abm.load("lotka-volterra").rates_of_change(0, [1, 1, 1])
    with pytest.warns(abm.ModelWarning, match="late entries"):
        abm.load("diet-choice").rates_of_change(0, [1, 1, 1])


def test_a_parameters_table_survives_settings_and_folders(tmp_path):
    abm.run("rosenzweig-macarthur", set={"K": 7}, method="ode", until=1, out=tmp_path / "run")
    scenario = abm.read(tmp_path / "run").scenario
    tables = scenario.to_dict()
    assert tables["parameters"]["K"] == {
        "value": 7,
        "range": [0.5, 6],
        "about": "carrying capacity",
    }
    assert scenario.parameters["K"] == 7
    assert "carrying capacity (0.5 to 6)" in abm.show(scenario)
    tables["parameters"]["K"] = 7  # the same experiment, so the folder is not refused
    assert abm.run(tables, method="ode", out=tmp_path / "run").scenario == scenario


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"range": [0, 1]}, '"value" is missing'),
        ({"value": "1"}, "r.value: expected a finite number"),
        ({"value": 1, "range": [2, 1]}, "r.range: expected two rising numbers"),
        ({"value": 1, "about": 3}, "r.about: expected text"),
        ({"value": 1, "rnage": [0, 1]}, "range"),
    ],
)
def test_a_faulty_table_is_named(table, message):
    tables = abm.load("lotka-volterra").to_dict()
    tables["parameters"]["r"] = table
    with pytest.raises(abm.InputError, match=message):
        abm.Scenario(tables)


def test_notes_on_theory_are_printed_only_when_it_is_asked_for():
    options = {"size": 20, "until": 12, "replicates": 2, "seed": 1}
    plain, asked = (abm.run("lotka-volterra", theory=each, **options) for each in (None, True))
    (note,) = plain.notes
    assert "rough" in note
    assert note in str(asked)
    assert "sd in theory" in str(asked)
    assert "Note" not in str(plain)
    assert "theory" not in str(plain)
