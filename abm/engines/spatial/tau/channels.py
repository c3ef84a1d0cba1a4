"""Split a template's jumps into those that leap and those that do not, site by site."""

import math
from typing import NamedTuple

import numpy as np

from abm.engines.agenda import record
from abm.engines.spatial.jumps import Jump, list_jumps
from abm.engines.spatial.program import NONE, Program
from abm.expressions.graph import ONE, ZERO, Expr, make, substitute, var, where
from abm.expressions.intervals import bounds
from abm.model.channels import effect, litter, revisions, total_rate, valid_offspring
from abm.model.space.template import placed
from abm.model.system import Reaction, System

_CHANNEL = record("cell first end", flags="across")
_MOVE = record("column cell far", flags="whole")
_LEEWAY = var("cell", "leeway")


def many(population: int) -> Expr:
    """Whether it counts as large at the site, for the length of one step."""
    return var("many", population)


def _leaps(reaction: Reaction) -> Expr:
    if reaction.actor is None and reaction.victim is None:
        return ONE if reaction.into is None else many(reaction.into)
    actors, victims = (ONE if e is None else many(e) for e in (reaction.actor, reaction.victim))
    return actors * (var("far", victims) if "victim" in reaction.across else victims)


def split(system: System) -> tuple[list[Jump], list[Jump]]:
    """Those that are exact, and those that leap. The latter move counts by whole numbers."""
    width, exact, leaping = len(system.states), list_jumps(system), []
    flags = [*map(_leaps, system.reactions)]
    for each, flag in zip(system.reactions, flags, strict=True):
        (whole, chance), rate = litter(each), where(flag, total_rate(each), 0)
        whole = where(valid_offspring(each), whole, math.nan)
        for share, newborns in ((1 - chance, whole), (chance, whole + 1))[
            : 1 + (chance is not ZERO)
        ]:
            change = effect(placed(each, lambda i: i, lambda i: i + width), newborns)
            leaping.append(Jump(rate * share, change, bool(each.across)))
    owners = {each.index: each.population for each in system.lags}
    for revision in revisions(system):
        owner = owners[next(iter(revision.change))]  # listed, so that its turnover counts this
        flags.append(many(owner))
        leaping.append(Jump(where(many(owner), revision.rate, 0), {**revision.change, owner: ZERO}))
    pairs = zip(exact, flags, strict=True)
    return [each._replace(rate=where(flag, 0, each.rate)) for each, flag in pairs], leaping


class Channels(NamedTuple):
    """`at_site` fills the cells of the first `own` channels and of their moves, and `on_link` those
    of the rest. `many` is the first of the columns of that name.

    `near` flags whether a condition may hold if each total moves by its cell from `leeway` on, and
    each average by the share in the cell after those.
    """

    channels: np.ndarray
    moves: np.ndarray
    own: int
    many: int
    leeway: int
    at_site: int
    on_link: int
    near: int

    def linked(self, addresses: np.ndarray) -> "Channels":
        at_site, on_link, near = addresses[[self.at_site, self.on_link, self.near]].tolist()
        return self._replace(at_site=at_site, on_link=on_link, near=near)


def write_channels(program: Program, jumps: list[Jump]) -> Channels:
    code, system = program.code, program.system
    channels, moves, routines = [], list[tuple[int, ...]](), []
    for of_link in (False, True):
        own = [each for each in jumps if each.reads_far == of_link]
        stores = {var("leap", e): e for each in own for e in (each.rate, *each.change.values())}
        routines.append(code.add(stores) if own else NONE)
        for each in own:
            rate = code.place(var("leap", each.rate))
            channels.append((rate, len(moves), len(moves) + len(each.change), each.across))
            for index, amount in each.change.items():
                beyond, column = divmod(index, len(system.states))
                moves.append(
                    (column, code.place(var("leap", amount)), beyond, column in program.summed)
                )
    counts = program.process.system.states
    totals = {each: var("total", each) for each in counts}
    code.aliases |= {alias: each for each, alias in totals.items()}
    leeway = [var("leeway", each) for each in counts]
    first = code.block([*leeway, _LEEWAY]).start
    rooms = dict(zip(counts, leeway, strict=True))
    rooms |= {each: make("abs", each) * _LEEWAY for each in program.kept}
    ranges = {each: (each - room, each + room) for each, room in rooms.items()}
    # Those who are few never leap, so no leap takes the last of a population.
    ranges |= {e: (make("max", ranges[e][0], make("min", e, 1)), ranges[e][1]) for e in counts}
    ((_, possible),) = bounds([make("not", make("not", program.process.alert))], ranges)
    return Channels(
        np.array(channels, _CHANNEL),
        np.array(moves, _MOVE),
        sum(not each.reads_far for each in jumps),
        code.row[many(0)],
        first,
        routines[0],
        routines[1],
        code.add({}, substitute([possible], totals)[0]),
    )
