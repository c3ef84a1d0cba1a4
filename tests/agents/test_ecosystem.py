"""The Mesa model as Mesa's users meet it."""

import copy
import gc
import math
import pickle
import weakref

import mesa
import numpy as np
import pytest

import abm
from abm.agents import Animal, Ecosystem
from tests.sampling import assert_moments, births, deaths, model

every_method = pytest.mark.parametrize("method", ["exact", "tau"])


def refuge(method="exact", rng=1, **options):
    return Ecosystem("refuge", method, rng, **{"size": 50, "until": 2, "points": 5, **options})


def table(ecosystem):
    return ecosystem.datacollector.get_model_vars_dataframe()


def frail(count=400, **more):
    """Animals die at the rate m * p."""
    return model(
        {"death": deaths("m * p", "prey")},
        {
            "safe": {"species": "prey", "count": count, "p": 0},
            "bold": {"species": "prey", "count": 0, "p": 1},
        },
        species={"prey": {"traits": {"p": [0, 1]}}},
        parameters={"m": 1},
        until=3,
        points=4,
        **more,
    )


@every_method
def test_each_step_is_one_sampling_interval(method):
    ecosystem = refuge(method)
    assert isinstance(ecosystem, mesa.Model)
    ecosystem.run_model()
    assert (ecosystem.steps, ecosystem.now, ecosystem.stop_reason) == (4, 2, "until")
    assert list(table(ecosystem)) == ["time", "resident", "mutant", "predator"]
    assert list(table(ecosystem)["time"]) == [0, 0.5, 1, 1.5, 2]
    for name, count in ecosystem.agents.groupby("population").count().items():
        assert table(ecosystem)[name].iloc[-1] == ecosystem.density(name) == count / 50
    ecosystem.step()
    assert ecosystem.now == 2.5


def test_a_seed_decides_the_run():
    runs = [refuge(rng=1), refuge(rng=np.int64(1)), refuge(rng=None, seed=1), refuge(rng=2)]
    for each in runs:
        each.run_model()
    assert [table(each).equals(table(runs[0])) for each in runs] == [True, True, True, False]


class Recorded(Animal):
    def __init__(self, model, population, **traits):
        super().__init__(model, population, **traits)
        self.meals = 0
        model.everybody[self.unique_id] = self

    def on_birth(self, parent):
        assert parent.died is None
        assert (self.parent, self.born) == (parent.unique_id, self.model.now)

    def on_kill(self, victim):
        assert self.died is None
        assert victim.died == self.model.now
        self.meals += 1

    def on_death(self, cause, killer):
        assert not hasattr(self, "cause")
        self.cause, self.killer = cause, killer


class Recording(Ecosystem):
    def __init__(self, *arguments, **options):
        self.everybody = {}
        super().__init__(*arguments, agent_class=Recorded, **options)


@every_method
@pytest.mark.parametrize("preset", [None, "evolving"])
def test_lives_add_up(method, preset):
    ecosystem = Recording("refuge", method, 1, preset=preset, size=1500, until=1, points=5)
    ecosystem.run_model()
    animals = ecosystem.everybody.values()
    for _, row in table(ecosystem).iterrows():
        alive = [each for each in animals if each.born <= row["time"] < (each.died or math.inf)]
        assert len(alive) == round(1500 * row.iloc[1:].sum())
    killed = [each for each in animals if each.died and each.cause == "predation"]
    assert len(killed) == sum(each.meals for each in animals) > 500
    assert {each.killer.species for each in killed} == {"predator"}
    assert set(ecosystem.agents) == {each for each in animals if each.died is None}


def test_classes_can_differ_by_species_and_population():
    class Prey(Animal): ...

    class Mutant(Prey): ...

    ecosystem = refuge(agent_class={"prey": Prey, "mutant": Mutant})
    ecosystem.step()
    found = {(each.population, type(each)) for each in ecosystem.agents}
    assert found == {("resident", Prey), ("mutant", Mutant), ("predator", Animal)}


def survivors(change, seeds=30):
    found = []
    for seed in range(seeds):
        ecosystem = Ecosystem(frail(), rng=seed)
        ecosystem.step()
        change(ecosystem)
        ecosystem.step()
        found.append(len(ecosystem.agents))
    return found


def _add(ecosystem):
    ecosystem.remove_all_agents()
    Animal.create_agents(ecosystem, 400, "bold")


def _raise_parameter(ecosystem):
    ecosystem.agents.set("p", 0.25)
    ecosystem.parameters["m"] = 4


