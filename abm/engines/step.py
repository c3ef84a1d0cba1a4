"""One Gillespie step as a formula, without branches, for the lane kernel to compile."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from abm.engines.native.emit import IGNORE_NAN
from abm.engines.native.fold import Folder
from abm.model.channels import ROUNDING, Channel, channels, failed, total_rate
from abm.model.expr import ONE, ZERO, Expr, combine, make, substitute, total, var, where
from abm.model.intervals import bounds
from abm.model.resolve import TIME, state
from abm.model.system import System

EXPONENTIAL, UNIFORM = var("draw", "exponential"), var("draw", "uniform")
WINDOW, REJECTED, BLIND, SEVERAL, PAUSE = (
    var("lane", name) for name in ("window", "rejected", "blind", "several", "pause")
)
CAP, UNTIL, WATCHING = (var("input", name) for name in ("cap", "until", "watching"))

_WINDOWS_PER_RUN = 256
_NARROWEST_WINDOW = 2.0**-42
_CANDIDATES_PER_WINDOW = 4
_MOST_BLIND_STEPS = 10_000
_SUMMED_TOGETHER = 4


def lowest(population: int) -> Expr:
    return var("lowest", population)


def highest(population: int) -> Expr:
    return var("highest", population)


@dataclass(frozen=True)
class Step:
    """`updates` gives lane variables their next values. A lane goes on while `routine` holds.

    That ends with a step that is not `valid`, passes PAUSE or the cap, or, when WATCHING, takes a
    count out of its `lowest` to `highest`.
    """

    updates: dict[Expr, Expr]
    valid: Expr
    routine: Expr


def gillespie_step(system: System) -> Step:
    folder = Folder()
    updates, ceiling, valid = _thinning(system, folder) if system.timed else ({}, ZERO, ONE)
    later = {TIME: updates[TIME]} if system.timed else {}
    options = _folded(system, folder, later)
    wrong, several = substitute(map(folder.value, (failed(system), system.several)), later)
    rates = [option.rate for option in options]
    levels = _running_totals(rates)
    overall = levels[-1]
    if system.timed:
        target = UNIFORM * ceiling
        updates[REJECTED] = REJECTED + make("ge", target, overall)
        passed = [make("gt", level, target) for level in levels]
    else:
        updates[TIME] = TIME + EXPONENTIAL / make("max", overall, 0)
        passed = [*(make("gt", level, UNIFORM * overall) for level in levels[:-1]), ONE]
    updates |= {each: each + _move(i, options, passed) for i, each in enumerate(system.states)}
    if several is not ZERO:
        updates[SEVERAL] = where(several, 1, SEVERAL)
    valid = _all(valid, make("not", wrong), _rates_valid(rates, overall))
    return Step(
        updates, valid, _all(valid, make("ge", PAUSE, updates[TIME]), _in_range(system, updates))
    )


def _folded(system: System, folder: Folder, replaced: dict[Expr, Expr]) -> list[Channel]:
    options = [each for each in channels(system) if each.rate is not ZERO] or [Channel(ZERO, {})]
    formulas = [folder.rate(each.rate) for each in options]
    formulas += [folder.value(amount) for each in options for amount in each.change.values()]
    done = substitute(formulas, replaced)
    amounts = iter(done[len(options) :])
    return [
        Channel(rate, {index: next(amounts) for index in each.change})
        for rate, each in zip(done, options, strict=False)
    ]


def _all(*conditions: Expr) -> Expr:
    return combine("and", [each for each in conditions if each is not ONE], empty=1)


def _running_totals(rates: Sequence[Expr]) -> list[Expr]:
    """Summing in small groups shortens the chain of additions that each step must wait for."""
    levels: list[Expr] = []
    for first in range(0, len(rates), _SUMMED_TOGETHER):
        before, within = levels[-1] if levels else ZERO, ZERO
        for rate in rates[first : first + _SUMMED_TOGETHER]:
            within += rate
            levels.append(before + within)
    return levels


def _move(index: int, options: Sequence[Channel], passed: Sequence[Expr]) -> Expr:
    """The change to one state made by the first channel whose level passed the target."""
    move, following = ZERO, ZERO
    for option, test in zip(reversed(options), reversed(passed), strict=True):
        amount = option.change.get(index, ZERO)
        if amount is not following:
            move, following = where(test, amount, move), amount
    return move


def _rates_valid(rates: Sequence[Expr], overall: Expr) -> Expr:
    least = rates[0]
    for rate in rates[1:]:
        least = make("min", least, rate, data=IGNORE_NAN)  # a NaN shows in the total
    tolerance = -ROUNDING * (1 + make("abs", overall))
    return make("and", make("ge", least, tolerance), make("gt", math.inf, overall))


def _in_range(system: System, updates: dict[Expr, Expr]) -> Expr:
    counts = [updates[state(i)] for i in range(system.populations)]
    margins = [m for i, n in enumerate(counts) for m in (n - lowest(i), highest(i) - n)]
    margin = margins[0]
    for other in margins[1:]:
        margin = make("min", margin, other, data=IGNORE_NAN)
    return make("and", make("ge", CAP, total(counts)), make("ge", where(WATCHING, margin, 0), 0))


def _thinning(system: System, folder: Folder) -> tuple[dict[Expr, Expr], Expr, Expr]:
    """Propose events at a bound on the total rate over a window (Lewis and Shedler 1979).

    Gives the lane's updates, that bound (infinite if nothing is proposed), and whether all is well.
    Where nothing bounds the rate the window narrows, and at its narrowest it is crossed blind.
    """
    widest, narrowest = UNTIL / _WINDOWS_PER_RUN, UNTIL * _NARROWEST_WINDOW
    window = make("min", WINDOW, widest, data=IGNORE_NAN)
    rates = [total_rate(reaction) for reaction in system.reactions]
    rates += [state(lag.population) / lag.delay for lag in system.lags]
    highs = (high for _, high in bounds(rates, {TIME: (TIME, TIME + window)}))
    ceiling = folder.value(total(make("max", high, 0) for high in highs)) * (1 + 1e-9)
    bounded = make("gt", math.inf, ceiling)
    blind = make("and", make("not", bounded), make("ge", narrowest, window))
    wait = EXPONENTIAL / ceiling
    proposed = make("and", bounded, make("gt", window, wait))
    fitting = where(bounded, _CANDIDATES_PER_WINDOW / ceiling, 0)
    resized = make("min", 2 * window, make("max", 0.25 * window, fitting))
    updates = {
        TIME: TIME + where(proposed, wait, where(make("or", bounded, blind), window, 0)),
        WINDOW: make("max", resized, narrowest),
        BLIND: where(blind, BLIND + 1, 0),
    }
    return updates, where(proposed, ceiling, math.inf), make("gt", _MOST_BLIND_STEPS, BLIND)
