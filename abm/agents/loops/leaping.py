"""Tau-leaps on animals, by the weak trapezoidal method of Anderson and Mattingly (2011).

A leap has two halves. In the first, events come at the rates of its start. In the second they come
at twice the rates of the middle less those of the start, which makes it second order in means and
spreads. Each event has its own time and animals, so nobody dies twice and no count is clipped.

A leap is taken only if interval arithmetic shows that the rates are nearly steady, and cross no
switch, over its whole length and over a box of counts. It ends early if a count leaves that box,
or at the very event that sets off a trigger. Everywhere else, as while a population is small, the
exact loop runs.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from math import inf, log
from typing import TYPE_CHECKING, NamedTuple

from abm.agents.events.channels import HORIZON, ROLES, draw
from abm.agents.events.formulas import formula
from abm.agents.events.rates import Rates, Source, intensity_range, sources, spans
from abm.agents.loops.gillespie import Gillespie
from abm.expressions.algebra import variables
from abm.expressions.graph import ONE, ZERO, Expr, combine, make, total, var, walk, where
from abm.expressions.intervals import Range, bounds
from abm.model.channels import effect
from abm.model.resolve import TIME, state
from abm.model.system import Reaction, System

if TYPE_CHECKING:
    from abm.agents.community import Community

_SHARE = var("share")
"""Each count stays within this share of itself."""

_SHARES = (0.1, 0.05, 0.025, 0.0125)
_FILL = 0.5  # a population's expected turnover in a leap, as a part of its room in the box
_MOST_UNCERTAINTY = 0.5  # of that turnover, over the box
_LEAST_ROOM = 8
_FEWEST_EVENTS = 12
_EXACT_PROPOSALS = 200
_JUMPS = frozenset({"gt", "ge", "eq", "and", "or", "not", "step", "floor", "mod"})


class _Plan(NamedTuple):
    """`base_rates` are the channels' rates, short of the intensity for those that thin by animal.

    `turnover`, `least` and `most` are how fast each population changes, up and down together: now,
    and over the box. `scales` bound the intensities left out. `touched` lists populations.
    """

    base_rates: tuple[Expr, ...]
    turnover: tuple[Expr, ...]
    least: tuple[Expr, ...]
    most: tuple[Expr, ...]
    scales: tuple[Expr, ...]
    jumps: Expr
    touched: tuple[tuple[int, ...], ...]


class _Leap(NamedTuple):
    end: float
    scales: list[float]
    low: list[float]
    high: list[float]


class AgentLeaper:
    def __init__(self, community: Community) -> None:
        self.community, self._exact = community, Gillespie(community)
        self._bound: _Bound | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_bound": None}  # it holds generated functions

    def advance(self, end: float) -> None:
        community = self.community
        while community.time < end:
            rates = community.prepared()
            if self._bound is None or self._bound.rates is not rates:
                self._bound = _Bound(community, rates)
            if leap := self._bound.choose(end):
                self._bound.take(leap)
            else:
                self._exact.advance(end, _EXACT_PROPOSALS)
            if community.alerted and community.alerted():
                return


class _Bound:
    """The plan's formulas as functions of a community, for as long as its `rates` hold."""

    def __init__(self, community: Community, rates: Rates) -> None:
        self.community, self.rates, plan = community, rates, _plan(community.system)
        self._touched = plan.touched
        self._turnover = formula(community, plan.turnover, "time")
        self._base_rates = formula(community, plan.base_rates, "time")
        self._pairs = [formula(community, source.pairs) for source in sources(community.system)]
        outputs = (plan.jumps, *plan.least, *plan.most, *plan.scales)
        self._box = formula(community, outputs, "time", "horizon", "share")

    def choose(self, end: float) -> _Leap | None:
        """The longest leap that is safe, if it would hold enough events to be worth it."""
        community, now = self.community, self.community.time
        counts = community.state[: len(community.populations)]
        if _SHARES[0] * max(counts) < _LEAST_ROOM:
            return None
        *ceilings, alarm = self.rates.ceilings(now, now)
        community.heed(alarm)
        if not all(0 <= ceiling < inf for ceiling in ceilings):
            return None
        turnover = self._turnover(now)
        lives = [count / speed for count, speed in zip(counts, turnover, strict=True) if speed]
        longest = min(end - now, _FILL * _SHARES[0] * min(lives, default=0.0))
        for share in _SHARES:
            length = longest * share / _SHARES[0]
            if not length * sum(ceilings) >= _FEWEST_EVENTS or now + length == now:
                break
            if leap := self._fit(counts, share, end if length == end - now else now + length):
                return leap
        return None

    def _fit(self, counts: list[float], share: float, end: float) -> _Leap | None:
        now, size = self.community.time, len(counts)
        jumps, *found = self._box(now, end, share)
        least, most, scales = found[:size], found[size : 2 * size], found[2 * size :]
        room = [share * count for count in counts]
        steady = all(
            high == 0
            or (
                space >= _LEAST_ROOM
                and high * (end - now) <= space
                and high - low <= _MOST_UNCERTAINTY * high
            )
            for space, low, high in zip(room, least, most, strict=True)
        )
        if jumps or not steady or not all(0 <= scale < inf for scale in scales):
            return None
        low = [count - space for count, space in zip(counts, room, strict=True)]
        high = [count + space for count, space in zip(counts, room, strict=True)]
        return _Leap(end, scales, low, high)

    def take(self, leap: _Leap) -> None:
        community = self.community
        community.disturbed, community.widened = True, False
        first = self._base_rates(community.time)
        if self._play(leap, first, (community.time + leap.end) / 2):
            middle = self._base_rates(community.time)
            if sum(middle) < inf:
                self._play(leap, [2 * m - f for m, f in zip(middle, first, strict=True)], leap.end)

    def _play(self, leap: _Leap, base_rates: list[float], end: float) -> bool:
        """Events at steady rates until `end`. False if the leap had to stop before then."""
        community, rates, touched = self.community, self.rates, self._touched
        counts, scales, low, high = community.state, leap.scales, leap.low, leap.high
        steady = [
            max(base_rate, 0.0) * scale for base_rate, scale in zip(base_rates, scales, strict=True)
        ]
        levels, random = list(accumulate(steady)), community.model.random.random
        overall = levels[-1]
        while community.rates is rates and not community.widened:
            time = community.time - log(1.0 - random()) / overall if overall else inf
            if time > end:
                community.time = end
                return True
            index = bisect(levels, random() * overall)
            for population in touched[index]:
                if not low[population] <= counts[population] <= high[population]:
                    return False
            community.time, channel = time, rates.channels[index]
            actor, victim = draw(channel.actors, channel.victims, random)
            if not channel.personal or channel.accepts(
                actor, victim, random() * scales[index] * self._pairs[index]()
            ):
                channel.fire(actor, victim)
                if community.alerted and community.alerted():
                    break
        return False


