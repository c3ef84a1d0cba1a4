"""The page's figures: densities over time, and a row of panels below them."""

from __future__ import annotations

import threading
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from abm.commands.dashboard.live import Snapshot
from abm.errors import InputError, SimulationError
from abm.results import style
from abm.results.figures import png
from abm.results.views.shared.maps import draw_links, site_places
from abm.results.views.shared.phase import draw_plane, no_flow
from abm.theory.attractors.plane import Plane

MOST_CURVES, MOST_TRAITS = 14, 4
_BINS = 41
_SCATTER = np.array([0.7548776662466927, 0.5698402909980532])  # multiples fill a square evenly
_WIDTH, _TOP, _BOTTOM, _PANEL = 11.5, 2.7, 3.1, 3.8  # inches
_drawing = threading.Lock()  # matplotlib's fonts are not safe to share between threads


class Painter:
    """Draws only what has changed, since the flow takes far longer than a step does."""

    def __init__(self) -> None:
        self._drawn: tuple[Snapshot, tuple[str, ...], dict[str, bytes]] | None = None
        self._plane: tuple[object, np.ndarray, Figure] | None = None

    def images(self, snapshot: Snapshot, pair: tuple[str, ...]) -> dict[str, bytes]:
        """PNG files by kind. `pair` names the populations in the phase plane, if there are two."""
        with _drawing:
            if not (self._drawn and self._drawn[0] is snapshot and self._drawn[1] == pair):
                figures = {
                    "series": densities(snapshot),
                    "map": animals(snapshot),
                    "phase": self.phase(snapshot, pair) if pair else None,
                    "traits": strategies(snapshot),
                }
                images = {kind: png(each, dpi=100) for kind, each in figures.items() if each}
                self._drawn = snapshot, pair, images
            return self._drawn[2]

    def phase(self, snapshot: Snapshot, pair: tuple[str, ...]) -> Figure:
        shown = [snapshot.spec.names.index(name) for name in pair]
        run, field = snapshot.densities[:, shown], snapshot.mean_field.densities
        expected = np.empty((0, 2)) if field is None else field[:, shown]
        reach = np.fmax.reduce(np.vstack([run, expected]))
        key = pair, snapshot.spec.parameters, snapshot.window, [n > 0 for n in snapshot.counts]
        if not (self._plane and self._plane[0] == key and (reach <= self._plane[1]).all()):
            self._plane = key, 1.2 * reach, _plane(snapshot, shown, 1.1 * reach)
        figure = self._plane[2]
        *_, mean_field, path = figure.axes[0].lines
        mean_field.set_data(*expected.T)
        path.set_data(*run.T)
        return figure


def _colour(index: int) -> str:
    return style.COLOURS[index % len(style.COLOURS)]


def densities(snapshot: Snapshot) -> Figure:
    """Each population over the time in view, with its mean field dashed."""
    figure = Figure(figsize=(_WIDTH, _TOP), layout="constrained")
    axes, field = figure.subplots(), snapshot.mean_field
    for index, name in enumerate(snapshot.spec.names[:MOST_CURVES]):
        run, colour = (snapshot.times, snapshot.densities[:, index]), _colour(index)
        axes.plot(*run, "-o", c=colour, label=style.literal(name), markevery=[-1], markersize=4)
        if field.densities is not None:
            axes.plot(field.times, field.densities[:, index], "--", c=colour, linewidth=0.8)
    if field.densities is not None:
        axes.plot([], [], "--", color=style.GREY, label="mean field")
    axes.set(xlabel="time", ylabel="density", xlim=snapshot.window, ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False, ncols=1 + (len(axes.lines) > 18))
    return figure


