"""Best responses that no formula gives, searched for while a run goes on.

The solvers see a game through two functions, each with its arguments and values. The arguments are
shared: the individual's own traits, the traits played, the context, then the low and the high ends
of a box of own traits. `game` gives the payoff's slope in each own trait, then by decision the
payoffs, the softnesses and the sizes of the payoffs' terms. `bounds` gives `Game.bounds_within`.
A third, in the record, gives `Game.most_curvature`.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from abm.codegen.best_responses.best_reply import search, unpack
from abm.codegen.best_responses.one_trait import solve_one
from abm.codegen.best_responses.replies import solve_many
from abm.codegen.function import Function, function
from abm.codegen.game_record import CONTEXT, DECISIONS, PAYOFFS, TRAITS
from abm.codegen.llvm.link import shared
from abm.codegen.loops.jit import callback, inlined
from abm.expressions.algebra import magnitude
from abm.expressions.graph import var
from abm.model.games.game import Game

_DOUBLES = numba.types.CPointer(numba.float64)
_ARGUMENTS = (numba.types.CPointer(numba.int64), _DOUBLES, _DOUBLES, numba.int64, numba.int64)


@inlined
def _buffers(record: np.ndarray, gathered: Any, results: Any, width: int) -> Any:
    traits, length = record[TRAITS], record[CONTEXT]
    values = np.empty(traits + 3 * record[DECISIONS])
    game = (record[PAYOFFS], np.zeros(4 * traits + length), values)
    return game, numba.carray(gathered, (length, width)), numba.carray(results, (traits + 1, width))


def _each_lane_one(address: Any, gathered: Any, results: Any, width: int, lanes: int) -> None:
    record, table = unpack(address)
    game, context, found = _buffers(record, gathered, results, width)
    for lane in range(width):
        if lanes >> lane & 1:
            for i in range(len(context)):
                game[1][2 + i] = context[i, lane]
            found[0, lane], found[1, lane] = solve_one(game, record, table)


def _each_lane_many(address: Any, gathered: Any, results: Any, width: int, lanes: int) -> None:
    record, table = unpack(address)
    game, context, found = _buffers(record, gathered, results, width)
    traits = table.shape[1]
    for lane in range(width):
        if lanes >> lane & 1:
            for i in range(len(context)):
                game[1][2 * traits + i] = context[i, lane]
            played, found[traits, lane] = solve_many(game, record, table)
            for j in range(traits):
                found[j, lane] = played[j]


def compile_game(game: Game) -> list[Function]:
    """The functions through which the solvers see a game."""
    own, played, lows, highs = (
        [var(kind, j) for j in range(len(game.bounds))] for kind in ("own", "choice", "low", "high")
    )
    context = [var("context", i) for i in range(game.context)]
    arguments = [*own, *played, *context, *lows, *highs]
    values = [*game.slopes, *game.payoffs, *game.softness, *map(magnitude, game.payoffs)]
    outputs = values, game.bounds_within(lows, highs), [game.most_curvature()]
    return [function(each, arguments) for each in outputs]


def _solver(one_trait: bool) -> Any:
    """The compiled solver, with the `address` that a game's record points to."""
    return callback(_each_lane_one if one_trait else _each_lane_many, numba.void(*_ARGUMENTS))


solver = shared(_solver, 2)
searcher = shared(lambda: callback(search, numba.int64(*_ARGUMENTS)), 1)
