"""Compiled steps from knot to knot, for a long series. A general solver must restart at each row.

They go on while every output of the model's function stays within its limits, and leave whatever
else happens to the caller's own solver.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from abm.codegen.function import Function
from abm.codegen.loops.jit import call, compiled
from abm.engines.ode.steppers.integrator import STAGES, TABLEAU, error_of, take_stages

_FIRST_STOPS, _MOST_STOPS = 16, 2048  # in one call
_STEPS_PER_CALL = 20_000
_LEEWAY = 1.1  # for slopes between those of a step's stages

Screen = Callable[[np.ndarray, np.ndarray, float, float], bool]
"""Whether something may happen within these lows and highs, between these two times."""


class Strides:
    """`function` takes the unknowns, the time and anything else, and first gives their rates."""

    def __init__(self, function: Function, constants: np.ndarray, stops: np.ndarray) -> None:
        self._function, self._constants, self._stops = function, constants, stops
        self._stiff = False
        self.limits = np.array([[-np.inf], [np.inf]]).repeat(function.outputs, axis=1)

    def onwards(
        self,
        arguments: np.ndarray,
        absolute: np.ndarray,
        relative: float,
        screen: Screen | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The stops reached, and the unknowns at each, in batches. They end before the `screen`."""
        arguments, width, batch = arguments.copy(), len(absolute), _FIRST_STOPS
        while not self._stiff:
            first = np.searchsorted(self._stops, arguments[width], side="right")
            if not len(stops := self._stops[first : first + batch]):
                return
            rows, lows, highs = np.empty((3, len(stops), width))
            times, batch = np.append(arguments[width], stops), min(4 * batch, _MOST_STOPS)
            reached, steps = _stride(
                self._function.address, self._constants, TABLEAU, arguments, absolute, relative,
                self.limits, stops, rows, lows, highs,
            )  # fmt: skip
            self._stiff = steps > _STEPS_PER_CALL and not reached
            if screen and (clear := _clear(screen, lows, highs, times, reached)) < reached:
                reached, steps = clear, 0
            if reached:
                arguments[:width], arguments[width] = rows[reached - 1], stops[reached - 1]
                yield stops[:reached], rows[:reached]
            if reached < len(stops) and steps <= _STEPS_PER_CALL:
                return


def _clear(
    screen: Screen, lows: np.ndarray, highs: np.ndarray, times: np.ndarray, count: int
) -> int:
    """How many of the first `count` stretches pass the screen."""
    clear, span = 0, count
    while span and clear < count:
        end = min(clear + span, count)
        box = lows[clear:end].min(axis=0), highs[clear:end].max(axis=0)
        if screen(*box, times[clear], times[end]):
            span = (end - clear) // 2
        else:
            clear, span = end, 2 * span
    return clear


@compiled
def _stride(
    address: int,
    constants: np.ndarray,
    tableau: np.ndarray,
    arguments: np.ndarray,
    absolute: np.ndarray,
    relative: float,
    limits: np.ndarray,
    stops: np.ndarray,
    rows: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
) -> tuple[int, int]:
    """Gives the numbers of stops reached and of steps tried.

    `lows` and `highs` enclose the path on the way to each stop.
    """
    width, outputs = len(absolute), limits.shape[1]
    slopes, allowed = np.empty((STAGES + 1, outputs)), np.empty(width)
    point, time, step, steps = arguments[:width].copy(), arguments[width], np.inf, 0
    call(address, (arguments, constants, slopes[0]))
    for stop in range(len(stops)):
        for i in range(width):
            lows[stop, i] = highs[stop, i] = point[i]
        while time < stops[stop]:
            taken, steps = min(step, stops[stop] - time), steps + 1
            if steps > _STEPS_PER_CALL or time + taken == time:
                return stop, steps
            take_stages(address, constants, tableau, point, time, taken, arguments, slopes)
            for i in range(width):
                allowed[i] = absolute[i] + relative * abs(point[i])
            error = error_of(tableau, slopes, taken, allowed)
            if np.nextafter(time, np.inf) == stops[stop]:  # the instant of a jump
                error = 0.0
            change = min(5.0, max(0.2, 0.85 * (error + 1e-30) ** -0.125)) if error < np.inf else 0.2
            if not error <= 1 or taken == step:
                step = taken * change
            if not error <= 1:
                continue
            for stage in range(STAGES + 1):
                for i in range(width):
                    farthest = point[i] + _LEEWAY * taken * slopes[stage, i]
                    lows[stop, i] = min(lows[stop, i], farthest)
                    highs[stop, i] = max(highs[stop, i], farthest)
            for i in range(outputs):
                slopes[0, i] = slopes[STAGES, i]
                if slopes[0, i] < limits[0, i] or slopes[0, i] > limits[1, i]:
                    return stop, steps
            for i in range(width):
                point[i] = arguments[i]
            time = stops[stop] if taken == stops[stop] - time else time + taken
        for i in range(width):
            rows[stop, i] = point[i]
    return len(stops), steps
