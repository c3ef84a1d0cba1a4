"""Search for equilibria with every combination of populations, on switching surfaces too."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abm.engines.mean_field.regime import Surface
from abm.theory.dynamics import Dynamics
from abm.theory.newton import rest_points
from abm.theory.spectrum import Equilibrium, distance, linearise
from abm.theory.surfaces import merge_parallel

SAME = 1e-5
"""Equilibria whose log densities are this close are one."""

_ITERATIONS = 45
_MOST_SUPPORTS = 256
_STARTS_IN_ALL = 1500
_MOST_STARTS, _FEWEST_STARTS = 24, 4
_MOST_MEETINGS = 64
_EFFORT = 200_000  # supports times the size of a Jacobian


@dataclass(frozen=True)
class Equilibria:
    """Fewest populations first. Of a continuum, one point is kept. `notes` say what was left out."""

    found: list[Equilibrium]
    notes: list[str]


def equilibria(
    dynamics: Dynamics, among: Sequence[int] | None = None, hints: Sequence[np.ndarray] = ()
) -> Equilibria:
    """Those of the populations `among`, by default all. `hints` are states to try first."""
    among = range(dynamics.populations) if among is None else among
    most = min(_MOST_SUPPORTS, max(8, _EFFORT // dynamics.width**2))
    supports = list(itertools.islice(_supports(among), most))
    random, typical, notes = np.random.default_rng(0), dynamics.typical(), []
    if len(supports) < 2 ** len(among):
        notes.append(
            f"The search for equilibria is partial: of the 2^{len(among)} combinations of populations "
            f"it tried the {len(supports)} with fewest and most members, and where the mean field leads."
        )
    each = int(np.clip(_STARTS_IN_ALL // len(supports), _FEWEST_STARTS, _MOST_STARTS))
    starts = np.vstack([*hints, _starts(dynamics, typical, supports, each, random)])
    found: list[Equilibrium] = []
    _collect(dynamics, rest_points(dynamics, starts, [], _ITERATIONS), found)
    meetings = list(itertools.islice(_meetings(dynamics, starts), _MOST_MEETINGS + 1))
    if len(meetings) > _MOST_MEETINGS:
        notes.append(
            "The search is partial: there are too many switching surfaces to try them all."
        )
    for surfaces in meetings[:_MOST_MEETINGS]:
        continua = {each.present for each in found if each.continuum and each.mixture.surfaces}
        left = [support for support in supports if support not in continua]
        starts = np.vstack([*hints, _starts(dynamics, typical, left, _FEWEST_STARTS, random)])
        _collect(dynamics, rest_points(dynamics, starts, surfaces, _ITERATIONS), found)
    found.sort(key=lambda e: (len(e.present), e.present, e.state.tolist()))
    return Equilibria(found, notes)


def _supports(among: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Every subset, from the smallest and the largest inwards."""
    for size in sorted(range(len(among) + 1), key=lambda size: min(size, len(among) - size)):
        yield from itertools.combinations(among, size)


def _starts(
    dynamics: Dynamics,
    typical: np.ndarray,
    supports: list[tuple[int, ...]],
    each: int,
    random: np.random.Generator,
) -> np.ndarray:
    """For each support the typical state, then others ever more widely scattered."""
    count = dynamics.populations
    starts = np.tile(typical, (each, len(supports), 1))
    spread = np.linspace(0, 1, each)[:, None, None]
    shared = 2.5 * random.normal(size=(each, len(supports), 1))
    own = 2 * random.normal(size=(each, len(supports), count))
    present = np.array([[i in support for i in range(count)] for support in supports])
    starts[..., :count] *= present * np.exp(spread**0.5 * (shared + own))
    return starts.reshape(-1, dynamics.width)


def _meetings(dynamics: Dynamics, states: np.ndarray) -> Iterator[list[Surface]]:
    """Sets of the surfaces that have some of the states on either side, smallest first."""
    guards = dynamics.survey(states).guards
    guards = np.where(np.isfinite(guards), guards, 0)
    crossed = np.flatnonzero((guards > 0).any(axis=0) & (guards < 0).any(axis=0))
    sizes = np.abs(guards).max(axis=1, keepdims=True, initial=1e-300)
    surfaces = merge_parallel(crossed, guards / sizes)
    for size in range(1, min(len(surfaces), dynamics.width, 3) + 1):
        yield from map(list, itertools.combinations(surfaces, size))


def _collect(dynamics: Dynamics, states: np.ndarray, found: list[Equilibrium]) -> None:
    states = states[np.isfinite(states).all(axis=1)]
    for known in found:
        states = states[distance(dynamics, states, known.state) > SAME]
    while len(states):
        new = linearise(dynamics, states[0])
        states = states[distance(dynamics, states, new.state) > SAME]
        if not new.at_rest():
            continue
        if not new.degenerate:
            found.append(new)
        elif not any(known.continuum and known.present == new.present for known in found):
            _add_degenerate(new, found)


def _add_degenerate(new: Equilibrium, found: list[Equilibrium]) -> None:
    """One point stands for a continuum and its ends: one with a Jacobian, if there is any."""
    others = new.neighbours()
    if others:
        found[:] = [each for each in found if not (each.degenerate and each.present == new.present)]
        new = replace(min([new, *others], key=lambda each: each.inner is None), continuum=True)
    found.append(new)
