"""Nobody gains by leaving a best response. A deviant's fitness is in no result."""

import itertools

import numpy as np
import pytest

import abm
from abm.codegen.function import function
from abm.expressions.graph import var
from abm.model.resolve import Individual, Resolver
from abm.model.spec import Optimal
from abm.model.system import build_system, inputs
from abm.scenario.scenario import spec_of
from tests.model.games.foragers import ADAPTIVE, FOOD, STATES, forager, shaken
from tests.sampling import deaths


def largest_gain(scenario, states):
    """The most that a deviant on a grid of strategies gains over what its population plays."""
    spec = spec_of(scenario)
    system = build_system(spec)
    resolver, gains = Resolver(spec, frozenset(), system.traits), []
    for index, population in enumerate(spec.populations):
        species = spec.species[population.species]
        free = [name for name, value in population.traits.items() if isinstance(value, Optimal)]
        gain = resolver.fitness(Individual(index, deviant=True)) - system.fitness[index]
        compiled = function([gain], [*system.states, *(var("own", name) for name in free)])
        constants = compiled.constants(inputs(spec, mean_field=True))
        for own in itertools.product(*(np.linspace(*species.traits[name], 11) for name in free)):
            shares = [
                value for name, value in zip(free, own, strict=True) if name in species.shares
            ]
            if not shares or np.isclose(sum(shares), 1):
                rows = np.column_stack([states, np.tile(own, (len(states), 1))])
                gains.append(compiled(rows, constants).max())
    return np.max(gains)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ADAPTIVE)
def test_no_deviant_gains(name, seed):
    scenario, _, states = shaken(name, seed)
    assert largest_gain(scenario, states) < 1e-9


def test_shares_with_curved_crowding():
    risk = "a * sum(x, a)^2 + b * sum(x, b)^2 + c * sum(x, c)^2"
    scenario = forager("food * a + b + 0.5 * c", risk, tuple("abc"), shares=True)
    assert largest_gain(scenario, FOOD) < 1e-6


def test_a_game_with_crowding_is_solved_right_up_to_where_mixing_begins():
    tables = abm.load("habitat-game").to_dict()
    crowding = "0.05 * (u * sum(prey, u) + (1 - u) * sum(prey, 1 - u))"
    tables["events"]["crowding"] = deaths(crowding, "prey")
    states = np.random.default_rng(1).lognormal(0, 1.5, (STATES, 4))
    states[:40] = [[2 / 3 + excess, 0, 3.4, 0.17] for excess in np.geomspace(1e-13, 1e-3, 40)]
    assert largest_gain(abm.Scenario(tables), states) < 1e-6


def test_two_traits_that_interact():
    scenario = forager("food * (u + w)", "u^2 + 2 * w^2 + u * w", traits=("u", "w"))
    assert largest_gain(scenario, FOOD) < 1e-6
