"""Peers on large mass-action networks. Each gives counts by replicate, time, species."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import bngsim
import numpy as np
import rebop

from analysis.benchmark.timing import Contender


class MassAction(NamedTuple):
    """Each reaction is its reactants, its products and a constant, with species by number."""

    start: list[int]
    reactions: list[tuple[list[int], list[int], float]]
    until: float
    points: int


def _net_file(network: MassAction) -> str:
    def side(species: list[int]) -> str:
        return ",".join(str(each + 1) for each in species) or "0"

    constants = {rate: f"k{i}" for i, rate in enumerate({each[2] for each in network.reactions})}
    blocks = {
        "parameters": [f"{name} {rate!r}" for rate, name in constants.items()],
        "species": [f"S{i}() {count}" for i, count in enumerate(network.start)],
        "reactions": [f"{side(a)} {side(b)} {constants[rate]}" for a, b, rate in network.reactions],
    }
    lines = []
    for name, rows in blocks.items():
        lines += [f"begin {name}", *(f"{i} {row}" for i, row in enumerate(rows, 1)), f"end {name}"]
    return "\n".join(lines) + "\n"


def with_bngsim(network: MassAction) -> Contender:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "network.net").write_text(_net_file(network))
        model = bngsim.Model.from_net(path)
    simulator = bngsim.Simulator(model, method="ssa", codegen=False)

    def once(seed: int) -> np.ndarray:
        model.reset()
        return np.array(simulator.run((0, network.until), network.points, seed=seed).species)

    return lambda count, seed: np.array([once(seed * 10**5 + i) for i in range(count)])


def with_rebop(network: MassAction) -> Contender:
    system, names = rebop.Gillespie(), [f"S{i}" for i in range(len(network.start))]
    for reactants, products, rate in network.reactions:
        system.add_reaction(rate, [names[i] for i in reactants], [names[i] for i in products])
    start = dict(zip(names, network.start, strict=True))

    def once(rng: np.random.Generator) -> np.ndarray:
        run = system.run(start, network.until, network.points - 1, rng=rng, sparse=True)
        return np.transpose([run[name].values for name in names])

    return lambda count, seed: np.array([*map(once, np.random.default_rng(seed).spawn(count))])
