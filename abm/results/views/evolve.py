"""How adaptive dynamics reads and looks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from abm.problems import is_number
from abm.results import style
from abm.results.text import number, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from abm.results.result import Result

_MARKERS = {"css": "o", "branching": "^", "repeller": "X", "garden-of-eden": "s", "neutral": "D"}
_VERDICTS = ("kind", "boundary", "attracts", "unbeatable")
_MOST_PANELS = 6


def _points(result: Result) -> list[dict[str, Any]]:
    return result.points if "vary" in result.options else [{"set": {}, **result.to_dict()}]


def _ranges(result: Result) -> dict[str, list[float]]:
    return _points(result)[0]["ranges"]


def text(result: Result) -> str:
    points, ranges = _points(result), _ranges(result)
    found = [(point, each) for point in points for each in point["singular"]]
    parts = ["No singular strategy was found."]
    if found:
        populations = [*found[0][1]["densities"]][:_MOST_PANELS]
        rows = [
            [
                *point["set"].values(),
                *(_value(each["traits"].get(name), ends) for name, ends in ranges.items()),
                *(each[key] for key in _VERDICTS),
                *(each["densities"][name] for name in populations),
            ]
            for point, each in found
        ]
        parts = [table([*points[0]["set"], *ranges, *_VERDICTS, *populations], rows)]
    if "vary" not in result.options and (path := result.path):
        ends = [f"t = {number(path['time'][place])}" for place in (0, -1)]
        rows = [
            [name, *(_value(values[place], ranges[name]) for place in (0, -1))]
            for name, values in path["traits"].items()
        ]
        parts.append(table(["canonical path", *ends], rows))
    return "\n\n".join(parts)


def _value(value: float | None, ends: list[float]) -> str:
    """Without the rounding error that would stand for a trait of 0."""
    return number(0.0 if value and abs(value) < 1e-9 * (ends[1] - ends[0]) else value, 6)


def panels(result: Result) -> style.Panels:
    if "vary" in result.options:
        return {"sweep": _sweep}
    pictures: dict[int, style.Panels] = {
        1: {"invasibility": _invasibility},
        2: {"selection": _selection},
    }
    found = pictures.get(len(result.ranges), {"strategies": _strategies})
    return found | ({"path": _path} if result.path else {})


def draw(result: Result, figure: Figure) -> None:
    if "vary" in result.options:
        names = [*_ranges(result)][:_MOST_PANELS]
        for axes, name in zip(style.wrapped(figure, len(names), 3), names, strict=True):
            _sweep(result, axes, name)
    else:
        drawn = panels(result).values()
        cells = style.grid(figure, 1, len(drawn), 4.2 / len(drawn) ** 0.6)[0]
        for axes, panel in zip(cells, drawn, strict=True):
            panel(result, axes)
    style.legend_below(figure)


def _mark(axes: Axes, x: Any, y: Any, singular: dict[str, Any]) -> None:
    """Its shape is its kind, and it is filled if unbeatable."""
    unbeatable = singular["unbeatable"]
    axes.plot(
        x,
        y,
        _MARKERS[singular["kind"]],
        color=style.ink(),
        markerfacecolor=style.ink() if unbeatable else axes.figure.get_facecolor(),
        markersize=6,
        label=singular["kind"] + ", unbeatable" * bool(unbeatable),
        clip_on=False,
        zorder=6,
    )


def _canonical(result: Result, axes: Axes, x: str, y: str) -> None:
    if result.path:
        across, up = (np.array(result.path["traits"][name], float) for name in (x, y))
        look = {"color": style.colour(1), "zorder": 5}
        axes.plot(across, up, linewidth=2.2, label="canonical path", **look)
        axes.plot(across[0], up[0], "o", markersize=4, label="its start", **look)


def _invasibility(result: Result, axes: Axes) -> None:
    ((name, ends),) = result.ranges.items()
    grid = result.invasibility.pivot(index="mutant", columns="resident", values="fitness")
    x, y, fitness = grid.columns.to_numpy(), grid.index.to_numpy(), grid.to_numpy()
    # Over the step from resident to mutant, fitness is smooth across the diagonal, where it is 0.
    steps = y[:, None] - x
    with np.errstate(all="ignore"):
        slopes = fitness / steps
    rows, columns = np.nonzero(np.abs(steps) < 1e-9 * (ends[1] - ends[0]))
    beside = np.abs(rows - 1), len(y) - 1 - np.abs(len(y) - 2 - rows)
    slopes[rows, columns] = (slopes[beside[0], columns] + slopes[beside[1], columns]) / 2
    top = float(np.abs(np.nan_to_num(slopes)).max()) or 1.0
    shade = {"color": style.colour(0), "alpha": 0.45, "linewidth": 0}
    for sign, corner in ((1, ends), (-1, ends[::-1])):
        (half,) = axes.fill(*np.transpose([[ends[0]] * 2, [ends[1]] * 2, corner]), visible=False)
        levels = [1e-300, 2 * top]
        filled = axes.contourf(x, y, sign * slopes, levels, colors=[shade["color"]], alpha=0.45)
        filled.set_clip_path(half)
    axes.fill([], [], label="mutant invades", **shade)
    if (gaps := np.isnan(fitness).all(axis=0)).any():
        gaps = np.convolve(gaps, np.ones(3), "same") > 0
        axes.fill_between(
            x,
            ends[0],
            ends[1],
            gaps.tolist(),
            color=style.GREY,
            alpha=0.3,
            lw=0,
            label="no residents",
        )
    axes.plot(ends, ends, color=style.ink(), linewidth=0.6)
    _canonical(result, axes, name, name)
    for each in result.singular:
        _mark(axes, each["traits"][name], each["traits"][name], each)
    label = style.literal(name)
    axes.set(xlabel=f"resident's {label}", ylabel=f"mutant's {label}", xlim=ends, ylim=ends)
    axes.set_box_aspect(1)


def _selection(result: Result, axes: Axes) -> None:
    (x, across), (y, up) = result.ranges.items()
    field, spans = result.selection, np.ptp([across, up], axis=1)
    alive = field[f"gradient.{x}"].notna().to_numpy()
    # In shares of the ranges, which is how the square panel shows them.
    arrows = field[[f"speed.{x}", f"speed.{y}"]].to_numpy(float) / spans
    if np.isnan(arrows).all():
        arrows = field[[f"gradient.{x}", f"gradient.{y}"]].to_numpy(float) * spans
    with np.errstate(invalid="ignore"):
        arrows = arrows / np.hypot(*arrows.T)[:, None]
    look = {"pivot": "middle", "scale_units": "width", "scale": 1.3 * len(field) ** 0.5}
    axes.quiver(field[x][alive], field[y][alive], *arrows[alive].T, color=style.colour(0), **look)
    if not alive.all():
        gaps = field[x][~alive], field[y][~alive]
        axes.plot(*gaps, ".", color=style.GREY, markersize=1.5, label="no residents")
    _canonical(result, axes, x, y)
    for each in result.singular:
        _mark(axes, each["traits"][x], each["traits"][y], each)
    axes.set(xlabel=style.literal(x), ylabel=style.literal(y), xlim=across, ylim=up)
    axes.set_box_aspect(1)


def _strategies(result: Result, axes: Axes) -> None:
    places = np.arange(len(result.ranges))
    for each in result.singular:
        shares = [
            (each["traits"][k] - low) / (high - low) for k, (low, high) in result.ranges.items()
        ]
        axes.plot(places, shares, color=style.GREY, linewidth=0.6)
        _mark(axes, places, shares, each)
    if not result.singular:
        style.say(axes, "no singular strategy")
    axes.set_xticks(places, [*map(style.literal, result.ranges)])
    axes.set(ylabel="share of its range", ylim=(0, 1))


def _path(result: Result, axes: Axes, y: str | None = None) -> None:
    traits = result.path["traits"]
    for place, (name, values) in enumerate(traits.items()):
        if y is None or name == style.chosen(y, traits):
            look = {"color": style.colour(place + 1 + (len(traits) > 1))}
            label = style.literal(name) if len(traits) > 1 else "canonical path"
            axes.plot(result.path["time"], np.array(values, float), label=label, **look)
    shown = y or (next(iter(traits)) if len(traits) == 1 else "trait")
    axes.set(xlabel="time", ylabel=style.literal(shown))


def _sweep(result: Result, axes: Axes, y: str | None = None) -> None:
    name, key = style.chosen(y, _ranges(result)), next(iter(result.options["vary"]))
    numeric = all(map(is_number, result.options["vary"][key]))
    for point in result.points:
        x = point["set"][key] if numeric else style.literal(point["set"][key])
        for each in point["singular"]:
            _mark(axes, [x], [each["traits"].get(name, np.nan)], each)
    axes.set(xlabel=style.literal(key), ylabel=style.literal(name), ylim=_ranges(result)[name])
