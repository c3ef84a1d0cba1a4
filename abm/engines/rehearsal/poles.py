"""Refuse a rate that time alone makes infinite, before any engine comes to it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from abm.engines.rehearsal.schedule import intervals, opening
from abm.errors import SimulationError
from abm.expressions.graph import Expr, const, evaluate, make, substitute, walk
from abm.model.resolve import TIME
from abm.model.space.written_out import excess, written_out
from abm.model.spec import Spec
from abm.model.system import build_system, inputs, site_system
from abm.model.timing.time_structure import undecided

_STEEPEST = 0.6
"""Of a rate that grows as distance^-p. Beyond it, too many events fall within rounding of t."""

_NEAR, _FURTHER = 2.0**-44, 16
_OF_INDIVIDUALS = {"actor", "victim", "moment"}


@lru_cache(maxsize=32)
def check_integrable(spec: Spec) -> None:
    """Raises SimulationError, naming the event, at the first such time within the run."""
    if spec.space:
        if excess(spec) or not _divisors([each.intensity for each in site_system(spec).reactions]):
            return
        spec = written_out(spec)
    system = build_system(spec)
    # A pole in an age comes at another time for each individual, and is left to the engines too.
    ageless = (each for each in system.reactions if not each.intensity.kinds & _OF_INDIVIDUALS)
    timed = [e for e in ageless if "time" in e.intensity.kinds]
    timed = [e for e in timed if _divisors([e.intensity]) and not _loops(e.intensity)]
    # A pole that moves with the state is left to the engines, so two unlike states must share it.
    counts = np.array([max(each.start.count, 1) for each in spec.populations], float)
    foreseen = all(each.fixed for each in spec.interventions)
    for interval in [] if not timed else intervals(spec) if foreseen else [opening(spec)]:
        known = {part: const(value) for part, value in inputs(spec, interval.parameters).items()}
        poles = []
        for reaction in timed:
            (rate,) = substitute([reaction.intensity], known)
            rates = [_at(rate, counts * factor, 0.4 * factor) for factor in (1, 2**0.5)]
            if found := _first_pole(rates, interval.start, interval.end):
                poles.append((*found, reaction.event))
        if poles:
            time, order, event = min(poles)
            how = "is not integrable in time" if order > 0.99 else "is too steep to follow"
            raise SimulationError(
                f"{spec.locate(f'events.{event}.rate')}: the rate grows without bound at "
                f"t = {time:.6g}, and {how} there. Limit it with min(...), or end the run sooner."
            )


def _loops(rate: Expr) -> bool:
    return any(part.op == "each" for part in walk([rate]))


def _divisors(roots: list[Expr]) -> list[Expr]:
    parts = walk(roots, lambda e: "time" in e.kinds)
    found = [e.args[1] for e in parts if e.op == "div"]
    powers = [e.args for e in parts if e.op == "pow"]
    found += [base for base, power in powers if not (power.op == "const" and power.data >= 0)]
    return [e for e in dict.fromkeys(found) if "time" in e.kinds]


def _at(rate: Expr, counts: np.ndarray, trait: float) -> Expr:
    """The rate as a function of time alone."""
    values = {}
    for part in walk([rate], lambda e: e.op != "pick"):
        if part.op == "pick":
            values[part] = const(trait)
        elif part.op == "var" and part is not TIME:
            values[part] = const(counts[part.data[1]] if part.data[1] < len(counts) else trait)
    return substitute([rate], values)[0]


def _first_pole(rates: list[Expr], start: float, end: float) -> tuple[float, float] | None:
    """Its time and order. Only a divisor's zero can be one."""
    tests = [make("gt", make("abs", each), 0) for each in _divisors(rates[:1])]
    if not tests or end <= start:
        return None
    zeros = np.unique(np.concatenate([undecided(test, start, end)[0] for test in tests]))
    reach = np.maximum(np.abs(zeros), 1e-9 * max(-start, end)) * _NEAR * np.array([[-1], [1]])
    inside = (start < zeros + reach * _FURTHER) & (zeros + reach * _FURTHER < end)
    near, far = (
        np.abs(np.broadcast_arrays(reach, *evaluate(rates, {TIME: zeros + reach * factor}))[1:])
        for factor in (1, _FURTHER)
    )
    with np.errstate(all="ignore"):
        orders = np.where(np.isinf(near), np.inf, np.log(near / far) / np.log(_FURTHER)).min(axis=0)
    orders = np.where(inside & (orders > _STEEPEST), orders, 0).max(axis=0)
    first = np.flatnonzero(orders)[:1]
    return (float(zeros[first[0]]), float(orders[first[0]])) if len(first) else None
