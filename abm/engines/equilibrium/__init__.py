"""Best responses that no formula gives, searched for while a run goes on.

Both solvers see a game through `payoffs(arguments) -> values`, where `arguments` is the
individual's own traits, the traits played, then the context, and `values` is the slope of the
payoff in each own trait, each decision's payoff, then each decision's softness.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from abm.engines.equilibrium.many_traits import solve_many
from abm.engines.equilibrium.one_trait import solve_one
from abm.engines.native.games import HEADER
from abm.engines.native.jit import callback, inlined
from abm.engines.native.link import shared

_DOUBLES = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.void(
    numba.types.CPointer(numba.int64), _DOUBLES, _DOUBLES, numba.int64, numba.int64
)


@inlined
def _unpack(record: Any, gathered: Any, results: Any, width: int) -> Any:
    _, payoffs, traits, decisions, length, coupled = numba.carray(record, HEADER)
    table = numba.carray(record, HEADER + 4 * traits)[HEADER:].view(np.float64).reshape(4, traits)
    game = (payoffs, np.empty(2 * traits + length), np.empty(traits + 2 * decisions))
    context = numba.carray(gathered, (length, width))
    return game, table, coupled != 0, context, numba.carray(results, (traits + 1, width))


def _each_lane_one(record: Any, gathered: Any, results: Any, width: int, lanes: int) -> None:
    game, table, coupled, context, found = _unpack(record, gathered, results, width)
    for lane in range(width):
        if lanes >> lane & 1:
            for i in range(len(context)):
                game[1][2 + i] = context[i, lane]
            found[0, lane], found[1, lane] = solve_one(game, table[0, 0], table[1, 0], coupled)


def _each_lane_many(record: Any, gathered: Any, results: Any, width: int, lanes: int) -> None:
    game, table, coupled, context, found = _unpack(record, gathered, results, width)
    traits = table.shape[1]
    for lane in range(width):
        if lanes >> lane & 1:
            for i in range(len(context)):
                game[1][2 * traits + i] = context[i, lane]
            played, found[traits, lane] = solve_many(game, table, coupled)
            for j in range(traits):
                found[j, lane] = played[j]


def _solver(one_trait: bool) -> Any:
    """The compiled solver, with the `address` that a game's record points to."""
    return callback(_each_lane_one if one_trait else _each_lane_many, _SIGNATURE)


solver = shared(_solver, 2)
