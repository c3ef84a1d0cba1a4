"""The mean field through interventions of every kind, against closed forms."""

import math

import numpy as np
import pytest

import abm
from tests.sampling import births, deaths, densities, model, shared


def growing(*interventions, start=1, until=1, points=2, rate="r", **tables):
    return model(
        {"birth": births(rate)},
        {"x": {"density": start}},
        until=until,
        points=points,
        size=1000,
        parameters={"r": 1},
        interventions=[*interventions],
        **tables,
    )


def test_the_examples():
    cull, transfers = (abm.load(shared(f"examples/{name}.toml")) for name in ("cull", "transfers"))
    assert densities(cull)[-1, 0] == pytest.approx(5 * math.e / 1.6**2, rel=1e-9)
    assert densities(cull).max() < 8
    assert densities(transfers)[-1, 0] == pytest.approx(math.exp(12) / 1e4, rel=1e-9)


@pytest.mark.parametrize("condition", ["x >= 2", "x > 2", "x == 2", "abs(x - 2) < 1e-9"])
def test_a_cull_comes_at_the_very_time(condition):
    scenario = growing({"when": condition, "survive": {"x": 0.5}}, until=3, points=31)
    expected = np.exp(np.linspace(0, 3, 31) % math.log(2))
    assert densities(scenario)[:, 0] == pytest.approx(expected, rel=1e-8)


def test_once_and_true_at_the_start():
    scenario = growing({"when": "x >= 1", "once": True, "set": {"x.density": "x / 2"}}, until=2)
    assert densities(scenario)[:, 0] == pytest.approx([0.5, 0.5 * math.exp(2)])


def test_a_condition_on_time_and_density():
    """It grows from 1 until it meets the falling line exp(3 - 2t), at t = 1."""
    scenario = growing({"when": "x > exp(3 - 2 * t)", "set": {"r": 0}}, until=5)
    assert densities(scenario)[-1, 0] == pytest.approx(math.e, rel=1e-9)


def test_a_peak_that_only_just_passes_the_threshold():
    """The log density is t - t^2 / 2, whose peak is 1/2."""
    events = {"birth": births(1), "death": deaths("t")}
    cull = {"when": "log(x) > 0.5 - 1e-7", "survive": {"x": 0.1}}
    scenario = model(events, {"x": 1}, until=2, interventions=[cull])
    assert densities(scenario)[-1, 0] == pytest.approx(0.1, rel=1e-8)


def test_a_dwindling_population_is_never_taken_for_lost():
    restock = {"when": "x <= 0", "set": {"x.count": 5}}
    scenario = model({"death": deaths(1000)}, {"x": 1}, until=1, points=50, interventions=[restock])
    assert densities(scenario)[1:].max() < 1e-8


def test_a_harvest_that_empties_it_is_seen():
    events = {"harvest": {"victim": "x", "rate": "if(x > 0, 2 / x, 0)"}}
    restock = {"when": "x <= 0", "set": {"x.count": 5}}
    scenario = model(events, {"x": 5}, until=3, interventions=[restock])
    assert densities(scenario)[-1, 0] == pytest.approx(4, rel=1e-6)


def test_formulas_read_the_state_before():
    dose = {"every": 0.5, "set": {"r": "r / 2"}, "add": {"x.density": "r * x"}}
    expected = math.exp(0.5) * 2 * math.exp(0.25) * 1.5
    assert densities(growing(dose))[-1, 0] == pytest.approx(expected, rel=1e-9)


def test_two_triggers_on_one_threshold_are_named():
    events = {"birth": births("r"), "death": deaths(1)}
    both = [{"when": "x > 2", "set": {"r": 0}}, {"when": "x < 2", "set": {"r": 2}}]
    scenario = model(events, {"x": 1}, until=5, parameters={"r": 2}, interventions=both)
    with pytest.raises(abm.SimulationError, match=r"interventions\.1.*interventions\.2"):
        densities(scenario)


@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
@pytest.mark.parametrize("trigger", [{"when": "x > 4"}, {"rate": 1}])
def test_rare_chances_under_any_trigger(trigger):
    """The intervention changes a parameter that nothing reads, so the chance is a walk's."""
    scenario = model(
        {"birth": births(1), "death": deaths(2)},
        {"x": {"count": 1, "mutant": True}},
        until=200,
        parameters={"idle": 0},
        interventions=[trigger | {"add": {"idle": 1}}],
    )
    result = abm.invade(scenario, target=12, rare=True, seed=1, workers=1)
    low, high = result.interval
    assert abs(result.probability - 1 / (2**12 - 1)) < high - low < 1e-3
