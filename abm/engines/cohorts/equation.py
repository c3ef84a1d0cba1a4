"""A scenario's McKendrick-von Foerster equation, and its solution at one length of step."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction

import numpy as np

from abm.codegen.routines import first_row, perform, row_count
from abm.engines.agenda import STATE
from abm.engines.cohorts import structure
from abm.engines.cohorts.march import march
from abm.engines.cohorts.train import CLOCK, DELAY, GROUP, PRESENT, Nodes, Train
from abm.engines.individuals.planning.plan import possible
from abm.engines.rehearsal.schedule import Change
from abm.engines.trait_grid.formulas import Formulas, NoSolutionError
from abm.engines.trait_grid.layout import Layout, genes_of
from abm.expressions.graph import ZERO, Expr
from abm.model.changes.callbacks import assigned
from abm.model.measures import measured
from abm.model.process import build_process
from abm.model.resolve import BORN
from abm.model.spec import SURVIVE, Spec
from abm.model.system import build_system, inputs

_INSTANT = 1e-10  # of the run
_MOST_AGES = 4000  # among one population's founders
_NONE = np.empty(0)


class Equation:
    """`settings` are the inputs that hold at some time. Only the `present` populations act.

    Whoever joins a population in `onward` is at once in the one that it names.
    """

    def __init__(
        self,
        spec: Spec,
        settings: Sequence[Mapping[Expr, float]],
        present: frozenset[int] | None = None,
    ) -> None:
        if spec.space or spec.origin:
            raise NoSolutionError("ages and delays are not solved for in space")
        genes = genes_of(spec)
        self.spec, self.system = spec, measured(build_system(spec, frozenset(genes)), spec)
        system, settings = self.system, [inputs(spec, mean_field=True), *settings]
        reactions = possible(system, present or build_process(spec).ever_present)
        timed_stages = system.aged.union(e.actor for e in reactions if e.delay is not None)
        for index, trait in (key for key in genes if key[0] in timed_stages):
            raise NoSolutionError(
                f"{spec.names[index]} is structured by two things, {trait} and a time lived"
            )
        self.onward = structure.passing_through(structure.delays(reactions, settings))
        reactions = [e for e in reactions if e.actor is None or e.actor not in self.onward]
        reactions = [structure.redirected(each, self.onward, system) for each in reactions]
        self.delays = structure.delays(reactions, settings)
        timed = {each.reaction for each in self.delays}
        self.sources = [each for each in reactions if each.delay is None or each in timed]
        structure.require_one_clock(spec.names, system, self.sources, self.delays)
        self.ages = {
            index: structure.drawn(
                system.draws.get((index, BORN), ZERO), settings, f"the age of {spec.names[index]}"
            )
            for index in system.aged
        }
        self.layout = Layout(spec, system, self.sources, settings)
        self.formulas = self._compiled()
        read = [e for each in self.sources for e in (each.intensity, each.offspring)]
        oldest = max((each.values[-1] for each in self.ages.values()), default=0) + spec.duration
        self.cuts = structure.age_cuts(
            [*read, *system.traits.values(), *system.measures.values()], settings, oldest
        )
        self.structured = system.aged.union(each.reaction.actor or 0 for each in self.delays)
        self.width = len(system.states) + len(system.traits) + len(system.measures)
        self.width += self.layout.edges[-1]  # of a sample
        self.instant = _INSTANT * max(spec.duration, abs(spec.start), abs(spec.until))

    def _compiled(self) -> Formulas:
        system = self.system
        held = {*system.varying, *((index, BORN) for index in system.aged)}
        columns = [[name for i, name in held if i == index] for index in range(system.populations)]
        formulas = Formulas(system, self.sources, columns)
        for entry, each in zip(formulas.reactions, self.sources, strict=True):
            entry["newborn"] = any((each.into, name) in held for name in each.newborn)
            entry["mover"] = any((each.becomes, name) in held for name in each.mover)
            entry["timer"] = each.delay is not None
            entry["reads_actor"] |= bool(entry["newborn"] or entry["mover"])
        return formulas

    def step(self, longest: float, *spacings: float) -> float:
        """One that resolves every delay and, where it can, divides them, the cuts and these."""
        fixed = [each.least for each in self.delays if each.fixed]
        longest = min([longest, *fixed, *(each.sd for each in self.delays if not each.fixed)])
        unit = 0.0
        for length in (*fixed, *self.cuts[:8], *spacings):
            ratio = Fraction(length / (unit or length)).limit_denominator(1000)
            finer = (unit or length) / ratio.denominator
            if finer >= longest / 8 and math.isclose(finer * ratio.numerator, length):
                unit = finer
        return unit / math.ceil(unit / longest) if unit else longest

    def age_classes(
        self, population: int, step: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The founders as cohorts: their shares, mean ages and spreads of age."""
        if population not in self.ages:
            return np.ones(1), np.zeros(1), np.zeros(1)
        ages = self.ages[population]
        width = max(step, np.ptp(ages.values) / _MOST_AGES)
        shares, means, variances = ages.grouped(np.arange(ages.values[0], ages.values[-1], width))
        return shares, means, np.sqrt(12 * variances)


