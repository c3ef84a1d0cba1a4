"""A live run's counts, sampled as often as they change, so that no cycle falls between samples."""

from __future__ import annotations

import math
import statistics
from bisect import bisect_left
from itertools import pairwise

import numpy as np

from abm.model.spec import Spec

_FEWEST_SAMPLES, _SAMPLES_IN_VIEW = 600, 700
_CHANGE, _EVENTS_EACH = 0.06, 2.0
"""From one sample to the next: a share of any population, and events for each animal."""


class Recording:
    """The next sample is due `gap` after the last. `window` is the span of time to draw."""

    def __init__(self, spec: Spec, now: float, counts: list[int], total_rate: float) -> None:
        self._spec, self._events = spec, 0
        self.times, self.counts = [now], [counts]
        self._longest = spec.duration / _FEWEST_SAMPLES
        turnover = (sum(counts) + 10) / total_rate if 0 < total_rate < math.inf else math.inf
        self.gap = min(turnover / 2, self._longest)
        self._span = self._fitting(self.gap)

    def add(self, now: float, counts: list[int], events: int) -> None:
        before, elapsed = np.array(self.counts[-1]), now - self.times[-1]
        usual = _CHANGE * before + 2 * np.sqrt(before) + 3  # noise alone is no reason to hurry
        haste = max(
            np.max(np.abs(counts - before) / usual),
            (events - self._events) / (_EVENTS_EACH * (before.sum() + 10)),
        )
        self.times.append(now)
        self.counts.append(counts)
        self._events = events
        if elapsed:
            wanted = max(elapsed / haste if haste else math.inf, self.gap / 2, 4 * math.ulp(now))
            self.gap = min(wanted, 1.3 * self.gap, self._longest)
        if len(self.times) % 50 == 0:
            gaps = [later - earlier for earlier, later in pairwise(self.times[-500:])]
            span = self._fitting(statistics.median(gaps) or self.gap)
            if not 0.4 < span / self._span < 2.5:  # or the axis would flicker
                self._span = span

    def _fitting(self, gap: float) -> float:
        halvings = math.floor(math.log2(self._spec.duration / (_SAMPLES_IN_VIEW * gap)))
        return self._spec.duration / 2 ** max(halvings, 0)

    @property
    def window(self) -> tuple[float, float]:
        """The whole run if its cycles can be told apart. Else a part, which moves by halves."""
        spec, half = self._spec, self._span / 2
        moves = max(math.floor((self.times[-1] - spec.start) / half) - 1, 0)
        first = max(min(spec.start + moves * half, spec.until - self._span), spec.start)
        return first, min(first + self._span, spec.until)

    def in_view(self) -> tuple[np.ndarray, np.ndarray]:
        """Times, and densities by time and population."""
        first = max(bisect_left(self.times, self.window[0]) - 1, 0)
        return np.array(self.times[first:]), np.array(self.counts[first:]) / self._spec.total_size
