"""Scenarios with best responses, and states to play them in."""

import numpy as np

import abm
from tests.sampling import births, deaths, model

STATES = 300
ADAPTIVE = [
    "patch-choice",
    "diet-choice",
    "habitat-game",
    "activity-game",
    "ideal-free",
    "ideal-free-3",
]
FOOD = np.column_stack([np.full(40, 2.0), np.geomspace(0.05, 20, 40)])


def shaken(name, seed):
    """The scenario at random parameters, those parameters, and random densities."""
    rng, scenario = np.random.default_rng(seed), abm.load(name)
    values = {key: value * rng.uniform(0.6, 1.6) for key, value in scenario.parameters.items()}
    states = rng.lognormal(0, 1.2, (STATES, len(scenario.populations)))
    return scenario.set(values), values, states


def forager(gain, risk, traits=("u",), shares=False, value="optimal"):
    species = {"traits": {name: [0, 1] for name in traits}}
    return model(
        {"gain": births(gain), "risk": deaths(risk)},
        {"x": {"count": 10, **dict.fromkeys(traits, value)}, "food": 1},
        species={"x": species | ({"shares": list(traits)} if shares else {}), "food": {}},
    )
