"""The figure of one `run`: densities, below them the traits played, those that evolve, and maps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.errors import InputError
from abm.results import style
from abm.results.result import Result
from abm.results.views.shared import maps, measures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 12
_DRAWN_REPLICATES = 3
_ROW_INCHES = 2.0
_MOST_DISTRIBUTIONS = 4
_MOST_TOGETHER = 7
_MOST_MAPS = 6


def panels(result: Result) -> style.Panels:
    found: style.Panels = {"series": _series}
    if shaken(result):
        found["variance"] = _variance
    if maps.in_space(result):
        found["map"] = maps.panel
    if measures.names(result):
        found["measures"] = measures.panel
    return found | ({"traits": _traits} if evolving(result) or played(result) else {})


def draw(result: Result, figure: Figure) -> None:
    names = present(result)[:MOST_PANELS]
    keys = [key for key in played(result) if key.partition(".")[0] in names][:MOST_PANELS]
    shown = [*evolving(result).values()][:_MOST_DISTRIBUTIONS]
    columns = style.columns_for(max(len(names), len(measures.names(result))))
    split = [name for name in shaken(result) if name in names]
    measured = measures.names(result)[:MOST_PANELS]
    parts = names, split, keys, measured
    counts = [n for part in parts for n in style.row_lengths(len(part), columns)]
    mapped = names[:_MOST_MAPS] if maps.in_space(result) else []
    abreast = 1 if len(mapped) <= 2 else 2
    map_rows = style.row_lengths(len(mapped), abreast)
    height = len(counts) + len(shown) + len(map_rows)
    figure.set_size_inches(style.WIDTH, 1.2 + _ROW_INCHES * height)
    grid = figure.add_gridspec(height, 1)
    for row, length in enumerate(map_rows):
        beside = grid[len(counts) + len(shown) + row].subgridspec(1, map_rows[0])
        for column in range(length):
            maps.panel(result, figure.add_subplot(beside[column]), mapped[abreast * row + column])
    upper = grid[: len(counts)].subgridspec(len(counts), columns)
    cells = [figure.add_subplot(upper[r, c]) for r, n in enumerate(counts) for c in range(n)]
    for axes, name in zip(cells, names, strict=False):
        _densities(result, axes, name, alone=True)
        axes.set_title(style.literal(name))
    for axes, name in zip(cells[len(names) :], split, strict=False):
        _variance(result, axes, name)
    for axes, key in zip(cells[len(names) + len(split) :], keys, strict=False):
        _trait(result, axes, key, alone=True)
    for axes, name in zip(cells[len(cells) - len(measured) :], measured, strict=True):
        measures.panel(result, axes, name)
    for row, rows in enumerate(shown, len(counts)):
        sources = _sources(rows)
        pair = grid[row].subgridspec(1, len(sources))
        _distribution(result, [figure.add_subplot(pair[i]) for i in range(len(sources))], rows)
    _caption(result, cells[0], len(names), len(present(result)))
    style.legend_below(figure, columns=5)


def _series(result: Result, axes: Axes, y: str | Sequence[str] | None = None) -> None:
    """The densities of the populations `y`, by default all."""
    names = _several(y, result.populations) or present(result)[:_MOST_TOGETHER]
    for name in names:
        _densities(result, axes, name, alone=len(names) == 1)
    if len(names) == 1:
        axes.set_ylabel(style.literal(f"density of {names[0]}"))
    _caption(result, axes, len(names), len(present(result)) if y is None else 0)


def _traits(
    result: Result, axes: Axes, y: str | Sequence[str] | None = None, replicate: int | None = None
) -> None:
    """One replicate's distribution of a trait that evolves, or else the means of those played."""
    spread, means = evolving(result), played(result)
    keys = _several(y, [*spread, *means]) or [*spread][:1] or means[:_MOST_TOGETHER]
    if len(keys) == 1 and keys[0] in spread:
        _distribution(result, [axes], spread[keys[0]], replicate)
        return
    if replicate is not None:
        raise InputError("replicate= is for the distribution of one trait that evolves.")
    for index, key in enumerate(keys):
        _trait(result, axes, key, alone=len(keys) == 1, index=index)


