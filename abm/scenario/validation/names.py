"""What each name in a scenario stands for, and whether a formula may use it where it does."""

from __future__ import annotations

import graphlib
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from abm import limits
from abm.errors import InputError
from abm.expressions.graph import ZERO, Expr, const, parts_of, walk
from abm.expressions.parser import DRAW, parse, raised_point, tidy, value_of
from abm.model.history import revisions
from abm.model.sites import BUILT_IN, Space
from abm.model.spec import AGE, Intervention
from abm.problems import Problems, is_number, shown

RESERVED = ("t", "and", "or", "not", "victim")
NEEDS_SPACE = "needs sites. Add a [space] table, such as sites = 5 under [space], or remove it."
_LABEL = re.compile(r"\w[\w .-]*")

Reference = tuple[str, str, tuple[str, ...]]


@lru_cache(maxsize=2**16)
def references(formula: Expr) -> tuple[Reference, ...]:
    """Each use of a name: its op, the name, and the groups of the sums around it."""
    found: dict[Reference, None] = {}
    pending: dict[tuple[str, ...], list[Expr]] = {(): [formula]}
    while pending:
        groups, bodies = pending.popitem()
        if len(groups) > limits.NESTED_SUMS:
            raise InputError(
                f"sum and mean nest deeper than the limit of {limits.NESTED_SUMS}. "
                "Move the inner ones to [environment]."
            )
        for part in walk(bodies, lambda each: each.op not in ("sum", "mean")):
            if part.op in ("name", "victim", "fitness", "sum", "mean", "tally"):
                found[part.op, part.data, groups] = None
            if part.op in ("sum", "mean"):
                pending.setdefault((*groups, part.data), []).append(part.args[0])
    return tuple(found)


class _Condition(NamedTuple):
    """What the value of a formula of parameters must satisfy, whatever changes them."""

    path: str
    formula: Expr
    holds: Callable[[float], bool]
    rule: str


