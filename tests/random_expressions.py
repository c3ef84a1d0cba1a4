"""Random formulas of states and inputs that are finite wherever those are."""

from abm.expressions.graph import const, make, var, where

STATES = [var("state", index) for index in range(3)]
INPUTS = [var("input", name) for name in "abc"]


def random_expression(rng, depth=4):
    if depth == 0 or rng.random() < 0.1:
        leaves = [*STATES, *STATES, *INPUTS, const(0), const(1), const(-0.4)]
        return leaves[rng.integers(len(leaves))]
    a, b = (random_expression(rng, depth - 1) for _ in range(2))
    choices = [
        *(lambda op=op: make(op, a, b) for op in ("add", "sub", "mul", "mul", "weigh", "min")),
        *(lambda op=op: make(op, a) for op in ("neg", "abs", "sin", "cos", "tanh")),
        lambda: make("max", a, 0),
        lambda: a / (1 + INPUTS[0] * INPUTS[0] * make("abs", b)),
        lambda: make("exp", -make("abs", a)),
        lambda: make("log", 1 + a * a),
        lambda: make("pow", 1 + make("abs", a), INPUTS[1]),
        lambda: where(make("gt", STATES[0], STATES[1]), a, b),
        lambda: where(make("gt", INPUTS[2], 0.9), a, b),
    ]
    return choices[rng.integers(len(choices))]()
