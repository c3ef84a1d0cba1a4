"""Rates that change with time, which were once misread in silence, and others of their kinds."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import abm
from abm.agents import Ecosystem
from tests.sampling import ENGINES, STANDARD_ERRORS, affordable, births, deaths, model, sample
from tests.theory.models import born, dies, lone, scenario

pytestmark = pytest.mark.filterwarnings("ignore::abm.ModelWarning")


def theory(of):
    result = abm.invade(of, target=3, replicates=1, seed=1, workers=1)
    return result.to_dict()["theory"] | {"notes": " ".join(result.notes)}


def last_row(of):
    return abm.run(of, replicates=2, seed=1, workers=1).summary.iloc[-1]


def lasting(start, hazard):
    """Births at 1.2 and deaths at 1, with an instant that kills all but exp(-hazard) (Kendall)."""
    faded = math.exp(-0.2 * start)
    return 1 / (1 + 5 * (1 - faded) + faded * (math.expm1(hazard) + 5 * math.exp(hazard)))


@pytest.mark.parametrize("until", [1, 100, 500, 10_000])
def test_a_window_counts_in_branching_whatever_the_length_of_the_run(until):
    found = theory(lone("if(2 < t < 3, 0, 1.2)", 1, until=until))
    inverse = 6 - 5 * math.exp(-0.4) + math.exp(-0.4) * (math.e - 1) + 5 * math.exp(0.6)
    assert found["branching"] == pytest.approx(1 / inverse, rel=1e-5)
    assert ("still changing" in found["notes"]) == (until < 3)


PULSES = {  # each has an area of 1, at t = 5.3
    "window": "(5.3 < t < 5.3 + W) / W",
    "one test": "(abs(t - 5.3) < W / 2) / W",
    "floor": "(floor((t - 5.3) / W) == 0) / W",
    "gaussian": "exp(-((t - 5.3) / W)^2) / (W * sqrt(pi))",
    "cusp": "exp(-abs(t - 5.3) / W) / (2 * W)",
    "tent": "max(0, 1 - abs(t - 5.3) / W) / W",
    "lorentzian": "W / pi / (W^2 + (t - 5.3)^2)",
    "two ramps": "(tanh((t - 5.3) / W) - tanh((t - 5.3) / W - 3)) / (6 * W)",
}


@pytest.mark.parametrize("width", [1e-5, 1e-9])
@pytest.mark.parametrize("shape", PULSES)
def test_a_narrow_pulse_counts_everywhere(shape, width):
    pulse, given = PULSES[shape], {"parameters": {"W": width}, "until": 10}
    found = theory(lone(1.2, f"1 + {pulse}", **given))
    assert found["branching"] == pytest.approx(lasting(5.3, 1), rel=2e-4)
    row, kept = last_row(model({"death": deaths(pulse)}, {"x": 1000}, **given)), math.exp(-1)
    assert row["mean_field"] == pytest.approx(1000 * kept, rel=1e-5)
    assert row["sd_theory"] == pytest.approx(math.sqrt(1000 * kept * (1 - kept)), rel=1e-5)


@pytest.mark.parametrize("pace", [1, 1e-200, 1e200])
def test_a_window_counts_in_the_linear_noise(pace):
    given = {"parameters": {"r": pace}, "until": 10 / pace, "points": 101}
    row = last_row(model({"death": deaths("100*r*(5.3<r*t<5.31)")}, {"x": 1000}, **given))
    assert [row["mean_field"], row["sd_theory"]] == pytest.approx([367.879, 15.249], abs=1e-3)


def test_a_window_counts_on_the_trait_grid():
    species = {"x": {"traits": {"u": [0, 1]}, "mutation": {"u": {"chance": 0.1, "sd": 0.1}}}}
    events = {"birth": births(0.1), "death": deaths("1e6 * (mod(t, 3) < 1e-7)")}
    evolving = scenario(events, {"x": {"count": 100, "u": 0.5}}, species=species)
    found = abm.run(evolving, method="ode").summary["mean_field"].iloc[-1]
    assert found == pytest.approx(100 * math.exp(1 - 0.4), rel=1e-6)


def test_a_yearly_window_counts_in_the_linear_noise():
    events = {"birth": births("0.9+100*(cos(2*pi*(t-0.3))>0.99999)"), "death": deaths(1)}
    half = math.acos(0.99999) / (2 * math.pi)
    mean, variance = 1000.0, 0.0
    for birth, span in [(0.9, 0.3 - half), (100.9, 2 * half), (0.9, 0.7 - half)] * 10:
        factor = math.exp((birth - 1) * span)
        variance = variance * factor**2 + mean * (birth + 1) / (birth - 1) * factor * (factor - 1)
        mean *= factor
    row = last_row(model(events, {"x": 1000}, until=10))
    assert [row["mean_field"], row["sd_theory"]] == pytest.approx([mean, variance**0.5], rel=1e-6)


def test_the_mean_field_meets_each_of_many_short_seasons():
    many = model({"death": deaths("10 * (mod(t, 1) < 1e-4)")}, {"x": 1000}, until=400)
    result = abm.run(many, method="ode")
    assert result.summary["mean_field"].iloc[-1] == pytest.approx(1000 * math.exp(-0.4), rel=1e-6)
    assert not any("approximate" in note for note in result.notes)


@pytest.mark.parametrize(("density", "pace"), [(1e10, 1), (1, 1), (1e10, 1e-30), (1e3, 1e30)])
def test_a_season_counts_in_any_units(density, pace):
    events = {
        "grow": born("host", "r"),
        "crowd": dies("host", "r * host / K"),
        "infect": born("phage", "a * (1 + 0.9 * cos(2 * pi * r * t))", victim="host"),
        "decay": dies("phage", "1.2 * r"),
    }
    populations = {"host": {"density": density}, "phage": {"count": 1, "mutant": True}}
    parameters = {"a": pace / density, "K": density, "r": pace}
    run = {"until": 50 / pace, "size": 1, "cap": 1e12}
    found = abm.stability(scenario(events, populations, parameters, run=run)).to_dict()
    assert found["invasion"]["fitness"]["phage"] / pace == pytest.approx(-0.2)
    assert (found["invasion"]["verdict"], found["equilibria"]) == ("resists", [])


@pytest.mark.parametrize(
    ("birth", "fitness", "period"),
    [
        ("0.9 + 2 * (mod(t, 365) < 30)", 60 / 365 - 0.1, 365),
        ("0.9 + (t - 7 * floor(t / 7) < 1)", 1 / 7 - 0.1, 7),
        ("1 + mod(floor(t), 3)", 1, 3),
        ("1.3 + mod(t, -0.5)", 0.05, 0.5),
        ("1 + 1e7 * (mod(t - 0.3, 2) < 1e-8)", 0.05, 2),
        ("1 + 1e4 * exp(-(1e4 * sin(t))^2)", math.pi**-0.5, 2 * math.pi),
        ("2 + sin(pi * t) / 2 + cos(2 * pi * t / 5) / 2", 1, 10),
        ("if(t < 4, t * t, 1.5 + sin(t))", 0.5, 2 * math.pi),
        ("1.5 + sin(t) * (1 - exp(-t))", 0.5, 2 * math.pi),
        ("1.5 + (sin(t) > 2)", 0.5, None),
        ("1.5 + t * 0.5^t", 0.5, None),
        ("min(t / 100, 3)", 2, None),
        ("if(t > t / 2 + 300, 0.5, 2)", -0.5, None),
        ("2 / (1 + exp(5 - t))", 1, None),
    ],
)
def test_the_long_run_is_read_from_the_formula(birth, fitness, period):
    found = abm.stability(lone(birth, 1)).to_dict()
    assert found["invasion"]["fitness"]["x"] == pytest.approx(fitness, rel=1e-5)
    assert found["resident"]["attractor"]["period"] == (period and pytest.approx(period))


@pytest.mark.parametrize(
    "birth",
    [
        "1.3+sin(t*t/10)",
        "2 + sin(t) * sin(sqrt(2) * t)",
        "1.3 + 1e-12 * t",
        "2 + 1e-9 * sin(t^1.5)",
    ],
)
def test_rates_that_never_repeat_have_no_long_run(birth):
    found = theory(lone(birth, 1, until=100))
    assert found["fitness"] is found["branching"] is None
    assert "never repeat" in found["notes"]


def movers(speed, birth):
    events = {
        "b": born("x", birth),
        "d": dies("x", 1),
        "ab": {"actor": "A", "rate": speed, "becomes": "B"},
        "ba": {"actor": "B", "rate": speed, "becomes": "A"},
    }
    mutant = {"species": "x", "mutant": True}
    return scenario(events, {"A": {"count": 1, **mutant}, "B": {"count": 0, **mutant}})


@pytest.mark.parametrize(("speed", "birth"), [(1e4, "1.01+0.5*sin(2*pi*t)"), (1e8, 1.01)])
def test_moving_fast_changes_no_fitness(speed, birth):
    found = abm.stability(movers(speed, birth), vary={"A.count": [1]}).to_dict()["points"][0]
    assert found["invasion"]["fitness"] == pytest.approx({"A": 0.01, "B": 0.01}, rel=1e-4)
    assert found["invasion"]["verdict"] == "invadable"


def test_a_fast_balance_of_births_and_deaths_changes_no_fitness():
    found = abm.stability(lone("1e8 + 0.01 + 0.5 * sin(2 * pi * t)", 1e8)).to_dict()["invasion"]
    assert found["fitness"]["x"] == pytest.approx(0.01, rel=1e-4)


POLES = [
    "1/(1-t)",
    "1/abs(t-1)",
    "(t-1)^-2",
    "x/((1-t)^2*(1+x))",
    "1/(1-cos(t-1))",
    "1+1e-6/abs(t-1)",
]


@pytest.mark.parametrize("rate", POLES)
@pytest.mark.parametrize("method", ["exact", "tau", "agents", "ode", "mesa"])
def test_a_rate_that_is_not_integrable_stops_the_run(method, rate):
    doomed = model({"cull": deaths(rate)}, {"x": 10}, until=2.3)
    with pytest.raises(abm.SimulationError, match=r"events\.cull\.rate.*without bound at t = 1,"):
        Ecosystem(doomed) if method == "mesa" else abm.run(doomed, method=method)


@pytest.mark.parametrize(
    "rate",
    ["1/(3-t)", "min(1/abs(t-1), 3)", "if(t < 0.5, 1/(1-t), 1)", "if(t > 0, sin(t)/t, 1)"],
)
def test_a_pole_that_is_never_met_stops_nothing(rate):
    row = last_row(model({"cull": deaths(rate)}, {"x": 1000}, until=2))
    python = {
        "1/(": lambda t: 1 / (3 - t),
        "min": lambda t: 1 / max(abs(t - 1), 1 / 3),
        "if(": lambda t: (1 / (1 - t) if t < 0.5 else 1) if "<" in rate else math.sin(t) / t,
    }[rate[:3]]
    hazard = quad(python, 0, 2, points=[0.5, 2 / 3, 4 / 3])[0]
    assert row["mean_field"] == pytest.approx(1000 * math.exp(-hazard), rel=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("rate", "hazard"), [("20 * (mod(t, 3) < 0.01)", 0.8), ("floor(t / 4) / 10", 0.8)]
)
def test_engines_follow_floor_and_mod(engine, rate, hazard):
    replicates, kept = affordable(engine, 200), math.exp(-hazard)
    left = sample(engine, model({"death": deaths(rate)}, {"x": 300}, until=10), replicates)
    error = math.sqrt(300 * kept * (1 - kept) / replicates)
    assert left[:, -1, 0].mean() == pytest.approx(300 * kept, abs=STANDARD_ERRORS * error)


def test_the_mean_field_rests_on_a_stair():
    """Deaths pass births where x reaches 3."""
    events = {"birth": births(2.5), "death": deaths("floor(x)")}
    result = abm.run(model(events, {"x": 50}, size=100, until=8, points=9), method="ode")
    reached = np.log([2, 2, 1.5]) / [2.5, 1.5, 0.5]
    expected = [0.5, 2 * math.exp(0.5 * (1 - reached[:2].sum())), *[3] * 7]
    assert result.summary["mean_field"].tolist() == pytest.approx(expected, rel=1e-8)
    assert not any("approximate" in note for note in result.notes)


def test_a_declared_name_may_be_that_of_a_function():
    named = {"parameters": {"floor": 2.5, "mod": 2}}
    row = last_row(model({"death": deaths("mod(floor, mod) * floor(floor)")}, {"x": 100}, **named))
    assert row["mean_field"] == pytest.approx(100 / math.e)


@pytest.mark.parametrize(("birth", "best"), [("floor(u)", 1.5), ("mod(u, 1)", 0.5)])
def test_a_best_response_sees_floor_and_mod(birth, best):
    events = {"birth": births(birth), "death": deaths("u / 2")}
    species = {"x": {"traits": {"u": [0, 3.5]}}}
    choosing = scenario(events, {"x": {"count": 1, "u": "optimal"}}, species=species, until=1)
    found = abm.run(choosing, method="ode").summary["mean_field"].iloc[-1]
    assert found == pytest.approx(math.exp(best), rel=1e-6)
