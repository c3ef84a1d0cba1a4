"""Measures and tallies. They watch a system, and take no part in its rates.

Theory therefore reads the bare system, and only what follows a run in time adds them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from abm.expressions.graph import Expr, node, substitute, var, walk
from abm.model.resolve import SIZE, state
from abm.model.spec import Spec
from abm.model.system import System


def tally(event: str) -> Expr:
    """As it is parsed."""
    return node("tally", data=event)


def _conditions(spec: Spec) -> list[Expr]:
    """The parsed formulas, beside measures, that may read measures and tallies."""
    found: list[object] = [*spec.asked.values()]
    for each in spec.interventions:
        found += [each.when, each.rate, *(action.value for action in each.actions)]
    return [each for each in found if isinstance(each, Expr)]


def spelt_out(formulas: Iterable[Expr], measures: Mapping[str, Expr]) -> list[Expr]:
    """Parsed formulas with each measure's name replaced by its own formula."""
    formulas, meanings = [*formulas], {node("name", data=n): e for n, e in measures.items()}
    while meanings and not meanings.keys().isdisjoint(walk(formulas)):
        formulas = substitute(formulas, meanings)
    return formulas


@lru_cache(maxsize=128)
def tallied(spec: Spec) -> tuple[str, ...]:
    """The events that are counted."""
    parts = walk([*spec.measures.values(), *_conditions(spec)])
    return tuple(sorted(part.data for part in parts if part.op == "tally"))


def unmeasured(spec: Spec) -> Spec:
    """Without the measures that no condition reads, for a run that reports none."""
    read: dict[str, Expr] = {}
    formulas = _conditions(spec) if spec.measures else []
    while formulas:
        names = {part.data for part in walk(formulas) if part.op == "name"} - read.keys()
        more = {name: each for name, each in spec.measures.items() if name in names}
        read, formulas = read | more, [*more.values()]
    return spec if len(read) == len(spec.measures) else replace(spec, measures=read)


def measured(system: System, spec: Spec) -> System:
    """With the scenario's tallies and measures, and the same object for the same ones."""
    if not spec.measures and not tallied(spec):
        return system
    sites = (spec.origin.spec if spec.origin else spec).sites
    return _measured(system, tuple(spec.measures.items()), tallied(spec), sites)


@lru_cache(maxsize=64)
def _measured(
    system: System, measures: tuple[tuple[str, Expr], ...], events: tuple[str, ...], sites: int
) -> System:
    tallies = {event: len(system.states) + place for place, event in enumerate(events)}
    read = _Reader(system.read, dict(measures), tallies, sites)
    return replace(
        system,
        reactions=tuple(replace(each, tally=tallies.get(each.event)) for each in system.reactions),
        tallies=tallies,
        measures={name: read(formula) for name, formula in measures},
        read=read,
    )


@dataclass(frozen=True)
class _Reader:
    bare: Callable[[Expr], Expr]
    measures: Mapping[str, Expr]
    tallies: Mapping[str, int]
    sites: int

    def __call__(self, formula: Expr) -> Expr:
        # A tally is of all sites, so it is put in only once the counts have been averaged.
        held = {tally(event): var("tally", event) for event in self.tallies}
        resolved = self.bare(substitute(spelt_out([formula], self.measures), held)[0])
        size = SIZE * self.sites
        densities = {var("tally", event): state(i) / size for event, i in self.tallies.items()}
        return substitute([resolved], densities)[0]
