"""The chance that mutants last for ever, as a branching process among deterministic residents.

Let q[j](t) be the chance that one individual of type j at time t has descendants for ever. It obeys
-dq[j]/dt = sum over its events of rate * (the chance that what the event leaves lasts - q[j]).
That is solved on the residents' attractor, then backwards along their path to each introduction.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from abm.engines.native.jit import compiled
from abm.engines.schedule import Segment, segments
from abm.errors import SimulationError
from abm.model.spec import Spec
from abm.theory.attractor import EQUILIBRIUM, IRREGULAR, UNBOUNDED, Attractor, follow, residents
from abm.theory.course import trace
from abm.theory.dynamics import Dynamics
from abm.theory.invasion import fitnesses, obstacle, supplied
from abm.theory.lineages import Lineages, lineages
from abm.theory.motion import Motion
from abm.theory.prediction import Prediction
from abm.theory.seasons import steady_from

_CELLS_PER_EVENT = 20
_FEWEST_CELLS, _MOST_CELLS = 200, 20_000
_STEP = 0.2  # in units of the fastest rate
_MOST_STEPS = 2e7
_FORGOTTEN = 30  # e-foldings of the mutants, after which the residents no longer matter


class _DeclinedError(Exception):
    """Says why the branching process does not apply."""


def establishment(spec: Spec, mutants: Sequence[int]) -> Prediction[float]:
    """From the scenario's own start, with as many mutants as it brings in, when it does."""
    try:
        return _establishment(spec, list(mutants))
    except _DeclinedError as reason:
        return Prediction(None, f"There is no branching value: {reason}.")
    except SimulationError as error:
        return Prediction(None, f"There is no branching value, as the mean field fails: {error}")


def _establishment(spec: Spec, mutants: list[int]) -> Prediction[float]:
    schedule = segments(spec)
    motions = [Motion(Dynamics(spec, segment.parameters)) for segment in schedule]
    starts = _resident_starts(schedule, motions, mutants)
    lasting, note = _after_last_change(motions[-1], starts[-1], schedule[-1].start, mutants)
    all_lost = 0.0  # as a log
    entries = [any(c.population in mutants and c.amount.count for c in s.changes) for s in schedule]
    if not any(entries):
        raise _DeclinedError("no mutant enters during the run")
    for place in range(len(schedule) - 1, entries.index(True) - 1, -1):
        segment = schedule[place]
        if not segment.last:
            span = segment.end - segment.start
            lasting = _back_along(
                motions[place], starts[place], segment.start, span, mutants, lasting
            )
        for change in reversed([c for c in segment.changes if c.population in mutants]):
            kind = mutants.index(change.population)
            if change.amount.count < 0:
                raise _DeclinedError("an intervention removes some of the mutants")
            if change.amount.count:
                with np.errstate(divide="ignore"):
                    all_lost += change.amount.count * np.log1p(-lasting[kind])
            if change.replaces:
                lasting[kind] = 0
    return Prediction(float(-np.expm1(all_lost)) + 0.0, note)


def _resident_starts(
    schedule: list[Segment], motions: list[Motion], mutants: list[int]
) -> list[np.ndarray]:
    """The residents' log densities just after each segment's changes."""
    starts: list[np.ndarray] = []
    for place, (segment, motion) in enumerate(zip(schedule, motions, strict=True)):
        dynamics = motion.dynamics
        if place:
            logs = (
                motions[place - 1]
                .run(starts[-1], schedule[place - 1].start, np.array([segment.start]))
                .states[-1]
            )
            if np.isnan(logs).any():
                raise _DeclinedError("the residents grow without bound")
        else:
            logs = dynamics.logs(dynamics.start(without=mutants))
            logs[: dynamics.populations] = -np.inf
        state = dynamics.plain(logs)
        segment.apply(state, densities=True)
        changed = [c.population for c in segment.changes if c.population not in mutants]
        logs[changed] = dynamics.logs(state)[changed]
        starts.append(logs)
    return starts


def _after_last_change(
    motion: Motion, logs: np.ndarray, time: float, mutants: list[int]
) -> tuple[np.ndarray, str]:
    dynamics = motion.dynamics
    as_declared = time == 0 and all(each.enters == 0 for each in dynamics.spec.populations)
    attractor = residents(dynamics, mutants) if as_declared else follow(dynamics, logs, time)
    lives = lineages(dynamics, mutants, attractor.course)
    if reason := obstacle(dynamics, mutants, attractor, lives):
        raise _DeclinedError(reason)
    _require_bounded(lives)
    growth = max(each.value or 0.0 for each in fitnesses(dynamics, mutants, attractor))
    if growth <= 0 and _mortal(lives):
        return np.zeros(
            len(mutants)
        ), "The mutants' fitness is not positive, so as a branching process they surely die out."
    lasting = _periodic(lives)
    if attractor.kind == UNBOUNDED or _within_rounding(dynamics, logs, time, attractor):
        return lasting, ""
    pace = dynamics.pace(dynamics.plain(attractor.logs), attractor.time)
    span = min(attractor.time - time, _MOST_CELLS / pace)
    if growth * span > 10 * _FORGOTTEN:
        span = 10 * _FORGOTTEN / growth
    note = "The branching value follows the residents' mean field from where they start."
    if attractor.kind == IRREGULAR or (
        span < attractor.time - time and growth * span < _FORGOTTEN / 3
    ):
        note += " That does not settle soon, so the value is approximate."
    return (_back_along(motion, logs, time, span, mutants, lasting) if span > 0 else lasting), note


