"""A checked scenario: what a file declares, with every default filled in and formulas parsed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from abm.expressions.graph import ONE, ZERO, Expr
from abm.expressions.series import Series
from abm.model.sites import Placement, Space

AGE = "age"
"""In formulas, the time since birth, unless the scenario declares that name."""


@dataclass(frozen=True)
class Mutation:
    """Per birth. Both are formulas of parameters."""

    chance: Expr
    sd: Expr


@dataclass(frozen=True)
class Species:
    name: str
    traits: Mapping[str, tuple[float, float]]
    shares: tuple[str, ...]
    mutation: Mapping[str, Mutation]


@dataclass(frozen=True)
class Event:
    """`actor` and `victim` name a species or population; `into` and `becomes` a population.

    In space, `across` has those of "actor", "offspring" and "victim" that are at a link's far end.
    One that happens `after` a delay has the rate 0. It `keeps` those of the actor's traits.
    """

    name: str
    rate: Expr
    offspring: Expr
    actor: str | None
    victim: str | None
    dies: bool
    into: str | None
    becomes: str | None
    across: frozenset[str] = frozenset()
    keeps: tuple[str, ...] = ()
    after: Expr | None = None


@dataclass(frozen=True)
class Optimal:
    """A best response. Softness and lag are formulas of parameters."""

    softness: Expr | None = None
    lag: Expr | None = None


@dataclass(frozen=True)
class Amount:
    """Individuals under noise, and the unrounded density that the mean field takes."""

    count: int
    density: float


@dataclass(frozen=True)
class Population:
    """`start` joins the population at the time `enters`, in the places of those it `replaces`.

    In space, `start` has the total count and the average density. Without a `placement`, its
    individuals are scattered. A population written out for one site is part of a `declared` one.
    Founders have the `age`. A trait that `draws` has a formula for is in `traits` as its mean.
    """

    name: str
    species: str
    start: Amount
    traits: Mapping[str, float | Expr | Optimal]
    enters: float
    mutant: bool
    replaces: str | None = None
    placement: Placement | None = None
    declared: str = ""
    age: Expr = ZERO
    draws: Mapping[str, Expr] = field(default_factory=dict)

    @property
    def inherited(self) -> list[str]:
        """The traits that follow no rule."""
        return [name for name, each in self.traits.items() if not isinstance(each, Expr | Optimal)]


SET, ADD, SURVIVE = range(3)
"""The verbs of an action, in the order that an intervention applies them."""


@dataclass(frozen=True)
class Action:
    """The `unit` of its target is "parameter", "site value", "count" or "density".

    A `value` that the scenario fixes is a number, or an Amount to set or add to a population. Any
    other is a formula. Negative additions stop at an empty population. In space it is made only
    `where` that formula holds. Those written out for one `declared` target share their draws.
    """

    verb: int
    target: str
    unit: str
    value: float | Amount | Expr
    where: Expr = ONE
    declared: str = ""


@dataclass(frozen=True)
class Intervention:
    """It has one trigger: the times `at`, a condition `when`, or a `rate`.

    One that repeats lists its times up to the run's end, and has their spacing as `every`. It is
    `endless` if it would go on after that, up to `last`. `number` is its place in the file, from 1.
    A `local` one is each site's own, and is written out as one for each `site`.
    """

    number: int
    actions: tuple[Action, ...]
    at: tuple[float, ...] = ()
    every: float | None = None
    endless: bool = False
    last: float = math.inf
    when: Expr | None = None
    once: bool = False
    rate: Expr | None = None
    local: bool = False
    site: int | None = None

    @property
    def path(self) -> str:
        return f"interventions.{self.number}"

    @property
    def timed(self) -> bool:
        return self.when is None and self.rate is None

    @property
    def fixed(self) -> bool:
        """Whether the scenario itself gives its times and all its values."""
        return self.timed and not any(
            isinstance(each.value, Expr) or each.where is not ONE for each in self.actions
        )


class Origin(Protocol):
    """The scenario in space that another was written out from."""

    @property
    def spec(self) -> Spec: ...

    def system(self) -> Any:
        """The `System` of all its sites."""


@dataclass(frozen=True, eq=False)
class Spec:
    """Populations, events and traits keep the file's order, which fixes every index.

    In `space`, `size` is each site's. One with an `origin` has a population for each site of that.
    `asked` has the formulas that a command's options add, by their flags.
    `ages` has each species or population whose age is read, with the first field that reads it.
    """

    parameters: Mapping[str, float]
    species: Mapping[str, Species]
    environment: Mapping[str, Expr]
    events: tuple[Event, ...]
    populations: tuple[Population, ...]
    interventions: tuple[Intervention, ...]
    size: float
    until: float
    points: int
    cap: float
    start: float = 0.0
    times: tuple[float, ...] = ()  # of the samples, unless they are evenly spaced
    measures: Mapping[str, Expr] = field(default_factory=dict)
    asked: Mapping[str, Expr] = field(default_factory=dict)
    ages: Mapping[str, str] = field(default_factory=dict)
    source: str = "scenario"
    lines: Mapping[str, int] = field(default_factory=dict)
    space: Space | None = None
    origin: Origin | None = None

    @property
    def sites(self) -> int:
        return self.space.sites if self.space else 1

    @property
    def total_size(self) -> float:
        """The individuals, at all sites together, to a unit of average density."""
        return self.size * self.sites

    @property
    def duration(self) -> float:
        return self.until - self.start

    @property
    def time_scale(self) -> float:
        """What the rounding of a time is judged against."""
        return max(abs(self.start), abs(self.until))

    def enters_late(self, population: Population) -> bool:
        return population.enters > self.start

    @property
    def names(self) -> list[str]:
        return [population.name for population in self.populations]

    @property
    def series(self) -> dict[str, Series]:
        return {name: e.data for name, e in self.environment.items() if e.op == "series"}

    @cached_property
    def aged(self) -> frozenset[int]:
        """The populations whose members' ages are read, there or wherever they may move."""
        found = {index for group in self.ages for index in self.members(group)}
        while found and (more := self._moving_to(found) - found):
            found |= more
        return frozenset(found)

    def _moving_to(self, targets: set[int]) -> set[int]:
        moves = (e for e in self.events if e.becomes and targets & {*self.members(e.becomes)})
        return {index for event in moves for index in self.members(event.actor or "")}

    def members(self, group: str) -> list[int]:
        """The indices of a species' populations, or of the one population so named."""
        names = ((each.name, each.species, each.declared or None) for each in self.populations)
        return [index for index, own in enumerate(names) if group in own]

    def locate(self, path: str) -> str:
        """How a message about a field begins: `my.toml:31: events.crowding.rate`."""
        known = path
        while known and known not in self.lines:
            known = known.rpartition(".")[0]
        return f"{self.source}:{self.lines[known]}: {path}" if known else f"{self.source}: {path}"
