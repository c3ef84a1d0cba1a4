"""Events one at a time: Gillespie's direct method, with thinning where rates read the time."""

from __future__ import annotations

import math

import numpy as np

from abm.engines import counts
from abm.engines.counts import Stretch
from abm.engines.job import INVALID, RUNNING
from abm.engines.native.jit import call
from abm.engines.streams import uniform
from abm.engines.tau.network import STATE, Network
from abm.engines.tau.routines import routine
from abm.engines.tau.workspace import ENVELOPE, HERE, START, Workspace, jump

_BURST = 100
_WINDOWS_PER_RUN = 256
_NARROWEST_WINDOW = 2.0**-42
_CANDIDATES_PER_WINDOW = 4
_MOST_BLIND_STEPS = 10_000

stop_reason = routine(counts.stop_reason.py_func)  # type: ignore[attr-defined]


@routine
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
        index, amount = net.moves[m, STATE], jump(net.moves, m, flux)
        if index < net.populations and amount != np.floor(amount):
            amount = np.floor(amount + uniform(stream))
        state[index] += amount
    return 1


@routine
def exact_steps(
    net: Network, work: Workspace, stretch: Stretch, pause: float, stream: np.ndarray
) -> int:
    """Take a burst of steps, to `pause` at most. Gives INVALID, or else RUNNING."""
    here, flux, notes = work.points[HERE], work.fluxes[START], work.notes
    clock, ceiling = net.width, 0.0
    for _ in range(_BURST):
        if net.timed:
            ceiling = _propose(net, work, stretch.until, pause, stream)
        call(net.flux_code, (here, net.constants[0], flux))
        if flux[net.fluxes] != 0 or notes.blind >= _MOST_BLIND_STEPS:
            return INVALID
        notes.several |= flux[net.fluxes + 1] != 0
        if not net.timed:
            ceiling = 0.0
            for channel in range(net.channels):
                ceiling += flux[channel]
            here[clock] -= math.log(uniform(stream)) / ceiling
        if here[clock] >= pause:
            here[clock] = pause
            break
        notes.events += happen(net, flux, uniform(stream) * ceiling, here, stream)
        if stop_reason(stretch, here) != RUNNING:
            break
    return RUNNING


@routine
def _propose(
    net: Network, work: Workspace, until: float, pause: float, stream: np.ndarray
) -> float:
    """Move the time to a candidate event and give the bound it came at, infinite if none came.

    Where nothing bounds the rates the window narrows, and at its narrowest it is crossed blind.
    """
    here, highest, notes = work.points[HERE], work.fluxes[ENVELOPE], work.notes
    now, narrowest = here[net.width], until * _NARROWEST_WINDOW
    window = min(notes.window, until / _WINDOWS_PER_RUN)
    end = here[net.width + 1] = min(now + window, pause)
    call(net.envelope_code, (here, net.constants[2], highest))
    ceiling = 0.0
    for channel in range(net.channels):
        ceiling += highest[channel] * (1 + 1e-9)
    if not ceiling < np.inf:
        notes.window = max(0.25 * window, narrowest)
        if window <= narrowest:
            notes.blind += 1
            here[net.width] = end
        return np.inf
    fitting = max(0.25 * window, _CANDIDATES_PER_WINDOW / ceiling)
    notes.window, notes.blind = max(min(2 * window, fitting), narrowest), 0
    wait = -math.log(uniform(stream)) / ceiling
    here[net.width] = min(now + wait, end)
    return ceiling if wait < end - now else np.inf
