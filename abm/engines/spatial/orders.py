"""Carry out entries and interventions at the sites: the run's orders, and each site's own."""

from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import jit, signed
from abm.codegen.loops.jit import call
from abm.codegen.routines import NO_CODE
from abm.engines.agenda import NOW, STATE
from abm.engines.draws.streams import uniform
from abm.engines.driver import LOOP_BITS, MOST_AT_ONCE, assigned, look_ahead
from abm.engines.spatial.graph import first_above
from abm.engines.spatial.program import CHANGES_RATES, CHOSEN, LEVEL, NONE, SETTLES, VALUE
from abm.engines.spatial.state import ask, keep_averages, mark_all, spread, take_stock
from abm.model.spec import SET, SURVIVE

ONE_BY_ONE = 16
"""Up to so many for each site are scattered singly."""


@jit
def assign(sites: Any, variable: int, value: float) -> bool:
    """What the driver's assignment to one of the run's variables brings about."""
    role, notes = sites.tables.roles[variable], sites.notes[0]
    sites.cells[STATE + variable] = value
    if role == SETTLES:
        return settle(sites)
    if role >= 0 and not _obey(sites, sites.tables.orders[role]):
        return False
    if role >= 0 or role == CHANGES_RATES:
        take_stock(sites)
        notes.afresh, sites.cells[sites.tables.unsettled] = True, 1
    return True


@jit
def _obey(sites: Any, order: Any) -> bool:
    cells, pending, actions = sites.cells, sites.pending, sites.tables.actions
    for site in range(len(sites.rows)):
        ask(sites, order.code, site, site)
        for number in range(order.first, order.end):
            if not _allowed(sites, number, site):
                return False
            each = actions[number]
            pending[number - order.first, site] = cells[each.where if each.scattered else each.cell]
    for number in range(order.first, order.end):
        if actions[number].scattered:
            _scatter(sites, actions[number], pending[number - order.first])
        else:
            for site in range(len(sites.rows)):
                _act(sites, actions[number], site, pending[number - order.first, site])
        for site in range(len(sites.rows)):
            _follow(sites, actions[number], site)
    return True


@jit(inline=True)
def _allowed(sites: Any, number: int, site: int) -> bool:
    action, notes = sites.tables.actions[number], sites.notes[0]
    if action.low <= sites.cells[action.cell] <= action.high:
        return True
    notes.refused, notes.value, notes.site = number + 1, sites.cells[action.cell], site
    return False


@jit
def _act(sites: Any, action: Any, site: int, value: float) -> None:
    rows = sites.rows
    before = rows[site, action.column]
    if action.verb == SURVIVE and not sites.smooth:
        rows[site, action.column] = _binomial(sites, before, value)
    else:
        rows[site, action.column] = assigned(action.verb, before, value, action.least)
    if action.counts:
        sites.cells[STATE + action.column] += (rows[site, action.column] - before) * sites.copies
    if action.replaces != NONE:
        rows[site, action.replaces] = max(rows[site, action.replaces] - value, 0.0)


@jit
def _follow(sites: Any, action: Any, site: int) -> None:
    if action.counts:
        sites.follow(site, action.column)
    if action.replaces != NONE:
        sites.follow(site, action.replaces)


@jit(inline=True)
def _binomial(sites: Any, count: float, chance: float) -> float:
    sites.cells[LEVEL] = chance
    return float(call(sites.agenda.survivors, (sites.stream, sites.cells[LEVEL:], int(count))))


@jit
def _scatter(sites: Any, action: Any, chosen: np.ndarray) -> None:
    """Share a number of individuals among the sites at which `chosen`, soon spoilt, is nonzero."""
    rows, count, places = sites.rows, sites.cells[action.cell], 0
    for site in range(len(rows)):
        if chosen[site]:
            sites.marks[places] = site  # all will be marked anew
            places += 1
            if action.verb == SET:
                rows[site, action.column] = 0
    if sites.smooth:
        _share_out(sites, action, places, count / sites.copies)
        return
    if count < 0:
        _take(sites, places, chosen, action.column, NONE, -count)
    elif action.replaces != NONE:
        count -= _take(sites, places, chosen, action.replaces, action.column, count)
    while count > ONE_BY_ONE * places > 0 and sites.agenda.survivors != NO_CODE:
        share = _binomial(sites, count, 1 / places)
        count, places = count - share, places - 1
        rows[sites.marks[places], action.column] += share
    for _ in range(int(count) if places else 0):
        rows[sites.marks[int(uniform(sites.stream) * places)], action.column] += 1


