"""Scenarios that once gave a plausible wrong answer in silence, and others of their kinds."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

import abm
from abm.agents import Ecosystem

pytestmark = pytest.mark.filterwarnings("error::abm.ModelWarning")

METHODS = ["exact", "tau", "agents"]


def forager(gain, risk, traits="u", shares=False, count=10, until=5, value="optimal", **more):
    species = {"traits": {name: [0, 1] for name in traits}, "shares": [*traits] * shares}
    return {
        "species": {"x": species},
        "events": {
            "birth": {"actor": "x", "rate": gain, "offspring": 1},
            "death": {"actor": "x", "rate": risk, "dies": True},
        },
        "populations": {"x": {"count": count, **dict.fromkeys(traits, value)}},
        "run": {"until": until, "points": 2},
        **more,
    }


def first_choice(tables):
    return [*Ecosystem(tables, rng=1).agents[0].traits.values()]


def mean_field(tables, **options):
    return abm.run(tables, method="ode", **options).summary


STEP = forager("if(u >= 0.55, 2, 1)", "u")


def test_a_step_in_the_mean_field():
    end = mean_field(STEP).iloc[-1]
    assert end["mean_field_u"] == pytest.approx(0.55, abs=1e-9)
    assert end["mean_field"] == pytest.approx(10 * np.exp(1.45 * 5), rel=1e-6)


@pytest.mark.parametrize(("pace", "span"), [(1e200, 1.0), (1e-200, 1.0), (1.0, 1e-9), (1.0, 1e9)])
def test_a_step_in_any_units(pace, span):
    gain, risk = f"{pace} * if(u > {0.55 * span}, 2, 1)", f"{pace / span} * u"
    tables = forager(gain, risk, until=1 / pace)
    tables["species"]["x"]["traits"]["u"] = [0, span]
    end = mean_field(tables).iloc[-1]
    assert end["mean_field_u"] / span == pytest.approx(0.55)
    assert end["mean_field"] == pytest.approx(10 * np.exp(1.45))


@pytest.mark.parametrize("method", METHODS)
def test_a_step_under_noise(method):
    replicates, growth = 200, np.exp(1.45)
    end = abm.run(STEP, method=method, until=1, replicates=replicates, seed=1, workers=1).summary
    variance = 10 * 2.55 / 1.45 * growth * (growth - 1)
    assert end["trait_u"].iloc[-1] == pytest.approx(0.55, abs=1e-9)
    assert end["mean"].iloc[-1] == pytest.approx(
        10 * growth, abs=4 * (variance / replicates) ** 0.5
    )


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_a_step_in_the_mesa_model(method):
    model = Ecosystem(forager("if(u > 0.55, 2, 1)", "u", count=1000, until=0.5), method, rng=1)
    model.run_model()
    growth = np.exp(1.45 * 0.5)
    spread = (1000 * 2.55 / 1.45 * growth * (growth - 1)) ** 0.5
    assert model.density("x") == pytest.approx(1000 * growth, abs=4 * spread)


@pytest.mark.parametrize(
    ("gain", "risk", "best", "fitness"),
    [
        ("1 + (u >= 0.3)", "2 * u", 0.3, 1.4),
        ("2 + u", "1 + if(u > 0.8, 0.9, 0)", 0.8, 1.8),
        ("2 + u", "1 + if(u >= 0.8, 1e12, 0)", 0.8, 1.8),
        ("1 + (u > 0.3)", "u", 0.3, 1.7),
        ("1 + (u > 0)", "u", 0, 2),
        ("if(u, 1, 3)", "1 - u", 0, 2),
        ("1 + (u >= 1)", "0.5 * u", 1, 1.5),
        ("1 + (u == 0.3)", "u", 0.3, 1.7),
        ("1 + (0.4 < u < 0.4000001)", "u", 0.4, 1.6),
        ("1 + (exp(u) > 2)", "u^2", np.log(2), 2 - np.log(2) ** 2),
        ("sqrt(u) + (u > 0.7)", "u", 0.7, 0.3 + 0.7**0.5),
        ("sqrt(u) + 0.01 * (u > 0.7)", "u", 0.25, 0.25),
        ("(u > 0.2) + (u > 0.41) + 0.1 * (u > 0.9)", "u", 0.41, 1.59),
        ("1 + (u > 0.6)", "1", 0.8, 1),  # the middle of a tie
        ("max(0, 1 - 1e4 * abs(u - 0.33))", "u", 0.33, 0.67),
        ("sqrt(u) + 2 * u", "u^2 + 2.5 * u", 0.25, 0.3125),  # concave, so slopes suffice
        ("min(3 * u, 1)", "u", 1 / 3, 2 / 3),
        ("exp(-1e12 * (u - 0.33)^2)", "u", 0.33, 0.67),
    ],
)
def test_the_best_side_of_a_break_is_played(gain, risk, best, fitness):
    end = mean_field(forager(gain, risk, until=1)).iloc[-1]
    assert end["mean_field_u"] == pytest.approx(best, abs=1e-9)
    assert end["mean_field"] == pytest.approx(10 * np.exp(fitness), rel=1e-6)


def test_a_threshold_that_moves_with_the_time_until_it_no_longer_pays():
    found = mean_field(forager("1 + 0.5 * (u > t)", "u", until=1), points=6)
    assert [*found["mean_field_u"]] == pytest.approx([0, 0.2, 0.4, 0, 0, 0], abs=1e-9)
    assert found["mean_field"].iloc[-1] == pytest.approx(10 * np.exp(1.125), rel=1e-5)


def test_a_threshold_that_moves_with_the_density():
    found = mean_field(forager("1 + (u >= x / 100)", "1.5 + u"), points=6)
    logistic = 50 / (1 + 4 * np.exp(-0.5 * found["time"].to_numpy()))
    assert [*found["mean_field"]] == pytest.approx(logistic, rel=1e-6)
    assert [*found["mean_field_u"]] == pytest.approx(logistic / 100, rel=1e-6)


def test_a_threshold_that_an_intervention_moves():
    change = [{"at": 1, "set": {"need": 0.9}}]
    tables = forager("1 + (u > need)", "u", parameters={"need": 0.1}, interventions=change)
    assert [*mean_field(tables)["mean_field_u"]] == pytest.approx([0.1, 0.9])


@pytest.mark.parametrize(
    ("gain", "risk", "best"),
    [
        ("2 * (u > 0.31) * (w >= 0.47)", "u + w", [0.31, 0.47]),
        ("2 * (abs(u - 0.3) < 1e-4) * sqrt(w)", "u + 2 * w", [0.2999, 0.25]),
        ("2 * (u + w >= 1.3)", "u + 2 * w", [1, 0.3]),
        ("2 * (u + w >= 1)", "u^2 + 3 * w^2", [0.75, 0.25]),
        ("min(u, w)", "u^2 + 2 * w^2", [1 / 6, 1 / 6]),
        ("exp(-1e6 * ((u - 0.33)^2 + (w - 0.71)^2))", "1", [0.33, 0.71]),
    ],
)
def test_breaks_in_two_traits(gain, risk, best):
    assert first_choice(forager(gain, risk, "uw")) == pytest.approx(best, abs=1e-7)


def test_a_step_in_shares():
    tables = forager("(a > 0.55) + 0.5 * b + 0.2 * (c >= 0.1)", "1", "abc", shares=True)
    assert first_choice(tables) == pytest.approx([0.55, 0.35, 0.1], abs=1e-8)


@pytest.mark.parametrize(
    ("gain", "risk", "best"),
    [
        ("1 + (u >= 0.55)", "u * (1 + mean(x, u))", 0.55),
        ("1 + (0.3 < u < 0.301)", "u * (0.5 + mean(x, u))", 0.3),
        ("1 + (u > 0.2 + 0.5 * mean(x, u))", "u", 0.4),
        ("max(0, 1 - 1e4 * abs(u - 0.33))", "u * (0.5 + mean(x, u))", 0.33),
        ("min(3 * u, 1)", "u * (0.5 + mean(x, u))", 1 / 3),
        ("(u > 0.1) + 0.7 * u", "u * mean(x, u)", 0.7),
    ],
)
def test_a_step_in_a_game_within_a_species(gain, risk, best):
    assert first_choice(forager(gain, risk)) == pytest.approx([best], abs=1e-8)


def test_a_second_equilibrium_on_a_step_is_reported():
    with pytest.warns(abm.ModelWarning, match="several equilibria"):
        Ecosystem(forager("2 * (u > 0.3) * mean(x, u)", "u", until=0.01), rng=1).step()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_search_that_cannot_be_compiled_gives_no_answer(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("abm.codegen.best_responses.searcher", fail)
    with pytest.raises(abm.SimulationError):
        abm.run(forager("1 + (u > 0.123)", "u", until=0.1), theory=False, replicates=1, seed=1)


def test_a_step_that_leaves_no_equilibrium_stops_the_run():
    with pytest.raises(abm.SimulationError, match="no equilibrium"):
        mean_field(forager("(u > 0.5) * (mean(x, u) < 0.25)", "u"))


@pytest.mark.parametrize(
    ("first", "second", "best"),
    [
        ("(u > 0.3 + 0.5 * mean(y, u)) + 1 - u", "(u > 0.5 * mean(x, u)) + 1 - u", [0.4, 0.2]),
        (  # hide and seek, with a floor under each
            "5 * (u > 0.2) + u * (0.4 - mean(y, u)) + 1",
            "5 * (u > 0.1) + u * (mean(x, u) - 0.7) + 1",
            [0.7, 0.4],
        ),
    ],
)
def test_steps_in_a_game_between_species(first, second, best):
    rates = {"x": first, "y": second}
    tables = {
        "species": {name: {"traits": {"u": [0, 1]}} for name in rates},
        "events": {n: {"actor": n, "rate": rate, "offspring": 1} for n, rate in rates.items()},
        "populations": {name: {"count": 1, "u": "optimal"} for name in rates},
        "run": {"until": 1},
    }
    assert [each.u for each in Ecosystem(tables, rng=1).agents] == pytest.approx(best, abs=1e-6)


def doses(unit=1.0, last=0.1 + 0.2):
    return {
        "species": {"x": {}, "y": {}},
        "events": {"death": {"actor": "x", "rate": 0, "dies": True}},
        "populations": {"x": {"count": 0}, "y": {"count": 4, "enters": last * unit}},
        "interventions": [{"at": at * unit, "add": {"x.count": 1}} for at in (0.1, 0.2, last)],
        "run": {"until": 0.3 * unit, "points": 4},
    }


@pytest.mark.parametrize("unit", [1, 2.0**-70, 2.0**70])
@pytest.mark.parametrize("method", [*METHODS, "ode", "mesa"])
@pytest.mark.parametrize(
    ("last", "end"), [(0.1 + 0.2, [3, 4]), (0.3 + 1e-13, [3, 4]), (0.3 + 1e-9, [2, 0])]
)
def test_what_is_due_at_the_end_but_for_rounding_happens(method, unit, last, end):
    if method == "mesa":
        model = Ecosystem(doses(unit, last), rng=1)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.run_model()
        found = [model.density("x"), model.density("y")]
        notes = [str(each.message) for each in caught]
    else:
        result = abm.run(doses(unit, last), method=method, replicates=2, seed=1, workers=1)
        found, notes = (
            result.summary["mean_field" if method == "ode" else "mean"][-2:],
            result.notes,
        )
    assert [*found] == pytest.approx(end)
    late = [note for note in notes if "the intervention at" in note and "entry of y" in note]
    assert len(late) == (end == [2, 0])


@pytest.mark.parametrize(
    ("command", "options"),
    [
        (abm.extinction, {"of": "x"}),
        (abm.invade, {"mutant": "x", "target": 20}),
        (abm.converge, {"sizes": [1, 2]}),
    ],
)
def test_every_simulating_command_notes_what_comes_too_late(command, options):
    tables = forager("u", "1", value=0.5, interventions=[{"at": 99, "add": {"x.count": 1}}])
    with warnings.catch_warnings(action="ignore"):
        notes = command(tables, replicates=2, seed=1, workers=1, **options).notes
    assert any("the intervention at t = 99" in note for note in notes)


def patches(chance=0.05, **events):
    return {
        "species": {
            "n": {"traits": {"m": [0, 1]}, "mutation": {"m": {"chance": chance, "sd": 0.05}}},
            "litter": {},
        },
        "events": {"birth": {"actor": "n", "rate": 1, "offspring": 1}, **events},
        "populations": {
            "P1": {"species": "n", "count": 9, "m": 0.5},
            "P2": {"species": "n", "count": 9, "m": 0.5},
            "litter": {"count": 0},
        },
        "run": {"until": 1},
    }


@pytest.mark.parametrize("effect", [{"becomes": "P2"}, {"offspring": 1, "into": "P2"}])
def test_an_event_that_resets_a_mutating_trait_is_warned_of(effect):
    event = {"actor": "P1", "rate": "m", **effect}
    with pytest.warns(abm.ModelWarning, match=f"events.move.{[*effect][-1]}: m mutates, but"):
        abm.Scenario(patches(move=event))
    abm.Scenario(patches(chance=0, move=event))


def test_leaving_the_species_resets_nothing():
    fall = {"actor": "n", "rate": 1, "becomes": "litter"}
    assert abm.Scenario(patches(fall=fall, arrive={"into": "P1", "rate": 1})).populations


def unsized(**more):
    tables = forager("1", "u", value=0.5, **more)
    tables["populations"]["x"] = {"density": 2, "u": 0.5}
    return tables


def test_densities_without_a_size_are_warned_of_once():
    with pytest.warns(abm.ModelWarning, match="run.size: it is not given") as caught:
        abm.run(abm.Scenario(unsized()), vary={"x.u": [0.1, 0.2]}, method="ode")
    assert len(caught) == 1
    with pytest.warns(abm.ModelWarning, match="run.size"):
        abm.Scenario(forager("1", "u", interventions=[{"at": 1, "add": {"x": {"density": 3}}}]))


def test_a_size_from_elsewhere_is_as_good(tmp_path):
    tables = unsized(presets={"large": {"size": 50}})
    with warnings.catch_warnings(action="ignore"):
        file = abm.new(tables, tmp_path / "my.toml")
    assert abm.load(file, "large").to_dict()["run"]["size"] == 50
    assert abm.show(file, size=50)
    few = {"replicates": 2, "until": 0.1, "seed": 1}
    for sized in ({"size": 50}, {"set": "size=50"}, {"vary": "size=5,50"}, {"preset": "large"}):
        assert abm.run(file, **few, **sized).summary["mean"][0] == 2
    assert abm.converge(file, sizes=[5, 50], **few).sizes == [5, 50]
    assert len(Ecosystem(file, size=50).agents) == len(Ecosystem(tables, set={"size": 50}).agents)


@pytest.mark.parametrize("method", [*METHODS, "ode", "mesa"])
@pytest.mark.parametrize(
    "birth",
    [
        {"actor": "x", "rate": "u * (1 - x / 5)", "offspring": 1},
        {"into": "x", "rate": "x * (1 + sin(t)) * (1 - x / 5)"},
    ],
)
def test_a_negative_logistic_birth_rate_is_advised_a_crowding_event(method, birth):
    tables = forager("1", "u", value=0.5)
    tables["events"]["birth"] = birth
    with pytest.raises(abm.SimulationError, match="crowding event") as caught:
        Ecosystem(tables).step() if method == "mesa" else abm.run(tables, method=method, workers=1)
    assert "max(0" not in str(caught.value)


def test_a_negative_seasonal_birth_rate_is_advised_a_floor():
    with pytest.raises(abm.SimulationError, match=r"max\(0, \.\.\.\)"):
        mean_field(forager("u * cos(t)", "0.1", value=0.5))


def test_the_agents_are_reached_from_the_package_and_loaded_only_then():
    code = "import sys, abm; assert 'mesa' not in sys.modules; print(abm.agents.Animal.__name__)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "Animal"
