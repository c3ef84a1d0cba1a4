"""The choices that must be made together, and their numerical form where no formula solves them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from abm.expressions.algebra import derivative, staircase, variables
from abm.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    close_over,
    combine,
    lift,
    make,
    substitute,
    total,
    var,
    walk,
    where,
)
from abm.expressions.intervals import bounds

_STEPS = ("gt", "ge", "eq", "step", "floor")
_LOGIC = ("and", "or", "not")
_KINKS = ("min", "max", "abs")
_MOST_CURVED_TRAITS = 6


def jumps(payoffs: Iterable[Expr]) -> list[Expr]:
    """Parts that change only in steps as own traits do. While they hold still, no payoff jumps."""
    found = []
    for part in walk(payoffs, lambda e: "own" in e.kinds):
        tests = part.args[:1] if part.op == "if" else part.args if part.op in _LOGIC else ()
        found += [make("not", test) for test in tests if test.op not in _LOGIC]
        found += [make("floor", staircase(part))] if part.op == "mod" else []
        found += [part] * (part.op in _STEPS)
    return [part for part in found if "own" in part.kinds]


def _upward_bends(payoff: Expr) -> list[Expr]:
    """For each kink in own traits, a weight that is positive where it bends the payoff up."""
    found, stand_in = [], var("own", "kink")
    for kink in walk([payoff]):
        if kink.op in _KINKS and "own" in kink.kinds:
            weight = derivative(substitute([payoff], {kink: stand_in}), stand_in)
            found += substitute([-weight[0] if kink.op == "min" else weight[0]], {stand_in: kink})
    return found


@dataclass(frozen=True)
class Decision:
    """Traits that one population picks jointly, to maximise `payoff`.

    The payoff reads the individual's traits as var("own", name), and what everybody plays as
    var("choice", (population, name)). `shares` are those of the traits that sum to 1.
    """

    population: int
    bounds: Mapping[str, tuple[float, float]]
    shares: tuple[str, ...]
    payoff: Expr
    softness: Expr | None

    @property
    def own(self) -> list[Expr]:
        return [var("own", name) for name in self.bounds]

    @property
    def played(self) -> list[Expr]:
        return [var("choice", (self.population, name)) for name in self.bounds]

    def at(self, formula: Expr, point: Sequence[float | Expr]) -> Expr:
        """The formula for an individual whose traits are `point`."""
        return substitute([formula], dict(zip(self.own, map(lift, point), strict=True)))[0]


@dataclass(frozen=True)
class Game:
    """The data of a `solve` node, whose outputs are each trait, then 1 if there are several.

    Formulas read var("own", j), var("choice", j) and var("context", i). `owner` gives each trait's
    decision, `share` marks the traits that sum to 1, and a softness of 0 is a sharp choice.
    """

    bounds: tuple[tuple[float, float], ...]
    owner: tuple[int, ...]
    share: tuple[bool, ...]
    payoffs: tuple[Expr, ...]
    slopes: tuple[Expr, ...]
    softness: tuple[Expr, ...]
    context: int

    @property
    def coupled(self) -> bool:
        """Whether payoffs depend on what is played, or each individual just faces nature."""
        return any("choice" in payoff.kinds for payoff in self.payoffs)

    @property
    def breaks(self) -> bool:
        """Whether a payoff may have a step or a kink in the individual's own traits."""
        kinks = (part.op in _KINKS and "own" in part.kinds for part in walk(self.payoffs))
        return any(kinks) or bool(jumps(self.payoffs))

    def most_curvature(self) -> Expr:
        """At most 0 only if every payoff is concave in the individual's own traits.

        That needs no steps, kinks that all bend down, and second derivatives to match between them.
        """
        if len(self.bounds) > _MOST_CURVED_TRAITS or jumps(self.payoffs):
            return lift(math.inf)
        box = {var("own", j): (lift(low), lift(high)) for j, (low, high) in enumerate(self.bounds)}
        rows = [bounds(derivative(self.slopes, own), box) for own in box]
        tests = [row[j][1] for j, row in enumerate(rows)]
        for i, row in enumerate(rows):
            # Gershgorin's test, after scaling the diagonal to 1.
            others = [(j, e) for j, e in enumerate(row) if j != i and e != (ZERO, ZERO)]
            shares = (
                make("weigh", make("max", -low, high), 1 / make("sqrt", tests[i] * tests[j]))
                for j, (low, high) in others
            )
            tests.append(total(shares) - 1)
        for payoff in self.payoffs:
            tests += [high for _, high in bounds(_upward_bends(payoff), box)]
        return combine("max", tests)

    def bounds_within(self, lows: Sequence[Expr], highs: Sequence[Expr]) -> list[Expr]:
        """Over a box of own traits: each slope's least, each slope's most, each payoff's most.

        A slope's most is infinite where the payoff may jump as that trait changes.
        """
        box = {var("own", j): ends for j, ends in enumerate(zip(lows, highs, strict=True))}
        steps = jumps(self.payoffs)
        unsure: dict[Expr, list[Expr]] = {own: [] for own in box}
        for step, (low, high) in zip(steps, bounds(steps, box), strict=True):
            for own in variables([step], "own"):
                unsure[own].append(make("not", make("eq", low, high)))
        least, most = zip(*bounds(self.slopes, box), strict=True)
        steepest = [
            where(combine("or", unsure[own]), math.inf, slope)
            for own, slope in zip(box, most, strict=True)
        ]
        return [*least, *steepest, *(high for _, high in bounds(self.payoffs, box))]


def numerically(decisions: Sequence[Decision], needed: Expr = ONE) -> list[Expr]:
    """The outputs of a `solve` node for these decisions, which is run only where `needed`."""
    traits = [(d, name) for d, decision in enumerate(decisions) for name in decision.bounds]
    played = [each for decision in decisions for each in decision.played]
    renamed = {each: var("choice", j) for j, each in enumerate(played)}
    payoffs = []
    for d, decision in enumerate(decisions):
        own = {var("own", name): var("own", j) for j, (e, name) in enumerate(traits) if e == d}
        payoffs += substitute([decision.payoff], renamed | own)
    slopes = [derivative([payoffs[d]], var("own", j))[0] for j, (d, _) in enumerate(traits)]
    softness = [decision.softness or ZERO for decision in decisions]
    bodies, context = close_over([*payoffs, *slopes, *softness], {"own", "choice"})
    game = Game(
        bounds=tuple(decisions[d].bounds[name] for d, name in traits),
        owner=tuple(d for d, _ in traits),
        share=tuple(name in decisions[d].shares for d, name in traits),
        payoffs=tuple(bodies[: len(payoffs)]),
        slopes=tuple(bodies[len(payoffs) : -len(payoffs)]),
        softness=tuple(bodies[-len(payoffs) :]),
        context=len(context),
    )
    solution = make("solve", needed, *context, data=game)
    return [make("pick", solution, data=j) for j in range(len(traits) + 1)]
