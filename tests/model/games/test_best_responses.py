"""The word "optimal" against the papers' closed forms and against optima derived by hand."""

import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import abm
from tests.model.games.foragers import ADAPTIVE, FOOD, forager, shaken
from tests.sampling import densities, model


def played(scenario, states, *traits):
    """What `population.trait` is at each row of densities, set by an intervention."""
    instant, tables = 2.0**-40, scenario.to_dict()
    keys = [f"{name}.density" for name in scenario.populations]
    tables["interventions"] = [
        {"at": (row + 1) * instant, "set": dict(zip(keys, state, strict=True))}
        for row, state in enumerate(states)
    ]
    tables["run"] = {"size": 1000, "until": len(states) * instant, "points": len(states) + 1}
    with warnings.catch_warnings(action="ignore", category=abm.ModelWarning):
        found = abm.run(tables, method="ode").populations
    named = (each.split(".") for each in traits)
    return np.array([found[name]["traits"][trait]["mean_field"][1:] for name, trait in named])


seeds = pytest.mark.parametrize("seed", range(3))


@seeds
def test_patch_choice(seed):
    scenario, p, states = shaken("patch-choice", seed)
    better = p["e1"] * states[:, 0] > p["e2"] * states[:, 1]
    assert (played(scenario, states, "resident.v")[0] == better).all()


def test_a_tie_takes_the_middle():
    tied = {"prey1.density": 2, "prey2.density": 3}
    found = abm.run("patch-choice", set=tied, until=0.01, replicates=1, seed=1, theory=False)
    assert found.populations["resident"]["traits"]["v"]["mean"][0] == 0.5


@seeds
def test_diet_choice(seed):
    scenario, p, states = shaken("diet-choice", seed)
    threshold = p["e2"] / (p["lambda1"] * (p["e1"] * p["h2"] - p["e2"] * p["h1"]))
    first, second = played(scenario, states, "resident.u1", "resident.u2")
    assert (first == 1).all()
    assert (second == (states[:, 0] < threshold)).all()


@seeds
def test_habitat_game_without_mutants(seed):
    scenario, p, states = shaken("habitat-game", seed)
    scenario = scenario.set({"m1": 0.6, "m2": 0.4})
    states[:, [1, 3]] = 0
    x, y = states[:, 0], states[:, 2]
    u, v = played(scenario, states, "prey_resident.u", "predator_resident.v")
    both_mix = (x > 0.2 / p["e1"]) & (y > (p["r1"] - p["r2"]) / p["lambda1"])
    mixed_u = (0.2 + p["e2"] * x) / ((p["e1"] + p["e2"]) * x)
    mixed_v = (p["r1"] - p["r2"] + p["lambda2"] * y) / ((p["lambda1"] + p["lambda2"]) * y)
    assert u == pytest.approx(np.where(both_mix, mixed_u, 1))
    assert v == pytest.approx(np.where(both_mix, mixed_v, x > 0.2 / p["e1"]))


@seeds
def test_activity_game(seed):
    scenario, p, states = shaken("activity-game", seed)
    u, v = played(scenario, states, "prey_resident.u", "predator_resident.v")
    assert (u == (states[:, 2:].sum(axis=1) < p["r1"] / p["lambda1"])).all()
    assert (v == (states[:, :2].sum(axis=1) > p["m2"] / (p["e"] * p["lambda2"]))).all()


