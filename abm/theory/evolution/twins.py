"""A scenario in which each evolving population has a twin, to hold its mutants.

A twin has its original's name, so every event and formula that means the one means both.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from abm.codegen.function import Function
from abm.engines.ode.switches import held, mode
from abm.errors import InputError
from abm.expressions.graph import substitute, var
from abm.model.channels import drift
from abm.model.resolve import TIME
from abm.model.space.written_out import at_sites, declared, written_out
from abm.model.spec import Amount, Optimal, Origin, Spec
from abm.model.system import Reaction, build_system
from abm.theory.dynamics.cells import CellTrajectory
from abm.theory.dynamics.dynamics import Dynamics, switches_of
from abm.theory.dynamics.lineages import RARE
from abm.theory.evolution.genes import Gene, connected

_ROWS_AT_ONCE = 200_000


class Twins:
    """A lineage is the populations that a mutant's descendants pass through.

    For each, `originals` and `twins` have its populations, and `owned` its genes.
    """

    def __init__(self, spec: Spec, genes: Sequence[Gene]) -> None:
        self.genes = genes
        self.originals = [list(each) for each in connected(gene.carriers for gene in genes)]
        evolving = [index for each in self.originals for index in each]
        whole = declared(spec)
        doubled = at_sites(whole, dict.fromkeys(index // whole.sites for index in evolving))
        self._twin = {index: len(spec.populations) + n for n, index in enumerate(doubled)}
        self.twins = [[self._twin[index] for index in each] for each in self.originals]
        self.owned = [
            [n for n, gene in enumerate(genes) if gene.carriers[0] in each]
            for each in self.originals
        ]
        self.spec = _doubled(spec, doubled)
        if whole.space:
            self.spec = replace(self.spec, origin=_doubled_origin(whole, doubled, genes))
        self.low, self.high = np.array([(gene.low, gene.high) for gene in genes]).T
        middle = self._spec_at(*np.full((2, len(genes)), 0.5))
        _refuse_lags(middle, evolving)
        system = build_system(middle)
        self.system = replace(system, reactions=tuple(map(self._true_bred, system.reactions)))

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.low * (1 - points) + self.high * points

    def dynamics(self, resident: np.ndarray, mutant: np.ndarray | None = None) -> Dynamics:
        spec = self._spec_at(resident, resident if mutant is None else mutant)
        return Dynamics(spec, system=self.system)

    def _spec_at(self, resident: np.ndarray, mutant: np.ndarray) -> Spec:
        populations = list(self.spec.populations)
        for gene, old, new in zip(self.genes, *map(self.values, (resident, mutant)), strict=True):
            for carrier in gene.carriers:
                for index, value in ((carrier, old), (self._twin[carrier], new)):
                    traits = {**populations[index].traits, gene.trait: float(value)}
                    populations[index] = replace(populations[index], traits=traits)
        return replace(self.spec, populations=tuple(populations))

    def _true_bred(self, reaction: Reaction) -> Reaction:
        """With a twin's newborns and moves going to the twins of its lineage."""
        for originals, twins in zip(self.originals, self.twins, strict=True):
            if reaction.actor in twins:
                own: dict[int | None, int] = dict(zip(originals, twins, strict=True))
                into, becomes = (own.get(each, each) for each in (reaction.into, reaction.becomes))
                return replace(reaction, into=into, becomes=becomes)
        return reaction

    @cached_property
    def _drifts(self) -> list[Function]:
        """Of each lineage's twins, with their traits as arguments to try many mutants at once."""
        system = self.system
        traits, switches = [var("mutant", n) for n in range(len(self.genes))], switches_of(system)
        free = {
            var("input", (self._twin[carrier], gene.trait)): trait
            for gene, trait in zip(self.genes, traits, strict=True)
            for carrier in gene.carriers
        }
        arguments = [*system.states, TIME, *map(mode, range(len(switches))), *traits]
        drifts = substitute(held(drift(system), switches), free)
        return [Function([drifts[each] for each in twins], arguments) for twins in self.twins]

    def projections(
        self, dynamics: Dynamics, trajectory: CellTrajectory, lineage: int, mutants: np.ndarray
    ) -> np.ndarray:
        """By mutant and cell of the trajectory, the matrix M of rare mutants' dn/dt = M n."""
        drifts, twins = self._drifts[lineage], self.twins[lineage]
        densities = trajectory.states[:, : dynamics.populations]
        trace = np.maximum(RARE * np.where(densities > 0, densities, 1).min(axis=1), 1e-290)
        rows = np.column_stack([trajectory.states, trajectory.times, trajectory.modes])
        rows = np.tile(rows, (len(twins), 1, 1))
        rows[np.arange(len(twins)), :, twins] = trace
        found = []
        blocks = min(1 + len(mutants) * rows[..., 0].size // _ROWS_AT_ONCE, len(mutants))
        for some in np.array_split(self.values(mutants), blocks):
            arguments = np.empty((len(some), *rows.shape[:2], drifts.arguments))
            arguments[..., : rows.shape[2]] = rows
            arguments[..., rows.shape[2] :] = some[:, None, None]
            rates = (
                drifts(arguments, dynamics.constants(drifts))
                * (trajectory.weights / trace)[:, None]
            )
            found.append(np.add.reduceat(rates, trajectory.first, axis=2).transpose(0, 2, 3, 1))
        return np.concatenate(found)


def _doubled(spec: Spec, evolving: Sequence[int]) -> Spec:
    """As it stands at the start, with the twins, and without those marked as mutants."""
    marked = [index for index, each in enumerate(spec.populations) if each.mutant]
    names, dynamics = {spec.names[index] for index in marked}, Dynamics(spec)
    densities = [*dynamics.start(without=marked)[: len(spec.names)], *[0.0] * len(evolving)]
    populations = [*spec.populations, *(spec.populations[index] for index in evolving)]
    return replace(
        spec,
        parameters=dynamics.parameters,
        interventions=(),
        events=tuple(each for each in spec.events if not {each.into, each.becomes} & names),
        populations=tuple(
            replace(each, start=Amount(0, float(density)), enters=spec.start, replaces=None)
            for each, density in zip(populations, densities, strict=True)
        ),
    )


def _doubled_origin(whole: Spec, doubled: Sequence[int], genes: Sequence[Gene]) -> Origin | None:
    """The same in space, where only its structure counts: who is there, and which traits evolve."""
    populations = [replace(each, replaces=None) for each in whole.populations]
    for gene in genes:
        for index in {carrier // whole.sites for carrier in gene.carriers}:
            traits = {**populations[index].traits, gene.trait: gene.low}
            populations[index] = replace(populations[index], traits=traits)
    populations += [populations[index // whole.sites] for index in doubled[:: whole.sites]]
    names = {each.name for each in populations if each.mutant}
    events = tuple(each for each in whole.events if not {each.into, each.becomes} & names)
    twinned = replace(whole, populations=tuple(populations), events=events, interventions=())
    return written_out(twinned).origin


def _refuse_lags(spec: Spec, evolving: Sequence[int]) -> None:
    for population in (spec.populations[index] for index in evolving):
        for name, value in population.traits.items():
            if isinstance(value, Optimal) and value.lag is not None:
                raise InputError(
                    f"{spec.locate(f'populations.{population.name}.{name}')}: a lagging trait is "
                    "shared by its population, so a mutant has none of its own. Drop the lag."
                )
