"""How a probability and its times are shown. Only splitting can find the former unreliable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.results import style
from abm.results.result import Result
from abm.results.text import estimate, number
from abm.results.views.shared import sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FATE_COLOURS = (0, 3)
_FEWEST_BINS, _MOST_BINS, _SHOWN_SHARE = 8, 60, 0.995


def chance(result: Result) -> str:
    warning = "" if getattr(result, "reliable", True) else "unreliable: "
    return warning + estimate(result.probability, result.interval)


def unreliable(point: Mapping[str, Any]) -> str | None:
    return None if point.get("reliable", True) else "unreliable"


COLUMNS: dict[str, sweep.Reader] = {
    "probability": lambda point: point["probability"],
    "95% interval": lambda point: point["interval"],
    "estimate": unreliable,
}


def mean_time(fate: str) -> sweep.Measure:
    def read(key: str) -> sweep.Reader:
        return lambda point: (point.get("times", {}).get(fate) or {}).get(key)

    theory = {"master equation": lambda point: point["theory"].get("mean_time")}
    return sweep.Measure(f"mean time, if {fate}", read("mean"), read("interval"), theory)


def time_lines(result: Result) -> list[tuple[str, Any]]:
    """For each fate that was met. Theory's mean is of the first, which is success."""
    lines: list[tuple[str, Any]] = []
    for place, (fate, times) in enumerate(getattr(result, "times", {}).items()):
        theory = None if place else result.theory["mean_time"]
        if times:
            mean = estimate(times["mean"], times["interval"])
            lines.append((f"Time if {fate}", f"mean {mean}, median {number(times['median'])}"))
            lines += [("  in theory", f"mean {number(theory)}")] * (theory is not None)
        elif theory is not None:
            lines.append((f"Time if {fate}", f"mean {number(theory)} in theory"))
    return lines


def times_panels(result: Result) -> style.Panels:
    return {"times": _times} if "outcomes" in dir(result) else {}


def _times(result: Result, axes: Axes, y: str | None = None) -> None:
    """The distribution of each fate's times, or of those of the fate `y`, with its mean."""
    table = result.outcomes
    # Extinction's theory is of runs without an end, which these are only if all are lost.
    comparable = result.command != "extinction" or result.mean_time is not None
    for place, (fate, summary) in enumerate(result.times.items()):
        times = table["time"][table["fate"] == fate].to_numpy()
        if not len(times) or (y is not None and fate != style.chosen(y, result.times)):
            continue
        colour, top = style.colour(_FATE_COLOURS[place]), np.quantile(times, _SHOWN_SHARE)
        count = int(np.clip(np.sqrt(len(times)), _FEWEST_BINS, _MOST_BINS))
        counts, edges = np.histogram(times, count, (times.min(), top))
        density = counts / np.diff(edges) / len(times)
        mean, peak = summary["mean"], 1.2 * density.max()
        label = f"{fate}, mean {number(mean, 3)}"
        axes.stairs(density, edges, color=colour, fill=True, alpha=0.45, lw=0, label=label)
        axes.plot([mean, mean], [0, peak], color=colour)
        if not place and comparable and (theory := result.theory["mean_time"]) is not None:
            axes.plot([theory, theory], [0, peak], **style.theory(), label="mean in theory")
    if not axes.patches:
        style.say(axes, "no such replicate was kept")
    axes.set(xlabel="time", ylabel="probability density, given the fate", ylim=(0, None))


def effort_split(result: Result) -> str:
    return f"{result.replicates:,} paths, split in {result.repeats:,} independent repeats"


def estimate_panel(axes: Axes, result: Result, theory: Mapping[str, float | None]) -> None:
    style.estimate_panel(axes, result.probability, result.interval, theory)
    if not getattr(result, "reliable", True):
        axes.set_title(f"Unreliable: {axes.get_title('center')}", loc="center")
