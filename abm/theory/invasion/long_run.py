"""Invasion fitness where interventions never stop: the growth of rare mutants along long paths.

It is their Lyapunov exponent (Metz, Nisbet and Geritz 1992). The mean field is followed under many
weathers, with one more intervention that scales the mutants back to a trace after each short block.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from abm.codegen.function import function
from abm.engines.job import Job
from abm.engines.rehearsal.recurrence import prolonged, settled_by
from abm.engines.simulate import weather
from abm.engines.weather import solve_each
from abm.errors import SimulationError
from abm.expressions.graph import Expr, make, node, total
from abm.model.process import build_process
from abm.model.resolve import TIME
from abm.model.spec import SET, Action, Amount, Intervention, Spec
from abm.model.timing.time_structure import structure_of
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lasting import lasting
from abm.theory.dynamics.seasons import NEVER_REPEAT, steady_from

_TRACE = 1e-50
_USUAL_GROWTH, _MOST_GROWTH = 15.0, 60.0  # of the log density within a block
_WEATHERS, _FEW_WEATHERS, _CONFIDENCE = 32, 8, 0.99
_FIRST_LENGTH = 40  # of the slowest time scale
_FEWEST_BLOCKS, _MOST_BLOCKS, _PARTS = 128, 16_384, 4
_STEPS, _MOST_FIRINGS, _MOST_CAREFUL_FIRINGS = 1_500_000, 300_000, 400
_OFF_BEAT = 0.6180339887  # so that blocks keep in step with no schedule
_JUST_BEFORE = 1e-7
_FAR_APART = "the fastest changes are too many to follow for as long as the slowest take"


class NoLongRunError(SimulationError):
    """The message says why rare mutants have no long-run growth rate."""


@dataclass(frozen=True)
class Growth:
    """`densities` are every population's average over time, and `length` is that of a path."""

    rate: float
    error: float
    densities: np.ndarray
    paths: int
    length: float

    @property
    def interval(self) -> list[float]:
        return [self.rate - self.error, self.rate + self.error]

    @property
    def note(self) -> str:
        weathers = f" under each of {self.paths} weathers" * (self.paths > 1)
        kind = f"a {_CONFIDENCE:.0%} interval" if self.paths > 1 else "the error of that average"
        return (
            f"Invasion fitness is the long-run growth rate through the interventions, over "
            f"{self.length:.3g} units of time{weathers}. fitness_interval is {kind}."
        )


