"""What interventions cost the exact engine."""

import abm
from analysis.benchmark.timing import Stopwatch, running, table

_UNTIL = 20
_CASES = {
    "No intervention": [],
    "`rate`, setting a parameter about 20 times": [{"rate": 1, "set": {"K": "10 - K"}}],
    "`rate`, reading a population": [{"rate": "predator", "set": {"K": "10 - K"}}],
    "`when`, culling at a threshold": [{"when": "predator > 0.9", "survive": {"predator": 0.9}}],
    "`every`, setting a parameter 1,000 times": [{"every": _UNTIL / 1000, "set": {"K": "10 - K"}}],
    "`every`, thinning 1,000 times": [{"every": _UNTIL / 1000, "survive": {"prey": 0.999}}],
}


def report(stopwatch: Stopwatch) -> None:
    tables = abm.load("quasi-cycles").set({"K": 4, "run.until": _UNTIL, "run.points": 2}).to_dict()
    timings = stopwatch.race(
        {
            title: running(abm.Scenario(tables | {"interventions": interventions}))
            for title, interventions in _CASES.items()
        },
        least=64,
    )
    plain = timings["No intervention"]
    rows = [
        (
            title,
            each.events_per_replicate,
            each.events_per_second / 1e6,
            each.over(plain) * each.events_per_replicate / plain.events_per_replicate,
        )
        for title, each in timings.items()
    ]
    header = ["Trigger", "Events in a replicate", "Million events per second", "Share of the speed"]
    table("The exact engine with interventions: `quasi-cycles` at K = 4", header, rows)
