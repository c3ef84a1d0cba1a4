"""What is particular to the Mesa model under triggers. test_triggers.py has the rest."""

import copy

import pytest

from abm.agents import Animal, Ecosystem
from tests import loops
from tests.sampling import births, deaths, model, sample


def finished(ecosystem):
    while ecosystem.running:
        ecosystem.step()
    return ecosystem.datacollector.model_vars


def stormy():
    interventions = [
        {"rate": "k", "add": {"storms.count": "uniform(0, 9)"}, "set": {"k": "uniform(2, 6)"}},
        {"rate": "4 + 3 * sin(5 * t)", "add": {"floods.count": 1}},
    ]
    populations = {"x": 20, "storms": 0, "floods": 0}
    return model(
        {"death": deaths(1)},
        populations,
        interventions=interventions,
        parameters={"k": 3},
        until=4,
        points=21,
    )


@pytest.mark.parametrize("method", ["exact", "tau"])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_seed_brings_the_weather_of_its_first_replicate(method, seed):
    expected = sample("exact", stormy(), 1, seed)[0]
    found = finished(Ecosystem(stormy(), method, seed))
    assert [found["storms"], found["floods"]] == expected.T[1:].tolist()
    assert expected[-1, 1:].min() > 5


def test_a_copy_goes_on_under_the_same_weather():
    original = Ecosystem(stormy(), rng=1)
    original.step()
    twin = copy.deepcopy(original)
    assert finished(twin) == finished(original)


def test_a_leap_ends_at_the_event_that_sets_off_a_trigger():
    cull = {"when": "x >= 2300", "set": {"x.count": 2000, "seen.count": "max(seen, x)"}}
    scenario = model({"birth": births(1)}, {"x": 2000, "seen": 0}, interventions=[cull])
    with loops.mesa_leaps():
        assert finished(Ecosystem(scenario, "tau", 1))["seen"] == [0, 2300]


def test_a_cull_comes_before_the_cap():
    cull = {"when": "x > 8", "set": {"x.count": 5}}
    scenario = model({"birth": births(5)}, {"x": 5}, interventions=[cull], run={"cap": 8})
    finished(ecosystem := Ecosystem(scenario, rng=1))
    assert ecosystem.stop_reason == "until"


def test_repeats_go_on_when_the_model_is_stepped_past_its_end():
    dose = {"every": 1, "last": 3, "add": {"x.count": 1}}
    ecosystem = Ecosystem(model({"death": deaths(0)}, {"x": 0}, interventions=[dose]), rng=1)
    for _ in range(5):
        ecosystem.step()
    assert ecosystem.datacollector.model_vars["x"] == [0, 1, 2, 3, 3, 3]


def test_what_animals_do_in_their_step_sets_off_triggers():
    class Leaver(Animal):
        def step(self):
            self.remove()

    restock = {"when": "x < 1", "add": {"x.count": 4}}
    scenario = model({"death": deaths(0)}, {"x": 2}, interventions=[restock])
    assert finished(Ecosystem(scenario, rng=1, agent_class=Leaver, step_agents=True))["x"] == [2, 4]