@pytest.mark.parametrize(
    "change",
    [
        _add,
        _raise_parameter,
        lambda ecosystem: ecosystem.agents.set("population", "bold"),
        lambda ecosystem: ecosystem.agents.do(lambda each: each.traits.update(p=1)),
    ],
)
def test_rates_follow_changes_between_steps(change):
    chance = math.exp(-1)
    assert_moments(survivors(change), 400 * chance, 400 * chance * (1 - chance))


def test_a_trait_changed_on_one_animal_affects_it_alone():
    ecosystem = Ecosystem(frail(), rng=1, m=50)
    chosen = ecosystem.agents[7]
    chosen.traits["p"] = 1
    assert (chosen.p, chosen.population, ecosystem.agents[8].traits) == (1, "safe", {"p": 0})
    ecosystem.step()
    assert chosen.died is not None
    assert len(ecosystem.agents) == 399


@every_method
def test_hooks_may_change_anything(method):
    class Meddler(Animal):
        def on_kill(self, victim):
            self.remove()

        def on_birth(self, parent):
            if self.species == "prey" and self.random.random() < 0.01:
                self.p = self.random.random()
                self.model.parameters["K"] = 1 + self.p

    ecosystem = refuge(method, agent_class=Meddler, size=1500, until=0.5)
    ecosystem.run_model()
    for name, count in ecosystem.agents.groupby("population").count().items():
        assert ecosystem.density(name) == count / 1500
    assert len(set(ecosystem.agents.select(lambda each: each.species == "prey").get("p"))) > 5


def test_an_animal_that_moves_stays_the_same_individual():
    scenario = model(
        {"grow": {"actor": "young", "rate": 50, "becomes": "adult"}},
        {"young": {"count": 5, "weight": 1}, "adult": {"count": 0, "weight": 3}},
        species={name: {"traits": {"weight": [0, 5]}} for name in ("young", "adult")},
    )
    ecosystem = Ecosystem(scenario, rng=1)
    ecosystem.agents[0].weight = 2
    ecosystem.step()
    found = ecosystem.agents.get(["unique_id", "species", "weight"])
    assert found == [[number, "adult", 3] for number in range(1, 6)]


def test_rules_are_read_as_they_stand_and_cannot_be_set():
    scenario = frail(10).set({"safe.p": "safe / 100"})
    ecosystem = Ecosystem(scenario, rng=1)
    animal = ecosystem.agents[0]
    assert animal.p == 0.1
    Animal.create_agents(ecosystem, 10, "safe")
    assert animal.traits == {"p": 0.2}
    with pytest.raises(abm.InputError, match="follows a rule"):
        animal.p = 0.5


def test_shares_change_together():
    scenario = model(
        {"death": deaths("a")},
        {"x": {"count": 1, "a": 0.5, "b": 0.5}},
        species={"x": {"traits": {"a": [0, 1], "b": [0, 1]}, "shares": ["a", "b"]}},
    )
    (animal,) = Ecosystem(scenario).agents
    with pytest.raises(abm.InputError, match="together"):
        animal.a = 0.25
    animal.traits.update(a=0.25, b=0.75)
    assert animal.traits == {"a": 0.25, "b": 0.75}


def test_a_trait_name_stays_free_in_other_species():
    predator = refuge().agents.select(lambda each: each.species == "predator")[0]
    assert not hasattr(predator, "p")
    predator.p = "anything"
    assert (predator.p, predator.traits) == ("anything", {})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: refuge("ode"), "exact"),
        (lambda: refuge(rng=-1), "rng"),
        (lambda: refuge(KK=1), 'Did you mean "K"'),
        (lambda: refuge(agent_class=int), "subclass of Animal"),
        (lambda: refuge(agent_class={"pray": Animal}), 'Did you mean "prey"'),
        (lambda: Animal(refuge(), "mutants"), 'Did you mean "mutant"'),
        (lambda: Animal(refuge(), "mutant", q=1), "no trait"),
        (lambda: Animal(refuge(), "mutant", p=math.nan), r"\[0, 1\]"),
        (lambda: refuge().parameters.update(size=3), "unknown parameter"),
        (lambda: refuge().parameters.update(mutation_chance=2), "from 0 to 1"),
        (lambda: refuge().density("pray"), 'Did you mean "prey"'),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(abm.InputError, match=message):
        mistake()


