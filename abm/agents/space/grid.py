"""Mesa's own discrete space for a scenario's sites."""

from __future__ import annotations

from random import Random
from typing import Any

import networkx as nx
from mesa.discrete_space import Network, OrthogonalMooreGrid, OrthogonalVonNeumannGrid

from abm.model.sites import Space


def discrete_space(space: Space, random: Random) -> tuple[Any, list[Any]]:
    """With its cells in the order of the sites.

    A lattice's cells are at (x, y), where a line has y = 0. A network's are at their sites' names,
    or else their numbers.
    """
    if not space.shape:
        nodes = space.names or range(space.sites)
        graph = nx.DiGraph() if space.directed else nx.Graph()
        graph.add_nodes_from(nodes)
        ends = zip(space.links.source.tolist(), space.links.target.tolist(), strict=True)
        graph.add_edges_from((nodes[source], nodes[target]) for source, target in ends)
        network = Network(graph, random=random)
        return network, [network[each] for each in nodes]
    width, height = (*space.shape, 1)[:2]
    kind = OrthogonalMooreGrid if space.neighbours == 8 else OrthogonalVonNeumannGrid
    grid = kind((width, height), torus=space.wrap, random=random)
    cells = [grid[site % width, site // width] for site in range(space.sites)]
    for cell in cells if len(space.shape) == 1 else ():
        cell.disconnect(cell)  # a ring has no second way round
    return grid, cells
