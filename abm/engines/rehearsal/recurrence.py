"""The schedule beyond the run's end, for theory that has no time limit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from abm.engines.rehearsal.schedule import Interval, UnforeseenError, intervals
from abm.model.changes.callbacks import At
from abm.model.process import build_process
from abm.model.spec import Intervention, Spec
from abm.model.timing.time_limit import common_period

_MOST_FIRINGS = 20_000
_OFF_BEAT = 0.381966  # of a spacing: a cycle begins where no rounding can move a firing across
_MULTIPLES = (1, 2, 3, 4, 5, 7, 12)  # parameters may take several firings to come round


@dataclass(frozen=True)
class Recurrence:
    """After the `lead`, the `cycle` repeats for ever. Without one, the lead's last part lasts."""

    lead: list[Interval]
    cycle: list[Interval]

    @property
    def period(self) -> float:
        return self.cycle[-1].end - self.cycle[0].start

    def cycles(self) -> Iterator[list[Interval]]:
        for shift in count(0.0, self.period):
            yield [replace(e, start=e.start + shift, end=e.end + shift) for e in self.cycle]


def recurrence(
    spec: Spec, also_at: Sequence[float] = (), seasons: Sequence[float] = ()
) -> Recurrence:
    """The cycle begins after the times `also_at`, and holds a whole number of each season."""
    forever = [each for each in spec.interventions if each.endless and each.last == math.inf]
    settled = max([settled_by(spec), *also_at])
    if not forever:
        return Recurrence(intervals(prolonged(spec, max(settled, spec.until)), also_at), [])
    paths = {each.path for each in forever}
    for each in build_process(spec).callbacks:
        timed = any("time" in assignment.value.kinds for assignment in each.assignments)
        if timed and each.path in paths and isinstance(each.trigger, At):
            raise UnforeseenError(f"{each.path} reads the time, so it may never repeat itself")
    spacings = [each.every or 0.0 for each in forever]
    if (period := common_period([*spacings, *seasons])) is None:
        raise UnforeseenError("the interventions and seasons have no common period")
    begins = settled + _OFF_BEAT * min(spacings) + period
    for multiple in _MULTIPLES:
        ends_at = begins + multiple * period
        found = intervals(prolonged(spec, ends_at), [*also_at, begins])
        found[-1] = replace(found[-1], last=False)
        cycle = [each for each in found if each.start >= begins]
        first, last = ([*each.parameters.values()] for each in (cycle[0], cycle[-1]))
        if np.allclose(first, last, rtol=1e-13, atol=0):
            return Recurrence(found[: -len(cycle)], cycle)
    raise UnforeseenError("interventions go on changing the parameters, which never repeat")


def settled_by(spec: Spec) -> float:
    """The time after which only schedules that repeat for ever are due."""
    ends = [
        (each.at[0] if each.last == math.inf else each.last)
        if each.endless
        else max(each.at, default=spec.start)
        for each in spec.interventions
    ]
    return max([spec.start, *ends, *(each.enters for each in spec.populations)])


def prolonged(spec: Spec, until: float, most_firings: int = _MOST_FIRINGS) -> Spec:
    def continued(each: Intervention) -> Intervention:
        if not each.endless or not each.every:
            return each
        later = (min(each.last, until) - each.at[0]) / each.every
        if later > most_firings:
            raise UnforeseenError(f"{each.path} fires too many times to be followed to the end")
        steps = range(math.floor(max(later, 0) + 1e-9) + 1)
        return replace(each, at=tuple(min(each.at[0] + k * each.every, each.last) for k in steps))

    return replace(spec, until=until, interventions=tuple(map(continued, spec.interventions)))
