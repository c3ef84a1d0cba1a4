"""The record through which generated code hands a game to the numerical solver."""

from __future__ import annotations

import ctypes
import math
from functools import cache

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from abm.model.games.game import Game, jumps

_SOLVER = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)

SOLVER, SEARCH, PAYOFFS, BOUNDS, CURVATURE = range(5)
TRAITS, DECISIONS, CONTEXT, COUPLED, BREAKS, JUMPS, HEADER = range(5, 12)
"""A record begins with integers: five functions' addresses, three lengths and three flags.
Then come four rows of doubles, by trait: low, high, decision, whether it is a share."""


class Record:
    def __init__(self, game: Game) -> None:
        self._game = game
        self._first_use = _SOLVER(self._compile_and_solve)
        table = np.array([*zip(*game.bounds, strict=True), game.owner, game.share], np.float64)
        solver = ctypes.cast(self._first_use, ctypes.c_void_p).value
        sizes = len(game.bounds), len(game.payoffs), game.context
        flags = game.coupled, game.breaks, bool(jumps(game.payoffs))
        header = np.array([solver, 0, 0, 0, 0, *sizes, *flags], np.int64)
        self._memory = np.concatenate([header, table.ravel().view(np.int64)])
        self.address = self._memory.ctypes.data

    def _compile_and_solve(
        self, record: int, context: int, results: int, width: int, lanes: int
    ) -> None:
        """Many models that may need the solver never do, so it is compiled when first called."""
        # ctypes only prints what is raised here, Ctrl-C too, and the caller then reads the results.
        found = ctypes.cast(results, ctypes.POINTER(ctypes.c_double))
        for place in range(len(self._game.bounds) * width):
            if lanes >> place % width & 1:
                found[place] = math.nan
        self._compile()
        _SOLVER(int(self._memory[SOLVER]))(record, context, results, width, lanes)

    def _compile(self) -> None:
        from abm.codegen.best_responses import compile_game, searcher, solver

        with global_compiler_lock:
            if not self._memory[SEARCH]:
                self._functions = compile_game(self._game)
                self._memory[SEARCH:TRAITS] = [f.address for f in (searcher(), *self._functions)]
        self._memory[SOLVER] = solver(len(self._game.bounds) == 1).address


record = cache(Record)
