"""The canonical equation (Dieckmann and Law 1996), in the scenario's own time and size.

A trait moves at half its mutations' chance and variance, times size, supply and gradient.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.integrate import LSODA

from abm.model.mutation import chance_and_sd
from abm.theory.evolution.community import ACCURACY, Community
from abm.theory.evolution.landscape import Landscape
from abm.theory.prediction import Prediction

_FINEST, _COARSEST = 1e-8, 1e-3
_MOST_EVALUATIONS, _MOST_PURSUITS = 10_000, 600
_SHORTEST = 1e-7  # of the run


class _GapError(Exception):
    """The path has left the points that have a community. The message says why."""


def speeds(community: Community) -> np.ndarray:
    """For each trait, how fast it moves for each unit of the gradient."""
    spec, genes = community.dynamics.spec, community.twins.genes
    found = np.zeros(len(genes))
    for lineage in community.lineages:
        for population, supply in zip(lineage.populations, lineage.supply(), strict=True):
            mutation = spec.species[spec.populations[population].species].mutation
            for n in lineage.genes:
                if population in genes[n].carriers and genes[n].trait in mutation:
                    key = population, genes[n].trait
                    chance, sd = chance_and_sd(spec, key, community.dynamics.inputs)
                    step = sd / (genes[n].high - genes[n].low)
                    found[n] += chance * step**2 * spec.size * supply / 2
    return found


def path(
    landscape: Landscape, start: Community, times: np.ndarray, begin: float
) -> Prediction[np.ndarray]:
    """The point at each time, and NaN from where it cannot be followed, with the reason."""
    here, evaluations, pursuits = start, 0, landscape.pursuits

    def motion(_: float, point: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        community = landscape.at(point, here)
        if community is None:
            raise _GapError(landscape.gaps[(np.clip(point, 0, 1) + 0.0).tobytes()])
        return np.where(community.pinned, 0, speeds(community) * community.selection)

    points = np.full((len(times), len(start.point)), np.nan)
    points[times <= begin] = start.point
    time, end, longest, solver, tolerance = begin, times[-1], math.inf, None, 0.0
    while time < end:
        # The gradient is only as smooth as the attractor is well known.
        wanted = float(np.clip(10 * ACCURACY[here.kind], _FINEST, _COARSEST))
        if solver is None or wanted > tolerance:
            tolerance = max(wanted, tolerance)
            stop = min(end, time + longest)
            solver = LSODA(motion, time, here.point, stop, rtol=tolerance, atol=tolerance)
        try:
            solver.step()
            if solver.status == "failed":
                raise _GapError("selection changes abruptly")
            motion(solver.t, solver.y)
        except _GapError as reason:
            # The step may only have overshot, so close in on the gap.
            longest, solver = min(longest, end - time) / 4, None
            if longest < _SHORTEST * (end - begin):
                return Prediction(points, _ends(time, str(reason)))
            continue
        passed = (times > time) & (times <= solver.t)
        points[passed] = np.clip(solver.dense_output()(times[passed]).T, 0, 1)
        time, here = solver.t, landscape.at(solver.y) or here
        if solver.status == "finished":
            longest, solver = 2 * longest, None
        spent = evaluations > _MOST_EVALUATIONS or landscape.pursuits > pursuits + _MOST_PURSUITS
        if spent and time < end:
            return Prediction(points, _ends(time, "it becomes too costly to follow"))
    return Prediction(points)


def _ends(time: float, reason: str) -> str:
    return f"The canonical path has no values after t = {time:.6g}, where {reason}."
