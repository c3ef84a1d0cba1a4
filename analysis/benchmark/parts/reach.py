"""`reach` against `invade`, on the same question."""

from typing import Any

import abm
from analysis.benchmark.timing import Contender, Stopwatch, invading, table

_QUESTIONS: list[tuple[str, dict[str, Any], str, str]] = [
    ("moran", {"fixation": True}, "resident == 0", "mutant == 0"),
    ("moran", {"fixation": True}, "mutant / player >= 1", "mutant == 0"),
    ("rescue", {"target": 60}, "rescuer >= 60", "cell == 0"),
]


def _reaching(scenario: abm.Scenario, when: str, unless: str) -> Contender:
    options: dict[str, Any] = {"when": when, "unless": unless, "workers": 1, "theory": False}
    return lambda count, seed: abm.reach(scenario, replicates=count, seed=seed, **options)


def _row(
    stopwatch: Stopwatch, name: str, goal: dict[str, Any], when: str, unless: str
) -> list[str | float]:
    scenario = abm.load(name)
    contenders = {"reach": _reaching(scenario, when, unless), "invade": invading(scenario, **goal)}
    reach, invade = stopwatch.race(contenders).values()
    return [f"`{name}`", f"`{when}`", reach.pace, invade.pace, reach.over(invade)]


def report(stopwatch: Stopwatch) -> None:
    table(
        "The same question, in replicates per second",
        ["Scenario", "Condition", "`reach`", "`invade`", "Ratio"],
        (_row(stopwatch, *each) for each in _QUESTIONS),
    )
