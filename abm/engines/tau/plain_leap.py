"""A leap that is far from every switch and condition, as formulas for the lanes to compile.

It is the leap of `leap` and `step_size` without branches. Each round makes one try: a lane whose
error is too large stays where it is, and tries a shorter leap in the next round.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from abm.engines.tau import leap, step_size, switches
from abm.engines.tau.network import (
    GRADIENT,
    GUARD,
    SIDE,
    TREND,
    WINDOW_CLOSES,
    Comparison,
    Formulas,
    Move,
)
from abm.expressions.graph import ONE, ZERO, Expr, combine, make, substitute, total, var, where
from abm.model.resolve import TIME
from abm.model.system import System

ACCURACY, TOLERANCE = var("input", "accuracy"), var("input", "tolerance")
EXPONENTIAL = var("exponential")


def note(name: str) -> Expr:
    """A field of the workspace's notes."""
    return var("note", name)


def disturbance(index: int) -> Expr:
    return var("disturbance", index)


def limits(index: int) -> tuple[Expr, Expr]:
    """Of a lagging trait."""
    return var("input", ("lowest", index)), var("input", ("highest", index))


@dataclass
class Stage:
    """Work out the `stores` together, then draw a Poisson number for each of the `means`."""

    stores: dict[Expr, Expr] = field(default_factory=dict)
    means: dict[Expr, Expr] = field(default_factory=dict)


class _Point(NamedTuple):
    fluxes: list[Expr]
    valid: Expr
    several: Expr


