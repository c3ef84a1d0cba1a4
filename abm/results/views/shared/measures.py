"""The measures of one `run`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from abm.results import style
from abm.results.result import Result
from abm.results.text import table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = {"mean": "mean", "sd": "sd", "mean_field": "mean field", "defined": "defined in"}


def names(result: Result) -> list[str]:
    return [*getattr(result, "measures", ())]


def text(result: Result) -> str:
    """Their last values."""
    if not names(result):
        return ""
    every = result.measures.values()
    keys = [key for key in _COLUMNS if key in next(iter(every))]
    if "defined" in keys and all(each["defined"][-1] == result.running[-1] for each in every):
        keys.remove("defined")
    rows = [[name, *(each[key][-1] for key in keys)] for name, each in result.measures.items()]
    return "\n\n" + table(["measure", *(_COLUMNS[key] for key in keys)], rows)


def panel(result: Result, axes: Axes, y: str | None = None) -> None:
    """The measure `y` over time, by default the first."""
    name = style.chosen(y, names(result))
    rows = result.measurements[result.measurements["measure"] == name]
    time, colour = rows["time"], style.ink() if "mean" not in rows else style.GREY
    if "mean" in rows:
        if many := rows["defined"].max() > 1:
            band: dict[str, Any] = {"color": colour, "alpha": 0.25, "linewidth": 0}
            axes.fill_between(time, rows["q05"], rows["q95"], **band, label="5% to 95%")
        axes.plot(time, rows["mean"], color=colour, label="mean" if many else "simulated")
    if rows["mean_field"].notna().any():
        look = style.theory() if "mean" in rows else {"color": colour}
        axes.plot(time, rows["mean_field"], **look, label="mean field")
    axes.set(xlabel="time", ylabel=style.literal(name))
    style.over_time(axes, result.time)
