"""The links as compiled code reads them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.codegen.site_routines import ROWS, SiteRoutines, link_cells
from abm.model.sites import IN, OUT, Links, Space


class Graph(NamedTuple):
    """The last of a `weight` serves all the links from there on.

    `running` adds up the weights of each site's links, and is empty if they are even at every site.
    `reaching` lists the links by their target, and `numbers` has their places in `leaving`. Those
    two and `source` are empty unless asked for. `degree` is the number of links that leave each
    site, or 0 if that differs.
    """

    leaving: Links
    running: np.ndarray
    reaching: Links
    numbers: np.ndarray
    source: np.ndarray
    degree: int

    def show_to(self, code: SiteRoutines, cells: np.ndarray, rows: np.ndarray) -> None:
        """Fill in the addresses that the code needs. They hold while this and the rows live."""
        cells[code.cells[ROWS]] = rows.ctypes.data
        for direction, links in ((OUT, self.leaving), (IN, self.reaching)):
            if (wanted := link_cells(direction))[0] in code.cells:
                found = [*(each.ctypes.data for each in links), len(links.weight) - 1]
                cells[[code.cells[each] for each in wanted]] = found


@lru_cache(maxsize=2)
def build_graph(space: Space, both_ways: bool) -> Graph:
    first, target, weight = links = space.links
    same = len(weight) > 0 and weight.min() == weight.max()
    weight, nothing = np.array(weight[:1] if same else weight, float), np.zeros(0, np.uint32)
    leaving = Links(np.require(first, np.int64, ["C", "W"]), _unsigned(target), weight)
    degrees, running = np.diff(first), np.zeros(0)
    degree = int(degrees[0]) * bool(degrees.min() == degrees.max())
    if not same and (weight != weight[first[links.source]]).any():
        running = np.concatenate([np.cumsum(each) for each in np.split(weight, first[1:-1])])
    if not both_ways:
        reaching = Links(leaving.first[:1], nothing, weight)
        return Graph(leaving, running, reaching, nothing, nothing, degree)
    source, order = _unsigned(links.source), np.argsort(target, kind="stable")
    arriving = np.append(0, np.cumsum(np.bincount(target, minlength=space.sites)))
    reaching = Links(arriving, source[order], weight if same else weight[order])
    return Graph(leaving, running, reaching, _unsigned(order), source, degree)


def _unsigned(numbers: np.ndarray) -> np.ndarray:
    return np.require(numbers, np.int32, ["C", "W"]).view(np.uint32)


@jit(inline=True)
def weight_of(graph: Graph, link: int) -> float:
    return graph.leaving.weight[min(link, len(graph.leaving.weight) - 1)]


@jit(inline=True)
def pick_link(graph: Graph, site: int, share: float) -> int:
    """One that leaves the site, by weight, for a `share` drawn evenly from 0 to 1."""
    low, high = site * graph.degree, (site + 1) * graph.degree - 1
    if not graph.degree:
        low, high = graph.leaving.first[site], graph.leaving.first[site + 1] - 1
    if len(graph.running) == 0:
        return low + int(share * (high + 1 - low))
    return first_above(graph.running, low, high, share * graph.running[high])


@jit
def first_above(running: np.ndarray, low: int, high: int, level: float) -> int:
    """The first place from `low` to `high` whose running total exceeds the level."""
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if running[middle] > level else (middle + 1, high)
    return low
