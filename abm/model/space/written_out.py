"""A few sites as an ordinary scenario, with a population for each site.

The vector lanes and all the theory then apply. Population p at site s is number p * sites + s.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from abm import limits
from abm.errors import InputError
from abm.expressions.graph import ONE, Expr, const, lift, node, where
from abm.model.changes.callbacks import StopCondition
from abm.model.changes.triggers import RUN_SIZE
from abm.model.sites import Space
from abm.model.space.by_site import nearest_counts, settled
from abm.model.space.site_by_site import Copies, all_sites, at_site, own_parameter
from abm.model.space.template import averaged, scatters
from abm.model.spec import ADD, SURVIVE, Action, Amount, Intervention, Population, Spec
from abm.model.system import System, site_system


class TooManySitesError(InputError):
    """The message gives the limit."""


@dataclass(frozen=True, eq=False)
class Scatter:
    """Founders whose sites are drawn: evenly, or as those of members of `replaced` picked evenly.

    `members` and `replaced` are a population's numbers at all sites. `shares` are the mean ones.
    """

    members: range
    count: int
    shares: np.ndarray
    replaced: range | None


@dataclass(frozen=True, eq=False)
class WrittenOut:
    """The `unplaced` fields draw sites as the run goes. Only their mean field is written out."""

    spec: Spec
    names: tuple[str, ...]
    scatters: tuple[Scatter, ...]
    unplaced: tuple[str, ...]

    def system(self) -> System:
        space = self.spec.space
        assert space is not None
        return all_sites(Copies(site_system(self.spec), self.names, space.digest, space))


def excess(spec: Spec) -> str:
    """Why it is too large to write out, if it is."""
    space = spec.space
    if space is None:
        return ""
    if space.sites > limits.FEW_SITES:
        return f"it is limited to {limits.FEW_SITES} sites, and there are {space.sites:,}"
    links = len(space.links.target)
    channels = sum(links if each.across else space.sites for each in site_system(spec).reactions)
    for what, count, most in (
        ("populations × sites", len(spec.populations) * space.sites, limits.FEW_SITE_POPULATIONS),
        ("events × sites or links", channels, limits.FEW_SITE_CHANNELS),
    ):
        if count > most:
            return f"it is limited to {most:,} {what}, and there are {count:,}"
    return ""


def written_out(spec: Spec) -> Spec:
    """One without space is left as it is. Raises TooManySitesError."""
    return spec if spec.space is None else _written_out(spec)


def declared(spec: Spec) -> Spec:
    """The scenario as it was before it was written out, if it was."""
    return spec.origin.spec if spec.origin else spec


def at_sites(spec: Spec, members: Iterable[int]) -> list[int]:
    """The numbers that these populations have once they are written out."""
    return [each * spec.sites + site for each in members for site in range(spec.sites)]


def stops_at_sites(spec: Spec, stops: Iterable[StopCondition]) -> tuple[StopCondition, ...]:
    return tuple(replace(each, members=tuple(at_sites(spec, each.members))) for each in stops)


def by_population(values: np.ndarray, sites: int) -> np.ndarray:
    """With the last axis, of populations written out, split into population and site."""
    return values.reshape(*values.shape[:-1], values.shape[-1] // sites, sites)


def scattered(spec: Spec) -> tuple[Scatter, ...]:
    return spec.origin.scatters if isinstance(spec.origin, WrittenOut) else ()


def unplaced(spec: Spec) -> str:
    """Why a scenario written out is true to its origin only in the mean field, if it is."""
    paths = spec.origin.unplaced if isinstance(spec.origin, WrittenOut) else ()
    return f"{paths[0]} draws sites as the run goes" if paths else ""


@lru_cache(maxsize=128)
def _written_out(spec: Spec) -> Spec:
    assert spec.space is not None
    if reason := excess(spec):
        raise TooManySitesError(f"in space {reason}.")
    writer = _Writer(spec, spec.space)
    populations = [each for declared in spec.populations for each in writer.populations(declared)]
    interventions = [each for given in spec.interventions for each in writer.interventions(given)]
    changing = {
        own_parameter(name, site): value
        for name in sorted(spec.space.changing)
        for site, value in enumerate(spec.space.values[name].tolist())
    }
    names = tuple(each.name for each in populations)
    return replace(
        spec,
        parameters={**spec.parameters, **changing},
        populations=tuple(populations),
        interventions=(*writer.late_entries, *interventions),
        space=None,
        origin=WrittenOut(spec, names, tuple(writer.scatters), tuple(writer.unplaced)),
    )


def _named(name: str) -> Expr:
    return node("name", data=name)


def _share(weight: Expr, sites: int) -> Expr:
    """A site's part in the sum of a parsed formula over all sites."""
    mean = node("everywhere", weight)
    return where(mean, weight / (mean * sites), 0)


