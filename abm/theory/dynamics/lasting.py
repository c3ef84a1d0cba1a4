"""The interventions that the long run cannot leave out."""

from __future__ import annotations

import math
from collections.abc import Collection

from abm.errors import InputError
from abm.expressions.algebra import variables
from abm.expressions.graph import ZERO, Expr, substitute, walk
from abm.expressions.parser import DRAW
from abm.model.channels import drift
from abm.model.resolve import parameter, state
from abm.model.spec import Intervention, Spec
from abm.model.system import build_system, derived_inputs


def lasting(spec: Spec) -> list[Intervention]:
    """Those that never stop firing, and those that leave a parameter to chance."""
    return [
        each
        for each in spec.interventions
        if (each.endless and each.last == math.inf)
        or not (each.timed or each.once)
        or any(
            action.unit in ("parameter", "site value")
            and isinstance(action.value, Expr)
            and variables([action.value], DRAW)
            for action in each.actions
        )
    ]


def require_calm(spec: Spec, consequence: str, absent: Collection[int] = ()) -> None:
    """Raises InputError if a lasting intervention acts on any population but the `absent`."""
    if not (found := lasting(spec)):
        return
    system = build_system(spec)
    flows = [each for index, each in enumerate(drift(system)) if index not in absent]
    read = {*walk(substitute(flows, {state(each): ZERO for each in absent}))}
    read |= {*walk(value for key, value in derived_inputs(spec).items() if key in read)}
    for each in found:
        if any(
            parameter(action.target) in read
            if action.unit == "parameter"
            else not {*spec.members(action.target)} <= {*absent}
            for action in each.actions
        ):
            raise InputError(
                f"{spec.locate(each.path)}: this goes on changing the run, so {consequence}"
            )
