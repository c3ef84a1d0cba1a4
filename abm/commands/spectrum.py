"""`spectrum`: the power spectrum of fluctuations, beside the linear noise approximation's."""

from __future__ import annotations

import cmath
import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.commands.shared.mean_field import attempt
from abm.commands.shared.request import Answer, Settings
from abm.commands.shared.study import Depth, Experiment, Study
from abm.engines.rehearsal.schedule import sampling_times
from abm.errors import InputError
from abm.execution.statistics import mean_and_sd
from abm.execution.summaries.periodograms import Periodograms, cross_at, highest_peak, window_length
from abm.model.lives import unlike
from abm.results.kinds import SpectrumResult
from abm.scenario.catalogue import PathLike, ScenarioLike
from abm.scenario.scenario import Scenario, spec_of
from abm.theory.prediction import Prediction

if TYPE_CHECKING:
    from abm.theory.stochastic.power_spectra import Fluctuations

_REPLICATES, _SKIPPED_SHARE, _FEWEST_SAMPLES = 100, 0.2, 16
_TREND, _WANDER, _SWELL = 0.05, 0.25, 0.4  # shares of the variance
_ERRORS = 4
_FOLDED = 0.4  # of the mean power, in the top quarter of the frequencies
_MEMORIES = 10  # a shorter window lowers a peak by over a tenth


def spectrum(
    scenario: ScenarioLike,
    *,
    skip: float | None = None,
    preset: str | None = None,
    set: Settings | None = None,
    vary: Settings | None = None,
    size: float | None = None,
    until: float | None = None,
    points: int | None = None,
    method: str | None = None,
    accuracy: float | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    theory: bool | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    executor: Any = None,
    out: PathLike | None = None,
    figure: PathLike | None = None,
    force: bool = False,
) -> SpectrumResult:
    """Each density's power spectrum, with its period and its lag behind the first population.

    Frequency is in cycles per unit of time. Power is one-sided, and integrates to the variance.
    """
    experiment = Experiment("spectrum", locals())
    experiment.record(replicates=replicates or _REPLICATES)
    return experiment.run(partial(_Spectra, experiment))


def _lag(cross: complex) -> float | None:
    """As a share of a period. Rounding must not make a whole one of none."""
    return round(cmath.phase(cross) / math.tau, 12) % 1 if cross else None


