"""`converge`: how the distance from replicates to the mean field shrinks with size."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abm.commands.shared.mean_field import MeanField, follows_weather, solve_mean_field
from abm.commands.shared.request import Answer, Settings
from abm.commands.shared.study import Depth, Experiment, Study
from abm.engines.job import Job
from abm.engines.rehearsal.schedule import sampling_times
from abm.engines.simulate import simulate, weather
from abm.errors import InputError, SimulationError
from abm.execution.checkpoints import Tally
from abm.execution.ensemble import Ensemble, counters
from abm.execution.statistics import mean_and_sd, merged, moments, positive_mean_interval
from abm.execution.workers import Work
from abm.expressions.graph import Expr
from abm.model.changes.callbacks import reads_populations
from abm.model.space.by_site import nearest_counts
from abm.model.spec import SURVIVE, Action, Amount, Population, Spec
from abm.model.system import site_system
from abm.results.kinds import ConvergeResult
from abm.scenario.catalogue import PathLike, ScenarioLike
from abm.scenario.scenario import Scenario, spec_of
from abm.scenario.validation.populations import nearest_count

_SIZES = (100.0, 1000.0, 10_000.0)
_REPLICATES = 100
_MISTIMED = (
    "A replicate meets a threshold a little before or after the mean field does. If populations "
    "jump there, the slope is nearer -0.25."
)
_OWN_SOLUTION = "Each replicate is compared with the mean field under its own weather."


def converge(
    scenario: ScenarioLike,
    *,
    sizes: str | list[float] | None = None,
    preset: str | None = None,
    set: Settings | None = None,
    vary: Settings | None = None,
    until: float | None = None,
    points: int | None = None,
    method: str | None = None,
    accuracy: float | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    executor: Any = None,
    out: PathLike | None = None,
    figure: PathLike | None = None,
    force: bool = False,
) -> ConvergeResult:
    """The root mean square distance to the mean field at each size, and its slope on log-log axes.

    The distance is between vectors of densities, and the mean is over replicates and times. In a
    random environment, each replicate is compared with the solution under its own weather.
    """
    experiment = Experiment("converge", locals())
    experiment.record(sizes=sizes or _SIZES, replicates=replicates or _REPLICATES)
    scales = experiment.options["sizes"]
    if len({*scales}) < max(len(scales), 2):
        raise InputError("--sizes: give two or more different sizes, as in 100,1000,10000.")
    if len({spec_of(point).size for point in experiment.points}) > 1:
        raise InputError("--vary: converge varies the size itself. Give the sizes with --sizes.")
    return experiment.run(partial(_Convergence, experiment))


def _resized(scenario: Scenario, size: float) -> Spec:
    """With the same densities, also where counts were given, so that all sizes share one limit."""
    spec = spec_of(scenario)
    densities = {f"{each.name}.density": each.start.density for each in spec.populations}
    densities = {} if spec.space else densities
    # Those that round to nobody get a warning about --sizes, in place of the scenario's own.
    starts = {key: each if nearest_count(each, size) else 0 for key, each in densities.items()}

    def scaled(action: Action) -> Action:
        given = action.value
        if isinstance(given, Expr) and action.unit == "count" and action.verb != SURVIVE:
            return replace(action, value=given * (size / spec.size))
        if not isinstance(given, Amount):
            return action
        return replace(action, value=replace(given, count=nearest_count(given.density, size)))

    interventions = tuple(
        replace(each, actions=tuple(map(scaled, each.actions))) for each in spec.interventions
    )
    resized = spec_of(scenario.set(starts | {"run.size": size}))
    if spec.space:
        populations = tuple(_placed(spec, each, size) for each in spec.populations)
        resized = replace(resized, populations=populations)
    return replace(resized, interventions=interventions)


def _placed(spec: Spec, population: Population, size: float) -> Population:
    density, placement = population.start.density, population.placement
    count = nearest_count(density, size * spec.sites)
    if placement:
        placement = replace(placement, counts=nearest_counts(placement.densities * size))
        count = int(np.broadcast_to(placement.counts, spec.sites).sum())
    return replace(population, start=Amount(count, density), placement=placement)


def _feedbacks(spec: Spec) -> list[str]:
    system = site_system(spec)
    return [
        f"The rate of {each.path} reads the populations, so a replicate's weather can part from "
        "its mean field's. The distance may then shrink more slowly."
        for each in spec.interventions
        if each.rate is not None and reads_populations(system.read(each.rate))
    ]


def _tally(
    job: Job, first: int, count: int, limit: np.ndarray | Spec, control: np.ndarray
) -> Tally:
    """The `limit` is the mean field, or the scenario to solve under each replicate's weather."""
    batch = simulate(job, first, count, control=control)
    if isinstance(limit, Spec):
        from abm.engines.weather import solve_each

        found = solve_each(limit, job.times, weather(job, first, count), control)
        limit = found.samples[..., : len(limit.populations)]
        if found.notes and not np.isfinite(limit).all():
            raise SimulationError(f"there is no mean field to converge to. {found.notes[0]}")
    gaps = batch.samples[..., : limit.shape[-1]] / job.spec.total_size - limit
    return {"counters": counters(batch), "squares": moments(np.square(gaps).sum(2).mean(1))}


