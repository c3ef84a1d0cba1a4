"""The one way in to the stochastic engines."""

from importlib import import_module

import numpy as np

from abm.engines import space
from abm.engines.agenda import timetable
from abm.engines.draws import placing, streams
from abm.engines.driver import REPLICATE, Replicates
from abm.engines.job import CANCELLED, DONE, RUNNING, Batch, Job, Start, new_control
from abm.model.changes.triggers import WEATHER, founders
from abm.model.process import Process
from abm.model.space.written_out import scattered

_ENGINES = {"exact": "ssa.engine", "tau": "tau.engine", "agents": "individuals.engine"}
"""Each has `run(job, replicates, control)`, and is imported when it is first needed."""

_FOUNDERS, _WEATHER, _PLACING = 2**31, 2**31 + 1, 2**31 + 2
"""The families of streams from which those are drawn."""


def simulate(
    job: Job, first: int, count: int, start: Start | None = None, control: np.ndarray | None = None
) -> Batch:
    """Replicates `first` to `first + count - 1`. Each is the same whichever others run with it.

    The work is done without the GIL, so threads run it in parallel.
    """
    control = new_control() if control is None else control
    if space.is_written_out(job):
        parts = space.site_by_site(job)
        return space.summed(job, parts, simulate(parts, first, count, start, control))
    process = job.process
    all_of = _replicates(job, process, first, count, start)
    engines = space.ENGINES if job.spec.space else _ENGINES
    engine = import_module(f"abm.engines.{engines[job.method]}")
    extras = engine.run(job, all_of, control)
    if not control[CANCELLED]:
        control[DONE] = count
    records, samples = all_of.records, all_of.samples
    time, stop, events, several = (records[name] for name in ("time", "stop", "events", "several"))
    traits = {key: samples[..., i] for i, key in enumerate(process.observables) if key != i}
    return Batch(first, all_of.state, time, stop, events, several, samples, traits, extras)


def weather(job: Job, first: int, count: int) -> np.ndarray:
    """For each replicate, the number that decides its random environment."""
    family = () if job.common_weather else job.family
    words = streams.seeded(job.seed, (*family, _WEATHER), first, count)[:, 0]
    return (words >> np.uint64(11)).astype(float)


def _replicates(
    job: Job, process: Process, first: int, count: int, start: Start | None
) -> Replicates:
    records = np.zeros(count, REPLICATE)
    records["row"], records["stop"] = np.arange(count), RUNNING
    records["number"] = first + records["row"]
    if start is None:
        state = np.tile([each.initial for each in process.variables], (count, 1))
        records["time"] = job.spec.start
        if founders(0) in process.symbols:
            place = process.symbols.index(founders(0))
            picks = streams.seeded(job.seed, (*job.family, _FOUNDERS), first, count)[:, 0]
            rows = job.starting_counts()
            drawn = rows[picks % np.uint64(len(rows))]
            for each in scattered(job.spec):
                placing.scatter(drawn, each, job.seed, (*job.family, _PLACING), first)
            state[:, place : place + drawn.shape[1]] = drawn
    else:
        state = np.zeros((count, len(process.variables)))
        shared = min(state.shape[1], start.state.shape[1])  # other stops may need no horizon
        state[:, :shared] = start.state[:, :shared]
        records["time"], records["sample"] = start.time, np.searchsorted(job.times, start.time)
        records["entry"] = np.searchsorted(timetable(process)["time"], start.time, "right")
    if process.random:
        state[:, process.symbols.index(WEATHER)] = weather(job, first, count)
    samples = np.full((count, len(job.times), len(process.observables)), np.nan)
    return Replicates(records, state, streams.seeded(job.seed, job.family, first, count), samples)
