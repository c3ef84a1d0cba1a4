"""Over random scenarios: a window is two interventions, and theory agrees with simulation."""

import re

import numpy as np
import pytest

import abm
from tests.sampling import STANDARD_ERRORS, sample
from tests.theory.models import born, dies, scenario

pytestmark = pytest.mark.filterwarnings("ignore::abm.ModelWarning")

SEEDS = range(6)
SHAPES = [
    "(0.7 < t < 1.6)",
    "3 * (mod(t, 2) < 0.2)",
    "(1 + sin(pi * t)) / 2",
    "300 * exp(-((t - 1.1) / 0.001)^2)",
    "mod(floor(t), 2)",
    "exp(-3 * t)",
]


def drawn(seed, weather, *, mutants=1, size=1e6, until=8, pace=1, **tables):
    """Mutants of two stages that feed on a logistic stock. The weather acts on one random event."""
    rng = np.random.default_rng(seed)
    rates = {
        "growth": "1",
        "birth": f"{rng.uniform(1.5, 2.5)} * stock / (1 + stock)",
        "maturing": f"{rng.uniform(2, 4)}",
        "young_death": f"{rng.uniform(0.1, 0.4)}",
        "adult_death": f"{rng.uniform(0.3, 0.5)}",
    }
    struck = list(rates)[seed % len(rates)]
    rates[struck] += f" * (1 + {weather})"
    rates = {name: f"pace * {rate}" for name, rate in rates.items()}
    events = {
        "growth": born("stock", rates["growth"]),
        "crowding": dies("stock", "pace * stock"),
        "birth": born("adult", rates["birth"], rng.uniform(1, 2), into="young"),
        "maturing": {"actor": "young", "rate": rates["maturing"], "becomes": "adult"},
        "young_death": dies("young", rates["young_death"]),
        "adult_death": dies("adult", rates["adult_death"]),
    }
    populations = {
        "stock": {"density": round(rng.uniform(0.6, 1.4), 1)},
        "young": {"species": "fish", "count": mutants, "mutant": True},
        "adult": {"species": "fish", "count": 0, "mutant": True},
    }
    run = {"size": size, "until": until / pace, "points": 5, "cap": 1e12}
    return scenario(events, populations, {"w": 0, "pace": pace}, run=run, **tables)


def invasion(model, target=2, replicates=1, **options):
    found = abm.invade(model, target=target, replicates=replicates, seed=1, workers=1, **options)
    return found.to_dict()


def course(model):
    summary = abm.run(model, replicates=2, seed=1, workers=1).summary
    return summary[["mean_field", "sd_theory"]].to_numpy()


def agree(found, expected, replicates):
    error = np.sqrt(expected * (1 - expected) / replicates)
    return found["probability"] == pytest.approx(expected, abs=STANDARD_ERRORS * error)


@pytest.mark.parametrize("seed", range(10))
def test_a_window_is_two_interventions(seed):
    rng = np.random.default_rng(100 + seed)
    opens, width = rng.uniform(0, 2), 10 ** rng.uniform(-7, 0)
    closes, height = opens + width, rng.uniform(0.3, 1) / width
    changes = [{"at": opens, "set": {"w": height}}, {"at": closes, "set": {"w": 0}}]
    given = {"size": 500, "until": 4}
    window = drawn(seed, f"{height} * ({opens} < t < {closes})", **given)
    stepped = drawn(seed, "w", interventions=changes, **given)
    assert course(window) == pytest.approx(course(stepped), rel=1e-5)
    first, second = (invasion(each)["theory"]["branching"] for each in (window, stepped))
    assert 0 < first == pytest.approx(second, rel=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_value_depends_on_the_unit_of_time(seed):
    def values(pace):
        weather = re.sub(r"\bt\b", "(pace * t)", SHAPES[seed])
        model = drawn(seed, weather, size=100, until=2, pace=pace)
        found = invasion(model)["theory"]
        return [found["fitness"] / pace, found["branching"], *course(model).ravel()]

    assert values(10.0 ** [-40, 25, 9, -7, 80, -120][seed]) == pytest.approx(values(1), rel=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_branching_agrees_with_simulation(seed):
    found = invasion(drawn(seed, SHAPES[seed], size=500, until=200), 60, replicates := 4000)
    assert agree(found, found["theory"]["branching"], replicates)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_linear_noise_agrees_with_simulation(seed):
    model, replicates = drawn(seed, SHAPES[seed], mutants=200, size=500, until=2), 2000
    end = abm.run(model, replicates=replicates, seed=1, workers=1).summary.tail(3)
    error = STANDARD_ERRORS / np.sqrt(2 * replicates)
    assert end["sd"].tolist() == pytest.approx(end["sd_theory"].tolist(), rel=error)


@pytest.mark.parametrize("seed", SEEDS)
def test_fitness_agrees_with_simulation(seed):
    """Over the last whole period, by when the start is forgotten."""
    model = drawn(seed, SHAPES[seed], mutants=20, size=2000)
    before, after = sample("exact", model, 100)[:, -2:, 1:].sum(axis=2).T
    growth = np.log(after / before) / 2
    error = STANDARD_ERRORS * growth.std(ddof=1) / np.sqrt(len(growth))
    assert growth.mean() == pytest.approx(invasion(model)["theory"]["fitness"], abs=error)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_master_equation_agrees_with_simulation(seed):
    rng = np.random.default_rng(seed)
    events = {
        "birth": born("x", "b", rng.uniform(0.5, 2.5)),
        "death": dies("x", f"{rng.uniform(0.5, 1)} + {rng.uniform(0, 0.05)} * x"),
    }
    changes = [{"at": rng.uniform(0, 3), "set": {"b": rng.uniform(0.5, 2)}}]
    start = {"x": {"count": int(rng.integers(1, 4)), "mutant": True}}
    found = invasion(scenario(events, start, {"b": 1}, interventions=changes), 12, 20_000)
    assert agree(found, found["theory"]["exact"], 20_000)
