"""The cohorts, as the compiled loops hold them and as formulas see them.

Whoever is born or joins a stage during one step is one cohort, spread evenly over that step, as in
de Roos's (1988) escalator boxcar train. A cohort's mass is its density were no delay ever to end,
and the share of it that has reached each end is known from the time alone.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.loops.intrinsics import jit
from abm.engines.agenda import NOW, STATE, record
from abm.engines.individuals.world import NOBODY

VALID, INVALID_TRAIT, UNBOUNDED, TOO_LONG = -1, -2, -3, -4
"""Why a march stopped, if not at an invalid rate in the reaction of that number."""

PRESENT, MIDDLE, ASIDE = range(3)
"""The rows of `Train.masses`. A step to a sampling time leaves the present as it is."""

_INSIDE = 1e-9
ROW_BYTES = 16

GROUP = record(
    "slot oldest first_row rows row_count first_node nodes "
    "first_delay delays play first_trait traits",
    "hazard arrivals",
    "structured aged varied diverted",
)
"""A population. If `structured` it has a slot for each cohort, those from `oldest` being in use.
If `varied` it has one for each of the `nodes` of a trait instead. Then, or if `aged`, formulas see
it as `rows`, whose number is also in the cell `row_count`.
Newcomers to one that is `diverted` are only noted, in `Train.births`, but for those who come
at the rate `arrivals`."""

DELAY = record("reaction", "least most", "leaves")
"""It lasts from `least` to `most`, with the distribution function in its row of `Train.chances`."""

CLOCK = record("cohort work most_work", "time instant fastest noticed")
"""`cohort` is the next to be filled. A step no longer than `instant` makes one of no width.
`fastest` is the greatest loss per head so far, in populations denser than `noticed`."""


class Nodes(NamedTuple):
    """A trait's `values` and the rest as in `trait_grid.flux.Grid`. `bred` holds births at them."""

    values: np.ndarray
    declared: np.ndarray
    reach: np.ndarray
    inheritance: np.ndarray
    bred: np.ndarray


class Train(NamedTuple):
    """By cohort: the mean time at which it was `born`, the `spread` of that, and the `width` of its
    time of joining. By slot: `masses` (followed by lags and tallies), the mean time that it
    `joined`, the share that is to `stay`, and its `gain` and `risk`. By row: `rows` of a density
    and a time of birth, at the `address`, each being a `share` of the cohort that `owns` it.
    Rates jump at the ages `cuts`.
    """

    cells: np.ndarray
    constants: np.ndarray
    survey: int
    measure: int
    lag_rates: np.ndarray
    played: np.ndarray
    measured: np.ndarray
    reactions: np.ndarray
    groups: np.ndarray
    delays: np.ndarray
    chances: np.ndarray
    cuts: np.ndarray
    nodes: Nodes
    clock: np.ndarray
    born: np.ndarray
    spread: np.ndarray
    width: np.ndarray
    masses: np.ndarray
    joined: np.ndarray
    stay: np.ndarray
    gain: np.ndarray
    risk: np.ndarray
    rows: np.ndarray
    address: int
    share: np.ndarray
    owns: np.ndarray
    births: np.ndarray


@jit(inline=True)
def in_use(train: Train, group: Any) -> tuple[int, int]:
    return (group.oldest, train.clock[0].cohort + 1) if group.structured else (0, group.nodes)


@jit(inline=True)
def ended(train: Train, number: int, slot: int, cohort: int, time: float) -> float:
    """The share of a cohort for whom a delay has ended."""
    delay, width = train.delays[number], train.width[cohort]
    beyond = time - train.joined[slot] - delay.least
    if delay.most > delay.least:
        chances = train.chances[number]
        place = min(beyond / (delay.most - delay.least), 1.0) * (len(chances) - 1)
        below = min(int(place), len(chances) - 2) if place > 0 else 0
        between = chances[below] + (place - below) * (chances[below + 1] - chances[below])
        return between if place > 0 else 0.0
    if width == 0:  # it ends in the middle of a step of one instant
        return 1.0 if beyond > -train.clock[0].instant / 3 else 0.0
    return min(max(beyond / width + 0.5, 0.0), 1.0)


