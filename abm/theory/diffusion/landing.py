"""Follow the flow from the scenario's start to the line of equilibria."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import LSODA

from abm.engines.rehearsal.schedule import Interval, intervals, starting_lags
from abm.model.spec import Spec
from abm.theory.diffusion.line import Chain, Line, NoLineError, Point, Reduced
from abm.theory.dynamics.seasons import steady_from

_NEAR, _GONE = 3e-3, 1e-3
_SPELLS, _MOST_STEPS, _TIME_STEPS = 20, 2000, 100


def entry(spec: Spec, mutants: list[int]) -> tuple[Chain, np.ndarray, Interval]:
    """The process from the mutants' entry on, the counts then, and that last part of the run."""
    *earlier, last = intervals(spec)
    chain = Chain(spec, last.parameters)
    system, state = chain.dynamics.system, np.zeros(chain.dynamics.width)
    for interval in (*earlier, last):
        now = chain if interval.last else Chain(spec, interval.parameters)
        steady = steady_from(now.dynamics)
        if steady is None or steady.period or steady.start > interval.start:
            raise NoLineError("the rates change with time")
        interval.apply(state)
        if interval.start == spec.start:
            state[system.populations :] = starting_lags(
                system, now.dynamics.inputs, state, spec.start
            )
        if interval.last:
            break
        if state[mutants].any():
            raise NoLineError("an entry or an intervention comes after the mutants' own")
        state = _path(now, state, interval.end - interval.start)[-1]
    return chain, state, last


def _path(chain: Chain, state: np.ndarray, span: float) -> np.ndarray:
    """The flow's states at each step of the solver. It runs in units of the span."""
    solver = LSODA(lambda _, x: span * chain.flow(x), 0, state, 1, rtol=1e-7, atol=1e-9)
    path = [state]
    while solver.status == "running" and len(path) < _MOST_STEPS and path[-1].max() < 1e30:
        solver.step()
        path.append(np.where(chain.counted, np.maximum(solver.y, 0), solver.y))
    if solver.status != "finished" or not np.isfinite(path[-1]).all():
        raise _unsettled()
    return np.array(path)


def _unsettled() -> NoLineError:
    return NoLineError(
        "the flow does not settle on a smooth line of near equilibria, as when selection is "
        "strong, or populations cycle, grow without bound, rest on a switch or drift in two ways"
    )


@dataclass(frozen=True)
class Landing:
    """The flow goes by way of `path`, and after `time` it is beside `point`."""

    line: Line
    point: Point
    path: np.ndarray
    time: float


def land(
    chain: Chain, state: np.ndarray, mutants: list[int], rest: list[int], target: int | None
) -> Landing:
    """Follow the flow in spells of growing length, until it is near the line."""
    path, time, pace = state[None], 0.0, chain.pace(state)
    if not pace:
        raise NoLineError("nothing happens")
    for _ in range(_SPELLS):
        gone = chain.counted & (path[-1] < _GONE * np.minimum(path.max(axis=0), 1))
        state = np.where(gone, 0, path[-1])
        for members, who in [(mutants, "the mutants"), (rest, "their rivals")][
            : 1 if target else 2
        ]:
            without = np.where(np.isin(np.arange(len(state)), members), 0, state)
            if (chain.flow(without)[members] > 0).any():
                raise NoLineError(f"{who} keep arriving, or arising from others")
            if not state[members].any():
                raise NoLineError(f"the flow alone leaves none of {who}, so selection is strong")
        if target and path[:, mutants].sum(axis=1).max() >= target:
            raise NoLineError("the flow alone takes the mutants to the target")
        if not chain.flow(state)[chain.counted & (state == 0)].any():
            line = Line(chain, state, mutants, rest, target)
            point = line.point(line.place(line.start), line.start)
            near = _NEAR * line.units(line.start)
            if point and line.attracts(point) and (np.abs(point.state - line.start) < near).all():
                return Landing(line, point, path[:, line.free], time)
        span = max(time, 1 / pace)
        path, time = np.vstack([path, _path(chain, state, span)]), time + span
    raise _unsettled()


def starting_place(landing: Landing, reduced: Reduced) -> float:
    """The place on the line from which the flow would have come to the same end."""
    line, point, places = landing.line, landing.point, reduced.places
    place = point.place + point.gradient @ (line.start - point.state)
    per_head = np.array([each.speed for each in reduced.points]) / places
    for _ in range(_TIME_STEPS):  # backwards, by the midpoint rule in the logarithm
        step = landing.time / _TIME_STEPS
        middle = place * np.exp(-np.interp(place, places, per_head) * step / 2)
        place *= np.exp(-np.interp(middle, places, per_head) * step)
    if not 0 < place < 1:
        raise NoLineError("the flow alone decides the mutants' fate")
    return float(place)
