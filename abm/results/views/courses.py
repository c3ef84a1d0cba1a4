"""The figure of one `run`: densities, below them the traits played, then those that evolve."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from abm.results import style
from abm.results.result import Result

_DRAWN_REPLICATES = 3
_ROW_INCHES = 2.0
_MOST_DISTRIBUTIONS = 4


def draw(result: Result, figure: Figure, most_panels: int) -> None:
    present = [name for name, series in result.populations.items() if _ever_present(series)]
    names = (present or [*result.populations])[:most_panels]
    summary = dict(iter(result.summary.groupby("population", observed=True)))
    evolving = _distributions(result)
    played = [
        (name, trait)
        for name in names
        for trait in result.populations[name]["traits"]
        if (name, trait) not in evolving and _trait_columns(summary[name], trait)
    ][:most_panels]
    evolving = {key: rows for key, rows in evolving.items() if _sources(rows)}
    shown = [*evolving.items()][:_MOST_DISTRIBUTIONS]
    columns = style.columns_for(len(names))
    counts = [*style.row_lengths(len(names), columns), *style.row_lengths(len(played), columns)]
    figure.set_size_inches(style.WIDTH, 1.2 + _ROW_INCHES * (len(counts) + len(shown)))
    grid = figure.add_gridspec(len(counts) + len(shown), 1)
    upper = grid[: len(counts)].subgridspec(len(counts), columns)
    panels = [
        figure.add_subplot(upper[r, c]) for r, count in enumerate(counts) for c in range(count)
    ]
    examples = _examples(result)
    for index, name in enumerate(names):
        _densities(panels[index], summary[name], examples.get(name), style.colour(index))
        panels[index].set(title=style.literal(name), ylabel="density")
    for axes, (name, trait) in zip(panels[len(names) :], played, strict=True):
        _trait(axes, summary[name], examples.get(name), trait, style.colour(names.index(name)))
        axes.set(title=style.literal(f"{name} plays"), ylabel=style.literal(trait))
    for axes in panels:
        axes.set(xlabel="time", xlim=(0, result.time[-1]))
    for row, ((name, trait), rows) in enumerate(shown, len(counts)):
        _distribution(figure, grid[row], rows, name, trait)
    _caption(result, figure, len(names), len(present))
    style.legend_below(figure, columns=5)


def _ever_present(series: dict[str, Any]) -> bool:
    return any(series.get("mean", ())) or any(series["mean_field"])


def _caption(result: Result, figure: Figure, drawn: int, everybody: int) -> None:
    """What the figure leaves out, where nobody can miss it."""
    capped = getattr(result, "stops", {}).get("cap")
    remarks = [f"The first {drawn} of {everybody} populations."] * (drawn < everybody)
    if capped:
        remarks.append(f"{capped:,} of {result.replicates:,} replicates stopped at the cap.")
    if remarks:
        figure.axes[0].set_title(" ".join(remarks) + "\n" + figure.axes[0].get_title("left"))


def _examples(result: Result) -> dict[str, Any]:
    table = getattr(result, "trajectories", None)
    if table is None:
        return {}
    few = table[table["replicate"] < _DRAWN_REPLICATES]
    return dict(iter(few.groupby("population", observed=True)))


def _replicates(axes: Axes, examples: Any, column: str, colour: str, most: int) -> None:
    if examples is not None and column in examples:
        for _, rows in [*examples.groupby("replicate")][:most]:
            look: dict[str, Any] = {"color": colour, "linewidth": 0.5, "alpha": 0.55}
            axes.plot(rows["time"], rows[column], **look, label="replicates")


def _densities(axes: Axes, rows: Any, examples: Any, colour: str) -> None:
    time = rows["time"]
    if "mean" in rows:
        if rows["running"].max() > 1:
            band: dict[str, Any] = {"color": colour, "alpha": 0.2, "linewidth": 0}
            axes.fill_between(time, rows["q05"], rows["q95"], **band, label="5% to 95%")
            _replicates(axes, examples, "density", colour, _DRAWN_REPLICATES)
        label = "mean" if rows["running"].max() > 1 else "simulated"
        axes.plot(time, rows["mean"], color=colour, label=label)
    simulated = axes.dataLim.y1
    if rows["mean_field"].notna().any():
        alone: dict[str, Any] = {} if "mean" in rows else {"color": colour, "linestyle": "-"}
        axes.plot(time, rows["mean_field"], **style.MEAN_FIELD | alone, label="mean field")
    if "mean" in rows and rows["running"].min() == 0 and simulated > 0:
        axes.set_ylim(0, 1.5 * simulated)  # the mean field goes on where the cap stopped them all
    if "sd_theory" in rows and rows["sd_theory"].notna().any():
        axes.set_ylim(axes.get_ylim())  # linear noise may grow without bound, and must not set it
        dotted: dict[str, Any] = style.MEAN_FIELD | {"linestyle": ":", "linewidth": 0.9}
        for side in (-style.NINETY, style.NINETY):
            limit = rows["mean_field"] + side * rows["sd_theory"]
            axes.plot(time, limit.where(limit >= 0), **dotted, label="5% and 95% in theory")


def _trait_columns(rows: Any, trait: str) -> list[str]:
    names = (f"trait_{trait}", f"mean_field_{trait}")
    return [name for name in names if name in rows and rows[name].notna().any()]


def _trait(axes: Axes, rows: Any, examples: Any, trait: str, colour: str) -> None:
    _replicates(axes, examples, f"trait_{trait}", colour, 1)
    for column in _trait_columns(rows, trait):
        beside = column != f"trait_{trait}" and "mean" in rows
        look = style.MEAN_FIELD if beside else {"color": colour}
        axes.plot(rows["time"], rows[column], **look)


def _distributions(result: Result) -> dict[Any, Any]:
    table = getattr(result, "distribution", None)
    return {} if table is None else dict(iter(table.groupby(["population", "trait"], sort=False)))


def _sources(rows: Any) -> dict[str, str]:
    titles = {"density": "simulated", "mean_field": "mean field"}
    return {column: title for column, title in titles.items() if rows[column].max() > 0}


def _distribution(figure: Figure, cell: Any, rows: Any, name: str, trait: str) -> None:
    sources = _sources(rows)
    pair = cell.subgridspec(1, len(sources))
    tables = [rows.pivot(index="value", columns="time", values=column) for column in sources]
    shares = [np.ma.masked_invalid((table / table.sum()).to_numpy()) for table in tables]
    # One narrow founding strategy would otherwise take up the whole colour scale.
    top = max(np.quantile(share.max(axis=0).compressed(), 0.9) for share in shares)
    panels = [figure.add_subplot(pair[place]) for place in range(len(sources))]
    for axes, title, table, share in zip(panels, sources.values(), tables, shares, strict=True):
        scale: dict[str, Any] = {"cmap": style.SEQUENTIAL, "norm": PowerNorm(0.5, 0, top)}
        mesh = axes.pcolormesh(table.columns, table.index, share, **scale, rasterized=True)
        axes.set(title=style.literal(f"{name}, {title}"), ylabel=style.literal(trait))
        axes.set(xlabel="time", xlim=(0, table.columns[-1]))
    figure.colorbar(mesh, ax=panels, label="share of individuals", extend="max")
