"""The surfaces across which a vector field jumps, and the field with each held on a chosen side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from abm.expressions.algebra import CONTINUOUS, staircase
from abm.expressions.graph import Expr, Operand, lift, make, var, walk, where
from abm.model.games.closed_forms import TIE

BELOW, TIED, ABOVE, FREE = 0.0, 0.5, 1.0, -1.0
"""A switch's mode: the side that it is held on, or FREE to follow its guard."""

_STEPWISE = {"gt", "ge", "eq", "and", "or", "not", "step", "floor"}
_STAIRS = {"floor", "mod"}


@dataclass(frozen=True)
class Switch:
    """The `nodes` jump where `guard` changes sign. `scale` is the size of the guard's terms."""

    guard: Expr
    scale: Expr
    nodes: tuple[Expr, ...]

    @property
    def clocked(self) -> bool:
        """Whether the time alone trips it."""
        return self.guard.kinds <= {"time", "input"}


def find_switches(roots: Iterable[Expr]) -> list[Switch]:
    """Inner switches come first. `a > b` and `a <= b` are one switch."""
    moving: set[Expr] = set()
    surfaces: dict[frozenset[Expr] | Expr, list[Expr]] = {}
    for part in walk(roots, lambda e: not e.uniform):
        operands = part.args[1:] if part.op == "if" else part.args
        if part.uniform or not (part.op == "var" or moving.intersection(operands)):
            continue
        if part.op not in _STEPWISE:
            moving.add(part)
        if part.op in _STAIRS and part.data != CONTINUOUS:
            surfaces.setdefault(make("floor", staircase(part)), []).append(part)
        elif part.op == "step":
            surfaces[part] = [part]
        elif part.op in ("gt", "ge") and part.data != CONTINUOUS:
            surfaces.setdefault(frozenset(part.args), []).append(part)
    return [_switch(nodes) for nodes in surfaces.values()]


def _switch(nodes: list[Expr]) -> Switch:
    if nodes[0].op in _STAIRS:
        level = staircase(nodes[0])
        above_even = level - _stair(level, ABOVE)
        return Switch(make("min", above_even, 1 - above_even), make("abs", level), tuple(nodes))
    first, second = nodes[0].args
    if nodes[0].op == "step":
        return Switch(first, second / TIE, tuple(nodes))
    return Switch(first - second, make("abs", first) + make("abs", second), tuple(nodes))


def _stair(level: Expr, side: Operand) -> Expr:
    """A floor has even stairs ABOVE and odd ones BELOW. Held, each reaches half a stair further."""
    odd = 1 - lift(side)
    held_on_side = 2 * make("floor", (level + 0.5 - odd) / 2) + odd
    return where(make("eq", side, TIED), make("floor", level + 0.5), held_on_side)


def mode(index: int) -> Expr:
    return var("mode", index)


def held(roots: Sequence[Expr], switches: Sequence[Switch]) -> list[Expr]:
    """The roots with switch j obeying the variable `mode(j)`."""
    owner: Mapping[Expr, int] = {part: j for j, each in enumerate(switches) for part in each.nodes}
    done: dict[Expr, Expr] = {}
    for part in walk(roots, lambda e: not e.uniform):
        if part.uniform or not part.args:
            done[part] = part
            continue
        args = [done[arg] for arg in part.args]
        done[part] = free = make(part.op, *args, data=part.data)
        if part in owner:
            side = mode(owner[part])
            if part.op == "floor":
                side = _stair(args[0], side)
            elif part.op == "mod":
                side = args[0] - args[1] * _stair(args[0] / args[1], side)
            elif part.op != "step":
                same_way = part.args == switches[owner[part]].nodes[0].args
                side = make(part.op, side, TIED) if same_way else make(part.op, TIED, side)
            done[part] = where(make("eq", mode(owner[part]), FREE), free, side)
    return [done[root] for root in roots]
