"""Where no mutant enters: who must be alive, and until when, for events to make one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from abm import limits
from abm.commands.invasion.arrivals import arrivals, unscheduled_sources
from abm.expressions.algebra import variables
from abm.expressions.graph import ONE, Expr, combine, const, make, node
from abm.expressions.intervals import bounds
from abm.model.callbacks import StopCondition
from abm.model.history import parameter_ranges
from abm.model.resolve import TIME, parameter, state
from abm.model.spec import Spec
from abm.model.system import Reaction, inputs, site_system

Origins = dict[frozenset[int], float]
"""Sets of populations that together may lead to a mutant, each with the time when that ends."""

_MOST_ORIGINS = 64
_FOR_EVER = 1e300


def origins(spec: Spec, mutants: Sequence[int]) -> Origins:
    """The mutants themselves are among them. In doubt, a way counts as open."""
    steps = [*_steps(spec)]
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
    sources = sorted({each for needed in ways for each in needed})
    after = max(arrivals(spec, sources), default=spec.start)
    ways = {needed: end for needed, end in ways.items() if not _implied(needed, end, ways)}
    restocked = {each for each in sources if unscheduled_sources(spec, [each])}
    if not restocked and all(len(needed) == 1 and end == math.inf for needed, end in ways.items()):
        return StopCondition(tuple(sources), low=0, after=after)

    def still_open(needed: frozenset[int], end: float) -> Expr:
        tests = [alive(spec, [each]) for each in sorted(needed - restocked)]
        tests += [make("gt", end, node("name", data="t"))] * (end < math.inf)
        return combine("and", tests, ONE)

    possible = combine("or", [still_open(*each) for each in ways.items()])
    return StopCondition(formula=make("not", possible), after=after)


def alive(spec: Spec, members: Sequence[int]) -> Expr:
    """As a parsed condition: some member of these populations is."""
    return combine("or", [make("gt", node("name", data=spec.names[i]), 0) for i in members])


def _implied(needed: frozenset[int], end: float, ways: Origins) -> bool:
    return any(other < needed and later >= end for other, later in ways.items())


def _steps(spec: Spec) -> Iterator[tuple[int, frozenset[int], float]]:
    """A population that an event can fill, those without which it cannot, and until when."""
    for reaction in site_system(spec).reactions:
        births = make("mul", reaction.intensity, reaction.offspring)
        for made, rate in ((reaction.into, births), (reaction.becomes, reaction.intensity)):
            if made is None or made == reaction.actor or not _possible(spec, rate, spec.start):
                continue
            yield made, _needs(spec, reaction, rate), _end(spec, rate)


def _needs(spec: Spec, reaction: Reaction, rate: Expr) -> frozenset[int]:
    read = (each.data[1] for each in variables([rate], "state"))
    vital = [i for i in read if i < len(spec.names) and not _possible(spec, rate, spec.start, i)]
    return frozenset(i for i in (reaction.actor, reaction.victim, *vital) if i is not None)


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
