"""`run`: replicates, with the mean field beside them."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from abm.commands.shared import run_tables
from abm.commands.shared.mean_field import (
    MeanField,
    attempt,
    follows_weather,
    mean_of,
    solve_mean_field,
    too_many_restarts,
    try_mean_field,
)
from abm.commands.shared.measurements import with_measures
from abm.commands.shared.request import Answer, Settings
from abm.commands.shared.sites import mapped_samples, report_sites
from abm.commands.shared.study import Depth, Experiment, Study
from abm.engines.rehearsal.schedule import sampling_times
from abm.errors import InputError, SimulationError
from abm.execution.ensemble import require_room
from abm.execution.statistics import QUANTILES, mean_and_sd, quantiles
from abm.execution.summaries.environments import Limits
from abm.execution.summaries.lives import modest, replay
from abm.execution.summaries.trajectories import Trajectories, trait_keys
from abm.model.history import evolving
from abm.model.lives import unlike
from abm.model.mutation import BINS
from abm.model.spec import Spec
from abm.model.system import site_system
from abm.results.kinds import RunResult
from abm.results.result import NO_FILM
from abm.scenario.catalogue import PathLike, ScenarioLike
from abm.scenario.scenario import Scenario, spec_of
from abm.theory.prediction import Prediction

_ZIGZAG, _VISIBLE_STEP = 8, 0.05  # samples in a row, and a step's least share of the peak
_REPLICATES = {"exact": 100, "tau": 100, "agents": 1, "ode": 100}
_KEPT_VALUES, _KEPT_REPLICATES, _BAND_REPLICATES = 4_000_000, 100_000, 1000
_KEPT_BINS = 1_000_000
_BYTES_PER_KEPT_VALUE, _BYTES_PER_SUMMARY_VALUE = 60, 400
_NO_LINEAR_NOISE: Prediction[np.ndarray] = Prediction(
    None, "There is no linear noise approximation: the environment is random."
)


def run(
    scenario: ScenarioLike,
    *,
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
    keep: int | None = None,
    lives: bool | None = None,
    theory: bool | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    executor: Any = None,
    out: PathLike | None = None,
    figure: PathLike | None = None,
    force: bool = False,
    animate: PathLike | None = None,
) -> RunResult:
    """Simulate replicates, and solve the mean field beside them.

    `.summary` has the mean, spread and mean field by time and population. `.trajectories` has the
    first `keep` replicates: by default all, while that is modest. With method="agents",
    `.individuals` is the life table, unless `lives` is False. In a random environment, method="ode"
    solves the mean field under each replicate's weather. In space, densities are averages,
    `.sites` has each site's, and `.maps` the first replicate's counts.
    """
    experiment = Experiment("run", locals())
    method = experiment.method
    if lives and method != "agents":
        raise InputError("--lives needs individuals. Add --method agents.")
    if animate is not None and (experiment.vary or not spec_of(experiment.scenario).space):
        raise InputError(f"--animate: {NO_FILM}")
    experiment.seeded |= all(follows_weather(spec_of(each)) for each in experiment.points)
    count = replicates or _REPLICATES[method] if experiment.seeded else 0
    kept = _kept(experiment, count, keep)
    if not experiment.seeded:
        experiment.record(seed=None, replicates=None, keep=None, lives=None)
        return experiment.run(partial(_MeanFieldAlone, experiment))
    experiment.record(replicates=count, lives=lives if method == "agents" else None)
    distributed = _distributed(experiment, kept)
    return experiment.run(lambda each: _Run(experiment, each, count, kept, distributed, lives))


def _width(spec: Spec) -> int:
    """The values in one replicate's course, at most."""
    return spec.points * (len(spec.populations) + len(trait_keys(spec)) + len(spec.measures))


