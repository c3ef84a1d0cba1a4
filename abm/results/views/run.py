"""How `run` reads and looks."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abm.model.sites import Space
from abm.results import style
from abm.results.result import Result
from abm.results.text import counted, number, provenance, table
from abm.results.views.shared import measures, phase, sweep, trajectories
from abm.scenario.scenario import spec_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = {
    "mean": "mean",
    "sd": "sd",
    "mean_field": "mean field",
    "sd_theory": "sd in theory",
    "sd_environment": "sd from environment",
}
_SWEPT_POPULATIONS = 6
_LISTED_SITES, _POPULATIONS_BY_SITE = 12, 4
_ABOUT_THEORY = re.compile(r"linear.noise|slower theory")


def unasked(result: Result) -> list[str]:
    """The notes on theory that nobody asked for. They stay in `notes`, but are not printed."""
    return [] if result.options.get("theory") else [*filter(_ABOUT_THEORY.search, result.notes)]


def _last(name: str, key: str, point: Mapping[str, Any]) -> Any:
    return (point["populations"].get(name) or point["measures"][name]).get(key, [None])[-1]


def _swept_measures(result: Result) -> list[str]:
    return [*result.points[0].get("measures", ())]


def text(result: Result) -> str:
    ode = result.method == "ode"
    if "vary" in result.options:
        key = "mean_field" if ode else "mean"
        names = [*result.scenario.populations[:_SWEPT_POPULATIONS], *_swept_measures(result)]
        columns: dict[str, sweep.Reader] = {name: partial(_last, name, key) for name in names}
        columns["at the cap"] = lambda point: point.get("stops", {}).get("cap") or None
        what = "The mean field" if ode else f"Mean densities, {provenance(result)},"
        if ode and "seed" in result.options:
            what += f", over the replicates' weathers (seed {result.seed}),"
        return f"{what} at the end of each run:\n\n{sweep.listing(result, columns)}"
    keys = [key for key in _COLUMNS if key in next(iter(result.populations.values()))]
    if unasked(result):  # a spread that needs a caveat is not shown without it
        keys = [key for key in keys if key != "sd_theory"]
    split = bool(trajectories.shaken(result))
    if "sd_environment" in keys:
        keys = [key for key in keys if key not in ("sd_theory", *("mean", "sd") * ode)]
    rows = []
    for name, values in result.populations.items():
        rows.append(
            [name, *(values[key][-1] for key in keys), *([_shares(values)] if split else [])]
        )
        for trait, played in values["traits"].items():
            if len({number(each, 9) for series in played.values() for each in series} - {"-"}) > 1:
                last = (played.get(key, [""])[-1] for key in keys)
                rows.append([f"  {name}.{trait}", *last, *[""] * split])
    end = f"t = {result.time[-1]:g}"
    spec = spec_of(result.scenario)
    end += f", averaged over {spec.sites:,} sites" * (spec.sites > 1)
    if ode and "sd_environment" in keys:
        weathers = f"{counted(result.replicates, 'replicate')} (seed {result.seed})"
        opening = f"The mean field at {end}, under the weather of {weathers}:"
    elif ode:
        opening = f"The mean field at {end}:"
    else:
        stops = f", {result.stops['cap']:,} stopped at the cap" * bool(result.stops["cap"])
        opening = (
            f"{counted(result.replicates, 'replicate')}{stops}, {provenance(result)}, "
            f"{counted(result.events, 'event')}.\nDensities at {end}:"
        )
    header = ["population", *(_COLUMNS[key] for key in keys), *["variance due to"] * split]
    return (
        f"{opening}\n\n{table(header, rows)}{_by_site(result, spec.space)}{measures.text(result)}"
    )


def _by_site(result: Result, space: Space | None) -> str:
    if space is None or not 1 < space.sites <= _LISTED_SITES:
        return ""
    names = trajectories.present(result)[:_POPULATIONS_BY_SITE]
    ends = [(name, *pair) for name in names for pair in result.populations[name]["sites"].items()]
    header = [
        _COLUMNS[key] if k and name == ends[k - 1][0] else name
        for k, (name, key, _) in enumerate(ends)
    ]
    rows = [[space.label(site), *(each[site] for *_, each in ends)] for site in range(space.sites)]
    return "\n\n" + table(["site", *header], rows)


def _shares(values: Mapping[str, Any]) -> str | None:
    whole, part = values["sd"][-1], values["sd_environment"][-1]
    if not whole or part is None:
        return None
    percent = round(100 * min(part / whole, 1) ** 2)
    return f"environment {percent}%, demography {100 - percent}%"


def _spread(name: str, point: Mapping[str, Any]) -> list[float] | None:
    mean, sd = _last(name, "mean", point), _last(name, "sd", point)
    if sd is None:
        return None
    return [max(mean - sd, 0) if name in point["populations"] else mean - sd, mean + sd]


def panels(result: Result) -> style.Panels:
    if "vary" in result.options:
        return sweep.panels(_measures(result))
    return trajectories.panels(result) | {"phase": phase.portrait}


def draw(result: Result, figure: Figure) -> None:
    if "vary" in result.options:
        sweep.draw(result, figure, dict([*_measures(result).items()][: trajectories.MOST_PANELS]))
    else:
        trajectories.draw(result, figure)


def _measures(result: Result) -> dict[str, sweep.Measure]:
    ode, mapped = result.method == "ode", sweep.is_map(result)
    return {
        name: sweep.Measure(
            ("final density" if name in result.scenario.populations else "final value")
            + ", mean ± sd" * (not ode and not mapped),
            partial(_last, name, "mean_field" if ode and mapped else "mean"),
            partial(_spread, name),
            {"mean field": partial(_last, name, "mean_field")},
            title=name,
        )
        for name in (*result.scenario.populations, *_swept_measures(result))
    }


def animate(result: Result, file: Path) -> None:
    from abm.results.views.shared import film  # which imports matplotlib

    film.write(result, file)
