import sys

import numpy as np
import pytest

import abm
from tests.command_line import described
from tests.random_scenarios import random_scenario
from tests.sampling import (
    assert_alike,
    assert_moments,
    births,
    deaths,
    densities,
    model,
    sample,
    without_mutation,
)

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")

REFUSED = ("serial-transfer", "switching-capacity", "blowflies")  # survivors, weather, delays
NAMES = [e["name"] for e in abm.list() if e["group"] != "Space" and e["name"] not in REFUSED]
SMOOTH = ["refuge", "two-prey", "two-prey-refuge", "prey-games", "mobility", "mobility-logit"]
ADVICE = (libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, libsbml.LIBSBML_CAT_MODELING_PRACTICE)


@pytest.fixture
def exported(tmp_path):
    """Export a scenario, check that it is valid, and give its text."""

    def export(scenario):
        text = abm.export(scenario, tmp_path / "model.xml", force=True).read_text("utf-8")
        document = libsbml.readSBMLFromString(text)
        document.checkConsistency()
        found = map(document.getError, range(document.getNumErrors()))
        faults = [e for e in found if not (e.isWarning() and e.getCategory() in ADVICE)]
        assert [fault.getMessage() for fault in faults] == []
        assert document.getLevel() == 3
        return text

    return export


def runner(text):
    found = roadrunner.RoadRunner(text)
    found.timeCourseSelections = list(found.model.getFloatingSpeciesIds())
    return found


def ode(text, scenario, **parameters):
    run, solver = described(scenario)["run"], runner(text)
    for name, value in parameters.items():
        solver[name] = value
    solver.integrator.relative_tolerance = 1e-10
    solver.integrator.maximum_num_steps = 10**6
    return np.array(solver.simulate(0, run["until"], run["points"])) / run["size"]


def gillespie(text, scenario, replicates):
    """The counts at the end of each replicate."""
    solver = runner(text)
    solver.setIntegrator("gillespie")
    solver.integrator.seed = 1
    solver.integrator.variable_step_size = False
    ends = []
    for _ in range(replicates):
        solver.resetAll()
        ends.append(np.array(solver.simulate(0, scenario.to_dict()["run"]["until"], 2))[-1])
    return np.array(ends)


@pytest.mark.parametrize("name", [*SMOOTH, "ideal-free", "ideal-free-3"])
def test_the_ode_is_our_mean_field(name, exported):
    scenario = abm.load(name).set({"run.until": 25, "run.points": 4})
    assert ode(exported(scenario), scenario) == pytest.approx(densities(scenario), 1e-5, 1e-9)


@pytest.mark.parametrize("name", ["patch-choice", "diet-choice", "activity-game"])
def test_the_ode_slides_along_a_switch(name, exported):
    scenario = abm.load(name)
    text, ours = exported(scenario), densities(scenario)
    as_it_comes = np.array(runner(text).simulate(0, scenario.to_dict()["run"]["until"], 101)) / 1000
    assert as_it_comes == pytest.approx(ours, abs=1e-2)
    assert ode(text, scenario, switch_width=1e-6) == pytest.approx(ours, abs=1e-4)


def test_floor_and_mod_keep_their_meaning(exported):
    rate = "floor * floor(t) + mod(-t, mod) + mod(t, -1) + 1"
    given = {"parameters": {"floor": 0.1, "mod": 2}, "until": 3, "points": 4}
    scenario = model({"death": deaths(rate)}, {"x": 1000}, **given)
    expected = 1000 * np.exp(-np.cumsum([[0], [2], [1.1], [2.2]], axis=0))
    assert ode(exported(scenario), scenario) == pytest.approx(expected, 1e-5)
    assert densities(scenario) == pytest.approx(expected)


