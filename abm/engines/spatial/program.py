"""What every engine in space needs of a template, as routines and tables: all but the jumps."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abm.codegen.site_routines import SiteRoutines
from abm.engines.agenda import FOR_THE_ENGINE, HEADER, Agenda, Layout, prepare, record
from abm.engines.sparse import sums
from abm.errors import InputError
from abm.expressions.graph import ZERO, Expr, substitute, var, walk
from abm.model.changes.callbacks import Allowed
from abm.model.measures import measured
from abm.model.process import HORIZON, MEMORY, Process
from abm.model.resolve import TIME, state
from abm.model.sites import inside, nested
from abm.model.space.template import UNSETTLED, SiteAction, Template
from abm.model.system import System

LEVEL, CHOSEN, VALUE, CEILING, SEVERAL = range(FOR_THE_ENGINE, FOR_THE_ENGINE + 5)
"""The cells through which routines are asked and answer."""

NONE, CHANGES_RATES, SETTLES = -1, -2, -3
"""The roles of the run's variables that are not orders."""

_AVERAGE = record(f"code cell column {sums.WHOLE_FIELDS}", sums.REAL_FIELDS)
_ACTION = record("verb column cell where replaces", "least low high", "scattered counts")
_ORDER = record("code first end", flags="disturbs")
_LOCAL_HORIZON = var("cell", "local horizon")


class Tables(NamedTuple):
    """An average's `code` gives its term at a site. The first `kept` are kept up to date, and have
    their terms in a `column`. They are `restless` if one is inside another. The rest are worked out
    for samples, or if `eager` whenever the driver looks.

    `roles` has the number in `orders` of each variable that is one. The `local` callbacks are
    orders for one site. An order's `code` fills the cells that its actions, `first` to `end`, name.
    `trigger` gives the first local callback that is enabled as CHOSEN, and the next time as VALUE.
    They are `watchful` if they read an average, and `tallying` if they read a tally.

    The run's states are the sums of the columns that are `summed`: the counts, then the tallies.
    """

    averages: np.ndarray
    roles: np.ndarray
    orders: np.ndarray
    local: np.ndarray
    actions: np.ndarray
    summed: np.ndarray
    populations: int
    kept: int
    trigger: int
    unsettled: int
    restless: bool
    eager: bool
    watchful: bool
    tallying: bool


def variables_in(roots: Iterable[Expr]) -> list[Expr]:
    """Also those inside sums over links, averages and far values."""
    roots = list(roots)
    return [e for e in walk([*roots, *map(inside, nested(roots))]) if e.op == "var"]


def averages_in(roots: Iterable[Expr]) -> list[Expr]:
    """Each after those inside it."""
    return [each for each in nested(roots) if each.data[0] == "everywhere"]


def site_system(template: Template) -> System:
    """Each site keeps its own part of a tally."""
    return measured(template.system, template.process.spec)


