"""Find stages of the mutants' lives that the scenario leaves among the residents."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache

from abm.commands.invasion.arrivals import arrivals
from abm.expressions.graph import ZERO, substitute, walk
from abm.model.channels import total_rate
from abm.model.resolve import state
from abm.model.sites import far
from abm.model.spec import Spec
from abm.model.system import System, site_system


def unmarked_stages(spec: Spec, mutants: Sequence[int], rivals: Collection[int] = ()) -> list[str]:
    """A warning for each stage that only mutants feed, and that carries their line on.

    A dead end, such as the recovered in an epidemic, matters only among the `rivals` to replace.
    """
    if not mutants or not any(event.into or event.becomes for event in spec.events):
        return []
    brought = frozenset(each for each in range(len(spec.names)) if arrivals(spec, [each]))
    found = _unmarked(site_system(spec), frozenset(mutants), brought, frozenset(rivals))
    return [
        f"{name} comes only from mutants, but counts as a resident, so their fate and fitness "
        f"leave it out. If it is one of their stages, mark it with --set {name}.mutant=true, or "
        "add it to --mutant."
        for name in (spec.names[each] for each in found)
    ]


def arise_anew(spec: Spec, mutants: Sequence[int]) -> bool:
    """Whether events can make a mutant where there is none."""
    if not any(event.into or event.becomes for event in spec.events):
        return False
    others = frozenset(range(len(spec.names))).difference(mutants)
    return any(target in mutants for _, target in _feeds(site_system(spec), others))


@lru_cache(maxsize=32)
def _unmarked(
    system: System, mutants: frozenset[int], brought: frozenset[int], rivals: frozenset[int]
) -> list[int]:
    others = frozenset(range(system.populations)) - mutants
    native = _filled(system, brought - mutants, others)
    everybody = _filled(system, brought | mutants, others)
    renewed = {target for _, target in _feeds(system, native)}
    fed = {target for _, target in _feeds(system, everybody)} - renewed - mutants
    unaided = {*_feeds(system, everybody - mutants)}

    def carries_on(stage: int) -> bool:
        heirs: set[int] = set()
        while more := {to for source, to in unaided if source in heirs | {stage}} - heirs:
            heirs |= more
        return bool(heirs & mutants) or stage in heirs

    return [each for each in sorted(fed) if each in rivals - native or carries_on(each)]


def _filled(system: System, present: frozenset[int], allowed: frozenset[int]) -> frozenset[int]:
    """With all of the `allowed` populations that they lead to."""
    while more := {target for _, target in _feeds(system, present)} & (allowed - present):
        present |= more
    return present


def _feeds(system: System, present: frozenset[int]) -> Iterator[tuple[int | None, int]]:
    """(actor, the population that gains), for the events that need nobody but those present."""
    nobody = {state(each): ZERO for each in range(system.populations) if each not in present}
    nobody |= {far(each): ZERO for each in nobody}
    rates = substitute(map(total_rate, system.reactions), nobody)
    # The density of nobody is 0 / size, which does not simplify by itself.
    while shares := [e for e in walk(rates) if e.op == "div" and e.args[0] is ZERO]:
        rates = substitute(rates, dict.fromkeys(shares, ZERO))
    for reaction, rate in zip(system.reactions, rates, strict=True):
        happens = rate is not ZERO or reaction.delay is not None
        if happens and {reaction.actor, reaction.victim} <= {None, *present}:
            yield from (
                (reaction.actor, to) for to in (reaction.into, reaction.becomes) if to is not None
            )
