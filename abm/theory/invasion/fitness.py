"""Invasion fitness: how fast rare mutants grow, in the long run, among the residents."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from abm.engines.rehearsal.schedule import openers
from abm.errors import SimulationError
from abm.expressions.graph import ZERO, Expr
from abm.model.history import mutating
from abm.model.space.written_out import at_sites, excess, written_out
from abm.model.spec import Spec
from abm.model.system import System
from abm.theory.attractors.attractor import (
    CYCLE,
    EQUILIBRIUM,
    IRREGULAR,
    UNBOUNDED,
    Attractor,
    residents,
)
from abm.theory.dynamics.cells import CellTrajectory
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lasting import lasting
from abm.theory.dynamics.lineages import Lineages, lineages
from abm.theory.dynamics.seasons import NEVER_REPEAT, steady_from
from abm.theory.invasion.transfers import NoRhythmError, Rhythm, rhythm
from abm.theory.prediction import SEVERAL_RESPONSES, Prediction

_AVERAGING_ERROR = 2e-6  # of the midpoint rule over a cycle, beside the swings of the rates
_CLOSING_ERROR = 1e-7  # of the residents on a cycle
_BLOCKS = 8
_SUPPLIED = "they keep arriving, or arising from others, so they are never absent"
_MIXED = "rare mutants' rates depend on their own mix"
_NO_LIMIT = "a rate per head has no limit as they become rare"


def fitness(spec: Spec, mutants: Sequence[int]) -> Prediction[float]:
    """Of the fastest growing mutant, at the attractor that the residents' start leads to."""
    if lasting(spec):
        return lasting_fitness(spec, mutants)[0]
    if reason := excess(spec):
        return Prediction(None, f"There is no invasion fitness: {reason}.")
    spec, mutants = written_out(spec), at_sites(spec, mutants)
    dynamics = Dynamics(spec)
    if steady_from(dynamics) is None:
        return Prediction(None, f"There is no invasion fitness: {NEVER_REPEAT}.")
    try:
        each = fitnesses(dynamics, mutants, residents(dynamics, mutants))
    except SimulationError as error:
        return Prediction(None, f"There is no invasion fitness, as the mean field fails: {error}")
    best = max(each, key=lambda one: np.inf if one.value is None else one.value)
    return Prediction(best.value, " ".join(filter(None, [best.note, *caveats(spec)])))


def repeats_for_ever(spec: Spec) -> bool:
    return any(each.endless and each.last == np.inf for each in spec.interventions)


def lasting_fitness(
    spec: Spec, mutants: Sequence[int]
) -> tuple[Prediction[float], list[float] | None]:
    """Through interventions that never stop, with an interval if it is an average along paths."""
    from abm.theory.invasion.long_run import LongRun

    if reason := excess(spec):
        return Prediction(None, f"There is no invasion fitness: {reason}."), None
    spec, mutants = written_out(spec), at_sites(spec, mutants)
    if all(each.fixed for each in spec.interventions):
        return _under_schedule(spec, mutants), None
    try:
        growth = LongRun(spec, mutants).growth(mutants)
    except SimulationError as reason:
        return Prediction(None, f"There is no invasion fitness: {str(reason).rstrip('.')}."), None
    return Prediction(growth.rate, growth.note), growth.interval


def _under_schedule(spec: Spec, mutants: Sequence[int]) -> Prediction[float]:
    try:
        found = rhythm(spec, mutants)
        if found.wiped_out:
            raise NoRhythmError("an intervention removes every mutant of one kind, time and again")
        growth = growth_in_rhythm(found, mutants)
    except SimulationError as reason:
        return Prediction(None, f"There is no invasion fitness: {str(reason).rstrip('.')}.")
    period = found.schedule.period
    return Prediction(
        growth, f"Invasion fitness is the average over the interventions' period, {period:.6g}."
    )


def growth_in_rhythm(found: Rhythm, mutants: Sequence[int]) -> float:
    """Of the fastest growing mutants, with their losses in bottlenecks."""
    for dynamics, course in found.courses:
        if supplied(dynamics, mutants, course):
            raise NoRhythmError(_SUPPLIED)
        if _nonlinear(dynamics, mutants, course, lineages(dynamics, mutants, course)):
            raise NoRhythmError(_MIXED)
    lives, rates = found.lives, []
    for group in lives.groups():
        if not lives.bounded(group):
            raise NoRhythmError(_NO_LIMIT)
        value = lives.exponent(group)
        error = lives.error(group, max(dynamics.tolerance, _AVERAGING_ERROR), 0)
        rates.append(0.0 if abs(value) <= error else value)
    return max(rates)


def left_out(spec: Spec, *, mutation: bool = True) -> list[str]:
    """What the long-run theory leaves out of this scenario."""
    later = [
        each
        for each in spec.interventions
        if not each.timed or any(spec.start < time <= spec.until for time in each.at)
    ]
    kept = {each.number for each in openers(spec)}
    unread = [e.path for e in spec.interventions if spec.start in e.at and e.number not in kept]
    parts = {
        ", ".join(dict.fromkeys(unread)): unread,
        f"interventions after t = {spec.start:g}": later,
        "mutation, and keeps traits at their starting values": mutation and mutating(spec),
    }
    return [f"The long-run theory leaves out {what}." for what, found in parts.items() if found]


