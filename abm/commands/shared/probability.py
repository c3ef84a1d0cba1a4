"""What `invade` and `extinction` share: the chance that replicates end in a certain way."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.commands.shared.mean_field import attempt
from abm.commands.shared.request import Answer
from abm.commands.shared.study import Experiment, Runner, Study
from abm.engines.job import STOPPED, Batch, Job
from abm.engines.schedule import foreseen
from abm.errors import InputError
from abm.execution.checkpoints import Tally
from abm.execution.ensemble import Ensemble, counters
from abm.execution.statistics import proportion_interval
from abm.execution.workers import Chunk, Work
from abm.model.history import evolving
from abm.model.spec import Spec
from abm.problems import shown, suggestion
from abm.theory.prediction import Prediction

if TYPE_CHECKING:
    from abm.execution.splitting.estimate import Estimate

_FIRST_ROUND, _MOST_GROWTH, _MARGIN = 1000, 8, 1.05
_MOST_IN_VAIN, _MOST_REPLICATES = 10**6, 10**10
_BRANCHING_SLACK = 5


def choose_replicates(experiment: Experiment, usual: int) -> None:
    """With `precision` they are the first round's. Splitting chooses its own."""
    options = experiment.options
    if not options["rare"]:
        options.setdefault("replicates", _FIRST_ROUND if "precision" in options else usual)
    elif experiment.method == "agents":
        raise InputError(
            "--rare restarts replicates from their counts, which the method agents cannot do. "
            "Use exact or tau, without mutation."
        )


def tally_outcomes(batch: Batch, job: Job) -> Tally:
    stops = np.bincount(batch.stop, minlength=STOPPED + len(job.stops))
    return {"counters": counters(batch), "watched": stops[STOPPED:]}


