"""A scenario as a reaction network in counts, with nothing in it that SBML lacks."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from abm import limits
from abm.exports.sbml_events import Event, events, flags, refuse_interventions
from abm.exports.sbml_series import refuse_long_series, written_out
from abm.exports.symbols import (
    Definitions,
    abbreviate,
    in_names,
    needed,
    option_formulas,
    quantity_names,
    symbol,
    symbols_in,
    variable_names,
)
from abm.expressions.algebra import magnitude
from abm.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    clip,
    const,
    evaluate,
    make,
    node,
    var,
    walk,
    where,
)
from abm.expressions.intervals import bounds
from abm.expressions.printing import TESTS
from abm.expressions.simplify import simplify
from abm.model.changes.triggers import RUN_SIZE
from abm.model.channels import effect, total_rate
from abm.model.history import mutating, parameter_ranges
from abm.model.lives import histories
from abm.model.measures import measured
from abm.model.resolve import SELF, SIZE, TIME, state
from abm.model.spec import Optimal, Spec
from abm.model.system import Reaction, System, build_system, inputs
from abm.problems import Problems

MOST_LITTER_SIZES = 50

SWITCH_WIDTH = 1e-4
"""A best response switches over this share of the payoffs. On a true jump that the mean field
slides along, CVODE fails or silently goes wrong, as it does at 1e-5 with its default tolerance."""

CHOICES = {"gt": ("if_above", ">"), "ge": ("if_at_least", ">="), "eq": ("if_equal", "==")}
"""The functions that every `if` goes through. libRoadRunner 2.12 cannot load a model that first
reads an assignment rule inside a piecewise branch, but works out a function's arguments early."""

_WIDTH = var("input", "switch width")
_REPEATED_NODES = 6
_RESERVED = {
    *("avogadro", "exponentiale", "pi", "time"),  # constants, to programs that turn MathML to text
    *("false", "true", "inf", "infinity", "nan", "notanumber"),
    *(name for name, _ in CHOICES.values()),
}


