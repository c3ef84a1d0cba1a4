"""The one description of a run, which every engine and all the theory read.

| Part           | Is                                                                    |
|----------------|-----------------------------------------------------------------------|
| variables      | what changes: counts, lags, tallies, parameters that are set, memory  |
| jumps          | `System.reactions` and `System.revisions`: a rate and an effect each  |
| callbacks      | entries, interventions and stop conditions                            |
| observables    | what is sampled                                                       |
| time structure | where rates break, their period, and when they become constant        |
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from abm.expressions.algebra import variables
from abm.expressions.graph import ZERO, Expr, combine, evaluate, make, var, walk, where
from abm.expressions.intervals import bounds
from abm.model.changes.callbacks import (
    AT_THE_CAP,
    Assignment,
    At,
    Callback,
    Due,
    StopCondition,
    When,
    reads_populations,
)
from abm.model.changes.triggers import RUN_SIZE, WEATHER, Lowered, entries, founders
from abm.model.measures import measured
from abm.model.resolve import TIME, TraitKey, state
from abm.model.spec import SET, SURVIVE, Spec
from abm.model.system import System, build_system, inputs

COUNT, LAG, TALLY, PARAMETER, MEMORY = "count", "lag", "tally", "parameter", "memory"
"""The kinds of variable. Memory is what callbacks keep for themselves."""

HORIZON = var("memory", "horizon")
"""How far the driver has made sure of the conditions that read the time."""


class Variable(NamedTuple):
    symbol: Expr
    kind: str
    initial: float = 0.0


@dataclass(frozen=True, eq=False)
class Process:
    """The variables that jumps move come first, as `System.states` lists them.

    Of callbacks that are due at one instant, the earliest listed fires first. `limits` are the
    inputs that stop conditions read. With `whole_state`, a sample is of all the variables.
    """

    spec: Spec
    system: System
    variables: tuple[Variable, ...]
    callbacks: tuple[Callback, ...]
    limits: Mapping[Expr, float] = field(default_factory=dict)
    whole_state: bool = False

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(each.symbol for each in self.variables)

    @cached_property
    def conditions(self) -> tuple[When, ...]:
        """Those that a jump can make true."""
        triggers = (each.trigger for each in self.callbacks)
        return tuple(e for e in triggers if isinstance(e, When) and reads_populations(e.formula))

    @cached_property
    def enabled(self) -> Expr:
        """The number of the first callback whose condition holds, or infinity."""
        triggers = enumerate(each.trigger for each in self.callbacks)
        held = [where(each.guard, k, math.inf) for k, each in triggers if not isinstance(each, At)]
        return combine("min", held, math.inf)

    @cached_property
    def due(self) -> Expr:
        """The earliest time on a clock."""
        triggers = (each.trigger for each in self.callbacks)
        return combine("min", [e.clock for e in triggers if isinstance(e, Due)], math.inf)

    @cached_property
    def looming(self) -> Expr:
        """Zero only if time alone can make no condition true before HORIZON."""
        return _looming([each.trigger for each in self.callbacks])

    @cached_property
    def alert(self) -> Expr:
        """Nonzero after a jump that calls for the driver."""
        met = [each.guard for each in self.conditions]
        return combine("or", [e for e in (*met, _looming(self.conditions)) if e is not ZERO])

    @property
    def random(self) -> bool:
        """Whether the environment differs between replicates, even at infinite size."""
        return WEATHER in self.symbols

    @cached_property
    def observables(self) -> dict[Hashable, Expr]:
        """Counts by index, traits that are not just a number (NaN for nobody), and measures."""
        if self.whole_state:
            return dict(enumerate(self.symbols))
        counts = {index: state(index) for index in range(self.system.populations)}
        traits = self.system.changing_traits
        played = {key: where(state(key[0]), e, math.nan) for key, e in traits.items()}
        return dict([*counts.items(), *played.items(), *self.system.measures.items()])

    @cached_property
    def formulas(self) -> list[Expr]:
        """All that is read beside the jumps."""
        values = [each.value for callback in self.callbacks for each in callback.assignments]
        return [self.enabled, self.alert, *values, *self.observables.values()]

    @cached_property
    def ever_present(self) -> frozenset[int]:
        """The populations that somebody may enter, be born into or move to."""
        if self.spec.space:  # its jumps and entries are the template's
            return frozenset(range(self.system.populations))
        found = {
            index
            for each in self.system.reactions
            for index in (each.becomes, None if each.inherits else each.into)
        }
        given, counts = self.inputs(mean_field=True), self.symbols[: self.system.populations]
        for each in (each for callback in self.callbacks for each in callback.assignments):
            if (
                each.variable in counts
                and each.verb != SURVIVE
                and not (self.is_fixed(each.value) and evaluate([each.value], given)[0] <= 0)
            ):
                found.add(each.variable.data[1])
        return frozenset(index for index in found if index is not None)

    def is_fixed(self, formula: Expr) -> bool:
        """Whether it is one number for the whole run."""
        return formula.uniform and self._changing.isdisjoint(walk([formula]))

    @cached_property
    def _changing(self) -> frozenset[Expr]:
        return frozenset(self.symbols)

    def places(self, kind: str) -> list[int]:
        return [place for place, each in enumerate(self.variables) if each.kind == kind]

    def inputs(self, values: Any = (), *, mean_field: bool = False) -> dict[Expr, float]:
        """Every input, as at the start or as these values of the variables have them."""
        found = inputs(self.spec, mean_field=mean_field) | {RUN_SIZE: self.spec.size, **self.limits}
        changed = self.places(PARAMETER) if len(values) else []
        return found | {self.symbols[place]: float(values[place]) for place in changed}

    def stopping(self, stops: Sequence[StopCondition], cap: float) -> "Process":
        """With these, then the cap, as its last callbacks. The first of those met counts."""
        everybody = tuple(range(self.system.populations))
        capped = StopCondition(everybody, high=math.floor(cap) + 1 if cap < math.inf else cap)
        wakings, stopping, limits = [], [], dict[Expr, float]()
        for number, each in (*enumerate(stops), (AT_THE_CAP, capped)):
            trigger, values = each.trigger(number, self.spec.start, self.system.read)
            stopping.append(Callback("run", trigger, stop=number))
            wakings += [Callback("run", At((each.after,)))] * (each.after > self.spec.start)
            limits |= values
        callbacks = (*self.callbacks, *wakings, *stopping)
        return replace(self, callbacks=callbacks, limits=limits)._with_horizon()

    def _with_horizon(self) -> "Process":
        if self.looming is ZERO or HORIZON in self.symbols:
            return self
        return replace(self, variables=(*self.variables, Variable(HORIZON, MEMORY)))


def _looming(triggers: Sequence[At | Due | When]) -> Expr:
    timed = [
        e for e in triggers if isinstance(e, When) and "time" in e.formula.kinds and not e.steady
    ]
    window = {TIME: (TIME, make("max", TIME, HORIZON))}
    ranges = bounds([make("not", make("not", each.formula)) for each in timed], window)
    return combine(
        "or", [When(high, e.armed).guard for e, (_, high) in zip(timed, ranges, strict=True)]
    )


@lru_cache(maxsize=128)
def build_process(
    spec: Spec, varying: frozenset[TraitKey] = frozenset(), drawn_founders: bool = False
) -> Process:
    """`varying` traits differ between individuals."""
    system = measured(build_system(spec, varying), spec)
    lowered = [Lowered(spec, system, each) for each in spec.interventions]
    # Lagging traits begin at the best response to the start, as interventions then leave it.
    lags = tuple(Assignment(state(lag.index), SET, lag.start) for lag in system.lags)
    begin = [Callback("populations", At((spec.start,)), lags)] * bool(lags)
    memory = [*map(founders, range(system.populations))] * drawn_founders
    return assembled(spec, system, [*entries(spec, drawn_founders)], begin, lowered, memory)


def assembled(
    spec: Spec,
    system: System,
    entering: Sequence[Callback],
    begin: list[Callback],
    lowered: Sequence[Lowered],
    memory: list[Expr],
) -> Process:
    """With the callbacks in their order, and the variables that they need beside this `memory`."""
    timed = [each.acting for each in lowered if isinstance(each.acting.trigger, At)]
    callbacks = (
        *entering,
        *begin * any(not each.fixed for each in spec.interventions),
        *timed,
        *begin,
        *(callback for each in lowered for callback in each.arming),
        *(each.acting for each in lowered if isinstance(each.acting.trigger, When)),
    )
    assignments = [each for callback in callbacks for each in callback.assignments]
    changed = dict.fromkeys(each.variable for each in assignments)
    counts = range(system.populations)
    memory = memory + variables([*changed, *(each.value for each in assignments)], "memory")
    found = [
        *(Variable(state(index), COUNT) for index in counts),
        *(Variable(state(lag.index), LAG) for lag in system.lags),
        *(Variable(state(index), TALLY) for index in system.tallies.values()),
        *(Variable(e, PARAMETER, value) for e, value in inputs(spec).items() if e in changed),
        *(Variable(each, MEMORY) for each in dict.fromkeys(memory)),
    ]
    return Process(spec, system, tuple(found), callbacks)._with_horizon()
