"""The one driver: it fires callbacks, takes samples and stops replicates, for every engine.

An engine makes jumps, and hands over to `attend` at each `pause` and whenever a condition holds.
These functions also run uncompiled, for the solvers that are in Python.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from abm.engines.agenda import ENABLED, NOW, STATE, Agenda
from abm.engines.job import CANCELLED, DONE, INVALID, RUNNING, UNTIL
from abm.engines.native.intrinsics import compiled_protocol, jitable
from abm.engines.native.routines import perform
from abm.model import callbacks
from abm.model.callbacks import SAME_TIME

REPLICATE = np.dtype(
    [
        ("time", float),
        ("due", float),  # when the next callback is, or else the end
        ("number", np.int64),  # among all of its job's
        ("row", np.int64),
        ("stop", np.int64),
        ("events", np.int64),
        ("entry", np.int64),  # its place in the timetable
        ("sample", np.int64),  # and in the sampling times
        ("several", np.bool_),  # whether best responses had more than one equilibrium
        ("disturbed", np.bool_),  # whether the engine must look at the state afresh
    ],
    align=True,
)

assigned = jitable(callbacks.assigned)


class Engine(Protocol):
    """A named tuple with `cells`, as `agenda` lays them out, a random `stream`, and these methods.

    One that runs replicates side by side has a loop of its own in place of `one_by_one`, and needs
    only the first two.
    """

    def assign(self, assignment: Any, value: float) -> bool:
        """Give a variable its new value. False if it cannot."""

    def observe(self, row: int, sample: int, observed: np.ndarray) -> None:
        """Add what only the engine knows to a sample."""

    def begin(self, state: np.ndarray) -> None:
        """Take on a replicate's variables."""

    def advance(self, agenda: Agenda, replicate: Any, pause: float) -> bool:
        """Jump for a while, to `pause` or a condition at most. False at something invalid."""

    def finish(self, replicate: Any) -> None:
        """Close a replicate's books."""


compiled_protocol(Engine)


class Replicates(NamedTuple):
    """A row for each replicate. `samples` is by replicate, time and observable."""

    records: np.ndarray
    state: np.ndarray
    stream: np.ndarray
    samples: np.ndarray


class Counts(NamedTuple):
    """What the driver needs of an engine whose state is its variables and nothing more."""

    cells: np.ndarray
    stream: np.ndarray

    def assign(self, assignment: Any, value: float) -> bool:
        self.cells[STATE + assignment["variable"]] = value
        return True

    def observe(self, row: int, sample: int, observed: np.ndarray) -> None:
        pass


@jitable
def nearly(time: float) -> float:
    """The last time that counts as the same instant."""
    return time + SAME_TIME * abs(time)


@jitable
def attend(engine: Any, agenda: Agenda, replicate: Any, samples: np.ndarray) -> int:
    """Fire all that is due now, and take any sample. Gives the reason to stop, or RUNNING."""
    cells = engine.cells
    while True:
        perform(agenda.choose, cells, agenda.constants)
        enabled, entry = cells[ENABLED], agenda.timetable[replicate.entry]
        if entry["time"] <= nearly(cells[NOW]) and entry["callback"] < enabled:
            enabled, replicate.entry = entry["callback"], replicate.entry + 1
            cells[NOW] = max(cells[NOW], min(entry["time"], agenda.until))
        callback = agenda.callbacks[int(min(enabled, len(agenda.callbacks) - 1))]
        if enabled == np.inf or callback["stop"] != RUNNING:
            break
        perform(callback["code"], cells, agenda.constants)
        replicate.disturbed |= callback["disturbs"] != 0
        for number in range(callback["first"], callback["end"]):
            each = agenda.assignments[number]
            before, value = cells[STATE + each["variable"]], cells[each["cell"]]
            if not engine.assign(each, assigned(each["verb"], before, value, each["least"])):
                return INVALID
    replicate.due = min(entry["time"], agenda.until)
    while agenda.times[replicate.sample] <= cells[NOW]:
        take_sample(engine, agenda, replicate, samples)
    if enabled < np.inf:
        return callback["stop"]
    return UNTIL if cells[NOW] >= agenda.until else RUNNING


@jitable
def pause(agenda: Agenda, replicate: Any) -> float:
    """When the driver is next needed. A sample at the instant of a callback waits for it."""
    time = agenda.times[replicate.sample]
    return time if nearly(time) < replicate.due else replicate.due


@jitable
def take_sample(engine: Any, agenda: Agenda, replicate: Any, samples: np.ndarray) -> None:
    perform(agenda.observe, engine.cells, agenda.constants)
    observed = samples[replicate.row, replicate.sample]
    for place in range(len(observed)):
        observed[place] = engine.cells[agenda.observed[place]]
    engine.observe(replicate.row, replicate.sample, observed)
    replicate.sample += 1


@jitable
def one_by_one(engine: Any, agenda: Agenda, all_of: Replicates, control: np.ndarray) -> None:
    """Take each replicate that is RUNNING to its stop, or return early if one is INVALID."""
    cells, finished = engine.cells, control[DONE]
    for row in range(len(all_of.records)):
        replicate = all_of.records[row]
        if replicate.stop != RUNNING:
            continue
        for word in range(len(engine.stream)):
            engine.stream[word] = all_of.stream[row, word]
        cells[NOW], replicate.disturbed = replicate.time, True
        finished -= replicate.time / agenda.until
        engine.begin(all_of.state[row])
        while not control[CANCELLED]:
            replicate.stop = attend(engine, agenda, replicate, all_of.samples)
            if replicate.stop != RUNNING:
                break
            if not engine.advance(agenda, replicate, pause(agenda, replicate)):
                replicate.stop = INVALID
                break
            replicate.disturbed = False
            control[DONE] = finished + cells[NOW] / agenda.until
        replicate.time = cells[NOW]
        for variable in range(all_of.state.shape[1]):
            all_of.state[row, variable] = cells[STATE + variable]
        if replicate.stop == INVALID or control[CANCELLED]:
            return
        engine.finish(replicate)
        control[DONE] = finished = finished + 1
