"""Checking the [species] and [populations] tables."""

from __future__ import annotations

import math
import re
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any

from abm import limits
from abm.expressions.graph import ZERO, Expr
from abm.expressions.parser import DRAW, split_commas, tidy, value_of
from abm.model.sites import Placement
from abm.model.spec import AGE, Amount, Mutation, Optimal, Population, Species
from abm.problems import Problems, is_number, shown
from abm.scenario.validation.lives import check_drawn, check_founders_age
from abm.scenario.validation.names import Names
from abm.scenario.validation.placing import densities_by_site, start_in_space
from abm.scenario.validation.timing import check_time

POPULATION_KEYS = ("species", "density", "count", "enters", "mutant")
_OPTIMAL = re.compile(r"optimal ?(?:\((.*)\))?")
_SLACK = 1e-9
_NOBODY = Amount(0, 0.0)
_EXACT = Context(prec=40)


def declare_groups(names: Names, species: dict[str, Any], populations: dict[str, Any]) -> None:
    """Make the species, their traits and the populations known, before any formula is read."""
    problems = names.problems
    for name, table in species.items():
        path = f"species.{name}"
        names.declare(path, name, "species")
        names.species_of[name], names.members[name] = name, []
        table = problems.table(path, table, ("traits", "shares", "mutation"))
        names.traits[name] = {
            trait: _bounds(names, f"{path}.traits.{trait}", trait, bounds)
            for trait, bounds in problems.table(f"{path}.traits", table.get("traits", {})).items()
        }
    owners = {name: _species_of(names, name, table) for name, table in populations.items()}
    for name, owner in owners.items():
        if owner:
            names.members[owner].append(name)
    for name, owner in owners.items():
        if not owner or name != owner:
            names.declare(f"populations.{name}", name, "population")
            names.species_of.setdefault(name, owner)
            names.members.setdefault(name, [name])
        elif len(names.members[owner]) > 1:
            problems.add(
                f"populations.{name}",
                f"a population can have its species' name only if it is the only one. Rename it, "
                f'as in {name}_resident = {{ species = "{name}", ... }}.',
            )
    for name in species:
        if not names.members[name] and populations and all(owners.values()):
            problems.add(
                f"species.{name}",
                "it has no population. Add one under [populations], or remove it.",
            )


def _bounds(names: Names, path: str, trait: str, bounds: Any) -> tuple[float, float]:
    problems = names.problems
    names.declare(path, trait, "trait")
    if trait in POPULATION_KEYS:
        problems.add(path, f'"{trait}" is a key of every population. Rename the trait.')
    if not isinstance(bounds, list) or len(bounds) != 2 or not all(map(is_number, bounds)):
        commas = isinstance(bounds, list) and len(bounds) > 2
        hint = " Is one of the commas a decimal comma?" if commas else ""
        problems.add(path, f"expected a range of two finite numbers, such as [0, 1].{hint}")
    elif not 0 < float(bounds[1]) - float(bounds[0]) < math.inf:
        problems.add(path, f"the range {bounds} must run from low to high, such as [0, 1].")
    else:
        return float(bounds[0]), float(bounds[1])
    return -math.inf, math.inf


def _species_of(names: Names, name: str, table: Any) -> str:
    path = f"populations.{name}"
    if not isinstance(table, dict):
        names.problems.add(path, f"expected a table such as {{ density = 1 }}, not {shown(table)}.")
        return name if name in names.traits else ""
    species = table.get("species", name)
    if not isinstance(species, str):
        names.problems.add(f"{path}.species", f"expected a name in quotes, not {shown(species)}.")
    elif species.strip() in names.traits:
        return species.strip()
    elif "species" in table:
        names.problems.unknown(f"{path}.species", "species", species, names.traits)
    elif names.traits:
        names.problems.unknown(
            path, 'species: there is no "species" key, and none named', name, names.traits
        )
    else:
        names.problems.add(path, f"unknown species {shown(name)}. Declare it as [species.NAME].")
    return ""


