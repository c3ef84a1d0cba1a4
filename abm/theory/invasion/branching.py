"""The chance that mutants last for ever, as a branching process among deterministic residents.

Let q[j](t) be the chance that one individual of type j at time t has descendants for ever. It obeys
-dq[j]/dt = sum over its events of rate * (the chance that what the event leaves lasts - q[j]).
That is solved on the residents' attractor, then backwards along their path to each introduction.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy.special import xlog1py

from abm.codegen.loops.jit import compiled
from abm.engines.rehearsal.recurrence import recurrence
from abm.engines.rehearsal.schedule import Change, Interval, UnforeseenError, intervals
from abm.errors import SimulationError
from abm.model.space.written_out import at_sites, excess, scattered, unplaced, written_out
from abm.model.spec import ADD, SURVIVE, Spec
from abm.theory.attractors.attractor import (
    EQUILIBRIUM,
    IRREGULAR,
    UNBOUNDED,
    Attractor,
    follow,
    residents,
)
from abm.theory.dynamics.cells import trace
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lineages import Lineages, lineages
from abm.theory.dynamics.motion import Motion
from abm.theory.dynamics.seasons import NEVER_REPEAT, steady_from
from abm.theory.invasion.fitness import (
    fitnesses,
    growth_in_rhythm,
    obstacle,
    repeats_for_ever,
    supplied,
)
from abm.theory.invasion.transfers import NoRhythmError, Residents, rhythm
from abm.theory.prediction import Prediction

_CELLS_PER_EVENT = 20
_FEWEST_CELLS, _MOST_CELLS = 200, 20_000
_STEP = 0.2  # in units of the fastest rate
_MOST_STEPS = 2e7
_NEARLY_ONE = 1 - 1e-15
_MOST_INTERVALS = 600
_FORGOTTEN = 30  # e-foldings of the mutants, after which the residents no longer matter
_DOOMED = "The mutants' fitness is not positive, so as a branching process they surely die out."


class _NoBranchingError(Exception):
    """Says why the branching process does not apply."""


def establishment(
    spec: Spec, mutants: Sequence[int], phases: np.ndarray | None = None
) -> Prediction[float]:
    """From the scenario's own start, with as many mutants as it brings in, when it does.

    With `phases`, it is the mean over starts at those times along the residents' attractor.
    """
    try:
        if reason := excess(spec) or unplaced(written_out(spec)):
            raise _NoBranchingError(reason)
        spec, mutants = written_out(spec), at_sites(spec, mutants)
        if repeats_for_ever(spec) and phases is None:
            return _through_transfers(spec, list(mutants))
        endless = any(each.endless for each in spec.interventions)
        schedule = recurrence(spec).lead if endless else intervals(spec)
        if steady_from(Dynamics(spec, schedule[-1].parameters)) is None:
            raise _NoBranchingError(NEVER_REPEAT)
        if phases is None:
            return _from_start(spec, schedule, list(mutants))
        return _from_attractor(spec, schedule, list(mutants), phases)
    except (_NoBranchingError, NoRhythmError, UnforeseenError) as reason:
        return Prediction(None, f"There is no branching value: {reason}.")
    except SimulationError as error:
        return Prediction(None, f"There is no branching value, as the mean field fails: {error}")


def _through_transfers(spec: Spec, mutants: list[int]) -> Prediction[float]:
    """Through bottlenecks that go on for ever (Wahl and Gerrish 2001)."""
    found = rhythm(spec, mutants)
    lives, schedule = found.lives, found.schedule
    growth = growth_in_rhythm(found, mutants)
    _require_bounded(lives)
    if growth <= 0 and _mortal(lives):
        return Prediction(0.0, _DOOMED)
    forgotten = math.ceil(_FORGOTTEN / (growth * schedule.period)) if growth > 0 else found.cycles
    cycles = min(found.cycles, forgotten, _MOST_INTERVALS // len(schedule.cycle))
    note = "The branching value is for interventions that go on for ever."
    if cycles < min(found.cycles, forgotten / 3):
        note += " The residents do not settle soon, so it is approximate."
    followed = [*schedule.lead, *chain(*islice(schedule.cycles(), cycles))]
    return _from_start(spec, followed, mutants, (_periodic(lives), note))


def _from_start(
    spec: Spec,
    schedule: list[Interval],
    mutants: list[int],
    ending: tuple[np.ndarray, str] | None = None,
) -> Prediction[float]:
    """The `ending` is q at the schedule's end, and a note. Without one, nothing changes later."""
    course = Residents(spec, mutants)
    motions, starts = [*map(course.motion, schedule)], course.starts(schedule)
    lasting, note = ending or _after_last_change(
        motions[-1], starts[-1], schedule[-1].start, mutants
    )
    all_lost = 0.0  # as a log
    entries = [any(c.population in mutants and c.amount.count for c in s.changes) for s in schedule]
    if not any(entries):
        raise _NoBranchingError("no mutant enters during the run")
    for place in range(len(schedule) - 1, entries.index(True) - 1, -1):
        interval = schedule[place]
        if not interval.last:
            span = interval.end - interval.start
            lasting = _back_along(
                motions[place], starts[place], interval.start, span, mutants, lasting
            )
        for change in reversed([c for c in interval.changes if c.population in mutants]):
            kind = mutants.index(change.population)
            if change.amount.count < 0:
                raise _NoBranchingError("an intervention removes some of the mutants")
            all_lost += _all_lost(spec, change, dict(zip(mutants, lasting, strict=True)))
            lasting[kind] *= 0 if change.replaces else change.chance
    return Prediction(float(-np.expm1(all_lost)) + 0.0, note)


