"""The equilibrium in one trait: bracket it on a grid, refine it, and test it against deviants."""

from __future__ import annotations

import math

import numpy as np

from abm.engines.native.jit import call, compiled, inlined

Game = tuple[int, np.ndarray, np.ndarray]

GAIN_TOLERANCE = 1e-8
"""A deviant must gain this share of the payoffs' size to count as doing better."""

_CELLS = 16
_PRECISION = 1e-14
_TIE = 1e-13


@inlined
def _payoff(game: Game, own: float, played: float) -> float:
    payoffs, arguments, values = game
    arguments[0], arguments[1] = own, played
    call(payoffs, (arguments, arguments, values))
    return values[1]


@compiled
def _pull(game: Game, low: float, high: float, softness: float, played: float) -> float:
    """Positive where individuals would raise the trait, negative where they would lower it."""
    if softness > 0:
        gain = _payoff(game, high, played) - _payoff(game, low, played)
        return low + (high - low) / (1 + math.exp(-gain / softness)) - played
    payoff = _payoff(game, played, played)
    if math.isnan(game[2][0]):  # as for q * log(q) at the end of the range
        inside = played + _PRECISION * (low + high - 2 * played)
        payoff = _payoff(game, inside, inside)
    slope = game[2][0]
    return 0.0 if abs(slope) * (high - low) <= _TIE * abs(payoff) < np.inf else slope


@compiled
def _edge(game: Game, low: float, high: float, softness: float, sure: float, other: float) -> float:
    """Where the pull loses the sign that it has at `sure`, by regula falsi or halving."""
    at_sure, at_other = (
        _pull(game, low, high, softness, sure),
        _pull(game, low, high, softness, other),
    )
    flat, last_kept = at_other == 0, 0
    for attempt in range(120):
        trial = sure + (other - sure) * at_sure / (at_sure - at_other)
        if flat or attempt % 8 == 7 or not min(sure, other) < trial < max(sure, other):
            trial = 0.5 * (sure + other)
        pull = _pull(game, low, high, softness, trial)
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
        if abs(other - sure) <= _PRECISION * (high - low):
            break
    return other


@compiled
def _summit(game: Game, low: float, high: float, start: float, played: float) -> float:
    """The best own trait near `start`, from payoffs alone, so that jumps do no harm."""
    best, stride = _payoff(game, start, played), (high - low) / _CELLS
    while stride > _PRECISION * (high - low):
        stride *= 0.5
        for trial in (max(start - stride, low), min(start + stride, high)):
            payoff = _payoff(game, trial, played)
            if payoff > best:
                start, best = trial, payoff
    return start


@compiled
def _better(game: Game, low: float, high: float, played: float) -> float:
    """The grid point at which a deviant gains most, or NaN if it gains at none."""
    best = _payoff(game, played, played)
    if math.isnan(best):
        inside = played + _PRECISION * (low + high - 2 * played)
        best = _payoff(game, inside, inside)
    size, choice, staying = abs(best), np.nan, best
    for own, others in ((low, high), (high, low)):  # at an equilibrium the payoff may cancel out
        payoff = _payoff(game, own, others)
        size = max(size, abs(payoff)) if math.isfinite(payoff) else size
    for i in range(_CELLS + 1):
        own = low + (high - low) * i / _CELLS
        payoff = _payoff(game, own, played)
        size = max(size, abs(payoff)) if math.isfinite(payoff) else size
        if payoff > best:
            best, choice = payoff, own
    return choice if best - staying > GAIN_TOLERANCE * size or staying == -np.inf else np.nan


@compiled
def solve_one(game: Game, low: float, high: float, coupled: bool) -> tuple[float, float]:
    """(the trait or NaN, 1 if there are several). Of several, the one that the middle leads to."""
    middle, cell = 0.5 * (low + high), (high - low) / _CELLS
    _payoff(game, middle, middle)
    softness = game[2][2]
    rising = _pull(game, low, high, softness, middle) >= 0
    chosen, rank, found, deviant = np.nan, np.inf, 0, np.nan
    last_up, known = -1, False  # the pull counts as upward below the range, and downward above
    for i in range(_CELLS + 2):
        pull = _pull(game, low, high, softness, min(low + i * cell, high)) if i <= _CELLS else -1.0
        known |= i <= _CELLS and not math.isnan(pull)
        if pull > 0:
            last_up = i
        elif pull < 0 and last_up > -2:
            left = right = low if i == 0 else high
            if 0 <= last_up < _CELLS:
                below = low + last_up * cell
                left = right = _edge(game, low, high, softness, below, min(below + cell, high))
            if i > last_up + 1:  # a tied range
                left = low if last_up < 0 else left
                above = min(low + i * cell, high)
                right = (
                    high if i > _CELLS else _edge(game, low, high, softness, above, above - cell)
                )
            candidate, last_up = 0.5 * (left + right), -2
            better = np.nan if softness > 0 else _better(game, low, high, candidate)
            if not math.isnan(better):
                deviant = better
                continue
            found += 1
            if coupled:
                place = abs(candidate - middle) + (high - low) * ((candidate >= middle) != rising)
            else:
                place = -_payoff(game, candidate, candidate)
            if place < rank or found == 1:
                chosen, rank = candidate, place
    if found == 0 and not math.isnan(deviant):
        # The payoff jumps, so slopes mislead. Let best replies settle, if they do.
        for _ in range(_CELLS):
            deviant = _summit(game, low, high, deviant, deviant)
            better = _better(game, low, high, deviant)
            if math.isnan(better):
                return deviant, 0.0
            deviant = better
    return chosen if known else np.nan, 1.0 if coupled and found > 1 else 0.0
