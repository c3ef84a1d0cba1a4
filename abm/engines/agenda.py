"""A process's callbacks and observables, as the tables and the code that the driver reads.

The driver works on `cells`: those named here, some for the engine, the variables from STATE on, and
then whatever the engine and the generated code keep. Numbers need no code, and stand in cells.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from abm.engines.job import RUNNING, STOPPED
from abm.engines.native.link import shared
from abm.engines.native.routines import NO_CODE, PERSONAL, Routines
from abm.model.callbacks import At
from abm.model.expr import Expr, evaluate, make, var
from abm.model.process import COUNT, MEMORY, Process
from abm.model.resolve import TIME

NOW, ENABLED, FOR_THE_ENGINE, STATE = 0, 1, 2, 8
"""ENABLED is the number of the first callback whose condition holds, or infinity."""

HEADER = (TIME, *(var("cell", place) for place in range(1, STATE)))

_TIMETABLE = np.dtype([("time", float), ("callback", np.int64)])
_CALLBACK = np.dtype([(name, np.int64) for name in ("code", "first", "end", "disturbs", "stop")])
_ASSIGNMENT = np.dtype(
    [*((name, np.int64) for name in ("variable", "verb", "cell", "founding")), ("least", float)]
)


class Agenda(NamedTuple):
    """`timetable` has the callbacks that fire at set times, and it and `times` end at infinity.

    A callback's `code` puts its values in the cells that its assignments, `first` to `end`, name.
    It `disturbs` the engine if it changes more than memory. One whose `stop` is not RUNNING ends
    the run. `choose` fills ENABLED and flags that there is one, and `observe` the cells `observed`.
    """

    timetable: np.ndarray
    callbacks: np.ndarray
    assignments: np.ndarray
    times: np.ndarray
    observed: np.ndarray
    constants: np.ndarray
    choose: int
    observe: int
    until: float


class Layout(NamedTuple):
    """An engine's own cells after the variables, and its populations' varying traits."""

    cells: tuple[Expr, ...] = ()
    columns: tuple[tuple[str, ...], ...] = ()


class Prepared(NamedTuple):
    """Each run takes a copy of `cells`. The agenda's addresses are valid while `code` is held."""

    agenda: Agenda
    cells: np.ndarray
    code: Routines


Stores = tuple[tuple[Expr, Expr], ...]


@lru_cache(maxsize=16)
def prepare(
    process: Process, times: tuple[float, ...], layout: Layout, mean_field: bool = False
) -> Prepared:
    callbacks, places = process.callbacks, {e: i for i, e in enumerate(process.symbols)}
    shared_traits = [e for e in process.observables.values() if not e.kinds & PERSONAL]
    groups = [[each.value for each in callback.assignments] for callback in callbacks]
    groups.append([e for e in shared_traits if e not in places and times])
    varies = {e: not process.is_fixed(e) for group in groups for e in group}
    formulas = [tuple(e for e in group if varies[e]) for group in groups]
    distinct = tuple(dict.fromkeys(filter(None, formulas)))
    code, choose, addresses = _compiled(process.symbols, layout, process.enabled, distinct)
    values = process.inputs(mean_field=mean_field)
    numbers = [e for e in varies if not varies[e]]
    unknown = len(code.cells) + len(numbers)
    cells = np.array([*[0.0] * len(code.cells), *evaluate(numbers, values), math.nan])
    cells[ENABLED] = math.inf
    cell = {e: STATE + place for e, place in places.items()}
    holds = {e: code.cells[_value(e)] for group in distinct for e in group}
    holds |= {e: len(code.cells) + place for place, e in enumerate(numbers)}

    assignments, rows = list[tuple[float, ...]](), []
    for callback, group in zip(callbacks, formulas, strict=False):
        first, kinds = len(assignments), set()
        for each in callback.assignments:
            kinds.add(kind := process.variables[places[each.variable]].kind)
            least = 0.0 if kind == COUNT else -math.inf
            assignments.append(
                (places[each.variable], each.verb, holds[each.value], each.founding, least)
            )
        stop = RUNNING if callback.stop is None else STOPPED + callback.stop
        disturbs = bool(kinds - {MEMORY})
        rows.append((addresses.get(group, NO_CODE), first, len(assignments), disturbs, stop))
    timetable = [(c.trigger.time, k) for k, c in enumerate(callbacks) if isinstance(c.trigger, At)]
    agenda = Agenda(
        timetable=np.array([*sorted(timetable), (math.inf, len(callbacks))], _TIMETABLE),
        callbacks=np.array(rows, _CALLBACK),
        assignments=np.array(assignments, _ASSIGNMENT),
        times=np.array([*times, math.inf]),
        observed=np.array([(holds | cell).get(e, unknown) for e in process.observables.values()]),
        constants=code.constants(values),
        choose=choose,
        observe=addresses.get(formulas[-1], NO_CODE),
        until=float(process.spec.until),
    )
    return Prepared(agenda, cells, code)


def _value(formula: Expr) -> Expr:
    return var("value", formula)


def _compile(
    symbols: tuple[Expr, ...],
    layout: Layout,
    enabled: Expr,
    groups: tuple[tuple[Expr, ...], ...],
) -> tuple[Routines, int, dict[tuple[Expr, ...], int]]:
    """The code, the address of `choose`, and that of the routine for each group of formulas."""
    code = Routines(layout.columns, [*HEADER, *symbols, *layout.cells])
    numbers = [code.add({_value(e): e for e in group}) for group in groups]
    if enabled.op == "const" and not groups:
        return code, NO_CODE, {}
    choose = code.add({HEADER[ENABLED]: enabled}, make("gt", math.inf, enabled))
    addresses = code.link().tolist()
    return code, addresses[choose], {g: addresses[k] for g, k in zip(groups, numbers, strict=True)}


_compiled = shared(_compile, 128)
