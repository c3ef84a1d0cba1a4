"""The compiled individuals and the Mesa model against Mesa loops written by hand."""

import numpy as np

import abm
from abm.agents import Ecosystem
from analysis.benchmark import networks
from analysis.benchmark.mesa_loops import evolving_refuge, with_mesa
from analysis.benchmark.release import RELEASE, Released
from analysis.benchmark.timing import (
    Contender,
    Stopwatch,
    moments,
    require_agreement,
    running,
    table,
)

_SIZE, _UNTIL = 1000, 30


def _evolving(size: int, until: float) -> abm.Scenario:
    return abm.load("refuge", "evolving").set(
        {"run.size": size, "run.until": until, "run.points": 11}
    )


def _ecosystem(scenario: abm.Scenario, steps: int) -> Contender:
    def simulate(count: int, seed: int) -> np.ndarray:
        ends = []
        for number in range(count):
            model = Ecosystem(scenario, rng=seed * 10**6 + number)
            for _ in range(steps):
                model.step()
            ends.append([model.datacollector.model_vars[name][-1] for name in scenario.populations])
        return np.array(ends)

    return simulate


def _with_mutation(stopwatch: Stopwatch) -> None:
    scenario = _evolving(_SIZE, _UNTIL)
    timings = stopwatch.race(
        {
            "`--method agents`": running(scenario, lives=False),
            f"The same at {RELEASE}": Released(running, scenario, lives=False),
            "With the life table": running(scenario, lives=True, keep=0),
            f"With it at {RELEASE}": Released(running, scenario, lives=True, keep=0),
            "`Ecosystem`": _ecosystem(scenario, 10),
            f"`Ecosystem` at {RELEASE}": Released(_ecosystem, scenario, 10),
            "Mesa loop": lambda count, seed: np.array(
                [evolving_refuge(_SIZE, _UNTIL, seed * 10**6 + i) for i in range(count)]
            ),
        }
    )
    ours, loop = timings["`--method agents`"], timings["Mesa loop"]
    races = iter(timings.values())  # ours and the release's, by turns
    for title in ("Evolving individuals", "The same with the life table", "`Ecosystem`, evolving"):
        stopwatch.gains[title] = next(races).over(next(races))
    result = ours.outputs[0]
    ends = [
        [result.populations[p][key][-1] for p in ("resident", "predator")] for key in ("mean", "sd")
    ]
    require_agreement("The Mesa loop", np.concatenate(loop.outputs), *ends, result.replicates)
    ecosystem = np.concatenate(timings["`Ecosystem`"].outputs)[:, [0, 2]]
    require_agreement("Ecosystem", ecosystem, *ends, result.replicates)
    millions = ours.events_per_replicate / 1e6
    table(
        "Individuals with mutation: `refuge`, preset `evolving`, on one core",
        ["Engine", "Million events per second", "Ratio to the Mesa loop"],
        ([name, each.pace * millions, each.over(loop)] for name, each in timings.items()),
    )


def _without_mutation(stopwatch: Stopwatch) -> None:
    network = networks.refuge()
    title, peers = "`Ecosystem` without mutation", {"loop": with_mesa(network)}
    steps = network.points - 1
    timings = stopwatch.beside_release(title, _ecosystem, network.scenario, steps, peers=peers)
    mean, sd, replicates = moments(running(network.scenario)(1000, 1), network.size)
    counts = np.concatenate(timings["ours"].outputs) * network.size
    require_agreement("Ecosystem", counts, mean[-1], sd[-1], replicates)
    ratio = timings["ours"].over(timings["loop"])
    print(f"\nWithout mutation, `Ecosystem` is {ratio:.2f} times as fast as the Mesa loop.")


def _by_number(stopwatch: Stopwatch) -> None:
    # This scenario settles at about 2.2 individuals per unit of size.
    cases = {f"{n:,}": _evolving(round(n / 2.2), 30) for n in (1000, 100_000)}
    timings = stopwatch.race({n: running(each, lives=False) for n, each in cases.items()})
    smallest = timings["1,000"].events_per_second
    table(
        "The compiled individuals by their number",
        ["Individuals", "Million events per second", "Cost of an event"],
        (
            [n, t.events_per_second / 1e6, smallest / t.events_per_second]
            for n, t in timings.items()
        ),
    )


def report(stopwatch: Stopwatch) -> None:
    _with_mutation(stopwatch)
    _without_mutation(stopwatch)
    _by_number(stopwatch)