def _kept(experiment: Experiment, replicates: int, keep: int | None) -> int:
    """How many replicates of each point go into the table of trajectories."""
    values = sum(_width(spec_of(scenario)) for scenario in experiment.points)
    if keep is None:
        keep = max(min(_KEPT_VALUES // values, _KEPT_REPLICATES), 1)
    kept = min(keep, replicates)
    require_room(
        values * (_BYTES_PER_SUMMARY_VALUE + kept * _BYTES_PER_KEPT_VALUE),
        f"the output, with {values:,} values in each of {kept:,} trajectories and their summary,",
        "Lower --points or --keep" + ", or sweep fewer values" * (len(experiment.points) > 1) + ".",
    )
    return kept


def _distributed(experiment: Experiment, kept: int) -> int:
    """How many replicates of each point go into the table of distributions."""
    values = sum(
        spec.points * BINS * len(evolving(spec)) for spec in map(spec_of, experiment.points)
    )
    if experiment.given["keep"] is None or not values:
        return min(kept, max(_KEPT_BINS // max(values, 1), 1))
    what = f"the distributions of traits in {kept:,} replicates"
    require_room(values * kept * _BYTES_PER_KEPT_VALUE, what, "Lower --points or --keep.")
    return kept


class _MeanFieldAlone(Study):
    def __init__(self, experiment: Experiment, scenario: Scenario) -> None:
        self.spec = spec_of(scenario)
        self.mapped = mapped_samples(self.spec, len(experiment.points))

    def answer(self, depth: Depth) -> Answer:
        spec, times = self.spec, sampling_times(self.spec)
        field = solve_mean_field(spec, times, self.mapped)
        if field.path is None:
            raise SimulationError(f"{field.notes[0]} Use --method agents.")
        columns = {"mean_field": field.path.densities}
        played = {"mean_field": field.path.traits}
        changing = [*dict.fromkeys([*site_system(spec).changing_traits, *evolving(spec)])]
        data = {"time": times, "populations": _populations(spec, columns, played)}
        tables = {"summary": partial(run_tables.summary, spec, columns, played, changing)}
        if field.distribution is not None:
            tables["distribution"] = partial(
                run_tables.distribution, spec, None, field.distribution
            )
        answer = Answer(data, tables, [*field.notes, _undersampled(field)], field.doubts)
        report_sites(spec, self.mapped, {"mean_field": field.path.sites}, None, answer)
        return with_measures(answer, spec, field)


class _Run(Study):
    def __init__(
        self,
        experiment: Experiment,
        scenario: Scenario,
        replicates: int,
        kept: int,
        distributed: int,
        lives: bool | None,
    ) -> None:
        self.scenario, self.spec, self.kept = scenario, spec_of(scenario), kept
        self.lives_on_demand = (
            experiment.method == "agents" and lives is None and not experiment.vary
        )
        times = tuple(sampling_times(self.spec).tolist())
        mapped = mapped_samples(self.spec, len(experiment.points))
        job = experiment.job(
            self.spec, times=times, lives=bool(lives), mapped=mapped, distributions=distributed
        )
        for_band = max(min(_KEPT_VALUES // _width(self.spec), _BAND_REPLICATES), 1)
        self.limits: Limits | None = None
        self.unsolved = ""
        self.trajectories = Trajectories(job, replicates, max(kept, for_band))
        if job.method == "ode":
            self.trajectories = self.limits = Limits(
                job, replicates, max(kept, for_band), essential=True
            )
        elif experiment.depth.quick and follows_weather(self.spec):
            job = replace(job, method="ode", lives=False)
            limits = Limits(job, replicates, 0, essential=False)
            if not experiment.depth.asked:
                self.unsolved = too_many_restarts(self.spec, limits.wanted)
            self.limits = None if self.unsolved else limits

    @property
    def ensembles(self) -> list[Trajectories]:
        return [each for each in dict.fromkeys([self.limits, self.trajectories]) if each]

    def answer(self, depth: Depth) -> Answer:
        spec, trajectories = self.spec, self.trajectories
        assert trajectories.moments is not None
        if self.limits:
            field, spread = mean_of(self.limits, trajectories.done), _NO_LINEAR_NOISE
        elif self.unsolved:
            field, spread = MeanField(notes=[self.unsolved]), _NO_LINEAR_NOISE
        else:
            field, spread = _theory(self.scenario, depth, trajectories.job.mapped)
        populations, kept = len(spec.populations), np.concatenate(trajectories.kept)
        mean, sd = mean_and_sd(trajectories.moments)
        unknown = np.full((spec.points, populations), np.nan)
        columns = {
            "mean": mean[:, :populations] / spec.total_size,
            "sd": sd[:, :populations] / spec.total_size,
            "mean_field": unknown if field.path is None else field.path.densities,
            "sd_theory": unknown if spread.value is None else spread.value,
        }
        if follows_weather(spec):
            columns["sd_environment"] = unknown if field.spread is None else field.spread
        played = {
            "mean": trajectories.mean_traits(mean),
            "mean_field": {} if field.path is None else field.path.traits,
        }
        running = trajectories.moments[0, :, 0].astype(np.int64)
        data = {
            "time": sampling_times(spec),
            "replicates": trajectories.done,
            "events": trajectories.events,
            "stops": {"until": trajectories.done - trajectories.capped, "cap": trajectories.capped},
            "running": running,
            "populations": _populations(spec, columns, played),
        }
        band = quantiles(kept[..., :populations], tuple(QUANTILES.values())) / spec.total_size
        columns |= dict(zip(QUANTILES, band, strict=True))
        columns["running"] = np.broadcast_to(running[:, None], unknown.shape)
        tables = {
            "summary": partial(run_tables.summary, spec, columns, played, trajectories.changing)
        }
        notes = [*field.notes, spread.note, depth.excuse, *self._truncations(len(kept))]
        notes.append(_undersampled(field))
        doubts = [*self._stops(), *trajectories.doubts(), *field.doubts]
        answer = Answer(data, tables | self._large_tables(kept, field), notes, doubts)
        solved = field.path.sites if field.path else None
        by_site = {"mean": trajectories.site_means(), "mean_field": solved}
        report_sites(spec, trajectories.job.mapped, by_site, trajectories.map, answer)
        return with_measures(answer, spec, field, trajectories)

    def _large_tables(self, kept: np.ndarray, field: MeanField) -> dict[str, Any]:
        spec, trajectories = self.spec, self.trajectories
        listed = kept if len(kept) <= self.kept else kept[: self.kept].copy()
        tables: dict[str, Any] = {
            "trajectories": partial(run_tables.trajectories, spec, listed, trajectories.changing)
        }
        if trajectories.histograms is not None and evolving(spec):
            counts = trajectories.histograms / trajectories.done
            tables["distribution"] = partial(
                run_tables.distribution, spec, counts, field.distribution
            )
            if own := trajectories.own_histograms:
                tables["distributions"] = partial(run_tables.distributions, spec, own)
        if trajectories.job.lives:
            tables["individuals"] = trajectories.lives.table
        elif lived := self._lived():
            tables["individuals"] = partial(replay, trajectories.job, lived)
        return tables

    def _lived(self) -> int:
        """How many replicates get a life table that nobody asked for."""
        trajectories = self.trajectories
        return (
            modest(trajectories.job, trajectories.done, trajectories.events)
            if self.lives_on_demand
            else 0
        )

    def _truncations(self, banded: int) -> list[str]:
        trajectories, notes = self.trajectories, []
        if self.kept < trajectories.done:
            band = f", and the quantiles are those of the first {banded:,}" * (
                banded < trajectories.done
            )
            notes.append(
                f"The trajectories table has the first {self.kept:,} replicates (--keep sets "
                f"how many){band}. Means and spreads are of all {trajectories.done:,}."
            )
        if evolving(self.spec) and (own := trajectories.job.distributions) < trajectories.done:
            notes.append(f"The distributions table has the first {own:,} replicates (--keep).")
        if self.lives_on_demand and (lived := self._lived()) < trajectories.done:
            notes.append(
                f"The life table would be large, so it has the first {lived:,} of "
                f"{trajectories.done:,} replicates. --lives (lives=True) records them all."
            )
        return notes

    def _stops(self) -> list[str]:
        trajectories = self.trajectories
        if not trajectories.capped:
            return []
        return [
            f"{trajectories.capped:,} of {trajectories.done:,} replicates stopped at the cap of "
            f"{self.spec.cap:,.0f} individuals. Later means are of those still running, and so "
            "too low. Raise run.cap, or shorten --until."
        ]


def _undersampled(field: MeanField) -> str:
    """A note if the mean field turns sharply at half of some stretch of samples."""
    if field.path is None or len(densities := field.path.densities) < _ZIGZAG + 2:
        return ""
    with np.errstate(all="ignore"):
        steps = np.diff(densities, axis=0) / np.abs(densities).max(axis=0)
        directions = np.sign(steps) * (np.abs(steps) > _VISIBLE_STEP)
    turns = directions[1:] * directions[:-1] < 0
    stretches = np.lib.stride_tricks.sliding_window_view(turns, _ZIGZAG, axis=0)
    if stretches.mean(axis=-1).max() < 0.5:
        return ""
    return (
        "The mean field swings from one sample to the next, so figures distort it. Raise --points."
    )


def _theory(
    scenario: Scenario, depth: Depth, mapped: tuple[int, ...]
) -> tuple[MeanField, Prediction[np.ndarray]]:
    remembered = _width(spec := spec_of(scenario)) * spec.sites < _KEPT_VALUES / 100
    return (_remembered_theory if remembered else _fresh_theory)(scenario, depth, mapped)


def _fresh_theory(
    scenario: Scenario, depth: Depth, mapped: tuple[int, ...]
) -> tuple[MeanField, Prediction[np.ndarray]]:
    spec = spec_of(scenario)
    times = sampling_times(spec)

    def spread() -> Prediction[np.ndarray]:
        from abm.theory.stochastic import linear_noise

        return Prediction(*linear_noise.spread(spec, times))

    field = try_mean_field(spec, times, mapped) if depth.quick else MeanField()
    if not depth.slow or field.path is None:
        return field, Prediction(None)
    if reason := unlike(spec):
        return field, Prediction(None, f"There is no linear-noise spread {reason}.")
    return field, attempt("The linear-noise spread", spread)


_remembered_theory = lru_cache(maxsize=8)(_fresh_theory)  # for loops over seeds


def _populations(
    spec: Spec, columns: dict[str, np.ndarray], played: dict[str, Any]
) -> dict[str, Any]:
    unknown = np.full(spec.points, np.nan)
    return {
        population.name: {key: values[:, index] for key, values in columns.items()}
        | {
            "traits": {
                name: {key: found.get((index, name), unknown) for key, found in played.items()}
                for name in spec.species[population.species].traits
            }
        }
        for index, population in enumerate(spec.populations)
    }
