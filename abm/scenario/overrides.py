"""Changes to a scenario, as --set, --vary and presets give them."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from abm import limits
from abm.errors import InputError
from abm.expressions.parser import DECIMAL_COMMA, parse, raised_point, split_commas, tidy, value_of
from abm.model.spec import AGE, Spec
from abm.problems import Problems, is_number, printable, shown
from abm.scenario.decoding import flatten, plain
from abm.scenario.validation.populations import POPULATION_KEYS

RUN_KEYS = ("size", "start", "until", "points", "times", "cap")
_RIVALS = {"count": "density", "density": "count", "points": "times", "times": "points"}
_SPACE_KEYS = ("lattice", "sites", "wrap", "neighbours")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SPAN = re.compile(r"-?[0-9.]{1,30} ?(-|\.\.+) ?[0-9.]{1,30}")


def read_value(value: Any) -> Any:
    """A number or a truth value if the text spells one, as `1e3` and `1/3` do; else unchanged."""
    if not isinstance(value, str):
        return plain(value)
    text = value.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":  # cmd.exe passes quotes on
        text = text[1:-1].strip()
    spelt = tidy(text)
    if raised_point(text):
        return text
    if spelt.lower() in ("true", "false"):
        return spelt.lower() == "true"
    if len(spelt) < 100 and _NUMBER.fullmatch(spelt):
        return int(spelt) if spelt.lstrip("+-").isdigit() else float(spelt)
    with contextlib.suppress(InputError):  # whoever needs a formula says what is wrong with it
        number = value_of(parse(text), {})
        return text if number is None else number
    return text


def _split(text: Any, option: str, form: str) -> tuple[str, str]:
    key, _, value = text.partition("=") if isinstance(text, str) else ("", "", "")
    if not key.strip() or not value.strip():
        raise InputError(f"{option} {shown(text)}: expected {form}.")
    return plain(key.strip()), value.strip()


def parse_set(texts: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` texts as a mapping for `Scenario.set`. A key's last value wins."""
    settings: dict[str, Any] = {}
    for text in texts:
        key, value = _split(text, "--set", "KEY=VALUE, such as K=2, without spaces")
        if len(split_commas(value)) > 1 and "=" in split_commas(value)[1]:
            raise InputError(f"--set {shown(text)}: give each setting its own --set.")
        settings.pop(key, None)  # order matters, since count and density replace each other
        settings[key] = read_value(value)
    return settings


def parse_vary(vary: Mapping[str, Any] | Iterable[str] | str) -> dict[str, list[Any]]:
    """The values of each key, from `KEY=A,B,C` or `KEY=LOW:HIGH:N` texts or from a mapping."""
    if isinstance(vary, Mapping):
        pairs = list(vary.items())
    else:
        texts = vary if isinstance(vary, Iterable) and not isinstance(vary, str) else [vary]
        pairs = [_split(text, "--vary", "KEY=A,B,C or KEY=LOW:HIGH:N") for text in texts]
    found: dict[str, list[Any]] = {}
    for key, values in pairs:
        if not isinstance(key, str):
            raise InputError(f"--vary: a key must be text, not {shown(key)}.")
        if key in found:
            raise InputError(f"--vary {printable(key)}: given twice. Put its values in one list.")
        found[key] = _axis(f"--vary {printable(key)}", values)
        if math.prod(map(len, found.values())) > limits.SWEEP_POINTS:
            raise _too_many_points()
    return found


def grid(vary: Mapping[str, Any] | Iterable[str] | str) -> list[dict[str, Any]]:
    """The settings of each point of a sweep. The last key varies fastest."""
    values = parse_vary(vary)
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def _too_many_points() -> InputError:
    return InputError(
        f"--vary: the sweep has more points than the limit of {limits.SWEEP_POINTS:,}. "
        "Use a coarser grid."
    )


def _axis(label: str, given: Any) -> list[Any]:
    if isinstance(given, str) and ":" in given:
        return _spaced(label, given)
    if isinstance(given, str):
        if ";" in given:
            raise InputError(f"{label}: separate values with commas. {DECIMAL_COMMA}")
        parts = split_commas(given)
        if "" in parts:
            raise InputError(f"{label}: a value is missing in {shown(given)}. Write A,B,C.")
        if any(_SPAN.fullmatch(tidy(part)) for part in parts):
            raise InputError(f"{label}: write a range as LOW:HIGH:N, not as in {shown(given)}.")
        values = [read_value(part) for part in parts]
        if len(set(parts)) < len(parts) or any(re.match(r"0[0-9]", part) for part in parts):
            raise InputError(
                f"{label}: {shown(given)} repeats a value or has a decimal comma. {DECIMAL_COMMA}"
            )
        return values
    if (
        isinstance(given, Mapping)
        or not isinstance(given, Iterable)
        or getattr(given, "ndim", 1) != 1
    ):
        raise InputError(f'{label}: expected a list or "LOW:HIGH:N", not {shown(given)}.')
    values = [read_value(value) for value in itertools.islice(given, limits.SWEEP_POINTS + 1)]
    if not values:
        raise InputError(f"{label}: the list is empty. Give at least one value.")
    return values


