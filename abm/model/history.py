"""When a scenario's changes happen, the values that its parameters take, and what follows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from abm.expressions.parser import value_of
from abm.model.spec import ADD, Event, Intervention, Spec

TIME_ROUNDING = 1e-11
"""The relative error of a time that a script has added up from a hundred thousand steps."""


def ending_on_time(spec: Spec) -> Spec:
    """With whatever is due after `until` only by rounding brought forward to it."""

    def due(time: float) -> float:
        return spec.until if 0 < time - spec.until <= TIME_ROUNDING * spec.time_scale else time

    return replace(
        spec,
        populations=tuple(replace(each, enters=due(each.enters)) for each in spec.populations),
        interventions=tuple(
            replace(each, at=tuple(map(due, each.at))) for each in spec.interventions
        ),
    )


def too_late(spec: Spec) -> list[str]:
    """A note on the entries and interventions that a run ends before, if there are any."""
    late = [
        f"the entry of {each.name} at t = {each.enters:.12g}"
        for each in spec.populations
        if each.enters > spec.until and each.start.density
    ]
    times = sorted(time for each in spec.interventions for time in each.at if time > spec.until)
    if times:
        which = "the intervention at" if len(times) == 1 else f"{len(times):,} interventions from"
        late.insert(0, f"{which} t = {times[0]:.12g}")
    listed = ", ".join(late[:3]) + f" and {len(late) - 3:,} more" * (len(late) > 3)
    note = f"The run ends at t = {spec.until:.12g}, so what is due later never happens: {listed}."
    return [note] if late else []


def unforeseen(interventions: Iterable[Intervention]) -> set[str]:
    """The parameters that are changed at times, or to values, which only a run decides."""
    actions = (action for each in interventions if not each.fixed for action in each.actions)
    return {action.target for action in actions if action.unit == "parameter"}


def revisions(
    parameters: Mapping[str, float], interventions: Sequence[Intervention]
) -> Iterator[tuple[float, dict[str, float]]]:
    """Each time that an intervention changes parameters, and the new values of those foreseen."""
    current, unknown = dict(parameters), unforeseen(interventions)
    changes = [
        [a for a in each.actions if a.unit == "parameter" and a.target not in unknown]
        for each in interventions
    ]
    timetable = [
        (time, k) for k, each in enumerate(interventions) if changes[k] for time in each.at
    ]
    for time, number in sorted(timetable):
        for action in changes[number]:
            assert isinstance(action.value, float)
            before = current.get(action.target, math.nan) if action.verb == ADD else 0.0
            current[action.target] = before + action.value
        yield time, {action.target: current[action.target] for action in changes[number]}


def parameter_ranges(spec: Spec, since: float = -math.inf) -> dict[str, tuple[float, float]]:
    """The least and the greatest value of each parameter, from that time on."""
    values = {name: [value] for name, value in spec.parameters.items()}
    for time, changed in revisions(spec.parameters, spec.interventions):
        for name, value in changed.items():
            if time <= since:
                values[name].clear()
            values[name].append(value)
    ranges = {name: (min(each), max(each)) for name, each in values.items()}
    return ranges | dict.fromkeys(unforeseen(spec.interventions), (-math.inf, math.inf))


def mutating(spec: Spec) -> list[tuple[str, str]]:
    """(species, trait) wherever the chance of a mutation may be above 0 at some time."""
    chances = {
        (species.name, trait): mutation.chance
        for species in spec.species.values()
        for trait, mutation in species.mutation.items()
    }
    if not chances:
        return []
    found: set[tuple[str, str]] = set()
    current = {"pi": math.pi, **spec.parameters}
    unknown = unforeseen(spec.interventions)
    for time, changed in [(spec.start, {}), *revisions(spec.parameters, spec.interventions)]:
        current |= changed if time <= spec.until else {}
        known = {name: value for name, value in current.items() if name not in unknown}
        found.update(key for key, chance in chances.items() if value_of(chance, known) != 0)
    return [key for key in chances if key in found]


def kept(spec: Spec, event: Event) -> list[tuple[int, int, str]]:
    """(actor's population, target, trait) for each value that the event's `keeps` carries."""
    return [
        (actor, target, trait)
        for trait in event.keeps
        for actor in spec.members(event.actor or "")
        for name in (event.into, event.becomes)
        for target in spec.members(name or "")
        if all(trait in spec.populations[each].inherited for each in (actor, target))
    ]


@lru_cache(maxsize=32)
def gene_pools(spec: Spec) -> list[list[tuple[int, str]]]:
    """Every inherited (population, trait), in groups between which `keeps` carries values."""
    pools = {(i, n): [(i, n)] for i, each in enumerate(spec.populations) for n in each.inherited}
    for actor, target, trait in (each for event in spec.events for each in kept(spec, event)):
        merged = sorted({*pools[actor, trait], *pools[target, trait]})
        pools |= dict.fromkeys(merged, merged)
    return [pool for key, pool in pools.items() if key == pool[0]]


def evolving(spec: Spec) -> list[tuple[int, str]]:
    """(population, trait) wherever it is inherited, and may differ between individuals."""
    mutable, populations, found = mutating(spec), spec.populations, set()
    for pool in gene_pools(spec):
        if len({populations[i].traits[name] for i, name in pool}) > 1 or any(
            name in populations[i].draws or (populations[i].species, name) in mutable
            for i, name in pool
        ):
            found.update(pool)
    return [(i, n) for i, each in enumerate(populations) for n in each.inherited if (i, n) in found]
