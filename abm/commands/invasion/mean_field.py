"""What the mean field makes of an invasion."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from abm.commands.invasion.goal import ESTABLISHED, Goal
from abm.commands.shared.mean_field import too_many_restarts, try_mean_field
from abm.commands.shared.request import Answer
from abm.engines.job import Job
from abm.engines.simulate import weather
from abm.errors import SimulationError
from abm.model.spec import Spec

_UNKNOWN = dict.fromkeys(("established", "time", "share"))
_MOST_WEATHERS, _AFFORDABLE_STEPS, _MOST_VALUES = 1000, 12_000_000, 4_000_000
_FEW_WEATHERS = 15  # that are afforded without the compiled stepper
_CLOSER_TIMES = 200


class _Mean:
    """Of equally likely solutions."""

    def __init__(self, goal: Goal, times: np.ndarray) -> None:
        self._goal, self._times, self._mutants = goal, times, np.zeros(len(times))
        self.verdicts: list[dict[str, Any]] = []

    def add(self, densities: np.ndarray, size: float) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            counts = densities * size
            self.verdicts.append(_verdict(self._goal, self._times, counts))
            self._mutants += counts[:, [*self._goal.mutants]].sum(axis=1)

    def answer(self, notes: list[str], what: str) -> Answer:
        """With the table `expected`. `what` the solutions are is said if there are several."""
        met, when, shares = ([verdict[key] for verdict in self.verdicts] for key in _UNKNOWN)
        data = {
            "established": met[0] if len({*met}) == 1 else None,
            "time": np.mean([each for each in when if each is not None]) if any(met) else None,
            "share": None if None in shares else np.mean(shares),
        }
        if met[1:]:
            notes.append(
                f"The mean field's values are approximate: means over {len(met):,} {what}, of "
                f"which {met.count(True):,} meet the goal."
            )
        expected = {"time": self._times, "count": self._mutants / len(met)}
        return Answer(data, {"expected": expected}, notes)


def mean_field_of(starts: Sequence[Spec], goal: Goal, times: np.ndarray) -> Answer:
    """The mean over equally likely starts."""
    notes: list[str] = []
    mean = _Mean(goal, times)
    for spec in starts:
        field = try_mean_field(spec, times)
        # What the mean field does long after the goal is no reason to doubt the estimate.
        notes = notes or [*filter(None, field.notes + field.doubts)]
        if field.path is None:
            return Answer({**_UNKNOWN}, {}, field.notes + field.doubts)
        with np.errstate(over="ignore"):
            mean.add(field.path.densities, spec.total_size)
            _look_closer(mean.verdicts[-1], spec, goal, times, field.path.densities)
    return mean.answer(notes, "evenly spaced starts") if starts else Answer({**_UNKNOWN}, {})


def _look_closer(
    verdict: dict[str, Any], spec: Spec, goal: Goal, times: np.ndarray, densities: np.ndarray
) -> None:
    """Mend the time where the mutants pass far beyond their target between two samples."""
    if goal.target is None or not verdict["established"]:
        return
    mutants = densities[:, [*goal.mutants]].sum(axis=1) * spec.total_size
    after = int(((mutants >= goal.target) & (times >= verdict["time"])).argmax())
    if after and mutants[after] > 2 * goal.target > 2 * mutants[after - 1]:
        closer = np.linspace(times[after - 1], times[after], _CLOSER_TIMES)
        if (path := try_mean_field(spec, closer).path) is not None:
            found = _verdict(goal, closer, path.densities * spec.total_size)["time"]
            verdict["time"] = verdict["time"] if found is None else found


def mean_over_weathers(
    starts: Sequence[Spec], goal: Goal, times: np.ndarray, job: Job, replicates: int, asked: bool
) -> Answer:
    """The mean of the first replicates' own solutions, as many as can be afforded."""
    from abm.engines.weather import solve_each

    weathers = weather(job, 0, min(replicates or _MOST_WEATHERS, _MOST_WEATHERS))
    if not asked and (reason := too_many_restarts(job.spec, min(len(weathers), _FEW_WEATHERS))):
        return Answer({**_UNKNOWN}, {}, [reason])
    mean, populations = _Mean(goal, times), len(job.spec.names)
    # Every start has its turn before the effort is spent, in batches that are small at first.
    most = max(_MOST_VALUES // (len(times) * populations * job.spec.sites), 1)
    notes: list[str] = []
    batch, effort = 1, 0
    while len(mean.verdicts) < len(weathers) and effort < _AFFORDABLE_STEPS:
        for spec in starts:
            if not len(own := weathers[len(mean.verdicts) :][:batch]):
                break
            try:
                found = solve_each(spec, tuple(times.tolist()), own)
            except SimulationError as error:
                return Answer(
                    {**_UNKNOWN}, {}, [f"The mean field could not be worked out: {error}"]
                )
            for each in found.samples:
                mean.add(each[:, :populations], spec.total_size)
            effort += int(found.effort.sum())
            notes = notes or [f"In at least one replicate's weather: {e}" for e in found.notes]
        batch = min(2 * batch, most, max(len(weathers) // (4 * len(starts)), 1))
    return mean.answer(notes, "replicates' weathers")


def _verdict(goal: Goal, times: np.ndarray, counts: np.ndarray) -> dict[str, Any]:
    """Whether and when the mean field meets the goal, and the mutants' last share of their species.

    The mean field never quite loses anybody, so fixation is the rest falling below half of one.
    """
    mutants, rest = (counts[:, [*members]].sum(axis=1) for members in (goal.mutants, goal.rest))
    ahead = 0.5 - rest if goal.target is None else mutants - goal.target
    met = (ahead >= 0) & (mutants >= 0.5) & (times >= goal.stops[ESTABLISHED].after)
    total = mutants[-1] + rest[-1]
    share = float(mutants[-1] / total) if total > 0 and goal.rest else None
    if not met.any():
        return {"established": None if np.isnan(total) else False, "time": None, "share": share}
    step = slice(max(int(met.argmax()) - 1, 0), int(met.argmax()) + 1)
    crossed = ahead[step][0] < 0
    time = np.interp(0, ahead[step], times[step]) if crossed else times[step][-1]
    return {"established": True, "time": float(time), "share": share}
