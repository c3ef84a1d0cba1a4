"""How a stability result reads and looks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from abm.model.problems import is_number
from abm.results.text import facts, number, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from abm.results.result import Result

_MOST_COLUMNS = 6
_MOST_DRAWN = 24
_MOST_PANELS = 4
_UNDECIDED = "undecided"


def text(result: Result) -> str:
    if "vary" in result.options:
        return _sweep_table(result)
    parts = [
        _equilibria(result.equilibria),
        _residents(result.resident),
        _invasion(result.invasion),
    ]
    return "\n\n".join(filter(None, [*parts, _removals(result.without)]))


def _stable(value: bool | None) -> str:
    return _UNDECIDED if value is None else number(value)


def _present(densities: dict[str, float]) -> str:
    listed = [f"{name} {number(value)}" for name, value in densities.items() if value]
    return ", ".join(listed) or "nobody"


def _leading(eigenvalues: list[list[float]] | None) -> str | None:
    if not eigenvalues:
        return None
    real, imaginary = eigenvalues[0]
    return number(real) + f" +/- {number(abs(imaginary))}i" * bool(imaginary)


def _equilibria(found: list[dict[str, Any]]) -> str:
    if not found:
        return "No equilibria are listed."
    names = list(found[0]["densities"])
    wide = len(names) > _MOST_COLUMNS
    notes = list(dict.fromkeys(each["note"] for each in found if each["note"]))
    rows = [
        [
            *([_present(each["densities"])] if wide else each["densities"].values()),
            _leading(each["eigenvalues"]),
            _stable(each["stable"]),
            ", ".join(name for name, rate in each["invaders"].items() if (rate or 0) > 0) or None,
            f"({notes.index(each['note']) + 1})" if each["note"] else "",
        ]
        for each in found
    ]
    header = [*(["densities"] if wide else names), "leading eigenvalue", "stable", "invaded by", ""]
    lines = [line.rstrip() for line in table(header, rows).splitlines()]
    return "\n".join(["Equilibria", *lines, *(f"({i + 1}) {note}" for i, note in enumerate(notes))])


def _attractor(attractor: dict[str, Any]) -> str:
    period = attractor["period"]
    return f"cycle of period {number(period)}" if period else attractor["kind"]


def _residents(resident: dict[str, Any]) -> str:
    attractor = resident["attractor"]
    lines = [
        (
            "Residents",
            _present(resident["densities"]) if resident["densities"] is not None else None,
        ),
        ("Stable", _stable(resident["stable"])),
        ("Long run", _attractor(attractor)),
    ]
    if attractor["range"] and attractor["kind"] != "equilibrium":
        lines.append(
            (
                "Range",
                ", ".join(f"{name} {number(ends)}" for name, ends in attractor["range"].items()),
            )
        )
    return facts(lines)


def _invasion(invasion: dict[str, Any]) -> str:
    names, matrix = list(invasion["fitness"]), invasion["matrix"]
    if not names:
        return ""
    header = ["mutant", "fitness", "alone", *(f"J: {name}" for name in names if matrix)]
    rows = [
        [name, invasion["fitness"][name], invasion["alone"][name], *(matrix[i] if matrix else ())]
        for i, name in enumerate(names)
    ]
    legend = "\nJ is the second-order matrix." * bool(matrix)
    return f"{table(header, rows)}{legend}\nVerdict: {invasion['verdict'] or _UNDECIDED}"


def _removals(without: dict[str, Any]) -> str:
    if not without:
        return ""
    rows = [
        [
            name,
            _attractor(each["attractor"]),
            each["fitness"],
            None if each["fitness"] is None else each["fitness"] > 0,
        ]
        for name, each in without.items()
    ]
    reasons = [
        f"{name}: {each['note']}" for name, each in without.items() if each["fitness"] is None
    ]
    return "\n".join(
        [table(["left out", "the others' long run", "its fitness", "invades"], rows), *reasons]
    )


def _sweep_table(result: Result) -> str:
    first = result.points[0]
    names = list(first["invasion"]["fitness"])
    header = [
        *first["set"],
        "residents",
        "stable",
        *(f"fitness of {name}" for name in names),
        "verdict",
    ]
    rows = [
        [
            *point["set"].values(),
            _attractor(point["resident"]["attractor"]),
            _stable(point["resident"]["stable"]),
            *map(point["invasion"]["fitness"].get, names),
            point["invasion"]["verdict"],
        ]
        for point in result.points
    ]
    return table(header, rows)


def draw(result: Result, figure: Figure) -> None:
    from abm.results.style import say

    axes = [values for values in result.options.get("vary", {}).items() if len(values[1]) > 1]
    if "vary" not in result.options:
        _draw_one(figure, result)
    elif len(axes) == 2:
        _draw_invasibility(figure, result.points, *axes)
    elif len(axes) == 1:
        _draw_line(figure, result.points, *axes[0])
    else:
        say(figure.subplots(), "A figure needs one or two keys that vary.")


def _draw_one(figure: Figure, result: Result) -> None:
    from abm.results.style import WIDTH, legend_below

    found = sorted(result.equilibria, key=lambda each: each["stable"] is False)[:_MOST_DRAWN]
    rates = result.invasion["fitness"] or {n: e["fitness"] for n, e in result.without.items()}
    heights = [0.2 * len(found) + 0.5, 0.26 * min(len(rates), _MOST_DRAWN) + 0.4]
    verdict = result.invasion["verdict"] or _UNDECIDED
    title = f"Verdict on the residents: {verdict}"
    title = title if result.invasion["fitness"] else "Each population when rare"
    fitness = list(rates.items())[:_MOST_DRAWN]
    if not found:
        figure.set_size_inches(WIDTH, heights[1] + 1.4)
        _draw_fitness(figure.subplots(), fitness, title)
        return
    figure.set_size_inches(WIDTH, sum(heights) + 2.4)
    rows = figure.add_gridspec(2, 1, height_ratios=np.add(heights, [1.1, 0.7]))
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    members, spectra = above.subplots(1, 2, sharey=True, width_ratios=[2, 3])
    _draw_equilibria(members, spectra, found)
    if len(found) < len(result.equilibria):
        members.set_title(f"{len(found)} of {len(result.equilibria)} equilibria")
    _draw_fitness(below.subplots(), fitness, title)
    legend_below(figure)


def _draw_equilibria(members: Axes, spectra: Axes, found: list[dict[str, Any]]) -> None:
    from abm.results.style import BLUE, GREY, VERMILION, literal

    styles = {True: (BLUE, "stable"), False: (VERMILION, "unstable"), None: (GREY, _UNDECIDED)}
    for row, each in enumerate(found):
        colour, label = styles[each["stable"]]
        present = np.flatnonzero(list(each["densities"].values()))
        members.plot(present, [row] * len(present), "s", color=colour, label=label)
        reals = [real for real, _ in each["eigenvalues"] or ()]
        spectra.plot(reals, [row] * len(reals), "o", color=colour, markersize=4)
        if each["eigenvalues"] is None:
            spectra.text(0, row, " no Jacobian", color=colour, va="center", fontsize=7)
    names = list(map(literal, found[0]["densities"]))
    if len(names) <= _MOST_DRAWN:
        members.set_xticks(range(len(names)), names, rotation=35, ha="right")
    members.set_yticks(range(len(found)), [""] * len(found))
    members.set(title="Equilibria: who is present", xlim=(-0.6, len(names) - 0.4))
    spectra.axvline(0, color=GREY, linewidth=0.6)
    spectra.set(title="Real parts of eigenvalues", ylim=(len(found) - 0.3, -0.7))
    for axes in (members, spectra):
        axes.grid(axis="y", linewidth=0.3)


def _draw_fitness(axes: Axes, rates: list[tuple[str, float | None]], title: str) -> None:
    from abm.results.style import GREY, literal

    for row, (_, rate) in enumerate(rates):
        if rate is not None:
            axes.plot([0, rate], [row, row], color=GREY, marker="o", markevery=[1])
        offset = (-8, 0) if (rate or 0) < 0 else (8, 0)
        side = "right" if offset[0] < 0 else "left"
        axes.annotate(
            number(rate), (rate or 0, row), offset, textcoords="offset points", ha=side, va="center"
        )
    reach = 1.3 * max((abs(rate or 0) for _, rate in rates), default=0) or 1
    axes.axvline(0, color=GREY, linewidth=0.6)
    axes.set_yticks(range(len(rates)), [literal(name) for name, _ in rates])
    axes.set(xlabel="invasion fitness", title=title)
    axes.set(xlim=(-reach, reach), ylim=(len(rates) - 0.3, -0.7))


def _positions(axes: Axes, side: str, key: str, values: list[Any]) -> np.ndarray:
    """Where the values go along an axis, which this labels."""
    from abm.results.style import literal

    axes.set(**{f"{side}label": literal(key)})
    if all(map(is_number, values)):
        return np.array(values, float)
    getattr(axes, f"set_{side}ticks")(range(len(values)), list(map(literal, values)))
    return np.arange(len(values), dtype=float)


def _draw_line(figure: Figure, points: list[dict[str, Any]], key: str, values: list[Any]) -> None:
    from abm.results.style import GREY, colour, legend_below, literal, panels

    densities = [point["resident"]["densities"] or {} for point in points]
    fitness = [point["invasion"]["fitness"] for point in points]
    series = {"residents' density": densities} | (
        {"invasion fitness": fitness} if any(fitness) else {}
    )
    names = list(dict.fromkeys(name for row in (*densities, *fitness) for name in row))
    for axes, (label, rows) in zip(panels(figure, 1, len(series))[0], series.items(), strict=True):
        x = _positions(axes, "x", key, values)
        for name in dict.fromkeys(name for row in rows for name in row):
            y = np.array([row.get(name) for row in rows], float)[np.argsort(x)]
            axes.plot(np.sort(x), y, ".-", color=colour(names.index(name)), label=literal(name))
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.set_ylabel(label)
    legend_below(figure)


def _draw_invasibility(
    figure: Figure,
    points: list[dict[str, Any]],
    across: tuple[str, list[Any]],
    up: tuple[str, list[Any]],
) -> None:
    from matplotlib.colors import SymLogNorm

    from abm.results.style import BLACK, DIVERGING, GREY, literal, panels

    names = list(points[0]["invasion"]["fitness"])[:_MOST_PANELS]
    shape = len(across[1]), len(up[1])
    maps = {
        f"Fitness of {name}": [p["invasion"]["fitness"].get(name) for p in points] for name in names
    }
    signs = {True: -1, False: 1, None: 0}
    maps = maps or {
        "Residents: stable (red) or not (blue)": [signs[p["resident"]["stable"]] for p in points]
    }
    flip = across[0].partition(".")[0] in names  # the resident goes across, by custom
    across, up = (up, across) if flip else (across, up)
    for axes, (title, values) in zip(
        panels(figure, 1, len(maps), height=4.6 / len(maps) ** 0.6)[0], maps.items(), strict=True
    ):
        x, y = _positions(axes, "x", *across), _positions(axes, "y", *up)
        grid = np.array(values, float).reshape(shape)
        grid = (grid if flip else grid.T)[np.ix_(np.argsort(y), np.argsort(x))]
        top = float(np.abs(np.nan_to_num(grid)).max()) or 1.0
        norm = SymLogNorm(10 ** np.floor(np.log10(top) - 1.5), vmin=-top, vmax=top)
        mesh = axes.pcolormesh(
            np.sort(x), np.sort(y), grid, cmap=DIVERGING, norm=norm, shading="nearest"
        )
        if (grid > 0).any() and (grid < 0).any():
            axes.contour(np.sort(x), np.sort(y), grid, [0], colors=BLACK, linewidths=0.8)
        axes.set(title=literal(title), facecolor=GREY, box_aspect=1)
        if names:
            figure.colorbar(mesh, ax=axes, shrink=0.8, label="invades where positive")
