"""When entries and interventions bring a population, and so from when it can be lost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from abm.engines.rehearsal.schedule import foreseen
from abm.expressions.algebra import variables
from abm.expressions.graph import ONE, ZERO, Expr, const, lift, make, substitute
from abm.expressions.intervals import bounds
from abm.expressions.parser import DRAW
from abm.limits import COUNT
from abm.model.history import parameter_ranges
from abm.model.resolve import TIME, parameter, state
from abm.model.spec import SURVIVE, Amount, Intervention, Spec
from abm.model.system import inputs, site_system

_DRAWN = const(2.0**-64), ONE


def arrivals(spec: Spec, members: Sequence[int]) -> dict[float, int]:
    """The set times that bring any of these populations, and how many: 0 if a run decides that."""
    found = {}
    for interval in foreseen(spec):
        brought = np.zeros(len(spec.populations))
        interval.apply(brought)
        if count := int(brought[[*members]].sum()):
            found[interval.start] = count
    for each in spec.interventions:
        if each.timed and not each.fixed and _may_bring(spec, each, members):
            found = {time: 0 for time in each.at if time <= spec.until} | found
    return dict(sorted(found.items()))


def unscheduled_sources(spec: Spec, members: Sequence[int]) -> list[Intervention]:
    """The interventions that may bring them at no set time."""
    return [e for e in spec.interventions if not e.timed and _may_bring(spec, e, members)]


def amounts(spec: Spec, intervention: Intervention, members: Sequence[int]) -> list[Expr]:
    """What it sets them to, or adds to them."""
    names, read = {spec.names[index] for index in members}, site_system(spec).read
    values = (a.value for a in intervention.actions if a.target in names and a.verb != SURVIVE)
    return [const(each.count) if isinstance(each, Amount) else read(lift(each)) for each in values]


def _may_bring(spec: Spec, intervention: Intervention, members: Sequence[int]) -> bool:
    """While there are none of them. A harvest or a dilution cannot."""
    known = {each: (const(value), const(value)) for each, value in inputs(spec).items()}
    known |= {parameter(k): (const(a), const(b)) for k, (a, b) in parameter_ranges(spec).items()}
    known |= {state(i): (ZERO, const(COUNT)) for i in range(len(spec.names))}
    known[TIME] = const(spec.start), const(spec.until)
    absent = dict.fromkeys(map(state, members), ZERO)

    def may_be_positive(formula: Expr) -> bool:
        (read,) = substitute([formula], absent)
        ((_, high),) = bounds([read], known | dict.fromkeys(variables([read], DRAW), _DRAWN))
        return not (high.op == "const" and high.data <= 0)

    when = intervention.when
    if when is not None and not may_be_positive(make("abs", site_system(spec).read(when))):
        return False
    return any(map(may_be_positive, amounts(spec, intervention, members)))
