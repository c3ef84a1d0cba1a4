"""The mean field of a whole run, through entries and interventions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from abm.engines.ode.flow import Flow
from abm.engines.schedule import intervals, starting_lags
from abm.model.resolve import TraitKey
from abm.model.spec import Spec
from abm.model.system import build_system


@dataclass(frozen=True)
class Trajectory:
    """Rows by time, NaN after a blow-up. A trait is NaN where nobody plays it.

    `notes` are for the user. `crossings`, `sliding` and `several` are as in `Path`.
    """

    logs: np.ndarray
    lags: np.ndarray
    traits: Mapping[TraitKey, np.ndarray]
    sliding: np.ndarray
    crossings: list[float]
    several: bool
    notes: list[str]

    @property
    def densities(self) -> np.ndarray:
        return np.exp(self.logs)


def solve(spec: Spec, times: ArrayLike) -> Trajectory:
    """At increasing times from 0 to `until`. Raises SimulationError at an invalid rate."""
    times, system = np.asarray(times, float), build_system(spec)
    populations = system.populations
    states = np.full((len(times), len(system.states)), np.nan)
    traits = np.full((len(times), len(system.traits)), np.nan)
    sliding = np.zeros(len(times), bool)
    state, paths = np.full(len(system.states), -np.inf), []
    for interval in intervals(spec):
        flow, densities = Flow(spec, interval.parameters), np.exp(state)
        interval.apply(densities, densities=True)
        changed = [c.population for c in interval.changes if c.replaces or c.amount.density]
        with np.errstate(divide="ignore"):
            state[changed] = np.log(densities[changed])
        if interval.start == 0:
            state[populations:] = starting_lags(system, flow.inputs, densities)
        rows = interval.sampled(times)
        wanted = np.clip([*times[rows], interval.end], interval.start, interval.end)
        paths.append(path := flow.run(state, interval.start, wanted))
        states[rows], traits[rows], sliding[rows] = (
            path.states[:-1],
            path.traits[:-1],
            path.sliding[:-1],
        )
        state = path.states[-1].copy()
        if np.isnan(state).any():
            break
    played = zip(system.traits, traits.T, strict=True)
    return Trajectory(
        logs=states[:, :populations],
        lags=states[:, populations:],
        traits={
            key: np.where(states[:, key[0]] > -np.inf, values, np.nan) for key, values in played
        },
        sliding=sliding,
        crossings=[time for path in paths for time in path.crossings],
        several=any(path.several for path in paths),
        notes=list(dict.fromkeys(note for path in paths for note in path.notes)),
    )
