"""Leaps near the surfaces on which rates jump.

A surface that the state passes through is approached in ever shorter leaps. One that attracts from
both sides holds the exact process within a few individuals of it, crossing back and forth. There a
leap slides: it mixes the two sides' rates in the shares that draw the state on to the surface.
"""

from __future__ import annotations

import math

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import call
from abm.engines.ode.switches import ABOVE, BELOW, FREE
from abm.engines.tau.network import FACTOR, FLUX, GRADIENT, GUARD, MOVED, TREND, Network
from abm.engines.tau.workspace import (
    CORNERS,
    END,
    MIDDLE,
    MOST_SLIDING,
    SCALE,
    SHARE,
    SPEEDS,
    START,
    SWITCH,
    Workspace,
    copy,
    motion,
)

_PULL_PER_LEAP = 0.5
LAYER = 6
"""How far from a surface sliding may begin, in standard deviations of one leap."""

_SWEEPS = 12


@jit
def fluxes_at(net: Network, work: Workspace, point: np.ndarray, flux: np.ndarray) -> bool:
    """Fill in the fluxes, and say whether they are valid."""
    if work.notes.sliding:
        _mix(net, work, point, flux)
    else:
        call(net.flux_code, (point, net.constants[0], flux))
    return flux[net.fluxes] == 0


@jit
def before_switches(net: Network, work: Workspace, longest: float, to_pause: float) -> float:
    """Choose the switches to slide on, and give the longest leap that the others allow.

    The pull must not depend on the side that the state is on, or it would hold it off the surface.
    Slides shorten towards a pause, so that a sample lies as close to the surface as it should.
    """
    here, notes = work.here, work.notes
    slide, allowed = min(notes.steady, to_pause / 3), longest
    notes.pull = _PULL_PER_LEAP / slide
    for j in range(net.switches):
        work.ties[j] = 0
    for j in range(net.switches):
        guard = work.guards[j, GUARD]
        speed, variance = _guard_motion(net, work, j, work.fluxes[START])
        clear = _time_to_cross(guard, speed, variance)
        within = abs(guard) < LAYER * math.sqrt(variance * slide) + 0.1 * abs(speed) * slide
        if work.ties[j] or (clear >= longest and not within):
            continue
        notes.plain = 0
        _tie(work.guards, work.ties, j)
        below, above, harmless = _sides(net, work, j)
        opposed = below * above < 0
        firm = opposed and below > 0 and min(below, -above) ** 2 * slide > 4 * variance
        if firm and within and notes.sliding < MOST_SLIDING:
            work.slides[notes.sliding, SWITCH], work.slides[notes.sliding, SHARE] = j, 0.5
            notes.sliding += 1
            allowed = min(allowed, slide)
            fluxes_at(net, work, here, work.fluxes[START])
        else:
            decisive = opposed and notes.sliding < MOST_SLIDING
            allowed = min(allowed, clear if decisive else max(clear, harmless))
    return allowed


@jit
def _guard_motion(net: Network, work: Workspace, j: int, flux: np.ndarray) -> tuple[float, float]:
    speed, variance = motion(net.moves, work.leaps, flux, work.guards[j, GRADIENT:])
    return speed + work.guards[j, TREND], variance


@jit
def _time_to_cross(guard: float, speed: float, variance: float) -> float:
    """How long a guard is unlikely to change sign."""
    if not math.isfinite(guard + speed + variance) or guard * speed >= 4 * variance:
        return np.inf
    by_noise = guard * guard / (12 * variance) if variance > 0 else np.inf
    return min(by_noise, -0.95 * guard / speed) if guard * speed < 0 else by_noise


