"""One way to draw replicates from any engine, and checks with tolerances from standard errors."""

import contextlib
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import abm
from tests import loops

# While all populations are small, "tau" leaves the work to the exact engine. "tau-loop" is the same
# method among so many bystanders that it takes every event itself. "sparse" is "exact" as it
# runs large models, and "space" as it runs many sites, of which there is then one.
# Tests that leave room for leaps add "tau-lanes", whose busy bystanders make them pay.
COMPILED = ["exact", "sparse", "space", "tau", "tau-loop", "agents"]
ENGINES = [*COMPILED, "mesa", "mesa-leaps"]
BYSTANDERS = 100_000
STANDARD_ERRORS = 4


def shared(name):
    """A file of public reference data, which is kept beside the checkout and not in it."""
    path = Path(__file__).parents[2] / "shared" / name
    if not path.exists():
        pytest.skip(f"the reference data ../shared/{name} is not here")
    return path


def model(events, populations, *, until=1, points=2, size=1, **tables):
    """A scenario in which each population is a species of its own, given by its count or table."""
    populations = {
        name: each if isinstance(each, dict) else {"count": each}
        for name, each in populations.items()
    }
    species = {each.get("species", name): {} for name, each in populations.items()}
    run = {"size": size, "until": until, "points": points, **tables.pop("run", {})}
    return abm.Scenario(
        {"species": species, "events": events, "populations": populations, "run": run, **tables}
    )


def births(rate, actor="x"):
    return {"actor": actor, "rate": rate, "offspring": 1}


def deaths(rate, actor="x"):
    return {"actor": actor, "rate": rate, "dies": True}


def among_bystanders(scenario, count=BYSTANDERS, mutating=False, busy=False):
    """The same process, beside a last population that takes no part in it."""
    tables = scenario.to_dict()
    tables["species"]["bystanders"] = {}
    tables["populations"]["bystanders"] = {"count": count}
    if busy:
        renewal = {"actor": "bystanders", "rate": 0.03, "dies": True, "offspring": 1}
        tables["events"] = {**tables.get("events", {}), "renewal": renewal}
    if mutating:
        mutation = {"mood": {"chance": 0.5, "sd": 0.1}}
        tables["species"]["bystanders"] = {"traits": {"mood": [0, 1]}, "mutation": mutation}
        tables["populations"]["bystanders"]["mood"] = 0.5
    if "cap" in tables["run"]:
        tables["run"]["cap"] += count
    with warnings.catch_warnings(action="ignore", category=abm.ModelWarning):
        return abm.Scenario(tables)


def simulate(command, engine, scenario, replicates, seed=1, **options):
    """A command's result without theory. It fails if the engine's own loop did not run."""
    method = "exact" if engine == "sparse" else engine.partition("-")[0]
    if engine.startswith("tau-"):
        scenario = among_bystanders(scenario, busy=engine == "tau-lanes")
    loop = {
        "tau": contextlib.nullcontext,
        "tau-lanes": loops.leaps_in_lanes,
        "tau-alone": loops.leaps_without_lanes,
        "sparse": loops.sparse_whatever_the_size,
    }.get(engine, lambda: loops.running(method))()
    if engine == "space":
        method, loop = "exact", loops.from_the_template("space")
        with warnings.catch_warnings(action="ignore", category=abm.ModelWarning):
            scenario = abm.Scenario(scenario.to_dict() | {"space": {"sites": 1}})
    options |= {"method": method, "replicates": replicates, "seed": seed}
    with loop:
        return command(scenario, theory=False, workers=1, **options)


def trajectories(engine, scenario, replicates, seed=1, **options):
    """A run that keeps every replicate."""
    return simulate(abm.run, engine, scenario, replicates, seed, keep=replicates, **options)


def column(result, name="count"):
    """A column of a run's trajectories, by replicate, time and population."""
    shape = -1, len(result.time), len(result.populations)
    values = result.trajectories[name].to_numpy(float).reshape(shape)
    return values[..., :-1] if "bystanders" in result.populations else values


