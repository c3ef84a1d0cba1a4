"""One way to draw replicates from any engine, and checks with tolerances from standard errors."""

from pathlib import Path

import numpy as np
import pytest

import abm
from abm.engines import mean_field
from abm.engines.job import Job
from abm.engines.schedule import sampling_times
from abm.engines.simulate import simulate
from abm.model.scenario import spec_of

COMPILED = ["exact", "tau", "agents"]
ENGINES = [*COMPILED, "mesa", "mesa-leaps"]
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


def batch(method, scenario, replicates, seed=1, first=0, **options):
    spec = spec_of(scenario)
    job = Job(spec, seed, method, tuple(sampling_times(spec)), **options)
    return simulate(job, first, replicates)


def sample(engine, scenario, replicates, seed=1):
    """Counts by replicate, time and population."""
    if engine in COMPILED:
        return batch(engine, scenario, replicates, seed).samples[..., : len(scenario.populations)]
    seeds = np.random.SeedSequence(seed).generate_state(replicates)
    return np.array([_mesa_counts(engine, scenario, int(each)) for each in seeds])


def _mesa_counts(engine, scenario, seed):
    from abm.agents import Ecosystem

    spec = spec_of(scenario)
    ecosystem = Ecosystem(scenario, method="exact" if engine == "mesa" else "tau", rng=seed)
    for _ in range(spec.points - 1):
        ecosystem.step()
    recorded = ecosystem.datacollector.model_vars
    return np.rint(np.array([recorded[name] for name in spec.names]).T * spec.size)


def affordable(engine, replicates):
    """Python agents are about a hundred times slower, and get wider standard errors."""
    return replicates if engine in COMPILED else replicates // 20


def densities(scenario):
    """The mean field by time and population."""
    spec = spec_of(scenario)
    return mean_field.solve(spec, sampling_times(spec)).densities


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


def assert_alike(values, reference):
    """Two samples agree in mean and in variance."""
    for what, moment in (("mean", _mean), ("variance", _variance)):
        found, _ = moment(values)
        expected, error = moment(reference)
        _assert_near(what, found, expected, error * (1 + len(reference) / len(values)))
