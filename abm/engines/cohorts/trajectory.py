"""Solve a whole run at ever shorter steps, until the extrapolated solutions agree."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from abm.engines.cohorts.equation import Equation, Solution
from abm.engines.cohorts.structure import instants
from abm.engines.cohorts.train import INVALID_TRAIT, TOO_LONG, UNBOUNDED, VALID
from abm.engines.individuals.world import SEVERAL
from abm.engines.ode import Trajectory
from abm.engines.rehearsal.schedule import Interval, intervals
from abm.engines.trait_grid.formulas import NoSolutionError
from abm.model.history import mutating
from abm.model.spec import Spec
from abm.model.system import inputs
from abm.model.timing.time_structure import time_structure

_ROUGH, _MOST_WORK = 1e-3, 1e9
_WORTH = {1e-7: 2e7, 1e-6: 1.5e8, _ROUGH: _MOST_WORK / 2}
"""What a finer solution may cost while the error is above each level. 1e8 visits to a cohort take
about a second."""
_MOST_SLOTS = 3_000_000
_FEWEST_STEPS, _MOST_FAULTS = 128, 7


_Solved = tuple[Trajectory, np.ndarray | None, str]


class _Attempt(NamedTuple):
    samples: np.ndarray
    fault: int
    time: float
    work: float
    several: bool


def solve(spec: Spec, times: ArrayLike) -> tuple[Trajectory | None, np.ndarray | None, str]:
    """As `trait_grid.solve`, with a note on the error."""
    try:
        with np.errstate(all="ignore"):
            return _Refinement(spec, np.asarray(times, float)).run()
    except NoSolutionError as reason:
        return None, None, f"There is no mean field: {reason}."


def _extrapolated(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Richardson's, from steps of second order, where the two are near enough for it."""
    return np.where(np.abs(fine - coarse) < np.abs(fine) / 2, fine + (fine - coarse) / 3, fine)


