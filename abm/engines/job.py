"""What every stochastic engine is asked, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from abm.model.changes.callbacks import StopCondition
from abm.model.history import evolving
from abm.model.process import Process, build_process
from abm.model.space.template import build_template
from abm.model.space.written_out import scattered
from abm.model.spec import Spec

RUNNING, UNTIL, INVALID, CAP, STOPPED = range(5)
"""Why a replicate stopped: STOPPED + k for the job's k-th stop condition. RUNNING is left by a
cancelled run."""


@dataclass(frozen=True)
class Job:
    """Everything but the replicate's number that decides its course. It can be pickled.

    Samples are taken at `times`, which may be empty. Of `stops` met at once, the first counts.
    Another `family` gives independent streams from the same seed. `accuracy` is the tau-leap's,
    and `lives` asks the individual engine for its life table. Each replicate draws one row of
    `founders` evenly, whose counts replace the populations' declared ones unless they are NaN.
    With `whole_state`, a sample is a state that a replicate can go on from. With `common_weather`,
    the family has no say in a random environment. So many of the first replicates give their own
    `distributions` of traits.

    In space, counts are totals over sites. At the samples numbered in `mapped`, the engine adds two
    extras by sample, population and site: "site_sums", the counts summed over its replicates, and
    "map", those of replicate 0 if it is among them, NaN after its stop.
    """

    spec: Spec
    seed: int
    method: str = "exact"
    times: tuple[float, ...] = ()
    stops: tuple[StopCondition, ...] = ()
    family: tuple[int, ...] = ()
    accuracy: float | None = None
    lives: bool = False
    founders: np.ndarray | None = field(default=None, compare=False)
    whole_state: bool = False
    mapped: tuple[int, ...] = ()
    common_weather: bool = False
    distributions: int = 0

    @property
    def process(self) -> Process:
        drawn = self.founders is not None or bool(scattered(self.spec))
        return _process(self.spec, self.stops, drawn, self.whole_state)

    def starting_counts(self) -> np.ndarray:
        """A row for each way to start."""
        declared = np.array([[each.start.count for each in self.spec.populations]], float)
        drawn = declared if self.founders is None else self.founders
        return np.where(np.isnan(drawn), declared, drawn)


@lru_cache(maxsize=32)
def _process(
    spec: Spec, stops: tuple[StopCondition, ...], drawn_founders: bool, whole_state: bool
) -> Process:
    varying = frozenset(evolving(spec))
    if spec.space:
        process = build_template(spec, varying).process
    else:
        process = build_process(spec, varying, drawn_founders)
    return replace(process, whole_state=whole_state).stopping(stops, spec.cap)


class Start(NamedTuple):
    """Times and states, a row for each replicate, to go on from instead of the scenario's start."""

    time: np.ndarray
    state: np.ndarray


class Batch(NamedTuple):
    """Consecutive replicates from `first` on, one per row.

    `state` has the process's variables at the `time` of the `stop`. `several` marks replicates
    whose best responses had more than one equilibrium. `samples` is by replicate, time and
    observable, and is NaN after a stop. `traits` has those of them that are a population's mean of
    a trait, or under its name a measure, and `extras` an engine's further output.
    """

    first: int
    state: np.ndarray
    time: np.ndarray
    stop: np.ndarray
    events: np.ndarray
    several: np.ndarray
    samples: np.ndarray
    traits: Mapping[Any, np.ndarray]
    extras: Mapping[str, np.ndarray]


CANCELLED, DONE = range(2)


def new_control() -> np.ndarray:
    """How another thread follows and stops a running engine.

    Set [CANCELLED] to 1 to have it return soon. It keeps [DONE] at the replicates finished,
    counting each unfinished one by its share of the run's time.
    """
    return np.zeros(2)
