"""How `converge` reads and looks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from abm.results.result import Result
from abm.results.text import counted, estimate, provenance, table
from abm.results.views import sweep

if TYPE_CHECKING:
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


def draw(result: Result, figure: Figure) -> None:
    from abm.results import style

    if "vary" in result.options:
        sweep.draw(result, figure, [_SLOPE])
        return
    figure.set_size_inches(style.WIDTH, 3.8)
    axes, rows = figure.subplots(), result.summary[result.summary["error"] > 0].sort_values("size")
    axes.set(xlabel="size (individuals in a unit of density)", ylabel="distance to the mean field")
    if rows.empty:
        style.say(axes, "No distance above 0")
        return
    size, error = rows["size"].to_numpy(), rows["error"].to_numpy()
    axes.loglog(size, error, "o", color=style.BLUE, markersize=4, label="simulated, 95% interval")
    axes.vlines(size, rows["low"], rows["high"], color=style.BLUE)
    if result.slope is not None:
        middle, level = np.exp(np.log(size).mean()), np.exp(np.log(error).mean())
        fitted = f"fitted slope {estimate(result.slope, result.slope_interval)}"
        axes.plot(size, level * (size / middle) ** result.slope, color=style.BLUE, label=fitted)
        expected = level * (size / middle) ** _EXPECTED_SLOPE
        axes.plot(size, expected, **style.MEAN_FIELD, label=f"slope {_EXPECTED_SLOPE}")
    axes.legend()
