"""Where residents start, if they are first left to settle on their attractor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from abm import limits
from abm.errors import InputError
from abm.model.lives import histories
from abm.model.sites import Placement
from abm.model.space.written_out import at_sites, by_population, excess, written_out
from abm.model.spec import Amount, Spec
from abm.theory.attractors.attractor import CYCLE, EQUILIBRIUM, IRREGULAR, Attractor, residents
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lasting import require_calm
from abm.theory.dynamics.seasons import steady_from

_POINTS_PER_TURN, _FEWEST_POINTS, _MOST_POINTS = 40, 1000, 10_000
_FLAT = 1e-6  # a swing in a log density
_ZOOMS, _ZOOM = 3, 32
_NAMED = 5
_UNSETTLED = (
    "the residents have no attractor to settle on. Drop --settle, and let the mutants come later "
    "with their key enters."
)


@dataclass(frozen=True)
class Settling:
    """The equally likely starts: `densities` and `counts` have a row for each, NaN for mutants.

    `phases` are their times along the attractor, and `declared` is the scenario before settling.
    In space, their columns are those of the scenario written out.
    """

    declared: Spec
    phases: np.ndarray
    densities: np.ndarray
    counts: np.ndarray
    notes: list[str] = field(default_factory=list)

    def spec(self, rows: int | slice = slice(None)) -> Spec:
        """With the residents at one of the starts, or by default at the mean of all."""
        densities, counts = (
            by_population(np.atleast_2d(each[rows]).mean(axis=0), self.declared.sites)
            for each in (self.densities, self.counts)
        )
        populations = (
            each
            if np.isnan(count).any()
            else replace(
                each,
                start=Amount(int(np.ceil(count).sum()), float(density.mean())),
                placement=Placement(np.ceil(count), density) if self.declared.space else None,
                replaces=None,
            )
            for each, count, density in zip(
                self.declared.populations, counts, densities, strict=True
            )
        )
        return replace(self.declared, populations=tuple(populations))

    def doubts(self) -> list[str]:
        """A warning if residents of the attractor round to nobody."""
        missing = (self.counts == 0) & (self.densities > 0).any(axis=0)
        if not missing.any():
            return []
        names = written_out(self.declared).names
        shares = sorted(zip(missing.mean(axis=0), names, strict=True), reverse=True)
        listed = [f"{100 * share:.3g}% without {name}" for share, name in shares[:_NAMED] if share]
        if nobody := (np.nansum(self.counts, axis=1) == 0).mean():
            listed.insert(0, f"{100 * nobody:.3g}% with no residents at all")
        return [
            f"--settle: at size {self.declared.size:g} some densities on the attractor round to "
            f"nobody, so replicates start {', '.join(listed)}. The estimate includes them, while "
            "fitness, branching and the mean field keep every resident. Raise --size."
        ]


def settle(spec: Spec, mutants: Sequence[int], phase: float | None = None) -> Settling:
    """Evenly in time along the attractor, or at the share `phase` of the way from its peak."""
    reason = f"in space {reason}" if (reason := excess(spec)) else ""
    for each in histories(spec, only_differences=True)[:1]:
        reason = f"it sets densities alone, so it cannot take {each.what}, as in {each.path}"
    if reason:
        raise InputError(
            f"--settle: {reason}. Drop --settle, and let the mutants come once the "
            "residents have had time, with --set NAME.enters=TIME."
        )
    name, mutants = spec.names[mutants[0]] if mutants else "NAME", at_sites(spec, mutants)
    require_calm(written_out(spec), _UNSETTLED, mutants)
    dynamics = Dynamics(written_out(spec))
    steady, season = steady_from(dynamics) or (math.inf, 0.0)
    if steady > spec.start:
        raise _no_attractor("The rates change with time without repeating")
    if season and phase is not None:
        raise InputError(
            "--phase: under seasons the phase follows t. Drop --phase, and choose when the mutants "
            f"come with --set {name}.enters=TIME."
        )
    found = residents(dynamics, mutants)
    if found.kind not in (EQUILIBRIUM, CYCLE, IRREGULAR):
        raise _no_attractor(f"Their mean field {found.described()}")
    phases, where = _phases(found, mutants, season, phase)
    densities = np.exp(_logs(found, phases))
    densities[:, list(mutants)] = np.nan
    notes = [f"The residents' mean field {found.described()}, and they start {where}."]
    if dynamics.system.lags and found.kind != EQUILIBRIUM:
        notes.append("Lagging traits start at their best response, and so off that path.")
    return Settling(spec, phases, densities, _counts(densities, spec.size), notes)


def _no_attractor(why: str) -> InputError:
    return InputError(f"--settle: the residents have no attractor. {why}. Drop --settle.")


def _phases(
    found: Attractor, mutants: Sequence[int], season: float, phase: float | None
) -> tuple[np.ndarray, str]:
    """The starts' times along the attractor, and words for where that is."""
    if season:
        seasons = min(max(round(found.span / season), 1), _MOST_POINTS)
        start = found.motion.dynamics.spec.start
        first = math.ceil((found.time - start) / season - 1e-9)
        phases = start + season * (first + np.arange(seasons))
        drawn = f", in one of its {seasons:,} seasons, drawn evenly" * (seasons > 1)
        return phases, f"where it is at t = {start:g}{drawn}"
    with np.errstate(invalid="ignore"):
        swings = np.diff(found.extremes()).ravel()
    varying = [each for each in np.flatnonzero(swings > _FLAT).tolist() if each not in mutants]
    if not varying:
        return np.array([found.time]), "there" + ", whatever the --phase" * (phase is not None)
    count = int(np.clip(_POINTS_PER_TURN * found.piece.turns, _FEWEST_POINTS, _MOST_POINTS))
    phases = found.time + found.span * (np.arange(count) + 0.5) / count
    if phase is None:
        return phases, "at a point drawn evenly in time along it (--phase pins one)"
    name = found.motion.dynamics.spec.names[varying[0]]
    whole = "a period" if found.kind == CYCLE else f"the last {found.span:.4g} units of time"
    later = (_peak(found, phases, varying[0]) - found.time + phase * found.span) % found.span
    return np.array([found.time + later]), f"{phase:g} of {whole} after the highest peak of {name}"


def _peak(found: Attractor, times: np.ndarray, population: int) -> float:
    """When it is highest. A cycle's peak may lie at the seam, so that is sought a lap later."""
    best, step = times[_logs(found, times)[:, population].argmax()], times[1] - times[0]
    best += found.span * (found.kind == CYCLE)
    for _ in range(_ZOOMS):
        times = np.linspace(max(best - step, found.time), best + step, 2 * _ZOOM + 1)
        best, step = times[_logs(found, times)[:, population].argmax()], step / _ZOOM
    return float(best)


def _logs(found: Attractor, times: np.ndarray) -> np.ndarray:
    logs, later = np.tile(found.logs, (len(times), 1)), times > found.time + 1e-9 * found.span
    if later.any():
        logs[later] = found.motion.run(found.logs, found.time, times[later]).states
    return logs[:, : found.motion.dynamics.populations]


def _counts(densities: np.ndarray, size: float) -> np.ndarray:
    counts = np.floor(densities * size + 0.5)
    if (counts >= limits.COUNT).any():
        raise InputError(
            f"--settle: at size {size:g} the residents would number more than the limit of "
            f"{limits.COUNT - 1:,}. Lower --size."
        )
    return counts
