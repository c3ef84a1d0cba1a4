"""Expressions as shared, immutable graphs: the one form that every formula takes.

Equal expressions are the same object, so `is` compares them and a common part is computed once.
Traversals are iterative because a long sum is a deep graph.

| op                                   | args             | data                            |
|--------------------------------------|------------------|---------------------------------|
| const                                |                  | the number                      |
| var                                  |                  | (kind, key)                     |
| add sub mul div pow min max mod      | two              |                                 |
| neg exp log sqrt sin cos tanh abs    | one              |                                 |
| floor                                | one              |                                 |
| gt ge eq and or, not (giving 1 or 0) | two, one         |                                 |
| if                                   | test, yes, no    |                                 |
| weigh: amount * value, 0 at amount 0 | amount, value    |                                 |
| step: 1, 0, or 1/2 if |gain| <= tie  | gain, tie        |                                 |
| random: uniform in (0, 1), by a hash | three numbers    |                                 |
| series: its value                    | a time           | a `Series`                      |
| peak: its highest value              | two times        | a `Series`                      |
| each: a sum over individuals         | context values   | (population, body)              |
| solve: a numerical equilibrium       | needed, context  | a `game.Game`                   |
| pick                                 | a solve          | which of its outputs            |

Parsed formulas also hold `name` and `victim` (data: the name), `sum` and `mean` (one argument;
data: the group), `fitness` (data: the population), and `there` and `everywhere` (one argument).
`resolve` replaces those, and `measures`
replaces `tally` (data: the event).
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from abm.expressions.series import Series

SPLITMIX = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)
"""The shifts and factors of the bijection that ends splitmix64 (Steele, Lea and Flood 2014)."""


def scrambled(words: np.ndarray) -> np.ndarray:
    for shift, factor in SPLITMIX:
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words


def _random(*numbers: Any) -> Any:
    mixed: Any = np.uint64(0)
    for number in numbers:
        mixed = scrambled(mixed + np.asarray(number, float).view(np.uint64))
    return ((mixed >> np.uint64(12)) + 0.5) * 2.0**-52


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "floor": np.floor,
    "mod": lambda a, b: np.clip(
        a - b * np.floor(np.divide(a, b)), np.minimum(b, 0), np.maximum(b, 0)
    ),
    "random": _random,
    "gt": lambda a, b: np.greater(a, b) * 1.0,
    "ge": lambda a, b: np.greater_equal(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "and": lambda a, b: np.logical_and(a, b) * 1.0,
    "or": lambda a, b: np.logical_or(a, b) * 1.0,
    "not": lambda a: np.logical_not(a) * 1.0,
    "if": lambda test, yes, no: np.where(np.not_equal(test, 0), yes, no),
    "weigh": lambda amount, value: np.where(np.equal(amount, 0), 0.0, np.multiply(amount, value)),
    "step": lambda gain, tie: np.where(np.abs(gain) <= tie, 0.5, np.heaviside(gain, 0.5)),
}
LOOKUPS: dict[str, Callable[..., Any]] = {"series": Series.at, "peak": Series.highest}


class Expr:
    """One node, built by `node` or `make`. `kinds` holds the kinds of variable that it reads."""

    __slots__ = ("__weakref__", "args", "data", "kinds", "op")
    op: str
    args: tuple[Expr, ...]
    data: Any
    kinds: frozenset[str]

    @property
    def uniform(self) -> bool:
        """Whether it reads run-time inputs alone, and so is one number for a whole run."""
        return self.kinds <= {"input"}

    def __add__(self, other: Operand) -> Expr:
        return make("add", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return make("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return make("sub", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return make("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return make("mul", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return make("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return make("div", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return make("div", other, self)

    def __neg__(self) -> Expr:
        return make("neg", self)

    def __reduce__(self) -> tuple[Any, ...]:
        order = walk([self])
        place = {part: index for index, part in enumerate(order)}
        return _unpickle, ([(e.op, [place[a] for a in e.args], e.data) for e in order],)

    def __repr__(self) -> str:
        return f"<{self.op} {self.data!r}>" if not self.args else f"<{self.op} of {len(self.args)}>"


Operand = Expr | float

_nodes: weakref.WeakValueDictionary[Hashable, Expr] = weakref.WeakValueDictionary()
_lock = threading.Lock()
_NEVER_UNIFORM = ("each", "solve")  # only generated code can evaluate these


def node(op: str, *args: Expr, data: Hashable = None) -> Expr:
    """The node exactly as given, without simplifying."""
    key = (op, repr(data) if op == "const" else data, *map(id, args))
    with _lock:
        found = _nodes.get(key)
        if found is None:
            found = _nodes[key] = Expr()
            found.op, found.args, found.data = op, args, data
            own = [found.data[0]] if op == "var" else ["state"] if op in _NEVER_UNIFORM else []
            found.kinds = frozenset(own).union(*(arg.kinds for arg in args))
        return found


def _unpickle(listing: list[tuple[str, list[int], Hashable]]) -> Expr:
    built: list[Expr] = []
    for op, args, data in listing:
        built.append(node(op, *(built[index] for index in args), data=data))
    return built[-1]


def const(value: float) -> Expr:
    return node("const", data=float(value) + 0.0)  # adding zero turns -0.0 into 0.0


def var(kind: str, key: Hashable = None) -> Expr:
    return node("var", data=(kind, key))


def lift(value: Operand) -> Expr:
    return value if isinstance(value, Expr) else const(value)


ZERO, ONE = const(0), const(1)


def make(op: str, *operands: Operand, data: Hashable = None) -> Expr:
    """The node with constants folded and neutral operands dropped. Nothing is reordered."""
    args = tuple(map(lift, operands))
    if op in OPERATIONS and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return const(OPERATIONS[op](*(arg.data for arg in args)))
    if op in LOOKUPS and all(arg.op == "const" for arg in args):
        return const(LOOKUPS[op](data, *(arg.data for arg in args)))
    return _shortcut(op, args) or node(op, *args, data=data)


def _shortcut(op: str, args: tuple[Expr, ...]) -> Expr | None:
    if op == "if":
        test, yes, no = args
        if test.op == "const":
            return no if test is ZERO else yes
        return yes if yes is no else None
    if op == "neg":
        return args[0].args[0] if args[0].op == "neg" else None
    if len(args) != 2:
        return None
    left, right = args
    if op == "add":
        return right if left is ZERO else left if right is ZERO else None
    if op == "sub":
        return left if right is ZERO else -right if left is ZERO else None
    if op in ("mul", "weigh"):
        if ZERO in args:
            return ZERO
        return right if left is ONE else left if right is ONE else None
    if op == "div":
        return left if right is ONE else None
    if op == "pow":
        return left if right is ONE else ONE if right is ZERO else None
    return left if op in ("min", "max") and left is right else None


def where(test: Operand, yes: Operand, no: Operand) -> Expr:
    return make("if", test, yes, no)


def clip(value: Operand, low: Operand, high: Operand) -> Expr:
    return make("min", make("max", value, low), high)


def remainder(value: Expr, divisor: Expr) -> Expr:
    """What `mod` stands for. The clip undoes rounding, which could give it the wrong sign."""
    rest = value - divisor * make("floor", value / divisor)
    return clip(rest, make("min", divisor, 0), make("max", divisor, 0))


def combine(op: str, terms: Iterable[Expr], empty: Operand = 0.0) -> Expr:
    """Terms joined pairwise, which keeps the graph shallow and the processor's units busy."""
    level = list(terms)
    while len(level) > 1:
        pairs = [make(op, a, b) for a, b in zip(level[::2], level[1::2], strict=False)]
        level = pairs + level[2 * len(pairs) :]
    return level[0] if level else lift(empty)


