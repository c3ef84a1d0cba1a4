"""Which channels may leap, and for how long while the rates are smooth."""

from __future__ import annotations

import math

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import call
from abm.engines.agenda import STATE
from abm.engines.draws.streams import uniform
from abm.engines.tau.network import CHANNEL, MOVED, SIDE, Network
from abm.engines.tau.workspace import (
    DRIFT,
    ERROR,
    NOISE,
    NUDGE,
    SCALE,
    SPARE,
    START,
    WEIGHT,
    Workspace,
    copy,
    flow,
    jump,
    motion,
)

_LEAST_ROOM = 8
"""Events that must fit between the sides of a comparison, for their channel to leap."""

RESOLUTION = 3
"""A leap lasts at most this many times the accuracy, in units of the fastest relaxation."""

FADING = 0.8
STIRRING = 0.2


@jit
def choose_leapers(net: Network, work: Workspace) -> None:
    """A channel leaps unless one event changes some population by more than the accuracy."""
    here, flux, scale = work.here, work.fluxes[START], work.by_state[SCALE]
    for i in range(net.width):
        scale[i] = here[STATE + i] if i < net.populations else net.limits[i, 1] - net.limits[i, 0]
    for channel in range(net.channels):
        work.leaps[channel] = 1
    for m in range(len(net.moves)):
        if abs(jump(net.moves, m, flux)) > work.notes.accuracy * scale[net.moves[m, MOVED]]:
            work.leaps[net.moves[m, CHANNEL]] = 0


@jit
def before_conditions(net: Network, work: Workspace) -> float:
    """The longest leap that turns no comparison in a callback's condition.

    Close to one, the channels that move it stop leaping.
    """
    flux, weights, longest = work.fluxes[START], work.by_state[WEIGHT], np.inf
    call(net.gap_code, (work.here, net.constants[3], work.gaps))
    for k in range(len(net.comparisons) - 1):
        first, end, size = net.comparisons[k], net.comparisons[k + 1], 0.0
        room, trend = abs(work.gaps[first]), work.gaps[first + 1]
        for slope in range(first + 2, end):
            if work.gaps[slope]:
                size += abs(work.gaps[slope] * work.by_state[SCALE, net.sloped[slope]])
        if not room <= size / 2 and trend == 0:
            continue
        work.notes.plain = 0
        for i in range(net.width):
            weights[i] = 0
        for slope in range(first + 2, end):
            weights[net.sloped[slope]] = work.gaps[slope]
        for channel in range(net.channels):
            change = 0.0
            for m in range(net.first[channel], net.first[channel + 1]):
                change += weights[net.moves[m, MOVED]] * jump(net.moves, m, flux)
            if _LEAST_ROOM * abs(change) > room:
                work.leaps[channel] = 0
        speed, variance = motion(net.moves, work.leaps, flux, weights)
        longest = min(longest, room / (2 * abs(speed + trend)), room * room / (25 * variance))
    return longest


@jit
def before_change(net: Network, work: Workspace) -> float:
    """The longest leap that changes every population little (Cao, Gillespie and Petzold 2006)."""
    flux, drift, noise = work.fluxes[START], work.by_state[DRIFT], work.by_state[NOISE]
    for i in range(net.width):
        drift[i] = noise[i] = 0
    for m in range(len(net.moves)):
        channel, index = net.moves[m, CHANNEL], net.moves[m, MOVED]
        amount = jump(net.moves, m, flux)
        drift[index] += work.leaps[channel] * flux[channel] * amount
        noise[index] += work.leaps[channel] * flux[channel] * amount * amount
    longest = np.inf
    for i in range(net.width):
        if noise[i] > 0:
            allowed = work.notes.accuracy * work.by_state[SCALE, i]
            longest = min(longest, allowed / abs(drift[i]), 4 * allowed * allowed / noise[i])
    return longest


@jit
def before_relaxation(net: Network, work: Workspace, stream: np.ndarray) -> float:
    """The longest leap that resolves the fastest mode, which at an equilibrium no drift reveals.

    Its rate is followed by one power iteration per leap, on disturbances as large as the noise.
    """
    here, probe, notes = work.here, work.probe, work.notes
    scale, nudge = work.by_state[SCALE], work.by_state[NUDGE]
    disturbance, response = work.disturbance, work.by_state[ERROR]
    copy(here, probe)
    for j in range(net.switches):
        probe[net.modes + j] = work.guards[j, SIDE]
    for i in range(net.width):
        nudge[i] = notes.tolerance * scale[i] if scale[i] < np.inf else 0.0  # no rate reads a tally
        if i < net.populations:
            large = notes.accuracy * scale[i] >= 1
            nudge[i] = max(nudge[i], 0.5 * math.sqrt(scale[i])) if large else 0.0
    for _ in range(1 + int(notes.unsettled)):
        before = after = 0.0
        for i in range(net.width):
            stirred = disturbance[i] + STIRRING * (uniform(stream) - 0.5) if nudge[i] else 0.0
            before = max(before, abs(stirred))
            probe[STATE + i], response[i] = (
                here[STATE + i] + stirred * nudge[i],
                -work.by_state[DRIFT, i],
            )
        call(net.flux_code, (probe, net.constants[0], work.fluxes[SPARE]))
        flow(net.moves, work.leaps, work.fluxes[SPARE], 1.0, response)
        for i in range(net.width):
            known = nudge[i] > 0 and math.isfinite(response[i])
            response[i] = response[i] / nudge[i] if known else 0.0
            after = max(after, abs(response[i]))
        for i in range(net.width):
            disturbance[i] = response[i] / after if after > 0 else 0.0
        rate = after / before if before > 0 else 0.0
        notes.relaxation = max(rate, FADING * notes.relaxation, 1e-300)
    notes.unsettled = 0
    return RESOLUTION * notes.accuracy / notes.relaxation
