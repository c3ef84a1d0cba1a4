"""Life tables: recorded during a run if asked for, or else replayed when first looked at."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from abm.engines.job import Job
from abm.engines.simulate import simulate
from abm.errors import InputError, SimulationError
from abm.execution.checkpoints import Tally
from abm.execution.ensemble import require_room
from abm.execution.workers import simulate_chunk

if TYPE_CHECKING:
    import pandas as pd

_MODEST_EVENTS = 40_000_000
_PEAK_PER_RECORD = 3
_RECORDS = ("lives", "life_counts")


class Lives:
    """The records of consecutive replicates, from the first on."""

    def __init__(self, job: Job) -> None:
        self._spec = job.spec
        self._batches: list[Tally] = []
        self._bytes = 0

    def absorb(self, tally: Tally, share_done: float) -> None:
        """Stops the run as soon as it is plain that the whole table will not fit."""
        records = {name: tally[name] for name in _RECORDS}
        self._batches.append(records)
        self._bytes += records["lives"].nbytes
        try:
            require_room(
                self._bytes * (_PEAK_PER_RECORD / share_done - 1),
                "the life table",
                "Turn it off with --no-lives, or ask for fewer replicates.",
            )
        except InputError as error:
            raise SimulationError(str(error)) from None

    def table(self) -> pd.DataFrame:
        from abm.engines.individuals.lives import life_table

        return life_table(self._spec, self._batches)


def modest(job: Job, replicates: int, events: int) -> int:
    """How many of these replicates have a life table of modest size."""
    founders = sum(population.start.count for population in job.spec.populations)
    return min(int(_MODEST_EVENTS / max(events / replicates + founders, 1)), replicates)


def replay(job: Job, replicates: int) -> pd.DataFrame:
    """Recording does not change a replicate's course, so these are the lives that were lived."""
    from abm.engines.individuals.lives import life_table

    recording = replace(job, lives=True)
    batch = simulate_chunk(lambda control: simulate(recording, 0, replicates, control=control))
    return life_table(job.spec, [batch.extras])
