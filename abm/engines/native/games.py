"""The record through which generated code hands a game to the numerical solver."""

from __future__ import annotations

import ctypes
from functools import cache

import numpy as np

from abm.engines.native.function import function
from abm.model.expr import var
from abm.model.game import Game

_SOLVER = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)

HEADER = 6
"""Integers: solver, payoff function, traits, decisions, context length, coupled.
Then four rows of doubles, by trait: low, high, decision, whether it is a share."""


class Record:
    def __init__(self, game: Game) -> None:
        traits = range(len(game.bounds))
        arguments = [
            *(var("own", j) for j in traits),
            *(var("choice", j) for j in traits),
            *(var("context", i) for i in range(game.context)),
        ]
        self._payoffs = function([*game.slopes, *game.payoffs, *game.softness], arguments)
        self._one_trait = len(game.bounds) == 1
        self._first_use = _SOLVER(self._compile_and_solve)
        table = np.array([*zip(*game.bounds, strict=True), game.owner, game.share], np.float64)
        header = [
            ctypes.cast(self._first_use, ctypes.c_void_p).value,
            self._payoffs.address,
            len(game.bounds),
            len(game.payoffs),
            game.context,
            game.coupled,
        ]
        self._memory = np.concatenate([np.array(header, np.int64), table.ravel().view(np.int64)])
        self.address = self._memory.ctypes.data

    def _compile_and_solve(self, *arguments: int) -> None:
        """Many models that may need the solver never do, so it is compiled when first called."""
        from abm.engines.equilibrium import solver

        self._memory[0] = solver(self._one_trait).address
        _SOLVER(int(self._memory[0]))(*arguments)


record = cache(Record)
