"""Bounds, derivatives and expansions of random formulas, against their values."""

import pickle

import numpy as np
import pytest

from abm.expressions.algebra import derivative, expand
from abm.expressions.graph import const, evaluate, total
from abm.expressions.intervals import bounds
from tests.random_expressions import INPUTS, STATES, random_expression

X = STATES[0]


@pytest.fixture(params=range(6))
def case(request):
    rng = np.random.default_rng(request.param)
    values = {each: rng.uniform(-2, 2) for each in (*STATES, *INPUTS)}
    return [random_expression(rng) for _ in range(40)], values


@pytest.mark.parametrize("width", [1e-3, 1, 8])
def test_bounds_hold_over_the_whole_range(case, width):
    roots, values = case
    points = values[X] + np.linspace(0, width, 200)
    ranges = bounds(roots, {X: (const(points[0]), const(points[-1]))})
    for ends, found in zip(ranges, evaluate(roots, values | {X: points}), strict=True):
        low, high = evaluate(ends, values)
        assert not np.any((found < low - 1e-9) | (found > high + 1e-9))
        assert width > 1e-3 or high - low < 1


def test_derivatives_match_differences(case):
    roots, values = case
    ahead, behind = (np.array(evaluate(roots, values | {X: values[X] + h})) for h in (1e-6, -1e-6))
    slopes = np.array(evaluate(derivative(roots, X), values))
    assert slopes == pytest.approx((ahead - behind) / 2e-6, rel=1e-5, abs=1e-6)


def test_an_expansion_sums_to_its_formula(case):
    roots, values = case
    sums = [total(basis * c for basis, c in expand(root, "state").items()) for root in roots]
    assert np.array(evaluate(sums, values)) == pytest.approx(np.array(evaluate(roots, values)))


def test_a_formula_is_itself_after_pickling(case):
    assert all(pickle.loads(pickle.dumps(root)) is root for root in case[0])
