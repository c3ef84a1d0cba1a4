"""How the exact engine's cost grows with workers, size and the number of populations."""

import abm
from analysis.benchmark import networks
from analysis.benchmark.timing import Stopwatch, invading, running, table


def _workers(stopwatch: Stopwatch) -> None:
    invasion = networks.invasion().scenario
    pairs = {
        "`mobility`": [running(networks.mobility().scenario, workers=n) for n in (1, 2)],
        "`refuge`": [running(networks.refuge().scenario, workers=n) for n in (1, 2)],
        "Short invasions": [invading(invasion, target=networks.TARGET, workers=n) for n in (1, 2)],
    }
    rows = []
    for name, (alone, together) in pairs.items():
        one, two = stopwatch.race({"one": alone, "two": together}, least=2048).values()
        rows.append([name, one.events_per_second / 1e6, two.events_per_second / 1e6, two.over(one)])
    table("Workers, in million events per second", ["Workload", "1", "2", "Ratio"], rows)


def _strategies(count: int) -> abm.Scenario:
    """`refuge` with its prey split among strategies, to make `count` populations."""
    tables = abm.load("refuge").to_dict()
    del tables["presets"]
    prey = {"species": "prey", "density": 2 / (count - 1)}
    tables["populations"] = {f"prey{i}": {**prey, "p": i / count} for i in range(1, count)}
    tables["populations"]["predator"] = {"density": 1}
    return abm.Scenario(tables).set({"run.until": 10, "run.points": 11})


def report(stopwatch: Stopwatch) -> None:
    _workers(stopwatch)
    cases = {f"Size 10^{k}": networks.refuge(10**k).scenario for k in (1, 3, 5)}
    cases |= {f"{count} populations": _strategies(count) for count in (4, 40, 400)}
    timings = {
        name: stopwatch.beside_release(f"`refuge`: {name.lower()}", running, each, least=32)["ours"]
        for name, each in cases.items()
    }
    table(
        "`refuge` by size and by the number of populations, on one core",
        ["Case", "Million events per second", "Replicates per second"],
        ([name, each.events_per_second / 1e6, each.pace] for name, each in timings.items()),
    )
