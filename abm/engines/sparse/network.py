"""A process as tables of what reads what, for the sparse loop.

Every number stands in a cell: a variable, the time, a long sum, a uniform part, or a formula of
those. The first three are *quantities*. A rate is a product of cells.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abm.codegen.emit import stand_ins
from abm.codegen.llvm.link import shared
from abm.codegen.templates import Templates, leaves
from abm.engines.agenda import HEADER, record
from abm.engines.sparse import sums
from abm.engines.sparse.factors import SUM, Product, Sums, factored
from abm.expressions.graph import ONE, Expr, combine, const, make, substitute, var, walk, where
from abm.model.channels import effect, revisions, total_rate, valid_offspring
from abm.model.resolve import SELF, state
from abm.model.system import System

_FORMULA = record("value bounds slots")


def _table(names: str) -> np.dtype:
    return np.dtype([(name, np.uint32) for name in names.split()], align=True)


_CHANNEL = _table("scale first second itself rest gates others end moves timed")
_MOVE = _table("variable amount formula whole")
_TERM = _table("formula source weight sum")
_SUM = record(f"cell first end {sums.WHOLE_FIELDS}", sums.REAL_FIELDS)
NONE = 2**32 - 1

_MOVING = frozenset({"state", "time", SUM})
_FEWEST_CHANNELS = 100
_OVERHEAD, _PER_OPERATION, _EVENTS_PER_RENEWAL = 600, 8, 8
"""The cost of a sparse event, measured in operations of the vector lanes."""


class Lists(NamedTuple):
    """List k is `items[first[k] : first[k + 1]]`."""

    first: np.ndarray
    items: np.ndarray


def _lists(rows: Iterable[Iterable[int]]) -> Lists:
    listed = [list(row) for row in rows]
    first = np.cumsum([0, *map(len, listed)], dtype=np.uint32)
    return Lists(first, np.array([item for row in listed for item in row], np.uint32))


class Network(NamedTuple):
    """A channel's `factors` are its `gates`, then from `others` to `end` the rest, each a cell and
    the formula that fills it, if any. Its `moves` end where those of the next one begin.

    Those before `rest` multiply to the cell `first` times the cell `second` less `itself`. That is
    all of a mass-action rate but its `scale`.

    A term is the cell `source` times the cell `weight`. A sum's terms are `first` to `end`.

    By cell: the `terms_reading` it, in order, and the `formulas_reading` and `channels_reading` it.
    By channel: the quantities that it `reads`. `alert`, `failed` and `several` are formulas to work
    out after every event.
    """

    formulas: np.ndarray
    slots: np.ndarray
    channels: np.ndarray
    factors: np.ndarray
    moves: np.ndarray
    terms: np.ndarray
    sums: np.ndarray
    quantities: np.ndarray
    terms_reading: Lists
    formulas_reading: Lists
    channels_reading: Lists
    reads: Lists
    bounded: int
    counts: int
    alert: int
    failed: int
    several: int
    timed: bool


class Dependencies:
    """The checks are channels too, whose rate is negative where they fail and else zero."""

    def __init__(self, system: System, variables: tuple[Expr, ...], alert: Expr) -> None:
        self._system, changing = system, stand_ins(variables)
        self._given = [*HEADER, *(changing.get(each, each) for each in variables)]
        rates = [total_rate(each) for each in system.reactions]
        changes = [
            effect(each, where(valid_offspring(each), each.offspring, math.nan))
            for each in system.reactions
        ]
        for each in revisions(system):
            rates, changes = [*rates, each.rate], [*changes, dict(each.change)]
        # No bound can tell whether a search will find an equilibrium.
        searched = [each.failed for each in system.checks if _searches(each.failed)]
        checks = [where(e.failed, -1, 0) for e in system.checks if e.failed not in searched]
        watched = [alert, combine("or", searched), system.several]
        roots = [*rates, *checks, *watched, *(e for each in changes for e in each.values())]
        roots = substitute(roots, changing) if changing else roots
        self._dense = len(walk(roots, lambda e: not e.uniform)) + 3 * len(rates)
        self._sums = Sums()
        done = iter(self._sums.taken_out(roots))
        self._rates = [factored(next(done)) for _ in (*rates, *checks)]
        self._watched = [next(done) for _ in watched]
        self._changes = [{index: next(done) for index in each} for each in changes]
        self._changes += [{}] * len(checks)
        self._terms = [
            (symbol, place, *_weighed(term))
            for symbol, terms in self._sums.terms.items()
            for place, term in enumerate(terms)
        ]
        factors = dict.fromkeys(e for each in self._rates for e in (*each.gates, *each.others))
        self._bounded = [each for each in factors if each.args]
        others = [*self._watched, *(e for each in self._changes for e in each.values())]
        others += [source for _, _, source, _ in self._terms]
        computed = (each for each in others if each.args and not each.uniform)
        self._formulas = [*dict.fromkeys([*self._bounded, *computed])]
        self._reads = {e: [q for q in leaves(e) if _is_quantity(q)] for e in self._formulas}

    def _read_by(self, parts: Iterable[Expr]) -> list[Expr]:
        found = (q for e in parts for q in self._reads.get(e, [e] * _is_quantity(e)))
        return list(dict.fromkeys(found))

    def _readers(self, reading: Iterable[Iterable[Expr]]) -> dict[Expr, list[int]]:
        found: dict[Expr, list[int]] = {}
        for number, parts in enumerate(reading):
            for quantity in self._read_by(parts):
                found.setdefault(quantity, []).append(number)
        return found

    @cached_property
    def _head_counts(self) -> dict[Expr, set[int]]:
        """The sums of counts that move by whole constants. Channels move those directly."""
        unsteady = {i for each in self._changes for i, e in each.items() if not _is_whole(e)}
        steady = {state(i): i for i in range(self._system.populations) if i not in unsteady}
        inner = self._read_by(source for _, _, source, _ in self._terms)
        return {
            symbol: {steady[each] for each in terms}
            for symbol, terms in self._sums.terms.items()
            if len(steady.keys() & terms) == len(terms) and symbol not in inner
        }

    @cached_property
    def _terms_reading(self) -> dict[Expr, list[int]]:
        """Also by way of other sums."""
        direct = self._readers(
            [e] * (symbol not in self._head_counts) for symbol, _, e, _ in self._terms
        )
        found: dict[Expr, list[int]] = {}
        for each in (*reversed(self._sums.terms), *self._system.states):
            own = direct.get(each, [])
            sums = {self._terms[term][0] for term in own}
            found[each] = sorted({*own, *(term for symbol in sums for term in found[symbol])})
        return {each: found[each] for each in self._system.states}

    @cached_property
    def pays(self) -> bool:
        """Whether an event would cost less than working out every rate, as the lanes do."""
        size = {e: len(walk([e], lambda part: not part.uniform)) for e in self._formulas}
        updates = sum(
            1 + size.get(self._terms[term][2], 0)
            for terms in self._terms_reading.values()
            for term in terms
        )
        updates += sum(map(len, self._head_counts.values()))
        states = set(self._system.states)
        renewals = sum(
            4 * size[e] * len(states.intersection(self._reads[e])) for e in self._bounded
        )
        proposals = sum(size.get(e, 1) for each in self._rates for e in _factors(each))
        work = (updates + renewals / _EVENTS_PER_RENEWAL) / len(states)
        work += proposals / len(self._rates) + sum(size.get(e, 0) for e in self._watched)
        return _OVERHEAD + _PER_OPERATION * work < self._dense

    @cached_property
    def compiled(self) -> "Compiled":
        code = Templates(self._formulas, len(self._bounded))
        cells = {each: place for place, each in enumerate(self._given)}
        number = {each: place for place, each in enumerate(self._formulas)}

        def cell(part: Expr) -> int:
            return cells.setdefault(part, len(cells))

        slots = _lists(map(cell, (e, *found)) for e, found in zip(number, code.leaves, strict=True))
        channels, moves = list[tuple[int, ...]](), list[tuple[int, ...]]()
        factors: list[tuple[int, int]] = []
        for rate, change in zip(self._rates, self._changes, strict=True):
            first, timed = len(factors), any("time" in e.kinds for e in _factors(rate))
            factors += [(cell(e), number.get(e, NONE)) for e in _factors(rate)]
            one, other, itself, leading = _leading_pair(rate.gates)
            spans = first + leading, first, first + len(rate.gates), len(factors), len(moves)
            channels.append((cell(rate.scale), cell(one), cell(other), itself, *spans, timed))
            moves += [
                (
                    len(HEADER) + index,
                    cell(e),
                    number.get(e, NONE),
                    index < self._system.populations,
                )
                for index, e in change.items()
            ]
            for symbol, members in self._head_counts.items():
                if net := sum(e.data for index, e in change.items() if index in members):
                    moves.append((cell(symbol), cell(const(net)), NONE, False))
        channels.append((*[0] * 8, len(moves), False))

        terms, totals = list[tuple[int, ...]](), list[tuple[int, ...]]()
        for symbol, place, source, weight in self._terms:
            if place == 0:
                end = len(terms) + len(self._sums.terms[symbol])
                totals.append((cell(symbol), len(terms), end, 0, 0, 0))
            terms.append((number.get(source, NONE), cell(source), cell(weight), len(totals) - 1))

        reads = [self._read_by(_factors(each)) for each in self._rates]
        by_formulas = self._readers([each] for each in self._bounded)
        by_channels = self._readers(reads)
        # A watched formula that is one cell already needs no code.
        watched = [(cell(e), number.get(e, NONE)) for e in self._watched]
        alert, failed, several = range(len(factors), len(factors) + len(watched))
        factors += watched
        network = Network(
            np.array([*zip(code.value, code.bounds, slots.first, strict=False)], _FORMULA),
            slots.items,
            np.array(channels, _CHANNEL),
            np.array(factors, np.uint32),
            np.array(moves, _MOVE),
            np.array(terms, _TERM),
            np.array(totals, _SUM),
            np.array([cells[each] for each in by_channels], np.uint32),
            _lists(self._terms_reading.get(each, ()) for each in cells),
            _lists(by_formulas.get(each, ()) for each in cells),
            _lists(by_channels.get(each, ()) for each in cells),
            _lists(map(cell, each) for each in reads),
            len(self._bounded),
            self._system.populations,
            alert,
            failed,
            several,
            HEADER[0] in by_channels,
        )
        uniform = {each: place for each, place in cells.items() if each.uniform}
        own = tuple(var("cell", place) for place in range(len(self._given), len(cells)))
        return Compiled(network, own, uniform, code)


class Compiled(NamedTuple):
    """`cells` follow the variables. The network's addresses are valid while `code` is held."""

    network: Network
    cells: tuple[Expr, ...]
    uniform: dict[Expr, int]
    code: Templates


