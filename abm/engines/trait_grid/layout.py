"""The nodes of every population, side by side. One whose members are alike has a single node."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from abm.codegen.routines import PERSONAL
from abm.engines.trait_grid import nodes
from abm.engines.trait_grid.formulas import NoSolutionError
from abm.expressions.algebra import variables
from abm.expressions.draws import Distribution, distribution
from abm.expressions.graph import Expr, var
from abm.model.history import evolving, gene_pools, mutating
from abm.model.mutation import BINS, chance_and_sd, trait_range
from abm.model.process import build_process
from abm.model.resolve import TraitKey
from abm.model.spec import Spec
from abm.model.system import Reaction, System, inputs

_MOST_NODES = 20_000


def genes_of(spec: Spec) -> list[TraitKey]:
    """The traits that need a grid, which is at most one in a population."""
    genes = [key for key in evolving(spec) if key[0] in build_process(spec).ever_present]
    for population in dict.fromkeys(index for index, _ in genes):
        if len(names := [name for index, name in genes if index == population]) > 1:
            verb = "mutate" if mutating(spec) else "vary"
            raise NoSolutionError(
                f"{' and '.join(names)} of {spec.populations[population].species} {verb}, and "
                "the mutation-selection equation is solved for one evolving trait per species"
            )
    if len(genes) * BINS > _MOST_NODES:
        raise NoSolutionError(f"{len(genes)} evolving populations are too many for a trait grid")
    return genes


class Layout:
    """By population: the nodes' `values`, and the shares of them that its founders are `declared`.

    Population i has the `parts[i]` of all nodes, from `edges[i]` up to `edges[i + 1]`.
    """

    def __init__(
        self,
        spec: Spec,
        system: System,
        sources: Sequence[Reaction],
        settings: Sequence[Mapping[Expr, float]],
    ) -> None:
        self.spec, self._system, self._sources = spec, system, sources
        self.coarse: list[TraitKey] = []
        self.values: list[np.ndarray] = [np.zeros(1)] * system.populations
        self.declared: list[np.ndarray] = [np.ones(1)] * system.populations
        self._cells, self._keys = [0] * system.populations, evolving(spec)
        for pool in gene_pools(spec):
            if present := [key for key in pool if key in system.varying]:
                self._lay_out(present, settings)
        self.edges = np.cumsum([0, *map(len, self.values)])
        self.parts = [slice(*ends) for ends in itertools.pairwise(self.edges)]

    def _lay_out(self, pool: Sequence[TraitKey], settings: Sequence[Mapping[Expr, float]]) -> None:
        """Populations between which a trait is kept have the same nodes."""
        spec = self.spec
        ranges = {trait_range(spec, key) for key in pool}
        low, high = min(ranges)[0], max(high for _, high in ranges)
        mutations = [chance_and_sd(spec, key, values) for key in pool for values in settings]
        sd = min((sd for chance, sd in mutations if chance and sd), default=0.0)
        if sd and len(ranges) > 1:
            raise NoSolutionError(f"{pool[0][1]} mutates, and is kept between unlike ranges")
        paired = any(r.intensity.kinds | r.offspring.kinds >= PERSONAL for r in self._sources)
        cells = nodes.cell_count(high - low, sd, least_per_bin=1 if paired else 2) if sd else 0
        if not nodes.resolves(high - low, cells, sd):
            self.coarse.append(pool[0])
        starts = [self._founders(key, settings) for key in pool]
        own = np.unique(np.concatenate([each.values for each in starts]))
        for (index, _), start in zip(pool, starts, strict=True):
            self.values[index] = np.append(nodes.centres(low, high, cells), own)
            places = cells + np.searchsorted(own, start.values)
            self.declared[index] = np.bincount(places, start.weights, cells + len(own))
            self._cells[index] = cells

    def _founders(self, key: TraitKey, settings: Sequence[Mapping[Expr, float]]) -> Distribution:
        if (formula := self._system.draws.get(key)) is None:
            return Distribution(np.array([settings[0][var("input", key)]]), np.ones(1))
        declared = inputs(self.spec, mean_field=True)
        if any(each[e] != declared[e] for each in settings for e in variables([formula], "input")):
            raise NoSolutionError(f"an intervention changes how {key[1]} is drawn")
        return nodes.founders(distribution(formula, declared), *trait_range(self.spec, key))

    @property
    def notes(self) -> list[str]:
        return [
            f"The mean field is approximate: mutations of {name} are smaller than its grid's cells."
            for name in dict.fromkeys(name for _, name in self.coarse)
        ]

    def inherit(self, values: Mapping[Expr, float], reach: np.ndarray, chances: np.ndarray) -> None:
        """Fill in, for a birth at each node, the nodes that it may reach and their chances."""
        for key in self._system.varying:
            mutation = *trait_range(self.spec, key), *chance_and_sd(self.spec, key, values)
            first = self.edges[key[0]]
            matrix = nodes.inheritance(self.values[key[0]], self._cells[key[0]], *mutation)
            for node, row in enumerate(matrix, first):
                reached = np.flatnonzero(row)[[0, -1]] + (0, 1)
                reach[node] = first + reached
                chances[node, : np.ptp(reached)] = row[slice(*reached)]

    def distributions(self, densities: np.ndarray) -> np.ndarray:
        """From those at the nodes, the density of each evolving trait in each of the BINS."""
        found = np.zeros((len(self._keys), BINS))
        for row, key in zip(found, self._keys, strict=True):
            low, high = trait_range(self.spec, key)
            bins = ((self.values[key[0]] - low) / (high - low) * BINS).astype(int)
            own = np.maximum(densities[self.parts[key[0]]], 0)
            row[:] = np.bincount(np.clip(bins, 0, BINS - 1), own, BINS)
        return found
