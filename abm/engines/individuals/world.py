"""The memory that the compiled loops share.

Individuals are rows of doubles, reached by address, so that Python can move them to a larger array
in the middle of an event.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.codegen.loops.jit import call
from abm.engines.agenda import FOR_THE_ENGINE, STATE, record

HORIZON, RATE, LITTER, TOTAL, BROKEN, SEVERAL = range(FOR_THE_ENGINE, STATE)
"""This engine's own among the first cells. Ceilings hold until HORIZON, and sum to TOTAL."""

NOBODY = -1
BY_INTERVENTION = -2
"""A cause of death. The others are the numbers of the scenario's events."""


REACTION = record(
    "actor victim into becomes tally cause measure bound scanned_at newborn mover timer",
    flags="dies thinned reads_actor reads_victim",
)
"""Populations and a state, or NOBODY, then two routines of a pair. `measure` gives LITTER and,
if `thinned`, as RATE the total rate if everybody were like them. `bound` gives the most that RATE
can be up to HORIZON. While `scanned_at` is the number of events, every pair is looked at.
`newborn` and `mover` are rows of `World.heritage`. A delayed one has the column of its `timer`."""

GROUP = record(
    "address count capacity width traits first_gene genes clear admit dismiss play "
    "born age first_delay delays due",
    "next_pick later_pick",
    "checked",
)
"""A population's rows, and four routines. `clear`, `admit` and `dismiss` keep its running sums and
ranges. `play` puts all of an individual's traits in `World.played`, and flags an invalid one.
The picks are uniform numbers, drawn early so that their rows can be fetched from memory.

A row has an id, the `genes`, the time of birth in the column `born`, and a timer for each of the
`delays`, whose earliest is in the column `due`. A column that it lacks is 0. `age` is the founders'
recipe or NOBODY, and the delays' recipes begin at `first_delay`."""

GENE = record("trait recipe", "declared low high")
"""A varying trait. `trait` is its place among its species' traits. A drawn one has a `recipe`."""

RECIPE = record("routine draws reaction", "low high")
"""A number that a newcomer needs: a drawn trait, its age, or the delay of a `reaction`. Given so
many uniform `World.draws`, the routine leaves it in RATE. It must be from `low` to `high`."""

RUN = record(
    "survey retune grow events born ended first_life lives life_capacity life_bytes "
    "first_parameter first_memory work misses window_misses scanned scanned_at blind "
    "fault fault_population fault_actor fault_victim refused at_once crowd "
    "passings",
    "next window widest narrowest cap refused_value",
    "timed delayed recording drawn stale",
)
"""The replicate under way. `next` is the time of the next proposal once it is `drawn`, and `born`
the next id. `lives` is the address of the life records, and `first_life` the replicate's place in
them. `grow` is `Storage.callback`. The `fault` is a reaction's number, or NOBODY for a trait.
`refused` is the number, from 1, of a recipe that gave an invalid value. `at_once` counts the
delayed events at this instant, and `crowd` is the most individuals that it has had.
So many of the `events` were only the `passings` of a threshold of age."""

BORN, DIED, TRAITS = 2, 3, 4
PARENT, ID, KILLER = range(3)
POPULATION, CAUSE = 6, 7
"""Places in a life record, read as doubles, as 32-bit integers and as 16-bit integers."""


def life_record(traits: int) -> np.dtype:
    """Record k has the `parent` and `born` of id k, and the rest for the k-th life to end.

    Writing both in order is several times quicker than going back to a record at each death.
    """
    ids = [(name, np.int32) for name in ("parent", "id", "killer")]
    codes = [(name, np.int16) for name in ("population", "cause")]
    return np.dtype([*ids, *codes, ("born", float), ("died", float), ("traits", float, (traits,))])


class World(NamedTuple):
    """`ceilings`, their running totals `levels`, `played`, `row_counts`, `draws` and each gene's
    chance and sd of `mutation` are parts of `cells`. `held` is a copy of the actor's row. A row of
    `heritage` has, for each column of a newcomer, the one of those that it takes, or 0.
    """

    cells: np.ndarray
    constants: np.ndarray
    ceilings: np.ndarray
    levels: np.ndarray
    played: np.ndarray
    row_counts: np.ndarray
    mutation: np.ndarray
    draws: np.ndarray
    held: np.ndarray
    heritage: np.ndarray
    recipes: np.ndarray
    reactions: np.ndarray
    groups: np.ndarray
    genes: np.ndarray
    stream: np.ndarray
    run: np.ndarray
    control: np.ndarray


@jit(inline=True)
def row(group: Any, index: int) -> int:
    return group.address + 8 * group.width * index


@jit(inline=True)
def perform_on(world: World, routine: int, actor: int, victim: int) -> bool:
    return call(routine, (world.cells, world.constants, actor, victim)) != 0
