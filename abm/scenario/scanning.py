"""One pass over TOML text, for what tomllib does not do: find lines, and forgive typography."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

from abm import limits
from abm.errors import InputError

# Closing quotes are optional so that faulty text is still scanned in linear time.
_TOKEN = re.compile(
    r'''(?P<text>"""(?:\\.|[^\\"]|"(?!""))*+"{0,5}|'{3}(?:[^']|'(?!''))*+'{0,5}'''
    r"""|"(?:\\[^\n]|[^"\\\n])*+"?|'[^'\n]*+'?)"""
    r"""|(?P<word>[^\s\[\]{}=,.#"']+)|(?P<comment>\#[^\n]*)|[ \t]+|.""",
    re.DOTALL,
)
_TYPOGRAPHY = str.maketrans("−–", "--", "\u200b\u200e\u200f\u2060\ufeff")


@dataclass
class _Bracket:
    path: list[str]
    is_list: bool
    item: int = 1


class _Paths:
    """Follows the tokens, noting the line where each dotted path first appears."""

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}
        self.in_key = True
        self._table: list[str] = []
        self._key: list[str] = []
        self._value: list[str] = []
        self._open: list[_Bracket] = []
        self._header = 0
        self._entries: dict[str, int] = {}

    @property
    def depth(self) -> int:
        return max(len(self._key), len(self._open), len(self._value))

    def word(self, text: str) -> None:
        if self.in_key:
            self._key.append(unicodedata.normalize("NFC", text))

    def sign(self, sign: str, line: int) -> None:
        inside = self._open[-1] if self._open else None
        if sign == "\n" and not inside:
            self.in_key, self._key, self._header = True, [], 0
        elif sign == "[" and self.in_key and not inside:
            self._header += 1
        elif sign == "]" and self._header:
            self._start_table(line)
        elif sign == "=" and self.in_key:
            self._value = self._note((inside.path if inside else self._table) + self._key, line)
            self.in_key, self._key = False, []
        elif sign in "[{":
            if inside and inside.is_list:
                self._value = self._note([*inside.path, str(inside.item)], line)
            self._open.append(_Bracket(self._value, is_list=sign == "["))
            self.in_key = sign == "{"
        elif sign in "]}" and inside:
            self._open.pop()
            self.in_key = False
        elif sign == "," and inside:
            inside.item += 1
            self.in_key, self._key = not inside.is_list, []

    def _start_table(self, line: int) -> None:
        if self._header > 1:
            name = ".".join(self._key)
            self._entries[name] = self._entries.get(name, 0) + 1
        self._table = []
        for part in self._key:
            self._table.append(part)
            if entry := self._entries.get(".".join(self._table)):
                self._table.append(str(entry))
        self._note(self._table, line)
        self._key, self._header = [], 0

    def _note(self, path: list[str], line: int) -> list[str]:
        for length in range(1, len(path) + 1):
            self.lines.setdefault(".".join(part[:200] for part in path[:length]), line)
        return path


def scan(text: str, source: str) -> tuple[str, dict[str, int]]:
    """The text with keys such as λ quoted and minus signs plain, and each path's line.

    The entries of a list count from 1, as in `interventions.2.at`.
    """
    paths = _Paths()
    pieces = []
    line = 1
    for found in _TOKEN.finditer(text):
        token = found[0]
        if found.lastgroup == "word":
            token = token.translate(_TYPOGRAPHY)
            if token:
                paths.word(token)
            if paths.in_key and not token.isascii() and token.replace("-", "_").isidentifier():
                token = f'"{token}"'
        elif found.lastgroup == "text":
            paths.word(token[1:-1])
        elif found.lastgroup is None:
            paths.sign(token, line)
        if paths.depth > limits.TABLE_NESTING and token in ".[{":
            raise InputError(
                f"{source}:{line}: tables and lists nest deeper than the limit of "
                f"{limits.TABLE_NESTING}. Is a closing bracket missing?"
            )
        line += token.count("\n")
        pieces.append(token)
    return "".join(pieces), paths.lines