def test_interventions_act_on_the_animals_and_parameters_as_they_stand():
    causes = []

    class Culled(Animal):
        def on_death(self, cause, killer):
            causes.append(cause)

    interventions = [
        {"at": 1, "set": {"safe": {"count": 30}}},
        {"at": 2, "add": {"safe": {"count": -50}, "m": 1}},
    ]
    ecosystem = Ecosystem(frail(40, interventions=interventions), agent_class=Culled)
    ecosystem.parameters["m"] = 5
    ecosystem.run_model()
    assert list(table(ecosystem)["safe"]) == [40, 30, 0, 0]
    assert causes == ["intervention"] * 40
    assert ecosystem.parameters == {"m": 6}


def test_mutation_can_be_switched_on():
    ecosystem = refuge()
    ecosystem.parameters["mutation_chance"] = 1
    ecosystem.step()
    young = ecosystem.agents.select(lambda each: each.species == "prey" and each.born > 0)
    assert len(set(young.get("p"))) == len(young) > 10


@every_method
@pytest.mark.parametrize("offspring", [1, 1e12])
def test_an_explosion_stops_at_the_cap(method, offspring):
    events = {"birth": {"actor": "x", "rate": 2, "offspring": offspring}, "death": deaths(1)}
    ecosystem = Ecosystem(model(events, {"x": 50}, until=100, run={"cap": 3000}), method, 1)
    with pytest.warns(abm.ModelWarning, match="cap"):
        ecosystem.run_model()
    assert ecosystem.stop_reason == "cap"
    assert table(ecosystem)["time"].iloc[-1] == ecosystem.now < 10
    assert 3000 < len(ecosystem.agents) < 3100


def test_more_agents_than_memory_holds_are_refused():
    with pytest.raises(abm.SimulationError, match="memory"):
        refuge(size=1e12)


def test_users_reporters_are_collected():
    ecosystem = Ecosystem(
        frail(2),
        model_reporters={"animals": lambda model: len(model.agents), "values": "parameters"},
        agent_reporters={"p": "p", "traits": "traits"},
        m=0,
    )
    ecosystem.agents[0].p = 0.5
    ecosystem.parameters["m"] = 1e-12
    ecosystem.step()
    assert list(table(ecosystem)["animals"]) == [2, 2]
    assert list(table(ecosystem)["values"]) == [{"m": 0}, {"m": 1e-12}]
    agents = ecosystem.datacollector.get_agent_vars_dataframe()
    assert list(agents["p"]) == [each["p"] for each in agents["traits"]] == [0, 0, 0.5, 0]


def test_a_population_called_time_keeps_its_column():
    ecosystem = Ecosystem(model({"death": deaths(1, "time")}, {"time": 3}))
    assert table(ecosystem).iloc[0].to_dict() == {"time": 0, "time (density)": 3}


@pytest.mark.parametrize("processes", [1, pytest.param(2, marks=pytest.mark.verify)])
def test_batch_run_reports_the_last_sample(processes):
    scenario = abm.load("refuge").set({"size": 50, "until": 2, "points": 5})
    parameters = {"scenario": scenario, "K": [1, 2], "mutant.p": 0.7, "seed": [1, 2]}
    rows = mesa.batch_run(Ecosystem, parameters, processes, display_progress=False)
    assert len(rows) == 4
    for row in rows:
        alone = refuge(rng=row["seed"], K=row["K"], set={"mutant.p": 0.7})
        alone.run_model()
        assert (row["time"], row["resident"]) == (2, alone.density("resident"))


def test_discarded_models_are_freed_and_other_agents_get_their_own_ids():
    ecosystem = refuge(preset="evolving")
    mesa.Agent(ecosystem)
    ecosystem.step()
    assert len(set(ecosystem.agents.get("unique_id"))) == len(ecosystem.agents)
    reference = weakref.ref(ecosystem)
    del ecosystem
    gc.collect()
    assert reference() is None


def test_the_dead_are_freed():
    ecosystem = Ecosystem(
        model({"b": births(1), "d": deaths("x / 20")}, {"x": 20}, until=30), rng=1
    )
    founders = [weakref.ref(each) for each in ecosystem.agents]
    ecosystem.step()
    assert len(ecosystem.agents) > 0
    assert not any(each() for each in founders)


@every_method
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_goes_on_as_the_original_does(method, clone):
    original = refuge(method, preset="evolving")
    original.step()
    duplicate = clone(original)
    for each in (original, duplicate):
        each.run_model()
    assert table(duplicate).equals(table(original))
