"""Models of hundreds of populations, which the sparse exact method runs."""

import numpy as np

import abm
from analysis.benchmark.mass_action import MassAction, with_bngsim, with_rebop
from analysis.benchmark.timing import Contender, Stopwatch, require_agreement, running, table

SIZE, UNTIL, POINTS = 200, 10, 11
PEERS = {"bngsim": with_bngsim, "rebop": with_rebop}


def web(species: int) -> tuple[abm.Scenario, MassAction]:
    """Half are logistic prey, and half self-limited predators that each eat three of them."""
    rng, half = np.random.default_rng(species), species // 2
    names = [f"prey{i}" for i in range(half)] + [f"predator{i}" for i in range(half)]
    events, reactions = {}, []
    for i, name in enumerate(names):
        rate, crowding = (1.0, 0.5) if i < half else (0.3, 0.3)
        own = {"offspring": 1} if i < half else {"dies": True}
        events[f"{name}_own"] = {"actor": name, "rate": rate, **own}
        events[f"{name}_crowding"] = {"actor": name, "victim": name, "rate": crowding}
        reactions += [([i], [i, i] * (i < half), rate), ([i, i], [i], crowding / SIZE)]
        for prey in rng.choice(half, 3 * (i >= half), replace=False).tolist():
            attack = rng.uniform(0.1, 0.3)
            eats = {"actor": name, "victim": names[prey], "rate": attack, "offspring": 1}
            events[f"{name}_eats_{prey}"] = eats
            reactions.append(([i, prey], [i, i], attack / SIZE))
    tables = {
        "species": {name: {} for name in names},
        "events": events,
        "populations": {name: {"density": 1} for name in names},
        "run": {"size": SIZE, "until": UNTIL, "points": POINTS},
    }
    return abm.Scenario(tables), MassAction([SIZE] * species, reactions, UNTIL, POINTS)


def _in_calls_of(replicates: int, scenario: abm.Scenario) -> Contender:
    run = running(scenario)
    return lambda calls, seed: [run(replicates, seed * 10**6 + i) for i in range(calls)]


def _against_peers(stopwatch: Stopwatch) -> None:
    scenario, network = web(400)
    kept = running(scenario, keep=32)(32, 0)
    totals = kept.trajectories.query("time == @UNTIL").groupby("replicate")["count"].sum()
    ours = {f"{count} in a call": _in_calls_of(count, scenario) for count in (1, 32)}
    timings = stopwatch.race(ours | {name: peer(network) for name, peer in PEERS.items()})
    for name in PEERS:
        found = np.concatenate(timings[name].outputs)[:, -1].sum(axis=1)
        require_agreement(name, found, totals.mean(), totals.std(), len(totals))
    millions, rows = kept.events / kept.replicates / 1e6, []
    for count, name in zip((1, 32), ours, strict=True):
        peers = [timings[peer].pace * millions for peer in PEERS]
        ratio = count * min(timings[name].over(timings[peer]) for peer in PEERS)
        rows.append([name, count * timings[name].pace * millions, *peers, ratio])
    table(
        "A web of 400 species, in million events per second on one core",
        ["Replicates", "predprey-abm", *PEERS, "Ratio to the fastest peer"],
        rows,
    )


def report(stopwatch: Stopwatch) -> None:
    _against_peers(stopwatch)
    timings = stopwatch.race({str(count): running(web(count)[0]) for count in (100, 400, 1000)})
    speeds = {name: each.events_per_second for name, each in timings.items()}
    table(
        "Webs by their number of species, on one core",
        ["Species", "Million events per second", "Cost of an event, beside 100 species"],
        ([name, speed / 1e6, speeds["100"] / speed] for name, speed in speeds.items()),
    )
