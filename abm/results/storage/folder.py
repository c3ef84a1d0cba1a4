"""Result folders: writing them safely, and reading them back.

result.json is written last and lists the other files, so a folder that has it is complete. Work
in progress lives in a subfolder, which goes when the result is in place.
"""

from __future__ import annotations

import contextlib
import json
import os
import platform
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module, metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abm.errors import InputError, ModelWarning, SimulationError
from abm.problems import printable, shown
from abm.results.kinds import kind_of
from abm.results.result import Result, tables_of
from abm.results.storage.identity import difference
from abm.results.storage.lock import LOCK, locked
from abm.scenario.catalogue import PathLike

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
PROGRAM = "predprey-abm"
RESULT, SUMMARY, FIGURE = "result.json", "summary.csv", "figure.png"
_VERSION = import_module("abm").__version__  # the root also names the layers above this one
UNFINISHED = "abm-unfinished"
_EXPERIMENT, _PLACING = "experiment.json", "placing.json"
_USUAL_FILES = (RESULT, SUMMARY, FIGURE, "summary.parquet", "trajectories.parquet")
_LIBRARIES = ("numpy", "numba", "scipy", "pandas")
_COMMANDS = (
    "run",
    "invade",
    "extinction",
    "reach",
    "converge",
    "spectrum",
    "stability",
    "bifurcate",
    "evolve",
)
_NAME = re.compile(r"[a-z_]+")
_FILE_ENDINGS = re.compile(r"\.(pdf|png|svg|eps|jpe?g|tiff?|[ct]sv|xlsx?|json|parquet|txt)$", re.I)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def heading(
    command: str, scenario: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """The part of result.json that says what was asked."""
    return {
        "format": FORMAT,
        "program": PROGRAM,
        "command": command,
        "scenario": scenario,
        "options": {key: value for key, value in options.items() if key != "seed"},
        "seed": options.get("seed"),
        "versions": {PROGRAM: _VERSION, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
    }


class LostTableError(InputError):
    """Only running the experiment again can bring it back."""


class ResultFolder:
    """An output folder, which `claim` has locked."""

    def __init__(self, path: Path) -> None:
        self.path, self.name = path, printable(str(path))
        self.unfinished = path / UNFINISHED

    def stored(self) -> dict[str, Any] | None:
        return _document(self.path / RESULT)

    def pending(self) -> dict[str, Any] | None:
        return _document(self.unfinished / _EXPERIMENT)

    def refuse_different(self, asked: Mapping[str, Any]) -> None:
        for kind, there in (("result", self.stored()), ("unfinished run", self.pending())):
            if there and (how := difference(there, asked)):
                raise InputError(
                    f"{self.name}: it holds a different {kind}: {how}. "
                    "Choose another folder, or replace it with --force."
                )

    def refuse_others_files(self, names: Iterable[str]) -> None:
        ours = self._our_files()
        for name in names:
            if name not in ours and os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.name}: {name} is there already, and is not part of a result of "
                    f"{PROGRAM}. Move it, or choose another folder."
                )

    def _our_files(self) -> set[str]:
        ours = set()
        for document in (self.stored(), _document(self.unfinished / _PLACING)):
            if document:
                ours |= {SUMMARY, FIGURE, *(f"{name}.parquet" for name in document["tables"])}
        return ours | ({RESULT} if self.stored() else set())

    def begin(self, asked: Mapping[str, Any]) -> None:
        """Record what is being run. Chunks from anything else are thrown away."""
        there = self.pending()
        same_program = there and there["versions"].get(PROGRAM) == _VERSION
        if there and same_program and not difference(there, asked):
            return
        with _writing(self.name, InputError):
            self.unfinished.mkdir(exist_ok=True)
            for stale in self.unfinished.glob("*.npz"):
                stale.unlink()
            write_atomically(self.unfinished / _EXPERIMENT, _json(asked))

    def abandon_if_empty(self) -> None:
        """A run that failed with nothing to resume should not stand in the way of a mended one."""
        if [each.name for each in self.unfinished.glob("*")] == [_EXPERIMENT]:
            shutil.rmtree(self.unfinished, ignore_errors=True)

    def restore(self, result: Result) -> None:
        """Make again whichever of the stored result's figure and spreadsheet has been deleted."""
        for name, make in ((SUMMARY, _spreadsheet), (FIGURE, _figure)):
            if not os.path.lexists(self.path / name) and (content := make(result)):
                with _writing(self.name, SimulationError):
                    write_atomically(self.path / name, content)

    def write(self, result: Result) -> None:
        tables, figure = tables_of(result), _figure(result)
        names = [SUMMARY, *[FIGURE] * bool(figure), *(f"{name}.parquet" for name in tables), RESULT]
        self.refuse_others_files(names)
        document = heading(result.command, result.scenario.to_dict(), result.options)
        document |= {"tables": [*tables], "result": result.to_dict()}
        drafts = self.unfinished
        with _writing(self.name, SimulationError):
            drafts.mkdir(exist_ok=True)
            for name, table in tables.items():
                table().to_parquet(drafts / f"{name}.parquet", index=False)
            (drafts / SUMMARY).write_bytes(_spreadsheet(result))
            (drafts / FIGURE).write_bytes(figure)
            (drafts / RESULT).write_bytes(_json(document))
            self._place(names, document)

    def _place(self, names: list[str], document: dict[str, Any]) -> None:
        """Swap the drafts in. If this is cut short, a record shows whose files they are."""
        old = self._our_files()
        tables = [Path(name).stem for name in {*old, *names} if name.endswith(".parquet")]
        claimed = document | {"tables": tables, "result": {}}
        write_atomically(self.unfinished / _PLACING, _json(claimed))
        for name in names:
            with (self.unfinished / name).open("r+b") as draft:
                os.fsync(draft.fileno())
        present = [name for name in old if os.path.lexists(self.path / name)]
        with contextlib.ExitStack() as undo:
            for name in sorted(present, key=lambda name: name != RESULT):
                self._move(self.path / name, self.unfinished / f"{name}.old", undo)
            for name in names:
                self._move(self.unfinished / name, self.path / name, undo)
            undo.pop_all()
        shutil.rmtree(self.unfinished, ignore_errors=True)

    def _move(self, source: Path, target: Path, undo: contextlib.ExitStack) -> None:
        try:
            source.replace(target)
        except PermissionError as error:  # as on Windows, while a spreadsheet has it open
            raise SimulationError(
                f"{self.name}: {source.name} cannot be replaced: {error.strerror or error}. "
                "If another program has it open, close it there and repeat the command."
            ) from None
        undo.callback(target.replace, source)


