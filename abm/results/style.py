"""The look that all figures share. Nothing here changes matplotlib's global settings."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from abm.model.problems import printable

if TYPE_CHECKING:
    from abm.results.result import Result

# Okabe and Ito's (2008) colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#8C8C8C", "#000000"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY)
SEQUENTIAL, DIVERGING = "viridis", "RdBu"
MEAN_FIELD: dict[str, Any] = {"color": BLACK, "linestyle": "--", "linewidth": 1.2, "zorder": 5}
NINETY = 1.6449
"""Standard deviations on either side of a normal mean that hold 90%."""

WIDTH = 7.0
"""Inches: two columns of a journal."""

_FONT_SIZE = 9
_SETTINGS: Any = {
    "font.size": _FONT_SIZE,
    "text.usetex": False,
    "axes.titlesize": _FONT_SIZE + 0.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": _FONT_SIZE - 1,
    "lines.linewidth": 1.4,
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a plain Figure only once pyplot has been used."""
        return png(self, dpi=100)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(text: Any) -> str:
    """Users' text as a label that is shown as written, never read as mathtext."""
    escaped = printable(str(text)).replace("$", r"\$")
    return "\u200b" + escaped if escaped.startswith("_") else escaped  # legends skip "_name"


def panels(figure: Figure, rows: int, columns: int, height: float = 2.6, **shared: Any) -> Any:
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
    cells = panels(figure, len(row_lengths(count, columns)), columns, height).ravel()
    for spare in cells[count:]:
        spare.remove()
    return [*cells[:count]]


def estimate_panel(
    axes: Axes, value: float, interval: Sequence[float], theory: Mapping[str, float | None]
) -> None:
    """A probability and its interval, beside those of theory that are known."""
    known = {name: each for name, each in theory.items() if each is not None}
    axes.vlines(0, interval[0], interval[1], color=BLUE)
    axes.plot(0, value, "o", color=BLUE, markersize=5, clip_on=False, in_layout=False)
    places = range(1, len(known) + 1)
    axes.plot(
        places, [*known.values()], "D", color=BLACK, markersize=4, clip_on=False, in_layout=False
    )
    axes.set_xticks([0, *places], ["simulated", *(name.replace(" ", "\n") for name in known)])
    top = min(1.15 * max([interval[1], *known.values()]), 1.02) or 1
    axes.set(xlim=(-0.45, len(known) + 0.45), ylim=(0, top))
    axes.set_title(f"{value:.3g}\n({interval[0]:.3g} to {interval[1]:.3g})", loc="center")


def legend_below(figure: Figure, columns: int = 4) -> None:
    """One legend for all the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        for label, handle in zip(labels, handles, strict=True):
            entries.setdefault(label, handle)
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def say(axes: Axes, message: str) -> None:
    """In place of a panel that has nothing to show."""
    axes.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=axes.transAxes)


def drawn(draw: Callable[[Result, Figure], None], result: Result) -> Figure:
    with rc_context(_SETTINGS):
        figure = _Figure(figsize=(WIDTH, 4.2), layout="constrained")
        FigureCanvasAgg(figure)
        draw(result, figure)
        if title := result.scenario.title:
            lines = textwrap.wrap(printable(title), int(12 * figure.get_figwidth()))
            figure.suptitle("\n".join(map(literal, lines)), fontsize=_FONT_SIZE + 2)
        for axes in figure.axes:  # ticks are made later, outside these settings
            axes.tick_params(which="both", labelsize=_FONT_SIZE - 1)
    return figure


def png(figure: Figure, dpi: int = 200) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", dpi=dpi)
    return image.getvalue()
