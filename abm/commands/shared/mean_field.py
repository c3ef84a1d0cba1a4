"""The mean field and theory beside a simulation. Their failure costs a note, never the run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.engines.job import Job
from abm.engines.rehearsal.schedule import UnforeseenError
from abm.engines.space import solved_written_out
from abm.execution.statistics import mean_and_sd
from abm.execution.summaries.environments import Limits
from abm.expressions.graph import evaluate
from abm.model.history import evolving
from abm.model.lives import timed_lives, unlike
from abm.model.spec import Spec
from abm.model.system import inputs, site_system
from abm.problems import printable
from abm.theory.prediction import SEVERAL_RESPONSES, Prediction

if TYPE_CHECKING:
    from abm.engines.ode import Trajectory

_AFFORDABLE_RESTARTS = 200_000  # a few minutes' work
_SITES_PER_RESTART = 4000  # that double its cost


def attempt(what: str, predict: Callable[[], Prediction[Any]]) -> Prediction[Any]:
    try:
        return predict()
    except UnforeseenError as reason:
        return Prediction(None, f"{what} is not worked out, because {reason}.")
    except Exception as error:  # whatever went wrong, hours of replicates may hang on this
        return Prediction(None, f"{what} could not be worked out: {printable(str(error), 600)}")


@dataclass
class MeanField:
    """`distribution` is of the evolving traits, by trait, time and bin.

    In a random environment, `path` is the mean of solutions whose sd is `spread`.
    """

    path: Trajectory | None = None
    distribution: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    spread: np.ndarray | None = None


def follows_weather(spec: Spec) -> bool:
    """Whether each replicate has a mean field of its own, which can be solved."""
    unfixed = not all(each.fixed for each in spec.interventions)
    return unfixed and not unlike(spec) and Job(spec, 0).process.random


def too_many_restarts(spec: Spec, solutions: int) -> str:
    """Why not to solve under so many weathers unasked: each site's own firing restarts them all."""
    if spec.space is None or solved_written_out(spec):
        return ""
    rates = [site_system(spec).read(e.rate) for e in spec.interventions if e.local and e.rate]
    rate = sum(evaluate([each for each in rates if each.uniform], inputs(spec)))
    restarts = rate * spec.sites * spec.duration
    if solutions * restarts * (1 + spec.sites / _SITES_PER_RESTART) <= _AFFORDABLE_RESTARTS:
        return ""
    return (
        f"The mean field is left out, as local interventions would restart it some {restarts:,.0f} "
        "times in each replicate's weather. Add --theory to solve it all the same."
    )


def mean_of(limits: Limits, replicates: int) -> MeanField:
    from abm.engines.ode import Trajectory

    if limits.failure or limits.moments is None:
        return MeanField(doubts=[f"The mean field could not be worked out: {limits.failure}"])
    spec, (mean, sd) = limits.job.spec, mean_and_sd(limits.moments)
    ended = limits.moments[0, :, 0] < limits.done  # a mean of the rest would be too low
    mean[ended] = sd[ended] = np.nan
    count, times = len(spec.populations), len(mean)
    with np.errstate(divide="ignore"):
        logs = np.log(mean[:, :count] / spec.total_size)
    traits, several = limits.mean_traits(mean), limits.several > 0
    path = Trajectory(logs, np.empty((times, 0)), traits, np.zeros(times, bool), [], several, [])
    if limits.measured is not None:
        means = np.where(ended[:, None], np.nan, mean_and_sd(limits.measured)[0])
        path = replace(path, measures=dict(zip(spec.measures, means.T, strict=True)))
    path = replace(path, sites=limits.site_means())
    note = f"The mean field and sd_environment are of the first {limits.done:,} replicates."
    doubts = [f"In at least one replicate's weather: {each}" for each in limits.notes]
    doubts += [SEVERAL_RESPONSES] * several
    notes = [note] * (limits.done < replicates)
    return MeanField(path, None, notes, doubts, sd[:, :count] / spec.total_size)


def solve_mean_field(
    spec: Spec, times: np.ndarray, mapped: tuple[int, ...] = (), weather: float | None = None
) -> MeanField:
    from abm.engines import ode

    if spec.space and unlike(spec):
        return MeanField(notes=[f"There is no mean field in space {unlike(spec)}."])
    try:
        if timed_lives(spec):
            from abm.engines import cohorts

            path, distribution, note = cohorts.solve(spec, times)
        elif evolving(spec):
            from abm.engines import trait_grid

            path, distribution, note = trait_grid.solve(spec, times)
        else:
            path, distribution, note = ode.solve(spec, times, weather, mapped), None, ""
    except UnforeseenError as reason:
        mutate = "individuals differ and " * bool(unlike(spec))
        return MeanField(notes=[f"There is no single mean field, because {mutate}{reason}."])
    doubts = [] if path is None else path.notes + [SEVERAL_RESPONSES] * path.several
    return MeanField(path, distribution, [note], doubts)


def try_mean_field(
    spec: Spec, times: np.ndarray, mapped: tuple[int, ...] = (), weather: float | None = None
) -> MeanField:
    found = attempt(
        "The mean field", lambda: Prediction(solve_mean_field(spec, times, mapped, weather))
    )
    return found.value or MeanField(doubts=[found.note])
