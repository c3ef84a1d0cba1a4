"""Which side of each switch the flow is on, and which surfaces it slides along (Filippov 1988).

On k surfaces at once the flow mixes the fields of the 2^k corners around them, with weights that
are products of one fraction per surface, chosen so that it stays on them all.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from abm.engines.ode.field import ROUNDING, Field
from abm.engines.ode.switches import ABOVE, BELOW, FREE, TIED

Survey = Callable[[np.ndarray], np.ndarray]
"""`Field.survey` at one point and time, for rows of modes."""

Surface = dict[int, bool]
"""Switches that lie on one surface, and whether each faces the other way."""

NEAR = 1e-7
"""A guard this small beside its scale is on its surface."""

_SLACK = 1e-9
_MOST_SURFACES = 7
_SLIDING = 2


@dataclass
class Regime:
    """`slack` is how far each guard may stray to the wrong side before the regime ends."""

    modes: np.ndarray
    surfaces: list[Surface] = field(default_factory=list)
    fractions: np.ndarray = field(default_factory=lambda: np.empty(0))
    slack: np.ndarray | float = 0.0

    def __post_init__(self) -> None:
        self.corners = _corner_modes(self.modes, self.surfaces)

    def mix(self, layout: Field, rows: np.ndarray) -> np.ndarray:
        """The survey of the sliding flow, from those of its corners. Updates the fractions."""
        if not self.surfaces:
            return rows[0]
        self.fractions = _balance(_leaving(layout, rows, self.surfaces), self.fractions)
        return _weights(self.fractions) @ rows

    def strayed(self, layout: Field, rows: np.ndarray) -> bool:
        """Whether it has come off a surface, as it can where one guard is built from another."""
        slack = 100 * (NEAR * rows[:, layout.scales] + self.slack)
        off = np.abs(rows[:, layout.guards]) > slack + 1e-12
        return any(off[:, j].all() for surface in self.surfaces for j in surface)

    def margins(self, layout: Field, rows: np.ndarray) -> np.ndarray:
        """One number per switch, then per surface, which turns negative where the regime ends."""
        if not self.surfaces:
            return rows[0, layout.margins] + self.slack
        self.mix(layout, rows)
        margins = rows[:, layout.margins].min(axis=0) + self.slack
        margins[[j for surface in self.surfaces for j in surface]] = np.inf
        return np.concatenate([margins, 0.5 + _SLACK - np.abs(self.fractions - 0.5)])


def choose_regime(
    layout: Field, survey: Survey, before: Regime | None, crossed: list[int], *, trapped: bool
) -> Regime | None:
    """The regime from here on, or None if no combination of sides and slides is consistent.

    `crossed` lists the switches whose margins ran out. If `trapped`, the flow has been circling a
    meeting of surfaces ever more tightly, and is put on all of them if it can stay there.
    """
    if before is None:
        free = survey(np.full((1, layout.switches), FREE))[0]
        before = Regime(_sides(free[layout.guards], ROUNDING * free[layout.scales]))
    rows = survey(before.corners)
    here = before.mix(layout, rows)
    guards, scales = rows[:, layout.guards], rows[:, layout.scales]
    close = (np.abs(guards) <= NEAR * scales + 2 * before.slack) & np.isfinite(scales)
    near = np.asarray(close.all(axis=0))
    near[crossed] |= np.ptp(guards[:, crossed], axis=0) == 0
    fastest_rate = np.abs(rows[:, : layout.width]).max()
    still = np.abs(here[layout.speeds]) <= ROUNDING * here[layout.scales] * fastest_rate
    near &= ~((before.modes == TIED) & still & ~np.isin(np.arange(layout.switches), crossed))
    guess = np.where(near, here[layout.speeds] > 0, before.modes)
    for surface, fraction in zip(before.surfaces, before.fractions, strict=True):
        for j, opposed in surface.items():
            near[j], guess[j] = True, 1 - fraction if opposed else fraction
    active = np.flatnonzero(near)
    modes = np.where(near, guess > 0.5, before.modes)
    surfaces = _distinct_surfaces(layout, survey, modes, active)
    if len(surfaces) > _MOST_SURFACES:
        return None
    modes = _follow_guards(layout, survey, modes, surfaces)
    leaving = _leaving(layout, survey(_corner_modes(modes, surfaces)), surfaces)
    found = _consistent(leaving, np.array([guess[next(iter(each))] for each in surfaces]), trapped)
    if found is None:
        return None
    kinds, fractions = found
    if (kinds == _SLIDING).sum() > 1 and _dependent(leaving):
        return None
    for surface, kind in zip(surfaces, kinds, strict=True):
        for j, opposed in surface.items():
            modes[j] = (kind == ABOVE) != opposed
    sliding = [surface for surface, kind in zip(surfaces, kinds, strict=True) if kind == _SLIDING]
    settled = [j for surface in surfaces for j in surface]
    modes = _follow_guards(layout, survey, modes, sliding, settled)
    slack = np.where(near, np.abs(guards).max(axis=0), 0.0)
    return Regime(modes, sliding, fractions[kinds == _SLIDING], slack)


def _dependent(leaving: np.ndarray) -> bool:
    """Whether surfaces meet as a = b, b = c and a = c do, so that some corners do not exist."""
    scaled = np.nan_to_num(leaving / np.abs(leaving).max(axis=0))
    return leaving.shape[1] > 2 and np.linalg.matrix_rank(scaled, tol=1e-6) < leaving.shape[1]


def _sides(guards: np.ndarray, tie: np.ndarray) -> np.ndarray:
    sides = np.where(guards > 0, ABOVE, BELOW)
    return np.where(
        np.isnan(guards), FREE, np.where((np.abs(guards) <= tie) & (tie < np.inf), TIED, sides)
    )


def _follow_guards(
    layout: Field,
    survey: Survey,
    modes: np.ndarray,
    surfaces: list[Surface],
    settled: list[int] | None = None,
) -> np.ndarray:
    """Put other switches on the side that their guards say, or free them if corners disagree."""
    loose = np.ones(len(modes), bool)
    loose[settled or [j for surface in surfaces for j in surface]] = False
    rows = survey(_corner_modes(np.where(loose, FREE, modes), surfaces))
    sides = _sides(rows[:, layout.guards], ROUNDING * rows[:, layout.scales])
    return np.where(loose, np.where((sides == sides[0]).all(axis=0), sides[0], FREE), modes)


def _distinct_surfaces(
    layout: Field, survey: Survey, modes: np.ndarray, active: np.ndarray
) -> list[Surface]:
    """Guards whose speeds keep in proportion, whatever the modes, describe one surface."""
    probes = np.tile(modes, (len(active) + 1, 1))
    probes[np.arange(len(active)), active] = 1 - modes[active]
    speeds = survey(probes)[:, layout.speeds]
    sizes = np.linalg.norm(speeds, axis=0)
    directions = speeds / np.where(sizes > 0, sizes, np.nan)
    surfaces: list[Surface] = []
    for j in map(int, active):
        for surface in surfaces:
            alignment = directions[:, next(iter(surface))] @ directions[:, j]
            if abs(alignment) > 1 - 1e-10:
                surface[j] = bool(alignment < 0)
                break
        else:
            surfaces.append({j: False})
    return surfaces


def _corner_modes(modes: np.ndarray, surfaces: list[Surface]) -> np.ndarray:
    corners = np.tile(modes.astype(float), (2 ** len(surfaces), 1))
    for row, sides in zip(
        corners, itertools.product((False, True), repeat=len(surfaces)), strict=True
    ):
        for surface, side in zip(surfaces, sides, strict=True):
            row[list(surface)] = [side != opposed for opposed in surface.values()]
    return corners


def _leaving(layout: Field, rows: np.ndarray, surfaces: list[Surface]) -> np.ndarray:
    """By corner and surface, how fast the flow rises from the surface, plus a pull back onto it."""
    first = [next(iter(surface)) for surface in surfaces]
    pull = 2 * np.abs(rows[:, : layout.width]).max()
    return rows[:, layout.speeds][:, first] + pull * rows[:, layout.guards][:, first]


def _weights(fractions: np.ndarray) -> np.ndarray:
    weights = np.ones(1)
    for fraction in fractions:
        weights = np.outer(weights, (1 - fraction, fraction)).ravel()
    return weights


def _response(leaving: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The Jacobian of the mixed leaving speeds in the fractions."""
    columns = []
    for j in range(len(fractions)):
        above, below = fractions.copy(), fractions.copy()
        above[j], below[j] = 1, 0
        columns.append((_weights(above) - _weights(below)) @ leaving)
    return np.transpose(columns)


