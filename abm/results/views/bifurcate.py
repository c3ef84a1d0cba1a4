"""How a bifurcation diagram reads and looks."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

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


def draw(result: Result, figure: Figure) -> None:
    from abm.results.style import GREY, legend_below, literal, panels, say

    (key,), names = result.options["vary"], _shown(result)[:_MOST_PANELS]
    points = sorted(result.points, key=lambda point: point["set"][key])
    values = np.array([point["set"][key] for point in points], float)
    columns = 1 if len(names) < 3 else 2
    grid = panels(figure, math.ceil((len(names) + 1) / columns), columns, height=1.8, sharex=True)
    for axes, name in zip(grid.flat, names, strict=False):
        _draw_population(axes, name, values, points, result)
    last = grid.flat[len(names)]
    exponents = np.array([point["lyapunov"] for point in points], float)
    last.axhline(0, color=GREY, linewidth=0.6)
    last.plot(values, exponents, ".-", color="black", markersize=2.5, linewidth=0.7)
    last.set_ylabel("Lyapunov exponent")
    if np.isnan(exponents).all():
        say(last, "none: see the notes\n")
    for axes in grid.flat[len(names) + 1 :]:
        axes.remove()
    for axes in grid.flat[max(len(names) + 1 - columns, 0) : len(names) + 1]:
        axes.set_xlabel(literal(key))
        axes.tick_params(labelbottom=True)
    legend_below(figure, columns=3)


def _draw_population(
    axes: Axes, name: str, values: np.ndarray, points: list[dict[str, Any]], result: Result
) -> None:
    from abm.results.style import BLACK, BLUE, GREY, VERMILION, literal

    low, high = np.array([point["range"][name] or [None, None] for point in points], float).T
    axes.fill_between(values, low, high, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot(
        [*values, *values],
        [*low, *high],
        ".",
        color=BLUE,
        markersize=3.5,
        label="long-run extremes",
    )
    if len(peaks := result.peaks):
        own = peaks[peaks["name"] == name]
        axes.plot(own.iloc[:, 0], own["height"], ".", color=BLUE, markersize=1.2, markeredgewidth=0)
    top = np.fmax.reduce(high, initial=0.0)
    for branch in result.branches:
        density = np.array(branch["densities"][name], float)
        stable = np.array([each is True for each in branch["stable"]])
        axes.plot(
            branch["at"],
            density,
            "--",
            color=GREY,
            linewidth=0.6,
            zorder=1,
            label="other equilibria",
        )
        if stable.any():
            axes.plot(
                branch["at"],
                np.where(stable, density, np.nan),
                color=BLACK,
                linewidth=0.9,
                label="stable equilibria",
            )
            top = max(top, min(density[stable].max(), 100 * top or np.inf))
    for each in result.thresholds:
        marker, label = _MARKERS[each["kind"]]
        face = VERMILION if each["stable"] else "none"
        axes.plot(
            each["at"],
            each["densities"][name],
            marker,
            color=VERMILION,
            markerfacecolor=face,
            markersize=4,
            markeredgewidth=0.6,
            label=label if each["stable"] else None,
        )
    axes.set_ylabel(literal(name))
    if top > 0:
        axes.set_ylim(-0.05 * top, 1.1 * top)
