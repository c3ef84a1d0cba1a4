"""The mean field of traits that evolve, under interventions that read the populations."""

import math

import numpy as np
import pytest

import abm

HALVE = {"when": "x >= 2", "survive": {"x": 0.5}}


def growing(rate, intervention, chance=0.1):
    species = {"traits": {"p": [0, 1]}, "mutation": {"p": {"chance": chance, "sd": 0.05}}}
    return {
        "parameters": {"r": 1},
        "species": {"x": species},
        "events": {"birth": {"actor": "x", "rate": rate, "offspring": 1}},
        "populations": {"x": {"density": 1, "p": 0.5}},
        "interventions": [intervention],
        "run": {"size": 100, "start": 1, "until": 4, "points": 7},
    }


def solved(scenario):
    return abm.run(scenario, method="ode").populations["x"]


@pytest.mark.parametrize(
    ("intervention", "density"),
    [
        (HALVE, lambda t: math.exp(t % math.log(2))),
        ({"when": "x >= 2", "set": {"r": 0}}, lambda t: min(math.exp(t), 2)),
        ({"every": 1, "add": {"x.density": "-x / 2"}}, lambda t: math.exp(t) / 2 ** (t // 1)),
    ],
    ids=["cull", "parameter", "formula"],
)
def test_a_neutral_trait_leaves_the_closed_form(intervention, density):
    found = solved(growing("r + 0 * p", intervention))["mean_field"]
    assert found == pytest.approx([density(t) for t in np.linspace(0, 3, 7)], rel=1e-6)


def test_an_even_cull_leaves_selection_as_it_was():
    culled, free = (solved(growing("2 * r * p", HALVE | {"survive": {"x": s}})) for s in (0.5, 1))
    assert max(culled["mean_field"]) < 2 < max(free["mean_field"])
    means = (each["traits"]["p"]["mean_field"] for each in (culled, free))
    assert next(means) == pytest.approx(next(means), rel=1e-6)


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (growing("r * p", HALVE | {"when": "mean(x, p) > 0.6"}), "reads traits that evolve"),
        (growing("p", {"when": "x > 2", "set": {"r": 0}}, "r / 9"), "only a run decides r"),
    ],
)
def test_what_the_densities_do_not_decide_is_refused(scenario, reason):
    with pytest.raises(abm.SimulationError, match=reason):
        solved(scenario)
