"""Replicates' power spectra by Welch's (1967) method, summed as they come, and their peaks."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from abm.engines.job import CAP, Job
from abm.engines.rehearsal.schedule import Interval, UnforeseenError, intervals, opening
from abm.engines.simulate import simulate
from abm.execution.checkpoints import Tally
from abm.execution.ensemble import Ensemble, counters
from abm.execution.statistics import merged, moments
from abm.execution.workers import Work
from abm.model.lives import histories
from abm.model.space.by_site import pooled
from abm.model.spec import Spec
from abm.model.system import site_system

_WINDOWS = 2.8  # three Hann windows that overlap by half are worth so many independent ones
_BANDWIDTH = 1.94  # neighbouring frequencies in a Hann window that count as one
_FALSE_PEAK = 0.002


def window_length(samples: int) -> int:
    return samples // 4 * 2


def _foreseen(spec: Spec) -> list[Interval]:
    spec = pooled(spec)
    try:
        return intervals(spec)
    except UnforeseenError:
        return [opening(spec)]


def lasting(spec: Spec, counts: np.ndarray) -> np.ndarray:
    """For each row of counts, the populations that are there or can still arise."""
    there = counts > 0
    if there.all():
        return there
    if spec.space or histories(spec, only_differences=True):
        return _renewable(spec, there)
    from abm.theory.dynamics.conservation import conserved
    from abm.theory.dynamics.dynamics import Dynamics

    dynamics = Dynamics(spec, _foreseen(spec)[-1].parameters)
    kinds, rows = np.unique(there, axis=0, return_inverse=True)
    states = np.pad(kinds, [(0, 0), (0, len(dynamics.system.lags))]).astype(float)
    return np.array([conserved(dynamics, each).among for each in states])[rows.ravel()]


def _renewable(spec: Spec, there: np.ndarray) -> np.ndarray:
    """With those that events may fill from them, whatever their rates."""
    there, before = there.copy(), None
    while before != (before := there.sum()):
        for each in site_system(spec).reactions:
            parties = [index for index in (each.actor, each.victim) if index is not None]
            targets = [index for index in (each.into, each.becomes) if index is not None]
            there[:, targets] |= there[:, parties].all(axis=1, keepdims=True)
    return there


def _tally(job: Job, first: int, count: int, expected: np.ndarray, control: np.ndarray) -> Tally:
    batch, populations = simulate(job, first, count, control=control), len(expected)
    lost = expected & ~lasting(job.spec, batch.state[:, :populations])
    tally = {"counters": counters(batch), "lost": lost.sum(axis=0)}
    counts = batch.samples[(batch.stop != CAP) & ~lost.any(axis=1), :, :populations]
    if not len(counts):
        return tally
    swings = (counts - counts.mean(axis=1, keepdims=True)) / job.spec.total_size
    samples, length = len(job.times), window_length(len(job.times))
    hann = np.sin(np.pi * np.arange(length) / length) ** 2
    # Taking out the mean takes this much from the two lowest frequencies.
    weight = hann @ hann - np.abs(np.fft.rfft(hann)) ** 2 / samples
    scale = np.sqrt(2 * (job.times[1] - job.times[0]) / weight)[:, None]
    starts = 0, (samples - length) // 2, samples - length
    waves = scale * np.fft.rfft([swings[:, s : s + length] * hann[:, None] for s in starts], axis=2)
    cross = (waves[..., [expected.argmax()]] * waves.conj()).mean(axis=0).sum(axis=0)
    early, late = np.array_split(swings, 2, axis=1)
    halves = [late.mean(axis=1) - early.mean(axis=1), late.var(axis=1) - early.var(axis=1)]
    return tally | {
        "power": moments((np.abs(waves) ** 2).mean(axis=0)),
        "cross": np.array([cross.real, cross.imag]),
        "course": moments(np.stack([swings.var(axis=1), *halves], axis=1)),
    }


class Periodograms(Ensemble):
    """Of the replicates that keep all the `expected` populations and stay below the cap.

    `power` has moments by frequency and population, and `cross` the summed cross-spectra with the
    first population that takes part. `course` has moments of a replicate's variance, and of the
    change in its mean and in its variance from the first half to the second.
    """

    def __init__(self, job: Job, wanted: int) -> None:
        super().__init__(job, wanted)
        brought = np.zeros(len(job.spec.populations))
        for interval in _foreseen(job.spec):
            interval.apply(brought)
        (self.expected,) = lasting(job.spec, brought[None])
        self.lost = np.zeros(len(brought), np.int64)
        self.power: np.ndarray | None = None
        self.course: np.ndarray | None = None
        self.cross = np.zeros((window_length(len(job.times)) // 2 + 1, len(brought)), complex)

    def work(self, first: int, count: int) -> Work:
        return partial(_tally, self.job, first, count, self.expected)

    def absorb(self, tally: Tally) -> None:
        super().absorb(tally)
        self.lost += tally["lost"]
        if "power" in tally:
            self.power = merged(self.power, tally["power"])
            self.course = merged(self.course, tally["course"])
            self.cross += tally["cross"][0] + 1j * tally["cross"][1]

    @property
    def used(self) -> int:
        return 0 if self.power is None else int(self.power[0, 0, 0])


def _smoothed(values: np.ndarray, width: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(values, width, mode="mirror")  # type: ignore[no-any-return]


def _independent(replicates: int, width: float) -> float:
    """How many independent values a smoothed power is the mean of."""
    return replicates * _WINDOWS * max(1, 2 * math.sqrt(math.pi) * width / _BANDWIDTH)


def highest_peak(power: np.ndarray, replicates: int) -> tuple[float, float] | None:
    """Its place and the smoothing that found it, in steps of frequency.

    The power is smoothed ever more, until a peak stands out further than chance would make it.
    """
    from scipy.signal import find_peaks, peak_widths
    from scipy.special import gammaincinv

    if not (power[1:-1] > 0).all():
        return None
    width, rare = 0.25, _FALSE_PEAK / len(power)
    while width < len(power) / 8:
        level = np.log(_smoothed(power, width)[1:-1])
        low, high = gammaincinv(_independent(replicates, width), [rare, 1 - rare])
        tops, _ = find_peaks(level, prominence=math.log(high / low))
        if len(tops):
            top = tops[level[tops].argmax()]
            # Smoothing over a part of its own width steadies the top without moving it.
            (across,), _, (left,), (right,) = peak_widths(np.exp(level), [top])
            width = max(width, across / 6)
            level, left = np.log(_smoothed(power, width)), math.ceil(left) + 1
            top = left + level[left : int(right) + 2].argmax()
            before, at, after = level[top - 1 : top + 2]
            shift = (after - before) / (2 * (2 * at - before - after))
            return float(top + np.clip(shift, -1, 1)), width
        width *= 2
    return None


def cross_at(
    cross: np.ndarray, powers: np.ndarray, place: float, width: float, replicates: int
) -> complex:
    """The cross-spectrum of the two with these powers. 0 if chance alone could give as much."""
    between, first, second = (
        np.interp(place, np.arange(len(cross)), _smoothed(each, width)) for each in (cross, *powers)
    )
    chance = -math.expm1(math.log(_FALSE_PEAK) / (_independent(replicates, width) - 1))
    return complex(between) if abs(between) ** 2 > chance * abs(first * second) else 0j