def _from_attractor(
    spec: Spec, schedule: list[Interval], mutants: list[int], phases: np.ndarray
) -> Prediction[float]:
    """While the residents keep to their attractor, one pass along it serves every start."""
    dynamics = Dynamics(spec)
    changes = [(each.start, change) for each in schedule for change in each.changes]
    changes = [(time, c) for time, c in changes if not _makes_room(spec, mutants, time, c)]
    releases = [(time, c) for time, c in changes if c.population in mutants and c.amount.count]
    if (
        dynamics.system.lags
        or repeats_for_ever(spec)
        or any(c.verb == SURVIVE for _, c in changes)
        or any(each.parameters != dynamics.parameters for each in schedule)
        or any(
            time > spec.start or not c.founding
            for time, c in changes
            if c.population not in mutants
        )
        or any(c.amount.count < 0 or (c.replaces and time > releases[0][0]) for time, c in changes)
    ):
        raise _NoBranchingError(
            "it is averaged over the residents' path only where no lag, late resident or "
            "intervention disturbs it. Pin a point with --phase"
        )
    attractor = residents(dynamics, mutants)
    along, _, note = _on_attractor(dynamics, mutants, attractor)
    edges = np.append(0, np.cumsum(attractor.trajectory.widths))
    all_lost = np.zeros((len(mutants), len(phases)))  # as logs
    for time, change in changes:
        if change.population in mutants:
            kind = mutants.index(change.population)
            places = phases - attractor.time + (time - spec.start)
            lasting = (np.interp(places % edges[-1], edges, each) for each in along.T)
            all_lost[kind] = _all_lost(spec, change, dict(zip(mutants, lasting, strict=True))) + (
                0 if change.replaces else all_lost[kind]
            )
    rough = ", and approximate, since the path never repeats" * (attractor.kind == IRREGULAR)
    note = note or f"The branching value is the mean over the residents' starting points{rough}."
    return Prediction(float(-np.expm1(all_lost.sum(axis=0)).mean()) + 0.0, note)


def _all_lost(spec: Spec, change: Change, lasting: Mapping[int, Any]) -> Any:
    """The log of the chance that none lasts of those whom it brings.

    Scattered founders are all counted at the first site, with their mean chance.
    """
    for each in scattered(spec) if change.founding else ():
        if change.population in each.members:
            mean = each.shares @ np.array([lasting[member] for member in each.members])
            return xlog1py(each.count * (change.population == each.members.start), -mean)
    return xlog1py(change.amount.count, -lasting[change.population])


