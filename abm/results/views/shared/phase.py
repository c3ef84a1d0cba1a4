"""The phase portrait of a `run`. Its title says whatever two axes cannot show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.errors import InputError
from abm.model.history import evolving
from abm.model.lives import timed_lives
from abm.model.spec import Spec
from abm.results import style
from abm.results.result import Result
from abm.results.views.shared import trajectories
from abm.scenario.scenario import spec_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from abm.theory.attractors.plane import Plane

_DRAWN_REPLICATES = 3
_MARGIN = 1.12
_NEARBY = 2.5
"""An equilibrium up to this many times as far out as the paths is brought into view."""
_FILLS: dict[bool | None, tuple[str, Any]] = {
    True: ("stable", "full"),
    False: ("unstable", "none"),
    None: ("undecided", "left"),
}


def portrait(result: Result, axes: Axes, x: str | None = None, y: str | None = None) -> None:
    """`x` and `y` are populations, species, or traits that change, such as "prey.p"."""
    from abm.theory.attractors.plane import Plane

    spec, present = spec_of(result.scenario), trajectories.present(result)
    groups = {name: spec.members(name) for name in (*present, *spec.names, *spec.species)}
    names = [*groups, *trajectories.played(result), *trajectories.evolving(result)]
    usual = usual_axes(spec, present)
    x = style.chosen(x, [*(name for name in usual if name != y), *names], "x")
    if y is not None or set(usual) - {x}:
        y = style.chosen(y, [*(name for name in usual if name != x), *names])
    if x == y:
        raise InputError(f"x and y are both {x}. Name two things to draw against each other.")
    shown = [x] if y is None else [x, y]
    paths = _paths(result, axes, shown) if y else _course(result, "summary", x, "mean_field")
    axes.set(xlabel=style.literal(x), ylabel=style.literal(y or "rate of change"))
    there = [spec.names.index(name) for name in present]
    members = [
        [i for i in groups.get(name, ()) if i in there] or groups.get(name) for name in shown
    ]
    alone = [each[0] for each in members if each and len(each) == 1]
    if reason := no_flow(spec):
        if spec.space and y is None:
            style.say(axes, "In space, the average\ndoes not decide its own change")
        remarks = [reason]
    elif len(set(alone)) < len(shown):
        remarks = ["No flow: it needs two populations"]
    else:
        plane = Plane(spec, alone, there, _last_state(result))
        remarks = plane.remarks
        draw_plane(axes, plane, shown, np.fmax.reduce(paths.reshape(-1, len(shown)), initial=0.0))
    if remarks:
        axes.set_title("\n".join(map(style.literal, remarks)), fontsize="small")


def no_flow(spec: Spec) -> str:
    """Why densities alone do not decide their own change, if they do not."""
    if evolving(spec):
        return "No flow: traits evolve"
    if spec.space:
        return "No flow: these are averages over sites"
    return "No flow: it depends on the past" if timed_lives(spec) else ""


def usual_axes(spec: Spec, names: Sequence[str]) -> list[str]:
    """Those populations, led by the first of each species, such as a prey and its predator."""
    species = {each.name: each.species for each in spec.populations}
    leading = {species[name]: name for name in reversed(names)}
    return [*dict.fromkeys([*sorted(leading.values(), key=names.index), *names])]


def _course(result: Result, table: str, name: str, column: str) -> np.ndarray:
    """A row for each time, and in the trajectories for each of the first replicates."""
    rows, spec = getattr(result, table), spec_of(result.scenario)
    if table == "trajectories":
        rows = rows[rows["replicate"] < _DRAWN_REPLICATES]
    name, _, trait = name.partition(".")
    if trait:
        column = f"{'mean_field' if column == 'mean_field' else 'trait'}_{trait}"
    members = [rows[rows["population"] == spec.names[i]] for i in spec.members(name)]
    return np.sum([each.reindex(columns=[column])[column] for each in members], axis=0, dtype=float)


def _paths(result: Result, axes: Axes, names: list[str]) -> np.ndarray:
    """Draw the replicates and the mean field, and return every point on them."""
    field = np.stack([_course(result, "summary", name, "mean_field") for name in names], -1)
    runs = np.empty((0, *field.shape))
    if hasattr(result, "trajectories"):
        columns = [_course(result, "trajectories", name, "density") for name in names]
        runs = np.stack(columns, -1).reshape(-1, *field.shape)
    for run in runs:
        axes.plot(*run.T, color=style.colour(2), linewidth=0.6, alpha=0.7, label="replicates")
    if np.isfinite(field).all(axis=1).any():
        axes.plot(*field.T, **style.theory(linestyle="-", linewidth=1), label="mean field")
    return np.vstack([field, *runs])


def _last_state(result: Result) -> dict[str, float]:
    """The last density known of each population, by the mean field if there is one."""
    known = {
        name: [v for key in ("mean", "mean_field") for v in series.get(key, ()) if v is not None]
        for name, series in result.populations.items()
    }
    return {name: values[-1] if values else 0.0 for name, values in known.items()}


def draw_plane(axes: Axes, plane: Plane, names: list[str], reach: np.ndarray) -> None:
    reach = np.where(reach > 0, reach, reach.max() or 1.0)
    rests = [each for each in plane.equilibria if (each[0] <= _NEARBY * reach).all()]
    top = _MARGIN * np.max([reach, *(point for point, _ in rests)], axis=0)
    if len(names) == 1:
        density = np.linspace(0, top, 300)
        axes.axhline(0, color=style.GREY, linewidth=0.6)
        axes.plot(density, plane.flow(density), color=style.colour(0))
    else:
        _flow(axes, plane, names, top)
    for point, stable in rests:
        label, fill = _FILLS[stable]
        look: dict[str, Any] = {"color": style.ink(), "fillstyle": fill, "zorder": 6}
        axes.plot(*[*point, 0][:2], "o", **look, markersize=5, clip_on=False, label=label)
        axes.lines[-1].set_in_layout(False)
    axes.set_xlim(0, top[0])


def _flow(axes: Axes, plane: Plane, names: list[str], top: np.ndarray) -> None:
    across, up = (np.linspace(0, each, 60) for each in top)
    flow = np.ma.masked_invalid(plane.flow(np.stack(np.meshgrid(across, up), -1)))
    look: dict[str, Any] = {"color": (0.55, 0.55, 0.55, 0.5), "linewidth": 0.5, "zorder": 0.5}
    if flow.any():
        axes.streamplot(across, up, flow[..., 0], flow[..., 1], density=0.6, arrowsize=0.6, **look)
    nullclines, switches = plane.curves(top)
    for index, (name, curve) in enumerate(zip(names, nullclines, strict=True)):
        if np.isfinite(curve).any():
            axes.plot(*curve.T, color=style.colour(index), label=style.literal(f"{name} nullcline"))
    if np.isfinite(switches).any():
        axes.plot(*switches.T, **style.theory(linestyle=":"), label="switch")
    axes.set_ylim(0, top[1])
