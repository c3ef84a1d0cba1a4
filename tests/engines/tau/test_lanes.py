"""Leaps in vector lanes, beside the same leaps made by one replicate at a time."""

import numpy as np
import pytest

import abm
from tests import loops
from tests.sampling import assert_alike, column, sample, trajectories


def brief(name, size, preset=None):
    return abm.load(name, preset).set({"run.size": size, "run.until": 6, "run.points": 3})


def test_a_smooth_model_at_a_large_size_never_leaves_the_lanes():
    with loops.leaps_in_lanes() as made:
        found = trajectories("tau", brief("refuge", 1e5), 50)
    assert sum(made) > 0.99 * found.events


@pytest.mark.parametrize(
    ("name", "size", "preset"),
    [("refuge", 500, None), ("patch-choice", 1e4, None), ("ideal-free", 1e4, "lagged")],
)
def test_lanes_agree_with_single_replicates(name, size, preset):
    scenario = brief(name, size, preset)
    with loops.leaps_in_lanes():
        found = sample("tau-loop", scenario, 2000)
    assert_alike(found[:, 1:], sample("tau-alone", scenario, 2000, seed=2)[:, 1:])


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_a_seed_gives_one_result_at_every_vector_width(method):
    found = []
    for width, replicates in ((2, 3), (4, 1), (4, 70), (8, 45)):
        with loops.vectors_of(width):
            found.append(column(trajectories(method, brief("refuge", 500), replicates)))
    for each in found:
        assert np.array_equal(each, found[2][: len(each)])
