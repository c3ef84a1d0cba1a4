"""`invade`: the chance that mutants establish themselves."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abm.engines.job import WATCHED, Batch, Job
from abm.engines.simulate import simulate
from abm.errors import InputError
from abm.experiments import options as checks
from abm.experiments.chance import ChanceStudy, Effort, Fates, effort, flat, tally_fates
from abm.experiments.checkpoints import Tally
from abm.experiments.forecast import MeanField, try_mean_field
from abm.experiments.invasion_goal import ESTABLISHED, LOST, Goal, goal_of, mutants_of
from abm.experiments.request import Answer, Settings, ask
from abm.experiments.study import Depth, Plan
from abm.experiments.workers import Work, Workers
from abm.model.catalogue import PathLike, ScenarioLike
from abm.model.scenario import Scenario, spec_of
from abm.model.spec import Spec
from abm.results.result import Result
from abm.theory.prediction import Prediction

_REPLICATES = 10_000
_EXAMPLES, _EXAMPLE_TIMES, _EXAMPLE_VALUES = 500, 400, 2_000_000
_EVEN_TIMES = 400
_LIFETIME = 20.0


def invade(
    scenario: ScenarioLike,
    *,
    target: int | None = None,
    fixation: bool = False,
    mutant: str | list[str] | None = None,
    settle: bool = False,
    precision: float | None = None,
    rare: bool = False,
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
    force: bool = False,
) -> Result:
    """The chance that the mutants number `target`, or with `fixation` replace their species' rest.

    `settle` first puts the residents on their attractor. `precision` adds replicates until the
    interval's half-width is that share of `.probability`. `rare` uses multilevel splitting.
    """
    fixation, settle = checks.flag("fixation", fixation), checks.flag("settle", settle)
    if fixation and target is not None:
        raise InputError("give either --target or --fixation, not both.")
    target = None if target is None else checks.whole("target", target)
    named = None if mutant is None else checks.listed("mutant", mutant)
    request = ask(
        "invade", scenario, preset=preset, set=set, vary=vary, size=size, until=until, points=points
    )
    plan = Plan(request, method=method, accuracy=accuracy, seed=seed, theory=theory)
    plan.record(target=target, fixation=fixation, mutant=named, settle=settle)
    asked = effort(plan, replicates, precision, rare, _REPLICATES)

    def study(point: Scenario) -> _Invasion:
        mutants, notes = mutants_of(spec_of(point), named), []
        if settle:
            point, note = _settled(point, mutants)
            notes.append(note)
        goal = goal_of(spec_of(point), mutants, target, fixation)
        if target is None and not fixation:
            notes.append(f"No --target was given, so it is {goal.target:,} mutants.")
        return _Invasion(plan, spec_of(point), goal, asked, notes)

    return plan.carry_out(study, Workers(workers, scheduler, executor), out, force)


def _settled(scenario: Scenario, mutants: tuple[int, ...]) -> tuple[Scenario, str]:
    from abm.theory.attractor import settled

    spec = spec_of(scenario)
    densities, note = settled(spec, mutants)
    residents = [index for index in range(len(spec.names)) if index not in mutants]
    return scenario.set({f"{spec.names[i]}.density": densities[i] for i in residents}), note


def _example_times(spec: Spec, goal: Goal) -> np.ndarray:
    """Evenly spaced in the logarithm, since a fate may be settled early or late."""
    span = spec.until - goal.entry
    if span <= 0:
        return np.array([spec.until])
    later = goal.entry + np.geomspace(min(1e-4 * span, 0.05), span, _EXAMPLE_TIMES)
    return np.unique([goal.entry, *np.minimum(later, spec.until)])


def _tally(job: Job, first: int, count: int, examples: int, control: np.ndarray) -> Tally:
    """Only the first `examples` replicates are sampled at the job's times."""
    sampled = min(max(examples - first, 0), count)
    batches, tally = [], {}
    if sampled:
        batches.append(simulate(job, first, sampled, control=control))
        tally["examples"] = _mutant_courses(job, batches[0])
    if sampled < count:
        batches.append(
            simulate(replace(job, times=()), first + sampled, count - sampled, control=control)
        )
    parts = [tally_fates(batch, job) for batch in batches]
    return tally | {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}


def _mutant_courses(job: Job, batch: Batch) -> np.ndarray:
    """Rows of replicate, stop, time and mutants, each replicate's ending with its last state."""
    mutants = [*job.watches[LOST].members]
    counts = np.column_stack([batch.samples[..., mutants].sum(-1), batch.state[:, mutants].sum(-1)])
    times = np.column_stack([np.tile(job.times, (len(counts), 1)), batch.time])
    known = times < batch.time[:, None]
    known[:, -1] = True
    rows = np.nonzero(known)[0]
    return np.column_stack([batch.first + rows, batch.stop[rows], times[known], counts[known]])


class _Attempts(Fates):
    def __init__(self, job: Job, asked: Effort, examples: int) -> None:
        super().__init__(job, [ESTABLISHED], asked)
        self._examples = examples
        self.courses: list[np.ndarray] = []

    def work(self, first: int, count: int) -> Work:
        return partial(_tally, self.job, first, count, self._examples)

    def absorb(self, tally: Tally) -> None:
        super().absorb(tally)
        if "examples" in tally:
            self.courses.append(tally["examples"])

    def lifetime(self) -> float:
        return min(self.job.spec.until, self.job.watches[LOST].after + _LIFETIME)

    @property
    def undecided(self) -> int:
        return self.done - int(self.watched.sum())


