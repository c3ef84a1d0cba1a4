"""`theory.diffusion`, against closed forms, the master equation and simulation."""

import math
import re

import pytest
from scipy.optimize import brentq

import abm
from tests.sampling import STANDARD_ERRORS, births, deaths, model

pytestmark = pytest.mark.filterwarnings("ignore::abm.ModelWarning")

FOR_EVER = 1e15


def ask(scenario, target=None, replicates=1, **options):
    goal = {"target": target} if target else {"fixation": True}
    method = "exact" if replicates > 1 else "tau"  # a lone replicate is run only to read the theory
    return abm.invade(
        scenario, method=method, replicates=replicates, seed=1, workers=1, **goal, **options
    )


def diffusion(scenario, target=None, **options):
    value = (result := ask(scenario, target, **options)).theory["diffusion"]
    assert value is not None, result.notes
    return value


def rivals(size, mutants, turnover=1, edge=0, speed=1, unit=1, residents=None, **more):
    """Logistic types with one carrying capacity. The mutants may live faster, or be fitter."""
    events = {}
    for name, pace, gain in [("resident", 1, 0), ("mutant", turnover, edge)]:
        events[f"{name}_born"] = births(speed * pace * (1 + gain), name)
        events[f"{name}_dies"] = deaths(f"{speed * pace / unit} * (resident + mutant)", name)
    populations = {
        "resident": {"species": "x", "count": residents or size - mutants},
        "mutant": {"species": "x", "count": mutants, "mutant": True},
    }
    events |= more.pop("events", {})
    return model(events, populations, size=size / unit, **{"until": FOR_EVER} | more)


def moran(size, w, a=4, b=1, c=2, d=1.5):
    """Its total is conserved, and its rates leave the actor out."""
    events = {
        f"{one}_wins": births(f"1 - {w} + {w / (size - 1)} * ({payoff})", one) | {"victim": other}
        for one, other, payoff in [
            ("mutant", "resident", f"{a} * (mutant - 1) + {b} * resident"),
            ("resident", "mutant", f"{c} * mutant + {d} * (resident - 1)"),
        ]
    }
    populations = {
        "resident": {"species": "x", "count": size - 1},
        "mutant": {"species": "x", "count": 1, "mutant": True},
    }
    return model(events, populations, until=1000)


