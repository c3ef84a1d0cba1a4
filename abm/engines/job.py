"""What every stochastic engine is asked, and what it answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from abm.model.resolve import TraitKey
from abm.model.spec import Spec

RUNNING, UNTIL, CAP, INVALID, WATCHED = range(5)
"""Why a replicate stopped: WATCHED + k for the k-th watch. RUNNING is left by a cancelled run."""


@dataclass(frozen=True)
class Watch:
    """From `after` on, stop once these populations total at most `low` or at least `high`."""

    members: tuple[int, ...]
    low: float = -1.0
    high: float = np.inf
    after: float = 0.0


@dataclass(frozen=True)
class Job:
    """Everything but the replicate's number that decides its course. It can be pickled.

    States are recorded at `times`, which may be empty. Of watches met at once, the first counts.
    Another `family` gives independent streams from the same seed. `accuracy` is the tau-leap's,
    and `lives` asks the individual engine for its life table. Each replicate draws one row of
    `founders` evenly, whose counts replace the populations' declared ones unless they are NaN.
    """

    spec: Spec
    seed: int
    method: str = "exact"
    times: tuple[float, ...] = ()
    watches: tuple[Watch, ...] = ()
    family: tuple[int, ...] = ()
    accuracy: float | None = None
    lives: bool = False
    founders: np.ndarray | None = field(default=None, compare=False)


@dataclass
class Batch:
    """Consecutive replicates from `first` on, one per row.

    A state is the populations' counts, then any lagging traits. `samples` is indexed by replicate,
    time and state, and is NaN after a stop. `traits` has the population's mean of each trait that
    is not constant, by replicate and time, NaN where nobody is alive. `several` marks replicates
    whose best responses had more than one equilibrium. `extras` holds an engine's further output.
    """

    first: int
    time: np.ndarray
    state: np.ndarray
    stop: np.ndarray
    events: np.ndarray
    several: np.ndarray
    samples: np.ndarray
    traits: Mapping[TraitKey, np.ndarray] = field(default_factory=dict)
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)


CANCELLED, DONE, EVENTS = range(3)


def new_control() -> np.ndarray:
    """How another thread follows and stops a running engine.

    Set [CANCELLED] to 1 to have it return soon. It keeps [DONE] at the replicates finished,
    counting each unfinished one by its share of the run's time, and [EVENTS] at the events.
    """
    return np.zeros(3)