class _Writer:
    def __init__(self, spec: Spec, space: Space) -> None:
        self.spec, self.space, self.sites = spec, space, range(space.sites)
        self.scatters: list[Scatter] = []
        self.unplaced: list[str] = []
        self.late_entries: list[Intervention] = []

    def name(self, population: str, site: int) -> str:
        return f"{population}[{self.space.label(site)}]"

    def members(self, population: str) -> range:
        first = self.spec.names.index(population) * len(self.sites)
        return range(first, first + len(self.sites))

    def populations(self, declared: Population) -> Iterator[Population]:
        if declared.placement is None:
            shares = self._scatter(declared)
            counts = np.ceil(declared.start.count * shares)
            densities = declared.start.density * len(self.sites) * shares
        else:
            counts, densities = declared.placement.counts, declared.placement.densities
        for site, count, density in np.broadcast(self.sites, counts, densities):
            yield replace(
                declared,
                name=self.name(declared.name, site),
                declared=declared.name,
                start=Amount(int(count), float(density)),
                replaces=declared.replaces and self.name(declared.replaces, site),
                placement=None,
            )

    def _scatter(self, each: Population) -> np.ndarray:
        """The share of its founders that each site can expect at its entry."""
        spec, count, sites = self.spec, each.start.count, len(self.sites)
        shares, replaced = np.full(sites, 1 / sites), None
        if each.replaces:
            other = spec.populations[spec.names.index(each.replaces)]
            rivals = [one for one in spec.populations if one.replaces in (other.name, each.name)]
            untouched = each.enters == other.enters == spec.start and not other.replaces
            if not (untouched and other.placement and other.start.count >= count) or rivals[1:]:
                self._replace_later(each, other.name)
                return np.zeros(sites)
            densities = np.broadcast_to(other.placement.densities, sites)
            shares, replaced = densities / densities.sum(), self.members(other.name)
        self.scatters.append(Scatter(self.members(each.name), count, shares, replaced))
        return shares

    def _replace_later(self, each: Population, other: str) -> None:
        self.unplaced.append(f"populations.{each.name}.replaces")
        entering, there = const(each.start.density), node("everywhere", _named(other))
        taken = node("min", entering, there)
        leaving = taken * len(self.sites) * _share(_named(other), len(self.sites))
        changes = {each.name: leaving + (entering - taken), other: -leaving}
        actions = (
            Action(ADD, self.name(name, site), "density", at_site(value, site), declared=name)
            for name, value in changes.items()
            for site in self.sites
        )
        self.late_entries.append(Intervention(0, tuple(actions), (each.enters,)))

    def interventions(self, given: Intervention) -> Iterator[Intervention]:
        made = [pair for each in given.actions for pair in self._actions(given, each)]
        if not given.local:
            yield replace(given, actions=tuple(action for _, action in made))
            return
        for site in sorted({site for site, _ in made}):
            yield replace(
                given,
                actions=tuple(action for own, action in made if own == site),
                when=given.when and at_site(given.when, site),
                rate=given.rate and at_site(given.rate, site),
                local=False,
                site=site,
            )

    def _actions(self, given: Intervention, action: Action) -> Iterator[tuple[int, Action]]:
        if action.unit == "parameter":
            yield 0, action
            return
        chosen = settled(self.spec, action.where)
        sites = [site for site in self.sites if chosen is None or chosen[site]]
        if scatters(given, action):
            if chosen is None or len(sites) > 1:
                action = self._shared(given, action, None if chosen is None else len(sites))
            elif isinstance(action.value, Expr):
                action = replace(action, value=averaged(action.value))
        numbers = settled(self.spec, action.value) if isinstance(action.value, Expr) else None
        for site in sites:
            own = action.unit == "site value"
            yield (
                site,
                replace(
                    action,
                    target=(own_parameter if own else self.name)(action.target, site),
                    unit="parameter" if own else action.unit,
                    value=self._value(action, site, numbers),
                    where=at_site(action.where, site) if chosen is None else ONE,
                    declared=action.target,
                ),
            )

    def _value(
        self, action: Action, site: int, numbers: np.ndarray | None
    ) -> float | Amount | Expr:
        """A number wherever the scenario settles a valid one, so that theory can foresee it."""
        if not isinstance(action.value, Expr):
            return action.value
        number, size = math.nan if numbers is None else float(numbers[site]), self.spec.size
        if action.verb == SURVIVE or action.unit == "site value":
            valid = 0 <= number <= 1 if action.verb == SURVIVE else math.isfinite(number)
            return number if valid else at_site(action.value, site)
        count = number if action.unit == "count" else number * size
        if not abs(count) < limits.COUNT:
            return at_site(action.value, site)
        return Amount(int(nearest_counts(np.array(count))), count / size)

    def _shared(self, given: Intervention, action: Action, among: int | None) -> Action:
        """The mean field's part of a count in all, at one of the sites that it concerns."""
        value, sites = action.value, len(self.sites)
        if isinstance(value, Amount) and not value.count:
            return action
        self.unplaced.append(given.path)
        if isinstance(value, Amount) and value.count > 0 and among:
            return replace(action, value=Amount(-(-value.count // among), value.density / among))
        assert isinstance(value, Amount | Expr)
        total = lift(value.density) if isinstance(value, Amount) else averaged(value) / RUN_SIZE
        inside = node("not", node("not", action.where))
        by_heads = _share(inside * _named(action.target), sites)
        share = where(node("gt", total, const(0)), _share(inside, sites), by_heads)
        return replace(action, unit="density", value=total * share)
