"""Midpoint steps along the equation's characteristics, as compiled loops.

Whoever is born or joins a stage during one step is one cohort, spread evenly over that step, as in
de Roos's (1988) escalator boxcar train. A cohort's mass is its density were no delay ever to end,
and the share of it that has reached each end is known from the time alone.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from abm.codegen.intrinsics import jit
from abm.codegen.jit import call, entry
from abm.engines.agenda import NOW, STATE, record
from abm.engines.individuals.world import LITTER, NOBODY, RATE

VALID, INVALID_TRAIT, UNBOUNDED, TOO_LONG = -1, -2, -3, -4
"""Why a march stopped, if not at an invalid rate in the reaction of that number."""

PRESENT, MIDDLE, ASIDE = range(3)
"""The rows of `Train.masses`. A step to a sampling time leaves the present as it is."""

LARGEST = 1e140
_NEGLIGIBLE, _OVERSHOOT, _INSIDE = 1e-16, 1e-6, 1e-9
_ROW_BYTES = 16

GROUP = record(
    "slot oldest first_row rows row_count first_delay delays play first_trait traits",
    "hazard arrivals",
    "structured aged diverted",
)
"""A population. If `structured` it has a slot for each cohort, those from `oldest` being in use.
If `aged`, formulas see it as `rows`, whose number is also in the cell `row_count`.
Newcomers to one that is `diverted` are only noted, in `Train.births`, but for those who come
at the rate `arrivals`."""

DELAY = record("reaction", "least most", "leaves")
"""It lasts from `least` to `most`, with the distribution function in its row of `Train.chances`."""

CLOCK = record("cohort work most_work", "time instant fastest")
"""`cohort` is the next to be filled. A step no longer than `instant` makes one of no width."""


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


@entry
def march(train: Train, mesh: np.ndarray, times: np.ndarray, samples: np.ndarray) -> int:
    """Step to each time of the mesh. A sample has the state, each trait's mean and the measures."""
    clock, sample, place = train.clock[0], 0, 0
    while place < len(mesh) or sample < len(times):
        sampling = sample < len(times) and (place == len(mesh) or times[sample] < mesh[place])
        start, end = clock.time, max(times[sample] if sampling else mesh[place], clock.time)
        target = ASIDE if sampling and end > start else PRESENT
        fault = _step(train, start, end, target) if end > start else VALID
        if sampling:
            _gather(train, target, end, end, end)
            if fault == VALID and not _observe(train, samples[sample]):
                fault = INVALID_TRAIT
            sample += 1
        else:
            clock.time, clock.cohort, place = end, clock.cohort + (end > start), place + 1
            _retire(train)
        for population in range(len(train.groups)):
            if not train.cells[STATE + population] < LARGEST:
                return UNBOUNDED
        if fault != VALID or clock.work > clock.most_work:
            return TOO_LONG if fault == VALID else fault
    return VALID


@jit
def _step(train: Train, start: float, end: float, target: int) -> int:
    clock, middle, fault = train.clock[0], (start + end) / 2, VALID
    new, sudden = clock.cohort, end - start <= clock.instant
    train.width[new] = 0 if sudden else end - start
    train.born[new], train.spread[new] = (start + middle) / 2, 0
    for population in range(len(train.groups)):
        group = train.groups[population]
        if group.structured:
            train.joined[group.slot + new] = end if sudden else middle
    for source in (PRESENT, MIDDLE):
        first = source == PRESENT
        until = middle if first else end
        _gather(train, source, start, until, start if first else middle)
        found = _flow(train, source, start, until)
        fault = fault if found == VALID else found
        _move(train, source, until - start, MIDDLE if first else target)
    train.born[new], train.spread[new] = middle, train.width[new]
    return fault


@jit(inline=True)
def _cohorts(train: Train, group: Any) -> tuple[int, int]:
    return (group.oldest, train.clock[0].cohort + 1) if group.structured else (0, 1)


@jit(inline=True)
def _ended(train: Train, number: int, slot: int, cohort: int, time: float) -> float:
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
def _staying(train: Train, group: Any, cohort: int, start: float, end: float, but: int) -> float:
    """The mean share that no delay has taken away, of those that race the delay `but`, if any."""
    slot, share = group.slot + cohort, 1.0
    start = end if cohort == train.clock[0].cohort else start
    for number in range(group.first_delay, group.first_delay + group.delays):
        delay = train.delays[number]
        settled = but != NOBODY and delay.most == delay.least  # fixed delays come in a known order
        settled = settled and train.delays[but].most == train.delays[but].least
        if delay.leaves and number != but and not settled:
            ended = _ended(train, number, slot, cohort, start)
            share *= 1 - (ended + _ended(train, number, slot, cohort, end)) / 2
    return share


