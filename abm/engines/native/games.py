"""The record through which generated code hands a game to the numerical solver."""

from __future__ import annotations

import ctypes
from functools import cache

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from abm.engines.native.function import function
from abm.model.algebra import magnitude
from abm.model.expr import var
from abm.model.game import Game

_SOLVER = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)

SOLVER, SEARCH, PAYOFFS, BOUNDS, TRAITS, DECISIONS, CONTEXT, COUPLED, BREAKS, HEADER = range(10)
"""A record begins with integers: four functions' addresses, three lengths and two flags.
Then come four rows of doubles, by trait: low, high, decision, whether it is a share."""


class Record:
    def __init__(self, game: Game) -> None:
        self._game = game
        self._first_use = _SOLVER(self._compile_and_solve)
        table = np.array([*zip(*game.bounds, strict=True), game.owner, game.share], np.float64)
        solver = ctypes.cast(self._first_use, ctypes.c_void_p).value
        sizes = len(game.bounds), len(game.payoffs), game.context
        header = np.array([solver, 0, 0, 0, *sizes, game.coupled, game.breaks], np.int64)
        self._memory = np.concatenate([header, table.ravel().view(np.int64)])
        self.address = self._memory.ctypes.data

    def _compile_and_solve(self, *given: int) -> None:
        """Many models that may need the solver never do, so it is compiled when first called."""
        from abm.engines.equilibrium import searcher, solver

        game = self._game
        own, played, lows, highs = (
            [var(kind, j) for j in range(len(game.bounds))]
            for kind in ("own", "choice", "low", "high")
        )
        context = [var("context", i) for i in range(game.context)]
        arguments = [*own, *played, *context, *lows, *highs]
        values = [*game.slopes, *game.payoffs, *game.softness, *map(magnitude, game.payoffs)]
        with global_compiler_lock:
            if not self._memory[SEARCH]:
                outputs = values, game.bounds_within(lows, highs)
                self._functions = [function(each, arguments) for each in outputs]
                self._memory[SEARCH:TRAITS] = [f.address for f in (searcher(), *self._functions)]
        self._memory[SOLVER] = solver(len(own) == 1).address
        _SOLVER(int(self._memory[SOLVER]))(*given)


record = cache(Record)
