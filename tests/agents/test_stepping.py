import warnings

import pytest

import abm
from abm.agents import Animal, Ecosystem

NULL_EVENTS = {
    "species": {"x": {}},
    "populations": {"x": {"count": 6}},
    "run": {"until": 3, "points": 4},
}


class Ageing(Animal):
    age = 0

    def step(self):
        self.age += 1


@pytest.mark.filterwarnings("error::abm.ModelWarning")
def test_animals_step_before_data_are_collected():
    reporters = {"ages": lambda model: sum(model.agents.get("age"))}
    model = Ecosystem(
        NULL_EVENTS, rng=1, agent_class=Ageing, step_agents=True, model_reporters=reporters
    )
    model.run_model()
    assert model.datacollector.model_vars["ages"] == [0, 6, 12, 18]


def test_neither_the_removed_nor_the_new_step_and_the_order_is_random():
    class Usurper(Animal):
        def step(self):
            stepped.append(self.unique_id)
            self.model.agents.select(lambda other: other is not self).do("remove")
            Usurper(self.model, "x")

    stepped = []
    for seed in [*range(8), 0]:
        Ecosystem(NULL_EVENTS, rng=seed, agent_class=Usurper, step_agents=True).step()
    assert len(stepped) == 9
    assert len(set(stepped)) > 1
    assert stepped[0] == stepped[-1]


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_step_that_is_never_called_is_warned_of_once(by_hand):
    with warnings.catch_warnings(record=True, action="always", category=abm.ModelWarning) as caught:
        model = Ecosystem(NULL_EVENTS, rng=1, agent_class=Animal if by_hand else Ageing)
        animal = Ageing(model, "x")
        model.run_model()
    (told,) = (str(each.message) for each in caught if each.category is abm.ModelWarning)
    assert "Ageing.step()" in told
    assert "step_agents=True" in told
    assert animal.age == 0


def test_a_parameter_called_step_agents_goes_in_set():
    events = {"death": {"actor": "x", "rate": "step_agents", "dies": True}}
    tables = NULL_EVENTS | {"parameters": {"step_agents": 1}, "events": events}
    assert Ecosystem(tables, set={"step_agents": 2}).parameters["step_agents"] == 2
    model = Ecosystem(tables, step_agents=3)
    assert (model.parameters["step_agents"], model.step_agents) == (3, False)
    with pytest.raises(abm.InputError, match="True or False"):
        Ecosystem(NULL_EVENTS, step_agents="yes")
