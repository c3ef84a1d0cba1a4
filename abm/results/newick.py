"""A replicate's family tree as Newick text, pruned to the ancestry of its survivors."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from abm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_ROOT = -1


class _Node(NamedTuple):
    """A survivor, or a birth that has survivors on both sides. `children` are places in a list."""

    time: float
    label: str = ""
    children: tuple[int, ...] = ()


def newick(lives: pd.DataFrame, replicate: int, until: float, start: float = 0.0) -> str:
    """Tips are those alive at `until`, named POPULATION_ID, and branch lengths are times.

    The founders' lines meet in a root at `start`. Without survivors the tree is empty: ";".
    """
    own = lives[lives["replicate"] == replicate]
    if own.empty and not lives.empty:
        first, last = lives["replicate"].min(), lives["replicate"].max()
        if not first <= replicate <= last:
            raise InputError(
                f"the life table has no replicate {replicate}. Choose one from {first} to {last}."
            )
    return _text(_tree(own.sort_values("id"), float(start), float(until)))


def _tree(lives: pd.DataFrame, start: float, until: float) -> list[_Node]:
    """The nodes, with the root last."""
    ids, born = lives["id"].to_numpy(np.int64), lives["born"].to_numpy(float)
    parents = _places(ids, lives["parent"].to_numpy(np.int64, na_value=_ROOT))
    alive = np.flatnonzero((born <= until) & ~(lives["died"].to_numpy(float) <= until))
    names = zip(lives["population"].iloc[alive], ids[alive], strict=True)
    nodes = [_Node(until, f"{population}_{identity}") for population, identity in names]
    # The earliest node so far on each individual's line. Going from the youngest to the oldest
    # meets everybody after their descendants, and each parent's births from the last to the first.
    line = dict(zip(alive.tolist(), range(len(alive)), strict=True))
    founders = []
    for place in sorted(_with_ancestors(alive.tolist(), parents), reverse=True):
        node, parent = line.pop(place), int(parents[place])
        if parent == _ROOT:
            founders.append(node)
        elif parent in line:
            nodes.append(_Node(float(born[place]), children=(line[parent], node)))
            line[parent] = len(nodes) - 1
        else:
            line[parent] = node
    return [*nodes, _Node(start, children=tuple(reversed(founders)))]


def _places(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted id is among the sorted ones. A parent that is not there makes a founder."""
    places = np.minimum(np.searchsorted(ids, wanted), len(ids) - 1)
    return np.where(ids[places] == wanted, places, _ROOT)


def _with_ancestors(survivors: list[int], parents: np.ndarray) -> set[int]:
    found: set[int] = set()
    for place in survivors:
        while place != _ROOT and place not in found:
            found.add(place)
            place = int(parents[place])
    return found


def _text(nodes: list[_Node]) -> str:
    """Without recursion, since a tree can be as deep as the run has generations."""
    pieces: list[str] = []
    pending: list[str | tuple[int, str]] = [(len(nodes) - 1, ";")]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            pieces.append(item)
            continue
        node, suffix = nodes[item[0]], item[1]
        if not node.children:
            pieces.append(node.label + suffix)
            continue
        pieces.append("(")
        pending.append(")" + suffix)
        for order, child in enumerate(reversed(node.children)):
            pending.append((child, f":{nodes[child].time - node.time!r}" + "," * (order > 0)))
    return "".join(pieces)
