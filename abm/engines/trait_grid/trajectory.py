"""Follow the mutation-selection equation through a whole run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import RK45

from abm.engines.individuals.world import SEVERAL
from abm.engines.ode import Trajectory
from abm.engines.rehearsal.schedule import Interval, UnforeseenError, foreseen, intervals
from abm.engines.trait_grid.equation import Equation
from abm.engines.trait_grid.flux import INVALID_TRAIT, VALID
from abm.engines.trait_grid.formulas import NoSolutionError
from abm.engines.trait_grid.triggers import Triggers
from abm.model.history import evolving, mutating
from abm.model.mutation import BINS
from abm.model.spec import Spec
from abm.model.system import inputs
from abm.model.timing.time_structure import time_structure

_TOLERANCE, _ROUGH_TOLERANCE = 1e-9, 1e-5
_NOBODY = 0.01  # individuals at a node
_MISLED = 0.2  # of the whole way that a trait moves
_SMALLEST, _LARGEST = 1e-280, 1e140
_OPERATIONS = 6e9
"""What a whole run in small steps may cost, which is several seconds."""
_MOST_SMALL_STEPS, _SMALL_STEP_SPELLS = 1_000_000, 25
_SMALL_STEPS_PER_STEP = 2
_STEPS_PER_REVIEW = 100
_CHATTER = 0.01  # events per head in a step
_HOPELESS = 0.01  # of a small step, at which a run would take most of an hour
_AVERAGED_STEPS = 200
_LARGEST_SMALL_CHANGE = 0.02
_MOST_INTERVALS = 20_000
_FIRST_STEP = 1e-8  # of the run, where conditions are watched


class _LostError(Exception):
    """The solution cannot be followed any further. The message completes "The mean field ..."."""


def solve(spec: Spec, times: ArrayLike) -> tuple[Trajectory | None, np.ndarray | None, str]:
    """The mean field with its mean traits; the density by evolving trait, time and bin; a note.

    Without a solution, the first two are None and the note says why.
    """
    try:
        grid_solver = _GridSolver(spec, np.asarray(times, float))
        with np.errstate(all="ignore"):
            trajectory = grid_solver.run()
            tails = _tails(grid_solver) if mutating(spec) else ""
    except (NoSolutionError, UnforeseenError) as reason:
        return None, None, f"There is no mean field: {reason}."
    equation = "mutation-" * bool(tails) + "selection equation"
    note = f"The mean field solves the {equation} on a grid of trait values. {tails}".strip()
    return trajectory, grid_solver.distributions, note


def _tails(grid_solver: _GridSolver) -> str:
    """Says whether the solution changes once trait values that nobody has stop breeding."""
    spec, check = grid_solver.spec, _GridSolver(grid_solver.spec, grid_solver.times)
    check.equation.grid.floors[[index for index, _ in check.equation.genes]] = _NOBODY / spec.size
    check.tolerance = _ROUGH_TOLERANCE
    with suppress(NoSolutionError):
        check.run()
    full, cut = (each.distributions.cumsum(axis=2) for each in (grid_solver, check))
    full, cut = full / full[..., -1:], cut / cut[..., -1:]
    for (index, name), whole, trimmed in zip(grid_solver.keys, full, cut, strict=True):
        # How far, in bins, the average individual would have to move (Wasserstein's distance).
        apart = np.abs(whole - trimmed).sum(axis=1)
        known = whole[np.isfinite(whole).all(axis=1)]
        moved = np.abs(known - known[:1]).sum(axis=1).max(initial=0)
        if (misled := apart > max(1, _MISLED * moved)).any():
            return (
                f"By t = {grid_solver.times[misled.argmax()]:.6g} it moves {name} of "
                f"{spec.names[index]} on the strength of tails that no population of size "
                f"{spec.size:g} has: trait values with less than {_NOBODY:g} of an individual. "
                "Individuals will lag behind it, or go elsewhere. For their path when mutations "
                "are rare, use abm evolve."
            )
    return "A finite population lacks its rarest mutants, and may evolve more slowly."


class _GridSolver:
    def __init__(self, spec: Spec, times: np.ndarray) -> None:
        self.spec, self.times, self.intervals = spec, times, foreseen(spec)
        settings = [inputs(spec, each.parameters, mean_field=True) for each in self.intervals]
        self.keys = evolving(spec)
        self.equation = equation = Equation(spec, settings)
        self.triggers, self.halted = None, False
        try:
            intervals(spec)
        except UnforeseenError:
            self.triggers = Triggers(spec, equation.system)
        self.small_step = spec.duration / min(_OPERATIONS / equation.cost, _MOST_SMALL_STEPS)
        self.state, self.time = np.zeros(equation.rates.shape[1]), spec.start
        self.fault, self.several, self.largest = VALID, False, 0.0
        self.tolerance = _TOLERANCE
        self.faded: set[int] = set()
        self.waiting: list[tuple[float, int]] = []  # the interval's samples, the next one last
        system = equation.system
        self.states = np.full((len(times), len(system.states)), np.nan)
        self.traits = np.full((len(times), len(system.traits)), np.nan)
        self.measures = np.full((len(times), len(system.measures)), np.nan)
        self.distributions = np.full((len(self.keys), len(times), BINS), np.nan)
        self.sliding = np.zeros(len(times), bool)
        self.notes = equation.layout.notes

    def run(self) -> Trajectory:
        try:
            for interval in self._found(self.triggers) if self.triggers else self.intervals:
                values = inputs(self.spec, interval.parameters, mean_field=True)
                self.equation.enter(interval, values, self.state)
                rows = np.arange(len(self.times))[interval.sampled(self.times)][::-1]
                moments = np.clip(self.times[rows], interval.start, interval.end)
                self.waiting = list(zip(moments, rows, strict=True))
                while self.waiting and self.waiting[-1][0] == self.time:
                    self._record(self.state)
                timing = time_structure(self.equation.system, values)
                for end, longest in timing.stages(interval.start, interval.end):
                    self.time = self.time if longest else end
                    while self.waiting and self.waiting[-1][0] <= self.time:
                        self._record(self.state)
                    while self.time < end and not self.halted:
                        if not self._solve(end, longest):
                            self._take_small_steps(end)
                    if self.halted:
                        break
        except _LostError as reason:
            self.notes.append(
                f"The mean field {reason} at t = {self.time:.6g}, and has no values after that."
            )
        if self.faded:
            names = ", ".join(self.spec.names[index] for index in sorted(self.faded))
            self.notes.append(
                f"In the mean field the density of {names} falls below {_SMALLEST:g}, where the "
                "trait grid cannot follow it. A recovery from there would be missed."
            )
        system = self.equation.system
        return Trajectory(
            logs=np.log(self.states[:, : system.populations]),
            lags=self.states[:, [lag.index for lag in system.lags]],
            traits=dict(zip(system.traits, self.traits.T, strict=True)),
            sliding=self.sliding,
            crossings=[],
            several=self.several,
            notes=list(dict.fromkeys(self.notes)),
            measures=dict(zip(system.measures, self.measures.T, strict=True)),
        )

    def _found(self, triggers: Triggers) -> Iterator[Interval]:
        """Each from where the one before it ended."""
        for _ in range(len(self.intervals) + _MOST_INTERVALS):
            interval = triggers.interval(self.time, self._totals(self.state))
            self.time, self.halted = interval.start, False
            yield interval
            if interval.last:
                return
        raise _LostError("meets its triggers too often to follow")

    def _totals(self, state: np.ndarray) -> np.ndarray:
        return np.append(self.equation.densities(state), state[self.equation.edges[-1] :])

    def _halts(self, solver: RK45) -> bool:
        """Go back to where a condition turned in the last step, if one did."""
        if not (self.triggers and self.triggers.watching):
            return False
        at = solver.dense_output()
        time = self.triggers.first_met(lambda t: self._totals(at(t)), solver.t_old, solver.t)
        if time <= solver.t:
            self.state, self.time, self.halted = at(time), time, True
        return self.halted

    def _rate(self, time: float, state: np.ndarray) -> np.ndarray:
        self.fault = self.equation.march(state, time)
        return self.equation.rates[0].copy()

    def _check(self, time: float) -> None:
        """Judge the state that was last evaluated."""
        self.several |= bool(self.equation.grid.cells[SEVERAL])
        self.largest = np.maximum(self.largest, np.abs(self.state).sum())
        if not self.largest < _LARGEST:
            raise _LostError("grows without bound")
        if self.fault != VALID:
            what = "a trait is outside its range, or has no best response,"
            if self.fault != INVALID_TRAIT:
                event = self.equation.sources[self.fault].event
                what = f"the rate or offspring of {event} is negative or undefined"
            raise NoSolutionError(
                f"at t = {time:.6g} {what} for trait values that mutation reaches in an infinite "
                "population"
            )

    def _absolute_tolerance(self) -> np.ndarray:
        """Relative to each population's own density, which may dip very low and come back."""
        equation = self.equation
        densities = equation.densities(self.state)
        self.faded.update(np.flatnonzero((densities > 0) & (densities < _SMALLEST)))
        scales = np.repeat(densities, np.diff(equation.edges))
        scales = np.where(scales > 0, scales / BINS, _TOLERANCE)
        lags = np.ones(len(self.state) - len(scales))
        return self.tolerance * np.maximum(np.concatenate([scales, lags]), _SMALLEST / BINS)

    def _solve(self, end: float, longest: float) -> bool:
        """Adaptive steps to `end`. False if they become nearly as short as the fixed ones."""
        self._rate(self.time, self.state)
        self._check(self.time)
        limits = {"max_step": longest, "rtol": self.tolerance, "atol": self._absolute_tolerance()}
        if self.triggers and self.triggers.watching:
            limits["first_step"] = min(_FIRST_STEP * self.spec.duration, end - self.time)
        solver = RK45(self._rate, self.time, self.state, end, **limits)
        reviewed, steps = self.time, 0
        while solver.status == "running":
            solver.step()
            if solver.status == "failed":
                return False
            self.state, self.time, steps = solver.y.copy(), solver.t, steps + 1
            self._check(self.time)
            halted = self._halts(solver)
            while self.waiting and self.waiting[-1][0] <= self.time:
                self._record(solver.dense_output()(self.waiting[-1][0]))
            if halted:
                break
            solver.atol = self._absolute_tolerance()
            if steps % _STEPS_PER_REVIEW == 0:
                mean_step = (self.time - reviewed) / _STEPS_PER_REVIEW
                # Steps that keep up with births and deaths are no chatter, however long the run.
                chatter = mean_step * self.equation.turnover() < _CHATTER
                hopeless = mean_step < _HOPELESS * self.small_step
                short = mean_step < min(_SMALL_STEPS_PER_STEP * self.small_step, longest / 2)
                if short and (chatter or hopeless):
                    return False
                reviewed = self.time
        return True

    def _take_small_steps(self, limit: float) -> None:
        """Chatter across a switch, which converges to sliding along it."""
        if self.triggers and self.triggers.watching:
            raise _LostError("meets a switch, where it cannot watch the interventions' conditions,")
        end = min(self.time + self.spec.duration / _SMALL_STEP_SPELLS, limit)
        while self.time < end:
            sampled = bool(self.waiting) and self.waiting[-1][0] <= end
            pause = self.waiting[-1][0] if sampled else end
            steps = max(math.ceil((pause - self.time) / self.small_step), 1)
            step = (pause - self.time) / steps
            averaged = min(steps, _AVERAGED_STEPS) if sampled else 0
            self._march(step, steps - averaged)
            self.notes.append(
                "The mean field is approximate: it meets a switch, or changes very fast, and was "
                f"followed there in fixed steps of {self.small_step:.2g}."
            )
            played = [self._march(step, 1) for _ in range(averaged)]
            self.time = pause
            if sampled:
                row = self.waiting[-1][1]
                self._record(self.state)
                chattering = np.abs(np.diff(played, 2, axis=0)).max(axis=0, initial=0) > 1e-4
                self.traits[row] = np.where(chattering, np.mean(played, axis=0), self.traits[row])
                self.sliding[row] = chattering.any()

    def _march(self, step: float, steps: int) -> np.ndarray:
        """Gives the mean traits afterwards."""
        equation = self.equation
        for moved in (0, steps):
            self.fault = equation.march(self.state, self.time, step, moved)
            change = step * np.abs(equation.rates[0]).sum()
            if not change <= _LARGEST_SMALL_CHANGE * (self.largest or math.inf):
                raise _LostError("changes too fast to follow over so long a run")
        self.time += step * steps
        return self._mean_traits(self.time)

    def _mean_traits(self, time: float) -> np.ndarray:
        means = self.equation.mean_traits()
        self.fault = INVALID_TRAIT if means is None else self.fault
        self._check(time)
        assert means is not None
        return means

    def _record(self, state: np.ndarray) -> None:
        equation, (time, row) = self.equation, self.waiting.pop()
        self._rate(time, state)
        self.traits[row], self.measures[row] = self._mean_traits(time), equation.measures()
        self.states[row] = self._totals(state)
        self.distributions[:, row] = equation.layout.distributions(state)
