"""The page's two figures."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.agents.dashboard.live import Snapshot
from abm.results import style

MOST_CURVES, MOST_PANELS = 14, 9
_BINS, _COLUMNS = 41, 3


def densities(snapshot: Snapshot) -> Figure:
    """Each population over the scenario's time, with its mean field dashed."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes, field = figure.subplots(), snapshot.mean_field
    for index, name in enumerate(snapshot.spec.names[:MOST_CURVES]):
        colour, run = (
            style.COLOURS[index % len(style.COLOURS)],
            (snapshot.times, snapshot.densities[index]),
        )
        axes.plot(*run, "-o", c=colour, label=style.literal(name), markevery=[-1], clip_on=False)
        if field.densities is not None:
            axes.plot(field.times, field.densities[:, index], "--", c=colour, linewidth=0.9)
    if field.densities is not None:
        axes.plot([], [], "--", color=style.GREY, label="mean field")
    axes.set(
        xlabel="time",
        ylabel="density",
        xlim=(snapshot.spec.start, snapshot.spec.until),
        ylim=(0, None),
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def strategies(snapshot: Snapshot) -> Figure | None:
    """A histogram of each trait among the living, or None if the scenario has no traits."""
    traits = [(each.name, name) for each in snapshot.spec.species.values() for name in each.traits]
    if not (traits := traits[:MOST_PANELS]):
        return None
    rows, columns = math.ceil(len(traits) / _COLUMNS), min(len(traits), _COLUMNS)
    figure = Figure(figsize=(9, 2.1 * rows), layout="constrained")
    for place, (species, trait) in enumerate(traits, start=1):
        _histogram(figure.add_subplot(rows, columns, place), snapshot, species, trait)
    return figure


def _histogram(axes: Axes, snapshot: Snapshot, species: str, trait: str) -> None:
    low, high = snapshot.spec.species[species].traits[trait]
    margin = (high - low) / (_BINS - 1) / 2  # so that round values fall in the middle of a bar
    edges, below = np.linspace(low - margin, high + margin, _BINS + 1), np.zeros(_BINS)
    for index in snapshot.spec.members(species):
        above = below + np.histogram(snapshot.traits[index][trait], edges)[0]
        axes.stairs(
            above,
            edges,
            baseline=below,
            fill=True,
            color=style.COLOURS[index % len(style.COLOURS)],
            lw=0,
        )
        below = above
    if not below.any():
        alive = any(snapshot.counts[index] for index in snapshot.spec.members(species))
        style.say(
            axes, "no value is in range" if alive else style.literal(f"no {species} at present")
        )
    axes.set(xlabel=style.literal(f"{trait} of {species}"), ylabel="animals")
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.05 * max(below.max(), 1)))
    axes.spines[["top", "right"]].set_visible(False)