@seeds
def test_ideal_free_distribution(seed):
    scenario, p, states = shaken("ideal-free", seed)
    x, mutants = states.T
    first, second = p["r1"] / p["K1"], p["r2"] / p["K2"]
    level = p["r1"] - p["r2"] - first * 0.1 * mutants + second * (x + 0.9 * mutants)
    expected = np.clip(level / ((first + second) * x), 0, 1)
    assert played(scenario, states, "resident.u")[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_mutant_never_gains_on_an_optimal_resident(name):
    scenario, _, _ = shaken(name, seed=4)
    mutants = [each for each in scenario.populations if each.endswith("mutant")]
    scenario = scenario.set({"run.until": 20, **{f"{each}.enters": 0 for each in mutants}})
    logs = dict(zip(scenario.populations, np.log(densities(scenario)).T, strict=True))
    for mutant in mutants:
        assert np.diff(logs[mutant] - logs[mutant.replace("mutant", "resident")]).max() < 1e-7


def root(slope):
    return 0 if slope(1e-12) <= 0 else 1 if slope(1) >= 0 else brentq(slope, 1e-12, 1, xtol=1e-14)


@pytest.mark.parametrize(
    ("gain", "risk", "slope"),
    [
        ("food * sqrt(u)", "3 * u", lambda u, food: food / (2 * u**0.5) - 3),
        ("food * u^0.3", "u", lambda u, food: 0.3 * food * u**-0.7 - 1),
        ("food * u", "2 * u^2", lambda u, food: food - 4 * u),
        ("food * log(1 + 4 * u)", "u", lambda u, food: 4 * food / (1 + 4 * u) - 1),
        ("food * (1 - exp(-3 * u))", "u", lambda u, food: 3 * food * np.exp(-3 * u) - 1),
        ("food * u / (1 + food * u)", "0.3 * u", lambda u, food: food / (1 + food * u) ** 2 - 0.3),
        ("food * sqrt(u)", "exp(u)", lambda u, food: food / (2 * u**0.5) - np.exp(u)),
        ("food * tanh(u)", "u^3", lambda u, food: food / np.cosh(u) ** 2 - 3 * u**2),
        ("food * u", "u * sum(x, u)^2", lambda u, food: food - 4 * u**2),
        ("food * sqrt(u)", "u * sum(x, u)", lambda u, food: food / (2 * u**0.5) - 2 * u),
    ],
)
def test_a_concave_fitness_peaks_where_its_slope_is_zero(gain, risk, slope):
    expected = [root(lambda u, food=food: slope(u, food)) for food in FOOD[:, 1]]
    assert played(forager(gain, risk), FOOD, "x.u")[0] == pytest.approx(expected, abs=1e-9)


def test_a_convex_fitness_takes_the_better_end():
    assert (played(forager("food * u^2", "u"), FOOD, "x.u")[0] == (FOOD[:, 1] > 1)).all()


def test_the_higher_of_two_peaks_is_taken():
    peaks = "food * exp(-60 * (u - 0.2)^2) + exp(-60 * (u - 0.8)^2)"
    expected = np.where(FOOD[:, 1] > 1, 0.2, 0.8)
    assert played(forager(peaks, "1"), FOOD, "x.u")[0] == pytest.approx(expected, abs=1e-5)


def test_two_traits_that_interact():
    scenario = forager("food * (u + w)", "u^2 + 2 * w^2 + u * w", traits=("u", "w"))
    states = FOOD[FOOD[:, 1] < 2]
    expected = np.outer([3 / 7, 1 / 7], states[:, 1])
    assert played(scenario, states, "x.u", "x.w") == pytest.approx(expected, abs=1e-6)


def test_shares_with_diminishing_returns():
    scenario = forager("food * sqrt(a) + 2 * sqrt(b) + sqrt(c)", "1", tuple("abc"), shares=True)
    weights = np.column_stack([FOOD[:, 1] ** 2, np.tile([4, 1], (len(FOOD), 1))]).T
    found = played(scenario, FOOD, "x.a", "x.b", "x.c")
    assert found == pytest.approx(weights / weights.sum(axis=0), abs=1e-6)


def test_a_soft_choice_is_a_logistic_curve():
    scenario = forager("food * u", "u", value="optimal(softness=0.4)")
    expected = 1 / (1 + np.exp(-(FOOD[:, 1] - 1) / 0.4))
    assert played(scenario, FOOD, "x.u")[0] == pytest.approx(expected)


def test_a_soft_choice_under_crowding_is_consistent():
    scenario = forager("food * u", "u * sum(x, u)", value="optimal(softness=0.1)")
    (u,) = played(scenario, FOOD, "x.u")
    assert u == pytest.approx(1 / (1 + np.exp(-(FOOD[:, 1] - 2 * u) / 0.1)), abs=1e-9)


def test_coordination_follows_the_middle_and_is_flagged():
    scenario = forager("u * mean(x, u) * food + (1 - u) * mean(x, 1 - u)", "1")
    assert (played(scenario, FOOD, "x.u")[0] == (FOOD[:, 1] > 1)).all()
    options = {"replicates": 2, "seed": 1, "theory": False}
    with pytest.warns(abm.ModelWarning, match="In 2 of 2 replicates .* several equilibria"):
        abm.run(scenario, **options)
    assert "several" not in str(abm.run(forager("food * u", "u"), **options))


def test_a_game_without_an_equilibrium_stops_the_run():
    scenario = forager("(u - mean(x, u))^2", "1")  # it always pays to differ
    with pytest.raises(abm.SimulationError, match="no equilibrium"):
        abm.run(scenario, replicates=1, seed=1, theory=False)
    with pytest.raises(abm.SimulationError, match="no equilibrium"):
        densities(scenario)


def test_three_species_that_chase_one_another():
    chase = {"a": "b", "b": "c", "c": "a"}
    events = {
        name: {
            "actor": name,
            "rate": f"u * mean({other}, 1 - u) * {name} + (1 - u) * mean({other}, u)",
            "offspring": 1,
        }
        for name, other in chase.items()
    }
    scenario = model(
        events,
        {name: {"count": 1, "u": "optimal"} for name in chase},
        species={name: {"traits": {"u": [0, 1]}} for name in chase},
    )
    states = np.random.default_rng(1).lognormal(0, 0.7, (50, 3))
    mixed = np.roll(states / (1 + states), 1, axis=1).T
    assert played(scenario, states, "a.u", "b.u", "c.u") == pytest.approx(mixed, abs=1e-6)


@pytest.mark.parametrize(
    ("gain", "risk"),
    [
        ("food * min(1 - exp(-3 * u), 0.5 + 0.3 * u)", "u"),  # concave, so slopes suffice
        ("food * max(0.3 - (u - 0.4)^2, 9 * u - 8.6) + 1", "0.01 * u"),
        ("3 - (u - 0.45)^2", "min(food, 30 * (1 - u)) / 10"),
        ("3 - 4 * (u - 0.45)^2 + food * abs(u - 0.8)", "1"),
    ],
)
def test_only_a_kink_that_bends_down_is_trusted_to_slopes(gain, risk):
    (found,) = played(forager(gain, risk), FOOD, "x.u")

    def payoff(u):
        names = {"u": u, "food": FOOD[:, 1], "min": np.minimum, "max": np.maximum, "exp": np.exp}
        return eval(f"{gain} - ({risk})".replace("^", "**"), names)

    assert (payoff(found) >= payoff(np.linspace(0, 1, 2001)[:, None]).max(axis=0) - 1e-7).all()


def test_a_saddle_in_two_traits_is_no_peak():
    gain = "9 - (u - 0.5)^2 - (w - 0.5)^2 + 2.5 * (u - 0.5) * (w - 0.5) + 0 * food"
    u, w = played(forager(gain, "1", traits=("u", "w")), FOOD[:2], "x.u", "x.w")
    assert np.abs(u + w - 1) == pytest.approx(1, abs=1e-6)
