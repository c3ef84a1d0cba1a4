"""A checked scenario: what a file declares, with every default filled in and formulas parsed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from abm.model.expr import Expr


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
    """`actor` and `victim` name a species or population; `into` and `becomes` a population."""

    name: str
    rate: Expr
    offspring: Expr
    actor: str | None
    victim: str | None
    dies: bool
    into: str | None
    becomes: str | None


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
    """`start` joins the population at the time `enters`."""

    name: str
    species: str
    start: Amount
    traits: Mapping[str, float | Expr | Optimal]
    enters: float
    mutant: bool


@dataclass(frozen=True)
class Intervention:
    """`set` applies before `add`. Negative additions stop at an empty population."""

    at: float
    set_parameters: Mapping[str, float]
    add_parameters: Mapping[str, float]
    set_amounts: Mapping[str, Amount]
    add_amounts: Mapping[str, Amount]


@dataclass(frozen=True, eq=False)
class Spec:
    """Populations, events and traits keep the file's order, which fixes every index."""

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
    source: str = "scenario"
    lines: Mapping[str, int] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [population.name for population in self.populations]

    def members(self, group: str) -> list[int]:
        """The indices of a species' populations, or of the one population so named."""
        return [i for i, each in enumerate(self.populations) if group in (each.name, each.species)]

    def locate(self, path: str) -> str:
        """How a message about a field begins: `my.toml:31: events.crowding.rate`."""
        known = path
        while known and known not in self.lines:
            known = known.rpartition(".")[0]
        return f"{self.source}:{self.lines[known]}: {path}" if known else f"{self.source}: {path}"
