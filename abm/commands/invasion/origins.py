"""Where no mutant enters: who must be alive, and until when, for one to arise or be brought."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from abm import limits
from abm.commands.invasion.arrivals import amounts, arrivals, unscheduled_sources
from abm.expressions.algebra import variables
from abm.expressions.graph import ONE, Expr, combine, const, make, node, total
from abm.expressions.intervals import bounds
from abm.model.changes.callbacks import StopCondition
from abm.model.changes.triggers import memory
from abm.model.history import parameter_ranges
from abm.model.resolve import TIME, parameter, state
from abm.model.spec import Intervention, Spec
from abm.model.system import inputs, site_system

Origins = dict[frozenset[int], float]
"""Sets of populations that together may lead to a mutant, each with the time when that ends.

A negative member is minus the number of an intervention by `when`, which must not be spent.
"""

_MOST_ORIGINS = 64
_FOR_EVER = 1e300


def origins(spec: Spec, mutants: Sequence[int]) -> Origins:
    """The mutants themselves are among them. In doubt, a way counts as open."""
    steps = [*_steps(spec), *_deliveries(spec)]
    found: Origins = {frozenset([each]): math.inf for each in mutants}
    waiting = [*found]
    while waiting:
        needed = waiting.pop()
        for made, needs, end in steps if needed in found else ():
            if made not in needed:
                continue
            earlier = needed - {made} | needs
            if len(found) > _MOST_ORIGINS:  # asking for fewer only leaves more replicates undecided
                earlier = frozenset(sorted(earlier)[:1])
            ends = min(end, found[needed])
            if not any(other <= earlier and later >= ends for other, later in found.items()):
                found[earlier] = ends
                waiting.append(earlier)
    return found


def hopeless(spec: Spec, ways: Origins) -> StopCondition:
    """Met once no mutant lives and none can still arise."""
    sources = sorted({each for needed in ways for each in needed if each >= 0})
    after = max(arrivals(spec, sources), default=spec.start)
    ways = {needed: end for needed, end in ways.items() if not _implied(needed, end, ways)}
    if all(len(each) == 1 and min(each) >= 0 and end == math.inf for each, end in ways.items()):
        return StopCondition(tuple(sources), low=0, after=after)

    def still_open(needed: frozenset[int], end: float) -> Expr:
        tests = [
            _unspent(spec, -each) if each < 0 else alive(spec, [each]) for each in sorted(needed)
        ]
        return combine("and", tests + [_before(end)] * (end < math.inf), ONE)

    possible = combine("or", [still_open(*each) for each in ways.items()])
    return StopCondition(formula=make("not", possible), after=after)


def alive(spec: Spec, members: Sequence[int]) -> Expr:
    """As a parsed condition: some member of these populations is."""
    return combine("or", [make("gt", node("name", data=spec.names[i]), 0) for i in members])


def _before(end: float) -> Expr:
    return make("gt", end, node("name", data="t"))


def _unspent(spec: Spec, number: int) -> Expr:
    """It has not fired since its condition was last false, or that may yet be false again."""
    (source,) = (each for each in spec.interventions if each.number == number)
    fresh = make("not", memory("spent", source))
    return fresh if source.once else make("or", fresh, _before(_rearmed_until(spec, source)))


def _rearmed_until(spec: Spec, source: Intervention) -> float:
    assert source.when is not None
    return _end(spec, make("not", site_system(spec).read(source.when)))


def _implied(needed: frozenset[int], end: float, ways: Origins) -> bool:
    return any(other < needed and later >= end for other, later in ways.items())


def _steps(spec: Spec) -> Iterator[tuple[int, frozenset[int], float]]:
    """A population that an event can fill, those without which it cannot, and until when."""
    for reaction in site_system(spec).reactions:
        happens = reaction.intensity if reaction.delay is None else ONE
        births = make("mul", happens, reaction.offspring)
        for made, rate in ((reaction.into, births), (reaction.becomes, happens)):
            if made is None or made == reaction.actor or not _possible(spec, rate, spec.start):
                continue
            parties = {i for i in (reaction.actor, reaction.victim) if i is not None}
            yield made, _needs(spec, rate) | parties, _end(spec, rate)


def _deliveries(spec: Spec) -> Iterator[tuple[int, frozenset[int], float]]:
    """The same for the interventions that have no set time."""
    read = site_system(spec).read
    for made in range(len(spec.names)):
        for source in unscheduled_sources(spec, [made]):
            firing = read(source.rate or make("abs", source.when or 0))
            brought = total(make("max", each, 0) for each in amounts(spec, source, [made]))
            flow = make("mul", make("gt", firing, 0), make("gt", brought, 0))
            limited = source.when is not None and not source.local
            limited = limited and (source.once or _rearmed_until(spec, source) < math.inf)
            if _possible(spec, flow, spec.start):
                yield made, _needs(spec, flow) | {*[-source.number] * limited}, _end(spec, flow)


def _needs(spec: Spec, rate: Expr) -> frozenset[int]:
    read = (each.data[1] for each in variables([rate], "state"))
    return frozenset(
        i for i in read if i < len(spec.names) and not _possible(spec, rate, spec.start, i)
    )


def _end(spec: Spec, rate: Expr) -> float:
    """The time from which the rate is zero for good, if that comes within the run."""
    before, after = spec.start, spec.until
    if _possible(spec, rate, after):
        return math.inf
    while before < (middle := (before + after) / 2) < after:
        before, after = (middle, after) if _possible(spec, rate, middle) else (before, middle)
    return after


def _possible(spec: Spec, rate: Expr, since: float, absent: int | None = None) -> bool:
    """Whether interval arithmetic lets it be positive from that time on."""
    given = {each: (value, value) for each, value in inputs(spec).items()}
    given |= {parameter(name): ends for name, ends in parameter_ranges(spec, since).items()}
    given |= {state(i): (0, limits.COUNT * (i != absent)) for i in range(len(spec.names))}
    given[TIME] = since, _FOR_EVER
    ((_, most),) = bounds([rate], {e: (const(a), const(b)) for e, (a, b) in given.items()})
    return not (most.op == "const" and most.data <= 0)
