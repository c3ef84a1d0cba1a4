"""A singular strategy's kind (Geritz et al. 1998), and whether any mutant beats it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from abm.theory.attractors.attractor import EQUILIBRIUM, follow
from abm.theory.evolution.community import Community, Lineage
from abm.theory.evolution.landscape import Landscape
from abm.theory.evolution.search import grid, jacobian
from abm.theory.invasion.second_order import INVADABLE, RESISTS, invasion
from abm.theory.prediction import Prediction

_KINDS = {
    (True, True): "css",
    (True, False): "branching",
    (False, True): "garden-of-eden",
    (False, False): "repeller",
}
"""By whether it attracts, and whether it resists mutants close by."""

_MUTANTS, _MUTANTS_ON_A_CYCLE, _ZOOMED, _ZOOMS, _PEAKS = 2001, 201, 27, 8, 3
_DISTINCT = 0.02
_NEUTRALS, _MOST_TEAMS = 8, 64


@dataclass(frozen=True)
class Singular:
    """`attracts` is convergence stability under the canonical equation, None if undecided."""

    community: Community
    kind: str
    attracts: bool | None
    unbeatable: bool | None
    notes: list[str]


def classify(landscape: Landscape, community: Community, speeds: np.ndarray | None) -> Singular:
    """`speeds` turn the gradient into the traits' motion. Without them all are alike."""
    free = ~community.pinned
    curvatures = [
        each.curvature(genes) if (genes := [n for n in each.genes if free[n]]) else -np.inf
        for each in community.lineages
    ]
    curvature = np.nan_to_num(curvatures, nan=0).max()
    slopes = jacobian(landscape, community)[np.ix_(free, free)]
    attracts = _attracts(slopes if speeds is None else speeds[free, None] * slopes)
    notes = []
    if attracts is None:
        notes.append("the first order does not decide whether it attracts")
    elif speeds is None and _depends_on_speeds(slopes, attracts):
        notes.append(
            "whether it attracts may depend on how fast each trait evolves. Without a mutation "
            "for each, all are taken to cross their ranges alike"
        )
    beaten = Prediction(True) if curvature > 0 else _beaten(community, curvatures)
    return Singular(
        community,
        kind="neutral" if curvature == 0 else _KINDS[bool(attracts), bool(curvature < 0)],
        attracts=attracts,
        unbeatable=None if beaten.value is None else not beaten.value,
        notes=[*notes, *filter(None, [beaten.note])],
    )


def _attracts(motion: np.ndarray) -> bool | None:
    if not motion.size:
        return True
    rates = np.linalg.eigvals(motion)
    leading = rates[rates.real.argmax()]
    zero = 1e-6 * max(abs(leading), np.abs(motion).max(axis=1).min())
    return None if abs(leading.real) <= zero else bool(leading.real < 0)


def _depends_on_speeds(slopes: np.ndarray, attracts: bool) -> bool:
    if len(slopes) < 2 or np.linalg.det(-slopes) < 0:
        return False
    if len(slopes) == 2:
        return bool(slopes[0, 0] * slopes[1, 1] < 0)
    return not attracts or bool(np.linalg.eigvalsh(slopes + slopes.T).max() >= 0)


def _beaten(community: Community, curvatures: list[float]) -> Prediction[bool]:
    neutrals, undefined = [], False
    for lineage, curvature in zip(community.lineages, curvatures, strict=True):
        mutants, fitness = _survey(lineage, community.kind == EQUILIBRIUM)
        if (fitness > lineage.zero).any():
            return Prediction(True)
        undefined |= bool(np.isnan(fitness).any())
        apart = np.abs(mutants - community.point).max(axis=1)
        # Close to a peak all mutants seem neutral, but there its curvature has decided.
        level = mutants[(fitness >= -lineage.zero) & (apart > _DISTINCT)]
        if curvature < 0 and len(level):
            level = level[lineage.fitness((level + community.point) / 2) < -lineage.zero]
        if len(level):
            neutrals.append((lineage, np.unique(level, axis=0)))
    beaten = _second_order(community, neutrals) if neutrals else Prediction(False)
    if undefined and not beaten.value:
        return Prediction(
            None,
            "some mutants in the range have undefined rates, so it is not known to be unbeatable",
        )
    return beaten


def _survey(lineage: Lineage, cheap: bool) -> tuple[np.ndarray, np.ndarray]:
    """Mutants all over the range, then ever closer around the best, and their fitness."""
    genes, count = lineage.genes, _MUTANTS if cheap else _MUTANTS_ON_A_CYCLE

    def placed(shares: np.ndarray) -> np.ndarray:
        mutants = np.tile(lineage.point, (len(shares), 1))
        mutants[:, genes] = np.clip(shares, 0, 1)
        return mutants

    mutants = [placed(grid(len(genes), count))]
    fitness = [lineage.fitness(mutants[0])]
    spacing, left = count ** (-1 / len(genes)), np.nan_to_num(fitness[0], nan=-np.inf)
    for _ in range(_PEAKS):
        best = mutants[0][left.argmax()]
        left[np.abs(mutants[0] - best).max(axis=1) < 3 * spacing] = -np.inf
        for zoom in range(_ZOOMS if cheap else 2):
            around = spacing / 2**zoom * (2 * grid(len(genes), _ZOOMED if cheap else 9) - 1)
            tried = placed(best[genes] + around)
            values = lineage.fitness(tried)
            top = np.nan_to_num(values, nan=-np.inf).argmax()
            best, value = tried[top], values[top]
        mutants.append(best[None])
        fitness.append(np.array([value]))
    return np.vstack(mutants), np.concatenate(fitness)


def _second_order(
    community: Community, neutrals: list[tuple[Lineage, np.ndarray]]
) -> Prediction[bool]:
    """Neutral mutants of all lineages together, as Cressman and Garay (2009) test them."""
    twins = [twin for lineage, _ in neutrals for twin in lineage.twins]
    attractor = follow(community.dynamics, community.dynamics.logs(community.state))
    each = int(np.clip(_MOST_TEAMS ** (1 / len(neutrals)) + 1e-9, 2, _NEUTRALS))
    choices = [
        some[np.unique(np.linspace(0, len(some) - 1, each).astype(int))] for _, some in neutrals
    ]
    undecided = ""
    for team in itertools.islice(itertools.product(*choices), _MOST_TEAMS):
        mutant = community.point.copy()
        for (lineage, _), member in zip(neutrals, team, strict=True):
            mutant[lineage.genes] = member[lineage.genes]
        found = invasion(community.twins.dynamics(community.point, mutant), twins, attractor)
        if found.verdict == INVADABLE:
            return Prediction(True, "mutants that are neutral when rare invade at second order")
        if found.verdict != RESISTS:
            undecided = " ".join(dict.fromkeys(filter(None, found.notes))).rstrip(".")
    if undecided:
        return Prediction(None, f"some mutants are neutral when rare. {undecided}")
    return Prediction(False, "mutants that are neutral when rare are resisted at second order")
