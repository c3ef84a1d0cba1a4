"""Checking when a run begins, ends and is sampled."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

from abm import limits
from abm.model.history import TIME_ROUNDING
from abm.problems import Problems, is_number, shown
from abm.scenario.validation.names import Names

_SHORTEST_RUN = 1e-9
"""Beside its start. In a shorter one, rounding would move the events."""


class Timing(NamedTuple):
    start: float
    until: float
    points: int
    times: tuple[float, ...]


def check_timing(problems: Problems, run: dict[str, Any]) -> Timing:
    before = problems.count
    start = problems.number("run.start", run.get("start", 0)) or 0.0
    times = _listed(problems, run["times"]) if "times" in run else ()
    until = times[-1] if times else None
    if "until" in run:
        until = problems.number("run.until", run["until"], positive=not start)
    elif "times" not in run:
        problems.require("run", run, "until", "100 under [run]")
    if until is not None and not _SHORTEST_RUN * abs(start) < until - start < math.inf:
        problems.add(
            "run.until" if "until" in run else "run.times",
            f"the run would end at t = {until:.12g}, which is not clearly after its start at "
            f"{start:.12g}. End it later, or lower run.start.",
        )
    if until is None or problems.count > before:
        until, times = start + max(1.0, abs(start)), ()
    if "times" in run and "points" in run:
        problems.add("run.times", 'it takes the place of "points". Keep one.')
    if times and (times[0] < start or times[-1] - until > TIME_ROUNDING * abs(until)):
        problems.add(
            "run.times",
            f"they go from {times[0]:g} to {times[-1]:g}, but the run from {start:g} to {until:g}. "
            "Widen the run, drop the times outside it, or sample evenly with --points.",
        )
    points = problems.whole("run.points", run.get("points", 101), 2, limits.SAMPLES) or 2
    return Timing(start, until, len(times) or points, tuple(min(each, until) for each in times))


def _listed(problems: Problems, given: Any) -> tuple[float, ...]:
    if not isinstance(given, list) or not given or not all(map(is_number, given)):
        odd = [each for each in given if not is_number(each)] if isinstance(given, list) else []
        what = f"one with {shown(odd[0])}" if odd else shown(given) if given != [] else "none"
        fault = f"expected a list of times, such as [0, 1, 10], not {what}."
    elif len(given) > limits.SAMPLES:
        fault = f"there are {len(given):,}, above the limit of {limits.SAMPLES:,}. List fewer."
    elif pair := next(((a, b) for a, b in pairwise(given) if a >= b), None):
        fault = f"they must rise, but {pair[1]:g} follows {pair[0]:g}. List each once, in order."
    else:
        return tuple(map(float, given))
    problems.add("run.times", fault)
    return ()


def check_time(names: Names, path: str, given: Any, start: float) -> float:
    """When something happens: a number or a formula of parameters, not before the run's start."""
    before, value = names.problems.count, names.starting(path, given)
    if names.problems.count > before:
        return start
    if start and is_number(value) and value < start:
        names.problems.add(
            path, f"{value:g} is before the run starts, at {start:g}. Raise it, or lower run.start."
        )
        return start
    time = names.problems.number(path, value, start)
    return start if time is None else time
