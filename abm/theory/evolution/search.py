"""Search the traits' ranges for the points at which selection stops."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import brentq

from abm.theory.attractors.attractor import EQUILIBRIUM, IRREGULAR
from abm.theory.evolution.community import ACCURACY, Community
from abm.theory.evolution.landscape import Landscape

_CELLS, _HALVINGS, _MOST_PURSUITS = 32, 10, 150
_SAMPLES, _MOST_STARTS, _ITERATIONS = 300, 40, 30
_BENT, _JUMP = 0.3, 1e-3
_SAME = 1e-6


class _GapError(Exception):
    """The search ran into a jump, or a point that has no community."""


def grid(dimensions: int, most: int) -> np.ndarray:
    """Even points of the unit cube with its faces, or scattered ones if it has too many corners."""
    side = int(most ** (1 / dimensions) + 1e-9)
    if side < 3:
        return np.clip(np.random.default_rng(0).uniform(-0.1, 1.1, (most, dimensions)), 0, 1)
    return np.array(list(itertools.product(np.linspace(0, 1, side), repeat=dimensions)))


class Search:
    """`samples` are the points of an even grid, and `stops` the communities that were sought."""

    def __init__(self, landscape: Landscape, hints: Sequence[np.ndarray]) -> None:
        self.landscape, self.notes = landscape, list[str]()
        self.stops: list[Community] = []
        self._budget = landscape.pursuits + _MOST_PURSUITS
        one = landscape.dimensions == 1
        first = landscape.at(hints[0])
        costly = first is not None and first.kind != EQUILIBRIUM
        self.samples = grid(
            landscape.dimensions, 2 * _CELLS + 1 if one else _SAMPLES // (1 + 2 * costly)
        )
        # Outwards from the declared traits, so that each is reached from a neighbour.
        for point in sorted(self.samples, key=lambda each: np.linalg.norm(each - hints[0])):
            landscape.at(point)
        if one:
            self._along_the_line([hint[0] for hint in hints])
        else:
            self._from_many_starts(hints)
        self.stops.sort(key=lambda each: each.point.tolist())

    def _selection(self, share: float) -> float:
        community = self.landscape.at(np.array([share]))
        return np.nan if community is None else float(community.selection[0])

    def _defined(self, share: float) -> float:
        if np.isnan(value := self._selection(share)):
            raise _GapError
        return value

    def _refined(self, low: float, high: float, halvings: int) -> Iterator[float]:
        """Points up to `high`: closer where a bend might hide zeros, or the residents give out."""
        middle = (low + high) / 2
        values = np.array([self._selection(each) for each in (low, middle, high)])
        crosses = values.min() <= 0 <= values.max()
        size = np.abs(values).max() / 3 if crosses else np.abs(values).min()
        bent = abs(values[1] - values[::2].mean()) > _BENT * size
        if halvings and (bent or 0 < np.isnan(values).sum() < 3):
            if self.landscape.pursuits < self._budget:
                yield from self._refined(low, middle, halvings - 1)
                yield from self._refined(middle, high, halvings - 1)
                return
            self.notes.append(
                "The search was not refined everywhere, as the residents are slow to settle."
            )
        yield from (middle, high)

    def _along_the_line(self, hints: list[float]) -> None:
        edges = np.union1d(np.linspace(0, 1, _CELLS + 1), hints[:1])
        shares = [0.0]
        for low, high in itertools.pairwise(edges):
            shares += self._refined(low, high, _HALVINGS)
        signs, gene = (
            np.sign([self._selection(each) for each in shares]),
            self.landscape.twins.genes[0],
        )
        roots = [end for end, outward in ((0.0, -1), (1.0, 1)) if signs[-int(end)] == outward]
        for flat, run in itertools.groupby(range(len(shares)), lambda i: signs[i] == 0):
            if flat:
                level = [shares[i] for i in run]
                roots.append(min(level, key=lambda each: abs(each - hints[0])))
                if level[-1] - level[0] >= 0.5 / _CELLS:
                    self.notes.append(
                        f"There is no selection on {gene.name} from {gene.value(level[0]):.4g} to "
                        f"{gene.value(level[-1]):.4g}. One point stands for all of those."
                    )
        for i in np.flatnonzero(signs[:-1] * signs[1:] < 0):
            low, high = shares[i], shares[i + 1]
            with suppress(_GapError):
                roots.append(self._root(low, high))
                continue
            self.notes.append(
                f"Selection on {gene.name} changes sign between {gene.value(low):.6g} and "
                f"{gene.value(high):.6g} without passing through 0, as the residents' attractor "
                "changes abruptly. That is not listed as a singular strategy."
            )
        self.stops = [
            found for root in roots if (found := self.landscape.at(np.array([root], float)))
        ]

    def _root(self, low: float, high: float) -> float:
        ends = [self.landscape.at(np.array([each])) for each in (low, high)]
        # An average over an irregular path is noisy, and may step over 0 without reaching it.
        rough = any(each and each.kind == IRREGULAR for each in ends)
        root = brentq(self._defined, low, high, xtol=ACCURACY[IRREGULAR] if rough else 1e-13)
        size = max(abs(self._defined(each)) for each in (low, high))
        if abs(self._defined(root)) > _JUMP * size and not rough:
            raise _GapError
        return root

    def _from_many_starts(self, hints: Sequence[np.ndarray]) -> None:
        """Newton's method, from the samples whose neighbours point to a stop close by."""
        alive = [found for each in (*hints, *self.samples) if (found := self.landscape.at(each))]
        if not alive:
            return
        points, gradients = (
            np.array([getattr(c, key) for c in alive]) for key in ("point", "gradient")
        )
        spacing, starts = len(self.samples) ** (-1 / self.landscape.dimensions), []
        for each in alive:
            offsets = points - each.point
            close = np.argsort((offsets**2).sum(axis=1))[: 2 * self.landscape.dimensions + 3]
            slopes = np.linalg.lstsq(offsets[close], gradients[close] - each.gradient, rcond=None)[
                0
            ]
            step = _newton_step(each, slopes.T)
            hinted = any(np.array_equal(each.point, hint) for hint in hints)
            starts.append(
                (0 if hinted else np.abs(step).max(), each, np.clip(each.point + step, 0, 1))
            )
        tried: list[np.ndarray] = []
        for length, start, aim in sorted(starts, key=lambda each: each[0]):
            if length > 2 * spacing or any(np.abs(aim - old).max() < spacing / 4 for old in tried):
                continue
            if (
                len(tried) == _MOST_STARTS
                or self.landscape.pursuits > self._budget + _MOST_PURSUITS
            ):
                self.notes.append(
                    "The search is partial: there were more leads than it could follow."
                )
                return
            tried.append(aim)
            with suppress(_GapError):
                self._add(self._newton(start, 2 * spacing))

    def _newton(self, community: Community, reach: float) -> Community:
        for _ in range(_ITERATIONS):
            if not community.selection[~community.pinned].any():
                return community
            step = _newton_step(community, jacobian(self.landscape, community, central=False))
            step *= reach / max(np.abs(step).max(), reach)
            targets = (np.clip(community.point + step / 2**k, 0, 1) for k in range(4))
            moved = next(
                filter(None, (self.landscape.at(each, community) for each in targets)), None
            )
            if moved is None or moved is community:
                break
            community = moved
        raise _GapError

    def _add(self, new: Community) -> None:
        same = max(_SAME, 100 * ACCURACY[new.kind])
        if any(np.abs(new.point - old.point).max() < same for old in self.stops):
            return
        if self._degenerate(new):
            self.notes.append(
                "A singular strategy is degenerate, and may stand for a whole curve or region."
            )
            if any(map(self._degenerate, self.stops)):
                return
        self.stops.append(new)

    def _degenerate(self, community: Community) -> bool:
        free = ~community.pinned
        slopes = jacobian(self.landscape, community)[np.ix_(free, free)]
        sizes = np.abs(slopes).max(axis=1, keepdims=True, initial=1e-300)
        return np.linalg.matrix_rank(slopes / sizes, _SAME) < free.sum() if free.any() else False


