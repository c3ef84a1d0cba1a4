"""Each replicate's own mean field: the solution under the weather that its number brings."""

from __future__ import annotations

from functools import partial

import numpy as np

from abm.engines.job import Job
from abm.engines.simulate import weather
from abm.errors import SimulationError
from abm.execution.checkpoints import Tally
from abm.execution.summaries.trajectories import Trajectories, tally_courses
from abm.execution.workers import Work

_AT_LEAST, _AFFORDABLE_STEPS = 1000, 50_000_000


def tally_limits(
    job: Job, first: int, count: int, keep: int, essential: bool, control: np.ndarray
) -> Tally:
    from abm.engines.weather import solve_each

    try:
        found = solve_each(
            job.spec, job.times, weather(job, first, count), control, mapped=job.mapped
        )
    except SimulationError as error:
        if essential:
            raise
        return {"counters": np.array([count, 0, 0, 0]), "failure": np.array(str(error))}
    populations = len(job.spec.populations)
    traits = {key: found.samples[..., i] for i, key in enumerate(found.observables) if key != i}
    counts = found.samples[..., :populations] * job.spec.total_size
    return tally_courses(job.spec, counts, traits, keep - first) | {
        "counters": np.array([count, 0, 0, found.several.sum()]),
        **({"site_sums": found.site_sums * job.spec.size} if job.mapped else {}),
        "effort": found.effort.sum(keepdims=True),
        "notes": np.array(found.notes, str),
    }


class Limits(Trajectories):
    """In counts, as simulated ones are.

    Unless they are `essential`, a `failure` is only noted, and those beyond the first thousand are
    solved as far as that is cheap.
    """

    def __init__(self, job: Job, replicates: int, keep: int, *, essential: bool) -> None:
        super().__init__(job, replicates if essential else min(replicates, _AT_LEAST), keep)
        self._replicates, self._essential, self._effort = replicates, essential, 0
        self.failure = ""
        self.notes: list[str] = []

    def work(self, first: int, count: int) -> Work:
        return partial(tally_limits, self.job, first, count, self.keep, self._essential)

    def absorb(self, tally: Tally) -> None:
        if "failure" in tally:
            self.failure = self.failure or str(tally["failure"])
            self.done += int(tally["counters"][0])
            return
        super().absorb(tally)
        self._effort += int(tally["effort"][0])
        self.notes = self.notes or tally["notes"].tolist()

    def review(self) -> None:
        if self.done == _AT_LEAST and not self.failure:
            affordable = self.done * _AFFORDABLE_STEPS // max(self._effort, 1)
            self.wanted = max(self.wanted, min(self._replicates, affordable))
