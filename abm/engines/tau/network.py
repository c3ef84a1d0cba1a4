"""A system in the form that leaps need: fluxes, in which every change of state is linear.

The fluxes are each channel's rate, then the yields: rate times amount, wherever a channel's amount
varies (a litter, or the revision of a lagging trait). Unlike the amounts, they can be averaged over
time or over the sides of a switch. Two flags follow them: something is invalid, and several
equilibria. A point is the driver's cells as far as the variables, and then each switch's mode.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from abm.codegen.emit import IGNORE_NAN
from abm.codegen.fold import ConstantFolder
from abm.codegen.function import Function, function
from abm.engines.agenda import FOR_THE_ENGINE, HEADER, STATE
from abm.engines.ode.switches import Switch, find_switches, held, mode
from abm.expressions.algebra import NotDifferentiableError, derivative
from abm.expressions.graph import ZERO, Expr, combine, make, substitute, total, var, walk, where
from abm.expressions.intervals import bounds
from abm.model.changes.callbacks import When
from abm.model.channels import ROUNDING, effect, failed, revisions, total_rate, valid_offspring
from abm.model.process import Process
from abm.model.resolve import TIME, state
from abm.model.system import Reaction, System

CHANNEL, FLUX, MOVED, FACTOR = range(4)
"""The columns of `Network.moves`."""

GUARD, SIDE, TREND, GRADIENT = range(4)
"""A switch's outputs: its guard, the mode that this gives, its slope in time, and in each state."""

WINDOW_END = FOR_THE_ENGINE
"""The cell with the end of a window of time."""

WINDOW_CLOSES = HEADER[WINDOW_END]
_MOST_GRADIENT_ENTRIES = 20_000


class Network(NamedTuple):
    """Each row of `moves` changes MOVED by FACTOR times FLUX; channel c has those from `first[c]`.

    A litter's move is its channel's first. The generated functions take a point and their own row
    of `constants`. The envelope covers the window: each channel's highest rate, then how far each
    flux may stray beyond its values at the ends and the middle. States stay within `limits`.
    From `comparisons[k]` on, the gaps are the difference between the sides of a comparison in the
    conditions, its slope in time, and its slopes in the states that `sloped` gives.
    """

    flux_code: int
    guard_code: int
    envelope_code: int
    gap_code: int
    constants: np.ndarray
    moves: np.ndarray
    first: np.ndarray
    limits: np.ndarray
    comparisons: np.ndarray
    sloped: np.ndarray
    populations: int
    width: int
    modes: int
    channels: int
    fluxes: int
    switches: int
    timed: bool


class Move(NamedTuple):
    channel: int
    flux: int
    moved: int
    factor: int


class Formulas(NamedTuple):
    """What `Network` is compiled from. The fluxes and flags are `free`, or `held` by the `modes`.

    `litters` has the mean litter of each channel for which no state changes it.
    """

    free: list[Expr]
    held: list[Expr]
    modes: list[Expr]
    guards: list[list[Expr]]
    envelope: list[Expr]
    moves: list[Move]
    first: list[int]
    litters: dict[int, Expr]


class Comparison(NamedTuple):
    """The difference between its sides, and the slopes of that in time and in the states."""

    gap: Expr
    trend: Expr
    slopes: dict[int, Expr]


class _Channel(NamedTuple):
    rate: Expr
    fixed: dict[int, int]
    yields: dict[int, Expr]
    litter: Expr | None = None


