"""`invade`: the chance that mutants establish themselves."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abm.commands.invasion.arrivals import unscheduled_sources
from abm.commands.invasion.goal import ESTABLISHED, LOST, Goal, goal_of, mutants_of
from abm.commands.invasion.mean_field import mean_field_of, mean_over_weathers
from abm.commands.invasion.stages import arise_anew, unmarked_stages
from abm.commands.shared.mean_field import attempt, follows_weather
from abm.commands.shared.probability import (
    ProbabilityStudy,
    choose_replicates,
    flat,
    settled,
    tally_outcomes,
)
from abm.commands.shared.request import Answer, Settings
from abm.commands.shared.sites import sparse_sites
from abm.commands.shared.study import Depth, Experiment
from abm.engines.job import CAP, STOPPED, UNTIL, Batch, Job
from abm.engines.simulate import simulate
from abm.errors import InputError
from abm.execution.checkpoints import Tally
from abm.execution.summaries.fates import Fates
from abm.execution.workers import Work
from abm.model.lives import histories, timed_lives, unlike
from abm.model.space.written_out import excess, written_out
from abm.model.spec import Spec
from abm.model.system import site_system
from abm.results.kinds import InvadeResult
from abm.scenario.catalogue import PathLike, ScenarioLike
from abm.scenario.scenario import Scenario, spec_of
from abm.theory.dynamics.lasting import lasting
from abm.theory.prediction import Prediction

_REPLICATES = 10_000
_EXAMPLES, _EXAMPLE_TIMES, _EXAMPLE_VALUES = 500, 400, 2_000_000
_EVEN_TIMES, _MEAN_FIELDS = 400, 16
_LIFETIME = 20.0


def invade(
    scenario: ScenarioLike,
    *,
    target: int | None = None,
    fixation: bool = False,
    mutant: str | list[str] | None = None,
    settle: bool = False,
    phase: float | None = None,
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
) -> InvadeResult:
    """The chance that the mutants number `target`, or with `fixation` replace their species' rest.

    `settle` first puts the residents on their attractor: on a cycle, at a point drawn evenly in
    time, or at the share `phase` of a period after its peak. `precision` adds replicates until the
    interval's half-width is that share of `.probability`. `rare` uses multilevel splitting.
    """
    experiment = Experiment("invade", locals())
    if fixation and target is not None:
        raise InputError("give either --target or --fixation, not both.")
    choose_replicates(experiment, _REPLICATES)
    return experiment.run(partial(_Invasion, experiment))


def _example_times(spec: Spec, goal: Goal) -> np.ndarray:
    """Evenly spaced in the logarithm, since a fate may be settled early or late."""
    from abm.theory.dynamics.dynamics import Dynamics

    span = spec.until - goal.entry
    if span <= 0:
        return np.array([spec.until])
    soon = 1e-4 * span
    if not histories(spec, only_differences=True) and not excess(spec):
        dynamics = Dynamics(written_out(spec))
        soon = min(soon, 0.1 / dynamics.fastest_rate(dynamics.typical(), goal.entry))
    later = goal.entry + np.geomspace(soon, span, _EXAMPLE_TIMES)
    return np.unique([goal.entry, *np.minimum(later, spec.until)])


def _tally(
    job: Job,
    first: int,
    count: int,
    timed: Fates,
    keep: int,
    examples: int,
    mutants: list[int],
    control: np.ndarray,
) -> Tally:
    """Only the first `examples` replicates are sampled at the job's times."""
    sampled = min(max(examples - first, 0), count)
    batches, tally = [], {}
    if sampled:
        batches.append(simulate(job, first, sampled, control=control))
        tally["examples"] = _mutant_trajectories(job, batches[0], mutants)
    if sampled < count:
        batches.append(
            simulate(replace(job, times=()), first + sampled, count - sampled, control=control)
        )
    whole = batches[0]
    if batches[1:]:
        ends = ("state", "time", "stop", "events", "several")
        joined: Any = {key: np.concatenate([getattr(e, key) for e in batches]) for key in ends}
        whole = whole._replace(**joined)
    return tally | tally_outcomes(whole, job, timed, keep)


def _mutant_trajectories(job: Job, batch: Batch, mutants: list[int]) -> np.ndarray:
    """Rows of replicate, stop, time and mutants, each replicate's ending with its last state."""
    counts = np.column_stack([batch.samples[..., mutants].sum(-1), batch.state[:, mutants].sum(-1)])
    times = np.column_stack([np.tile(job.times, (len(counts), 1)), batch.time])
    known = times < batch.time[:, None]
    known[:, -1] = True
    rows = np.nonzero(known)[0]
    return np.column_stack([batch.first + rows, batch.stop[rows], times[known], counts[known]])