class _Distances(Ensemble):
    def __init__(self, job: Job, wanted: int, limit: np.ndarray | Spec) -> None:
        super().__init__(job, wanted)
        self._limit = limit
        self.squares: np.ndarray | None = None

    def work(self, first: int, count: int) -> Work:
        return partial(_tally, self.job, first, count, self._limit)

    def absorb(self, tally: Tally) -> None:
        super().absorb(tally)
        self.squares = merged(self.squares, tally["squares"])

    def row(self) -> dict[str, Any]:
        assert self.squares is not None
        known = not self.capped
        limits = positive_mean_interval(self.squares) if known else None
        low, high = np.sqrt(limits or [np.nan, np.nan]).tolist()
        error = math.sqrt(mean_and_sd(self.squares)[0]) if known else math.nan
        size, replicates = self.job.spec.size, self.done
        return {"size": size, "error": error, "low": low, "high": high, "replicates": replicates}


class _Convergence(Study):
    def __init__(self, experiment: Experiment, scenario: Scenario) -> None:
        sizes, replicates = experiment.options["sizes"], experiment.options["replicates"]
        spec = spec_of(scenario)
        times = sampling_times(spec)
        limit: np.ndarray | Spec = spec
        if follows_weather(spec):
            self.field = MeanField(notes=[_OWN_SOLUTION], doubts=_feedbacks(spec))
        else:
            self.field = solve_mean_field(spec, times)
            if self.field.path is None or not np.isfinite(limit := self.field.path.densities).all():
                reasons = " ".join(filter(None, self.field.notes + self.field.doubts))
                raise SimulationError(f"there is no mean field to converge to. {reasons}")
        job = partial(experiment.job, times=tuple(times.tolist()), common_weather=True)
        jobs = [job(_resized(scenario, size), family=(place,)) for place, size in enumerate(sizes)]
        self.distances = [_Distances(job, replicates, limit) for job in jobs]
        self.emptied = [
            f"At size {job.spec.size:g}, {given.name} rounds to nobody, which bends the slope. "
            "Raise the smallest of --sizes."
            for job in jobs
            for given, scaled in zip(spec.populations, job.spec.populations, strict=True)
            if given.start.density and not scaled.start.count
        ]

    @property
    def ensembles(self) -> list[_Distances]:
        return self.distances

    def answer(self, depth: Depth) -> Answer:
        rows = [each.row() for each in self.distances]
        slope, interval = _slope([row for row in rows if row["error"] > 0])
        data = {
            "sizes": [row["size"] for row in rows],
            "error": [row["error"] for row in rows],
            "error_interval": [[row["low"], row["high"]] for row in rows],
            "slope": slope,
            "slope_interval": interval,
            "replicates": min(row["replicates"] for row in rows),
        }
        doubts = [doubt for each in self.distances for doubt in each.doubts()] + [
            f"At size {each.job.spec.size:g}, {each.capped:,} of {each.done:,} replicates stopped "
            "at the cap, so the distance is unknown and left out of the slope. Raise run.cap."
            for each in self.distances
            if each.capped
        ]
        notes = ["A slope needs a distance above 0 at two sizes."] * (slope is None)
        if any(each.when is not None for each in self.distances[0].job.spec.interventions):
            notes.append(_MISTIMED)
        doubts += self.emptied + self.field.doubts
        return Answer(data, {"summary": rows}, self.field.notes + notes, doubts)


def _slope(rows: list[dict[str, Any]]) -> tuple[float | None, list[float] | None]:
    """By least squares. The interval is for sampling error alone, not for a bend in the line."""
    if len(rows) < 2:
        return None, None
    size, error, high = (np.log([row[key] for row in rows]) for key in ("size", "error", "high"))
    weights = (size - size.mean()) / np.square(size - size.mean()).sum()
    slope, reach = float(weights @ error), math.hypot(*(weights * (high - error)))
    return slope, [slope - reach, slope + reach] if math.isfinite(reach) else None
