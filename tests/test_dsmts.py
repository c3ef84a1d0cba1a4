"""The Discrete Stochastic Model Test Suite (Evans, Gillespie and Wilkinson 2008)."""

import numpy as np
import pytest

from tests.sampling import STANDARD_ERRORS, births, deaths, model, sample, shared

RUNS = 10_000


def birth_death(birth, death, start):
    return {"birth": births(birth), "death": deaths(death)}, {"x": start}, []


def arrival(rate, batch=1, death=0.1, reset=None):
    events = {"arrival": {"rate": rate, "offspring": batch, "into": "x"}, "death": deaths(death)}
    return events, {"x": 0}, [{"at": reset[0], "set": {"x.count": reset[1]}}] if reset else []


def pairing(join, split, start, reset_at=None):
    events = {
        "pairing": {"actor": "P", "victim": "P", "rate": join / 2, "becomes": "P2"},
        "splitting": {"actor": "P2", "rate": split, "becomes": "P", "offspring": 1, "into": "P"},
    }
    resets = [{"at": reset_at, "set": {"P.count": start, "P2.count": 0}}] if reset_at else []
    return events, {"P": start, "P2": 0}, resets


PROCESSES = {
    "001-01": birth_death(0.1, 0.11, 100),
    "001-03": birth_death(1, 1.1, 100),
    "001-04": birth_death(0.1, 0.11, 10),
    "001-05": birth_death(0.1, 0.11, 10_000),
    "001-11": birth_death(0.05, 0.055, 100),
    "002-01": arrival(1),
    "002-02": arrival(10),
    "002-03": arrival(5),
    "002-04": arrival(1000),
    "002-09": arrival(1, reset=(25, 50)),
    "002-10": arrival(1, reset=(22.5, 20)),
    "003-01": pairing(0.001, 0.01, 100),
    "003-02": pairing(0.0002, 0.004, 1000),
    "003-03": pairing(0.001, 0.01, 100, reset_at=25),
    "003-04": (
        *pairing(0.001, 0.01, 100)[:2],
        [{"when": "P2 > 30", "set": {"P.count": 100, "P2.count": 0}}],
    ),
    "004-01": arrival(1, 5, 0.2),
    "004-02": arrival(1, 10, 0.4),
    "004-03": arrival(1, 100, 4),
}
LONG = {"001-05", "002-04"}  # a billion events each
TOO_SKEWED_FOR_Y = "001-03"


def expected(process):
    if process == "003-04":  # from the SBML Test Suite, which has both in one file
        table = np.loadtxt(shared("dsmts/00033-results.csv"), delimiter=",", skiprows=1)
        return table[:, 1:3], table[:, 3:5]
    return (
        np.loadtxt(shared(f"dsmts/dsmts-{process}-{kind}.csv"), delimiter=",", skiprows=1)[:, 1:]
        for kind in ("mean", "sd")
    )


def counts(engine, process, seed):
    events, populations, resets = PROCESSES[process]
    scenario = model(events, populations, until=50, points=51, interventions=resets)
    return sample(engine, scenario, RUNS, seed)


def misses(engine, process, seed):
    mean, sd = expected(process)
    found = counts(engine, process, seed)
    assert (found[:, sd == 0] == mean[sd == 0]).all()
    found, mean, sd = found[:, sd > 0], mean[sd > 0], sd[sd > 0]
    z = np.sqrt(RUNS) * (found.mean(axis=0) - mean) / sd
    y = np.sqrt(RUNS / 2) * (((found - mean) ** 2).mean(axis=0) / sd**2 - 1)
    return np.array([np.abs(z) >= 3, (np.abs(y) >= 5) & (process != TOO_SKEWED_FOR_Y)])


def cases(quick):
    return [pytest.param(p, marks=() if quick(p) else pytest.mark.verify) for p in PROCESSES]


def assert_no_miss_repeats(engine, process):
    missed = misses(engine, process, seed=1)
    assert not missed.any() or not (missed & misses(engine, process, seed=2)).any()


@pytest.mark.parametrize("process", cases(lambda process: process not in LONG))
def test_exact(process):
    assert_no_miss_repeats("exact", process)


@pytest.mark.parametrize(
    "process", cases(lambda process: process in {"001-04", "002-09", "003-03", "004-01"})
)
@pytest.mark.parametrize("engine", ["sparse", "space"])
def test_the_exact_method_of_large_models(engine, process):
    assert_no_miss_repeats(engine, process)


@pytest.mark.verify
@pytest.mark.parametrize("process", sorted(set(PROCESSES) - LONG))
def test_agents(process):
    assert_no_miss_repeats("agents", process)


@pytest.mark.parametrize("process", cases(lambda process: process in LONG | {"003-02"}))
@pytest.mark.parametrize("engine", ["tau-loop", "tau-lanes"])
def test_tau_is_within_two_percent_up_to_sampling_error(engine, process):
    mean, sd = expected(process)
    found = counts(engine, process, seed=1)[:, sd > 0]
    mean, sd = mean[sd > 0], sd[sd > 0]
    allowed = 0.02 * mean + STANDARD_ERRORS * sd / np.sqrt(RUNS)
    assert (np.abs(found.mean(axis=0) - mean) <= allowed).all()
    error_of_sd = ((found - mean) ** 2).std(axis=0) / (2 * sd * np.sqrt(RUNS))
    assert (np.abs(found.std(axis=0) - sd) <= 0.02 * sd + STANDARD_ERRORS * error_of_sd).all()


@pytest.mark.verify
def test_the_mesa_model_resets_at_a_threshold():
    events, populations, resets = PROCESSES["003-04"]
    found = sample(
        "mesa", model(events, populations, until=50, points=51, interventions=resets), 1000
    )
    mean, sd = expected("003-04")
    assert (np.abs(found.mean(axis=0) - mean) <= STANDARD_ERRORS * sd / np.sqrt(1000)).all()