def shaken(result: Result) -> list[str]:
    """The populations whose variance can be split between environment and demography."""
    return [
        name
        for name, series in result.populations.items()
        if result.method != "ode"
        and any(series["sd"])
        and any(each is not None for each in series.get("sd_environment", ()))
    ]


def _variance(result: Result, axes: Axes, y: str | None = None) -> None:
    """That of the density of `y`, as what would remain at infinite size and the rest."""
    name = style.chosen(y, shaken(result))
    rows = _rows(result.summary, name)
    whole = rows["sd"] ** 2
    lasting = np.minimum(rows["sd_environment"] ** 2, whole)
    for low, high, colour, label in (
        (0, lasting, style.GREY, "environment"),
        (lasting, whole, style.ORANGE, "demography"),
    ):
        axes.fill_between(rows["time"], low, high, color=colour, linewidth=0, label=label)
    axes.set(xlabel="time", ylabel=style.literal(f"variance of {name}"))
    axes.set_ylim(0, None)
    style.over_time(axes, result.time)


def _several(given: Any, names: Any) -> list[str]:
    listed = given if isinstance(given, list | tuple) else [given] * (given is not None)
    return [style.chosen(name, names) for name in listed]


def present(result: Result) -> list[str]:
    """The populations that are ever there, or else all."""
    there = [name for name, series in result.populations.items() if _ever_present(series)]
    return there or [*result.populations]


def _colour(result: Result, name: str) -> Any:
    return style.colour([*dict.fromkeys([*present(result), name])].index(name))


def _ever_present(series: dict[str, Any]) -> bool:
    return any(series.get("mean", ())) or any(series["mean_field"])


def _caption(result: Result, axes: Axes, drawn: int, everybody: int) -> None:
    """What the figure leaves out, where nobody can miss it."""
    capped = getattr(result, "stops", {}).get("cap")
    remarks = [f"The first {drawn} of {everybody} populations."] * (drawn < everybody)
    if capped:
        remarks.append(f"{capped:,} of {result.replicates:,} replicates stopped at the cap.")
    if remarks:
        title = axes.get_title("left") or axes.get_title()
        axes.set_title("\n".join(filter(None, [*remarks, title])))


def _rows(table: Any, name: str) -> Any:
    return table[table["population"] == name]


def _replicates(result: Result, axes: Axes, name: str, column: str, most: int) -> None:
    table: Any = getattr(result, "trajectories", ())
    if column in table:
        look: dict[str, Any] = {"color": _colour(result, name), "linewidth": 0.5, "alpha": 0.55}
        for _, rows in _rows(table[table["replicate"] < most], name).groupby("replicate"):
            axes.plot(rows["time"], rows[column], **look, label="replicates")


def _densities(result: Result, axes: Axes, name: str, alone: bool) -> None:
    """Beside other populations, it goes by its name and leaves out the finer lines."""
    rows, colour = _rows(result.summary, name), _colour(result, name)
    time, own = rows["time"], None if alone else style.literal(name)
    if "mean" in rows:
        if many := rows["running"].max() > 1:
            band: dict[str, Any] = {"color": colour, "alpha": 0.2, "linewidth": 0}
            axes.fill_between(time, rows["q05"], rows["q95"], **band, label="5% to 95%")
            _replicates(result, axes, name, "density", _DRAWN_REPLICATES * alone)
        axes.plot(time, rows["mean"], color=colour, label=own or ("mean" if many else "simulated"))
    simulated = axes.dataLim.y1
    if "mean" not in rows:
        axes.plot(time, rows["mean_field"], color=colour, label=own or "mean field")
    elif rows["mean_field"].notna().any():
        axes.plot(time, rows["mean_field"], **style.theory(), label="mean field")
    if "mean" in rows and rows["running"].min() == 0 and simulated > 0:
        top = result.summary["q95"].max() if not alone else simulated
        axes.set_ylim(0, 1.5 * top)  # the mean field goes on where the cap stopped them all
    if alone and "sd_theory" in rows and rows["sd_theory"].notna().any():
        axes.set_ylim(axes.get_ylim())  # linear noise may grow without bound, and must not set it
        dotted = style.theory(linestyle=":", linewidth=0.9)
        field, spread = rows["mean_field"], rows["sd_theory"]
        runaway = (spread > field) & (field + style.NINETY * spread > axes.get_ylim()[1])
        for side in (-style.NINETY, style.NINETY):
            limit = (field + side * spread).mask(runaway.cummax())
            axes.plot(time, limit.where(limit >= 0), **dotted, label="5% and 95% in theory")
    axes.set(xlabel="time", ylabel="density")
    style.over_time(axes, result.time)