@contextlib.contextmanager
def claim(folder: PathLike) -> Iterator[ResultFolder]:
    """Make and lock the folder."""
    claimed = ResultFolder(_path(folder))
    new = not claimed.path.exists()
    if not new and not claimed.path.is_dir():
        raise InputError(f"{claimed.name}: this is a file. Name a folder for the result.")
    if new and _FILE_ENDINGS.search(os.fspath(folder)):
        raise InputError(
            f"{claimed.name}: this looks like a file, but a result is a folder, which holds "
            f"{FIGURE}, {SUMMARY} and {RESULT}. Name a folder, such as results/. For a figure in "
            "another format, add --figure FILE.pdf."
        )
    with contextlib.ExitStack() as held:
        with _writing(claimed.name, InputError):
            claimed.path.mkdir(parents=True, exist_ok=True)
            claimed.refuse_others_files(_USUAL_FILES)
            held.enter_context(locked(claimed.path))
        try:
            yield claimed
        finally:
            if new and all(each.name.startswith(LOCK) for each in claimed.path.glob("*")):
                shutil.rmtree(claimed.path, ignore_errors=True)  # a refused command leaves no trace


def save(result: Result, folder: PathLike, force: bool) -> Path:
    with claim(folder) as claimed:
        if not force:
            claimed.refuse_different(
                heading(result.command, result.scenario.to_dict(), result.options)
            )
        claimed.write(result)
    return claimed.path


def read(folder: PathLike) -> Result:
    """The result that --out or `Result.save` wrote to this folder."""
    path = _path(folder)
    found = ResultFolder(path.parent if path.name == RESULT and path.is_file() else path)
    document = found.stored()
    if document is None and found.pending():
        raise InputError(f"{found.name}: its run is unfinished. Repeat the command to continue it.")
    if document is None:
        raise InputError(
            f"{found.name}: there is no readable {RESULT} of {PROGRAM} here. "
            "Name the folder of a saved result."
        )
    tables = {name: _read_table(found, f"{name}.parquet") for name in document["tables"]}
    seed = {} if document["seed"] is None else {"seed": document["seed"]}
    options = document["options"] | seed
    command = document["command"]
    return kind_of(command)(command, document["scenario"], options, document["result"], tables)


def _figure(result: Result) -> bytes:
    from abm.results.figures import png

    try:
        return png(result.plot())
    except Exception as error:  # the numbers matter more than their picture
        warnings.warn(f"The figure could not be drawn: {error}", ModelWarning, stacklevel=2)
        return b""


def _read_table(folder: ResultFolder, name: str) -> pd.DataFrame:
    import pandas as pd

    try:
        return pd.read_parquet(folder.path / name)
    except (OSError, ValueError):
        raise LostTableError(
            f"{folder.name}: {name} is missing or damaged. Repeat the command to restore it."
        ) from None


def _path(folder: PathLike) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "\0" in str(folder):
        raise InputError(f"expected the path of a folder, not {shown(folder)}.")
    return Path(os.path.expanduser(folder))


def _document(path: Path) -> dict[str, Any] | None:
    """One of our JSON files, or None if it is absent, damaged or somebody else's."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(document, dict) or document.get("program") != PROGRAM:
        return None
    if isinstance(document.get("format"), int) and document["format"] > FORMAT:
        raise InputError(
            f"{printable(str(path))}: it has format {document['format']}, newer than this "
            f"version's format {FORMAT}. Upgrade {PROGRAM} to open it."
        )
    document = {"tables": [], "seed": None} | document
    tables: Any = document["tables"]
    parts = ["scenario", "options", "versions"] + ["result"] * (path.name == RESULT)
    sound = (
        document.get("command") in _COMMANDS
        and all(isinstance(document.get(part), dict) for part in parts)
        and isinstance(tables, list)
        and all(isinstance(name, str) and _NAME.fullmatch(name) for name in tables)
    )
    return document if sound else None


def _json(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=1, allow_nan=False).encode() + b"\n"


def write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{path.name}.draft")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _writing(name: str, failure: type[Exception]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise failure(
            f"{name}: cannot be written: {error.strerror or error}. "
            "Mend that and repeat the command, or choose another folder."
        ) from None


def _spreadsheet(result: Result) -> bytes:
    """Excel reads UTF-8 only after a byte-order mark, which plain ASCII is spared."""
    text: str = _without_formulas(result.summary).to_csv(index=False)
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """Text that a spreadsheet would run gets the apostrophe that marks it as text."""

    def defused(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{cell}" if risky else cell

    texts = table.select_dtypes(exclude=["number", "bool"]).columns
    changed = table.copy()
    for name in texts:
        changed[name] = table[name].astype(object).map(defused)
    return changed.rename(columns=defused)