class LongRun:
    """Of the residents, who are all but the `absent`. Raises NoLongRunError.

    If it is `patient`, it resorts to short paths by the general solver where it must.
    """

    def __init__(self, spec: Spec, absent: Sequence[int], *, patient: bool = True) -> None:
        self._spec, self._absent = spec, list(absent)
        dynamics, self._careful = Dynamics(spec), False
        if (steady := steady_from(dynamics)) is None or not _stationary(dynamics):
            raise NoLongRunError(NEVER_REPEAT)
        state = dynamics.typical()
        self._trace = _TRACE * state[: dynamics.populations].min()
        self._paths = _WEATHERS if build_process(spec).random else 1
        self._pace = dynamics.fastest_rate(state, spec.start)
        firing = _firing_rates(dynamics, state)
        self._firing = sum(firing)
        slowest = max(steady.period, *(1 / each for each in [self._pace, *firing]))
        settled = max(settled_by(spec), steady.start) - spec.start
        self._length = max(_FIRST_LENGTH * slowest, (_PARTS + 1) * settled)
        if self._firing * self._length > _MOST_FIRINGS:
            raise NoLongRunError(_FAR_APART)
        alone, _ = self._follow((), self._length, _FEWEST_BLOCKS)
        if np.isnan(alone).any() and patient:
            if self._firing * self._length > _MOST_CAREFUL_FIRINGS:
                raise NoLongRunError(_FAR_APART)
            self._careful, self._paths = True, min(self._paths, _FEW_WEATHERS)
            alone, _ = self._follow((), self._length, _FEWEST_BLOCKS)
        if np.isnan(alone).any():
            raise NoLongRunError("the residents grow without bound, or cannot be followed for long")
        if alone[..., self._absent].any():
            raise NoLongRunError("they keep arriving, or arising from others, so are never absent")

    def growth(self, founders: Sequence[int]) -> Growth:
        """Of the descendants of these among the absent. With none, only `densities` count."""
        length, blocks = self._length, _FEWEST_BLOCKS
        while True:
            samples, effort = self._follow(founders, length, blocks)
            if (most := np.abs(self._gains(founders, samples)).max()) < _MOST_GROWTH:
                break
            if (blocks := blocks * 8) > _MOST_BLOCKS or self._careful:
                raise NoLongRunError("rare mutants are wiped out, or change too fast to follow")
        needed = blocks * most / _USUAL_GROWTH
        longer = min(_STEPS / effort, _MOST_BLOCKS / max(needed, 1), 1000)
        if longer > 2 and not self._careful:
            blocks = int(np.clip(needed * longer, 8 * _FEWEST_BLOCKS, _MOST_BLOCKS))
            more, _ = self._follow(founders, length * longer, blocks)
            if np.abs(self._gains(founders, more)).max() < _MOST_GROWTH:
                samples, length = more, length * longer
        return self._averaged(founders, samples, length)

    def _gains(self, founders: Sequence[int], samples: np.ndarray) -> np.ndarray:
        if not founders:
            return 0 * samples[..., 0]
        with np.errstate(divide="ignore"):
            return np.log(samples[..., self._absent].sum(axis=-1) / self._trace)

    def _averaged(self, founders: Sequence[int], samples: np.ndarray, length: float) -> Growth:
        """The first part is left out, and the rest must agree or the error grows."""
        blocks = samples.shape[1]
        block, first = _block(length, blocks) * (1 - _JUST_BEFORE), blocks // (_PARTS + 1)
        gains = self._gains(founders, samples)[:, first:] / block
        rates, error = _tapered(gains), 1e-8 * self._pace
        spread = rates.std(ddof=1) / math.sqrt(self._paths) if self._paths > 1 else 0.0
        if spread:
            error += spread * stdtrit(self._paths - 1, (1 + _CONFIDENCE) / 2)
        drift = np.ptp([_tapered(each).mean() for each in np.array_split(gains, _PARTS, axis=1)])
        error += drift * (drift > 9 * spread)
        rate = rates.mean() if self._paths > 1 or abs(rates[0]) > error else 0.0
        densities = _tapered(np.moveaxis(samples[:, first:], 1, -1)).mean(axis=0)
        return Growth(float(rate), float(error), densities, self._paths, blocks * block)

    def _follow(
        self, founders: Sequence[int], length: float, blocks: int
    ) -> tuple[np.ndarray, float]:
        """The densities at the end of each block, by path, and the steps that they took."""
        block = _block(length, blocks)
        ends = self._spec.start + block * np.arange(1, blocks + 1)
        spec = self._probed(founders, tuple(ends.tolist()))
        weathers = weather(Job(spec, 0), 0, self._paths)
        times = tuple((ends - _JUST_BEFORE * block).tolist())
        found = solve_each(spec, times, weathers, patient=self._careful)
        return found.samples[..., : len(spec.names)], float(found.effort.sum())

    def _probed(self, founders: Sequence[int], ends: tuple[float, ...]) -> Spec:
        """With a trace of the founders in place of all releases of the absent."""
        spec = self._spec
        names, populations = [spec.names[each] for each in self._absent], [*spec.populations]
        for each in self._absent:
            start = Amount(0, self._trace / len(founders) if each in founders else 0.0)
            populations[each] = replace(
                populations[each], start=start, enters=spec.start, replaces=None
            )
        goes_on = lasting(spec)
        kept = [
            each
            if each in goes_on
            else replace(each, actions=tuple(a for a in each.actions if a.target not in names))
            for each in spec.interventions
        ]
        if founders:
            rare = [node("name", data=name) for name in names]
            scale = self._trace / make("max", total(rare), 1e-200 * self._trace)
            actions = (Action(SET, each.data, "density", each * scale) for each in rare)
            kept.insert(0, Intervention(max(e.number for e in kept) + 1, tuple(actions), ends))
        changed = replace(spec, populations=tuple(populations), interventions=tuple(kept))
        return prolonged(changed, ends[-1], _STEPS)


def _block(length: float, blocks: int) -> float:
    return length / blocks * (1 + _OFF_BEAT / 7)


def _tapered(values: np.ndarray) -> np.ndarray:
    """The mean along the last axis, with ends that fade so that a broken period does no harm."""
    weights = np.hanning(values.shape[-1] + 2)[1:-1]
    return values @ weights / weights.sum()


def _stationary(dynamics: Dynamics) -> bool:
    """Whether all that the lasting interventions read of the time comes to repeat."""
    given = (
        formula
        for each in lasting(dynamics.spec)
        for formula in (each.when, each.rate, *(action.value for action in each.actions))
    )
    read = [dynamics.system.read(each) for each in given if isinstance(each, Expr)]
    timing = structure_of(read, dynamics.inputs)
    return timing.steady is not None and all(each.period for each in timing.series)


def _firing_rates(dynamics: Dynamics, state: np.ndarray) -> list[float]:
    """Roughly, for those of the lasting interventions that have one."""
    system, goes_on = dynamics.system, lasting(dynamics.spec)
    found = [1 / each.every for each in goes_on if each.every]
    if rates := [system.read(each.rate) for each in goes_on if each.rate is not None]:
        read = function(rates, [*system.states, TIME])
        found += read([*state, dynamics.spec.start], read.constants(dynamics.inputs)).tolist()
    return [each for each in found if 0 < each < math.inf]
