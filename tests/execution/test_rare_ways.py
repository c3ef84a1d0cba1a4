"""Splitting where levels of a count cannot help: seldom events, any condition, and cycles."""

import math

import numpy as np
import pytest
from scipy import stats

import abm
from tests.cases import assert_same, lineage
from tests.execution.test_splitting import RARE, Elsewhere, standard_error
from tests.sampling import STANDARD_ERRORS, assert_moments, births, deaths, model, shared

FEW = {"replicates": 100, "theory": False, **RARE}


def assert_finds(found, chance, error=0.0):
    assert found.reliable
    assert standard_error(found) < 0.2 * chance
    assert abs(found.probability - chance) < STANDARD_ERRORS * np.hypot(
        standard_error(found), error
    )


def rescue(mutation, **tables):
    """20 x, which live for 20 in all, and mutants y that reach 20 with chance 1/2."""
    events = {"a": deaths(1), "b": births(2, "y"), "c": deaths(1, "y"), **mutation}
    populations = {"x": 20, "y": {"count": 0, "mutant": True}} | tables.pop("populations", {})
    return model(events, populations, until=1000, **tables)


BIRTH = {"actor": "x", "rate": 1e-9, "offspring": 1, "into": "y"}
WAYS = {
    "a birth": ({"m": BIRTH}, 1e-8),
    "a seldom newborn": ({"m": BIRTH | {"rate": 1, "offspring": 1e-9}}, 1e-8),
    "either of two": ({"m": BIRTH, "n": {"actor": "x", "rate": 2e-9, "becomes": "y"}}, 3e-8),
    "only early": ({"m": BIRTH | {"rate": "1e-9 * (t < 0.1)"}}, -1e-8 * math.expm1(-0.1)),
}


@pytest.mark.parametrize("way", WAYS)
def test_one_seldom_event(way):
    events, chance = WAYS[way]
    assert_finds(abm.invade(rescue(events), target=20, **FEW), chance)


def test_a_seldom_event_at_any_of_several_sites():
    populations = {"x": {"density": 10}}
    scenario = rescue({"m": BIRTH}, populations=populations, space={"sites": 2})
    assert_finds(abm.invade(scenario, target=20, **FEW), 1e-8)


def test_two_seldom_events_in_turn():
    steps = {"m": BIRTH | {"into": "z"}, "n": BIRTH | {"actor": "z"}, "d": deaths(0.25, "z")}
    found = abm.invade(rescue(steps, populations={"z": 0}), target=20, **FEW)
    assert_finds(found, 20 * 4 * 0.5e-18)
    assert "with a weight: m, n." in str(found)


def test_a_seldom_event_and_then_a_rare_climb():
    scenario = rescue({"m": BIRTH, "c": deaths(4, "y")})
    assert_finds(abm.invade(scenario, target=15, **FEW), 20e-9 / (2**15 - 1))


def test_the_same_event_twice_where_the_condition_counts_it():
    scenario = model({"in": {"into": "x", "rate": 1e-6}, "out": deaths(1)}, {"x": 0}, until=10)
    assert_finds(abm.reach(scenario, when="tally(in) >= 2", **FEW), stats.poisson.sf(1, 1e-5))


def test_a_seldom_intervention():
    crash = [{"rate": 1e-9, "survive": {"x": 0.2}}]
    scenario = model({}, {"x": 3}, until=10, interventions=crash)
    assert_finds(abm.extinction(scenario, **FEW), 1e-8 * 0.8**3)


def test_an_event_that_is_common_on_the_way_up_is_not_taken_for_seldom():
    steep = {"actor": "x", "rate": "1e-9 + (x > 8)", "offspring": 1}
    scenario = model({"b": births(1), "d": deaths(3), "s": steep}, {"x": 1}, until=1000)
    found = abm.invade(scenario, mutant="x", target=25, replicates=200, **RARE)
    assert_finds(found, found.theory["exact"])


def test_seldom_events_give_one_estimate_on_any_workers():
    options = {"target": 20, **FEW, "replicates": 20}
    with Elsewhere(2) as pool:
        far = abm.invade(rescue({"m": BIRTH}), **options | {"workers": None}, executor=pool)
    assert_same(far, abm.invade(rescue({"m": BIRTH}), **options))


@pytest.mark.parametrize(
    "options",
    [
        {"when": "x^2 >= 900"},
        {"when": "not (x < 30 or t > 2000)"},
        {"when": "mod(x, 30) == 0", "progress": "x"},
    ],
)
def test_levels_follow_any_condition(options):
    found = abm.reach(lineage(1, 1.5, until=1000), unless="x == 0", **options, **FEW)
    assert_finds(found, 0.5 / (1.5**30 - 1))
    assert (found.reached, found.times) == (None, {"reached": None, "prevented": None})


def test_both_sides_of_a_conjunction_are_followed():
    scenario = model({"a": deaths(1), "b": deaths(1, "y")}, {"x": 10, "y": 10}, until=0.7)
    found = abm.reach(scenario, when="x == 0 and y == 0", theory=False, **RARE)
    assert_finds(found, (-math.expm1(-0.7)) ** 20)


def test_a_condition_that_is_true_at_the_start_gets_a_warning():
    with pytest.warns(abm.ModelWarning, match="true at the start"):
        assert abm.reach(lineage(), when="x^2 > 0", **FEW).probability == pytest.approx(1)


@pytest.mark.verify
def test_a_crash_on_a_weakly_damped_cycle():
    found = abm.extinction("quasi-cycles", of="prey", size=40, until=5, replicates=150, **RARE)
    assert_finds(found, found.theory["probability"])
    assert "amplitude" in str(found)


@pytest.mark.verify
@pytest.mark.parametrize("method", ["exact", "tau"])
def test_the_rare_rescues(method):
    found = abm.invade("rescue", preset="rare", target=60, method=method, **RARE)
    assert found.theory["exact"] == pytest.approx(3e-6, rel=1e-5)
    assert_finds(found, 3e-6)
    scenario = shared("faults/rare-rescue.toml")
    assert_finds(abm.invade(scenario, mutant="cell", target=1500, method=method, **FEW), 1.727e-5)


@pytest.mark.verify
def test_estimates_through_a_seldom_event_are_unbiased_and_their_intervals_honest():
    seeds, options = 200, {"target": 20, **FEW, "replicates": 20}
    scenario = rescue({"m": BIRTH})
    found = [abm.invade(scenario, **options | {"seed": seed}) for seed in range(seeds)]
    assert_moments([1e8 * each.probability for each in found], 1)
    covered = sum(each.interval[0] <= 1e-8 <= each.interval[1] for each in found)
    assert covered >= stats.binom.ppf(0.001, seeds, 0.95)
