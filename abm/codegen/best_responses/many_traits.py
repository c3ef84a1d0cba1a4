"""The equilibrium in several traits, by tracing the logit equilibrium as its noise fades.

The path (McKelvey and Palfrey 1995) starts at the middle of every range, so ties end there. Traits
are held as logits: of their place in the range or, for shares, as the arguments of a softmax.
"""

from __future__ import annotations

import math

import numpy as np

from abm.codegen.best_responses.best_reply import HIGH, LOW, OWNER, SHARE, Game
from abm.codegen.best_responses.one_trait import GAIN_TOLERANCE
from abm.codegen.loops.jit import call, compiled, inlined

_FAINTEST_NOISE = 1e-11
_MOST_STAGES = 150
_NEWTON_STEPS = 14
_RESTARTS = 6
_DEVIATIONS = 8
_MOST_CORNERS = 64
_CORNER_LOGIT = 800.0
_AT_AN_END = 40.0
_HALVINGS, _MOST_HALVED_TRAITS, _HALVING_NOISE = 54, 3, 1e-9


@inlined
def _together(table: np.ndarray, i: int, j: int) -> bool:
    """Whether two traits are shares of one whole."""
    return table[SHARE, i] != 0 and table[SHARE, j] != 0 and table[OWNER, i] == table[OWNER, j]


@compiled
def _play(game: Game, table: np.ndarray, logits: np.ndarray) -> None:
    """Have everybody play the traits with these logits."""
    arguments, traits = game[1], len(logits)
    for j in range(traits):
        span, odds = table[HIGH, j] - table[LOW, j], 0.0
        if table[SHARE, j]:
            span = 1.0
            for i in range(traits):
                if _together(table, i, j):
                    span -= table[LOW, i]
                    odds += math.exp(logits[i] - logits[j])
        else:
            odds = 1 + math.exp(-logits[j])
        arguments[j] = arguments[traits + j] = table[LOW, j] + span / odds


@compiled
def _deviate(game: Game, table: np.ndarray, j: int, target: float) -> float:
    """The payoff of moving own trait j to a fraction of its range; other shares make room."""
    payoffs, arguments, values = game
    traits = table.shape[1]
    span, others, fellows = table[HIGH, j] - table[LOW, j], 0.0, 0
    if table[SHARE, j]:
        span = arguments[traits + j] - table[LOW, j]
        for i in range(traits):
            if i != j and _together(table, i, j):
                others += arguments[traits + i] - table[LOW, i]
                fellows += 1
        span += others
    for i in range(traits):
        arguments[i] = arguments[traits + i]
        if i != j and _together(table, i, j):
            part = (arguments[i] - table[LOW, i]) / others if others > 0 else 1 / fellows
            arguments[i] = table[LOW, i] + span * (1 - target) * part
    arguments[j] = table[LOW, j] + span * target
    call(payoffs, (arguments, arguments, values))
    return values[traits + int(table[OWNER, j])]


