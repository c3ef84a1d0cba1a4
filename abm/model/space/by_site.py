"""What the scenario itself settles for every site, before any run."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from abm.expressions.graph import ONE, OPERATIONS, Expr, evaluate, var, walk
from abm.model.changes.triggers import rounded
from abm.model.sites import BUILT_IN, Space
from abm.model.space.template import scatters
from abm.model.spec import ADD, SURVIVE, Action, Amount, Intervention, Spec, Species


class _UnsettledError(Exception):
    pass


def by_site(
    formula: Expr,
    space: Space,
    parameters: Mapping[str, float],
    environment: Mapping[str, Expr],
    unsettled: Container[str],
) -> np.ndarray | None:
    """A parsed formula at each site, or as one number for all.

    None if it reads the time, draws, individuals, or any of the `unsettled` names.
    """
    known: dict[str, Any] = {}

    def named(name: str) -> Any:
        if name in unsettled:
            raise _UnsettledError
        if name in space.values:
            return space.values[name]
        if name in parameters:
            return parameters[name]
        if name in environment:
            return value(environment[name])
        if name not in ("pi", *BUILT_IN):
            raise _UnsettledError
        return math.pi if name == "pi" else space.column(BUILT_IN[name])

    def value(root: Expr) -> Any:
        given = {}
        for part in walk([root], lambda e: e.op in OPERATIONS):
            if part.op == "name":
                if part.data not in known:
                    known[part.data] = named(part.data)
                given[part] = known[part.data]
            elif part.op == "everywhere":
                given[part] = np.mean(value(part.args[0]))
            elif part in BUILT_IN.values():
                given[part] = space.column(part)
            elif part.op != "const" and part.op not in OPERATIONS:
                raise _UnsettledError
        return evaluate([root], given)[0]

    try:
        return np.asarray(value(formula), float)
    except _UnsettledError:
        return None


def settled(spec: Spec, formula: Expr) -> np.ndarray | None:
    """A parsed formula at each site, if it is the same throughout every run."""
    assert spec.space is not None
    changed = {each.target for intervention in spec.interventions for each in intervention.actions}
    unsettled = {*spec.names, *spec.species, *spec.measures, *changed}
    found = by_site(formula, spec.space, spec.parameters, spec.environment, unsettled)
    return None if found is None else np.broadcast_to(found, spec.sites)


def nearest_counts(counts: np.ndarray) -> np.ndarray:
    exact = var("count")
    return np.asarray(evaluate([rounded(exact)], {exact: counts})[0])


@lru_cache(maxsize=32)
def pooled(spec: Spec) -> Spec:
    """Who is brought in when, as totals, in a scenario without space in which nothing else happens.

    What a run decides is left out, except that an unknown choice of sites counts as all of them.
    """
    if spec.space is None:
        return spec

    def brought(given: Intervention) -> Iterator[Action]:
        for action in (e for e in given.actions if e.verb != SURVIVE and e.target in spec.names):
            chosen, value = settled(spec, action.where), action.value
            chosen = np.ones(spec.sites, bool) if chosen is None else chosen != 0
            counts = settled(spec, value if isinstance(value, Expr) else ONE)
            if counts is None or not chosen.any() or not np.isfinite(counts).all():
                continue
            unit = 1 if action.unit == "count" else spec.size
            counts = counts * value.count if isinstance(value, Amount) else counts * unit
            counts = nearest_counts(counts[chosen])
            count = int(counts[0] if scatters(given, action) else counts.sum())
            verb = action.verb if chosen.all() else ADD
            yield Action(verb, action.target, "count", Amount(count, count / spec.total_size))

    timed = (each for each in spec.interventions if each.timed)
    return Spec(
        parameters={},
        species={name: Species(name, {}, (), {}) for name in spec.species},
        environment={},
        events=(),
        populations=tuple(replace(each, traits={}, placement=None) for each in spec.populations),
        interventions=tuple(replace(e, actions=tuple(brought(e)), local=False) for e in timed),
        size=spec.total_size,
        until=spec.until,
        points=spec.points,
        cap=spec.cap,
        start=spec.start,
    )
