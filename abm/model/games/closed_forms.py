"""Best responses as formulas, for the shapes of fitness that allow one.

Every jump in a strategy goes through a `step`, whose gain is the surface that the mean field slides
on. Comparisons that only pick between branches that meet are marked as continuous.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from abm.expressions.algebra import (
    CONTINUOUS,
    NotDifferentiableError,
    Terms,
    derivative,
    expand,
    is_affine,
    magnitude,
)
from abm.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    Operand,
    clip,
    combine,
    make,
    substitute,
    total,
    walk,
    where,
)
from abm.model.games.game import Decision, jumps, numerically

TIE = 1e-13
"""Payoffs this close, relative to their terms, are tied: 0.3 * 2 and 0.2 * 3 differ by rounding."""

_MOST_CORNER_TRAITS = 8
_NO_CROWDING = 1e-150
_UNEVEN_CROWDING = 1e-7


@dataclass(frozen=True)
class Solution:
    values: Sequence[Expr]
    rule: str
    several: Expr = ZERO
    searches: bool = False


def closed_form(group: Sequence[Decision]) -> Solution | None:
    """The equilibrium of decisions that depend on one another, or None if it needs a search."""
    if len(group) == 1:
        (decision,) = group
        return _within_species(decision) if _social(decision) else _against_nature(decision)
    return _two_player_game(*group) if len(group) == 2 else None


def _social(decision: Decision) -> bool:
    return "choice" in decision.payoff.kinds


def _step(gain: Expr) -> Expr:
    return make("step", gain, TIE * magnitude(gain))


def _above(a: Operand, b: Operand) -> Expr:
    return make("gt", a, b, data=CONTINUOUS)


def _between(bounds: tuple[float, float], fraction: Expr) -> Expr:
    return bounds[0] + (bounds[1] - bounds[0]) * fraction


def _range(decision: Decision) -> tuple[float, float]:
    (bounds,) = decision.bounds.values()
    return bounds


def _gain(decision: Decision) -> Expr:
    """Fitness at the high end of a single trait, minus that at the low end."""
    low, high = _range(decision)
    terms = expand(decision.payoff, "own")
    return total(
        value * (decision.at(basis, [high]) - decision.at(basis, [low]))
        for basis, value in terms.items()
    )


def _pure_payoffs(decision: Decision) -> list[Expr]:
    """The payoff of putting everything into each share in turn."""
    count = len(decision.shares)
    return [
        decision.at(decision.payoff, [float(i == j) for j in range(count)]) for i in range(count)
    ]


def _only_shares(decision: Decision) -> bool:
    return len(decision.shares) == len(decision.bounds) and all(
        bounds == (0, 1) for bounds in decision.bounds.values()
    )


def _against_nature(decision: Decision) -> Solution | None:
    terms = expand(decision.payoff, "own")
    at_a_corner = is_affine(terms) or _common_denominator(terms, linear_part=False) is not None
    if decision.shares:
        if not _only_shares(decision):
            return None
        if decision.softness is not None:
            return _softmax(_pure_payoffs(decision), decision.softness)
        return _best_share(_pure_payoffs(decision)) if at_a_corner else None
    if decision.softness is not None:
        fraction = 1 / (1 + make("exp", -_gain(decision) / decision.softness))
        return Solution([_between(_range(decision), fraction)], "a logistic curve of the gain")
    if len(decision.bounds) > 1:
        small = len(decision.bounds) <= _MOST_CORNER_TRAITS
        return _best_corner(decision) if at_a_corner and small else None
    ends = _between(_range(decision), _step(_gain(decision)))
    if at_a_corner:
        return Solution([ends], "the end of the range with the higher fitness")
    return None if jumps([decision.payoff]) else _peak(decision, terms, ends)


def _softmax(payoffs: list[Expr], softness: Expr) -> Solution:
    best = combine("max", payoffs)
    weights = [make("exp", (payoff - best) / softness) for payoff in payoffs]
    return Solution([weight / total(weights) for weight in weights], "a softmax of the payoffs")


def _best_share(payoffs: list[Expr]) -> Solution:
    """A tournament, in which a newcomer that ties takes an equal part."""
    shares, best, tied = [ONE], payoffs[0], ONE
    for payoff in payoffs[1:]:
        wins = _step(payoff - best)
        draw = make("eq", wins, 0.5)
        part = where(draw, 1 / (tied + 1), wins)
        shares = [*(share * (1 - part) for share in shares), part]
        tied = where(draw, tied + 1, where(wins, 1, tied))
        best = make("max", payoff, best)
    return Solution(shares, "everything into the share with the highest fitness")


def _best_corner(decision: Decision) -> Solution:
    """A ratio of linear functions is monotone in each trait, so a corner is best."""
    corners = itertools.product(*decision.bounds.values())
    payoffs = {corner: decision.at(decision.payoff, corner) for corner in corners}
    values = []
    for j, bounds in enumerate(decision.bounds.values()):
        low, high = (
            combine("max", [payoff for corner, payoff in payoffs.items() if corner[j] == end])
            for end in bounds
        )
        values.append(_between(bounds, _step(high - low)))
    return Solution(values, "the corner of the traits' ranges with the highest fitness")


def _common_denominator(terms: Terms, *, linear_part: bool) -> Expr | None:
    """D, if the terms are linear / D with D linear, plus perhaps a linear part."""
    rest = [b for b in terms if b is not ONE and not (linear_part and b.op == "var")]
    if not rest or any(b.op != "div" or not is_affine({b.args[0]: ONE}) for b in rest):
        return None
    denominator = rest[0].args[1]
    same = len({_canonical(basis.args[1]) for basis in rest}) == 1
    return denominator if same and is_affine(expand(denominator, "own")) else None


def _canonical(root: Expr) -> object:
    """A key that ignores the order of terms and factors."""
    keys: dict[Expr, tuple[str, tuple[object, ...]]] = {}
    for part in walk([root], lambda e: e.op in ("add", "mul")):
        if part.op not in ("add", "mul"):
            keys[part] = ("leaf", (id(part),))
            continue
        inner = [keys[arg] for arg in part.args]
        flat = [item for key in inner for item in (key[1] if key[0] == part.op else [key])]
        keys[part] = (part.op, tuple(sorted(flat, key=repr)))
    return keys[root]


def _peak(decision: Decision, terms: Terms, ends: Expr) -> Solution | None:
    """One trait whose marginal fitness is monotone: concave has a peak, convex takes an end."""
    (own,) = decision.own
    low, high = _range(decision)
    try:
        (slope,) = derivative([decision.payoff], own)
    except NotDifferentiableError:
        return None
    level = _zero_of_slope(decision, terms, slope)
    if level is None:
        return None
    first, last = decision.at(slope, [low]), decision.at(slope, [high])
    inside = where(_above(first, 0), where(_above(0, last), clip(level, low, high), high), low)
    rule = "where marginal fitness is zero, or else the better end of the range"
    return Solution([where(_above(first, last), inside, ends)], rule)


def _zero_of_slope(decision: Decision, terms: Terms, slope: Expr) -> Expr | None:
    (own,) = decision.own
    middle = sum(_range(decision)) / 2

    def never_negative(base: Expr) -> bool:
        """A power of a base that changes sign may bend both ways."""
        ends = [decision.at(base, [end]) for end in _range(decision)]
        return all(end.op == "const" and end.data >= 0 for end in ends)

    def line(formula: Expr) -> tuple[Expr, Expr] | None:
        parts = expand(formula, "own")
        return (parts.get(ONE, ZERO), parts.get(own, ZERO)) if is_affine(parts) else None

    if straight := line(slope):
        return -straight[0] / straight[1]
    linear = terms.get(own, ZERO)
    curved = {basis: value for basis, value in terms.items() if basis not in (ONE, own)}
    if denominator := _common_denominator(terms, linear_part=True):
        start, rise = line(denominator) or (ZERO, ZERO)
        top = {basis.args[0]: ZERO for basis in curved}
        for basis, value in curved.items():
            top[basis.args[0]] += value
        size = make("sqrt", (top.get(ONE, ZERO) * rise - top.get(own, ZERO) * start) / linear)
        return (where(_above(start + rise * middle, 0), size, -size) - start) / rise
    if len(curved) != 1:
        return None
    ((basis, value),) = curved.items()
    if not (inner := line(basis.args[0])):
        return None
    start, rise = inner
    needed = -linear / (value * rise)  # the slope that the curve must have at the peak
    match basis.op:
        case "sqrt":
            level = 0.25 / (needed * needed)
        case "log":
            level = 1 / needed
        case "exp":
            level = make("log", needed)
        case "pow" if "own" not in basis.args[1].kinds and never_negative(basis.args[0]):
            level = make("pow", needed / basis.args[1], 1 / (basis.args[1] - 1))
        case _:
            return None
    return (level - start) / rise


def _social_gain(decision: Decision, other: Decision) -> tuple[Expr, Expr, Expr] | None:
    """A linear payoff's gain with `other` at its low and high ends, and the change between."""
    if decision.softness is not None or len(decision.bounds) > 1 or len(other.bounds) > 1:
        return None
    gain = _gain(decision)
    terms = expand(gain, "choice")
    (played,) = other.played
    if not is_affine(expand(decision.payoff, "own")) or not set(terms) <= {ONE, played}:
        return None
    low, high = _range(other)
    first, last = (substitute([gain], {played: ZERO + end})[0] for end in (low, high))
    return first, last, terms.get(played, ZERO) * (high - low)


