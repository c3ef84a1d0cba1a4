"""The exact engine against its peers, on one core."""

import numpy as np

import abm
from analysis.benchmark import networks
from analysis.benchmark.mesa_loops import with_mesa
from analysis.benchmark.networks import Network
from analysis.benchmark.peers import with_gillespy, with_rebop, with_roadrunner
from analysis.benchmark.timing import Stopwatch, Timing, require_agreement, running, table

PEERS = {
    "rebop": with_rebop,
    "libRoadRunner": with_roadrunner,
    "GillesPy2": with_gillespy,
    "Mesa loop": with_mesa,
}


def moments(result: abm.Result, network: Network) -> tuple[np.ndarray, np.ndarray, int]:
    """Means and spreads of the counts by time and population, and the number of replicates."""
    mean, sd = (
        np.transpose([each[key] for each in result.populations.values()]) * network.size
        for key in ("mean", "sd")
    )
    return mean, sd, result.replicates


def _courses(stopwatch: Stopwatch, network: Network) -> dict[str, Timing]:
    peers = {name: prepare(network) for name, prepare in PEERS.items()}
    timings = stopwatch.race({"ours": running(network.scenario), **peers})
    mean, sd, replicates = moments(timings["ours"].outputs[0], network)
    checked = [1, 2, network.points // 2, -1]
    for name in PEERS:
        counts = np.concatenate(timings[name].outputs)[:, checked]
        require_agreement(name, counts, mean[checked], sd[checked], replicates)
    return timings


def _invasions(stopwatch: Stopwatch, network: Network) -> dict[str, Timing]:
    def invade(count: int, seed: int) -> abm.Result:
        options = {"target": networks.TARGET, "workers": 1, "theory": False}
        return abm.invade(network.scenario, replicates=count, seed=seed, **options)

    timings = stopwatch.race({"ours": invade} | {n: each(network) for n, each in PEERS.items()})
    ours = timings["ours"].outputs[0]
    spread = np.sqrt(ours.probability * (1 - ours.probability))
    for name in PEERS:
        established = np.concatenate(timings[name].outputs)[:, -1, 1] >= networks.TARGET
        require_agreement(name, established, ours.probability, spread, ours.replicates)
    return timings


def _one_at_a_time(stopwatch: Stopwatch, network: Network) -> dict[str, Timing]:
    run = running(network.scenario)

    def singly(count: int, seed: int) -> list[abm.Result]:
        return [run(1, seed * 10**6 + i) for i in range(count)]

    timings = stopwatch.race({"ours": singly, "rebop": with_rebop(network)})
    timings["ours"].outputs = [result for turn in timings["ours"].outputs for result in turn]
    return timings


def _row(title: str, timings: dict[str, Timing]) -> list[str | float]:
    ours = timings.pop("ours")
    millions = ours.events_per_replicate / 1e6
    peers = [timings[name].pace * millions if name in timings else "" for name in PEERS]
    return [title, ours.pace * millions, *peers, min(map(ours.over, timings.values()))]


def report(stopwatch: Stopwatch) -> None:
    workloads = [
        ("Mass action: `mobility`", _courses, networks.mobility()),
        ("The same, one replicate per call", _one_at_a_time, networks.mobility()),
        ("One replicate per call, ten times as long", _one_at_a_time, networks.mobility(500)),
        ("Nonlinear rates: `refuge`", _courses, networks.refuge()),
        ("Short invasions: `refuge`", _invasions, networks.invasion()),
        ("Best response: `patch-choice`", _courses, networks.patch_choice()),
    ]
    table(
        "Exact simulation, in million events per second on one core",
        ["Workload", "predprey-abm", *PEERS, "Ratio to the fastest peer"],
        (_row(title, race(stopwatch, network)) for title, race, network in workloads),
    )
