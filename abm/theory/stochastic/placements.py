"""The chances of where founders land, in a scenario that is written out site by site."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from abm.model.space.written_out import Scatter, scattered
from abm.model.spec import Spec
from abm.theory.stochastic.master_space import too_large

_MOST_STARTS = 20_000


def starts(spec: Spec, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every way to start and its chance, from equally likely rows of the other founders' counts."""
    chances = np.full(len(counts), 1 / len(counts))
    for founders in scattered(spec):
        ways = math.comb(founders.count + len(founders.members) - 1, founders.count)
        if ways * len(counts) > _MOST_STARTS or founders.count > _MOST_STARTS**0.5:
            raise too_large()
        counts = counts.copy()
        counts[:, founders.members] = 0
        for _ in range(founders.count):
            counts, chances = _with_one_more(founders, counts, chances)
        if founders.replaced:  # the schedule makes room for the declared numbers, not for these
            room = [spec.populations[index].start.count for index in founders.members]
            counts[:, founders.replaced] += room - counts[:, founders.members]
    return counts, chances


def _with_one_more(
    founders: Scatter, counts: np.ndarray, chances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    found: dict[tuple[float, ...], float] = defaultdict(float)
    for row, chance in zip(counts, chances, strict=True):
        free = np.zeros(len(founders.members))
        if founders.replaced:
            free = np.maximum(row[founders.replaced] - row[founders.members], 0)
        free += not free.any()
        for site in np.flatnonzero(free):
            after = row.copy()
            after[founders.members[site]] += 1
            found[tuple(after)] += chance * free[site] / free.sum()
    return np.array([*found]), np.array([*found.values()])


def covariance_of_entries(spec: Spec, time: float) -> np.ndarray:
    """Of the counts of those who enter then, and of those whom they replace."""
    found = np.zeros((len(spec.populations),) * 2)
    for each in scattered(spec):
        if spec.populations[each.members.start].enters == time:
            among = each.count * (np.diag(each.shares) - np.outer(each.shares, each.shares))
            moves = np.eye(len(found))[:, each.members]
            if each.replaced:
                places = sum(spec.populations[index].start.count for index in each.replaced)
                among *= (places - each.count) / max(places - 1, 1)
                moves -= np.eye(len(found))[:, each.replaced]
            found += moves @ among @ moves.T
    return found
