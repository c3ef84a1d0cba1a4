"""Scenarios in space, and an exact chain for them that shares no code with the package."""

import itertools

import numpy as np
from scipy.linalg import expm


def moran(space, r=1.2, **mutant):
    wins = {"offspring": 1, "across": ["victim", "offspring"]}
    entry = {"species": "cell", "count": 1, "replaces": "resident", "mutant": True}
    return {
        "space": space,
        "species": {"cell": {}},
        "events": {
            "gain": {"actor": "mutant", "victim": "resident", "rate": r, **wins},
            "loss": {"actor": "resident", "victim": "mutant", "rate": 1, **wins},
        },
        "populations": {"resident": {"species": "cell", "density": 1}, "mutant": entry | mutant},
        "run": {"until": 1e5},
    }


def contact(space, b=2, until=5):
    seeding = {"rate": f"{b} * (1 - there(plant))", "offspring": 1, "across": "offspring"}
    return {
        "space": space,
        "species": {"plant": {}},
        "events": {
            "seeding": {"actor": "plant", **seeding},
            "death": {"actor": "plant", "rate": 1, "dies": True},
        },
        "populations": {"plant": {"density": 1}},
        "run": {"until": until},
    }


def logistic(space, size=20, until=2, move=1, **animal):
    return {
        "space": space,
        "species": {"animal": {}},
        "events": {
            "birth": {"actor": "animal", "rate": 1, "offspring": 1},
            "crowding": {"actor": "animal", "rate": "animal / K", "dies": True},
            "move": {"actor": "animal", "rate": move, "across": "actor"},
        },
        "populations": {"animal": animal or {"density": 1}},
        "run": {"size": size, "until": until, "points": 5},
    }


def still(space, *interventions, size=1, **populations):
    """Nothing happens but entries and interventions."""
    return {
        "space": space,
        "species": {name: {} for name in populations},
        "populations": populations,
        "interventions": [*interventions],
        "run": {"size": size, "until": 2, "points": 3},
    }


def _generator(sites, rate_of_flip):
    """Over every set of marked sites, each numbered by its bits."""
    rates = np.zeros((2**sites,) * 2)
    for state, site in itertools.product(range(2**sites), range(sites)):
        marked = np.array([state >> each & 1 for each in range(sites)])
        rates[state, state ^ 1 << site] = rate_of_flip(marked, site)
    return rates - np.diag(rates.sum(axis=1))


def fixation_by_site(weights, r):
    def flip(marked, site):
        return (1 - marked if marked[site] else r * marked) @ weights[:, site]

    rates = _generator(len(weights), flip)
    chances = np.linalg.solve(rates[1:-1, 1:-1], -rates[1:-1, -1])
    return chances[2 ** np.arange(len(weights)) - 1]


def loss_of_plants(weights, b, until):
    rates = _generator(len(weights), lambda m, site: 1 if m[site] else b * m @ weights[:, site])
    return expm(rates * until)[-1, 0]
