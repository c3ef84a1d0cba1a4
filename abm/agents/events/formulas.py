"""Expressions as plain Python functions that read a community as it changes.

The source holds operators, numbers and numbered names. Whatever has a name in the scenario is
handed in as an object, so none of the scenario's text becomes code. Arithmetic follows IEEE:
where Python would raise, the result is infinite or NaN.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.agents.events.series import reader
from abm.expressions.graph import LOOKUPS, OPERATIONS, Expr, node, var, walk
from abm.expressions.parser import DRAW

if TYPE_CHECKING:
    from abm.agents.community import Community

Formula = Callable[..., Any]

_LONGEST_INLINE = 300

_TEMPLATES = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1} if {1} else ieee('div', {0}, {1})",
    "pow": "{0} if {1} == 1.0 else {0} * {0} if {1} == 2.0 else power({0}, {1})",
    "min": "{0} if {0} < {1} or {0} != {0} else {1}",
    "max": "{0} if {0} > {1} or {0} != {0} else {1}",
    "neg": "-{0}",
    "exp": "exp({0}) if {0} < 709.0 else ieee('exp', {0})",
    "log": "log({0}) if {0} > 0.0 else ieee('log', {0})",
    "sqrt": "sqrt({0}) if {0} >= 0.0 else nan",
    "sin": "sin({0}) if abs({0}) < inf else nan",
    "cos": "cos({0}) if abs({0}) < inf else nan",
    "tanh": "tanh({0})",
    "abs": "abs({0})",
    "floor": "{0} // 1.0 if abs({0}) < inf else {0}",
    "mod": "ieee('mod', {0}, {1})",
    "random": "ieee('random', {0}, {1}, {2})",
    "gt": "1.0 if {0} > {1} else 0.0",
    "ge": "1.0 if {0} >= {1} else 0.0",
    "eq": "1.0 if {0} == {1} else 0.0",
    "and": "1.0 if {0} and {1} else 0.0",
    "or": "1.0 if {0} or {1} else 0.0",
    "not": "0.0 if {0} else 1.0",
    "if": "{1} if {0} else {2}",
    "weigh": "{0} * {1} if {0} else 0.0",
    "step": "0.5 if abs({0}) <= {1} or not {0} else nan if {0} != {0} else float({0} > 0.0)",
}

_COMPARISON = re.compile(r"\(1\.0 if ([\w.()]+ [>=]=? [\w.()]+) else 0\.0\)")
"""As a number, which an `if` would only turn back into a truth value."""

_READINGS = {
    "input": "{}",
    "moment": "{}.total",
    "lowest": "{}.lowest",
    "highest": "{}.highest",
    "actor": "actor[{}]",
    "victim": "victim[{}]",
    "member": "member[{}]",
    "memory": "memory[{}]",
    DRAW: "draws[{}]",
    "everywhere": "{}()",
    "tally": "state[{}]",
    "link": "float(here is there)",
}

_AT_A_SITE = {
    "state": "{site}.state[{given}]",
    "site": "{given}[{site}.index]",
    "moment": "{given}({site}).total",
    "lowest": "{given}({site}).lowest",
    "highest": "{given}({site}).highest",
    "links": "{given}({site})",
}
_OF_SITES = {*_AT_A_SITE, "everywhere", "tally"} - {"state"}


def _ieee(op: str, *operands: float) -> float:
    with np.errstate(all="ignore"):
        return float(OPERATIONS[op](*operands))


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (ValueError, OverflowError):
        return _ieee("pow", base, exponent)


_LIBRARY = {"ieee": _ieee, "power": _power} | {
    name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "inf", "nan")
}


def formula(community: Community, outputs: Expr | tuple[Expr, ...], *arguments: str) -> Formula:
    """A function of the named kinds of variable, which gives a number or a list of them.

    "actor", "victim" and "member" take a dict of traits. It holds until the parameters change.
    Given a site as "here", it reads that site, and any "there" as the far end of a link.
    """
    bind, needs = _compiled(outputs, arguments)
    return bind(community.state, *[_supply(community, part) for part in needs])


@lru_cache(maxsize=4096)
def _compiled(
    outputs: Expr | tuple[Expr, ...], arguments: tuple[str, ...]
) -> tuple[Callable[..., Formula], list[Expr]]:
    roots = [outputs] if isinstance(outputs, Expr) else outputs
    parts, names, needs = walk(roots), dict[Expr, str](), list[Expr]()
    uses = Counter(roots)
    for part in parts:
        template = _TEMPLATES.get(part.op, "")
        for place, arg in enumerate(part.args):
            uses[arg] += max(template.count(f"{{{place}}}"), 1)
    once, every_call = list[str](), list[str]()
    for part in parts:
        text = _source(part, [names[arg] for arg in part.args], needs, "here" in arguments)
        # What is used once stays in place, so a branch not taken costs nothing.
        inline = uses[part] == 1 and len(text) < _LONGEST_INLINE and not part.uniform
        if inline or text.isidentifier() or part.op == "const":
            names[part] = text if text.isidentifier() else f"({text})"
        else:
            names[part] = f"v{len(names)}"
            (once if part.uniform else every_call).append(f"{names[part]} = {text}")
    result = ", ".join(names[root] for root in roots)
    lines = [
        f"def bind(state, {', '.join(f'given{i}' for i in range(len(needs)))}):",
        *(f"    {line}" for line in once),
        f"    def function({', '.join(arguments)}):",
        *(f"        {line}" for line in every_call),
        f"        return {result if isinstance(outputs, Expr) else f'[{result}]'}",
        "    return function",
    ]
    scope: dict[str, Any] = dict(_LIBRARY)
    exec(compile("\n".join(lines), "<formulas>", "exec"), scope)
    return scope["bind"], needs


def _source(part: Expr, operands: Sequence[str], needs: list[Expr], sited: bool) -> str:
    """One node as Python. If it takes an object from `_supply`, it joins `needs`."""
    if part.op == "if" and (test := _COMPARISON.fullmatch(operands[0])):
        return f"{operands[1]} if {test[1]} else {operands[2]}"
    if part.op in _TEMPLATES:
        return _TEMPLATES[part.op].format(*operands)
    if part.op == "const":
        return repr(part.data)
    if part.op == "pick":
        return f"{operands[0]}[{part.data:d}]"
    if sited and part.op == "var" and part.data[0] in ("far", *_AT_A_SITE):
        site, own = ("there", part.data[1]) if part.data[0] == "far" else ("here", part)
        needs.append(own)
        return _AT_A_SITE[own.data[0]].format(site=site, given=f"given{len(needs) - 1}")
    if part.op == "var" and part.data[0] not in _READINGS:
        kind, key = part.data
        return kind if key is None else f"{kind}[{key:d}]"
    given = f"given{len(needs)}"
    needs.append(part)
    if part.op == "var":
        return _READINGS[part.data[0]].format(given)
    return f"{given}([{', '.join(operands)}]{', here, there' * (sited and part.op == 'each')})"


def _supply(community: Community, part: Expr) -> Any:
    if community.spec.space and (
        part.op == "each" or (part.op == "var" and part.data[0] in _OF_SITES)
    ):
        return community.reader(part)  # type: ignore[attr-defined]
    if part.op == "each":
        return _sum_over_animals(community, *part.data)
    if part.op in LOOKUPS:
        return reader(part.data)
    if part.op == "solve":
        return _equilibrium(part)
    kind, key = part.data
    if kind == "input":
        return community.inputs[part]
    if kind == "memory":
        return part
    if kind == "moment":
        return community.populations[key[0]].moment(key[1], formula(community, key[1], "member"))
    if kind in ("lowest", "highest"):
        return community.populations[key[0]].span(key[1])
    return key


def _sum_over_animals(community: Community, population: int, body: Expr) -> Formula:
    animals, term = (
        community.populations[population].animals,
        formula(community, body, "member", "context"),
    )
    return lambda context: sum([term(animal._values, context) for animal in animals])


def _equilibrium(solve: Expr) -> Formula:
    """Best responses that no formula gives come from the compiled search."""
    from abm.codegen.function import function

    variables = [var("state", index) for index in range(len(solve.args))]
    solution = node("solve", *variables, data=solve.data)
    outputs = [node("pick", solution, data=j) for j in range(len(solve.data.bounds) + 1)]
    search, arguments = function(outputs, variables), np.empty(len(variables))
    evaluate = search.bound(arguments, search.constants({}))

    def equilibrium(context: list[float]) -> list[float]:
        arguments[:] = context
        return evaluate().tolist()

    return equilibrium
