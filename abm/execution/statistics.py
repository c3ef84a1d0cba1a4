"""Summaries that are built a chunk at a time, and 95% intervals."""

from __future__ import annotations

import math

import numpy as np

Z = 1.959963984540054
QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
_POISSON_LOWER = {1: 0.051293, 2: 0.355362, 3: 0.817691}


def moments(values: np.ndarray) -> np.ndarray:
    """The number, the least, the summed excess over it, and the norm of the deviations.

    Along the first axis, leaving NaN out. The excess keeps the digits of a slight spread among huge
    counts, and the norm neither overflows nor underflows, whatever the units.
    """
    missing = np.isnan(values)
    least = np.fmin.reduce(values, axis=0, initial=np.nan)
    excess = values - least
    if gaps := missing.any():
        excess[missing] = 0
    total = excess.sum(axis=0)
    count = len(values) - missing.sum(axis=0) if gaps else np.full(total.shape, len(values))
    unit = total / np.maximum(count, 1)
    excess -= unit
    excess /= np.where(unit > 0, unit, 1)
    if gaps:
        excess[missing] = 0
    return np.stack(
        [count, least, total, unit * np.sqrt(np.square(excess, out=excess).sum(axis=0))]
    )


def merged(earlier: np.ndarray | None, later: np.ndarray) -> np.ndarray:
    """The moments of both samples together (Chan, Golub and LeVeque 1983)."""
    if earlier is None:
        return later
    counts, leasts, totals, norms = np.stack([earlier, later], axis=1)
    count, least = counts.sum(axis=0), np.fmin(*leasts)
    totals += np.where(counts > 0, counts * (leasts - least), 0)
    gap = np.subtract(*(totals / np.maximum(counts, 1)))
    between = gap * np.sqrt(counts.prod(axis=0) / np.maximum(count, 1))
    return np.stack([count, least, totals.sum(axis=0), np.hypot(np.hypot(*norms), between)])


def mean_and_sd(summed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NaN where there are too few values for one."""
    count, least, total, norm = summed
    mean = least + total / np.maximum(count, 1)
    return mean, norm / np.sqrt(np.where(count > 1, count - 1, np.nan))


def positive_mean_interval(summed: np.ndarray) -> list[float] | None:
    """Student's interval on the log scale, which suits skewed values such as waiting times."""
    from scipy.special import stdtrit

    count, (mean, sd) = summed[0], map(float, mean_and_sd(summed))
    if count < 2:
        return None
    reach = float(stdtrit(count - 1, 0.975)) * sd / math.sqrt(count) / mean if mean else 0.0
    return [mean * math.exp(-reach), mean * math.exp(reach)]


def proportion_interval(successes: int, trials: int, undecided: int = 0) -> list[float]:
    """The lower limit takes undecided trials as failures, and the upper one as successes."""
    return [_lower(successes, trials), 1 - _lower(trials - successes - undecided, trials)]


def _lower(successes: int, trials: int) -> float:
    """Wilson's (1927) limit, mended for few successes as by Brown, Cai and DasGupta (2001)."""
    if successes == 0:
        return 0.0
    spread = Z * math.sqrt(successes * (trials - successes) / trials + Z**2 / 4)
    wilson = (successes + Z**2 / 2 - spread) / (trials + Z**2)
    return min(wilson, _POISSON_LOWER.get(successes, math.inf) / trials)


def quantiles(values: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """Along the first axis, leaving NaN out. NumPy's own way of doing that is a slow loop."""
    if len(values) == 1:
        return values.repeat(len(levels), axis=0)
    ordered = np.sort(np.moveaxis(values, 0, -1).copy(), axis=-1)
    last = np.maximum((~np.isnan(ordered)).sum(axis=-1) - 1, 0)
    place = last[..., None] * np.array(levels)
    below = np.take_along_axis(ordered, np.floor(place).astype(int), -1)
    above = np.take_along_axis(ordered, np.ceil(place).astype(int), -1)
    return np.moveaxis(below + (above - below) * (place % 1), -1, 0)