def _within_rounding(
    dynamics: Dynamics, logs: np.ndarray, time: float, attractor: Attractor
) -> bool:
    """Whether the residents start at their equilibrium, as nearly as whole individuals can."""
    seasons = steady_from(dynamics)
    if attractor.kind != EQUILIBRIUM or seasons is None or seasons[0] > time:
        return False
    now, then = (np.exp(each[: dynamics.populations]) for each in (logs, attractor.logs))
    return bool((np.abs(now - then) <= np.minimum(0.5 / dynamics.spec.size, 0.02 * then)).all())


def _mortal(lives: Lineages) -> bool:
    return bool(lives.rates[:, lives.change.sum(axis=1) < 0].any())


def _require_bounded(lives: Lineages) -> None:
    if not lives.bounded(np.arange(lives.change.shape[1])):
        raise _DeclinedError("a rate per head has no limit as the mutants become rare")
    if (lives.rates < -1e-9 * (1 + np.abs(lives.rates).max(initial=0))).any():
        changing = lives.change.any(axis=1) | (lives.into >= 0)
        if (lives.rates[:, changing] < -1e-9).any():
            raise _DeclinedError("a rare mutant has a negative rate")


def _back_along(
    motion: Motion,
    logs: np.ndarray,
    start: float,
    span: float,
    mutants: list[int],
    lasting: np.ndarray,
) -> np.ndarray:
    dynamics = motion.dynamics
    wanted = _CELLS_PER_EVENT * span * dynamics.pace(dynamics.plain(logs), start)
    course = trace(motion, logs, start, span, int(np.clip(wanted, _FEWEST_CELLS, _MOST_CELLS)))
    if course.blurred or not np.isfinite(course.states).all():
        raise _DeclinedError("the residents' mean field could not be followed exactly")
    if supplied(dynamics, mutants, course):
        raise _DeclinedError("mutants keep arriving or arising from residents")
    lives = lineages(dynamics, mutants, course)
    _require_bounded(lives)
    return _backwards(lives, lasting)


def _periodic(lives: Lineages) -> np.ndarray:
    """The largest q that repeats with the cells. Newton's method falls to it from 1."""
    types = np.eye(lives.change.shape[1])
    lasting = np.ones(len(types))
    for _ in range(80):
        image, steps = _backwards(lives, lasting), 1e-7 * np.maximum(lasting, 1e-12)
        lowered = np.array([_backwards(lives, lasting - move) for move in steps * types])
        slopes = ((image - lowered) / steps[:, None]).T
        change = np.linalg.lstsq(types - slopes, image - lasting, rcond=1e-12)[0]
        lasting = np.clip(lasting + change, 0, 1)
        if np.abs(change).max() <= 1e-11 * lasting.max():
            break
    return lasting


def _backwards(lives: Lineages, lasting: np.ndarray) -> np.ndarray:
    """q at the start of the cells, from q at their end."""
    types = np.eye(len(lasting))
    left = np.maximum(types[lives.focal] + lives.change, 0)
    rates = np.where(lives.change.any(axis=1) | (lives.into >= 0), np.maximum(lives.rates, 0), 0)
    fastest = ((rates * (1 + lives.litters * (lives.into >= 0))) @ types[lives.focal]).max(axis=1)
    steps = np.ceil(fastest * lives.widths / _STEP)
    if steps.sum() * len(lives.focal) > _MOST_STEPS:
        raise _DeclinedError("the mutants' rates are too fast beside the residents' to integrate")
    work = np.zeros((4, len(lasting)))
    work[0] = lasting
    litters = np.ascontiguousarray(lives.litters)
    _integrate(
        lives.widths,
        steps,
        np.ascontiguousarray(rates),
        litters,
        lives.focal,
        lives.into,
        left,
        work,
    )
    return np.clip(work[0], 0, 1)


@compiled
def _integrate(
    widths: np.ndarray,
    steps: np.ndarray,
    rates: np.ndarray,
    litters: np.ndarray,
    focal: np.ndarray,
    into: np.ndarray,
    left: np.ndarray,
    work: np.ndarray,
) -> None:
    """Classical Runge-Kutta. The rows of `work` are q, a trial q, its slope, and the next q."""
    lasting, trial, slope, following = work[0], work[1], work[2], work[3]
    for cell in range(len(widths) - 1, -1, -1):
        step = widths[cell] / steps[cell]
        for _ in range(int(steps[cell])):
            for stage in range(4):
                for j in range(len(lasting)):
                    trial[j] = lasting[j] + step * slope[j] * ((stage + 1) // 2) / 2
                    trial[j], slope[j] = min(trial[j], 1.0), 0.0
                for event in range(len(focal)):
                    chance = _any_lasts(trial, left[event], into[event], litters[cell, event])
                    slope[focal[event]] += rates[cell, event] * (chance - trial[focal[event]])
                for j in range(len(lasting)):
                    so_far = following[j] if stage else lasting[j]
                    following[j] = so_far + step * slope[j] / (3 if 0 < stage < 3 else 6)
            for j in range(len(lasting)):
                lasting[j] = following[j]


@compiled
def _any_lasts(lasting: np.ndarray, left: np.ndarray, into: int, litter: float) -> float:
    """Of those that an event leaves. It is built up so that small chances keep their digits."""
    chance = 0.0
    for j in range(len(lasting)):
        for _ in range(int(left[j])):
            chance += lasting[j] * (1 - chance)
    if into >= 0:
        whole = np.floor(litter)
        if whole > 0:
            surely = lasting[into] if whole == 1 else -np.expm1(whole * np.log1p(-lasting[into]))
            chance += surely * (1 - chance)
        chance += (litter - whole) * lasting[into] * (1 - chance)
    return chance