class PlainLeap:
    """The last of the `stages` updates the lane, which goes on while `routine` holds."""

    def __init__(
        self, system: System, formulas: Formulas, comparisons: Sequence[Comparison], alert: Expr
    ) -> None:
        self._formulas, self._populations = formulas, system.populations
        self._states, self._channels = system.states, range(len(formulas.first) - 1)
        self._first_tally = len(system.states) - len(system.tallies)
        self._notes: dict[str, Expr] = {}
        self._disturbances: list[Expr] = []
        self._uniforms = 0
        self.stages = [Stage()]

        self._start = self._at(self._states, TIME)
        self._scales = [
            each if i < self._populations else limits(i)[1] - limits(i)[0]
            for i, each in enumerate(self._states)
        ]
        self._leaps = [self._may_leap(channel) for channel in self._channels]
        length, plain = self._length(comparisons)
        bends, ceiling, error = self._look_ahead(length)
        updates = self._leap(length, plain, bends, ceiling, error)
        (met,) = substitute([alert], updates)
        ahead = make("gt", note("pause"), updates[TIME])
        self.routine = _all([updates[note("plain")], ahead, make("not", met)])
        self.stages[-1].stores = updates

    def _keep(self, value: Expr) -> Expr:
        """The value as later stages find it."""
        if value.uniform or value.op == "var":
            return value
        stores = self.stages[-1].stores
        stores[kept := var("kept", (len(self.stages), len(stores)))] = value
        return kept

    def _uniform(self) -> Expr:
        self._uniforms += 1
        return var("uniform", self._uniforms)

    def _at(self, states: Sequence[Expr], time: Expr, formulas: Sequence[Expr] = ()) -> _Point:
        point = dict(zip(self._states, states, strict=True)) | {TIME: time}
        *fluxes, wrong, several = substitute(formulas or self._formulas.free, point)
        return _Point(fluxes, make("not", wrong), several)

    def _moves(self, channel: int) -> list[Move]:
        first = self._formulas.first
        return self._formulas.moves[first[channel] : first[channel + 1]]

    def _jump(self, move: Move, fluxes: Sequence[Expr]) -> Expr:
        if move.flux == move.channel:
            return ONE * move.factor
        rate = fluxes[move.channel]
        varying = where(make("gt", rate, 0), fluxes[move.flux] / rate, 1)
        return self._formulas.litters.get(move.channel, varying)

    def _may_leap(self, channel: int) -> Expr:
        coarse = (
            make("gt", make("abs", self._jump(move, self._start.fluxes)), ACCURACY * scale)
            for move in self._moves(channel)
            for scale in [self._scales[move.moved]]
        )
        return where(combine("or", dict.fromkeys(coarse)), 0, 1)

    def _by_state(self, amounts: Iterable[Expr]) -> list[Expr]:
        """Totals over the moves that leap, given an amount for each move."""
        terms: list[dict[Expr, list[Expr]]] = [{} for _ in self._states]
        for move, amount in zip(self._formulas.moves, amounts, strict=True):
            terms[move.moved].setdefault(self._leaps[move.channel], []).append(amount)
        return [total(leaps * total(group) for leaps, group in each.items()) for each in terms]

    def _drift(self, fluxes: Sequence[Expr]) -> list[Expr]:
        return self._by_state(move.factor * fluxes[move.flux] for move in self._formulas.moves)

    def _singly(self, fluxes: Sequence[Expr]) -> list[Expr]:
        """The rates of the channels that do not leap."""
        return [where(leaps, 0, rate) for leaps, rate in zip(self._leaps, fluxes, strict=False)]

    def _length(self, comparisons: Sequence[Comparison]) -> tuple[Expr, Expr]:
        """The length to try, and whether this is a plain leap that is worth making."""
        fluxes, moves = self._start.fluxes, self._formulas.moves
        jumps = [self._jump(move, fluxes) for move in moves]
        noise = self._by_state(fluxes[m.channel] * j * j for m, j in zip(moves, jumps, strict=True))
        smooth = step_size.RESOLUTION * ACCURACY / self._relaxation()
        for scale, speed, variance in zip(self._scales, self._drift(fluxes), noise, strict=True):
            allowed = ACCURACY * scale
            smooth = _least(smooth, allowed / make("abs", speed), 4 * allowed * allowed / variance)
        self._notes["steady"] = _least(smooth, leap.RECOVERY * note("steady"))
        length = _least(note("pause") - TIME, note("trusted"), smooth)
        leaping = total(leaps * rate for leaps, rate in zip(self._leaps, fluxes, strict=False))
        thinned = leap.HEADROOM * total(self._singly(fluxes))
        worthwhile = make("ge", leaping * _least(length, 1 / thinned), leap.WORTH_A_LEAP)
        near = [self._near_condition(each) for each in comparisons]
        near += [self._near_switch(each, length) for each in self._formulas.guards]
        return length, _all([self._start.valid, worthwhile, *(make("not", e) for e in near)])

    def _relaxation(self) -> Expr:
        """One power iteration, as in `step_size.before_relaxation`."""
        nudges, stirred = [], []
        for i, scale in enumerate(self._scales):
            if i >= self._first_tally:  # no rate reads one
                nudges.append(ONE)
                stirred.append(ZERO)
                continue
            nudge = TOLERANCE * scale
            if i < self._populations:
                noticed = _most(nudge, 0.5 * make("sqrt", scale))
                nudge = where(make("ge", ACCURACY * scale, 1), noticed, 0)
            nudges.append(nudge)
            stir = step_size.STIRRING * (self._uniform() - 0.5)
            stirred.append(where(nudge, disturbance(i) + stir, 0))
        probe = [x + s * n for x, s, n in zip(self._states, stirred, nudges, strict=True)]
        sides = [guard[SIDE] for guard in self._formulas.guards]
        moved = self._at(probe, TIME, self._formulas.held).fluxes
        moved = substitute(moved, dict(zip(self._formulas.modes, sides, strict=True)))
        drifts = self._drift(moved), self._drift(self._start.fluxes)
        slopes = [(a - b) / nudge for a, b, nudge in zip(*drifts, nudges, strict=True)]
        slopes[self._first_tally :] = stirred[self._first_tally :]
        responses = [where(make("gt", math.inf, make("abs", e)), e, 0) for e in slopes]
        before, after = (_most(*(make("abs", e) for e in each)) for each in (stirred, responses))
        self._disturbances = [e * where(after, 1 / after, 0) for e in responses]
        rate = where(before, after / before, 0)
        self._notes["relaxation"] = _most(rate, step_size.FADING * note("relaxation"), ONE * 1e-300)
        return self._notes["relaxation"]

    def _near_condition(self, comparison: Comparison) -> Expr:
        gap, trend, slopes = comparison
        size = total(where(e, make("abs", e * self._scales[i]), 0) for i, e in slopes.items())
        return make("or", make("ge", 0.5 * size, make("abs", gap)), trend)

    def _near_switch(self, outputs: Sequence[Expr], length: Expr) -> Expr:
        """Whether `switches.before_switches` might do anything about it."""
        guard, speed, variance, fluxes = outputs[GUARD], outputs[TREND], ZERO, self._start.fluxes
        for channel in self._channels:
            moves, rate = self._moves(channel), self._leaps[channel] * fluxes[channel]
            change = total(outputs[GRADIENT + m.moved] * self._jump(m, fluxes) for m in moves)
            speed += make("weigh", rate, change)
            variance += make("weigh", rate, change * change)
        room, slide = make("abs", guard), _least(self._notes["steady"], (note("pause") - TIME) / 3)
        layer = switches.LAYER * make("sqrt", variance * slide) + 0.1 * make("abs", speed) * slide
        leaving = make("ge", guard * speed, 4 * variance)
        by_noise = make("gt", 12 * variance * length, guard * guard)
        by_drift = make("gt", -guard * speed * length, 0.95 * guard * guard)
        crossing = make("and", make("not", leaving), make("or", by_noise, by_drift))
        return make("or", make("gt", layer, room), crossing)

    def _look_ahead(self, length: Expr) -> tuple[list[Expr], Expr, Expr]:
        """Along the path without noise: each flux's bend, the thinned rates' bound, the error."""

        def after(time: Expr, fluxes: Sequence[Expr]) -> _Point:
            moved = zip(self._states, self._drift(fluxes), strict=True)
            return self._at([each + time * speed for each, speed in moved], TIME + time)

        start = self._start.fluxes
        middle = after(0.5 * length, start)
        slopes = [2 * m - s for s, m in zip(start, middle.fluxes, strict=True)]
        end = after(length, slopes)
        bends = [(e - s) * (1 / 6) for s, e in zip(slopes, end.fluxes, strict=True)]
        envelope = substitute(self._formulas.envelope, {WINDOW_CLOSES: TIME + length})
        unseen = envelope[len(self._channels) :] or [ZERO] * len(bends)
        rates = [total(self._singly(e)) for e in (start, middle.fluxes, end.fluxes, envelope)]
        ceiling = combine("max", rates)
        errors = self._by_state(
            abs(m.factor) * (make("abs", bends[m.flux]) + unseen[m.flux])
            for m in self._formulas.moves
        )
        shares = [where(e, e / scale, 0) for e, scale in zip(errors, self._scales, strict=True)]
        error = length * make("max", combine("max", shares) / TOLERANCE, ceiling - 3 * rates[0])
        known = _all([middle.valid, end.valid, make("gt", math.inf, error)])
        return bends, leap.HEADROOM * ceiling, where(known, error, math.inf)

    def _leap(
        self, length: Expr, plain: Expr, bends: list[Expr], ceiling: Expr, error: Expr
    ) -> dict[Expr, Expr]:
        keep, start = self._keep, self._start.fluxes
        ready = make("and", plain, make("ge", 0, note("unsettled")))
        tried = make("and", ready, make("ge", 1, error))
        cut = make("gt", ceiling * length, EXPONENTIAL)
        span = where(tried, where(cut, EXPONENTIAL / ceiling, length), 0)
        factor = _least(_most(ONE * 0.2, 0.9 * make("exp", make("log", error) * (-1 / 3))), ONE * 3)
        trusted = _most(factor * length, where(make("ge", factor, 3), note("trusted"), 0))
        self._notes["trusted"] = where(ready, trusted, note("trusted"))
        self._notes["unsettled"] = make("max", note("unsettled") - 1, 0)
        planned = {note(name): keep(value) for name, value in self._notes.items()}
        planned |= {disturbance(i): keep(each) for i, each in enumerate(self._disturbances)}
        shrunk = span / length  # a bend grows with the square of the length
        rest = [keep(b * (shrunk * shrunk) - 0.5 * s) for s, b in zip(start, bends, strict=True)]
        arrived = make("and", make("not", cut), make("ge", length, note("pause") - TIME))
        later = keep(where(arrived, note("pause"), _least(TIME + span, note("pause"))))
        means = [each * (0.5 * span) for each in start]
        plain, tried, cut, span, ceiling = map(keep, (plain, tried, cut, span, ceiling))
        several, self._leaps = keep(self._start.several), self._kept_once(self._leaps)

        states, events = self._fire(self._states, means)
        middle = self._at(states, TIME + 0.5 * span)
        means = [(flux + each) * span for flux, each in zip(middle.fluxes, rest, strict=True)]
        made = keep(_all([tried, middle.valid, self._within(states)]))
        first = keep(events)
        states, events = self._fire([keep(each) for each in states], means)
        end = self._at(states, later)
        made = _all([made, end.valid, self._within(states)])
        states, single = self._happen(states, end.fluxes, where(cut, ceiling, math.inf))

        moved = dict(zip(self._states, states, strict=True)) | {TIME: later}
        moved[note("events")] = note("events") + first + events + single
        updates = {old: where(made, new, old) for old, new in moved.items()}
        failed = make("and", tried, make("not", made))
        planned[note("trusted")] = where(failed, 0.5 * span, planned[note("trusted")])
        updates |= {old: where(plain, new, old) for old, new in planned.items()}
        return updates | {note("plain"): plain, note("several"): where(several, 1, note("several"))}

    def _kept_once(self, values: Sequence[Expr]) -> list[Expr]:
        kept = {each: self._keep(each) for each in dict.fromkeys(values)}
        return [kept[each] for each in values]

    def _fire(self, states: Sequence[Expr], means: Sequence[Expr]) -> tuple[list[Expr], Expr]:
        """End the stage with Poisson numbers of events. Gives the new states, and their total."""
        usual, rare, moved, counts = dict[Expr, Expr](), dict[Expr, Expr](), list(states), []
        for channel in self._channels:
            mean, moves = self._leaps[channel] * means[channel], self._moves(channel)
            count, larger = (var("count", (len(self.stages), channel, k)) for k in range(2))
            usual[count] = mean
            if moves and moves[0].flux != channel and moves[0].moved < self._populations:
                litter = make("max", self._jump(moves[0], means), 1)
                whole = make("floor", litter)
                usual[count], rare[larger] = mean * (1 + whole - litter), mean * (litter - whole)
                count += larger
                moved[moves[0].moved] += make("weigh", count, self._keep(whole)) + larger
                moves = moves[1:]
            for move in moves:
                jump = self._keep(self._jump(move, means))
                moved[move.moved] += count * jump if jump.uniform else make("weigh", count, jump)
            counts.append(count)
        stage, wanted = self.stages[-1], usual | rare  # pairs of rare means are mostly passed over
        stage.means = dict(zip(wanted, substitute(wanted.values(), stage.stores), strict=True))
        self.stages.append(Stage())
        return moved, total(counts)

    def _within(self, states: Sequence[Expr]) -> Expr:
        tests = [make("ge", each, 0) for each in states[: self._populations]]
        for i in range(self._populations, len(states)):
            low, high = limits(i)
            tests.append(make("ge", states[i], low - leap.TRAIT_SLACK))
            tests.append(make("ge", high + leap.TRAIT_SLACK, states[i]))
        return _all(tests)

    def _happen(
        self, states: Sequence[Expr], fluxes: Sequence[Expr], ceiling: Expr
    ) -> tuple[list[Expr], Expr]:
        """The states after the candidate event that ends the leap, and 1 if there was one."""
        rates, moved = self._singly(fluxes), list(states)
        level, rounding = self._uniform() * _most(ceiling, total(rates)), self._uniform()
        running = passed = ZERO
        for channel, rate in enumerate(rates):
            running += rate
            before, passed = passed, where(make("gt", running, level), 1, 0)
            for move in self._moves(channel):
                amount = self._jump(move, fluxes)
                if move.flux != channel and move.moved < self._populations:
                    amount = make("floor", amount + rounding)
                moved[move.moved] += (passed - before) * amount
        return moved, passed


def _all(conditions: Iterable[Expr]) -> Expr:
    return combine("and", [each for each in conditions if each is not ONE], empty=1)


def _least(*values: Expr) -> Expr:
    """A NaN after the first is passed over, as in `min`."""
    return reduce(lambda a, b: where(make("gt", a, b), b, a), values)


def _most(*values: Expr) -> Expr:
    return reduce(lambda a, b: where(make("gt", b, a), b, a), values)
