"""`abm bifurcate`: the mean field's long-run behaviour along one value, and its thresholds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from abm.commands.shared.request import Answer, Request, Settings
from abm.commands.shared.sites import averages, few_sites, greatest
from abm.errors import InputError, SimulationError
from abm.execution.counting import counted_off
from abm.execution.threads import borrowed_threads
from abm.machine import cores
from abm.model.space.written_out import declared
from abm.model.spec import Spec
from abm.problems import is_number, printable, shown
from abm.results.kinds import BifurcateResult
from abm.results.result import Result
from abm.scenario.catalogue import PathLike, ScenarioLike
from abm.scenario.scenario import Scenario, spec_of
from abm.theory.attractors.attractor import CYCLE, IRREGULAR, UNBOUNDED, follow
from abm.theory.attractors.continuation import Diagram, Point, Threshold, diagram
from abm.theory.attractors.lyapunov import largest_exponent
from abm.theory.attractors.peaks import peaks
from abm.theory.dynamics.conservation import conserved
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lasting import require_calm
from abm.theory.dynamics.seasons import autonomous
from abm.theory.invasion.fitness import caveats, doubts

_MOST_THREADS = 8  # beyond that they queue for the interpreter
_SPARE_RUNS, _MOST_REPEATS = 150, 15  # a short sweep can afford better exponents
_SMALLEST_LOG = math.log(1e-307)
_UNSETTLED = (
    "The path reaches neither an equilibrium nor a cycle: it may be chaotic, quasi-periodic or "
    "slow to settle. Range and exponent are over the second half of the run, which --until sets."
)


def bifurcate(
    scenario: ScenarioLike,
    *,
    vary: Settings | None = None,
    preset: str | None = None,
    set: Settings | None = None,
    size: float | None = None,
    until: float | None = None,
    workers: int | None = None,
    out: PathLike | None = None,
    figure: PathLike | None = None,
    force: bool = False,
) -> BifurcateResult:
    """Extremes, Lyapunov exponents, equilibria and thresholds along `vary`, such as "h=0:3:100".

    Each value is followed from the scenario's start until it settles: at most to `until` if that is
    given, and otherwise for a fixed effort, usually far beyond the scenario's own end.
    """
    request = Request("bifurcate", locals())
    request.options["until"] = None if until is None else spec_of(request.scenario).until
    if len(request.vary) != 1:
        raise InputError(
            "bifurcate follows one value: give one --vary NAME=LOW:HIGH:N, such as K=1:5:50."
        )
    ((key, values),) = request.vary.items()
    for value in values:
        if not is_number(value):
            raise InputError(
                f"--vary {printable(key)}: bifurcate needs numbers, not {shown(value)}."
            )
    return request.deliver(lambda: _result(request, key, values, workers or cores()))


def _dynamics(scenario: Scenario) -> Dynamics:
    return Dynamics(few_sites(spec_of(scenario), "bifurcate"))


def _result(request: Request, key: str, values: list[float], threads: int) -> Result:
    points = [*map(_dynamics, request.points)]
    if len({each.populations for each in points}) > 1:
        raise InputError(f"--vary {printable(key)}: bifurcate needs the same sites throughout.")
    require_calm(points[0].spec, "it has no attractor to follow. Use abm stability with --vary.")
    spec, until = points[0].spec, request.options["until"]
    repeats = 0 if until is not None else min(_SPARE_RUNS // len(points), _MOST_REPEATS)
    outcomes = [_long_run(points[0], until, repeats)]  # alone, so that compiling is done once
    with borrowed_threads(min(threads, _MOST_THREADS)) as pool:
        running = [pool.submit(_long_run, each, until, repeats) for each in points[1:]]
        outcomes += [each.result() for each in counted_off(running, "values", done=1)]
    answers, involved = [each for each, _ in outcomes], np.any([each for _, each in outcomes], 0)
    found = _diagram(request, key, values, points, involved)
    absent = {i for each in found.thresholds for i in each.invaders if not involved[i]}
    notes = found.notes + [
        f"{name} takes no part, so its thresholds only show where it could invade."
        for name in greatest(spec, dict.fromkeys(sorted(absent)))
    ]
    for answer in answers:
        answer.notes += notes
    return request.result(
        answers,
        thresholds=[_threshold(spec, each) for each in found.thresholds],
        branches=[_branch(spec, each, involved) for each in found.branches],
    )


def _long_run(dynamics: Dynamics, until: float | None, repeats: int) -> tuple[Answer, np.ndarray]:
    """The answer, and which populations take part."""
    names, start = dynamics.spec.names, dynamics.start()
    involved = start[: len(names)] > 0
    data: dict[str, Any] = {
        "range": dict.fromkeys(declared(dynamics.spec).names),
        "lyapunov": None,
        "kind": None,
        "period": None,
    }
    try:
        attractor = follow(dynamics, dynamics.logs(start), until=until)
        extremes, exponent = attractor.extremes(), largest_exponent(attractor, repeats)
        warned = doubts(dynamics, attractor)
    except SimulationError as error:
        return Answer(
            data, {"summary": _rows(data), "peaks": []}, doubts=[f"The mean field fails: {error}"]
        ), involved
    involved |= attractor.involved[: len(names)]
    data |= {"lyapunov": exponent.value, "kind": attractor.shown_kind}
    totals = conserved(dynamics, start).note(names, valued=False)
    notes = [totals, exponent.note, *attractor.piece.notes, *caveats(dynamics.spec)]
    if attractor.kind != UNBOUNDED:
        data["range"] = dict(zip(data["range"], attractor.ranges().tolist(), strict=True))
        lows = extremes[:, 0]
        if ((lows < _SMALLEST_LOG) & (lows > -np.inf)).any():
            notes.append("A density falls below 1e-307, which is followed in logs but shown as 0.")
    if attractor.shown_kind == CYCLE:
        data["period"] = attractor.span
    elif attractor.kind == IRREGULAR:
        notes.append(_UNSETTLED)
    heights = [
        {"name": name, "kind": kind, "height": height}
        for name, turns in peaks(attractor).items()
        for kind, found in zip(("min", "max"), turns, strict=True)
        for height in found.tolist()
    ]
    tables = {"summary": _rows(data), "peaks": heights}
    return Answer(data, tables, notes, warned), involved


def _rows(data: dict[str, Any]) -> list[dict[str, Any]]:
    shared = {key: data[key] for key in ("kind", "period", "lyapunov")}
    ranges = {name: ends or (None, None) for name, ends in data["range"].items()}
    return [
        {"population": name, "low": low, "high": high, **shared}
        for name, (low, high) in ranges.items()
    ]


def _diagram(
    request: Request, key: str, values: list[float], points: list[Dynamics], involved: np.ndarray
) -> Diagram:
    if not all(autonomous(each) for each in points if each.system.timed):
        return Diagram(
            notes=["There are no equilibria or thresholds, as the rates change with time."]
        )
    same_start = all(np.array_equal(each.start(), points[0].start()) for each in points)
    if same_start and all(each.inputs == points[0].inputs for each in points):
        return diagram(lambda _: points[0], values, involved)
    return diagram(
        lambda value: _dynamics(request.scenario.set({key: float(value)})), values, involved
    )


def _threshold(spec: Spec, threshold: Threshold) -> dict[str, Any]:
    return {
        "kind": threshold.kind,
        "at": threshold.at,
        "densities": averages(spec, threshold.state),
        "invaders": [*greatest(spec, dict.fromkeys(threshold.invaders))],
        "stable": threshold.stable,
    }


def _branch(spec: Spec, points: list[Point], involved: np.ndarray) -> dict[str, Any]:
    states = np.array([each.state for _, each in points])
    return {
        "at": [value for value, _ in points],
        "densities": averages(spec, states),
        "stable": [each.stable(involved) for _, each in points],
    }
