"""The best that one individual can do against what is played, wherever in its ranges that lies.

Branch and bound on the formulas' interval bounds finds the highest peak, however narrow. A climb
then reaches its very top, which may be the edge of a step.
"""

from __future__ import annotations

import heapq
import math
from typing import Any

import numba
import numpy as np

from abm.codegen.game_record import (
    BOUNDS,
    CONTEXT,
    CURVATURE,
    DECISIONS,
    HEADER,
    PAYOFFS,
    SEARCH,
    TRAITS,
)
from abm.codegen.loops.jit import call, compiled, inlined

Game = tuple[int, np.ndarray, np.ndarray]
LOW, HIGH, OWNER, SHARE = range(4)

TIE = 1e-13
INSIDE = 1e-11
"""The share of a range by which a choice keeps off an edge, so that rounding cannot tip it over."""

_CLOSE, _CLOSE_ENOUGH = 1e-9, 1e-3
_EASY_BOXES, _MOST_BOXES = 200, 100_000
_NARROWEST = 1e-20
_SWEEPS = 50


@inlined
def outcome(game: Game, traits: int, decision: int) -> tuple[float, float]:
    """The payoff of the own traits in the arguments, and the size of its terms."""
    payoffs, arguments, values = game
    call(payoffs, (arguments, arguments, values))
    return values[traits + decision], values[(2 * len(values) + traits) // 3 + decision]


@inlined
def concave(game: Game, record: np.ndarray) -> bool:
    """Against what was last played. Slopes then lead to the only peak, and no search is needed."""
    call(record[CURVATURE], (game[1], game[1], game[2]))
    return bool(game[2][0] <= 0)


@compiled
def _fit_shares(table: np.ndarray, decision: int, box: np.ndarray, own: np.ndarray) -> bool:
    """Trim the box to where shares sum to 1, and put them there. False if that is nowhere."""
    least = most = 0.0
    for j in range(table.shape[1]):
        if table[SHARE, j] and table[OWNER, j] == decision:
            least, most = least + box[LOW, j], most + box[HIGH, j]
    part = min(max((1 - least) / (most - least), 0.0), 1.0) if most > least else 0.0
    feasible = True
    for j in range(table.shape[1]):
        if table[SHARE, j] and table[OWNER, j] == decision:
            low, high = box[LOW, j], box[HIGH, j]
            own[j] = low + part * (high - low)
            box[LOW, j] = min(max(low, 1 - (most - high)), own[j])
            box[HIGH, j] = max(min(high, 1 - (least - low)), own[j])
            feasible = least - 1e-15 <= 1 <= most + 1e-15
    return feasible


@compiled
def _examine(
    game: Game, bounds: Game, table: np.ndarray, decision: int, box: np.ndarray
) -> tuple[float, float, float, int]:
    """(the payoff at a point in the box, its size, a bound on all others, the trait to split).

    The point is left in the arguments. The trait is -1 if there is nothing to split.
    """
    address, own, limits = bounds
    traits = table.shape[1]
    lows, highs = len(own) - 2 * traits, len(own) - traits
    for j in range(traits):
        own[j] = 0.5 * (box[LOW, j] + box[HIGH, j])
    if not _fit_shares(table, decision, box, own):
        return -np.inf, 0.0, -np.inf, -1
    for j in range(traits):
        own[lows + j], own[highs + j] = box[LOW, j], box[HIGH, j]
    call(address, (own, own, limits))
    ceiling = limits[2 * traits + decision]
    price = widest = 0.0  # what one share gains, another must pay for
    for j in range(traits):
        least, most, width = limits[j], limits[traits + j], box[HIGH, j] - box[LOW, j]
        if table[OWNER, j] != decision or not math.isfinite(least + most):
            continue
        if table[SHARE, j]:
            if width > widest:
                price, widest = 0.5 * (least + most), width
        elif least > 0 or most < 0:
            own[j] = box[LOW, j] = box[HIGH, j] = box[HIGH if least > 0 else LOW, j]
    payoff, size = outcome(game, traits, decision)
    rise, split, widest, rough = 0.0, -1, 0.0, False
    for j in range(traits):
        below, above = box[LOW, j] - own[j], box[HIGH, j] - own[j]
        cost = price if table[SHARE, j] else 0.0
        smooth = math.isfinite(limits[j] + limits[traits + j])
        if smooth or below == above:
            own[lows + j] = own[highs + j] = own[j]
        if below == above:
            continue
        least, most = (limits[j], limits[traits + j]) if smooth else (0.0, 0.0)
        gain = max((least - cost) * below, (most - cost) * above)
        rise, rough = rise + gain, rough or not smooth
        width = (above - below) / (table[HIGH, j] - table[LOW, j])
        if width > widest and not (smooth and gain <= TIE * size < np.inf):
            split, widest = j, width
    if rough:
        call(address, (own, own, limits))
    by_slopes = (limits[2 * traits + decision] if rough else payoff) + rise
    if math.isnan(ceiling):  # nothing is known, or the formulas mean nothing here
        ceiling = -np.inf if math.isnan(payoff) and widest < 0.1 else np.inf
    return payoff, size, by_slopes if by_slopes < ceiling else ceiling, split


@compiled
def _doubled(boxes: np.ndarray) -> np.ndarray:
    more = np.empty((2 * len(boxes), 2, boxes.shape[2]))
    for i in range(boxes.size):
        more.flat[i] = boxes.flat[i]
    return more


@compiled
def _highest(game: Game, bounds: Game, table: np.ndarray, decision: int, point: np.ndarray) -> bool:
    """Move the point to a better one if there is any. True if it is then sure to be the best."""
    own, traits = game[1], table.shape[1]
    boxes = np.empty((32, 2, traits))
    for j in range(traits):
        own[j] = point[j]
        for end in (LOW, HIGH):
            boxes[0, end, j] = table[end, j] if table[OWNER, j] == decision else point[j]
    best, size = outcome(game, traits, decision)
    if not best > -np.inf:
        best, size = -np.inf, 0.0
    waiting = [(np.inf, 0, 0)]  # (minus the bound, box, trait), and this one to end the queue
    parent = 0
    for fresh in range(_MOST_BOXES):
        for row in range(parent, fresh + 1, max(fresh - parent, 1)):
            payoff, terms, ceiling, split = _examine(game, bounds, table, decision, boxes[row])
            if payoff > best + TIE * size:
                best, size = payoff, terms
                for j in range(traits):
                    point[j] = own[j]
            elif payoff > best - _CLOSE_ENOUGH * terms:
                size = max(size, terms)
            if split >= 0 and ceiling > best:
                heapq.heappush(waiting, (-ceiling, row, split))
        # Along an edge that cuts across several traits the bounds close slowly, so ask for less.
        tolerance = min(_CLOSE * max(fresh / _EASY_BOXES, 1.0) ** 4, _CLOSE_ENOUGH)
        lowered, parent, split = heapq.heappop(waiting)
        if not -lowered > best + tolerance * size:
            return best > -np.inf
        if fresh + 1 == len(boxes):
            boxes = _doubled(boxes)
        for j in range(traits):
            for end in (LOW, HIGH):
                boxes[fresh + 1, end, j] = boxes[parent, end, j]
        low, high = boxes[parent, LOW, split], boxes[parent, HIGH, split]
        middle = 0.5 * (low + high)
        if low < middle < high and high - low > _NARROWEST * (
            table[HIGH, split] - table[LOW, split]
        ):
            low = high = middle
        boxes[parent, HIGH, split], boxes[fresh + 1, LOW, split] = low, high
    return False


@inlined
def _look(
    game: Game, table: np.ndarray, decision: int, line: np.ndarray, distance: float
) -> tuple[float, float, float]:
    """(payoff, its size, its slope) at a distance along a line, which is a point and a heading."""
    traits, slope = table.shape[1], 0.0
    for j in range(traits):
        game[1][j] = min(max(line[0, j] + distance * line[1, j], table[LOW, j]), table[HIGH, j])
    payoff, size = outcome(game, traits, decision)
    for j in range(traits):
        slope += game[2][j] * line[1, j] if line[1, j] else 0.0
    return payoff, size, 0.0 if abs(slope) <= TIE * size else slope


@compiled
def _ascend(game: Game, table: np.ndarray, decision: int, line: np.ndarray) -> float:
    """How far the line goes before the payoff falls. It stops just short of a step down."""
    near, far, drop, inside = 0.0, np.inf, 0.0, INSIDE
    for j in range(table.shape[1]):
        if line[1, j]:
            far = min(far, (table[HIGH if line[1, j] > 0 else LOW, j] - line[0, j]) / line[1, j])
            inside = max(inside, 0.1 * INSIDE * abs(line[0, j] / line[1, j]))
    best, size, _ = _look(game, table, decision, line, 0.0)
    for attempt in range(60):
        trial = far if attempt == 0 else min(inside, far) if attempt == 1 else 0.5 * (near + far)
        payoff, terms, slope = _look(game, table, decision, line, trial)
        if payoff >= best - TIE * size and not slope < 0:
            near, best, size = trial, max(best, payoff), terms
        else:
            far, drop = trial, best - payoff
        if far - near < 1e-15:
            break
    if near < far and not drop <= _CLOSE * size:
        loss = best - _look(game, table, decision, line, near - inside)[0]
        if loss <= 1e-6 * size or loss < 0.01 * drop:  # unless the top is a single point
            return near - inside
    return near


@compiled
def _climb(game: Game, table: np.ndarray, decision: int, line: np.ndarray) -> float:
    """Move the line's point to the top, or the middle of a flat one. Gives the distance."""
    traits, moved = table.shape[1], 0.0
    turn = -1.0 if _look(game, table, decision, line, 0.0)[2] < 0 else 1.0
    for back in range(2):
        for j in range(traits):
            line[1, j] *= -1.0 if back else turn
        top, size, _ = _look(game, table, decision, line, 0.0)
        distance = _ascend(game, table, decision, line) * (0.5 if back else 1.0)
        payoff = _look(game, table, decision, line, distance)[0]
        if payoff >= top - TIE * size or not back:
            moved = distance - moved
            for j in range(traits):
                line[0, j] = game[1][j]
    return abs(moved)


@compiled
def _polish(game: Game, table: np.ndarray, decision: int, point: np.ndarray) -> None:
    traits = table.shape[1]
    line = np.empty((2, traits))
    for j in range(traits):
        line[0, j] = point[j]
    for _ in range(_SWEEPS):
        moved, headings = 0.0, 0
        for i in range(traits):
            for j in range(traits):
                # One trait alone, two together, and one for another, as shares must move.
                ours = table[OWNER, i] == table[OWNER, j] == decision
                if not ours or table[SHARE, i] != table[SHARE, j] or (table[SHARE, i] and i <= j):
                    continue
                span = min(table[HIGH, i] - table[LOW, i], table[HIGH, j] - table[LOW, j])
                for k in range(traits):
                    line[1, k] = span if k == j else 0.0 if k != i else span if i < j else -span
                moved, headings = max(moved, _climb(game, table, decision, line)), headings + 1
        if headings == 1 or moved < 4 * INSIDE:
            break
    for j in range(traits):
        point[j] = line[0, j]


def search(address: Any, given: Any, start: Any, decision: int, polish: int) -> int:
    """Compiled alone and called by address, as Numba would compile it again into every caller."""
    record, table = unpack(address)
    traits, decisions = record[TRAITS], record[DECISIONS]
    arguments = numba.carray(given, 4 * traits + record[CONTEXT])
    game = (record[PAYOFFS], arguments, np.empty(traits + 3 * decisions))
    bounds = (record[BOUNDS], arguments, np.empty(2 * traits + decisions))
    point = numba.carray(start, traits)
    sure = _highest(game, bounds, table, decision, point)
    if sure and polish:
        _polish(game, table, decision, point)
    return int(sure)


@inlined
def unpack(address: Any) -> tuple[np.ndarray, np.ndarray]:
    """A game's record: its header, and its table."""
    record = numba.carray(address, HEADER)
    rows = numba.carray(address, HEADER + 4 * record[TRAITS])[HEADER:]
    return record, rows.view(np.float64).reshape(4, record[TRAITS])


@inlined
def reply(game: Game, record: np.ndarray, decision: int, point: np.ndarray) -> bool:
    """Move the point's traits of one decision to its best reply. False if that stays unknown."""
    return call(record[SEARCH], (record, game[1], point, decision, 1)) != 0


@inlined
def outdo(game: Game, record: np.ndarray, decision: int, point: np.ndarray) -> tuple[float, bool]:
    """Move the point near to the best reply: (its payoff, whether it is sure to be the best)."""
    sure = call(record[SEARCH], (record, game[1], point, decision, 0)) != 0
    for j in range(len(point)):
        game[1][j] = point[j]
    return outcome(game, len(point), decision)[0], sure