def network(process: Process) -> tuple[Network, list[Function]]:
    """The network, and its code, which stays loaded only while somebody holds it."""
    spec, system, inputs = process.spec, process.system, process.inputs()
    code, moves, first, switches = _compile(system, process.symbols)
    gaps, starts, sloped = _gaps(process.symbols, process.conditions)
    code = [*code, gaps]
    packed = [each.constants(inputs) for each in code]
    constants = np.zeros((len(code), max(map(len, packed)) + 1))
    for row, values in zip(constants, packed, strict=True):
        row[: len(values)] = values
    ranges = {
        trait: spec.species[spec.populations[index].species].traits[name]
        for (index, name), trait in system.traits.items()
    }
    limits = [(0.0, math.inf)] * system.populations + [ranges[state(e.index)] for e in system.lags]
    limits += [(0.0, math.inf)] * len(system.tallies)
    net = Network(
        flux_code=code[0].address,
        guard_code=code[1].address,
        envelope_code=code[2].address,
        gap_code=gaps.address,
        constants=constants,
        moves=moves,
        first=first,
        limits=np.array(limits, np.float64),
        comparisons=starts,
        sloped=sloped,
        modes=STATE + len(process.symbols),
        populations=system.populations,
        width=len(system.states),
        channels=len(first) - 1,
        fluxes=code[0].outputs - 2,
        switches=switches,
        timed=system.timed,
    )
    return net, code


@lru_cache(maxsize=32)
def formulas(system: System) -> Formulas:
    options = _merged([each for reaction in system.reactions for each in _outcomes(reaction)])
    options += _revisions(system)
    fluxes = [each.rate for each in options]
    moves, first = [], [0]
    for channel, each in enumerate(options):
        for index, flux in each.yields.items():
            moves.append(Move(channel, len(fluxes), index, 1))
            fluxes.append(flux)
        moves += [Move(channel, channel, index, factor) for index, factor in each.fixed.items()]
        first.append(len(moves))
    switches, guards = _guards(system, fluxes)
    free = _checked_fluxes(system, fluxes, [])
    return Formulas(
        free=free,
        held=_checked_fluxes(system, fluxes, switches) if switches else free,
        modes=[*map(mode, range(len(switches)))],
        guards=guards,
        envelope=_envelope(fluxes, len(options)) if system.timed else [],
        moves=moves,
        first=first,
        litters={k: each.litter for k, each in enumerate(options) if each.litter is not None},
    )


@lru_cache(maxsize=32)
def _compile(
    system: System, variables: tuple[Expr, ...]
) -> tuple[list[Function], np.ndarray, np.ndarray, int]:
    found = formulas(system)
    outputs = found.held, [each for guard in found.guards for each in guard], found.envelope
    code = [function(each or [ZERO], [*HEADER, *variables, *found.modes]) for each in outputs]
    moves = np.array(found.moves, np.int64).reshape(-1, 4)
    return code, moves, np.array(found.first, np.int64), len(found.modes)


def comparisons(conditions: tuple[When, ...]) -> list[Comparison]:
    """One with no slopes is left out, and is met at the end of the leap that passes it."""
    found = []
    for condition in conditions:
        for part in walk([condition.formula], lambda e: "state" in e.kinds):
            if part.op in ("gt", "ge", "eq") and "state" in part.kinds:
                gap = part.args[0] - part.args[1]
                read = [each for each in walk([gap]) if each.op == "var" and "state" in each.kinds]
                with suppress(NotDifferentiableError):
                    slopes = {each.data[1]: derivative([gap], each)[0] for each in read}
                    trend = derivative([gap], TIME)[0]
                    found.append(Comparison(where(condition.armed, gap, math.inf), trend, slopes))
    return found


@lru_cache(maxsize=32)
def _gaps(
    variables: tuple[Expr, ...], conditions: tuple[When, ...]
) -> tuple[Function, np.ndarray, np.ndarray]:
    outputs, starts, sloped = list[Expr](), [0], list[int]()
    for gap, trend, slopes in comparisons(conditions):
        outputs += [gap, trend, *slopes.values()]
        sloped += [0, 0, *slopes]
        starts.append(len(outputs))
    code = function(outputs or [ZERO], [*HEADER, *variables])
    return code, np.array(starts), np.array([*sloped, 0])


def _merged(options: Sequence[_Channel]) -> list[_Channel]:
    """Channels with the same effect need only one Poisson number."""
    groups: dict[object, list[_Channel]] = {}
    for number, each in enumerate(options):
        groups.setdefault(number if each.yields else tuple(each.fixed.items()), []).append(each)
    return [group[0]._replace(rate=total(e.rate for e in group)) for group in groups.values()]


