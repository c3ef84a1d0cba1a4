"""`abm stability`: equilibria, the residents' attractor, and whether it resists the mutants."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from abm.commands.invasion.aged import aged_answer
from abm.commands.invasion.driven import driven_answer
from abm.commands.invasion.goal import mutants_of
from abm.commands.shared.request import Answer, Request, Settings
from abm.commands.shared.sites import averages, each_site, few_sites, greatest, sparse_sites
from abm.engines.rehearsal.poles import check_integrable
from abm.errors import SimulationError
from abm.execution.counting import counted_off
from abm.model.lives import timed_lives
from abm.model.space.written_out import at_sites, declared
from abm.model.spec import Spec
from abm.results.kinds import StabilityResult
from abm.scenario.catalogue import PathLike, ScenarioLike
from abm.scenario.scenario import spec_of
from abm.theory.attractors.attractor import CYCLE, UNBOUNDED, Attractor, residents
from abm.theory.attractors.eigenvalues import Equilibrium
from abm.theory.attractors.equilibria import Equilibria, equilibria
from abm.theory.dynamics.conservation import conserved
from abm.theory.dynamics.dynamics import Dynamics
from abm.theory.dynamics.lasting import lasting
from abm.theory.dynamics.seasons import autonomous
from abm.theory.invasion.fitness import caveats, doubts, fitnesses, supplied
from abm.theory.invasion.second_order import INVADABLE, NEUTRAL, RESISTS, invasion

_LONG_SWEEP = 100
_MOST_REMOVALS = 12
_VERDICTS = RESISTS, NEUTRAL, INVADABLE


def stability(
    scenario: ScenarioLike,
    *,
    preset: str | None = None,
    set: Settings | None = None,
    size: float | None = None,
    vary: Settings | None = None,
    mutant: str | Iterable[str] | None = None,
    out: PathLike | None = None,
    figure: PathLike | None = None,
    force: bool = False,
) -> StabilityResult:
    """The mean field's equilibria, the residents' attractor, and each mutant's fitness there.

    `mutant` names populations or species in place of those that the scenario marks. With `vary`
    over a resident's and a mutant's trait, the figure is the pairwise invasibility plot.
    """
    request = Request("stability", locals())
    request.options.setdefault("mutant")
    _mutants(spec_of(request.scenario), request.options["mutant"])
    return request.deliver(lambda: request.result(_answers(request)))


def _mutants(spec: Spec, named: Sequence[Any] | None) -> list[int]:
    anybody = named is not None or any(each.mutant for each in spec.populations)
    return list(mutants_of(spec, named)) if anybody else []


def _answers(request: Request) -> list[Answer]:
    answers, points = [], request.points
    hints: list[np.ndarray] = []
    for scenario in counted_off(points, "points"):
        if timed_lives(spec := spec_of(scenario)):
            answers.append(answer := aged_answer(spec, _mutants(spec, request.options["mutant"])))
            answer.tables = {"summary": [_summary(answer.data)], "rest_points": []}
            continue
        dynamics = Dynamics(few_sites(spec, "stability"))
        check_integrable(dynamics.spec)
        marked = _mutants(spec, request.options["mutant"])
        if lasting(spec):
            few = not request.vary and len(spec.populations) <= _MOST_REMOVALS
            answers.append(answer := driven_answer(spec, marked, few))
            answer.tables = {"summary": [_summary(answer.data)], "rest_points": []}
            answer.data |= {} if few or request.vary else {"without": {}}
            continue
        mutants = at_sites(spec, marked)
        attractor = residents(dynamics, mutants)
        hints = [each for each in hints if len(each) == dynamics.width]
        brief = len(points) > _LONG_SWEEP and bool(hints)
        rests = _equilibria(dynamics, mutants, attractor, hints, brief)
        hints = [each.state for each in rests.found]
        answers.append(answer := _answer(dynamics, mutants, attractor, rests))
        if not request.vary:
            answer.data["without"] = _removals(dynamics, mutants, answer.notes)
    return answers


def _equilibria(
    dynamics: Dynamics,
    mutants: list[int],
    attractor: Attractor,
    hints: list[np.ndarray],
    brief: bool,
) -> Equilibria:
    if not autonomous(dynamics):
        return Equilibria([], ["No equilibria are listed, as the rates change with time."])
    reached = [attractor.logs] * (attractor.kind != UNBOUNDED)
    return equilibria(
        dynamics, hints=[*map(dynamics.plain, reached), *hints], brief=brief, mutants=mutants
    )


def _answer(
    dynamics: Dynamics, mutants: list[int], attractor: Attractor, rests: Equilibria
) -> Answer:
    spec = dynamics.spec
    invaded = invasion(dynamics, mutants, attractor)
    resident, resident_note = _resident(spec, mutants, attractor)
    fitness = greatest(spec, dict(zip(mutants, invaded.fitness, strict=True)))
    listing = [_equilibrium(spec, each) for each in rests.found]
    data = {
        "equilibria": listing,
        "resident": resident,
        "invasion": {
            "fitness": fitness,
            "matrix": invaded.matrix,
            "verdict": invaded.verdict,
            "alone": greatest(
                spec, dict(zip(mutants, invaded.alone, strict=True)), _VERDICTS.index
            ),
        },
    }
    notes = [
        *_conservation(dynamics, mutants),
        *rests.notes,
        resident_note,
        *attractor.piece.notes,
        *invaded.notes,
        *caveats(spec),
        *sparse_sites(declared(spec)) * bool(mutants),
    ]
    if not mutants:
        notes.append("No population is a mutant, so there is no verdict. Name one with --mutant.")
    tables = {"summary": [_summary(data)], "rest_points": list(map(_row, listing))}
    return Answer(data, tables, notes, doubts(dynamics, attractor))


def _summary(data: dict[str, Any]) -> dict[str, Any]:
    resident, invaded = data["resident"], data["invasion"]
    return {
        **{f"density.{name}": value for name, value in (resident["densities"] or {}).items()},
        "stable": resident["stable"],
        **{f"fitness.{name}": value for name, value in invaded["fitness"].items()},
        "verdict": invaded["verdict"],
    }


def _conservation(dynamics: Dynamics, mutants: list[int]) -> list[str]:
    names, start, alone = dynamics.spec.names, dynamics.start(), dynamics.start(without=mutants)
    everybody, own = conserved(dynamics, start), conserved(dynamics, alone)
    if not len(everybody.laws):
        return [own.note(names)]
    apart = "The residents' attractor is at the totals of the residents' own start."
    return [everybody.note(names), apart * bool((everybody.laws @ (start - alone)).any())]


def _only(spec: Spec, values: Mapping[str, Any], shown: Iterable[int]) -> dict[str, Any]:
    names = {spec.populations[index].declared or spec.names[index] for index in shown}
    return {name: value for name, value in values.items() if name in names}


def _equilibrium(spec: Spec, point: Equilibrium) -> dict[str, Any]:
    values, stable, note = point.eigenvalues(), point.stable(), point.reason
    if point.continuum:
        note = f"It is one point of a continuum of equilibria. {note}"
    elif stable is None and not note:
        note = "An eigenvalue has zero real part, so the linearisation does not decide stability."
    rates = {member: each.rate for each in point.invaders for member in each.members}
    return {
        "densities": averages(spec, point.state),
        **each_site(spec, point.state),
        "eigenvalues": None if values is None else np.column_stack([values.real, values.imag]),
        "stable": stable,
        "continuum": point.continuum,
        "invaders": greatest(spec, dict(sorted(rates.items()))),
        "note": note.strip(),
    }


def _row(equilibrium: dict[str, Any]) -> dict[str, Any]:
    values = equilibrium["eigenvalues"]
    return {
        **{f"density.{name}": value for name, value in equilibrium["densities"].items()},
        "largest_real_part": float(values[0, 0]) if values is not None and len(values) else None,
        "stable": equilibrium["stable"],
        "continuum": equilibrium["continuum"],
    }


def _resident(spec: Spec, mutants: list[int], attractor: Attractor) -> tuple[dict[str, Any], str]:
    others = [index for index in range(len(spec.populations)) if index not in mutants]
    reached, rest = _attractor(spec, others, attractor), attractor.equilibrium
    if attractor.left:
        densities = _only(spec, averages(spec, attractor.left.state), others)
        return {"densities": densities, "stable": False, "attractor": reached}, (
            "The residents are balanced on an unstable equilibrium. Nudged off it, their mean "
            f"field {attractor.described()}, and that is where mutants are judged."
        )
    stable, note = rest.stable(attractor.involved) if rest else False, ""
    if attractor.died_out:
        stable, note = attractor.decay < 0 or None, "The residents' mean field falls to zero."
    elif rest is None:
        note = f"The residents' mean field {attractor.described()}."
        note += " Their densities are averages over time." * (attractor.kind != UNBOUNDED)
    elif stable is False:
        note = (
            "From their start the residents collapse to this equilibrium, though a population "
            "could grow there on its own: rates depend on ratios of densities."
        )
    elif stable is None:
        why = rest.reason or "An eigenvalue has zero real part."
        note = f"The stability of the residents' equilibrium is undecided. {why}"
    return {"densities": reached["mean"], "stable": stable, "attractor": reached}, note


def _attractor(spec: Spec, shown: list[int], attractor: Attractor) -> dict[str, Any]:
    mean = attractor.mean()
    ranges = () if mean is None else zip(declared(spec).names, attractor.ranges(), strict=True)
    sites = {} if mean is None else each_site(spec, mean)
    return {
        "kind": attractor.shown_kind,
        "period": attractor.span if attractor.shown_kind == CYCLE else None,
        "mean": None if mean is None else _only(spec, averages(spec, mean), shown),
        "range": None if mean is None else _only(spec, dict(ranges), shown),
        **{key: _only(spec, each, shown) for key, each in sites.items()},
    }


def _removals(dynamics: Dynamics, mutants: list[int], notes: list[str]) -> dict[str, Any]:
    """For each population, where the others go without it, and its fitness there."""
    spec, whole, found = dynamics.spec, declared(dynamics.spec), {}
    if len(whole.populations) > _MOST_REMOVALS:
        notes.append(
            f"Populations are left out one at a time only if there are at most {_MOST_REMOVALS}."
        )
        return {}
    for index, population in enumerate(whole.populations):
        own = at_sites(whole, [index])
        try:
            missing, attractor = _without(dynamics, mutants, own)
            # Its descendants may pass through stages that are empty anyway.
            absent = sorted({*missing, *_empty(dynamics, attractor, population.species)})
            rates = dict(zip(absent, fitnesses(dynamics, absent, attractor), strict=True))
            rate = max(
                map(rates.__getitem__, own), key=lambda e: np.inf if e.value is None else e.value
            )
        except SimulationError as error:
            notes.append(f"Without {population.name} the mean field fails: {error}")
            continue
        if len(missing) > len(own):
            together = ", ".join(_only(spec, dict.fromkeys(whole.names), missing))
            notes.append(f"{together} are left out together, as one would replenish another.")
        others = [each for each in range(dynamics.populations) if each not in missing]
        reached = _attractor(spec, others, attractor)
        found[population.name] = {"attractor": reached, "fitness": rate.value, "note": rate.note}
    return found


def _without(dynamics: Dynamics, mutants: list[int], own: list[int]) -> tuple[list[int], Attractor]:
    """Who must go for this population to stay away, and the attractor of the rest."""
    species = dynamics.spec.members(dynamics.spec.populations[own[0]].species)
    fellows = [each for each in species if each in mutants]
    totals = conserved(dynamics, dynamics.start())  # the others take over its part in them
    for missing in [own, *[fellows] * (own[0] in fellows), species]:
        attractor = residents(dynamics, missing, totals.restored(dynamics.start(without=missing)))
        if not supplied(dynamics, missing, attractor.trajectory):
            return missing, attractor
    return own, residents(dynamics, own)


def _empty(dynamics: Dynamics, attractor: Attractor, species: str) -> list[int]:
    return [each for each in dynamics.spec.members(species) if not attractor.involved[each]]
