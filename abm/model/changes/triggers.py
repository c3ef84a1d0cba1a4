"""Entries and interventions, as the callbacks that carry them out.

Whatever a trigger must remember is a variable, so the driver needs no more than three kinds.
Random numbers are a hash of the replicate's WEATHER, the intervention and a count of its draws.
They are therefore the same in every engine, whatever its own stream is spent on.
"""

import math
import sys
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from itertools import groupby

from abm.expressions.algebra import variables
from abm.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    Operand,
    clip,
    const,
    lift,
    make,
    substitute,
    var,
    where,
)
from abm.expressions.intervals import bounds
from abm.expressions.parser import DRAW
from abm.limits import COUNT
from abm.model.changes.callbacks import (
    Allowed,
    Assignment,
    At,
    Callback,
    Due,
    When,
    reads_populations,
)
from abm.model.resolve import SELF, SIZE, TIME, parameter, state
from abm.model.sites import SITE
from abm.model.spec import ADD, SET, SURVIVE, Action, Amount, Intervention, Spec
from abm.model.system import System, derived_inputs

WEATHER = var("memory", "weather")
RUN_SIZE = var("input", "run size")
"""Unlike SIZE, it is the scenario's own in the mean field too."""

_LARGEST = sys.float_info.max
_CHANCE = ("a chance must be from 0 to 1", 0.0, 1.0)
_OPTIONS = {
    "chance": _CHANCE,
    "sd": ("the sd of a mutation must be finite and not negative", 0.0, _LARGEST),
    "softness": ("softness must be above 0", sys.float_info.min, _LARGEST),
    "lag": ("a lag must be above 0", sys.float_info.min, _LARGEST),
}
_CANDIDATES_PER_WINDOW = 2


def founders(population: int) -> Expr:
    """The variable that holds a replicate's own starting count, where those are drawn."""
    return var("memory", ("founders", population))


def memory(name: str, intervention: Intervention) -> Expr:
    """Setting "fired" makes one that comes at a rate act at once."""
    return var("memory", (name, intervention.number, intervention.site))


def entries(spec: Spec, drawn_founders: bool) -> Iterator[Callback]:
    in_order = sorted(enumerate(spec.populations), key=lambda pair: pair[1].enters)
    for time, together in groupby(in_order, lambda pair: pair[1].enters):
        starts, replaced = [], []
        for index, each in together:
            amount = founders(index) if drawn_founders else _either_unit(each.start)
            starts.append(Assignment(state(index), ADD, amount, founding=True))
            if each.replaces:
                replaced.append(Assignment(state(spec.names.index(each.replaces)), ADD, -amount))
        yield Callback("populations", At((time,)), (*starts, *replaced))


def _either_unit(amount: Amount) -> Expr:
    """The count, or under the mean field's inputs the density."""
    return where(SELF, amount.count, amount.density)


