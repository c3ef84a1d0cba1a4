"""The mean field under each replicate's own weather."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import kstest

import abm
from abm.engines import ode
from abm.engines.job import Job
from abm.engines.simulate import weather
from abm.engines.weather import solve_each
from abm.scenario.scenario import spec_of
from tests.sampling import births, deaths, model, shared

FLIP = {"rate": "flip", "set": {"spell": "-spell"}}
GROWTH = {"birth": births("1 + swing * spell"), "death": deaths(1)}
CROWDED = {"birth": births("2 + spell"), "death": deaths("1 + x")}


def spells(events=GROWTH, *more, others=(), until=2, points=5, size=1000):
    used = str([events, more, FLIP])
    values = {"spell": 1, "swing": 0.8, "flip": 1.5, "onset": -9}
    return model(
        events,
        {"x": {"density": 1}} | dict.fromkeys(others, 0),
        until=until,
        points=points,
        size=size,
        parameters={name: value for name, value in values.items() if name in used},
        interventions=[FLIP, *more],
    )


def moment(order, swing=0.8, flip=1.5, until=2):
    """Of the density, by the Feynman-Kac formula for the two spells."""
    generator = flip * np.array([[-1, 1], [1, -1]]) + order * swing * np.diag([1, -1])
    return expm(until * generator)[0].sum()


def courses(scenario, **options):
    found = abm.run(scenario, **{"replicates": 8, "seed": 5, "workers": 1} | options)
    return found.trajectories["density"].to_numpy()


def test_mean_and_spread_against_the_closed_form():
    count, (first, second, fourth) = 4000, map(moment, (1, 2, 4))
    found = abm.run(spells(), method="ode", replicates=count, seed=1, workers=1).populations["x"]
    mean, sd = found["mean_field"][-1], found["sd_environment"][-1]
    assert mean == pytest.approx(first, abs=4 * math.sqrt((second - first**2) / count))
    assert sd**2 + mean**2 == pytest.approx(second, abs=4 * math.sqrt((fourth - second**2) / count))


def test_the_example():
    scenario = abm.load(shared("examples/switching.toml")).set({"run.points": 2})
    found = abm.run(scenario, method="ode", replicates=20_000, seed=1, workers=1)
    error = 0.868490 / math.sqrt(20_000)
    assert found.populations["cell"]["mean_field"][-1] == pytest.approx(1.808047, abs=4 * error)
    assert found.populations["cell"]["sd_environment"][-1] == pytest.approx(0.86849, abs=4 * error)


def test_a_simulation_has_the_solutions_under_its_own_weathers_beside_it():
    options = {"replicates": 1100, "seed": 3, "workers": 1}
    simulated = abm.run(spells(size=5), **options)
    solved = abm.run(spells(), method="ode", **options)
    for key in ("mean_field", "sd_environment"):
        assert simulated.populations["x"][key] == pytest.approx(solved.populations["x"][key])
    assert simulated.populations["x"]["sd_theory"][-1] is None
    share = (solved.summary["sd"].iloc[-1] / simulated.summary["sd"].iloc[-1]) ** 2
    assert f"environment {share:.0%}, demography {1 - share:.0%}" in str(simulated)
    assert simulated.plot("variance").get_ylabel() == "variance of x"


def test_one_weather_in_every_method_at_every_size_and_point():
    shock = {"every": 0.7, "survive": {"x": "uniform(0.3, 1)"}}
    scenario = spells(CROWDED, shock, until=6, points=13)
    solved = courses(scenario, method="ode")
    assert courses(scenario, method="tau", size=1e8) == pytest.approx(solved, rel=0.01)
    assert courses(scenario, size=20_000) == pytest.approx(solved, rel=0.15)
    swept = courses(scenario, method="ode", vary={"run.size": [10, 1000]})
    assert swept == pytest.approx(np.tile(solved, 2), rel=1e-14)
    assert courses(scenario, method="ode", seed=6) != pytest.approx(solved, rel=0.15)


def test_replicates_converge_to_their_own_solutions():
    restock = {"rate": 1, "add": {"x.count": "uniform(0, 500)"}}
    found = abm.converge(spells(CROWDED, restock), sizes=[100, 6400], seed=1, workers=1)
    low, high = found.slope_interval
    assert abs(found.slope + 0.5) < high - low < 0.15


def moves(source, target):
    return {"actor": source, "rate": "2 + spell", "becomes": target}


QUICK = {
    "a chain from nobody": spells(
        CROWDED | {a + b: moves(a, b) for a, b in zip("xabcdfg", "abcdfgh", strict=True)},
        others="abcdfgh",
    ),
    "a brief window": spells(GROWTH | {"frost": deaths("if(abs(t - 1.3) < 0.001, 500, 0)")}),
    "seasons": spells({"birth": births("1 + spell * sin(9 * t)"), "death": deaths("x")}),
    "a switch": spells(GROWTH | {"boom": births("if(x > 1.3, 0.1, 0)")}),
    "a cull": spells(GROWTH, {"when": "x > 1.2", "survive": {"x": "uniform(0.5, 0.9)"}}),
    "outbreaks": spells(CROWDED, {"rate": "3 * x * t", "set": {"x.density": "x / 2"}}),
    "lagging traits": abm.Scenario(
        abm.load("ideal-free").set({"run.until": 1, "resident.u": "optimal(lag=1)"}).to_dict()
        | {"interventions": [{"rate": 3, "survive": {"resident": 0.5}}]}
    ),
}
CAREFUL = {
    "sliding": spells(GROWTH | {"guard": deaths("if(x > 1.1, 3, 0)")}),
    "a pulse after each storm": spells(
        GROWTH | {"flood": deaths("90 * exp(-(300 * (t - onset - 0.1))^2)")},
        {"rate": 2, "set": {"onset": "t"}},
    ),
}


@pytest.mark.parametrize("name", [*QUICK, *CAREFUL])
def test_compiled_steps_agree_with_the_general_solver_or_give_way(name):
    spec = spec_of((QUICK | CAREFUL)[name])
    times, weathers = np.linspace(0, spec.until, 5), weather(Job(spec, 1), 0, 3)
    found = solve_each(spec, tuple(times), weathers).samples[..., : len(spec.names)]
    expected = np.array([ode.solve(spec, times, each).densities for each in weathers])
    assert found == pytest.approx(expected, rel=1e-6)
    hurried = solve_each(spec, tuple(times), weathers, patient=False)
    assert np.isnan(hurried.samples[..., 0]).any() == (name in CAREFUL)


def test_a_blow_up_in_some_weathers_leaves_no_mean():
    scenario = spells({"birth": births("(1 + spell) * x / 2")}, until=1.5)
    with pytest.warns(abm.ModelWarning, match="weather.*without bound"):
        found = abm.run(scenario, method="ode", replicates=8, seed=1, workers=1)
    assert found.populations["x"]["mean_field"][1] > 1
    assert found.populations["x"]["mean_field"][-1] is None


def test_a_mean_field_that_fails_costs_only_a_warning():
    """Counts stay at 0 or 1, and only the mean field comes between."""
    scenario = spells({"death": deaths("if(abs(x - 0.5) < 0.2, -1, 1)")}, size=1)
    with pytest.warns(abm.ModelWarning, match="could not be worked out"):
        found = abm.run(scenario, replicates=8, seed=1, workers=1)
    assert found.populations["x"]["sd_environment"][-1] is None
    with pytest.raises(abm.SimulationError, match=r"events\.death"):
        abm.run(scenario, method="ode", seed=1, workers=1)


def test_the_switching_capacity_has_the_stationary_law_of_its_paper():
    """1 / total relaxes to 1 / K, and so has a beta distribution between the two."""
    options = {"until": 40, "points": 2, "replicates": 1000, "seed": 1, "workers": 1}
    found = abm.run("switching-capacity", method="ode", set={"nu": 2}, **options).trajectories
    totals = found[found["time"] == 40].groupby("replicate")["density"].sum()
    assert kstest(1 / totals, "beta", (2, 2, 1 / 450, 1 / 50 - 1 / 450)).pvalue > 1e-3
