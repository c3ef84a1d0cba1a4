"""From a file as people save it, or from Python data, to plain tables."""

from __future__ import annotations

import codecs
import numbers
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from abm import limits
from abm.errors import InputError
from abm.expressions.parser import DECIMAL_COMMA
from abm.problems import printable, shown
from abm.scenario.scanning import scan

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ODD_SPACES = re.compile("[\x85\xa0\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")
_STRING_OR_COMMENT = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|#.*""")

# Tried in order on the faulty line, with its strings emptied and its comment removed.
_CAUSES = (
    (r"^\s*```", "this line marks a code block, and is no part of the scenario. Remove it."),
    (r"[“”‘’„«»]", 'these are curly quotes. Write straight ones: "...".'),
    (r"[\"'](?<!\"\")(?!\")", "a quote is not closed."),
    (r"=\s*[-+]?[\d.]+,\d", f"this looks like a decimal comma. {DECIMAL_COMMA}"),
    (r"[=\[,]\s*[-+]?\.\d", "a number needs a digit before its point. Write 0.5 for .5."),
    (r"\d\.\s*([,\]}]|$|[eE][-+]?\d)", "a number needs a digit after its point. Write 5.0 for 5."),
    (r"=\s*[-+]?[\d.]+\s*%", "write a share as a fraction, such as 0.05."),
    (r"=\s*[-+]?[\d.]+\s*[×x*·]\s*10\s*[\^⁻⁰¹²³⁴-⁹]", "write a power of ten as in 2.5e-3."),
    (r"=\s*[-+]?\d+·\d", "write decimals with a point on the line, as in 0.5."),
    (r"=\s*[-+]?0\d", "a number cannot begin with an extra 0."),
    (r"=\s*[-+]?\d+( \d{3})+\b", "a number cannot contain spaces."),
    (r"=\s*(True|False|TRUE|FALSE|yes|no)\b", "write true or false, in lower case."),
    (r"=\s*([,}]|$)", 'a value is missing after "=".'),
    (r",\s*}", 'remove the comma before "}".'),
    (r"{[^}]*$", "a table in { } must close on the same line."),
    (r"^\s*(//|;|%)", 'a comment begins with "#".'),
    (r"^[^=\[]*(:|<-)", 'write "=" between a key and its value.'),
    (
        r"=\s*(?!true\b|false\b)([^\W\d]|\(|-[^\W\d]|[-+]?[\d.]+\s*(?![eE][-+]?\d)[-+*/^(×·a-zA-Z])",
        'a name or formula needs quotes, as in rate = "a * b". A parameter must be a plain number.',
    ),
)


class Text(NamedTuple):
    """`guessed` is set where nothing in the file settled its encoding."""

    text: str
    guessed: bool


def read_text(path: Path, *, table: bool = False) -> Text:
    """The text of a scenario or of a table of data, whatever its encoding and line ends."""
    limit, kind = (limits.TABLE_BYTES, "table") if table else (limits.FILE_BYTES, "scenario")
    source = printable(str(path))
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}.") from None
    if len(raw) > limit:
        raise InputError(f"{source}: the file is above the limit of {limit:,} bytes for a {kind}.")
    text, guessed = _decode(raw)
    if _UNDECODED.search(text) or "\0" in text or text.startswith("{\\rtf"):
        form = "CSV" if table else "text"
        raise InputError(f"{source}: this is not a plain text file. Save it as {form}, in UTF-8.")
    text = re.sub("\r+\n?", lambda ends: "\n" * (1 if "\n" in ends[0] else len(ends[0])), text)
    if "\n" not in text.rstrip():  # elsewhere, these came in with pasted text and end no line
        text = re.sub("[\x85\u2028\u2029]", "\n", text)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if not text.strip():
        fix = "Save the table again." if table else "Start from a copy, made with abm new."
        raise InputError(f"{source}: the file is empty. {fix}")
    return Text(_ODD_SPACES.sub(" ", text), guessed)


