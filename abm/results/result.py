"""What every command returns: plain data that can print, draw and save itself."""

from __future__ import annotations

import base64
import copy
import html
import math
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from abm.errors import InputError, naming_keywords
from abm.problems import printable, shown, suggestion
from abm.scenario.catalogue import PathLike
from abm.scenario.scenario import Scenario, spec_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Table = Any
"""A DataFrame, anything that makes one (columns, or a list of rows), or a picklable function that
returns either. It is made on first use, so that a quick simulation does not wait for pandas."""

NO_FILM = "a film needs a run of one scenario with a [space] table, and no sweep."
_NOTEBOOK_ROWS = 12


def strict(value: Any) -> Any:
    """A copy that is strict JSON: lists, dicts and Python's numbers, with None for NaN and inf."""
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        finite = np.isfinite(value)
        if (known := np.count_nonzero(finite)) == 0 and value.ndim == 1:
            return [None] * len(value)
        return (value if known == value.size else np.where(finite, value, np.array(None))).tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict | Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def frame(table: Table) -> pd.DataFrame:
    import pandas as pd

    made = table() if callable(table) else table
    return made if isinstance(made, pd.DataFrame) else pd.DataFrame(made)


class Result:
    """The answer to one command. Its JSON keys and its tables are attributes; `dir` lists them.

    `command`, `scenario` and `options` say what was asked, and `notes` what to bear in mind.
    A sweep has `points`, with the command's JSON for each.
    """

    notes: list[str]
    points: list[dict[str, Any]]
    summary: pd.DataFrame

    def __init__(
        self,
        command: str,
        scenario: Scenario | Mapping[str, Any],
        options: Mapping[str, Any],
        data: Mapping[str, Any],
        tables: Mapping[str, Table],
        notes: Iterable[str] = (),
    ) -> None:
        self.command = command
        self.options: dict[str, Any] = strict(options)
        self._scenario = scenario
        self._data: dict[str, Any] = strict(data)
        self._data["notes"] = [*dict.fromkeys(filter(None, [*data.get("notes", ()), *notes]))]
        self._tables = dict(tables)

    @property
    def scenario(self) -> Scenario:
        """The scenario with its preset and every setting applied."""
        if not isinstance(self._scenario, Scenario):
            self._scenario = Scenario(self._scenario)
        return self._scenario

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._tables:
            with naming_keywords():
                self._tables[name] = frame(self._tables[name])
            return self._tables[name]
        if name in self._data:
            return self._data[name]
        raise AttributeError(f"this {self.command} result has no {name!r}. {self._remedy(name)}")

    def _remedy(self, name: str) -> str:
        if name == "individuals":
            return 'Life tables come from abm.run(..., method="agents"), unless lives=False.'
        if any(name in point for point in self._data.get("points", ())[:1]):
            return "It is a sweep: each of .points has one, and .summary is their table."
        return suggestion(name, [*self._data, *self._tables])

    def __dir__(self) -> list[str]:
        own = [name for name in super().__dir__() if not name.startswith("_")]
        return sorted({*own, *self._data, *self._tables})

    def to_dict(self) -> dict[str, Any]:
        """What --json prints. A missing value is None."""
        return copy.deepcopy(self._data)

    @property
    def plots(self) -> list[str]:
        """The kinds of single panel that `plot` can draw of this result."""
        return [*self._view().panels(self)]

    @overload
    def plot(self) -> Figure: ...

    @overload
    def plot(
        self, kind: str, ax: Axes | None = None, *, legend: bool = True, **options: Any
    ) -> Axes: ...

    def plot(
        self,
        kind: str | None = None,
        ax: Axes | None = None,
        *,
        legend: bool = True,
        **options: Any,
    ) -> Figure | Axes:
        """Draw the whole figure, or one of the panels that `plots` lists.

        With no `kind`, this returns a new Figure. It is not one of pyplot's: keep it with
        `savefig`. A panel is drawn in your own matplotlib style, into `ax` or else a new pyplot
        figure, and its Axes is returned. `y=` picks what it shows, and for "phase" so does `x=`.
        """
        from abm.results import figures

        if kind is None and ax is None and legend and not options:
            return figures.whole(self._view().draw, self)
        panels = self._view().panels(self)
        if not isinstance(kind, str) or kind not in panels:
            problem = "name the panel to draw" if kind is None else f"no panel {shown(kind)} here"
            raise InputError(f"{problem}. This result has: {', '.join(panels) or 'none'}.")
        return figures.single(panels[kind], self, ax, legend, **options)

    def save(self, folder: PathLike, *, force: bool = False) -> Path:
        """Write the folder that --out writes. `force` replaces a different result there."""
        from abm.results.storage.folder import save

        with naming_keywords():
            return save(self, folder, force)

    def animate(self, path: PathLike) -> Path:
        """Write a GIF of a run in space: the first replicate's maps, beside the mean field's."""
        if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".gif":
            raise InputError(f"expected a file that ends in .gif, not {shown(str(path))}.")
        if "sites" not in self._tables or "vary" in self.options:
            raise InputError(NO_FILM)
        self._view().animate(self, file := Path(os.path.expanduser(path)))
        return file

    def newick(self, replicate: int = 0) -> str:
        """The ancestry of one replicate's survivors, as a Newick tree."""
        if "individuals" not in self._tables:
            raise InputError(f"there are no lineages here. {self._remedy('individuals')}")
        if "vary" in self.options:
            raise InputError("a sweep has a tree for each point. Run the one that you want alone.")
        from abm.results.newick import newick

        return newick(self.individuals, replicate, self.time[-1], spec_of(self.scenario).start)

    def _view(self) -> ModuleType:
        return import_module(f"abm.results.views.{self.command}")

    def __str__(self) -> str:
        unasked = getattr(self._view(), "unasked", lambda _: ())(self)
        notes = [f"Note: {printable(note, 2000)}" for note in self.notes if note not in unasked]
        parts = [printable(self.scenario.title), self._view().text(self), "\n".join(notes)]
        return "\n\n".join(filter(None, parts))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from abm.results.figures import png

        table = self.summary.to_html(max_rows=_NOTEBOOK_ROWS, index=False, border=0, na_rep="")
        image = base64.b64encode(png(self.plot(), dpi=100)).decode()
        # The two classes keep a notebook's MathJax away from dollar signs in titles.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<pre>{html.escape(str(self))}</pre>{table}"
            f'<img alt="Figure of the result" src="data:image/png;base64,{image}"></div>'
        )


def tables_of(result: Result) -> dict[str, Callable[[], pd.DataFrame]]:
    """A way to get each of a result's tables, by name."""
    return {name: partial(getattr, result, name) for name in result._tables}
