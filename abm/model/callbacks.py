"""Callbacks: all that happens to a run from outside its jumps, each a trigger and its assignments.

Entries, interventions and stop conditions are all callbacks.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.model.expr import ONE, Expr, combine, make, total, var
from abm.model.resolve import SELF, TIME, state
from abm.model.spec import Amount

SET, ADD = range(2)
"""The verbs of an assignment."""

AT_THE_CAP = -1

SAME_TIME = 1e-14
"""Times that differ by less than this share are one instant, as 3 * 0.1 and 0.3 are."""


@dataclass(frozen=True)
class At:
    """Fires once, at this time."""

    time: float


@dataclass(frozen=True)
class When:
    """Fires at once whenever `formula` is nonzero while it is `armed`."""

    formula: Expr
    armed: Expr = ONE

    @property
    def guard(self) -> Expr:
        return self.formula if self.armed is ONE else make("and", self.armed, self.formula)


@dataclass(frozen=True)
class Assignment:
    """`founding` marks a population's declared start."""

    variable: Expr
    verb: int
    value: Expr
    founding: bool = False


@dataclass(frozen=True)
class Callback:
    """Every value is read first, and then the assignments are made in order.

    `path` locates it in the scenario. One with a `stop` ends the run: it is the number of a
    stop condition, or AT_THE_CAP.
    """

    path: str
    trigger: At | When
    assignments: tuple[Assignment, ...] = ()
    stop: int | None = None


def assigned(verb: int, before: Any, value: Any, least: float) -> Any:
    """A variable's new value. It serves arrays, and compiled code too."""
    return np.maximum(before + value if verb == ADD else value, least)


def either_unit(amount: Amount) -> Expr:
    """The count, or under the mean field's inputs the density."""
    return make("if", SELF, amount.count, amount.density)


@dataclass(frozen=True)
class StopCondition:
    """From `after` on, stop once these populations total at most `low` or at least `high`."""

    members: tuple[int, ...]
    low: float = -1.0
    high: float = math.inf
    after: float = -math.inf

    def trigger(self, number: int, start: float) -> tuple[When, dict[Expr, float]]:
        """With the inputs that hold its limits, so that other limits need no new code."""
        low, high, after = (var("input", (name, number)) for name in ("low", "high", "after"))
        watched = total(map(state, self.members))
        sides = [make("ge", low, watched)] * (self.low >= 0)
        sides += [make("ge", watched, high)] * (self.high < math.inf)
        armed = make("ge", TIME, after) if self.after > start else ONE
        limits = {low: self.low, high: self.high, after: self.after}
        return When(combine("or", sides), armed), limits
