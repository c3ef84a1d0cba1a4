"""The one way in to the stochastic engines."""

from __future__ import annotations

import numpy as np

from abm.engines import exact
from abm.engines.counts import Start, simulate_counts
from abm.engines.job import Batch, Job, new_control


def simulate(
    job: Job, first: int, count: int, start: Start | None = None, control: np.ndarray | None = None
) -> Batch:
    """Replicates `first` to `first + count - 1`. Each is the same whichever others run with it.

    The work is done without the GIL, so threads run it in parallel.
    """
    control = new_control() if control is None else control
    if job.method == "agents":
        from abm.engines.individuals import simulate_individuals

        return simulate_individuals(job, first, count, start, control)
    if job.method == "tau":
        from abm.engines import tau

        return simulate_counts(tau.advance, job, first, count, start, control)
    return simulate_counts(exact.advance, job, first, count, start, control)
