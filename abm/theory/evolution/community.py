"""The residents with one set of traits, on their attractor, and how rare mutants fare there."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.linalg import expm

from abm.theory.attractors.attractor import CYCLE, EQUILIBRIUM, IRREGULAR
from abm.theory.dynamics.cells import CellTrajectory
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lineages import Lineages, growth_rate, lineages
from abm.theory.evolution.differences import slope
from abm.theory.evolution.twins import Twins

ACCURACY = {EQUILIBRIUM: 1e-11, CYCLE: 2e-6, IRREGULAR: 1e-3}
"""Of an average over the attractor, beside the gross rates."""

_NEUTRAL = 1e-9
_ROUNDING = {True: 1e-15, False: 1e-10}  # without and with numerical best responses
_MOST_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Community:
    """`state` is a point of the attractor. Every evolving lineage is alive on it."""

    twins: Twins = field(repr=False)
    point: np.ndarray
    dynamics: Dynamics = field(repr=False)
    kind: str
    state: np.ndarray
    trajectory: CellTrajectory = field(repr=False)

    @cached_property
    def lineages(self) -> list[Lineage]:
        return [Lineage(self, number) for number in range(len(self.twins.twins))]

    @cached_property
    def _gradient(self) -> np.ndarray:
        found = np.zeros((2, len(self.point)))
        for lineage in self.lineages:
            for gene in lineage.genes:
                found[:, gene] = lineage.gradient(gene)
        return found

    @property
    def gradient(self) -> np.ndarray:
        """The slope of invasion fitness in each of the mutant's traits: the selection gradient."""
        return self._gradient[0]

    @property
    def error(self) -> np.ndarray:
        return self._gradient[1]

    @property
    def selection(self) -> np.ndarray:
        """The gradient, with 0 for what is within its error."""
        return np.where(np.abs(self.gradient) <= self.error, 0, self.gradient)

    @property
    def pinned(self) -> np.ndarray:
        """The traits that selection pushes against an end of their range."""
        return np.where(
            self.point == 1, self.selection > 0, (self.point == 0) & (self.selection < 0)
        )


class Lineage:
    """One lineage's mutants in a community. Mutants are points, of which its `genes` count."""

    def __init__(self, community: Community, number: int) -> None:
        twins, dynamics, trajectory = community.twins, community.dynamics, community.trajectory
        self.point, self.genes = community.point, twins.owned[number]
        self.populations, self.twins = twins.originals[number], twins.twins[number]
        self._projections = partial(twins.projections, dynamics, trajectory, number)
        self._lives: Lineages = lineages(dynamics, self.twins, trajectory)
        self._shares = trajectory.widths / trajectory.widths.sum()
        self._densities = trajectory.by_cell(trajectory.states)[:, self.populations]
        self._values = _reproductive_values(self._lives, self._densities)
        gross = self._lives.turnover(np.arange(len(self.twins))) + np.abs(self._lives.means).max()
        self._rounding = gross * _ROUNDING[dynamics.tolerance <= _NEUTRAL]
        self._error = gross * ACCURACY[community.kind]
        self.zero = max(self._error, gross * dynamics.tolerance)
        """A fitness within this of 0 is neutral."""

    def fitness(self, mutants: np.ndarray, cells: int | None = None) -> np.ndarray:
        """NaN where a rate is undefined. For a rough value, limit the `cells` of a cycle."""
        widths, rates = self._lives.widths, []
        cuts = np.arange(0, len(widths), -(-len(widths) // (cells or len(widths))))
        merged, mutants = np.add.reduceat(widths, cuts), np.vstack([self.point, mutants])
        blocks = 1 + len(mutants) * self._lives.means.size // _MOST_CELLS_AT_ONCE
        for some in np.array_split(mutants, min(blocks, len(mutants))):
            means = np.add.reduceat(self._projections(some) * widths[:, None, None], cuts, axis=1)
            for each in means / merged[:, None, None]:
                rates.append(growth_rate(each, merged) if np.isfinite(each).all() else np.nan)
        return np.array(rates[1:]) - rates[0]  # the resident's own is 0, but for errors they share

    def gradient(self, gene: int) -> tuple[float, float]:
        """With its error. To first order, mutants have the residents' stages and values."""
        weights = np.einsum("c,ci,cj->cij", self._shares, self._values, self._densities)

        def gain(mutants: np.ndarray) -> np.ndarray:
            return (self._projections(mutants) * weights).reshape(len(mutants), -1).sum(axis=1)

        value, error = slope(gain, self.point, np.eye(len(self.point))[gene], 1, self._rounding)
        return value, error + self._error

    def curvature(self, genes: list[int]) -> float:
        """The largest eigenvalue of fitness's Hessian in these traits, and 0 within its error."""
        axes, hessian = np.eye(len(self.point))[genes], np.zeros((len(genes), len(genes)))
        inward, error = np.where(self.point[genes] > 0.5, -1, 1), self.zero
        rounding = self._rounding * len(self._shares) ** 0.5
        for i in range(len(genes)):
            for j in range(i, -1, -1):
                direction = inward[i] * axes[i] + (i != j) * inward[j] * axes[j]
                value, rough = slope(self.fitness, self.point, direction, 2, rounding)
                hessian[i, j] = value if i == j else (value - hessian[i, i] - hessian[j, j]) / 2
                error += rough
        if not np.isfinite(hessian).all():
            return np.nan
        largest = float(np.linalg.eigvalsh(hessian)[-1])  # which `inward` does not change
        return 0.0 if abs(largest) <= error else largest

    def supply(self) -> np.ndarray:
        """By population: its births times their chance to establish, per unit of fitness.

        That chance is twice a newborn's reproductive value over the variance with which events
        change the lineage's value (Durinx, Metz and Meszéna 2008). It is 1 / birth rate for plain
        births and deaths, which leaves the density here.
        """
        lives, values = self._lives, self._values
        events = lives.rates * self._densities[:, lives.focal]
        newborn = np.where(lives.into >= 0, values[:, lives.into], 0)
        odd = lives.litters % 1
        jumps = (values @ lives.change.T + lives.litters * newborn) ** 2
        variance = self._shares @ (events * (jumps + odd * (1 - odd) * newborn**2)).sum(axis=1)
        births = self._shares @ (events * lives.litters * newborn)
        return 2 * births @ (lives.into[:, None] == np.arange(len(self.twins))) / (variance or 1)


def _reproductive_values(lives: Lineages, densities: np.ndarray) -> np.ndarray:
    """By cell and type, what an individual adds to a far future in which all together make 1."""
    means, types = lives.means, densities.shape[1]
    if types == 1:
        return 1 / densities
    if len(means) == 1:
        # In shares of value, the equations are as well scaled for rare stages as for common ones.
        units = np.where(densities[0] > 0, densities[0], densities.max())
        matrix = (means[0] * units / units[:, None]).T
        matrix = np.vstack([matrix / (np.abs(matrix).max() or 1), densities > 0])
        return np.linalg.lstsq(matrix, np.eye(types + 1)[-1], rcond=None)[0][None] / units
    halves = expm(means * lives.widths[:, None, None] / 2)
    lap = np.eye(types)
    for half in halves:
        lap = half @ half @ lap
        lap /= np.abs(lap).max()
    roots, vectors = np.linalg.eig(lap.T)
    value, values = np.abs(vectors[:, roots.real.argmax()]), np.empty_like(densities)
    for cell in reversed(range(len(halves))):
        value = value @ halves[cell]
        values[cell] = value / (value @ densities[cell])
        value = values[cell] @ halves[cell]
    return values