class _Refinement:
    def __init__(self, spec: Spec, times: np.ndarray) -> None:
        self.spec, self.times, self.intervals = spec, times, intervals(spec)
        self.settings = [inputs(spec, each.parameters, mean_field=True) for each in self.intervals]
        self.equation = equation = Equation(spec, self.settings)
        self.step = equation.step(spec.duration / _FEWEST_STEPS, *np.diff(times[:2]))
        if spec.duration / self.step * 4 > _MOST_SLOTS:
            raise NoSolutionError("a delay is too short, or too sharp, beside so long a run")
        self.entries = [
            (interval.start, change.population)
            for interval in self.intervals
            for change in interval.changes
            if change.amount.density > 0
        ]
        entries = [(time, equation.onward.get(index, index) or 0) for time, index in self.entries]
        self.instants = instants(entries, equation.delays, spec.until, equation.instant / 8)
        self.meshes = [self._mesh(place) for place in range(len(self.intervals))]

    def _mesh(self, place: int) -> np.ndarray:
        """Even steps, narrow ones where rates change sharply, and one for each instant."""
        start, end = self.intervals[place].start, self.intervals[place].end
        origin, instant = self.spec.start, self.equation.instant
        if end <= start:
            return np.array([start])
        ends = (math.ceil((each - origin) / self.step) for each in (start, end))
        knots = time_structure(self.equation.system, self.settings[place]).knots(start, end)
        narrow = np.diff(knots) < 0.4 * min(self.step, (end - start) / _FEWEST_STEPS)
        sudden = self.instants[
            (self.instants > start + instant / 4) & (self.instants <= end + instant / 4)
        ]
        even = origin + self.step * np.arange(*ends)
        mesh = np.array([start, end])
        for times in (sudden, np.concatenate([knots[:-1][narrow], knots[1:][narrow]]), even):
            times = np.sort(times[(start < times) & (times < end)])
            after = np.searchsorted(mesh, times)
            times = times[np.minimum(mesh[after] - times, times - mesh[after - 1]) > 4 * instant]
            mesh = np.union1d(mesh, times[np.diff(times, prepend=-np.inf) > 4 * instant])
        nearest = mesh[np.minimum(np.searchsorted(mesh, sudden - 4 * instant), len(mesh) - 1)]
        return np.union1d(mesh, np.maximum(nearest - instant, start))

    def _divided(self, mesh: np.ndarray, parts: int) -> np.ndarray:
        """The ends of its steps, each cut into so many parts unless it is an instant."""
        lengths = np.diff(mesh)[:, None]
        ends = mesh[1:, None] - lengths * np.arange(parts)[::-1] / parts
        return ends[(lengths > 4 * parts * self.equation.instant) | (np.arange(parts) == parts - 1)]

    def _attempt(self, parts: int) -> _Attempt | None:
        """None if it would take too much memory."""
        equation, step = self.equation, self.step / parts
        classes = {i: len(equation.age_classes(i, step)[0]) for i in {i for _, i in self.entries}}
        cohorts = sum(map(len, self.meshes)) * parts + sum(classes[i] for _, i in self.entries)
        if cohorts * len(equation.structured) > _MOST_SLOTS:
            return None
        solution, fault = Solution(equation, step, cohorts, _MOST_WORK), VALID
        samples = np.full((len(self.times), equation.width), np.nan)
        for interval, values, mesh in zip(self.intervals, self.settings, self.meshes, strict=True):
            solution.tune(values)
            self._enter(solution, interval)
            rows = interval.sampled(self.times)
            fault, samples[rows] = solution.march(self._divided(mesh, parts), self.times[rows])
            if fault != VALID:
                break
        clock, several = solution.clock, bool(solution.train.cells[SEVERAL])
        return _Attempt(samples, fault, float(clock["time"]), float(clock["work"]), several)

    def _enter(self, solution: Solution, interval: Interval) -> None:
        for change in interval.changes:
            solution.change(change)
        if interval is self.intervals[0]:
            solution.start_lags()

    def run(self) -> _Solved:
        attempts: list[_Attempt] = []
        parts, faults, failed, errors = 1, 0, None, np.full(1, np.inf)
        while attempt := self._attempt(parts):
            if attempt.fault == TOO_LONG:
                break
            if attempt.fault in (VALID, UNBOUNDED):
                attempts = [*attempts[-2:], attempt]
                errors = self._errors(attempts) if len(attempts) == 3 else errors
            else:  # which too long a step can cause
                attempts, faults, failed, errors = [], faults + 1, attempt, np.full(1, np.inf)
            spent = all(errors.max() <= e or 4 * attempt.work > work for e, work in _WORTH.items())
            if faults == _MOST_FAULTS or (spent and len(attempts) in (0, 3)):
                break
            parts *= 2
        if len(attempts) < 3:
            raise NoSolutionError(self._reason(None if attempts else failed))
        return self._trajectory(attempts, errors)

    def _errors(self, attempts: list[_Attempt]) -> np.ndarray:
        """At each time, as a share of the greatest density that the population has had."""
        coarse, middle, fine = (each.samples[:, : len(self.spec.names)] for each in attempts)
        apart = np.abs(_extrapolated(middle, fine) - _extrapolated(coarse, middle))
        shares = np.nan_to_num(apart / np.fmax.accumulate(fine), posinf=1)
        return np.where(np.isnan(coarse) == np.isnan(fine), shares, 1).max(axis=1, initial=0)

    def _reason(self, failed: _Attempt | None) -> str:
        if failed is None:
            return "it would take too many cohorts and steps. Shorten the run"
        if failed.fault == INVALID_TRAIT:
            what = "a trait is outside its range, or has no best response"
        else:
            event = self.equation.sources[failed.fault].event
            what = f"the rate or offspring of {event} is negative or undefined"
        return f"by t = {failed.time:.4g} {what}, for somebody in an infinite population"

    def _trajectory(self, attempts: list[_Attempt], errors: np.ndarray) -> _Solved:
        system, layout, finest = self.equation.system, self.equation.layout, attempts[-1]
        notes = layout.notes
        samples = _extrapolated(attempts[-2].samples, finest.samples)
        states, traits, measures, nodes = np.hsplit(
            samples, np.cumsum([len(system.states), len(system.traits), len(system.measures)])
        )
        if finest.fault == UNBOUNDED:
            notes.append(
                f"The mean field grows without bound at t = {finest.time:.6g}, and has no values "
                "after that."
            )
        if (rough := errors > _ROUGH).any():
            notes.append(
                f"The mean field is rough from t = {self.times[rough.argmax()]:.6g}, where halving "
                f"its step changes it by more than {_ROUGH:.1%}. It may be chaotic, or meet "
                "a switch."
            )
        note = (
            "The mean field solves the McKendrick-von Foerster equation. Its error, judged by "
            f"halving the step, is about {max(errors.max(), 1e-9):.0e} of each population's peak."
        )
        bins = np.stack([*map(layout.distributions, nodes)], axis=1) if system.varying else None
        if mutating(self.spec):
            note += " A finite population lacks its rarest mutants, and may evolve more slowly."
        trajectory = Trajectory(
            logs=np.log(states[:, : system.populations]),
            lags=states[:, [lag.index for lag in system.lags]],
            measures=dict(zip(system.measures, measures.T, strict=True)),
            traits=dict(zip(system.traits, traits.T, strict=True)),
            sliding=np.zeros(len(states), bool),
            crossings=[],
            several=finest.several,
            notes=notes,
        )
        return trajectory, bins, note
