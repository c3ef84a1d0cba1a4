"""Tau-leaping against the exact engine and against GillesPy2's, and its cost by size."""

import numpy as np

from analysis.benchmark import networks
from analysis.benchmark.exact import moments
from analysis.benchmark.peers import with_gillespy
from analysis.benchmark.timing import Stopwatch, running, table

_PEER_TOLERANCE = 0.03  # its default
_REPLICATES_FOR_ERRORS = 500


def _comparison(stopwatch: Stopwatch) -> None:
    network = networks.refuge(size=1e5, until=20)
    exact, leaps = running(network.scenario), running(network.scenario, method="tau")
    peer = with_gillespy(network, _PEER_TOLERANCE)
    timings = stopwatch.race({"tau": leaps, "exact": exact, "GillesPy2 tau": peer}, least=32)
    found = {  # the exact engine's distance from itself shows what sampling alone gives
        name: moments(ours(_REPLICATES_FOR_ERRORS, 1), network)[:2]
        for name, ours in (("tau", leaps), ("exact", exact))
    }
    counts = peer(_REPLICATES_FOR_ERRORS, 1)
    found["GillesPy2 tau"] = counts.mean(axis=0), counts.std(axis=0, ddof=1)
    mean, sd, _ = moments(exact(_REPLICATES_FOR_ERRORS, 2), network)

    def errors(name: str) -> list[str]:
        ratios = (ours[1:] / truth[1:] for ours, truth in zip(found[name], (mean, sd), strict=True))
        return [f"{np.sqrt(np.mean((ratio - 1) ** 2)):.2%}" for ratio in ratios]

    table(
        "`refuge` at size 10^5 to t = 20, on one core",
        ["Method", "Replicates per second", "Ours is faster by", "Error of means", "Of spreads"],
        (
            [name, each.pace, timings["tau"].over(each), *errors(name)]
            for name, each in timings.items()
        ),
    )


def report(stopwatch: Stopwatch) -> None:
    _comparison(stopwatch)
    sizes = {f"10^{power}": networks.refuge(10.0**power).scenario for power in (3, 4, 6, 9)}
    timings = stopwatch.race({size: running(each, method="tau") for size, each in sizes.items()})
    table(
        "Tau-leaping by size",
        ["Size", "Replicates per second", "Cost beside 10^6"],
        ([size, each.pace, timings["10^6"].over(each)] for size, each in timings.items()),
    )
