"""`reach`: the chance and the time that any condition is met, before another."""

from __future__ import annotations

from functools import partial
from typing import Any

from abm.commands.shared.probability import ProbabilityStudy, choose_replicates, flat, settled
from abm.commands.shared.request import Answer, Settings
from abm.commands.shared.study import Depth, Experiment
from abm.engines.job import CAP, STOPPED, UNTIL, Job
from abm.errors import InputError
from abm.model.conditions import never_true, stops_for
from abm.problems import shown
from abm.results.kinds import ReachResult
from abm.scenario.catalogue import PathLike, ScenarioLike
from abm.scenario.scenario import Scenario, asking

_REPLICATES = 10_000
_LIFETIME = 20.0
_CONDITIONS = {"reached": "--when", "prevented": "--unless"}


def reach(
    scenario: ScenarioLike,
    *,
    when: str | None = None,
    unless: str | None = None,
    settle: bool = False,
    phase: float | None = None,
    precision: float | None = None,
    rare: bool = False,
    progress: str | None = None,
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
) -> ReachResult:
    """The chance that the formula `when` becomes true by `until`, and before `unless` does.

    Names in them are densities, as in a scenario. If both turn true at once, `unless` counts.
    `.times` says how long each fate takes, and `.outcomes` has a row for each replicate.
    """
    experiment = Experiment("reach", locals())
    if when is None:
        raise InputError('--when is missing. Give the condition to wait for, such as "prey > 2".')
    if progress is not None and not rare:
        raise InputError("--progress is what the levels of splitting follow. Add --rare.")
    choose_replicates(experiment, _REPLICATES)
    return experiment.run(partial(_Reaching, experiment))


class _Reaching(ProbabilityStudy):
    def __init__(self, experiment: Experiment, scenario: Scenario) -> None:
        options = experiment.options
        self.texts = {f"--{key}": options[key] for key in ("unless", "when") if key in options}
        gauge = {"--progress": options["progress"]} if "progress" in options else {}
        spec = asking(scenario, self.texts | gauge)
        if spec.ages and experiment.method != "agents":
            raise InputError(
                f"{next(iter(spec.ages.values()))}: ages need individuals. Add --method agents."
            )
        mutants = [index for index, each in enumerate(spec.populations) if each.mutant]
        spec, settling = settled(spec, mutants, options)
        process = Job(spec, 0).process
        unless, when = (
            stops_for(process, spec.asked[key]) if key in spec.asked else []
            for key in ("--unless", "--when")
        )
        self.hopeless = [key for key in self.texts if never_true(process, spec.asked[key])]
        first = STOPPED + len(unless)
        fates = {"reached": range(first, first + len(when)), "prevented": range(STOPPED, first)}
        others = {"neither": [UNTIL], "undecided": [CAP]}
        super().__init__(experiment, spec, (*unless, *when), fates, others, settling)

    def lifetime(self) -> float:
        duration = self.spec.duration
        return min(duration, _LIFETIME) if "--unless" in self.texts else duration

    def answer(self, depth: Depth) -> Answer:
        theory, theory_notes = self.predictions(self.by_master_equation(depth, "probability"))
        if self.split:
            answer = self.split_answer(self.split.capped, theory["probability"])
            answer.data |= dict.fromkeys(("reached", "prevented", "neither"))
        else:
            answer = self._plain(theory["probability"])
        answer.data["theory"] = theory
        answer.tables = {"summary": [flat(answer.data)]} | answer.tables
        answer.notes += [*theory_notes, depth.excuse]
        answer.doubts[:0] = self._foregone()
        return answer

    def _plain(self, exact: float | None) -> Answer:
        prevented = self.times["prevented"].count
        answer = self.plain_answer(
            reached=self.successes,
            prevented=prevented,
            neither=self.done - self.successes - prevented - self.undecided,
        )
        if exact != 0 and "--when" not in self.hopeless and not self.times["prevented"].at_once:
            answer.notes.append(self.suggestion("met the condition"))
        if self.capped:
            answer.doubts.append(
                f"Some replicates stopped undecided at the cap of {self.spec.cap:,.0f} "
                "individuals. They widen the interval's upper limit. Raise run.cap to decide them."
            )
        return answer

    def _foregone(self) -> list[str]:
        """Warnings of conditions that are true at the start, or never."""
        spec, doubts = self.spec, []
        for fate, share in self.shares_at_once().items():
            if share:
                who = "every replicate" if share == 1 else f"{100 * share:.3g}% of the replicates"
                doubts.append(
                    f"{_CONDITIONS[fate]} {shown(self.texts[_CONDITIONS[fate]])} is true at the "
                    f"start, so it counts as {fate} at once in {who}. To wait for a later time, "
                    f'add "and t > {spec.start + spec.duration / 10:g}", say.'
                )
        return doubts + [
            f"{key} {shown(self.texts[key])} can never be true by t = {spec.until:g}, with the "
            f"populations that can be present and the cap of {spec.cap:,.0f} individuals. Names "
            f"are densities: counts divided by the size, {spec.size:g}."
            for key in self.hopeless
        ]