@jit
def _gather(train: Train, source: int, start: float, end: float, now: float) -> None:
    """Ready the cells and rows that formulas read, for the step from `start` to `end`."""
    cells, masses, lags = train.cells, train.masses[source], len(train.lag_rates)
    cells[NOW], step = now, end - start if now > start else 0.0
    for population in range(len(train.groups)):
        group, density = train.groups[population], 0.0
        first, last = _cohorts(train, group)
        group.rows = 0
        for cohort in range(first, last):
            slot = group.slot + cohort
            if masses[slot] > 0:
                train.stay[slot] = _staying(train, group, cohort, start, end, NOBODY)
                weight = masses[slot] * train.stay[slot]
                density += weight
                if group.aged and weight > 0:
                    _add_rows(train, group, cohort, weight, step)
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
        row, share = group.first_row + group.rows, up_to - younger
        train.rows[row, 0], train.rows[row, 1] = weight * share, now - min(max(age, least), most)
        train.share[row], train.owns[row] = share, cohort
        group.rows += 1
        younger, least, place = up_to, most * (1 + 2 * _INSIDE), place + 1


@jit(inline=True)
def _below(value: float, one: float, other: float) -> float:
    """The distribution function of the sum of two centred uniform numbers of those widths."""
    narrow, wide = min(one, other), max(one, other)
    left = (wide + narrow) / 2 - abs(value)
    tail = left * left / (2 * narrow * wide) if left < narrow else (left - narrow / 2) / wide
    return 1 - tail if value > 0 else tail


@jit
def _flow(train: Train, source: int, start: float, end: float) -> int:
    """Add up the gains and risks."""
    fault = INVALID_TRAIT if call(train.survey, (train.cells, train.constants, 0, 0)) else VALID
    for population in range(len(train.groups)):
        group = train.groups[population]
        train.gain[group.slot + train.clock[0].cohort * group.structured] += group.arrivals
    for number in range(len(train.reactions)):
        reaction = train.reactions[number]
        if not reaction.timer and not _react(train, reaction, source == MIDDLE):
            fault = number
    for number in range(len(train.delays)):
        if not _end_delay(train, number, source, start, end):
            fault = train.delays[number].reaction
    return fault


@jit(inline=True)
def _measure(train: Train, reaction: Any, actor: int, victim: int) -> bool:
    """Leave the rate and litter for two rows in the cells. False, and 0, if they are invalid."""
    cells, rows = (
        train.cells,
        (train.address + _ROW_BYTES * actor, train.address + _ROW_BYTES * victim),
    )
    call(reaction.measure, (cells, train.constants, rows[0], rows[1]))
    if cells[RATE] == 0 and not reaction.timer:
        cells[LITTER] = 0
    if -_OVERSHOOT <= cells[RATE] < math.inf and -_OVERSHOOT <= cells[LITTER] < math.inf:
        return True
    cells[RATE] = cells[LITTER] = 0
    return False


@jit(inline=True)
def _parties(train: Train, population: int, told_apart: bool) -> tuple[int, int, float]:
    """The first row, how many the rate tells apart, and the whole density. Nobody counts as 1."""
    if population == NOBODY:
        return 0, 1, 1.0
    group, density = train.groups[population], train.cells[STATE + population]
    return group.first_row, group.rows if told_apart else int(density > 0), density


@jit(inline=True)
def _endanger(train: Train, population: int, row: int, told_apart: bool, rate: float) -> None:
    group = train.groups[population]
    if told_apart:
        train.risk[group.slot + train.owns[row]] += rate * train.share[row]
    else:
        group.hazard += rate


@jit(inline="early")
def _react(train: Train, reaction: Any, noted: bool) -> bool:
    first_actor, actors, all_actors = _parties(train, reaction.actor, reaction.reads_actor)
    first_victim, victims, all_victims = _parties(train, reaction.victim, reaction.reads_victim)
    valid = True
    for actor in range(first_actor, first_actor + actors):
        acting = train.rows[actor, 0] if reaction.reads_actor else all_actors
        events = young = 0.0  # per actor
        for victim in range(first_victim, first_victim + victims):
            exposed = train.rows[victim, 0] if reaction.reads_victim else all_victims
            valid &= _measure(train, reaction, actor, victim)
            rate = train.cells[RATE]
            events, young = events + exposed * rate, young + exposed * rate * train.cells[LITTER]
            if reaction.victim != NOBODY:
                _endanger(train, reaction.victim, victim, reaction.reads_victim, acting * rate)
        if reaction.dies or reaction.becomes != NOBODY:
            _endanger(train, reaction.actor, actor, reaction.reads_actor, events)
        _deliver(train, reaction, train.owns[actor], acting * events, acting * young, noted)
    train.clock[0].work += actors * victims
    return valid


