"""Switching surfaces through a state, and the mix of their sides that holds it there.

As in the mean field's solver, each surface has a fraction of time spent above it (Filippov 1988).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abm.engines.ode.regime import Regime, Surface
from abm.engines.ode.switches import FREE
from abm.theory.dynamics.dynamics import Dynamics

_MOST_SURFACES = 5
_STEP = 1e-6
_NO_JUMP = 1e-9


@dataclass(frozen=True)
class Mixture:
    """`modes` has a row for each corner, and `weights` says how much of each is played."""

    surfaces: list[Surface]
    modes: np.ndarray
    fractions: np.ndarray

    @cached_property
    def weights(self) -> np.ndarray:
        return corner_weights(self.fractions)


def unmixed(dynamics: Dynamics) -> Mixture:
    return Mixture([], np.full((1, dynamics.switches), FREE), np.empty(0))


def corners(dynamics: Dynamics, surfaces: list[Surface]) -> np.ndarray:
    return Regime(np.full(dynamics.switches, FREE), surfaces).corners


def corner_weights(fractions: np.ndarray) -> np.ndarray:
    """For fractions along the last axis, in the order of `corners`."""
    count = fractions.shape[-1]
    above = (np.arange(2**count)[:, None] >> np.arange(count)[::-1]) & 1
    return np.where(above, fractions[..., None, :], 1 - fractions[..., None, :]).prod(axis=-1)


def merge_parallel(switches: Iterable[int], vectors: np.ndarray) -> list[Surface]:
    """Switches whose columns in `vectors` are in proportion lie on one surface."""
    with np.errstate(all="ignore"):
        directions = vectors / np.linalg.norm(vectors, axis=0)
    found: list[Surface] = []
    for switch in map(int, switches):
        cosines = [directions[:, min(surface)] @ directions[:, switch] for surface in found]
        twin = next((i for i, cosine in enumerate(cosines) if abs(cosine) > 1 - 1e-8), None)
        if twin is None:
            found.append({switch: False})
        else:
            found[twin][switch] = bool(cosines[twin] < 0)
    return found


def mixture(
    dynamics: Dynamics,
    state: np.ndarray,
    time: float,
    *,
    near: float | np.ndarray,
    resting: bool,
) -> Mixture:
    """The surfaces within `near` across which the flow jumps, mixed to slide or to rest."""
    here = dynamics.survey(state, time)
    with np.errstate(invalid="ignore"):
        close = (np.abs(here.guards) <= near * here.scales) & (here.scales > 0)
    close &= np.isfinite(here.scales)
    if not close.any():
        return unmixed(dynamics)
    normals = _normals(dynamics, state, time)
    surfaces = merge_parallel(np.flatnonzero(close), normals[:-1])[:_MOST_SURFACES]
    movable = dynamics.movable(state)
    gross = np.where(movable, here.turnover, 0) + 1e-300

    def rates(modes: np.ndarray) -> np.ndarray:
        return np.where(movable, dynamics.survey(state, time, modes).rates, 0)

    sides = (rates(corners(dynamics, surfaces)) / gross).reshape(*[2] * len(surfaces), -1)
    jumps = [np.abs(np.diff(sides, axis=axis)).max() for axis in range(len(surfaces))]
    surfaces = [each for each, jump in zip(surfaces, jumps, strict=True) if jump > _NO_JUMP]
    modes = corners(dynamics, surfaces)
    across = normals[:, [min(surface) for surface in surfaces]]
    unwanted = rates(modes) / gross if resting else rates(modes) @ across[:-1] + across[-1]
    return Mixture(surfaces, modes, _cancel(unwanted, len(surfaces)))


def _normals(dynamics: Dynamics, state: np.ndarray, time: float) -> np.ndarray:
    """The guards' slopes in each log density, each lagging trait, and the time."""
    steps = np.append(np.full(dynamics.width, _STEP), _STEP / dynamics.fastest_rate(state, time))
    moves = np.diag(steps)
    ahead, behind = (
        dynamics.survey(dynamics.plain(dynamics.logs(state) + m[:, :-1]), time + m[:, -1]).guards
        for m in (moves, -moves)
    )
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(ahead - behind) / (2 * steps[:, None])


def _cancel(unwanted: np.ndarray, count: int) -> np.ndarray:
    """The fractions that bring the mix of the corners' rows closest to zero."""
    fractions, own = np.full(count, 0.5), np.eye(count, dtype=bool)
    unwanted = np.nan_to_num(unwanted)
    for _ in range(30 if count > 1 else count):
        above, below = (corner_weights(np.where(own, side, fractions)) for side in (1.0, 0.0))
        response = ((above - below) @ unwanted).T
        step = np.linalg.lstsq(response, corner_weights(fractions) @ unwanted, rcond=1e-10)[0]
        fractions = np.clip(fractions - step, 0, 1)
        if np.abs(step).max() < 1e-13:
            break
    return fractions
