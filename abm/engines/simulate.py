"""The one way in to the stochastic engines."""

from importlib import import_module

import numpy as np

from abm.engines import streams
from abm.engines.driver import REPLICATE, Replicates
from abm.engines.job import CANCELLED, DONE, RUNNING, Batch, Job, Start, new_control
from abm.model.callbacks import At
from abm.model.process import Process, founders

_ENGINES = {"exact": "exact", "tau": "tau.engine", "agents": "individuals.engine"}
"""Each has `run(job, replicates, control)`, and is imported when it is first needed."""

_FOUNDERS = 2**31
"""The family of streams from which founders are drawn."""


def simulate(
    job: Job, first: int, count: int, start: Start | None = None, control: np.ndarray | None = None
) -> Batch:
    """Replicates `first` to `first + count - 1`. Each is the same whichever others run with it.

    The work is done without the GIL, so threads run it in parallel.
    """
    control = new_control() if control is None else control
    process = job.process
    all_of = _replicates(job, process, first, count, start)
    engine = import_module(f"abm.engines.{_ENGINES[job.method]}")
    extras = engine.run(job, all_of, control)
    if not control[CANCELLED]:
        control[DONE] = count
    records, samples = all_of.records, all_of.samples
    time, stop, events, several = (records[name] for name in ("time", "stop", "events", "several"))
    traits = {key: samples[..., i] for i, key in enumerate(process.observables) if key != i}
    return Batch(first, all_of.state, time, stop, events, several, samples, traits, extras)


def _replicates(
    job: Job, process: Process, first: int, count: int, start: Start | None
) -> Replicates:
    records = np.zeros(count, REPLICATE)
    records["row"], records["stop"] = np.arange(count), RUNNING
    records["number"] = first + records["row"]
    if start is None:
        state = np.tile([each.initial for each in process.variables], (count, 1))
        if job.founders is not None:
            place = process.symbols.index(founders(0))
            picks = streams.seeded(job.seed, (*job.family, _FOUNDERS), first, count)[:, 0]
            drawn = job.starting_counts()[picks % np.uint64(len(job.founders))]
            state[:, place : place + drawn.shape[1]] = drawn
    else:
        state = np.array(start.state, np.float64, order="C")
        timetable = [
            each.trigger.time for each in process.callbacks if isinstance(each.trigger, At)
        ]
        records["time"], records["sample"] = start.time, np.searchsorted(job.times, start.time)
        records["entry"] = np.searchsorted(sorted(timetable), start.time, "right")
    samples = np.full((count, len(job.times), len(process.observables)), np.nan)
    return Replicates(records, state, streams.seeded(job.seed, job.family, first, count), samples)
