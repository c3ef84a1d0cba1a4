"""From plain tables to a Spec, noting every mistake on the way."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from abm import limits
from abm.expressions.graph import ONE, ZERO, node
from abm.expressions.series import Series
from abm.model.history import ending_on_time
from abm.model.spec import Event, Population, Spec
from abm.problems import Problems, is_number, shown
from abm.scenario.decoding import flatten
from abm.scenario.overrides import RUN_KEYS
from abm.scenario.series import check_series
from abm.scenario.validation.interventions import check_interventions
from abm.scenario.validation.lives import check_delay, check_lives, with_keeps
from abm.scenario.validation.names import Names
from abm.scenario.validation.populations import check_population, check_species, declare_groups
from abm.scenario.validation.size_limits import check_size_limits
from abm.scenario.validation.space import check_across, check_space
from abm.scenario.validation.timing import check_timing
from abm.scenario.validation.warnings import add_warnings

FORMAT = 1
_TEXTS = ("title", "description", "citation", "group")
_TABLES = (
    *("parameters", "species", "environment", "events"),
    *("populations", "measures", "run", "presets"),
)
_VERBS = ("set", "add")
_EVENT_KEYS = (
    *("actor", "victim", "rate", "after", "dies", "offspring"),
    *("into", "becomes", "keeps", "across"),
)


def check(data: dict[str, Any], problems: Problems, asked: dict[str, str] | None = None) -> Spec:
    """The Spec, which means something only if no problem was noted."""
    tables = _check_outline(data, problems)
    names = Names(problems)
    for name, value in tables["parameters"].items():
        names.declare(f"parameters.{name}", name, "parameter")
        number = _parameter(problems, f"parameters.{name}", value)
        if number is not None:
            names.parameters[name] = number
    declare_groups(names, tables["species"], tables["populations"])
    for name in tables["environment"]:
        names.declare(f"environment.{name}", name, "quantity in [environment]")
    for name in tables["measures"]:
        names.declare(f"measures.{name}", name, "measure")
    names.events = [*tables["events"]]
    for name in tables["presets"]:
        names.label(f"presets.{name}", name)
    names.space = check_space(names, data)

    run = problems.table("run", tables["run"], RUN_KEYS)
    size = problems.number("run.size", run.get("size", 1), positive=True) or 1.0
    start, until, points, times = check_timing(problems, run)
    species = {name: check_species(names, name, table) for name, table in tables["species"].items()}
    names.environment = environment = {
        name: node("series", node("name", data="t"), data=value)
        if isinstance(value, Series)
        else names.formula(f"environment.{name}", value)
        for name, value in tables["environment"].items()
    }
    names.check_circles("environment", environment)
    measures = {
        name: names.formula(f"measures.{name}", value, watching=True)
        for name, value in tables["measures"].items()
    }
    names.check_circles("measures", measures)
    populations = tuple(
        check_population(names, name, table, species.get(names.species_of[name]), size, start)
        for name, table in tables["populations"].items()
        if isinstance(table, dict)
    )
    spec = Spec(
        parameters=names.parameters,
        species=species,
        environment=environment,
        events=_check_events(names, tables["events"], populations),
        populations=populations,
        interventions=check_interventions(names, data.get("interventions", []), size, until, start),
        size=size,
        until=until,
        start=start,
        points=points,
        times=times,
        cap=_check_cap(
            problems, run, size * (names.space.sites if names.space else 1), populations
        ),
        space=names.space,
        ages=names.ages,
        measures=measures,
        asked={
            flag: names.formula(flag, text, watching=True) for flag, text in (asked or {}).items()
        },
        source=problems.source,
        lines=problems.lines,
    )
    names.check_constants(spec.interventions)
    if not problems.count:
        check_size_limits(spec, problems)
        check_series(spec, problems)
        check_lives(names, spec)
        add_warnings(names, spec)
        if "size" not in run and _gives_densities(data) and not _counts_by_site(spec):
            problems.warn(
                "run.size",
                "it is not given, so a density of 1 is a single individual. Add size = 1000, say, "
                "under [run], or size = 1 if the densities are meant as counts.",
            )
    return ending_on_time(spec)


def _counts_by_site(spec: Spec) -> bool:
    """Whether the densities are whole numbers at each site, and so surely meant as counts."""
    placements = (each.placement for each in spec.populations if each.placement)
    return bool(spec.space) and all((each.counts == each.densities).all() for each in placements)


def _gives_densities(data: dict[str, Any]) -> bool:
    changes = (each.get(verb, {}) for each in data.get("interventions", []) for verb in _VERBS)
    given = (item for table in (data["populations"], *changes) for item in flatten(table))
    return any(key.endswith(".density") and value for key, value in given)


def _check_outline(data: dict[str, Any], problems: Problems) -> dict[str, dict[str, Any]]:
    """The top-level tables. Stops early where nothing else could be judged."""
    version = data.get("format", FORMAT)
    if is_number(version) and version > FORMAT:
        problems.add(
            "format",
            f"format {shown(version)} is newer than this version reads ({FORMAT}). "
            "Upgrade predprey-abm.",
        )
        problems.raise_any()
    if not is_number(version) or version != FORMAT:
        problems.add("format", f"expected {FORMAT}, not {shown(version)}.")
    problems.table("", data, ("format", *_TEXTS, *_TABLES, "interventions", "space"))
    for key in _TEXTS:
        text = data.get(key, "")
        if not isinstance(text, str):
            problems.add(key, f"expected text in quotes, not {shown(text)}.")
        elif any(
            (c < " " and c not in "\r\n\t") or "\x7f" <= c <= "\x9f" or "\ud800" <= c <= "\udfff"
            for c in text
        ):
            problems.add(key, "it contains a control character. Write a backslash as \\\\.")
    # A misspelt table stands in, so that what it declares is not reported as unknown too.
    strays = {key: data.get(problems.misspelling("", key) or key) for key in _TABLES}
    tables = {
        key: problems.table(key, data.get(key, stray if isinstance(stray, dict) else {}))
        for key, stray in strays.items()
    }
    if not tables["populations"]:
        problems.add("populations", "there are none. Add one, as in prey = { density = 1 }.")
    elif len(tables["populations"]) > limits.POPULATIONS:
        problems.add(
            "populations",
            f"there are {len(tables['populations']):,}, above the limit of {limits.POPULATIONS:,}. "
            "For a continuum of strategies, let a trait mutate.",
        )
        problems.raise_any()
    return tables


def _parameter(problems: Problems, path: str, value: Any) -> float | None:
    if isinstance(value, dict):
        return _parameter_table(problems, path, value)
    if not isinstance(value, str):
        return problems.number(path, value)
    problems.add(
        path,
        f"expected a number, not {shown(value)}. Write it without quotes, with a decimal point; "
        "a formula belongs in [environment].",
    )
    return None


def _parameter_table(problems: Problems, path: str, table: dict[str, Any]) -> float | None:
    """Only the value bears on the model. It may lie outside the range, which is a slider's."""
    problems.table(path, table, ("value", "range", "about"))
    ends = table.get("range", [0, 1])
    numbers = isinstance(ends, list) and len(ends) == 2 and all(map(is_number, ends))
    if not numbers or ends[0] >= ends[1]:
        problems.add(
            f"{path}.range", f"expected two rising numbers, such as [1, 10], not {shown(ends)}."
        )
    if not isinstance(about := table.get("about", ""), str):
        problems.add(f"{path}.about", f"expected text in quotes, not {shown(about)}.")
    if not problems.require(path, table, "value", "4"):
        return None
    return problems.number(f"{path}.value", table["value"])


