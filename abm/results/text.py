"""Numbers and tables as a terminal shows them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from abm.problems import printable

_MOST_ROWS = 60


def number(value: Any, digits: int = 4) -> str:
    """A cell of a table. A missing value is a dash, and a pair is an interval."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"
    if isinstance(value, list | tuple):
        return " to ".join(number(each, digits) for each in value)
    return printable(str(value))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns. The middle of a long table is left out."""
    body = [[number(cell) for cell in row] for row in rows]
    hidden = len(body) - _MOST_ROWS
    if hidden > 0:
        body[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [["..."] * len(header)]
    cells = [[printable(name) for name in header], *body]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    if hidden > 0:
        lines.append(f"({hidden:,} more rows are in the summary table.)")
    return "\n".join(lines)


def facts(pairs: Iterable[tuple[str, Any]]) -> str:
    """A label and a value on each line."""
    lines = [(label, each if isinstance(each, str) else number(each)) for label, each in pairs]
    width = max(len(label) for label, _ in lines)
    return "\n".join(f"{label.ljust(width)}  {value}" for label, value in lines)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def estimate(value: float | None, interval: Sequence[float] | None) -> str:
    known = value is not None and interval is not None
    return f"{number(value)} (95% interval {number(interval)})" if known else number(value)


def provenance(result: Any) -> str:
    """What it takes to repeat a simulation."""
    return f"method {result.method}, seed {result.seed}"
