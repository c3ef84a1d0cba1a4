"""The mean field's right-hand side, for other people's solvers."""

from __future__ import annotations

import warnings
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from abm.codegen.function import Function
from abm.errors import InputError, ModelWarning
from abm.model.channels import drift
from abm.model.history import mutating
from abm.model.lives import require_alike
from abm.model.resolve import TIME
from abm.model.space.written_out import written_out
from abm.model.spec import Spec
from abm.model.system import System, build_system, inputs


@lru_cache(maxsize=8)
def _compiled(system: System) -> Function:
    return Function(drift(system), [*system.states, TIME])


def rates_of_change(spec: Spec, time: float, state: ArrayLike) -> np.ndarray:
    require_alike(spec, "rates_of_change")
    spec = written_out(spec)
    system, given = build_system(spec), np.atleast_1d(np.asarray(state, float))
    if len(given) != len(system.states):
        lags = [f"a lagging trait of {spec.names[each.population]}" for each in system.lags]
        raise InputError(
            f"rates_of_change(t, state): the state needs {len(system.states)} values "
            f"({', '.join([*spec.names, *lags])}), not {len(given)}. For odeint, add tfirst=True."
        )
    parts = {
        "late entries": any(map(spec.enters_late, spec.populations)),
        "interventions": spec.interventions,
        "mutation": mutating(spec),
    }
    if left_out := [name for name, there in parts.items() if there]:
        warnings.warn(
            f"rates_of_change leaves out the scenario's {' and '.join(left_out)}. "
            'For the whole mean field, use abm.run(..., method="ode").',
            ModelWarning,
            stacklevel=3,
        )
    compiled = _compiled(system)
    arguments = np.stack([*given, np.broadcast_to(time, given.shape[1:])], axis=-1)
    return np.moveaxis(
        compiled(arguments, compiled.constants(inputs(spec, mean_field=True))), -1, 0
    )
