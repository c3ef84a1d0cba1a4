import numpy as np

from abm.codegen.loops.jit import compiled
from abm.engines.draws import streams
from tests.sampling import assert_moments


@compiled
def draw(stream):
    return streams.uniform(stream)


def test_streams_are_uniform_and_unrelated():
    rows = streams.seeded(1, (), 0, 20_000)
    draws = np.array([[draw(row) for _ in range(2)] for row in rows])
    assert_moments(draws, 1 / 2, 1 / 12)
    assert_moments(draws[:, 0] * draws[:, 1], 1 / 4)
    assert_moments(draws[::2, 0] * draws[1::2, 0], 1 / 4)
