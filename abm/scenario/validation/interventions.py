"""Checking the [[interventions]]."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from abm import limits
from abm.expressions.graph import ONE, Expr, walk
from abm.expressions.parser import value_of
from abm.model.history import TIME_ROUNDING
from abm.model.sites import BUILT_IN
from abm.model.space.template import scatters
from abm.model.spec import ADD, SET, SURVIVE, Action, Amount, Intervention
from abm.problems import is_number, shown
from abm.scenario.decoding import flatten
from abm.scenario.validation.names import NEEDS_SPACE, Names
from abm.scenario.validation.placing import both, only_at
from abm.scenario.validation.populations import check_amount
from abm.scenario.validation.timing import check_time

_TRIGGERS = ("at", "every", "when", "rate")
_QUALIFIERS = {"first": "every", "last": "every", "once": "when"}
_IN_SPACE = ("where", "site", "local")
_VERBS = {"set": SET, "add": ADD, "survive": SURVIVE}


def check_interventions(
    names: Names, entries: Any, size: float, until: float, start: float
) -> tuple[Intervention, ...]:
    problems = names.problems
    if not isinstance(entries, list):
        problems.add("interventions", "expected a list. Head each one [[interventions]].")
        return ()
    tables = (e.get(verb) for e in entries if isinstance(e, dict) for verb in ("set", "add"))
    changed = {key.strip() for table in tables if isinstance(table, dict) for key in table}
    steady = {k: v for k, v in ({"pi": math.pi} | names.parameters).items() if k not in changed}
    checked = []
    for number, given in enumerate(entries, 1):
        path, before = f"interventions.{number}", problems.count
        entry = problems.table(path, given, (*_TRIGGERS, *_QUALIFIERS, *_VERBS, *_IN_SPACE))
        sound = problems.count == before
        actions = tuple(
            action
            for verb in _VERBS
            for action in _actions(names, f"{path}.{verb}", entry.get(verb, {}), size, steady)
        )
        if problems.count == before and not actions:
            problems.add(
                path, "it changes nothing. Add set, add or survive, as in set = { K = 2 }."
            )
        trigger = _trigger(names, path, entry, start, until, sound)
        checked.append(_in_space(names, Intervention(number, actions, **trigger), entry))
    return tuple(checked)


def _in_space(names: Names, found: Intervention, entry: dict[str, Any]) -> Intervention:
    """With the sites that it concerns."""
    problems, path, where = names.problems, found.path, ONE
    if names.space is None:
        for key in (key for key in _IN_SPACE if key in entry):
            problems.add(f"{path}.{key}", f'"{key}" {NEEDS_SPACE}')
        return found
    if "where" in entry and not isinstance(entry["where"], str):
        problems.add(
            f"{path}.where", 'expected a condition in quotes, such as "x < 10". For one, use site.'
        )
    elif "where" in entry:
        where = names.formula(f"{path}.where", entry["where"], draws=True)
    if "site" in entry:
        where = both(only_at(names, f"{path}.site", entry["site"]), where)
    actions = tuple(replace(each, where=both(each.where, where)) for each in found.actions)
    local = problems.flag(f"{path}.local", entry.get("local", False))
    found = replace(found, actions=actions, local=local)
    of_the_run: list[tuple[str, Any]] = [("when", found.when), ("rate", found.rate)] * (not local)
    of_the_run += [
        (f"{[*_VERBS][each.verb]}.{each.target}", each.value)
        for each in actions
        if each.unit == "parameter" or scatters(found, each)
    ]
    for key, formula in (pair for pair in of_the_run if isinstance(pair[1], Expr)):
        parts = walk([formula], lambda e: e.op not in ("everywhere", "sum", "mean"))
        for name in {e.data for e in parts if e.op == "name"} & BUILT_IN.keys() - {*names.kinds}:
            problems.add(
                f"{path}.{key}",
                f"this is read once for all sites, so it has no {name}. Add local = true, or "
                "choose the sites with where.",
            )
    return found


def _trigger(
    names: Names, path: str, entry: dict[str, Any], start: float, until: float, sound: bool
) -> dict[str, Any]:
    problems = names.problems
    given = [key for key in entry if key in _TRIGGERS]
    if len(given) > 1:
        problems.add(
            f"{path}.{given[1]}",
            f'an intervention has one trigger, but this has "{given[0]}" and "{given[1]}". Keep '
            "one, or write two interventions.",
        )
    if not given:
        if sound:  # or else the trigger may be the key that is misspelt
            problems.add(path, 'it has no trigger. Add at = 10, every = 5, when = "..." or a rate.')
        return {}
    for key, needed in _QUALIFIERS.items():
        if key in entry and needed not in given:
            problems.add(f"{path}.{key}", f'it goes with "{needed}". Add that, or remove "{key}".')
    key, where = given[0], f"{path}.{given[0]}"
    if key == "every":
        return _repeating(names, path, entry, start, until)
    if key == "at":
        listed = entry[key] if isinstance(entry[key], list) else [entry[key]]
        if not listed:
            problems.add(where, "the list is empty. Give a time, or several as in [5, 10].")
        return {"at": tuple(sorted(check_time(names, where, each, start) for each in listed))}
    if key == "rate" and is_number(entry[key]):
        problems.number(where, entry[key], 0)
    if key == "when" and not isinstance(entry[key], str):
        problems.add(
            where, 'expected a condition in quotes, such as "prey > 2". For a time, use at.'
        )
        return {}
    once = problems.flag(f"{path}.once", entry.get("once", False))
    return {key: names.formula(where, entry[key], watching=True), "once": once}


def _repeating(
    names: Names, path: str, entry: dict[str, Any], start: float, until: float
) -> dict[str, Any]:
    def time(key: str, least: float, otherwise: float) -> float:
        if key not in entry:
            return otherwise
        value = names.starting(f"{path}.{key}", entry[key])
        found = names.problems.number(f"{path}.{key}", value, least, positive=key == "every")
        return otherwise if found is None else found

    every = time("every", -math.inf, until - start)
    first = check_time(names, f"{path}.first", entry.get("first", start + every), start)
    last = time("last", first, math.inf)
    end = min(last, until)
    later = (end - first + TIME_ROUNDING * max(abs(end), abs(start))) / every
    if later >= limits.FIRINGS:
        names.problems.add(
            f"{path}.every",
            f"it would fire {later:.3g} times, above the limit of {limits.FIRINGS:,}. Space it "
            "more widely, or write so frequent a change as an event.",
        )
        return {}
    times = tuple(first + k * every for k in range(math.floor(max(later, 0)) + 1))
    endless = last > times[-1] + every * (1 - 1e-9)
    return {"at": times, "every": every, "endless": endless, "last": last}


def _actions(
    names: Names, path: str, table: Any, size: float, steady: dict[str, float]
) -> Iterator[Action]:
    """Parameters come first. A formula of `steady` parameters alone is taken as its value."""
    problems, verb = names.problems, _VERBS[path.rpartition(".")[2]]
    reached: set[str] = set()
    changes = dict(flatten(problems.table(path, table)))
    placed = [key for key in changes if key.endswith(".site") and verb != SURVIVE and names.space]
    sites = {key[:-5]: only_at(names, f"{path}.{key}", changes.pop(key)) for key in placed}
    for group in sites.keys() - {key.partition(".")[0] for key in changes}:
        problems.add(f"{path}.{group}.site", f"nobody goes there. Add {group}.count beside it.")
    for key, given in sorted(changes.items(), key=lambda item: item[0] not in names.parameters):
        where, (group, _, unit) = f"{path}.{key}", key.partition(".")
        if verb == SURVIVE:
            targets, unit = names.members.get(names.group(where, key), []), "count"
        elif names.space and key in names.space.values:
            targets, unit = [key], "site value"
        elif names.kinds.get(key) == "parameter":
            targets, unit = [key], "parameter"
        elif unit in ("count", "density"):
            targets = [name for name in [names.population(where, group)] if name]
        else:
            _refuse_target(names, where, key)
            continue
        value = _value(names, where, given, Action(verb, key, unit, 0.0), size, steady)
        for target in targets:
            if target in reached:
                problems.add(where, f"{shown(target)} is changed twice. Keep one.")
            reached.add(target)
            yield Action(verb, target, unit, value, sites.get(group, ONE))


def _refuse_target(names: Names, path: str, key: str) -> None:
    if (group := key.partition(".")[0]) in names.members:
        names.problems.add(
            path,
            f"an intervention changes {group}.count, {group}.density or a parameter. "
            "To change a trait, give it as a formula of a parameter.",
        )
    else:
        names.problems.unknown(path, "parameter", key, names.parameters)


def _value(
    names: Names, path: str, given: Any, action: Action, size: float, steady: dict[str, float]
) -> float | Amount | Expr:
    problems, before = names.problems, names.problems.count
    if isinstance(given, str):
        formula = names.formula(path, given, draws=True, watching=True)
        if problems.count > before or value_of(formula, steady) is None:
            return formula
    if action.verb != SURVIVE and action.unit in ("count", "density"):
        return check_amount(names, path, given, size, 0 if action.verb == SET else -math.inf)
    number = problems.number(path, names.starting(path, given)) or 0.0
    if action.verb == SURVIVE and not 0 <= number <= 1:
        problems.add(path, f"the chance to survive must be from 0 to 1, not {number:g}.")
    return number
