"""`invade` where no mutant enters, and the catalogue's scenarios about times and rescue."""

import math

import numpy as np
import pytest

import abm
from tests.commands.test_reach import QUIET, assert_chance, assert_mean
from tests.sampling import births, deaths, model

MUTATION = {"actor": "x", "rate": "u", "offspring": 1, "into": "y"}


def arising(events, counts=None, until=100, **tables):
    populations = {"x": 1, "y": {"count": 0, "mutant": True}} | (counts or {})
    return model(events, populations, until=until, parameters={"u": 1}, **tables)


@pytest.mark.parametrize(
    ("scenario", "chance"),
    [
        (arising({"m": MUTATION, "d": deaths(3)}), 0.25),
        (arising({"m": MUTATION | {"victim": "z"}, "d": deaths(3, "z")}, {"z": 1}), 0.25),
        (arising({"m": MUTATION | {"rate": "u * z"}, "d": deaths(3, "z")}, {"z": 1}), 0.25),
        (arising({"m": MUTATION | {"rate": "u * (t < 1)"}}), -math.expm1(-1)),
        (arising({"m": MUTATION}, interventions=[{"at": 1, "set": {"u": 0}}]), -math.expm1(-1)),
        (arising({"m": MUTATION, "d": deaths(3)}, {"x": {"count": 1, "enters": 5}}), 0.25),
        (arising({"m": MUTATION}).set(u=0), 0),
    ],
    ids=["actor", "victim", "rate", "window", "switched off", "late", "never"],
)
def test_lost_only_once_none_can_arise(scenario, chance):
    result = abm.invade(scenario, target=1, replicates=4000, theory=False, **QUIET)
    assert_chance(result, chance)
    assert result.undecided == 0


def test_a_chain_of_two_mutations():
    events = {"m": MUTATION | {"actor": "z"}, "first": {"actor": "x", "rate": 1, "becomes": "z"}}
    scenario = arising(events | {"a": deaths(1), "b": deaths(1, "z")}, {"z": 0})
    result = abm.invade(scenario, target=1, **QUIET)
    assert_chance(result, 0.25)
    assert [result.theory[key] for key in ("exact", "mean_time")] == pytest.approx([0.25, 1])


def test_while_mutants_can_immigrate_none_is_lost():
    scenario = arising({"m": {"into": "y", "rate": "u"}, "d": deaths(9)}, until=1)
    with pytest.warns(abm.ModelWarning, match="undecided"):
        result = abm.invade(scenario, target=1, **QUIET)
    assert_chance(result, -math.expm1(-1))
    assert result.lost == 0


def test_fixation_needs_a_living_mutant():
    kin = {"x": {"count": 1, "species": "s"}, "y": {"count": 0, "species": "s", "mutant": True}}
    events = {"m": MUTATION | {"actor": "z"}, "a": deaths(9), "b": deaths(3, "z")}
    assert_chance(abm.invade(arising(events, kin | {"z": 1}), fixation=True, **QUIET), 0.25)


def test_without_entry_or_mutation_it_is_refused():
    with pytest.raises(abm.InputError, match="no event makes one"):
        abm.invade(arising({"b": births("u")}))


@pytest.mark.parametrize(("u", "wild", "mutant"), [(0.002, 1.2, 0.7), (0.01, 2, 0.5)])
def test_rescue_has_the_branching_chance(u, wild, mutant):
    """A wild cell's line dies out with the least root q of the offspring's generating function."""
    lost = np.roots([1 - u, u * mutant - 1 - wild, wild]).min()
    settings = {"u": u, "wild_death": wild, "rescuer_death": mutant}
    result = abm.invade("rescue", target=60, set=settings, replicates=3000, **QUIET)
    assert_chance(result, 1 - lost**200)
    assert result.theory["exact"] == pytest.approx(1 - lost**200, rel=1e-5)
    assert result.theory["branching"] == pytest.approx(1 - lost**200, rel=1e-5)
    assert_mean(result.times["established"], result.theory["mean_time"])


