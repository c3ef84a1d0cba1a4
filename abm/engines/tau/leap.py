"""One leap: the two-stage trapezoidal scheme of Hu, Li and Min (2011), of weak order two.

The second stage also makes up the difference to Kutta's third-order rule along the path without
noise. That path is known before anything is drawn, so shortening a leap for its error is unbiased.
The channels that do not leap are thinned: the leap ends at their next candidate event.
"""

from __future__ import annotations

import math

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import call
from abm.engines.agenda import NOW, STATE
from abm.engines.draws.streams import uniform
from abm.engines.tau.network import CHANNEL, FACTOR, FLUX, MOVED, WINDOW_END, Network
from abm.engines.tau.poisson import poisson
from abm.engines.tau.single import happen
from abm.engines.tau.step_size import (
    before_change,
    before_conditions,
    before_relaxation,
    choose_leapers,
)
from abm.engines.tau.switches import before_switches, fluxes_at
from abm.engines.tau.workspace import (
    END,
    ENVELOPE,
    ERROR,
    MIDDLE,
    NOISE,
    SCALE,
    SPARE,
    START,
    Workspace,
    copy,
    flow,
    jump,
    totals,
)

WORTH_A_LEAP = 20
"""The number of exact steps that cost about as much as a leap."""

HEADROOM = 1.5
"""How far above their values on the path without noise the thinned rates may go."""

RECOVERY = 1.02
TRAIT_SLACK = 1e-12


@jit
def try_leap(net: Network, work: Workspace, pause: float, stream: np.ndarray) -> bool:
    """Leap, to `pause` at most, or prepare to try a shorter one. False if exact steps are due."""
    here, flux, notes = work.here, work.fluxes[START], work.notes
    notes.sliding, notes.plain = 0, 1
    if not fluxes_at(net, work, here, flux):
        return False
    notes.several = max(notes.several, flux[net.fluxes + 1])
    to_pause = pause - here[NOW]
    choose_leapers(net, work)
    length = min(to_pause, notes.trusted, before_conditions(net, work))
    smooth = before_change(net, work)
    length = min(length, smooth)
    leaping, single = totals(work.leaps, flux)
    shortest = WORTH_A_LEAP / leaping
    if length < shortest or HEADROOM * single * shortest > 1:
        return False
    call(net.guard_code, (here, net.constants[1], work.guards))
    smooth = min(smooth, before_relaxation(net, work, stream))
    length, notes.steady = min(length, smooth), min(smooth, RECOVERY * notes.steady)
    if net.switches:
        length = before_switches(net, work, length, to_pause)
    length, ceiling = _shorten(net, work, length, shortest)
    if length < shortest:
        return False
    wait = -math.log(uniform(stream)) / ceiling
    cut = wait < length
    if (cut and not _look_ahead(net, work, wait)) or not _draw(
        net, work, min(wait, length), stream
    ):
        notes.trusted = min(wait, length) / 2
    elif cut:
        for channel in range(net.channels):
            if work.leaps[channel]:
                work.fluxes[END, channel] = 0
        level = uniform(stream) * max(ceiling, totals(work.leaps, work.fluxes[END])[1])
        notes.events += happen(net, work.fluxes[END], level, here[STATE:], stream)
    elif length == to_pause:
        here[NOW] = pause
    return True


@jit
def _shorten(net: Network, work: Workspace, length: float, shortest: float) -> tuple[float, float]:
    """A length whose error is within tolerance, and a bound on the thinned rate meanwhile."""
    notes, ceiling = work.notes, 0.0
    single = totals(work.leaps, work.fluxes[START])[1]
    while length >= shortest:
        valid = _look_ahead(net, work, length)
        if net.timed:
            work.here[WINDOW_END] = work.here[NOW] + length
            call(net.envelope_code, (work.here, net.constants[2], work.fluxes[ENVELOPE]))
        ceiling = single
        for row in (MIDDLE, END, ENVELOPE):
            rate = totals(work.leaps, work.fluxes[row])[1]
            valid &= rate < np.inf
            ceiling = max(ceiling, rate)
        error = _error(net, work, length) if valid else np.inf
        # A bound far above the present rate would waste many candidates.
        error = max(error, (ceiling - 3 * single) * length)
        factor = max(0.2, min(3.0, 0.9 * error ** (-1 / 3)))
        if error <= 1:
            notes.trusted = factor * length if factor < 3 else max(notes.trusted, 3 * length)
            break
        length = notes.trusted = factor * length
    return length, HEADROOM * ceiling