class _Invasion(ChanceStudy):
    def __init__(self, plan: Plan, spec: Spec, goal: Goal, asked: Effort, notes: list[str]) -> None:
        self.goal, self.notes, self.drawn = goal, notes, not plan.request.vary
        # Sampling shapes a leap, and a sweep's point must equal the same run made alone.
        sampled = not asked.rare and (self.drawn or plan.method == "tau")
        times = tuple(_example_times(spec, goal).tolist()) if sampled else ()
        examples = min(_EXAMPLES, _EXAMPLE_VALUES // (_EXAMPLE_TIMES * len(spec.names))) * sampled
        job = plan.job(spec, times=times, watches=goal.watches)
        self.attempts = _Attempts(job, asked, examples)
        super().__init__(self.attempts, asked)

    def answer(self, depth: Depth) -> Answer:
        spec, goal = self.spec, self.goal
        times = np.union1d(
            _example_times(spec, goal), np.linspace(goal.entry, spec.until, _EVEN_TIMES)
        )
        field = try_mean_field(spec, times) if depth.slow else MeanField()
        with np.errstate(over="ignore", invalid="ignore"):
            counts = None if field.path is None else field.path.densities * spec.size
            predicted = _prediction(goal, times, counts)
        theory, theory_notes = self._theory(depth)
        found = self._split(self.split.undecided) if self.split else self._plain()
        notes, doubts = found.notes, found.doubts
        data = found.data | {
            "mutants": [spec.names[index] for index in goal.mutants],
            "introduced": goal.introduced,
            "target": goal.target,
            "theory": theory,
            "mean_field": predicted,
        }
        tables: dict[str, Any] = {"summary": [flat(data)]}
        if self.drawn and self.attempts.courses:
            tables["trajectories"] = partial(_course_table, self.attempts.courses)
        if self.drawn and counts is not None:
            tables["expected"] = {"time": times, "count": counts[:, [*goal.mutants]].sum(axis=1)}
        if goal.target is not None and goal.target <= goal.introduced:
            doubts.append(
                f"The target of {goal.target:,} is no more than the number introduced "
                f"({goal.introduced:,}). Raise --target, or introduce fewer."
            )
        notes = [*self.notes, *notes, *theory_notes, depth.excuse]
        # What the mean field does long after the goal is no reason to doubt the estimate.
        return Answer(data, tables, notes + field.notes + field.doubts, doubts)

    def _plain(self) -> Answer:
        attempts = self.attempts
        data = {
            "replicates": attempts.done,
            "established": attempts.successes,
            "lost": int(attempts.watched[LOST]),
            "undecided": attempts.undecided,
            "probability": attempts.successes / attempts.done,
            "interval": attempts.interval,
            "events": attempts.events,
        }
        doubts = attempts.shortfall() + attempts.doubts()
        for count, reason, remedy in (
            (attempts.undecided - attempts.capped, f"at t = {self.spec.until:g}", "--until"),
            (attempts.capped, f"at the cap of {self.spec.cap:,.0f} individuals", "run.cap"),
        ):
            if count:
                doubts.append(
                    f"Some replicates stopped undecided {reason}. They stay in the denominator "
                    f"and widen the interval's upper limit. Raise {remedy} to decide them."
                )
        return Answer(data, {}, [attempts.suggestion("reached the goal")], doubts)

    def _split(self, undecided: float) -> Answer:
        answer = self.split_answer(undecided)
        answer.data |= {"established": None, "lost": None}
        return answer

    def _theory(self, depth: Depth) -> tuple[dict[str, Any], list[str]]:
        spec, goal = self.spec, self.goal

        def fitness() -> Prediction[float]:
            from abm.theory import invasion

            return invasion.fitness(spec, goal.mutants)

        def branching() -> Prediction[float]:
            from abm.theory.branching import establishment

            return establishment(spec, goal.mutants)

        def exact() -> Prediction[float]:
            from abm.theory.master import stopping

            return stopping(spec, goal.watches, [ESTABLISHED])

        return self.predictions(
            {
                "fitness": (depth.quick, fitness),
                "branching": (depth.quick, branching),
                "exact": (depth.slow, exact),
            }
        )


def _prediction(goal: Goal, times: np.ndarray, counts: np.ndarray | None) -> dict[str, Any]:
    """Whether and when the mean field meets the goal, and the mutants' last share of their species.

    The mean field never quite loses anybody, so fixation is the rest falling below half of one.
    """
    if counts is None:
        return dict.fromkeys(("established", "time", "share"))
    mutants, rest = (counts[:, [*members]].sum(axis=1) for members in (goal.mutants, goal.rest))
    ahead = 0.5 - rest if goal.target is None else mutants - goal.target
    met = (ahead >= 0) & (mutants >= 0.5) & (times >= goal.watches[ESTABLISHED].after)
    total = mutants[-1] + rest[-1]
    share = float(mutants[-1] / total) if total > 0 and goal.rest else None
    if not met.any():
        return {"established": None if np.isnan(total) else False, "time": None, "share": share}
    step = slice(max(int(met.argmax()) - 1, 0), int(met.argmax()) + 1)
    crossed = ahead[step][0] < 0
    time = np.interp(0, ahead[step], times[step]) if crossed else times[step][-1]
    return {"established": True, "time": float(time), "share": share}


def _course_table(courses: list[np.ndarray]) -> dict[str, np.ndarray]:
    replicate, stop, time, count = np.concatenate(courses).T
    decided = [stop == WATCHED + ESTABLISHED, stop == WATCHED + LOST]
    fate = np.select(decided, ["established", "lost"], "undecided")
    return {"replicate": replicate.astype(np.int64), "fate": fate, "time": time, "count": count}