def played(result: Result) -> list[str]:
    """The traits that change without evolving, as "population.trait"."""
    mutating = evolving(result)
    return [
        f"{name}.{trait}"
        for name in present(result)
        for trait in result.populations[name]["traits"]
        if f"{name}.{trait}" not in mutating and _trait_columns(_rows(result.summary, name), trait)
    ]


def _trait_columns(rows: Any, trait: str) -> list[str]:
    names = (f"trait_{trait}", f"mean_field_{trait}")
    return [name for name in names if name in rows and rows[name].notna().any()]


def _trait(result: Result, axes: Axes, key: str, alone: bool, index: int = 0) -> None:
    name, _, trait = key.partition(".")
    rows = _rows(result.summary, name)
    _replicates(result, axes, name, f"trait_{trait}", int(alone))
    own = {"color": style.colour(index), "label": style.literal(key)}
    for column in _trait_columns(rows, trait):
        look = {"color": _colour(result, name)} if alone else own
        if column != f"trait_{trait}" and "mean" in rows:
            look = style.theory(label="mean field")
        axes.plot(rows["time"], rows[column], **look)
    axes.set(xlabel="time", ylabel="trait")
    style.over_time(axes, result.time)
    if alone:
        axes.set(title=style.literal(f"{name} plays"), ylabel=style.literal(trait))


def evolving(result: Result) -> dict[str, Any]:
    table = getattr(result, "distribution", None)
    groups = () if table is None else table.groupby(["population", "trait"], sort=False)
    return {".".join(key): rows for key, rows in groups if _sources(rows)}


def _sources(rows: Any) -> dict[str, str]:
    titles = {"density": "simulated", "mean_field": "mean field"}
    return {column: title for column, title in titles.items() if rows[column].max() > 0}


def _one_replicate(result: Result, rows: Any, replicate: int | None) -> Any:
    """Its own rows, where those were kept. A mean over replicates would hide branching."""
    table: Any = getattr(result, "distributions", None)
    kept = 0 if table is None else int(table["replicate"].max()) + 1
    if replicate is not None and replicate not in range(kept):
        raise InputError(
            f"replicate: this result has the distributions of {kept:,} replicates, which count "
            "from 0. Raise keep= for more."
        )
    if not kept:
        return None
    same = (table[key] == rows[key].iloc[0] for key in ("population", "trait"))
    return table[next(same) & next(same) & (table["replicate"] == (replicate or 0))]


def _distribution(
    result: Result, cells: list[Any], rows: Any, replicate: int | None = None
) -> None:
    """The simulated one and then the mean field's, as far as there are axes, on one scale."""
    from matplotlib.colors import PowerNorm

    sources, (name, trait) = _sources(rows), rows[["population", "trait"]].iloc[0]
    data = dict.fromkeys(sources, rows)
    if (own := _one_replicate(result, rows, replicate)) is not None and "density" in data:
        data["density"], sources["density"] = own, f"replicate {replicate or 0}"
    tables = [each.pivot(index="value", columns="time", values=key) for key, each in data.items()]
    shares = [np.ma.masked_invalid((table / table.sum()).to_numpy()) for table in tables]
    # One narrow founding strategy would otherwise take up the whole colour scale.
    top = max(
        np.quantile(share.max(axis=0).compressed(), 0.9) if share.count() else 1 for share in shares
    )
    for axes, title, table, share in zip(cells, sources.values(), tables, shares, strict=False):
        norm = PowerNorm(0.5, 0, top)
        times = table.columns
        if len(times) == 1:  # one column has no width of its own
            axes.set_xticks(times)
            times, share = times[0] + np.array([-0.5, 0.5]), share.repeat(2, axis=1)
        mesh = axes.pcolormesh(times, table.index, share, norm=norm, rasterized=True)
        axes.set(title=style.literal(f"{name}, {title}"), ylabel=style.literal(trait))
        axes.set(xlabel="time", xlim=(times[0], times[-1]))
    cells[0].figure.colorbar(mesh, ax=cells, label="share of individuals", extend="max")
