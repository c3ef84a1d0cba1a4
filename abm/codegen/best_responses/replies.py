"""The equilibrium in several traits where slopes mislead: players take turns to reply."""

from __future__ import annotations

import numpy as np

from abm.codegen.best_responses.best_reply import (
    HIGH,
    INSIDE,
    LOW,
    OWNER,
    SHARE,
    Game,
    concave,
    outcome,
    outdo,
    reply,
)
from abm.codegen.best_responses.many_traits import follow_slopes, softness_of, solve_by_slopes
from abm.codegen.best_responses.one_trait import GAIN_TOLERANCE
from abm.codegen.game_record import BREAKS, COUPLED, DECISIONS
from abm.codegen.loops.jit import compiled

_ROUNDS = 40
_ATTEMPTS = 5
_MOST_SMOOTH_TRAITS = 3


@compiled
def _sharp_traits(game: Game, table: np.ndarray, decision: int) -> int:
    count = 0
    for j in range(table.shape[1]):
        count += table[OWNER, j] == decision and softness_of(game, table, j) == 0
    return count


@compiled
def _stands(game: Game, record: np.ndarray, table: np.ndarray, played: np.ndarray) -> bool:
    """Whether no deviant gains. Without breaks, it is enough that none can be found."""
    arguments, traits, breaks = game[1], len(played), record[BREAKS] != 0
    for decision in range(record[DECISIONS]):
        count = _sharp_traits(game, table, decision)
        if count == 0 or (count > _MOST_SMOOTH_TRAITS and not breaks):
            continue
        size = stay = 0.0
        for others in range(3):  # at an equilibrium the payoff may cancel out
            for j in range(traits):
                arguments[j] = played[j]
                arguments[traits + j] = table[others, j] if others <= HIGH else played[j]
            stay, terms = outcome(game, traits, decision)
            size = max(size, terms) if terms < np.inf else size
        slight = _gain_by_slopes(game, table, decision) <= 100 * GAIN_TOLERANCE * size
        if slight and stay > -np.inf and concave(game, record):
            continue
        best, sure = outdo(game, record, decision, played.copy())
        allowed = 100 * GAIN_TOLERANCE * max(size, _stake(game, table, decision))
        if best - stay > allowed or not stay > -np.inf or (breaks and not sure):
            return False
    return True


@compiled
def _gain_by_slopes(game: Game, table: np.ndarray, decision: int) -> float:
    """The most that a deviant could gain if the payoff just worked out had no curvature."""
    own, slopes, gain, price = game[1], game[2], 0.0, -np.inf
    for j in range(table.shape[1]):
        if table[OWNER, j] == decision and table[SHARE, j]:
            price = max(price, slopes[j])  # what one share gains, another must pay for
    for j in range(table.shape[1]):
        if table[OWNER, j] == decision:
            slope = slopes[j] - (price if table[SHARE, j] else 0.0)
            gain += slope * (table[HIGH if slope > 0 else LOW, j] - own[j])
    return gain


@compiled
def _stake(game: Game, table: np.ndarray, decision: int) -> float:
    """How much the others' play can change a payoff in the middle of the ranges."""
    arguments, traits, change = game[1], table.shape[1], 0.0
    for others in (LOW, HIGH):
        for j in range(traits):
            arguments[j] = 0.5 * (table[LOW, j] + table[HIGH, j])
            arguments[traits + j] = table[others, j]
        change = outcome(game, traits, decision)[0] - change
    return abs(change)


@compiled
def _take_turns(
    game: Game, record: np.ndarray, table: np.ndarray, played: np.ndarray, hull: np.ndarray
) -> bool:
    """Whether replies come to rest. `hull` gets the ranges that the late ones keep to."""
    traits = len(played)
    for turn in range(_ROUNDS):
        moved = 0.0
        for decision in range(record[DECISIONS]):
            for j in range(traits):
                game[1][traits + j] = played[j]
            if _sharp_traits(game, table, decision) and not reply(game, record, decision, played):
                return False
            for j in range(traits):
                step = abs(played[j] - game[1][traits + j])
                moved = max(moved, step / (table[HIGH, j] - table[LOW, j]))
        resting = moved < 100 * INSIDE
        for j in range(traits):
            if softness_of(game, table, j) == 0:
                early = resting or 2 * turn < _ROUNDS
                hull[LOW, j] = played[j] if early else min(hull[LOW, j], played[j])
                hull[HIGH, j] = played[j] if early else max(hull[HIGH, j], played[j])
        if resting:
            return True
    return False


@compiled
def solve_many(game: Game, record: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, float]:
    """(the traits or NaNs, 1 if another equilibrium was seen)."""
    traits, coupled, breaks = table.shape[1], record[COUPLED] != 0, record[BREAKS] != 0
    played, hull, soft = table[LOW].copy(), table.copy(), False
    outcome(game, traits, 0)
    for j in range(traits):
        soft |= softness_of(game, table, j) > 0
    if not breaks:
        played, several = solve_by_slopes(game, table, coupled)
        if not np.isnan(played[0]) and _stands(game, record, table, played):
            return played, several
    if not coupled and not soft:
        played[:] = np.nan
        if not reply(game, record, 0, played):
            played[:] = np.nan
        return played, 0.0
    for _ in range(_ATTEMPTS):
        # Replies that go round in circles enclose a mixed equilibrium, which slopes can find.
        follow_slopes(game, hull, played)
        solved = _stands(game, record, table, played)
        solved = solved or (_take_turns(game, record, table, played, hull) and not soft)
        if solved:
            break
    if not solved:
        played, _ = solve_by_slopes(game, hull, coupled)
        if not _stands(game, record, table, played):
            played[:] = np.nan
    several = 0.0
    for end in range(0 if soft else 2):
        other = table[end].copy()
        for j in range(traits):
            game[1][traits + j] = other[j]
        other[:] = np.nan
        for decision in range(record[DECISIONS]):
            reply(game, record, decision, other)
        if _take_turns(game, record, table, other, hull):
            for j in range(traits):
                if abs(other[j] - played[j]) > 1e-3 * (table[HIGH, j] - table[LOW, j]):
                    several = 1.0
            played = other if np.isnan(played[0]) else played
    return played, several
