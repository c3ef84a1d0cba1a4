"""How `converge` reads and looks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from abm.results import style
from abm.results.result import Result
from abm.results.text import counted, estimate, provenance, table
from abm.results.views.shared import sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EXPECTED_SLOPE = -0.5
_SLOPE = sweep.Measure(
    "slope of the distance against size",
    lambda point: point["slope"],
    lambda point: point["slope_interval"],
    {"central limit": lambda point: _EXPECTED_SLOPE},
)


def text(result: Result) -> str:
    opening = f"Root mean square distance to the mean field ({provenance(result)}"
    if "vary" in result.options:
        columns = {"slope": _SLOPE.value, "95% interval": _SLOPE.interval}
        return f"{opening}):\n\n{sweep.listing(result, columns)}"
    rows = zip(result.sizes, result.error, result.error_interval, strict=True)
    return (
        f"{opening}, {counted(result.replicates, 'replicate')} at each size):\n\n"
        f"{table(['size', 'distance', '95% interval'], rows)}\n\n"
        f"Slope on log-log axes: {estimate(result.slope, result.slope_interval)}. "
        f"The central limit gives {_EXPECTED_SLOPE}."
    )


def panels(result: Result) -> style.Panels:
    return sweep.panels({"slope": _SLOPE}) if "vary" in result.options else {"distance": _distance}


def draw(result: Result, figure: Figure) -> None:
    if "vary" in result.options:
        sweep.draw(result, figure, {"slope": _SLOPE})
        return
    figure.set_size_inches(style.WIDTH, 3.8)
    _distance(result, axes := figure.subplots())
    if style.labelled(axes):
        axes.legend()


def _distance(result: Result, axes: Axes) -> None:
    rows = result.summary[result.summary["error"] > 0].sort_values("size")
    axes.set(xlabel="size (individuals per density)", ylabel="distance to the mean field")
    if rows.empty:
        style.say(axes, "No distance above 0")
        return
    size, error = rows["size"].to_numpy(), rows["error"].to_numpy()
    axes.loglog(size, error, "o", color=style.colour(0), markersize=4, label="simulated, 95%")
    axes.vlines(size, rows["low"], rows["high"], color=style.colour(0))
    if result.slope is not None:
        middle, level = np.exp(np.log(size).mean()), np.exp(np.log(error).mean())
        fitted = f"fitted slope {result.slope:.2f}"
        if result.slope_interval and None not in result.slope_interval:
            fitted += "\n({:.2f} to {:.2f})".format(*result.slope_interval)
        axes.plot(
            size, level * (size / middle) ** result.slope, color=style.colour(0), label=fitted
        )
        expected = level * (size / middle) ** _EXPECTED_SLOPE
        axes.plot(size, expected, **style.theory(), label=f"slope {_EXPECTED_SLOPE}")
