"""Replicates stepped side by side, one per SIMD lane: what the kernels of exact and tau share.

A kernel's memory is a table with a column per lane. It begins with the rows of the random stream,
and ends with the parts of the rates that read only parameters, where callbacks make those differ
from lane to lane.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext

import numpy as np

from abm.codegen.emit import Constants, Emitter, stand_ins
from abm.codegen.llvm.builder import Builder
from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import lowest_bit
from abm.codegen.routines import hoist
from abm.engines.draws.streams import WORDS
from abm.expressions.graph import Expr, substitute

LANES = 32
ROW = LANES + 8
"""Rows are padded, since a power-of-two stride would put a column into few cache sets."""

STREAM = 0
OPERATIONS_PER_CALL = 400_000
PARAMETERS = "ptr noalias %table, ptr noalias %constants, i64 %lanes, i64 %rounds"

_CACHE_LINE_DOUBLES = 8


class LaneKernel(ABC):
    """Its function is called with (table, constants, lanes, rounds).

    It steps the first `lanes` lanes `rounds` times, or until some lane's step is not routine. It
    returns the rounds made, shifted up by LANES bits, and below them a bit for each such lane.
    """

    def __init__(self, roots: Sequence[Expr], rows: Mapping[Expr, int], height: int) -> None:
        """`rows` places the variables, below `height`. Code is written from `self.roots`."""
        self.roots, self.constants = list(roots), Constants()
        self._settings: dict[Expr, Expr] = {}
        if changing := stand_ins(rows):
            roots = substitute(roots, changing)
            moving = frozenset().union(*(root.kinds for root in roots)) - {"input", "parameter"}
            self.roots = hoist(roots, moving, self._settings)
        self.rows = {changing.get(each, each): row for each, row in rows.items()}
        self.rows |= {cell: height + i for i, cell in enumerate(self._settings.values())}
        self.height = height + len(self._settings)

    def table(self) -> np.ndarray:
        size = self.height * ROW
        memory = np.zeros(size + _CACHE_LINE_DOUBLES)
        skip = -(memory.ctypes.data // memory.itemsize) % _CACHE_LINE_DOUBLES
        return memory[skip : skip + size].reshape(-1, ROW)

    @abstractmethod
    def step_lanes(self, b: Builder, lane: str, live: str, paused: str) -> None:
        """Step one vector of lanes, from `lane` on. `live` has a bit for each that is in use."""

    def function(self, width: int) -> tuple[Builder, str]:
        b = Builder(width)
        paused = b.buffer(1)
        b.store("0", paused, 0, "i64")
        in_use = b.let(f"sub i64 {b.let('shl i64 1, %lanes')}, 1")
        if self._settings:
            with b.repeat("%lanes", width) as lane:
                self.prepare_lanes(b, b.element("%table", lane))
        spread = self.constants.spread(b) if width <= 4 else nullcontext()  # AVX-512 has no need
        with spread, b.repeat("%rounds") as made:
            with b.repeat("%lanes", width) as lane:
                self.step_lanes(b, lane, b.let(f"lshr i64 {in_use}, {lane}"), paused)
            flags = b.load(paused, 0, "i64")
            with b.when(b.let(f"icmp ne i64 {flags}, 0")):
                leave(b, b.let(f"add i64 {made}, 1"), flags)
                b.label(b.name())
        leave(b, "%rounds", "0")
        return b, b.function(f"step{width}", PARAMETERS)

    def prepare_lanes(self, b: Builder, columns: str) -> None:
        emitter = Emitter(b, self.constants, lambda each: b.load(columns, self.rows[each] * ROW))
        emitter.emit([*self._settings])
        for part, cell in self._settings.items():
            b.store(emitter.value(part), columns, self.rows[cell] * ROW)


def leave(b: Builder, rounds: str, flags: str) -> None:
    shifted = b.let(f"shl i64 {rounds}, {LANES}")
    b.do(f"ret i64 {b.let(f'or i64 {shifted}, {flags}')}")


@contextmanager
def drawing(b: Builder, columns: str) -> Iterator[list[str]]:
    """The lanes' streams, which are stored again at the end."""
    stream = [b.load(columns, (STREAM + word) * ROW, b.whole) for word in range(WORDS)]
    yield stream
    for word, value in enumerate(stream):
        b.store(value, columns, (STREAM + word) * ROW, b.whole)


@contextmanager
def pausing(b: Builder, routine: str, lane: str, live: str, paused: str) -> Iterator[None]:
    """Note the lanes whose step is not `routine`. The code inside runs if there are any."""
    flags = b.let(f"and i64 {b.let(f'xor i64 {b.mask(routine)}, {2**b.width - 1}')}, {live}")
    with b.when(b.let(f"icmp ne i64 {flags}, 0")):
        yield
        placed = b.let(f"shl i64 {flags}, {lane}")
        b.store(b.let(f"or i64 {placed}, {b.load(paused, 0, 'i64')}"), paused, 0, "i64")


@jit(inline=True)
def close_gaps(words: np.ndarray, held: np.ndarray, busy: int, vacated: int) -> int:
    """Move the last lanes into the vacated ones, and give the number still busy."""
    while vacated:
        busy -= 1
        if vacated >> busy & 1:
            vacated ^= 1 << busy
            continue
        lane = lowest_bit(vacated)
        vacated &= vacated - 1
        held[lane] = held[busy]
        for row in range(words.shape[0]):
            words[row, lane] = words[row, busy]
    return busy
