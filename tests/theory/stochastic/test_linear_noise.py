import numpy as np
import pytest

import abm
from tests.theory.models import dies, harvested, lone, quietly, scenario


def spread(model, times):
    """By time and population, at some multiples of a half; and the notes."""
    result = quietly(abm.run, model, until=times[-1], points=round(2 * times[-1]) + 1)
    found = np.array([each["sd_theory"] for each in result.populations.values()], float).T
    return found[[result.time.index(time) for time in times]], " ".join(result.notes)


def variances(model, times):
    return spread(model, times)[0] ** 2


def test_the_reference_equilibrium():
    model = abm.load("refuge").set({"mutant.density": 0})
    assert 1000 * variances(model, [0, 100]) == pytest.approx(
        np.array([[0, 0, 0], [8, 0, 2.5]]), abs=1e-6
    )


@pytest.mark.parametrize("litter", [1, 2.5])
def test_it_is_exact_for_births_and_deaths(litter):
    times, growth = np.linspace(0, 2, 5), 2 * litter - 1
    noise = 2 * (litter**2 + (litter % 1) * (1 - litter % 1)) + 1
    expected = 50 * noise / growth * np.exp(growth * times) * np.expm1(growth * times)
    model = lone(2, 1, litter, start={"count": 50}, until=2)
    assert variances(model, times)[:, 0] == pytest.approx(expected, rel=1e-6)


def test_arrivals_that_change_with_time_fill_an_empty_population():
    model = scenario({"arrival": {"rate": "2 * t", "into": "x"}}, {"x": {"count": 0}}, until=3)
    assert variances(model, [0, 1, 3])[:, 0] == pytest.approx([0, 1, 9], rel=1e-6)


def test_a_short_pulse_is_not_missed():
    model = lone(0, "if(t > 0.45 and t < 0.475, 40, 0)", start={"count": 100}, until=1)
    assert variances(model, [1])[0, 0] == pytest.approx(100 / np.e * (1 - 1 / np.e), rel=1e-5)


def test_entries_keep_the_spread_and_setting_a_count_clears_it():
    later = [{"at": 2, "add": {"x.count": 30}}, {"at": 3, "set": {"x.count": 20}}]
    model = scenario(
        {"death": dies("x", 1)}, {"x": {"count": 100, "enters": 1}}, until=4, interventions=later
    )

    def binomial(count, age):
        return count * np.exp(-age) * -np.expm1(-age)

    expected = [0, binomial(100, 1), binomial(100, 1.5) + binomial(30, 0.5), 0, binomial(20, 1)]
    assert variances(model, [0.5, 2, 2.5, 3, 4])[:, 0] == pytest.approx(expected, rel=1e-6)


def test_a_cull_that_leaves_nobody_leaves_no_spread():
    cull = [{"at": 1, "add": {"x.count": -1000}}]
    model = scenario({"death": dies("x", 1)}, {"x": {"count": 100}}, interventions=cull)
    assert variances(model, [1, 2])[:, 0].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("name", "preset"), [("ideal-free", "lagged"), ("ideal-free-3", None), ("mobility", None)]
)
def test_it_matches_replicates(name, preset):
    model = abm.load(name, preset=preset).set({"until": 2, "points": 3, "size": 1000})
    if preset:
        model = model.set({"mutant.enters": 0, "resident.density": 0.5})
    replicates = 1000
    result = abm.run(model, replicates=replicates, seed=1, workers=1)
    for each in result.populations.values():
        assert each["sd"] == pytest.approx(each["sd_theory"], rel=4 / np.sqrt(2 * replicates))


@pytest.mark.parametrize("name", ["patch-choice", "diet-choice", "activity-game"])
def test_it_declines_at_a_switching_surface(name):
    found, note = spread(abm.load(name), [0, 20])
    assert np.isnan(found).all()
    assert "switching surface" in note


def test_it_ends_where_a_population_runs_out():
    found, note = spread(harvested().set({"H": 8}), [0, 0.5, 10])
    assert np.isnan(found[:, 0]).tolist() == [False, False, True]
    assert "ends at" in note