@jit
def _look_ahead(net: Network, work: Workspace, length: float) -> bool:
    """Fill in the fluxes at the middle and end of the path without noise; say if they are valid."""
    here, probe, fluxes = work.here, work.probe, work.fluxes
    copy(here, probe)
    flow(net.moves, work.leaps, fluxes[START], length / 2, probe[STATE:])
    probe[NOW] += length / 2
    if not fluxes_at(net, work, probe, fluxes[MIDDLE]):
        return False
    for k in range(net.fluxes):
        fluxes[SPARE, k] = 2 * fluxes[MIDDLE, k] - fluxes[START, k]
    copy(here, probe)
    flow(net.moves, work.leaps, fluxes[SPARE], length, probe[STATE:])
    probe[NOW] += length
    return fluxes_at(net, work, probe, fluxes[END])


@jit
def _error(net: Network, work: Workspace, length: float) -> float:
    """In units of the tolerance: the midpoint rule's error, plus what a hidden pulse could add."""
    fluxes, error = work.fluxes, work.by_state[ERROR]
    for i in range(net.width):
        error[i] = 0
    for m in range(len(net.moves)):
        if work.leaps[net.moves[m, CHANNEL]]:
            k = net.moves[m, FLUX]
            bend = abs(fluxes[START, k] - 2 * fluxes[MIDDLE, k] + fluxes[END, k]) / 6
            unseen = fluxes[ENVELOPE, net.channels + k]
            error[net.moves[m, MOVED]] += abs(net.moves[m, FACTOR]) * (bend + unseen) * length
    worst = 0.0
    for i in range(net.width):
        allowed = work.notes.tolerance * work.by_state[SCALE, i]
        if work.notes.sliding:  # then the fluxes bend to undo the last leap's noise
            allowed += math.sqrt(work.by_state[NOISE, i] * length)
        if error[i] != 0:
            worst = max(worst, error[i] / allowed if error[i] < np.inf else np.inf)
    return worst


@jit
def _draw(net: Network, work: Workspace, length: float, stream: np.ndarray) -> bool:
    """Make the leap, leaving its last fluxes in END, unless it leads somewhere impossible."""
    probe, fluxes, means = work.probe, work.fluxes, work.fluxes[SPARE]
    copy(work.here, probe)
    for k in range(net.fluxes):
        means[k] = fluxes[START, k] * length / 2
    events = 0.0
    for stage in range(2):
        events += _fire(net, work.leaps, means, probe[STATE:], stream)
        probe[NOW] += length / 2
        for i in range(net.width):
            if (
                not net.limits[i, 0] - TRAIT_SLACK
                <= probe[STATE + i]
                <= net.limits[i, 1] + TRAIT_SLACK
            ):
                return False
        if not fluxes_at(net, work, probe, fluxes[END] if stage else means):
            return False
        if stage == 0:
            for k in range(net.fluxes):
                bend = (fluxes[START, k] - 2 * fluxes[MIDDLE, k] + fluxes[END, k]) / 6
                means[k] = (means[k] - fluxes[START, k] / 2 + bend) * length
    copy(probe, work.here)
    work.notes.events += events
    return True


@jit
def _fire(
    net: Network, leaps: np.ndarray, means: np.ndarray, state: np.ndarray, stream: np.ndarray
) -> float:
    """Make a Poisson number of each leaping channel's events, and give their total."""
    moves, events = net.moves, 0.0
    for channel in range(net.channels):
        first, end = net.first[channel], net.first[channel + 1]
        if not (leaps[channel] and means[channel] > 0):
            continue
        if first < end and moves[first, FLUX] != channel and moves[first, MOVED] < net.populations:
            litter = max(jump(moves, first, means), 1.0)
            whole = np.floor(litter)
            larger = poisson(stream, means[channel] * (litter - whole))
            count = larger + poisson(stream, means[channel] * (1 + whole - litter))
            state[moves[first, MOVED]] += count * whole + larger
            first += 1
        else:
            count = poisson(stream, means[channel])
        for m in range(first, end):
            state[moves[m, MOVED]] += count * jump(moves, m, means)
        events += count
    return events
