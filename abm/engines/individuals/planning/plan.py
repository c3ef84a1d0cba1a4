"""The routines through which the compiled loops see one system."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from abm.codegen.fold import ConstantFolder
from abm.codegen.routines import PERSONAL, Routines, first_row, hoist, row_count
from abm.engines.agenda import HEADER
from abm.engines.individuals import world
from abm.engines.individuals.planning.features import features, gathered, without_guards
from abm.engines.individuals.planning.thresholds import timer_of, with_thresholds
from abm.expressions.algebra import variables
from abm.expressions.graph import (
    ZERO,
    Expr,
    combine,
    const,
    make,
    substitute,
    total,
    var,
    walk,
    where,
)
from abm.expressions.intervals import bounds
from abm.expressions.parser import DRAW
from abm.model.channels import pairs, revisions
from abm.model.resolve import BORN, TIME, TraitKey, state
from abm.model.system import Reaction, System

_HORIZON, _RATE, _LITTER, _TOTAL, _BROKEN, _SEVERAL = (
    HEADER[place]
    for place in (world.HORIZON, world.RATE, world.LITTER, world.TOTAL, world.BROKEN, world.SEVERAL)
)
_DUE = "earliest timer"
_UNSHARED = PERSONAL | {"time"}
_WINDOW = {TIME: (TIME, _HORIZON)}
_CANCELLATION = 1e-12
"""A sum that falls this far below the largest term it has held is added up afresh."""


class Plan:
    """`reactions` and `groups` are the tables that `world` describes, before any run.

    Reactions that need a population not in `present` are left out. `sources` has the others, which
    the revisions of lagging traits follow in the table. `sums` are further ones to keep running.
    `origins` has, for each of the `recipes`, its key in `System.draws` or its event.
    """

    def __init__(
        self,
        system: System,
        present: frozenset[int],
        symbols: tuple[Expr, ...],
        sums: tuple[Expr, ...],
    ) -> None:
        self.system = system
        populations = range(system.populations)
        self.names = [[name for i, name in system.traits if i == index] for index in populations]
        columns = [[n for n in self.names[i] if (i, n) in system.varying] for i in populations]
        self.sources = with_thresholds(possible(system, present), present, set(symbols))
        self._delayed: list[list[int]] = [[] for _ in populations]
        for number, each in enumerate(self.sources):
            if each.delay is not None and each.actor is not None:
                self._delayed[each.actor].append(number)
        for index, delayed in enumerate(self._delayed):
            timers = [timer_of(self.sources[number]) for number in delayed]
            columns[index] += [BORN] * (index in system.aged) + [_DUE] * (len(timers) > 1) + timers
        self._absent = {state(index): ZERO for index in populations if index not in present}
        self._folder = ConstantFolder()
        self._shared: dict[Expr, Expr] = {}
        self._features: list[dict[Expr, tuple[Expr, Expr]]] = [{} for _ in populations]
        self.routines = self._new_routines(columns, symbols)
        self._lay_out()
        ceilings = [self._add_reaction(*each) for each in zip(self.reactions, self.sources)]  # noqa: B905
        ceilings += self._add_revisions(self.reactions[len(self.sources) :])
        survey = self._add_survey(ceilings)
        retune = self.routines.add({var("gene", each): each for each in self._steps})
        self._add_recipes()
        self._add_heritage()
        moments = variables([*self._formulas(), *sums], "moment")
        for index, group in enumerate(self.groups):
            self._add_group(group, index, [m for m in moments if m.data[1][0] == index])
        addresses = self.routines.link()
        self.survey, self.retune = addresses[survey], addresses[retune]
        self.timed = any("time" in each.intensity.kinds for each in self.sources)
        for table, fields in (
            (self.reactions, _REACTION_ROUTINES),
            (self.groups, _GROUP_ROUTINES),
            (self.recipes, ("routine",)),
        ):
            for field in fields:
                table[field] = addresses[table[field]]

    def _new_routines(self, columns: list[list[str]], symbols: tuple[Expr, ...]) -> Routines:
        return Routines(columns, [*HEADER, *symbols])

    def _lay_out(self) -> None:
        system, block = self.system, self.routines.block
        count = max(len(self.sources) + len(revisions(system)), 1)
        self.reactions = reaction_table(self.sources, count)
        self.groups = np.zeros(system.populations, world.GROUP)
        self.ceilings = block([var("ceiling", r) for r in range(count)])
        self.levels = block([var("level", r) for r in range(count)])
        self.played = block([var("played", j) for j in range(max(map(len, self.names)))])
        self.row_counts = block([row_count(i) for i in range(system.populations)])
        self.first_rows = block([first_row(i) for i in range(system.populations)])
        self.genes = [key for key in system.traits if key in system.varying]
        self._steps = [
            var("input", (part, *key)) for key in self.genes for part in ("chance", "sd")
        ]
        self.mutation = block([var("gene", each) for each in self._steps])

    def _add_recipes(self) -> None:
        formulas = [*self.system.draws.values()]
        self.origins: list[TraitKey | str] = [*self.system.draws]
        reactions = [world.NOBODY] * len(formulas)
        for index, (group, delayed) in enumerate(zip(self.groups, self._delayed, strict=True)):
            group["age"] = self.recipe((index, BORN))
            group["first_delay"], group["delays"] = len(formulas), len(delayed)
            for number in delayed:
                self.reactions["timer"][number] = self._column(
                    index, timer_of(self.sources[number])
                )
                formulas.append(self.sources[number].delay or ZERO)
                self.origins.append(self.sources[number].event)
                reactions.append(number)
            if delayed:
                group["due"] = self._column(index, _DUE) or self.reactions["timer"][delayed[0]]
        draws = [variables([formula], DRAW) for formula in formulas]
        cells = [var("draw", k) for k in range(max(map(len, draws), default=0))]
        self.draws = self.routines.block(cells)
        self.recipes = np.zeros(len(formulas), world.RECIPE)
        for recipe, formula, own, number in zip(
            self.recipes, formulas, draws, reactions, strict=True
        ):
            (value,) = substitute([formula], dict(zip(own, cells, strict=False)))
            actor = None if number == world.NOBODY else self.sources[number].actor
            recipe["routine"] = self.routines.add({_RATE: value}, ZERO, actor)
            recipe["draws"], recipe["reaction"] = len(own), number

    def recipe(self, key: TraitKey) -> int:
        return self.origins.index(key) if key in self.system.draws else world.NOBODY

    def _add_heritage(self) -> None:
        """Its first row takes nothing."""
        columns = self.routines.columns
        width = 1 + max(map(len, columns))
        rows = {(0,) * width: 0}
        for entry, each in zip(self.reactions, self.sources, strict=False):
            for who, target in (("newborn", each.into), ("mover", each.becomes)):
                if each.actor is not None and target is not None:
                    taken = [0] * width
                    for name in set(getattr(each, who)).intersection(columns[target]):
                        taken[self._column(target, name)] = self._column(each.actor, name)
                    entry[who] = rows.setdefault(tuple(taken), len(rows))
        self.heritage = np.array(list(rows), np.int64)

    def _column(self, population: int, name: str) -> int:
        names = self.routines.columns[population]
        return 1 + names.index(name) if name in names else 0

    def _formulas(self) -> list[Expr]:
        system = self.system
        found = [e for each in self.sources for e in (each.intensity, each.offspring)]
        found += [e for lag in system.lags for e in (lag.start, lag.target)]
        return [*found, *system.traits.values(), *(c.failed for c in system.checks), system.several]

    def _add_reaction(self, entry: np.void, reaction: Reaction) -> Expr:
        """Fill in the table's entry, and give the ceiling on the reaction's total rate."""
        (intensity,) = without_guards(substitute([reaction.intensity], self._absent))
        intensity = gathered(self._folder.value(intensity))
        meetings = self._folder.value(pairs(reaction))
        rate = meetings * intensity
        entry["thinned"] = bool(rate.kinds & _UNSHARED)
        for role in PERSONAL:
            entry[f"reads_{role}"] = role in rate.kinds
        parties = reaction.actor, reaction.victim
        stores = {_LITTER: reaction.offspring, **({_RATE: rate} if entry["thinned"] else {})}
        failed = self._failed(reaction.actor) if entry["reads_actor"] else ZERO
        *values, failed = hoist([*stores.values(), failed], _UNSHARED, self._shared)
        entry["measure"] = entry["bound"] = self.routines.add(
            dict(zip(stores, values, strict=True)), failed, *parties
        )
        if "time" in rate.kinds:
            highest = bounds(hoist([rate], _UNSHARED, self._shared), _WINDOW)[0][1]
            entry["bound"] = self.routines.add({_RATE: highest}, ZERO, *parties)
        return make("weigh", meetings, self._ceiling(reaction, intensity))

    def _ranges(self, reaction: Reaction, rate: Expr) -> dict[Expr, tuple[Expr, Expr]]:
        """The least and greatest of each of the rate's features, which will be kept."""
        ranges = {}
        for role, population in (("actor", reaction.actor), ("victim", reaction.victim)):
            if population is not None and role in rate.kinds:
                known = self._features[population]
                for feature in features(rate, role):
                    ends = (var(end, (population, len(known))) for end in ("least", "greatest"))
                    ranges[feature] = known.setdefault(feature, (next(ends), next(ends)))
        return ranges

    def _ceiling(self, reaction: Reaction, rate: Expr) -> Expr:
        """The most that the rate per pair can be, if there is a pair."""
        ceiling = bounds([rate], _WINDOW | self._ranges(reaction, rate))[0][1]
        if "time" not in rate.kinds or rate.kinds & PERSONAL:
            return ceiling
        return where(make("ge", rate, 0), ceiling, -1)  # a ceiling must not hide an invalid rate

    def _add_revisions(self, entries: np.ndarray) -> list[Expr]:
        channels = revisions(self.system)
        for entry, channel in zip(entries, channels, strict=False):
            moved = {state(index): state(index) + by for index, by in channel.change.items()}
            entry["measure"] = self.routines.add({_LITTER: ZERO} | moved)
        return [channel.rate for channel in channels]

    def _add_survey(self, ceilings: Sequence[Expr]) -> int:
        """What must be known before the next event. Its flag asks for a closer look."""
        ceilings = ceilings or [ZERO]
        stores = {cell: part for part, cell in self._shared.items()}
        level = ZERO
        for r, ceiling in enumerate(ceilings):
            stores[var("ceiling", r)] = ceiling
            stores[var("level", r)] = level = level + ceiling
        failed = [c.failed for c in self.system.checks if "actor" not in c.failed.kinds]
        broken = combine("or", failed)
        stores |= {_TOTAL: level, _BROKEN: broken}
        several = shared_several(self.system)
        if several is not ZERO:
            stores[_SEVERAL] = where(several, 1, _SEVERAL)
        signs = [make("ge", ceiling, 0) for ceiling in ceilings]
        routine = combine("and", [*signs, make("gt", math.inf, level), make("not", broken)])
        return self.routines.add(stores, make("not", routine))

    def _failed(self, population: int | None) -> Expr:
        """Whether one individual's own traits fail a check."""
        checks = (c.failed for c in self.system.checks if c.population == population)
        return combine("or", [failed for failed in checks if "actor" in failed.kinds])

    def _add_group(self, group: np.void, index: int, moments: Sequence[Expr]) -> None:
        def add(stores: dict[Expr, Expr], flag: Expr = ZERO) -> int:
            return self.routines.add(stores, flag, index, index)

        traits = [self.system.traits[index, name] for name in self.names[index]]
        group["traits"], group["width"] = len(traits), 1 + len(self.routines.columns[index])
        group["genes"] = sum(population == index for population, _ in self.genes)
        group["born"] = self._column(index, BORN)
        group["play"] = add(
            {var("played", j): e for j, e in enumerate(traits)}, self._failed(index)
        )
        group["checked"] = self._failed(index) is not ZERO
        clear: dict[Expr, Expr] = {}
        admit: dict[Expr, Expr] = {}
        dismiss: dict[Expr, Expr] = {}
        doubts = []
        for feature, (least, greatest) in self._features[index].items():
            clear |= {least: const(math.inf), greatest: const(-math.inf)}
            admit |= {least: make("min", least, feature), greatest: make("max", greatest, feature)}
        for moment in moments:
            term, peak = moment.data[1][1], var("peak", moment)
            admit |= _add_exactly(moment, term) | {peak: make("max", peak, make("abs", term))}
            dismiss |= _add_exactly(moment, -term)
            clear |= dict.fromkeys(kept_for(moment), ZERO)
            clear_of_residue = make("gt", make("abs", dismiss[moment]), _CANCELLATION * peak)
            doubts.append(make("and", term, make("not", clear_of_residue)))
        group["clear"], group["admit"] = add(clear), add(admit)
        group["dismiss"] = add(dismiss, combine("or", doubts))