class _Invasion(ProbabilityStudy):
    def __init__(self, experiment: Experiment, scenario: Scenario) -> None:
        spec, options = spec_of(scenario), experiment.options
        mutants = mutants_of(spec, options.get("mutant"))
        spec, settling = settled(spec, mutants, options)
        goal = goal_of(spec, mutants, options.get("target"), options["fixation"])
        self.goal, self.drawn = goal, not experiment.vary
        self.chosen = goal.target is not None and "target" not in options
        # Sampling shapes a leap, and a sweep's point must equal the same run made alone.
        sampled = not options["rare"] and (self.drawn or experiment.method == "tau")
        times = tuple(_example_times(spec, goal).tolist()) if sampled else ()
        examples = min(_EXAMPLES, _EXAMPLE_VALUES // (_EXAMPLE_TIMES * len(spec.names))) * sampled
        decided = {"established": [STOPPED + ESTABLISHED], "lost": [STOPPED + LOST]}
        others = {"undecided": [UNTIL, CAP]}
        super().__init__(experiment, spec, goal.stops, decided, others, settling, times)
        self.examples = examples
        self.trajectories: list[np.ndarray] = []

    def work(self, first: int, count: int) -> Work:
        mutants = [*self.goal.mutants]
        return partial(
            _tally, self.job, first, count, self.timed, self.keep, self.examples, mutants
        )

    def absorb(self, tally: Tally) -> None:
        super().absorb(tally)
        if "examples" in tally:
            self.trajectories.append(tally["examples"])

    def samples(self) -> int:
        return 0  # so that a sweep's point, which has no examples, sums in the same chunks

    def lifetime(self) -> float:
        return min(self.spec.until, self.job.stops[LOST].after + _LIFETIME) - self.spec.start

    @property
    def undecided(self) -> int:
        return self.done - int(self.watched.sum())

    def answer(self, depth: Depth) -> Answer:
        spec, goal = self.spec, self.goal
        theory, theory_notes = self._theory(depth)
        field = self._mean_field(depth)
        found = self._split(theory, field.data) if self.split else self._plain()
        data = found.data | {
            "mutants": [spec.names[index] for index in goal.mutants],
            "introduced": goal.introduced,
            "target": goal.target,
            "theory": theory,
            "mean_field": field.data,
        }
        tables = {"summary": [flat(data)]} | found.tables
        notes = [*self._setting(), *found.notes, *theory_notes, depth.excuse, *field.notes]
        if self.drawn:
            tables |= field.tables
        if self.drawn and self.trajectories:
            tables["trajectories"] = partial(_trajectory_table, self.trajectories)
        if self.drawn and self.examples < self.done:
            notes.append(f"The trajectories table has the first {self.examples:,} replicates.")
        return Answer(data, tables, notes, self._doubts() + found.doubts)

    def _setting(self) -> list[str]:
        goal, notes = self.goal, []
        if self.chosen:
            notes.append(f"No --target was given, so it is {goal.target:,} mutants.")
        if goal.arise:
            when = " at a set time" * bool(unscheduled_sources(self.spec, goal.mutants))
            rule = "a replicate is lost once none lives and none can still arise"
            return [*notes, f"No mutant enters{when}, so {rule}."]
        if not all(goal.releases.values()):
            notes.append(
                "A formula decides how many mutants are brought, and the number introduced leaves "
                f"those out. No replicate counts as lost before t = {max(goal.releases):g}."
            )
        elif len(goal.releases) > 1:
            notes.append(
                f"{sum(goal.releases.values()):,} mutants are brought in all, the last at "
                f"t = {max(goal.releases):g}. No replicate counts as lost before then."
            )
        notes += [
            f"A replicate counts as lost once no mutant lives, though {each.path} could bring more."
            for each in unscheduled_sources(self.spec, goal.mutants)
        ]
        notes += sparse_sites(self.spec)
        if arise_anew(self.spec, goal.mutants):
            notes.append(
                "A replicate counts as lost once no mutant lives, though events could make more."
            )
        return notes

    def _doubts(self) -> list[str]:
        goal, declared = self.goal, self.settling.declared if self.settling else self.spec
        doubts = unmarked_stages(declared, goal.mutants, goal.rest if goal.target is None else ())
        most = max(goal.introduced, *goal.releases.values())
        if goal.target is not None and goal.target <= most:
            doubts.append(
                f"The target of {goal.target:,} is no more than the number introduced "
                f"({most:,}). Raise --target, or introduce fewer."
            )
        return doubts

    def _mean_field(self, depth: Depth) -> Answer:
        spec, goal = self.spec, self.goal
        if not depth.slow:
            return mean_field_of([], goal, np.empty(0))
        even = np.linspace(goal.entry, spec.until, _EVEN_TIMES)
        starts = [spec]
        if self.settling:
            rows = len(self.settling.counts)
            chosen = np.unique(np.arange(_MEAN_FIELDS) * rows // _MEAN_FIELDS)
            starts = [self.settling.spec(row) for row in chosen]
        times = np.union1d(_example_times(spec, goal), even)
        if follows_weather(spec):
            return mean_over_weathers(starts, goal, times, self.job, self.done, depth.asked)
        return mean_field_of(starts, goal, times)

    def _plain(self) -> Answer:
        answer = self.plain_answer(established=self.successes, lost=int(self.watched[LOST]))
        answer.notes.append(self.suggestion("reached the goal"))
        for count, reason, remedy in (
            (self.undecided - self.capped, f"at t = {self.spec.until:g}", "--until"),
            (self.capped, f"at the cap of {self.spec.cap:,.0f} individuals", "run.cap"),
        ):
            if count:
                answer.doubts.append(
                    f"Some replicates stopped undecided {reason}. They stay in the denominator "
                    f"and widen the interval's upper limit. Raise {remedy} to decide them."
                )
        return answer

    def _split(self, theory: dict[str, Any], mean_field: dict[str, Any]) -> Answer:
        assert self.split is not None
        # Branching says nothing of a goal beyond where the mutants stop growing.
        branching = theory["branching"] if mean_field["established"] else None
        answer = self.split_answer(self.split.undecided, theory["exact"], branching)
        answer.data |= {"established": None, "lost": None}
        return answer

    def _theory(self, depth: Depth) -> tuple[dict[str, Any], list[str]]:
        spec, goal, settling = self.spec, self.goal, self.settling

        if timed_lives(spec):
            return self._theory_of_lives(depth)
        interval: dict[str, Any] = {"fitness_interval": None} if lasting(spec) else {}

        def fitness() -> Prediction[float]:
            from abm.theory.invasion import fitness as invasion

            declared = settling.declared if settling else spec
            if not interval:
                return invasion.fitness(declared, goal.mutants)
            found, interval["fitness_interval"] = invasion.lasting_fitness(declared, goal.mutants)
            return found

        def branching() -> Prediction[float]:
            from abm.theory.invasion.branching import establishment

            if goal.arise:
                return _branching_from_residents(spec, goal)
            if settling and self.job.founders is not None:
                return establishment(settling.declared, goal.mutants, settling.phases)
            return establishment(spec, goal.mutants)

        def diffusion() -> Prediction[float]:
            from abm.theory.diffusion import fixation

            if spec.space:
                return Prediction(None, "There is no diffusion approximation in space.")
            if goal.arise:
                return Prediction(None, "There is no diffusion approximation: no mutant enters.")
            if self.job.founders is not None:
                return Prediction(None, "There is no diffusion approximation: the residents cycle.")
            return fixation(spec, goal.mutants, goal.rest, goal.target)

        values, notes = self.predictions(
            {
                "fitness": (depth.quick, fitness),
                "branching": (depth.quick, branching),
                **self.by_master_equation(depth, "exact"),
                "diffusion": (depth.slow, diffusion),
            }
        )
        return values | interval, notes

    def _theory_of_lives(self, depth: Depth) -> tuple[dict[str, Any], list[str]]:
        from abm.theory.invasion.euler_lotka import fitness

        found = Prediction[float](None)
        if depth.quick:
            found = attempt("Invasion fitness", lambda: fitness(self.spec, self.goal.mutants))
        others = dict.fromkeys(("branching", "exact", "mean_time", "diffusion"))
        note = f"There are no theory values but fitness {unlike(self.spec)}."
        return {"fitness": found.value, **others}, [found.note, note]


def _branching_from_residents(spec: Spec, goal: Goal) -> Prediction[float]:
    """Residents are not rare, so they and their mutants branch only if nobody interacts."""
    from abm.theory.invasion.branching import establishment

    line, reactions = goal.stops[LOST].members, site_system(spec).reactions
    formulas = (formula for each in reactions for formula in (each.intensity, each.offspring))
    alone = all(each.victim is None for each in reactions)
    if line and goal.target and alone and all(e.kinds <= {"input", "time"} for e in formulas):
        found = establishment(spec, line)
        return Prediction(found.value, f"Of the mutants with their ancestors. {found.note}".strip())
    return Prediction(None, "No mutant enters, and their ancestors are no branching process.")


def _trajectory_table(trajectories: list[np.ndarray]) -> dict[str, np.ndarray]:
    replicate, stop, time, count = np.concatenate(trajectories).T
    decided = [stop == STOPPED + ESTABLISHED, stop == STOPPED + LOST]
    outcome = np.select(decided, ["established", "lost"], "undecided")
    return {"replicate": replicate.astype(np.int64), "fate": outcome, "time": time, "count": count}
