"""Keep a ceiling on every rate, which holds while each quantity stays within its range.

A range narrows where it leaves in doubt whether a rate is valid, or makes a ceiling so loose that
proposals go to waste. It widens again each time that its quantity leaves it.
"""

from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import call
from abm.engines.agenda import NOW, STATE
from abm.engines.sparse.groups import set_rate
from abm.engines.sparse.network import NONE
from abm.model.channels import MOST_BLIND_WINDOWS, NARROWEST_WINDOW, ROUNDING, WINDOWS_PER_RUN

LOW, HIGH = 0, 1
WIDEST = 0.0625
"""How far a range reaches to each side, as a share of the quantity."""

_SMALL_COUNT, _PINNED, _PATIENCE = 44, 2.0**-20, 8
_NARROWEST = WIDEST * WINDOWS_PER_RUN * NARROWEST_WINDOW


@jit(inline=True)
def work_out(engine: Any, formula: int) -> None:
    if formula != NONE:
        _run(engine, engine.net.formulas[formula].value, formula)


@jit(inline=True)
def bound(engine: Any, formula: int) -> None:
    _run(engine, engine.net.formulas[formula].bounds, formula)


@jit(inline=True)
def _run(engine: Any, code: int, formula: int) -> None:
    slots = engine.net.slots[engine.net.formulas[formula].slots :]
    call(code, (engine.cells, engine.ranges, engine.constants, slots))


@jit(inline=True)
def factor(engine: Any, number: int) -> float:
    work_out(engine, engine.net.factors[number, 1])
    return engine.cells[engine.net.factors[number, 0]]


@jit(inline=True)
def rate_beside(engine: Any, number: int, level: float) -> float:
    """The rate, or a bound on it that lies on the same side of the level and needs no code."""
    cells, channel = engine.cells, engine.net.channels[number]
    low = high = cells[channel.first] * (cells[channel.second] - channel.itself)
    known = True
    for each in range(channel.rest, channel.end):
        cell = engine.net.factors[each, 0]
        least, most = engine.ranges[cell, LOW], engine.ranges[cell, HIGH]
        low, high, known = low * least, high * most, known & (least >= 0)
    low, high = low * cells[channel.scale], high * cells[channel.scale]
    if known & (low >= 0) & (high < np.inf) & ((level < low) | (level >= high)):
        return high
    return rate(engine, number)


@jit
def rate(engine: Any, number: int) -> float:
    cells, channel = engine.cells, engine.net.channels[number]
    product = cells[channel.first] * (cells[channel.second] - channel.itself)
    for each in range(channel.rest, channel.end):
        if product == 0 and each <= channel.others:
            return 0.0
        product *= factor(engine, each)
    return product * cells[channel.scale] if product or channel.others < channel.end else 0.0


@jit
def centre(engine: Any, quantity: int) -> None:
    value, width = engine.cells[quantity], engine.widths[quantity]
    reach = width * abs(value) if width > _PINNED else 0.0
    low = value - reach
    if quantity == NOW:
        window = engine.length * width / (WIDEST * WINDOWS_PER_RUN)
        low, reach = value, max(window, abs(value) * 2.0**-51)
    elif quantity < STATE + engine.net.counts:  # the last death always leaves the range
        reach = np.floor(width * (value + _SMALL_COUNT)) if value > 0 else 0.0
        low = max(value - reach, min(value, 1.0))
    engine.ranges[quantity, LOW], engine.ranges[quantity, HIGH] = low, value + reach
    engine.wasted[quantity] = 0


@jit
def renew(engine: Any, quantity: int, widening: float) -> None:
    """Give it a new range, and mark the channels that read it as stale."""
    net, notes = engine.net, engine.notes[0]
    engine.widths[quantity] = min(max(engine.widths[quantity] * widening, _NARROWEST), WIDEST)
    centre(engine, quantity)
    for k in range(net.formulas_reading.first[quantity], net.formulas_reading.first[quantity + 1]):
        bound(engine, net.formulas_reading.items[k])
    for k in range(net.channels_reading.first[quantity], net.channels_reading.first[quantity + 1]):
        channel = net.channels_reading.items[k]
        if not engine.is_stale[channel]:
            engine.is_stale[channel], engine.stale[notes.stale] = True, channel
            notes.stale += 1


@jit
def narrow(engine: Any, channel: int, patient: bool) -> bool:
    """Narrow the ranges that it reads. False if none can be narrower.

    If `patient`, each waits until the proposals wasted have cost as much as its renewal will.
    """
    net, possible = engine.net, False
    for k in range(net.reads.first[channel], net.reads.first[channel + 1]):
        quantity = net.reads.items[k]
        low, high = engine.ranges[quantity, LOW], engine.ranges[quantity, HIGH]
        if low < high and engine.widths[quantity] > _NARROWEST:
            readers = (
                net.channels_reading.first[quantity + 1] - net.channels_reading.first[quantity]
            )
            engine.wasted[quantity] += 1
            possible = True
            if not patient or engine.wasted[quantity] > _PATIENCE + readers:
                renew(engine, quantity, 0.25)
    return possible


@jit
def tighten(engine: Any, channel: int, now: float) -> None:
    """After a proposal at a ceiling far above the rate as it is `now`."""
    if not narrow(engine, channel, True) and not engine.net.channels[channel].timed:
        set_rate(engine.groups, channel, now)


@jit
def refresh(engine: Any) -> bool:
    """Give each stale channel its ceiling. False if a rate is invalid."""
    notes = engine.notes[0]
    while notes.stale:
        notes.stale -= 1
        channel = engine.stale[notes.stale]
        engine.is_stale[channel] = False
        low, high = _rate_range(engine, channel)
        timed, finite = engine.net.channels[channel].timed, high < np.inf
        if not (low >= 0 and finite):
            # The time has no narrowest range, so a sign that it leaves open is tested only now.
            if not (timed and finite) and narrow(engine, channel, False):
                continue
            now = rate(engine, channel)
            if not valid(engine, now):
                return False
            if timed and not finite:
                notes.blind += 1
            high = high if timed and finite else now
        set_rate(engine.groups, channel, high)
    return notes.blind < MOST_BLIND_WINDOWS


@jit(inline=True)
def _rate_range(engine: Any, number: int) -> tuple[float, float]:
    """Both are NaN if nothing is known."""
    channel, low, high = engine.net.channels[number], 1.0, 1.0
    for each in range(channel.gates, channel.end + 1):
        cell = engine.net.factors[each, 0] if each < channel.end else channel.scale
        least, most = engine.ranges[cell, LOW], engine.ranges[cell, HIGH]
        if low >= 0 and least >= 0:
            low, high = low * least, high * most
        else:
            a, b, c, d = low * least, low * most, high * least, high * most
            unknown = 0 * (a + b + c + d)
            low, high = min(a, b, c, d) + unknown, max(a, b, c, d) + unknown
        if each < channel.others and low == 0 == high:
            break
    return low, high


@jit
def valid(engine: Any, value: float) -> bool:
    """Whether a rate is finite, and negative by no more than rounding."""
    whole = 0.0
    if value < 0:
        for channel in range(len(engine.stale)):
            whole += rate(engine, channel)
    return -ROUNDING * (1 + abs(whole)) <= value < np.inf
