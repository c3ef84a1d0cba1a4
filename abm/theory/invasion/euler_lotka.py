"""Invasion fitness for lives with ages or delays: the root of the Euler-Lotka equation.

The residents are brought to rest. Then one rare cohort of each kind of newborn mutant is followed
through life, and its births are noted. Fitness is the rate r at which those, discounted by
exp(-r age), just replace it: where their matrix has the leading eigenvalue 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from abm.engines.cohorts.equation import Equation, Solution
from abm.engines.cohorts.train import PRESENT, TOO_LONG, UNBOUNDED, VALID
from abm.engines.rehearsal.schedule import Change, opening
from abm.engines.trait_grid.formulas import NoSolutionError
from abm.expressions.algebra import variables
from abm.expressions.graph import ONE, ZERO, Expr, substitute, walk
from abm.model.history import evolving
from abm.model.process import build_process
from abm.model.resolve import SIZE, state
from abm.model.spec import ADD, Amount, Spec
from abm.model.system import inputs
from abm.theory.invasion.fitness import left_out
from abm.theory.prediction import Prediction

_RARE = 1e-40  # beside the residents
_NOTICED = 0.2  # of a cohort, above which steps must keep up with its losses
_AT_REST, _GONE, _LEFT_OVER, _TOLERANCE = 1e-9, 1e-14, 1e-11, 1e-7
_FIRST_STEPS, _MOST_COHORTS, _LOOKS = 128, 400_000, 16
_LOSS_PER_STEP, _WORK, _MOST_WORK = 0.25, 1e8, 4e8
_LINEAR = ("add", "sub", "neg", "mul", "weigh", "exp", "each")

Births = tuple[np.ndarray, np.ndarray]
"""Ages, and by those the newborns in each population, for one newborn of some kind."""


class _TooFastError(Exception):
    """The step is too long for the rates."""


class Rest(NamedTuple):
    """The densities at the residents' equilibrium, and the growth rate of each line of mutants."""

    densities: list[float]
    rates: list[float]


def fitness(spec: Spec, mutants: Sequence[int]) -> Prediction[float]:
    """Of the fastest growing mutants."""
    found = at_rest(spec, mutants, [mutants])
    return Prediction(found.value.rates[0] if found.value else None, found.note)


def at_rest(spec: Spec, mutants: Sequence[int], lines: Sequence[Sequence[int]]) -> Prediction[Rest]:
    """Where the residents' start leads. A line is all the descendants of some of the mutants."""
    try:
        with np.errstate(all="ignore"):
            densities, rates, error = _Invasion(spec, mutants, lines).refined()
    except NoSolutionError as reason:
        what = "invasion fitness" if mutants else "long-run theory"
        return Prediction(None, f"There is no {what}: {reason}.")
    note = f"Invasion fitness is the root of the Euler-Lotka equation, good to about {error:.0e}."
    rest = Rest(densities.tolist(), np.where(np.abs(rates) <= error, 0, rates).tolist())
    return Prediction(rest, " ".join([*[note] * bool(mutants), *left_out(spec)]))