@pytest.mark.parametrize("size", [10**4, 10**6, 10**9])
def test_noise_favours_the_slower_of_two_equal_types(size):
    # From a share p, with turnover g, the reduction done by hand gives
    # p - p (1 - p) (g - 1) / (g + 1).
    share = 3 / size
    expected = share - share * (1 - share) / 3
    assert diffusion(rivals(size, 3, turnover=2)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("advantage", [-3, 0.5, 4, 300])
def test_kimura_s_formula(advantage):
    size = 10**6
    expected = math.expm1(-advantage / size) / math.expm1(-advantage)
    assert diffusion(rivals(size, 1, edge=advantage / size)) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(("speed", "unit"), [(1e-6, 1e5), (1e7, 1e-8)])
def test_units_do_not_matter(speed, unit):
    for target in (None, 30_000):
        usual, other = (
            diffusion(rivals(10**5, 2, 3, 1e-5, residents=60_000, **units), target)
            for units in ({}, {"speed": speed, "unit": unit})
        )
        assert other == pytest.approx(usual, rel=1e-4)


@pytest.mark.parametrize(
    ("scenario", "target"),
    [
        (moran(20, 0.2), None),
        (moran(200, 0.02, a=1, b=3), None),
        (moran(100, 0.05), 40),
        (rivals(60, 20, turnover=3, until=1e4), None),
        (rivals(60, 20, turnover=0.5, edge=-0.02, residents=20, until=1e4), None),
        (rivals(80, 5, turnover=2, until=1e4), 40),
    ],
)
def test_it_agrees_with_the_master_equation_as_well_as_it_says(scenario, target):
    result = ask(scenario, target)
    (stated,) = re.findall(r"estimated at ([\d.]+)%", " ".join(result.notes))
    allowed = min(0.05, 0.005 + float(stated) / 100)
    assert result.theory["diffusion"] == pytest.approx(result.theory["exact"], rel=allowed)


def test_a_neutral_copy_fixes_with_its_share_when_it_enters():
    same = {"resident.u": 0.5, "mutant.u": 0.5, "mutant.count": 2, "mutant.enters": 50}
    capacity = 1.3 / (0.25 * 2 / 8 + 0.25 * 0.6 / 4)
    found = diffusion("ideal-free", set=same, until=1e9)
    assert found == pytest.approx(2 / (2 + 1000 * capacity), rel=1e-3)


@pytest.mark.parametrize("turnover", [1, 2])
def test_a_start_far_below_the_line_follows_the_flow_to_it(turnover):
    size, mutants, residents = 20_000, 40, 1000
    # The flow keeps m / r^turnover, and ends where m + r = size.
    landed = brentq(lambda r: mutants * (r / residents) ** turnover + r - size, 0, size)
    share = 1 - landed / size
    expected = share - share * (1 - share) * (turnover - 1) / (turnover + 1)
    found = diffusion(rivals(size, mutants, turnover, residents=residents))
    assert found == pytest.approx(expected, rel=1e-3)


def staged(size, **settings):
    """The mutants pass through a juvenile stage of the same cost as the residents' own."""
    events, populations = {}, {}
    for name, ripening in [("resident", 4), ("mutant", 0.5)]:
        young = f"young_{name}"
        events[f"{name}_born"] = births(2, name) | {"into": young}
        events[f"{name}_ripens"] = {"actor": young, "rate": ripening, "becomes": name}
        events[f"{name}_dies"] = deaths("2 * (resident + mutant)", name)
        kind = {"species": "x", "mutant": name == "mutant"}
        populations |= {name: kind | {"count": 4 if kind["mutant"] else size}}
        populations |= {young: kind | {"count": 0 if kind["mutant"] else size // 2}}
    return model(events, populations, size=size, until=FOR_EVER)


def assert_simulated(scenario, target, replicates, **options):
    result = ask(scenario, target, replicates, **{"until": 1e7} | options)
    value = result.theory["diffusion"]
    assert result.theory["exact"] is None
    assert value is not None, result.notes
    error = math.sqrt(value * (1 - value) / replicates)
    assert abs(result.probability - value) < 0.03 * value + STANDARD_ERRORS * error


def test_stages():
    assert_simulated(staged(60), None, 6000)


def test_a_mutant_that_is_neutral_only_while_rare():
    assert_simulated("refuge", 60, 8000, size=300, set={"mutant.density": 0.05})


@pytest.mark.verify
@pytest.mark.parametrize(
    ("name", "settings", "size", "target"),
    [
        ("refuge", {"mutant.p": 0.5, "mutant.density": 0.5}, 150, None),
        ("refuge", {"mutant.density": 0.05}, 1000, 100),
        ("ideal-free", {"mutant.u": 2 / 3, "mutant.density": 4}, 40, None),
        ("ideal-free", {}, 100, 300),
        ("ideal-free", {"resident.u": "optimal(lag=1)"}, 30, 90),
    ],
)
def test_the_papers_neutral_mutants(name, settings, size, target):
    assert_simulated(name, target, 20_000, size=size, set=settings)


@pytest.mark.parametrize(
    ("scenario", "target", "reason"),
    [
        (rivals(10**4, 1, edge=-0.5), None, "selection is"),
        (rivals(10**4, 1, edge=1), None, "selection is"),
        (rivals(10**4, 1, until=100), None, "With no limit on time the chance is 0.0001,"),
        (rivals(6, 1), None, "too small"),
        (rivals(10**4, 1), 20_000, "no line of near equilibria"),
        (rivals(10**4, 1, run={"cap": 9000}, residents=5000), None, "cap"),
        (rivals(99, 1, events={"frost": deaths("1 + sin(t)", "x")}, until=9), None, "with time"),
        (
            rivals(99, 1, events={"slip": births(0.01, "resident") | {"into": "mutant"}}),
            None,
            "arising from others",
        ),
        (
            rivals(99, 1, interventions=[{"at": 5, "add": {"mutant.count": 3}}]),
            None,
            "intervention",
        ),
        (abm.load("refuge").set({"mutant.p": 0.5, "n": 1, "rR": 0.2}), None, "cycle"),
    ],
)
def test_it_says_why_it_does_not_apply(scenario, target, reason):
    result = ask(scenario, target)
    assert result.theory["diffusion"] is None
    (note,) = (each for each in result.notes if "no diffusion approximation" in each)
    assert reason in note
