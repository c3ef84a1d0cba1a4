"""What the mean field makes of an invasion."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from abm.commands.invasion.goal import ESTABLISHED, Goal
from abm.commands.shared.mean_field import try_mean_field
from abm.commands.shared.request import Answer
from abm.model.spec import Spec


def mean_field_of(starts: Sequence[Spec], goal: Goal, times: np.ndarray) -> Answer:
    """The mean over equally likely starts, with the table `expected`."""
    notes: list[str] = []
    verdicts, mutants = [], []
    unknown = dict.fromkeys(("established", "time", "share"))
    for spec in starts:
        field = try_mean_field(spec, times)
        # What the mean field does long after the goal is no reason to doubt the estimate.
        notes = notes or [*filter(None, field.notes + field.doubts)]
        if field.path is None:
            return Answer(unknown, {}, field.notes + field.doubts)
        with np.errstate(over="ignore", invalid="ignore"):
            counts = field.path.densities * spec.total_size
            verdicts.append(_verdict(goal, times, counts))
            mutants.append(counts[:, [*goal.mutants]].sum(axis=1) / len(starts))
    if not starts:
        return Answer(unknown, {})
    met, when, shares = ([verdict[key] for verdict in verdicts] for key in unknown)
    data = {
        "established": met[0] if len({*met}) == 1 else None,
        "time": None if None in when else np.mean(when),
        "share": None if None in shares else np.mean(shares),
    }
    if len(starts) > 1:
        notes.append(
            f"The mean field's values are approximate: means over {len(starts)} evenly spaced "
            f"starts, of which {met.count(True)} meet the goal."
        )
    return Answer(data, {"expected": {"time": times, "count": sum(mutants)}}, notes)


def _verdict(goal: Goal, times: np.ndarray, counts: np.ndarray) -> dict[str, Any]:
    """Whether and when the mean field meets the goal, and the mutants' last share of their species.

    The mean field never quite loses anybody, so fixation is the rest falling below half of one.
    """
    mutants, rest = (counts[:, [*members]].sum(axis=1) for members in (goal.mutants, goal.rest))
    ahead = 0.5 - rest if goal.target is None else mutants - goal.target
    met = (ahead >= 0) & (mutants >= 0.5) & (times >= goal.stops[ESTABLISHED].after)
    total = mutants[-1] + rest[-1]
    share = float(mutants[-1] / total) if total > 0 and goal.rest else None
    if not met.any():
        return {"established": None if np.isnan(total) else False, "time": None, "share": share}
    step = slice(max(int(met.argmax()) - 1, 0), int(met.argmax()) + 1)
    crossed = ahead[step][0] < 0
    time = np.interp(0, ahead[step], times[step]) if crossed else times[step][-1]
    return {"established": True, "time": float(time), "share": share}