def _makes_room(spec: Spec, mutants: list[int], time: float, change: Change) -> bool:
    """Whether it removes the residents whom rare mutants replace, which leaves them on course."""
    made = spec.names[change.population], time, ADD, -change.amount.count
    entrants = (spec.populations[each] for each in mutants)
    replaced = [(each.replaces, each.enters, change.verb, each.start.count) for each in entrants]
    return change.population not in mutants and made in replaced


def _after_last_change(
    motion: Motion, logs: np.ndarray, time: float, mutants: list[int]
) -> tuple[np.ndarray, str]:
    dynamics = motion.dynamics
    as_declared = time == dynamics.spec.start and not any(
        map(dynamics.spec.enters_late, dynamics.spec.populations)
    )
    attractor = residents(dynamics, mutants) if as_declared else follow(dynamics, logs, time)
    along, growth, note = _on_attractor(dynamics, mutants, attractor)
    lasting = along[0]
    if note or attractor.kind == UNBOUNDED or _within_rounding(dynamics, logs, time, attractor):
        return lasting, note
    fastest_rate = dynamics.fastest_rate(dynamics.plain(attractor.logs), attractor.time)
    # However far the mutants have come, a late change in the rates may undo it.
    changing = max((steady_from(dynamics) or (time, 0.0))[0] - time, 0)
    left = max(attractor.time - time - changing, 0)
    settling = min(
        left, _MOST_CELLS / fastest_rate, 10 * _FORGOTTEN / growth if growth > 0 else np.inf
    )
    span = changing + settling
    if attractor.span:
        edges = np.append(0, np.cumsum(attractor.trajectory.widths))
        phase = (time + span - attractor.time) % edges[-1]
        lasting = np.array([np.interp(phase, edges, each) for each in along.T])
    note = "The branching value follows the residents' mean field from where they start."
    if attractor.kind == IRREGULAR or (settling < left and growth * settling < _FORGOTTEN / 3):
        note += " That does not settle soon, so the value is approximate."
    return (_back_along(motion, logs, time, span, mutants, lasting) if span > 0 else lasting), note


def _on_attractor(
    dynamics: Dynamics, mutants: list[int], attractor: Attractor
) -> tuple[np.ndarray, float, str]:
    """q at the edges of its cells, the mutants' fitness, and a note if they cannot last."""
    lives = lineages(dynamics, mutants, attractor.trajectory)
    if reason := obstacle(dynamics, mutants, attractor, lives):
        raise _NoBranchingError(reason)
    _require_bounded(lives)
    growth = max(each.value or 0.0 for each in fitnesses(dynamics, mutants, attractor))
    edges = len(lives.widths) + 1
    if growth <= 0 and _mortal(lives):
        return np.zeros((edges, len(mutants))), growth, _DOOMED
    if attractor.kind in (EQUILIBRIUM, UNBOUNDED):
        return np.tile(_constant(lives), (edges, 1)), growth, ""
    return _backwards(lives, _periodic(lives)), growth, ""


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
        raise _NoBranchingError("a rate per head has no limit as the mutants become rare")
    if (lives.rates[:, _changing(lives)] < -1e-9 * np.abs(lives.rates).max(initial=0)).any():
        raise _NoBranchingError("a rare mutant has a negative rate")


def _changing(lives: Lineages) -> np.ndarray:
    return lives.change.any(axis=1) | (lives.into >= 0)


def _back_along(
    motion: Motion,
    logs: np.ndarray,
    start: float,
    span: float,
    mutants: list[int],
    lasting: np.ndarray,
) -> np.ndarray:
    dynamics = motion.dynamics
    wanted = _CELLS_PER_EVENT * span * dynamics.fastest_rate(dynamics.plain(logs), start)
    trajectory = trace(motion, logs, start, span, int(np.clip(wanted, _FEWEST_CELLS, _MOST_CELLS)))
    if trajectory.blurred or not np.isfinite(trajectory.states).all():
        raise _NoBranchingError("the residents' mean field could not be followed exactly")
    if supplied(dynamics, mutants, trajectory):
        raise _NoBranchingError("mutants keep arriving or arising from residents")
    lives = lineages(dynamics, mutants, trajectory)
    _require_bounded(lives)
    return _backwards(lives, lasting)[0]


