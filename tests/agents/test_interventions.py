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


def test_leaps_follow_the_weather_of_the_compiled_engines():
    spells = {"rate": 6, "set": {"b": "uniform(0, 2)"}, "add": {"spells.count": "floor(1000 * t)"}}
    scenario = model(
        {"birth": births("b"), "death": deaths(1)},
        {"x": 10_000, "spells": 0},
        interventions=[spells],
        parameters={"b": 2},
        points=6,
    )
    expected = sample("exact", scenario, 1)[0]
    with loops.mesa_leaps():
        found = finished(Ecosystem(scenario, "tau", 1))
    assert found["spells"] == expected[:, 1].tolist()
    assert found["spells"][-1] > 0
    # The log count gains a variance of (b + 1) / x, or at most 5e-4, in each of the two runs.
    assert found["x"] == pytest.approx(expected[:, 0], rel=4 * (2 * 5e-4) ** 0.5)


def test_a_leap_ends_when_time_alone_sets_off_a_trigger():
    mark = {"when": "t^2 > 0.5", "set": {"clock.count": "1000 * t"}}
    scenario = model({"birth": births(1)}, {"x": 3000, "clock": 0}, interventions=[mark])
    with loops.mesa_leaps():
        assert finished(Ecosystem(scenario, "tau", 1))["clock"] == [0, 707]
