"""Whether residents resist mutants, to second order where those are neutral at first.

Cressman and Garay (2009): once the residents have adjusted, neutral mutants x grow as x * (J x),
with J = J_II - J_IR J_RR^-1 J_RI from the slopes of invaders' and residents' growth per head.
A conserved total takes the place of one resident's equation: what mutants gain, residents lose.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from abm.theory.attractors.attractor import Attractor
from abm.theory.attractors.eigenvalues import Equilibrium, asides, finite_slopes
from abm.theory.dynamics.conservation import Totals, conserved
from abm.theory.dynamics.dynamics import Dynamics, rates_per_head
from abm.theory.dynamics.lineages import lineages
from abm.theory.invasion.fitness import fitnesses
from abm.theory.prediction import Prediction

RESISTS, INVADABLE, NEUTRAL = "resists", "invadable", "neutral"

_FEW = 1e-9  # mutants beside the residents: enough for formulas to leave their case for nobody
_CANCELLED = 1e-6
_MOST_MUTANTS = 10


@dataclass(frozen=True)
class Invasion:
    """By mutant, but for `verdict`, which is on all at once. `matrix` needs all to be neutral."""

    fitness: list[float | None]
    alone: list[str | None]
    matrix: np.ndarray | None
    verdict: str | None
    notes: list[str]


def invasion(dynamics: Dynamics, mutants: Sequence[int], attractor: Attractor) -> Invasion:
    first = fitnesses(dynamics, mutants, attractor)
    values, notes = [each.value for each in first], [each.note for each in first]
    alone = [
        None if v is None else INVADABLE if v > 0 else RESISTS if v < 0 else NEUTRAL for v in values
    ]
    neutral = [place for place, value in enumerate(values) if value == 0]
    jointly: str | None = NEUTRAL if neutral else RESISTS
    matrix = None
    if neutral:
        second = _second_order(dynamics, [mutants[place] for place in neutral], attractor)
        matrix, notes = second.value, [*notes, second.note]
    if matrix is not None:
        jointly = b_matrix_verdict(matrix)
        for place, own in zip(neutral, matrix.diagonal(), strict=True):
            alone[place] = b_matrix_verdict(np.array([[own]]))
        if jointly == NEUTRAL:
            notes.append("The second order does not decide either.")
        elif jointly is None:
            notes.append(
                f"The joint test of a B-matrix is limited to {_MOST_MUTANTS} neutral mutants."
            )
    if len(neutral) < len(mutants):
        matrix = None
        if None not in values:
            notes.append("There is no second-order matrix, as not every mutant's fitness is 0.")
    if INVADABLE in (jointly, *alone):
        jointly = INVADABLE
    elif None in alone or not mutants:
        jointly = None
    return Invasion(values, alone, matrix, jointly, notes)


def b_matrix_verdict(matrix: np.ndarray) -> str | None:
    """RESISTS if every x >= 0 but 0 has an i with x[i] > 0 and (J x)[i] < 0: a B-matrix.

    INVADABLE if in some mix all who take part gain, and NEUTRAL between the two.
    """
    zero = _CANCELLED * np.abs(matrix).max()
    if (matrix.diagonal() > zero).any():
        return INVADABLE
    if np.linalg.eigvalsh(matrix + matrix.T).max() < -2 * zero:
        return RESISTS
    if not matrix.any():
        return NEUTRAL
    if len(matrix) > _MOST_MUTANTS:
        return None
    everyone = range(len(matrix))
    teams = (team for size in everyone for team in itertools.combinations(everyone, size + 1))
    best = max(_least_gain(matrix[np.ix_(team, team)] / np.abs(matrix).max()) for team in teams)
    return INVADABLE if best > _CANCELLED else RESISTS if best < -_CANCELLED else NEUTRAL


def _least_gain(matrix: np.ndarray) -> float:
    """The most, over mixes x, of the least entry of J x: the value of a zero-sum game."""
    size = len(matrix)
    solved = linprog(
        c=[*[0] * size, -1],
        A_ub=np.hstack([-matrix, np.ones((size, 1))]),
        b_ub=np.zeros(size),
        A_eq=[[*[1] * size, 0]],
        b_eq=[1],
        bounds=[*[(0, None)] * size, (None, None)],
    )
    return float(-solved.fun)


def _second_order(
    dynamics: Dynamics, mutants: list[int], attractor: Attractor
) -> Prediction[np.ndarray]:
    rest = attractor.equilibrium
    if rest is None:
        reason = "the residents are not at an equilibrium"
    elif rest.inner is None:
        reason = "the flow has no Jacobian at the residents' equilibrium"
    elif not (rest.inner.real < 0).all():
        reason = "the residents' equilibrium does not attract at first order"
    elif lineages(dynamics, mutants, rest.trajectory).reach.sum() > len(mutants):
        reason = "the mutants turn into or give birth to one another"
    elif (totals := _shared_totals(dynamics, mutants, rest)) is None:
        reason = "the mutants change a total that the residents conserve"
    elif (matrix := _reduced(dynamics, mutants, rest, totals)) is None:
        reason = "the flow has a kink or a switch where the mutants enter"
    else:
        return Prediction(matrix)
    return Prediction(None, f"There is no second-order matrix: {reason}.")


def _shared_totals(dynamics: Dynamics, mutants: list[int], rest: Equilibrium) -> Totals | None:
    totals = conserved(dynamics, rest.state, np.isin(np.arange(dynamics.populations), mutants))
    shared, own = (len(each.solved_for(rest.state)[1]) for each in (totals, rest.totals))
    return totals if shared >= own else None


def _reduced(
    dynamics: Dynamics, mutants: list[int], rest: Equilibrium, totals: Totals
) -> np.ndarray | None:
    residents = np.flatnonzero(dynamics.movable(rest.state))
    laws, bound = totals.solved_for(rest.state)
    counted = np.arange(dynamics.width) < dynamics.populations
    least = min(rest.state[list(rest.present)], default=dynamics.typical()[mutants].min())
    units = np.where(counted, np.maximum(rest.state, least), 1)
    for states in asides(dynamics, rest.state):
        if dynamics.exact_slopes(rates_per_head):
            states[:, mutants] = _FEW * least
        slopes = finite_slopes(dynamics, rates_per_head, states, units)
        slopes[:, bound] = laws
        invaders, others = slopes[:, mutants], slopes[:, residents]
        others /= np.abs(others[..., residents] * units[residents]).max(2, keepdims=True, initial=0)
        direct = invaders[..., mutants]
        adjusted = np.linalg.solve(others[..., residents], others[..., mutants])
        sides = direct - invaders[..., residents] @ adjusted
        size = (np.abs(direct) + np.abs(direct - sides)).max()
        if np.abs(sides - sides[0]).max() <= 1e-3 * size:
            matrix = sides.mean(axis=0)
            return np.where(np.abs(matrix) <= _CANCELLED * size, 0.0, matrix)
    return None