def _outcomes(reaction: Reaction) -> list[_Channel]:
    """Events without newborns get their own channel, which leaps even if the parents are few."""
    rate = make("max", total_rate(reaction), 0)
    offspring = where(valid_offspring(reaction), reaction.offspring, 0)

    def fixed(newborns: Expr) -> dict[int, int]:
        return {index: int(amount.data) for index, amount in effect(reaction, newborns).items()}

    if reaction.into is None:
        return [_Channel(rate, fixed(ZERO), {})]
    if offspring.op == "const" and offspring.data % 1 == 0:
        return [_Channel(rate, fixed(offspring), {})]
    fertile = make("min", offspring, 1)
    litter = make("max", offspring, 1) if offspring.uniform else None
    return [
        _Channel(rate * (1 - fertile), fixed(ZERO), {}),
        _Channel(rate * fertile, fixed(ZERO), {reaction.into: rate * offspring}, litter),
    ]


def _revisions(system: System) -> list[_Channel]:
    return [
        _Channel(each.rate, {}, {i: make("weigh", each.rate, e) for i, e in each.change.items()})
        for each in revisions(system)
    ]


def _guards(system: System, fluxes: Sequence[Expr]) -> tuple[list[Switch], list[list[Expr]]]:
    """A jump that is left out here is still crossed in short leaps, by the error estimate."""
    switches: list[Switch] = []
    outputs: list[list[Expr]] = []
    most = _MOST_GRADIENT_ENTRIES / (GRADIENT + len(system.states))
    litters = {part for each in system.reactions for part in valid_offspring(each).args}
    for switch in find_switches(fluxes):
        if len(outputs) > most or litters.issuperset(switch.nodes):
            continue
        try:
            slopes = [derivative([switch.guard], each)[0] for each in (TIME, *system.states)]
        except NotDifferentiableError:
            continue
        node = switch.nodes[0]
        side = node if node.op == "step" else make("step", switch.guard, 0)
        outputs.append([switch.guard, side, *slopes])
        switches.append(switch)
    return switches, outputs


def _checked_fluxes(system: System, fluxes: list[Expr], switches: list[Switch]) -> list[Expr]:
    raw = [total_rate(each) for each in system.reactions]
    roots = held([*raw, *fluxes, failed(system), system.several], switches)
    folder = ConstantFolder()
    rates = [folder.rate(each) for each in roots[: len(raw)]]
    # Each rate is folded once, and stands in the fluxes as a plain variable meanwhile.
    names = {each: var("rate", k) for k, each in enumerate(roots[: len(raw)]) if not each.uniform}
    folded = [folder.value(each) for each in substitute(roots[len(raw) :], names)]
    meanings = {names[e]: rate for e, rate in zip(roots, rates, strict=False) if e in names}
    *values, wrong, several = substitute(folded, meanings)
    overall, least = total(rates), ZERO
    for rate in rates:
        least = make("min", least, rate, data=IGNORE_NAN)
    valid = make("ge", least + ROUNDING * (1 + overall), 0) * make("gt", math.inf, overall)
    return [*values, make("or", wrong, 1 - valid), several]


def _envelope(fluxes: list[Expr], channels: int) -> list[Expr]:
    window = {TIME: (TIME, WINDOW_CLOSES)}
    highest = [high for _, high in bounds(fluxes[:channels], window)]
    # Bounds on a numerical best response never tighten. What moves it shows in the rates too.
    solved = {part: (part, part) for part in walk(fluxes) if part.op == "pick"}
    later = [substitute(fluxes, {TIME: t}) for t in (0.5 * (TIME + WINDOW_CLOSES), WINDOW_CLOSES)]
    unseen = [
        make("max", make("max", high - combine("max", seen), combine("min", seen) - low), 0)
        if "time" in seen[0].kinds
        else ZERO
        for (low, high), *seen in zip(bounds(fluxes, window | solved), fluxes, *later, strict=True)
    ]
    return highest + unseen