class Solution:
    """The state of the equation, with room for so many `cohorts`. It starts from nobody."""

    def __init__(
        self,
        equation: Equation,
        step: float,
        cohorts: int,
        most_work: float,
        diverted: Collection[int] = (),
    ) -> None:
        self.equation, self._step = equation, step
        system, formulas = equation.system, equation.formulas
        self.groups = groups = self._groups(cohorts + 1)
        groups["diverted"][[*diverted]] = True
        slots = np.where(groups["structured"], cohorts + 1, groups["nodes"]).sum()
        layout, nodes = equation.layout, equation.layout.edges[-1]
        others = len(system.states) - system.populations
        rows = np.zeros((2 * (cohorts + 1) * len(system.aged) + nodes + 1, 2))
        cells = np.zeros(len(formulas.routines.cells))
        for index, group in enumerate(groups):
            cells[formulas.routines.cells[first_row(index)]] = rows[
                group["first_row"] :
            ].ctypes.data
        clock = np.zeros(1, CLOCK)
        clock["time"], clock["most_work"] = equation.spec.start, most_work
        clock["instant"], self.clock = 1.5 * equation.instant, clock[0]
        delays = [
            (equation.sources.index(each.reaction), each.least, each.most, each.leaves)
            for each in equation.delays
        ]
        self.train = Train(
            cells=cells,
            constants=_NONE,
            survey=formulas.survey,
            measure=formulas.measure,
            measured=cells[formulas.measured],
            lag_rates=cells[formulas.lag_rates],
            played=cells[formulas.played],
            reactions=formulas.reactions,
            groups=groups,
            delays=np.array(delays, DELAY),
            chances=np.array([each.chances for each in equation.delays] or [np.zeros(1)]),
            cuts=equation.cuts,
            nodes=Nodes(
                values=np.concatenate(layout.values),
                declared=np.concatenate(layout.declared),
                reach=np.zeros((nodes, 2), np.int64),
                inheritance=np.zeros((nodes, np.diff(layout.edges).max())),
                bred=np.zeros(nodes),
            ),
            clock=clock,
            **{name: np.zeros(cohorts + 1) for name in ("born", "spread", "width")},
            masses=np.zeros((3, slots + others)),
            gain=np.zeros(slots + others),
            **{name: np.zeros(slots) for name in ("joined", "stay", "risk")},
            rows=rows,
            address=rows.ctypes.data,
            share=np.zeros(len(rows)),
            owns=np.zeros(len(rows), np.int64),
            births=np.zeros(((cohorts + 1) * bool(diverted), system.populations)),
        )

    def _groups(self, cohorts: int) -> np.ndarray:
        equation, system = self.equation, self.equation.system
        groups, indices = np.zeros(system.populations, GROUP), range(system.populations)
        groups["structured"][[*equation.structured]] = groups["aged"][[*system.aged]] = True
        groups["play"] = equation.formulas.plays
        groups["row_count"] = [equation.formulas.routines.cells[row_count(i)] for i in indices]
        for name, owners in (
            ("delay", [each.reaction.actor for each in equation.delays]),
            ("trait", [index for index, _ in system.traits]),
        ):
            groups[f"{name}s"] = np.bincount(np.array(owners, int), minlength=len(groups))
            groups[f"first_{name}"] = np.cumsum(groups[f"{name}s"]) - groups[f"{name}s"]
        groups["varied"][[index for index, _ in system.varying]] = True
        groups["first_node"], groups["nodes"] = (
            equation.layout.edges[:-1],
            np.diff(equation.layout.edges),
        )
        groups["slot"][1:] = np.cumsum(np.where(groups["structured"], cohorts, groups["nodes"]))[
            :-1
        ]
        groups["first_row"][1:] = np.cumsum(np.where(groups["aged"], 2 * cohorts, groups["nodes"]))[
            :-1
        ]
        return groups

    def tune(self, values: Mapping[Expr, float]) -> None:
        self.equation.layout.inherit(values, self.train.nodes.reach, self.train.nodes.inheritance)
        self.train = self.train._replace(
            constants=self.equation.formulas.routines.constants(values)
        )

    def march(self, mesh: np.ndarray, times: np.ndarray = _NONE) -> tuple[int, np.ndarray]:
        """What stopped it, and a sample for each time. See `march.march`."""
        samples = np.full((len(times), self.equation.width), np.nan)
        return march(self.train, mesh, times, samples), samples

    def densities(self) -> np.ndarray:
        self.march(_NONE, np.array([self.clock["time"]]))
        return self.train.cells[STATE : STATE + len(self.groups)].copy()

    def masses(self, population: int) -> np.ndarray:
        """By cohort, with a row for each use that a step makes of them."""
        group = self.groups[population]
        count = self.clock["cohort"] + 1 if group["structured"] else group["nodes"]
        return self.train.masses[:, group["slot"] : group["slot"] + count]

    def change(self, change: Change) -> None:
        population = self.equation.onward.get(change.population, change.population) or 0
        if population != change.population and not change.amount.density > 0:
            return
        before = self.densities()[change.population]
        value = change.chance if change.verb == SURVIVE else change.amount.density
        after = assigned(change.verb, before, value, 0)
        if after < before:
            self.masses(population)[PRESENT] *= after / before
        elif after > before:
            shares, ages, spreads = self.equation.age_classes(change.population, self._step)
            self._add(population, (after - before) * shares, self.clock["time"] - ages, spreads)

    def _add(
        self, population: int, densities: np.ndarray, born: np.ndarray, spreads: np.ndarray
    ) -> None:
        train, group, first = self.train, self.groups[population], self.clock["cohort"]
        if not group["structured"]:
            self.masses(population)[PRESENT] += (
                densities.sum() * self.equation.layout.declared[population]
            )
            return
        new = first + np.arange(len(densities))
        train.born[new], train.spread[new], train.width[new] = born, spreads, 0
        train.masses[PRESENT, group["slot"] + new] = densities
        train.joined[group["slot"] + new] = self.clock["time"]
        self.clock["cohort"] += len(new)

    def start_lags(self) -> None:
        if lags := len(self.train.lag_rates):
            self.densities()
            perform(self.equation.formulas.begin, self.train.cells, self.train.constants)
            self.train.masses[PRESENT, -lags:] = self.train.lag_rates