def _spaced(label: str, text: str) -> list[float]:
    parts = [read_value(part) for part in text.split(":", 3)]
    if len(parts) != 3 or not all(map(is_number, parts)):
        hint = f" {DECIMAL_COMMA}" if "," in text else ""
        raise InputError(f"{label}: expected three numbers LOW:HIGH:N, not {shown(text)}.{hint}")
    low, high, count = parts
    if count != int(count) or count < (1 if low == high else 2):
        raise InputError(
            f"{label}: N in LOW:HIGH:N is the number of points, a whole number from 2, "
            f"not {shown(count)}."
        )
    if count > limits.SWEEP_POINTS:
        raise _too_many_points()
    # Exact steps, so that 0:1:11 gives 0.3 and not 0.30000000000000004.
    first, last = Fraction(repr(low)), Fraction(repr(high))
    step = (last - first) / max(int(count) - 1, 1)
    return [float(first + step * index) for index in range(int(count))]


Target = tuple[str, ...]


def _targets(spec: Spec) -> dict[str, Target]:
    """Where each key that can be set lives in the scenario's tables."""
    targets: dict[str, Target] = {name: ("parameters", name) for name in spec.parameters}
    for key in RUN_KEYS:
        targets[f"run.{key}"] = ("run", key)
        targets.setdefault(key, ("run", key))
    targets |= {f"space.{key}": ("space", key) for key in _SPACE_KEYS if spec.space}
    sizes = Counter(population.species for population in spec.populations)
    for population in spec.populations:
        name, species = population.name, population.species
        for owner in [name, species] if sizes[species] == 1 else [name]:
            for key in (
                *population.traits,
                *POPULATION_KEYS,
                "replaces",
                AGE,
                *["site"] * bool(spec.space),
            ):
                targets.setdefault(f"{owner}.{key}", ("populations", name, key))
    return targets


def _read(
    targets: dict[str, Target],
    spec: Spec,
    settings: dict[str, Any],
    problems: Problems,
    preset: str | None,
) -> list[tuple[str, Target, Any]]:
    """The usable settings: where each was given, where it goes, and its value."""
    usable = []
    for key, given in flatten(settings):
        path = key if preset is None else f"presets.{preset}.{key}"
        if preset is None:
            problems.settings[path] = f"setting {printable(key)}"
        value = read_value(given)
        if targets.get(key) == ("run", "times") and not isinstance(value, list):
            value = [*map(read_value, split_commas(str(value).strip("[]")))]
        if targets.get(key) == ("space", "lattice"):
            value = _sides(value, len(spec.space.shape) if spec.space else 2)
        if key not in targets:
            _refuse_key(spec, key, path, targets, problems)
        elif complaint := _unsuitable(targets[key], value):
            problems.add(path, complaint)
        else:
            usable.append((path, targets[key], value))
    return usable


def _sides(value: Any, dimensions: int) -> Any:
    """A lattice's, from one number for all of them or from text such as 64x32 or [64, 32]."""
    if isinstance(value, str):
        return [*map(read_value, re.split("[x×,]", value.strip("[]")))]
    return value if isinstance(value, list) else [value] * dimensions


def check_presets(data: dict[str, Any], spec: Spec, problems: Problems) -> None:
    """Their keys and kinds of value. Ranges are checked when one is used."""
    presets = data.get("presets", {})
    if presets and isinstance(presets, dict):
        targets = _targets(spec)
        # A key whose own declaration is faulty is not unknown.
        if isinstance(data.get("parameters"), dict):
            targets |= {name: ("parameters", name) for name in data["parameters"]}
        for name, settings in presets.items():
            _read(targets, spec, problems.table(f"presets.{name}", settings), problems, name)


def apply(
    data: dict[str, Any],
    spec: Spec,
    settings: dict[str, Any],
    problems: Problems,
    preset: str | None = None,
) -> dict[str, Any]:
    """A checked scenario's tables with the settings made. Unchanged tables are shared."""
    data = dict(data)
    for path, target, value in _read(_targets(spec), spec, settings, problems, preset):
        *outer, last = target
        table = data
        for part in outer:
            table[part] = dict(table[part])
            table = table[part]
        if outer != ["parameters"] and last in _RIVALS and last not in _traits(spec, outer):
            table.pop(_RIVALS[last], None)
        described = outer == ["parameters"] and isinstance(table[last], dict)
        table[last] = table[last] | {"value": value} if described else value
        problems.settings[".".join(target)] = problems.locate(path)
    return data


def _traits(spec: Spec, table: list[str]) -> Iterable[str]:
    return spec.populations[spec.names.index(table[1])].traits if table[1:] else ()


def _unsuitable(target: Target, value: Any) -> str | None:
    field = target[2] if target[0] == "populations" else None
    if field == "mutant":
        return None if isinstance(value, bool) else f"expected true or false, not {shown(value)}."
    if target == ("run", "times") or target[0] == "space":
        return None
    comma = isinstance(value, str) and re.search("[0-9][,·][0-9]", value)
    amount = field in ("count", "density", "enters")
    takes_text = field is not None and not (amount and comma and "(" not in value)
    if is_number(value) or (takes_text and isinstance(value, str)):
        return None
    hint = f" {DECIMAL_COMMA} To try several values, use --vary." if comma else ""
    return f"expected a finite number{' or a formula' * takes_text}, not {shown(value)}.{hint}"


def _refuse_key(
    spec: Spec, key: str, path: str, targets: Iterable[str], problems: Problems
) -> None:
    if key.partition(".")[0] in spec.series:
        problems.add(path, "it is a series. To shift or scale it, use a parameter in a formula.")
    elif key in spec.environment:
        problems.add(path, "it is a formula in [environment]. Set a parameter that it uses.")
    elif key in spec.names:
        problems.add(path, f"say what to set, as in {key}.density or {key}.count.")
    elif owned := [target for target in targets if target.endswith(f".{key}")]:
        problems.add(path, f"name the population too, as in {owned[0]}.")
    else:
        problems.unknown(path, "key", key, targets)
