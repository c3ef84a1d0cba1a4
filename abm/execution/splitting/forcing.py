"""Events too seldom to be waited for are made to happen, with their chance as the weight.

No level can help with one, such as a mutation at 1e-8. So paths are sorted by the first seldom
event that they meet. Replicates that meet one unaided are barred. In their place it is put on the
others' paths at random times, with a weight of its rate there, which keeps the estimate unbiased.
This is the limit of raising its rate and reweighting (Kuwahara and Mura 2008).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from abm.codegen.function import function
from abm.engines.job import Job, Start
from abm.execution.splitting.particles import Particles, Walker, joined, resampled
from abm.expressions.graph import ONE, ZERO, Expr, combine, make
from abm.expressions.parser import value_of
from abm.model.changes.callbacks import StopCondition
from abm.model.changes.triggers import memory
from abm.model.channels import effect, total_rate
from abm.model.history import parameter_ranges
from abm.model.measures import tallied, tally
from abm.model.resolve import SIZE, TIME, parameter
from abm.model.space.written_out import declared
from abm.model.spec import ADD, Action, Event, Spec

_SELDOM, _SELDOM_FOUNDING = 0.002, 0.05
"""How often a replicate is expected to meet a seldom event, and one that founds a population."""

_FEWEST_SCOUTS, _EDGES, _MOST_UNSEEN = 32, 32, 16


@dataclass(frozen=True)
class Cause:
    """An event, or with a `number` an intervention that comes at a rate.

    Its count is `private` unless the user's formulas read it.
    """

    name: str
    number: int | None = None
    private: bool = True

    def count(self, spec: Spec) -> Expr:
        """As a formula for a condition."""
        if self.number:
            return parameter(self.name)
        return tally(self.name) * SIZE * declared(spec).sites

    def place(self, job: Job) -> int:
        """Of the variable that counts it."""
        process = job.process
        if self.number:
            return process.symbols.index(parameter(self.name))
        return process.system.tallies[self.name]


@dataclass(frozen=True)
class Step:
    """Follow paths under `bar`, and make the `cause` happen at one time between each two `edges`.

    The counts in the places `cleared` then start afresh.
    """

    cause: Cause
    bar: StopCondition | None
    edges: tuple[float, ...]
    cleared: tuple[int, ...]

    def force(self, walker: Walker, particles: Particles | None, size: int) -> Particles:
        walker.bar = self.bar
        scouts = size if particles else max(size // 4, _FEWEST_SCOUTS)
        return self.forced(walker, scout(walker, particles, scouts, self.edges), size)

    def forced(self, walker: Walker, visited: Particles, size: int) -> Particles:
        after = happened(walker, self.cause, visited)
        after.state[:, [*self.cleared]] = 0
        return resampled(walker, after, size) if len(after) else after


def causes_of(spec: Spec) -> list[Cause]:
    read = tallied(spec)
    events = [Cause(each.name, private=each.name not in read) for each in spec.events]
    clocks = (Cause(each.path, each.number) for each in spec.interventions if each.rate)
    return [*events, *dict.fromkeys(clocks)]


def with_plain_litters(job: Job) -> Job:
    """Where it is the newborn that is seldom, as in offspring = "u", it gets its own event."""
    spec = job.spec
    fixed = {name: low for name, (low, high) in parameter_ranges(spec).items() if low == high}

    def parts(event: Event) -> list[Event]:
        chance = event.offspring
        if event.name in tallied(spec) or not 0 < (value_of(chance, fixed) or 0) < _SELDOM_FOUNDING:
            return [event]
        fertile = replace(event, rate=event.rate * chance, offspring=ONE)
        rest = event.rate * (1 - chance)
        barren = replace(event, name=f"{event.name} (barren)", rate=rest, offspring=ZERO)
        return [fertile, barren] if event.dies or event.victim or event.becomes else [fertile]

    events = tuple(part for event in spec.events for part in parts(event))
    if events == spec.events or spec.origin:  # sites written out keep their origin's events
        return job
    return replace(job, spec=replace(spec, events=events))


def counting(job: Job, causes: Sequence[Cause]) -> Job:
    """With a variable that counts each of them."""
    spec, counted = job.spec, {each.number: each.name for each in causes if each.number}
    interventions = tuple(
        replace(e, actions=(*e.actions, Action(ADD, counted[e.number], "parameter", 1.0)))
        if e.number in counted
        else e
        for e in spec.interventions
    )
    asked = {**spec.asked, "--rare": combine("add", (each.count(spec) for each in causes))}
    parameters = {**spec.parameters, **dict.fromkeys(counted.values(), 0.0)}
    spec = replace(spec, parameters=parameters, interventions=interventions, asked=asked)
    return replace(job, spec=spec)


def barring(spec: Spec, causes: Sequence[Cause], way: Sequence[Step]) -> StopCondition | None:
    """The stop at the next of these, for replicates that came this way."""
    # A forced intervention fires only after the private counts have been cleared.
    counted = [step.cause for step in way if not step.cause.private]
    counted += [step.cause for step in way[-1:] if step.cause.number]
    tests = [make("gt", each.count(spec), counted.count(each) + 0.5) for each in causes]
    return StopCondition(formula=combine("or", tests)) if tests else None


def edges_for(walker: Walker, particles: Particles | None, scouts: int) -> tuple[float, ...]:
    """Up to `until`, and close together while most replicates last."""
    spec = walker.job.spec
    start = None if particles is None else Start(particles.time, particles.state)
    ends = walker.simulate(len(particles) if particles else scouts, start, []).time
    began = spec.start if particles is None else particles.time.min()
    shares = np.linspace(0, 1, _EDGES)
    usual = np.quantile(ends, 0.9)
    edges = [
        began + (usual - began) * shares,
        began + (spec.until - began) * np.geomspace(1e-6, 1, _EDGES),
        np.quantile(ends, shares),
        [spec.until] if particles is None else np.quantile(particles.time, shares),
    ]
    return tuple(np.unique(np.concatenate(edges).clip(began, spec.until)).tolist())


def scout(
    walker: Walker, particles: Particles | None, scouts: int, edges: Sequence[float]
) -> Particles:
    """States that replicates pass through, each weighted by the time that it stands for."""
    widths = np.diff(edges)
    times = edges[:-1] + widths * walker.random.random(len(widths))
    start = None if particles is None else Start(particles.time, particles.state)
    weight = np.full(scouts, 1 / scouts) if particles is None else particles.weight
    samples = walker.simulate(len(weight), start, [], tuple(times.tolist())).samples
    rows, places = np.nonzero(~np.isnan(samples[..., 0]))
    return Particles(times[places], samples[rows, places], weight[rows] * widths[places])


def values(job: Job, formulas: Sequence[Expr], particles: Particles) -> np.ndarray:
    """Of resolved formulas, by formula and particle."""
    process = job.process
    code = function(formulas, [*process.symbols, TIME])
    arguments = np.column_stack([particles.state[:, : len(process.symbols)], particles.time])
    return code(arguments, code.constants(process.inputs())).T


def happened(walker: Walker, cause: Cause, visited: Particles) -> Particles:
    """Each just after the cause, in each way that it can happen, weighted by its rate."""
    parts = [each.take(each.weight > 0) for each in _ways(walker, cause, visited)]
    return reduce(joined, parts, visited.take(np.arange(0)))


def _ways(walker: Walker, cause: Cause, visited: Particles) -> Iterator[Particles]:
    process = walker.job.process
    reactions, read = process.system.reactions, process.system.read
    clocks = {
        memory("fired", e): (e.number, read(e.rate)) for e in process.spec.interventions if e.rate
    }
    formulas = [*map(total_rate, reactions), *(each.offspring for each in reactions)]
    found = np.fmax(
        values(walker.job, [*formulas, *(rate for _, rate in clocks.values())], visited), 0
    )
    for (fired, (number, _)), rate in zip(clocks.items(), found[len(formulas) :], strict=True):
        if number == cause.number:
            state = visited.state.copy()
            state[:, process.symbols.index(fired)] = 1
            yield Particles(visited.time, state, visited.weight * rate)
    for reaction, rate, litter in zip(reactions, found, found[len(reactions) :], strict=False):
        if reaction.event == cause.name and not cause.number:
            state = visited.state.copy()
            for index, amount in effect(reaction, ZERO).items():
                state[:, index] += amount.data
            if reaction.into is not None:
                state[:, reaction.into] += np.floor(litter + walker.random.random(len(visited)))
            yield Particles(visited.time, state, visited.weight * rate)


def founded(job: Job, visited: Particles, after: Particles) -> tuple[int, ...]:
    """The populations that were mostly empty before, and are mostly not after."""
    populations = len(job.spec.populations)
    before, since = (
        each.weight @ (each.state[:, :populations] > 0) / each.probability
        for each in (visited, after)
    )
    return tuple(np.flatnonzero((before < 0.5) & (since > 0.999)).tolist())


def seldom(
    walker: Walker, causes: Sequence[Cause], visited: Particles, whole: float
) -> tuple[list[Cause], list[Cause]]:
    """Those that are seldom on these paths, whose weight is `whole`, and a few not seen at all."""
    found, unseen = [], []
    for cause in causes if len(visited) else ():
        after = happened(walker, cause, visited)
        if not len(after):
            unseen.append(cause)
        elif (hazard := after.probability / whole) < _SELDOM or (
            hazard < _SELDOM_FOUNDING and (cause.number or founded(walker.job, visited, after))
        ):
            found.append(cause)
    return found, unseen[:_MOST_UNSEEN]