def total(terms: Iterable[Expr]) -> Expr:
    return combine("add", terms)


def walk(roots: Iterable[Expr], enter: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """Every node once, arguments first. A node that `enter` rejects is listed as a leaf."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        part, expanded = stack.pop()
        if expanded:
            order.append(part)
        elif part not in seen:
            seen.add(part)
            stack.append((part, True))
            if enter is None or enter(part):
                stack.extend((arg, False) for arg in reversed(part.args))
    return order


@lru_cache(maxsize=1024)
def parts_of(formula: Expr) -> tuple[Expr, ...]:
    """`walk` for a parsed formula, which is checked again whenever a parameter is set."""
    return tuple(walk([formula]))


def substitute(roots: Iterable[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
    """The roots with the given nodes replaced, simplified on the way up."""
    roots = list(roots)
    done = dict(values)
    for part in walk(roots, lambda e: e not in values):
        if part not in done:
            args = tuple(done[arg] for arg in part.args)
            done[part] = part if args == part.args else make(part.op, *args, data=part.data)
    return [done[root] for root in roots]


def close_over(roots: Iterable[Expr], bound: set[str]) -> tuple[list[Expr], list[Expr]]:
    """Split into bodies and the largest parts free of the bound kinds: (bodies, context).

    The bodies read `var("context", i)` in place of `context[i]`.
    """
    roots = list(roots)
    parts = walk(roots, lambda e: bool(e.kinds & bound))
    context = [e for e in parts if not e.kinds & bound and e.op != "const"]
    return substitute(roots, {e: var("context", i) for i, e in enumerate(context)}), context


def evaluate(roots: Iterable[Expr], values: Mapping[Expr, Any]) -> list[Any]:
    """The roots' values in IEEE arithmetic, broadcasting over arrays.

    `values` gives every variable, and any `each` or `pick` node.
    """
    roots = list(roots)
    done = evaluate_all(walk(roots, lambda e: e not in values), values)
    return [done[root] for root in roots]


def evaluate_all(order: Iterable[Expr], values: Mapping[Expr, Any]) -> dict[Expr, Any]:
    """The value of every node that `walk` has listed."""
    done: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for part in order:
            if part in values:
                done[part] = values[part]
            elif part.op == "const":
                done[part] = part.data
            elif part.op in LOOKUPS:
                done[part] = LOOKUPS[part.op](part.data, *(done[arg] for arg in part.args))
            else:
                done[part] = OPERATIONS[part.op](*map(done.__getitem__, part.args))
    return done
