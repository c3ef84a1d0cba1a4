"""The individuals at each site, as a block of rows for each population.

What the engine without space does to a population's rows serves here too: `visit` points the
population's group at one site's block, and `close` notes what has become of it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import doubles, jit, prefetch, signed
from abm.codegen.loops.jit import call
from abm.codegen.routines import NO_ROW
from abm.engines.agenda import STATE, record
from abm.engines.individuals.living import recount, resize
from abm.engines.individuals.storage import Storage, lengthen
from abm.engines.individuals.world import (
    BY_INTERVENTION,
    NOBODY,
    World,
    life_record,
    perform_on,
)
from abm.engines.spatial.agents.plan import ADDRESS, CAPACITY, COUNT
from abm.engines.spatial.orders import set_due
from abm.errors import SimulationError

BOOKS = record("blocks scanning here next end noted", "total", "failed")
"""`blocks` is the first of the blocks' columns in a site's row, and `scanning` is the column after
them, followed by the misses in a row. `here` is the cell HERE. Memory from `next` to `end` is
unused. `total` is the visited population's, and `noted` the life records that have their site."""

SIZES, _SMALLEST = 64, 2
"""A block holds 2^size rows."""

_LEAST_BYTES = 2**16
_MOST_FETCHED = 4


class Room(Storage):
    """Also gives stretches of memory, asked for as NOBODY's rows. They never move."""

    def __init__(self, world: World, books: np.ndarray) -> None:
        super().__init__(world, np.zeros(0))
        self._books, self._stretches = books, list[np.ndarray]()
        self.lives = np.empty(0, life_record(len(world.played) + 1))
        self._run["life_bytes"] = self.lives.itemsize

    def _grow(self, population: int, rows: int, lives: int) -> int:
        return super()._grow(0, rows if population == NOBODY else 0, lives)

    def _grow_rows(self, population: int, wanted: int) -> None:
        held, stretch = sum(map(len, self._stretches)), np.empty(0, np.uint8)
        try:
            lengthen(stretch, max(wanted, held // 2, _LEAST_BYTES), spare=0)
        except (MemoryError, ValueError):
            raise SimulationError(
                "the individuals do not fit in memory. Use a smaller size, fewer sites or a lower "
                'run.cap. Where nothing mutates, the methods "exact" and "tau" keep only counts.'
            ) from None
        self._stretches.append(stretch)
        self._books["next"] = stretch.ctypes.data
        self._books["end"] = stretch.ctypes.data + len(stretch)


@jit(inline=True)
def block(sites: Any, site: int, population: int) -> Any:
    place = site * sites.rows.shape[1] + sites.books[0].blocks + 3 * population
    return doubles(signed(sites.rows.ctypes.data) + 8 * place)


@jit(inline=True)
def fetch_early(sites: Any, site: int) -> None:
    """Both ends of each block: the last row takes the place of any that leaves."""
    for population in range(min(len(sites.world.groups), _MOST_FETCHED)):
        own, width = block(sites, site, population), sites.world.groups[population].width
        prefetch(int(own[ADDRESS]))
        prefetch(int(own[ADDRESS] + 8 * width * own[COUNT]))


@jit(inline=True)
def visit(sites: Any, site: int, population: int) -> Any:
    books, group = sites.books[0], sites.world.groups[population]
    own = block(sites, site, population)
    group.address, group.count, group.capacity = (
        int(own[ADDRESS]),
        int(own[COUNT]),
        int(own[CAPACITY]),
    )
    sites.cells[books.here], books.total = site, sites.cells[STATE + population] - own[COUNT]
    return group


@jit(inline=True)
def close(sites: Any, site: int, population: int) -> None:
    group = sites.world.groups[population]
    sites.rows[site, population] = block(sites, site, population)[COUNT] = group.count
    sites.cells[STATE + population] = sites.books[0].total + group.count
    if group.delays:
        due = doubles(group.address)[group.due] if group.count else math.inf
        set_due(sites.alarms, site * len(sites.world.groups) + population, due)


@jit(inline=True)
def reserve(sites: Any, site: int, population: int, more: int) -> bool:
    """Room in the block that is being visited. False if memory has run out."""
    group = sites.world.groups[population]
    return group.count + more <= group.capacity or _enlarge(sites, site, population, more)


@jit
def _enlarge(sites: Any, site: int, population: int, more: int) -> bool:
    books, group, size = sites.books[0], sites.world.groups[population], _SMALLEST
    while 1 << size < group.count + more:
        size += 1
    address, length = sites.spare[population, size], 8 * group.width << size
    if address:
        sites.spare[population, size] = int(doubles(address)[0])
    else:
        if books.next + length > books.end:
            call(sites.world.run[0].grow, (NOBODY, length, 0))
        if books.next + length > books.end:
            books.failed = True
            return False
        address, books.next = books.next, books.next + length
    for place in range(group.count * group.width):
        doubles(address)[place] = doubles(group.address)[place]
    if group.capacity:
        release(sites, site, population)
    else:
        perform_on(sites.world, group.clear, NO_ROW, NO_ROW)
    own = block(sites, site, population)
    group.address, group.capacity = address, 1 << size
    own[ADDRESS], own[CAPACITY] = group.address, group.capacity
    return True


@jit
def release(sites: Any, site: int, population: int) -> None:
    """Spare blocks of one size form a chain, each holding the address of the next."""
    own = block(sites, site, population)
    if own[CAPACITY]:
        address, size = int(own[ADDRESS]), _SMALLEST
        while 1 << size < own[CAPACITY]:
            size += 1
        doubles(address)[0], sites.spare[population, size] = sites.spare[population, size], address


@jit(inline=True)
def note_site(sites: Any, site: int) -> None:
    """For the lives that have ended since this was last done."""
    books, run = sites.books[0], sites.world.run[0]
    while books.noted < run.ended:
        books.noted += 1
        doubles(run.lives + run.life_bytes * (run.first_life + books.noted) - 8)[0] = site


@jit
def match_count(sites: Any, site: int, population: int) -> None:
    """Bring in founders, or remove individuals at random. The total is already right."""
    target, total = int(sites.rows[site, population]), sites.cells[STATE + population]
    group = visit(sites, site, population)
    if target != group.count:
        sites.rows[site, population] = group.count
        if not (
            reserve(sites, site, population, target - group.count)
            and resize(sites.world, population, target, BY_INTERVENTION)
        ):
            sites.books[0].failed, sites.notes[0].site = True, site
        note_site(sites, site)
        close(sites, site, population)
        sites.cells[STATE + population] = total


@jit
def recount_at(sites: Any, site: int) -> None:
    for population in range(len(sites.world.groups)):
        recount(visit(sites, site, population), sites.cells, sites.world.constants)
