"""What all commands share: settings, sweeps, and the output folder.

A command calls `ask`, answers each of `request.points()` with an `Answer`, and gives `deliver` a
function that returns `request.result(answers)`.
"""

from __future__ import annotations

import re
import secrets
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abm.errors import InputError, ModelWarning, SimulationError
from abm.experiments.options import flag
from abm.model.catalogue import PathLike, ScenarioLike, resolve
from abm.model.problems import is_number, shown
from abm.model.scenario import Scenario
from abm.model.settings import grid, parse_set, parse_vary
from abm.results.result import Result, Table, frame, strict
from abm.terminal import say

if TYPE_CHECKING:
    import pandas as pd

Settings = Mapping[str, Any] | Iterable[str] | str
"""As `set=` and `vary=` take them: a mapping, or texts as on the command line."""

_LISTED_NOTES = 8
_NUMBER = re.compile(r"-?\b[0-9][0-9,.]*(?:e[-+]?[0-9]+)?")


@dataclass
class Answer:
    """For one scenario: the command's JSON, and its tables, of which "summary" is required.

    `doubts` are notes that are also given as warnings.
    """

    data: dict[str, Any]
    tables: dict[str, Table]
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass
class Request:
    """`options` holds, as JSON, whatever but the scenario decides the result.

    Under the key "seed", None asks `deliver` for the folder's seed or else a new one. While it
    runs with an output folder, `checkpoints` is a place for finished work.
    """

    command: str
    scenario: Scenario
    options: dict[str, Any]
    checkpoints: Path | None = None

    @property
    def vary(self) -> dict[str, list[Any]]:
        return self.options.get("vary", {})

    def settings(self) -> list[dict[str, Any]]:
        """Those of each point of the sweep. Without a sweep there is one point, with none."""
        return grid(self.vary) if self.vary else [{}]

    def points(self) -> list[Scenario]:
        return [self.scenario.set(settings) for settings in self.settings()]

    def result(self, answers: Sequence[Answer], **shared: Any) -> Result:
        """From the answers to the first points, or all. `shared` adds top-level JSON keys."""
        doubts = _gathered([answer.doubts for answer in answers])
        for doubt in doubts:
            warnings.warn(doubt, ModelWarning, stacklevel=_callers_level())
        notes = doubts + _gathered([answer.notes for answer in answers])
        data, tables = answers[0].data, answers[0].tables
        if self.vary:
            pairs = list(zip(self.settings(), answers, strict=False))
            data = {
                "points": [
                    {
                        "set": settings,
                        **each.data,
                        "notes": [*filter(None, each.doubts + each.notes)],
                    }
                    for settings, each in pairs
                ]
            }
            tables = {
                name: partial(_stacked, [(s, a.tables[name]) for s, a in pairs if name in a.tables])
                for name in dict.fromkeys(name for answer in answers for name in answer.tables)
            }
        return Result(self.command, self.scenario, self.options, data | shared, tables, notes)


def ask(
    command: str,
    scenario: ScenarioLike,
    *,
    preset: str | None = None,
    set: Settings | None = None,
    size: float | str | None = None,
    until: float | None = None,
    points: int | None = None,
    vary: Settings | None = None,
    **options: Any,
) -> Request:
    """Apply the preset, then `set`, then size, until and points. Options come already checked."""
    run = {"run.size": size, "run.until": until, "run.points": points}
    changes = _settings(set) | {key: value for key, value in run.items() if value is not None}
    swept = {} if vary is None else parse_vary(vary)
    sized_later = command == "converge" or not swept.keys().isdisjoint(["size", "run.size"])
    resolved = resolve(scenario, preset, changes, sized_later=sized_later)
    if swept:
        options["vary"] = swept
    return Request(command, resolved, strict(options))


def _settings(given: Settings | None) -> dict[str, Any]:
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    if not isinstance(given, Iterable):
        raise InputError(f'set: expected a dict such as {{"K": 2}}, not {shown(given)}.')
    return parse_set([given] if isinstance(given, str) else given)


def deliver(
    request: Request, compute: Callable[[], Result], out: PathLike | None, force: bool
) -> Result:
    """Compute and save the result, unless the folder holds it already."""
    force = flag("force", force)
    if out is None:
        _choose_seed(request, None)
        return compute()
    from abm.results import folder as folders
    from abm.results.identity import difference

    def heading() -> dict[str, Any]:
        return folders.heading(request.command, request.scenario.to_dict(), request.options)

    with folders.claim(out) as folder:
        asked, to_restore = heading(), None
        if not force:
            folder.refuse_different(asked)
            if to_restore := folder.stored():
                try:
                    result = folders.read(out)
                except folders.LostTableError:
                    say("A table is missing or damaged, so the run is repeated with its seed.")
                else:
                    folder.restore(result)
                    return result
        found = (to_restore, folder.pending(), folder.stored())
        same = [there["seed"] for there in found if there and not difference(there, asked)]
        _choose_seed(request, same[0] if same else None)
        folder.begin(heading())
        request.checkpoints = folder.unfinished
        try:
            result = compute()
        except Exception:
            folder.abandon_if_empty()
            raise
        if to_restore and to_restore["result"] != result.to_dict():
            raise InputError(
                f"{folder.name}: its lost table cannot be restored, since this version or machine "
                "does not give exactly the stored result. Replace the whole of it with --force."
            )
        try:
            folder.write(result)
        except (SimulationError, KeyboardInterrupt) as failure:
            failure.result = result  # type: ignore[union-attr]
            raise
    return result


def _callers_level() -> int:
    """The stack level of the line, outside this package, that asked."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("abm."):
        frame, level = frame.f_back, level + 1
    return level


def _choose_seed(request: Request, stored: int | None) -> None:
    if request.options.get("seed", 0) is None:
        request.options["seed"] = secrets.randbits(32) if stored is None else stored


def _gathered(notes: Sequence[Sequence[str]]) -> list[str]:
    """All the points' notes as one short list. Those that differ only in numbers are one kind."""
    if len(notes) == 1:
        return [*dict.fromkeys(filter(None, notes[0]))]
    kinds: dict[str, list[str]] = {}
    for own in notes:
        for kind, note in {_NUMBER.sub("", note): note for note in own if note}.items():
            kinds.setdefault(kind, []).append(note)
    listed = []
    for alike in sorted(kinds.values(), key=len, reverse=True)[:_LISTED_NOTES]:
        differ = len({*alike}) > 1
        where = f"At {len(alike):,} of {len(notes):,} points{', for example' * differ}: "
        listed.append(where * (differ or len(alike) < len(notes)) + alike[0])
    more = len(kinds) - len(listed)
    return listed + [f"The points' own notes, in the JSON, have {more:,} more."] * (more > 0)


def _stacked(parts: Sequence[tuple[Mapping[str, Any], Table]]) -> pd.DataFrame:
    """The points' tables as one, with a column in front for each key that varies."""
    import pandas as pd

    if all(isinstance(table, list) for _, table in parts):
        lengths = [len(table) for _, table in parts]
        whole = pd.DataFrame([row for _, table in parts for row in table])
    else:
        frames = [frame(table) for _, table in parts]
        lengths, whole = [*map(len, frames)], pd.concat(frames, ignore_index=True)
    for place, key in enumerate(parts[0][0]):
        values = [settings[key] for settings, _ in parts]
        if not all(map(is_number, values)):
            values = [*map(str, values)]
        column = pd.Series(values).repeat(lengths).to_numpy()
        whole.insert(place, f"set.{key}" if key in whole else key, column)
    return whole
