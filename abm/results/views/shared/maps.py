"""Where the individuals are: the first replicate's map, and the mean field's beside it."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from abm.errors import InputError
from abm.model.sites import Space
from abm.problems import is_number, shown
from abm.results import style
from abm.results.result import Result
from abm.scenario.scenario import spec_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAP = 0.08  # between two maps, as a share of their width
_MOST_LABELLED, _MOST_ARROWS, _MOST_LAID_OUT, _MOST_LINKS = 16, 300, 1500, 20_000
_USUAL_TOP = 0.998
"""The quantile at which colours end, so that a few crowded sites do not take the whole scale."""

Show = Callable[[int], None]
"""Turns a drawing to the frame of this number."""


class Frames(NamedTuple):
    """One population's densities by time and site, under the title of each source."""

    times: np.ndarray
    densities: dict[str, np.ndarray]

    @property
    def known(self) -> int:
        """How many the first source has. A replicate may stop at the cap."""
        return int(np.isfinite(next(iter(self.densities.values()))).all(axis=1).sum())


def in_space(result: Result) -> bool:
    return "vary" not in result.options and hasattr(result, "sites")


def frames(result: Result, name: str, of: str | None = None) -> Frames:
    spec, sites = spec_of(result.scenario), result.sites
    shape, index = (-1, len(spec.populations), spec.sites), spec.names.index(name)
    columns = {key: sites[key] for key in ("mean_field", "mean") if key in sites}
    if hasattr(result, "maps"):
        columns = {"replicate": result.maps["count"] / spec.size} | columns
    found = {key: each.to_numpy(float).reshape(shape)[:, index] for key, each in columns.items()}
    found = {key: each for key, each in found.items() if np.isfinite(each[0]).all()} or found
    usual = [key for key in found if key != "mean"] or [*found]
    chosen = usual if of is None else [style.chosen(of, found, "of")]
    times = sites["time"].to_numpy().reshape(shape)[:, 0, 0]
    return Frames(times, {key.replace("_", " "): found[key] for key in chosen})


def panel(
    result: Result, axes: Axes, y: str | None = None, time: Any = None, of: str | None = None
) -> None:
    """Of the population `y`, at the sample nearest to `time`. A ring is shown at all times."""
    there = [name for name, each in result.populations.items() if any(each["mean_field"])]
    name = style.chosen(y, dict.fromkeys([*there, *result.populations]))
    space, found = space_of(result), frames(result, name, of)
    if time is not None and not is_number(time := np.asarray(time).tolist()):
        raise InputError(f"time: expected a number, not {shown(time)}.")
    if is_ring(space) and time is None:
        _history(axes, space, found)
        axes.set_title(style.literal(name))
        return
    frame = found.known - 1 if time is None else int(np.abs(found.times - time).argmin())
    draw(axes, space, {title: each[[frame]] for title, each in found.densities.items()})
    axes.set_title(style.literal(f"{name} at t = {found.times[frame]:.4g}"))


def space_of(result: Result) -> Space:
    space = spec_of(result.scenario).space
    assert space is not None
    return space


def is_ring(space: Space) -> bool:
    return bool(space.shape) and space.shape[0] == space.sites


def draw(axes: Axes, space: Space, densities: dict[str, np.ndarray]) -> Show:
    """The first of these frames, on a scale that suits them all."""
    top = _top(densities)
    painter = _profiles if is_ring(space) else _lattices if space.shape else _graphs
    show = painter(axes, space, densities, top)
    show(0)
    return show


def _top(densities: dict[str, np.ndarray]) -> float:
    known = [each[np.isfinite(each)] for each in densities.values()]
    tops = [np.quantile(e, _USUAL_TOP, method="higher") or e.max() for e in known if e.size]
    return float(max(tops, default=0)) or 1.0


def _side_by_side(axes: Axes, titles: Any, low: float, width: float) -> np.ndarray:
    """Label the places of the maps, and give how far each is shifted."""
    shifts = width * (1 + _GAP) * np.arange(len(titles))
    axes.set_xticks(low + width / 2 + shifts, [*titles])
    axes.set_xlim(low, low + width + shifts[-1])
    axes.tick_params(axis="x", length=0)
    axes.spines[:].set_visible(False)
    return shifts


def _scale(axes: Axes, colours: Any, densities: dict[str, np.ndarray], top: float) -> None:
    beyond = any((each > top).any() for each in densities.values())
    bar = axes.inset_axes((1.02, 0, 0.03, 1))
    axes.figure.colorbar(colours, cax=bar, label="density", extend="max" if beyond else "neither")


def _lattices(axes: Axes, space: Space, densities: dict[str, np.ndarray], top: float) -> Show:
    (width, height), images = space.shape, []
    for left in _side_by_side(axes, densities, -0.5, width) - 0.5:
        extent = (left, left + width, -0.5, height - 0.5)
        blank = np.zeros((height, width))
        images.append(axes.imshow(blank, origin="lower", extent=extent, vmin=0, vmax=top))
    axes.set(xlim=(-0.5, left + width), yticks=[0, height - 1], ylabel="y")
    axes.set_aspect("equal" if 1 / 4 <= width / height <= 4 else "auto")
    _scale(axes, images[0], densities, top)

    def show(frame: int) -> None:
        for image, each in zip(images, densities.values(), strict=True):
            image.set_data(each[frame].reshape(height, width))

    return show