def _within_species(decision: Decision) -> Solution | None:
    if decision.shares:
        return _water_filling(decision)
    if (line := _social_gain(decision, decision)) is None:
        return None
    first, last, change = line
    # Without crowding, take the end that is better against a population at the middle.
    fraction = where(_above(0, change), clip(-first / change, 0, 1), _step(first + last))
    both_ends = make("and", _above(0, first), _above(last, 0))
    rule = "the value at which both ends of the range pay alike, or else the better end"
    return Solution([_between(_range(decision), fraction)], rule, both_ends)


def _water_filling(decision: Decision) -> Solution | None:
    """Each share pays less the more it is used. The used ones end level, and the rest below."""
    linear = is_affine(expand(decision.payoff, "own"))
    if decision.softness is not None or not linear or not _only_shares(decision):
        return None
    lines = [expand(payoff, "choice") for payoff in _pure_payoffs(decision)]
    if any(set(line) - {ONE} != {u} for line, u in zip(lines, decision.played, strict=True)):
        return None
    crowding = [-line[u] for line, u in zip(lines, decision.played, strict=True)]
    floored = [make("max", each, _NO_CROWDING) for each in crowding]
    room = [1 / each for each in floored]
    # Measuring from the best empty payoff keeps the level accurate when crowding is slight.
    empty = [line.get(ONE, ZERO) for line in lines]
    quality = [each - combine("max", empty) for each in empty]
    used = room
    for _ in decision.shares:
        level = (total(q * w for q, w in zip(quality, used, strict=True)) - 1) / total(used)
        used = [where(_above(q, level), w, 0) for q, w in zip(quality, room, strict=True)]
    shares = [make("max", q - level, 0) * w for q, w in zip(quality, room, strict=True)]
    uneven = _above(_UNEVEN_CROWDING * combine("max", floored), combine("min", floored))
    irregular = make("or", uneven, _above(0, combine("min", crowding)))
    *searched, several = numerically([decision], irregular)
    values = [where(irregular, a, b) for a, b in zip(searched, shares, strict=True)]
    rule = "shares in use pay alike, and those unused pay less (the ideal free distribution)"
    return Solution(values, rule, where(irregular, several, 0), searches=True)


