"""What the mean field does in the long run is the same in any units, and beside idle events."""

import copy
import random
import re

import numpy as np
import pytest

import abm
from tests.random_scenarios import random_scenario
from tests.theory.models import born, dies


def random_web(seed):
    """A resource, its consumers and a mutant: open or closed, and perhaps with a tally."""
    rng = random.Random(seed)

    def number(low, high):
        return round(rng.uniform(low, high), 3)

    intake = rng.choice(["a / (1 + h * R)", "a * R / (1 + h * R^2)", "a / (C + M + h * R)"])
    closed, names = rng.random() < 0.4, ["R", "C", "M"]
    if closed:
        names.append("N")
        events = {"growth": {"actor": "N", "rate": "R", "becomes": "R"}}
        events["decay"] = {"actor": "R", "rate": 0.1, "becomes": "N"}
    else:
        events = {"growth": born("R", 1), "crowding": dies("R", f"R / {number(1, 8)}")}
    for eater, death in (("C", "d"), ("M", "m")):
        if closed:
            events[f"{eater} eats"] = born(eater, intake, victim="R")
            events[f"{eater} dies"] = {"actor": eater, "rate": death, "becomes": "N"}
        else:
            events[f"{eater} eats"] = born(eater, intake, 0.5, victim="R")
            events[f"{eater} dies"] = dies(eater, death)
    if rng.random() < 0.2:
        names.append("tally")
        events["count"] = born("R", 0.3, into="tally")
    populations = {name: {"density": number(0.3, 2)} for name in names}
    populations["M"]["mutant"] = True
    ranges = {"a": (0.5, 4), "h": (0.2, 2), "d": (0.1, 0.6), "m": (0.1, 0.6)}
    return {
        "parameters": {name: number(*ends) for name, ends in ranges.items()},
        "species": {name: {} for name in names},
        "events": events,
        "populations": populations,
        "run": {"size": 100, "until": 50},
    }


def in_units(tables):
    """With rates multiplied by the parameter `pace`, and densities by `crowd`."""
    tables = copy.deepcopy(tables)
    groups = "|".join([*tables["species"], *tables["populations"]])
    named = re.compile(rf"(?<!mean\()(?<!sum\()(?<!fitness\()\b({groups})\b")

    def read(formula):
        text = named.sub(r"(\1 / crowd)", str(formula))
        text = re.sub(r"(sum\([^()]*\))", r"(\1 / crowd)", text)
        text = re.sub(r"(fitness\([^()]*\))", r"(\1 / pace)", text)
        return text if isinstance(formula, str) else formula

    tables["environment"] = {k: read(v) for k, v in tables.get("environment", {}).items()}
    for event in tables["events"].values():
        parties = ("actor" in event) + ("victim" in event)
        event["rate"] = f"({read(event['rate'])}) * pace" + [" * crowd", "", " / crowd"][parties]
        if "offspring" in event:
            event["offspring"] = read(event["offspring"])
    for each in tables["populations"].values():
        each |= {key: read(value) for key, value in each.items() if key != "species"}
    return tables


def rescaled(tables, pace=1.0, crowd=1.0, idle=0.0):
    tables, first = in_units(tables), next(iter(tables["populations"]))
    tables["parameters"] |= {"pace": pace, "crowd": crowd, "idle": idle * pace}
    tables["events"]["idle"] = born(first, "idle", dies=True)
    tables["run"]["until"] /= pace
    size = tables["run"]["size"]
    for each in tables["populations"].values():
        each["density"] = crowd * (each.pop("count") / size if "count" in each else each["density"])
    tables["run"]["size"] /= crowd
    return abm.Scenario(tables)


def asked(tables, pace=1.0, crowd=1.0, idle=0.0):
    result = abm.stability(rescaled(tables, pace, crowd, idle))
    verdicts = {
        "long run": result.resident["attractor"]["kind"],
        "stable": result.resident["stable"],
        "verdict": result.invasion["verdict"],
        "equilibria": [
            ([x > 0 for x in each["densities"].values()], each["stable"], each["continuum"])
            for each in result.equilibria
        ],
        "without": [each["attractor"]["kind"] for each in result.without.values()],
    }
    densities = np.array(list((result.resident["densities"] or {}).values()), float) / crowd
    return verdicts, densities, np.array(list(result.invasion["fitness"].values()), float) / pace


def check(tables, seed):
    rng = random.Random(seed)
    verdicts, densities, fitness = asked(tables)
    for idle in (0, 1e6):
        found = asked(tables, 10 ** rng.uniform(-12, 12), 10 ** rng.uniform(-12, 12), idle)
        assert found[0] == verdicts
        if verdicts["long run"] != "irregular":
            assert found[1] == pytest.approx(densities, rel=1e-4, abs=1e-9)
            assert found[2] == pytest.approx(fitness, rel=1e-3, abs=1e-6, nan_ok=True)


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(i, marks=pytest.mark.verify) for i in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(8, 40))
def test_food_webs(seed):
    check(random_web(seed), seed)


@pytest.mark.parametrize("seed", seeds(3, 20))
def test_the_whole_language(seed):
    if seed == 16:
        pytest.xfail("An endless rise makes others' rates cancel to noise, and is not followed.")
    check(random_scenario(seed, timed=False), seed)


@pytest.mark.parametrize("seed", [0, 5])
def test_thresholds(seed):
    def thresholds(*units):
        result = abm.bifurcate(rescaled(random_web(seed), *units), vary="d=0.05:2:3", workers=1)
        return [each["kind"] for each in result.thresholds], [t["at"] for t in result.thresholds]

    kinds, places = thresholds()
    assert kinds
    for units in ((1e-11, 1e10, 0), (1e11, 1e-10, 1e6)):
        assert thresholds(*units) == (kinds, pytest.approx(places, abs=1e-6))