@jit(inline=True)
def staying(train: Train, group: Any, cohort: int, start: float, end: float, but: int) -> float:
    """The mean share that no delay has taken away, of those that race the delay `but`, if any."""
    slot, share = group.slot + cohort, 1.0
    start = end if cohort == train.clock[0].cohort else start
    for number in range(group.first_delay, group.first_delay + group.delays):
        delay = train.delays[number]
        settled = but != NOBODY and delay.most == delay.least  # fixed delays come in a known order
        settled = settled and train.delays[but].most == train.delays[but].least
        if delay.leaves and number != but and not settled:
            before = ended(train, number, slot, cohort, start)
            share *= 1 - (before + ended(train, number, slot, cohort, end)) / 2
    return share


@jit
def gather(train: Train, source: int, start: float, end: float, now: float) -> None:
    """Ready the cells and rows that formulas read, for the step from `start` to `end`."""
    cells, masses, lags = train.cells, train.masses[source], len(train.lag_rates)
    cells[NOW], step = now, end - start if now > start else 0.0
    for population in range(len(train.groups)):
        group, density = train.groups[population], 0.0
        first, last = in_use(train, group)
        group.rows = 0
        for cohort in range(first, last):
            slot = group.slot + cohort
            if masses[slot] > 0:
                train.stay[slot] = staying(train, group, cohort, start, end, NOBODY)
                weight = masses[slot] * train.stay[slot]
                density += weight
                if group.aged and weight > 0:
                    _add_rows(train, group, cohort, weight, step)
                elif group.varied:
                    value = train.nodes.values[group.first_node + cohort]
                    _add_row(train, group, cohort, weight, 1.0, value)
        cells[STATE + population], cells[group.row_count] = density, group.rows
        train.clock[0].work += last - first + 4
    for lag in range(lags):
        cells[STATE + len(train.groups) + lag] = masses[len(masses) - lags + lag]


@jit(inline=True)
def _add_rows(train: Train, group: Any, cohort: int, weight: float, step: float) -> None:
    """One for each side of an age at which a rate jumps, if the cohort is passing it."""
    now, spread = train.cells[NOW], train.spread[cohort]
    age, reach = now - train.born[cohort], (spread + step) / 2
    cuts, place, high = train.cuts, 0, len(train.cuts)
    while place < high:
        middle = (place + high) // 2
        place, high = (middle + 1, high) if cuts[middle] <= age - reach else (place, middle)
    younger, least = 0.0, 0.0
    while younger < 1:
        up_to, most = 1.0, math.inf
        passing = place < len(cuts) and cuts[place] < age + reach
        if passing and cohort != train.clock[0].cohort and group.rows < len(train.born):
            up_to, most = _below(cuts[place] - age, spread, step), cuts[place] * (1 - _INSIDE)
        _add_row(train, group, cohort, weight, up_to - younger, now - min(max(age, least), most))
        younger, least, place = up_to, most * (1 + 2 * _INSIDE), place + 1


@jit(inline=True)
def _add_row(
    train: Train, group: Any, cohort: int, weight: float, share: float, value: float
) -> None:
    row = group.first_row + group.rows
    train.rows[row, 0], train.rows[row, 1] = weight * share, value
    train.share[row], train.owns[row] = share, cohort
    group.rows += 1


@jit(inline=True)
def _below(value: float, one: float, other: float) -> float:
    """The distribution function of the sum of two centred uniform numbers of those widths."""
    narrow, wide = min(one, other), max(one, other)
    left = (wide + narrow) / 2 - abs(value)
    tail = left * left / (2 * narrow * wide) if left < narrow else (left - narrow / 2) / wide
    return 1 - tail if value > 0 else tail


@jit(inline=True)
def parties(train: Train, population: int, told_apart: bool) -> tuple[int, int, float]:
    """The first row, how many the rate tells apart, and the whole density. Nobody counts as 1."""
    if population == NOBODY:
        return 0, 1, 1.0
    group, density = train.groups[population], train.cells[STATE + population]
    return group.first_row, group.rows if told_apart else int(density > 0), density
