"""Generated Python agrees with the expressions' own arithmetic, and holds no text of a scenario."""

import itertools
import math

import numpy as np
import pytest

from abm.agents import Ecosystem
from abm.agents.events.formulas import formula
from abm.expressions.graph import OPERATIONS, evaluate, node, total, var
from tests.sampling import deaths, model

NUMBERS = [0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 800.0, 1e308, math.inf, -math.inf, math.nan]
UNARY = {"neg", "exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "not"}


@pytest.fixture(scope="module")
def community():
    return Ecosystem(model({"death": deaths(1)}, {"x": 1}))._community


@pytest.mark.parametrize("op", OPERATIONS)
def test_every_operation_follows_ieee(community, op):
    operands = [
        var("context", i) for i in range(1 if op in UNARY else 3 if op in ("if", "random") else 2)
    ]
    root = node(op, *operands)
    function = formula(community, root, "context")
    points = list(itertools.product(NUMBERS, repeat=len(operands)))
    (expected,) = evaluate([root], dict(zip(operands, np.array(points).T, strict=True)))
    np.testing.assert_allclose([function(point) for point in points], expected, rtol=1e-14)


def test_a_deep_formula_compiles(community):
    root = var("time")
    for _ in range(5000):
        root = -(root + 1)
    assert formula(community, total([root, root]), "time")(3.0) == 6


def test_names_never_reach_the_code():
    scenario = model(
        {
            "secret_event": deaths(
                "secret_rate * secret_trait * sum(secret, secret_trait)", "secret"
            )
        },
        {"secret": {"count": 2, "secret_trait": 0.5}},
        species={"secret": {"traits": {"secret_trait": [0, 1]}}},
        parameters={"secret_rate": 1},
    )
    ecosystem = Ecosystem(scenario)
    ecosystem.agents[0].secret_trait = 1
    rates = ecosystem._community.prepared()
    for code in (rates.levels.__code__, rates.channels[0].ceiling.__code__):
        assert "secret" not in repr((code.co_consts, code.co_names, code.co_freevars))
