"""What happens to individuals of populations so rare that they do not affect their world."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import expm

from abm.expressions.algebra import NotDifferentiableError, derivative
from abm.expressions.graph import ONE, ZERO, Expr, make
from abm.model.channels import effect, partners, total_rate
from abm.model.resolve import state
from abm.model.system import Reaction, System
from abm.theory.dynamics.cells import CellTrajectory
from abm.theory.dynamics.dynamics import Dynamics

RARE = 1e-100
"""Rates are read at this share of the usual density. Formulas often make zero a special case."""

UNBOUNDED = 1e15
"""A rate per head has no limit if, at RARE, it makes more events than this in a run."""

_ROWS_AT_ONCE = 2048
_ROUNDING = 1e-14


@dataclass(frozen=True)
class _Role:
    """A reaction as it befalls one individual of `focal`, at `rate` per head."""

    focal: int
    reaction: Reaction
    rate: Expr

    @property
    def coupled(self) -> bool:
        return "state" in self.rate.kinds | self.reaction.offspring.kinds


@dataclass(frozen=True)
class Lineages:
    """Events of a branching process whose types are the rare populations, in the order given.

    In cell c of the course, event e befalls a `focal[e]` at `rates[c, e]`. It changes the counts by
    `change[e]`, and adds on average `litters[c, e]` newborns to `into[e]` (-1 if that is not rare).
    It is `coupled[e]` if its rate reads the residents. `duration` is the length of the run.
    """

    widths: np.ndarray
    focal: np.ndarray
    change: np.ndarray
    into: np.ndarray
    rates: np.ndarray
    litters: np.ndarray
    coupled: np.ndarray
    duration: float

    @cached_property
    def means(self) -> np.ndarray:
        """By cell, the matrix M of the expected counts' equation dn/dt = M n."""
        types = np.arange(self.change.shape[1])
        with np.errstate(invalid="ignore"):
            births = self.rates * self.litters
            columns = [
                self.rates[:, own] @ self.change[own]
                + births[:, own] @ (self.into[own, None] == types)
                for own in self.focal == types[:, None]
            ]
        return np.stack(columns, axis=-1)

    @cached_property
    def reach(self) -> np.ndarray:
        """Whether type j (column) has descendants of type i (row)."""
        linked = (np.abs(self.means) > RARE**0.5 / self.duration).any(axis=0)
        linked |= np.eye(len(linked), dtype=bool)
        for _ in range(len(linked).bit_length()):
            linked = linked @ linked
        return linked

    def groups(self) -> list[np.ndarray]:
        """The types that lead to one another, such as the stages of one life."""
        mutual = self.reach & self.reach.T
        return [np.flatnonzero(row) for i, row in enumerate(mutual) if row.argmax() == i]

    def bounded(self, types: np.ndarray) -> bool:
        finite = np.isfinite(self.means[:, types][..., types]).all()
        return bool(finite and self.turnover(types) * self.duration < UNBOUNDED)

    def turnover(self, types: np.ndarray) -> float:
        own = (self.focal[:, None] == types).any(axis=1)
        return float(self.widths @ np.abs(self.rates[:, own]).sum(axis=1) / self.widths.sum())

    def error(self, types: np.ndarray, in_states: float, in_averages: float) -> float:
        """That of `exponent`, from the relative errors of the residents' states and of averages.

        An event counts by how much it changes these types' number. Moving among them does not.
        """
        own = np.isin(self.focal, types)
        gains = self.change[:, types].sum(axis=1) + self.litters * np.isin(self.into, types)
        flows = (self.rates * gains)[:, own]
        sizes = self.widths @ np.abs(flows) / self.widths.sum()
        return float(
            in_states * sizes @ self.coupled[own]
            + in_averages * np.minimum(sizes, np.ptp(flows, axis=0)).sum()
            + _ROUNDING * self.turnover(types)
        )

    def exponent(self, types: np.ndarray, cells: slice = slice(None)) -> float:
        """The long-run growth rate of these types together, if the cells repeat for ever."""
        return growth_rate(self.means[cells][:, types][..., types], self.widths[cells])


def growth_rate(means: np.ndarray, widths: np.ndarray) -> float:
    """Of dn/dt = M n in the long run, where M takes each of the `means` in turn, for ever."""
    if means.shape[1] == 1:
        return float(widths @ means[:, 0, 0] / widths.sum())
    if len(widths) == 1:
        return float(np.linalg.eigvals(means[0]).real.max())
    # Each cell's own growth is taken out first, or a severe spell would underflow.
    growth = np.linalg.eigvals(means).real.max(axis=1)
    rest = (means - growth[:, None, None] * np.eye(means.shape[1])) * widths[:, None, None]
    return float((widths @ growth + _log_spectral_radius(expm(rest))) / widths.sum())


