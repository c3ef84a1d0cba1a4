"""What `stability` can say of lives with ages or delays: where the residents rest, and fitness."""

from __future__ import annotations

from typing import Any

from abm.commands.shared.request import Answer
from abm.model.lives import unlike
from abm.model.spec import Spec
from abm.theory.attractors.attractor import EQUILIBRIUM
from abm.theory.invasion.second_order import INVADABLE, RESISTS


def aged_answer(spec: Spec, mutants: list[int]) -> Answer:
    from abm.theory.invasion.euler_lotka import at_rest

    found, names = at_rest(spec, mutants, [[each] for each in mutants]), spec.names
    rates: list[Any] = [None] * len(mutants)
    densities = None
    if found.value:
        others = (index for index in range(len(names)) if index not in mutants)
        rates, densities = found.value.rates, {names[i]: found.value.densities[i] for i in others}
    fitness = dict(zip((names[each] for each in mutants), rates, strict=True))
    alone = {name: (INVADABLE if e > 0 else RESISTS) if e else None for name, e in fitness.items()}
    verdicts = {*alone.values()}
    verdict = INVADABLE if INVADABLE in verdicts else RESISTS if verdicts == {RESISTS} else None
    kind = EQUILIBRIUM if found.value else "unknown"
    attractor = {"kind": kind, "period": None, "mean": densities, "range": None}
    data = {
        "equilibria": [],
        "resident": {"densities": densities, "stable": None, "attractor": attractor},
        "invasion": {"fitness": fitness, "matrix": None, "verdict": verdict, "alone": alone},
        "without": {},
    }
    note = f"No equilibria are listed, and no eigenvalues found, {unlike(spec)}."
    return Answer(data, {}, [note, found.note])
