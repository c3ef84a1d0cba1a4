"""A compiled Runge-Kutta loop of order 8 (Dormand and Prince; Hairer et al. 1993) for long runs.

The model's function takes the unknowns, the time, anything else, and last the switches' modes. It
gives the unknowns' rates of change, the switches' guards, and a flag for an invalid state.
"""

from __future__ import annotations

import numpy as np
from scipy.integrate import DOP853

from abm.codegen.loops.jit import call, compiled
from abm.engines.ode.switches import ABOVE, BELOW, FREE

FINISHED, SWITCHED, FAILED, ESCAPED = range(4)

STAGES = 12
TABLEAU = np.zeros((STAGES + 4, STAGES + 1))
"""Rows: each stage's weights, the solution's, two error estimates', and the stages' times."""
TABLEAU[:STAGES, :STAGES] = DOP853.A
TABLEAU[STAGES, :STAGES] = DOP853.B
TABLEAU[STAGES + 1 : STAGES + 3] = DOP853.E5, DOP853.E3
TABLEAU[STAGES + 3] = [*DOP853.C, 1]


@compiled
def take_stages(
    address: int,
    constants: np.ndarray,
    tableau: np.ndarray,
    point: np.ndarray,
    time: float,
    step: float,
    arguments: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Given the first row of `slopes`, fill the rest. Leaves the step's end in `arguments`."""
    for stage in range(1, STAGES + 1):
        for i in range(len(point)):
            arguments[i] = point[i]
        for earlier in range(stage):
            weight = step * tableau[stage, earlier]
            if weight != 0:
                for i in range(len(point)):
                    arguments[i] += weight * slopes[earlier, i]
        arguments[len(point)] = time + step * tableau[STAGES + 3, stage]
        call(address, (arguments, constants, slopes[stage]))


@compiled
def error_of(tableau: np.ndarray, slopes: np.ndarray, step: float, allowed: np.ndarray) -> float:
    fifth = third = 0.0
    for i in range(len(allowed)):
        high = low = 0.0
        for stage in range(STAGES + 1):
            high += tableau[STAGES + 1, stage] * slopes[stage, i]
            low += tableau[STAGES + 2, stage] * slopes[stage, i]
        # A log that plunges cannot be followed more closely than its move is rounded.
        within = allowed[i] + 1e-14 * abs(step * slopes[0, i])
        fifth += (step * high / within) ** 2
        third += (step * low / within) ** 2
    return fifth / np.sqrt(fifth + 0.01 * third + 1e-300)


@compiled
def _jumps(
    address: int,
    constants: np.ndarray,
    arguments: np.ndarray,
    mode: int,
    width: int,
    sides: np.ndarray,
) -> bool:
    """Whether the flow differs between the two sides of the switch whose mode is there."""
    arguments[mode] = BELOW
    call(address, (arguments, constants, sides[0]))
    arguments[mode] = ABOVE
    call(address, (arguments, constants, sides[1]))
    arguments[mode] = FREE
    difference = 0.0
    for i in range(width):
        difference += abs(sides[0, i] - sides[1, i])
    return difference != 0


@compiled
def _turning_point(
    start: float, end: float, leaving: float, arriving: float
) -> tuple[float, float]:
    """Where and at what value the cubic with these ends and slopes turns, on a unit interval."""
    square = 3 * (end - start) - 2 * leaving - arriving
    cube = leaving + arriving - 2 * (end - start)
    at, half = 0.5, 0.25
    for _ in range(20):
        slope = leaving + at * (2 * square + 3 * cube * at)
        at += half if slope * leaving > 0 else -half
        half *= 0.5
    return at, start + at * (leaving + at * (square + cube * at))


@compiled
def integrate(
    address: int,
    constants: np.ndarray,
    tableau: np.ndarray,
    arguments: np.ndarray,
    allowed: np.ndarray,
    stops: np.ndarray,
    most_steps: int,
    ceiling: np.ndarray,
    samples: np.ndarray,
    records: np.ndarray,
    slopes: np.ndarray,
    spare: np.ndarray,
    point: np.ndarray,
) -> tuple[int, int]:
    """Advance `point`, sampling its first coordinates at each stop. Gives (outcome, steps).

    The rows of `records` keep those coordinates' lows, highs and numbers of peaks. `slopes` and
    `spare` are work space, with a row of the function's outputs for each stage and one more.
    """
    unknowns, width, outputs = len(point), samples.shape[1], slopes.shape[1]
    time, step, steps = arguments[unknowns], 1e-6 * (stops[-1] - arguments[unknowns]), 0
    call(address, (arguments, constants, slopes[0]))
    for stop in range(len(stops)):
        while time < stops[stop]:
            taken = min(step, stops[stop] - time)
            take_stages(address, constants, tableau, point, time, taken, arguments, slopes)
            error, steps = error_of(tableau, slopes, taken, allowed), steps + 1
            if steps > most_steps or time + step == time:
                return FAILED, steps
            change = min(5.0, max(0.2, 0.85 * (error + 1e-30) ** -0.125)) if error < np.inf else 0.2
            if not error <= 1 or taken == step:
                step = taken * change
            if not error <= 1:
                continue
            if slopes[STAGES, outputs - 1] != 0:
                return FAILED, steps
            for guard in range(unknowns, outputs - 1):
                before, after = slopes[0, guard], slopes[STAGES, guard]
                mode = len(arguments) - (outputs - 1 - guard)
                flipped = before * after < 0 or (before == 0) != (after == 0)
                if flipped and _jumps(address, constants, arguments, mode, width, spare):
                    return SWITCHED, steps
            for i in range(unknowns):
                slopes[STAGES + 1, i] = arguments[i]
            _keep_records(
                address, constants, tableau, point, time, taken, arguments, slopes, spare, records
            )
            for i in range(outputs):
                slopes[0, i] = slopes[STAGES, i]
            for i in range(unknowns):
                point[i] = slopes[STAGES + 1, i]
                if i < width and point[i] > ceiling[i]:
                    return ESCAPED, steps
            time = stops[stop] if taken == stops[stop] - time else time + taken
        for i in range(width):
            samples[stop, i] = point[i]
    return FINISHED, steps


@compiled
def _keep_records(
    address: int,
    constants: np.ndarray,
    tableau: np.ndarray,
    point: np.ndarray,
    time: float,
    step: float,
    arguments: np.ndarray,
    slopes: np.ndarray,
    spare: np.ndarray,
    records: np.ndarray,
) -> None:
    """Steps are long, so a turn within one that may set a record gets a step of its own."""
    for i in range(records.shape[1]):
        leaving, arriving = step * slopes[0, i], step * slopes[STAGES, i]
        end = turn = slopes[STAGES + 1, i]
        if leaving * arriving < 0 and abs(leaving - arriving) > 1e-8:
            records[2, i] += leaving > 0
            at, guess = _turning_point(point[i], end, leaving, arriving)
            if not records[0, i] + 1e-3 < guess < records[1, i] - 1e-3:
                for j in range(len(point)):
                    spare[0, j] = slopes[0, j]
                take_stages(address, constants, tableau, point, time, at * step, arguments, spare)
                turn = arguments[i]
        records[0, i] = min(records[0, i], end, turn)
        records[1, i] = max(records[1, i], end, turn)
