"""Weighted replicates in mid-course, and the way that splitting carries them further."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abm.engines.job import CANCELLED, CAP, RUNNING, STOPPED, UNTIL, Batch, Job, Start
from abm.engines.simulate import simulate
from abm.errors import SimulationError
from abm.model.changes.callbacks import StopCondition

_STRATA = 8


@dataclass(frozen=True)
class Particles:
    """A row for each replicate. Its weight is the probability that it stands for."""

    time: np.ndarray
    state: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def probability(self) -> float:
        return float(self.weight.sum())

    def take(self, rows: np.ndarray) -> Particles:
        return Particles(self.time[rows], self.state[rows], self.weight[rows])

    def typical(self, members: Sequence[int]) -> float:
        """The median total of those populations."""
        totals = self.state[:, list(members)].sum(axis=1)
        return float(np.floor(np.median(totals))) if len(self) else 0.0


def joined(first: Particles, second: Particles) -> Particles:
    pairs = (first.time, second.time), (first.state, second.state), (first.weight, second.weight)
    return Particles(*map(np.concatenate, pairs))


class Endings:
    """The weight that has ended in each way; `met` and the number of `hits` are by watch."""

    def __init__(self, stops: int) -> None:
        self.met, self.hits = np.zeros(stops), np.zeros(stops, np.int64)
        self.timed_out = self.capped = 0.0
        self.replicates = self.events = 0


class Walker:
    """Runs a job's replicates in stages, each on streams of its own within the `family`.

    One that meets the `bar` counts for nothing, whatever else it meets at that moment. `barred`
    has the size of each stage in which some did, and how the variables of those had changed.
    """

    def __init__(self, job: Job, family: tuple[int, ...], control: np.ndarray) -> None:
        self.job = replace(job, times=(), family=(*job.family, *family))
        self.random = np.random.default_rng([job.seed, *self.job.family])
        self._control, self._stages = control, 0
        self.bar: StopCondition | None = None
        self.barred: list[tuple[int, np.ndarray]] = []

    def begin(self, size: int, aim: StopCondition, tally: Endings) -> Particles:
        """Those of `size` new replicates that meet `aim`."""
        batch = self.simulate(size, None, [aim])
        return self._sort(batch, np.full(size, 1 / size), 1, tally)[0]

    def run(
        self, particles: Particles, stops: Sequence[StopCondition], tally: Endings
    ) -> list[Particles]:
        """Go on to a stop. Gives those that met each of these stops, and tallies the rest."""
        if not len(particles):
            return [particles] * len(stops)
        batch = self.simulate(len(particles), Start(particles.time, particles.state), stops)
        return self._sort(batch, particles.weight, len(stops), tally)

    def simulate(
        self,
        size: int,
        start: Start | None,
        stops: Sequence[StopCondition],
        times: tuple[float, ...] = (),
    ) -> Batch:
        self._stages += 1
        job = replace(
            self.job,
            times=times,
            whole_state=bool(times),
            stops=(*filter(None, [self.bar]), *self.job.stops, *stops),
            family=(*self.job.family, self._stages),
        )
        batch = simulate(job, 0, size, start, self._control)
        if self._control[CANCELLED]:
            raise SimulationError("the splitting was cancelled.")
        if not self.bar:
            return batch
        if (barred := batch.stop == STOPPED).any():
            width = len(self.job.process.symbols)
            before = 0 if start is None else start.state[barred, :width]
            self.barred.append((size, batch.state[barred, :width] - before))
        return batch._replace(stop=np.where(barred, RUNNING, batch.stop - (batch.stop > STOPPED)))

    def _sort(
        self, batch: Batch, weight: np.ndarray, extra: int, tally: Endings
    ) -> list[Particles]:
        own = STOPPED + len(self.job.stops)
        ended = np.bincount(batch.stop, weight, own)
        tally.met += ended[STOPPED:own]
        tally.hits += np.bincount(batch.stop, minlength=own)[STOPPED:own]
        tally.timed_out += ended[UNTIL]
        tally.capped += ended[CAP]
        tally.replicates += len(weight)
        tally.events += int(batch.events.sum(dtype=float))
        everybody = Particles(batch.time, batch.state, weight)
        return [everybody.take(batch.stop == own + k) for k in range(extra)]


def resampled(walker: Walker, particles: Particles, size: int) -> Particles:
    """Half by weight, and half evenly over the ranges of time and state.

    The event may hinge on those that came unusually early, or in an unusual state.
    """
    shares = particles.weight / particles.probability
    states = [each for each in particles.state.T if np.ptp(each)]
    evenly = _stratified(particles.time, shares)
    if states:
        evenly = (evenly + np.mean([_stratified(each, shares) for each in states], axis=0)) / 2
    order = np.argsort(particles.time, kind="stable")
    probabilities = ((shares + evenly) / 2)[order]
    ticks = (np.arange(size) + walker.random.random()) / size
    picks = np.minimum(np.searchsorted(np.cumsum(probabilities), ticks), len(particles) - 1)
    chosen = particles.take(order[picks])
    return replace(chosen, weight=chosen.weight / (size * probabilities[picks]))


def _stratified(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    strata = ((values - values.min()) / (np.ptp(values) or 1) * (_STRATA - 1e-9)).astype(int)
    totals = np.bincount(strata, shares)
    return shares / totals[strata] / np.count_nonzero(totals)
