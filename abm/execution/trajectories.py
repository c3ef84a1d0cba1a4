"""The time courses of replicates: their moments, the first few in full, and their life tables."""

from __future__ import annotations

from functools import partial

import numpy as np

from abm.engines.job import Job
from abm.engines.simulate import simulate
from abm.execution.checkpoints import Tally
from abm.execution.ensemble import Ensemble, counters
from abm.execution.lives import Lives
from abm.execution.statistics import merged, moments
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
    keys = trait_keys(job.spec)
    changing = [place for place, key in enumerate(keys) if key in batch.traits]
    values = batch.samples[..., : len(job.spec.populations)]
    if changing:
        values = np.dstack([values, *(batch.traits[keys[place]] for place in changing)])
    tally = {
        "counters": counters(batch),
        "changing": np.array(changing, np.int64),
        "moments": moments(values),
        "kept": values[: max(keep - first, 0)].copy(),
    }
    return tally | dict(batch.extras)


class Trajectories(Ensemble):
    """The last axis of `moments` and `kept` has the counts, then the `changing` traits."""

    def __init__(self, job: Job, wanted: int, keep: int) -> None:
        super().__init__(job, wanted)
        self.keep = keep
        self.moments: np.ndarray | None = None
        self.histograms: np.ndarray | None = None
        self.changing: list[TraitKey] = []
        self.kept: list[np.ndarray] = []
        self.lives = Lives(job)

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
        if "histograms" in tally:
            before = 0 if self.histograms is None else self.histograms
            self.histograms = before + tally["histograms"]
        if self.job.lives:
            self.lives.absorb(tally, self.done / self.wanted)