def _plane(snapshot: Snapshot, shown: list[int], reach: np.ndarray) -> Figure:
    """The flow at the parameters in force. Its last two lines await the mean field and the run."""
    figure = Figure(figsize=(_PANEL, _BOTTOM), layout="constrained")
    axes, spec = figure.subplots(), replace(snapshot.spec, interventions=())
    names = [spec.names[index] for index in shown]
    axes.set_prop_cycle(color=style.COLOURS)
    axes.set(xlim=(0, 1.12 * reach[0] or 1), ylim=(0, 1.12 * reach[1] or 1))
    remarks = [no_flow(spec)]
    if not remarks[0]:
        present = [i for i, count in enumerate(snapshot.counts) if count or i in shown]
        held = dict(zip(spec.names, snapshot.densities[-1], strict=True))
        try:
            plane = Plane(spec, shown, present, held)
            draw_plane(axes, plane, names, reach)
            remarks = plane.remarks
        except (InputError, SimulationError):
            remarks = ["No flow: it could not be worked out"]
    for line in axes.lines:
        for index, name in zip(shown, names, strict=True):
            if line.get_label() == style.literal(f"{name} nullcline"):
                line.set_color(_colour(index))
    axes.set_title("\n".join(map(style.literal, remarks)), fontsize="small")
    axes.set(xlabel=style.literal(names[0]), ylabel=style.literal(names[1]))
    axes.plot([], [], "--", color=style.GREY, linewidth=0.8)
    axes.plot([], [], "-o", color=style.BLACK, linewidth=0.8, markevery=[-1], markersize=4, mfc="w")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def animals(snapshot: Snapshot) -> Figure | None:
    """A dot for each, scattered within its site. None if the scenario has no space."""
    if (space := snapshot.spec.space) is None:
        return None
    figure = Figure(figsize=(_PANEL, _BOTTOM), layout="constrained")
    axes, (populations, sites, ids) = figure.subplots(), snapshot.animals.T
    # From the id, so that an animal stays where it was drawn until it moves.
    across, up = (ids * _SCATTER[:, None]) % 1
    if space.shape:
        width, height = (*space.shape, 1)[:2]
        dots = np.column_stack([sites % width + across, sites // width + up]) - 0.5
        axes.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5))
        axes.set_aspect("equal" if 1 / 4 <= width / height <= 4 else "auto")
        axes.locator_params(integer=True, min_n_ticks=1)
    else:
        places, radius = site_places(space), min(0.6 / space.sites**0.5, 0.4)
        draw_links(axes, space, places)
        disc = np.sqrt(across) * np.exp(2j * np.pi * up) * radius
        dots = places[sites] + np.column_stack([disc.real, disc.imag])
        axes.scatter(places[:, 0], places[:, 1], 6, style.GREY, marker="+", linewidths=0.5)
        edges = (-1.05 - radius, 1.05 + radius)
        axes.set(xlim=edges, ylim=edges, aspect="equal")
        axes.set_axis_off()
    area = np.clip(12_000 / max(len(dots), 1), 0.8, 14)
    colours = to_rgba_array(style.COLOURS)[populations % len(style.COLOURS)]
    axes.scatter(dots[:, 0], dots[:, 1], area, colours, linewidths=0, zorder=3)
    return figure


def strategies(snapshot: Snapshot) -> Figure | None:
    """A histogram of each trait among the living, or None if the scenario has no traits."""
    traits = [(each.name, name) for each in snapshot.spec.species.values() for name in each.traits]
    if not (traits := traits[:MOST_TRAITS]):
        return None
    rows, columns = 1 + (len(traits) > 1), 1 + (len(traits) > 2)
    figure = Figure(figsize=(_PANEL * (1 + 0.4 * (columns - 1)), _BOTTOM), layout="constrained")
    for place, (species, trait) in enumerate(traits, start=1):
        _histogram(figure.add_subplot(rows, columns, place), snapshot, species, trait)
    return figure


def _histogram(axes: Axes, snapshot: Snapshot, species: str, trait: str) -> None:
    low, high = snapshot.spec.species[species].traits[trait]
    margin = (high - low) / (_BINS - 1) / 2  # so that round values fall in the middle of a bar
    edges, below = np.linspace(low - margin, high + margin, _BINS + 1), np.zeros(_BINS)
    for index in snapshot.spec.members(species):
        above = below + np.histogram(snapshot.traits[index][trait], edges)[0]
        axes.stairs(above, edges, baseline=below, fill=True, color=_colour(index), lw=0)
        below = above
    if not below.any():
        alive = any(snapshot.counts[index] for index in snapshot.spec.members(species))
        style.say(
            axes, "no value is in range" if alive else style.literal(f"no {species} at present")
        )
    axes.set(xlabel=style.literal(f"{trait} of {species}"), ylabel="animals")
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.05 * max(below.max(), 1)))
    axes.spines[["top", "right"]].set_visible(False)
