"""A scenario as users hold it: checked, immutable, and changed only by making another."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from abm.errors import InputError, ModelWarning
from abm.model.spec import Spec
from abm.model.system import site_system
from abm.problems import Problems, shown, suggestion
from abm.scenario.checking import check
from abm.scenario.decoding import plain
from abm.scenario.overrides import apply, check_presets
from abm.scenario.series import as_table, with_series
from abm.scenario.space_files import with_space


class Scenario:
    """An ecology, declared with the tables of a scenario file.

    Raises InputError, listing every mistake, if the tables do not make a model.
    """

    __slots__ = ("_data", "_spec", "_warned", "_warnings")
    _data: dict[str, Any]
    _spec: Spec
    _warned: frozenset[str]
    _warnings: Mapping[str, str]

    def __init__(self, data: Mapping[str, Any]) -> None:
        if not isinstance(data, Mapping):
            raise InputError(
                f"a Scenario is made from a dict of tables, not {shown(data)}. "
                "For a file or a catalogue name, use abm.load."
            )
        problems = Problems()
        announced(_fill(self, _with_files(data, problems, Path()), problems))

    def set(self, settings: Mapping[str, Any] | None = None, **keywords: Any) -> Scenario:
        """A copy with other values, keyed as for --set: `set(K=2)`, `set({"mutant.p": 0.7})`."""
        if settings is None or isinstance(settings, Mapping):
            settings = {**(settings or {}), **keywords}
        return announced(with_settings(self, settings))

    def rates_of_change(self, t: float, state: ArrayLike) -> np.ndarray:
        """The mean field's right-hand side: `solve_ivp(scenario.rates_of_change, (0, 50), start)`.

        The state is the densities in the order of `populations`, and then any traits that lag.
        In space, each of those is given for one site after another.
        Further axes hold many states at once. Entries, interventions and mutation are left out,
        with a warning.
        """
        from abm.engines.ode.rates_of_change import rates_of_change

        return rates_of_change(self._spec, t, state)

    def to_dict(self) -> dict[str, Any]:
        """The tables, with every setting made, as plain data that `Scenario` accepts."""
        data = copy.deepcopy(self._data)
        for name, series in self._spec.series.items():
            data["environment"][name] = as_table(series)
        return data

    @property
    def title(self) -> str:
        return self._data.get("title", "")

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(self._spec.parameters)

    @property
    def populations(self) -> tuple[str, ...]:
        return tuple(self._data["populations"])

    @property
    def presets(self) -> tuple[str, ...]:
        return tuple(self._data.get("presets", ()))

    def _order(self) -> tuple[tuple[str, ...], ...]:
        # Dicts compare equal in any order, but this order decides what a seed gives.
        return self.populations, tuple(self._data.get("events", ()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scenario):
            return NotImplemented
        return self._data == other._data and self._order() == other._order()

    def __hash__(self) -> int:
        return hash((self._order(), frozenset(self.parameters.items()), self._spec.size))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._data, self._spec.source, self._spec.lines, self._warned)

    def __repr__(self) -> str:
        spec = self._spec
        names = ", ".join(spec.names) if len(spec.names) <= 8 else f"{len(spec.names)} populations"
        return (
            f"<Scenario {shown(self.title or spec.source)}: {names}; {len(spec.events)} events; "
            f"size {spec.size:g}, until {spec.until:g}>"
        )


def spec_of(scenario: Scenario) -> Spec:
    return scenario._spec


def asking(scenario: Scenario, formulas: dict[str, str]) -> Spec:
    """Its Spec with the formulas of a command's options, which are checked as its own are."""
    spec = scenario._spec
    problems = Problems(spec.source, spec.lines, {flag: flag for flag in formulas})
    spec = check(scenario._data, problems, formulas)
    problems.raise_any()
    return spec


def announced(scenario: Scenario, but: Collection[str] = ()) -> Scenario:
    """Give the warnings not yet given, but for those about these fields.

    The functions below give none, since a setting that follows may remove their cause.
    """
    for path, message in scenario._warnings.items():
        if path not in scenario._warned and path not in but:
            warnings.warn(message, ModelWarning, stacklevel=3)
    scenario._warned = frozenset(scenario._warnings)
    return scenario


def from_tables(data: Mapping[str, Any], problems: Problems, folder: Path = Path()) -> Scenario:
    """`problems` knows the file and the lines that messages name, if there is a file."""
    return _fill(Scenario.__new__(Scenario), _with_files(data, problems, folder), problems)


def _with_files(data: Mapping[str, Any], problems: Problems, folder: Path) -> dict[str, Any]:
    return with_space(with_series(plain(data), problems, folder), problems, folder)


def with_settings(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    if not isinstance(settings, Mapping):
        raise InputError(f'settings are a dict such as {{"K": 2}}, not {shown(settings)}.')
    return _changed(scenario, plain(settings)) if settings else scenario


def with_preset(scenario: Scenario, preset: str) -> Scenario:
    if not isinstance(preset, str) or preset not in scenario.presets:
        raise InputError(
            f"{scenario._spec.source}: unknown preset {shown(preset)}. "
            + suggestion(str(preset), scenario.presets)
        )
    return _changed(scenario, scenario._data["presets"][preset], preset)


def _changed(scenario: Scenario, settings: dict[str, Any], preset: str | None = None) -> Scenario:
    problems = Problems(scenario._spec.source, scenario._spec.lines)
    # These were found in reading the files, which is not done again.
    problems.warnings = {k: v for k, v in scenario._warnings.items() if k.endswith(".date")}
    data = apply(scenario._data, scenario._spec, settings, problems, preset)
    return _fill(Scenario.__new__(Scenario), data, problems, scenario._warned)


def _restore(
    data: dict[str, Any], source: str, lines: Mapping[str, int], warned: frozenset[str]
) -> Scenario:
    return _fill(Scenario.__new__(Scenario), data, Problems(source, lines), warned)


def _fill(
    scenario: Scenario,
    data: dict[str, Any],
    problems: Problems,
    warned: Collection[str] | None = None,
) -> Scenario:
    """Check the tables. `warned` is None unless they come from a scenario already checked."""
    spec = check(data, problems)
    if warned is None:
        check_presets(data, spec, problems)
    problems.raise_any()
    site_system(spec)
    scenario._data, scenario._spec, scenario._warnings = data, spec, problems.warnings
    scenario._warned = frozenset(warned or ())
    return scenario
