"""The film of a run in space: its maps, one sampling time after another."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from abm.results import figures, style
from abm.results.result import Result
from abm.results.views.shared import maps, trajectories

_QUICK = Image.Quantize.FASTOCTREE
_MOST_FRAMES, _MOST_POPULATIONS = 250, 4
_DOTS_PER_INCH, _MILLISECONDS, _LAST_MILLISECONDS = 90, 100, 1500


def write(result: Result, file: Path) -> None:
    figures.write_made(result, file, "film", lambda: _gif(result))


def _gif(result: Result) -> bytes:
    present, space = trajectories.present(result), maps.space_of(result)
    reels = {name: maps.frames(result, name) for name in present[:_MOST_POPULATIONS]}
    first, shows = next(iter(reels.values())), list[maps.Show]()
    rest = f" (the first {len(reels)} of {len(present)} populations)" * (len(reels) < len(present))

    def draw(_: Result, figure: Figure) -> None:
        figure.set_size_inches(6, 0.6 + min(2.7 * len(reels), 9))
        rows = figure.subplots(len(reels), squeeze=False)[:, 0]
        for axes, (name, reel) in zip(rows, reels.items(), strict=True):
            shows.append(maps.draw(axes, space, reel.densities))
            axes.set_title(style.literal(name))
        style.legend_below(figure)

    figure = figures.whole(draw, result)
    figure.set_dpi(_DOTS_PER_INCH)
    clock = figure.axes[0].set_title("t", loc="right", fontsize=9)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or else the maps would shift with the clock's width
    images = []
    for frame in np.unique(np.linspace(0, first.known - 1, _MOST_FRAMES).round().astype(int)):
        for show in shows:
            show(frame)
        clock.set_text(f"t = {first.times[frame]:.4g}{rest}")
        images.append(
            Image.fromarray(figures.pixels(figure)).convert("RGB").quantize(method=_QUICK)
        )
    film, waits = io.BytesIO(), [_MILLISECONDS] * (len(images) - 1) + [_LAST_MILLISECONDS]
    pace = waits if len(images) > 1 else _LAST_MILLISECONDS
    images[0].save(film, "GIF", save_all=True, append_images=images[1:], duration=pace, loop=0)
    return film.getvalue()