@inlined
def softness_of(game: Game, table: np.ndarray, j: int) -> float:
    traits = table.shape[1]
    return game[2][(len(game[2]) + 2 * traits) // 3 + int(table[OWNER, j])]


@compiled
def _incentives(game: Game, table: np.ndarray, logits: np.ndarray, found: np.ndarray) -> None:
    """What each logit responds to: the payoff's slope or, for a soft choice, its gain."""
    payoffs, arguments, values = game
    _play(game, table, logits)
    call(payoffs, (arguments, arguments, values))
    for j in range(len(logits)):
        found[j] = values[j] * (1.0 if table[SHARE, j] else table[HIGH, j] - table[LOW, j])
    for j in range(len(logits)):
        if softness_of(game, table, j) > 0:
            found[j] = _deviate(game, table, j, 1.0)
            found[j] -= 0.0 if table[SHARE, j] else _deviate(game, table, j, 0.0)


@compiled
def _residual(
    game: Game,
    table: np.ndarray,
    logits: np.ndarray,
    noise: np.ndarray,
    anchor: np.ndarray,
    found: np.ndarray,
) -> float:
    """Fill in incentive / noise - logit, and give its size. Shares are measured from an anchor."""
    _incentives(game, table, logits, found)
    size = 0.0
    for anchors_last in range(2):
        for j in range(len(logits)):
            if (anchor[j] == j) == anchors_last:
                incentive = found[j] - (found[anchor[j]] if anchor[j] >= 0 else 0.0)
                found[j] = incentive / noise[j] - logits[j]
                size += found[j] ** 2
    return math.sqrt(size)


@compiled
def _eliminate(system: np.ndarray) -> None:
    """Solve in place by Gauss-Jordan elimination; the last column is the right side, then x."""
    rows = len(system)
    for column in range(rows):
        pivot = column
        for row in range(column, rows):
            pivot = row if abs(system[row, column]) > abs(system[pivot, column]) else pivot
        lead = system[pivot, column]
        for k in range(rows + 1):
            system[pivot, k], system[column, k] = system[column, k], system[pivot, k] / lead
        for row in range(rows):
            factor = system[row, column] if row != column else 0.0
            for k in range(column, rows + 1):
                system[row, k] -= factor * system[column, k]


@compiled
def _newton(
    game: Game, table: np.ndarray, logits: np.ndarray, noise: np.ndarray, slack: float
) -> bool:
    traits = len(logits)
    work, system = np.empty((3, traits)), np.empty((traits, traits + 1))
    residual, moved, trial = work[0], work[1], work[2]
    anchor = np.full(traits, -1)
    for _ in range(_NEWTON_STEPS):
        for j in range(traits):
            anchor[j] = -1
            for i in range(traits):
                if _together(table, i, j) and (anchor[j] < 0 or logits[i] > logits[anchor[j]]):
                    anchor[j] = i
            trial[j] = logits[j] - (logits[anchor[j]] if anchor[j] >= 0 else 0.0)
        for j in range(traits):
            logits[j] = trial[j]
        size = _residual(game, table, logits, noise, anchor, residual)
        for j in range(traits):
            nudge = 1e-7 * max(1.0, abs(logits[j]))
            trial[j] += nudge
            _residual(game, table, trial, noise, anchor, moved)
            trial[j] = logits[j]
            for i in range(traits):
                system[i, j] = (residual[i] - moved[i]) / nudge
            system[j, traits] = residual[j]
        _eliminate(system)
        settled = True
        for j in range(traits):
            settled &= abs(system[j, traits]) <= slack * max(1.0, abs(logits[j]))
        length = 1.0
        while True:
            for j in range(traits):
                trial[j] = logits[j] + length * system[j, traits]
            if settled or _residual(game, table, trial, noise, anchor, moved) < size:
                break
            length *= 0.25
            if length < 1e-3:
                return False
        for j in range(traits):
            logits[j] = trial[j]
        if settled:
            return True
    return False


@compiled
def _trace(
    game: Game, table: np.ndarray, logits: np.ndarray, scale: np.ndarray, level: float
) -> None:
    """Follow the equilibrium from one level of noise down to the faintest, as far as it goes."""
    traits = len(logits)
    work = np.empty((3, traits))
    noise, trial, pull = work[0], work[1], work[2]
    reached, factor = level * 2, 0.5
    for _ in range(_MOST_STAGES):
        level = max(reached * factor, _FAINTEST_NOISE)
        for j in range(traits):
            noise[j] = max(level * scale[j], softness_of(game, table, j))
            pinned = noise[j] > softness_of(game, table, j) and abs(logits[j]) > _AT_AN_END
            trial[j] = logits[j] * (reached / level if pinned else 1.0)
        if _newton(game, table, trial, noise, 1e-5 if level < 1e-6 else 1e-2):
            for j in range(traits):
                logits[j] = trial[j]
            reached, factor = level, max(factor * factor, 1e-2)
            if level == _FAINTEST_NOISE:
                return
        elif factor < 0.9:
            factor = math.sqrt(factor)
        else:
            # The path folds back here. Drift along the incentives to another branch.
            for _ in range(100):
                _incentives(game, table, logits, pull)
                for j in range(traits):
                    logits[j] += 0.1 * math.tanh(pull[j] / noise[j] - logits[j])
            reached, factor = level, 0.5


@compiled
def _halve(game: Game, table: np.ndarray, logits: np.ndarray, scale: np.ndarray) -> None:
    """Nested bisection: slow, but sure where a pure equilibrium is just turning mixed."""
    traits = len(logits)
    work, anchor, made = np.zeros((2, traits)), np.full(traits, -1), np.full(traits, 0)
    noise, residual = work[0], work[1]
    for j in range(traits):
        logits[j], noise[j] = 0, max(_HALVING_NOISE * scale[j], softness_of(game, table, j))
        for i in range(traits):
            anchor[j] = i if _together(table, i, j) else anchor[j]
    while True:
        _residual(game, table, logits, noise, anchor, residual)
        j = traits - 1
        while made[j] == _HALVINGS or anchor[j] == j:
            j -= 1
            if j < 0:
                return
        made[j] += 1
        logits[j] += math.copysign(_AT_AN_END * 0.5 ** made[j], residual[j])
        for inner in range(j + 1, traits):
            logits[inner] = made[inner] = 0


@compiled
def _improve(game: Game, table: np.ndarray, logits: np.ndarray, scale: np.ndarray) -> bool:
    """Whether a deviant gains against these logits. If so, move them to what it plays."""
    payoffs, arguments, values = game
    traits = len(logits)
    _play(game, table, logits)
    call(payoffs, (arguments, arguments, values))
    staying = values[traits:].copy()
    most, trait, target = 0.0, -1, 0.0
    for j in range(traits):
        if softness_of(game, table, j) > 0:
            continue
        stay = staying[int(table[OWNER, j])]
        best, size, place = stay, max(abs(stay), scale[j] if scale[j] < np.inf else 0.0), 0.0
        for i in range(_DEVIATIONS + 1):
            payoff = _deviate(game, table, j, i / _DEVIATIONS)
            size = max(size, abs(payoff)) if math.isfinite(payoff) else size
            if payoff > best:
                best, place = payoff, i / _DEVIATIONS
        gain = (best - stay) / size if size > 0 else 0.0
        if math.isnan(stay) or (gain > 100 * GAIN_TOLERANCE and gain > most):
            most, trait, target = gain, j, place
    for j in range(traits):
        logits[j] = min(max(logits[j], -5.0), 5.0) if trait >= 0 else logits[j]
    if trait >= 0:
        logits[trait] = math.log((target + 1e-3) / (1 - target + 1e-3))
    return trait >= 0


@compiled
def _corner(table: np.ndarray, number: int, logits: np.ndarray) -> bool:
    """Set the logits to a corner of the strategy space. False if the number is past the last."""
    traits = len(logits)
    for j in range(traits):
        before = fellows = 0
        for i in range(traits):
            fellows += _together(table, i, j)
            before += _together(table, i, j) and i < j
        if not table[SHARE, j]:
            logits[j], number = _CORNER_LOGIT * (2 * (number % 2) - 1), number // 2
        elif before == 0:
            chosen, number = number % fellows, number // fellows
            for i in range(traits):
                if _together(table, i, j):
                    logits[i], chosen = 0.0 if chosen == 0 else -_CORNER_LOGIT, chosen - 1
    return number == 0


@compiled
def _holds(table: np.ndarray, corner: np.ndarray, pull: np.ndarray, scale: np.ndarray) -> bool:
    """Whether every incentive points strictly into the corner."""
    holds = True
    for j in range(len(corner)):
        margin = GAIN_TOLERANCE * scale[j]
        if not table[SHARE, j]:
            holds &= pull[j] * corner[j] / _CORNER_LOGIT > margin
        for i in range(len(corner)):
            if _together(table, i, j) and corner[i] > corner[j]:
                holds &= pull[i] - pull[j] > margin
    return holds


@compiled
def _scales(game: Game, table: np.ndarray) -> np.ndarray:
    """For each trait, the size of its decision's incentives."""
    traits = table.shape[1]
    work = np.zeros((3, traits))
    scale, pull, logits = work[0], work[1], work[2]
    for probe in range(3):
        for j in range(traits):
            logits[j] = (probe - 1) * math.cos(2.0 * j)
        _incentives(game, table, logits, pull)
        for j in range(traits):
            for i in range(traits):
                if table[OWNER, i] == table[OWNER, j]:
                    scale[j] = max(scale[j], abs(pull[i]), 1e-290)
    return scale


@compiled
def follow_slopes(game: Game, table: np.ndarray, played: np.ndarray) -> None:
    """Set `played` to where the path ends, without testing it."""
    logits = np.zeros(len(played))
    _trace(game, table, logits, _scales(game, table), 2.0)
    _play(game, table, logits)
    for j in range(len(played)):
        played[j] = game[1][j]


@compiled
def solve_by_slopes(game: Game, table: np.ndarray, coupled: bool) -> tuple[np.ndarray, float]:
    """(the traits or NaNs, 1 if another equilibrium was seen at a corner)."""
    traits, scale = table.shape[1], _scales(game, table)
    work = np.zeros((4, traits))
    logits, pull, corner, played = work[0], work[1], work[2], work[3]
    solved, level = False, 2.0
    for _ in range(_RESTARTS):
        _trace(game, table, logits, scale, level)
        solved, level = not _improve(game, table, logits, scale), 0.02
        if solved:
            break
    if not solved and traits <= _MOST_HALVED_TRAITS:
        _halve(game, table, logits, scale)
        solved = not _improve(game, table, logits, scale)
    _play(game, table, logits)
    for j in range(traits):
        played[j] = game[1][j] if solved else np.nan
    several = 0.0
    for number in range(_MOST_CORNERS if coupled or not solved else 0):
        if not _corner(table, number, corner):
            break
        _incentives(game, table, corner, pull)
        if _holds(table, corner, pull, scale) and not _improve(game, table, corner, scale):
            for j in range(traits):
                span = table[HIGH, j] - table[LOW, j]
                apart = abs(game[1][traits + j] - played[j]) > 1e-3 * span
                several = 1.0 if apart and softness_of(game, table, j) == 0 else several
                played[j] = played[j] if solved else game[1][traits + j]
            solved = True
    return played, several
