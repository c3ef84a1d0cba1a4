"""What all commands share: settings, sweeps, and the output folder.

A command makes a `Request` of its arguments, and gives its `deliver` a function that answers each
of the `points` with an `Answer` and returns `request.result(answers)`.
"""

from __future__ import annotations

import re
import secrets
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from abm.commands.options import OPTIONS
from abm.errors import InputError, ModelWarning, SimulationError
from abm.execution.checkpoints import Checkpoints
from abm.problems import is_number
from abm.results.kinds import kind_of
from abm.results.result import Result, Table, frame, strict
from abm.scenario.catalogue import resolve
from abm.scenario.overrides import grid
from abm.scenario.scenario import Scenario, spec_of
from abm.scenario.series import gap_notes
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


class Request:
    """`given` are a command's arguments. `options` holds, as JSON, those that decide the result.

    If it is `seeded` and has no seed, `deliver` takes the folder's or else a new one.
    """

    seeded = False

    def __init__(self, command: str, given: Mapping[str, Any]) -> None:
        self.command, self.given = command, dict(given)
        self.checkpoints = Checkpoints(None)
        self.options: dict[str, Any] = {}
        self.record(**{key: each for key, each in given.items() if OPTIONS[key].recorded})
        self.vary: dict[str, list[Any]] = self.options.get("vary", {})
        run = {f"run.{key}": given.get(key) for key in ("size", "until", "points")}
        changes = (given["set"] or {}) | {
            key: each for key, each in run.items() if each is not None
        }
        later = command == "converge" or not self.vary.keys().isdisjoint(["size", "run.size"])
        self.scenario = resolve(given["scenario"], given["preset"], changes, sized_later=later)
        # Without a sweep there is one point, with no settings.
        self.settings = grid(self.vary) if self.vary else [{}]

    @cached_property
    def points(self) -> list[Scenario]:
        return [self.scenario.set(each) for each in self.settings]

    def record(self, **options: Any) -> None:
        """None is left out."""
        merged = self.options | strict(options)
        self.options = {key: each for key, each in merged.items() if each is not None}

    def result(self, answers: Sequence[Answer], **shared: Any) -> Result:
        """From the answers to the first points, or all. `shared` adds top-level JSON keys."""
        doubts = _gathered([answer.doubts for answer in answers])
        for doubt in doubts:
            warnings.warn(doubt, ModelWarning, stacklevel=_callers_level())
        notes = doubts + _gathered([answer.notes for answer in answers])
        notes += gap_notes(spec_of(self.scenario))
        data, tables = answers[0].data, answers[0].tables
        if self.vary:
            pairs = list(zip(self.settings, answers, strict=False))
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
        kind = kind_of(self.command)
        return kind(self.command, self.scenario, self.options, data | shared, tables, notes)

    def deliver(self, compute: Callable[[], Result]) -> Any:
        """The result, with its folder, figure and film written if they were asked for."""
        result = self._saved(compute)
        if (file := self.given.get("figure")) is not None:
            from abm.results.figures import write

            write(result, file)
        if (file := self.given.get("animate")) is not None:
            result.animate(file)
        return result

    def _saved(self, compute: Callable[[], Result]) -> Result:
        """Compute and save the result, unless the folder holds it already."""
        out, force = self.given["out"], self.given["force"]
        if out is None:
            self._choose_seed(None)
            return compute()
        from abm.results.storage import folder as folders
        from abm.results.storage.identity import difference

        def heading() -> dict[str, Any]:
            return folders.heading(self.command, self.scenario.to_dict(), self.options)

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
            self._choose_seed(same[0] if same else None)
            folder.begin(heading())
            self.checkpoints = Checkpoints(folder.unfinished)
            try:
                result = compute()
            except Exception:
                folder.abandon_if_empty()
                raise
            if to_restore and to_restore["result"] != result.to_dict():
                raise InputError(
                    f"{folder.name}: its lost table cannot be restored, since this version or "
                    "machine does not give exactly the stored result. Replace the whole of it "
                    "with --force."
                )
            try:
                folder.write(result)
            except (SimulationError, KeyboardInterrupt) as failure:
                failure.result = result  # type: ignore[union-attr]
                raise
        return result

    def _choose_seed(self, stored: int | None) -> None:
        if self.seeded and "seed" not in self.options:
            self.options["seed"] = secrets.randbits(32) if stored is None else stored


def _callers_level() -> int:
    """The stack level of the line, outside this package, that asked."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("abm."):
        frame, level = frame.f_back, level + 1
    return level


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