def lineages(
    dynamics: Dynamics, rare: Sequence[int], trajectory: CellTrajectory, *, mixed: bool = False
) -> Lineages:
    """Along a course from which they are absent. Each type is there alone, unless `mixed`."""
    roles, change, into = _table(dynamics.system)
    rare = list(rare)
    chosen = [[e for e, role in enumerate(roles) if role.focal == each] for each in rare]
    densities = trajectory.states[:, : dynamics.populations]
    usual = min((p.start.density for p in dynamics.spec.populations if p.start.density), default=1)
    least = np.where(densities > 0, densities, usual).min(axis=1, initial=usual)
    trace = np.maximum(RARE * least, 1e-290)
    rates, births = [], []
    for population, events in zip(rare, chosen, strict=True):
        states = trajectory.states.copy()
        states[:, rare if mixed else [population]] = trace[:, None]
        read = _read(dynamics, trajectory, states, events + [len(roles) + e for e in events])
        rates.append(read[:, : len(events)])
        births.append(read[:, len(events) :])
    events = [e for each in chosen for e in each]
    place = np.full(dynamics.populations + 1, -1)
    place[rare] = np.arange(len(rare))
    with np.errstate(all="ignore"):
        litters = np.where(np.hstack(rates) != 0, np.hstack(births) / np.hstack(rates), 0)
    focal = np.repeat(np.arange(len(rare)), list(map(len, chosen)))
    return Lineages(
        trajectory.widths,
        focal,
        change[events][:, rare],
        place[into[events]],
        np.hstack(rates),
        litters,
        np.array([roles[e].coupled for e in events], bool),
        dynamics.spec.duration,
    )


def _read(
    dynamics: Dynamics, trajectory: CellTrajectory, states: np.ndarray, columns: list[int]
) -> np.ndarray:
    blocks = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(states), _ROWS_AT_ONCE)]
    values = [
        dynamics.evaluate(_readings, states[rows], trajectory.times[rows], trajectory.modes[rows])[
            :, columns
        ]
        for rows in blocks
    ]
    return trajectory.by_cell(np.vstack(values))


def _readings(system: System) -> list[Expr]:
    roles = _table(system)[0]
    births = [make("weigh", role.rate, role.reaction.offspring) for role in roles]
    return [*(role.rate for role in roles), *births]


@lru_cache(maxsize=32)
def _table(system: System) -> tuple[list[_Role], np.ndarray, np.ndarray]:
    """The roles, how each changes the counts but for newborns, and where those go."""
    roles = [role for each in system.reactions for role in _roles(each, system.populations)]
    change = np.zeros((len(roles), system.populations))
    for row, role in zip(change, roles, strict=True):
        for population, amount in effect(role.reaction, ZERO).items():
            row[population] = amount.data
    into = [-1 if role.reaction.into is None else role.reaction.into for role in roles]
    return roles, change, np.array(into, int)


def _roles(reaction: Reaction, populations: int) -> list[_Role]:
    actor, victim, roles = reaction.actor, reaction.victim, []
    if not effect(reaction, reaction.offspring) and victim is None:
        return []  # an individual takes its own place
    if actor is not None:
        roles.append(_Role(actor, reaction, make("weigh", partners(reaction), reaction.intensity)))
    if victim is not None and victim != actor:
        actors = ONE if actor is None else state(actor)
        roles.append(_Role(victim, reaction, make("weigh", actors, reaction.intensity)))
    if {reaction.into, reaction.becomes} - {None, actor}:
        # Others may cause it without taking part, as the infected do when a susceptible falls ill.
        for cause in (each for each in range(populations) if each not in (actor, victim)):
            if (rate := _caused(total_rate(reaction), state(cause))) is not ZERO:
                roles.append(_Role(cause, reaction, rate))
    return roles


def _caused(rate: Expr, density: Expr) -> Expr:
    try:
        return derivative([rate], density)[0]
    except NotDifferentiableError:
        # The same near zero, for a rate that vanishes there. Only those reach an empty population.
        return rate / density


def _log_spectral_radius(factors: np.ndarray) -> float:
    """Of the product of matrices, the last one leftmost, rescaled as it grows."""
    scale = 0.0
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
        sizes = np.abs(factors).max(axis=(1, 2), keepdims=True)
        factors, scale = factors / sizes, scale + float(np.log(sizes).sum())
    return scale + float(np.log(np.abs(np.linalg.eigvals(factors[0])).max()))