def test_a_soft_choice_has_our_mean_field(exported):
    settings = {"resident.v": "optimal(softness=m / 6)", "run.until": 20}
    scenario = abm.load("patch-choice").set(settings)
    assert ode(exported(scenario), scenario) == pytest.approx(densities(scenario), rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_random_scenarios_have_our_mean_field(seed, exported):
    # Large, since an actor is not its own victim; and sampled away from the interventions.
    scenario = abm.Scenario(random_scenario(seed, size=1e8)).set({"run.points": 2})
    assert ode(exported(scenario), scenario) == pytest.approx(densities(scenario), 1e-5, 1e-7)


@pytest.mark.parametrize("name", [e["name"] for e in abm.list() if e["name"] not in NAMES])
def test_the_rest_of_the_catalogue_is_refused(name, tmp_path):
    with pytest.raises(abm.InputError, match="SBML"):
        abm.export(name, tmp_path / "model.xml")


@pytest.mark.filterwarnings("ignore:.*rounds to nobody")
@pytest.mark.parametrize("name", NAMES)
def test_gillespie_agrees_with_the_exact_engine(name, exported):
    size = {"prey-games": 0.2, "coevolution": 1}.get(name, 10)
    scenario = without_mutation(abm.load(name)).set(
        {"run.size": size, "run.until": 1, "run.points": 2}
    )
    theirs = gillespie(exported(scenario), scenario, 600)
    assert_alike(theirs, sample("exact", scenario, 10_000)[:, -1])


@pytest.mark.parametrize("seed", range(8))
def test_gillespie_agrees_on_random_scenarios(seed, exported):
    # libRoadRunner's Gillespie solver notices the time only when a reaction happens.
    scenario = abm.Scenario(random_scenario(seed, timed=False))
    theirs = gillespie(exported(scenario), scenario, 800)
    assert_alike(theirs, sample("exact", scenario, 10_000)[:, -1])


@pytest.mark.parametrize("litter", [2.3, "k", "clip(k * y, 0, 6)"])
def test_fractional_offspring_have_the_right_variance(litter, exported):
    events = {"arrival": {"into": "x", "rate": "10 + 0 * k", "offspring": litter}}
    scenario = model(events, {"x": 0, "y": 1}, parameters={"k": 2.3})
    counts = gillespie(exported(scenario), scenario, 2000)[:, 0]
    assert_moments(counts, 23, 10 * (0.7 * 4 + 0.3 * 9))


def test_a_parameter_of_the_offspring_can_be_changed_afterwards(exported):
    solver = runner(
        exported(model({"b": births(1) | {"offspring": "c"}}, {"x": 10}, parameters={"c": 1}))
    )
    solver["c"] = 0.5
    assert solver.simulate(0, 2, 2)[-1, 0] == pytest.approx(10 * np.e, rel=1e-4)


def test_nothing_happens_to_nobody(exported):
    harvest = model({"harvest": deaths("2 / x")}, {"x": 5}, until=100)
    assert (gillespie(exported(harvest), harvest, 20) == 0).all()
    duel = model({"duel": deaths(1) | {"victim": "x"}}, {"x": 9}, until=100)
    assert (gillespie(exported(duel), duel, 20) == 1).all()


def test_changes_at_one_time_happen_in_our_order(exported):
    interventions = [
        {"at": 0, "add": {"y.count": 2, "d": 1}},
        {"at": 0.5, "set": {"x.count": 3, "d": 0}, "add": {"x.count": 4, "y.count": -100}},
        {"at": 0.5, "add": {"y.count": 1, "d": 2}},
    ]
    populations = {"x": {"count": 10, "enters": 0.5}, "y": 5}
    scenario = model(
        {"death": deaths("d")}, populations, parameters={"d": 1}, interventions=interventions
    )
    expected = np.array([[0, 7], [7 / np.e, 1]])
    assert ode(exported(scenario), scenario) == pytest.approx(expected, rel=1e-6)


def test_any_name_gets_a_safe_id(exported):
    names = ["λ", "lambda", "time", "pi", "size", "größe", "猎物", "捕食", "x_p", "INF", "habitat"]
    parameters = {name: 0.01 * (i + 1) for i, name in enumerate(names)}
    scenario = abm.Scenario(
        {
            "title": 'A <b> & "c" \uffff',
            "description": "</p><script>é",
            "parameters": parameters,
            "species": {"x": {"traits": {"p": [0, 1]}}},
            "events": {"1st death": deaths(" + ".join([*names, "p", "t"])), "x": births(1)},
            "populations": {"x": {"density": 1, "p": 0.25}},
            "run": {"size": 100, "until": 1, "points": 2},
        }
    )
    text = exported(scenario)
    document = libsbml.readSBMLFromString(text)
    ids = {each.getName(): each.getId() for each in document.getModel().getListOfParameters()}
    assert (ids["lambda"], ids["λ"], ids["x_p"], ids["x.p"]) == (
        "lambda",
        "lambda_1",
        "x_p",
        "x_p_1",
    )
    assert "<script>" not in text
    assert ode(text, scenario)[-1, 0] == pytest.approx(np.exp(1 - 0.66 - 0.25 - 0.5), rel=1e-6)


def test_kinetic_laws_are_compact(exported):
    document = libsbml.readSBMLFromString(exported("patch-choice"))
    law = document.getModel().getReaction("predation1_mutant_prey1_1_born").getKineticLaw()
    assert libsbml.formulaToL3String(law.getMath()) == "mutant_v * e1 * mutant * prey1 / size"


def test_shared_parts_are_written_once(exported):
    chain = {f"z{i + 1}": f"sin(z{i}) + cos(z{i}) * z{i}" for i in range(8)}
    rate = "z8 + " + " + ".join(f"sin({i} * x)" for i in range(500))
    text = exported(model({"death": deaths(rate)}, {"x": 1}, environment={"z0": "x", **chain}))
    assert len(text) < 1_000_000
    assert text.count("<cos/>") == 8


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (abm.load("refuge", "evolving"), "species.prey.mutation.p: SBML cannot express mutation"),
        (abm.load("ideal-free", "lagged"), "populations.resident.u: SBML cannot express a lag"),
        (
            abm.load("ideal-free").set({"resident.u": "optimal(softness=0.1)"}),
            "populations.resident.u: .* found numerically",
        ),
        (abm.load("ideal-free-3").set({"r3": 0}), "populations.resident.u1: .* found numerically"),
        (model({"b": births(1) | {"offspring": "x"}}, {"x": 1}), "events.b.offspring: .*clip"),
    ],
)
def test_what_sbml_lacks_is_refused_by_name(scenario, message, tmp_path):
    with pytest.raises(abm.InputError, match=message):
        abm.export(scenario, tmp_path / "model.xml")
    assert not (tmp_path / "model.xml").exists()


