"""Carry probability through a space without subtracting, so that tiny chances keep their digits.

A distribution lists the chance of each state, then what has gone into each way out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from abm.codegen.loops.jit import compiled
from abm.theory.stochastic.master_space import (
    OUTSIDE,
    WAITED,
    WANTED,
    DeclinedError,
    Space,
    too_large,
)

NEGLIGIBLE = 1e-290
"""Smaller chances count as zero, since the processor is slow on numbers that underflow."""

_CHEAP = 1e8
_MOST_TICKS = 2_000_000
_MOST_BAND_CELLS = 25_000_000
_FEWEST_STAGES = 48
_SETTLED = 1e-7


@dataclass
class Budget:
    """What may still be spent on one question, in units of about a nanosecond."""

    left: float = 3e9

    def spend(self, cost: float) -> None:
        if cost > self.left:
            raise too_large()
        self.left -= cost


class _Band:
    """The states in an order that keeps the rates near the diagonal."""

    def __init__(self, space: Space) -> None:
        self.space, self._rates = space, space.rates.tocoo()
        spans = np.argsort(np.ptp(space.states, axis=0))
        orders = np.lexsort(space.states.T[spans]), csgraph.reverse_cuthill_mckee(space.rates)
        self._place = min(map(np.argsort, orders), key=self._reach_of)
        self._order, self._reach = np.argsort(self._place), self._reach_of(self._place)

    def cost(self, solutions: float) -> float:
        """Of factoring once, and solving so many times."""
        size = len(self._place)
        cells = size * (2 * self._reach + 1)
        solving = 0.7 * cells + 30 * size + 2e4
        factoring = cells * (0.12 * self._reach + 4)
        return factoring + solutions * solving if cells < _MOST_BAND_CELLS else np.inf

    def _reach_of(self, place: np.ndarray) -> int:
        return int(np.abs(place[self._rates.row] - place[self._rates.col]).max(initial=0))

    def factor(self, ending: float) -> None:
        """Prepare for a process that also ends at that rate in every state."""
        rows, columns = self._place[self._rates.row], self._place[self._rates.col]
        self._band = np.zeros((len(self._place), 2 * self._reach + 1))
        self._band[rows, self._reach + columns - rows] = self._rates.data
        _eliminate(self._band, self.space.leaving[self._order] + ending)

    def occupancy(self, probabilities: np.ndarray) -> np.ndarray:
        """The expected time in each state, from these starting chances."""
        times = probabilities[self._order]
        _substitute(self._band, times)
        return times[self._place]


def finish(space: Space, distribution: np.ndarray, budget: Budget) -> np.ndarray:
    """The distribution when all of it has left the space."""
    size = len(space.states)
    if size == 0:
        return distribution
    band = _Band(space)
    budget.spend(band.cost(1))
    band.factor(0.0)
    times = band.occupancy(distribution[:size])
    if not times.sum() < 1 / NEGLIGIBLE:
        raise DeclinedError("The mean time is infinite, or too long to be represented.")
    return np.concatenate([np.zeros(size), distribution[size:] + times @ space.exits])


def evolve(
    space: Space,
    distribution: np.ndarray,
    duration: float,
    budget: Budget,
    *,
    last: bool,
    waits: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The distribution that much later, and an estimate of each entry's error.

    Unless this is the `last` stretch of a run, the states' own chances must be accurate too.
    WAITED is filled in if `waits` are wanted.
    """
    if duration > 1 / NEGLIGIBLE:
        raise DeclinedError("The run is too long beside its rates for the master equation.")
    if len(space.states) == 0 or duration < NEGLIGIBLE:
        return distribution, np.zeros_like(distribution)
    outflow = space.rates.sum(axis=1) + space.leaving
    fastest_rate = max(1.01 * outflow.max(), 1 / duration)
    ticks = fastest_rate * duration + 40 * math.sqrt(fastest_rate * duration) + 200
    ticking_cost = ticks * (space.rates.nnz + 5 * len(distribution))
    ticking_cost = ticking_cost if ticks < _MOST_TICKS else np.inf
    if ticking_cost > _CHEAP:
        band, stages, found = _Band(space), _FEWEST_STAGES, None
        while (cost := band.cost(1.4 * stages)) < min(budget.left, ticking_cost):
            budget.spend(cost)
            found = _by_stages(band, distribution, duration, stages, waits)
            gone, error = (each[len(space.states) :] for each in found)
            doubt = error[WANTED] + (0 if last else found[1][: len(space.states)].sum())
            if doubt <= max(_SETTLED * gone[WANTED], 0.1 * gone[OUTSIDE:].sum()):
                return found
            stages *= 4
        if found is not None and ticking_cost > budget.left:
            return found
    budget.spend(ticking_cost)
    later = _by_ticks(space, distribution, outflow, fastest_rate, duration, int(ticks))
    return later, np.zeros_like(later)