def _check_cap(
    problems: Problems, run: dict[str, Any], size: float, populations: tuple[Population, ...]
) -> float:
    start = sum(population.start.count for population in populations)
    if start >= limits.COUNT:
        problems.add(
            "populations", f"together they pass the limit of {limits.COUNT - 1:,}. Lower run.size."
        )
    cap = max(1e6, 1000 * size, 100.0 * start)
    if "cap" in run:
        cap = problems.number("run.cap", run["cap"], positive=True) or cap
        if cap < start:
            problems.warn("run.cap", f"the populations start above it, at {start:,}. Raise it.")
    return min(cap, limits.COUNT - 1.0)


def _check_events(
    names: Names, tables: dict[str, Any], populations: tuple[Population, ...]
) -> tuple[Event, ...]:
    events = []
    timed = [e.get("actor") for e in tables.values() if isinstance(e, dict) and "after" in e]
    renewable = {e.name for e in populations if e.draws or e.name in timed or e.species in timed}
    for name, table in tables.items():
        names.label(f"events.{name}", name)
        names.problems.table(f"events.{name}", table, _EVENT_KEYS)
        if isinstance(table, dict):
            event = _check_event(names, name, table, renewable)
            events.append(with_keeps(names, event, table.get("keeps", False), populations))
    return tuple(events)


