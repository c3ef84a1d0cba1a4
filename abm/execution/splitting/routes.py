"""Where a pilot tries the next level, and how it learns from the share that passed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abm.engines.job import Job
from abm.execution.splitting.forcing import values
from abm.execution.splitting.particles import Particles
from abm.expressions.graph import Expr
from abm.model.changes.callbacks import StopCondition

AIMED_SHARE, LEAST_SHARE = 0.4, 0.12
_FEWEST_LEVELS = 24


def _lengthening(share: float) -> float:
    """The factor on a stride that this share passed."""
    return math.log(AIMED_SHARE) / math.log(min(max(share, LEAST_SHARE), 0.6))


class AlongTotal:
    """Proposes levels, evenly in the square root of a total, where noise is about uniform.

    Replacing the residents begins as an invasion, so until they give way the mutants are counted.
    """

    def __init__(
        self, target: StopCondition, rivals: Sequence[StopCondition], particles: Particles
    ) -> None:
        self._target, self._residents = target, particles.typical(target.members)
        losses = (w for w in rivals if w.low >= 0 and not set(w.members) & set(target.members))
        self._mutants = next(losses, None) if target.high == math.inf else None
        self._toward: StopCondition | None = None
        self._at = self._stride = self._longest = self._proposed = 0.0

    def next(self, particles: Particles) -> StopCondition:
        toward = self._target
        if self._mutants and self._toward is not toward:
            mutants, residents = (particles.typical(w.members) for w in (self._mutants, toward))
            if max(mutants, self._residents / 2) < residents:
                toward = replace(self._mutants, low=-1.0, high=self._residents)
        rising = toward.high < math.inf
        end = toward.high if rising else toward.low
        if toward != self._toward:
            self._toward, self._at = toward, particles.typical(toward.members)
            self._longest = abs(math.sqrt(max(end, 0)) - math.sqrt(self._at)) / _FEWEST_LEVELS
            self._stride = self._longest
        if rising:
            self._proposed = max(round((math.sqrt(self._at) + self._stride) ** 2), self._at + 1)
            return StopCondition(toward.members, high=self._proposed, after=toward.after)
        self._proposed = min(round(max(math.sqrt(self._at) - self._stride, 0) ** 2), self._at - 1)
        return StopCondition(toward.members, low=self._proposed, after=toward.after)

    def shorten(self) -> bool:
        """Propose a nearer level next, if there is one."""
        self._stride = abs(math.sqrt(max(self._proposed, 0)) - math.sqrt(self._at)) / 2
        return abs(self._proposed - self._at) > 1

    def accept(self, share: float) -> None:
        taken = abs(math.sqrt(max(self._proposed, 0)) - math.sqrt(self._at))
        factor = _lengthening(share)
        self._at, self._stride = max(self._proposed, 0), min(factor * taken, self._longest)


class AlongFormula:
    """Proposes rising levels of a parsed formula, at least one individual's worth apart."""

    def __init__(self, job: Job, formula: Expr, after: float) -> None:
        self._job, self._stop = job, StopCondition(formula=formula, after=after)
        self._resolved = job.process.system.read(formula)
        self._at, self._stride, self._least, self._longest = -math.inf, 0.0, 0.0, 0.0

    def next(self, particles: Particles) -> StopCondition:
        now = self._values(particles)
        gains = [np.full(len(now), np.inf)]
        for place in range(len(self._job.process.system.states)):
            for change in (1, -1):
                state = particles.state.copy()
                state[:, place] = np.maximum(state[:, place] + change, 0)
                gain = self._values(replace(particles, state=state)) - now
                gains.append(np.where(gain > 0, gain, np.inf))
        least = np.min(gains, axis=0)
        usual = float(np.median(least[least < np.inf])) if least.min() < np.inf else 0.0
        self._least = usual or self._least or 1.0
        self._at = max(self._at, float(np.quantile(now, 0.25)))
        # One that starts below zero is taken for a distance. Long strides would lose the early.
        self._longest = self._longest or (-self._at / _FEWEST_LEVELS if self._at < 0 else math.inf)
        self._stride = max(min(self._stride, self._longest), self._least)
        return replace(self._stop, high=self._proposed)

    @property
    def _proposed(self) -> float:
        return self._at + self._stride * (1 - 1e-6)  # rounding must not cost a further individual

    def _values(self, particles: Particles) -> np.ndarray:
        return np.nan_to_num(values(self._job, [self._resolved], particles)[0])

    def shorten(self) -> bool:
        nearer = self._stride > self._least
        self._stride /= 2 if nearer else 1
        return nearer

    def accept(self, share: float) -> None:
        self._at, self._stride = self._proposed, self._stride * _lengthening(share)
