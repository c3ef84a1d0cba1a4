"""Whether a path closes on itself, and after how long."""

from __future__ import annotations

import numpy as np

from abm.theory.dynamics.motion import Motion

_SAMPLES = 600
_MOST_SEASONS = 16
_CLOSED = 1e-7
_SOLVER_ERROR = 5e-9
_NEARLY_CLOSED = 1e-4
_SMALLEST_SWING = 1e-5


def closed_orbit(
    motion: Motion,
    logs: np.ndarray,
    time: float,
    window: float,
    season: float,
    faint: np.ndarray,
    doomed: np.ndarray,
) -> tuple[float, float] | None:
    """(period, slowest growth rate of the `faint` populations), if the others return in time.

    The faint ones must be dwindling, or known to be `doomed`. With a `season`, the period
    is a multiple of it.
    """
    live = (logs > -np.inf) & ~faint
    if season:
        times = time + season * np.arange(_MOST_SEASONS + 1)
    else:
        times = np.linspace(time, time + window, _SAMPLES)
    path = motion.run(logs, time, times)
    if path.escaped:
        return None
    swing = (path.high[live] - path.low[live]).max(initial=0)
    if season:
        returns = list(zip(times[1:], path.states[1:], strict=True))
    elif swing > _SMALLEST_SWING:
        returns = _returns(motion, times, path.states, live, swing)
    else:
        return None
    gaps = np.array([np.abs(state[live] - logs[live]).max(initial=0) for _, state in returns])
    if not (gaps < _CLOSED * swing + _SOLVER_ERROR).any():
        return None
    # A path that closes in from alternate sides first seems to close after two laps.
    back, state = returns[int(np.argmax(gaps < _NEARLY_CLOSED * swing + _SOLVER_ERROR))]
    dwindling = (logs > -np.inf) & faint
    growth = (state[dwindling] - logs[dwindling]) / (back - time)
    decay = min(growth.max(initial=-np.inf), 0.0)
    return (float(back - time), float(decay)) if (growth < 0)[~doomed[dwindling]].all() else None


def _returns(
    motion: Motion, times: np.ndarray, states: np.ndarray, live: np.ndarray, swing: float
) -> list[tuple[float, np.ndarray]]:
    """When and where the path comes back through the plane that it left at right angles."""
    offsets = states[:, live] - states[0, live]
    heading = offsets[1]
    height, stride = offsets @ heading, np.abs(np.diff(offsets, axis=0)).max(axis=1)
    near = np.abs(offsets[:-1]).max(axis=1) < 0.01 * swing + 2 * stride
    found = []
    for row in np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0) & near):
        ends, sides = times[row : row + 2], states[row : row + 2]
        for _ in range(2):
            finer = np.linspace(ends[0], ends[1], 65)
            path = motion.run(sides[0], ends[0], finer).states
            heights = (path[:, live] - states[0, live]) @ heading
            last = min(max(int((heights < 0).sum()) - 1, 0), len(finer) - 2)
            ends, sides, pair = (
                finer[last : last + 2],
                path[last : last + 2],
                heights[last : last + 2],
            )
        share = pair[0] / (pair[0] - pair[1])
        state = sides[0].copy()
        state[live] += share * (sides[1, live] - sides[0, live])
        found.append((ends[0] + share * (ends[1] - ends[0]), state))
        if np.abs(state[live] - states[0, live]).max() < _CLOSED * swing:
            break
    return found
