"""Covariances, which no result shows."""

import numpy as np
import pytest

import abm
from abm.scenario.scenario import spec_of
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.stochastic import linear_noise


def test_prey_and_predators_covary_at_the_refuge_equilibrium():
    equations = linear_noise._Equations(Dynamics(spec_of(abm.load("refuge"))), 0)
    solved, _ = equations.solve(np.append([2, 0, 1], np.zeros(9)), 0, np.array([400.0]))
    covariance = solved[-1, 3:].reshape(3, 3)[::2, ::2]
    assert covariance == pytest.approx(np.array([[8, -2], [-2, 2.5]]), abs=1e-6)
