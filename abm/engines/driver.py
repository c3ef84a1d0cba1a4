"""The one driver: it fires callbacks, takes samples and stops replicates, for every engine.

An engine makes jumps, and hands over to `attend` at each `pause` and whenever a condition holds.
These functions also run uncompiled, for the solvers that are in Python.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from abm.codegen.loops.intrinsics import compiled_protocol, jitable
from abm.codegen.loops.jit import call
from abm.codegen.routines import NO_CODE, perform
from abm.engines.agenda import DUE, ENABLED, NOW, STATE, Agenda
from abm.engines.job import CANCELLED, DONE, INVALID, RUNNING, UNTIL
from abm.model.changes import callbacks
from abm.model.changes.callbacks import SAME_TIME
from abm.model.spec import SURVIVE

REPLICATE = np.dtype(
    [
        ("time", float),
        ("due", float),  # when the next callback is, or else the end
        ("span", float),  # how far it last looked ahead at conditions that read the time
        ("blind", np.int64),  # and how many times in a row it could not
        ("value", float),  # one that was not allowed
        ("refused", np.int64),  # in the assignment of this number, from 1
        ("looping", np.int64),  # a bit for each callback that fires on and on at one instant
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

MOST_AT_ONCE, LOOP_BITS = 20_000, 63
_REACH, _SHORTEST, _LONGEST_BLIND = 16, 1e-18, 1e-5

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
def elapsed(agenda: Agenda, time: Any) -> Any:
    """The share of the run that has passed by then."""
    return (time - agenda.start) / (agenda.until - agenda.start)


@jitable
def attend(engine: Any, agenda: Agenda, replicate: Any, samples: np.ndarray) -> int:
    """Fire all that is due now, and take any sample. Gives the reason to stop, or RUNNING."""
    cells, triggered = engine.cells, 0
    while True:
        perform(agenda.choose, cells, agenda.constants)
        enabled, entry = cells[ENABLED], agenda.timetable[replicate.entry]
        if entry["time"] <= nearly(cells[NOW]) and entry["callback"] < enabled:
            enabled, replicate.entry, triggered = entry["callback"], replicate.entry + 1, 0
            cells[NOW] = max(cells[NOW], min(entry["time"], agenda.until))
        callback = agenda.callbacks[int(min(enabled, len(agenda.callbacks) - 1))]
        if enabled == np.inf or callback["stop"] != RUNNING:
            break
        triggered += 1
        if triggered > MOST_AT_ONCE // 2:
            replicate.looping |= 1 << int(enabled) % LOOP_BITS
        if triggered > MOST_AT_ONCE or not _fire(engine, agenda, replicate, callback):
            return INVALID
    replicate.due, replicate.looping = min(entry["time"], cells[DUE], agenda.until), 0
    while agenda.times[replicate.sample] <= cells[NOW]:
        take_sample(engine, agenda, replicate, samples)
    if enabled < np.inf:
        return callback["stop"]
    if cells[NOW] >= agenda.until:
        return UNTIL
    if agenda.looming != NO_CODE:
        look_ahead(cells, agenda, replicate, 0)
    return RUNNING


@jitable
def _fire(engine: Any, agenda: Agenda, replicate: Any, callback: Any) -> bool:
    cells = engine.cells
    perform(callback["code"], cells, agenda.constants)
    replicate.disturbed |= callback["disturbs"]
    for number in range(callback["first"], callback["end"]):
        each = agenda.assignments[number]
        before, value = cells[STATE + each["variable"]], cells[each["cell"]]
        if not each["low"] <= value <= each["high"]:
            replicate.refused, replicate.value = number + 1, value
            return False
        if each["verb"] == SURVIVE and agenda.survivors != NO_CODE:
            after = float(
                call(agenda.survivors, (engine.stream, cells[each["cell"] :], int(before)))
            )
        else:
            after = assigned(each["verb"], before, value, each["least"])
        if not engine.assign(each, after):
            return False
    return True


@jitable
def look_ahead(cells: np.ndarray, agenda: Agenda, replicate: Any, site: int) -> None:
    """Be due again before time alone can make a condition true, by interval arithmetic.

    Those times close in on the one at which it does. The last step, which no bound can vouch for,
    is as short as rounding allows, and lengthens only if that goes on.
    """
    now, length = cells[NOW], agenda.until - agenda.start
    span = min(_REACH * replicate.span or length, length)
    while now + span > now and span > _SHORTEST * length:
        cells[agenda.horizon] = min(now + span, replicate.due)
        if not perform(agenda.looming, cells, agenda.constants, site):
            replicate.due, replicate.span, replicate.blind = cells[agenda.horizon], span, 0
            return
        span = min(span, replicate.due - now) / 2
    doublings = min(replicate.blind // 8, 99.0)
    step = max(abs(now) * 0.6 * 2.0**-52, _SHORTEST * length) * 2.0**doublings
    cells[agenda.horizon], replicate.blind = now, replicate.blind + 1
    replicate.span = min(step, _LONGEST_BLIND * length + abs(now) * 2.0**-52)
    replicate.due = min(now + replicate.span, replicate.due)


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
        finished -= elapsed(agenda, replicate.time)
        engine.begin(all_of.state[row])
        while not control[CANCELLED]:
            replicate.stop = attend(engine, agenda, replicate, all_of.samples)
            if replicate.stop != RUNNING:
                break
            if not engine.advance(agenda, replicate, pause(agenda, replicate)):
                replicate.stop = INVALID
                break
            replicate.disturbed = False
            control[DONE] = finished + elapsed(agenda, cells[NOW])
        replicate.time = cells[NOW]
        for variable in range(all_of.state.shape[1]):
            all_of.state[row, variable] = cells[STATE + variable]
        if replicate.stop == INVALID or control[CANCELLED]:
            return
        engine.finish(replicate)
        control[DONE] = finished = finished + 1
