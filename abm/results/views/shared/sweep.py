"""Figures of sweeps: curves with intervals along one axis, and heat maps over two."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.problems import is_number
from abm.results import style
from abm.results.result import Result
from abm.results.text import number, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Reader = Callable[[Mapping[str, Any]], Any]
"""Takes a value, or None, from one point's JSON."""

_WIDE_RANGE = 50
_MOST_LABELS = 8
_DASHES = ("--", ":", "-.")


@dataclass(frozen=True)
class Measure:
    """One panel. `references` are drawn as lines beside a curve. A `signed` map centres on 0."""

    label: str
    value: Reader
    interval: Reader = lambda point: None
    references: Mapping[str, Reader] = field(default_factory=dict)
    title: str = ""
    signed: bool = False


def listing(result: Result, columns: Mapping[str, Reader]) -> str:
    """A row for each point. Columns that are empty throughout are left out."""
    points = result.points
    used = {name: read for name, read in columns.items() if known(result, read)}
    rows = [[*point["set"].values(), *(read(point) for read in used.values())] for point in points]
    return table([*result.options["vary"], *used], rows)


def known(result: Result, read: Reader) -> bool:
    return any(read(point) is not None for point in result.points)


def is_map(result: Result) -> bool:
    return len(_axes(result)) == 2


def _axes(result: Result) -> dict[str, list[Any]]:
    vary = result.options["vary"]
    return {key: values for key, values in vary.items() if len(values) > 1} or dict(
        [*vary.items()][:1]
    )


def panels(measures: Mapping[str, Measure]) -> style.Panels:
    return {"sweep": partial(_panel, measures)}


def _panel(
    measures: Mapping[str, Measure], result: Result, axes: Axes, y: str | None = None
) -> None:
    measure = measures[style.chosen(y, measures)]
    (_heat_map if is_map(result) else _curves)(axes, result, measure)
    if measure.title:
        axes.set_title(style.literal(measure.title))


def draw(result: Result, figure: Figure, measures: Mapping[str, Measure]) -> None:
    for axes, name in zip(style.wrapped(figure, len(measures), 2.9), measures, strict=True):
        _panel(measures, result, axes, name)
    style.legend_below(figure)


def _spans_decades(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return len(finite) > 1 and finite.min() > 0 and finite.max() >= _WIDE_RANGE * finite.min()


def _places(axis: Any, key: str, values: Sequence[Any]) -> dict[Any, float]:
    """Label the axis, and say where on it each value goes."""
    axis.set_label_text(style.literal(key))
    if not all(map(is_number, values)):
        axis.set_ticks(range(len(values)), [style.literal(number(each)) for each in values])
        return {each: place for place, each in enumerate(values)}
    steps = np.diff(sorted(values))
    if _spans_decades(np.array(values, float)) and steps.max() >= 2 * steps.min():
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    return {each: each for each in values}


def _curves(axes: Axes, result: Result, measure: Measure) -> None:
    key, *others = _axes(result)
    places = _places(axes.xaxis, key, _axes(result)[key])
    lines: dict[str, list[Any]] = {}
    for point in sorted(result.points, key=lambda point: places[point["set"][key]]):
        name = ", ".join(f"{other} = {number(point['set'][other])}" for other in others)
        lines.setdefault(name or "simulated", []).append(point)
    for index, (name, points) in enumerate(lines.items()):
        x, colour = [places[point["set"][key]] for point in points], style.colour(index)
        y = np.array([measure.value(point) for point in points], float)
        low, high = np.array([measure.interval(p) or [None, None] for p in points], float).T
        label = style.literal(name) if len(lines) <= _MOST_LABELS else None
        if np.isfinite(y).any():
            axes.plot(x, y, "o-", color=colour, markersize=3.5, linewidth=1, label=label)
            axes.vlines(x, low, high, color=colour, linewidth=1.2)
        for (source, read), dashes in zip(measure.references.items(), _DASHES, strict=False):
            expected = np.array([read(point) for point in points], float)
            if np.isfinite(expected).any():
                look = style.theory(linestyle=dashes, color=colour if others else style.ink())
                axes.plot(x, expected, **look, label=source)
    values = np.array([measure.value(point) for point in result.points], float)
    if _spans_decades(values) and np.nanmax(values) > 1e3 * np.nanmin(values):
        axes.set_yscale("log")
    axes.set_ylabel(style.literal(measure.label))


def _heat_map(axes: Any, result: Result, measure: Measure) -> None:
    from matplotlib.colors import CenteredNorm, LogNorm

    keys, orders = [*_axes(result)], []
    for axis, (key, values) in zip((axes.xaxis, axes.yaxis), _axes(result).items(), strict=True):
        places = _places(axis, key, values)
        orders.append(dict(sorted(places.items(), key=lambda pair: pair[1])))
    columns, rows = ({value: place for place, value in enumerate(order)} for order in orders)
    cells = np.full((len(rows), len(columns)), np.nan)
    for point in result.points:
        value = measure.value(point)
        across, up = (point["set"][key] for key in keys)
        cells[rows[up], columns[across]] = np.nan if value is None else value
    x, y = (np.array([*order.values()], float) for order in orders)
    wide = _spans_decades(cells) and np.nanmax(cells) > 1e3 * np.nanmin(cells)
    mesh = axes.pcolormesh(
        _edges(x, axes.get_xscale() == "log"),
        _edges(y, axes.get_yscale() == "log"),
        np.ma.masked_invalid(cells),
        cmap=style.DIVERGING if measure.signed else None,
        norm=CenteredNorm() if measure.signed else LogNorm() if wide else None,
        rasterized=True,
    )
    if measure.signed:  # faint colours near 0 would hide the sign, which is what matters most
        for up, across in np.argwhere(cells > 1e-9 * np.nanmax(np.abs(cells))):
            axes.plot(
                x[across], y[up], "+", color=style.ink(), markersize=min(5, 70 / len(x)), mew=0.7
            )
    axes.figure.colorbar(mesh, ax=axes, label=style.literal(measure.label))


def _edges(centres: np.ndarray, logarithmic: bool) -> np.ndarray:
    if logarithmic:
        return np.exp(_edges(np.log(centres), False))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
