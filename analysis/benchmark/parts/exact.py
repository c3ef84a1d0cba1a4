"""Many exact replicates against its peers, on one core."""

import numpy as np

from analysis.benchmark import networks
from analysis.benchmark.mesa_loops import with_mesa
from analysis.benchmark.networks import Network
from analysis.benchmark.peers import with_gillespy, with_rebop, with_roadrunner
from analysis.benchmark.release import RELEASE
from analysis.benchmark.timing import (
    Stopwatch,
    Timing,
    invading,
    moments,
    require_agreement,
    running,
    table,
)

PEERS = {
    "rebop": with_rebop,
    "libRoadRunner": with_roadrunner,
    "GillesPy2": with_gillespy,
    "Mesa loop": with_mesa,
}


def _courses(stopwatch: Stopwatch, title: str, network: Network) -> dict[str, Timing]:
    peers = {name: prepare(network) for name, prepare in PEERS.items()}
    timings = stopwatch.beside_release(title, running, network.scenario, peers=peers)
    mean, sd, replicates = moments(timings["ours"].outputs[0], network.size)
    checked = [1, 2, network.points // 2, -1]
    for name in PEERS:
        counts = np.concatenate(timings[name].outputs)[:, checked]
        require_agreement(name, counts, mean[checked], sd[checked], replicates)
    return timings


def _invasions(stopwatch: Stopwatch, title: str, network: Network) -> dict[str, Timing]:
    peers = {name: prepare(network) for name, prepare in PEERS.items()}
    timings = stopwatch.beside_release(
        title, invading, network.scenario, target=networks.TARGET, peers=peers
    )
    ours = timings["ours"].outputs[0]
    spread = np.sqrt(ours.probability * (1 - ours.probability))
    for name in PEERS:
        established = np.concatenate(timings[name].outputs)[:, -1, 1] >= networks.TARGET
        require_agreement(name, established, ours.probability, spread, ours.replicates)
    return timings


def _row(title: str, timings: dict[str, Timing]) -> list[str | float]:
    ours = timings["ours"]
    speeds = [each.pace * ours.events_per_replicate / 1e6 for each in timings.values()]
    return [title, *speeds, min(ours.over(timings[name]) for name in PEERS)]


def report(stopwatch: Stopwatch) -> None:
    workloads = [
        ("Mass action: `mobility`", _courses, networks.mobility()),
        ("Nonlinear rates: `refuge`", _courses, networks.refuge()),
        ("Short invasions: `refuge`", _invasions, networks.invasion()),
        ("Best response: `patch-choice`", _courses, networks.patch_choice()),
    ]
    table(
        "Many exact replicates, in million events per second on one core",
        ["Workload", "predprey-abm", RELEASE, *PEERS, "Ratio to the fastest peer"],
        (_row(title, race(stopwatch, title, network)) for title, race, network in workloads),
    )
