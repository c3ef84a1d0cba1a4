"""Cut a schedule wherever rates or conditions step with the time, so that each part is constant."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abm.engines.rehearsal.recurrence import Recurrence
from abm.engines.rehearsal.schedule import Interval
from abm.expressions.graph import Expr
from abm.model.spec import Spec
from abm.model.system import inputs
from abm.model.timing.time_structure import TimeStructure, TooManyBreaksError, structure_of
from abm.theory.stochastic.master_space import DeclinedError

_MOST_STEPS = 1000
_JUST_AFTER_ZERO = 1e-200


def in_steps(
    spec: Spec, formulas: Sequence[Expr], schedule: Recurrence, endless: bool
) -> Recurrence:
    """If it is `endless`, the steps go on beyond the run's end."""
    if not any("time" in each.kinds for each in formulas):
        return schedule
    steps, lead, cycle = _Steps(spec, formulas), schedule.lead, schedule.cycle
    if endless:
        last, steady = lead[-1], steps.structure(lead[-1]).steady
        if cycle or steady is None:
            raise DeclinedError(
                "The master equation has no mean time for rates that step, unless they settle or "
                "repeat, and the interventions come to an end."
            )
        period = steady.period
        begins = math.nextafter(max(last.start, steady.start), math.inf) + period / 3
        rest = replace(last, start=begins, end=begins + (period or spec.duration), changes=())
        lead = [*lead[:-1], replace(last, end=begins, last=False), *[rest] * (not period)]
        cycle = [replace(rest, last=False)] * bool(period)
    return Recurrence(steps.cut(lead), steps.cut(cycle))


def inside(interval: Interval) -> float:
    """A time of the interval that is clear of the rounding at its ends, if it is long enough."""
    return interval.start + (interval.end - interval.start) / 3


class _Steps:
    def __init__(self, spec: Spec, formulas: Sequence[Expr]) -> None:
        self._spec, self._formulas, self._left = spec, formulas, _MOST_STEPS

    def structure(self, interval: Interval) -> TimeStructure:
        found = structure_of(self._formulas, inputs(self._spec, interval.parameters))
        if not found.stepwise:
            raise DeclinedError(
                "The master equation is not solved for rates or conditions that read the time, "
                "unless they are constant between steps."
            )
        return found

    def cut(self, intervals: Sequence[Interval]) -> list[Interval]:
        parts = []
        for each in intervals:
            starts = [each.start, *self._steps(each)]
            for start, end in zip(starts, [*starts[1:], each.end], strict=True):
                changes = each.changes if start == each.start else ()
                last = each.last and start == starts[-1]
                parts.append(replace(each, start=start, end=end, last=last, changes=changes))
        return parts

    def _steps(self, interval: Interval) -> list[float]:
        """The first time after each jump."""
        start, end = interval.start, interval.end
        try:
            times = np.nextafter(self.structure(interval).breaks(start, end), np.inf)
        except TooManyBreaksError as reason:
            raise DeclinedError(f"The master equation is not solved, because {reason}") from None
        times = np.union1d(times, [_JUST_AFTER_ZERO])  # t > 0 is no break, but a condition tells
        times = times[(times > start) & (times <= end if interval.last else times < end)]
        self._left -= len(times)
        if self._left < 0:
            raise DeclinedError(
                f"The master equation is not solved through more than {_MOST_STEPS:,} steps."
            )
        return [*times.tolist()]
