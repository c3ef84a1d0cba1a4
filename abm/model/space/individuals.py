"""What formulas in space may read where individuals are followed, and at which site they sum."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

from abm.errors import InputError
from abm.expressions.graph import Expr, make, walk
from abm.model.sites import FAR_SITE, OWN_SITE, inside, nested
from abm.model.spec import Spec
from abm.model.system import System

_NOBODYS = OWN_SITE | FAR_SITE | {"everywhere", "input", "memory", "tally", "time"}


def located(root: Expr, far_context: Sequence[bool] = ()) -> Expr:
    """With ~population in place of the population of each `each` that sums at a link's far end.

    Until then its last argument, the count, says so. Bounds would lose that.
    """

    def is_far(part: Expr) -> bool:
        kind, key = part.data if part.op == "var" else ("", 0)
        return kind == "far" or (kind == "context" and far_context[key])

    done: dict[Expr, Expr] = {}
    for part in walk([root]):
        args, data = [done[each] for each in part.args], part.data
        if part.op == "each":
            afar = [*map(is_far, args)]
            data = ~data[0] if afar[-1] else data[0], located(data[1], afar)
        same = data == part.data and args == [*part.args]
        done[part] = part if same else make(part.op, *args, data=data)
    return done[root]


def require_shared_sums(spec: Spec, followed: Iterable[Expr], sampled: Iterable[Expr] = ()) -> None:
    """A sum over sites or links is kept once for everybody, and changes only at events.

    Those that are only `sampled` now and then may read the time.
    """
    followed, problem = [*followed], ""
    sums = [each for each in nested([*followed, *sampled]) if each.data[0] != "far"]
    kept = set(nested(followed))
    if any("partner" in each.kinds for each in followed):
        problem = "takes the traits of those across a link"
    for each in sums:
        term = inside(each)
        if not term.kinds <= _NOBODYS:
            problem = "differs from one individual to the next"
        elif each.data[0] == "links" and any(part.op == "each" for part in walk([term])):
            problem = "goes through all the individuals at each link"
        elif each in kept and "time" in term.kinds:
            problem = "changes with time or age alone"
        elif each in kept and each.data[0] == "links" and "everywhere" in term.kinds:
            problem = "reads an average over sites at each link"
    if problem:
        raise InputError(
            f"{spec.locate('space')}: with individuals, everywhere(...), a condition on all the "
            f"sites, or fitness(...) over links cannot be a sum that {problem}. Take that part "
            "out of the sum, or write the formula for one site."
        )


@lru_cache(maxsize=32)
def located_system(system: System) -> System:
    """With its reactions `located`."""
    reactions = (
        replace(each, intensity=located(each.intensity), offspring=located(each.offspring))
        for each in system.reactions
    )
    return replace(system, reactions=tuple(reactions))
