"""`invade` and `extinction` under interventions whose times or amounts only a run decides."""

import math

import pytest

import abm
from tests.sampling import COMPILED, assert_estimate, births, deaths, model, simulate

MUTANT = {"count": 1, "mutant": True}
LIVES = {"birth": births(2), "death": deaths(1)}
TRIGGERED = {
    "rate": {"rate": 0.1, "survive": {"x": 0.5}},
    "when": {"when": "x > 30", "add": {"x.count": "-x / 2"}},
    "draw": {"every": 2, "survive": {"x": "uniform(0.5, 1)"}},
    "formula": {"every": 2, "set": {"x.count": "0.7 * x"}},
}


@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
@pytest.mark.parametrize("name", TRIGGERED)
@pytest.mark.parametrize("rare", [False, pytest.param(True, marks=pytest.mark.verify)])
def test_both_commands_answer_and_theory_gives_its_reason(name, rare):
    scenario = model(LIVES, {"x": MUTANT}, interventions=[TRIGGERED[name]], until=5)
    options = {"replicates": 500, "seed": 1, "workers": 1, "rare": rare, "theory": True}
    invaded, lost = abm.invade(scenario, target=20, **options), abm.extinction(scenario, **options)
    for result in (invaded, lost):
        assert 0.2 < result.probability < 0.8
        assert "could not be worked out" not in " ".join(result.notes)
    assert invaded.theory["branching"] is None
    assert not [note for note in invaded.notes if "could bring" in note or "are brought" in note]


@pytest.mark.parametrize("engine", COMPILED)
def test_mutants_brought_by_a_formula_are_waited_for(engine):
    populations = {"x": MUTANT | {"count": 0}, "y": 20}
    release = {"at": 3, "add": {"x.count": "y / 10"}}
    scenario = model(LIVES, populations, interventions=[release], until=100)
    found = simulate(abm.invade, engine, scenario, 2000, target=10)
    assert_estimate(found, (1 - 2**-2) / (1 - 2**-10))
    assert "No replicate counts as lost before t = 3." in " ".join(found.notes)


def test_catastrophes_at_random_end_a_population():
    catastrophe = {"rate": 0.5, "survive": {"x": 0}}
    scenario = model({"birth": births(1)}, {"x": 3}, interventions=[catastrophe], until=2)
    assert_estimate(simulate(abm.extinction, "exact", scenario, 4000), 1 - 1 / math.e)


def test_mutants_that_come_at_no_set_time_are_named():
    arrival = {"rate": 1, "add": {"x.count": 1}}
    scenario = model(LIVES, {"x": MUTANT}, interventions=[arrival], until=100)
    notes = simulate(abm.invade, "exact", scenario, 10, target=10).notes
    assert "though interventions.1 could bring more" in " ".join(notes)


def test_the_long_run_takes_a_formula_set_at_the_start():
    def halved(value):
        events = {"birth": births(2), "death": deaths("d")}
        change = {"at": 0, "set": {"d": value}}
        scenario = model(events, {"x": MUTANT}, interventions=[change], parameters={"d": 1})
        return abm.stability(scenario)

    assert halved("d / 2").invasion["fitness"]["x"] == pytest.approx(1.5)
    assert "leaves out" not in " ".join(halved("d / 2").notes)
    assert "leaves out interventions.1." in " ".join(halved("x / 2").notes)


def test_a_formula_among_the_sampling_times_is_named():
    with pytest.raises(abm.InputError, match='not one with "k"'):
        abm.load("lotka-volterra").set({"run.times": ["k", 3]})
