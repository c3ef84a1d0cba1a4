"""The time courses of replicates: their moments, the first few in full, and their life tables."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from abm.engines.job import Job
from abm.engines.simulate import simulate
from abm.execution.checkpoints import Tally
from abm.execution.ensemble import Ensemble, counters
from abm.execution.statistics import merged, moments
from abm.execution.summaries.lives import Lives
from abm.execution.workers import Work
from abm.model.resolve import TraitKey
from abm.model.spec import Spec


def trait_keys(spec: Spec) -> list[TraitKey]:
    return [
        (index, name)
        for index, population in enumerate(spec.populations)
        for name in spec.species[population.species].traits
    ]


def tally_trajectories(job: Job, first: int, count: int, keep: int, control: np.ndarray) -> Tally:
    batch = simulate(job, first, count, control=control)
    counts = batch.samples[..., : len(job.spec.populations)]
    tally = tally_courses(job.spec, counts, batch.traits, keep - first)
    tally |= {"counters": counters(batch), **batch.extras}
    if job.mapped and (sums := tally["site_sums"]).max() < 2**32:  # most of a checkpoint
        tally["site_sums"] = sums.astype(np.min_scalar_type(int(sums.max())))
    return tally


def tally_courses(
    spec: Spec, values: np.ndarray, traits: Mapping[Any, np.ndarray], keep: int
) -> Tally:
    """Of counts by replicate, time and population, and the traits that change and measures."""
    keys = trait_keys(spec)
    changing = [place for place, key in enumerate(keys) if key in traits]
    if changing:
        values = np.dstack([values, *(traits[keys[place]] for place in changing)])
    measured = {}
    if spec.measures:
        measures = np.dstack([traits[name] for name in spec.measures])
        measures[np.isinf(measures)] = np.nan
        measured = {"measured": moments(measures), "measures": measures[: max(keep, 0)].copy()}
    return measured | {
        "changing": np.array(changing, np.int64),
        "moments": moments(values),
        "kept": values[: max(keep, 0)].copy(),
    }


class Trajectories(Ensemble):
    """The last axis of `moments` and `kept` has the counts, then the `changing` traits.

    `measured` and `measures` are the same of the measures.
    In space, `map` has the first replicate's counts by mapped sample, population and site.
    """

    def __init__(self, job: Job, wanted: int, keep: int) -> None:
        super().__init__(job, wanted)
        self.keep = keep
        self.moments: np.ndarray | None = None
        self.histograms: np.ndarray | None = None
        self.own_histograms: list[np.ndarray] = []
        self.changing: list[TraitKey] = []
        self.kept: list[np.ndarray] = []
        self.measured: np.ndarray | None = None
        self.measures: list[np.ndarray] = []
        self.lives = Lives(job)
        self.map: np.ndarray | None = None
        self._site_sums: np.ndarray | float = 0.0

    def work(self, first: int, count: int) -> Work:
        return partial(tally_trajectories, self.job, first, count, self.keep)

    def absorb(self, tally: Tally) -> None:
        super().absorb(tally)
        if self.moments is None:
            keys = trait_keys(self.job.spec)
            self.changing = [keys[place] for place in tally["changing"]]
        self.moments = merged(self.moments, tally["moments"])
        if len(tally["kept"]):
            self.kept.append(tally["kept"])
        if "measured" in tally:
            self.measured = merged(self.measured, tally["measured"])
            self.measures += [tally["measures"]] * bool(len(tally["measures"]))
        if "histograms" in tally:
            before = 0 if self.histograms is None else self.histograms
            self.histograms = before + tally["histograms"]
        if len(tally.get("own_histograms", ())):
            self.own_histograms.append(tally["own_histograms"])
        if self.job.mapped:
            self._site_sums = self._site_sums + tally["site_sums"].astype(float)
            self.map = tally.get("map", self.map)
        if self.job.lives:
            self.lives.absorb(tally, self.done / self.wanted)

    def site_means(self) -> np.ndarray | None:
        """Densities by mapped sample, population and site, over the replicates still running."""
        if not self.job.mapped or self.moments is None:
            return None
        running = self.moments[0, self.job.mapped, 0, None, None]
        return self._site_sums / np.where(running, running * self.job.spec.size, np.nan)

    def mean_traits(self, mean: np.ndarray) -> dict[TraitKey, np.ndarray]:
        """Every trait by time, from the mean of `moments`."""
        spec = self.job.spec
        found = dict(zip(self.changing, mean.T[len(spec.populations) :], strict=True))
        for index, name in trait_keys(spec):
            if (index, name) not in found:
                fixed: Any = spec.populations[index].traits[name]
                found[index, name] = np.where(mean[:, index] > 0, fixed, np.nan)
        return found
