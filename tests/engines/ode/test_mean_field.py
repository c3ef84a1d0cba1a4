import json
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import abm
from tests.sampling import births, deaths, densities, model, shared

REFERENCE_ENTRIES = 21


def trajectory(scenario, points=101):
    """Densities by time and population, and what each population plays by its place and trait."""
    with warnings.catch_warnings(action="ignore", category=abm.ModelWarning):
        result = abm.run(scenario, method="ode", points=points)
    found = result.populations.values()
    return SimpleNamespace(
        time=np.array(result.time),
        densities=np.array([each["mean_field"] for each in found], float).T,
        traits={
            (place, name): np.array(played["mean_field"], float)
            for place, each in enumerate(found)
            for name, played in each["traits"].items()
        },
        notes=result.notes,
    )


def mixed(played):
    return (played > 0) & (played < 1)


def by_hand(field, start, until):
    return solve_ivp(field, (0, until), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


def in_small_steps(field, start, until, steps=100_000):
    """Euler's method chatters across a switch, and so converges to the sliding solution."""
    state = np.array(start, float)
    for _ in range(steps):
        state += np.multiply(field(*state), until / steps)
    return state


@pytest.mark.parametrize("number", range(REFERENCE_ENTRIES))
def test_reference_end_states(number):
    entries = json.loads(shared("reference/mean-field.json").read_text())
    assert len(entries) >= REFERENCE_ENTRIES
    entry = entries[number]
    scenario = abm.load(entry["scenario"]).set({**entry["set"], "run.until": entry["until"]})
    found = dict(zip(scenario.populations, densities(scenario)[-1], strict=True))
    assert found == pytest.approx(entry["densities"], rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_refuge_at_other_parameters(seed):
    names = ["rO", "rR", "K", "a", "h", "n", "k", "d"]
    r_open, r_refuge, capacity, a, h, n, k, d = values = np.random.default_rng(seed).uniform(
        0.5, 2, 8
    )
    p = np.array([0.5, 0.9])

    def field(_, state):
        prey, predator = state[:2], state[2]
        risk = a * (p @ prey) ** (n - 1) / (1 + a * h * (p @ prey) ** n)
        hiding = r_refuge * (1 - p) * (1 - (1 - p) @ prey / capacity)
        growth = r_open * p + hiding - p * risk * predator
        return [*(prey * growth), predator * (k * risk * (p @ prey) - d)]

    scenario = abm.load("refuge").set({**dict(zip(names, values, strict=True)), "run.until": 15})
    assert densities(scenario)[-1] == pytest.approx(by_hand(field, [2, 0.1, 1], 15), rel=1e-7)


def test_predators_return_from_a_deep_dip():
    scenario = abm.load("mobility", "specialist").set({"h": 2, "run.until": 9000})
    predators = trajectory(scenario, 3001).densities[:, 2:].sum(axis=1)
    deep = np.flatnonzero(predators < 1e-150)[0]
    assert predators[deep:].max() > 0.1


def test_patch_choice_slides_and_keeps_the_mutant():
    found = trajectory(abm.load("patch-choice"))
    first, second, resident, mutant = found.densities[5:].T
    assert 0.3 * first == pytest.approx(0.2 * second, rel=1e-8)
    assert mutant / resident == pytest.approx(0.085626, abs=1e-6)
    assert mixed(found.traits[2, "v"][5:]).all()


def test_patch_choice_from_another_start_enters_and_leaves_the_surface():
    def field(first, second, predators):
        v = float(0.3 * first > 0.2 * second)
        gain = max(0.3 * first, 0.2 * second)
        return (
            first * (1.5 - v * predators),
            second * (0.5 - (1 - v) * predators),
            predators * (gain - 0.6),
        )

    start = {"prey1.density": 9, "prey2.density": 1, "resident.density": 0.3, "mutant.density": 0}
    found = trajectory(abm.load("patch-choice").set({**start, "run.until": 12}))
    assert np.count_nonzero(np.diff(mixed(found.traits[2, "v"]))) >= 2
    assert found.densities[-1, :3] == pytest.approx(
        in_small_steps(field, [9, 1, 0.3], 12), rel=5e-3
    )


def test_a_lagging_choice_swings_ever_faster_about_the_surface():
    def field(first, second, predators, v):
        gain = 0.3 * first * v + 0.2 * second * (1 - v)
        aim = float(0.3 * first > 0.2 * second)
        growth = 1.5 - v * predators, 0.5 - (1 - v) * predators, gain - 0.6
        return *np.multiply((first, second, predators), growth), (aim - v) / 0.2

    settings = {"resident.v": "optimal(lag=0.2)", "mutant.count": 0, "run.until": 10}
    found = trajectory(abm.load("patch-choice").set(settings))
    expected = in_small_steps(field, [3, 2, 2, 1], 10)[:3]
    assert found.densities[-1, :3] == pytest.approx(expected, rel=2e-3)


def test_a_hand_written_rule_slides_like_the_derived_one():
    derived = abm.load("patch-choice")
    written = derived.set({"resident.v": "if(e1 * prey1 > e2 * prey2, 1, 0)"})
    assert densities(written) == pytest.approx(densities(derived), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "settings", "ratios"),
    [
        ("patch-choice", {"resident.v": "optimal(softness=0.01)"}, {(3, 2): 0.039688}),
        ("habitat-game", {}, {(1, 0): 0.016615, (3, 2): 0.042903}),
        ("ideal-free", {}, {(1, 0): 0.083339}),
        ("ideal-free", {"resident.u": "optimal(lag=1)"}, {(1, 0): 0.07562}),
    ],
)
def test_final_ratios_of_mutants_to_residents(name, settings, ratios):
    end = densities(abm.load(name).set(settings))[-1]
    assert {pair: end[pair[0]] / end[pair[1]] for pair in ratios} == pytest.approx(ratios, rel=1e-4)


def test_the_limit_cycle_of_diet_choice():
    found = trajectory(abm.load("diet-choice").set({"run.until": 100}), points=10_001)
    prey, predators, mutant = found.densities[-1000:].T
    excess = found.densities[:, 0] - 1
    rises = np.flatnonzero((excess[:-1] < 0) & (excess[1:] >= 0))
    times = [np.interp(0, excess[at : at + 2], found.time[at : at + 2]) for at in rises]
    assert times[-1] - times[-2] == pytest.approx(7.204, abs=1e-3)
    extremes = [prey.min(), prey.max(), predators.min(), predators.max()]
    assert extremes == pytest.approx([0.4837, 3.2634, 0.6900, 3.9026], abs=2e-4)
    assert mutant.max() < 1e-3


@pytest.mark.parametrize(("r1", "m2"), [(1, 0.5), (1.7, 0.8)])
def test_the_activity_game_comes_to_rest_where_two_surfaces_cross(r1, m2):
    settings = {"r1": r1, "m2": m2, "prey_mutant.count": 0, "predator_mutant.count": 0}
    found = trajectory(abm.load("activity-game").set(settings))
    prey, predators = m2 / 0.5, r1
    assert found.densities[-1] == pytest.approx([prey, 0, predators, 0], rel=1e-6)
    assert found.traits[0, "u"][-1] == pytest.approx(0.2 / (0.5 * prey), rel=1e-5)
    assert found.traits[2, "v"][-1] == pytest.approx(0.5 / predators, rel=1e-5)


def test_every_patch_fills_to_its_capacity():
    found = trajectory(abm.load("ideal-free-3").set({"run.until": 80}))
    for share, capacity in [("u1", 8), ("u2", 6), ("u3", 4)]:
        played = [found.traits[population, share][-1] for population in (0, 1)]
        assert found.densities[-1] @ played == pytest.approx(capacity)


THREE_WAYS = {
    "derived": ["optimal"] * 3,
    "by pairs": ["a > b and a > c", "b >= a and b > c", "c >= a and c >= b"],
    "nested": ["(1 - vc) * (a > b)", "(1 - vc) * (a <= b)", "c > if(a > b, a, b)"],
}


@pytest.mark.parametrize("way", THREE_WAYS)
def test_a_choice_of_three_patches_slides_on_all(way):
    patches, growth = ["a", "b", "c"], [1.5, 0.8, 0.4]
    events = {"starve": deaths(0.6, "hunter")}
    for patch, rate in zip(patches, growth, strict=True):
        events[f"grow_{patch}"] = births(rate, patch)
        events[f"eat_{patch}"] = {
            "actor": "hunter",
            "victim": patch,
            "rate": f"v{patch}",
            "offspring": 0.3,
        }
    shares = [f"v{patch}" for patch in patches]
    scenario = model(
        events,
        {
            "a": 3,
            "b": 2,
            "c": 1,
            "hunter": {"count": 2, **dict(zip(shares, THREE_WAYS[way], strict=True))},
        },
        until=12,
        species={
            **{patch: {} for patch in patches},
            "hunter": {"traits": {share: [0, 1] for share in shares}, "shares": shares},
        },
    )

    def field(*state):
        best = max(range(3), key=state.__getitem__)
        prey = [state[i] * (growth[i] - state[3] * (i == best)) for i in range(3)]
        return *prey, state[3] * (0.3 * state[best] - 0.6)

    found = trajectory(scenario)
    assert found.densities[-1] == pytest.approx(in_small_steps(field, [3, 2, 1, 2], 12), rel=2e-3)
    assert not found.notes or way != "derived"


def test_interventions_change_counts_and_parameters():
    interventions = [
        {"at": 1, "set": {"d": 3}, "add": {"x.count": 5}},
        {"at": 2, "set": {"x.count": 1}},
    ]
    scenario = model(
        {"death": deaths("d")},
        {"x": 10},
        until=3,
        points=7,
        parameters={"d": 1},
        interventions=interventions,
    )
    after = 10 / np.e + 5
    expected = [10, 10 / np.e**0.5, after, after / np.e**1.5, 1, np.e**-1.5, np.e**-3]
    assert densities(scenario)[:, 0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("birth", [2, 3])
def test_exponential_growth_is_followed_until_it_outgrows_a_double(birth):
    events = {"birth": births(birth), "death": deaths(1)}
    found = trajectory(model(events, {"x": 1}, until=1000), points=11)
    assert np.log(found.densities[1, 0]) == pytest.approx(100 * (birth - 1))
    assert np.isnan(found.densities[3:]).all()
    assert "without bound" in " ".join(found.notes)


def test_a_blow_up_is_reported_and_has_no_values():
    found = trajectory(model({"birth": births("x")}, {"x": 1}, until=2), points=5)
    assert found.densities[:2, 0] == pytest.approx([1, 2])
    assert np.isnan(found.densities[3:]).all()
    assert "without bound at t = 1" in " ".join(found.notes)