@lru_cache(maxsize=64)
def _plan(system: System) -> _Plan:
    listed, box = sources(system), _box(system)
    personal = [bool(source.rate.kinds & ROLES) for source in listed]
    now, least, most, scales = [], [], [], []
    for source, thinned in zip(listed, personal, strict=True):
        (few, many), (low, high) = bounds([source.pairs], box)[0], intensity_range(source, box)
        now.append(make("weigh", source.pairs, intensity_range(source, {})[1]))
        least.append(make("weigh", few, high if thinned else low))
        most.append(make("weigh", many, high))
        scales.append(where(many, high, 0) if thinned else ONE)
    moves = [_moves(source) for source in listed]

    def turnover(rates: Sequence[Expr]) -> tuple[Expr, ...]:
        terms: list[list[Expr]] = [[] for _ in range(system.populations)]
        for rate, move in zip(rates, moves, strict=True):
            for population, amount in move.items():
                terms[population].append(make("weigh", rate, amount))
        return tuple(map(total, terms))

    steady = [source for source, thinned in zip(listed, personal, strict=True) if not thinned]
    return _Plan(
        base_rates=tuple(s.pairs if p else s.rate for s, p in zip(listed, personal, strict=True)),
        turnover=turnover(now),
        least=turnover(least),
        most=turnover(most),
        scales=tuple(scales),
        jumps=_jumps(listed, steady, box),
        touched=tuple(tuple(move) for move in moves),
    )


def _box(system: System) -> dict[Expr, Range]:
    """How far everything that the rates read can move in a leap."""
    reach = {state(i): _SHARE * state(i) for i in range(system.populations)}
    for lag in system.lags:
        reach[state(lag.index)] = _SHARE * make("abs", lag.target - state(lag.index))
    for moment in variables((source.rate for source in sources(system)), "moment"):
        population, term = moment.data[1]
        ((low, high),) = bounds([term], spans(term, member=population))
        reach[moment] = make("weigh", reach[state(population)], make("max", -low, high))
    return {TIME: (TIME, HORIZON)} | {each: (each - far, each + far) for each, far in reach.items()}


def _moves(source: Source) -> dict[int, Expr]:
    """For each population that the channel involves, about how many animals one event moves."""
    cause = source.cause
    if not isinstance(cause, Reaction):
        return {cause[0].population: ONE}
    ranges = spans(cause.offspring, actor=cause.actor, victim=cause.victim)
    moves = dict.fromkeys((i for i in (cause.actor, cause.victim) if i is not None), ZERO)
    moves |= {index: ONE for index in effect(cause, ZERO) if index != cause.tally}
    if cause.into is not None:
        litter = make("abs", bounds([cause.offspring], ranges)[0][1])
        moves[cause.into] = moves.get(cause.into, ZERO) + litter
    return moves


def _jumps(listed: Sequence[Source], steady: Sequence[Source], box: dict[Expr, Range]) -> Expr:
    """Nonzero if a rate that a leap holds steady may jump within the box, or cannot be bounded."""
    if any(part.op == "each" for part in walk(source.rate for source in listed)):
        return ONE
    found = []
    for source in steady:
        parts = walk([source.intensity], lambda part: not part.uniform)
        switches = [part for part in parts if part.op in _JUMPS or part.op == "pick"]
        switches += [part for part in parts if part.op == "series" and part.data.stepped]
        switches += [make("not", part.args[0]) for part in parts if part.op == "if"]
        open_ = (make("not", make("eq", low, high)) for low, high in bounds(switches, box))
        found.append(make("and", source.pairs, combine("or", open_)))
    return combine("or", found)
