"""Entries and interventions as SBML's events, whose values are all read before any is assigned."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from abm.expressions.graph import ONE, ZERO, Expr, make, substitute, var
from abm.expressions.parser import DRAW
from abm.model.changes.callbacks import SAME_TIME, At, Callback
from abm.model.process import build_process
from abm.model.resolve import SELF, TIME
from abm.model.spec import ADD, SURVIVE, Spec
from abm.problems import Problems

MOST_REPEATS = 10_000


@dataclass(frozen=True)
class Event:
    """Of those that are due at one instant, the highest `priority` fires first."""

    name: str
    trigger: Expr
    values: Mapping[Expr, Expr]
    priority: int = 0

    @property
    def formulas(self) -> list[Expr]:
        return [self.trigger, *self.values.values()]

    def rewritten(self, formulas: Iterator[Expr], targets: Mapping[Expr, Expr]) -> Event:
        """With the next of these for its own `formulas`."""
        trigger = next(formulas)
        values = {targets[each]: next(formulas) for each in self.values}
        return replace(self, trigger=trigger, values=values)


def refuse_interventions(spec: Spec, problems: Problems) -> None:
    for each in spec.interventions:
        if each.rate is not None:
            problems.add(
                f"{each.path}.rate",
                "SBML's events cannot come at random. Give times with at, or write it as an event.",
            )
        if each.every and len(each.at) > MOST_REPEATS:
            problems.add(
                f"{each.path}.every",
                f"each of its {len(each.at):,} firings needs an SBML event, and the limit is "
                f"{MOST_REPEATS:,}. Shorten the run.",
            )
        if any(action.verb == SURVIVE for action in each.actions):
            problems.add(
                f"{each.path}.survive",
                "SBML cannot draw the survivors. For their mean number, write "
                'set = { x.density = "0.1 * x" } or the like.',
            )
        for action in (action for action in each.actions if action.verb != SURVIVE):
            if isinstance(action.value, Expr) and DRAW in action.value.kinds:
                problems.add(
                    f"{each.path}.{'add' if action.verb == ADD else 'set'}.{action.target}",
                    "core SBML has no random draws. Give a number or a formula without them.",
                )


def flags(spec: Spec) -> dict[Expr, str]:
    """For each intervention that may fire only once, the parameter that says whether it has."""
    once = (each.number for each in spec.interventions if each.once)
    return {_flag(number): f"intervention {number} fired" for number in once}


def _flag(number: int) -> Expr:
    return var("input", ("fired", number))


def events(spec: Spec, assignable: Iterable[Expr]) -> tuple[dict[Expr, Expr], list[Event]]:
    """What the start assigns, and all that comes later. What is due at one time is one event."""
    process, kept = build_process(spec), frozenset(assignable)

    @lru_cache
    def combined(*numbers: int) -> dict[Expr, Expr]:
        values = _in_turn(process.callbacks[number] for number in numbers)
        return {each: value for each, value in values.items() if each in kept and value is not each}

    due, instant = defaultdict(list), spec.start
    timed = ((k, e.trigger) for k, e in enumerate(process.callbacks) if isinstance(e.trigger, At))
    for time, number in sorted((time, k) for k, trigger in timed for time in trigger.times):
        instant = instant if time <= instant + SAME_TIME * abs(instant) else time
        due[instant].append(number)
    at_start = combined(*due.pop(spec.start, []))
    found = [Event(f"at {t:g}", make("ge", TIME, t), combined(*due[t])) for t in due]
    acting = {callback.path: number for number, callback in enumerate(process.callbacks)}
    for each in spec.interventions:
        if each.when is not None:
            trigger, values = process.system.read(each.when), combined(acting[each.path])
            if each.once:
                trigger = make("and", make("eq", _flag(each.number), ZERO), trigger)
                values = values | {_flag(each.number): ONE}
            found.append(Event(f"intervention {each.number}", trigger, values, -each.number))
    return at_start, [each for each in found if each.values]


def _in_turn(callbacks: Iterable[Callback]) -> dict[Expr, Expr]:
    """Each variable after these, in terms of all before them."""
    after: dict[Expr, Expr] = {}
    for callback in callbacks:
        values = substitute([each.value for each in callback.assignments], after | {SELF: ONE})
        for each, value in zip(callback.assignments, values, strict=True):
            clipped = "state" in each.variable.kinds and not (
                value.op == "const" and value.data >= 0
            )
            value = after.get(each.variable, each.variable) + value if each.verb == ADD else value
            after[each.variable] = make("max", value, 0) if clipped else value
    return after