def test_options_and_existing_files(tmp_path):
    file = abm.export("refuge", tmp_path / "a.xml", preset="holling-2", set={"K": 3}, size=50)
    solver = runner(str(file))
    assert [solver[name] for name in ("n", "K", "size", "resident")] == [1, 3, 50, 100]
    with pytest.raises(abm.InputError, match="exists already"):
        abm.export("refuge", file)


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(abm.InputError, match=r"\.\[sbml\]"):
        abm.export("refuge", tmp_path / "model.xml")


@pytest.mark.parametrize("between", ["linear", "step"])
def test_a_series_is_written_out(between, exported):
    tables = abm.load("lotka-volterra").set({"run.until": 9, "run.points": 4}).to_dict()
    tide = {"times": [0, 1, 2.5], "values": [0, 0.4, 0.1], "repeat": 4, "between": between}
    tables["environment"] = {"tide": tide}
    tables["events"]["drowning"] = {"actor": "prey", "rate": "tide", "dies": True}
    scenario = abm.Scenario(tables)
    ours = [each["mean_field"] for each in abm.run(scenario, method="ode").populations.values()]
    assert ode(exported(scenario), scenario) == pytest.approx(np.transpose(ours), rel=1e-4)
    tide |= {"times": np.linspace(0, 3, 2001), "values": np.ones(2001)}
    with pytest.raises(abm.InputError, match=r"environment\.tide: SBML .* limit of 2,000"):
        exported(abm.Scenario(tables))
