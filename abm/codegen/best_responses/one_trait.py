"""The equilibrium in one trait: bracket it on a grid, refine it, and test it against deviants."""

from __future__ import annotations

import math

import numpy as np

from abm.codegen.best_responses.best_reply import (
    HIGH,
    INSIDE,
    LOW,
    TIE,
    Game,
    concave,
    outdo,
    reply,
)
from abm.codegen.game_record import BREAKS, COUPLED, JUMPS
from abm.codegen.loops.jit import call, compiled, inlined

GAIN_TOLERANCE = 1e-8
"""A deviant must gain this share of the payoffs' size to count as doing better."""

_CELLS = 16
_PRECISION = 1e-14


@inlined
def _payoff(game: Game, own: float, played: float) -> float:
    payoffs, arguments, values = game
    arguments[0], arguments[1] = own, played
    call(payoffs, (arguments, arguments, values))
    return values[1]


@compiled
def _pull(
    game: Game, record: np.ndarray, table: np.ndarray, by_replies: bool, played: float
) -> float:
    """Positive where individuals would raise the trait, negative where they would lower it."""
    low, high = table[LOW, 0], table[HIGH, 0]
    payoff = _payoff(game, played, played)
    softness = game[2][2]
    if softness > 0:
        gain = _payoff(game, high, played) - _payoff(game, low, played)
        return low + (high - low) / (1 + math.exp(-gain / softness)) - played
    if by_replies:
        point = np.full(1, played)
        if not reply(game, record, 0, point):
            return np.nan
        there = abs(point[0] - played) < 2 * INSIDE * (high - low)
        return 0.0 if there and payoff >= _payoff(game, point[0], played) else point[0] - played
    if math.isnan(game[2][0]):  # as for q * log(q) at the end of the range
        inside = played + _PRECISION * (low + high - 2 * played)
        payoff = _payoff(game, inside, inside)
    slope = game[2][0]
    return 0.0 if abs(slope) * (high - low) <= TIE * abs(payoff) < np.inf else slope


@compiled
def _edge(
    game: Game, record: np.ndarray, table: np.ndarray, by_replies: bool, sure: float, other: float
) -> float:
    """Where the pull loses the sign that it has at `sure`, by regula falsi or halving."""
    at_sure = _pull(game, record, table, by_replies, sure)
    at_other = _pull(game, record, table, by_replies, other)
    flat, last_kept = at_other == 0, 0
    for attempt in range(120):
        trial = sure + (other - sure) * at_sure / (at_sure - at_other)
        if flat or attempt % 8 == 7 or not min(sure, other) < trial < max(sure, other):
            trial = 0.5 * (sure + other)
        pull = _pull(game, record, table, by_replies, trial)
        if pull == 0 and not flat:
            return trial
        if pull != 0 and (pull > 0) == (at_sure > 0):
            sure, at_sure = trial, pull
            at_other *= 0.5 if last_kept == 1 else 1.0
            last_kept = 1
        else:
            other, at_other = trial, pull
            at_sure *= 0.5 if last_kept == -1 else 1.0
            last_kept = -1
        if abs(other - sure) <= _PRECISION * (table[HIGH, 0] - table[LOW, 0]):
            break
    return other


@compiled
def _stands(game: Game, record: np.ndarray, table: np.ndarray, played: float) -> bool:
    """Whether no deviant gains."""
    low, high = table[LOW, 0], table[HIGH, 0]
    staying = _payoff(game, played, played)
    if math.isnan(staying):
        played += _PRECISION * (low + high - 2 * played)
        staying = _payoff(game, played, played)
    slope = game[2][0]
    gain = max(slope * (high - played), slope * (low - played))  # the most, if it is concave
    allowed = GAIN_TOLERANCE * game[2][3]
    if record[BREAKS] and not gain <= allowed:  # on a kink, each side has its own slope
        gain = 0.0
        for end in (low, high):
            beside = played + INSIDE * (end - played)
            rise = _payoff(game, beside, played) - staying
            gain += abs(rise) + np.maximum(game[2][0] * (end - beside), 0.0)
    if gain <= allowed < np.inf and concave(game, record):
        return True
    deviant, size = np.full(1, played), 0.0
    best, sure = outdo(game, record, 0, deviant)
    for own in (played, deviant[0]):
        for others in (low, played, high):  # at an equilibrium the payoff may cancel out
            _payoff(game, own, others)
            size = max(size, game[2][3]) if game[2][3] < np.inf else size
    return sure and not best - staying > GAIN_TOLERANCE * size


@compiled
def _scan(game: Game, record: np.ndarray, table: np.ndarray, by_replies: bool) -> tuple[float, int]:
    """(the equilibrium that the middle leads to or NaN, how many there are)."""
    low, high = table[LOW, 0], table[HIGH, 0]
    middle, cell = 0.5 * (low + high), (high - low) / _CELLS
    rising = _pull(game, record, table, by_replies, middle) >= 0
    soft = game[2][2] > 0
    chosen, rank, found = np.nan, np.inf, 0
    last_up, known = -1, False  # the pull counts as upward below the range, and downward above
    for i in range(_CELLS + 2):
        pull = (
            _pull(game, record, table, by_replies, min(low + i * cell, high))
            if i <= _CELLS
            else -1.0
        )
        known |= i <= _CELLS and not math.isnan(pull)
        if pull > 0:
            last_up = i
        elif pull < 0 and last_up > -2:
            left = right = low if i == 0 else high
            if 0 <= last_up < _CELLS:
                below = low + last_up * cell
                left = right = _edge(
                    game, record, table, by_replies, below, min(below + cell, high)
                )
            if i > last_up + 1:  # a tied range
                left = low if last_up < 0 else left
                above = min(low + i * cell, high)
                right = (
                    high
                    if i > _CELLS
                    else _edge(game, record, table, by_replies, above, above - cell)
                )
            candidate, last_up = 0.5 * (left + right), -2
            if soft or _stands(game, record, table, candidate):
                found += 1
                place = abs(candidate - middle) + (high - low) * ((candidate >= middle) != rising)
                if place < rank:
                    chosen, rank = candidate, place
    return (chosen, found) if known else (np.nan, 0)


@compiled
def solve_one(game: Game, record: np.ndarray, table: np.ndarray) -> tuple[float, float]:
    """(the trait or NaN, 1 if there are several)."""
    coupled, jumps = record[COUPLED] != 0, record[JUMPS] != 0
    point = np.full(1, 0.5 * (table[LOW, 0] + table[HIGH, 0]))
    _payoff(game, point[0], point[0])
    if not coupled and game[2][2] == 0 and not concave(game, record):
        return point[0] if reply(game, record, 0, point) else np.nan, 0.0
    chosen, found = _scan(game, record, table, jumps)
    if found == 0:  # slopes miss a narrow peak, and replies a narrow basin
        chosen, found = _scan(game, record, table, not jumps)
    return chosen, 1.0 if found > 1 else 0.0