@pytest.mark.parametrize("settings", [{}, {"N": 35, "w": 0.6, "b": 2}])
def test_moran_has_the_chance_and_times_of_its_birth_and_death_chain(settings):
    scenario = abm.load("moran").set(settings)
    n, w, a, b, c, d = scenario.parameters.values()
    i = np.arange(1, n)
    up = i * (n - i) / n * (1 - w + w * (a * (i - 1) + b * (n - i)) / (n - 1))
    down = i * (n - i) / n * (1 - w + w * (c * i + d * (n - i - 1)) / (n - 1))
    stays = np.linalg.inv(np.diag(up + down) - np.diag(up[:-1], 1) - np.diag(down[1:], -1))
    fixes = stays[:, -1] * up[-1]
    times = [stays[0] @ each / each[0] for each in (fixes, 1 - fixes)]
    if not settings:
        assert [fixes[0], *times] == pytest.approx([0.0605152, 12.29946, 1.871918])
    result = abm.invade(scenario, fixation=True, replicates=40_000, **QUIET)
    assert_chance(result, fixes[0])
    assert [result.theory["exact"], result.theory["mean_time"]] == pytest.approx(
        [fixes[0], times[0]]
    )
    assert_mean(result.times["established"], times[0])
    assert_mean(result.times["lost"], times[1])


ONE_MORE = {"add": {"y.count": 1}}
DECAY, LIVES = {"d": deaths(3)}, {"e": deaths(1, "y"), "b": births(3, "y")}


@pytest.mark.filterwarnings("ignore:.*(no formula uses it|no more than the number introduced)")
@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
@pytest.mark.parametrize(
    ("events", "trigger", "target", "chance"),
    [
        (DECAY, {"rate": "u * x"}, 1, 0.25),
        (DECAY, {"rate": "u * (t < 1)"}, 1, 1 - 1 / math.e),
        (DECAY, {"rate": 1, "add": {"y.count": "x"}}, 1, 0.25),
        (DECAY | LIVES, {"when": "x == 0", "once": True}, 2, 0.75),
        (DECAY | LIVES, {"when": "x == 0 and t < 0.2"}, 2, 0.75 * -math.expm1(-0.6)),
        (DECAY | LIVES, {"when": "t > 0.2 and x > 0", "once": True}, 2, 0.75 * math.exp(-0.6)),
        (DECAY | LIVES, {"when": "t > 0.2 or x == 0"}, 2, 0.75),
    ],
    ids=["needs a population", "window", "amount", "once", "too late", "never", "true for good"],
)
def test_mutants_that_only_a_trigger_brings(method, events, trigger, target, chance):
    scenario = arising(events, interventions=[ONE_MORE | trigger])
    options = {"method": method, "replicates": 3000, "theory": False}
    result = abm.invade(scenario, target=target, **options, **QUIET)
    assert_chance(result, chance)
    assert result.undecided == 0


def test_the_mean_field_is_that_of_the_replicates_own_weathers():
    """The mutants number exp(t) until a frost, at rate 1, ends their growth."""
    frost = {"rate": 1, "set": {"u": 0}}
    one = {"y": {"count": 1, "mutant": True}}
    scenario = arising({"b": births("u", "y")}, one, 2, interventions=[frost])
    with pytest.warns(abm.ModelWarning, match="undecided"):
        result = abm.invade(scenario, target=2, replicates=300, **QUIET)
    own = abm.run(scenario, method="ode", replicates=300, keep=300, **QUIET)
    assert result.expected["count"].iloc[-1] == pytest.approx(own.populations["y"]["mean"][-1])
    assert result.mean_field["time"] == pytest.approx(math.log(2), rel=1e-4)
    last = own.trajectories.query("population == 'y' and time == 2")
    assert f"of which {(last['density'] >= 2).sum()} meet the goal" in " ".join(result.notes)
    assert "sometimes, at t = 0.6931" in str(result)


@pytest.mark.parametrize("space", [{"sites": 2}, {"lattice": [9, 9]}], ids=["few", "many"])
def test_a_spent_trigger_is_known_in_space(space):
    release = ONE_MORE | {"when": "u * x == 0", "once": True}
    scenario = arising(DECAY | LIVES, interventions=[release], space=space)
    result = abm.invade(scenario, target=2, replicates=1000, theory=False, **QUIET)
    assert_chance(result, 0.75)
    assert result.undecided == 0
