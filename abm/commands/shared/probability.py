"""What `reach`, `invade` and `extinction` share: the chance and the time of each fate."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.commands.shared.mean_field import attempt
from abm.commands.shared.request import Answer
from abm.commands.shared.study import Depth, Experiment, Runner, Study
from abm.engines import space
from abm.engines.job import STOPPED, Batch, Job
from abm.engines.simulate import simulate
from abm.errors import InputError
from abm.execution.checkpoints import Tally
from abm.execution.ensemble import Ensemble, counters, require_room
from abm.execution.statistics import proportion_interval
from abm.execution.summaries.fates import Fates, Times, outcomes_table, tally_fates
from abm.execution.workers import Chunk, Work
from abm.expressions.graph import ONE
from abm.model.changes.callbacks import StopCondition
from abm.model.lives import unlike
from abm.model.measures import unmeasured
from abm.model.spec import Spec
from abm.problems import shown, suggestion
from abm.theory.prediction import Prediction

if TYPE_CHECKING:
    from abm.execution.splitting.estimate import Estimate
    from abm.theory.attractors.settling import Settling

_FIRST_ROUND, _MOST_GROWTH, _MARGIN = 1000, 8, 1.05
_MOST_IN_VAIN, _MOST_REPLICATES = 10**6, 10**10
_BRANCHING_SLACK = 5
_KEPT_ROWS, _KEPT_VALUES, _BYTES_PER_VALUE = 10**6, 2 * 10**7, 30
_STARTS_TRIED = 1000
_NO_TIMES = dict.fromkeys(("mean", "interval", "median"))

Wanted = dict[str, tuple[bool, Callable[[], Prediction[Any]]]]
"""For each value of theory: whether to work it out, and how."""


def choose_replicates(experiment: Experiment, usual: int) -> None:
    """With `precision` they are the first round's. Splitting chooses its own."""
    options = experiment.options
    if "phase" in options and not options["settle"]:
        raise InputError("--phase is a point on the residents' cycle. Add --settle.")
    if options["rare"] and options.get("keep"):
        raise InputError("--keep: --rare follows no replicate from start to end. Drop one of them.")
    if not options["rare"]:
        options.setdefault("replicates", _FIRST_ROUND if "precision" in options else usual)
    elif experiment.method == "agents":
        raise InputError(
            "--rare restarts replicates from their counts, which the method agents cannot do. "
            "Use exact or tau, without mutation, ages or delays."
        )


def settled(
    spec: Spec, mutants: Sequence[int], options: dict[str, Any]
) -> tuple[Spec, Settling | None]:
    """With the residents on their attractor, if that was asked for."""
    if not options["settle"]:
        return spec, None
    from abm.theory.attractors.settling import settle

    settling = settle(spec, mutants, options.get("phase"))
    return settling.spec(), settling


def tally_outcomes(batch: Batch, job: Job, timed: Fates, keep: int) -> Tally:
    stops = np.bincount(batch.stop, minlength=STOPPED + len(job.stops))
    tally = {"counters": counters(batch), "watched": stops[STOPPED:]}
    return tally | tally_fates(batch, job, timed, keep)


def _tally(job: Job, first: int, count: int, timed: Fates, keep: int, control: np.ndarray) -> Tally:
    return tally_outcomes(simulate(job, first, count, control=control), job, timed, keep)