def _by_ticks(
    space: Space,
    distribution: np.ndarray,
    outflow: np.ndarray,
    fastest_rate: float,
    time: float,
    ticks: int,
) -> np.ndarray:
    """Uniformisation (Jensen 1953): a chain that moves at the ticks of a Poisson clock."""
    staying = sparse.diags_array(fastest_rate - outflow)
    gone = fastest_rate * sparse.eye_array(space.exits.shape[1])
    blocks = [[space.rates + staying, sparse.csr_array(space.exits)], [None, gone]]
    step = sparse.csr_array(sparse.block_array(blocks).T / fastest_rate)
    counts = np.arange(ticks)
    weights = np.exp(
        counts * math.log(fastest_rate * time) - fastest_rate * time - special.gammaln(counts + 1)
    )
    result, now = np.zeros_like(distribution), np.array([distribution, distribution])
    indices = step.indptr.astype(np.uint32), step.indices.astype(np.uint32)
    first = len(space.states)
    waited = _tick(*indices, step.data, weights / weights.sum(), now, result, first + WANTED)
    result[first + WAITED] = time * waited
    return result


def _by_stages(
    band: _Band, distribution: np.ndarray, duration: float, stages: int, waits: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For any duration: solve after sums of exponential times, and extrapolate to a fixed one."""
    size, rate = len(band.space.states), stages / duration
    counts = [stages + k * round(0.6 * math.sqrt(stages)) for k in range(-4, 5)]
    band.factor(rate)
    probabilities, gone, kept = distribution[:size], distribution[size:], []
    aged = np.zeros(size)  # each state's chance, times how long it has taken
    for count in range(1, counts[-1] + 1):
        times = band.occupancy(probabilities)
        probabilities, gone = rate * times, gone + times @ band.space.exits
        if waits:
            ages = band.occupancy(aged + times)
            aged = rate * ages
            gone[WAITED] += ages @ band.space.exits[:, WANTED]
        if count in counts:
            kept.append(np.concatenate([probabilities, gone]))
    fine = _extrapolation(counts, stages) @ kept
    coarse = _extrapolation(counts[1:-1], stages) @ kept[1:-1]
    return np.maximum(fine, 0), np.abs(fine - coarse)


def _extrapolation(counts: list[int], stages: int) -> np.ndarray:
    """Weights that give sums of so many unit exponentials the moments of the number `stages`.

    The j-th moment of k is the rising factorial (k)_j, the basis here for Lagrange's polynomials.
    """
    weights = []
    for count in counts:
        terms = [Fraction(1)]
        for other in set(counts) - {count}:
            pairs = enumerate(zip([Fraction(0), *terms], [*terms, Fraction(0)], strict=True))
            terms = [
                Fraction(lower - (j + other) * same, count - other) for j, (lower, same) in pairs
            ]
        weights.append(float(sum(term * stages**j for j, term in enumerate(terms))))
    return np.array(weights)


@compiled
def _tick(
    first: np.ndarray,
    sources: np.ndarray,
    probabilities: np.ndarray,
    weights: np.ndarray,
    pair: np.ndarray,
    result: np.ndarray,
    wanted: int,
) -> float:
    """Gives the mean share of the time before `wanted` is entered, counting 0 if it is not.

    Of n ticks, the k-th comes at the share k / (n + 1) on average.
    """
    ticks_waited = waited = 0.0
    for tick in range(len(weights)):
        now, then = pair[tick & 1], pair[1 - (tick & 1)]
        weight = weights[tick] if weights[tick] > NEGLIGIBLE else 0.0
        for i in range(len(result)):
            arriving = 0.0
            for k in range(first[i], first[i + 1]):
                arriving += probabilities[k] * now[sources[k]]
            then[i] = arriving if arriving > NEGLIGIBLE else 0.0
            result[i] += weight * now[i]
        waited += weight * ticks_waited / (tick + 1)
        for k in range(first[wanted], first[wanted + 1]):
            if sources[k] != wanted:
                ticks_waited += (tick + 1) * probabilities[k] * now[sources[k]]
    return waited


@compiled
def _eliminate(band: np.ndarray, leaving: np.ndarray) -> None:
    """Elimination with each pivot found as a sum of rates (Grassmann, Taksar and Heyman 1985)."""
    size, reach = len(band), band.shape[1] // 2
    for k in range(size):
        onward, pivot = band[k, reach + 1 :], leaving[k]
        for j in range(reach):
            pivot += onward[j]
        band[k, reach] = pivot
        for below in range(1, min(reach + 1, size - k)):
            if band[k + below, reach - below] > NEGLIGIBLE:
                share = band[k + below, reach - below] / pivot
                leaving[k + below] += share * leaving[k]
                row = band[k + below, reach - below + 1 :]
                for j in range(reach):
                    row[j] += share * onward[j]


@compiled
def _substitute(band: np.ndarray, values: np.ndarray) -> None:
    size, reach = len(band), band.shape[1] // 2
    for k in range(size):
        if values[k] > NEGLIGIBLE:
            share, later, rates = values[k] / band[k, reach], values[k + 1 :], band[k, reach + 1 :]
            for j in range(min(reach, len(later))):
                later[j] += share * rates[j]
    for k in range(size - 1, -1, -1):
        time = values[k] = values[k] / band[k, reach] if values[k] > NEGLIGIBLE else 0.0
        span = min(reach, k)
        earlier, rates = values[k - span :], band[k, reach - span :]
        for j in range(span):
            earlier[j] += time * rates[j]
