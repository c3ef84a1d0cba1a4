"""Local maxima and minima on an attractor, in which period doubling and chaos show."""

from __future__ import annotations

import numpy as np

from abm.expressions.graph import Expr
from abm.model.space.written_out import by_population, declared
from abm.model.system import System
from abm.theory.attractors.attractor import UNBOUNDED, Attractor
from abm.theory.dynamics.dynamics import Dynamics

_TURNS = 40
_SAMPLES_PER_TURN, _FEWEST_SAMPLES = 100, 1000
_FLAT = 1e-9


def peaks(attractor: Attractor) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """(minima, maxima) over a period, or some forty oscillations. What is constant is both.

    They are given for each population, each species of several, and each `species.trait` mean.
    """
    dynamics, turns = attractor.motion.dynamics, max(attractor.piece.turns, 1)
    if attractor.kind == UNBOUNDED:
        return {}
    if attractor.equilibrium:
        trajectory = attractor.trajectory
        states, traits = (
            trajectory.states[:1],
            trajectory.by_cell(
                dynamics.evaluate(_traits, trajectory.states, trajectory.times, trajectory.modes)
            ),
        )
    else:
        count = max(_SAMPLES_PER_TURN * min(turns, _TURNS), _FEWEST_SAMPLES)
        step = attractor.span * min(1, _TURNS / turns) / count
        times = attractor.time + step * np.arange(count + 2)
        path = attractor.motion.run(attractor.logs, attractor.time, times)
        states = dynamics.plain(path.states)
        traits = dynamics.evaluate(_traits, states, times)
        traits[path.sliding] = np.nan  # the mix played there is not the value at any one state
    return {name: _turning(values) for name, values in _series(dynamics, states, traits).items()}


def _traits(system: System) -> list[Expr]:
    return list(system.traits.values())


def _series(dynamics: Dynamics, states: np.ndarray, traits: np.ndarray) -> dict[str, np.ndarray]:
    spec, played = dynamics.spec, dict(zip(dynamics.system.traits, traits.T, strict=True))
    whole = declared(spec)
    means = by_population(states[:, : dynamics.populations], whole.sites).mean(axis=-1)
    series = dict(zip(whole.names, means.T, strict=True))
    for species in spec.species.values():
        if not (members := spec.members(species.name)):
            continue
        densities = states[:, members]
        if len(members) > whole.sites:
            series[species.name] = densities.sum(axis=1) / whole.sites
        for trait in species.traits:
            values = np.column_stack([played[member, trait] for member in members])
            with np.errstate(invalid="ignore"):
                weighted = np.where(densities > 0, densities * values, 0).sum(axis=1)
                series[f"{species.name}.{trait}"] = weighted / densities.sum(axis=1)
    return series


def _turning(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each turn is the vertex of a parabola through three samples."""
    if np.ptp(values) <= _FLAT * np.abs(values).max():
        return values[:1], values[:1]
    before, here, after = values[:-2], values[1:-1], values[2:]
    bend = before - 2 * here + after
    with np.errstate(all="ignore"):
        vertex = here - (after - before) ** 2 / (8 * bend)
        # A sharp dip or a jump is no parabola, and the sample itself is nearer the truth.
        vertex = np.where(np.abs(bend) < 0.1 * np.abs(here), vertex, here)
    turning = np.abs(bend) > _FLAT * np.abs(here)
    lows, highs = (here < before) & (here <= after), (here > before) & (here >= after)
    return vertex[turning & lows], vertex[turning & highs]
