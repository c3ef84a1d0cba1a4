"""Tau-leaping against the exact engine and against GillesPy2's, and its cost by size."""

import numpy as np

import abm
from analysis.benchmark import networks
from analysis.benchmark.peers import with_gillespy
from analysis.benchmark.release import RELEASE, Released
from analysis.benchmark.timing import Contender, Stopwatch, moments, running, table

_PEER_TOLERANCE = 0.03  # its default
_OUR_REPLICATES, _PEER_REPLICATES = 20_000, 500


def _leapt_moments(scenario: abm.Scenario, size: float) -> Contender:
    return lambda count, seed: moments(running(scenario, method="tau")(count, seed), size)


def _comparison(stopwatch: Stopwatch) -> None:
    network = networks.refuge(size=1e5, until=20)
    exact = running(network.scenario)
    peer = with_gillespy(network, _PEER_TOLERANCE)
    peers = {"exact": exact, "GillesPy2 tau": peer}
    ours, release, *others = stopwatch.beside_release(
        "Tau at size 10^5", running, network.scenario, method="tau", peers=peers, least=8
    ).values()
    timings = {"tau": ours, f"tau at {RELEASE}": release, **dict(zip(peers, others, strict=True))}
    table(
        "`refuge` at size 10^5 to t = 20, on one core",
        ["Method", "Replicates per second", "Our tau is faster by"],
        ([name, each.pace, timings["tau"].over(each)] for name, each in timings.items()),
    )
    counts = peer(_PEER_REPLICATES, 1)
    given = network.scenario, network.size
    before = Released(_leapt_moments, *given)
    found = {
        "tau": _leapt_moments(*given)(_OUR_REPLICATES, 1),
        f"tau at {RELEASE}": before.timed(_OUR_REPLICATES, 1, stopwatch.clock)[1],
        "GillesPy2 tau": (counts.mean(axis=0), counts.std(axis=0, ddof=1), len(counts)),
    }
    # At this size theory is closer to the truth than any affordable sample of exact runs.
    theory = abm.run(network.scenario, method="tau", replicates=1).populations.values()
    mean, sd = (
        np.transpose([each[key] for each in theory])[1:] * network.size
        for key in ("mean_field", "sd_theory")
    )
    table(
        "Root mean square distance from the mean field and the linear noise approximation",
        ["Method", "Replicates", "Means", "Sampling alone", "Spreads", "Sampling alone"],
        (
            [
                name,
                count,
                *map(_typical, (means[1:] / mean - 1, sd / mean / count**0.5)),
                *map(_typical, (spreads[1:] / sd - 1, (2 * count) ** -0.5)),
            ]
            for name, (means, spreads, count) in found.items()
        ),
    )


def _typical(errors: np.ndarray | float) -> str:
    return f"{np.sqrt(np.mean(np.square(errors))):.2%}"


def report(stopwatch: Stopwatch) -> None:
    _comparison(stopwatch)
    sizes = {f"10^{power}": networks.refuge(10.0**power).scenario for power in (3, 4, 6, 9)}
    timings = stopwatch.race({size: running(each, method="tau") for size, each in sizes.items()})
    table(
        "Tau-leaping by size",
        ["Size", "Replicates per second", "Cost beside 10^6"],
        ([size, each.pace, timings["10^6"].over(each)] for size, each in timings.items()),
    )
