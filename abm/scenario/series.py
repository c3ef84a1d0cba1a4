"""The series in [environment]: from a file, from lists or from pandas, and back to plain tables."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from abm import limits
from abm.errors import InputError
from abm.expressions.series import ROUNDING, Series
from abm.model.spec import Spec
from abm.problems import Problems, is_number, shown
from abm.scenario.dates import DateError, days, is_compact
from abm.scenario.tables import Table, find_table, is_gap, is_numeral, read_table, too_many_rows

_FILE_KEYS = ("file", "time", "value")
_LIST_KEYS = ("times", "values")
_KEYS = (*_FILE_KEYS, *_LIST_KEYS, "between", "repeat", "date_format")
_BETWEEN = ("linear", "step")
_GAP = "NA"
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|min|max):?", re.IGNORECASE)


@dataclass(frozen=True)
class _Rows:
    """In any order. `error` says where a row is, and `origin` is the date at time 0."""

    times: np.ndarray
    values: np.ndarray
    origin: datetime | None
    error: Callable[[int, str], InputError]


def with_series(data: dict[str, Any], problems: Problems, folder: Path) -> dict[str, Any]:
    """The tables, with each series read. One that cannot be is noted, and stands as a number."""
    if not isinstance(data.get("environment"), dict):
        return data
    environment, origins = dict(data["environment"]), dict[str, datetime]()
    tables: dict[Path, Table] = {}
    for name, given in environment.items():
        table, path = {"values": given} if _is_pandas(given) else given, f"environment.{name}"
        if not isinstance(table, dict):
            continue
        environment[name], before = 1, problems.count
        _check_keys(problems, path, table)
        if problems.count > before:
            continue
        try:
            rows = _from_file(table, folder, tables) if "file" in table else _from_lists(table)
            environment[name] = _series(rows, table.get("repeat", 0), table.get("between"))
        except InputError as error:
            problems.add(path, str(error))
            continue
        if rows.origin:
            origins[name] = rows.origin
            first, origin = next(iter(origins.items()))
            if origin != rows.origin:
                problems.warn(
                    f"{path}.date",
                    f"t = 0 is {rows.origin} here, but {origin} in {first}. To align them, let "
                    "both begin on the same date. An empty value will do.",
                )
    return data | {"environment": environment}


def as_table(series: Series) -> dict[str, Any]:
    values = series.values.tolist()
    return {
        "times": series.times.tolist(),
        "values": [each if each == each else _GAP for each in values] if series.gaps else values,
        "between": _BETWEEN[series.stepped],
    } | ({"repeat": series.period} if series.period else {})


def check_series(spec: Spec, problems: Problems) -> None:
    """Each must cover the run."""
    for name, series in spec.series.items():
        (first, last), path = series.range, f"environment.{name}"
        slack = ROUNDING * max(abs(spec.start), abs(spec.until))
        fixes = [f"start = {first:.12g}"] * (spec.start < first - slack)
        fixes += [f"until = {last:.12g}"] * (not first < spec.until <= last + slack)
        if fixes:
            problems.add(
                path,
                f"the run goes from t = {spec.start:.12g} to {spec.until:.12g}, but the series has "
                f"values only from {first:.12g} to {last:.12g}. Set {' and '.join(fixes)} under "
                "[run], or give the series its period as repeat.",
            )


def gap_notes(spec: Spec) -> list[str]:
    return [
        f"The series {name} lacks {series.gaps:,} of its {len(series.times):,} values, first at "
        f"t = {series.times[np.isnan(series.values)][0]:.6g}. Each gap is bridged by "
        + ("the value before it." if series.stepped else "a straight line.")
        for name, series in spec.series.items()
        if series.gaps
    ]


def _is_pandas(value: Any, kind: str = "Series") -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def _check_keys(problems: Problems, path: str, table: dict[str, Any]) -> None:
    problems.table(path, table, _KEYS)
    if "repeat" in table:
        problems.number(f"{path}.repeat", table["repeat"], positive=True)
    if (between := table.get("between", "linear")) not in _BETWEEN:
        problems.add(f"{path}.between", f'expected "linear" or "step", not {shown(between)}.')
    if not isinstance(form := table.get("date_format", ""), str):
        problems.add(f"{path}.date_format", f'expected text like "%d/%m/%Y", not {shown(form)}.')
    if table.keys() & _FILE_KEYS and table.keys() & _LIST_KEYS:
        problems.add(path, "give either file, time and value, or the lists times and values.")
    elif table.keys() & _LIST_KEYS:
        problems.require(path, table, "values", "[0, 1, 0]")
        if not _is_pandas(table.get("values")):
            problems.require(path, table, "times", "[0, 6, 12]")
    elif problems.require(path, table, "file", '"weather.csv"') and not isinstance(
        table["file"], str | os.PathLike
    ):
        problems.add(f"{path}.file", f"expected a path in quotes, not {shown(table['file'])}.")


def _series(rows: _Rows, period: float, between: str | None) -> Series:
    order = np.lexsort((rows.values, rows.times))  # gaps come last among equal times
    times, values = rows.times[order], rows.values[order]
    again = np.append(False, times[1:] == times[:-1])
    for place in np.flatnonzero(again & (values > np.roll(values, 1)))[:1]:
        raise rows.error(
            int(order[place - 1 : place + 1].max()),
            f"this time comes twice, with the values {values[place - 1]:g} and {values[place]:g}. "
            "Keep one row for each time.",
        )
    times, values = times[~again], values[~again]
    if np.isfinite(values).sum() < 2:
        raise rows.error(0, "a series needs values at two times or more. Add them.")
    if period and (span := times[-1] - times[0]) * (1 - ROUNDING) > period:
        raise InputError(
            f"it would repeat after {period:g}, but its times span {span:.12g}. Raise repeat, or "
            "keep the rows of one period."
        )
    return Series(times, values, period, between == "step")


def _from_file(given: dict[str, Any], folder: Path, tables: dict[Path, Table]) -> _Rows:
    path = find_table(os.fspath(given["file"]), folder)
    if path not in tables:
        names = [given[key] for key in ("time", "value") if isinstance(given.get(key), str)]
        tables[path] = read_table(path, names)
    table = tables[path]
    time, value = (_column(table, given, key) for key in ("time", "value"))
    while len(table.rows) > 1 and _SUMMARY.fullmatch(table.rows[-1][0].strip()):
        table = replace(table, rows=table.rows[:-1])
    cells, values = table.texts(time), table.numbers(value, gaps=True)
    kept = [row for row, cell in enumerate(cells) if not is_gap(cell) or values[row] == values[row]]
    cells, origin = [cells[row] for row in kept], None

    def error(row: int, message: str) -> InputError:
        return table.error(kept[row] if kept else 0, message)

    for row in (row for row, cell in enumerate(cells) if is_gap(cell)):
        raise error(row, "this value has no time. Add it, or remove the row.")
    sample = cells[:: len(cells) // 50 + 1]
    numeric = 2 * sum(map(is_numeral, sample)) >= len(sample) and not all(map(is_compact, sample))
    if not cells or (numeric and "date_format" not in given):
        times = table.numbers(time, gaps=True)[kept]
    else:
        times, origin = _dated(cells, given, error)
    return _Rows(times, values[kept], origin, error)


def _column(table: Table, given: dict[str, Any], key: str) -> int:
    """By name or by number. A table of two columns needs neither."""
    wanted = given.get(key)
    if isinstance(wanted, str):
        return table.column(wanted)
    if wanted is None and table.width == 2 and not given.keys() & {"time", "value"}:
        return int(key == "value")
    if type(wanted) is int and 1 <= wanted <= table.width:
        return wanted - 1
    raise InputError(
        f'say which column of {table.source} holds the {key}, as in {key} = "NAME", or by its '
        f"number from 1 to {table.width}."
    )


def _dated(
    cells: list[Any], given: dict[str, Any], error: Callable[[int, str], InputError]
) -> tuple[np.ndarray, datetime]:
    try:
        return days(cells, given.get("date_format"))
    except DateError as trouble:
        raise error(trouble.row, str(trouble)) from None


def _from_lists(given: dict[str, Any]) -> _Rows:
    times = _listed("times", given["times"] if "times" in given else given["values"].index)
    values = _listed("values", given["values"])
    if len(times) != len(values) or not times:
        raise InputError(
            f"there are {len(times):,} times and {len(values):,} values. Give a value for each "
            "of two times or more."
        )

    def error(row: int, message: str) -> InputError:
        return InputError(f"entry {row + 1}: {message}")

    if all(isinstance(each, str | date) for each in times):
        moments, origin = _dated(times, given, error)
    else:
        times = [e / timedelta(days=1) for e in times] if _all(times, timedelta) else times
        moments, origin = _numbers(times, "time", error), None
    steps = np.diff(moments)
    if "times" in given and origin is None and (steps < 0).any() and (steps > 0).any():
        raise error(int(np.argmax(steps < 0)) + 1, "the times must rise. Put them in order.")
    return _Rows(moments, _numbers(values, "value", error), origin, error)


def _all(items: list[Any], kind: type) -> bool:
    return all(isinstance(each, kind) for each in items)


def _listed(key: str, given: Any) -> list[Any]:
    pandas = _is_pandas(given) or _is_pandas(given, "Index")
    if not (pandas or isinstance(given, list | range)):
        raise InputError(f"expected a list of {key}, such as [0, 6, 12], not {shown(given)}.")
    if len(given) > limits.TABLE_ROWS:
        raise too_many_rows(key)
    if not pandas:
        return list(given)
    index = sys.modules["pandas"].Index(given)
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    items = index.to_pydatetime() if hasattr(index, "to_pydatetime") else index
    missing = index.to_series().isna().tolist()
    return [None if gap else each for each, gap in zip(items.tolist(), missing, strict=True)]


def _numbers(items: list[Any], what: str, error: Callable[[int, str], InputError]) -> np.ndarray:
    found = list(items)
    for row, each in enumerate(items):
        if not is_number(each):
            gap = each is None or (isinstance(each, str | float) and is_gap(str(each)))
            if not gap or what == "time":
                fix = "Write a number" + (f', or "{_GAP}" for a gap.' if what == "value" else ".")
                raise error(row, f"expected a finite {what}, not {shown(each)}. {fix}")
            found[row] = np.nan
    return np.array(found, float)
