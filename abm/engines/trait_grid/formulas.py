"""A system's formulas, compiled for populations that are densities over rows of traits or ages."""

from __future__ import annotations

from collections.abc import Sequence

from abm.codegen.fold import ConstantFolder
from abm.codegen.routines import PERSONAL, Routines, first_row, hoist, row_count
from abm.engines.agenda import HEADER
from abm.engines.individuals.planning.plan import reaction_table, shared_several
from abm.engines.individuals.world import LITTER, RATE, SEVERAL
from abm.expressions.algebra import variables
from abm.expressions.graph import ZERO, Expr, close_over, combine, make, substitute, var
from abm.model.resolve import state
from abm.model.system import Reaction, System


class NoSolutionError(Exception):
    """The mean field's equation does not exist for this model. The message says why."""


class Formulas:
    """`survey` readies the other routines and fills `lag_rates`, where `begin` starts the lags.

    Each of the `reactions` has a routine for its RATE and LITTER. Each population's of the `plays`
    fills its traits among the cells `played`. `measure` fills those `measured`. Tallies
    come after the lags. `reacting` and `surveyed` are what the routines work out, from
    which their cost can be told.
    """

    def __init__(
        self, system: System, sources: Sequence[Reaction], columns: Sequence[Sequence[str]]
    ) -> None:
        self._system, folder = system, ConstantFolder()
        self.routines = routines = Routines(columns, [*HEADER, *system.states], weighted=True)
        lag_cells = [var("lag rate", i) for i in range(system.populations, len(system.states))]
        self.lag_rates = routines.block(lag_cells)
        self.played = routines.block([var("played", key) for key in system.traits])
        shared: dict[Expr, Expr] = {}
        self.reactions, self.reacting = reaction_table(sources, len(sources)), []
        for entry, each in zip(self.reactions, sources, strict=True):
            formulas = _over_rows([folder.value(each.intensity), each.offspring])
            rate, litter = hoist(formulas, PERSONAL, shared)
            for role in PERSONAL:
                entry[f"reads_{role}"] = role in rate.kinds | litter.kinds
            stores = {HEADER[RATE]: rate, HEADER[LITTER]: litter}
            entry["measure"] = routines.add(stores, ZERO, each.actor, each.victim)
            self.reacting.append([rate, litter])
        survey = self._add_survey(shared, lag_cells)
        plays = [self._add_play(index) for index in range(system.populations)]
        starts = _over_rows([lag.start for lag in system.lags]) + [ZERO] * len(system.tallies)
        measures = [var("measure", name) for name in system.measures]
        self.measured, values = routines.block(measures), _over_rows([*system.measures.values()])
        measure = routines.add(dict(zip(measures, values, strict=True)))
        begin = routines.add(dict(zip(lag_cells, starts, strict=True)))
        for index in range(system.populations):
            routines.place(first_row(index))
            routines.place(row_count(index))
        addresses = routines.link()
        self.reactions["measure"] = addresses[self.reactions["measure"]]
        self.measure = int(addresses[measure])
        self.survey, self.plays, self.begin = (
            int(addresses[survey]),
            addresses[plays],
            addresses[begin],
        )

    def _add_survey(self, shared: dict[Expr, Expr], lag_cells: Sequence[Expr]) -> int:
        system = self._system
        failed = combine("or", [c.failed for c in system.checks if "actor" not in c.failed.kinds])
        drifts = [(lag.target - state(lag.index)) / lag.delay for lag in system.lags]
        drifts += [ZERO] * len(system.tallies)  # reactions add to these
        failed, several, *drifts = _over_rows([failed, shared_several(system), *drifts])
        stores = {cell: part for part, cell in shared.items()} | {HEADER[SEVERAL]: several}
        stores |= dict(zip(lag_cells, drifts, strict=True))
        self.surveyed = [*stores.values(), failed]
        return self.routines.add(stores, failed)

    def _add_play(self, population: int) -> int:
        system = self._system
        traits = {key: e for key, e in system.traits.items() if key[0] == population}
        failed = combine("or", [c.failed for c in system.checks if c.population == population])
        failed, *values = _over_rows([failed, *traits.values()])
        stores = {var("played", key): e for key, e in zip(traits, values, strict=True)}
        return self.routines.add(stores, failed, population)


def _over_rows(formulas: Sequence[Expr]) -> list[Expr]:
    """Running sums become sums over the rows."""
    sums = {}
    for moment in variables(formulas, "moment"):
        population, basis = moment.data[1]
        (body,), context = close_over([basis], {"member"})
        sums[moment] = make("each", *context, state(population), data=(population, body))
    return substitute(formulas, sums)
