"""Totals that no event changes, and the class of states that a start is confined to by them.

A law is a row of weights, one for each coordinate, whose product with every event's effect is 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from abm.expressions.graph import ONE, OPERATIONS, ZERO, Expr, evaluate, walk
from abm.model.channels import effect, total_rate
from abm.model.system import System
from abm.theory.dynamics.dynamics import Dynamics

_CANCELLED = 1e-13
_ZERO_WITH_ANY = {"mul", "weigh", "and"}


@dataclass(frozen=True)
class Totals:
    """While only the populations marked in `among` are there, `laws @ state` stays at `values`."""

    laws: np.ndarray
    values: np.ndarray
    among: np.ndarray

    def solved_for(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The laws that bear on those present, each solved for one of its largest: (laws, whom)."""
        laws, bound = self.laws.copy(), dict[int, int]()
        for _ in laws:
            shares = np.abs(laws * state)
            shares[list(bound)] = 0
            if not shares.any():
                break
            row, column = map(int, np.unravel_index(shares.argmax(), shares.shape))
            pivot, bound[row] = laws[row] / laws[row, column], column
            laws = _difference(laws, np.outer(laws[:, column], pivot))
            laws[row] = pivot
        return laws[list(bound)], np.array(list(bound.values()), int)

    def moves(self, state: np.ndarray, movable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates that are free, and for each a column: a move that keeps the totals."""
        laws, bound = self.solved_for(state)
        free, moves = np.setdiff1d(np.flatnonzero(movable), bound), np.eye(len(state))
        moves[bound] = -laws
        return free, moves[:, free]

    def restored(self, state: np.ndarray) -> np.ndarray:
        """The nearest state of the same populations with these totals, or itself if none is."""
        weights = self.laws * state
        sizes = np.abs(weights).sum(axis=1)
        rows, short = sizes > 0, self.values - self.laws @ state
        system = weights[rows] / sizes[rows, None], short[rows] / sizes[rows]
        change = np.linalg.lstsq(*system, rcond=None)[0]
        kept = np.allclose(system[0] @ change, system[1], atol=1e-9) and (change > -1).all()
        return state * (1 + change) if kept else state

    def note(self, names: list[str], *, valued: bool = True) -> str:
        """For the user, if anything is conserved."""
        sums = []
        for law, value in zip(self.laws, self.values, strict=True):
            first = law[np.flatnonzero(law)[0]]
            terms = [
                ("- " if weight < 0 else "+ ") + f"{abs(weight):.6g} ".removeprefix("1 ") + name
                for weight, name in zip(law / first, names, strict=False)
                if weight
            ]
            sums.append(" ".join(terms).removeprefix("+ ") + f" = {value / first:.6g}" * valued)
        return bool(sums) * (
            f"The events conserve {' and '.join(sums)}. Equilibria, eigenvalues and stability are "
            "those at the totals that the start fixes, for disturbances that keep them."
        )


def conserved(dynamics: Dynamics, start: np.ndarray, also: np.ndarray | bool = False) -> Totals:
    """Among those there at the start, those marked in `also`, and all that they lead to."""
    count, effects = dynamics.populations, _effects(dynamics.system)
    amounts = [amount for _, change in effects for amount in change.values()]
    numbers = dict(zip(amounts, evaluate(amounts, dynamics.inputs), strict=True))
    known = _known(dynamics)
    among, reached = None, (start > 0)[:count] | also
    while among is None or (reached != among).any():
        among, absent = reached.copy(), np.flatnonzero(~reached)
        nothing = _zeros(dynamics.system, known, tuple(absent.tolist()))
        acting = [change for rate, change in effects if rate not in nothing]
        reached[[i for change in acting for i, amount in change.items() if numbers[amount] > 0]] = 1
    laws = np.eye(dynamics.width)[:count][among]
    for change in acting:
        if not len(laws):
            break
        terms = laws[:, list(change)] * [numbers[amount] for amount in change.values()]
        broken = _difference(terms.clip(min=0).sum(axis=1), -terms.clip(max=0).sum(axis=1))
        if broken.any():
            spent = np.flatnonzero(broken)[0]
            laws = _difference(laws, np.outer(broken / broken[spent], laws[spent]))
            laws = np.delete(laws, spent, axis=0)
    return Totals(laws, laws @ start, among)


def _difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Exactly 0 where they cancel, whatever their size, so that no law depends on units."""
    return np.where(np.abs(first - second) <= _CANCELLED * np.abs(first), 0.0, first - second)


@lru_cache(maxsize=32)
def _effects(system: System) -> list[tuple[Expr, dict[int, Expr]]]:
    """(rate, change). A litter whose size varies counts as an event of its own."""
    found = []
    for each in system.reactions:
        rate, fixed = total_rate(each), each.offspring.uniform
        found.append((rate, effect(each, each.offspring if fixed else ZERO)))
        if not fixed and each.into is not None:
            found.append((rate * each.offspring, {each.into: ONE}))
    return found


@lru_cache(maxsize=32)
def _parts(system: System) -> list[Expr]:
    return walk([rate for rate, _ in _effects(system)], lambda e: not e.uniform)


def _known(dynamics: Dynamics) -> tuple[tuple[Expr, float], ...]:
    """The parts of the rates that the parameters fix, with their values."""
    fixed = [each for each in _parts(dynamics.system) if each.uniform]
    return tuple(zip(fixed, map(float, evaluate(fixed, dynamics.inputs)), strict=True))


@lru_cache(maxsize=64)
def _zeros(
    system: System, known: tuple[tuple[Expr, float], ...], absent: tuple[int, ...]
) -> set[Expr]:
    """The parts of the rates that are 0 in every state without those populations."""
    values = dict(known) | {system.states[each]: 0.0 for each in absent}
    for part in _parts(system):
        if part in values or not part.args:
            continue
        given = [values.get(each) for each in part.args]
        value = None
        if part.op == "if":
            same = given[1] if given[1] == given[2] else None
            value = same if given[0] is None else given[1 if given[0] else 2]
        elif 0 in given and (part.op in _ZERO_WITH_ANY or (part.op, given[0]) == ("div", 0)):
            value = 0.0
        elif None not in given and part.op in OPERATIONS:
            with np.errstate(all="ignore"):
                value = float(OPERATIONS[part.op](*given))
        if value is not None:
            values[part] = value
    return {part for part, value in values.items() if value == 0}
