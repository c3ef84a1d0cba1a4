"""`abm show`: what a scenario declares, in words, and what is derived from it."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from abm.exports.show_equations import derive
from abm.exports.show_interventions import actions, trigger
from abm.exports.show_space import NOTATION, describe_space, placed, reach, space_lines
from abm.expressions.graph import ZERO
from abm.expressions.parser import tidy
from abm.expressions.printing import number_text
from abm.expressions.series import Series
from abm.model.history import mutating
from abm.model.lives import histories, timed_lives
from abm.model.sites import PARTIES
from abm.model.spec import AGE, Event, Intervention, Spec
from abm.problems import printable
from abm.scenario.catalogue import ScenarioLike, resolve
from abm.scenario.scenario import spec_of

_WIDTH = 100
_SECTION_LINES = 200
_MOST_TIMES = 10
_LINE_CHARACTERS = 1500


class _Text(str):
    """Text that a REPL or notebook displays as it would be printed."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def show(
    scenario: ScenarioLike,
    *,
    preset: str | None = None,
    set: Mapping[str, Any] | None = None,
    size: float | None = None,
) -> str:
    """A scenario's populations and events, its mean-field equations and its best responses."""
    about = describe(resolve(scenario, preset, set, size))
    simplified = ", without mutation" * bool(about["mutation"])
    simplified = ", were the members of a population alike" if about["lives"] else simplified
    sections = {
        "Parameters": _parameters(about["parameters"], about["parameter_details"]),
        "Space": space_lines(about.get("space")),
        "Populations": _columns(
            (k, _population(v, about["run"].get("start", 0)))
            for k, v in about["populations"].items()
        ),
        "Mutation": _columns(about["mutation"].items()),
        "Series": _columns((name, _series(each)) for name, each in about["series"].items()),
        "Events": _columns(about["events"].items()),
        "Interventions": about["interventions"],
        "Lives": about["lives"],
        "Measures": _columns(about["measures"].items()),
        "Mean field, in densities" + simplified: [
            line for name, terms in about["equations"].items() for line in _equation(name, terms)
        ],
        "Best responses": list(_rules(about["rules"], about["equations"])),
        "Where": _where(about),
        "Run": _wrapped(f"{key} {_value(value)}" for key, value in about["run"].items()),
        "Presets": _wrapped(about["presets"]),
    }
    heading = [
        line
        for key in ("title", "citation", "description")
        for line in textwrap.wrap(printable(" ".join(about[key].split()), 5000), _WIDTH)
    ]
    blocks = [heading, *([title, *_bounded(lines)] for title, lines in sections.items() if lines)]
    return _Text("\n\n".join("\n".join(block) for block in blocks if block))


def describe(scenario: ScenarioLike) -> dict[str, Any]:
    """What `show` prints, as plain data and with nothing left out."""
    resolved = resolve(scenario)
    spec, data = spec_of(resolved), resolved.to_dict()
    derived = derive(spec)
    if timed_lives(spec):
        derived["definitions"] = {k: _value(v) for k, v in data.get("environment", {}).items()}
    populations = {
        each.name: {
            "species": each.species,
            "density": each.start.density,
            "count": each.start.count,
            "enters": each.enters,
            "mutant": each.mutant,
            **({"replaces": each.replaces} if each.replaces else {}),
            "traits": {trait: data["populations"][each.name][trait] for trait in each.traits},
            **({} if each.age is ZERO else {AGE: data["populations"][each.name][AGE]}),
        }
        for each in spec.populations
    }
    for each in spec.populations if spec.space else ():
        populations[each.name]["placed"] = placed(each, data["populations"][each.name])
    return {
        **{key: data.get(key, "") for key in ("title", "citation", "description")},
        "parameters": dict(spec.parameters),
        "parameter_details": {
            name: {"range": given.get("range"), "about": given.get("about", "")}
            for name, given in data.get("parameters", {}).items()
            if isinstance(given, dict)
        },
        **({"space": describe_space(spec.space, spec.parameters)} if spec.space else {}),
        "populations": populations,
        "mutation": dict(_mutation(spec, data)),
        "series": {name: _summary(each) for name, each in spec.series.items()},
        "events": {each.name: _event(each, data["events"][each.name]) for each in spec.events},
        "interventions": [*map(_intervention, spec.interventions, data.get("interventions", []))],
        "lives": _lives(spec),
        "measures": {name: _value(given) for name, given in data.get("measures", {}).items()},
        **derived,
        "run": _run(spec),
        "presets": list(resolved.presets),
    }


