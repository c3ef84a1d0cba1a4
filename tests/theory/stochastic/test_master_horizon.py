"""A horizon too far for the replicates that every command runs beside its theory."""

import numpy as np
import pytest

from abm.model.changes.callbacks import StopCondition
from abm.scenario.scenario import spec_of
from abm.theory.stochastic.master import mean_time, stopping
from tests.cases import logistic


def test_the_chance_of_a_loss_within_a_very_long_mean_time():
    lost = [StopCondition((0,), low=0)]
    time = mean_time(spec_of(logistic(300)), lost).value
    found = stopping(spec_of(logistic(300, time)), lost, [0]).value
    assert found == pytest.approx(1 - np.exp(-1), rel=1e-6)
