"""A path of the mean field cut into short cells, over which rates can be averaged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abm.theory.dynamics.motion import Motion
from abm.theory.dynamics.surfaces import Mixture, mixture, unmixed

_MOST_SWITCHING_CELLS = 3000
_CELLS_PER_KNOT = 4
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
_ON_SURFACE = (1e-7, 1e-4)  # as the solver slides, and as it crosses to and fro in small steps


@dataclass(frozen=True)
class CellTrajectory:
    """Each cell has a row for its middle, or one for each corner if it slides on surfaces.

    `first` gives each cell's first row. It is `blurred` if it slides along a switch that is hidden
    in a numerical best response, so that the mix is unknown.
    """

    widths: np.ndarray
    first: np.ndarray
    states: np.ndarray
    times: np.ndarray
    modes: np.ndarray
    weights: np.ndarray
    blurred: bool = False

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        if len(self.first) == len(values):
            return values
        return np.add.reduceat(values * self.weights[:, None], self.first)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.widths @ self.by_cell(values) / self.widths.sum()


def trajectory_through(
    widths: np.ndarray,
    states: np.ndarray,
    times: np.ndarray,
    mixtures: Sequence[Mixture],
    blurred: bool = False,
) -> CellTrajectory:
    rows = np.array([len(each.weights) for each in mixtures])
    return CellTrajectory(
        widths=widths,
        first=np.cumsum(rows) - rows,
        states=np.repeat(states, rows, axis=0),
        times=np.repeat(times, rows),
        modes=np.vstack([each.modes for each in mixtures]),
        weights=np.concatenate([each.weights for each in mixtures]),
        blurred=blurred,
    )


def trace(
    motion: Motion, logs: np.ndarray, start: float, span: float, cells: int
) -> CellTrajectory:
    """The course from `logs` at `start`, in about that many cells, none straddling a switch."""
    dynamics = motion.dynamics
    preview = motion.run(logs, start, np.array([start + span]))
    if preview.switched:
        cells = min(cells, _MOST_SWITCHING_CELLS)
    edges = np.linspace(start, start + span, cells + 1)
    edges = np.union1d(edges, preview.crossings[:_MOST_SWITCHING_CELLS])
    widths, middles = _cells(edges, dynamics.timing.knots(start, start + span))
    path = motion.run(logs, start, middles)
    states = dynamics.plain(path.states)
    present = states[:, : dynamics.populations]
    present[(present == 0) & (path.states[:, : dynamics.populations] > -np.inf)] = 1e-300
    mixtures = [unmixed(dynamics)] * len(middles)
    near = _ON_SURFACE[bool(path.notes)]
    for cell in np.flatnonzero(path.sliding):
        mixtures[cell] = mixture(dynamics, states[cell], middles[cell], near=near, resting=False)
    blurred = motion.flow.field.searches and bool(path.notes) and bool(path.sliding.any())
    return trajectory_through(widths, states, middles, mixtures, blurred)


def _cells(edges: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widths, and the times to read the rates at."""
    if not len(knots):
        return np.diff(edges), 0.5 * (edges[:-1] + edges[1:])
    finer = np.arange((len(knots) - 1) * _CELLS_PER_KNOT + 1) / _CELLS_PER_KNOT
    edges = np.union1d(edges, np.interp(finer, np.arange(len(knots)), knots))
    # Knots are uneven, which spoils the midpoint rule. Gauss's two points each take half a cell.
    widths = np.diff(edges)
    return np.repeat(widths / 2, 2), np.ravel(edges[:-1, None] + widths[:, None] * _GAUSS)
