"""Invasions that are easy to get plausibly wrong: on cycles, with releases, stages and rescues."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import abm
from tests.sampling import assert_estimate, births, deaths, model

pytestmark = pytest.mark.filterwarnings("error::abm.ModelWarning")


def cycling(capacity, kill, size, *, handling=1, mutant=0.25, birth="sqrt(v)", **run):
    """Rosenzweig and MacArthur's cycle, and a mutant prey that is less bold."""
    hunt = f"victim.v / (1 + {handling} * sum(prey, v))"
    return model(
        {
            "birth": births(birth, "prey"),
            "crowding": deaths(f"prey / {capacity}", "prey"),
            "hunt": {"actor": "predator", "victim": "prey", "rate": hunt, "offspring": kill[0]},
            "death": deaths(kill[1], "predator"),
        },
        {
            "bold": {"species": "prey", "density": 1, "v": 0.9},
            "shy": {"species": "prey", "count": 1, "v": mutant, "mutant": True},
            "predator": {"density": 0.5},
        },
        species={"prey": {"traits": {"v": [0, 1]}}, "predator": {}},
        size=size,
        **run,
    )


def test_branching_on_a_cycle_is_the_mean_over_its_phases():
    scenario = cycling(3.3, (0.5, 0.2), 200, until=200)
    with warnings.catch_warnings(action="ignore"):
        result = abm.invade(scenario, settle=True, target=40, replicates=1, seed=1)
    assert result.theory["branching"] == pytest.approx(0.05227, rel=2e-3)


def test_a_trough_without_residents_gets_a_warning():
    scenario = cycling(20, (1, 0.5), 200, mutant=0.7, birth=1, until=1)
    with pytest.warns(abm.ModelWarning) as warned:
        abm.invade(scenario, settle=True, target=50, replicates=10, seed=1, theory=False)
    assert "% with no residents at all" in str(warned[0].message)
    assert str(warned[0].message).startswith("--settle")


def prey_cycle(times):
    """The residents of `cycling(3.3, (0.5, 0.2))` at these shares of a period after their peak."""

    def slope(_, state):
        prey, predator = state
        eaten = 0.9 * prey * predator / (1 + 0.9 * prey)
        return [prey * (0.9**0.5 - prey / 3.3) - eaten, eaten / 2 - 0.2 * predator]

    def peak(time, state):
        return slope(time, state)[0]

    peak.direction = -1
    path = solve_ivp(slope, (0, 2000), [1, 0.5], events=peak, dense_output=True, rtol=1e-9)
    last, next_ = path.t_events[0][-2:]
    return path.sol(last + (next_ - last) * np.asarray(times))[0]


@pytest.mark.parametrize("phase", [None, 0, 0.3])
def test_replicates_start_at_the_phase_or_evenly_in_time(phase):
    """A probe meets its fate at once, with a chance that reads the prey's density."""
    tables = cycling(3.3, (0.5, 0.2), 1000, until=1e-3).to_dict()
    del tables["populations"]["shy"]
    tables["species"]["probe"] = {}
    tables["populations"]["probe"] = {"count": 1, "mutant": True}
    tables["events"] |= {"up": births("1e6 * prey", "probe"), "down": deaths(1e6, "probe")}
    result = abm.invade(
        tables, settle=True, phase=phase, target=2, replicates=20_000, seed=1, theory=False
    )
    prey = prey_cycle(np.arange(500) / 500 if phase is None else [phase])
    assert_estimate(result, np.mean(prey / (prey + 1)))


@pytest.mark.parametrize("options", [{"phase": 0.5}, {"phase": 1.5, "settle": True}])
def test_a_phase_needs_settling_and_is_a_share(options):
    with pytest.raises(abm.InputError, match="phase"):
        abm.invade(cycling(3.3, (0.5, 0.2), 200), **options)


