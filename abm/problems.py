"""Collecting a scenario's mistakes, so that all of them are reported at once."""

from __future__ import annotations

import difflib
import math
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from abm import limits
from abm.errors import InputError


def printable(text: str, width: int = 200) -> str:
    """Users' text made safe for a terminal: short, on one line, without control characters."""
    if len(text) > width:
        text = text[: width - 3] + "..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shown(value: Any) -> str:
    """A value as a message quotes it."""
    if isinstance(value, str):
        return f'"{printable(value, 70)}"'
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of more than 30 digits"
    if isinstance(value, int | float):
        return str(value)
    if value is None:
        return "None"
    if isinstance(value, Mapping):
        return "a table"
    return "a list" if isinstance(value, list | tuple) else f"a {type(value).__name__}"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence offering the nearest choice, or listing them if none is near."""
    known = list(choices)
    word = word[: limits.NAME_LENGTH]
    for choice in known:
        if choice.lower() == word.lower():
            return f"Did you mean {shown(choice)}? Letter case matters."
    folded = {_folded(choice): choice for choice in reversed(known)}
    if close := difflib.get_close_matches(_folded(word), folded, n=1):
        return f"Did you mean {shown(folded[close[0]])}?"
    if not known:
        return "There are none."
    more = ", ..." if len(known) > 20 else "."
    return f"Choose from {', '.join(printable(choice, 40) for choice in known[:20])}{more}"


def is_number(value: Any) -> bool:
    """Whether it is a finite int or float. True and false are not numbers."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) < 1e308 if isinstance(value, int) else math.isfinite(value)


@dataclass
class Problems:
    """Mistakes and warnings by field. `settings` names the origin of fields set afterwards."""

    source: str = "scenario"
    lines: Mapping[str, int] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    count: int = 0
    _listed: list[tuple[int, str]] = field(default_factory=list)
    _strays: dict[str, list[str]] = field(default_factory=dict)

    def line(self, path: str) -> int:
        """The line of the field, or else of the nearest table around it; 0 if unknown."""
        while path and path not in self.lines:
            path = path.rpartition(".")[0]
        return self.lines.get(path, 0)

    def locate(self, path: str) -> str:
        if path in self.settings:
            return self.settings[path]
        line = self.line(path)
        return f"{self.source}{f':{line}' if line else ''}: {printable(path)}"

    def add(self, path: str, message: str) -> None:
        self.count += 1
        if self.count <= limits.PROBLEMS_LISTED:
            self._listed.append((self.line(path), f"{self.locate(path)}: {message}"))

    def unknown(self, path: str, what: str, word: str, choices: Iterable[str]) -> None:
        # Suggestions are slow among many names, so those that nobody will see are skipped.
        hint = suggestion(word, choices) if self.count < limits.PROBLEMS_LISTED else ""
        self.add(path, f"unknown {what} {shown(word)}. {hint}")

    def warn(self, path: str, message: str) -> None:
        if len(self.warnings) < limits.PROBLEMS_LISTED:
            self.warnings[path] = f"{self.locate(path)}: {message}"

    def raise_any(self) -> None:
        if self.count:
            messages = [message for _, message in sorted(self._listed, key=lambda each: each[0])]
            if self.count > len(messages):
                messages.append(f"... and {self.count - len(messages):,} more mistakes.")
            raise InputError("\n".join(messages))

    def table(self, path: str, value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
        """The table, or an empty one if it is not a table. Keys outside `keys` are mistakes."""
        if not isinstance(value, dict):
            self.add(path, f"expected a table of key = value, not {shown(value)}.")
            return {}
        if keys is not None:
            for key in value:
                if key not in keys:
                    self.unknown(f"{path}.{key}" if path else key, "key", key, keys)
                    self._strays.setdefault(path, []).append(key)
        return value

    def misspelling(self, path: str, key: str) -> str | None:
        """A key of that table, already reported as unknown, that was probably meant as `key`."""
        strays = {each[:20].lower(): each for each in self._strays.get(path, [])}
        close = difflib.get_close_matches(key, strays, n=1, cutoff=0.75)
        return strays[close[0]] if close else None

    def require(self, path: str, table: dict[str, Any], key: str, example: str) -> bool:
        """Whether the key is there. Its absence is a mistake, unless reported as misspelt."""
        if key not in table and self.misspelling(path, key) is None:
            self.add(path, f'"{key}" is missing. Add it, as in {key} = {example}.')
        return key in table

    def number(
        self, path: str, value: Any, least: float = -math.inf, *, positive: bool = False
    ) -> float | None:
        """The finite number, or None after noting why it is not one or is too small."""
        if not is_number(value):
            hint = " Write it in digits, without quotes." if isinstance(value, str) else ""
            self.add(path, f"expected a finite number, not {shown(value)}.{hint}")
        elif positive and value <= 0:
            self.add(path, f"must be above 0, not {shown(value)}.")
        elif value < least:
            self.add(path, f"must be at least {least:g}, not {shown(value)}.")
        else:
            return float(value)
        return None

    def whole(self, path: str, value: Any, least: float, most: int) -> int | None:
        number = self.number(path, value, least)
        if number is None:
            return None
        if not number.is_integer():
            self.add(path, f"must be a whole number, not {shown(value)}.")
        elif abs(value) > most:
            self.add(path, f"{shown(value)} is above the limit of {most:,}.")
        else:
            return int(value)
        return None

    def flag(self, path: str, value: Any) -> bool:
        if not isinstance(value, bool):
            self.add(path, f"expected true or false, without quotes, not {shown(value)}.")
        return bool(value) if isinstance(value, bool | int | str) else False
