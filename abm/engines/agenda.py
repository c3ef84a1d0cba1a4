"""A process's callbacks and observables, as the tables and the code that the driver reads.

The driver works on `cells`: those named here, some for the engine, the variables from STATE on, and
then whatever the engine and the generated code keep. Numbers need no code, and stand in cells.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from abm.codegen.llvm.link import shared
from abm.codegen.routines import NO_CODE, PERSONAL, Routines
from abm.engines.draws import binomial
from abm.engines.job import RUNNING, STOPPED
from abm.expressions.graph import ZERO, Expr, evaluate, var
from abm.model.changes.callbacks import At
from abm.model.process import COUNT, HORIZON, MEMORY, Process
from abm.model.resolve import TIME
from abm.model.spec import SURVIVE

NOW, ENABLED, DUE, FOR_THE_ENGINE, STATE = 0, 1, 2, 3, 9
"""ENABLED and DUE hold the process's formulas of those names."""

HEADER = (TIME, *(var("cell", place) for place in range(1, STATE)))


def record(whole: str, real: str = "", flags: str = "") -> np.dtype:
    """A structured type, from the names of its fields of each kind."""
    kinds = ((whole, np.int64), (real, np.float64), (flags, np.bool_))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


_TIMETABLE = record("callback", "time")
_CALLBACK = record("code first end stop", flags="disturbs")
_ASSIGNMENT = record("variable verb cell", "least low high", "founding")


class Agenda(NamedTuple):
    """`timetable` has the callbacks that fire at set times, and it and `times` end at infinity.

    A callback's `code` puts its values in the cells that its assignments, `first` to `end`, name.
    It `disturbs` the engine if it changes more than memory. One whose `stop` is not RUNNING ends
    the run. `choose` fills ENABLED and DUE, and `observe` the cells `observed`. `alert` and
    `looming` flag the process's formulas of those names, the latter up to the cell `horizon`.
    `survivors` is a binomial sampler, or NO_CODE in the mean field.
    """

    timetable: np.ndarray
    callbacks: np.ndarray
    assignments: np.ndarray
    times: np.ndarray
    observed: np.ndarray
    constants: np.ndarray
    choose: int
    alert: int
    looming: int
    observe: int
    survivors: int
    horizon: int
    start: float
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
    triggers = process.enabled, process.due, process.alert, process.looming
    code, (choose, alert, looming), addresses = _compiled(
        process.symbols, layout, triggers, distinct
    )
    values = process.inputs(mean_field=mean_field)
    numbers = [e for e in varies if not varies[e]]
    unknown = len(code.cells) + len(numbers)
    cells = np.array([*[0.0] * len(code.cells), *evaluate(numbers, values), math.nan])
    cells[ENABLED] = cells[DUE] = math.inf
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
                (
                    places[each.variable],
                    each.verb,
                    holds[each.value],
                    least,
                    *each.allowed[2:],
                    each.founding,
                )
            )
        stop = RUNNING if callback.stop is None else STOPPED + callback.stop
        disturbs = bool(kinds - {MEMORY})
        rows.append((addresses.get(group, NO_CODE), first, len(assignments), stop, disturbs))
    thins = not mean_field and any(e.verb == SURVIVE for c in callbacks for e in c.assignments)
    agenda = Agenda(
        timetable=timetable(process),
        callbacks=np.array(rows, _CALLBACK),
        assignments=np.array(assignments, _ASSIGNMENT),
        times=np.array([*times, math.inf]),
        observed=np.array([(holds | cell).get(e, unknown) for e in process.observables.values()]),
        constants=code.constants(values),
        choose=choose,
        alert=alert,
        looming=looming,
        observe=addresses.get(formulas[-1], NO_CODE),
        survivors=binomial.sampler().address if thins else NO_CODE,
        horizon=cell.get(HORIZON, unknown),
        start=float(process.spec.start),
        until=float(process.spec.until),
    )
    return Prepared(agenda, cells, code)


@lru_cache(maxsize=16)
def timetable(process: Process) -> np.ndarray:
    times = [e.trigger.times if isinstance(e.trigger, At) else () for e in process.callbacks]
    table = np.zeros(sum(map(len, times)) + 1, _TIMETABLE)
    table["time"] = np.concatenate([*times, [math.inf]])
    table["callback"] = np.repeat(np.arange(len(times) + 1), [*map(len, times), 1])
    return table[np.argsort(table["time"], kind="stable")]


def _value(formula: Expr) -> Expr:
    return var("value", formula)


def _compile(
    symbols: tuple[Expr, ...],
    layout: Layout,
    triggers: tuple[Expr, ...],
    groups: tuple[tuple[Expr, ...], ...],
) -> tuple[Routines, list[int], dict[tuple[Expr, ...], int]]:
    """The code, the addresses of the routines for the triggers, and that for each group."""
    code, (enabled, due, *flags) = (
        Routines(layout.columns, [*HEADER, *symbols, *layout.cells]),
        triggers,
    )
    numbers = [code.add({_value(e): e for e in group}) for group in groups]
    if enabled.op == "const" and not groups:
        return code, [NO_CODE] * 3, {}
    choose = code.add({HEADER[ENABLED]: enabled, HEADER[DUE]: due})
    raising = {flag: code.add({}, flag) for flag in flags if flag is not ZERO}
    addresses = code.link().tolist()
    tests = [addresses[raising[flag]] if flag in raising else NO_CODE for flag in flags]
    return (
        code,
        [addresses[choose], *tests],
        {g: addresses[k] for g, k in zip(groups, numbers, strict=True)},
    )


_compiled = shared(_compile, 128)
