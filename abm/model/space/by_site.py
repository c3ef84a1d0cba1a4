"""Formulas that the scenario itself settles for every site."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from abm.expressions.graph import OPERATIONS, Expr, evaluate, walk
from abm.model.sites import BUILT_IN, Space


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
        if name in unsettled or name == "t":
            raise _UnsettledError
        if name in space.values:
            return space.values[name]
        if name in parameters:
            return parameters[name]
        if name in environment:
            return value(environment[name])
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