class Program:
    """Add the engine's own routines to `code`, then `link`.

    The engine's `jumps` are the formulas that they read, and `scratch` its own columns. Until the
    code is linked, tables hold the numbers of routines in place of their addresses.
    """

    def __init__(
        self,
        template: Template,
        process: Process,
        jumps: Sequence[Expr],
        scratch: Sequence[Expr] = (),
        routines: Callable[[list[Expr], list[Expr]], SiteRoutines] = SiteRoutines,
    ) -> None:
        self.template, self.process = template, process
        self.system = system = site_system(template)
        self.summed = [*range(system.populations), *system.tallies.values()]
        self.local = replace(process, callbacks=template.local)
        self.actions = [each for order in template.orders.values() for each in order]
        ordered = [e for each in self.actions for e in (each.assignment.value, each.where)]
        own = [each for callback in template.local for each in callback.assignments]
        self.actions += map(SiteAction, own)
        locally = [self.local.enabled, self.local.due, *(each.value for each in own)]
        self.followed = [*jumps, *locally, process.enabled, process.alert]
        ordered += [e.value for callback in process.callbacks for e in callback.assignments]

        self.kept = averages_in(self.followed)
        self._eager = not set(self.kept).issuperset(averages_in(ordered))
        formulas = [*self.followed, *ordered, *process.observables.values()]
        self.averages = averages_in(formulas)
        read = variables_in([*formulas, *(each.assignment.variable for each in self.actions)])
        self.site_values = [each for each in read if each.data[0] == "site"]
        memory = [e for e in read if e.data[0] == "memory" and e not in (*process.symbols, HORIZON)]
        terms = [var("term", each) for each in self.kept]
        row = [*system.states, *self.site_values, *memory, *terms, *scratch]
        self.code = routines([*HEADER, *process.symbols, *self.averages], row)
        tallies = process.system.tallies.items()
        self.code.aliases |= {var("tally", event): state(index) for event, index in tallies}
        self.reads_links = any(each.data[0] == "links" for each in read)
        self.tables = self._tables()
        (looming,) = substitute([self.local.looming], {HORIZON: _LOCAL_HORIZON})
        self._looming = NONE if looming is ZERO else self.code.add({}, looming)
        self.code.place(_LOCAL_HORIZON)

    def require_steady_averages(self) -> None:
        if any(TIME in variables_in([each]) for each in self.kept):
            raise InputError(
                f"{self.process.spec.locate('space')}: at this many sites, a rate or a condition "
                "cannot read an average over sites that time alone changes. Move t out of "
                "everywhere(...), or change a parameter by an intervention instead."
            )

    def _tables(self) -> Tables:
        code, template, process = self.code, self.template, self.process
        averages = np.zeros(len(self.averages), _AVERAGE)
        averages["code"] = [code.add({HEADER[VALUE]: inside(each)}) for each in self.averages]
        averages["cell"] = [code.place(each) for each in self.averages]
        averages["column"] = [code.row.get(var("term", each), NONE) for each in self.averages]
        groups = [*template.orders.values()]
        groups += [tuple(map(SiteAction, each.assignments)) for each in template.local]
        actions, orders = list[tuple[float, ...]](), []
        for group in groups:
            values = [e for each in group for e in (each.assignment.value, each.where)]
            routine = code.add({var("action", each): each for each in values})
            disturbs = any(each.assignment.variable.data[0] != "memory" for each in group)
            orders.append((routine, len(actions), len(actions) + len(group), disturbs))
            actions += map(self._action, group)
        roles = {each: number for number, each in enumerate(template.orders)} | {UNSETTLED: SETTLES}
        others = {e.symbol: NONE if e.kind == MEMORY else CHANGES_RATES for e in process.variables}
        trigger = {HEADER[CHOSEN]: self.local.enabled, HEADER[VALUE]: self.local.due}
        return Tables(
            averages,
            np.array([roles.get(each, role) for each, role in others.items()]),
            np.array(orders[: len(template.orders)], _ORDER),
            np.array(orders[len(template.orders) :], _ORDER),
            np.array(actions, _ACTION),
            np.array(self.summed),
            populations=template.system.populations,
            kept=len(self.kept),
            trigger=code.add(trigger),
            unsettled=code.place(UNSETTLED),
            restless=any(averages_in([inside(each)]) for each in self.kept),
            eager=self._eager,
            watchful=bool(averages_in([self.local.enabled])),
            tallying="tally" in self.local.enabled.kinds,
        )

    def _action(self, action: SiteAction) -> tuple[float, ...]:
        each, code = action.assignment, self.code
        column = code.row[each.variable]
        counts = column < self.template.system.populations
        cells = (code.place(var("action", e)) for e in (each.value, action.where))
        replaces = NONE if action.replaces is None else action.replaces
        limits = 0.0 if counts else -math.inf, each.allowed.low, each.allowed.high
        return (each.verb, column, *cells, replaces, *limits, action.scattered, counts)

    def allowed(self, action: int) -> Allowed:
        return self.actions[action].assignment.allowed

    def link(self, times: tuple[float, ...], mean_field: bool = False) -> np.ndarray:
        """Gives the routines' addresses by number, with NO_CODE for NONE.

        It also makes the driver's `agenda` and `cells`, and a `local_agenda` for looking ahead.
        """
        process, tables = self.process, self.tables
        addresses = np.append(self.code.link(), 0)
        for table in (tables.averages, tables.orders, tables.local):
            table["code"] = addresses[table["code"]]
        self.tables = tables._replace(trigger=int(addresses[tables.trigger]))
        layout = Layout(tuple(self.code.cells)[len(HEADER) + len(process.symbols) :])
        self.agenda, cells, self._loaded = prepare(process, times, layout, mean_field)
        self.cells = cells.copy()
        self.inputs: Mapping[Expr, float] = process.inputs(mean_field=mean_field)
        self.local_agenda: Agenda = self.agenda._replace(
            constants=self.code.constants(self.inputs),
            looming=int(addresses[self._looming]),
            horizon=self.code.place(_LOCAL_HORIZON),
        )
        return addresses
