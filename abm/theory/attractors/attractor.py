"""Where the mean field goes in the long run: an equilibrium, a cycle, or neither.

The flow is followed in spells of doubling length, until it is recognised or the effort is spent.
Populations that are then still rising or falling are moved far ahead, to see whether they return.
"""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from abm.errors import SimulationError
from abm.expressions.algebra import variables
from abm.expressions.graph import ONE, ZERO, Expr, make, substitute
from abm.model.channels import drift, partners
from abm.model.resolve import SELF, SIZE, state
from abm.model.space.written_out import by_population, declared
from abm.model.system import System
from abm.theory.attractors.cycles import closed_orbit
from abm.theory.attractors.eigenvalues import Equilibrium, directions, distance, linearise
from abm.theory.attractors.trends import Trend, trend
from abm.theory.dynamics.cells import CellTrajectory, trace, trajectory_through
from abm.theory.dynamics.conservation import conserved
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.motion import Motion, TrajectoryPiece
from abm.theory.dynamics.newton import rest_points
from abm.theory.dynamics.seasons import require_long_run, steady_from
from abm.theory.dynamics.surfaces import mixture, unmixed

EQUILIBRIUM, CYCLE, IRREGULAR, UNBOUNDED = "equilibrium", "cycle", "irregular", "unbounded"

_FIRST_SPELL = 30  # in units of the fastest rate
_USUAL_SPELLS, _MOST_SPELLS = 26, 70
_LIFETIMES = 1e6  # under the slowest rate, after which more than the usual spells are of no use
_FAR_ABOVE, _FAR_BELOW = math.log(1e6), 60.0
_EFFORT = 60_000
_STIFF = 3000  # steps for each peak, and lifetimes in a long run
_DEEP = 50  # below its peak, in a log density
_CLOSE, _STILL = 1e-3, 1e-6
_NUDGE = 1e-2
_NEGLIGIBLE = math.log(1e-9)
_CELLS_PER_TURN, _CELLS_PER_PERIOD, _MOST_CELLS = 40, 1000, 40_000
_REMEMBERED = 128


@dataclass(frozen=True)
class Attractor:
    """The flow is at `logs` at `time`, and `stretch` runs from there for `span`: a cycle's period.

    At an equilibrium the span is 0. `involved` marks the populations not wiped out outright, and
    `decay` is the slowest rate at which one of them dwindles on a cycle. `left` is an unstable
    equilibrium that the flow was balanced on, and was nudged off.
    """

    kind: str
    motion: Motion = field(repr=False)
    logs: np.ndarray
    time: float
    span: float
    piece: TrajectoryPiece
    involved: np.ndarray
    equilibrium: Equilibrium | None = None
    decay: float = -math.inf
    left: Equilibrium | None = None

    @cached_property
    def trajectory(self) -> CellTrajectory:
        """What rare populations live through. If there is no bound, two states on the way."""
        dynamics = self.motion.dynamics
        if self.equilibrium:
            return self.equilibrium.trajectory
        if self.kind == UNBOUNDED:
            usual = np.where(self.involved, dynamics.logs(dynamics.typical()), -np.inf)
            states = dynamics.plain(np.array([usual, self.piece.high]))
            mix = unmixed(dynamics)
            return trajectory_through(
                np.ones(2), states, self.time + np.array([0, self.span]), [mix] * 2
            )
        cells = np.clip(_CELLS_PER_TURN * self.piece.turns, _CELLS_PER_PERIOD, _MOST_CELLS)
        return trace(self.motion, self.logs, self.time, self.span, int(cells))

    @property
    def died_out(self) -> bool:
        """With seasons that is a cycle to the rare who come later, though nothing moves."""
        return self.kind == CYCLE and self.decay > -math.inf and not (self.logs > -np.inf).any()

    @property
    def shown_kind(self) -> str:
        return EQUILIBRIUM if self.died_out else self.kind

    def extremes(self) -> np.ndarray:
        """The lowest and the highest log density, by population."""
        low, high = self.piece.low, self.piece.high
        if self.equilibrium:
            low = high = self.logs
        elif self.piece.stretching is None and self.kind != UNBOUNDED:
            # The general solver only samples, and extremes often sit at a switch.
            times = np.linspace(self.time, self.time + self.span, 4 * _CELLS_PER_PERIOD)
            finer = self.motion.run(self.logs, self.time, np.union1d(times, self.piece.crossings))
            low, high = finer.low, finer.high
        return np.array([low, high]).T[: self.motion.dynamics.populations]

    def ranges(self) -> np.ndarray:
        """The lowest and highest density of each declared population: in space, of its average."""
        dynamics = self.motion.dynamics
        sites = declared(dynamics.spec).sites
        if sites == 1:
            return np.exp(self.extremes())
        logs = self.logs[None]
        if not self.equilibrium:
            count = 4 * _CELLS_PER_PERIOD * min(max(self.piece.turns, 1), 20)
            times = np.union1d(self.time + np.linspace(0, self.span, count), self.piece.crossings)
            logs = self.motion.run(self.logs, self.time, times).states
        means = by_population(np.exp(logs[:, : dynamics.populations]), sites).mean(axis=-1)
        return np.column_stack([means.min(axis=0), means.max(axis=0)])

    def mean(self) -> np.ndarray | None:
        """Each population's density, averaged over time."""
        if self.kind == UNBOUNDED:
            return None
        return self.trajectory.mean(self.trajectory.states)[: self.motion.dynamics.populations]

    def described(self) -> str:
        """Completes "the mean field ..."."""
        if self.died_out:
            return "falls to zero"
        if self.kind == IRREGULAR:
            return f"reaches neither an equilibrium nor a cycle by t = {self.time + self.span:.4g}"
        return {
            EQUILIBRIUM: "rests at an equilibrium",
            CYCLE: f"follows a cycle of period {self.span:.6g}",
            UNBOUNDED: "grows without bound",
        }[self.kind]


