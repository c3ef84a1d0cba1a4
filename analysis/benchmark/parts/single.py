"""One replicate per call, as in a user's own fitting loop."""

import abm
from analysis.benchmark import networks
from analysis.benchmark.peers import with_rebop
from analysis.benchmark.release import RELEASE
from analysis.benchmark.timing import Contender, Stopwatch, running, table


def singly(scenario: abm.Scenario, fitted: str = "") -> Contender:
    """The parameter `fitted` is new in each call, though by too little to change the process."""

    def events(seed: int) -> int:
        trial = {fitted: scenario.parameters[fitted] * (1 + 1e-15 * seed)} if fitted else None
        return running(scenario, set=trial)(1, seed).events

    return lambda count, seed: sum(events(seed * 10**6 + i) for i in range(count)) / count


def _row(
    stopwatch: Stopwatch, name: str, network: networks.Network, fitted: str = ""
) -> list[str | float]:
    title, peers = f"One replicate per call: {name}", {"rebop": with_rebop(network)}
    timings = stopwatch.beside_release(title, singly, network.scenario, fitted, peers=peers)
    ours, release, rebop = timings.values()
    events = sum(ours.outputs) / len(ours.outputs)
    speeds = [each.pace * events / 1e6 for each in timings.values()]
    return [name, events, *speeds, ours.over(release), ours.over(rebop)]


def report(stopwatch: Stopwatch) -> None:
    cases = [
        ("`mobility`", networks.mobility()),
        ("`mobility`, ten times as long", networks.mobility(500)),
        ("`mobility`, with a parameter set in each call", networks.mobility(), "alpha_MM"),
        ("`refuge`", networks.refuge()),
    ]
    rivals = [RELEASE, "rebop"]
    table(
        "One replicate per call, in million events per second",
        ["Workload", "Events", "predprey-abm", *rivals, *(f"Ratio to {each}" for each in rivals)],
        (_row(stopwatch, *case) for case in cases),
    )
