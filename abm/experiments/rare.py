"""Multilevel splitting on a command's workers, with its repeats kept for a resume."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from abm.experiments.chance import Effort, Fates
from abm.experiments.splitting import Estimate, split
from abm.experiments.splitting_crowd import Tally
from abm.experiments.study import Runner
from abm.experiments.workers import Chunk, Work


def estimate(fates: Fates, effort: Effort, runner: Runner, name: str) -> Estimate:
    numbers = itertools.count()

    def as_chunks(_: Any, items: Iterable[Work]) -> list[Any]:
        chunks = [Chunk(partial(_packed, work), 1, f"{name}-{next(numbers)}") for work in items]
        with contextlib.closing(runner(chunks, len(chunks))) as outcomes:
            return [_unpacked(outcome) for _, outcome in outcomes]

    return split(
        fates.job, fates.which, effort=effort.replicates, precision=effort.precision, map=as_chunks
    )


def _packed(work: Work, control: np.ndarray) -> Any:
    """A repeat's tallies as arrays, which can be checkpointed. Pilot and audit are run again."""
    outcome = work(control)
    if not outcome or not isinstance(outcome[0], Tally):
        return outcome
    return {key: np.array([vars(tally)[key] for tally in outcome]) for key in vars(outcome[0])}


def _unpacked(outcome: Any) -> Any:
    if not isinstance(outcome, dict):
        return outcome
    tallies = [Tally(len(met)) for met in outcome["met"]]
    for key, values in outcome.items():
        for tally, value in zip(tallies, values, strict=True):
            setattr(tally, key, value if value.ndim else value.item())
    return tallies
