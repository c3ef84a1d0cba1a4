"""How replicates end: the times of each fate in constant memory, and the first few in full."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from abm.engines.job import Batch, Job
from abm.execution.checkpoints import Tally
from abm.execution.statistics import mean_and_sd, merged, moments, positive_mean_interval

_LISTED = 100_000
"""The times of so many replicates are kept one by one, and later ones in bins."""

_DROPPED_BITS = 45
"""Of a double's 52, which leaves 128 bins to each doubling of the time."""

_FEWEST, _PER_SQUARED_SKEW = 100, 50
"""What Student's interval needs: twice Cochran's (1977) rule, since a sample understates skew."""

Fates = Mapping[str, Sequence[int]]
"""The reasons to stop that count as each fate."""


def tally_fates(batch: Batch, job: Job, timed: Fates, keep: int) -> Tally:
    """The times of the `timed` fates, and the ends of the replicates numbered below `keep`."""
    tally = {}
    for fate, stops in timed.items():
        met = batch.stop == stops[0] if len(stops) == 1 else np.isin(batch.stop, stops)
        waits = batch.time[met] - job.spec.start
        tally[f"{fate}_moments"] = moments(waits)
        if batch.first + len(met) <= _LISTED:
            tally[f"{fate}_bins"] = np.stack([np.ones(len(waits)), waits, waits])
        else:
            waits.sort()
            tally[f"{fate}_bins"] = _binned(np.ones(len(waits)), waits, waits)
    if rows := max(keep - batch.first, 0):
        counts = batch.state[:rows, : len(job.spec.populations)].astype(np.int64)
        tally |= {"stop": batch.stop[:rows].copy(), "time": batch.time[:rows].copy()}
        tally["counts"] = counts
    return tally


def _binned(counts: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The number, the least and the greatest in each bin, from such columns in rising order."""
    firsts = np.flatnonzero(np.diff(least.view(np.int64) >> _DROPPED_BITS, prepend=-1))
    if not len(firsts):
        return np.empty((3, 0))
    summed = np.add.reduceat(counts, firsts), least[firsts], np.maximum.reduceat(most, firsts)
    return np.stack(summed)


class Times:
    """When replicates met one fate. Waits count from the run's `start`."""

    def __init__(self, start: float) -> None:
        self.start = start
        self._moments = moments(np.empty(0))
        self._pieces = [np.empty((3, 0))]
        self._columns = 0

    @property
    def count(self) -> int:
        return int(self._moments[0])

    def absorb(self, summed: np.ndarray, bins: np.ndarray) -> None:
        self._moments = merged(self._moments, summed)
        self._pieces += [bins] * bool(bins.size)
        self._columns += bins.shape[1]
        if self.count > _LISTED and self._columns > _LISTED // 10:
            self._pieces, self._columns = [self._sorted(True)], 0

    def _sorted(self, in_bins: bool = False) -> np.ndarray:
        bins = np.concatenate(self._pieces, axis=1)
        bins = bins[:, np.argsort(bins[1])]
        return _binned(*bins) if in_bins or (bins[0] > 1).any() else bins

    @property
    def at_once(self) -> int:
        """How many met it at the very start."""
        return int(sum(counts[most == 0].sum() for counts, _, most in self._pieces))

    @property
    def rough(self) -> bool:
        """Whether there are too few, for their skew, to trust the interval."""
        mean, sd = mean_and_sd(self._moments)
        if not sd > 0:
            return False
        counts, least, most = np.concatenate(self._pieces, axis=1)
        skew = counts @ (((least + most) / 2 - mean) / sd) ** 3 / self.count
        return self.count < max(_FEWEST, _PER_SQUARED_SKEW * skew**2)

    def summary(self) -> dict[str, Any] | None:
        if not self.count:
            return None
        interval = positive_mean_interval(self._moments)
        return {
            "mean": self.start + float(mean_and_sd(self._moments)[0]),
            "interval": interval and [self.start + each for each in interval],
            "median": self.start + self._median(),
        }

    def _median(self) -> float:
        """The times within a bin are taken as evenly spaced."""
        counts, least, most = self._sorted()
        ends, middle = counts.cumsum(), (self.count - 1) / 2
        ranks = np.array([math.floor(middle), math.ceil(middle)])
        bins = np.searchsorted(ends, ranks, "right")
        later = (ends[bins] - 1 - ranks) / np.maximum(counts[bins] - 1, 1)
        return float(np.mean(most[bins] - later * (most - least)[bins]))


def outcomes_table(names: Sequence[str], fates: Fates, ends: Sequence[Tally]) -> dict[str, Any]:
    """A population that has the name of another column gets "count." in front."""
    stop, time, counts = (
        np.concatenate([each[key] for each in ends]) for key in ("stop", "time", "counts")
    )
    labels = {reason: fate for fate, reasons in fates.items() for reason in reasons}
    words = np.array([labels.get(reason) for reason in range(max(labels) + 1)], object)
    table = {"replicate": np.arange(len(stop)), "fate": words[stop], "time": time}
    for name, column in zip(names, counts.T, strict=True):
        table[f"count.{name}" if name in table else name] = column
    return table