_known: OrderedDict[Hashable, Attractor] = OrderedDict()
_lock = threading.Lock()


def residents(
    dynamics: Dynamics, mutants: Sequence[int], start: np.ndarray | None = None
) -> Attractor:
    """From the scenario's start, or that given. It is remembered, as mutants' traits do not matter.

    So read mutants' rates from your own dynamics, not from the attractor's.
    """
    start = dynamics.start(without=mutants) if start is None else start
    felt = tuple(dynamics.inputs[each] for each in _felt_inputs(dynamics.system, tuple(mutants)))
    key = (
        dynamics.system,
        tuple(mutants),
        felt,
        start.tobytes(),
        dynamics.spec.start,
        dynamics.spec.until,
    )
    with _lock:
        found = _known.get(key)
    found = found or follow(dynamics, dynamics.logs(start))
    with _lock:
        _known[key] = found
        if len(_known) > _REMEMBERED:
            _known.popitem(last=False)
    return found


@lru_cache(maxsize=32)
def _felt_inputs(system: System, mutants: tuple[int, ...]) -> list[Expr]:
    nobody = {SIZE: ONE, SELF: ZERO} | {state(each): ZERO for each in mutants}
    absent = substitute(drift(system), nobody)
    supplied = any(absent[each] is not ZERO for each in mutants)
    return variables(drift(system) if supplied else absent, "input")


def follow(
    dynamics: Dynamics, logs: np.ndarray, time: float | None = None, until: float | None = None
) -> Attractor:
    """From `logs` at `time` or the run's start. An `until` ends the search, in place of effort."""
    return _Pursuit(dynamics, logs, dynamics.spec.start if time is None else time).run(until)


def _own_rates(system: System) -> list[Expr]:
    """For each actor. Beside the slowest, a stiff run has hardly begun."""
    acted = [each for each in system.reactions if each.actor is not None]
    return [ZERO, *(make("weigh", partners(each), each.intensity) for each in acted)]