def _value(given: Any) -> str:
    if isinstance(given, list):
        shown = (
            given if len(given) <= _MOST_TIMES else [*given[: _MOST_TIMES - 2], "...", given[-1]]
        )
        return f"[{', '.join(map(_value, shown))}]"
    return tidy(given) if isinstance(given, str) else number_text(given)


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _event(event: Event, table: Mapping[str, Any]) -> str:
    litter = _value(table.get("offspring", 1))
    litter = f"({litter})" if " " in litter else litter
    births = event.offspring is not ZERO
    per = [f"per unit density of {event.victim}"] if event.victim else []
    far = {party: " at the far site" * (party in event.across) for party in PARTIES}
    per = [f"{each}{far['victim']}" for each in per]
    if event.actor is None:
        subject, per = "", ["per unit of size", *per]
        outcomes = {
            f"one {event.victim}{far['victim']} dies": event.victim,
            f"{event.into} gains {litter}{far['offspring']}": births,
        }
    else:
        subject = f"each {event.actor} "
        outcomes = {
            f"kills one {event.victim}{far['victim']}": event.victim,
            f"has {litter} offspring"
            + (f" into {event.into}" if event.into else "")
            + far["offspring"]: births,
            "moves to the far site": far["actor"],
            f"becomes {event.becomes}": event.becomes,
            "dies": event.dies,
        }
    happens = _listed([words for words, applies in outcomes.items() if applies])
    subject = "along each link, " * bool(event.across) + subject
    per += ["per unit of the link's weight"] * bool(event.across)
    if event.keeps:
        happens += f", keeping {_listed([*event.keeps])}"
    if event.after is not None:
        return f"{subject}{happens}, once, {_value(table['after'])} after it joined"
    return f"{subject}{happens}, at rate {_value(table['rate'])} {_listed(per)}".rstrip()


def _lives(spec: Spec) -> list[str]:
    if not (needs := [*dict.fromkeys(each.what for each in histories(spec))]):
        return []
    return [f"Individuals are needed for {_listed(needs)}."] + [
        "The mean field follows cohorts, by the McKendrick-von Foerster equation."
    ] * bool(timed_lives(spec))


