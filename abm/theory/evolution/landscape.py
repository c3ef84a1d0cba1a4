"""The community at any point, each found from the nearest that is known, as evolution would."""

from __future__ import annotations

import numpy as np

from abm.errors import SimulationError
from abm.theory.attractors.attractor import EQUILIBRIUM, UNBOUNDED, Attractor, follow
from abm.theory.attractors.eigenvalues import Equilibrium, distance, linearise
from abm.theory.dynamics.conservation import conserved
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lineages import lineages
from abm.theory.dynamics.newton import rest_points
from abm.theory.dynamics.surfaces import unmixed
from abm.theory.evolution.community import Community
from abm.theory.evolution.twins import Twins
from abm.theory.invasion.fitness import obstacle

_FEW = 1e-3
_INSIDE = 1e-8  # of the ranges
_NEIGHBOURS = 0.2  # of the ranges
_NEAR = 1.0  # in a log density. A farther equilibrium may not be the one that the flow reaches


class Landscape:
    """`gaps` says why points have no community, and `pursuits` counts the costly ones."""

    def __init__(self, twins: Twins) -> None:
        self.twins, self.dimensions = twins, len(twins.genes)
        self.gaps: dict[bytes, str] = {}
        self.pursuits = 0
        self._known: dict[bytes, Community | None] = {}
        self.found: list[Community] = []

    def at(self, point: np.ndarray, near: Community | None = None) -> Community | None:
        point = np.clip(point, 0, 1) + 0.0
        if (key := point.tobytes()) not in self._known:
            if near is None and self.found:
                apart = np.array([each.point for each in self.found]) - point
                near = self.found[int((apart**2).sum(axis=1).argmin())]
            with np.errstate(all="ignore"):
                settled = self._settle(point, near)
            if isinstance(settled, str):
                self._known[key], self.gaps[key] = None, settled
            else:
                self._known[key] = settled
                self.found.append(settled)
        return self._known[key]

    def _settle(self, point: np.ndarray, near: Community | None) -> Community | str:
        # With no movement at all, sites fall apart and selection jumps. Its limit is what counts.
        inside = np.clip(point, _INSIDE, 1 - _INSIDE) if self.twins.spec.origin else point
        dynamics = self.twins.dynamics(inside)
        start = dynamics.start()
        if near and np.abs(near.point - point).max() > _NEIGHBOURS:
            near = None
        if near and near.kind == EQUILIBRIUM and (rest := _continued(dynamics, start, near)):
            return self._usable(point, dynamics, EQUILIBRIUM, rest)
        if near:
            revived = np.where(near.state > 0, near.state, _FEW * start)
            start = conserved(dynamics, start).restored(revived)
        try:
            return self._pursued(point, dynamics, start)
        except SimulationError as error:
            return f"the mean field fails ({str(error).rstrip('.')})"

    def _pursued(self, point: np.ndarray, dynamics: Dynamics, start: np.ndarray) -> Community | str:
        attractor = follow(dynamics, dynamics.logs(start))
        if attractor.kind == UNBOUNDED:
            return "the residents grow without bound"
        self.pursuits += attractor.kind != EQUILIBRIUM
        for originals, twins in zip(self.twins.originals, self.twins.twins, strict=True):
            if not attractor.trajectory.states[:, originals].any(axis=1).all():
                return f"{dynamics.spec.names[originals[0]]} dies out"
            lives = lineages(dynamics, twins, attractor.trajectory)
            if reason := obstacle(dynamics, twins, attractor, lives):
                return reason
        return self._usable(point, dynamics, attractor.kind, attractor)

    def _usable(
        self, point: np.ndarray, dynamics: Dynamics, kind: str, on: Attractor | Equilibrium
    ) -> Community | str:
        state = on.state if isinstance(on, Equilibrium) else dynamics.plain(on.logs)
        community = Community(self.twins, point, dynamics, kind, state, on.trajectory)
        try:
            defined = bool(np.isfinite(community.gradient).all())
        except np.linalg.LinAlgError:
            defined = False
        return community if defined else "mutants' rates are undefined"


def _continued(dynamics: Dynamics, start: np.ndarray, near: Community) -> Equilibrium | None:
    """The stable equilibrium close to a neighbour's, if there is one."""
    totals = conserved(dynamics, start)
    (state,) = rest_points(dynamics, near.state[None], unmixed(dynamics), 12, totals)
    if not distance(dynamics, state, near.state) < _NEAR:
        return None
    rest = linearise(dynamics, state, totals)
    return rest if rest.at_rest() and rest.stable(totals.among) else None