def caveats(spec: Spec, *, mutation: bool = True) -> list[str]:
    notes = left_out(spec, mutation=mutation)
    if (steady := steady_from(Dynamics(spec))) and steady.start > spec.until:
        notes.append(
            f"The rates are still changing when the run ends. The long-run theory is for what they "
            f"become by t = {steady.start:.4g}."
        )
    return notes


def doubts(dynamics: Dynamics, attractor: Attractor) -> list[str]:
    """A warning if the best responses on the attractor are one equilibrium of several."""
    if dynamics.system.several is ZERO:
        return []
    trajectory = attractor.trajectory
    several = dynamics.evaluate(_several, trajectory.states, trajectory.times, trajectory.modes)
    return [SEVERAL_RESPONSES] * bool((several > 0).any())


def _several(system: System) -> list[Expr]:
    return [system.several]


def fitnesses(
    dynamics: Dynamics, mutants: Sequence[int], attractor: Attractor
) -> list[Prediction[float]]:
    """For each mutant, the growth rate of all its descendants among the mutants."""
    if not mutants:
        return []
    lives = lineages(dynamics, mutants, attractor.trajectory)
    if reason := obstacle(dynamics, mutants, attractor, lives):
        return [Prediction(None, f"There is no invasion fitness: {reason}.")] * len(mutants)
    rates = [(group, _growth(dynamics, lives, group, attractor)) for group in lives.groups()]
    return [
        max(
            (rate for group, rate in rates if lives.reach[group[0], mutant]),
            key=lambda rate: np.inf if rate.value is None else rate.value,
        )
        for mutant in range(len(mutants))
    ]


def obstacle(
    dynamics: Dynamics, mutants: Sequence[int], attractor: Attractor, lives: Lineages
) -> str:
    """Why rare mutants have no long-run growth rate, if they have none."""
    trajectory = attractor.trajectory
    if (steady := steady_from(dynamics)) is None:
        return NEVER_REPEAT
    if attractor.kind == IRREGULAR and attractor.time < steady.start:
        return f"the rates change until t = {steady.start:.4g}, too late to follow the residents to"
    if attractor.involved[list(mutants)].any() or supplied(dynamics, mutants, trajectory):
        return _SUPPLIED
    if attractor.kind == UNBOUNDED:
        constant = all(np.allclose(each, each[0], atol=0) for each in (lives.rates, lives.litters))
        return "" if constant and not dynamics.timing.timed else "the residents grow without bound"
    if trajectory.blurred:
        return "the residents slide along a switch in a best response that is found numerically"
    if not np.isfinite(trajectory.states).all():
        return "the residents' mean field could not be followed"
    return _MIXED if _nonlinear(dynamics, mutants, trajectory, lives) else ""


def supplied(dynamics: Dynamics, mutants: Sequence[int], trajectory: CellTrajectory) -> bool:
    arrivals = dynamics.survey(trajectory.states, trajectory.times, trajectory.modes).drift[
        :, list(mutants)
    ]
    return bool(trajectory.states[:, list(mutants)].any() or (arrivals > 0).any())


def _nonlinear(
    dynamics: Dynamics, mutants: Sequence[int], trajectory: CellTrajectory, lives: Lineages
) -> bool:
    """As with two sexes, whose births depend on their ratio however few they are."""
    if len(mutants) == 1:
        return False
    mixed = lineages(dynamics, mutants, trajectory, mixed=True)
    linked = (mixed.reach | mixed.reach.T | lives.reach | lives.reach.T).sum(axis=0) > 1
    events = linked[lives.focal]
    alone, together = lives.rates[:, events], mixed.rates[:, events]
    return not np.allclose(alone, together, rtol=1e-6, atol=1e-20 / lives.duration)


def _growth(
    dynamics: Dynamics, lives: Lineages, group: np.ndarray, attractor: Attractor
) -> Prediction[float]:
    if not lives.bounded(group):
        return Prediction(None, f"There is no invasion fitness: {_NO_LIMIT}.")
    value, note = lives.exponent(group), ""
    error = lives.error(group, dynamics.tolerance, 0)
    if attractor.kind == CYCLE:
        error = lives.error(group, max(dynamics.tolerance, _CLOSING_ERROR), _AVERAGING_ERROR)
        note = f"Invasion fitness is the average over one period, {attractor.span:.6g}."
    elif attractor.kind == IRREGULAR:
        cuts = np.linspace(0, len(lives.widths), _BLOCKS + 1).astype(int)
        blocks = [lives.exponent(group, slice(*ends)) for ends in pairwise(cuts)]
        error = max(error, 3 * float(np.std(blocks, ddof=1)) / _BLOCKS**0.5)
        note = (
            f"The residents' mean field {attractor.described()}. Invasion fitness is its average "
            f"from t = {attractor.time:.4g}, good to about {error:.1g}; less is given as 0."
        )
    elif attractor.kind != EQUILIBRIUM:
        note = "The residents grow without bound, but the mutants' rates do not depend on them."
    return Prediction(0.0 if abs(value) <= error else value, note)
