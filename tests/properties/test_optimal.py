"""No point of a fine grid beats "optimal", over random payoffs with steps, kinks and spikes."""

import numpy as np
import pytest

import abm

FUNCTIONS = {"min": np.minimum, "max": np.maximum, "abs": np.abs, "exp": np.exp, "sin": np.sin}
SHAPES = [
    "({x} >= {at})",
    "({x} > {at})",
    "({x} < {at})",
    "({x} <= {at})",
    "({x} * {x} > {at})",
    "(abs({x} - {at}) < {width})",
    "({x} > {at}) * ({x} < {at} + {width})",
    "(({x} - {at})**2 <= {width}**2) * {x}",
    "(sin(20 * {x} + {at}) > 0.99)",
    "max(0, 1 - abs({x} - {at}) / {width})",
    "min({x}, {at})",
    "abs({x} - {at})",
    "exp(-(({x} - {at}) / {width})**2)",
    "({x} - {at})**2",
    "{x}",
]
TIMES = 7


def random_sum(rng, arguments, terms):
    return " + ".join(
        f"{rng.uniform(0.2, 2):.3f} * "
        + rng.choice(SHAPES).format(
            x=rng.choice(arguments),
            at=f"({rng.uniform(0, 0.8):.3f} + {rng.choice(['0', '0.2 * t', 'shift'])})",
            width=f"{10 ** rng.uniform(-3, -1):.4f}",
        )
        for _ in range(terms)
    )


def assert_unbeaten(gain, risk, grid, slack, shares=False):
    """The rates are so slow that only the time moves. Fitness is worked out here by NumPy."""
    species = {"traits": {name: [0, 1] for name in grid}, "shares": [*grid] * shares}
    tables = {
        "parameters": {"shift": 0.11, "pace": 1e-12},
        "species": {"x": species},
        "events": {
            "gain": {"actor": "x", "rate": f"pace * (shift + {gain})", "offspring": 1},
            "risk": {"actor": "x", "rate": f"pace * ({risk})", "dies": True},
        },
        "populations": {"x": {"count": 1, **dict.fromkeys(grid, "optimal")}},
        "run": {"until": 1, "points": TIMES},
    }
    summary = abm.run(tables, method="ode").summary
    assert len(summary) == TIMES
    for _, row in summary.iterrows():
        played = {name: row[f"mean_field_{name}"] for name in grid}
        known = FUNCTIONS | {"t": row["time"], "shift": 0.11}
        found, others = (eval(f"{gain} - ({risk})", known | each) for each in (played, grid))
        assert all(0 <= value <= 1 for value in played.values())
        assert not shares or sum(played.values()) == pytest.approx(1, abs=1e-9)
        assert found >= others.max() - slack, f"{gain} - ({risk}) at t = {row['time']}: {played}"


@pytest.mark.parametrize("seed", range(24))
def test_one_trait(seed):
    rng = np.random.default_rng(seed)
    gain, risk = random_sum(rng, ["u"], 3), random_sum(rng, ["u"], 2)
    assert_unbeaten(gain, risk, {"u": np.linspace(0, 1, 100_001)}, 1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_two_traits(seed):
    rng, arguments = np.random.default_rng(seed), ["u", "w", "(u * w)", "((u + w) / 2)"]
    gain, risk = random_sum(rng, arguments, 3), random_sum(rng, arguments, 2) + " + 0.1 * u * w"
    u, w = np.meshgrid(*[np.linspace(0, 1, 401)] * 2)
    assert_unbeaten(gain, risk, {"u": u, "w": w}, 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_three_shares(seed):
    rng = np.random.default_rng(seed)
    gain, risk = random_sum(rng, [*"abc"], 3), random_sum(rng, [*"abc"], 2)
    i, j = np.triu_indices(402)  # no point of this grid is on an edge, where rounding decides
    grid = {"a": i / 401, "b": (j - i) / 401, "c": (401 - j) / 401}
    assert_unbeaten(gain, risk, grid, 1e-4, shares=True)