def _mutation(spec: Spec, data: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, trait in mutating(spec):
        given = data["species"][name]["mutation"][trait]
        low, high = map(number_text, spec.species[name].traits[trait])
        yield (
            f"{name}.{trait}",
            f"changes at birth with chance {_value(given['chance'])} and sd {_value(given['sd'])}, "
            f"within [{low}, {high}]",
        )


def _intervention(each: Intervention, table: Mapping[str, Any]) -> str:
    return f"{trigger(each, table)}, {_listed([*actions(each, table)])}{reach(each, table)}"


def _summary(series: Series) -> dict[str, Any]:
    return {
        "rows": len(series.times),
        "gaps": series.gaps,
        "time_range": series.times[[0, -1]].tolist(),
        "value_range": [float(np.nanmin(series.values)), float(np.nanmax(series.values))],
        "between": "step" if series.stepped else "linear",
        "repeat": series.period or None,
    }


def _series(about: Mapping[str, Any]) -> str:
    values, times = (" to ".join(map(_value, about[e])) for e in ("value_range", "time_range"))
    parts = [f"{about['rows'] - about['gaps']:,} values from {values}", f"at t = {times}"]
    parts.append("in steps" if about["between"] == "step" else "linear between")
    parts += [f"repeats every {_value(about['repeat'])}"] if about["repeat"] else []
    parts += [f"gaps bridged: {about['gaps']:,}"] * bool(about["gaps"])
    return ", ".join(parts)


def _run(spec: Spec) -> dict[str, Any]:
    given = {"start": spec.start, "times": list(spec.times)}
    usual = {"size": spec.size, "until": spec.until, "points": spec.points, "cap": spec.cap}
    return usual | {key: value for key, value in given.items() if value}


def _population(about: Mapping[str, Any], start: float) -> str:
    parts = ["mutant " * about["mutant"] + about["species"]]
    parts.append(f"density {_value(about['density'])} (count {about['count']:,})")
    if "placed" in about:
        parts[-1] = f"{about['placed']} (count {about['count']:,} in all)"
    if about["enters"] > start:
        parts.append(f"enters at t = {_value(about['enters'])}")
    if "replaces" in about:
        parts.append(f"in place of as many {about['replaces']}")
    if AGE in about:
        parts.append(f"founders aged {_value(about[AGE])}")
    parts += [f"{trait} = {_value(value)}" for trait, value in about["traits"].items()]
    return ", ".join(parts)


def _equation(name: str, terms: list[dict[str, str]]) -> list[str]:
    texts = [term["term"] for term in terms]
    signed = [f"- {text[1:]}" if text[0] == "-" else f"+ {text}" for text in texts]
    width = max((len(text) for text in signed if len(text) < _WIDTH), default=0)
    rows = [f"    {t:{width}}  # {term['event']}" for t, term in zip(signed, terms, strict=True)]
    return [f"d({name})/dt =" + " 0" * (not rows), *rows]


def _rules(rules: Mapping[str, Any], equations: Mapping[str, Any]) -> Iterator[str]:
    for name, rule in rules.items():
        best = f"best({name})" if name in equations else name
        yield f"{best} is the {name.partition('.')[2]} that maximises {rule['fitness']}"
        yield f"    rule: {rule['method']}"
        if rule["formula"] is not None:
            yield f"    {best} = {rule['formula']}"


def _where(about: Mapping[str, Any]) -> list[str]:
    lines = [f"{name} = {formula}" for name, formula in about["definitions"].items()]
    terms = " ".join([*lines, *(e["term"] for each in about["equations"].values() for e in each)])
    if any(f"{word}(" in terms for word in NOTATION):
        lines += NOTATION.values()
    if any(
        "jump(" in text for text in [*lines, *(r["formula"] or "" for r in about["rules"].values())]
    ):
        lines.append(
            "jump(x) is 1 if x > 0 and 0 if x < 0; at 0 it is 1/2, and the mean field slides"
        )
    return lines


def _parameters(values: Mapping[str, float], details: Mapping[str, Any]) -> list[str]:
    stated = {name: f"{name} = {_value(value)}" for name, value in values.items()}
    rows = []
    for name, each in details.items():
        ends = "({} to {})".format(*map(_value, each["range"])) if each["range"] else ""
        rows.append((stated.pop(name), " ".join([*each["about"].split(), ends]).strip()))
    return [*map(str.rstrip, _columns(rows)), *_wrapped(stated.values())]


def _columns(rows: Iterable[tuple[str, str]]) -> list[str]:
    rows = list(rows)
    width = min(max((len(name) for name, _ in rows), default=0), 30)
    return [f"{name:{width}}  {text}" for name, text in rows]


def _wrapped(items: Iterable[str]) -> list[str]:
    unbroken = ", ".join(item.replace(" ", "\0") for item in items)
    lines = textwrap.wrap(unbroken, _WIDTH - 2, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _bounded(lines: list[str]) -> list[str]:
    kept = ["  " + printable(line, _LINE_CHARACTERS) for line in lines[:_SECTION_LINES]]
    if len(lines) > len(kept):
        kept.append(f"  ... and {len(lines) - len(kept):,} more lines, which --json gives.")
    return kept