def _decode(raw: bytes) -> Text:
    """Bytes that cannot be decoded are left as surrogates."""
    encodings = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    if not encodings and b"\0" in raw[:2]:  # UTF-16 without its mark
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    if encodings:
        try:
            return Text(raw.decode(encodings[0]), False)
        except UnicodeDecodeError:
            return Text("\udcff", False)
    text = raw.decode("utf-8", "surrogateescape")
    strays = len(_UNDECODED.findall(text))
    if not strays:
        return Text(text, False)
    # Mostly UTF-8, with a few characters from another editor; or else Windows-1252 throughout.
    if not raw.startswith(codecs.BOM_UTF8) and len(_NOT_ASCII.findall(text)) <= 2 * strays:
        text = raw.decode("ascii", "surrogateescape")
    return Text(_UNDECODED.sub(_as_windows, text), True)


def _as_windows(stray: re.Match[str]) -> str:
    return stray[0].encode("ascii", "surrogateescape").decode("cp1252", "surrogateescape")


def parse_toml(text: str, source: str) -> tuple[dict[str, Any], dict[str, int]]:
    """The tables, and the line of each dotted path in them."""
    text, lines = scan(text, source)
    rows = text.split("\n")
    messages: list[str] = []
    while len(messages) < min(limits.PROBLEMS_LISTED, 1 + limits.FILE_BYTES // (len(text) + 1)):
        try:
            data = tomllib.loads("\n".join(rows) + "\n")
        except tomllib.TOMLDecodeError as error:
            place = re.search(r" \(at (?:line (\d+).*|end of document)\)$", str(error))
            line = min(int(place[1]), len(rows)) if place and place[1] else len(rows)
            row = rows[line - 1]
            cause = _cause(row[:2000], str(error)[: place.start() if place else None])
            messages.append(f"{source}:{line}: {printable(row.strip(), 70)}: {cause}")
            # Dropping a whole "key = value" line shows the next mistake without inventing any.
            unclosed = any(row.count(left) != row.count(right) for left, right in ("[]", "{}"))
            if "=" not in row or '"""' in row or unclosed:
                break
            rows[line - 1] = ""
        except ValueError:
            raise InputError(f"{source}: a number has thousands of digits. Shorten it.") from None
        else:
            if not messages:
                return data, lines
            break
    raise InputError("\n".join(messages))


def _cause(row: str, complaint: str) -> str:
    if re.match("Cannot (overwrite|declare|mutate|redefine)|Duplicate", complaint):
        return "this name is defined twice. Remove or rename one of the two."
    bare = _STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] == "#" else '""', row)
    for pattern, cause in _CAUSES:
        if re.search(pattern, bare):
            return cause
    return f"this is not valid TOML ({printable(complaint)}). Write key = value, or [table]."


def plain(value: Any, depth: int = 0) -> Any:
    """A copy made of dicts, lists and Python's own numbers. Other things are left for checking."""
    if depth > limits.TABLE_NESTING:
        raise InputError(f"tables and lists nest deeper than the limit of {limits.TABLE_NESTING}.")
    if isinstance(value, np.ndarray | np.generic):
        kind = value.dtype.kind  # times in nanoseconds would come out as bare numbers
        value = (value.astype(f"{kind}8[us]") if kind in "mM" else value).tolist()
    if isinstance(value, str):
        return unicodedata.normalize("NFC", str(value))
    if isinstance(value, Mapping):
        copy = {}
        for key, item in value.items():
            if not isinstance(key, str):
                raise InputError(f"a key must be text, not {shown(key)}.")
            if plain(key) in copy:
                raise InputError(f"{shown(key)} is defined twice. Remove one of the two.")
            copy[plain(key)] = plain(item, depth + 1)
        return copy
    if isinstance(value, list | tuple):
        if {*map(type, value)} <= {int, float}:
            return list(value)
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, int):
        return float(value)
    return value


def flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested tables as dotted keys."""
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key.strip(), value