class _Invasion:
    def __init__(self, spec: Spec, mutants: Sequence[int], lines: Sequence[Sequence[int]]) -> None:
        self.spec, self.cohorts, self.work = spec, 0, 0.0
        if evolving(spec):
            raise NoSolutionError("traits differ within populations")
        self.values = inputs(spec, opening(spec).parameters, mean_field=True)
        present = build_process(spec).ever_present.union(mutants)
        self.equation = equation = Equation(spec, [self.values], present)
        if _reads_the_time(spec):
            raise NoSolutionError("the Euler-Lotka equation needs rates that do not read the time")
        if not all(each.fixed and not each.endless for each in spec.interventions):
            raise NoSolutionError("the Euler-Lotka equation needs residents that are left alone")
        self.mutants = [each for each in mutants if each not in equation.onward]
        self.lines = [sorted({equation.onward.get(i, i) or 0 for i in line}) for line in lines]
        recruits = [e for e in equation.sources if e.actor not in mutants and e.becomes in mutants]
        if any(each.mover for each in recruits):
            raise NoSolutionError("residents of all ages become mutants")
        born = {each.into for each in equation.sources} | {each.becomes for each in recruits}
        self.kinds = [each for each in self.mutants if each in born]
        if mutants and not self.kinds:
            raise NoSolutionError("no mutants are born, so the Euler-Lotka equation has no root")
        own = (e for e in equation.sources if {e.actor, e.victim, e.into, e.becomes} & {*mutants})
        if _nonlinear([e for each in own for e in (each.intensity, each.offspring)], mutants):
            raise NoSolutionError("rare mutants' rates depend on their own mix")
        self.memory = max([0, *equation.cuts[:8], *(each.most for each in equation.delays)])

    def refined(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The densities, the roots and their error, from ever shorter steps."""
        step, count = self.equation.step(self.spec.duration / _FIRST_STEPS), len(self.spec.names)
        found: list[np.ndarray] = []
        while True:
            try:
                densities, roots, generation = self._attempt(step)
            except _TooFastError:
                step, found = step / 4, []
                continue
            step, found = step / 2, [*found[-2:], np.append(densities, roots)]
            if len(found) < 3:
                continue
            coarse, fine = found[1:] + np.diff(found, axis=0) / 3
            errors, pace = np.abs(fine - coarse), np.abs(roots).max(initial=1 / generation)
            allowed = _TOLERANCE * np.append(10 * densities, np.full(len(roots), pace))
            if (
                (errors <= allowed).all()
                or 4 * self.work > _WORK
                or 3 * self.cohorts > _MOST_COHORTS
            ):
                error = float(errors[count:].max(initial=_TOLERANCE * pace))
                return np.maximum(fine[:count], 0), fine[count:], error

    def _attempt(self, step: float) -> tuple[np.ndarray, list[float], float]:
        """The densities, the roots, and the mutants' generation time."""
        equation, kinds = self.equation, self.kinds
        founders = (len(equation.age_classes(i, step)[0]) for i in range(len(self.spec.names)))
        solution = Solution(equation, step, _MOST_COHORTS + sum(founders), _MOST_WORK, self.mutants)
        solution.tune(self.values)
        densities = self._settle(solution, step)
        starts = {*kinds, *(each for line in self.lines for each in line if line != self.mutants)}
        trace = _RARE * (densities.max() or 1)
        solution.clock["noticed"] = _NOTICED * trace
        lives = {each: self._live(solution, step, each, trace) for each in sorted(starts)}
        self.cohorts, self.work = int(solution.clock["cohort"]), float(solution.clock["work"])
        if not lives:
            return densities, [], 1.0
        ages, births = (np.concatenate(each) for each in zip(*lives.values(), strict=True))
        generation, roots = float(ages @ births.sum(axis=1) / births.sum()) or step, []
        for line in self.lines:
            bred = np.isin(kinds, line)
            for _ in range(len(kinds) + 1):
                parents = {*line, *np.array(kinds)[bred]} & lives.keys()
                bred |= np.any([lives[each][1].any(axis=0) for each in parents], axis=0)
            own = [(lives[kinds[k]][0], lives[kinds[k]][1][:, bred]) for k in np.flatnonzero(bred)]
            roots.append(_lotka(own, generation))
        if max(roots) * step > _LOSS_PER_STEP:
            raise _TooFastError
        return densities, roots, generation

    def _go_on(self, solution: Solution, step: float, steps: int, failure: str) -> np.ndarray:
        """The densities at some uneven times on the way, and at the end."""
        if solution.clock["cohort"] + steps + 1 >= _MOST_COHORTS:
            raise NoSolutionError(failure)
        mesh = solution.clock["time"] + step * np.arange(1, steps + 1)
        looks = np.unique((np.sqrt(np.linspace(0, 1, _LOOKS)) * (steps - 1)).astype(int))
        fault, samples = solution.march(mesh, mesh[looks])
        if solution.clock["fastest"] * step > _LOSS_PER_STEP and step > self.equation.instant * 1e3:
            raise _TooFastError
        if fault != VALID:
            reasons = {TOO_LONG: failure, UNBOUNDED: "the residents grow without bound"}
            raise NoSolutionError(reasons.get(fault, "a rate or a trait becomes invalid"))
        return samples[:, : len(self.spec.names)]

    def _settle(self, solution: Solution, step: float) -> np.ndarray:
        start = np.array(
            [e.start.density * (e.enters > self.spec.start) for e in self.spec.populations]
        )
        opening(self.spec).apply(start, densities=True)
        for index in sorted({*np.flatnonzero(start).tolist()} - {*self.mutants}):
            if self.equation.onward.get(index) not in self.mutants:
                solution.change(Change(index, ADD, Amount(0, start[index])))
        solution.start_lags()
        steps, peaks = max(_FIRST_STEPS, math.ceil(2 * self.memory / step)), solution.densities()
        ages = np.zeros(len(peaks))
        while True:
            found = self._go_on(solution, step, steps, "the residents reach no equilibrium")
            if solution.train.births[: solution.clock["cohort"]].any():
                raise NoSolutionError("they keep arriving, or arising from others")
            peaks, before, ages = np.maximum(peaks, found.max(axis=0)), ages, _mean_ages(solution)
            resting = (np.ptp(found, axis=0) <= _AT_REST * found[-1]) & np.isclose(
                ages, before, 1e-6, 0
            )
            if (resting | (found.max(axis=0) <= _GONE * peaks)).all():
                return np.where(resting, found[-1], 0)
            steps += steps // 2

    def _live(self, solution: Solution, step: float, kind: int, trace: float) -> Births:
        train, clock = solution.train, solution.clock
        for each in self.mutants:
            solution.masses(each)[:] = 0
        first, steps = int(clock["cohort"]), max(_FIRST_STEPS, math.ceil(2 * self.memory / step))
        solution.groups["arrivals"][kind] = trace / step
        self._go_on(solution, step, 1, "the mutants live too long to follow")
        solution.groups["arrivals"][kind] = 0
        rounds = 0
        while True:
            left = self._go_on(solution, step, steps, "the mutants live too long to follow")
            births = train.births[first : clock["cohort"], self.kinds] * (step / trace)
            ages = step * np.arange(len(births))
            alive, own = left[-1, self.mutants].sum() / trace, births.sum(axis=1, keepdims=True)
            if not own.any():
                if alive < _LEFT_OVER or rounds > 3:
                    return ages, births
            else:
                shares = np.exp(np.log(own[:, 0]) - _lotka([(ages, own)], ages[-1]) * ages)
                if not alive or (rounds and shares[-steps // 2 :].sum() < _LEFT_OVER):
                    return ages, births
            steps, rounds = len(births), rounds + 1


def _lotka(lives: Sequence[Births], generation: float) -> float:
    def surplus(rate: float) -> float:
        matrix = [
            np.exp(np.minimum(np.log(births) - rate * ages[:, None], 300)).sum(axis=0)
            for ages, births in lives
        ]
        return float(np.abs(np.linalg.eigvals(matrix)).max() - 1)

    if not any(births.any() for _, births in lives):
        raise NoSolutionError("some mutants never breed, so the Euler-Lotka equation has no root")
    reach = 1 / generation
    while not surplus(-reach) > 0 > surplus(reach):
        reach *= 2
        if reach * generation > 1e6:
            raise NoSolutionError("no line of mutants renews itself")
    return float(brentq(surplus, -reach, reach, xtol=1e-14 * reach))


def _mean_ages(solution: Solution) -> np.ndarray:
    """0 where age does not matter. Densities may be at rest while the ages are not."""
    ages = np.zeros(len(solution.groups))
    for index in solution.equation.system.aged:
        masses = solution.masses(index)[PRESENT]
        lived = solution.clock["time"] - solution.train.born[: len(masses)]
        ages[index] = masses @ lived / (masses.sum() or 1)
    return ages


def _reads_the_time(spec: Spec) -> bool:
    formulas = [e for each in spec.events for e in (each.rate, each.offspring)]
    formulas += [
        e for each in spec.populations for e in each.traits.values() if isinstance(e, Expr)
    ]
    parts = walk([*formulas, *spec.environment.values()])
    return any(part.op == "series" or (part.op, part.data) == ("name", "t") for part in parts)


def _nonlinear(formulas: Sequence[Expr], mutants: Sequence[int]) -> bool:
    """Whether they divide by, compare or take a power of what vanishes with the mutants."""
    counts = [*map(state, mutants)]
    sums = [e for e in variables(formulas, "moment") if e.data[1][0] in mutants]
    sums += [e for e in walk(formulas) if e.op == "each" and e.data[0] in mutants]
    nobody = dict.fromkeys([*counts, *sums], ZERO) | {SIZE: ONE}
    operands = []
    for part in walk(formulas):
        if part.op == "div":
            operands.append(part.args[1])
        elif part.op == "if":
            operands += [part.args[0]] * (part.args[0] not in counts)
        elif part.op not in _LINEAR:
            operands += part.args
    operands = [each for each in operands if each is not ZERO]
    return ZERO in substitute(operands, nobody)
