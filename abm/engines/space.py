"""Which way a scenario in space is run, and how sites that are written out add up again."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from abm.engines.job import Batch, Job
from abm.errors import InputError
from abm.model.lives import unlike
from abm.model.process import MEMORY, PARAMETER, Process
from abm.model.space.written_out import (
    at_sites,
    by_population,
    excess,
    stops_at_sites,
    unplaced,
    written_out,
)
from abm.model.spec import Spec

ENGINES = {"exact": "spatial.exact", "tau": "spatial.tau.engine", "agents": "spatial.agents.engine"}
"""By method, the modules that read the template. They serve any number of sites."""

MEAN_FIELD = "spatial.mean_field"
"""And the one whose `solve` gives their mean field."""

_BEST_WRITTEN_OUT = 12


def obstacle(spec: Spec, method: str = "exact") -> str:
    """Why replicates cannot be run with the sites written out, if they cannot."""
    if method == "agents" or unlike(spec):
        return "individuals are not followed from site to site"
    return excess(spec) or unplaced(written_out(spec))


def is_written_out(job: Job) -> bool:
    """Raises InputError if there is no way to run it."""
    spec = job.spec
    if spec.space is None:
        return False
    if job.method == "ode":
        return solved_written_out(spec)
    from_template = job.method in ENGINES and job.founders is None
    if from_template and spec.sites > _BEST_WRITTEN_OUT:
        return False
    if (reason := obstacle(spec, job.method)) and not from_template:
        raise InputError(
            f"{spec.locate('space')}: --method {job.method} cannot run this in space: {reason}."
        )
    return not reason


def solved_written_out(spec: Spec) -> bool:
    """Whether that is the better way to its mean field: it can slide along a switch."""
    return not excess(spec)


def site_by_site(job: Job) -> Job:
    """The same job for the scenario written out."""
    spec = job.spec
    return replace(job, spec=written_out(spec), stops=stops_at_sites(spec, job.stops), mapped=())


def mean_traits(traits: Mapping[Any, np.ndarray], heads: np.ndarray) -> dict[Any, np.ndarray]:
    """Over all individuals. The last two axes of `heads` are population and site."""
    sites, found = heads.shape[-1], {}
    for index, name in (key for key in traits if key[0] % sites == 0):
        own = heads[..., index // sites, :]
        played = np.stack([traits[index + s, name] for s in range(sites)], axis=-1)
        with np.errstate(invalid="ignore"):
            found[index // sites, name] = np.where(own > 0, own * played, 0).sum(-1) / own.sum(-1)
    return found


def folded(
    process: Process, observables: Iterable[Hashable], samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Samples of sites written out, as the whole process observes them. Also the counts by site."""
    spec, sampled = process.spec, dict(zip(observables, np.moveaxis(samples, -1, 0), strict=True))
    counts = by_population(samples[..., : len(spec.populations) * spec.sites], spec.sites)
    keys = process.system.changing_traits
    played = [(each, name) for i, name in keys for each in at_sites(spec, [i])]
    sampled |= mean_traits({key: sampled[key] for key in played}, counts)
    sampled |= dict(enumerate(np.moveaxis(counts.sum(axis=-1), -1, 0)))
    return np.stack([sampled[key] for key in process.observables], axis=-1), counts


def summed(job: Job, parts: Job, batch: Batch) -> Batch:
    """The batch of `parts`, which is `job` site by site, as totals."""
    process, sites, populations = job.process, job.spec.sites, len(job.spec.populations)
    width, own = populations * sites, parts.process
    state = np.zeros((len(batch.state), len(process.variables)))
    state[:, :populations] = by_population(batch.state[:, :width], sites).sum(axis=-1)
    for event in process.system.tallies.keys() & own.system.tallies.keys():
        state[:, process.system.tallies[event]] = batch.state[:, own.system.tallies[event]]
    for place in (*process.places(PARAMETER), *process.places(MEMORY)):
        if process.symbols[place] in own.symbols:
            state[:, place] = batch.state[:, own.symbols.index(process.symbols[place])]
    samples, counts = folded(process, own.observables, batch.samples)
    extras = dict(batch.extras)
    if job.mapped:
        maps = counts[:, job.mapped]
        extras |= {"site_sums": np.nansum(maps, axis=0)} | ({} if batch.first else {"map": maps[0]})
    traits = {key: samples[..., i] for i, key in enumerate(process.observables) if key != i}
    return batch._replace(state=state, samples=samples, traits=traits, extras=extras)