class _Pursuit:
    def __init__(self, dynamics: Dynamics, logs: np.ndarray, time: float) -> None:
        require_long_run(dynamics)
        self.dynamics, self.motion, self.logs, self.time = dynamics, Motion(dynamics), logs, time
        self.steady, self.period = steady_from(dynamics) or (math.inf, 0.0)
        self.counted = np.arange(dynamics.width) < dynamics.populations
        self.totals = conserved(dynamics, dynamics.plain(logs))
        self.began, self.peak, self.work = time, logs.copy(), 0
        self.spells: list[Attractor] = []
        self.left: Equilibrium | None = None

    def run(self, until: float | None) -> Attractor:
        dynamics, state = self.dynamics, self.dynamics.plain(self.logs)
        moving = dynamics.survey(state, self.time).turnover[dynamics.movable(state)].any()
        span = (
            _FIRST_SPELL / dynamics.fastest_rate(state, self.time)
            if moving
            else dynamics.spec.duration
        )
        if until is not None:  # so that the last spell is the second half
            whole = until - self.time
            span = whole / 2 ** max(1, math.ceil(math.log2(whole / span)))
        if found := self._follow(span, until):
            return found
        unsettled = self._unsettled()
        if until is None:
            return self._limit() or unsettled
        # A path that is heading one way when its time is up needs the full effort to be sure of.
        heading = self._trend()
        if unsettled.piece.turns or not (heading.rising | heading.falling).any():
            return unsettled
        with suppress(SimulationError):
            return self._follow(self.time - self.began, None) or self._limit() or unsettled
        return unsettled

    def _follow(self, span: float, until: float | None) -> Attractor | None:
        while True:
            self.spells.append(spell := self._advance(span))
            if spell.piece.escaped:
                return replace(spell, kind=UNBOUNDED)
            if self.time >= self.steady and (found := self._recognise(spell.piece, spell.span)):
                return found
            if self._spent(spell) if until is None else until - self.time <= 1e-3 * span:
                return None
            span = self.time - self.began

    def _advance(self, span: float) -> Attractor:
        if self.period:
            end = math.ceil((self.time + span) / self.period - 1e-9) * self.period
            span = end - self.time if end > self.time else self.period
        piece = self.motion.run(self.logs, self.time, np.array([self.time + span]))
        spell, self.peak = self._found(IRREGULAR, span, piece), np.fmax(self.peak, piece.high)
        self.logs, self.time = piece.states[-1], self.time + span
        return spell

    def _spent(self, spell: Attractor) -> bool:
        piece, spells = spell.piece, len(self.spells)
        self.work += piece.work
        if self.steady == math.inf:  # nothing will be recognised, however long it is followed
            late = self.time >= self.dynamics.spec.until
            return spells >= _MOST_SPELLS or self.work > _EFFORT / (30 if late else 1)
        if self.work <= _EFFORT:
            usual = spells >= _USUAL_SPELLS
            return spells >= _MOST_SPELLS or (usual and self._lifetimes(spell) > _LIFETIMES)
        # Long dips also take many steps for each peak, but an implicit solver is no help there.
        deep = (piece.low > -np.inf) & (piece.low < self.peak - _DEEP)
        dipping = (deep & ((self.logs > piece.low + 1) | (piece.turns > 0))).any()
        crawling = not dipping and piece.work > _STIFF * (piece.turns + 1)
        if self.motion.stiff or not crawling or self._lifetimes(spell) > _STIFF:
            return True
        self.motion.stiff, self.work = True, 0
        return False

    def _lifetimes(self, spell: Attractor) -> float:
        """Passed since the rates became steady, under the slowest one that is not dying away."""
        states = self.dynamics.plain(np.array([spell.logs, self.logs]))
        before, now = self.dynamics.evaluate(_own_rates, states, self.time)
        slowest = now[(now > 0) & (now > 0.6 * before)].min(initial=np.inf)
        since, changing = self.time - self.steady, self.steady - self.dynamics.spec.start
        return float(since * slowest) if since > 31 * changing else 0.0

    def _unsettled(self) -> Attractor:
        """The last spell, with earlier ones while it misses the peak of a dipping population."""
        last = self.spells[-1]
        for earlier in self.spells[-2::-1]:
            low, high = last.piece.low, last.piece.high
            if not ((self.logs > low + 1) & (high < self.peak - _DEEP / 5)).any():
                break
            piece = earlier.piece.then(last.piece)
            last = replace(earlier, span=earlier.span + last.span, piece=piece)
        return last

    def _trend(self) -> Trend:
        steady = [each.piece for each in self.spells if each.time >= self.steady]
        return trend(steady, self.counted)

    def _limit(self) -> Attractor | None:
        """Where a rise or a fall leads, if it goes on from far ahead too."""
        heading, last = self._trend(), self.spells[-1]
        rising, falling, span = heading.rising, heading.falling, last.span / 8
        with suppress(SimulationError):
            if rising.any() and not self._bounded(rising):
                _, change = self._ahead(_FAR_ABOVE * rising, span)
                if not (change[rising] < -_STILL / 10).all():
                    return replace(last, kind=UNBOUNDED)
            elif falling.any():
                fall = heading.change * falling / -heading.change[falling].max()
                spell, change = self._ahead(np.maximum(_FAR_BELOW * fall, -1e3), span)
                if (change[falling] < _STILL * 100).all():
                    return self._recognise(spell.piece, spell.span, falling)
        return None

    def _bounded(self, rising: np.ndarray) -> bool:
        """Whether conserved totals hold them all down."""
        laws = self.totals.laws[(self.totals.laws >= 0).all(axis=1)]
        return bool(laws[:, rising].any(axis=0).all())

    def _ahead(self, shift: np.ndarray, span: float) -> tuple[Attractor, np.ndarray]:
        """The second spell after shifting the logs, and how far it moved their peaks."""
        self.logs = self.logs + shift
        first = self._advance(span)
        second = first if first.piece.escaped else self._advance(span)
        with np.errstate(invalid="ignore"):
            change = second.piece.high - first.piece.high
        return second, change + (np.inf if second.piece.escaped else 0)

    def _found(self, kind: str, span: float, piece: TrajectoryPiece) -> Attractor:
        involved = (self.logs > -np.inf) | (piece.states[-1] > -np.inf)
        return Attractor(
            kind, self.motion, self.logs, self.time, span, piece, involved, left=self.left
        )

    def _recognise(
        self, piece: TrajectoryPiece, span: float, doomed: np.ndarray | None = None
    ) -> Attractor | None:
        """The `doomed` are known to be on their way to zero."""
        counted = self.counted
        doomed = counted & False if doomed is None else doomed
        faint = doomed | (counted & (piece.high < self.peak + _NEGLIGIBLE))
        if not self.period and (rest := self._rest(piece, faint, doomed)):
            found = self._found(EQUILIBRIUM, 0.0, piece)
            return replace(found, logs=self.dynamics.logs(rest.state), equilibrium=rest)
        if not self.period and piece.turns < 2:
            return None
        window = span * min(1, 12 / max(piece.turns, 1))
        # A rare mutant need not fall so far below its own peak to be lost among its species.
        fallen = counted & (piece.high < self.peak + math.log(_CLOSE))
        faint |= fallen & (piece.high < self._species_peaks() + _NEGLIGIBLE)
        orbit = closed_orbit(self.motion, self.logs, self.time, window, self.period, faint, doomed)
        if orbit is None:
            return None
        period, decay = orbit
        logs = np.where(faint, -np.inf, self.logs)
        once = self.motion.run(logs, self.time, np.array([self.time + period]))
        return replace(self._found(CYCLE, period, once), logs=logs, decay=decay)

    def _species_peaks(self) -> np.ndarray:
        peaks, spec = self.peak.copy(), self.dynamics.spec
        for members in map(spec.members, spec.species):
            peaks[members] = self.peak[members].max(initial=-np.inf)
        return peaks

    def _rest(
        self, piece: TrajectoryPiece, faint: np.ndarray, doomed: np.ndarray
    ) -> Equilibrium | None:
        """An equilibrium that the flow is sure to reach, or has kept to for the whole spell."""
        dynamics, counted, alive = self.dynamics, self.counted, self.logs > -np.inf
        with np.errstate(invalid="ignore"):
            falling = self.logs < piece.high - _CLOSE
            wander = np.where(self.logs > -np.inf, piece.high - piece.low, 0)
        fading = counted & falling & (self.logs < self._species_peaks() + math.log(_CLOSE))
        for gone in np.unique([0 * fading, fading & faint, fading], axis=0).astype(bool) | doomed:
            start = dynamics.plain(np.where(gone, -np.inf, self.logs))
            near = 100 * _STILL if piece.notes else _STILL
            on = mixture(dynamics, start, dynamics.late, near=near, resting=True)
            (solved,) = rest_points(dynamics, start[None], on, 12, self.totals)
            if not distance(dynamics, solved, start) < _CLOSE:
                continue
            rest = linearise(dynamics, solved, self.totals)
            stable, still = rest.stable(alive), wander[~gone].max(initial=0) < near
            if stable is False and still and not gone.any() and not self.left:
                self.logs, self.left = self._nudged(start), rest  # as any noise would
                return None
            # A neutral population fades as 1 / t, so it halves in a spell and is never faint.
            halving = gone.any() and (self.logs < piece.high - 0.3)[gone].all()
            spent = (still and faint[gone].all()) or (
                halving and wander[~gone].max(initial=0) < _CLOSE
            )
            # Where rates depend on a ratio, a path can reach an equilibrium that repels others.
            collapsed = doomed.any() and wander[~(gone & doomed)].max(initial=0) < _CLOSE
            if rest.at_rest() and (stable or (stable is None and spent) or collapsed):
                return rest
        return None

    def _nudged(self, state: np.ndarray) -> np.ndarray:
        push = _NUDGE * directions(self.dynamics.width, 1)[0] * self.counted
        return self.dynamics.logs(self.totals.restored(state * np.exp(push)))