class _Spectra(Periodograms, Study):
    def __init__(self, experiment: Experiment, scenario: Scenario) -> None:
        self.spec = spec = spec_of(scenario)
        skipped = experiment.options.get("skip", _SKIPPED_SHARE * (spec.until - spec.start))
        self.skip = spec.start + skipped
        if self.skip >= spec.until:
            raise InputError(
                f"--skip: {skipped:g} leaves nothing of a run that ends at t = {spec.until:g}. "
                "Lower it, or raise --until."
            )
        times = sampling_times(spec)
        times = times[times >= self.skip - 1e-9 * spec.duration / spec.points]
        if len(times) < _FEWEST_SAMPLES:
            raise InputError(
                f"a spectrum needs {_FEWEST_SAMPLES} sampling times from t = {self.skip:g} on, and "
                f"there are {len(times)}. Raise --points, or lower --skip."
            )
        if spec.times and np.ptp(np.diff(times)) > 1e-6 * (times[1] - times[0]):
            raise InputError(
                f"{spec.locate('run.times')}: a spectrum needs even spacing. Give --points instead."
            )
        job = experiment.job(spec, times=tuple(times.tolist()))
        super().__init__(job, experiment.options["replicates"])
        self.step, self.first = times[1] - times[0], int(self.expected.argmax())
        self.frequency = np.fft.rfftfreq(window_length(len(times)), self.step)

    def answer(self, depth: Depth) -> Answer:
        names, unknown = self.spec.names, np.full(self.cross.shape, np.nan)
        power, sd = (unknown, unknown) if self.power is None else mean_and_sd(self.power)
        prediction = attempt("The spectrum", self._predict) if depth.slow else Prediction(None)
        theory = prediction.value
        expected = theory.sampled(self.frequency, self.step) if theory else unknown
        peaks = theory.peaks() if theory else [None] * len(names)
        rows = [self._row(index, power, theory, peak) for index, peak in enumerate(peaks)]
        data = {
            "frequency": self.frequency,
            "populations": {
                name: {"power": power[:, index], "theory": expected[:, index], **rows[index]}
                for index, name in enumerate(names)
            },
            "skip": self.skip,
            "replicates": self.done,
            "used": self.used,
            "events": self.events,
        }
        tables: dict[str, Any] = {
            "summary": [
                {"population": name} | {k: math.nan if v is None else v for k, v in row.items()}
                for name, row in zip(names, rows, strict=True)
            ],
            "spectra": {
                "frequency": self.frequency.repeat(len(names)),
                "population": np.tile(names, len(self.frequency)),
                "power": power.ravel(),
                "error": sd.ravel() / math.sqrt(self.used or 1),
                "theory": expected.ravel(),
            },
        }
        notes = [prediction.note, depth.excuse, self._blurring(theory)]
        faint = [row["period"] is None and row["period_theory"] is not None for row in rows]
        if self.used and any(faint):
            notes.append(f"No peak of {self._named(faint)} stands out in the simulated spectrum.")
        doubts = [*self._left_out(), *self._drifting(), *self._folding(power, peaks)]
        return Answer(data, tables, notes, doubts + self.doubts())

    def _predict(self) -> Prediction[Fluctuations]:
        from abm.theory.stochastic.power_spectra import fluctuations

        if reason := unlike(self.spec):
            return Prediction(None, f"There is no linear-noise spectrum {reason}.")
        return fluctuations(self.spec, self.skip)

    def _row(
        self, index: int, power: np.ndarray, theory: Fluctuations | None, peak: float | None
    ) -> dict[str, float | None]:
        period = lag = None
        aliased = peak is not None and peak > self.frequency[-1]
        if not aliased and (found := highest_peak(power[:, index], self.used)):
            period = 1 / (found[0] * self.frequency[1])
            powers = power[:, [self.first, index]].T
            lag = _lag(cross_at(self.cross[:, index] / self.used, powers, *found, self.used))
        return {
            "period": period,
            "period_theory": 1 / peak if peak else None,
            "lag": lag,
            "lag_theory": _lag(theory.cross(peak)[self.first, index]) if theory and peak else None,
            "variance": None if self.course is None else mean_and_sd(self.course)[0][0, index],
            "variance_theory": theory.variances[index] if theory else None,
        }

    def _named(self, marked: Any) -> str:
        return ", ".join(self.spec.names[index] for index in np.flatnonzero(marked))

    def _left_out(self) -> list[str]:
        if self.used == self.done:
            return []
        causes = [
            f"{name} died out in {count:,}"
            for name, count in zip(self.spec.names, self.lost, strict=True)
            if count
        ] + [f"{self.capped:,} stopped at the cap"] * bool(self.capped)
        left = (
            f"The spectrum is of the other {self.used:,}, which may not be typical."
            if self.used
            else "None is left, so there is no spectrum."
        )
        fixes = ["raise --size, or start without those who cannot last"] * bool(self.lost.any())
        fixes += ["raise run.cap"] * bool(self.capped)
        return [
            f"Of {self.done:,} replicates, {', '.join(causes)}. {left} "
            f"Shorten --until, or {', or '.join(fixes)}."
        ]

    def _drifting(self) -> list[str]:
        """A spectrum means little unless both halves of the run look alike."""
        if self.course is None:
            return []
        (variance, shift, swell), sds = mean_and_sd(self.course)
        _, shift_sd, swell_sd = np.nan_to_num(sds)
        # Few replicates cannot show a slight change, but a gross one shows in any.
        sure = _ERRORS / math.sqrt(self.used) if self.used > _ERRORS else None
        drifts = (shift**2 + shift_sd**2) / 4 > _WANDER * variance
        swells = np.abs(swell) > 3 * _SWELL * variance
        if sure:
            drifts |= (shift**2 / 4 > _TREND * variance) & (np.abs(shift) > sure * shift_sd)
            swells = np.abs(swell) > np.maximum(_SWELL * variance, sure * swell_sd)
        changes = [f"the level of {self._named(drifts)} drifts"] * bool(drifts.any())
        changes += [f"the swings of {self._named(swells)} change in size"] * bool(swells.any())
        return [
            f"The run is not stationary after t = {self.skip:g}: {', and '.join(changes)}. The "
            "spectrum includes that change. If it is a transient, raise --skip and --until."
        ] * bool(changes)

    def _folding(self, power: np.ndarray, peaks: list[float | None]) -> list[str]:
        """Power beyond half the sampling frequency shows at lower ones."""
        if unseen := [peak for peak in peaks if peak and peak > self.frequency[-1]]:
            span = self.spec.until - self.spec.start
            return [
                f"Samples {self.step:.3g} apart cannot show the period of {1 / max(unseen):.3g} "
                "that theory gives: it is aliased, and the simulated period is left out. Raise "
                f"--points to {math.ceil(8 * max(unseen) * span) + 1:,}."
            ]
        folded = power[-len(power) // 4 :].mean(axis=0) > _FOLDED * power.mean(axis=0)
        return [
            f"Much of the power of {self._named(folded)} is at the highest frequencies that "
            f"samples {self.step:.3g} apart can show, so faster ones are aliased into the spectrum "
            "(and into its theory). Raise --points."
        ] * bool(folded.any())

    def _blurring(self, theory: Fluctuations | None) -> str:
        window = 1 / self.frequency[1]
        if theory is None or window >= _MEMORIES * theory.memory:
            return ""
        return (
            f"Fluctuations last about {theory.memory:.3g} units of time, so windows of "
            f"{window:.3g} blur the simulated spectrum. Raise --until and --points."
        )
