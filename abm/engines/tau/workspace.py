"""The memory that a replicate leaps in, and the arithmetic on it that every part shares."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.engines.draws.streams import WORDS
from abm.engines.tau.network import CHANNEL, FACTOR, FLUX, GRADIENT, MOVED, Network

MOST_SLIDING = 4
"""Switches that can be slid on at once. Each one doubles the cost of the rates."""

_NOTES = np.dtype(
    [
        ("accuracy", float),
        ("tolerance", float),  # the error allowed in one leap, relative to each population
        ("trusted", float),  # the longest leap that recent errors allow
        ("steady", float),  # about the shortest of the lengths that the rates lately allowed
        ("relaxation", float),  # the fastest rate at which a disturbance grows or fades
        ("window", float),  # the span of time over which exact steps bound the rates
        ("pull", float),  # the rate at which the state is drawn on to the switches it slides on
        ("pause", float),
        ("unsettled", float),  # iterations to make before the relaxation can be relied on
        ("plain", float),  # 1 if the last step was one that the lanes can make
        ("events", float),
        ("several", float),
        ("sliding", np.int64),
        ("blind", np.int64),
    ]
)

NOTE_ROWS = {name: WORDS + place for place, name in enumerate(_NOTES.names or ())}
DISTURBANCES = WORDS + len(NOTE_ROWS)
"""Places in a column: after the stream the notes, then the disturbances, then the cells."""


class Workspace(NamedTuple):
    """`leaps` is 1 for a channel that leaps, and 0 for one whose events are taken singly.

    `column` is the memory of all that a replicate keeps from step to step, as a lane holds it.
    `here` is the replicate's point, which is the start of the driver's cells.
    `ties[j]` is the number, from 1, of the switch whose surface j shares; negative if reversed.
    """

    column: np.ndarray
    notes: Any
    disturbance: np.ndarray
    here: np.ndarray
    probe: np.ndarray
    fluxes: np.ndarray
    by_state: np.ndarray
    leaps: np.ndarray
    guards: np.ndarray
    gaps: np.ndarray
    ties: np.ndarray
    slides: np.ndarray


START, MIDDLE, END, SPARE, ENVELOPE, CORNERS = range(6)
"""The rows of `fluxes`. From CORNERS on, there is one for each choice of sides in a slide."""

SCALE, DRIFT, NOISE, ERROR, NUDGE, WEIGHT = range(6)
"""The rows of `by_state`."""

SWITCH, SHARE, SPEEDS = range(3)
"""The columns of `slides`: which switch, the share of time above it, and its speed by corner."""


def workspace(net: Network, memory: np.ndarray) -> Workspace:
    """In memory that has the places of a column, and then the rest of the cells."""
    cells = memory[DISTURBANCES + net.width :]
    return Workspace(
        column=memory[: DISTURBANCES + net.width + net.modes].view(np.uint64),
        notes=memory[WORDS:DISTURBANCES].view(_NOTES)[0],
        disturbance=memory[DISTURBANCES : DISTURBANCES + net.width],
        here=cells[: net.modes + net.switches],
        probe=np.zeros(net.modes + net.switches),
        fluxes=np.zeros((CORNERS + 2**MOST_SLIDING, net.channels + net.fluxes + 2)),
        by_state=np.zeros((WEIGHT + 1, net.width)),
        leaps=np.zeros(net.channels),
        guards=np.zeros((net.switches + 1, GRADIENT + net.width)),
        gaps=np.zeros(net.comparisons[-1] + 1),
        ties=np.zeros(net.switches, np.int64),
        slides=np.zeros((MOST_SLIDING, SPEEDS + 2**MOST_SLIDING)),
    )


@jit
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@jit
def flow(
    moves: np.ndarray, leaps: np.ndarray, flux: np.ndarray, time: float, state: np.ndarray
) -> None:
    """Add the change that the leaping channels are expected to make in that time."""
    for m in range(len(moves)):
        amount = moves[m, FACTOR] * flux[moves[m, FLUX]] * leaps[moves[m, CHANNEL]]
        state[moves[m, MOVED]] += time * amount


@jit
def jump(moves: np.ndarray, m: int, flux: np.ndarray) -> float:
    """The mean change that one event makes by this move."""
    channel = moves[m, CHANNEL]
    if moves[m, FLUX] == channel:
        return float(moves[m, FACTOR])
    return flux[moves[m, FLUX]] / flux[channel] if flux[channel] > 0 else 1.0


@jit
def motion(
    moves: np.ndarray, leaps: np.ndarray, flux: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """The mean and variance, per unit time, that leaping gives a weighted sum of the states."""
    speed = variance = change = 0.0
    for m in range(len(moves)):
        channel = moves[m, CHANNEL]
        rate = flux[channel] * leaps[channel]
        if rate > 0:
            change += weights[moves[m, MOVED]] * jump(moves, m, flux)
        if m + 1 == len(moves) or moves[m + 1, CHANNEL] != channel:
            speed += rate * change
            variance += rate * change * change
            change = 0.0
    return speed, variance


@jit
def totals(leaps: np.ndarray, flux: np.ndarray) -> tuple[float, float]:
    """The total rate of the channels that leap, and of those that do not."""
    leaping = single = 0.0
    for channel in range(len(leaps)):
        if leaps[channel]:
            leaping += flux[channel]
        else:
            single += flux[channel]
    return leaping, single
