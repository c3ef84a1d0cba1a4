"""The same means and spreads from every engine, against theory and against one another."""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.linalg import expm_multiply

import abm
from tests.sampling import (
    COMPILED,
    ENGINES,
    affordable,
    assert_alike,
    assert_moments,
    births,
    deaths,
    model,
    sample,
)

pytestmark = [
    pytest.mark.parametrize("engine", [*ENGINES, "tau-lanes"]),
    pytest.mark.parametrize("effort", [1, pytest.param(10, marks=pytest.mark.verify)]),
]


def final(engine, scenario, replicates):
    return sample(engine, scenario, affordable(engine, replicates))[:, -1]


def chain_moments(moves, start, limits, until):
    """Means and variances of a Markov chain written by hand, which stays below `limits`."""
    states = list(itertools.product(*map(range, limits)))
    place = {state: index for index, state in enumerate(states)}
    entries = []
    for state in states:
        for rate, change in moves(*state):
            entries.append((-rate, place[state], place[state]))
            if (after := tuple(map(sum, zip(state, change, strict=True)))) in place:
                entries.append((rate, place[after], place[state]))
    rates, rows, columns = zip(*entries, strict=True)
    generator = coo_array((rates, (rows, columns)), shape=(len(states),) * 2).tocsr()
    chances = expm_multiply(generator * until, np.eye(1, len(states), place[start])[0])
    assert chances.sum() > 1 - 1e-5
    mean = chances @ np.array(states)
    return mean, chances @ np.array(states) ** 2 - mean**2


def test_linear_birth_and_death(engine, effort):
    scenario = model({"birth": births(1), "death": deaths(0.6)}, {"x": 300})
    growth = math.exp(0.4)
    variance = 300 * (1.6 / 0.4) * growth * (growth - 1)
    replicates = 20_000 if engine in COMPILED else 4000
    assert_moments(final(engine, scenario, replicates * effort), 300 * growth, variance)


def test_fractional_litters_that_mature(engine, effort):
    events = {
        "laying": {"rate": 4, "offspring": 2.25, "into": "egg"},
        "hatching": {"actor": "egg", "rate": 1, "becomes": "adult"},
    }
    scenario = model(events, {"egg": 0, "adult": 0}, size=10, until=2)
    # A compound Poisson sum: litters of 2 or 3, each egg still unhatched with chance exp(-age).
    litters, mean, pairs = 40, 2.25, 0.75 * 2 + 0.25 * 6
    unhatched, both_unhatched = 1 - math.exp(-2), (1 - math.exp(-4)) / 2
    single = np.array([unhatched, 2 - unhatched])
    double = np.array([both_unhatched, 2 - 2 * unhatched + both_unhatched])
    assert_moments(
        final(engine, scenario, 6000 * effort),
        litters * mean * single,
        litters * (mean * single + pairs * double),
    )


@functools.cache
def _predation_moments():
    def moves(prey, predators):
        kills = predators * prey / 10 * 1.5 / (1 + 0.6 * prey / 10)
        return [
            (prey, (1, 0)),
            (prey * prey / 20, (-1, 0)),
            (kills * 0.6, (-1, 0)),
            (kills * 0.4, (-1, 1)),
            (predators * 0.3, (0, -1)),
        ]

    return chain_moments(moves, (20, 8), (55, 42), 2)


def test_predation_with_handling_time(engine, effort):
    events = {
        "birth": births(1, "prey"),
        "crowding": deaths("prey / 2", "prey"),
        "kill": {
            "actor": "predator",
            "victim": "prey",
            "rate": "1.5 / (1 + 0.6 * prey)",
            "offspring": 0.4,
        },
        "starvation": deaths(0.3, "predator"),
    }
    scenario = model(events, {"prey": 20, "predator": 8}, size=10, until=2)
    assert_moments(final(engine, scenario, 20_000 * effort), *_predation_moments())


@functools.cache
def _foraging_moments():
    def moves(first, second, predators):
        effort = 1 if first > second else 0 if first < second else 0.5
        return [
            (predators * first * effort / 10, (-1, 0, 0)),
            (predators * second * (1 - effort) / 20, (0, -1, 0)),
            (predators * second * (1 - effort) / 20, (0, -1, 1)),
            (predators * 0.5, (0, 0, -1)),
        ]

    # Young from patch 1 join a tally, so they count for fitness but not here.
    return chain_moments(moves, (14, 11, 6), (15, 12, 18), 1.5)


def test_a_best_response_with_ties(engine, effort):
    events = {
        "first": {"actor": "predator", "victim": "a", "rate": "v"},
        "second": {"actor": "predator", "victim": "b", "rate": "1 - v", "offspring": 0.5},
        "reward": {"actor": "predator", "rate": "0.5 * a * v", "offspring": 1, "into": "tally"},
        "starvation": deaths(0.5, "predator"),
    }
    scenario = model(
        events,
        {"a": 14, "b": 11, "predator": {"count": 6, "v": "optimal"}, "tally": 0},
        size=10,
        until=1.5,
        species={"a": {}, "b": {}, "predator": {"traits": {"v": [0, 1]}}, "tally": {}},
    )
    assert_moments(final(engine, scenario, 20_000 * effort)[:, :3], *_foraging_moments())


CATALOGUE = {
    "refuge": {"size": 100, "until": 1},
    "two-prey-refuge": {"size": 40, "until": 1, "prey2_mutant.density": 0.5},
    "prey-games": {"until": 0.1, "A.count": 100},
    "mobility": {"size": 60, "until": 1, "u": 3, "v": 0.5, "h": 0.2},
    "mobility-logit": {"size": 40, "until": 1},
    "patch-choice": {"size": 30, "until": 1.5},
    "diet-choice": {"size": 50, "until": 2, "mutant.enters": 1},
    "habitat-game": {"size": 20, "until": 0.7},
    "activity-game": {"size": 60, "until": 2},
    "ideal-free": {"size": 20, "until": 2, "mutant.enters": 1, "resident.u": "optimal(lag=1)"},
    "ideal-free-3": {"size": 30, "until": 1.5},
}


@functools.cache
def _catalogue_case(name, effort):
    settings = {
        f"run.{key}" if key in ("size", "until") else key: value
        for key, value in CATALOGUE[name].items()
    }
    scenario = abm.load(name).set({**settings, "run.points": 2})
    return scenario, sample("exact", scenario, 20_000 * effort, seed=2)[:, -1]


@pytest.mark.parametrize("name", CATALOGUE)
def test_catalogue_agrees_between_engines(name, engine, effort):
    if engine == "tau-lanes":
        pytest.skip("at these sizes leaps are rare; tests/engines/tau has the catalogue in lanes")
    scenario, reference = _catalogue_case(name, effort)
    assert_alike(final(engine, scenario, 2000 * effort), reference)
