"""All that adaptive dynamics says about one scenario."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abm.errors import InputError, SimulationError
from abm.model.history import mutating
from abm.model.spec import Spec
from abm.theory.attractors.attractor import CYCLE, IRREGULAR
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lasting import require_calm
from abm.theory.dynamics.seasons import steady_from
from abm.theory.evolution import canonical
from abm.theory.evolution.community import Community
from abm.theory.evolution.genes import Gene, genes, is_number
from abm.theory.evolution.landscape import Landscape
from abm.theory.evolution.search import Search
from abm.theory.evolution.singular import Singular, classify
from abm.theory.evolution.twins import Twins
from abm.theory.invasion.fitness import caveats


@dataclass(frozen=True)
class Evolution:
    """`samples` are an even grid of points, with their communities. `path` has points by time."""

    twins: Twins
    singular: list[Singular]
    path: np.ndarray | None
    samples: list[tuple[np.ndarray, Community | None]]
    notes: list[str]


def evolution(spec: Spec, named: Sequence[str] | None, times: np.ndarray) -> Evolution:
    evolving, remarks = genes(spec, named), list[str]()
    start = np.array([_declared(spec, gene, remarks) for gene in evolving])
    spec = _monomorphic(spec, evolving, start)
    mutants = [index for index, each in enumerate(spec.populations) if each.mutant]
    require_calm(spec, "selection has no settled residents to act in. Use abm run.", mutants)
    if (steady := steady_from(Dynamics(spec))) is None:
        raise InputError(
            f"{spec.locate('events')}: the rates change with time and never repeat, so mutants "
            "have no long-run fitness. Make them constant or periodic, or use abm run."
        )
    landscape, notes = Landscape(Twins(spec, evolving)), caveats(spec, mutation=False)
    if steady.start > spec.start:
        notes.append(f"The rates are taken throughout as they are after t = {steady.start:.6g}.")
    notes += remarks
    path = _path(spec, landscape, start, times, notes)
    hints = [np.nan_to_num(start, nan=0.5)]
    if path is not None:
        hints.append(path[np.isfinite(path).all(axis=1)][-1])
    search = Search(landscape, hints)
    if not landscape.found:
        raise SimulationError(
            f"There is no selection to follow: wherever it was tried, {_reasons(landscape)}. "
            "Check the residents with abm stability."
        )
    singular = [classify(landscape, each, speeds(each)) for each in search.stops]
    samples = [(point, landscape.at(point)) for point in search.samples]
    if missing := sum(community is None for _, community in samples):
        notes.append(
            f"Nothing is sought in about {missing / len(samples):.0%} of the range, where "
            f"{_reasons(landscape)}."
        )
    kinds = {each.kind for each in landscape.found}
    if CYCLE in kinds:
        notes.append("Where the residents cycle, fitness and densities are averages over a period.")
    if IRREGULAR in kinds:
        notes.append(
            "For some traits the residents reach neither an equilibrium nor a cycle. There, "
            "fitness is an average over a long stretch, and approximate."
        )
    return Evolution(landscape.twins, singular, path, samples, [*notes, *search.notes])


def speeds(community: Community) -> np.ndarray | None:
    """Those of the canonical equation, if every trait mutates."""
    found = canonical.speeds(community)
    return found if (found > 0).all() else None


def _reasons(landscape: Landscape) -> str:
    """The commonest. Those that differ only in the details in brackets are one."""
    kinds = [reason.partition(" (")[0] for reason in landscape.gaps.values()]
    example = dict(zip(kinds, landscape.gaps.values(), strict=True))
    return " or ".join(example[kind] for kind, _ in Counter(kinds).most_common(3))


def _declared(spec: Spec, gene: Gene, notes: list[str]) -> float:
    """As a share of the range, and NaN for a rule."""
    if not all(is_number(spec, index, gene.trait) for index in gene.carriers):
        notes.append(f"{gene.name} is taken as an inherited number, in place of its declared rule.")
        return np.nan
    values = np.array([spec.populations[index].traits[gene.trait] for index in gene.carriers])
    value = values[0]
    if np.ptp(values) or any(gene.trait in spec.populations[i].draws for i in gene.carriers):
        densities = np.array([spec.populations[index].start.density for index in gene.carriers])
        value = np.average(values, weights=densities if densities.any() else None)
        notes.append(f"{gene.name} starts at {value:.6g}, the mean of its founders' values.")
    return float((value - gene.low) / (gene.high - gene.low))


def _monomorphic(spec: Spec, evolving: Sequence[Gene], start: np.ndarray) -> Spec:
    """With all the founders that carry a gene alike in it."""
    populations = list(spec.populations)
    for gene, share in zip(evolving, start, strict=True):
        for index in () if np.isnan(share) else gene.carriers:
            each = populations[index]
            traits = {**each.traits, gene.trait: float(gene.value(share))}
            draws = {name: e for name, e in each.draws.items() if name != gene.trait}
            populations[index] = replace(each, traits=traits, draws=draws)
    return replace(spec, populations=tuple(populations))


def _path(
    spec: Spec, landscape: Landscape, start: np.ndarray, times: np.ndarray, notes: list[str]
) -> np.ndarray | None:
    mutable = mutating(spec)
    if np.isnan(start).any():
        reason = "a rule gives it no start"
    elif not any(
        (spec.populations[index].species, gene.trait) in mutable
        for gene in landscape.twins.genes
        for index in gene.carriers
    ):
        reason = "no evolving trait mutates"
    elif (first := landscape.at(start)) is None:
        reason = f"at the declared traits {_reasons(landscape)}"
    else:
        found = canonical.path(landscape, first, times, spec.start)
        notes.append(found.note)
        return found.value
    notes.append(f"There is no canonical path, as {reason}.")
    return None
