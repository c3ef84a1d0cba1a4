"""`extinction`: the chance that any of some populations is lost, and the time it takes."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from abm.commands.invasion.arrivals import arrivals
from abm.commands.shared.probability import (
    ProbabilityStudy,
    choose_replicates,
    flat,
    groups,
    tally_outcomes,
)
from abm.commands.shared.request import Answer, Settings
from abm.commands.shared.study import Depth, Experiment
from abm.engines.job import CAP, STOPPED, UNTIL, Job
from abm.engines.rehearsal.schedule import sampling_times
from abm.engines.simulate import simulate
from abm.execution.checkpoints import Tally
from abm.execution.ensemble import require_room
from abm.execution.statistics import proportion_interval
from abm.execution.summaries.fates import Fates
from abm.execution.workers import Work
from abm.model.changes.callbacks import StopCondition
from abm.model.spec import Spec
from abm.results.kinds import ExtinctionResult
from abm.scenario.catalogue import PathLike, ScenarioLike
from abm.scenario.scenario import spec_of
from abm.theory.prediction import Prediction

_REPLICATES = 1000
_STEPS_PER_DECADE = 60
_BYTES_PER_TIME = 300


def extinction(
    scenario: ScenarioLike,
    *,
    of: str | list[str] | None = None,
    precision: float | None = None,
    rare: bool = False,
    keep: int | None = None,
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
) -> ExtinctionResult:
    """The chance that any population or species in `of` is lost by `until`, and the mean time.

    "A+B" is lost when both are. By default every population that enters is watched. `.first` says
    which went first, and `.curve` is the survival curve.
    """
    experiment = Experiment("extinction", locals())
    choose_replicates(experiment, _REPLICATES)
    times = sum(spec_of(point).points for point in experiment.points)
    require_room(times * _BYTES_PER_TIME, f"survival at {times:,} times", "Lower --points.")
    return experiment.run(lambda point: _Extinction(experiment, spec_of(point)))


def _curve_times(spec: Spec) -> np.ndarray:
    """The sampling times, and early ones of every magnitude, since `until` may be any way off."""
    last = np.log10(spec.duration)
    early = np.arange(last, np.finfo(float).minexp * np.log10(2), -1 / _STEPS_PER_DECADE)
    return np.union1d(sampling_times(spec), [*(spec.start + 10 ** early[:0:-1]), spec.until])


def _tally(job: Job, first: int, count: int, timed: Fates, keep: int, control: np.ndarray) -> Tally:
    batch = simulate(job, first, count, control=control)
    lost = batch.stop >= STOPPED
    times = _curve_times(job.spec)
    place = np.searchsorted(times[:-1], batch.time)
    return tally_outcomes(batch, job, timed, keep) | {
        "lost_at": np.array(np.unique(place[lost], return_counts=True)),
        "capped_at": np.array(np.unique(place[batch.stop == CAP], return_counts=True)),
    }


def _members(spec: Spec, name: Any) -> list[int]:
    """Of a population or species, or of a sum of them such as "larva+adult"."""
    parts = [part.strip() for part in name.split("+")] if isinstance(name, str) else [name]
    return sorted({each for members in groups(spec, "of", parts).values() for each in members})


class _Extinction(ProbabilityStudy):
    """`ended` counts the replicates lost, and those capped, in the step up to each curve time."""

    def __init__(self, experiment: Experiment, spec: Spec) -> None:
        named = experiment.options.get("of")
        entering = [name for i, name in enumerate(spec.names) if arrivals(spec, [i])]
        self.groups = {name: _members(spec, name) for name in named or entering or spec.names}
        self.arrivals = {name: [*arrivals(spec, members)] for name, members in self.groups.items()}
        self.stops = tuple(
            StopCondition(tuple(members), low=0, after=min(self.arrivals[name], default=spec.start))
            for name, members in self.groups.items()
        )
        self.detailed = not experiment.vary
        lost = {"extinct": range(STOPPED, STOPPED + len(self.stops))}
        others = {"survived": [UNTIL], "undecided": [CAP]}
        super().__init__(experiment, spec, self.stops, lost, others)
        self.ended = np.zeros((2, 0), np.int64)

    def work(self, first: int, count: int) -> Work:
        return partial(_tally, self.job, first, count, self.timed, self.keep)

    def absorb(self, tally: Tally) -> None:
        if not self.done:
            self.ended = np.zeros((2, len(_curve_times(self.job.spec))), np.int64)
        super().absorb(tally)
        for row, name in zip(self.ended, ("lost_at", "capped_at"), strict=True):
            places, counts = tally[name]
            row[places] += counts

    def lifetime(self) -> float:
        return min(self.job.spec.duration, 100.0)

    def answer(self, depth: Depth) -> Answer:
        theory, theory_notes = self._theory(depth)
        answer = self._split(theory["probability"]) if self.split else self._plain()
        answer.data |= {"of": [*self.groups], "theory": theory}
        answer.tables = {"summary": [flat(answer.data)]} | answer.tables
        answer.notes += [*theory_notes, depth.excuse]
        answer.doubts += [
            f"{name} starts empty, so it counts as lost at t = {self.spec.start:g}. Give it a "
            "count, or watch a total, as in --of A+B."
            for name, times in self.arrivals.items()
            if not times
        ]
        answer.notes += [
            f"A replicate ends at the first loss of {name}, even if that comes before more are "
            f"brought at t = {times[-1]:g}."
            for name, times in self.arrivals.items()
            if len(times) > 1
        ]
        return answer

    def _plain(self) -> Answer:
        spec, answer = self.spec, self.plain_answer(extinct=self.successes)
        complete, waits = self.successes == self.done, answer.data["times"]["extinct"]
        times, ended = _curve_times(spec), self.ended.cumsum(axis=1)
        sampled = np.isin(times, sampling_times(spec))
        answer.data |= {
            "mean_time": waits["mean"] if complete else None,
            "mean_time_interval": waits["interval"] if complete else None,
            "first": dict(zip(self.groups, (self.watched / self.done).tolist(), strict=True)),
            "time": times[sampled],
            "survival": 1 - ended[0, sampled] / self.done,
        }
        changes = self.ended.any(axis=0) & self.detailed
        listed = sampled | changes | np.roll(changes, -1)
        answer.tables["curve"] = partial(_curve, times[listed], ended[:, listed], self.done)
        answer.notes.append(self.suggestion("lost anybody"))
        if not complete:
            answer.notes.append(
                "There is no mean time, since some replicates ended with nothing lost. "
                "Raise --until for one."
            )
        if self.capped:
            answer.doubts.append(
                f"Some replicates stopped undecided at the cap of {spec.cap:,.0f} individuals. "
                "They count as survivors, and widen the interval's upper limit."
            )
        return answer

    def _split(self, exact: float | None) -> Answer:
        assert self.split is not None
        answer = self.split_answer(self.split.capped, exact)
        answer.data |= dict.fromkeys(("extinct", "mean_time", "mean_time_interval"))
        answer.data["first"] = dict(zip(self.groups, self.split.by_condition, strict=True))
        return answer

    def _theory(self, depth: Depth) -> tuple[dict[str, Any], list[str]]:
        def probability() -> Prediction[float]:
            from abm.theory.stochastic.master import stopping

            return stopping(self.spec, self.stops, self.which)

        def mean_time() -> Prediction[float]:
            from abm.theory.stochastic import master

            return master.mean_time(self.spec, self.stops)

        wanted = {"probability": (depth.slow, probability), "mean_time": (depth.slow, mean_time)}
        return self.predictions(wanted)


def _curve(times: np.ndarray, ended: np.ndarray, replicates: int) -> dict[str, np.ndarray]:
    """The cap picks out the replicates least likely to die, so it is not censoring at random.

    They are therefore not spread over the rest, as Kaplan and Meier would, but widen the limits.
    """
    lost, capped = ended
    limits = [proportion_interval(each, replicates, more) for each, more in ended.T.tolist()]
    high, low = 1 - np.array(limits).T
    return {
        "time": times,
        "survival": 1 - lost / replicates,
        "low": low,
        "high": high,
        "at_risk": replicates - lost - capped,
    }