def _check_event(names: Names, name: str, table: dict[str, Any], renewable: set[str]) -> Event:
    """Joining a `renewable` population again starts its delays afresh, or draws its traits."""
    problems, path = names.problems, f"events.{name}"
    actor, victim = (
        names.group(f"{path}.{key}", table[key]) if key in table else None
        for key in ("actor", "victim")
    )
    into, becomes = (
        names.population(f"{path}.{key}", table[key]) if key in table else None
        for key in ("into", "becomes")
    )
    misspelt = not table.keys() <= set(_EVENT_KEYS)
    after = check_delay(names, path, table, actor) if "after" in table else None
    if after is None:
        problems.require(path, table, "rate", '"a * b"')
    formulas = {"rate": ZERO, "offspring": ONE if actor is None and into is not None else ZERO}
    for key in formulas:
        if key in table:
            reach = "" if misspelt else None  # the misspelt key may be the actor or the victim
            formulas[key] = names.formula(
                f"{path}.{key}",
                table[key],
                reach if actor is None else actor,
                reach if victim is None else victim,
                link=misspelt or "across" in table,
            )
            if is_number(table[key]) and table[key] < 0:
                problems.add(f"{path}.{key}", f"must be at least 0, not {table[key]}.")
    dies = problems.flag(f"{path}.dies", table.get("dies", False))
    rate, offspring = formulas.values()
    event = Event(name, rate, offspring, actor, victim, dies, into, becomes, after=after)
    event = replace(event, across=check_across(names, path, table))
    if not misspelt and (conflict := _conflict(names, event, table, renewable)):
        problems.add(path, conflict)
    return event


def _conflict(names: Names, event: Event, table: dict[str, Any], renewable: set[str]) -> str | None:
    """Why the event's keys make no sense together."""
    if event.actor is None and (event.dies or event.becomes is not None):
        return f'"{"dies" if event.dies else "becomes"}" needs an actor. Add actor = "NAME".'
    if event.dies and event.becomes is not None:
        return 'the actor cannot both die and move. Remove "dies" or "becomes".'
    if event.actor is None and event.into is None and "offspring" in table:
        return (
            'its offspring belong nowhere. Add actor = "NAME" for births, '
            'or into = "NAME" for arrivals.'
        )
    if event.actor is not None and event.into is not None and "offspring" not in table:
        return (
            '"into" places newborns, but there are none. Add offspring = 1, '
            'or move the actor with "becomes".'
        )
    moves = event.becomes is not None and names.members.get(event.actor or "") != [event.becomes]
    moves |= event.becomes in renewable
    births = table.get("offspring", int(event.into is not None)) not in (0, "0")
    if not (event.dies or event.victim is not None or moves or births or event.across):
        return (
            "the event has no effect. Give it offspring, dies = true, a victim, "
            "or another population that the actor becomes."
        )
    return None
