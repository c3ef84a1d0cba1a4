"""Formulas for levels to follow, where a count will not do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from abm.engines.job import Job
from abm.execution.splitting.forcing import values
from abm.execution.splitting.particles import Particles
from abm.expressions.graph import Expr, combine, make, node, total, where
from abm.model.changes.callbacks import StopCondition, reads_populations
from abm.model.channels import drift
from abm.model.measures import spelt_out
from abm.model.resolve import SIZE

_WEAK_DAMPING, _TAKING_PART = 0.2, 0.3
_MOST_POPULATIONS, _NUDGE = 40, 1e-4


class Gauge(NamedTuple):
    """What rises on the way to a goal, or None for the goal's own total."""

    formula: Expr | None
    note: str = ""


def gauge(job: Job, goal: StopCondition, visited: Particles) -> Gauge:
    """`visited` are the usual states."""
    if not len(visited):
        return Gauge(None)
    read = job.process.system.read
    gap = _distance(job, goal.formula, visited) if goal.formula else None
    if amplitude := _amplitude(job, read(gap) if gap else goal.watched(read), visited):
        return Gauge(amplitude, "Levels follow the amplitude of a weakly damped cycle.")
    return Gauge(gap)


def _distance(job: Job, condition: Expr, visited: Particles) -> Expr | None:
    """How far the sides of its comparisons are from meeting, below zero while it is false."""
    spec, read = job.spec, job.process.system.read

    def scaled(gap: Expr) -> Expr:
        usual = np.nanmedian(np.abs(values(job, [read(gap)], visited)))
        return gap / (float(usual) if 0 < usual < np.inf else 1.0)

    def gap_of(part: Expr, holds: bool) -> Expr | None:
        if not reads_populations(read(part)):
            return None
        if part.op == "not":
            return gap_of(part.args[0], not holds)
        if part.op in ("and", "or"):
            gaps = [gap for each in part.args if (gap := gap_of(each, holds))]
            if len(gaps) == 1:
                return gaps[0]
            if (part.op == "and") == holds:
                return total(make("min", scaled(each), 0) for each in gaps)
            return combine("max", map(scaled, gaps))
        if part.op in ("gt", "ge"):
            gap = part.args[0] - part.args[1]
        elif part.op == "eq":
            gap = -make("abs", part.args[0] - part.args[1])
        else:
            gap = make("abs", part)
        return gap if holds else -gap

    return gap_of(spelt_out([condition], {**spec.environment, **spec.measures})[0], True)


def _amplitude(job: Job, watched: Expr, visited: Particles) -> Expr | None:
    """The squared amplitude of a weakly damped cycle, if that is what moves the watched value.

    A crash is then decided turns before the count falls, and only the amplitude shows that. It is
    the linearised flow's, in coordinates that make Lotka and Volterra's orbits ellipses.
    """
    from scipy.optimize import root

    system = job.process.system
    usual = visited.weight @ visited.state / visited.probability
    present = np.flatnonzero(usual[: system.populations] >= 1)
    if system.lags or system.timed or not 2 <= len(present) <= _MOST_POPULATIONS:
        return None
    formulas = [*(drift(system)[i] for i in present), watched]

    def at(counts: np.ndarray) -> np.ndarray:
        states = np.tile(usual, (len(counts), 1))
        states[:, present] = counts
        return values(job, formulas, Particles(np.full(len(counts), job.spec.start), states, usual))

    with np.errstate(all="ignore"):
        found = root(lambda x: at(np.exp(x)[None])[:-1, 0] / np.exp(x), np.log(usual[present]))
        rest = np.exp(found.x)
        nudges = _NUDGE * np.diag(np.sqrt(rest))
        slopes = (at(rest + nudges) - at(rest - nudges)) / (2 * _NUDGE)
    if not (found.success and np.isfinite(slopes).all() and rest.min() >= 1 and slopes[-1].any()):
        return None
    rates, right = np.linalg.eig(slopes[:-1] / np.sqrt(rest)[:, None])
    left, rising = np.linalg.pinv(right), slopes[-1] / np.linalg.norm(slopes[-1])
    parts = 2 * np.abs(rising @ right) * np.abs(left @ rising)
    parts *= np.abs(rates.real) < _WEAK_DAMPING * rates.imag
    if parts.max() < _TAKING_PART:
        return None
    counts = (node("name", data=job.spec.names[i]) * SIZE for i in present)
    bent = [*map(_bent, counts, rest.tolist())]
    mode = left[parts.argmax()]
    real, imaginary = (
        total(y * float(w) for y, w in zip(bent, side, strict=True))
        for side in (mode.real, mode.imag)
    )
    return real * real + imaginary * imaginary


def _bent(count: Expr, rest: float) -> Expr:
    """(count - rest) / sqrt(rest) near the rest point. Half an individual keeps it finite at 0."""
    ratio = (count + 0.5) * (1 / (rest + 0.5))
    size = make("sqrt", 2 * rest * make("max", ratio - 1 - make("log", ratio), 0))
    return where(make("gt", ratio, 1), size, -size)
