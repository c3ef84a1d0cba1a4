import numpy as np
import pytest

from abm.theory.invasion.second_order import b_matrix_verdict


@pytest.mark.parametrize(
    ("matrix", "verdict"),
    [
        ([[-1]], "resists"),
        ([[0]], "neutral"),
        ([[-1, 2], [2, -1]], "invadable"),  # each fails alone, but they help each other
        ([[-1, 1], [1, -1]], "neutral"),
        ([[-1, -3], [-3, -1]], "resists"),  # though its determinant is negative
        ([[-1, 5], [0, -1]], "resists"),
        ([[-1, 0], [-1, 0]], "neutral"),
        ([[-1, 2, -9], [2, -1, -9], [-9, -9, -1]], "invadable"),  # by two of the three
    ],
)
def test_verdicts(matrix, verdict):
    assert b_matrix_verdict(np.array(matrix, float)) == verdict


def test_it_agrees_with_the_definition_on_a_grid_of_mixes():
    random, steps = np.random.default_rng(1), 120
    mixes = np.array(
        [(i, j, steps - i - j) for i in range(steps + 1) for j in range(steps + 1 - i)]
    )
    verdicts = set()
    for matrix in random.normal(size=(30, 3, 3)) - np.eye(3):
        somebody_loses = ((mixes > 0) & (mixes @ matrix.T < 0)).any(axis=1).all()
        verdicts.add(verdict := b_matrix_verdict(matrix))
        assert verdict == ("resists" if somebody_loses else "invadable")
    assert len(verdicts) == 2
