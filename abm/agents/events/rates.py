"""A community's channels with their total rates, or bounds on them where events are thinned."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

from abm.agents.events.channels import HORIZON, ROLES, AgentChannel, Happening, Revision
from abm.agents.events.formulas import Formula, formula
from abm.expressions.algebra import expand, is_affine, variables
from abm.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    combine,
    make,
    substitute,
    total,
    var,
    walk,
    where,
)
from abm.expressions.intervals import Range, bounds
from abm.model.channels import partners, total_rate
from abm.model.resolve import SIZE, TIME, state
from abm.model.system import Lag, Reaction, System

if TYPE_CHECKING:
    from abm.agents.community import Community

SEVERAL, FAILED = 1.0, 2.0
"""Values of the alarm: the best responses have several equilibria, or a trait is invalid."""


class Source(NamedTuple):
    """A channel as mathematics. Its `rate` is `intensity` for each of its `pairs`."""

    rate: Expr
    pairs: Expr
    intensity: Expr
    cause: Reaction | tuple[Lag, ...]


class Rates:
    """`ceilings(time, horizon)` lists each channel's total rate, then the alarm.

    For a thinned channel it gives a bound that holds until the horizon, whoever takes part.
    `levels` lists their running totals from 0, and ends in NaN at an alarm or a negative rate.
    """

    def __init__(self, community: Community) -> None:
        self._community, system = community, community.system
        self.channels: list[AgentChannel] = [
            Happening(community, each.rate, each.cause)
            if isinstance(each.cause, Reaction)
            else Revision(community, each.rate, each.cause)
            for each in sources(system)
        ]
        self.timed = any("time" in channel.rate.kinds for channel in self.channels)
        unused = frozenset(
            population.index for population in community.populations if population.unused
        )
        self.levels = formula(community, _levels(system, unused), "time", "horizon")

    @cached_property
    def ceilings(self) -> Formula:
        return formula(self._community, _ceilings(self._community.system), "time", "horizon")

    @cached_property
    def doubt(self) -> Formula:
        """A function of time that is zero if no animal can have an invalid rate or trait."""
        return formula(self._community, _doubt(self._community.system), "time")


@lru_cache(maxsize=64)
def sources(system: System) -> tuple[Source, ...]:
    found = []
    for reaction in system.reactions:
        pairs = (SIZE if reaction.actor is None else state(reaction.actor)) * partners(reaction)
        found.append(Source(total_rate(reaction), pairs, reaction.intensity, reaction))
    together: dict[tuple[int, Expr], list[Lag]] = {}
    for lag in system.lags:
        together.setdefault((lag.population, lag.delay), []).append(lag)
    for (who, delay), lags in together.items():
        found.append(Source(state(who) / delay, state(who), ONE / delay, tuple(lags)))
    return tuple(found)


def spans(root: Expr, **populations: int | None) -> dict[Expr, Range]:
    """The range among the living of each trait that the root reads, by each role's population."""
    return {
        trait: (var("lowest", (who, trait.data[1])), var("highest", (who, trait.data[1])))
        for role, who in populations.items()
        for trait in variables([root], role)
    }


def intensity_range(source: Source, ranges: Mapping[Expr, Range]) -> Range:
    """Bounds for any actor and victim alive, while other variables keep to the given ranges."""
    intensity, cause = source.intensity, source.cause
    if isinstance(cause, Reaction):
        ranges = {**ranges, **spans(intensity, actor=cause.actor, victim=cause.victim)}
    return bounds([collected(intensity)], ranges)[0]


def collected(intensity: Expr) -> Expr:
    """With each trait written once where it enters linearly, which makes its bounds tight."""
    for role in sorted(intensity.kinds & ROLES):
        if is_affine(terms := expand(intensity, role)):
            intensity = total(value * basis for basis, value in terms.items())
    return intensity


@lru_cache(maxsize=64)
def _ceilings(system: System) -> tuple[Expr, ...]:
    highs = (
        make("weigh", source.pairs, intensity_range(source, {TIME: (TIME, HORIZON)})[1])
        for source in sources(system)
    )
    failures = [check.failed for check in system.checks if not check.failed.kinds & ROLES]
    several = ZERO if system.several.kinds & ROLES else where(system.several, SEVERAL, 0)
    return (*highs, where(combine("or", failures), FAILED, several))


@lru_cache(maxsize=64)
def _levels(system: System, unused: frozenset[int]) -> tuple[Expr, ...]:
    nobody = {each: ZERO for index in unused for each in (state(index), state(index) / SIZE)}
    *ceilings, alarm = substitute(_ceilings(system), nobody)
    *levels, overall = accumulate(ceilings, initial=ZERO)
    for ceiling in ceilings:
        alarm = where(make("gt", 0, ceiling), 1, alarm)
    return (*levels, where(alarm, math.nan, overall))


@lru_cache(maxsize=64)
def _doubt(system: System) -> Expr:
    doubts = []
    for source in sources(system):
        if isinstance(cause := source.cause, Reaction) and source.rate.kinds & ROLES:
            # Bounds pass over the points where a root, logarithm or power has no value.
            parts = walk([source.intensity], lambda part: bool(part.kinds & ROLES))
            operands = [part.args[0] for part in parts if part.op in ("sqrt", "log", "pow")]
            ranges = spans(source.intensity, actor=cause.actor, victim=cause.victim)
            for low, _ in (intensity_range(source, {}), *bounds(operands, ranges)):
                doubts.append(make("not", make("ge", make("weigh", source.pairs, low), 0)))
    doubts += [
        bounds([check.failed], spans(check.failed, actor=check.population))[0][1]
        for check in system.checks
        if check.failed.kinds & ROLES
    ]
    return combine("or", doubts)
