"""Replicates of one job, cut into chunks and summed up as they come.

Where the cuts fall depends on the job and the number of replicates alone, and chunks are absorbed
in order. That makes a seed's result the same to the bit on any workers, and after a resume.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from abm.engines import space
from abm.engines.job import CAP, Batch, Job
from abm.engines.ssa.engine import side_by_side
from abm.errors import InputError
from abm.execution.checkpoints import Tally
from abm.execution.workers import Work
from abm.machine import free_memory
from abm.model.spec import Spec

_MOST_PER_CHUNK = 16_384
_VALUES_PER_CHUNK = 2_000_000
_EVENTS_PER_CHUNK = {"exact": 2e8, "tau": 2e7, "agents": 5e6, "ode": 2e7}
_MOST_LEAP_EVENTS = 1e5
_ALWAYS_FITS = 200e6


class Ensemble(ABC):
    """`wanted` replicates are asked for, and the first `done` have been absorbed."""

    chunk_factor = 4
    """A chunk has about this many times the square root of the replicates, so that the overhead of
    a chunk and the wait for the last one both shrink as a run grows."""

    def __init__(self, job: Job, wanted: int) -> None:
        self.job, self.wanted = job, wanted
        self.done = self.events = self.capped = self.several = 0

    @abstractmethod
    def work(self, first: int, count: int) -> Work:
        """What makes the tally of these replicates. It includes `counters`."""

    def absorb(self, tally: Tally) -> None:
        done, events, capped, several = tally["counters"].tolist()
        self.done += done
        self.events += events
        self.capped += capped
        self.several += several

    def review(self) -> None:  # noqa: B027
        """Called when all that were wanted are done. It may want more."""

    def lifetime(self) -> float:
        """A rough guess at how long a replicate lasts, for sizing chunks."""
        return self.job.spec.duration

    def samples(self) -> int:
        """How many are taken of the usual replicate."""
        return len(self.job.times)

    def cuts(self) -> Iterator[tuple[int, int]]:
        """The first replicate and the count of each chunk that is still to do."""
        size, end = self._chunk_size(max(self.wanted - self.done, 1)), self.wanted
        return ((first, min(size, end - first)) for first in range(self.done, end, size))

    def _chunk_size(self, replicates: int) -> int:
        job = space.site_by_site(self.job) if space.is_written_out(self.job) else self.job
        events = 2 * headcount(job.spec) * self.lifetime()
        if job.method in ("tau", "ode"):
            events = min(events, _MOST_LEAP_EVENTS)
        by_work = _EVENTS_PER_CHUNK[job.method] / max(events, 1)
        size = min(self.chunk_factor * math.sqrt(replicates), by_work, _MOST_PER_CHUNK)
        chunks = 2 * math.ceil(replicates / max(size, 1) / 2)
        grain = side_by_side(job) if job.method == "exact" and not job.spec.space else 1
        sampled = len(job.spec.populations) + len(job.spec.measures)
        by_memory = _VALUES_PER_CHUNK // max(self.samples() * sampled, 1)
        return max(min(grain * math.ceil(replicates / chunks / grain), by_memory), 1)

    def doubts(self) -> list[str]:
        if not self.several:
            return []
        return [
            f"In {self.several:,} of {self.done:,} replicates the best responses had several "
            "equilibria. The one that the middle of the traits' ranges leads to was played."
        ]


def counters(batch: Batch) -> np.ndarray:
    capped = np.count_nonzero(batch.stop == CAP)
    # Leaps can stand for more events than an int64 holds.
    events = min(float(batch.events.sum(dtype=float)), 2.0**62)
    return np.array([len(batch.stop), events, capped, np.count_nonzero(batch.several)], np.int64)


def headcount(spec: Spec) -> float:
    """Roughly how many individuals there are."""
    return max(sum(population.start.count for population in spec.populations), spec.total_size, 1)


def require_room(needed: float, what: str, remedy: str) -> None:
    """Refuse at once a request that needs more bytes than are free."""
    if needed < _ALWAYS_FITS:
        return
    free = free_memory()
    if needed > free:
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free. {remedy}"
        )