class ProbabilityStudy(Ensemble, Study):
    """By plain replicates, or with `rare` by multilevel splitting, which leaves `split`.

    `watched` counts the replicates that each watch stopped. Those in `which` are successes.
    """

    chunk_factor = 32  # lengths differ, and lanes stand idle while a chunk's longest ones end

    def __init__(self, job: Job, which: Sequence[int], options: dict[str, Any]) -> None:
        super().__init__(job, options.get("replicates", 0))
        self.spec, self.which = job.spec, [*which]
        self.precision, self.rare = options.get("precision"), options["rare"]
        self.split: Estimate | None = None
        self.watched = np.zeros(len(job.stops), np.int64)

    @property
    def ensembles(self) -> Sequence[Ensemble]:
        return () if self.rare else (self,)

    def prepare(self, runner: Runner, name: str) -> None:
        from abm.execution.splitting.estimate import split

        names = (f"{name}-{number}" for number in itertools.count())

        def outcomes(tasks: Sequence[Work]) -> list[Any]:
            chunks = [Chunk(work, 1, next(names)) for work in tasks]
            with contextlib.closing(runner(chunks, len(chunks))) as finished:
                return [outcome for _, outcome in finished]

        self.split = split(self.job, self.which, self.wanted or None, self.precision, outcomes)

    def absorb(self, tally: Tally) -> None:
        super().absorb(tally)
        self.watched += tally["watched"]

    @property
    def successes(self) -> int:
        return int(self.watched[self.which].sum())

    @property
    def undecided(self) -> int:
        return self.capped

    @property
    def interval(self) -> list[float]:
        return proportion_interval(self.successes, self.done, self.undecided)

    def review(self) -> None:
        if self.precision is None or (self.done >= _MOST_IN_VAIN and not self.successes):
            return
        low, high = proportion_interval(self.successes, self.done)
        sampling = (high - low) / 2
        gap = (self.interval[1] - high) / 2
        # No number of replicates closes the gap that the undecided leave.
        allowed = max(self.precision * self.successes / self.done - gap, gap / 5)
        if sampling > allowed:
            growth = min(_MARGIN * (sampling / allowed) ** 2 if allowed else math.inf, _MOST_GROWTH)
            self.wanted = max(min(math.ceil(self.done * growth), _MOST_REPLICATES), self.done)

    def shortfall(self) -> list[str]:
        low, high = self.interval
        if (
            self.precision is None
            or (high - low) / 2 <= self.precision * self.successes / self.done
        ):
            return []
        why = ", since the undecided replicates keep the interval wide" * bool(self.undecided)
        return [f"The precision of {self.precision:g} was not reached{why}."]

    def suggestion(self, event: str) -> str:
        if self.successes or self.job.method == "agents":
            return ""
        return f"No replicate {event}. For a chance too small to see this way, try --rare."

    def split_answer(
        self, undecided: float, exact: float | None, branching: float | None = None
    ) -> Answer:
        """`undecided` is a chance. Counts mean nothing here, since each replicate has a weight.

        The estimate is checked against `exact`, or else against `branching` as a rough floor.
        """
        assert self.split is not None
        (low, high), faults = self.split.interval, [*self.split.faults]
        if exact is not None and not self.split.admits(exact, self.job.method):
            faults.append(f"the master equation gives {exact:.3g}")
            low = low if exact > low else 0.0
        elif exact is None and branching and branching > _BRANCHING_SLACK * (high + undecided):
            faults.append(f"the branching process gives {branching:.3g}")
        data = {
            "replicates": self.split.replicates,
            "undecided": None,
            "probability": self.split.probability,
            "interval": [low, 1.0 if faults else min(high + undecided, 1.0)],
            "reliable": not faults,
            "repeats": self.split.repeats,
        }
        doubts = []
        if faults:
            doubts.append(
                "--rare: the estimate is unreliable, so the interval's upper limit is 1: "
                f"{'; '.join(faults)}. Raise --replicates, or use plain replicates or theory."
            )
        if undecided > 0.01 * high:
            doubts.append(
                f"With a chance of about {undecided:.2g} a replicate stops undecided, which widens "
                "the interval's upper limit. Raise --until or run.cap to decide it."
            )
        return Answer(data, {}, [*self.split.notes], doubts)

    def predictions(
        self, wanted: dict[str, tuple[bool, Callable[[], Prediction[Any]]]]
    ) -> tuple[dict[str, Any], list[str]]:
        """Values and notes, from whether to work out each value and how."""
        if evolving(self.spec):
            return dict.fromkeys(wanted), ["There are no theory values where traits mutate."]
        found = {
            name: attempt("It", predict) if worthwhile else Prediction(None)
            for name, (worthwhile, predict) in wanted.items()
        }
        notes: dict[str, list[str]] = {}
        for name, prediction in found.items():
            if prediction.note:
                notes.setdefault(prediction.note, []).append(name.replace("_", " "))
        return {name: prediction.value for name, prediction in found.items()}, [
            f"Theory ({', '.join(names)}): {note}" for note, names in notes.items()
        ]


def groups(spec: Spec, option: str, names: Iterable[Any]) -> dict[str, list[int]]:
    """The populations that each name stands for."""
    found = {}
    for name in names:
        if not isinstance(name, str) or not (members := spec.members(name)):
            known = dict.fromkeys([*spec.names, *spec.species])
            raise InputError(
                f"--{option}: there is no population or species {shown(name)}. "
                + suggestion(str(name), known)
            )
        found[name] = members
    return found


def arrivals(spec: Spec, members: Sequence[int]) -> dict[float, int]:
    """The times at which entries and interventions bring any of these populations, and how many."""
    found = {}
    for time_interval in foreseen(spec):
        brought = np.zeros(len(spec.populations))
        time_interval.apply(brought)
        if count := int(brought[[*members]].sum()):
            found[time_interval.start] = count
    return found


def flat(data: dict[str, Any]) -> dict[str, Any]:
    """A command's JSON as one row: intervals as two columns, and tables' keys with a prefix."""
    row: dict[str, Any] = {}
    for key, value in data.items():
        if key.endswith("interval"):
            stem = key.removesuffix("interval")
            row[f"{stem}low"], row[f"{stem}high"] = value or (None, None)
        elif isinstance(value, dict):
            row |= {f"{key}_{name}": each for name, each in value.items()}
        elif not isinstance(value, list | np.ndarray):
            row[key] = value
    return {key: math.nan if value is None else value for key, value in row.items()}
