"""The mean field in space, as an engine for the driver. A step costs a pass over the links."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from abm.codegen.loops.intrinsics import lend
from abm.codegen.loops.jit import entry
from abm.codegen.routines import perform
from abm.engines.agenda import NOW, STATE
from abm.engines.driver import REPLICATE, attend, pause
from abm.engines.job import INVALID, RUNNING
from abm.engines.ode.trajectory import Trajectory
from abm.engines.rehearsal.schedule import UnforeseenError
from abm.engines.spatial import orders, state
from abm.engines.spatial.diagnosis import diagnose
from abm.engines.spatial.jumps import list_jumps
from abm.engines.spatial.program import NONE, Program, site_system
from abm.engines.spatial.stepper import LostError, Stepper
from abm.expressions.graph import Expr, combine, make, total, var, walk
from abm.model.changes.triggers import WEATHER
from abm.model.sites import IN, OUT, Links, Space, inside, nested, over_links
from abm.model.space.template import build_template
from abm.model.spec import Spec
from abm.model.system import System
from abm.model.timing.time_structure import time_structure

_NEGATIVE = 1e-5
"""A rate below zero by this share of the highest so far is more than an error of the solver."""

_LOOKS_PER_STEP = 4
_MOST_HALTS, _MOST_SITE_HALTS = 50_000, 200_000_000
_SWITCHES = {"step", "gt", "ge", "eq", "floor", "mod", "solve"}


class _Equations(NamedTuple):
    """`change` fills a row's last columns with its slopes. `review` fills the last three with the
    site's negative rates, all its rates, and whether a check fails. `met` flags local conditions.
    """

    program: Program
    change: int
    review: int
    met: int
    switching: bool


def _drift(system: System) -> list[Expr]:
    width = len(system.states)
    terms: list[list[Expr]] = [[] for _ in range(width)]
    for jump in list_jumps(system)[: len(system.reactions)]:
        for index, amount in jump.change.items():
            flow, (far, population) = make("weigh", jump.rate, amount), divmod(index, width)
            terms[population].append(over_links((OUT, IN)[far], flow) if jump.across else flow)
    for each in system.lags:
        terms[each.index] = [(each.target - system.states[each.index]) / each.delay]
    return [*map(total, terms)]


def _review(system: System) -> list[Expr]:
    def summed(op: str, *more: float) -> Expr:
        parts = [(make(op, each.rate, *more), each.across) for each in list_jumps(system)]
        return total(over_links(OUT, part) if across else part for part, across in parts)

    return [summed("min", 0), summed("abs"), combine("or", [e.failed for e in system.checks])]


@lru_cache(maxsize=4)
def _equations(spec: Spec, times: tuple[float, ...]) -> _Equations:
    template = build_template(spec)
    drift, review = _drift(site_system(template)), _review(template.system)
    scratch = [var("output", place) for place in range(max(len(drift), len(review)))]
    program = Program(template, template.process, [*drift, *review], scratch)
    code, guards = program.code, [each.guard for each in program.local.conditions]
    routines = [
        code.add(dict(zip(scratch[len(scratch) - len(drift) :], drift, strict=True))),
        code.add(dict(zip(scratch[-len(review) :], review, strict=True)), template.system.several),
        code.add({}, combine("or", guards)),
    ]
    routines = [*map(code.for_every_site, routines)]
    change, reviewing, met = program.link(times, mean_field=True)[routines].tolist()
    parts = walk([*drift, *map(inside, nested(drift))])
    switching = any(e.op in _SWITCHES and e.kinds - {"input", "time", "site"} for e in parts)
    return _Equations(program, change, reviewing, met if guards else 0, switching)


def _least_space(program: Program) -> Space:
    """One site, linked to itself, if nothing can tell the sites apart."""
    space = program.template.space
    regular = space.listed is None and (space.wrap or not space.shape) and space.sites > 1
    if not regular or any(each.data[1] not in (OUT, IN) for each in program.site_values):
        return space
    return Space(1, listed=Links(np.arange(2), np.zeros(1, np.int32), np.ones(1)))


def solve(
    spec: Spec, times: ArrayLike, weather: float | None = None, mapped: tuple[int, ...] = ()
) -> Trajectory:
    """As `ode.solve`."""
    equations = _equations(spec, tuple(np.asarray(times, float).tolist()))
    if equations.program.process.random and weather is None:
        raise UnforeseenError("the environment is random")
    with np.errstate(all="ignore"):
        return _Solution(equations, weather, mapped).run()


class _Solution:
    """The sites' rows hold densities, at the time in the driver's cells."""

    def __init__(
        self, equations: _Equations, weather: float | None, mapped: tuple[int, ...]
    ) -> None:
        self.equations, self.mapped = equations, {sample: k for k, sample in enumerate(mapped)}
        self.program = program = equations.program
        self.space, self.system = _least_space(program), program.template.system
        self.sites = sites = state.new_sites(program, self.space, False)
        self.cells, self.states = sites.cells, sites.rows[:, : sites.states]
        self.variables = self.cells[STATE : STATE + len(program.process.variables)]
        self.variables[:] = [
            weather if each.symbol is WEATHER else each.initial
            for each in program.process.variables
        ]
        self.replicate = np.zeros(1, REPLICATE).view(np.recarray)[0]
        self.maps = np.full((len(mapped), self.system.populations, self.space.sites), np.nan)
        self.lags = np.full((len(program.agenda.times) - 1, len(self.system.lags)), np.nan)
        self.stepper = Stepper(self._slopes, self._pattern, sites.states, equations.switching)
        self.highest, self.halts, self.several = 0.0, 0, False

    def run(self) -> Trajectory:
        agenda, process, replicate = self.program.agenda, self.program.process, self.replicate
        samples = np.full((1, len(self.lags), len(process.observables)), np.nan)
        self.cells[NOW], notes = agenda.start, []
        _tend(self.sites, _EMPTY, 0, 0.0)
        try:
            while (stop := attend(self, agenda, replicate, samples)) == RUNNING:
                self._advance(pause(agenda, replicate))
            self._require(stop != INVALID)
        except LostError as error:
            notes.append(
                f"The mean field {error} at t = {self.cells[NOW]:.6g}, "
                "and has no values after that."
            )
        sampled, sites = (
            dict(zip(process.observables, samples[0].T, strict=True)),
            process.spec.sites,
        )
        totals = samples[0, :, : self.system.populations]
        given = process.inputs(mean_field=True)
        return Trajectory(
            logs=np.log(totals / sites),
            lags=self.lags,
            traits={
                key: sampled[key]
                if key in sampled
                else np.where(totals[:, key[0]] > 0, given[e], np.nan)
                for key, e in process.system.traits.items()
            },
            sliding=np.zeros(len(totals), bool),
            crossings=[],
            several=self.several,
            notes=[*self.stepper.notes, *notes],
            measures={name: sampled[name] for name in process.system.measures},
            sites=np.broadcast_to(self.maps, (*self.maps.shape[:2], sites)),
        )

    def assign(self, assignment: Any, value: float) -> bool:
        if self.sites.tables.roles[assignment["variable"]] == NONE:
            self.variables[assignment["variable"]] = value
            return True
        return _tend(self.sites, _ASSIGN, int(assignment["variable"]), float(value))

    def observe(self, row: int, sample: int, observed: np.ndarray) -> None:
        self.lags[sample] = self.states[:, [each.index for each in self.system.lags]].mean(axis=0)
        if sample in self.mapped:
            self.maps[self.mapped[sample]] = self.states[:, : self.system.populations].T

    def _require(self, valid: bool) -> None:
        if not valid:
            self.replicate.time = self.cells[NOW]
            raise diagnose(self.program, self.sites, self.replicate, "the mean field")

    def _advance(self, end: float) -> None:
        """To the end, or to the first time at which a callback may be enabled."""
        sites, notes, agenda = self.sites, self.sites.notes[0], self.program.agenda
        while (now := self.cells[NOW]) < end:
            if notes["afresh"] or notes["moved"] or not self.stepper.started:
                notes["afresh"] = notes["moved"] = False
                self._review()
                inputs = self.program.process.inputs(self.variables, mean_field=True)
                stages = time_structure(self.system, inputs).stages(agenda.start, agenda.until)
                self.stepper.restart(now, self.states.flatten(), stages)
            try:
                ahead = min(self.stepper.step_past(now), end, sites.dues[1])
            except LostError:
                self.cells[NOW] = now
                raise
            met = self._first_met(now, ahead)
            self._place(min(met, ahead))
            if met <= ahead or ahead == sites.dues[1]:
                self._halt()
                self._require(_tend(sites, _SETTLE, 0, 0.0))
                if perform(agenda.alert, self.cells, agenda.constants):
                    return
            self._review()

    def _halt(self) -> None:
        self.halts += 1
        if self.halts > min(_MOST_HALTS, _MOST_SITE_HALTS / self.space.sites):
            raise LostError("has more interventions than can be followed")

    def _first_met(self, before: float, end: float) -> float:
        agenda = self.program.agenda

        def met(time: float) -> bool:
            self._place(time)
            return perform(agenda.alert, self.cells, agenda.constants) or self._run(
                self.equations.met
            )

        looks = np.linspace(before, end, _LOOKS_PER_STEP + 1)[1:]
        for after in looks if agenda.alert or self.equations.met else ():
            if met(after):
                while before < (
                    middle := 0.5 * (before + after)
                ) < after and after - before > 2.0**-52 * (end - agenda.start):
                    before, after = (before, middle) if met(middle) else (middle, after)
                return float(after)
            before = after
        return np.inf

    def _run(self, routine: int) -> bool:
        return perform(routine, self.cells, self.sites.agenda.constants, self.space.sites)

    def _show(self, time: float, values: np.ndarray) -> None:
        self.cells[NOW], self.states[:] = time, values.reshape(self.states.shape)
        densities = self.states[:, : self.system.populations]
        np.maximum(densities, 0, out=densities)

    def _place(self, time: float) -> None:
        self._show(time, self.stepper.at(time))
        _tend(self.sites, _TAKE_STOCK, 0, 0.0)

    def _slopes(self, time: float, values: np.ndarray) -> np.ndarray:
        self._show(time, values)
        if self.sites.tables.kept:
            _tend(self.sites, _TAKE_STOCK, 0, 0.0)
        self._run(self.equations.change)
        return self.sites.rows[:, -self.sites.states :].flatten()

    def _review(self) -> None:
        """Raise the error for an invalid rate, litter or trait."""
        self._run(self.equations.change)
        wrong = np.isnan(self.sites.rows[:, -self.sites.states :]).any(axis=1)
        self.several |= self._run(self.equations.review)
        negative, rates, failed = self.sites.rows[:, -3:].T
        self.highest = max(self.highest, rates.max())
        wrong |= (failed != 0) | ~np.isfinite(rates) | (negative < -_NEGATIVE * self.highest)
        self.sites.notes["site"] = wrong.argmax()
        self._require(not wrong.any())

    def _pattern(self) -> Any:
        """Which states read which, leaving averages aside."""
        (first, target, _), count = self.space.links, self.space.sites
        links = sparse.csr_array((np.ones(len(target)), target, first), (count, count))
        near = step = sparse.eye_array(count, format="csr")
        for _ in range(self.sites.radius):
            near = near @ (step + links + links.T)
        return sparse.kron(near, np.ones((self.sites.states,) * 2), "csc")


_EMPTY, _TAKE_STOCK, _SETTLE, _ASSIGN = range(4)


@entry
def _tend(sites: state.Sites, task: int, variable: int, value: float) -> bool:
    """One way in for all that is shared with the other engines, so that it is compiled once."""
    lent = lend(sites)
    if task == _ASSIGN:
        return orders.assign(lent, variable, value)
    if task == _EMPTY:
        state.empty(lent)
    state.take_stock(lent)
    return task != _SETTLE or orders.settle(lent)
