"""A scenario's mutation-selection equation: its grid, its compiled rates, and views of a state."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from abm.codegen.routines import PERSONAL, first_row, perform, row_count
from abm.engines.agenda import STATE
from abm.engines.individuals.planning.plan import possible
from abm.engines.rehearsal.schedule import Interval
from abm.engines.trait_grid.flux import Grid, average, march
from abm.engines.trait_grid.formulas import Formulas
from abm.engines.trait_grid.layout import Layout, genes_of
from abm.expressions.algebra import variables
from abm.expressions.graph import (
    Expr,
    evaluate,
    walk,
)
from abm.model.measures import measured
from abm.model.process import build_process
from abm.model.spec import Spec
from abm.model.system import build_system

_CALL_COST, _SEARCH_COST, _NODE_COST = 10, 3000, 60
"""In the same unit as one arithmetic operation."""


class Equation:
    """`settings` has each interval's inputs."""

    def __init__(self, spec: Spec, settings: Sequence[Mapping[Expr, float]]) -> None:
        self.spec, self.genes = spec, genes_of(spec)
        self.system = system = measured(build_system(spec, frozenset(self.genes)), spec)
        self.sources = possible(system, build_process(spec).ever_present)
        self.layout = layout = Layout(spec, system, self.sources, settings)
        self.values, self.edges, self.parts = layout.values, layout.edges, layout.parts
        self.cost = _NODE_COST * float(self.edges[-1])
        self._compile()
        self.rates = np.zeros((2, self.edges[-1] + len(system.states) - system.populations))

    def _compile(self) -> None:
        indices = range(self.system.populations)
        columns = [[name for i, name in self.genes if i == index] for index in indices]
        self._formulas = formulas = Formulas(self.system, self.sources, columns)
        self.cost += self._operations(formulas.surveyed)
        for entry, each, parts in zip(
            formulas.reactions, self.sources, formulas.reacting, strict=True
        ):
            for who, target in (("newborn", each.into), ("mover", each.becomes)):
                entry[who] = any((target, name) in self.genes for name in getattr(each, who))
            told_apart = [entry[role] for role in PERSONAL if entry[f"reads_{role}"]]
            calls = math.prod(len(self.values[party]) for party in told_apart)
            tabled = len(told_apart) == 2 and _fixed([each.intensity, each.offspring])
            self.cost += calls * (3 if tabled else _CALL_COST + self._operations(parts))
        self.grid = self._grid(formulas.reactions, formulas.survey, formulas.lag_rates)

    def _operations(self, roots: Sequence[Expr]) -> float:
        count = 0.0
        for part in walk(roots, lambda e: not e.uniform):
            if part.op == "each":
                count += len(self.values[part.data[0]]) * (3 + self._operations([part.data[1]]))
            elif part.args:
                count += _SEARCH_COST if part.op == "solve" else 1
        return count

    def _grid(self, reactions: np.ndarray, survey: int, lag_rates: slice) -> Grid:
        routines, count = self._formulas.routines, self.edges[-1]
        rows = np.column_stack([np.zeros(count), np.concatenate(self.values)])
        known = {}
        for index, part in enumerate(self.parts):
            known[routines.place(first_row(index))] = rows[part].ctypes.data
            known[routines.place(row_count(index))] = len(rows[part])
        cells = np.zeros(len(routines.cells))
        cells[list(known)] = list(known.values())
        return Grid(
            cells=cells,
            constants=np.empty(0),
            survey=survey,
            lag_rates=cells[lag_rates],
            reactions=reactions,
            rows=rows,
            address=rows.ctypes.data,
            edges=self.edges,
            declared=np.concatenate(self.layout.declared),
            reach=np.arange(count)[:, None] + np.arange(2),
            inheritance=np.ones((count, max(map(len, self.values)))),
            work=np.zeros((2, count)),
            tables=np.empty(0),
            tabled=np.full(len(reactions), -1),
            turnover=np.zeros(len(self.parts)),
            floors=np.zeros(len(self.parts)),
        )

    def _tables(self, values: Mapping[Expr, float]) -> np.ndarray:
        """Rates between pairs of traits are most of the work, so fixed ones are worked out once."""
        tables = [np.empty(0)]
        self.grid.tabled[:] = -1
        for number, each in enumerate(self.sources):
            entry, formulas = self.grid.reactions[number], [each.intensity, each.offspring]
            if not (entry["reads_actor"] and entry["reads_victim"] and _fixed(formulas)):
                continue
            actors, victims = self.values[entry["actor"]][:, None], self.values[entry["victim"]]
            traits = dict.fromkeys(variables(formulas, "actor"), actors)
            traits |= dict.fromkeys(variables(formulas, "victim"), victims)
            rate, litter, _, _ = np.broadcast_arrays(
                *evaluate(formulas, {**values, **traits}), actors, victims
            )
            table = np.ravel([rate, rate * litter])
            if ((table >= 0) & (table < np.inf)).all():  # or the loop finds out if it matters
                self.grid.tabled[number] = sum(map(len, tables))
                tables.append(table)
        return np.concatenate(tables)

    def turnover(self) -> float:
        """The most events per head in any population, at the state last marched to."""
        densities = self.grid.cells[STATE : STATE + len(self.parts)]
        return float((self.grid.turnover / densities)[densities > 0].max(initial=0))

    def enter(self, interval: Interval, values: Mapping[Expr, float], state: np.ndarray) -> None:
        """Take on an interval's inputs, and make its changes to the state in place."""
        constants, tables = self._formulas.routines.constants(values), self._tables(values)
        self.grid = grid = self.grid._replace(constants=constants, tables=tables)
        self.layout.inherit(values, grid.reach, grid.inheritance)
        for change in interval.changes:
            densities = state[self.parts[change.population]]
            before = np.maximum(densities, 0, out=densities).sum()
            after = max(change.amount.density + (0 if change.replaces else before), 0)
            after *= change.chance
            if after < before:
                densities *= after / before
            else:
                densities += (after - before) * self.layout.declared[change.population]
        if interval.start == self.spec.start:
            self.march(state, interval.start)
            perform(self._formulas.begin, grid.cells, grid.constants)
            state[self.edges[-1] :] = grid.lag_rates

    def march(self, state: np.ndarray, time: float, step: float = 0.0, steps: int = 0) -> int:
        """See `flux.march`."""
        return march(self.grid, state, self.rates, float(time), float(step), steps)

    def densities(self, state: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.maximum(state[: self.edges[-1]], 0), self.edges[:-1])

    def mean_traits(self) -> np.ndarray | None:
        """Each of `System.traits` at the state last marched to, or None if one is invalid."""
        grid, means = self.grid, np.full(len(self.system.traits), np.nan)
        played, start = grid.cells[self._formulas.played], 0
        for population, keys in itertools.groupby(self.system.traits, lambda key: key[0]):
            own = slice(start, start := start + len(list(keys)))
            if grid.cells[STATE + population] > 0:
                means[own] = 0
                if not average(
                    grid, population, self._formulas.plays[population], played[own], means[own]
                ):
                    return None
        return means

    def measures(self) -> np.ndarray:
        """At the state last marched to."""
        perform(self._formulas.measure, self.grid.cells, self.grid.constants)
        return self.grid.cells[self._formulas.measured]


def _fixed(formulas: Sequence[Expr]) -> bool:
    return all(each.kinds <= PERSONAL | {"input"} for each in formulas)
