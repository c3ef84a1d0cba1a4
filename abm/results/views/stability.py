"""How a stability result reads and looks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from abm.problems import is_number
from abm.results import style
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
    if intervals := invasion.get("fitness_interval"):
        header, rows = [*header, "interval"], [[*row, intervals[row[0]]] for row in rows]
    legend = "\nJ is the second-order matrix." * bool(matrix)
    return f"{table(header, rows)}{legend}\nVerdict: {invasion['verdict'] or _UNDECIDED}"


def _invades(removal: dict[str, Any]) -> bool | str | None:
    if removal["fitness"] is None:
        return None
    low, high = removal.get("fitness_interval") or [removal["fitness"]] * 2
    return _UNDECIDED if low < 0 < high else low > 0


def _removals(without: dict[str, Any]) -> str:
    if not without:
        return ""
    rows = [
        [
            name,
            _attractor(each["attractor"]),
            each["fitness"],
            _invades(each),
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


def panels(result: Result) -> style.Panels:
    if "vary" in result.options:
        return {"sweep": _sweep} if len(_varied(result)) in (1, 2) else {}
    found: style.Panels = {"equilibria": _members, "eigenvalues": _eigenvalues}
    return (found if result.equilibria else {}) | {"fitness": _fitness}


def draw(result: Result, figure: Figure) -> None:
    if "vary" not in result.options:
        _draw_one(result, figure)
    elif not panels(result):
        style.say(figure.subplots(), "A figure needs one or two keys that vary.")
    else:
        names = _swept(result)[:_MOST_PANELS]
        height = 4.6 / len(names) ** 0.6 if len(_varied(result)) == 2 else 2.6
        for axes, name in zip(style.grid(figure, 1, len(names), height)[0], names, strict=True):
            _sweep(result, axes, name)
        style.legend_below(figure)


def _draw_one(result: Result, figure: Figure) -> None:
    heights = [0.2 * len(_drawn(result)) + 0.5, 0.26 * len(_rates(result)) + 0.4]
    if not result.equilibria:
        figure.set_size_inches(style.WIDTH, heights[1] + 1.4)
        _fitness(result, figure.subplots())
        return
    figure.set_size_inches(style.WIDTH, sum(heights) + 2.4)
    rows = figure.add_gridspec(2, 1, height_ratios=np.add(heights, [1.1, 0.7]))
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    members, spectra = above.subplots(1, 2, sharey=True, width_ratios=[2, 3])
    _members(result, members)
    _eigenvalues(result, spectra)
    _fitness(result, below.subplots())
    style.legend_below(figure)


def _drawn(result: Result) -> list[dict[str, Any]]:
    return sorted(result.equilibria, key=lambda each: each["stable"] is False)[:_MOST_DRAWN]


def _rows(result: Result, axes: Axes) -> list[tuple[int, dict[str, Any], dict[str, Any]]]:
    """A numbered row for each equilibrium, with its colour and label."""
    found = _drawn(result)
    looks = {
        True: {"color": style.colour(0), "label": "stable"},
        False: {"color": style.colour(1), "label": "unstable"},
        None: {"color": style.GREY, "label": _UNDECIDED},
    }
    axes.set_yticks(range(len(found)), [str(result.equilibria.index(e) + 1) for e in found])
    axes.set_ylim(len(found) - 0.3, -0.7)
    axes.grid(axis="y", linewidth=0.3)
    return [(row, each, looks[each["stable"]]) for row, each in enumerate(found)]


def _members(result: Result, axes: Axes) -> None:
    for row, each, look in (rows := _rows(result, axes)):
        present = np.flatnonzero(list(each["densities"].values()))
        axes.plot(present, [row] * len(present), "s", **look)
    names = list(map(style.literal, result.equilibria[0]["densities"]))
    if len(names) <= _MOST_DRAWN:
        axes.set_xticks(range(len(names)), names, rotation=35, ha="right")
    axes.set(title="Equilibria: who is present", xlim=(-0.6, len(names) - 0.4))
    if len(rows) < len(result.equilibria):
        axes.set_title(f"{len(rows)} of {len(result.equilibria)} equilibria")


def _eigenvalues(result: Result, axes: Axes) -> None:
    for row, each, look in _rows(result, axes):
        reals = [real for real, _ in each["eigenvalues"] or ()]
        axes.plot(reals, [row] * len(reals), "o", markersize=4, **look)
        if each["eigenvalues"] is None:
            axes.text(0, row, " no Jacobian", color=look["color"], va="center", fontsize="small")
    axes.axvline(0, color=style.GREY, linewidth=0.6)
    axes.set_title("Real parts of eigenvalues")


def _rates(result: Result) -> list[tuple[str, float | None]]:
    rates = result.invasion["fitness"] or {n: e["fitness"] for n, e in result.without.items()}
    return list(rates.items())[:_MOST_DRAWN]


def _fitness(result: Result, axes: Axes) -> None:
    rates, verdict = _rates(result), result.invasion["verdict"] or _UNDECIDED
    title = f"Verdict on the residents: {verdict}"
    title = title if result.invasion["fitness"] else "Each population when rare"
    for row, (_, rate) in enumerate(rates):
        if rate is not None:
            axes.plot([0, rate], [row, row], color=style.GREY, marker="o", markevery=[1])
        offset = (-8, 0) if (rate or 0) < 0 else (8, 0)
        side = "right" if offset[0] < 0 else "left"
        axes.annotate(
            number(rate), (rate or 0, row), offset, textcoords="offset points", ha=side, va="center"
        )
    reach = 1.3 * max((abs(rate or 0) for _, rate in rates), default=0) or 1
    axes.axvline(0, color=style.GREY, linewidth=0.6)
    axes.set_yticks(range(len(rates)), [style.literal(name) for name, _ in rates])
    axes.set(xlabel="invasion fitness", title=title)
    axes.set(xlim=(-reach, reach), ylim=(len(rates) - 0.3, -0.7))


def _positions(axes: Axes, side: str, key: str, values: list[Any]) -> np.ndarray:
    """Where the values go along an axis, which this labels."""
    axes.set(**{f"{side}label": style.literal(key)})
    if all(map(is_number, values)):
        return np.array(values, float)
    getattr(axes, f"set_{side}ticks")(range(len(values)), list(map(style.literal, values)))
    return np.arange(len(values), dtype=float)


def _varied(result: Result) -> list[tuple[str, list[Any]]]:
    return [(key, values) for key, values in result.options["vary"].items() if len(values) > 1]


def _swept(result: Result) -> list[str]:
    """What the panels of a sweep can show."""
    if len(_varied(result)) == 2:
        return list(result.points[0]["invasion"]["fitness"]) or ["stable"]
    return ["density"] + ["fitness"] * any(each["invasion"]["fitness"] for each in result.points)


def _sweep(result: Result, axes: Axes, y: str | None = None) -> None:
    (_invasibility if len(_varied(result)) == 2 else _lines)(
        result, axes, style.chosen(y, _swept(result))
    )


def _lines(result: Result, axes: Axes, shown: str) -> None:
    densities = [point["resident"]["densities"] or {} for point in result.points]
    fitness = [point["invasion"]["fitness"] for point in result.points]
    names = list(dict.fromkeys(name for row in (*densities, *fitness) for name in row))
    rows = densities if shown == "density" else fitness
    x = _positions(axes, "x", *_varied(result)[0])
    for name in dict.fromkeys(name for row in rows for name in row):
        y = np.array([row.get(name) for row in rows], float)[np.argsort(x)]
        colour = style.colour(names.index(name))
        axes.plot(np.sort(x), y, ".-", color=colour, label=style.literal(name))
    axes.axhline(0, color=style.GREY, linewidth=0.6)
    axes.set_ylabel("residents' density" if shown == "density" else "invasion fitness")


def _invasibility(result: Result, axes: Any, name: str) -> None:
    from matplotlib.colors import SymLogNorm

    mutants, (across, up) = result.points[0]["invasion"]["fitness"], _varied(result)
    if mutants:
        title = f"Fitness of {name}"
        values = [point["invasion"]["fitness"].get(name) for point in result.points]
    else:
        title, signs = "Residents: stable (red) or not (blue)", {True: -1, False: 1, None: 0}
        values = [signs[point["resident"]["stable"]] for point in result.points]
    grid = np.array(values, float).reshape(len(across[1]), len(up[1])).T
    if across[0].partition(".")[0] in mutants:  # the resident goes across, by custom
        across, up, grid = up, across, grid.T
    x, y = _positions(axes, "x", *across), _positions(axes, "y", *up)
    x, y, grid = np.sort(x), np.sort(y), grid[np.ix_(np.argsort(y), np.argsort(x))]
    top = float(np.abs(np.nan_to_num(grid)).max()) or 1.0
    norm = SymLogNorm(10 ** np.floor(np.log10(top) - 1.5), vmin=-top, vmax=top)
    mesh = axes.pcolormesh(x, y, grid, cmap=style.DIVERGING, norm=norm, shading="nearest")
    if (grid > 0).any() and (grid < 0).any():
        axes.contour(x, y, grid, [0], colors=style.BLACK, linewidths=0.8)
    axes.set(title=style.literal(title), facecolor=style.GREY, box_aspect=1)
    if mutants:
        axes.figure.colorbar(mesh, ax=axes, shrink=0.8, label="invades where positive")
