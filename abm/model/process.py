"""The one description of a run, which every engine and all the theory read.

| Part           | Is                                                                    |
|----------------|-----------------------------------------------------------------------|
| variables      | what changes: counts, lagging traits, parameters that are set, memory |
| jumps          | `System.reactions` and `System.revisions`: a rate and an effect each  |
| callbacks      | entries, interventions and stop conditions                            |
| observables    | what is sampled                                                       |
| time structure | where rates break, their period, and when they become constant        |
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any, NamedTuple

from abm.model.callbacks import (
    ADD,
    AT_THE_CAP,
    SET,
    Assignment,
    At,
    Callback,
    StopCondition,
    When,
    either_unit,
)
from abm.model.expr import Expr, combine, const, evaluate, substitute, var, walk, where
from abm.model.resolve import TraitKey, parameter, state
from abm.model.spec import Intervention, Spec
from abm.model.system import System, build_system, derived_inputs, inputs

COUNT, LAG, PARAMETER, MEMORY = "count", "lag", "parameter", "memory"
"""The kinds of variable. Memory is what callbacks keep for themselves."""


class Variable(NamedTuple):
    symbol: Expr
    kind: str
    initial: float = 0.0


@dataclass(frozen=True, eq=False)
class Process:
    """The variables that jumps move come first, as `System.states` lists them.

    Of callbacks that are due at one instant, the earliest listed fires first. `limits` are the
    inputs that stop conditions read.
    """

    spec: Spec
    system: System
    variables: tuple[Variable, ...]
    callbacks: tuple[Callback, ...]
    limits: Mapping[Expr, float] = field(default_factory=dict)

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(each.symbol for each in self.variables)

    @cached_property
    def conditions(self) -> tuple[When, ...]:
        return tuple(each.trigger for each in self.callbacks if isinstance(each.trigger, When))

    @cached_property
    def enabled(self) -> Expr:
        """The number of the first callback whose condition holds, or infinity."""
        triggers = enumerate(each.trigger for each in self.callbacks)
        held = [where(each.guard, k, math.inf) for k, each in triggers if isinstance(each, When)]
        return combine("min", held, math.inf)

    @cached_property
    def observables(self) -> dict[Hashable, Expr]:
        """Each count by its index, then each trait that is not just a number, NaN for nobody."""
        counts = {index: state(index) for index in range(self.system.populations)}
        traits = self.system.changing_traits
        return counts | {key: where(state(key[0]), e, math.nan) for key, e in traits.items()}

    @cached_property
    def formulas(self) -> list[Expr]:
        """All that is read beside the jumps."""
        values = [each.value for callback in self.callbacks for each in callback.assignments]
        return [self.enabled, *values, *self.observables.values()]

    @cached_property
    def ever_present(self) -> frozenset[int]:
        """The populations that somebody may enter, be born into or move to."""
        found = {
            index
            for each in self.system.reactions
            for index in (each.becomes, None if each.inherits else each.into)
        }
        given, counts = self.inputs(mean_field=True), self.symbols[: self.system.populations]
        for each in (each for callback in self.callbacks for each in callback.assignments):
            if each.variable in counts and not (
                self.is_fixed(each.value) and evaluate([each.value], given)[0] <= 0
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
        found = inputs(self.spec, mean_field=mean_field) | dict(self.limits)
        changed = self.places(PARAMETER) if len(values) else []
        return found | {self.symbols[place]: float(values[place]) for place in changed}

    def stopping(self, stops: Sequence[StopCondition], cap: float) -> "Process":
        """With these, then the cap, as its last callbacks. The first of those met counts."""
        everybody = tuple(range(self.system.populations))
        capped = StopCondition(everybody, high=math.floor(cap) + 1 if cap < math.inf else cap)
        wakings, stopping, limits = [], [], dict[Expr, float]()
        for number, each in (*enumerate(stops), (AT_THE_CAP, capped)):
            trigger, values = each.trigger(number, 0.0)
            stopping.append(Callback("run", trigger, stop=number))
            wakings += [Callback("run", At(each.after))] * (each.after > 0)
            limits |= values
        return replace(self, callbacks=(*self.callbacks, *wakings, *stopping), limits=limits)


def guard(conditions: Sequence[When]) -> Expr:
    """Nonzero while any of them holds."""
    return combine("or", [each.guard for each in conditions])


def founders(population: int) -> Expr:
    """The variable that holds a replicate's own starting count, where those are drawn."""
    return var("memory", ("founders", population))


@lru_cache(maxsize=128)
def build_process(
    spec: Spec, varying: frozenset[TraitKey] = frozenset(), drawn_founders: bool = False
) -> Process:
    """`varying` traits differ between individuals."""
    system = build_system(spec, varying)
    interventions = [
        Callback("interventions", At(each.at), _completed(spec, [*_assignments(spec, each)]))
        for each in spec.interventions
    ]
    # Lagging traits begin at the best response to the start, as interventions then leave it.
    lags = tuple(Assignment(state(lag.index), SET, lag.start) for lag in system.lags)
    callbacks = [*_entries(spec, drawn_founders), *interventions]
    callbacks += [Callback("populations", At(0.0), lags)] * bool(lags)
    changed = {each.variable for callback in callbacks for each in callback.assignments}
    counts = range(system.populations)
    variables = [
        *(Variable(state(index), COUNT) for index in counts),
        *(Variable(state(lag.index), LAG) for lag in system.lags),
        *(Variable(e, PARAMETER, value) for e, value in inputs(spec).items() if e in changed),
        *(Variable(founders(index), MEMORY) for index in counts if drawn_founders),
    ]
    return Process(spec, system, tuple(variables), tuple(callbacks))


def _entries(spec: Spec, drawn_founders: bool) -> Iterator[Callback]:
    in_order = sorted(enumerate(spec.populations), key=lambda pair: pair[1].enters)
    for time, together in groupby(in_order, lambda pair: pair[1].enters):
        starts = (
            Assignment(state(i), ADD, founders(i) if drawn_founders else either_unit(p.start), True)
            for i, p in together
        )
        yield Callback("populations", At(time), tuple(starts))


def _completed(spec: Spec, assignments: list[Assignment]) -> tuple[Assignment, ...]:
    """With the inputs that follow from the parameters which they change."""
    after: dict[Expr, Expr] = {}
    for each in assignments:
        if each.variable.uniform:
            before = after.get(each.variable, each.variable)
            after[each.variable] = before + each.value if each.verb == ADD else each.value
    derived = derived_inputs(spec) if after else {}
    for (symbol, formula), new in zip(
        derived.items(), substitute(derived.values(), after), strict=True
    ):
        assignments += [Assignment(symbol, SET, new)] * (new is not formula)
    return tuple(assignments)


def _assignments(spec: Spec, intervention: Intervention) -> Iterator[Assignment]:
    for verb, parameters, amounts in (
        (SET, intervention.set_parameters, intervention.set_amounts),
        (ADD, intervention.add_parameters, intervention.add_amounts),
    ):
        for name, value in parameters.items():
            yield Assignment(parameter(name), verb, const(value))
        for name, amount in amounts.items():
            yield Assignment(state(spec.names.index(name)), verb, either_unit(amount))