def _balance(leaving: np.ndarray, start: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    """Fractions at which the flow leaves none of the `free` surfaces, perhaps outside 0 to 1."""
    if len(start) == 1 and free is None:
        below, above = leaving[:, 0]
        return np.array([below / (below - above)]) if below != above else start
    if not np.isfinite(leaving).all():
        return start
    leaving = leaving / np.maximum(np.abs(leaving).max(axis=0), 1e-300)
    chosen = np.arange(len(start)) if free is None else np.flatnonzero(free)
    fractions = start.copy()
    for _ in range(30):
        residual = (_weights(fractions) @ leaving)[chosen]
        if np.abs(residual).max(initial=0) < 1e-14:
            break
        response = _response(leaving, fractions)[np.ix_(chosen, chosen)]
        fractions[chosen] -= np.clip(np.linalg.lstsq(response, residual, rcond=1e-12)[0], -1, 1)
    return fractions


def _consistent(
    leaving: np.ndarray, guess: np.ndarray, trapped: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """For each surface BELOW, ABOVE or _SLIDING, as like the guess as can be, and the fractions."""
    leaving = np.nan_to_num(leaving)
    leaving = leaving / np.maximum(np.abs(leaving).max(axis=0), 1e-300)
    expected = np.where((guess > 0) & (guess < 1), _SLIDING, guess >= 1)
    options = [np.array(each) for each in itertools.product((0, 1, _SLIDING), repeat=len(guess))]
    options.sort(
        key=lambda kinds: (-(kinds == _SLIDING).sum() * trapped, (kinds != expected).sum())
    )
    for kinds in options:
        slides = kinds == _SLIDING
        fractions = _balance(leaving, np.where(slides, 0.5, kinds), slides)
        speeds = _weights(fractions) @ leaving
        departs = (speeds * (2 * kinds - 1))[~slides] >= -1e-12
        stays = (np.abs(speeds) < 1e-9) & (np.abs(fractions - 0.5) <= 0.5)
        if departs.all() and stays[slides].all():
            if trapped or not slides.any():
                return kinds, fractions
            restoring = np.diag(_response(leaving, fractions))[slides]
            if (restoring <= 0).all() and restoring.sum() < 0:
                return kinds, fractions
    return None
