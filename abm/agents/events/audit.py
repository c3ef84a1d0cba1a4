"""Look through the animals for an invalid rate, trait or litter, and stop the run at one."""

from __future__ import annotations

import math
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from abm.agents.events.formulas import formula
from abm.engines.diagnosis import first_problem
from abm.errors import SimulationError
from abm.model.channels import ROUNDING, valid_offspring

if TYPE_CHECKING:
    from abm.agents.community import Community

Row = list[float]


def audit(community: Community, *, most: int | None = None, failed: bool = False) -> None:
    """Try at most that many pairs in each channel. If the run has `failed`, raise in any case."""
    checks, reactions = _checks(community), _reactions(community, most)
    rates = (row[0] for rows in reactions for row in rows[:1])
    floor = -ROUNDING * (1 + sum(rate for rate in rates if 0 < rate < math.inf))

    def invalid(row: Row) -> bool:
        rate, _, valid_litter, _ = row
        return not floor <= rate < math.inf or (rate > 0 and not valid_litter)

    worst = [max(rows, key=invalid, default=[0.0, 0.0, 1.0, 0.0]) for rows in reactions]
    if failed or any(row[0] for row in checks) or any(map(invalid, worst)):
        raise _error(community, checks, worst)


def _checks(community: Community) -> list[Row]:
    """(failed, value) for each check on traits, from an animal that fails it if any does."""
    found = []
    for check in community.system.checks:
        test = formula(community, (check.failed, check.value), "time", "actor")
        animals = community.populations[check.population].animals
        tried = animals if "actor" in check.failed.kinds else animals[:1]
        rows = (test(community.time, animal._values) for animal in tried)
        found.append(next((row for row in rows if row[0]), [0.0, 0.0]))
    return found


def _reactions(community: Community, most: int | None) -> list[list[Row]]:
    """(total rate, rate, whether the litter is valid, offspring) for each reaction's parties."""
    found = []
    channels = community.prepared().channels
    for reaction, channel in zip(community.system.reactions, channels, strict=False):
        outputs = (channel.rate, reaction.intensity, valid_offspring(reaction), reaction.offspring)
        evaluate = formula(community, outputs, "time", "actor", "victim")
        groups = islice(channel.groups(channel.rate.kinds | reaction.offspring.kinds), most)
        found.append([evaluate(community.time, each.actor, each.victim) for each in groups])
    return found


def _error(community: Community, checks: list[Row], reactions: list[Row]) -> SimulationError:
    path, problem = first_problem(
        community.system, np.reshape(checks, (-1, 2)), np.reshape(reactions, (-1, 4))
    )
    return community.failure(path, problem)