def jacobian(landscape: Landscape, community: Community, *, central: bool = True) -> np.ndarray:
    """Of the selection gradient in the residents' traits, with 0 for what is within its error."""
    step, columns = min(ACCURACY[community.kind] ** 0.4, 0.03), []
    for move in step * np.eye(landscape.dimensions):
        ahead = landscape.at(community.point + move, community) or community
        behind = community
        if central or ahead is community:
            behind = landscape.at(community.point - move, community) or community
        change = ahead.gradient - behind.gradient
        change[np.abs(change) <= community.error] = 0
        columns.append(change / ((ahead.point - behind.point).sum() or 1))
    return np.column_stack(columns)


def _newton_step(community: Community, slopes: np.ndarray) -> np.ndarray:
    """Traits that are pinned stay. One that nothing would stop is sent to its end."""
    free, step = ~community.pinned, np.zeros(len(slopes))
    if free.any():
        matrix = slopes[np.ix_(free, free)]
        sizes = np.abs(matrix).max(axis=1)
        scale = np.where(sizes > 0, sizes, 1)
        wanted = -community.gradient[free] / scale
        solved = np.linalg.lstsq(matrix / scale[:, None], wanted, rcond=_SAME)[0]
        step[free] = np.where(sizes > 0, solved, np.sign(community.selection[free]))
    return step