class Lowered:
    """One intervention's callbacks. Its memory starts at 0.

    Those in `arming` only look after the trigger, and must come before any that act.
    `values` has each action's formula with its draws, before it is rounded to a count.
    """

    def __init__(self, spec: Spec, system: System, intervention: Intervention) -> None:
        self._spec, self._system, self._source = spec, system, intervention
        self.number = intervention.number
        self._draws, self._drawn = 0, self._memory("draws")
        self.arming: list[Callback] = []
        self.values: list[Expr] = []
        self._uniforms: dict[tuple[Hashable, Expr], Expr] = {}
        actions = self._completed(self._assignments())
        trigger: At | When = At(intervention.at)
        if intervention.when is not None:
            condition, spent = system.read(intervention.when), self._memory("spent")
            trigger = When(condition, make("not", spent))
            actions.append(Assignment(spent, SET, ONE))
            if not intervention.once:
                self._arm(When(make("not", condition), spent), {spent: 0})
        elif intervention.rate is not None:
            fired = self._thin(system.read(intervention.rate))
            trigger = When(fired)
            actions.append(Assignment(fired, SET, ZERO))
        self.acting = self._callback(trigger, actions)

    def _memory(self, name: str) -> Expr:
        return memory(name, self._source)

    def _uniform(self) -> Expr:
        """Another number for the same firing."""
        self._draws += 1
        source = self._source
        weather = WEATHER + (SITE if source.local else source.site or 0)
        return make("random", weather, self._drawn, source.number * 2.0**24 + self._draws)

    def _drawn_in(self, formula: Expr, owner: Hashable = "where") -> Expr:
        """With its draws made. Formulas of one `owner` share them."""
        keys = [(owner, each) for each in variables([formula], DRAW)]
        self._uniforms |= {key: self._uniform() for key in keys if key not in self._uniforms}
        return substitute([formula], {key[1]: self._uniforms[key] for key in keys})[0]

    def _callback(self, trigger: At | Due | When, assignments: list[Assignment]) -> Callback:
        draws = WEATHER in variables([each.value for each in assignments], "memory")
        counting = [Assignment(self._drawn, ADD, ONE)] * draws
        return Callback(self._source.path, trigger, (*assignments, *counting))

    def _arm(self, trigger: Due | When, values: dict[Expr, Operand], *more: Assignment) -> None:
        assignments = [Assignment(each, SET, lift(value)) for each, value in values.items()]
        self.arming.append(self._callback(trigger, [*more, *assignments]))

    def _thin(self, rate: Expr) -> Expr:
        """Propose at a ceiling on the rate, and accept in proportion (Lewis and Shedler 1979).

        The ceiling is renewed when it no longer fits. Gives the variable that an acceptance sets.
        """
        names = ("clock", "ceiling", "pending", "fired", "end", "window", "rate")
        clock, ceiling, pending, fired, end, window, seen = map(self._memory, names)
        timed, moving = "time" in rate.kinds, reads_populations(rate)
        least = 1 / self._spec.duration if moving else 0

        def highest(until: Expr) -> Expr:
            return bounds([rate], {TIME: (TIME, until)})[0][1]

        width = where(window, window, 1)
        renewed = make("max", highest(TIME + width) * (2 if moving else 1 + 1e-9 * timed), least)
        candidate = TIME - make("log", self._uniform()) / renewed
        renewal: dict[Expr, Operand] = {ceiling: renewed, clock: candidate, pending: 1}
        accepted = make("gt", rate, self._uniform() * ceiling)
        if timed:
            fitting = _CANDIDATES_PER_WINDOW / renewed
            usable = make("ge", 16 * fitting, width)
            renewal |= {
                clock: where(usable, make("min", candidate, TIME + width), math.inf),
                pending: usable,
                end: TIME + width,
                window: where(usable, clip(fitting, width / 4, 2 * width), width / 4),
            }
            accepted = make("and", make("gt", end, TIME), accepted)
            unfit = make("gt", highest(make("max", end, TIME)), ceiling)
        else:
            loose = make("gt", ceiling, make("max", rate * (8 if moving else 1), least))
            unfit = make("or", make("gt", rate, ceiling), loose)
        if moving or not timed:
            unfit = make("or", unfit, make("not", make("ge", rate, 0)))
        rule = "a rate must be finite and not negative"
        check = Assignment(
            seen, SET, rate, allowed=Allowed(f"{self._source.path}.rate", rule, 0, _LARGEST)
        )
        self._arm(When(make("or", make("not", pending), unfit), steady=True), renewal, check)
        self._arm(Due(clock), {fired: accepted, pending: 0, clock: math.inf}, check)
        return fired

    def _assignments(self) -> list[Assignment]:
        return [self._assignment(each, self._system.read) for each in self._source.actions]

    def _assignment(self, action: Action, read: Callable[[Expr], Expr]) -> Assignment:
        made = self._unlimited(action, read)
        if action.where is ONE:
            return made
        no_change = {SET: made.variable, ADD: ZERO, SURVIVE: ONE}[action.verb]
        return replace(made, value=where(self._drawn_in(read(action.where)), made.value, no_change))

    def _unlimited(self, action: Action, read: Callable[[Expr], Expr]) -> Assignment:
        verb, value = ("set", "add", "survive")[action.verb], action.value
        path = f"{self._source.path}.{verb}.{action.declared or action.target}"
        if isinstance(value, Expr):
            formula = self._drawn_in(read(value), path)
        else:
            formula = _either_unit(value) if isinstance(value, Amount) else const(value)
        self.values.append(formula)
        if action.unit in ("parameter", "site value"):
            allowed = Allowed(path, "a parameter must be a finite number", -_LARGEST, _LARGEST)
            own = action.unit == "site value"
            variable = var("site", action.target) if own else parameter(action.target)
            return Assignment(variable, action.verb, formula, allowed=allowed)
        allowed = Allowed(path, *_CHANCE)
        if action.verb != SURVIVE:
            allowed = Allowed()
            if isinstance(value, Expr):
                count = formula if action.unit == "count" else formula * SIZE
                density = formula / RUN_SIZE if action.unit == "count" else formula
                formula = where(SELF, rounded(count), density)
                rule = f"it must be a number, of fewer than {COUNT:,} individuals"
                allowed = Allowed(f"{path}.{action.unit}", rule, 1.0 - COUNT, COUNT - 1.0)
        population = state(self._spec.names.index(action.target))
        return Assignment(population, action.verb, formula, allowed=allowed)

    def _completed(self, assignments: list[Assignment]) -> list[Assignment]:
        """With the inputs that follow from the parameters which they change."""
        after: dict[Expr, Expr] = {}
        for each in assignments:
            if each.variable.uniform:
                before = after.get(each.variable, each.variable)
                after[each.variable] = before + each.value if each.verb == ADD else each.value
        for symbol, formula in derived_inputs(self._spec).items() if after else ():
            if (new := substitute([formula], after)[0]) is not formula:
                allowed = Allowed(self._source.path, *_OPTIONS[symbol.data[1][0]])
                assignments.append(Assignment(symbol, SET, new, allowed=allowed))
        return assignments


def rounded(count: Expr) -> Expr:
    """Halves go away from zero, also those that a product has left just short, as starts do."""
    size = make("abs", count)
    whole = make("floor", size)
    nearest = whole + make("ge", size - whole, 0.5 - make("min", size * 2.0**-51, 0.25))
    return where(make("gt", 0, count), -nearest, nearest)