@jit
def _share_out(sites: Any, action: Any, places: int, amount: float) -> None:
    """What scattering does on average."""
    rows, members = sites.rows, 0.0
    of = action.column if amount < 0 else action.replaces
    for place in range(places if of != NONE else 0):
        members += rows[sites.marks[place], of]
    share, rest = min(abs(amount) / members, 1.0), max(amount - members, 0.0)
    for site in sites.marks[:places]:
        if members > 0:
            leaving = share * rows[site, of]
            rows[site, of] -= leaving
            rows[site, action.column] += leaving * (amount > 0)
        rows[site, action.column] += rest / places


@jit
def _take(sites: Any, places: int, running: np.ndarray, of: int, into: int, count: float) -> float:
    """Members picked evenly leave, for the population `into` if any. Gives how many there were."""
    rows, members = sites.rows, 0.0
    for place in range(places):
        members += rows[sites.marks[place], of]
        running[place] = members
    count, taken, place = min(count, members), 0.0, 0
    while taken < count:
        if count == members:
            leaving = rows[sites.marks[place], of]
        else:  # the last of a site's numbers are of those who have left already
            number = np.floor(uniform(sites.stream) * members)
            place = first_above(running, 0, places - 1, number)
            leaving = 1.0 * (running[place] - number <= rows[sites.marks[place], of])
        rows[sites.marks[place], of] -= leaving
        if into != NONE:
            rows[sites.marks[place], into] += leaving
        taken, place = taken + leaving, place + 1
    return count


@jit
def settle(sites: Any) -> bool:
    """Follow up what has changed at the marked sites, until no local callback is enabled."""
    notes, tables = sites.notes[0], sites.tables
    for rounds in range(MOST_AT_ONCE):
        spread(sites)
        if (keep_averages(sites) and tables.watchful) or (tables.tallying and notes.marked):
            mark_all(sites)
        fired = 0
        for place in range(notes.marked if len(tables.local) else 0):
            disturbing = _attend(sites, signed(sites.marks[place]))
            if disturbing < 0:
                return False
            fired |= disturbing
        notes.moved |= fired != 0
        if not fired or not (sites.radius or tables.kept):
            return True
        if rounds * (notes.marked + 100) > 100 * (MOST_AT_ONCE // 2 + len(sites.rows)):
            break
    notes.looping = fired
    return False


@jit
def _attend(sites: Any, site: int) -> int:
    """Fire a site's callbacks. Gives a bit for each that changed more than memory, or -1."""
    cells, notes, tables, fired = sites.cells, sites.notes[0], sites.tables, 0
    for turn in range(MOST_AT_ONCE):
        ask(sites, tables.trigger, site, site)
        if cells[CHOSEN] == np.inf:
            notes.looping, lookout = 0, sites.lookouts[site]
            lookout.due = cells[VALUE]
            if sites.agenda.looming != NO_CODE:
                look_ahead(cells, sites.agenda, lookout, site)
            set_due(sites.dues, site, lookout.due)
            return fired
        order, bit = tables.local[int(cells[CHOSEN])], 1 << int(cells[CHOSEN]) % LOOP_BITS
        fired |= bit * order.disturbs
        if turn > MOST_AT_ONCE // 2:
            notes.looping, notes.site = notes.looping | bit, site
        ask(sites, order.code, site, site)
        for number in range(order.first, order.end):
            if not _allowed(sites, number, site):
                return -1
            _act(sites, tables.actions[number], site, cells[tables.actions[number].cell])
            _follow(sites, tables.actions[number], site)
        notes.work += 1
    return -1


@jit(inline=True)
def set_due(dues: np.ndarray, site: int, time: float) -> None:
    node = len(dues) // 2 + site
    while node >= 1 and dues[node] != time:
        dues[node] = time
        time, node = min(time, dues[node ^ 1]), node >> 1


@jit(inline=True)
def first_due(sites: Any) -> int:
    """The site whose time is `dues[1]`. The clock moves on to that."""
    sites.cells[NOW] = sites.dues[1]
    return earliest(sites.dues)


@jit(inline=True)
def earliest(dues: np.ndarray) -> int:
    node = 1
    while node < len(dues) // 2:
        node = 2 * node + (dues[2 * node] != dues[1])
    return node - len(dues) // 2
