"""Which populations rise or fall as if for ever, over spells that each double the time elapsed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abm.theory.dynamics.motion import TrajectoryPiece

_SPELLS = 4
_NOISE = 1e-6
_STEADY_GAIN, _STEADY_LOSS = 0.97, 0.9  # what a spell may keep of the one before


@dataclass(frozen=True)
class Trend:
    """`change` is the last move of each coordinate's peak.

    In each spell the `rising` gain as much density as before, as log(t) does and all that is
    faster. The `falling` lose as large a share, as a power of t does and all that is faster.
    """

    rising: np.ndarray
    falling: np.ndarray
    change: np.ndarray


def trend(pieces: Sequence[TrajectoryPiece], counted: np.ndarray) -> Trend:
    """Of the coordinates marked in `counted`."""
    if len(pieces) <= _SPELLS:
        return Trend(counted & False, counted & False, np.zeros(len(counted)))
    highs = np.array([each.high for each in pieces[-_SPELLS:]])
    lows = np.array([each.low for each in pieces[-_SPELLS:]])
    with np.errstate(all="ignore"):
        moves = np.diff(highs, axis=0)
        gains = highs[1:] + np.log(-np.expm1(-moves))
        rising = (moves[-1] > _NOISE) & (np.diff(gains, axis=0) > math.log(_STEADY_GAIN)).all(0)
        falling = (moves[-1] < -_NOISE) & (moves[1:] < _STEADY_LOSS * moves[:-1]).all(axis=0)
        rising &= lows[-1] > highs[0]
        falling &= (moves < 0).all(axis=0) & (np.diff(lows, axis=0) < 0).all(axis=0)
    return Trend(rising & counted, falling & counted, np.nan_to_num(moves[-1]))
