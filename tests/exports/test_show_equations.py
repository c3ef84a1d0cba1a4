"""Printed equations, parsed again, against the compiled drift."""

import json
import math
import re

import numpy as np
import pytest

import abm
from abm.codegen.function import function
from abm.exports.show import describe
from abm.expressions.graph import evaluate, walk
from abm.expressions.parser import parse
from abm.model.channels import drift
from abm.model.lives import timed_lives
from abm.model.resolve import TIME
from abm.model.system import build_system, inputs
from abm.scenario.scenario import spec_of
from tests.random_scenarios import random_scenario
from tests.sampling import births, deaths, model

CATALOGUE = {
    f"{entry['name']} {preset}": abm.load(entry["name"], preset)
    for entry in abm.list()
    if entry["group"] != "Space" and not timed_lives(spec_of(abm.load(entry["name"])))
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


def test_a_soft_choice_is_printed_as_it_is_played():
    soft = abm.load("patch-choice").set({"resident.v": "optimal(softness=m / 10)"})
    assert_printed_equations_are_the_mean_field(soft)


def test_a_formula_that_is_split_keeps_its_value():
    rate = " + ".join(f"sin({i} * x)" for i in range(1, 2001))
    about = describe(model({"death": deaths(rate)}, {"x": 1}))
    found = value(about["equations"]["x"][0]["term"], {"x": 1.0}, about["definitions"])
    assert found == pytest.approx(-sum(math.sin(i) for i in range(1, 2001)))