@jit(inline="early")
def _end_delay(train: Train, number: int, source: int, start: float, end: float) -> bool:
    delay, valid = train.delays[number], True
    reaction, new = train.reactions[delay.reaction], train.clock[0].cohort
    group, spare = train.groups[reaction.actor], len(train.rows) - 1
    for cohort in range(group.oldest, new + 1):
        slot, mass = group.slot + cohort, train.masses[source, group.slot + cohort]
        if mass <= 0:
            continue
        share = _ended(train, number, slot, cohort, end)
        # The newest cohort has only half of its members by the middle of the step.
        share = 2 * share if cohort == new else share - _ended(train, number, slot, cohort, start)
        if share > 0:
            events = mass * share * _staying(train, group, cohort, start, end, number)
            events, train.rows[spare, 1] = events / (end - start), train.born[cohort]
            valid &= _measure(train, reaction, spare, spare)
            young = events * train.cells[LITTER]
            _deliver(train, reaction, cohort, events, young, source == MIDDLE)
            if reaction.mover:
                there = train.groups[reaction.becomes].slot + cohort
                train.joined[there] = train.joined[slot] + delay.least
    return valid


@jit(inline=True)
def _deliver(
    train: Train, reaction: Any, cohort: int, events: float, young: float, noted: bool
) -> None:
    """Bring in the newborns and the movers. A mover whose age matters stays in its cohort."""
    new = train.clock[0].cohort
    if reaction.tally != NOBODY:
        train.gain[len(train.risk) + reaction.tally - len(train.groups)] += events
    for moving in (False, True):
        target, flow = (reaction.becomes, events) if moving else (reaction.into, young)
        if target == NOBODY:
            continue
        group = train.groups[target]
        if group.diverted and not (moving and train.groups[reaction.actor].diverted):
            train.births[new, target] += flow * noted
        elif moving and reaction.mover:
            train.gain[group.slot + cohort] += flow
            group.oldest = min(group.oldest, cohort)
        else:
            train.gain[group.slot + (new if group.structured else 0)] += flow


@jit
def _move(train: Train, source: int, length: float, target: int) -> None:
    """From the present, at the flows that were found for the `source`."""
    masses, clock = train.masses, train.clock[0]
    for population in range(len(train.groups)):
        group, losses = train.groups[population], 0.0
        first, last = _cohorts(train, group)
        for slot in range(group.slot + first, group.slot + last):
            hazard, gain = group.hazard + train.risk[slot], train.gain[slot]
            losses += hazard * masses[source, slot] * train.stay[slot]
            if hazard * length <= 1:
                mass = masses[PRESENT, slot] + length * (gain - hazard * masses[source, slot])
            else:  # as among the very old, for whom that would be unstable
                left = math.exp(-hazard * length)
                mass = masses[PRESENT, slot] * left + gain / hazard * (1 - left)
            masses[target, slot] = 0.0 if mass < 0 else mass
            train.risk[slot] = train.gain[slot] = 0
        group.hazard, density = 0, train.cells[STATE + population]
        if density > 0 and not group.diverted:
            clock.fastest = max(clock.fastest, losses / density)
    for slot in range(len(train.risk), len(train.gain)):
        rate = train.lag_rates[slot - len(train.risk)] + train.gain[slot]
        masses[target, slot], train.gain[slot] = masses[PRESENT, slot] + length * rate, 0


@jit(inline="early")
def _retire(train: Train) -> None:
    """Drop the oldest cohorts, as far as they have gone."""
    clock = train.clock[0]
    for population in range(len(train.groups)):
        group, least = train.groups[population], _NEGLIGIBLE * train.cells[STATE + population]
        while group.structured and group.oldest < clock.cohort:
            slot = group.slot + group.oldest
            staying = _staying(train, group, group.oldest, clock.time, clock.time, NOBODY)
            if train.masses[PRESENT, slot] * staying > least:
                break
            for row in range(len(train.masses)):
                train.masses[row, slot] = 0
            group.oldest += 1


@jit(inline="early")
def _observe(train: Train, sample: np.ndarray) -> bool:
    """False if a trait is invalid."""
    cells, states = train.cells, len(train.groups) + len(train.lag_rates)
    valid = not call(train.survey, (cells, train.constants, 0, 0))
    call(train.measure, (cells, train.constants, 0, 0))
    for place in range(len(train.measured)):
        sample[states + len(train.played) + place] = train.measured[place]
    for place in range(states):
        sample[place] = cells[STATE + place]
    for population in range(len(train.groups)):
        group = train.groups[population]
        first, count, density = _parties(train, population, group.aged)
        for row in range(first, first + count * (group.traits > 0)):
            valid &= not call(
                group.play, (cells, train.constants, train.address + _ROW_BYTES * row, 0)
            )
            share = train.rows[row, 0] / density if group.aged else 1.0
            for trait in range(group.first_trait, group.first_trait + group.traits):
                so_far = sample[states + trait] if row > first else 0.0
                sample[states + trait] = so_far + share * train.played[trait]
    return valid
