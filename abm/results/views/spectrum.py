"""How `spectrum` reads and looks."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.results import style
from abm.results.result import Result
from abm.results.text import counted, provenance, table
from abm.results.views.shared import sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_VALUES = ("period", "lag", "variance")
_THEORY = "linear noise"
_MOST_DRAWN = 6


def text(result: Result) -> str:
    keys = [key + ending for key in _VALUES for ending in ("", "_theory")]
    header = ["population", *("theory" if "_" in key else key for key in keys)]
    vary = [*result.options.get("vary", ())]
    points = result.points if vary else [{"set": {}, "populations": result.populations}]
    rows = [
        [*point["set"].values(), name, *(values[key] for key in keys)]
        for point in points
        for name, values in point["populations"].items()
    ]
    source = "" if vary else f" of {counted(result.used, 'replicate')} from t = {result.skip:g}"
    return (
        f"Fluctuations{source} ({provenance(result)}):\n\n{table([*vary, *header], rows)}\n\n"
        "The period is that of the highest peak in the power spectrum. The lag is the share of it\n"
        "by which a population trails the first. Theory is the linear noise approximation."
    )


def panels(result: Result) -> style.Panels:
    return sweep.panels(_measures(result)) if "vary" in result.options else {"spectrum": _spectrum}


def draw(result: Result, figure: Figure) -> None:
    if "vary" in result.options:
        sweep.draw(result, figure, dict([*_measures(result).items()][:_MOST_DRAWN]))
        return
    names = _varying(result)[:_MOST_DRAWN] or [None]
    for axes, name in zip(style.wrapped(figure, len(names), 2.8), names, strict=True):
        _spectrum(result, axes, name)
    style.legend_below(figure)


def _read(name: str, key: str, point: Any) -> Any:
    return point["populations"][name][key]


def _measures(result: Result) -> dict[str, sweep.Measure]:
    return {
        f"{name}.{key}": sweep.Measure(
            f"{key} of {name}",
            partial(_read, name, key),
            references={_THEORY: partial(_read, name, f"{key}_theory")},
        )
        for key in ("period", "variance", "lag")
        for name in result.points[0]["populations"]
    }


def _varying(result: Result) -> list[Any]:
    return [
        name for name, each in result.populations.items() if any(each["power"] + each["theory"])
    ]


def _spectrum(result: Result, axes: Axes, y: str | None = None) -> None:
    """Of the population `y`, or of all."""
    names = _varying(result) if y is None else [style.chosen(y, result.populations)]
    axes.set(xlabel="frequency (cycles per unit of time)", ylabel="power")
    if not {*names} & {*_varying(result)}:
        style.say(axes, "No fluctuations to show")
        return
    frequency = result.frequency[1:]
    for name in names:
        each, colour = result.populations[name], style.colour([*result.populations].index(name))
        power, theory = (np.array(each[key][1:], float) for key in ("power", "theory"))
        axes.loglog(frequency, power, color=colour, label=style.literal(name))
        if (theory > 0).any():
            axes.loglog(frequency, theory, **style.theory(), label=_THEORY)
        if each["period"]:
            axes.axvline(1 / each["period"], color=colour, linewidth=0.8, linestyle=":")
    if y is not None:
        period = result.populations[y]["period"]
        axes.set_title(style.literal(y) + (f": period {period:.3g}" if period else ""))
