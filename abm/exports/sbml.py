"""`abm export`: a scenario as SBML Level 3 Version 2."""

from __future__ import annotations

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from abm.errors import InputError
from abm.exports.sbml_model import network
from abm.scenario.catalogue import PathLike, ScenarioLike, resolve, write_new
from abm.scenario.scenario import spec_of


def export(
    scenario: ScenarioLike,
    file: PathLike,
    *,
    preset: str | None = None,
    set: Mapping[str, Any] | None = None,
    size: float | None = None,
    force: bool = False,
) -> Path:
    """Write the scenario as SBML, with amounts in individuals. `force` replaces an existing file.

    Raises InputError, naming the field, for what SBML cannot express.
    """
    resolved = resolve(scenario, preset, set, size)
    if spec_of(resolved).space:
        raise InputError(
            f"{spec_of(resolved).locate('space')}: sites and links are not written as SBML. "
            "Declare a population for each site instead."
        )
    if find_spec("libsbml") is None:
        raise InputError(
            "writing SBML needs the extra sbml. In the project's folder, run: "
            'pip install ".[sbml]"'
        )
    from abm.exports.sbml_document import document

    spec, data = spec_of(resolved), resolved.to_dict()
    notes = [
        *(data[key] for key in ("description", "citation") if key in data),
        "Amounts are numbers of individuals. Divide them by the size for densities. "
        f"The scenario runs until t = {spec.until:g}.",
    ]
    if spec.start:
        notes.append(f"The time here is counted from the scenario's start, t = {spec.start:g}.")
    if any(each.endless for each in spec.interventions):
        notes.append("Repeating interventions are written out only as far as the run's end.")
    if spec.times:
        notes.append(f"It is sampled at t = {', '.join(f'{time:g}' for time in spec.times)}.")
    text = document(network(spec), resolved.title, notes)
    return write_new(file, text, force=force)
