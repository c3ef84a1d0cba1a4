"""`abm evolve`: the strategies at which evolution stops, and the path that it takes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from abm.commands.shared.request import Answer, Request, Settings
from abm.commands.shared.sites import averages, few_sites
from abm.engines.rehearsal.schedule import sampling_times
from abm.execution.counting import counted_off
from abm.model.space.written_out import declared
from abm.model.spec import Spec
from abm.results.kinds import EvolveResult
from abm.scenario.catalogue import PathLike, ScenarioLike
from abm.scenario.scenario import spec_of
from abm.theory.evolution.analysis import Evolution, evolution, speeds
from abm.theory.evolution.genes import genes
from abm.theory.evolution.singular import Singular

_MUTANTS = 129
_CELLS = 40  # of a cycle, which is enough for a picture
_VERDICTS = ("kind", "boundary", "attracts", "unbeatable")


def evolve(
    scenario: ScenarioLike,
    *,
    trait: str | Iterable[str] | None = None,
    preset: str | None = None,
    set: Settings | None = None,
    vary: Settings | None = None,
    size: float | None = None,
    until: float | None = None,
    points: int | None = None,
    out: PathLike | None = None,
    figure: PathLike | None = None,
    force: bool = False,
) -> EvolveResult:
    """Adaptive dynamics: the singular strategies, their kinds, and the canonical equation's path.

    It is for the traits that mutate, or those that `trait` names, such as "prey.p".
    """
    request = Request("evolve", locals())
    named = request.options.get("trait")
    specs = [few_sites(spec_of(each), "evolve") for each in request.points]
    for spec in specs:
        genes(spec, named)

    def answers() -> list[Answer]:
        return [_answer(each, named, not request.vary) for each in counted_off(specs, "points")]

    return request.deliver(lambda: request.result(answers()))


def _answer(spec: Spec, named: list[str] | None, pictured: bool) -> Answer:
    times = sampling_times(spec)
    found = evolution(spec, named, times)
    names = [gene.name for gene in found.twins.genes]
    residents = [each.name for each in declared(spec).populations if not each.mutant]
    listing = [_singular(spec, each, names, residents) for each in found.singular]
    path = None
    if found.path is not None:
        values = found.twins.values(found.path).T
        path = {"time": times, "traits": dict(zip(names, values, strict=True))}
    tables: dict[str, Any] = {
        "summary": {
            **{name: [each["traits"][name] for each in listing] for name in names},
            **{key: [each[key] for each in listing] for key in _VERDICTS},
            **{f"density.{n}": [each["densities"][n] for each in listing] for n in residents},
        }
    }
    if pictured and len(names) == 1:
        tables["invasibility"] = _invasibility(found)
    elif pictured and len(names) == 2:
        tables["selection"] = _selection(found, names)
    remarks = [
        f"At {', '.join(f'{k} = {v:.6g}' for k, v in entry['traits'].items())}, {note}."
        for each, entry in zip(found.singular, listing, strict=True)
        for note in each.notes
    ]
    ranges = {gene.name: [gene.low, gene.high] for gene in found.twins.genes}
    data = {"singular": listing, "path": path, "ranges": ranges}
    return Answer(data, tables, [*remarks, *found.notes])


def _singular(
    spec: Spec, found: Singular, names: list[str], residents: list[str]
) -> dict[str, Any]:
    community = found.community
    densities = averages(spec, community.trajectory.mean(community.trajectory.states))
    return {
        "traits": dict(zip(names, community.twins.values(community.point).tolist(), strict=True)),
        "densities": {name: densities[name] for name in residents},
        "kind": found.kind,
        "boundary": bool(community.pinned.any()),
        "attracts": found.attracts,
        "unbeatable": found.unbeatable,
    }


def _invasibility(found: Evolution) -> dict[str, np.ndarray]:
    mutants = np.linspace(0, 1, _MUTANTS)[:, None]
    fitness = np.full((len(found.samples), _MUTANTS), np.nan)
    for row, (_, community) in zip(fitness, found.samples, strict=True):
        if community:
            (lineage,) = community.lineages
            row[:] = lineage.fitness(mutants, _CELLS)
            row[np.abs(row) <= lineage.zero] = 0
    residents = found.twins.values(np.array([point for point, _ in found.samples]))
    return {
        "resident": residents.repeat(_MUTANTS),
        "mutant": np.tile(found.twins.values(mutants).ravel(), len(residents)),
        "fitness": fitness.ravel(),
    }


def _selection(found: Evolution, names: list[str]) -> dict[str, np.ndarray]:
    values = found.twins.values(np.array([point for point, _ in found.samples]))
    gradients, motions = np.full((2, *values.shape), np.nan)
    spans = found.twins.high - found.twins.low
    for row, (_, community) in enumerate(found.samples):
        if community:
            gradients[row] = community.selection / spans
            if (speed := speeds(community)) is not None:
                motions[row] = speed * community.selection * spans
    columns = {"": values, "gradient.": gradients, "speed.": motions}
    return {key + name: each[:, n] for key, each in columns.items() for n, name in enumerate(names)}