def _constant(lives: Lineages) -> np.ndarray:
    """The largest q at rest. Newton's method falls to it from 1, with no step in time."""
    types = np.eye(lives.change.shape[1])
    whole, part = np.divmod(lives.litters[0], 1)
    own, newborn = types[lives.focal], lives.into[:, None] == np.arange(len(types))
    # Each event has two outcomes: the whole part of its litter, and one more.
    left = np.maximum(own + lives.change, 0) + whole[:, None] * newborn
    left, own = np.vstack([left, left + newborn]), np.vstack([own, own])
    rates = np.ravel(np.maximum(lives.rates[0], 0) * _changing(lives) * [1 - part, part])
    shares = own.T * rates / np.maximum(rates @ own, np.finfo(float).tiny)[:, None]
    lasting = np.full(len(types), _NEARLY_ONE)
    for _ in range(200):
        lost = np.log1p(-lasting)
        lasts = np.where(left.sum(axis=1) == 1, left @ lasting, -np.expm1(left @ lost))
        slopes = shares @ (own - left * np.exp((left @ lost)[:, None] - lost))
        change = np.linalg.lstsq(slopes, shares @ (lasts - own @ lasting), rcond=None)[0]
        lasting = np.clip(lasting + change, 0, _NEARLY_ONE)
        if np.abs(change).max() <= 1e-12 * lasting.max():
            break
    return np.where(lasting == _NEARLY_ONE, 1.0, lasting)


def _periodic(lives: Lineages) -> np.ndarray:
    """The largest q that repeats with the cells. Newton's method falls to it from 1."""
    types = np.eye(lives.change.shape[1])
    lasting = np.ones(len(types))
    for _ in range(80):
        image, steps = _backwards(lives, lasting)[0], 1e-7 * np.maximum(lasting, 1e-12)
        lowered = np.array([_backwards(lives, lasting - move)[0] for move in steps * types])
        slopes = ((image - lowered) / steps[:, None]).T
        change = np.linalg.lstsq(types - slopes, image - lasting, rcond=1e-12)[0]
        lasting = np.clip(lasting + change, 0, 1)
        if np.abs(change).max() <= 1e-11 * lasting.max():
            break
    return lasting


def _backwards(lives: Lineages, lasting: np.ndarray) -> np.ndarray:
    """q at each edge of the cells, from q at their end."""
    types = np.eye(len(lasting))
    left = np.maximum(types[lives.focal] + lives.change, 0)
    rates = np.where(_changing(lives), np.maximum(lives.rates, 0), 0)
    fastest = ((rates * (1 + lives.litters * (lives.into >= 0))) @ types[lives.focal]).max(axis=1)
    steps = np.ceil(fastest * lives.widths / _STEP)
    if steps.sum() * len(lives.focal) > _MOST_STEPS:
        raise _NoBranchingError(
            "the mutants' events are too many to follow until their world settles"
        )
    work = np.zeros((4, len(lasting)))
    work[0] = lasting
    along = np.tile(lasting, (len(steps) + 1, 1))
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
        along,
    )
    return np.clip(along, 0, 1)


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
    along: np.ndarray,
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
                    probability = _any_lasts(trial, left[event], into[event], litters[cell, event])
                    slope[focal[event]] += rates[cell, event] * (probability - trial[focal[event]])
                for j in range(len(lasting)):
                    so_far = following[j] if stage else lasting[j]
                    following[j] = so_far + step * slope[j] / (3 if 0 < stage < 3 else 6)
            for j in range(len(lasting)):
                lasting[j] = following[j]
        for j in range(len(lasting)):
            along[cell, j] = lasting[j]


@compiled
def _any_lasts(lasting: np.ndarray, left: np.ndarray, into: int, litter: float) -> float:
    """Of those that an event leaves. It is built up so that small chances keep their digits."""
    probability = 0.0
    for j in range(len(lasting)):
        for _ in range(int(left[j])):
            probability += lasting[j] * (1 - probability)
    if into >= 0:
        whole = np.floor(litter)
        if whole > 0:
            surely = lasting[into] if whole == 1 else -np.expm1(whole * np.log1p(-lasting[into]))
            probability += surely * (1 - probability)
        probability += (litter - whole) * lasting[into] * (1 - probability)
    return probability
