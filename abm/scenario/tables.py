"""CSV files as people save them: any usual separator and decimal mark, titles, comments, gaps."""

from __future__ import annotations

import csv
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from abm import limits
from abm.errors import InputError
from abm.problems import printable, shown, suggestion
from abm.scenario.decoding import read_text

_GAPS = {"", "na", "n/a", "#n/a", "#nv", "n.a.", "<na>", "nan", "nat", "null", "none", "\\n"}
_GAPS |= {"-", "--", "–", "—", ".", "?", "missing"}
_SEPARATORS = ("\t", ";", "|", ",", "  ", " ")  # the later ones also occur inside cells
_COMMENT = ("#", "//", "%")
_SAMPLE = 300  # rows that settle the layout

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?|[-+]?[1-9]\d?(,\d\d)+,\d{3}(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
"""Numbers with thousands set apart, by their decimal mark."""
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DECORATION = re.compile(r"""(?<=\d)[ '’](?=\d{3}(?!\d))|^(="|')|["']$|\s+#.*""")
_WORD = re.compile(r"""[ \t]*(?:"([^"]*)"|(\S+))""")

_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Rows of equal width, and the line of each. The `header` is empty if there is none."""

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    separator: str
    header_line: int

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.source}:{self.lines[row]}: {message}")

    def column(self, name: str) -> int:
        """The place of the column so named, in any letter case."""
        found = [i for i, each in enumerate(self.header) if each == name]
        found = found or [i for i, each in enumerate(self.header) if _key(each) == _key(name)]
        if len(found) == 1:
            return found[0]
        problem = f"there is no column {shown(name)}. "
        if found:
            problem = f"{len(found)} columns are called {shown(name)}. Rename all but one."
        elif self.header:
            problem += suggestion(name, filter(None, self.header))
        else:
            problem += "Add a first row that names the columns."
        raise InputError(f"{self.source}:{self.header_line}: {problem}")

    def texts(self, column: int) -> list[str]:
        return [row[column].strip() for row in self.rows]

    def numbers(self, column: int, *, gaps: bool = False) -> np.ndarray:
        """Finite numbers. Empty cells and NA are NaN if `gaps` are allowed."""
        cells = self.texts(column)
        spelt = {cell: _bare(cell) for cell in dict.fromkeys(cells)}
        mark = self._decimal_mark(cells, spelt)
        values = {}
        for cell, text in spelt.items():
            values[cell] = value = _value(text, mark)
            if not (abs(value) < np.inf or (gaps and is_gap(cell))):
                name = shown(self.header[column]) if self.header else column + 1
                raise self.error(
                    cells.index(cell),
                    f"expected a number in column {name}, not "
                    f"{shown(cell) if cell else 'an empty cell'}. Write a number"
                    + (", or leave the cell empty for a gap." if gaps else "."),
                )
        return np.array([values[cell] for cell in cells])

    def grid(self) -> np.ndarray:
        """Every cell as a number, by row and column."""
        return np.column_stack([self.numbers(column) for column in range(self.width)])

    def _decimal_mark(self, cells: list[str], spelt: dict[str, str]) -> str:
        """What settles whether 1,234 is above a thousand: the column, or else the whole table."""
        doubtful = [cell for cell, text in spelt.items() if _EITHER.fullmatch(text)]
        if not doubtful:
            return "."
        marks = _marks(spelt.values())
        if not marks and self.separator != ",":  # where a quoted comma proves nothing elsewhere
            marks = _marks({_bare(cell.strip()) for row in self.rows[:_SAMPLE] for cell in row})
        if not marks:
            marks = {"," if "," in cell else "." for cell in doubtful}
            small = any(re.fullmatch(r"-?[1-9]\d\d", text) for text in spelt.values())
            # Semicolons go with decimal commas, so there 987 and 1.234 may be neighbours.
            if self.separator != ";":
                marks -= {","} if len(marks) == 1 else set()
            elif marks == {"."} and small:
                marks = set()
        if len(marks) != 1:
            raise self.error(
                cells.index(doubtful[0]),
                f"{shown(doubtful[0])} may have decimals or thousands. Save the numbers with a "
                "decimal point and commas between columns, and with no mark between thousands.",
            )
        return marks.pop()


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in _GAPS


def is_numeral(cell: str) -> bool:
    """Whether it spells a number, with either decimal mark."""
    return not np.isnan(_value(_bare(cell.strip()), "."))


def _bare(cell: str) -> str:
    if _NUMBER.fullmatch(cell):
        return cell
    return _DECORATION.sub("", unicodedata.normalize("NFKC", cell)).replace("−", "-")


def _value(text: str, mark: str) -> float:
    """NaN if it is no number. The decimal `mark` counts only where the text allows either."""
    if _NUMBER.fullmatch(text) and (mark in text or not _EITHER.fullmatch(text)):
        return float(text.replace(",", "."))
    for decimal, grouped in _GROUPED.items():
        if grouped.fullmatch(text):
            return float(text.replace("," if decimal == "." else ".", "").replace(",", "."))
    return np.nan


def _marks(texts: Collection[str]) -> set[str]:
    """The decimal marks that some of these numbers are sure to have."""
    found: set[str] = set()
    for text in texts:
        if _EITHER.fullmatch(text):
            continue
        if _NUMBER.fullmatch(text):
            found.update(mark for mark in ".," if mark in text)
        else:
            found.update(mark for mark, grouped in _GROUPED.items() if grouped.fullmatch(text))
    return found


def _key(name: str) -> str:
    bare = unicodedata.normalize("NFKC", name).casefold().strip("#%/'\" \t\ufeff")
    return re.sub(r"[\s_-]+", " ", bare)


def find_table(name: str, folder: Path) -> Path:
    for spelt in (name, name.replace("\\", "/")):  # a scenario may come from Windows
        if os.path.isfile(path := folder / os.path.expanduser(spelt)):
            return path
    try:
        nearby = sorted(e for e in os.listdir(path.parent) if e.lower().endswith(("sv", ".txt")))
    except (OSError, ValueError):
        nearby = []
    raise InputError(
        f"there is no file {printable(str(path))}. "
        + (suggestion(path.name, nearby) if nearby else "Give its path from the scenario's folder.")
    )


def read_table(path: Path, names: Collection[str] = (), *, one_column: bool = False) -> Table:
    """Raises InputError, with the file and line, if it holds no table.

    The header is the row with most of the `names`, or else words above columns of numbers.
    In a file of `one_column`, a comma is a decimal mark.
    """
    source, text = printable(str(path)), read_text(path, table=True).text
    if text.count("\n") > 2 * limits.TABLE_ROWS:  # some programs leave every other line empty
        raise too_many_rows(source)
    lines = unicodedata.normalize("NFC", text).split("\n")
    if len(lines) - lines.count("") > limits.TABLE_ROWS + _SAMPLE:
        raise too_many_rows(source)
    if re.fullmatch(r'"?sep=."?', lines[0].strip(" "), re.IGNORECASE):
        lines[0] = ""
    for ending in ",;":  # after a lone column, nothing else shows it to be a separator
        if all(e.rstrip().endswith(ending) and e.count(ending) == 1 for e in lines if e.strip()):
            lines = [each.rstrip().removesuffix(ending) for each in lines]
    keys = set(map(_key, names))
    for place, line in enumerate(lines):
        if line.lstrip(' "').startswith(_COMMENT):  # NumPy writes its header as a comment
            words = ({*map(_key, line.strip("#% ").split(each))} for each in _SEPARATORS)
            heads = place < _SAMPLE and any(len(keys & each) > 1 for each in words)
            lines[place] = line.lstrip("#% ") if heads else ""
    try:
        separator = ";" if one_column else _separator(lines, keys)
        rows = list(_rows(lines, separator))
    except csv.Error:
        opened = next((k for k, each in enumerate(lines, 1) if each.count('"') % 2), 1)
        raise InputError(
            f"{source}:{opened}: a quote is not closed, or a cell is too long."
        ) from None
    return _table(source, rows, separator, keys)


def too_many_rows(source: str) -> InputError:
    return InputError(
        f"{source}: there are more rows than the limit of {limits.TABLE_ROWS:,}. Keep only those "
        "that the run needs, or average them."
    )


def _rows(lines: Sequence[str], separator: str) -> Iterator[_Row]:
    """Those that are not empty, without their empty cells at the end."""
    numbered: Iterator[_Row]
    if separator == " ":
        numbered = enumerate(([a or b for a, b in _WORD.findall(each)] for each in lines), 1)
    elif separator == "  ":
        numbered = enumerate((re.split(r"\s{2,}", each.strip()) for each in lines), 1)
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        numbered = ((reader.line_num, cells) for cells in reader)
    last = 0
    for line, cells in numbered:
        if line == len(lines) > last + 2 and sum(e.count('"') for e in lines[last:]) % 2:
            raise csv.Error  # an open quote has swallowed the rest
        last = line
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield line, cells


def _separator(lines: list[str], keys: set[str]) -> str:
    """The one that shows most of the names, and then that cuts most rows alike."""
    sample = list(islice(filter(str.strip, lines), _SAMPLE))

    def merit(separator: str) -> tuple[int, float]:
        try:
            rows = [cells for _, cells in _rows(sample, separator)]
        except csv.Error:
            rows = [each.split(separator) for each in sample]
        cut = [cells for cells in rows if len(cells) > 1]
        named = max((len(keys.intersection(map(_key, cells))) for cells in cut), default=0)
        data = rows[len(rows) // 2 :]  # titles are above
        share = sum(len(cells) > 1 for cells in data) / max(len(data), 1)
        if separator == "  " and len({*map(len, data)}) > 1:
            share = 0
        return named * (named > 1), round(share) if separator.strip(" ") else share > 0.9

    return max(_SEPARATORS, key=merit)


def _table(source: str, rows: list[_Row], separator: str, keys: set[str]) -> Table:
    place, first = _layout([cells for _, cells in rows[:_SAMPLE]], keys) if rows else (None, 0)
    header_line, header = (rows[0][0] if rows else 1, []) if place is None else rows[place]
    rows = [row for row in rows[first:] if row[1] != header]
    while len(rows) > 1 and len(rows[0][1]) > 1 and _is_remark(rows[-1][1]):
        rows.pop()
    if not rows:
        raise InputError(f"{source}:{header_line}: there are no rows of data. Add them.")
    header = [each.strip() for each in header]
    width = max(len(cells) for _, cells in rows)
    counted = [cells[0].strip() for _, cells in rows[:_SAMPLE]]
    numbered = any(counted == [str(k + i) for i in range(len(counted))] for k in (0, 1))
    unnamed = header[:1] == [""] or (separator != "," and len(header) == width - 1)
    if header and numbered and unnamed and width > 1:  # the row numbers of R and pandas
        header, width = header[not header[0] :], width - 1
        rows = [(line, cells[1:]) for line, cells in rows]
    if header and width > len(header):
        line, cells = next(row for row in rows if len(row[1]) > len(header))
        raise InputError(
            f"{source}:{line}: this row has {len(cells)} cells, but the header in line "
            f"{header_line} has {len(header)}. Name every column, and put quotes around a cell "
            "that holds the separator."
        )
    width = len(header) or width
    if width * len(rows) > limits.TABLE_BYTES:
        raise too_many_rows(source)
    padded = [e if len(e) == width else e + [""] * (width - len(e)) for _, e in rows]
    return Table(source, header, padded, [line for line, _ in rows], separator, header_line)


def _layout(rows: list[list[str]], keys: set[str]) -> tuple[int | None, int]:
    """The places of the header, if there is one, and of the first row of data."""
    body = rows[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    named = [len(keys.intersection(map(_key, cells))) for cells in rows]
    if max(named) >= min(2, width) and max(named):
        place = max(range(len(rows)), key=lambda k: (named[k], len(rows[k]) >= width))
        return place, place + 1 + _begins_with_units(rows[place + 1 :])
    numeric = [
        column
        for column in range(width)
        if 2 * sum(is_numeral(e[column]) for e in body if column < len(e)) >= len(body)
    ]

    def is_data(cells: list[str]) -> bool:
        if len(cells) < width and not is_numeral(cells[0]):
            short = len(cells) == 1 or 0 in numeric
            return not short and not any(" " in each.strip() for each in cells)
        own = [cells[column] for column in numeric if column < len(cells)]
        return not own or any(map(is_numeral, own))

    first = next((k for k, cells in enumerate(rows) if is_data(cells)), 0)
    counting = [str(k) for k in range(width - 1)]
    if width > 1 and rows[first] == ["", *counting]:  # as pandas heads a grid
        return first, first + 1
    above = [k for k in range(first) if len(rows[k]) >= max(width - 1, min(width, 2))]
    return max(above, key=lambda k: (named[k], len(rows[k]) >= width, k), default=None), first


def _begins_with_units(rows: list[list[str]]) -> bool:
    """Whether the first row has no figures, where every cell of the next is a number or a date."""
    if len(rows) < 2 or any(is_numeral(e) or re.search(r"\d\d", e) for e in rows[0]):
        return False
    words = [below for own, below in zip(*rows[:2], strict=False) if own.strip()]
    return all(is_numeral(e) or re.search(r"\d\W.*\d\d", e) for e in words)


def _is_remark(cells: list[str]) -> bool:
    """Such as a source or a count of rows, below the table."""
    return len(cells) == 1 and len(re.findall(r"[^\W\d]{3,}", cells[0])) > 0 and " " in cells[0]
