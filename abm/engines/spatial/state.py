"""The sites of one replicate, and what keeps their totals and averages true."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from abm.codegen.loops.intrinsics import compiled_protocol, jit, signed
from abm.codegen.routines import perform
from abm.engines.agenda import STATE, Agenda, record
from abm.engines.draws.streams import WORDS
from abm.engines.sparse import sums
from abm.engines.spatial.graph import Graph, build_graph
from abm.engines.spatial.program import NONE, VALUE, Program, Tables
from abm.model.resolve import SELF
from abm.model.sites import Space, radius

NOTES = record(
    "marked site refused looping work proposals accepted wasted blind",
    "value candidate",
    "moved afresh",
)
_LOOKOUT = record("blind", "due span")


FAILED, MISSED, HAPPENED, BY_COUNTS = range(4)


class Inhabited(Protocol):
    """What sites do besides counting, if they hold individuals."""

    def follow(self, site: int, column: int) -> None:
        """Bring a population's individuals into line with the count that an action has left."""

    def carry_out(self, channel: int, site: int, far: int) -> int:
        """What became of a jump that was chosen, or BY_COUNTS to leave it to its moves."""

    def expect(self, site: int) -> None:
        """Begin to fetch a site's individuals from memory."""

    def deadline(self) -> float:
        """When the next delay ends."""


compiled_protocol(Inhabited)


class Sites(NamedTuple):
    """`rows` is by site, and `values` has the site values that they start with.

    The first `notes.marked` of `marks` are the sites whose rates may have changed. Anything invalid
    is at `notes.site`. `pending` has what an order has read, by action and site. `dues` is a tree
    of the times at which sites need looking at, and `lookouts` has what `look_ahead` remembers.

    The mean field is `smooth`. There, one row may stand for many `copies` of a site.
    """

    cells: np.ndarray
    stream: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    graph: Graph
    tables: Tables
    agenda: Agenda
    notes: np.ndarray
    marks: np.ndarray
    is_marked: np.ndarray
    pending: np.ndarray
    dues: np.ndarray
    lookouts: np.ndarray
    states: int
    radius: int
    smooth: bool
    copies: float

    def follow(self, site: int, column: int) -> None:
        pass

    def carry_out(self, channel: int, site: int, far: int) -> int:
        return BY_COUNTS

    def expect(self, site: int) -> None:
        pass

    def deadline(self) -> float:
        return np.inf


def new_sites(program: Program, space: Space, both_ways: bool) -> Sites:
    """Of a program that is linked. The space may be one site that stands for all the template's."""
    tables, count, starts = program.tables, space.sites, program.template.starts
    clocks = count if len(tables.local) else 1
    values = np.empty((count, len(program.site_values)))
    for place, each in enumerate(program.site_values):
        values[:, place] = starts[each] if each in starts else space.column(each)
    sites = Sites(
        program.cells.copy(),
        np.zeros(WORDS, np.uint64),
        np.zeros((count, len(program.code.row))),
        values,
        build_graph(space, both_ways or program.reads_links),
        tables._replace(averages=tables.averages.copy()),
        program.local_agenda,
        np.zeros(1, NOTES),
        marks=np.zeros(count, np.uint32),
        is_marked=np.zeros(count, np.bool_),
        pending=np.zeros((max(tables.orders["end"] - tables.orders["first"], default=0), count)),
        dues=np.zeros(2 * clocks),
        lookouts=np.zeros(clocks, _LOOKOUT),
        states=len(program.system.states),
        radius=radius(program.followed),
        smooth=program.inputs[SELF] == 0,
        copies=program.template.space.sites / count,
    )
    sites.graph.show_to(program.code, sites.cells, sites.rows)
    return sites


@jit(inline=True)
def ask(sites: Any, routine: int, site: int, far: int) -> bool:
    return perform(routine, sites.cells, sites.agenda.constants, site, far)


@jit
def empty(sites: Any) -> None:
    """As before anybody has entered."""
    rows, values = sites.rows, sites.values
    for site in range(len(rows)):
        for column in range(rows.shape[1]):
            given = 0 <= column - sites.states < values.shape[1]
            rows[site, column] = values[site, column - sites.states] if given else 0.0
    for node in range(len(sites.dues)):
        sites.dues[node] = np.inf
    for each in sites.lookouts:
        each.span, each.blind = 0.0, 0
    sites.cells[sites.tables.unsettled] = 0
    take_stock(sites)


@jit
def take_stock(sites: Any) -> None:
    """After a change that may have touched any site."""
    for number in range(len(sites.tables.summed)):
        count, column = 0.0, sites.tables.summed[number]
        for site in range(len(sites.rows)):
            count += sites.rows[site, column]
        sites.cells[STATE + number] = count * sites.copies
    average(sites, 0, len(sites.tables.averages))
    mark_all(sites)


@jit(inline=True)
def mark(sites: Any, site: int) -> None:
    notes = sites.notes[0]
    if not sites.is_marked[site]:
        sites.is_marked[site], sites.marks[notes.marked] = True, site
        notes.marked += 1


@jit
def mark_all(sites: Any) -> None:
    for site in range(len(sites.rows)):
        sites.is_marked[site], sites.marks[site] = True, site
    sites.notes[0].marked = len(sites.rows)


@jit
def spread(sites: Any) -> None:
    """Mark the sites that read the marked ones."""
    notes, done = sites.notes[0], 0
    for _ in range(sites.radius if notes.marked < len(sites.rows) else 0):
        first, done = done, notes.marked
        for place in range(first, done):
            _mark_neighbours(sites, sites.graph.leaving, signed(sites.marks[place]))
            _mark_neighbours(sites, sites.graph.reaching, signed(sites.marks[place]))


@jit(inline=True)
def _mark_neighbours(sites: Any, links: Any, site: int) -> None:
    for link in range(links.first[site], links.first[site + 1]):
        mark(sites, signed(links.target[link]))


@jit
def average(sites: Any, first: int, end: int) -> None:
    """Work out these averages from all the sites."""
    for number in range(first, end):
        each = sites.tables.averages[number]
        sums.reset(each)
        for site in range(len(sites.rows)):
            ask(sites, each.code, site, site)
            sums.exchange(each, 0.0, sites.cells[VALUE])
            if each.column != NONE:
                sites.rows[site, each.column] = sites.cells[VALUE]
        sites.cells[each.cell] = sums.value(each) / len(sites.rows)
        sites.notes[0].work += len(sites.rows)


@jit
def keep_averages(sites: Any) -> bool:
    """Follow the marked sites. Gives whether any average has changed."""
    changed = False
    for number in range(sites.tables.kept):
        each = sites.tables.averages[number]
        before = sites.cells[each.cell]
        for place in range(sites.notes[0].marked):
            site = signed(sites.marks[place])
            ask(sites, each.code, site, site)
            sums.exchange(each, sites.rows[site, each.column], sites.cells[VALUE])
            sites.rows[site, each.column] = sites.cells[VALUE]
        sites.cells[each.cell] = sums.value(each) / len(sites.rows)
        if (changed and sites.tables.restless) or not np.isfinite(each.total):
            average(sites, number, number + 1)
        changed |= sites.cells[each.cell] != before
    return changed
