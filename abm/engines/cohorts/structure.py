"""What decides a scenario's cohorts: its delays, the ages at which rates jump, and its instants."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abm.engines.trait_grid.formulas import NoSolutionError
from abm.expressions.algebra import expand, is_affine, staircase, variables
from abm.expressions.draws import Distribution, distribution
from abm.expressions.graph import ONE, ZERO, Expr, evaluate, substitute, var, walk
from abm.expressions.parser import DRAW
from abm.model.changes.callbacks import reads_populations
from abm.model.resolve import BORN, TIME
from abm.model.system import Reaction, System

_AGE = var("age")
_MOST_CUTS, _MOST_INSTANTS = 10_000, 100_000
_TAIL, _CHANCES = 1e-13, 2**15 + 1


class Delay(NamedTuple):
    """`chances` is its distribution function, at even steps from `least` to `most`."""

    reaction: Reaction
    least: float
    most: float
    sd: float
    chances: np.ndarray

    @property
    def fixed(self) -> bool:
        return self.least == self.most

    @property
    def leaves(self) -> bool:
        return self.reaction.dies or self.reaction.becomes is not None


def drawn(formula: Expr, settings: Sequence[Mapping[Expr, float]], what: str) -> Distribution:
    """Of a delay or an age, which must be the same throughout the run."""
    if formula.kinds - {"input", DRAW}:
        raise NoSolutionError(f"{what} reads a trait that changes")
    read = variables([formula], "input")
    if any(each[e] != settings[0][e] for each in settings for e in read):
        raise NoSolutionError(f"an intervention changes {what}")
    values, weights = found = distribution(formula, settings[0])
    if found.outside(0, math.inf) > 1e-4:
        raise NoSolutionError(f"{what} may be negative")
    return Distribution(np.maximum(np.nan_to_num(values), 0), weights)


def delays(reactions: Sequence[Reaction], settings: Sequence[Mapping[Expr, float]]) -> list[Delay]:
    """By population, without the fixed ones that an earlier one always forestalls."""
    found = []
    for each in reactions:
        if each.delay is not None:
            values, weights = lengths = drawn(each.delay, settings, f"the delay of {each.event}")
            below = np.cumsum(weights) - weights / 2
            least, most = np.interp([_TAIL, 1 - _TAIL], below, values)
            steps = np.linspace(least, most, _CHANCES)
            chances = np.append(np.interp(steps[:-1], values, below), 1)
            sd = math.sqrt(weights @ (values - lengths.mean) ** 2)
            found.append(Delay(each, least, most, sd, chances))
    kept, left = [], set()
    for delay in sorted(found, key=lambda each: (each.reaction.actor, each.least)):
        if not (delay.fixed and delay.reaction.actor in left):
            kept.append(delay)
            left |= {delay.reaction.actor} if delay.fixed and delay.leaves else set()
    return kept


def passing_through(found: Sequence[Delay]) -> dict[int | None, int | None]:
    """Where those who join a population are at once, if a delay of 0 moves them on."""
    onward = {}
    for each in (delay.reaction for delay in found if delay.most == 0):
        if each.into is not None or each.becomes is None or each.tally is not None:
            raise NoSolutionError(f"{each.event} has a delay of 0, and does more than move")
        onward[each.actor] = each.becomes
    for _ in onward:
        onward = {source: onward.get(target, target) for source, target in onward.items()}
    if not onward.keys().isdisjoint(onward.values()):
        raise NoSolutionError("delays of 0 lead round in a circle")
    return {**onward}


def redirected(
    reaction: Reaction, onward: Mapping[int | None, int | None], system: System
) -> Reaction:
    into, becomes = (onward.get(each, each) for each in (reaction.into, reaction.becomes))
    mover = (BORN,) if becomes in system.aged else tuple({*reaction.mover} - {BORN})
    return replace(reaction, into=into, becomes=becomes, mover=mover)


def require_one_clock(
    names: Sequence[str], system: System, reactions: Sequence[Reaction], found: Sequence[Delay]
) -> None:
    """Where both age and time in a stage matter, everybody must join it at the same age."""
    fixed = {each.reaction for each in found if each.fixed}
    for population in sorted(system.aged.intersection(each.reaction.actor for each in found)):
        born = any(each.into == population for each in reactions)
        moves = [each for each in reactions if each.becomes == population]
        circular = population in _upstream(moves, reactions)
        if moves and (born or circular or len(moves) > 1 or moves[0] not in fixed):
            raise NoSolutionError(
                f"{names[population]} is structured by two things, age and time in the stage"
            )


def _upstream(moves: Iterable[Reaction], reactions: Sequence[Reaction]) -> set[int | None]:
    found = {each.actor for each in moves}
    while more := {e.actor for e in reactions if e.becomes in found - {None}} - found:
        found |= more
    return found


def age_cuts(
    formulas: Sequence[Expr], settings: Sequence[Mapping[Expr, float]], oldest: float
) -> np.ndarray:
    """The ages at which a test or a staircase that is linear in somebody's age jumps."""
    found = [np.empty(0)]
    for part in _with_ages(formulas):
        if part.op not in ("gt", "ge", "floor", "mod"):
            continue
        level = part.args[0] - part.args[1] if part.op in ("gt", "ge") else staircase(part)
        if level.kinds - {"input"} != {"age"} or not is_affine(terms := expand(level, "age")):
            continue
        line = [terms.get(basis, ZERO) for basis in (ONE, _AGE)]
        for start, slope in {tuple(map(float, evaluate(line, each))) for each in settings}:
            if not slope or not math.isfinite(start + slope):
                continue
            low, high = sorted([start, start + slope * oldest])
            wholes = np.arange(math.ceil(low), min(high, low + _MOST_CUTS))
            found.append(((np.zeros(1) if part.op in ("gt", "ge") else wholes) - start) / slope)
    cuts = np.unique(np.concatenate(found))
    return cuts[cuts > 0]


def _with_ages(formulas: Sequence[Expr]) -> list[Expr]:
    """Every part, also of what is summed over individuals, with anybody's age as one variable."""
    found = []
    for part in walk(formulas):
        if part.op == "each":
            context = {var("context", place): arg for place, arg in enumerate(part.args)}
            found += _with_ages(substitute([part.data[1]], context))
    ages = {TIME - var(role, BORN): _AGE for role in ("actor", "victim", "member")}
    return found + walk(substitute(formulas, ages))


def instants(
    entries: Iterable[tuple[float, int]], found: Sequence[Delay], until: float, rounding: float
) -> np.ndarray:
    """When founders, and their descendants by fixed delays alone, all reach an end at once."""
    pending, times, seen = sorted(entries), [], dict[int, float]()
    while pending:
        time, population = heapq.heappop(pending)
        if time - seen.get(population, -math.inf) <= rounding:
            continue
        seen[population] = time
        for each in found:
            reaction, due = each.reaction, time + each.least
            if each.fixed and reaction.actor == population and due <= until + rounding:
                if reads_populations(reaction.offspring):
                    raise NoSolutionError(
                        f"many reach {reaction.event} at one instant, and its offspring depend on "
                        "the populations that they change"
                    )
                times.append(due)
                for target in {reaction.into, reaction.becomes} - {None}:
                    heapq.heappush(pending, (due, target or 0))
        if len(times) > _MOST_INSTANTS:
            raise NoSolutionError("whole cohorts reach the ends of their delays too often")
    return np.array(times)
