"""Room for the living and for life records, which grows on request while memory allows."""

from __future__ import annotations

import ctypes
import math
from typing import Any

import numpy as np

from abm.engines.individuals.world import World, life_record
from abm.errors import SimulationError
from abm.machine import free_memory, held_memory

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 3)
_GROWTH = 1.5
_SHARE_OF_FREE = 0.5
_FIRST_ROWS = 256
_FIRST_LIVES = 4096
_MOST_LIVES = 2**31 - 1
_CHECKED_FROM_BYTES = 2**17


def too_many_lives(lives: int) -> SimulationError:
    return SimulationError(
        f"the life table does not fit in memory: it has reached {lives:,} lives. Pass --no-lives, "
        "or record fewer replicates, a shorter run or a smaller size."
    )


class Storage:
    """Compiled code calls `callback` with (population, rows wanted, life records wanted).

    If the capacities have not grown when that returns, `failure` says why.
    """

    def __init__(self, world: World, first_rows: np.ndarray) -> None:
        self._run, self._groups, self._first_rows = world.run, world.groups, first_rows
        self.rows = [np.empty((0, width)) for width in world.groups["width"]]
        self.lives = np.empty(0, life_record(len(world.played)))
        self.failure: BaseException | None = None
        self.callback: Any = _CALLBACK(self._grow)
        self._run["grow"] = ctypes.cast(self.callback, ctypes.c_void_p).value
        self._run["life_bytes"] = self.lives.itemsize

    def close(self) -> np.ndarray:
        """The finished replicates' life records. It ends the circle of references to the rows."""
        self.callback = None
        self.lives.resize(self._run["first_life"][0], refcheck=False)
        return self.lives

    def _grow(self, population: int, rows: int, lives: int) -> int:
        try:
            if rows > len(self.rows[population]):
                self._grow_rows(population, rows)
            if lives > len(self.lives):
                self._grow_lives(lives)
        except BaseException as error:  # it cannot pass through compiled code
            self.failure = error
        return 0

    def _grow_rows(self, population: int, wanted: int) -> None:
        rows = self.rows[population]
        capacity = max(wanted, int(_GROWTH * len(rows)), _FIRST_ROWS)
        try:
            lengthen(rows, capacity, spare=0)
        except MemoryError:
            raise SimulationError(
                f"{wanted:,} individuals do not fit in memory. Use a smaller size or a lower "
                'run.cap. Where nothing mutates, the methods "exact" and "tau" keep only counts.'
            ) from None
        self._groups["address"][population] = self._first_rows[population] = rows.ctypes.data
        self._groups["capacity"][population] = capacity

    def _grow_lives(self, wanted: int) -> None:
        most = int(self._run["first_life"][0]) + _MOST_LIVES
        if wanted > most:
            raise too_many_lives(wanted)
        capacity = min(max(wanted, int(_GROWTH * len(self.lives)), _FIRST_LIVES), most)
        try:
            # Room is kept for a copy of all that is held, since earlier batches join the table too.
            lengthen(self.lives, capacity, spare=held_memory())
        except MemoryError:
            raise too_many_lives(wanted) from None
        self._run["lives"], self._run["life_capacity"] = self.lives.ctypes.data, capacity


def lengthen(array: np.ndarray, length: int, spare: int) -> None:
    """In place. Raises MemoryError, well before the system must, unless `spare` bytes stay free."""
    more = (length - len(array)) * array.itemsize * math.prod(array.shape[1:])
    if more >= _CHECKED_FROM_BYTES and more / _SHARE_OF_FREE + spare > free_memory():
        raise MemoryError
    array.flags.writeable = False  # or NumPy would touch every new page, to fill it with zeros
    try:
        array.resize((length, *array.shape[1:]), refcheck=False)
    finally:
        array.flags.writeable = True
