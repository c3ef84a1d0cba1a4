"""Search for equilibria with every combination of populations, on switching surfaces too."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abm.engines.ode.regime import Surface
from abm.model.space.written_out import declared
from abm.theory.attractors.eigenvalues import Equilibrium, distance, linearise
from abm.theory.dynamics.conservation import Totals, conserved
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.newton import rest_points
from abm.theory.dynamics.surfaces import Mixture, corners, merge_parallel, unmixed

SAME = 1e-5
"""Equilibria whose log densities are this close are one."""

_ITERATIONS, _BRIEF_ITERATIONS = 45, 16
_MOST_SUPPORTS = 256
_STARTS_IN_ALL = 1500
_MOST_STARTS, _FEWEST_STARTS = 24, 4
_MOST_MEETINGS = 32
_MOST_ASSEMBLIES = 60
_EFFORT = 200_000  # supports times the size of a Jacobian


@dataclass(frozen=True)
class Equilibria:
    """Fewest populations first, with one point for each continuum. `notes` say what is left out."""

    found: list[Equilibrium]
    notes: list[str]


def equilibria(
    dynamics: Dynamics,
    among: Sequence[int] | None = None,
    hints: Sequence[np.ndarray] = (),
    *,
    brief: bool = False,
    mutants: Sequence[int] = (),
) -> Equilibria:
    """Those of the populations `among`, by default all. `hints` are states to try first.

    A `brief` search, for a long sweep, leans on its hints and makes few starts of its own.
    Conserved totals are the start's, or the residents' if only the `mutants` would change them.
    """
    among = range(dynamics.populations) if among is None else among
    most = min(_MOST_SUPPORTS, max(8, _EFFORT // dynamics.width**2))
    supports = list(itertools.islice(_likeliest_first(among, declared(dynamics.spec).sites), most))
    random, typical, notes = np.random.default_rng(0), dynamics.typical(), []
    if len(supports) < 2 ** len(among):
        notes.append(
            f"The search for equilibria is partial: of the 2^{len(among)} combinations of "
            f"populations, it tried the {len(supports)} with fewest and most members, and where "
            "the mean field leads."
        )
    each = int(np.clip(_STARTS_IN_ALL // len(supports), _FEWEST_STARTS, _MOST_STARTS))
    each, iterations = (_FEWEST_STARTS, _BRIEF_ITERATIONS) if brief else (each, _ITERATIONS)
    starts = np.vstack([*hints, _starts(dynamics, typical, supports, each, random)])
    found: list[Equilibrium] = []
    classes = _classes(dynamics, among, mutants)
    _search(dynamics, starts, unmixed(dynamics), iterations, classes, found)
    meetings = list(itertools.islice(_meetings(dynamics, starts), _MOST_MEETINGS + 1))
    if len(meetings) > _MOST_MEETINGS:
        notes.append("The search for equilibria is partial: there are many switching surfaces.")
    for surfaces in meetings[:_MOST_MEETINGS]:
        starts = np.vstack([*hints, _starts(dynamics, typical, supports, _FEWEST_STARTS, random)])
        halfway = Mixture(surfaces, corners(dynamics, surfaces), np.full(len(surfaces), 0.5))
        _search(dynamics, starts, halfway, _BRIEF_ITERATIONS, classes, found)
    if not brief:
        _assemble(dynamics, among, typical, classes, found)
    found.sort(key=lambda e: (len(e.present), e.present, e.state.tolist()))
    return Equilibria(found, notes)


def _classes(dynamics: Dynamics, among: Sequence[int], mutants: Sequence[int]) -> list[Totals]:
    """The totals of everybody, of those who take part, and of the residents."""
    start, anybody = dynamics.start(), np.isin(np.arange(dynamics.populations), among)
    residents = dynamics.start(without=mutants)
    return [
        conserved(dynamics, start, anybody),
        *map(partial(conserved, dynamics), (start, residents)),
    ]


def _search(
    dynamics: Dynamics,
    starts: np.ndarray,
    on: Mixture,
    iterations: int,
    classes: list[Totals],
    found: list[Equilibrium],
) -> None:
    """Each start keeps to the first of the classes that hold it and bind it with most laws."""
    chosen = np.zeros(len(starts), int)
    if any(len(each.laws) for each in classes[1:]):
        supports, which = np.unique(
            starts[:, : dynamics.populations] > 0, axis=0, return_inverse=True
        )
        states = np.pad(supports, ((0, 0), (0, dynamics.width - dynamics.populations)))
        bound = [
            [len(each.solved_for(state)[1]) * each.among[support].all() for each in classes]
            for support, state in zip(supports, states, strict=True)
        ]
        chosen = np.argmax(bound, axis=1)[which.ravel()]
    for place in np.unique(chosen):
        solved = rest_points(dynamics, starts[chosen == place], on, iterations, classes[place])
        _collect(dynamics, solved, classes[place], found)


def _likeliest_first(among: Sequence[int], sites: int) -> Iterator[tuple[int, ...]]:
    """In space, a population is usually at all its sites or at none."""
    seen = set()
    wholes = _supports(sorted({each // sites for each in among}))
    spread = (tuple(each for each in among if each // sites in whole) for whole in wholes)
    for support in itertools.chain(spread, _supports(among)):
        if support not in seen:
            seen.add(support)
            yield support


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
    guards = dynamics.survey(states, dynamics.late).guards
    guards = np.where(np.isfinite(guards), guards, 0)
    crossed = np.flatnonzero((guards > 0).any(axis=0) & (guards < 0).any(axis=0)).tolist()
    crossed = [each for each in crossed if _matters(dynamics, states, each)]
    sizes = np.abs(guards).max(axis=1, keepdims=True, initial=1e-300)
    surfaces = merge_parallel(crossed, guards / sizes)
    for size in range(1, min(len(surfaces), dynamics.width) + 1):
        yield from map(list, itertools.combinations(surfaces, size))


def _assemble(
    dynamics: Dynamics,
    among: Sequence[int],
    typical: np.ndarray,
    classes: list[Totals],
    found: list[Equilibrium],
) -> None:
    """Try each equilibrium with a few of a population that is not repelled from it."""
    tried: set[bytes] = set()
    while len(tried) < _MOST_ASSEMBLIES:
        untried = [each for each in found if each.state.tobytes() not in tried]
        if not untried:
            return
        point = max(untried, key=lambda each: len(each.present))
        tried.add(point.state.tobytes())
        supports = {each.present for each in found}
        starts = []
        for members in (list(each.members) for each in point.invaders if (each.rate or 0) >= 0):
            if (
                set(members) <= set(among)
                and tuple(sorted([*point.present, *members])) not in supports
            ):
                starts.append(point.state.copy())
                starts[-1][members] = 0.02 * typical[members]
        if starts:
            _search(dynamics, np.array(starts), point.mixture, _BRIEF_ITERATIONS, classes, found)


def _matters(dynamics: Dynamics, states: np.ndarray, switch: int) -> bool:
    below, above = dynamics.survey(
        states, dynamics.late, corners(dynamics, [{switch: False}])[:, None]
    ).drift
    return not np.array_equal(below, above, equal_nan=True)


def _collect(
    dynamics: Dynamics, states: np.ndarray, totals: Totals, found: list[Equilibrium]
) -> None:
    states = states[np.isfinite(states).all(axis=1)]
    for known in found:
        states = states[distance(dynamics, states, known.state) > SAME]
    while len(states):
        new = linearise(dynamics, states[0], totals)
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
