"""Derived best responses against the same rules written by hand."""

import numpy as np

import abm
from analysis.benchmark.timing import Stopwatch, running, table

_PATCHES = (1, 2, 3)
_USED = ["1", "2", "3", "12", "13", "23", "123"]
_ROOM = {i: f"(K{i} - sum(mutant, u{i}))" for i in _PATCHES}
_LEVELS = [
    f"({' + '.join(_ROOM[int(i)] for i in used)} - resident)"
    f" / ({' + '.join(f'K{i} / r{i}' for i in used)})"
    for used in _USED
]
_BOTH_MIX = "e1 * prey > m1 - m2 and lambda1 * predator > r1 - r2"

RULES = {
    "patch-choice": {"resident.v": "e1 * prey1 > e2 * prey2"},
    "diet-choice": {"resident.u1": 1, "resident.u2": "lambda1 * prey * (e1 * h2 - e2 * h1) < e2"},
    "activity-game": {
        "prey_resident.u": "lambda1 * predator < r1",
        "predator_resident.v": "e * lambda2 * prey > m2",
    },
    "habitat-game": {
        "prey_resident.u": f"if({_BOTH_MIX}, (m1 - m2 + e2 * prey) / ((e1 + e2) * prey), 1)",
        "predator_resident.v": f"if({_BOTH_MIX}, (r1 - r2 + lambda2 * predator)"
        " / ((lambda1 + lambda2) * predator), e1 * prey > m1 - m2)",
    },
    "ideal-free": {
        "resident.u": "clip((r1 - r2 - r1 / K1 * sum(mutant, u)"
        " + r2 / K2 * (resident + sum(mutant, 1 - u))) / ((r1 / K1 + r2 / K2) * resident), 0, 1)"
    },
    "ideal-free-3": {
        f"resident.u{i}": f"max(0, {_ROOM[i]} - K{i} / r{i} * max({', '.join(_LEVELS)})) / resident"
        for i in _PATCHES
    },
}
_SETTINGS = {"habitat-game": {"prey_mutant.count": 0, "predator_mutant.count": 0}}


def _row(stopwatch: Stopwatch, name: str) -> list[str | float]:
    derived = abm.load(name).set({"run.until": 10, "run.points": 11, **_SETTINGS.get(name, {})})
    written = derived.set(RULES[name])
    ends = [abm.run(each, method="ode").summary["mean_field"] for each in (derived, written)]
    if not np.allclose(*ends, rtol=1e-4):
        raise SystemExit(f"the rule written for {name} is not its best response")
    title, peers = f"Derived best response: `{name}`", {"written": running(written)}
    ours, _, by_hand = stopwatch.beside_release(title, running, derived, peers=peers).values()
    speeds = [each.events_per_second / 1e6 for each in (ours, by_hand)]
    return [f"`{name}`", *speeds, ours.over(by_hand)]


def report(stopwatch: Stopwatch) -> None:
    table(
        "Best responses, in million events per second on one core",
        ["Scenario", '`"optimal"`', "Rule written by hand", "Ratio"],
        (_row(stopwatch, name) for name in RULES),
    )
