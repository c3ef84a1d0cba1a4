"""Callbacks: all that happens to a run from outside its jumps, each a trigger and its assignments.

Entries, interventions and stop conditions are all callbacks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from abm.expressions.graph import ONE, Expr, combine, make, total, var
from abm.model.resolve import TIME, state
from abm.model.spec import ADD, SURVIVE

AT_THE_CAP = -1

SAME_TIME = 1e-14
"""Times that differ by less than this share are one instant, as 3 * 0.1 and 0.3 are."""


@dataclass(frozen=True)
class At:
    """Fires at each of these times."""

    times: tuple[float, ...]


@dataclass(frozen=True)
class Due:
    """Fires at the time that this variable holds, which its assignments must move on."""

    clock: Expr

    @property
    def guard(self) -> Expr:
        return make("ge", TIME, self.clock)


@dataclass(frozen=True)
class When:
    """Fires at once whenever `formula` is nonzero while it is `armed`.

    If it is `steady`, time alone cannot make the formula true, although it may read the time.
    """

    formula: Expr
    armed: Expr = ONE
    steady: bool = False

    @property
    def guard(self) -> Expr:
        return self.formula if self.armed is ONE else make("and", self.armed, self.formula)


class Allowed(NamedTuple):
    """The run stops at a value outside `low` to `high`, with the `rule` about the field `path`."""

    path: str = ""
    rule: str = ""
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Assignment:
    """`founding` marks a population's declared start."""

    variable: Expr
    verb: int
    value: Expr
    founding: bool = False
    allowed: Allowed = field(default_factory=Allowed)


@dataclass(frozen=True)
class Callback:
    """Every value is read first, and then the assignments are made in order.

    `path` locates it in the scenario. One with a `stop` ends the run: it is the number of a
    stop condition, or AT_THE_CAP.
    """

    path: str
    trigger: At | Due | When
    assignments: tuple[Assignment, ...] = ()
    stop: int | None = None


def assigned(verb: int, before: Any, value: Any, least: float) -> Any:
    """A variable's new value, or under SURVIVE its mean. It serves arrays, and compiled code."""
    after = before + value if verb == ADD else before * value if verb == SURVIVE else value
    return np.maximum(after, least)


def reads_populations(formula: Expr) -> bool:
    return not formula.kinds.isdisjoint(("state", "moment", "links", "everywhere", "tally"))


@dataclass(frozen=True)
class StopCondition:
    """From `after` on, stop once these populations total at most `low` or at least `high`.

    A `formula` takes their place: stop once it holds, or given a `high`, once it reaches that.
    """

    members: tuple[int, ...] = ()
    low: float = -1.0
    high: float = math.inf
    after: float = -math.inf
    formula: Expr | None = None

    def watched(self, read: Callable[[Expr], Expr]) -> Expr:
        return total(map(state, self.members)) if self.formula is None else read(self.formula)

    def trigger(
        self, number: int, start: float, read: Callable[[Expr], Expr]
    ) -> tuple[When, dict[Expr, float]]:
        """With the inputs that hold its limits, so that other limits need no new code."""
        low, high, after = (var("input", (name, number)) for name in ("low", "high", "after"))
        watched = self.watched(read)
        sides = [make("ge", low, watched)] * (self.low >= 0)
        sides += [make("ge", watched, high)] * (self.high < math.inf)
        armed = make("ge", TIME, after) if self.after > start else ONE
        limits = {low: self.low, high: self.high, after: self.after}
        return When(combine("or", sides, watched if self.formula else 0), armed), limits