@dataclass(frozen=True)
class _Side:
    """One player's best replies to the other's low end, middle and high end, as fractions."""

    to_low: Expr
    to_middle: Expr
    to_high: Expr
    indifferent_at: Expr

    @property
    def decided(self) -> Expr:
        return make("eq", self.to_low, self.to_high)

    @property
    def follows(self) -> Expr:
        return _above(self.to_high, self.to_low)

    def reply(self, other: Expr) -> Expr:
        return where(
            make("eq", other, 0.5), self.to_middle, where(other, self.to_high, self.to_low)
        )

    def mix(self, other: _Side) -> Expr:
        """What leaves the other indifferent; if tied at its end, the middle of what holds it."""
        tied = make("or", make("eq", self.to_low, 0.5), make("eq", self.to_high, 0.5))
        end = where(other.follows, self.indifferent_at, 1 - self.indifferent_at)
        return where(tied, 0.5 * (other.indifferent_at + end), other.indifferent_at)


def _two_player_game(one: Decision, two: Decision) -> Solution | None:
    lines = _social_gain(one, two), _social_gain(two, one)
    if lines[0] is None or lines[1] is None:
        return None
    a, b = (
        _Side(_step(first), _step(first + last), _step(last), clip(-first / change, 0, 1))
        for first, last, change in (lines[0], lines[1])
    )
    coordinating = make("eq", a.follows, b.follows)
    # Of two pure equilibria take the risk-dominant one (Harsanyi and Selten 1988).
    basin = where(a.follows, 1 - a.indifferent_at, a.indifferent_at)
    safer = make("gt", basin, b.indifferent_at)
    first = where(coordinating, safer, a.mix(b))
    second = where(coordinating, b.reply(safer), b.mix(a))
    first = where(a.decided, a.to_low, where(b.decided, a.reply(b.to_low), first))
    second = where(a.decided, b.reply(a.to_low), where(b.decided, b.to_low, second))
    several = make("and", coordinating, make("not", make("or", a.decided, b.decided)))
    rule = "the Nash equilibrium of a game of two players, mixed if no pure one exists"
    return Solution([_between(_range(one), first), _between(_range(two), second)], rule, several)