def check_species(names: Names, name: str, table: Any) -> Species:
    problems, path, traits = names.problems, f"species.{name}", names.traits[name]
    table = table if isinstance(table, dict) else {}
    shares = _shares(problems, f"{path}.shares", table.get("shares", []), traits)
    mutation = {}
    for trait, entry in problems.table(f"{path}.mutation", table.get("mutation", {})).items():
        where = f"{path}.mutation.{trait}"
        if trait not in traits:
            problems.unknown(where, "trait", trait, traits)
        elif trait in shares:
            problems.add(where, "shares cannot mutate, as they would no longer sum to 1.")
        entry = problems.table(where, entry, ("chance", "sd"))
        chance, sd = (
            entry[key] if problems.require(where, entry, key, "0.01") else 0
            for key in ("chance", "sd")
        )
        mutation[trait] = Mutation(
            names.constant(f"{where}.chance", chance, lambda x: 0 <= x <= 1, "must be from 0 to 1"),
            names.constant(f"{where}.sd", sd, lambda x: 0 <= x < math.inf, "must be 0 or more"),
        )
    return Species(name, traits, shares, mutation)


def _shares(
    problems: Problems, path: str, shares: Any, traits: dict[str, tuple[float, float]]
) -> tuple[str, ...]:
    before = problems.count
    if not isinstance(shares, list) or not all(isinstance(share, str) for share in shares):
        problems.add(path, 'expected a list of traits, such as ["u1", "u2"].')
        return ()
    if len(shares) == 1 or len(set(shares)) < len(shares):
        problems.add(path, "list two or more traits, each once.")
    for share in shares:
        if share not in traits:
            problems.unknown(path, "trait", share, traits)
        elif -math.inf < traits[share][0] < 0 or 1 < traits[share][1] < math.inf:
            problems.add(path, f"the range of the share {shown(share)} must lie within [0, 1].")
    if shares and problems.count == before:
        least, most = (sum(traits[share][end] for share in shares) for end in (0, 1))
        if not least - 1e-9 <= 1 <= most + 1e-9:
            problems.add(path, "within their ranges, these traits cannot sum to 1. Widen them.")
    return tuple(shares) if problems.count == before else ()


def nearest_count(density: float, size: float) -> int:
    # In decimal, as typed: 0.285 at size 100 is 28.5, which floats make 28.499999999999996.
    exact = _EXACT.multiply(Decimal(repr(density)), Decimal(repr(size)))
    return int(exact.to_integral_value(ROUND_HALF_UP))


def check_amount(names: Names, path: str, value: Any, size: float, least: float = 0) -> Amount:
    """A count or a density, whichever the path ends in. A formula of parameters is rounded."""
    problems, derived, value = names.problems, isinstance(value, str), names.starting(path, value)
    if path.endswith(".count"):
        value = nearest_count(value, 1) if derived and value >= least else value
        count = problems.whole(path, value, least, limits.COUNT - 1) or 0
        if math.isinf(count / size):
            problems.add(path, f"at size {size:g} its density is too large. Raise run.size.")
        return Amount(count, count / size)
    density = problems.number(path, value, least)
    if density is None:
        return _NOBODY
    count = nearest_count(density, size)
    if abs(count) >= limits.COUNT:
        problems.add(
            path,
            f"{density:g} at size {size:g} is more individuals than the limit of "
            f"{limits.COUNT - 1:,}. Lower it or run.size.",
        )
        return _NOBODY
    if density and not count:
        problems.warn(
            path,
            f"{density:g} rounds to nobody at size {size:g}, so only the mean field has it. "
            "Raise run.size or give a count.",
        )
    return Amount(count, density)


