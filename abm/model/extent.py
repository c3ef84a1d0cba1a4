"""How large a scenario becomes once its events are written out, judged before that is done."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping

from abm.model import limits
from abm.model.expr import Expr, walk
from abm.model.problems import Problems
from abm.model.spec import Spec

_SUMS = ("sum", "mean")


def check_extent(spec: Spec, problems: Problems) -> None:
    members = Counter(name for each in spec.populations for name in {each.name, each.species})
    channels = {
        event: math.prod(members[group] for group in (event.actor, event.victim) if group)
        for event in spec.events
    }
    if (count := sum(channels.values())) > limits.CHANNELS:
        problems.add(
            "events",
            f"there are {count:,} channels (events × actor populations × victim populations), "
            f"above the limit of {limits.CHANNELS:,}. Use fewer populations, or replace a victim "
            "with a death whose rate uses sum(...).",
        )
        return
    terms = {f"environment.{name}": _terms(e, members) for name, e in spec.environment.items()}
    for event, copies in channels.items():
        written = _terms(event.rate, members) + _terms(event.offspring, members)
        terms[f"events.{event.name}"] = copies * written
    for population in spec.populations:
        for trait, value in population.traits.items():
            if isinstance(value, Expr):
                terms[f"populations.{population.name}.{trait}"] = _terms(value, members)
    if (count := sum(terms.values())) > limits.TERMS:
        problems.add(
            max(terms, key=terms.__getitem__),
            f"written out for every population, the formulas have {count:,} terms, above the "
            f"limit of {limits.TERMS:,}, and this one has most. Move what is the same for "
            "everybody, such as a sum or a species' density, to [environment].",
        )


def _terms(formula: Expr, members: Mapping[str, int]) -> int:
    count = 0
    for part in walk([formula], lambda each: each.op not in _SUMS):
        if part.op in _SUMS:
            count += members[part.data] * (1 + _terms(part.args[0], members))
        else:
            count += members.get(part.data, 1) if part.op == "name" else 1
    return count
