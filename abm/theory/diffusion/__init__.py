"""The chance that nearly neutral mutants fix, or reach a target, at any size.

The process is reduced to a diffusion along its line of equilibria. Each thing that this neglects is
tried for size, and if together they could matter there is no value.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv

from abm.engines.rehearsal.schedule import UnforeseenError
from abm.model.spec import Spec
from abm.theory.diffusion.landing import Landing, entry, land, starting_place
from abm.theory.diffusion.line import NoLineError, Reduced
from abm.theory.diffusion.off_line import reaching
from abm.theory.diffusion.walk import Walk
from abm.theory.prediction import Prediction

_MOST_POPULATIONS = 40
_MOST_ERROR, _MOST_LATE = 0.1, 0.02
_MOST_BIAS = 0.25  # over one event: the log of the odds of a step up
_QUANTILES = (np.arange(200) + 0.5) / 200


def fixation(
    spec: Spec, mutants: Sequence[int], rest: Sequence[int], target: int | None
) -> Prediction[float]:
    """The chance that the mutants number `target`, or without one replace the `rest`."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # solvers' failures are reported here
            return _fixation(spec, [*mutants], [*rest], target)
    except (NoLineError, UnforeseenError) as reason:
        return Prediction(None, f"There is no diffusion approximation: {reason}.")


def _fixation(
    spec: Spec, mutants: list[int], rest: list[int], target: int | None
) -> Prediction[float]:
    if len(spec.populations) > _MOST_POPULATIONS:
        raise NoLineError(f"it is limited to {_MOST_POPULATIONS} populations")
    chain, state, last = entry(spec, mutants)
    landing = land(chain, state, mutants, rest, target)
    reduced = landing.line.reduce(landing.point)
    if max(each.state @ landing.line.counted for each in reduced.points) > spec.cap:
        raise NoLineError("replicates would stop at the cap")
    found = _Approximation(landing, reduced)
    chance, errors = found.best()
    error = sum(errors.values())
    if not error <= _MOST_ERROR:
        raise NoLineError(
            next(why for why in errors if not errors[why] < _MOST_ERROR / len(errors))
        )
    late = found.walk.late(found.start, reduced.variance, last.end - last.start)
    if not late <= _MOST_LATE:
        raise NoLineError(
            f"the run is too short. With no limit on time the chance is {chance:.4g}, but "
            f"{100 * late:.0f}% of that comes after t = {spec.until:g}. Raise --until"
        )
    return Prediction(
        min(chance, 1.0),
        "From a diffusion along the line of equilibria, with the drift that noise makes. What it "
        f"neglects is estimated at {max(100 * (error + late), 0.1):.2g}% of the value.",
    )


class _Approximation:
    """Errors are shares of the chance. They are estimates, not bounds."""

    def __init__(self, landing: Landing, reduced: Reduced) -> None:
        self.line, self.path, self.reduced = landing.line, landing.path, reduced
        self.start = starting_place(landing, reduced)
        self.walk = Walk(reduced.places, 2 * reduced.drift / reduced.variance)
        self.chance = float(self.walk.chance(self.start))
        self.recovery = np.array([np.abs(each.fast).min(initial=np.inf) for each in reduced.points])
        self.slowness = np.abs([each.slow for each in reduced.points]) / self.recovery
        # The species as a whole, then each other population.
        species = self.line.mutants | self.line.rest
        others = self.line.counted & ~species
        self.groups = np.vstack([species, np.diag(others)[others]])

    def best(self) -> tuple[float, dict[str, float]]:
        """The chance, and its errors by their reasons."""
        reduced, bias, chance = self.reduced, self.walk.bias, self.chance
        sizes = np.array([each.state for each in reduced.points]) @ self.groups.T
        variances = np.einsum("gi,nij,gj->ng", self.groups, reduced.covariance, self.groups)
        fluctuation = max((variances / sizes**2).max(), 1e-300)
        # The return to the line is not instant. For a target that can be allowed for.
        delay, touch = self._with_bias(np.abs(bias) * self.slowness), self._touch()
        if self.line.target and not delay + touch < _MOST_ERROR / 100:
            finer, error = reaching(self.line, reduced, self.path[0], self.start)
            error += self._effect(finer) * math.sqrt(fluctuation) / 2
            if error < delay + touch:
                chance, delay, touch = finer, error, 0.0
        third, fourth = reduced.cumulants.T / reduced.variance
        jumps = self._with_bias(bias**2 * (third / 3 - bias * fourth / 12))
        if np.interp(self.start, reduced.places, np.abs(bias) * np.sqrt(fourth)) > _MOST_BIAS:
            jumps = math.inf
        kinks = self._with_bias(2 * (reduced.coarse_drift - reduced.drift) / reduced.variance)
        tries = np.nan_to_num(self.recovery, posinf=0).max() / reduced.variance.max()
        dying_out = tries * math.exp(-0.5 / fluctuation)
        # Noise makes drift at the next order too. The factor is from trials on master equations.
        induced = reduced.drift - [each.speed for each in reduced.points]
        small = fluctuation + self._with_bias(6 * fluctuation * 2 * induced / reduced.variance)
        return chance, {
            "selection is too strong": delay + jumps,
            "some populations are too small beside their fluctuations": small + dying_out,
            "the rates have a kink or a switch near the line of equilibria": kinks,
            "fluctuations about the line of equilibria, not drift, reach the target": touch,
            "too much is decided on the way to the line of equilibria": self._scatter(),
        }

    def _effect(self, chance: float | np.ndarray) -> float:
        return float(abs(np.log(np.divide(chance, self.chance))))

    def _with_bias(self, change: np.ndarray) -> float:
        return self._effect(Walk(self.walk.places, self.walk.bias + change).chance(self.start))

    def _touch(self) -> float:
        """Fluctuations about the line touch a target before the place gets there."""
        line, reduced = self.line, self.reduced
        if not line.target:
            return 0.0
        about = abs(line.mutants @ reduced.covariance[-1] @ line.mutants) / line.target**2
        shift = about / math.sqrt(about + reduced.variance[-1] / self.recovery[-1] + 1e-300)
        return float(-np.log(self.walk.chance(1 - shift)))

    def _scatter(self) -> float:
        """Few founders that multiply on the way to the line land apart, as in a Yule process."""
        mutants = self.line.mutants
        counts = self.path @ np.vstack([mutants, self.groups & ~mutants]).T
        least = np.where(counts.cumsum(axis=0) >= 1, counts, np.inf).min(axis=0)
        variances = np.nan_to_num(np.abs(1 / least - 1 / counts[-1]), posinf=0)
        draws = gammaincinv(0.5 / max(variances[0], 1e-9), _QUANTILES)
        spread = self._effect(self.walk.chance(self.start * draws / draws.mean()).mean())
        moved = self.start - self.line.place(self.path[0])
        slip = moved * np.interp(self.start, self.walk.places, self.slowness)
        return spread + variances[1:].sum() + self._effect(self.walk.chance(self.start + slip))