@dataclass
class Names:
    """A group is a species or a population. A species that could not be told is "".

    `ages` has the groups whose age a formula reads, as `Spec` does.
    """

    problems: Problems
    kinds: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    traits: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict)
    species_of: dict[str, str] = field(default_factory=dict)
    members: dict[str, list[str]] = field(default_factory=dict)
    events: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    space: Space | None = None
    environment: Mapping[str, Expr] = field(default_factory=dict)
    ages: dict[str, str] = field(default_factory=dict)
    _conditions: list[_Condition] = field(default_factory=list)

    def declare(self, path: str, name: str, kind: str) -> None:
        earlier = self.kinds.setdefault(name, kind)
        if name in RESERVED:
            meaning = "the time" if name == "t" else "a word of the formula language"
            self.problems.add(path, f'"{name}" is {meaning}. Choose another name.')
        elif not name.isidentifier() or tidy(name) != name or len(name) > limits.NAME_LENGTH:
            self.problems.add(
                path,
                f"{shown(name)} cannot be a name. Use up to {limits.NAME_LENGTH} letters, digits "
                "and _, not beginning with a digit.",
            )
        elif earlier != kind:
            self.problems.add(
                path, f"the {kind} {shown(name)} has the name of a {earlier}. Rename one of them."
            )

    def label(self, path: str, name: str) -> None:
        """Events and presets appear in no formula, so their names are freer."""
        if len(name) > limits.NAME_LENGTH or not (_LABEL.fullmatch(name) or name.isidentifier()):
            self.problems.add(
                path,
                f"{shown(name)} cannot be a name. Use up to {limits.NAME_LENGTH} letters, digits, "
                "spaces and _ . -, beginning with a letter or digit.",
            )

    def group(self, path: str, name: Any) -> str:
        if not isinstance(name, str):
            self.problems.add(path, f"expected one name in quotes, not {shown(name)}.")
        elif name.strip() not in self.members:
            self.problems.unknown(path, "species or population", name, self.members)
        else:
            return name.strip()
        return ""

    def population(self, path: str, name: Any) -> str:
        """The population so named, or the only one of the species so named."""
        members = self.members.get(self.group(path, name), [])
        if len(members) > 1:
            self.problems.add(
                path,
                f"{shown(name)} is a species of several populations. Name one of them, "
                f"such as {shown(members[0])}.",
            )
        return members[0] if len(members) == 1 else ""

    def formula(
        self,
        path: str,
        value: Any,
        actor: str | None = None,
        victim: str | None = None,
        *,
        draws: bool = False,
        link: bool = False,
        watching: bool = False,
    ) -> Expr:
        """A number or formula, checked where the given groups' traits are in reach.

        One that is `watching` a run may read measures and tallies.
        """
        formula = self._parse(path, value, draws)
        self._check_reach(path, formula, link)
        for op, name, groups in references(formula):
            measure = op == "name" and self.kinds.get(name) == "measure"
            if (measure or op == "tally") and not watching:
                self.problems.add(
                    path,
                    f"{f'the measure {shown(name)}' if measure else 'tally(...)'} can be read only "
                    "by measures, conditions and interventions. Share a formula through "
                    "[environment], or let an intervention set a parameter.",
                )
            elif op == "tally":
                if name not in self.events:
                    self.problems.unknown(path, "event", name, self.events)
            elif op in ("sum", "mean"):
                self.group(path, name)
            elif op == "fitness":
                self.population(path, name)
            elif name == AGE and AGE not in self.kinds and (op == "name" or victim is not None):
                self._read_age(path, victim if op == "victim" else groups[-1] if groups else actor)
            elif op == "victim":
                self._check_victim_trait(path, name, victim)
            else:
                self._check_name(path, name, [*groups, *([] if actor is None else [actor])])
        return formula

    def constant(self, path: str, value: Any, holds: Callable[[float], bool], rule: str) -> Expr:
        """A number or formula of parameters. `rule` says in words what `holds` asks of it."""
        before = self.problems.count
        formula = self._parse(path, value)
        for op in {part.op for part in walk([formula])} & {"there", "everywhere"}:
            self.problems.add(path, f"only parameters can be used here, not {op}(...).")
        for op, name, _ in references(formula):
            self.used.add(name)
            if op != "name" or name == "t" or self.kinds.get(name, "parameter") != "parameter":
                self.problems.add(path, f"only parameters can be used here, not {shown(name)}.")
            elif name not in self.kinds and name != "pi":
                self.problems.unknown(path, "parameter", name, self.parameters)
        if self.problems.count == before:
            self._conditions.append(_Condition(path, formula, holds, rule))
        return formula

    def starting(self, path: str, value: Any) -> Any:
        """A formula of parameters as its value at the start. Anything else is left as it is."""
        if not isinstance(value, str):
            return value
        before = self.problems.count
        formula = self.constant(path, value, lambda _: True, "")
        found = value_of(formula, {"pi": math.pi, **self.parameters})
        if found is not None and not math.isfinite(found):
            self.problems.add(path, f"{shown(value)} comes to {found}. Make it a finite number.")
        return found if found is not None and self.problems.count == before else 1.0

    def check_constants(self, interventions: Sequence[Intervention]) -> None:
        """At the start, and after each intervention that changes a parameter."""
        values = {"pi": math.pi, **self.parameters}
        by_site = self.space.values.keys() if self.space else set()
        for each in (each for each in self._conditions if each.rule):
            for name in {name for _, name, _ in references(each.formula)} & by_site:
                self.problems.add(
                    each.path,
                    f"all sites share this, but an intervention sets {name} at some. Use another.",
                )
        for at, changed in [(0, {}), *revisions(self.parameters, interventions)]:
            values |= changed
            for each in list(self._conditions if changed or not at else ()):
                value = value_of(each.formula, values)
                if value is not None and not each.holds(value):
                    when = f" after the intervention at t = {at:g}" if changed else ""
                    self.problems.add(each.path, f"{each.rule}, not {value:g}{when}.")
                    self._conditions.remove(each)

    def check_circles(self, table: str, formulas: Mapping[str, Expr]) -> None:
        """It has no cycle, and no chain too long to follow."""
        needs = {
            name: [used for op, used, _ in references(formula) if op == "name"]
            for name, formula in formulas.items()
        }
        while self.problems.count < limits.PROBLEMS_LISTED:
            try:
                order = list(graphlib.TopologicalSorter(needs).static_order())
            except graphlib.CycleError as error:
                cycle = error.args[1][::-1]
            else:
                self._check_depth(table, order, needs)
                return
            chain = " -> ".join(cycle if len(cycle) < 12 else [*cycle[:10], "...", cycle[-1]])
            self.problems.add(
                f"{table}.{cycle[0]}",
                f"it depends on itself, in the cycle {chain}. Define one of these without it.",
            )
            del needs[cycle[0]]

    def _check_depth(self, table: str, order: list[str], needs: Mapping[str, list[str]]) -> None:
        depths = dict.fromkeys(order, 0)
        for name in filter(needs.__contains__, order):
            depths[name] = 1 + max((depths[used] for used in needs[name]), default=0)
            if depths[name] > limits.ENVIRONMENT_DEPTH:
                self.problems.add(
                    f"{table}.{name}",
                    "formulas build on one another more levels deep than the limit of "
                    f"{limits.ENVIRONMENT_DEPTH}. Merge some of them.",
                )
                return

    def _parse(self, path: str, value: Any, draws: bool = False) -> Expr:
        if is_number(value):
            return const(value)
        if not isinstance(value, str):
            self.problems.add(path, f"expected a finite number or a formula, not {shown(value)}.")
            return ZERO
        try:
            formula = parse(value)
            references(formula)
        except InputError as error:
            self.problems.add(path, str(error))
            return ZERO
        if DRAW in formula.kinds and not draws:
            self.problems.add(
                path,
                "uniform() and normal() cannot be drawn here. Read a parameter instead, and let an "
                'intervention draw it: every = 1, set = { noise = "normal(0, 1)" }.',
            )
            return ZERO
        if digits := raised_point(value):
            self.problems.warn(
                path,
                f"{shown(digits)} is read as a product. Write {digits.replace('·', '.')} for a "
                "decimal, or * for a product.",
            )
        return formula

    def _check_reach(self, path: str, formula: Expr, link: bool) -> None:
        """Whether it may read other sites as it does."""
        calls = [part for part in parts_of(formula) if part.op in ("there", "everywhere")]
        if calls and self.space is None:
            self.problems.add(path, f"{calls[0].op}(...) {NEEDS_SPACE}")
        elif not link and any(call.op == "there" for call in calls):
            self.problems.add(
                path,
                "there(...) reads the far end of a link, and there is no link here. Use it in the "
                'rate or offspring of an event with across = "actor", "offspring" or "victim".',
            )
        elif any(part.op == "there" for call in calls for part in walk(call.args)):
            self.problems.add(
                path, "there(...) cannot stand inside there(...) or everywhere(...). Move it out."
            )
        elif any(e.op == "victim" for c in calls if c.op == "everywhere" for e in walk(c.args)):
            self.problems.add(path, "a victim is at one site. Move it out of everywhere(...).")

    def _check_position(self, path: str, name: str) -> None:
        if name != "site" and self.space and self.space.sites and not self.space.shape:
            self.problems.add(
                path, f"only a lattice has {name}. Use site, or give {name} in space.values."
            )

    def _has(self, group: str, trait: str) -> bool:
        # An unknown group has been reported already, so it is given the benefit of the doubt.
        species = self.species_of.get(group, "")
        return not species or trait in self.traits[species]

    def _read_age(self, path: str, group: str | None) -> None:
        if group is None:
            self.problems.add(
                path,
                '"age" is an individual\'s, and none is meant here. Write mean(NAME, age) or '
                "sum(NAME, age), or victim.age for a victim's.",
            )
        else:
            self.ages.setdefault(group, path)

    def _check_victim_trait(self, path: str, name: str, victim: str | None) -> None:
        if victim is None:
            self.problems.add(path, f"victim.{name} can be used only in an event with a victim.")
        elif not self._has(victim, name):
            choices = self.traits[self.species_of[victim]]
            self.problems.unknown(path, f"trait of the victim {shown(victim)}:", name, choices)

    def _check_name(self, path: str, name: str, individuals: list[str]) -> None:
        self.used.add(name)
        kind = self.kinds.get(name)
        if kind is None and self.space and name in BUILT_IN:
            self._check_position(path, name)
        elif kind is None and name.lower() == "optimal":
            self.problems.add(path, 'a best response is a trait\'s whole value: u = "optimal".')
        elif kind is None and name not in ("t", "pi"):
            self.problems.unknown(
                path,
                "name",
                name,
                itertools.chain(self.kinds, ["t", "pi", *[AGE] * bool(individuals)]),
            )
        elif kind == "trait" and not any(self._has(group, name) for group in individuals):
            owner = next(species for species, traits in self.traits.items() if name in traits)
            self.problems.add(
                path,
                f"{shown(name)} is a trait of {owner}, and no such individual is meant here. "
                f"Write mean({owner}, {name}) or sum({owner}, {name}), "
                f"or victim.{name} for a victim's.",
            )