_REACTION_ROUTINES = ("measure", "bound")
_GROUP_ROUTINES = ("clear", "admit", "dismiss", "play")


def possible(system: System, present: frozenset[int]) -> list[Reaction]:
    return [each for each in system.reactions if {each.actor, each.victim} <= {None, *present}]


def reaction_table(reactions: Sequence[Reaction], length: int) -> np.ndarray:
    """Who takes part and what becomes of them. Any further entries involve nobody."""
    table = np.zeros(length, world.REACTION)
    for field in ("actor", "victim", "into", "becomes", "tally"):
        populations = [getattr(each, field) for each in reactions]
        table[field] = world.NOBODY
        table[field][: len(reactions)] = [world.NOBODY if p is None else p for p in populations]
    table["dies"][: len(reactions)] = [each.dies for each in reactions]
    return table


def shared_several(system: System) -> Expr:
    """`System.several` without individuals' own choices, which involve no equilibrium."""
    flags = walk([system.several], lambda e: e.op == "or")
    return total(flag for flag in flags if flag.op != "or" and "actor" not in flag.kinds)


def kept_for(moment: Expr) -> list[Expr]:
    """The variables of a running sum."""
    return [*_add_exactly(moment, ZERO), var("peak", moment)]


def _add_exactly(moment: Expr, term: Expr) -> dict[Expr, Expr]:
    """Keep what each addition rounds away (Knuth's two-sum), so that a running sum cannot drift."""
    rounded, remainder = var("rounded", moment), var("remainder", moment)
    after = rounded + term
    taken = after - rounded
    rest = remainder + ((rounded - (after - taken)) + (term - taken))
    rest = where(make("gt", math.inf, make("abs", after)), rest, 0)
    return {rounded: after, remainder: rest, moment: after + remainder}


plan = lru_cache(maxsize=32)(Plan)