def _kept(experiment: Experiment, spec: Spec) -> int:
    """How many replicates of each point go into the table of outcomes."""
    options, points, columns = experiment.options, len(experiment.points), len(spec.names) + 3
    if "keep" not in options:
        return max(min(_KEPT_ROWS, _KEPT_VALUES // columns) // points, 1)
    rows = points * min(options["keep"], options.get("replicates", 0))
    require_room(rows * columns * _BYTES_PER_VALUE, f"{rows:,} outcomes", "Lower --keep.")
    return options["keep"]


class ProbabilityStudy(Ensemble, Study):
    """By plain replicates, or with `rare` by multilevel splitting, which leaves `split`.

    Of the fates that are `timed`, the first is success, and `which` numbers its `stops`. `watched`
    counts the replicates that each of the stops ended.
    """

    chunk_factor = 32  # lengths differ, and lanes stand idle while a chunk's longest ones end

    def __init__(
        self,
        experiment: Experiment,
        spec: Spec,
        stops: tuple[StopCondition, ...],
        timed: Fates,
        untimed: Fates,
        settling: Settling | None = None,
        samples: tuple[float, ...] = (),
    ) -> None:
        options = experiment.options
        founders = settling.counts if settling and len(settling.counts) > 1 else None
        job = experiment.job(unmeasured(spec), times=samples, stops=stops, founders=founders)
        super().__init__(job, options.get("replicates", 0))
        self.spec, self.settling = job.spec, settling
        self.timed, self.fates = timed, {**timed, **untimed}
        self.which = [stop - STOPPED for stop in next(iter(timed.values()))]
        self.precision, self.rare = options.get("precision"), options["rare"]
        self.split: Estimate | None = None
        self.watched = np.zeros(len(stops), np.int64)
        self.times = {fate: Times(spec.start) for fate in timed}
        self.keep, self.ends = _kept(experiment, spec), list[Tally]()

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

        job = self.job
        if job.spec.space and (reason := space.obstacle(job.spec)):
            raise InputError(f"--rare: in space {reason}. Use plain replicates.")
        job = space.site_by_site(job) if job.spec.space else job
        effort, progress = self.wanted or None, self.spec.asked.get("--progress")
        self.split = split(job, self.which, effort, self.precision, outcomes, progress)

    def work(self, first: int, count: int) -> Work:
        return partial(_tally, self.job, first, count, self.timed, self.keep)

    def absorb(self, tally: Tally) -> None:
        super().absorb(tally)
        self.watched += tally["watched"]
        for fate, times in self.times.items():
            times.absorb(tally[f"{fate}_moments"], tally[f"{fate}_bins"])
        if "stop" in tally:
            self.ends.append({key: tally[key] for key in ("stop", "time", "counts")})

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

    def plain_answer(self, **counts: int) -> Answer:
        """With the `counts` of the command's own fates."""
        data = {
            "replicates": self.done,
            **counts,
            "undecided": self.undecided,
            "probability": self.successes / self.done,
            "interval": self.interval,
            "events": self.events,
            "times": {fate: times.summary() for fate, times in self.times.items()},
        }
        notes = [
            f"The interval for the mean time of those {fate} is unreliable, and may be too narrow: "
            f"{times.count:,} are few for so skewed a wait. Raise --replicates."
            for fate, times in self.times.items()
            if times.rough
        ]
        if self.keep < self.done:
            notes.append(
                f"The outcomes table has the first {self.keep:,} replicates (--keep sets how "
                f"many). The chance and the times are of all {self.done:,}."
            )
        names, none = self.spec.names, np.empty(0, np.int64)
        ends = self.ends or [
            {"stop": none, "time": np.empty(0), "counts": none.reshape(0, len(names))}
        ]
        tables = {"outcomes": partial(outcomes_table, names, self.fates, ends)}
        return self._with_settling(Answer(data, tables, notes, self.shortfall() + self.doubts()))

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
            "times": dict.fromkeys(self.times),
        }
        notes = [*self.split.notes, "Splitting gives no times, and no table of outcomes."]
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
        return self._with_settling(Answer(data, {}, notes, doubts))

    def _with_settling(self, answer: Answer) -> Answer:
        if self.settling:
            answer.notes[:0], answer.doubts[:0] = self.settling.notes, self.settling.doubts()
        return answer

    def shares_at_once(self) -> dict[str, float]:
        """Of the replicates that meet each timed fate at the very start."""
        if not self.rare:
            return {fate: times.at_once / self.done for fate, times in self.times.items()}
        job = replace(self.job, stops=(*self.job.stops, StopCondition(formula=ONE)))
        stop = simulate(job, 0, _STARTS_TRIED).stop
        return {fate: float(np.isin(stop, each).mean()) for fate, each in self.timed.items()}

    def by_master_equation(self, depth: Depth, name: str) -> Wanted:
        """The chance of success under that name, and "mean_time" given success."""

        @cache
        def both() -> tuple[Prediction[float], Prediction[float]]:
            from abm.theory.stochastic.master import first_passage

            return first_passage(self.spec, self.job.stops, self.which, self.job.founders)

        return {name: (depth.slow, lambda: both()[0]), "mean_time": (depth.slow, lambda: both()[1])}

    def predictions(self, wanted: Wanted) -> tuple[dict[str, Any], list[str]]:
        """The values, and notes on them."""
        if reason := unlike(self.spec):
            return dict.fromkeys(wanted), [f"There are no theory values {reason}."]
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


def flat(data: dict[str, Any]) -> dict[str, Any]:
    """A command's JSON as one row: intervals as two columns, and tables' keys with a prefix."""
    row: dict[str, Any] = {}
    for key, value in data.items():
        if key.endswith("interval"):
            stem = key.removesuffix("interval")
            row[f"{stem}low"], row[f"{stem}high"] = value or (None, None)
        elif key == "times":
            row |= flat({f"time_{fate}": each or _NO_TIMES for fate, each in value.items()})
        elif isinstance(value, dict):
            row |= {f"{key}_{name}": each for name, each in flat(value).items()}
        elif not isinstance(value, list | np.ndarray):
            row[key] = value
    return {key: math.nan if value is None else value for key, value in row.items()}
