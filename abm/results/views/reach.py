"""How `reach` reads and looks."""

from __future__ import annotations

from typing import TYPE_CHECKING

from abm.problems import printable
from abm.results import style
from abm.results.result import Result
from abm.results.text import facts, provenance
from abm.results.views.shared import probability, sweep
from abm.scenario.scenario import spec_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FATES = ("reached", "prevented", "neither", "undecided")


def _question(result: Result, deadline: str) -> str:
    unless = result.options.get("unless")
    before = f", before {printable(unless)}" if unless else ""
    return f"Is {printable(result.options['when'])} met{deadline}{before}?"


def text(result: Result) -> str:
    if "vary" in result.options:
        columns: dict[str, sweep.Reader] = {
            **probability.COLUMNS,
            "in theory": lambda point: point["theory"]["probability"],
            "undecided": lambda point: point["undecided"] or None,
            "mean time": probability.mean_time("reached").value,
            "time in theory": lambda point: point["theory"]["mean_time"],
        }
        heading = f"{_question(result, '')} ({provenance(result)})"
        return f"{heading}\n\n{sweep.listing(result, columns)}"
    if result.options["rare"]:
        effort = probability.effort_split(result)
    else:
        counts = ", ".join(f"{getattr(result, fate):,} {fate}" for fate in _FATES)
        effort = f"{result.replicates:,}: {counts}"
    lines = [
        ("Probability", probability.chance(result)),
        ("  in theory", result.theory["probability"]),
        *probability.time_lines(result),
        ("Replicates", f"{effort} ({provenance(result)})"),
    ]
    until = spec_of(result.scenario).until
    return f"{_question(result, f' by t = {until:g}')}\n\n{facts(lines)}"


def panels(result: Result) -> style.Panels:
    if "vary" in result.options:
        return sweep.panels(_measures(result))
    return probability.times_panels(result) | {"probability": _probability}


def draw(result: Result, figure: Figure) -> None:
    if "vary" in result.options:
        sweep.draw(result, figure, _measures(result))
        return
    shown = [*panels(result).values()]
    figure.set_size_inches(style.WIDTH * len(shown) / 2, 3.6)
    row = figure.subplots(1, len(shown), width_ratios=[2.6, 1][-len(shown) :], squeeze=False)[0]
    for axes, panel in zip(row, shown, strict=True):
        panel(result, axes)
    style.legend_below(figure, columns=5)


def _probability(result: Result, axes: Axes) -> None:
    probability.estimate_panel(axes, result, {"master equation": result.theory["probability"]})
    axes.set_ylabel("probability")


def _measures(result: Result) -> dict[str, sweep.Measure]:
    chance = sweep.Measure(
        "probability",
        lambda point: point["probability"],
        lambda point: point["interval"],
        {"master equation": lambda point: point["theory"]["probability"]},
        title=printable(result.options["when"], 40),
    )
    time = probability.mean_time("reached")
    return {"probability": chance} | (
        {"mean_time": time} if sweep.known(result, time.value) else {}
    )
