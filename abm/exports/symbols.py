"""A system's expressions put back into the user's names, as `show` and `export` need them.

A symbol is a `name` node. Definitions give a symbol's formula, in terms of other symbols.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping

from abm.expressions.graph import Expr, make, node, substitute, total, var, walk
from abm.model.resolve import parameter, state
from abm.model.spec import Optimal, Spec
from abm.model.system import System, derived_inputs
from abm.scenario.validation.names import references

Definitions = dict[str, Expr]

_LARGEST_FORMULA = 120
"""In nodes. A larger part gets a name, so that writers of formulas may recurse."""


def symbol(name: str) -> Expr:
    return node("name", data=name)


def variable_names(spec: Spec) -> dict[Expr, str]:
    """The counts, the parameters and the traits that are numbers."""
    names = {state(index): name for index, name in enumerate(spec.names)}
    names |= {parameter(name): name for name in spec.parameters}
    for index, population in enumerate(spec.populations):
        for trait, value in population.traits.items():
            if not isinstance(value, Expr | Optimal):
                names[var("input", (index, trait))] = f"{population.name}.{trait}"
    return names


def quantity_names(spec: Spec, system: System) -> dict[Expr, str]:
    """The derived parts that the scenario has a name for. Of several names, the first is kept."""
    traits = [
        (isinstance(spec.populations[index].traits[trait], Optimal), value, index, trait)
        for (index, trait), value in system.traits.items()
    ]
    named = [(value, f"{spec.populations[i].name}.{t}") for best, value, i, t in traits if best]
    named += [(total(map(state, spec.members(name))), name) for name in spec.species]
    named += [(value, name) for name, value in system.environment.items()]
    named += [(value, f"{spec.populations[i].name}.{t}") for _, value, i, t in traits]
    for group in _fitness_read(spec):
        named.append((system.fitness[spec.members(group)[0]], f"fitness({group})"))
    names: dict[Expr, str] = {}
    for value, name in named:
        if value.args:
            names.setdefault(value, name)
    return names


def _fitness_read(spec: Spec) -> list[str]:
    formulas = [*spec.environment.values()]
    formulas += [each for event in spec.events for each in (event.rate, event.offspring)]
    formulas += [v for p in spec.populations for v in p.traits.values() if isinstance(v, Expr)]
    used = (name for each in formulas for op, name, _ in references(each) if op == "fitness")
    return list(dict.fromkeys(used))


def option_formulas(spec: Spec, leaves: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """Each softness and lag, as the formula of parameters that was given for it."""
    given = derived_inputs(spec)
    return dict(zip(given, substitute(given.values(), leaves), strict=True))


def in_names(
    roots: Iterable[Expr],
    leaves: Mapping[Expr, Expr],
    names: Mapping[Expr, str],
    rebuild: Callable[[Expr, list[Expr]], Expr] | None = None,
) -> tuple[list[Expr], Definitions]:
    """The roots with the leaves replaced and the named parts as symbols, and those parts."""
    roots = list(roots)
    done, definitions = dict(leaves), {}
    for part in walk(roots, lambda e: e not in leaves):
        if part not in done:
            args = [done[arg] for arg in part.args]
            done[part] = rebuild(part, args) if rebuild else make(part.op, *args, data=part.data)
            if part in names and done[part].args:
                definitions[names[part]] = done[part]
                done[part] = symbol(names[part])
    return [done[root] for root in roots], definitions


def abbreviate(
    roots: Iterable[Expr], new_name: Callable[[], str], repeat_up_to: int
) -> tuple[list[Expr], Definitions]:
    """Name the parts that are large, or shared and above `repeat_up_to` nodes.

    Written out in full, a graph with shared parts can be exponentially long. The result is not.
    """
    roots = list(roots)
    order = walk(roots)
    uses = Counter(arg for part in order for arg in part.args) + Counter(roots)
    done: dict[Expr, Expr] = {}
    sizes: dict[Expr, int] = {}
    definitions = {}
    for part in order:
        done[part] = node(part.op, *(done[arg] for arg in part.args), data=part.data)
        sizes[part] = 1 + sum(sizes[arg] for arg in part.args)
        if sizes[part] > (repeat_up_to if uses[part] > 1 else _LARGEST_FORMULA):
            definitions[name := new_name()] = done[part]
            done[part], sizes[part] = symbol(name), 1
    return [done[root] for root in roots], definitions


def symbols_in(roots: Iterable[Expr]) -> list[str]:
    return [part.data for part in walk(roots) if part.op == "name"]


def needed(
    roots: Iterable[Expr], definitions: Definitions, skipped: Container[str] = ()
) -> Definitions:
    """The definitions that the roots rest on, in their own order."""
    found: set[str] = set()
    pending = symbols_in(roots)
    while pending:
        name = pending.pop()
        if name in definitions and name not in found and name not in skipped:
            found.add(name)
            pending += symbols_in([definitions[name]])
    return {name: formula for name, formula in definitions.items() if name in found}