@jit
def _tie(guards: np.ndarray, ties: np.ndarray, j: int) -> None:
    """Find the switches on the same surface as j, which can only change sides together."""
    ties[j] = j + 1
    for other in range(j + 1, len(ties)):
        own = shared = theirs = 0.0
        for i in range(GRADIENT, guards.shape[1]):
            own += guards[j, i] ** 2
            shared += guards[j, i] * guards[other, i]
            theirs += guards[other, i] ** 2
        apart = abs(guards[other, GUARD] - guards[j, GUARD] * shared / own)
        close = apart <= 0.05 * abs(guards[other, GUARD]) + 1e-3 * math.sqrt(theirs)
        if not ties[other] and close and shared * shared > (1 - 1e-6) * own * theirs:
            ties[other] = j + 1 if shared > 0 else -j - 1


@jit
def _hold(ties: np.ndarray, j: int, side: float, modes: np.ndarray) -> None:
    for other in range(j, len(ties)):
        if abs(ties[other]) == j + 1:
            modes[other] = side if ties[other] > 0 or side == FREE else 1 - side


@jit
def _sides(net: Network, work: Workspace, j: int) -> tuple[float, float, float]:
    """The guard's speed below and above, and how long the wrong side's rates do no harm."""
    probe, below, above = work.probe, work.fluxes[MIDDLE], work.fluxes[END]
    copy(work.here, probe)
    for side, flux in ((BELOW, below), (ABOVE, above)):
        _hold(work.ties, j, side, probe[net.modes :])
        if not fluxes_at(net, work, probe, flux):
            copy(work.fluxes[START], flux)  # that formula holds on its own side only
    fastest = 0.0
    for m in range(len(net.moves)):
        k, scale = net.moves[m, FLUX], work.by_state[SCALE, net.moves[m, MOVED]]
        fastest = max(fastest, abs(net.moves[m, FACTOR] * (above[k] - below[k])) / max(scale, 1.0))
    speeds = _guard_motion(net, work, j, below)[0], _guard_motion(net, work, j, above)[0]
    return speeds[0], speeds[1], work.notes.tolerance / fastest


@jit
def _mix(net: Network, work: Workspace, point: np.ndarray, flux: np.ndarray) -> None:
    """Average the fluxes over the choices of sides, so that each guard decays at the pull."""
    slides, count, modes = work.slides, work.notes.sliding, point[net.modes :]
    call(net.guard_code, (point, net.constants[1], work.guards))
    for corner in range(1 << count):
        for s in range(count):
            _hold(work.ties, int(slides[s, SWITCH]), float(corner >> s & 1), modes)
        call(net.flux_code, (point, net.constants[0], work.fluxes[CORNERS + corner]))
        for s in range(count):
            j = int(slides[s, SWITCH])
            speed = _guard_motion(net, work, j, work.fluxes[CORNERS + corner])[0]
            slides[s, SPEEDS + corner] = speed + work.notes.pull * work.guards[j, GUARD]
    for s in range(count):
        _hold(work.ties, int(slides[s, SWITCH]), FREE, modes)
    _balance(slides, count)
    for k in range(net.fluxes + 2):
        flux[k] = 0
    for corner in range(1 << count):
        weight = _weight(slides, count, corner)
        if weight != 0:
            for k in range(net.fluxes + 2):
                flux[k] += weight * work.fluxes[CORNERS + corner, k]


@jit
def _balance(slides: np.ndarray, count: int) -> None:
    """Set each share in turn so that its mixed speed vanishes, until they all stand still."""
    for _ in range(_SWEEPS if count > 1 else 1):
        moved = 0.0
        for s in range(count):
            before, slides[s, SHARE] = slides[s, SHARE], 0.0
            below = above = 0.0
            for corner in range(1 << count):
                weight = _weight(slides, count, corner)
                below += weight * slides[s, SPEEDS + corner]
                above += weight * slides[s, SPEEDS + (corner | 1 << s)]
            inside = below > 0 > above
            slides[s, SHARE] = below / (below - above) if inside else 1.0 * (below + above > 0)
            moved += abs(slides[s, SHARE] - before)
        if moved < 1e-9:
            break


@jit
def _weight(slides: np.ndarray, count: int, corner: int) -> float:
    weight = 1.0
    for s in range(count):
        weight *= slides[s, SHARE] if corner >> s & 1 else 1 - slides[s, SHARE]
    return weight