def released(*interventions, count=1):
    events = {"birth": births(1.25), "death": deaths(1)}
    populations = {"x": {"count": count, "mutant": True}}
    return model(events, populations, until=300, interventions=[*interventions])


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
@pytest.mark.parametrize(
    ("scenario", "founders"),
    [
        (released({"at": 20, "add": {"x.count": 10}}), 11),
        (released(*({"at": at, "add": {"x.count": 2}} for at in (5, 30)), count=0), 4),
        (released({"at": 20, "add": {"x.count": 2}}, {"at": 40, "add": {"x.count": 0}}), 3),
    ],
)
def test_nobody_is_lost_before_the_last_release(scenario, founders, method):
    result = abm.invade(scenario, target=60, method=method, replicates=2000, seed=1)
    chance = 1 - 0.8**founders
    assert_estimate(result, chance)
    assert result.theory["exact"] == pytest.approx(chance, rel=1e-4)
    assert result.theory["branching"] == pytest.approx(chance, rel=1e-4)
    assert result.trajectories["replicate"].nunique() == 500
    assert "The trajectories table has the first 500 replicates." in result.notes


def test_a_note_says_when_events_could_bring_lost_mutants_back():
    def noted(rate):
        tables = released().to_dict()
        tables["events"]["arrival"] = {"rate": rate, "offspring": 1, "into": "x"}
        result = abm.invade(tables, target=20, replicates=10, seed=1, theory=False)
        return "events could make more" in str(result)

    assert noted(0.01)
    assert not noted("0.01 * x")


def staged(marked):
    events = {}
    for young, adult in (("J", "A"), ("mJ", "mA")):
        events[f"lay{adult}"] = births("2 * max(0, 1 - f / 12)", adult) | {"into": young}
        events[f"grow{young}"] = {"actor": young, "rate": 2, "becomes": adult}
        events[f"die{adult}"] = deaths(0.4, adult)
    populations = {
        name: {"species": "f", "count": count, "mutant": name in marked}
        for name, count in {"J": 0, "A": 7, "mJ": 0, "mA": 1}.items()
    }
    return model(events, populations, until=2000)


def test_a_stage_that_only_mutants_feed_must_be_marked():
    asked = {"fixation": True, "replicates": 200, "seed": 1}
    with pytest.warns(abm.ModelWarning, match="mJ comes only from mutants"):
        abm.invade(staged({"mA"}), theory=False, **asked)
    result = abm.invade(staged({"mA", "mJ"}), **asked)
    assert result.theory["exact"] == pytest.approx(1 / 8)
    assert result.theory["fitness"] == pytest.approx(0, abs=1e-8)


def test_a_stage_is_found_where_mutants_feed_it_through_a_density():
    """The exposed carry an epidemic on, and the recovered do not."""
    events = {
        "catch": {"actor": "S", "rate": "2 * I / host", "becomes": "E"},
        "sicken": {"actor": "E", "rate": 1, "becomes": "I"},
        "recover": {"actor": "I", "rate": 1, "becomes": "R"},
    }
    counts = {"S": 100, "E": 0, "I": 1, "R": 0}
    populations = {name: {"species": "host", "count": count} for name, count in counts.items()}
    scenario = model(events, populations, until=500, size=100)
    asked = {"target": 10, "replicates": 10, "seed": 1, "theory": False}
    with pytest.warns(abm.ModelWarning, match="^E comes only from mutants"):
        abm.invade(scenario, mutant="I", **asked)
    assert not any("mutant" in note for note in abm.invade(scenario, mutant="E,I", **asked).notes)


def test_splitting_does_not_miss_a_rescue():
    events = {
        "wild": births(0.8, "W"),
        "mutation": births(1e-8, "W") | {"into": "M"},
        "mutant": births(1.5, "M"),
        "death": deaths(1, "cell"),
    }
    populations = {"W": {"species": "cell", "count": 100}, "M": {"species": "cell", "count": 0}}
    asked = {"mutant": "cell", "target": 200, "replicates": 30, "seed": 1, "theory": False}
    result = abm.invade(model(events, populations, until=200), rare=True, **asked)
    assert result.reliable
    assert result.probability == pytest.approx(100 / 0.2 * 1e-8 / 3, rel=0.2)
