import json
import math
import re

import numpy as np
import pytest

import abm
from abm.engines.native.function import function
from abm.model.channels import drift
from abm.model.expr import evaluate, walk
from abm.model.formula import parse
from abm.model.resolve import TIME
from abm.model.scenario import spec_of
from abm.model.show import describe, show
from abm.model.system import build_system, inputs
from tests.random_scenarios import random_scenario
from tests.sampling import births, deaths, model

CATALOGUE = {
    f"{entry['name']} {preset}": abm.load(entry["name"], preset)
    for entry in abm.list()
    for preset in [None, *entry["presets"][:1]]
}


def plain_names(text):
    text = re.sub(r"\b(fitness|best)\(([\w.]+)\)", r"\1_\2", text).replace("jump(", "(0 < ")
    return re.sub(r"(?<=\w)\.(?=[^\W\d])", "__", text)


def value(text, known, definitions):
    """What a reader gets from a printed formula."""
    formula = parse(plain_names(text))
    names = [part for part in walk([formula]) if part.op == "name"]
    for part in names:
        if part.data not in known:
            known[part.data] = value(definitions[part.data], known, definitions)
    return float(evaluate([formula], {part: known[part.data] for part in names})[0])


def assert_printed_equations_are_the_mean_field(scenario):
    spec, about = spec_of(scenario), describe(scenario)
    system = build_system(spec)
    definitions = {plain_names(name): text for name, text in about["definitions"].items()}
    for name, rule in about["rules"].items():
        name = f"best({name})" if name in about["equations"] else name
        definitions |= {plain_names(name): rule["formula"]} if rule["formula"] else {}
    compiled = function([*drift(system), *system.traits.values()], [*system.states, TIME])
    constants = compiled.constants(inputs(spec, mean_field=True))
    traits = [f"{spec.names[index]}__{trait}" for index, trait in system.traits]
    for point in np.random.default_rng(1).uniform(0.1, 1, (5, len(system.states) + 1)):
        found = compiled(point, constants)
        known = dict(zip([*map(plain_names, about["equations"]), "t"], point, strict=True))
        played = dict(zip(traits, found[len(system.states) :], strict=True))
        known |= about["parameters"] | {k: v for k, v in played.items() if k not in definitions}
        printed = [
            sum(value(term["term"], known, definitions) for term in terms)
            for terms in about["equations"].values()
        ]
        assert printed == pytest.approx(found[: len(printed)], rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("name", CATALOGUE)
def test_catalogue_equations_are_the_mean_field(name):
    assert_printed_equations_are_the_mean_field(CATALOGUE[name])
    json.dumps(describe(CATALOGUE[name]), allow_nan=False)


@pytest.mark.parametrize("seed", range(20))
def test_random_equations_are_the_mean_field(seed):
    assert_printed_equations_are_the_mean_field(abm.Scenario(random_scenario(seed)))


@pytest.mark.parametrize(
    "rate",
    [
        "a - (x - a) - -x",
        "a / (x / a) / (2 * x)",
        "(-a)^2 - a^x^2 + (a^x)^2 + x^-a",
        "-(a + x) * -(x - a) + -1 * (a - x)",
        "(a > x) + (not a < x) * 2 + ((a > 0.5 or x > 0.5) and x != a)",
        "(0 > -x) + (0.5 >= x) + if(a - x, 1, 2)",
        "x * x * a / x / a^2 + 3 * x / 6 - 2.5 * a + 1e7 * x * 1e-7",
    ],
)
def test_signs_and_brackets_survive(rate):
    assert_printed_equations_are_the_mean_field(
        model({"birth": births(rate)}, {"x": 1}, parameters={"a": 0.7})
    )


def test_equations_read_as_in_a_textbook():
    about = describe("patch-choice")
    assert about["equations"]["mutant"] == [
        {"event": "predation1", "term": "e1 * mutant.v * mutant * prey1"},
        {"event": "predation2", "term": "e2 * (1 - mutant.v) * mutant * prey2"},
        {"event": "starvation", "term": "-m * mutant"},
    ]
    assert about["rules"]["resident.v"]["formula"] == "jump(e1 * prey1 - e2 * prey2)"
    assert "jump(x) is 1" in show("patch-choice")


def test_a_long_rule_is_given_in_words():
    rule = describe("habitat-game")["rules"]["prey_resident.u"]
    assert rule["formula"] is None
    assert "Nash" in rule["method"]


def test_soft_choice_shows_its_softness():
    soft = abm.load("patch-choice").set({"resident.v": "optimal(softness=m / 10)"})
    assert "exp(" in describe(soft)["rules"]["resident.v"]["formula"]
    assert_printed_equations_are_the_mean_field(soft)


def test_events_in_words():
    events = {
        "arrival": {"into": "x", "rate": 2},
        "cull": {"victim": "x", "rate": 1},
        "hunt": {"actor": "y", "victim": "x", "rate": "1/2", "offspring": "1 + x", "dies": True},
        "move": {"actor": "x", "becomes": "y", "rate": 3, "offspring": 2, "into": "x"},
    }
    assert describe(model(events, {"x": 1, "y": 1}))["events"] == {
        "arrival": "x gains 1, at rate 2 per unit of size",
        "cull": "one x dies, at rate 1 per unit of size and per unit density of x",
        "hunt": "each y kills one x, has (1 + x) offspring and dies, "
        "at rate 1/2 per unit density of x",
        "move": "each x has 2 offspring into x and becomes y, at rate 3",
    }


def test_options_apply_and_the_text_displays_as_printed():
    text = show("refuge", preset="evolving", set={"K": 3}, size=50)
    assert repr(text) == str(text)
    for part in ("K = 3", "count 100", "without mutation", "Cressman and Garay"):
        assert part in text
    assert "mutation\n" not in show("refuge")


def test_shared_parts_are_not_written_out():
    chain = {f"z{i + 1}": f"sin(z{i}) + cos(z{i}) * z{i}" for i in range(90)}
    scenario = model({"death": deaths("z90")}, {"x": 1}, environment={"z0": "x", **chain})
    assert len(show(scenario)) < 5000


def test_long_formulas_are_split_and_long_sections_cut():
    rate = " + ".join(f"sin({i} * x)" for i in range(1, 2001))
    scenario = model({f"e{i}": deaths(i or rate) for i in range(300)}, {"x": 1})
    about, text = describe(scenario), show(scenario)
    assert len(about["equations"]["x"]) == 300
    assert "more lines, which --json gives" in text
    assert max(map(len, text.split("\n"))) < 2000
    found = value(about["equations"]["x"][0]["term"], {"x": 1.0}, about["definitions"])
    assert found == pytest.approx(-sum(math.sin(i) for i in range(1, 2001)))