def _factors(rate: Product) -> Sequence[Expr]:
    return (*rate.gates, *rate.others)


def _leading_pair(gates: Sequence[Expr]) -> tuple[Expr, Expr, int, int]:
    """The first two, or as many as need no code: (first, second, itself, how many)."""
    if not gates or gates[0].args:
        return ONE, ONE, 0, 0
    if gates[1:] and gates[1] is make("max", gates[0] - SELF, 0):
        return gates[0], gates[0], 1, 2
    return (gates[0], gates[1], 0, 2) if gates[1:] and not gates[1].args else (gates[0], ONE, 0, 1)


def _is_whole(amount: Expr) -> bool:
    return amount.op == "const" and amount.data.is_integer()


def _is_quantity(part: Expr) -> bool:
    return part.op == "var" and part.kinds <= _MOVING


def _searches(formula: Expr) -> bool:
    return any(part.op == "solve" for part in walk([formula]))


def _weighed(term: Expr) -> tuple[Expr, Expr]:
    """(source, weight), which spares a call where the term is a multiple of a count."""
    scale, gates, others = factored(term)
    if len(gates + others) == 1 and not (source := (gates + others)[0]).args:
        return source, scale
    return term, ONE


dependencies = shared(Dependencies, 32)


def suits(system: System, variables: tuple[Expr, ...], alert: Expr) -> bool:
    """Whether the sparse method is the faster. Nothing but the model decides it."""
    large = len(system.reactions) >= _FEWEST_CHANNELS
    return large and dependencies(system, variables, alert).pays
