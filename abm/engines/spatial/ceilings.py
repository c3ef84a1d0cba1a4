"""Keep a ceiling on each item's rate.

The time and the averages are read at every site, so a ceiling holds for a range of each. To renew a
range is to visit all the items. It therefore widens if it lasts for fewer proposals than there are
items, and narrows once as many have been wasted.
"""

from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import jit, signed
from abm.engines.agenda import NOW
from abm.engines.sparse.groups import clear, set_rate, total
from abm.engines.spatial.graph import weight_of
from abm.engines.spatial.program import CEILING, NONE, VALUE
from abm.engines.spatial.state import ask, mark_all
from abm.model.channels import MOST_BLIND_WINDOWS, NARROWEST_WINDOW, WINDOWS_PER_RUN

_FIRST_REACH, _PINNED, _PATIENCE = 0.125, 2.0**-20, 64
_FINE, _UNBOUNDED, _INVALID = 0, 1, 2


@jit
def start_afresh(engine: Any) -> None:
    """Nothing is left of what came before, so a replicate is the same in any company."""
    sites, notes = engine.sites, engine.sites.notes[0]
    clear(engine.groups)
    notes.afresh, notes.blind, notes.candidate = False, 0, np.nan
    for each in engine.jumps.ranges:
        sites.cells[each.low] = 0
        window = (sites.agenda.until - sites.agenda.start) / WINDOWS_PER_RUN
        reach = window if each.cell == NOW else _FIRST_REACH * abs(sites.cells[each.cell])
        _renew(sites, each, reach)


@jit
def _renew(sites: Any, each: Any, reach: float) -> None:
    cells, notes, value = sites.cells, sites.notes[0], sites.cells[each.cell]
    each.centre, each.reach, each.renewed = value, reach, notes.proposals
    notes.accepted = notes.wasted = 0
    if each.cell == NOW:
        cells[each.low], cells[each.high] = value, value + max(reach, abs(value) * 2.0**-51)
    else:
        never_negative = value >= 0 and cells[each.low] >= 0
        cells[each.low] = max(value - reach, 0.0) if never_negative else value - reach
        cells[each.high] = value + reach
    mark_all(sites)


@jit
def follow_ranges(engine: Any) -> None:
    """Renew those that have been left."""
    sites, items = engine.sites, len(engine.groups.order)
    for each in engine.jumps.ranges:
        value, low, high = sites.cells[each.cell], sites.cells[each.low], sites.cells[each.high]
        if not low <= value <= high or (each.cell == NOW and value == high):
            reach = each.reach
            if sites.notes[0].proposals - each.renewed < items + _PATIENCE:
                reach = 2 * max(abs(value - each.centre), reach)
            _renew(sites, each, reach if np.isfinite(reach) else 0.0)


@jit
def narrow(engine: Any) -> bool:
    """False if no range can be narrower."""
    sites, possible = engine.sites, False
    sites.notes[0].accepted = sites.notes[0].wasted = 0
    for each in engine.jumps.ranges:
        value, reach = abs(sites.cells[each.cell]), each.reach / 4
        if each.cell == NOW:
            reach = max(reach, (sites.agenda.until - sites.agenda.start) * NARROWEST_WINDOW)
        elif not reach > _PINNED * value > 0:
            reach = 0.0
        if reach < each.reach:
            _renew(sites, each, reach)
            possible = True
    return possible


@jit(inline=True)
def wasteful(engine: Any) -> bool:
    notes = engine.sites.notes[0]
    return notes.wasted > notes.accepted + 2 * len(engine.groups.order) + _PATIENCE


@jit
def refresh(engine: Any) -> bool:
    """Give the marked sites and their links new ceilings. False if a rate is invalid."""
    sites, notes = engine.sites, engine.sites.notes[0]
    while True:
        outcome = _FINE
        for place in range(notes.marked):
            outcome = max(outcome, _refresh_around(engine, signed(sites.marks[place])))
            if outcome == _INVALID:
                return False
        notes.work += notes.marked
        if (outcome == _FINE and total(engine.groups) < np.inf) or not narrow(engine):
            break
    for place in range(notes.marked):
        sites.is_marked[sites.marks[place]] = False
    if notes.marked == len(sites.rows):
        notes.blind = notes.blind + 1 if outcome == _UNBOUNDED and engine.jumps.timed else 0
    notes.marked = 0
    return notes.blind < MOST_BLIND_WINDOWS and total(engine.groups) < np.inf


@jit(inline=True)
def _refresh_around(engine: Any, site: int) -> int:
    sites, graph = engine.sites, engine.sites.graph
    outcome = _seat(engine, site, site, NONE, 1.0)
    if len(engine.jumps.kinds) == 1 or outcome == _INVALID:
        return outcome
    first, leaving = graph.leaving.first[site], graph.leaving.first[site + 1]
    offset = graph.reaching.first[site] - leaving
    for link in range(first, graph.reaching.first[site + 1] - offset):
        if link >= leaving:
            if sites.is_marked[graph.reaching.target[link + offset]]:
                continue
            link = signed(graph.numbers[link + offset])
        source, far = signed(graph.source[link]), signed(graph.leaving.target[link])
        weight = weight_of(graph, link)
        if weight > 0:
            outcome = max(outcome, _seat(engine, len(sites.rows) + link, source, far, weight))
        if outcome == _INVALID:
            break
        sites.notes[0].work += 1
    return outcome


@jit(inline=True)
def _seat(engine: Any, item: int, site: int, far: int, weight: float) -> int:
    """Where nothing bounds the rate, it stands in for its ceiling."""
    sites = engine.sites
    if ask(sites, engine.jumps.kinds[int(far != NONE)].ceiling, site, far):
        sites.notes[0].site = site
        return _INVALID
    bounded = weight * sites.cells[CEILING] < np.inf
    set_rate(engine.groups, item, weight * sites.cells[CEILING if bounded else VALUE])
    return _FINE if bounded else _UNBOUNDED


@jit(inline=True)
def refresh_alone(engine: Any, site: int) -> bool:
    """For a site that nothing else reads. False if that is not enough."""
    return _seat(engine, site, site, NONE, 1.0) == _FINE
