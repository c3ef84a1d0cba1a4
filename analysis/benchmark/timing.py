"""Time contenders in turn, so that a change in the machine's load hits them all alike."""

import resource
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import abm
from analysis.benchmark.release import RELEASE, Released

_SECONDS_PER_TURN = 0.4
_STANDARD_ERRORS = 4.5

Contender = Callable[[int, int], Any]
"""Simulates (replicates, seed)."""


@dataclass
class Timing:
    """Replicates per second in each round, and what each round returned."""

    paces: list[float]
    outputs: list[Any]

    @property
    def pace(self) -> float:
        return float(np.median(self.paces))

    def over(self, other: "Timing") -> float:
        return float(np.median(np.divide(self.paces, other.paces)))

    @property
    def events_per_replicate(self) -> float:
        """For one of our own contenders."""
        return sum(r.events for r in self.outputs) / sum(r.replicates for r in self.outputs)

    @property
    def events_per_second(self) -> float:
        return self.pace * self.events_per_replicate


@dataclass
class Stopwatch:
    rounds: int
    cpu_time: bool = False
    gains: dict[str, float] = field(default_factory=dict)
    """Today's speed over the release's, by workload."""

    @property
    def clock(self) -> Callable[[], float]:
        return _cpu_time if self.cpu_time else time.perf_counter

    def race(
        self, contenders: Mapping[str, Contender | Released], least: int = 1
    ) -> dict[str, Timing]:
        counts = {name: self._per_turn(each, least) for name, each in contenders.items()}
        timings = {name: Timing([], []) for name in contenders}
        for seed in range(1, self.rounds + 1):
            for name, contender in contenders.items():
                seconds, output = self._timed(contender, counts[name], seed)
                timings[name].outputs.append(output)
                timings[name].paces.append(counts[name] / seconds)
        return timings

    def beside_release(
        self,
        title: str,
        recipe: Callable[..., Contender],
        *args: Any,
        peers: Mapping[str, Contender] | None = None,
        least: int = 1,
        **options: Any,
    ) -> dict[str, Timing]:
        """Race `recipe(*args, **options)` as "ours" and as RELEASE, and note the gain."""
        pair = {"ours": recipe(*args, **options), RELEASE: Released(recipe, *args, **options)}
        timings = self.race({**pair, **(peers or {})}, least)
        self.gains[title] = timings["ours"].over(timings[RELEASE])
        return timings

    def _timed(self, contender: Contender | Released, count: int, seed: int) -> tuple[float, Any]:
        if isinstance(contender, Released):
            return contender.timed(count, seed, self.clock)
        began = self.clock()
        output = contender(count, seed)
        return self.clock() - began, output

    def _per_turn(self, contender: Contender | Released, count: int) -> int:
        self._timed(contender, 1, 1000)  # compiling is not timed
        while (spent := self._timed(contender, count, 1000)[0]) < _SECONDS_PER_TURN / 2:
            count = int(count * min(10, _SECONDS_PER_TURN / spent)) + 1
        return count


def _cpu_time() -> float:
    """With that of ended child processes, in which some peers simulate."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def running(scenario: abm.Scenario, **options: Any) -> Contender:
    """`abm.run` on one core, without the theory that the peers do not compute."""
    options = {"workers": 1, "theory": False, **options}
    return lambda count, seed: abm.run(scenario, replicates=count, seed=seed, **options)


def invading(scenario: abm.Scenario, **options: Any) -> Contender:
    options = {"workers": 1, "theory": False, **options}
    return lambda count, seed: abm.invade(scenario, replicates=count, seed=seed, **options)


def moments(result: abm.Result, size: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Means and spreads of the counts by time and population, and the number of replicates."""
    mean, sd = (
        np.transpose([each[key] for each in result.populations.values()]) * size
        for key in ("mean", "sd")
    )
    return mean, sd, result.replicates


def require_agreement(name: str, found: np.ndarray, mean: Any, sd: Any, replicates: int) -> None:
    """A ratio means nothing unless both sides simulate the same process."""
    error = np.multiply(sd, np.sqrt(1 / len(found) + 1 / replicates))
    if not np.all(np.abs(found.mean(axis=0) - mean) <= _STANDARD_ERRORS * error):
        raise SystemExit(f"{name} disagrees: means {found.mean(axis=0)}, not {mean} ± {error}")


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,g}" if value < 1e6 else f"{value:,.0f}"


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[str | float]]) -> None:
    names = list(header)
    print(f"\n{title}\n\n| {' | '.join(names)} |\n|{'---|' * len(names)}")
    for row in rows:
        cells = (cell if isinstance(cell, str) else figure(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
