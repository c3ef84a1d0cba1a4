"""A scenario's mean-field equations and best responses as text, in the user's own names."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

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
from abm.expressions.graph import ONE, ZERO, Expr, make, node, var, walk
from abm.expressions.printing import written
from abm.expressions.simplify import simplify
from abm.model.channels import effect
from abm.model.lives import timed_lives
from abm.model.resolve import SELF, SIZE, TIME, Individual, Resolver, TraitKey, state
from abm.model.sites import BUILT_IN, IN, LOOP, OUT, far, inside, nested, over_links
from abm.model.space.template import placed
from abm.model.spec import Spec
from abm.model.system import System, site_system

_REPEATED_NODES = 20
_SHORT_RULE_NODES = 160


class _Summand(NamedTuple):
    state: int
    event: str
    value: Expr


def derive(spec: Spec) -> dict[str, Any]:
    """The `equations`, term by term, the `rules` of optimal traits, and their `definitions`."""
    system = site_system(spec)
    labels = {key: f"{spec.populations[key[0]].name}.{key[1]}" for key in system.rules}
    if timed_lives(spec):
        return _in_words(spec, system, labels)
    states = spec.names + [labels[key] for key in _lagging(system)]
    terms = list(_terms(system))
    groups = [
        [term.value for term in terms],
        _payoffs(spec, system),
        [_aim(system, key) for key in labels],
        list(system.environment.values()),
    ]
    (values, payoffs, aims, environment), definitions = _symbolic(spec, system, states, groups)

    # A best response is defined under its own heading, and only where that is short.
    own = {name for label in labels.values() for name in (label, _best(label).data)}
    forms = {
        label: definitions.get(aim.data, aim) if aim in (symbol(label), _best(label)) else aim
        for label, aim in zip(labels.values(), aims, strict=True)
    }
    forms = {label: form for label, form in forms.items() if _short(form)}
    for name, value in zip(spec.environment, environment, strict=True):
        if name not in spec.series:
            definitions.setdefault(name, value)
    shown = [*values, *payoffs, *forms.values()]
    definitions = needed([*shown, *map(symbol, spec.environment)], definitions, own)
    texts, defined = _texts(spec, shown, definitions)

    equations: dict[str, list[dict[str, str]]] = {name: [] for name in states}
    for term, value in zip(terms, values, strict=True):
        if value is not ZERO:
            equations[states[term.state]].append({"event": term.event, "term": texts[value]})
    rules = {
        label: {
            "fitness": texts[payoff],
            "method": system.rules[key],
            "formula": texts[forms[label]] if label in forms else None,
        }
        for (key, label), payoff in zip(labels.items(), payoffs, strict=True)
    }
    return {"equations": equations, "rules": rules, "definitions": defined}


def _in_words(spec: Spec, system: System, labels: dict[TraitKey, str]) -> dict[str, Any]:
    """With ages or delays, densities have no equations of their own."""
    rules = {
        label: {"fitness": "births less deaths", "method": system.rules[key], "formula": None}
        for key, label in labels.items()
    }
    return {"equations": {}, "rules": rules, "definitions": {}}


def _best(label: str) -> Expr:
    return symbol(f"best({label})")


def _lagging(system: System) -> list[TraitKey]:
    held = {system.traits[key]: key for key in system.rules}
    return [held[state(lag.index)] for lag in system.lags]


def _aim(system: System, key: TraitKey) -> Expr:
    """The best response: what the trait is, or what it trails."""
    value = system.traits[key]
    return next((lag.target for lag in system.lags if state(lag.index) is value), value)


def _terms(system: System) -> Iterator[_Summand]:
    counts = system.states[: system.populations]
    counts += [*map(far, counts)]
    for reaction in system.reactions:
        ends = placed(reaction, lambda i: i, lambda i: i + len(counts) // 2)
        parties = [counts[i] for i in (ends.actor, ends.victim) if i is not None]
        for place, amount in effect(ends, reaction.offspring).items():
            afar, index = divmod(place, system.populations)
            value = amount * reaction.intensity
            for party in parties:
                value *= party
            value = over_links(IN if afar else OUT, value) if reaction.across else value
            yield _Summand(index, reaction.event, value)
    for lag in system.lags:
        yield _Summand(lag.index, "revision", (lag.target - state(lag.index)) / lag.delay)


def _payoffs(spec: Spec, system: System) -> list[Expr]:
    """For each optimal trait, the fitness of an individual that is free to choose."""
    resolver = Resolver(spec, frozenset(), system.traits)
    return [resolver.fitness(Individual(index, deviant=True)) for index, _ in system.rules]


def _symbolic(
    spec: Spec, system: System, states: list[str], groups: list[list[Expr]]
) -> tuple[list[list[Expr]], Definitions]:
    """The groups in the mean field, where counts are densities, named and simplified."""
    leaves = {leaf: symbol(name) for leaf, name in variable_names(spec).items()}
    leaves |= option_formulas(spec, leaves) | {SIZE: ONE, SELF: ZERO, TIME: symbol("t")}
    leaves |= {var("own", trait): symbol(trait) for _, trait in system.rules}
    leaves |= {system.environment[name]: symbol(name) for name in reversed(spec.series)}
    for index, name in enumerate(states):
        leaves[state(index)] = leaves[make("max", state(index) - SELF, 0)] = symbol(name)
    if spec.space:
        _name_sites(spec.space.values, [*itertools.chain(*groups)], leaves)
    names = {lag.target: _best(states[lag.index]).data for lag in system.lags}
    names |= quantity_names(spec, system)
    roots, definitions = in_names(itertools.chain(*groups), leaves, names, _without_tolerance)
    simple = iter(simplify([*roots, *definitions.values()], set(map(symbol, spec.parameters))))
    regrouped = [list(itertools.islice(simple, len(group))) for group in groups]
    return regrouped, dict(zip(definitions, simple, strict=True))


def _name_sites(values: Iterable[str], roots: list[Expr], leaves: dict[Expr, Expr]) -> None:
    """Add the variables of space to the leaves, as calls on the formulas that they are about."""
    functions = {"far": "there", "everywhere": "everywhere", OUT: "outward", IN: "inward"}
    leaves |= {var("site", name): symbol(name) for name in values} | {LOOP: ZERO}
    leaves |= {each: symbol(name) for name, each in BUILT_IN.items()}
    leaves |= {var("site", way): symbol(f"{functions[way]}(1)") for way in (OUT, IN)}
    for each in nested(roots):
        kind, key = each.data
        (body,), _ = in_names([inside(each)], leaves, {}, _without_tolerance)
        leaves[each] = node(functions[key[0] if kind == "links" else kind], body)


def _without_tolerance(part: Expr, args: list[Expr]) -> Expr:
    """A step keeps its gain alone; `jump` is not folded as a `step` of one argument would be."""
    return node("jump", args[0]) if part.op == "step" else make(part.op, *args, data=part.data)


def _short(form: Expr) -> bool:
    sizes: dict[Expr, int] = {}
    for part in walk([form]):
        sizes[part] = 1 + sum(sizes[arg] for arg in part.args)
        if part.op == "solve" or sizes[part] > _SHORT_RULE_NODES:
            return False
    return True


def _texts(
    spec: Spec, shown: list[Expr], definitions: Definitions
) -> tuple[dict[Expr, str], dict[str, str]]:
    """The text of each formula shown, and of each definition, abbreviations included."""
    roots = list(dict.fromkeys([*shown, *definitions.values()]))
    taken = {*symbols_in(roots), *definitions, *spec.parameters, *spec.names, *spec.species}
    unused = (name for number in itertools.count(1) if (name := f"z{number}") not in taken)
    short, abbreviations = abbreviate(roots, lambda: next(unused), _REPEATED_NODES)
    texts = dict(zip(roots, map(written, short), strict=True))
    defined = {name: texts[formula] for name, formula in definitions.items()}
    return texts, defined | {name: written(formula) for name, formula in abbreviations.items()}
