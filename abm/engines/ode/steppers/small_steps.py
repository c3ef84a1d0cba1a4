"""The last resort at a switch that cannot be tracked: fixed small steps, chattering across it.

They converge to the sliding solution, with an error in proportion to the step.
"""

from __future__ import annotations

import numpy as np

from abm.codegen.loops.jit import call, compiled

_MEMORY = 256


@compiled
def march(
    address: int,
    constants: np.ndarray,
    arguments: np.ndarray,
    width: int,
    end: float,
    steps: int,
    average: np.ndarray,
) -> None:
    """Adams-Bashforth steps on `arguments` (the coordinates, then the time) up to `end`.

    `average` is left with the function's outputs averaged over the last steps.
    """
    start = arguments[width]
    step = (end - start) / steps
    now, before = np.empty(len(average)), np.empty(width)
    average.fill(0)
    for number in range(steps):
        call(address, (arguments, constants, now))
        for i in range(width):
            arguments[i] += step * (now[i] if number == 0 else 1.5 * now[i] - 0.5 * before[i])
            before[i] = now[i]
        arguments[width] = start + (number + 1) * step
        if steps - number <= _MEMORY:
            for i in range(len(average)):
                average[i] += now[i] / min(steps, _MEMORY)
    arguments[width] = end