def check_population(
    names: Names,
    name: str,
    table: dict[str, Any],
    species: Species | None,
    size: float,
    begins: float,
) -> Population:
    problems, path = names.problems, f"populations.{name}"
    traits: dict[str, float | Expr | Optimal] = {}
    draws: dict[str, Expr] = {}
    age = ZERO
    if species is not None:
        keys = [*POPULATION_KEYS, "replaces", "site", AGE, *species.traits]
        problems.table(path, table, dict.fromkeys(keys))
        if AGE in table and AGE not in species.traits:
            age = check_founders_age(names, f"{path}.{AGE}", table[AGE])
        before = problems.count
        for trait, (low, high) in species.traits.items():
            if trait in table:
                traits[trait] = _trait(names, f"{path}.{trait}", table[trait], name, low, high)
                if isinstance(formula := traits[trait], Expr) and DRAW in formula.kinds:
                    draws[trait] = formula
                    traits[trait] = _drawn(names, f"{path}.{trait}", formula, species, trait)
            else:
                problems.add(
                    path,
                    f"the trait {shown(trait)} is missing. "
                    'Give it a number, a formula or "optimal".',
                )
        if species.shares and problems.count == before:
            _check_shares(problems, path, {share: traits[share] for share in species.shares})
    given: Amount | Placement = _NOBODY
    key = "count" if "count" in table else "density"
    if "count" in table and "density" in table:
        problems.add(path, 'it has both "count" and "density". Keep one.')
    elif names.space and isinstance(table.get("density"), str):
        given = densities_by_site(names, f"{path}.density", table["density"], size)
    elif problems.require(path, table, key, "0.5, or give a count"):
        given = check_amount(names, f"{path}.{key}", table[key], size)
    own = {k: v for k, v in table.items() if not (species and k in species.traits)}
    start, placement = start_in_space(names, path, own, given)
    replaces = None
    if "replaces" in table and not (species and "replaces" in species.traits):
        replaces = names.population(f"{path}.replaces", table["replaces"]) or None
        if replaces == name:
            problems.add(f"{path}.replaces", "it cannot replace itself. Name another population.")
    return Population(
        replaces=replaces,
        placement=placement,
        name=name,
        species=species.name if species else "",
        start=start,
        traits=traits,
        enters=check_time(names, f"{path}.enters", table.get("enters", begins), begins),
        age=age,
        draws=draws,
        mutant=problems.flag(f"{path}.mutant", table.get("mutant", False)),
    )


def _trait(
    names: Names, path: str, value: Any, population: str, low: float, high: float
) -> float | Expr | Optimal:
    if isinstance(value, str) and (optimal := _OPTIMAL.fullmatch(tidy(value))):
        return _optimal(names, path, optimal[1] or "")
    before = names.problems.count
    formula = names.formula(path, value, actor=population, draws=True)
    number = float(value) if is_number(value) else value_of(formula, {})
    # A rule that reads parameters alone is judged now too, and not when the run has begun.
    start = number if number is not None else value_of(formula, names.parameters)
    slack = 0 if number is not None else _SLACK * max(1, abs(low), abs(high))
    if (
        names.problems.count == before
        and start is not None
        and not low - slack <= start <= high + slack
    ):
        names.problems.add(path, f"{start} is outside the trait's range, [{low:g}, {high:g}].")
    return formula if number is None else number


def _drawn(names: Names, path: str, formula: Expr, species: Species, trait: str) -> float:
    if trait in species.shares:
        names.problems.add(
            path,
            "shares cannot be drawn, as they would no longer sum to 1. Draw another trait, and "
            "write the shares as rules of it.",
        )
    ends = "{:g}, {:g}".format(*species.traits[trait])
    rule = f"the trait must be within its range, [{ends}]"
    return check_drawn(names, path, formula, species.traits[trait], rule, f"clip(..., {ends})")


def _optimal(names: Names, path: str, options: str) -> Optimal:
    found: dict[str, Expr] = {}
    for option in split_commas(options) if options.strip() else []:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not equals or key in found:
            names.problems.add(
                path,
                "name each option once, and write decimals with a point: "
                '"optimal(softness=0.1)" or "optimal(lag=1)".',
            )
        elif key not in ("softness", "lag"):
            names.problems.unknown(path, "option", key, ("softness", "lag"))
        else:
            rule = f"{key} must be above 0"
            found[key] = names.constant(path, text, lambda x: 0 < x < math.inf, rule)
    return Optimal(**found)


def _check_shares(problems: Problems, path: str, shares: dict[str, float | Expr | Optimal]) -> None:
    values, listed = list(shares.values()), ", ".join(shares)
    numbers = [value for value in values if isinstance(value, float)]
    if any(isinstance(value, Optimal) for value in values):
        if len(set(values)) > 1:
            problems.add(
                path,
                f"the shares {listed} are chosen together. "
                'Make all of them "optimal", with the same options, or none.',
            )
    elif sum(numbers) > 1 + 1e-9 or (numbers == values and sum(numbers) < 1 - 1e-9):
        problems.add(
            path,
            f"the shares {listed} sum to {sum(numbers):.10g}, not 1. "
            'Change one of them; a third can be written "1/3".',
        )
