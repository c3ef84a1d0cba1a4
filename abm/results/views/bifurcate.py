"""How a bifurcation diagram reads and looks."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.results import style
from abm.results.text import number, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from abm.results.result import Result

_MOST_COLUMNS = 6
_MOST_PANELS = 11
_MARKERS = {"hopf": ("o", "Hopf"), "fold": ("s", "fold"), "transcritical": ("^", "transcritical")}


def text(result: Result) -> str:
    (key,), names = result.options["vary"], _shown(result)[:_MOST_COLUMNS]
    rows = [
        [
            point["set"][key],
            point["kind"],
            *(_range(point["range"][name]) for name in names),
            point["lyapunov"],
        ]
        for point in result.points
    ]
    header = [key, "long run", *names, "Lyapunov"]
    return f"{table(header, rows)}\n\n{_thresholds(key, result.thresholds)}"


def _shown(result: Result) -> list[str]:
    """The populations that are ever there, or else all."""
    names = list(result.points[0]["range"])
    there = [name for name in names if any(any(p["range"][name] or ()) for p in result.points)]
    return there or names


def _range(ends: list[float] | None) -> Any:
    return ends[0] if ends and number(ends[0]) == number(ends[1]) else ends


def _thresholds(key: str, found: list[dict[str, Any]]) -> str:
    if not found:
        return "No threshold was found."
    rows = [
        [
            each["kind"],
            number(each["at"], 6),
            each["stable"],
            ", ".join(name for name, density in each["densities"].items() if density) or "nobody",
            ", ".join(each["invaders"]) or None,
        ]
        for each in sorted(found, key=lambda each: not each["stable"])
    ]
    return table(["threshold", key, "stable on one side", "equilibrium of", "invader"], rows)


def panels(result: Result) -> style.Panels:
    return {"sweep": _diagram, "lyapunov": _lyapunov}


def draw(result: Result, figure: Figure) -> None:
    names = _shown(result)[:_MOST_PANELS]
    columns, count = 1 if len(names) < 3 else 2, len(names) + 1
    cells = style.grid(figure, math.ceil(count / columns), columns, height=1.8, sharex=True).ravel()
    for axes, name in zip(cells, names, strict=False):
        _diagram(result, axes, name)
    _lyapunov(result, cells[len(names)])
    for axes in cells[count:]:
        axes.remove()
    for place, axes in enumerate(cells[:count]):
        axes.xaxis.label.set_visible(lowest := place >= count - columns)
        axes.tick_params(labelbottom=lowest)
    style.legend_below(figure, columns=3)


def _along(result: Result, axes: Axes) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """The values that vary and their points, in order. This labels the axis."""
    (key,) = result.options["vary"]
    axes.set_xlabel(style.literal(key))
    points = sorted(result.points, key=lambda point: point["set"][key])
    return np.array([point["set"][key] for point in points], float), points


def _lyapunov(result: Result, axes: Axes) -> None:
    values, points = _along(result, axes)
    exponents = np.array([point["lyapunov"] for point in points], float)
    axes.axhline(0, color=style.GREY, linewidth=0.6)
    axes.plot(values, exponents, ".-", color=style.ink(), markersize=2.5, linewidth=0.7)
    axes.set_ylabel("Lyapunov exponent")
    if np.isnan(exponents).all():
        style.say(axes, "none: see the notes\n")


def _diagram(result: Result, axes: Axes, y: str | None = None) -> None:
    name = style.chosen(y, dict.fromkeys([*_shown(result), *result.points[0]["range"]]))
    values, points = _along(result, axes)
    low, high = np.array([point["range"][name] or [None, None] for point in points], float).T
    axes.fill_between(values, low, high, color=style.colour(0), alpha=0.15, linewidth=0)
    axes.plot(
        [*values, *values],
        [*low, *high],
        ".",
        color=style.colour(0),
        markersize=3.5,
        label="long-run extremes",
    )
    if len(peaks := result.peaks):
        own = peaks[peaks["name"] == name]
        axes.plot(
            own.iloc[:, 0],
            own["height"],
            ".",
            color=style.colour(0),
            markersize=1.2,
            markeredgewidth=0,
        )
    top = np.fmax.reduce(high, initial=0.0)
    for branch in result.branches:
        density = np.array(branch["densities"][name], float)
        stable = np.array([each is True for each in branch["stable"]])
        axes.plot(
            branch["at"],
            density,
            "--",
            color=style.GREY,
            linewidth=0.6,
            zorder=1,
            label="other equilibria",
        )
        if stable.any():
            axes.plot(
                branch["at"],
                np.where(stable, density, np.nan),
                color=style.ink(),
                linewidth=0.9,
                label="stable equilibria",
            )
            top = max(top, min(density[stable].max(), 100 * top or np.inf))
    for each in result.thresholds:
        marker, label = _MARKERS[each["kind"]]
        face = style.colour(1) if each["stable"] else "none"
        axes.plot(
            each["at"],
            each["densities"][name],
            marker,
            color=style.colour(1),
            markerfacecolor=face,
            markersize=4,
            markeredgewidth=0.6,
            label=label if each["stable"] else None,
        )
    axes.set_ylabel(style.literal(name))
    if top > 0:
        axes.set_ylim(-0.05 * top, 1.1 * top)
