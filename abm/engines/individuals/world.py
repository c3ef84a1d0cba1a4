"""The memory that the compiled loops share, and the way that they are compiled.

Individuals are rows of doubles, reached by address, so that Python can move them to a larger array
in the middle of an event.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from abm.engines.native.jit import call, compiled

_Function = TypeVar("_Function", bound=Callable[..., Any])

NOW, HORIZON, RATE, LITTER, TOTAL, BROKEN, SEVERAL, STATE = range(8)
"""The first cells. Ceilings hold from NOW to HORIZON, and sum to TOTAL. The state ends the list."""

NOBODY = -1
BY_INTERVENTION = -2
"""A cause of death. The others are the numbers of the scenario's events."""


def _record(whole: str, real: str = "", flags: str = "") -> np.dtype:
    kinds = ((whole, np.int64), (real, np.float64), (flags, np.bool_))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


REACTION = _record(
    "actor victim into becomes cause measure bound scanned_at",
    flags="dies inherits thinned reads_actor reads_victim",
)
"""Populations or NOBODY, then two routines of one actor and one victim. `measure` gives LITTER and,
if `thinned`, as RATE the total rate if everybody were like them. `bound` gives the most that RATE
can be up to HORIZON. While `scanned_at` is the number of events, every pair is looked at."""

GROUP = _record(
    "address count capacity width traits first_gene clear admit dismiss play",
    "next_pick later_pick",
    "checked",
)
"""A population's rows, and four routines. `clear`, `admit` and `dismiss` keep its running sums and
ranges. `play` puts all of an individual's traits in `World.played`, and flags an invalid one.
The picks are uniform numbers, drawn early so that their rows can be fetched from memory."""

GENE = _record("trait", "declared chance sd low high")
"""A varying trait. `trait` is its place among its species' traits."""

RUN = _record(
    "survey begin grow events born ended first_life lives life_capacity life_bytes uncreated "
    "uncreated_in work misses window_misses scanned scanned_at blind "
    "fault fault_population fault_actor fault_victim",
    "next window widest narrowest progress until",
    "timed recording",
)
"""The replicate under way. `next` is the time of the next proposal, `born` the next id, `lives` the
address of the life records and `first_life` the replicate's place in them. `grow` is
`Storage.callback`. The `fault` is a reaction's number, or NOBODY for a trait."""

BORN, DIED, TRAITS = 2, 3, 4
PARENT, ID, KILLER = range(3)
POPULATION, CAUSE = 6, 7
"""Places in a life record, read as doubles, as 32-bit integers and as 16-bit integers."""


def life_record(traits: int) -> np.dtype:
    """Record k has the `parent` and `born` of id k, and the rest for the k-th life to end.

    Writing both in order is several times quicker than going back to a record at each death.
    """
    ids = [(name, np.int32) for name in ("parent", "id", "killer")]
    codes = [(name, np.int16) for name in ("population", "cause")]
    return np.dtype([*ids, *codes, ("born", float), ("died", float), ("traits", float, (traits,))])


class World(NamedTuple):
    """`ceilings`, their running totals `levels`, `played` and `row_counts` are parts of `cells`."""

    cells: np.ndarray
    constants: np.ndarray
    ceilings: np.ndarray
    levels: np.ndarray
    played: np.ndarray
    row_counts: np.ndarray
    reactions: np.ndarray
    groups: np.ndarray
    genes: np.ndarray
    stream: np.ndarray
    run: np.ndarray


def _helper(function: _Function, **options: Any) -> _Function:
    """These loops allocate nothing, so references to their many arrays need not be counted."""
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(error_model="numpy", _nrt=False, **unwrapped, **options)(function)
    resolve = dispatcher.get_call_template
    # Numba would otherwise compile it again for each constant that it is called with.
    dispatcher.get_call_template = lambda args, kws: resolve(
        tuple(map(numba.types.unliteral, args)), kws
    )
    return cast(_Function, dispatcher)


def entry(function: _Function) -> _Function:
    """For the compiled function that Python calls."""
    dispatcher = compiled(function)
    dispatcher.targetoptions["_nrt"] = False  # type: ignore[attr-defined]
    return dispatcher


def seldom(function: _Function) -> _Function:
    """For a compiled helper that most events do not need."""
    return _helper(function)


def often(function: _Function) -> _Function:
    """For a compiled helper that is copied into its callers."""
    return _helper(function, forceinline=True)


def once(function: _Function) -> _Function:
    """For a large helper with one caller. Merging them early spares compiling it twice."""
    return _helper(function, inline="always")


def _pointer_to(kind: Any) -> Callable[[int], Any]:
    def convert(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

        return numba.types.CPointer(kind)(numba.int64), generate

    return cast(Callable[[int], Any], intrinsic(convert))


doubles, integers, shorts = map(_pointer_to, (numba.float64, numba.int32, numba.int16))


def _prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], cgutils.voidptr_t)
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # to read, to keep, data
        shape = ir.FunctionType(ir.VoidType(), [each.type for each in (pointer, *hints)])
        fetch = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(fetch, [pointer, *hints])
        return context.get_dummy_value()

    return numba.void(numba.int64), generate


prefetch: Callable[[int], None] = intrinsic(_prefetch)


@often
def row(group: Any, index: int) -> int:
    return group.address + 8 * group.width * index


@often
def perform(world: World, routine: int, actor: int, victim: int) -> bool:
    return call(routine, (world.cells, world.constants, actor, victim)) != 0
