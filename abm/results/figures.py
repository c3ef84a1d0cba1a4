"""A whole figure in our style, or one panel in the user's. No global setting is changed."""

from __future__ import annotations

import inspect
import io
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rc_context, rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler

from abm.errors import InputError, SimulationError
from abm.problems import printable, shown
from abm.results import style

if TYPE_CHECKING:
    from abm.results.result import Result

_FONT_SIZE = 9
_SETTINGS: Any = {
    "font.size": _FONT_SIZE,
    "text.usetex": False,
    "axes.prop_cycle": cycler(color=style.COLOURS),
    "axes.titlesize": _FONT_SIZE + 0.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "image.cmap": style.SEQUENTIAL,
    "legend.frameon": False,
    "legend.fontsize": _FONT_SIZE - 1,
    "lines.linewidth": 1.4,
}
_COMPACT_LEGEND: Any = {
    "legend.fontsize": "small",
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 0.9,
    "legend.labelspacing": 0.2,
    "legend.borderaxespad": 0.2,
    "legend.borderpad": 0.2,
}
_CORNERS: Any = ("upper right", "upper left", "lower right", "lower left")
_TEX_SPECIALS = frozenset("%_#&^{}~±\u200b")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a plain Figure only once pyplot has been used."""
        return png(self, dpi=100)


def whole(draw: Callable[[Result, Figure], None], result: Result) -> Figure:
    with rc_context(_SETTINGS):
        figure = _Figure(figsize=(style.WIDTH, 4.2), layout="constrained")
        FigureCanvasAgg(figure)
        draw(result, figure)
        if title := result.scenario.title:
            lines = textwrap.wrap(printable(title), int(12 * figure.get_figwidth()))
            figure.suptitle("\n".join(map(style.literal, lines)), fontsize=_FONT_SIZE + 2)
        for axes in figure.axes:  # ticks are made later, outside these settings
            axes.tick_params(which="both", labelsize=_FONT_SIZE - 1)
    return figure


def single(
    draw: Callable[..., None], result: Result, axes: Axes | None, legend: bool, **options: Any
) -> Axes:
    known = [*inspect.signature(draw).parameters][2:]
    if unknown := [name for name in options if name not in known]:
        takes = ", ".join(["ax", *known, "legend"])
        raise InputError(f"this panel has no option {shown(unknown[0])}. It takes {takes}.")
    if axes is None:
        from matplotlib import pyplot

        figure, axes = pyplot.subplots(layout="constrained")
        try:
            return single(draw, result, axes, legend, **options)
        except InputError:
            pyplot.close(figure)
            raise
    if not isinstance(axes, Axes):
        raise InputError(f"ax: expected one matplotlib Axes, not a {type(axes).__name__}.")
    draw(result, axes, **options)
    texts = [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
    if legend and (entries := style.labelled(axes)):
        texts += _legend(axes, entries).get_texts()
    for text in texts:
        if _TEX_SPECIALS & set(text.get_text()):
            text.set_usetex(False)
    return axes


def _legend(axes: Axes, entries: dict[str, Any]) -> Legend:
    """Where it hides no line, or else in room made for it at the top."""
    entries = dict(sorted(entries.items(), key=lambda pair: not _solid(pair[1])))
    unset: Any = {k: v for k, v in _COMPACT_LEGEND.items() if rcParams[k] == rcParamsDefault[k]}
    axes.autoscale_view()  # matplotlib puts this off, which would misplace the paths
    paths = [line.get_transform().transform_path(line.get_path()) for line in axes.lines]
    for bars in (each for each in axes.collections if isinstance(each, LineCollection)):
        paths += map(bars.get_transform().transform_path, bars.get_paths())
    room = axes.get_window_extent()
    with rc_context(unset | {"text.usetex": False}):
        for corner in () if axes.patches else _CORNERS:
            legend = axes.legend(entries.values(), entries, loc=corner)
            box = legend.get_window_extent().padded(2)
            if not any(path.intersects_bbox(box, filled=False) for path in paths):
                return legend
        for columns in (3, 2, 1):
            legend = axes.legend(entries.values(), entries, loc="upper center", ncols=columns)
            if (box := legend.get_window_extent()).width <= room.width:
                break
    share = min(box.height / room.height + 0.03, 0.5)
    top = (axes.transAxes + axes.transData.inverted()).transform((0, 1 / (1 - share)))[1]
    axes.set_ylim(top=top)
    return legend


def _solid(handle: Any) -> bool:
    return isinstance(handle, Line2D) and handle.get_linestyle() == "-"


def png(figure: Figure, dpi: int = 200) -> bytes:
    return _encoded(figure, "png", dpi)


def pixels(figure: Figure) -> np.ndarray:
    """By row and column, in RGBA."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        (canvas := FigureCanvasAgg(figure)).draw()
    return np.array(canvas.buffer_rgba())


def write(result: Result, file: Path) -> None:
    """The whole figure, in the format of the file's ending."""
    write_made(
        result, file, "figure", lambda: _encoded(result.plot(), file.suffix[1:].lower(), 300)
    )


def write_made(result: Result, file: Path, what: str, make: Callable[[], bytes]) -> None:
    """A failure carries the result."""
    try:
        content = make()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    except Exception as error:  # the numbers matter more than their picture
        reason = getattr(error, "strerror", None) or error
        failure = SimulationError(f"{printable(str(file))}: the {what} was not written: {reason}.")
        failure.result = result  # type: ignore[attr-defined]
        raise failure from error


def _encoded(figure: Figure, ending: str, dpi: int) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format=ending, dpi=dpi)
    return image.getvalue()
