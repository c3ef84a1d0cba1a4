"""What `stability` can say where interventions go on for ever: averages along long paths."""

from __future__ import annotations

from typing import Any

from abm.commands.shared.request import Answer
from abm.errors import SimulationError
from abm.model.space.written_out import at_sites, written_out
from abm.model.spec import Spec
from abm.theory.dynamics.lasting import lasting
from abm.theory.invasion.long_run import Growth, LongRun, NoLongRunError
from abm.theory.invasion.second_order import INVADABLE, RESISTS

DRIVEN = "driven"


def driven_answer(spec: Spec, mutants: list[int], removals: bool) -> Answer:
    notes = [
        f"No equilibria are listed, as {lasting(spec)[0].path} goes on changing the run. The "
        "residents' densities are approximate averages over time."
    ]
    try:
        world = LongRun(written_out(spec), at_sites(spec, mutants))
        together = world.growth(at_sites(spec, mutants))
        rates = [world.growth(at_sites(spec, [e])) for e in mutants] if mutants[1:] else [together]
        notes += [together.note] * bool(mutants)
        if together.interval[0] > max(each.interval[1] for each in rates) + together.error:
            raise NoLongRunError("rare mutants' rates depend on their own mix")
        found: list[Growth | None] = [*rates]
        reached = _attractor(spec, mutants, together)
    except SimulationError as reason:
        notes.append(f"There is no invasion fitness: {str(reason).rstrip('.')}.")
        found, reached = [None] * len(mutants), _attractor(spec, mutants, None)
    named = dict(zip((spec.names[each] for each in mutants), found, strict=False))
    alone = {name: _verdict(each) for name, each in named.items()}
    verdicts = {*alone.values()}
    verdict = INVADABLE if INVADABLE in verdicts else RESISTS if verdicts == {RESISTS} else None
    fitness = {name: each and each.rate for name, each in named.items()}
    data = {
        "equilibria": [],
        "resident": {"densities": reached["mean"], "stable": None, "attractor": reached},
        "invasion": {
            "fitness": fitness,
            "fitness_interval": {name: each and each.interval for name, each in named.items()},
            "matrix": None,
            "verdict": verdict,
            "alone": alone,
        },
    }
    if removals:
        data["without"] = {name: _without(spec, index) for index, name in enumerate(spec.names)}
    return Answer(data, {}, notes)


def _verdict(growth: Growth | None) -> str | None:
    if growth is None or abs(growth.rate) <= growth.error:
        return None
    return INVADABLE if growth.rate > 0 else RESISTS


def _attractor(spec: Spec, absent: list[int], growth: Growth | None) -> dict[str, Any]:
    others = [index for index in range(len(spec.names)) if index not in absent]
    mean = growth and {
        spec.names[index]: float(growth.densities[at_sites(spec, [index])].mean())
        for index in others
    }
    return {"kind": DRIVEN, "period": None, "mean": mean, "range": None}


def _without(spec: Spec, index: int) -> dict[str, Any]:
    growth, note = None, ""
    try:
        own = at_sites(spec, [index])
        growth = LongRun(written_out(spec), own, patient=False).growth(own)
    except SimulationError as reason:
        note = f"There is no invasion fitness: {str(reason).rstrip('.')}."
    return {
        "attractor": _attractor(spec, [index], growth),
        "fitness": growth and growth.rate,
        "fitness_interval": growth and growth.interval,
        "note": note,
    }