def sample(engine, scenario, replicates, seed=1, **options):
    """Counts by replicate, time and population."""
    if not engine.startswith("mesa"):
        return column(trajectories(engine, scenario, replicates, seed, **options))
    seeds = np.random.SeedSequence(seed).generate_state(replicates)
    with loops.running(engine) if engine == "mesa" else contextlib.nullcontext():
        return np.array([_mesa_counts(engine, scenario, int(each)) for each in seeds])


def _mesa_counts(engine, scenario, seed):
    from abm.agents import Ecosystem

    ecosystem = Ecosystem(scenario, method="exact" if engine == "mesa" else "tau", rng=seed)
    while ecosystem.running:
        ecosystem.step()
    recorded, size = ecosystem.datacollector.model_vars, scenario.to_dict()["run"].get("size", 1)
    return np.rint(np.array([recorded[name] for name in scenario.populations]).T * size)


def endings(engine, scenario, replicates, **goal):
    """The fate, time and count with which each invasion ended. One result lists 500 at most."""
    found = []
    for seed, first in zip(itertools.count(1), range(0, replicates, 500)):
        result = simulate(abm.invade, engine, scenario, min(500, replicates - first), seed, **goal)
        found.append(result.trajectories.drop_duplicates("replicate", keep="last"))
    assert sum(map(len, found)) == replicates
    return pd.concat(found, ignore_index=True)


def stopping_times(result):
    """When the replicates of `extinction` stopped, each to within half a step of its fine curve."""
    time, at_risk = result.curve["time"].to_numpy(), result.curve["at_risk"].to_numpy()
    assert at_risk[[0, -1]].tolist() == [result.replicates, 0]
    return np.repeat((time[:-1] + time[1:]) / 2, -np.diff(at_risk))


def affordable(engine, replicates):
    """Python agents are about a hundred times slower, and get wider standard errors."""
    return replicates // 20 if engine.startswith("mesa") else replicates


def densities(scenario):
    """The mean field by time and population."""
    with warnings.catch_warnings(action="ignore", category=abm.ModelWarning):
        found = abm.run(scenario, method="ode", workers=1).populations
    return np.array([found[name]["mean_field"] for name in scenario.populations], float).T


def _mean(values):
    return values.mean(axis=0), values.var(axis=0, ddof=1) / len(values)


def _variance(values):
    """The sample variance, and its own variance from the fourth moment."""
    n, variance = len(values), values.var(axis=0, ddof=1)
    fourth = ((values - values.mean(axis=0)) ** 4).mean(axis=0)
    return variance, np.maximum(fourth - variance**2 * (n - 3) / (n - 1), 0) / n


def _assert_near(what, found, expected, variance):
    allowed = STANDARD_ERRORS * np.sqrt(variance) + 1e-9 * np.abs(expected)
    assert np.all(np.abs(found - expected) <= allowed), f"{what} {found} for {expected} ± {allowed}"


def assert_moments(values, mean, variance=None):
    values = np.asarray(values, float)
    found, error = _mean(values)
    _assert_near("mean", found, mean, error)
    if variance is not None:
        found, error = _variance(values)
        _assert_near("variance", found, variance, error)


def assert_share(happened, chance):
    _assert_near("share", np.mean(happened), chance, chance * (1 - chance) / len(happened))


def assert_estimate(result, chance, found=None):
    """A command's probability, or another share of its replicates, is this chance."""
    found = result.probability if found is None else found
    _assert_near("share", found, chance, chance * (1 - chance) / result.replicates)


def assert_alike(values, reference):
    """Two samples agree in mean and in variance."""
    for what, moment in (("mean", _mean), ("variance", _variance)):
        found, _ = moment(values)
        expected, error = moment(reference)
        _assert_near(what, found, expected, error * (1 + len(reference) / len(values)))


def without_mutation(scenario):
    """For what follows counts alone."""
    tables = scenario.to_dict()
    for species in tables["species"].values():
        for mutation in species.get("mutation", {}).values():
            mutation["chance"] = f"0 * ({mutation['chance']})"
    return abm.Scenario(tables)
