"""Predators and prey that hop on a torus: against two peers, and by the number of sites."""

import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
from ecell4_base import core, meso

import abm
from analysis.benchmark.mass_action import MassAction, with_bngsim
from analysis.benchmark.timing import Contender, Stopwatch, require_agreement, running, table

SIZE = 10
_THICK = 1e4  # E-Cell also hops along z, ever less often as the slab thickens


def lattice(side: int, until: float, points: int = 3) -> abm.Scenario:
    hop = {"rate": 1, "across": "actor"}
    events = {
        "birth": {"actor": "prey", "rate": 1, "offspring": 1},
        "predation": {"actor": "predator", "victim": "prey", "rate": 1, "offspring": 1},
        "starvation": {"actor": "predator", "rate": 1, "dies": True},
        "prey_hop": {"actor": "prey", **hop},
        "predator_hop": {"actor": "predator", **hop},
    }
    return abm.Scenario(
        {
            "space": {"lattice": [side, side]},
            "species": {"prey": {}, "predator": {}},
            "events": events,
            "populations": {"prey": {"density": 1}, "predator": {"density": 1}},
            "run": {"size": SIZE, "until": until, "points": points, "cap": 1e9},
        }
    )


def bngsim_totals(side: int, until: float, points: int = 3) -> Contender:
    """With two species for each site."""
    reactions, sites = [], side * side
    for prey in range(sites):
        predator, (y, x) = prey + sites, divmod(prey, side)
        reactions += [([prey], [prey] * 2, 1.0), ([predator], [], 1.0)]
        reactions.append(([prey, predator], [predator] * 2, 1 / SIZE))
        for right, up in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            far = (x + right) % side + side * ((y + up) % side)
            reactions += [([prey], [far], 0.25), ([predator], [far + sites], 0.25)]
    run = with_bngsim(MassAction([SIZE] * 2 * sites, reactions, until, points))
    return lambda count, seed: run(count, seed).reshape(count, points, 2, sites).sum(axis=-1)


def ecell_totals(side: int, until: float, points: int = 3) -> Contender:
    """Its next-subvolume method."""
    prey, predator = species = [core.Species(name) for name in "AB"]
    model = core.NetworkModel()
    for name in "AB":
        model.add_species_attribute(core.Species(name, 0.0, 0.25))
    for reactants, products, rate in (
        ([prey], [prey, prey], 1.0),
        ([prey, predator], [predator, predator], _THICK / SIZE),
        ([predator], [], 1.0),
    ):
        model.add_reaction_rule(core.ReactionRule(reactants, products, rate))

    def once(seed: int) -> list[list[int]]:
        shape = core.Real3(side, side, _THICK), core.Integer3(side, side, 1)
        world = meso.World(*shape, core.GSLRandomNumberGenerator(seed))
        world.bind_to(model)
        for each in species:
            for site in range(side * side):
                world.add_molecules(each, SIZE, site)
        observer = core.FixedIntervalNumberObserver(until / (points - 1), ["A", "B"])
        meso.Simulator(world, model).run(until, observer)
        return [row[1:] for row in observer.data()]

    return lambda count, seed: np.array([once(seed * 10**5 + i) for i in range(count)])


PEERS = {"ecell4-base": ecell_totals, "bngsim": bngsim_totals}


def totals(scenario: abm.Scenario, replicates: int) -> np.ndarray:
    """By replicate, time and population."""
    result = running(scenario, keep=replicates)(replicates, 1)
    return result.trajectories["count"].to_numpy(float).reshape(replicates, -1, 2)


def require_the_same_process(side: int = 6, until: float = 4, replicates: int = 200) -> None:
    """In the mean and the spread of the totals, on a lattice small enough for many replicates."""
    ours = totals(lattice(side, until), 10 * replicates)[:, 1:]
    for name, peer in PEERS.items():
        found = peer(side, until)(replicates, 1)[:, 1:]
        squares = [(each - ours.mean(axis=0)) ** 2 for each in (found, ours)]
        for theirs, own in ((found, ours), squares):
            require_agreement(name, theirs, own.mean(axis=0), own.std(axis=0), len(own))


def _against_peers(stopwatch: Stopwatch, side: int = 100, until: float = 1) -> None:
    peers = {name: peer(side, until) for name, peer in PEERS.items()}
    timings = stopwatch.race({"ours": running(lattice(side, until)), **peers})
    ours = timings["ours"]
    speeds = [each.pace * ours.events_per_replicate / 1e6 for each in timings.values()]
    table(
        "A lattice, in million events per second on one core",
        ["Sites", "predprey-abm", *PEERS, "Ratio to the fastest peer"],
        [[side * side, *speeds, min(ours.over(timings[name]) for name in PEERS)]],
    )


def _peak_megabytes(side: int, until: float) -> float:
    """Of a process that does nothing else."""
    code = f"import {__name__} as part; print(part.peak_after({side}, {until}))"
    return float(
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    )


def peak_after(side: int, until: float) -> float:
    running(lattice(side, until))(1, 1)
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, getrusage would give the parent's peak, which a child inherits.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def report(stopwatch: Stopwatch) -> None:
    require_the_same_process()
    _against_peers(stopwatch)
    lengths = {10: 20.0, 100: 4.0, 1000: 0.1}
    timings = stopwatch.race(
        {side: running(lattice(side, until)) for side, until in lengths.items()}
    )
    speeds = {side: each.events_per_second for side, each in timings.items()}
    table(
        "The lattice by its number of sites, on one core",
        ["Sites", "Million events per second", "Cost of an event, beside 10,000 sites"],
        ([side * side, speed / 1e6, speeds[100] / speed] for side, speed in speeds.items()),
    )
    print(f"\nA million sites take {_peak_megabytes(1000, 0.01):,.0f} MB at their peak.")
