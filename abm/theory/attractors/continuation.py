"""Follow equilibria as one value changes, and locate where they change in kind."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from abm.theory.attractors.eigenvalues import Equilibrium, distance, linearise
from abm.theory.attractors.equilibria import SAME, equilibria
from abm.theory.dynamics.conservation import conserved
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.newton import rest_points

HOPF, FOLD, TRANSCRITICAL = "hopf", "fold", "transcritical"

_FEWEST_STATIONS, _MOST_STATIONS = 61, 201
_FIRST_SEARCHES, _MOST_SEARCHES = 9, 40
_LONGEST_MOVE = 0.3
_APPRECIABLY = 2.5
_MOST_POINTS = 20_000
_PRECISION = 1e-8

Point = tuple[float, Equilibrium]


@dataclass(frozen=True)
class Threshold:
    """`invaders` are the missing populations whose fitness changes sign, if any do.

    It is `stable` if on one side no disturbance of the equilibrium grows at first order.
    """

    kind: str
    at: float
    state: np.ndarray
    invaders: tuple[int, ...]
    stable: bool


@dataclass
class Diagram:
    """Each branch lists its points in order."""

    branches: list[list[Point]] = field(default_factory=list)
    thresholds: list[Threshold] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def diagram(at: Callable[[float], Dynamics], values: Sequence[float], among: np.ndarray) -> Diagram:
    """Over the range of the values, for equilibria of the populations marked in `among`."""
    low, high = min(values), max(values)
    stations = np.linspace(low, high, np.clip(len(values), _FEWEST_STATIONS, _MOST_STATIONS))
    if low > 0 and high > 100 * low:
        stations = np.union1d(stations, np.geomspace(low, high, _FEWEST_STATIONS)[1:-1])
    return _Tracer(cache(at), np.unique(stations), among).run()


class _Tracer:
    def __init__(
        self, at: Callable[[float], Dynamics], stations: np.ndarray, among: np.ndarray
    ) -> None:
        self.at, self.stations, self.among, self.found = at, stations, among, Diagram()
        self.totals = cache(lambda value: conserved(at(value), at(value).start(), among))
        self.range, self.spacing = np.ptp(stations), np.diff(stations).min(initial=np.inf)
        self.known: dict[float, list[np.ndarray]] = {value: [] for value in stations}

    def finest(self, value: float) -> float:
        """How closely a change near this value is located."""
        scale = min(self.range, max(abs(value), 10 * self.spacing))
        return float(max(_PRECISION * scale, 1e-13 * abs(value)))

    def run(self) -> Diagram:
        last = len(self.stations) - 1
        waiting = np.unique(np.linspace(0, last, _FIRST_SEARCHES).round().astype(int)).tolist()
        searched: set[int] = set()
        while waiting and len(searched) < _MOST_SEARCHES:
            if (place := waiting.pop(0)) in searched:
                continue
            searched.add(place)
            self._search(place)
            # Branches are born at thresholds, and may be too short to meet the first searches.
            after = np.searchsorted(self.stations, [each.at for each in self.found.thresholds])
            waiting += sorted({*np.clip([*after, *(after - 1)], 0, last).tolist()} - searched)
        self.found.thresholds = self._distinct()
        return self.found

    def _search(self, place: int) -> None:
        value = self.stations[place]
        searched = equilibria(self.at(value), np.flatnonzero(self.among).tolist())
        self.found.notes += searched.notes
        for seed in searched.found:
            if seed.continuum:
                self.found.notes.append("Continua of equilibria are left out of the branches.")
            elif self._is_new(value, seed) and (seed.inner is None or seed.inner.all()):
                if sum(map(len, self.found.branches)) > _MOST_POINTS:
                    self.found.notes.append("There are too many branches to follow them all.")
                    return
                down = self._march((value, seed), self.stations[:place][::-1])
                up = self._march((value, seed), self.stations[place + 1 :])
                self.found.branches.append([*down[:0:-1], *up])

    def _is_new(self, value: float, point: Equilibrium) -> bool:
        known = self.known[value]
        if known and distance(point.dynamics, np.array(known), point.state).min() < SAME:
            return False
        known.append(point.state)
        return True

    def _march(self, seed: Point, stations: np.ndarray) -> list[Point]:
        """Through each station in turn, halving the step onto whatever changes, or onto the end."""
        points, found = [seed], list[Threshold]()
        largest = np.abs(seed[1].state)
        for station in stations:
            step, easy = station - points[-1][0], False
            while points[-1][0] != station:
                value, here = points[-1]
                target = station if abs(step) >= abs(station - value) else value + step
                there = self._solve(target, here, largest)
                changed = there is not None and _unstable(there) != _unstable(here)
                if (there is None or changed) and abs(target - value) > self.finest(value):
                    step, easy = (target - value) / 2, False
                    continue
                if there is None:
                    margin = 100 * self.finest(value)
                    early = [each for each in found if abs(each.at - value) > margin]
                    self.found.thresholds += [*early, *self._ending(points)]
                    return points
                if changed:
                    found += self._changes(0.5 * (value + target), here, there)
                points.append((target, there))
                largest = np.maximum(largest, np.abs(there.state))
                step, easy = station - value if changed else step * (1 + easy), True
            if not self._is_new(station, points[-1][1]):
                break
        self.found.thresholds += found
        return points

    def _solve(self, value: float, near: Equilibrium, largest: np.ndarray) -> Equilibrium | None:
        dynamics, totals = self.at(value), self.totals(value)
        (state,) = rest_points(dynamics, near.state[None], near.mixture, 12, totals)
        allowed = np.where(np.arange(dynamics.width) < dynamics.populations, largest, 1 + largest)
        if not (np.abs(state - near.state) <= _LONGEST_MOVE * allowed).all():
            return None
        found = linearise(dynamics, state, totals)
        return found if found.at_rest() else None

    def _changes(self, at: float, before: Equilibrium, after: Equilibrium) -> list[Threshold]:
        found = []
        for members in sorted(_unstable(before)[1] ^ _unstable(after)[1]):
            among = self.among.copy()
            among[list(members)] = True
            stable = _calm(among, before, after)
            found.append(Threshold(TRANSCRITICAL, at, before.state, members, stable))
        if before.inner is None or after.inner is None:
            return found
        fewer, more = sorted((each[each.real > 0] for each in (before.inner, after.inner)), key=len)
        if len(more) > len(fewer):
            critical = more[more.real.argmin()]
            fastest_rate = max(
                before.dynamics.fastest_rate(before.state, 0.0), np.abs(after.inner).max()
            )
            if critical.real < 1e-3 * fastest_rate:  # else it leapt a kink
                kind = HOPF if critical.imag else TRANSCRITICAL
                found.append(
                    Threshold(kind, at, before.state, (), _calm(self.among, before, after))
                )
        return found

    def _ending(self, points: list[Point]) -> list[Threshold]:
        """A branch may end as densities reach zero, or in a fold as an eigenvalue does."""
        end, last = points[-1]
        earlier = [point for value, point in points if abs(value - end) > 100 * self.finest(end)]
        if not earlier:
            return []
        before, present = earlier[-1], list(last.present)
        ratios, stable = last.state[present] / before.state[present], _calm(self.among, before)
        if ratios.max(initial=0) > _APPRECIABLY:
            return []
        if vanishing := [
            i for i, ratio in zip(present, ratios, strict=True) if ratio < 1 / _APPRECIABLY
        ]:
            state = last.state.copy()
            state[vanishing] = 0
            return [Threshold(TRANSCRITICAL, end, state, tuple(vanishing), stable)]
        if last.inner is None or before.inner is None or not len(last.inner):
            return []
        singular = np.abs(last.inner).min() < np.abs(before.inner).min() / _APPRECIABLY
        return [Threshold(FOLD, end, last.state, (), stable)] * bool(singular)

    def _distinct(self) -> list[Threshold]:
        """Each branch through a threshold reports it, and a pitchfork's side arms seem to fold."""
        kept, dynamics = list[Threshold](), self.at(self.stations[0])
        for new in sorted(self.found.thresholds, key=lambda t: (t.kind == FOLD, not t.stable)):
            margin = 50 * self.finest(new.at)
            repeated = any(
                abs(new.at - old.at) < margin
                and new.kind in (old.kind, FOLD)
                and new.invaders == old.invaders
                and distance(dynamics, new.state, old.state) < 0.05
                for old in kept
            )
            if not repeated and np.abs(new.at - self.stations[[0, -1]]).min() > margin:
                kept.append(new)
        return sorted(kept, key=lambda each: each.at)


def _calm(among: np.ndarray, *sides: Equilibrium) -> bool:
    return any(side.stable(among) is not False for side in sides)


def _unstable(point: Equilibrium) -> tuple[int | None, set[tuple[int, ...]]]:
    """How many directions grow among those present, and which missing populations do."""
    inner = None if point.inner is None else int((point.inner.real > 0).sum())
    return inner, {each.members for each in point.invaders if (each.rate or 0) > 0}
