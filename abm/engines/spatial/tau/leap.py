"""One leap at all sites, by the two-stage trapezoidal scheme of Hu, Li and Min (2011)."""

from typing import Any

import numpy as np

from abm.codegen.loops.intrinsics import jit, signed
from abm.codegen.routines import NO_CODE, perform
from abm.engines.agenda import NOW
from abm.engines.spatial.graph import weight_of
from abm.engines.spatial.state import average, take_stock
from abm.engines.tau.poisson import poisson
from abm.model.channels import ROUNDING

CHANGE, TURNOVER, DRIFT, EARLIER_DRIFT = range(4)
"""What `flows` has for each site and state."""


@jit
def survey(engine: Any, length: float, second: bool) -> float:
    """Fill in the flows, with the CHANGE that a stage of this length draws.

    Gives the total rate of the channels that leap, or NaN if one is invalid.
    """
    sites, table, links = engine.exact.sites, engine.table, engine.exact.sites.graph.leaving
    for site in range(len(sites.rows)):
        for column in range(sites.states):
            flow = engine.flows[site, column]
            flow[EARLIER_DRIFT] = flow[DRIFT]
            flow[CHANGE] = flow[TURNOVER] = flow[DRIFT] = 0
    whole = engine.plan[0].least = 0.0
    for site in range(len(sites.rows)):
        _read(engine, table.at_site, site, site, second)
        for number in range(table.own):
            if not table.channels[number].across:
                whole += _flow(engine, number, site, site, 1.0, length, second)
        for link in range(links.first[site], links.first[site + 1]):
            far, weight = signed(links.target[link]), weight_of(sites.graph, link)
            if table.on_link != NO_CODE:
                _read(engine, table.on_link, site, far, second)
            for number in range(len(table.channels) if weight else 0):
                if table.channels[number].across:
                    whole += _flow(engine, number, site, far, weight, length, second)
    return whole if engine.plan[0].least >= -ROUNDING * (1 + whole) else np.nan


@jit(inline=True)
def _read(engine: Any, routine: int, site: int, far: int, second: bool) -> None:
    constants = engine.exact.sites.agenda.constants
    perform(routine, engine.cells, constants, site, far)
    if second:
        perform(routine, engine.earlier_cells, constants, site, far)


@jit
def _flow(
    engine: Any, number: int, site: int, far: int, weight: float, length: float, second: bool
) -> float:
    """Of one channel at one site, or along one link. It never takes more than there are."""
    cells, sites, channel = engine.cells, engine.exact.sites, engine.table.channels[number]
    moves, flows = engine.table.moves, engine.flows
    rate = weight * cells[channel.cell]
    if rate <= 0:
        engine.plan[0].least = min(engine.plan[0].least, rate)
        return 0.0
    earlier = weight * engine.earlier_cells[channel.cell] if second else rate
    valid = rate < np.inf and earlier < np.inf
    events = poisson(engine.stream, (2 * rate - earlier) * length) if valid else 0.0
    for k in range(channel.first, channel.end):
        at, column, amount = far if moves[k].far else site, moves[k].column, cells[moves[k].cell]
        valid &= not np.isnan(amount)
        if amount < 0 and moves[k].whole:
            left = sites.rows[at, column] + flows[at, column, CHANGE]
            events = min(events, left if amount == -1 else np.floor(left / -amount))
    if not valid:
        return np.nan
    for k in range(channel.first, channel.end):
        at, column, amount = far if moves[k].far else site, moves[k].column, cells[moves[k].cell]
        flows[at, column, DRIFT] += rate * amount
        if not moves[k].whole:  # a trait that lags, whose noise is slight
            before = earlier * engine.earlier_cells[moves[k].cell] if second else rate * amount
            flows[at, column, CHANGE] += (2 * rate * amount - before) * length
            continue
        flows[at, column, CHANGE] += events * amount
        if amount <= 0 or not moves[k].far:
            flows[at, column, TURNOVER] += rate * max(abs(amount), 1.0)
    engine.plan[0].events += events
    return rate


@jit
def leap(engine: Any, start: float, length: float) -> None:
    """It leaves the clock as it was, and notes how fast the first stage's disturbance fades."""
    sites, cells, flows = engine.exact.sites, engine.cells, engine.flows
    rows, now, cells[NOW] = sites.rows, cells[NOW], start
    for cell in range(len(cells)):
        if cell != engine.address:
            engine.earlier_cells[cell] = cells[cell]
    survey(engine, length / 2, False)
    for site in range(len(rows)):
        for column in range(rows.shape[1]):
            engine.earlier_rows[site, column] = rows[site, column]
    _apply(rows, flows)
    cells[NOW] = start + length / 2
    average(sites, 0, sites.tables.kept)
    survey(engine, length / 2, True)
    disturbance = response = 0.0
    for site in range(len(rows)):
        for population in range(sites.tables.populations):
            if rows[site, engine.table.many + population]:
                count, flow = engine.earlier_rows[site, population], flows[site, population]
                disturbance += (rows[site, population] - count) ** 2 / (count + 1)
                response += (flow[DRIFT] - flow[EARLIER_DRIFT]) ** 2 / (count + 1)
    engine.plan[0].relaxation = np.sqrt(response / disturbance) if disturbance else 0.0
    _apply(rows, flows)
    cells[NOW] = now
    take_stock(sites)


@jit
def _apply(rows: np.ndarray, flows: np.ndarray) -> None:
    for site in range(len(rows)):
        for column in range(flows.shape[1]):
            rows[site, column] += flows[site, column, CHANGE]
