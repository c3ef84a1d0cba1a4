"""What entries and interventions do to a distribution over counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from abm.engines.rehearsal.schedule import Interval
from abm.model.spec import SURVIVE
from abm.theory.stochastic.master_solvers import NEGLIGIBLE, Budget
from abm.theory.stochastic.master_space import MOST_STATES, too_large

_COST_PER_TERM = 30
_MOST_CELLS = 20_000_000


def changed(
    interval: Interval,
    states: np.ndarray,
    chances: np.ndarray,
    founders: np.ndarray,
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:
    """The states after the interval's changes, and their chances. A state may be listed twice."""
    states = states.copy()
    for change in interval.changes:
        if change.verb == SURVIVE and 0 < change.chance < 1:
            states, chances = _thinned(states, chances, change.population, change.chance, budget)
        else:
            replace(interval, changes=(change,)).apply(states, founders=founders)
    return states, chances


def _thinned(
    states: np.ndarray, chances: np.ndarray, population: int, kept: float, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Each count becomes binomial, among the states that agree in all the other counts."""
    counts = states[:, population].astype(np.int64)
    rest, row = np.unique(states * (np.arange(states.shape[1]) != population), False, True, axis=0)
    most = int(counts.max())
    if len(rest) * most > _MOST_CELLS:
        raise too_large()
    before = sparse.csc_array((chances, (row.ravel(), counts)))
    after, factorials = np.zeros(before.shape), special.gammaln(np.arange(most + 1) + 1)
    for count in np.unique(counts):
        reach = 40 * np.sqrt(count * kept * (1 - kept)) + 200  # all beyond is negligible
        k = np.arange(max(int(count * kept - reach), 0), min(int(count * kept + reach), count) + 1)
        own = slice(*before.indptr[count : count + 2])
        budget.spend(len(k) * (_COST_PER_TERM + 3 * (own.stop - own.start)) + 2e4)
        logs = factorials[count] - factorials[k] - factorials[count - k]
        logs += k * np.log(kept) + (count - k) * np.log1p(-kept)
        after[before.indices[own], k[0] : k[-1] + 1] += np.outer(before.data[own], np.exp(logs))
    rows, survivors = np.nonzero(after > NEGLIGIBLE)
    if len(rows) > MOST_STATES:
        raise too_large()
    states = rest[rows]
    states[:, population] = survivors
    return states, after[rows, survivors]
