"""Finding scenarios: the catalogue that ships with the package, and users' files."""

from __future__ import annotations

import builtins
import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

import tomli_w

from abm.errors import InputError
from abm.problems import Problems, printable, shown, suggestion
from abm.scenario.decoding import parse_toml, read_text
from abm.scenario.scenario import (
    Scenario,
    announced,
    from_tables,
    spec_of,
    with_preset,
    with_settings,
)
from abm.scenario.space_files import reads_files

PathLike = str | os.PathLike[str]
ScenarioLike = Scenario | PathLike | Mapping[str, Any]
_STARTERS = "Starters"
_MOST_ROWS_INLINE = 1000  # a longer series is copied to a CSV file of its own


class CatalogueEntry(TypedDict):
    name: str
    title: str
    citation: str
    group: str
    presets: builtins.list[str]


def _catalogue() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    installed = package / "scenarios"
    folder = installed if installed.is_dir() else package.parent / "scenarios"
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))


def _find(scenario: PathLike) -> tuple[Path, str]:
    """The file, and what messages call it. A catalogue name means the same in every folder."""
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"expected a catalogue name or a file's path, not {shown(scenario)}.")
    catalogue = _catalogue()
    if isinstance(scenario, str) and scenario in catalogue:
        return catalogue[scenario], scenario
    name = os.fsdecode(scenario)
    path = os.path.expanduser(name)
    if name in catalogue and not os.path.isfile(path):
        return catalogue[name], name
    if os.path.isdir(path):
        raise InputError(f"{printable(name)}: this is a folder. Name a scenario file.")
    if os.path.exists(path):
        return Path(path), printable(name)
    folder, file = os.path.split(path)
    try:
        nearby = [entry for entry in os.listdir(folder or ".") if ".toml" in entry]
    except (OSError, ValueError):
        nearby = []
    raise InputError(
        f"{printable(name)}: there is no such file or catalogue scenario. "
        + suggestion(file, [*catalogue, *sorted(nearby)])
    )


def load(scenario: PathLike, preset: str | None = None) -> Scenario:
    """The scenario with this catalogue name or in this file, with one of its presets if named."""
    loaded = _read(scenario)
    return announced(loaded if preset is None else with_preset(loaded, preset))


def _read(scenario: PathLike) -> Scenario:
    path, source = _find(scenario)
    text, guessed = read_text(path)
    try:
        data, lines = parse_toml(text, source)
        return from_tables(data, Problems(source, lines), path.parent)
    except InputError as error:
        if not guessed or str(error).isascii():
            raise
        raise InputError(
            f"{error}\n{source}: it is not all UTF-8, so it was read as Windows-1252. "
            "If the letters above look wrong, save it as UTF-8."
        ) from None


def draft(scenario: ScenarioLike, preset: str | None = None) -> Scenario:
    """A Scenario from whatever a command accepts as one. Its warnings wait for its next `set`."""
    if isinstance(scenario, Mapping):
        scenario = from_tables(scenario, Problems())
    elif not isinstance(scenario, Scenario):
        scenario = _read(scenario)
    return scenario if preset is None else with_preset(scenario, preset)


def resolve(
    scenario: ScenarioLike,
    preset: str | None = None,
    set: Mapping[str, Any] | None = None,
    size: float | None = None,
    *,
    sized_later: bool = False,
) -> Scenario:
    """The preset first, then the settings. Only what is still amiss after them is warned of."""
    settings = {} if set is None else set
    if size is not None and isinstance(settings, Mapping):
        # Together, so that nothing is judged at a size that is about to change.
        settings = {**settings, "run.size": size}
    return announced(with_settings(draft(scenario, preset), settings), ["run.size"] * sized_later)


def list_scenarios() -> builtins.list[CatalogueEntry]:
    """The catalogue: each scenario's name, title, citation, group and presets. Starters lead."""
    tables = {name: tomllib.loads(read_text(path).text) for name, path in _catalogue().items()}
    entries = [
        CatalogueEntry(
            name=name,
            title=data["title"],
            citation=data["citation"],
            group=data.get("group", "Others"),
            presets=[*data.get("presets", ())],
        )
        for name, data in tables.items()
    ]
    return sorted(entries, key=lambda entry: (entry["group"] != _STARTERS, entry["group"]))


list = list_scenarios  # as `abm.list`, named after its command


def new(
    scenario: ScenarioLike,
    file: PathLike,
    *,
    preset: str | None = None,
    set: Mapping[str, Any] | None = None,
    force: bool = False,
) -> Path:
    """Write a copy to edit. It keeps a file's comments, unless a preset or setting changes it."""
    if not (isinstance(scenario, Scenario | Mapping) or preset is not None or set):
        path, source = _find(scenario)
        text = read_text(path).text
        if not _reads_files(text, source) or path.resolve().parent == _path(file).resolve().parent:
            return write_new(file, text, force=force)
    resolved, beside = resolve(scenario, preset, set), {}
    data = resolved.to_dict()
    for name, series in spec_of(resolved).series.items():
        if len(series.times) > _MOST_ROWS_INLINE:
            table, path = data["environment"][name], _path(file)
            rows = zip(table.pop("times"), table.pop("values"), strict=True)
            path = path.parent / f"{path.stem}-{name}.csv"
            beside[path] = "time,value\n" + "".join(f"{time},{value}\n" for time, value in rows)
            table |= {"file": path.name, "time": "time", "value": "value"}
    for path in beside:
        if path.exists() and not force:
            raise _exists(path)
    written = write_new(file, tomli_w.dumps(data), force=force)
    for path, text in beside.items():
        write_new(path, text, force=force)
    return written


def _reads_files(text: str, source: str) -> bool:
    with suppress(InputError, AttributeError):  # a faulty scenario may be copied too
        data = parse_toml(text, source)[0]
        entries = data.get("environment", {}).values()
        return reads_files(data.get("space", {})) or any(
            isinstance(each, dict) and "file" in each for each in entries
        )
    return False


def _path(file: PathLike) -> Path:
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"expected the path of a file to write, not {shown(file)}.")
    return Path(os.path.expanduser(file))


def _exists(file: PathLike) -> InputError:
    return InputError(
        f"{printable(str(file))}: it exists already. Choose another name, or use --force."
    )


def write_new(file: PathLike, text: str, *, force: bool = False) -> Path:
    """Write a text file that must not exist yet, unless forced."""
    path = _path(file)
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
        with path.open("w" if force else "x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise _exists(file) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{printable(str(file))}: cannot be written: {reason}.") from None
    return path
