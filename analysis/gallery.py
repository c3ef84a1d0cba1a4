"""What the paper scripts share: their options, tables and checks, and their figures' look."""

import argparse
import io
import sys
from collections.abc import Callable
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

import abm

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
"""Okabe and Ito's palette, which is safe for colour-blind readers."""

ERRORS = 4
"""A statistical check allows this many standard errors."""

_STYLE = {
    "axes.prop_cycle": mpl.cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}
_PANEL_INCHES = (3.2, 2.6)
_DOTS_PER_INCH = 110


def by_population(result: abm.Result) -> pd.DataFrame:
    """A run's mean field by time, with a column for each population."""
    return result.summary.pivot(index="time", columns="population", values="mean_field")


def mean_field(scenario, **options) -> pd.DataFrame:
    return by_population(abm.run(scenario, method="ode", **options))


class Gallery:
    """One run of a script. With `quick` it does the least that still makes every check."""

    def __init__(self, name: str, folder: Path, quick: bool) -> None:
        self.name, self.folder, self.quick = name, folder, quick
        self.failures: list[str] = []

    def effort(self, full, quick):
        return quick if self.quick else full

    def panels(self, rows: int = 1, columns: int = 1, **options):
        """A figure and its axes, as from `plt.subplots`."""
        size = _PANEL_INCHES[0] * max(columns, 1.5), _PANEL_INCHES[1] * max(rows, 1.2)
        figure = Figure(size, layout="constrained")
        return figure, figure.subplots(rows, columns, **options)

    def save(self, figure: Figure, label: str) -> None:
        """Write NAME_LABEL.png, with a reduced palette to keep it small."""
        drawn = io.BytesIO()
        figure.savefig(drawn, format="png", dpi=_DOTS_PER_INCH)
        self.folder.mkdir(parents=True, exist_ok=True)
        image = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
        image.save(self.folder / f"{self.name}_{label}.png", optimize=True)

    def claim(self, statement: str, holds: bool) -> None:
        print(f"{'holds' if holds else 'FAILS'}  {statement}", flush=True)
        if not holds:
            self.failures.append(statement)

    def value(self, what: str, found: ArrayLike, expected: ArrayLike, within: ArrayLike) -> None:
        """Claim that a number, or each of several, is within an absolute distance of another."""
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        shown = [np.array2string(each, precision=6).replace("\n", "") for each in (found, expected)]
        holds = bool(np.all(np.abs(found - expected) <= within))
        self.claim(f"{what}: {shown[0]}, expected {shown[1]}", holds)


def main(script: str, *parts: Callable[[Gallery], None]) -> None:
    """Run a script's parts. The exit status is 1 if a claim fails."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--quick", action="store_true", help="few replicates and coarse grids")
    parser.add_argument("--out", type=Path, help="the folder for figures")
    options = parser.parse_args()
    usual = Path(__file__).parents[1] / ("results" if options.quick else "docs") / "gallery"
    gallery = Gallery(Path(script).stem, options.out or usual, options.quick)
    with mpl.rc_context(_STYLE):
        for part in parts:
            print(f"\n{gallery.name}: {part.__name__.replace('_', ' ')}")
            part(gallery)
    if gallery.failures:
        sys.exit(f"{len(gallery.failures)} claims failed")
