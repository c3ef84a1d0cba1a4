"""Say what is wrong at a state where an engine found an invalid rate, trait or litter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from abm.codegen.function import function
from abm.engines.driver import LOOP_BITS, Replicates
from abm.engines.job import INVALID, Job
from abm.errors import SimulationError
from abm.expressions.graph import Expr
from abm.model.changes.callbacks import Allowed, At
from abm.model.channels import ROUNDING, total_rate, valid_offspring
from abm.model.process import Process
from abm.model.resolve import SIZE, TIME
from abm.model.spec import Spec
from abm.model.system import Reaction, System

_LISTED_POPULATIONS = 12


def require_valid(job: Job, all_of: Replicates) -> None:
    """Raise the error for the first replicate that stopped at something invalid."""
    for replicate in all_of.records[all_of.records["stop"] == INVALID][:1]:
        state, system = all_of.state[replicate["row"]], job.process.system
        values, who = job.process.inputs(state), named(job, replicate)
        blame_callbacks(job.process, replicate, state, who)
        raise diagnose(
            job.spec, system, values, state[: len(system.states)], replicate["time"], who
        )


def blame_callbacks(
    process: Process, replicate: Any, state: np.ndarray, who: str, size: float | None = None
) -> None:
    """Raise the error, if it was a callback that stopped the replicate."""
    if replicate["refused"]:
        assignments = [each for callback in process.callbacks for each in callback.assignments]
        allowed = assignments[replicate["refused"] - 1].allowed
        path, problem = refusal(allowed, replicate["value"])
    elif replicate["looping"]:
        path, problem = endless_loop(
            each.path
            for number, each in enumerate(process.callbacks)
            if replicate["looping"] >> number % LOOP_BITS & 1 and not isinstance(each.trigger, At)
        )
    else:
        return
    spec = process.spec
    raise failure(spec, path, problem, state / (size or spec.size), replicate["time"], who)


def refusal(allowed: Allowed, value: float) -> tuple[str, str]:
    return allowed.path, (
        f"{allowed.rule}, but it came to {value:.6g}. Mend the formula, or bound it with clip(...)"
    )


def endless_loop(paths: Iterable[str]) -> tuple[str, str]:
    path, *others = dict.fromkeys(paths)
    who_fires = f"this and {', '.join(others)} set one another" if others else "this sets itself"
    return path, (
        f"{who_fires} off for ever at one instant. Leave a gap between the thresholds, add "
        "once = true, or bound the rate"
    )


def named(job: Job, replicate: np.void) -> str:
    return f"replicate {replicate['number']} of seed {job.seed}"


def diagnose(
    spec: Spec,
    system: System,
    inputs: Mapping[Expr, float],
    state: np.ndarray,
    time: float,
    who: str,
) -> SimulationError:
    """The error to raise. `who` says which run it was, such as "replicate 3 of seed 1"."""
    outputs = [e for check in system.checks for e in (check.failed, check.value)]
    for each in system.reactions:
        outputs += [total_rate(each), each.intensity, valid_offspring(each), each.offspring]
    compiled = function(outputs, [*system.states, TIME])
    values = compiled([*state, time], compiled.constants(inputs))
    checks = values[: 2 * len(system.checks)].reshape(-1, 2)
    path, problem = first_problem(system, checks, values[checks.size :].reshape(-1, 4))
    return failure(spec, path, problem, state / inputs[SIZE], time, who)


def failure(
    spec: Spec, path: str, problem: str, densities: np.ndarray, time: float, who: str
) -> SimulationError:
    shown = [f"{name} = {value:.6g}" for name, value in zip(spec.names, densities, strict=False)]
    state = ", ".join(shown[:_LISTED_POPULATIONS]) + ", ..." * (len(shown) > _LISTED_POPULATIONS)
    when = f"This was at t = {time:.6g} in {who}" + (f", at densities {state}." if shown else ".")
    return SimulationError(f"{spec.locate(path)}: {problem}. {when}")


def _remedy(reaction: Reaction, rate: float) -> str:
    birth = reaction.into is not None and reaction.victim is None and not reaction.dies
    seasonal = reaction.intensity.kinds & {"time", "state", "moment"} == {"time"}
    if rate < 0 and birth and not seasonal:
        # Cutting it off at zero would leave a population above its capacity with no way down.
        return (
            "If it falls with density, move what is subtracted into a crowding event: for "
            'r * (1 - N / K), give births the rate "r", and add an event with rate = "r * N / K" '
            "and dies = true"
        )
    return f"Mend the formula, or guard it with {'max(0, ...)' if rate < 0 else 'if(...)'}"


def first_problem(system: System, checks: np.ndarray, reactions: np.ndarray) -> tuple[str, str]:
    for check, (failed, value) in zip(system.checks, checks, strict=True):
        if failed:
            return check.path, check.problem.format(value=f"{value:.6g}")
    rates = reactions[:, 0]
    floor = -0.5 * ROUNDING * (1 + max(rates[np.isfinite(rates)].sum(), 0))
    if -np.inf < rates.min() < 0:  # the mean field's allowance may be smaller, in small units
        floor = max(floor, 0.5 * rates.min())
    for reaction, (rate, intensity, valid, offspring) in zip(
        system.reactions, reactions, strict=True
    ):
        if not floor <= rate < np.inf:
            return f"events.{reaction.event}.rate", (
                f"the rate is {intensity:.6g}, but a rate must be finite and not negative. "
                + _remedy(reaction, rate)
            )
        if rate > 0 and not valid:
            return f"events.{reaction.event}.offspring", (
                f"offspring is {offspring:.6g}, but it must be finite and not negative"
            )
    timed = [each.event for each in system.reactions if "time" in each.intensity.kinds]
    culprit = timed[0] if timed else system.reactions[int(np.argmax(rates))].event
    return f"events.{culprit}.rate", "the rates grow without bound here. Limit them with min(...)"
