"""Events one at a time: Gillespie's direct method, with thinning where rates read the time."""

from __future__ import annotations

import math

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import call
from abm.codegen.routines import perform
from abm.engines.agenda import NOW, STATE, Agenda
from abm.engines.draws.streams import uniform
from abm.engines.tau.network import MOVED, WINDOW_END, Network
from abm.engines.tau.workspace import ENVELOPE, START, Workspace, jump
from abm.model.channels import (
    CANDIDATES_PER_WINDOW,
    MOST_BLIND_WINDOWS,
    NARROWEST_WINDOW,
    WINDOWS_PER_RUN,
)

_BURST = 100


@jit
def happen(
    net: Network, flux: np.ndarray, level: float, state: np.ndarray, stream: np.ndarray
) -> int:
    """Make the event, if any, whose rate takes the running total past the level. Gives 1 or 0."""
    channel, running = 0, 0.0
    for each in range(net.channels):
        running += flux[each]
        channel += running <= level
    if channel == net.channels:
        return 0
    for m in range(net.first[channel], net.first[channel + 1]):
        index, amount = net.moves[m, MOVED], jump(net.moves, m, flux)
        if index < net.populations and amount != np.floor(amount):
            amount = np.floor(amount + uniform(stream))
        state[index] += amount
    return 1


@jit
def exact_steps(
    net: Network, work: Workspace, agenda: Agenda, pause: float, stream: np.ndarray
) -> bool:
    """Take a burst of steps, to `pause` or a callback's condition. False at something invalid."""
    here, flux, notes = work.here, work.fluxes[START], work.notes
    ceiling = 0.0
    for _ in range(_BURST):
        if net.timed:
            ceiling = _propose(net, work, max(abs(agenda.start), abs(agenda.until)), pause, stream)
        call(net.flux_code, (here, net.constants[0], flux))
        if flux[net.fluxes] != 0 or notes.blind >= MOST_BLIND_WINDOWS:
            return False
        notes.several = max(notes.several, flux[net.fluxes + 1])
        if not net.timed:
            ceiling = 0.0
            for channel in range(net.channels):
                ceiling += flux[channel]
            here[NOW] -= math.log(uniform(stream)) / ceiling
        if here[NOW] >= pause:
            here[NOW] = pause
            break
        notes.events += happen(net, flux, uniform(stream) * ceiling, here[STATE:], stream)
        if perform(agenda.alert, here, agenda.constants):
            break
    return True


@jit
def _propose(
    net: Network, work: Workspace, time_scale: float, pause: float, stream: np.ndarray
) -> float:
    """Move the time to a candidate event and give the bound it came at, infinite if none came.

    Where nothing bounds the rates the window narrows, and at its narrowest it is crossed blind.
    """
    here, highest, notes = work.here, work.fluxes[ENVELOPE], work.notes
    now, narrowest = here[NOW], time_scale * NARROWEST_WINDOW
    window = min(notes.window, time_scale / WINDOWS_PER_RUN)
    end = here[WINDOW_END] = min(now + window, pause)
    call(net.envelope_code, (here, net.constants[2], highest))
    ceiling = 0.0
    for channel in range(net.channels):
        ceiling += highest[channel] * (1 + 1e-9)
    if not ceiling < np.inf:
        notes.window = max(0.25 * window, narrowest)
        if window <= narrowest:
            notes.blind += 1
            here[NOW] = end
        return np.inf
    fitting = max(0.25 * window, CANDIDATES_PER_WINDOW / ceiling)
    notes.window, notes.blind = max(min(2 * window, fitting), narrowest), 0
    wait = -math.log(uniform(stream)) / ceiling
    here[NOW] = min(now + wait, end)
    return ceiling if wait < end - now else np.inf
