"""The attributes of each command's result, for editors and type checkers.

docs/commands.md gives their meanings. A result has those that its options call for.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from abm.results.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame


class SimulationResult(Result):
    method: str
    seed: int
    replicates: int
    interrupted: bool


class RunResult(SimulationResult):
    time: list[float]
    populations: dict[str, dict[str, Any]]
    events: int
    stops: dict[str, int]
    running: list[int]
    measures: dict[str, dict[str, Any]]
    measurements: DataFrame
    trajectories: DataFrame
    individuals: DataFrame
    distribution: DataFrame
    distributions: DataFrame
    sites: DataFrame
    maps: DataFrame


class ProbabilityResult(SimulationResult):
    probability: float
    interval: list[float]
    undecided: int | None
    theory: dict[str, float | None]
    events: int
    reliable: bool
    repeats: int
    times: dict[str, dict[str, Any] | None]
    outcomes: DataFrame


class ReachResult(ProbabilityResult):
    reached: int | None
    prevented: int | None
    neither: int | None


class InvadeResult(ProbabilityResult):
    established: int | None
    lost: int | None
    mutants: list[str]
    introduced: int
    target: int | None
    mean_field: dict[str, Any]
    trajectories: DataFrame
    expected: DataFrame


class ExtinctionResult(ProbabilityResult):
    of: list[str]
    extinct: int | None
    mean_time: float | None
    mean_time_interval: list[float] | None
    first: dict[str, float]
    time: list[float]
    survival: list[float]
    curve: DataFrame


class ConvergeResult(SimulationResult):
    sizes: list[float]
    error: list[float | None]
    error_interval: list[list[float | None]]
    slope: float | None
    slope_interval: list[float] | None


class SpectrumResult(SimulationResult):
    frequency: list[float]
    populations: dict[str, dict[str, Any]]
    skip: float
    used: int
    events: int
    spectra: DataFrame


class StabilityResult(Result):
    equilibria: list[dict[str, Any]]
    resident: dict[str, Any]
    invasion: dict[str, Any]
    without: dict[str, dict[str, Any]]
    rest_points: DataFrame


class BifurcateResult(Result):
    thresholds: list[dict[str, Any]]
    branches: list[dict[str, Any]]
    peaks: DataFrame


class EvolveResult(Result):
    singular: list[dict[str, Any]]
    path: dict[str, Any] | None
    ranges: dict[str, list[float]]
    invasibility: DataFrame
    selection: DataFrame


def kind_of(command: str) -> type[Result]:
    return globals().get(f"{command.title()}Result", Result)
