"""How large a scenario becomes once its events are written out, judged before that is done."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping

from abm import limits
from abm.expressions.graph import Expr, parts_of, walk
from abm.model.spec import Spec
from abm.problems import Problems
from abm.scenario.validation.names import references

_SUMS = ("sum", "mean")


def check_size_limits(spec: Spec, problems: Problems) -> None:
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
    counter = _TermCounter(spec, members)
    terms = {f"environment.{name}": counter.count(e) for name, e in spec.environment.items()}
    for event, copies in channels.items():
        parts = (event.rate, event.offspring)
        terms[f"events.{event.name}"] = sum(counter.count(part, copies) for part in parts)
    for population in spec.populations:
        for trait, value in population.traits.items():
            if isinstance(value, Expr):
                terms[f"populations.{population.name}.{trait}"] = counter.count(value)
    if (count := sum(terms.values())) > limits.TERMS:
        problems.add(
            max(terms, key=terms.__getitem__),
            f"written out for every population, the formulas have {count:,} terms, above the "
            f"limit of {limits.TERMS:,}, and this one has most. Move what is the same for "
            "everybody to [environment].",
        )


class _TermCounter:
    """A sum that reads nobody but its own members is written out once, as the resolver does."""

    def __init__(self, spec: Spec, members: Mapping[str, int]) -> None:
        self._members = members
        self._traits = {name: species.traits for name, species in spec.species.items()}
        self._traits |= {each.name: self._traits[each.species] for each in spec.populations}
        self._all_traits = {trait for species in spec.species.values() for trait in species.traits}
        self._written: set[Expr] = set()

    def count(self, formula: Expr, copies: int = 1) -> int:
        count = copies * len(parts_of(formula))
        if not any(part.op in _SUMS for part in parts_of(formula)):
            return count
        for part in walk([formula], lambda each: each.op not in _SUMS):
            if part.op in _SUMS and part not in self._written:
                alone = self._self_contained(part)
                self._written.update([part] if alone else [])
                count += self.count(
                    part.args[0], self._members[part.data] * (1 if alone else copies)
                )
        return count

    def _self_contained(self, part: Expr) -> bool:
        return not any(
            op == "victim"
            or (name in self._all_traits and all(name not in self._traits[g] for g in groups))
            for op, name, groups in references(part)
        )
