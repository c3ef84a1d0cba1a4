"""One Gillespie step as a formula, without branches, for the lane kernel to compile."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from abm.codegen.emit import IGNORE_NAN
from abm.codegen.fold import ConstantFolder, never_negative
from abm.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    combine,
    make,
    substitute,
    total,
    var,
    walk,
    where,
)
from abm.expressions.intervals import bounds
from abm.model.channels import (
    CANDIDATES_PER_WINDOW,
    MOST_BLIND_WINDOWS,
    NARROWEST_WINDOW,
    ROUNDING,
    WINDOWS_PER_RUN,
    Channel,
    effect,
    failed,
    litter,
    revisions,
    total_rate,
)
from abm.model.resolve import TIME
from abm.model.system import Reaction, System

EXPONENTIAL, UNIFORM, LITTER = (var("draw", name) for name in ("exponential", "uniform", "litter"))
WINDOW, NULL_EVENTS, BLIND, SEVERAL, PAUSE = (
    var("lane", name) for name in ("window", "idle", "blind", "several", "pause")
)
"""IDLE counts the rounds in which nothing happened."""

TIME_SCALE = var("input", "time scale")

_SUMMED_TOGETHER = 4


@dataclass(frozen=True)
class Step:
    """`updates` gives lane variables their next values. A lane goes on while `routine` holds.

    That ends with a step that is not `valid`, passes PAUSE, or raises the process's alert.
    """

    updates: dict[Expr, Expr]
    valid: Expr
    routine: Expr


def gillespie_step(system: System, alert: Expr) -> Step:
    folder = ConstantFolder()
    updates, ceiling, valid = _thinning(system, folder) if system.timed else ({}, ZERO, ONE)
    later = {TIME: updates[TIME]} if system.timed else {}
    options = _folded(system, folder, later)
    wrong, several = substitute(map(folder.value, (failed(system), system.several)), later)
    rates = [option.rate for option in options]
    levels = _running_totals(rates)
    overall = levels[-1]
    if system.timed:
        target = UNIFORM * ceiling
        updates[NULL_EVENTS] = NULL_EVENTS + make("ge", target, overall)
        passed = [make("gt", level, target) for level in levels]
    else:
        updates[TIME] = TIME + EXPONENTIAL / make("max", overall, 0)
        passed = [*(make("gt", level, UNIFORM * overall) for level in levels[:-1]), ONE]
    updates |= {each: each + _move(i, options, passed) for i, each in enumerate(system.states)}
    if several is not ZERO:
        updates[SEVERAL] = where(several, 1, SEVERAL)
    counts = system.states[: system.populations]
    valid = _all(valid, make("not", wrong), _rates_valid(rates, overall, counts))
    (met,) = substitute([alert], updates)
    return Step(updates, valid, _all(valid, make("ge", PAUSE, updates[TIME]), make("not", met)))


def _folded(system: System, folder: ConstantFolder, replaced: dict[Expr, Expr]) -> list[Channel]:
    """The channels, with the rates that are ready soonest first."""
    options = [
        Channel(total_rate(each), effect(each, _newborns(each))) for each in system.reactions
    ]
    options = [each for each in (*options, *revisions(system)) if each.rate is not ZERO]
    options = options or [Channel(ZERO, {})]
    formulas = [folder.rate(each.rate) for each in options]
    formulas += [folder.value(amount) for each in options for amount in each.change.values()]
    done = substitute(formulas, replaced)
    amounts = iter(done[len(options) :])
    folded = [
        Channel(rate, {index: next(amounts) for index in each.change})
        for rate, each in zip(done, options, strict=False)
    ]
    depth: dict[Expr, int] = {}
    for part in walk(done):
        depth[part] = 0 if part.uniform else 1 + max(map(depth.__getitem__, part.args), default=0)
    return sorted(folded, key=lambda each: depth[each.rate])


def _newborns(reaction: Reaction) -> Expr:
    whole, chance = litter(reaction)
    return whole if chance is ZERO else where(make("gt", chance, LITTER), whole + 1, whole)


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
    amounts = [*(option.change.get(index, ZERO) for option in options), ZERO]
    runs = [
        (a, test) for a, b, test in zip(amounts, amounts[1:], passed, strict=False) if a is not b
    ]
    runs += [] if runs and runs[-1][1] is ONE else [(ZERO, ONE)]
    while len(runs) > 1:  # as a tree, since the next step waits for this choice
        pairs = zip(runs[::2], runs[1::2], strict=False)
        merged = [(where(test, first, second), last) for (first, test), (second, last) in pairs]
        runs = merged + runs[2 * len(merged) :]
    return runs[0][0]


def _rates_valid(rates: Sequence[Expr], overall: Expr, counts: Sequence[Expr]) -> Expr:
    """A NaN shows in the total. Signs are only looked at where the inputs leave them open."""
    tolerance = ROUNDING * (1 + make("abs", overall))
    certain = never_negative(rates, counts)
    doubtful = [rate for rate, sure in zip(rates, certain, strict=True) if sure is ZERO]
    settled = _all(*(sure for sure in certain if sure is not ZERO))
    margin = where(
        settled, _least(doubtful) + tolerance if doubtful else 0, _least(rates) + tolerance
    )
    return make("and", make("ge", margin, 0), make("gt", math.inf, overall))


def _least(values: Sequence[Expr]) -> Expr:
    return reduce(lambda a, b: make("min", a, b, data=IGNORE_NAN), values)


def _thinning(system: System, folder: ConstantFolder) -> tuple[dict[Expr, Expr], Expr, Expr]:
    """Propose events at a bound on the total rate over a window (Lewis and Shedler 1979).

    Gives the lane's updates, that bound (infinite if nothing is proposed), and whether all is well.
    Where nothing bounds the rate the window narrows, and at its narrowest it is crossed blind.
    """
    widest, narrowest = TIME_SCALE / WINDOWS_PER_RUN, TIME_SCALE * NARROWEST_WINDOW
    window = make("min", WINDOW, widest, data=IGNORE_NAN)
    rates = [total_rate(reaction) for reaction in system.reactions]
    rates += [each.rate for each in revisions(system)]
    highs = (high for _, high in bounds(rates, {TIME: (TIME, TIME + window)}))
    ceiling = folder.value(total(make("max", high, 0) for high in highs)) * (1 + 1e-9)
    bounded = make("gt", math.inf, ceiling)
    blind = make("and", make("not", bounded), make("ge", narrowest, window))
    wait = EXPONENTIAL / ceiling
    proposed = make("and", bounded, make("gt", window, wait))
    fitting = where(bounded, CANDIDATES_PER_WINDOW / ceiling, 0)
    resized = make("min", 2 * window, make("max", 0.25 * window, fitting))
    updates = {
        TIME: TIME + where(proposed, wait, where(make("or", bounded, blind), window, 0)),
        WINDOW: make("max", resized, narrowest),
        BLIND: where(blind, BLIND + 1, 0),
    }
    return updates, where(proposed, ceiling, math.inf), make("gt", MOST_BLIND_WINDOWS, BLIND)
