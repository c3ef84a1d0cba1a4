"""Checks of the options that commands take from Python or from the command line."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from abm.errors import InputError
from abm.expressions.parser import DECIMAL_COMMA
from abm.problems import is_number, shown, suggestion
from abm.scenario.decoding import plain
from abm.scenario.overrides import parse_set, parse_vary, read_value


def positive(option: str, given: Any, below: float = math.inf) -> float:
    value = read_value(given)
    if not is_number(value) or not 0 < value < below:
        bounds = "above 0" + f" and below {below:g}" * (below < math.inf)
        raise InputError(f"--{option}: expected a number {bounds}, not {_quoted(value)}")
    return float(value)


def positives(option: str, given: Any) -> list[float]:
    return [positive(option, each) for each in listed(option, given)]


def time(option: str, given: Any) -> float:
    value = read_value(given)
    if not is_number(value) or not 0 <= value < math.inf:
        raise InputError(f"--{option}: expected a time from 0, not {_quoted(value)}")
    return float(value)


def share(option: str, given: Any) -> float:
    value = read_value(given)
    if not is_number(value) or not 0 <= value <= 1:
        raise InputError(f"--{option}: expected a share from 0 to 1, not {_quoted(value)}")
    return float(value)


def whole(option: str, given: Any, least: int = 1, most: int = 10**15) -> int:
    value = read_value(given)
    if not is_number(value) or value != int(value) or value < least:
        raise InputError(f"--{option}: expected a whole number from {least}, not {_quoted(value)}")
    if value > most:
        raise InputError(f"--{option}: {shown(value)} is above the limit of {most:,}.")
    return int(value)


def flag(option: str, given: Any) -> bool:
    value = plain(given)
    if not isinstance(value, bool):
        raise InputError(f"--{option}: expected True or False, not {shown(value)}.")
    return value


def formula(option: str, given: Any) -> str:
    if not isinstance(value := plain(given), str):
        raise InputError(f'--{option}: expected a formula such as "prey > 2", not {shown(value)}.')
    return value


def choice(option: str, given: Any, choices: Sequence[str]) -> str:
    value = plain(given)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"--{option}: unknown {shown(value)}. {suggestion(str(value), choices)}")
    return value


def listed(option: str, given: Any) -> list[Any]:
    """The items of a list, of text with commas, or of a list of such texts."""
    value = plain(given)
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    found: list[Any] = []
    for item in items:
        found += [part.strip() for part in item.split(",")] if isinstance(item, str) else [item]
    if not found:
        raise InputError(f"--{option}: the list is empty. Give at least one value.")
    return found


def settings(option: str, given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    if not isinstance(given, Iterable):
        raise InputError(f'--{option}: expected a dict such as {{"K": 2}}, not {shown(given)}.')
    return parse_set([given] if isinstance(given, str) else given)


def sweep(option: str, given: Any) -> dict[str, list[Any]] | None:
    return parse_vary(given) or None


def picture(option: str, given: Any, endings: Sequence[str] = (".pdf", ".svg", ".png")) -> Path:
    """Checked before a run, which may be long."""
    name = os.fsdecode(given) if isinstance(given, str | os.PathLike) else ""
    path = Path(os.path.expanduser(name))
    if path.suffix.lower() not in endings or "\0" in name:
        allowed = " or ".join(filter(None, [", ".join(endings[:-1]), endings[-1]]))
        raise InputError(
            f"--{option}: expected a file that ends in {allowed}, not {shown(name or given)}."
        )
    if os.path.isdir(path):
        raise InputError(f"--{option}: {shown(name)} is a folder. Name a file.")
    there = next((each for each in (path, *path.parents) if os.path.exists(each)), path)
    if not os.access(there, os.W_OK) or not (there == path or there.is_dir()):
        raise InputError(f"--{option}: {shown(name)} cannot be written. Choose another place.")
    return path


def _quoted(value: Any) -> str:
    comma = isinstance(value, str) and "," in value
    return f"{shown(value)}." + f" {DECIMAL_COMMA}" * comma
