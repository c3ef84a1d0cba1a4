"""Time contenders in turn, so that a change in the machine's load hits them all alike."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import abm

_SECONDS_PER_TURN = 0.7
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

    def race(self, contenders: Mapping[str, Contender], least: int = 1) -> dict[str, Timing]:
        counts = {name: _replicates_per_turn(each, least) for name, each in contenders.items()}
        timings = {name: Timing([], []) for name in contenders}
        for seed in range(1, self.rounds + 1):
            for name, contender in contenders.items():
                began = time.perf_counter()
                timings[name].outputs.append(contender(counts[name], seed))
                timings[name].paces.append(counts[name] / (time.perf_counter() - began))
        return timings


def _replicates_per_turn(contender: Contender, count: int) -> int:
    contender(1, 1000)  # compiling is not timed
    while True:
        began = time.perf_counter()
        contender(count, 1000)
        spent = time.perf_counter() - began
        if spent > _SECONDS_PER_TURN / 2:
            return count
        count = int(count * min(10, _SECONDS_PER_TURN / spent)) + 1


def running(scenario: abm.Scenario, **options: Any) -> Contender:
    """`abm.run` on one core, without the theory that the peers do not compute."""
    options = {"workers": 1, "theory": False, **options}
    return lambda count, seed: abm.run(scenario, replicates=count, seed=seed, **options)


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
