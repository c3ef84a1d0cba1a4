"""What panels draw with. Colours come from matplotlib's settings, so they are the user's.

Importing this does not import matplotlib, which printing a result should not wait for.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from abm.errors import InputError
from abm.problems import printable, shown, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels = dict[str, Callable[..., None]]
"""By kind. Each takes a result, an Axes, and then the user's options as keywords."""

# Okabe and Ito's (2008) colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#8C8C8C", "#000000"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY)
SEQUENTIAL, DIVERGING = "viridis", "RdBu"
NINETY = 1.6449
"""Standard deviations on either side of a normal mean that hold 90%."""

WIDTH = 7.0
"""Inches: two columns of a journal."""


def _setting(name: Any) -> Any:
    from matplotlib import rcParams

    return rcParams[name]


def colour(index: int) -> Any:
    cycle = _setting("axes.prop_cycle").by_key().get("color") or [ink()]
    return cycle[index % len(cycle)]


def ink() -> Any:
    """Black, unless the page is dark."""
    return _setting("text.color")


def theory(**changes: Any) -> dict[str, Any]:
    """The look of a line that was worked out, not simulated."""
    width = 0.85 * _setting("lines.linewidth")
    return {"color": ink(), "linestyle": "--", "linewidth": width, "zorder": 5} | changes


def chosen(name: Any, names: Collection[str], option: str = "y") -> str:
    """The name that the user gave to a panel's option, or else the first."""
    if name is None:
        return next(iter(names))
    if not isinstance(name, str) or name not in names:
        raise InputError(f"{option}: cannot draw {shown(name)}. {suggestion(str(name), names)}")
    return name


def literal(text: Any) -> str:
    """Users' text as a label that is shown as written, never read as mathtext."""
    escaped = printable(str(text)).replace("$", r"\$")
    return "\u200b" + escaped if escaped.startswith("_") else escaped  # legends skip "_name"


def grid(figure: Figure, rows: int, columns: int, height: float = 2.6, **shared: Any) -> Any:
    """A two-dimensional array of axes, in a figure with `height` inches for each row."""
    figure.set_size_inches(WIDTH if columns < 4 else 1.3 * WIDTH, 0.9 + height * rows)
    return figure.subplots(rows, columns, squeeze=False, **shared)


def columns_for(count: int) -> int:
    return 2 if count == 4 else min(count, 3)


def row_lengths(count: int, columns: int) -> list[int]:
    return [min(columns, count - before) for before in range(0, count, columns)]


def wrapped(figure: Figure, count: int, height: float = 2.6) -> list[Axes]:
    """So many axes, in reading order."""
    columns = columns_for(count)
    cells = grid(figure, len(row_lengths(count, columns)), columns, height).ravel()
    for spare in cells[count:]:
        spare.remove()
    return [*cells[:count]]


def estimate_panel(
    axes: Axes, value: float, interval: Sequence[float], theory: Mapping[str, float | None]
) -> None:
    """A probability and its interval, beside those of theory that are known."""
    known = {name: each for name, each in theory.items() if each is not None}
    axes.vlines(0, interval[0], interval[1], color=colour(0))
    axes.plot(0, value, "o", color=colour(0), markersize=5, clip_on=False, in_layout=False)
    places = range(1, len(known) + 1)
    axes.plot(
        places, [*known.values()], "D", color=ink(), markersize=4, clip_on=False, in_layout=False
    )
    axes.set_xticks([0, *places], ["simulated", *(name.replace(" ", "\n") for name in known)])
    top = min(1.15 * max([interval[1], *known.values()]), 1.02) or 1
    axes.set(xlim=(-0.45, len(known) + 0.45), ylim=(0, top))
    axes.set_title(f"{value:.3g}\n({interval[0]:.3g} to {interval[1]:.3g})", loc="center")


def over_time(axes: Axes, times: Any) -> None:
    """Span the sampling times. At a single one, lines become marks and bands become bars."""
    if len(times) > 1:
        axes.set_xlim(times[0], times[-1])
        return
    axes.set_xticks(times)
    for line in axes.lines:
        if (dashes := line.get_linestyle()) != "None":
            marker = {"-": "o", "--": "x"}.get(str(dashes), "_")
            line.set(marker=marker, markersize=4 * line.get_linewidth() + 1, linestyle="None")
    for band in axes.collections:
        band.set(linewidth=10, edgecolor=band.get_facecolor(), joinstyle="bevel", capstyle="butt")


def labelled(*panels: Axes) -> dict[str, Any]:
    """What a legend should list, with each label once."""
    entries: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return entries


def legend_below(figure: Figure, columns: int = 4) -> None:
    """One legend for all the panels."""
    if entries := labelled(*figure.axes):
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def say(axes: Axes, message: str) -> None:
    """In place of a panel that has nothing to show."""
    axes.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=axes.transAxes)
