"""Dates as people write them, counted in days."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from abm.problems import shown

_DAY = 86_400
_MONTHS = (
    "january januar janvier enero gennaio januari janeiro janner",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco marts",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<![\d:]))(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b))"
    r" ?(?:([ap])\.? ?m\b\.?)? ?(?:z\b|utc|gmt)? ?(?:([-+])(\d\d):?(\d\d)?(?!\d))?"
)
_COMPACT = re.compile(
    r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:t?(\d\d)(\d\d)?(\d\d)?z?)?"
)
_FORMAT = 'date_format = "%d/%m/%Y", with %d for the day, %m for the month and %Y for the year'


class DateError(Exception):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


class Days(NamedTuple):
    since_earliest: np.ndarray
    earliest: datetime


def is_compact(text: str) -> bool:
    """Whether a number may be a date, as 20240131 is."""
    return bool(_COMPACT.fullmatch(text))


def days(cells: Sequence[str | date], form: str | None = None) -> Days:
    """`form` is as for strptime. Raises DateError at the first cell that is wrong or in doubt."""
    parse: Callable[[str], datetime] = datetime.fromisoformat
    if form is not None:
        parse = lambda text: datetime.strptime(text, form)  # noqa: E731
    try:
        seconds = [_seconds(parse(e) if isinstance(e, str) else e) for e in cells]
    except (ValueError, re.error):
        seconds = _spelt([str(each) for each in cells], form)
    earliest = min(seconds)
    origin = datetime.min + timedelta(seconds=max(earliest - _DAY, 0))
    return Days((np.array(seconds) - earliest) / _DAY, origin)


def _seconds(moment: date) -> float:
    if not isinstance(moment, datetime):
        return moment.toordinal() * _DAY
    if moment.tzinfo:
        moment = moment.astimezone(UTC)
    clock = moment.hour * 3600 + moment.minute * 60 + moment.second + moment.microsecond / 1e6
    return moment.toordinal() * _DAY + clock


def _spelt(cells: list[str], form: str | None) -> list[float]:
    """Each date may have a time of day. A `form` need give only the order of day and month."""
    texts, clocks = zip(*map(_without_clock, cells), strict=True)
    fields = {text: _fields(text) for text in dict.fromkeys(texts)}
    orders = ["dmy", "mdy", "ymd"]
    if form is not None:
        letters = re.findall("%-?([dembBYy])", form) or re.findall("([dmy])+", form.lower())
        orders = ["".join(letters).lower().replace("b", "m").replace("e", "d")]
    readings = {order: _ordinals(fields, order, form is not None) for order in orders}
    whole = {order: found for order, found in readings.items() if all(found.values())}
    if not whole:
        best = max(readings.values(), key=lambda found: sum(map(bool, found.values())))
        row = next(row for row, text in enumerate(texts) if not best[text])
        fix = f"Correct it, or give {_FORMAT}."
        if form is not None:
            fix = f"Correct it, or change date_format = {shown(form)}."
        raise DateError(row, f"{shown(cells[row])} is not a date like the others. {fix}")
    spans = {order: max(found.values()) - min(found.values()) for order, found in whole.items()}
    if spans.get("ymd", 0) > min(spans.values()):  # a short year seldom comes first
        del whole["ymd"]
    chosen, *others = whole.values()
    for row, text in enumerate(texts if others else ()):
        if other := next((each[text] for each in others if each[text] != chosen[text]), 0):
            one, two = (f"{date.fromordinal(each):%d %B %Y}" for each in (chosen[text], other))
            raise DateError(
                row, f"{shown(cells[row])} may be {one} or {two}. Give the series {_FORMAT}."
            )
    return [chosen[text] * _DAY + clock for text, clock in zip(texts, clocks, strict=True)]


def _without_clock(cell: str) -> tuple[str, float]:
    """The rest of the text, and the seconds since midnight in UTC."""
    text = cell.lower() if cell.isascii() else unicodedata.normalize("NFKC", cell).lower()
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = compact.groups("00")
        text = f"{year}-{month}-{day} {hour}:{minute}:{second}"
    if not (clock := _CLOCK.search(text)):
        return text, 0.0
    hour, minute, second, half, sign, *zone = clock.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    seconds = hours * 3600 + int(minute) * 60 + float(second.replace(",", "."))
    if seconds > _DAY or int(minute) > 59:
        return "", 0.0
    ahead = (int(zone[0]) * 3600 + int(zone[1]) * 60) * (-1 if sign == "-" else 1)
    return f"{text[: clock.start()]} {text[clock.end() :]}", seconds - ahead


def _fields(text: str) -> tuple[list[str], int]:
    """The numbers, and the month if it is named."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    named = [
        months[0]
        for word in re.findall("[a-z]{3,}", bare)
        for months in [[k for k, e in enumerate(_MONTHS, 1) if f" {word}" in f" {e}"]]
        if len(months) == 1
    ]
    return re.findall("[0-9]{1,5}", bare), named[-1] if named else 0  # "mar." may be a Tuesday


def _ordinals(fields: dict[str, tuple[list[str], int]], order: str, told: bool) -> dict[str, int]:
    """Each text's day in the calendar, or 0. Short years are put in the shortest span of time."""
    parts = {text: _parts(*each, order, told) for text, each in fields.items()}
    short = sorted({each[0] for each in parts.values() if each and each[0] < 100})
    leaps = [(b - a, b) for a, b in zip([e - 100 for e in short[-1:]] + short, short, strict=False)]
    oldest = max(leaps)[1] if short and (max(leaps)[1] > short[0] or short[0] > 68) else 100
    found = dict.fromkeys(fields, 0)
    for text, each in parts.items():
        if each:
            year, month, day = each
            year += 0 if year >= 100 else 1900 if year >= oldest else 2000
            with suppress(ValueError):
                found[text] = date(year, month, day).toordinal()
    return found


def _parts(numbers: list[str], month: int, order: str, told: bool) -> tuple[int, int, int] | None:
    """Year, month and day. A month alone stands for its first day."""
    if len(numbers) + bool(month) == 2 and 4 in map(len, numbers):
        year, *rest = sorted(numbers, key=len, reverse=True)
        return int(year), month or int(rest[0]), 1
    if len(numbers) + bool(month) != 3:
        return None
    if len(numbers[0]) == 4 and not (told and order.startswith("y")):
        order = "ymd"
    elif len(numbers[-1]) == 4 and month:
        order = "dmy"
    order = order.replace("m", "") if month else order
    if sorted(order) != sorted("dy" if month else "dmy"):
        return None
    given = dict(zip(order, numbers, strict=True))
    if len(given["y"]) not in (2, 4):
        return None
    return int(given["y"]), month or int(given["m"]), int(given["d"])