def _history(axes: Axes, space: Space, found: Frames) -> None:
    top, sites = _top(found.densities), np.arange(space.sites + 1) - 0.5
    middles = (found.times[1:] + found.times[:-1]) / 2
    times = np.concatenate([found.times[:1], middles, found.times[-1:]])
    shifts = _side_by_side(axes, found.densities, -0.5, space.sites)
    for shift, each in zip(shifts, found.densities.values(), strict=True):
        mesh = axes.pcolormesh(sites + shift, times, each, vmin=0, vmax=top, rasterized=True)
    axes.set(xlabel=f"sites 0 to {space.sites - 1:,}", ylabel="time")
    _scale(axes, mesh, found.densities, top)


def _profiles(axes: Axes, space: Space, densities: dict[str, np.ndarray], top: float) -> Show:
    edges, lines = np.arange(space.sites + 1) - 0.5, list[Any]()
    for title in densities:
        look = style.theory() if lines else {"color": style.colour(0), "fill": True}
        lines.append(axes.stairs(0 * edges[1:], edges, **look, label=title))
    axes.set(xlabel="site", ylabel="density", xlim=edges[[0, -1]], ylim=(0, 1.1 * top))
    axes.locator_params(axis="x", integer=True)

    def show(frame: int) -> None:
        for line, each in zip(lines, densities.values(), strict=True):
            line.set_data(each[frame])

    return show


def _graphs(axes: Axes, space: Space, densities: dict[str, np.ndarray], top: float) -> Show:
    places, dots = site_places(space), []
    area = float(np.clip(1100 / space.sites, 1, 150))
    above = (0, area**0.5 / 2 + 2)
    for shift in _side_by_side(axes, densities, -1.25, 2.5):
        own = places + np.array([shift, 0])
        draw_links(axes, space, own)
        look: Any = {"edgecolors": style.GREY, "linewidths": 0.4 * (area > 10), "zorder": 3}
        dots.append(
            axes.scatter(own[:, 0], own[:, 1], area, 0 * own[:, 0], vmin=0, vmax=top, **look)
        )
        for site in range(space.sites * (space.sites <= _MOST_LABELLED)):
            label: Any = {"textcoords": "offset points", "ha": "center", "fontsize": "x-small"}
            axes.annotate(style.literal(space.label(site)), own[site], above, **label)
    reach = max(np.abs(places[:, 1]).max(), 0.4) + 0.35
    axes.set(ylim=(-reach, reach), yticks=[], aspect="equal")
    _scale(axes, dots[0], densities, top)

    def show(frame: int) -> None:
        for drawn, each in zip(dots, densities.values(), strict=True):
            drawn.set_array(each[frame])

    return show


def draw_links(axes: Axes, space: Space, places: np.ndarray) -> None:
    from matplotlib.collections import LineCollection

    pairs = _pairs(space)
    if not len(pairs) or (space.sites > _MOST_LAID_OUT and not _is_mapped(space)):
        return
    ends, width = places[pairs], float(np.clip(8 / len(pairs) ** 0.5, 0.15, 0.9))
    axes.add_collection(LineCollection([*ends], colors=style.GREY, linewidths=width))
    for start, end in ends if space.directed and len(pairs) <= _MOST_ARROWS else ():
        arrow = {"arrowstyle": "-|>", "color": style.GREY, "linewidth": 0}
        axes.annotate("", 0.3 * start + 0.7 * end, start, arrowprops=arrow, zorder=2)


def _pairs(space: Space) -> np.ndarray:
    """The links to draw: none, if there are too many to see."""
    if (len(space.listed.target) if space.listed else space.sites**2) > 2 * _MOST_LINKS:
        return np.empty((0, 2), int)
    source, target = space.links.source, space.links.target
    return np.column_stack([source, target])[
        source != target if space.directed else source < target
    ]


def _is_mapped(space: Space) -> bool:
    return {"x", "y"} <= space.values.keys()


@lru_cache(maxsize=4)
def site_places(space: Space) -> np.ndarray:
    """Within 1 of the origin: at the values x and y, or else where the links read well."""
    import networkx as nx

    sites = np.arange(space.sites)
    if _is_mapped(space):
        places = np.column_stack([space.values["x"], space.values["y"]])
    elif space.sites > _MOST_LAID_OUT:
        places = np.column_stack(np.divmod(sites, int(space.sites**0.5))[::-1]).astype(float)
    elif not space.listed or not len(_pairs(space)):
        angles = 2 * np.pi * sites / space.sites
        places = np.column_stack([-np.cos(angles), np.sin(angles)])
    else:
        graph = nx.empty_graph(space.sites)
        graph.add_edges_from(_pairs(space).tolist())
        simple = space.sites <= 200 and nx.is_connected(graph)
        found = nx.kamada_kawai_layout(graph) if simple else nx.spring_layout(graph, seed=0)
        places = np.array([found[site] for site in sites])
    places = places - (places.min(axis=0) + places.max(axis=0)) / 2
    return places / (np.abs(places).max() or 1)