class Ids:
    """SBML ids, which are ASCII and unique. `names` gives the name that each stands for."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self._clashes: Counter[str] = Counter()

    def new(self, name: str) -> str:
        chosen = stem = _ascii(name)
        while chosen in self.names or chosen.lower() in _RESERVED:
            self._clashes[stem] += 1
            chosen = f"{stem}_{self._clashes[stem]}"
        self.names[chosen] = name
        return chosen

    def all_new(self, names: Mapping[Expr, str]) -> dict[Expr, str]:
        """Names that are ids as they stand choose first, so that they keep themselves."""
        order = sorted(names, key=lambda key: _ascii(names[key]) != names[key])
        chosen = {key: self.new(names[key]) for key in order}
        return {key: chosen[key] for key in names}


def _ascii(name: str) -> str:
    def spelt(letter: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
        if not greek:
            return "" if unicodedata.combining(letter) else letter
        word = greek[2].lower().replace("lamda", "lambda")
        return word if greek[1] == "SMALL" else word.title()

    text = re.sub(r"[^A-Za-z0-9_]", "_", "".join(map(spelt, unicodedata.normalize("NFKD", name))))
    text = text.rstrip("_") if name.endswith(")") else text
    return text if re.match("[A-Za-z_]", text) else f"_{text}"


@dataclass(frozen=True)
class Transition:
    """An SBML reaction: at `law` in all, each population changes by a whole number."""

    id: str
    change: Mapping[str, int]
    law: Expr
    note: str = ""


@dataclass(frozen=True)
class ReactionNetwork:
    """Everything is keyed by id. SBML's time is counted from the run's start."""

    ids: Ids
    counts: Mapping[str, float]
    parameters: Mapping[str, float]
    rules: Definitions
    transitions: list[Transition]
    events: list[Event]


def network(spec: Spec) -> ReactionNetwork:
    """Raises InputError, naming each field that SBML cannot express."""
    system, problems = measured(build_system(spec), spec), Problems(spec.source, spec.lines)
    _refuse_behaviour(spec, system, problems)
    refuse_long_series(spec, problems)
    refuse_interventions(spec, problems)
    problems.raise_any()
    ids = Ids()
    named = quantity_names(spec, system)
    own = flags(spec) | {SIZE: "size", _WIDTH: "switch_width"}
    own |= {state(index): f"tally({event})" for event, index in system.tallies.items()}
    reported = ids.all_new({symbol(name): name for name in system.measures}).values()
    chosen = ids.all_new(variable_names(spec) | named | own)
    leaves = {leaf: symbol(name) for leaf, name in chosen.items() if leaf not in named}
    given = dict.fromkeys([*system.states, *flags(spec)], 0.0) | inputs(spec)
    given |= {_WIDTH: SWITCH_WIDTH, RUN_SIZE: spec.size, TIME: spec.start}
    at_once, later = events(spec, leaves)
    given |= {part: math.nan for part in walk(at_once.values()) if part.op == "pick"}
    given |= dict(zip(at_once, map(float, evaluate(at_once.values(), given)), strict=True))
    start = {chosen[leaf]: given[leaf] for leaf in leaves}
    read = [formula for each in later for formula in each.formulas] + [*system.measures.values()]
    ranges = _Ranges(spec, system, read)
    transitions = [
        each
        for reaction in system.reactions
        for each in _transitions(spec, reaction, ranges, ids, chosen, problems)
    ]
    problems.raise_any()
    leaves |= option_formulas(spec, leaves) | {SELF: ONE, RUN_SIZE: leaves[SIZE]}
    leaves[TIME] = node("time") + spec.start
    laws, rules = _lowered(
        [*(each.law for each in transitions), *read], leaves, chosen, ranges, ids
    )
    if chosen[_WIDTH] not in symbols_in([*laws, *rules.values()]):
        del start[chosen[_WIDTH]]
    counts = {chosen[each]: start.pop(chosen[each]) for each in system.states}
    lowered = iter(laws)
    transitions = [replace(each, law=next(lowered)) for each in transitions]
    later = [each.rewritten(lowered, leaves) for each in later]
    rules |= dict(zip(reported, lowered, strict=True))
    return ReactionNetwork(ids, counts, start, rules, transitions, later)


def _refuse_behaviour(spec: Spec, system: System, problems: Problems) -> None:
    for each in histories(spec):
        problems.add(
            each.path,
            f"SBML cannot express {each.what}, since its individuals are alike. Instead, "
            f"{each.instead}.",
        )
    for species, trait in mutating(spec):
        problems.add(
            f"species.{species}.mutation.{trait}",
            "SBML cannot express mutation, since its individuals are alike. Set the chance to 0.",
        )
    for index, trait in system.rules:
        population = spec.populations[index]
        value, path = population.traits[trait], f"populations.{population.name}.{trait}"
        if isinstance(value, Optimal) and value.lag is not None:
            problems.add(
                path,
                "SBML cannot express a lag under noise, where each revision moves a shared value. "
                'Drop the lag, or let individuals move between populations with "becomes".',
            )
        elif not system.lags and _searches(spec, system.traits[index, trait]):
            problems.add(
                path,
                'this "optimal" is found numerically, which SBML cannot express. '
                "Give the trait a number or a formula.",
            )


def _searches(spec: Spec, value: Expr) -> bool:
    """Whether it needs a search with everybody present, and not just as a last resort."""
    known = inputs(spec) | {TIME: spec.start}
    known |= {state(i): max(each.start.count, 1) for i, each in enumerate(spec.populations)}
    parts = walk([value])
    known |= {part: math.nan for part in parts if part.op == "pick"}
    return any(evaluate([part.args[0] for part in parts if part.op == "solve"], known))


class _Ranges:
    """What each part of the reactions can be during the run, and whether it is always a number."""

    def __init__(self, spec: Spec, system: System, more: list[Expr]) -> None:
        given = {leaf: (value, value) for leaf, value in inputs(spec).items()}
        for name, ends in parameter_ranges(spec).items():
            given[var("input", ("parameter", name))] = ends
        given |= dict.fromkeys(system.states, (0, limits.COUNT)) | {TIME: (spec.start, spec.until)}
        rates = (e for each in system.reactions for e in (total_rate(each), each.offspring))
        parts = walk([*rates, *more])
        self.of: dict[Expr, tuple[float, float]] = given
        self.finite: set[Expr] = set()
        for part in parts:
            if part not in self.of:
                self.of[part] = self._bound(part)
            if all(arg in self.finite for arg in part.args) and self._defined(part):
                self.finite.add(part)

    def _bound(self, part: Expr) -> tuple[float, float]:
        """One node at a time, so that a part of which nothing is known can still be clipped."""
        known = {arg: (const(self.of[arg][0]), const(self.of[arg][1])) for arg in part.args}
        ((low, high),) = bounds([part], known)
        if low.op == high.op == "const" and low.data <= high.data:
            return low.data, high.data
        return -math.inf, math.inf

    def _defined(self, part: Expr) -> bool:
        if part.op == "pow":  # a parameter in the exponent may be changed after the export
            exponent = part.args[1]
            whole = exponent.op == "const" and exponent.data >= 0 and exponent.data.is_integer()
            return whole or self.of[part.args[0]][0] > 0
        if part.op in ("div", "log", "sqrt"):
            return self.of[part.args[-1]][0] > 0
        return part.op != "solve" and (part.op != "exp" or self.of[part][1] < 1e100)


def _litters(offspring: Expr, low: float, high: float) -> dict[int, Expr]:
    """The chance of each whole number of newborns."""
    most = math.ceil(high)
    least = math.floor(low)
    if least == most and offspring.op != "const":  # leave room to change its parameters
        least, most = (most - 1, most) if most else (0, 1)
    if least == most:
        return {most: ONE}
    if most == least + 1:
        return {least: most - offspring, most: offspring - least}
    return {n: make("max", 1 - make("abs", offspring - n), 0) for n in range(least, most + 1)}


def _transitions(
    spec: Spec,
    reaction: Reaction,
    ranges: _Ranges,
    ids: Ids,
    chosen: Mapping[Expr, str],
    problems: Problems,
) -> Iterator[Transition]:
    low, high = ranges.of[reaction.offspring]
    if not (high >= 0 and high - max(low, 0) < MOST_LITTER_SIZES - 1):
        problems.add(
            f"events.{reaction.event}.offspring",
            f"SBML needs a reaction for each number of newborns, and this is not known to stay "
            f"within {MOST_LITTER_SIZES} such numbers. Wrap it in clip(..., 0, 10) or the like.",
        )
        return
    litters = _litters(reaction.offspring, max(low, 0), high)
    parties = [spec.populations[i].name for i in (reaction.actor, reaction.victim) if i is not None]
    note = ""
    if len(litters) > 1:
        note = f"Right under noise while the offspring are from {min(litters)} to {max(litters)}."
    rate, times = total_rate(reaction), "mul" if reaction.offspring in ranges.finite else "weigh"
    for newborns, chance in litters.items():
        moves = effect(reaction, const(newborns))
        change = {chosen[state(index)]: int(amount.data) for index, amount in moves.items()}
        name = " ".join([reaction.event, *parties] + [f"{newborns} born"] * (len(litters) > 1))
        if change and rate is not ZERO:
            yield Transition(ids.new(name), change, make(times, rate, chance), note)


def _lowered(
    laws: list[Expr],
    leaves: Mapping[Expr, Expr],
    names: Mapping[Expr, str],
    ranges: _Ranges,
    ids: Ids,
) -> tuple[list[Expr], Definitions]:
    """The laws in symbols and MathML's operations, and the assignment rules that they read."""
    # A step that decides between the cases of a game has to stay at 0, 1/2 or 1.
    logic = [part for part in walk(laws) if part.op in TESTS or part.op == "if"]
    deciding = {arg for part in logic for arg in part.args[: 1 if part.op == "if" else 2]}

    def lower(part: Expr, args: list[Expr]) -> Expr:
        if part.op == "pick":
            return const(math.nan)
        if part.op == "series":
            return written_out(part.data, args[0])
        if part.op == "step" and part not in deciding:
            return clip(0.5 + args[0] / (leaves[_WIDTH] * magnitude(args[0]) + 1e-300), 0, 1)
        if part.op == "step":
            gain, tie = args
            return where(make("gt", gain, tie), 1, where(make("gt", -tie, gain), 0, 0.5))
        if part.op == "weigh" and part.args[1] not in ranges.finite:
            present = make("gt", args[0], 0) if ranges.of[part.args[0]][0] >= 0 else args[0]
            return where(present, args[0] * args[1], 0)
        return make(part.op, *args, data=part.data)

    laws, rules = in_names(laws, leaves, names, lower)
    rules = needed(laws, rules)
    leading = {leaves[leaf] for leaf in leaves if leaf.uniform}
    simple = simplify([*laws, *rules.values()], leading)
    short, parts = abbreviate(simple, lambda: ids.new("part"), _REPEATED_NODES)
    return short[: len(laws)], dict(zip(rules, short[len(laws) :], strict=True)) | parts
