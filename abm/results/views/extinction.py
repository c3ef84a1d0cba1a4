"""How `extinction` reads and looks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from abm.results import style
from abm.results.result import Result
from abm.results.text import estimate, facts, number, provenance
from abm.results.views.shared import sweep
from abm.results.views.shared.probability import (
    COLUMNS,
    chance,
    effort_split,
    estimate_panel,
    mean_time,
    times_panels,
)
from abm.scenario.scenario import spec_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_GROUPS = 8
_SURVIVAL = "chance that none is lost yet"
_WIDTHS = {"survival": 2.4, "probability": 1, "first": 1.4}


def _who(names: list[str]) -> str:
    listed = ", ".join(names) if len(names) <= _MOST_GROUPS else f"{len(names)} populations"
    return f"any of {listed}" if len(names) > 1 else listed


def _likeliest(result: Result) -> list[tuple[str, float]]:
    return sorted(result.first.items(), key=lambda pair: -pair[1])[:_MOST_GROUPS]


def _usually_first(point: Mapping[str, Any]) -> str | None:
    name, share = max(point["first"].items(), key=lambda pair: pair[1])
    return f"{name} {number(share)}" if share and len(point["first"]) > 1 else None


def _time_if_lost(point: Mapping[str, Any]) -> float | None:
    """Only where there is no mean time, which would be the same number."""
    return mean_time("extinct").value(point) if point["mean_time"] is None else None


def text(result: Result) -> str:
    if "vary" in result.options:
        columns: dict[str, sweep.Reader] = {
            **COLUMNS,
            "in theory": lambda point: point["theory"]["probability"],
            "undecided": lambda point: point["undecided"] or None,
            "mean time": lambda point: point["mean_time"],
            "its interval": lambda point: point["mean_time_interval"],
            "time in theory": lambda point: point["theory"]["mean_time"],
            "mean if extinct": _time_if_lost,
            "lost first": _usually_first,
        }
        question = f"Is {_who(result.points[0]['of'])} lost? ({provenance(result)})"
        return f"{question}\n\n{sweep.listing(result, columns)}"
    if result.options["rare"]:
        effort = effort_split(result)
    else:
        survived = result.replicates - result.extinct - result.undecided
        effort = (
            f"{result.replicates:,}: {result.extinct:,} extinct, {survived:,} survived, "
            f"{result.undecided:,} undecided"
        )
    first = ", ".join(f"{name} {number(share)}" for name, share in _likeliest(result))
    waits = getattr(result, "times", {}).get("extinct") if result.mean_time is None else None
    lines = [
        ("Probability", chance(result)),
        ("  in theory", result.theory["probability"]),
        ("Mean time", estimate(result.mean_time, result.mean_time_interval)),
        ("  in theory", result.theory["mean_time"]),
        *([("Mean if extinct", estimate(waits["mean"], waits["interval"]))] if waits else []),
        *[("Lost first", first)] * (len(result.of) > 1),
        ("Replicates", f"{effort} ({provenance(result)})"),
    ]
    until = spec_of(result.scenario).until
    return f"Is {_who(result.of)} lost by t = {until:g}?\n\n{facts(lines)}"


def panels(result: Result) -> style.Panels:
    if "vary" in result.options:
        curves = {} if result.options["rare"] else {"survival": _survivals}
        return sweep.panels(_measures(result)) | curves
    found: style.Panels = {} if result.options["rare"] else {"survival": _survival}
    found |= {"probability": _probability} | ({"first": _first} if result.of[1:] else {})
    return found | times_panels(result)


def draw(result: Result, figure: Figure) -> None:
    if "vary" in result.options:
        measures = _measures(result)
        if all(point["mean_time"] is not None for point in result.points):
            del measures["probability"]
        sweep.draw(result, figure, measures)
        return
    shown = {kind: draw for kind, draw in panels(result).items() if kind in _WIDTHS}
    figure.set_size_inches(style.WIDTH / (1 if len(shown) > 1 else 2), 3.4)
    row = figure.subplots(
        1, len(shown), width_ratios=[_WIDTHS[kind] for kind in shown], squeeze=False
    )[0]
    for axes, panel in zip(row, shown.values(), strict=True):
        panel(result, axes)
        if style.labelled(axes):
            axes.legend()


def _probability(result: Result, axes: Axes) -> None:
    estimate_panel(axes, result, {"master equation": result.theory["probability"]})
    axes.set_ylabel("probability of loss")


def _first(result: Result, axes: Axes) -> None:
    names, chances = zip(*reversed(_likeliest(result)), strict=True)
    axes.barh([*map(style.literal, names)], chances, color=style.colour(0), height=0.6)
    axes.set(title="Lost first", xlabel="probability", xlim=(0, None))


def _survival(result: Result, axes: Axes) -> None:
    curve = result.curve
    time = curve["time"]
    axes.plot(time, curve["survival"], color=style.colour(0), label="simulated")
    axes.fill_between(
        time,
        curve["low"],
        curve["high"],
        color=style.colour(0),
        alpha=0.2,
        lw=0,
        label="95% interval",
    )
    if result.mean_time is not None:
        axes.axvline(result.mean_time, color=style.GREY, linestyle=":", label="mean time")
    start = spec_of(result.scenario).start
    ended = time[curve["at_risk"] == 0]
    end = ended.min() if len(ended) and ended.min() > start else time.max()
    axes.set(xlim=(start, end), ylim=(0, 1.02), xlabel="time", ylabel=_SURVIVAL)


def _survivals(result: Result, axes: Axes) -> None:
    """A curve for each point of a sweep."""
    for index, point in enumerate(result.points):
        name = ", ".join(f"{key} = {number(value)}" for key, value in point["set"].items())
        label = style.literal(name) if len(result.points) <= _MOST_GROUPS else None
        axes.plot(point["time"], point["survival"], color=style.colour(index), label=label)
    axes.margins(x=0)
    axes.set(ylim=(0, 1.02), xlabel="time", ylabel=_SURVIVAL)


def _measures(result: Result) -> dict[str, sweep.Measure]:
    loss = sweep.Measure(
        "probability of loss",
        lambda point: point["probability"],
        lambda point: point["interval"],
        {"master equation": lambda point: point["theory"]["probability"]},
    )
    time = sweep.Measure(
        "mean time to loss",
        lambda point: point["mean_time"],
        lambda point: point["mean_time_interval"],
        {"master equation": lambda point: point["theory"]["mean_time"]},
    )
    return {"probability": loss} | ({"mean_time": time} if sweep.known(result, time.value) else {})
