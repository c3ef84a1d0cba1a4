"""Evidence that a test reached the loop that it names, which no result shows.

Also the places where a test stages an accident. Tests of behaviour know nothing of the package's
insides but the names here.
"""

import contextlib
import functools
import math
import pkgutil
import threading
from unittest import mock

LOOPS = {
    "exact": "abm.engines.ssa.engine._drive",
    "sparse": "abm.engines.sparse.engine._drive",
    "space": "abm.engines.spatial.exact._drive",
    "space-tau": "abm.engines.spatial.tau.engine._drive",
    "space-ode": "abm.engines.spatial.mean_field.solve",
    "tau": "abm.engines.tau.engine._drive",  # not entered while the exact engine stands in for it
    "agents": "abm.engines.individuals.engine._drive",
    "space-agents": "abm.engines.spatial.agents.engine._drive",
    "space-mesa": "abm.agents.space.loop.SiteGillespie.advance",
    "mesa": "abm.agents.loops.gillespie.Gillespie.advance",
    "mesa-leaps": "abm.agents.loops.leaping._Bound.take",
}
PROGRESS = "abm.execution.progress.Progress.show"  # given the work done on unfinished chunks
SAY = "abm.execution.progress.Progress._say"
JUDGE_AFTER = "abm.execution.progress._JUDGE_AFTER"
COUNT_CHUNK = "abm.execution.summaries.trajectories.Trajectories.absorb"
SAVE_CHUNK = "abm.execution.checkpoints.Checkpoints.keep"  # given a chunk's name and its tally
CATCH_UP = "abm.execution.workers._CATCH_UP"
SOURCE_DIGEST = "abm.execution.workers._source_digest"
FIGURE = "abm.results.storage.folder._figure"
SUITS_SPARSE = "abm.engines.sparse.network.suits"
SUITS_LANES = "abm.engines.tau.kernel.suits"
MEAN_FIELD = "abm.engines.ode.solve"
LINEAR_NOISE = "abm.theory.stochastic.linear_noise.spread"
GRID_BUDGET = "abm.engines.trait_grid.trajectory._OPERATIONS"


@contextlib.contextmanager
def around(name, spy):
    """Send each call of a function to `spy(function, *arguments)`."""
    function = pkgutil.resolve_name(name)
    with mock.patch(name, lambda *given, **named: spy(function, *given, **named)):
        yield


@contextlib.contextmanager
def running(loop):
    """Fail unless this loop is entered, and has been left by the end."""
    entered, left = [], threading.Semaphore(0)

    def spy(function, *given, **named):
        entered.append(loop)
        try:
            return function(*given, **named)
        finally:
            left.release()

    with around(LOOPS[loop], spy):
        yield
    assert entered, f"the {loop} loop never ran"
    assert all(left.acquire(timeout=60) for _ in entered), f"the {loop} loop is still running"


@contextlib.contextmanager
def sparse_whatever_the_size():
    with mock.patch(SUITS_SPARSE, return_value=True), running("sparse"):
        yield


@contextlib.contextmanager
def from_the_template(loop):
    """Have even a few sites run as many are."""
    with (
        mock.patch("abm.engines.space._BEST_WRITTEN_OUT", 0),
        mock.patch("abm.engines.space.solved_written_out", return_value=False),
        running(loop),
    ):
        yield


@contextlib.contextmanager
def leaps_in_lanes():
    """Fail unless tau makes events in its vector lanes. Yields how many, for each chunk."""
    made = []
    with around(LOOPS["tau"], lambda drive, *given: made.append(drive(*given))):
        yield made
    assert sum(made) > 0, "no leap was made in the lanes"


@contextlib.contextmanager
def leaps_without_lanes():
    """As tau runs large models."""
    with mock.patch(SUITS_LANES, return_value=False), running("tau"):
        yield


@contextlib.contextmanager
def space_leaps(least):
    """Fail unless some replicate on the template makes such a share of its events in leaps."""
    shares = []

    def spy(drive, engine, agenda, all_of, control):
        drive(engine, agenda, all_of, control)
        shares.append(engine.plan["events"][0] / all_of.records["events"][-1])

    with from_the_template("space-tau"), around(LOOPS["space-tau"], spy):
        yield
    assert max(shares) >= least


@contextlib.contextmanager
def running_ahead():
    """Fail unless the exact engine has a kernel that runs ahead, and only one replicate for it."""

    def spy(drive, code, *given):
        assert code.ahead != code.narrow
        assert len(given[-2].records) == 1
        drive(code, *given)

    with running("exact"), around(LOOPS["exact"], spy):
        yield


@contextlib.contextmanager
def vectors_of(width):
    """Generate kernels as for a processor whose registers hold so many doubles."""
    with contextlib.ExitStack() as stack:
        for engine in ("ssa", "tau"):
            module = pkgutil.resolve_name(f"abm.engines.{engine}.kernel")
            fresh = functools.cache(module.Kernel)
            stack.enter_context(
                mock.patch.multiple(module, vector_width=lambda: width, kernel=fresh)
            )
        yield


@contextlib.contextmanager
def mesa_leaps(least=0.9, most=1):
    """Fail unless the Mesa model makes such a share of its events in leaps."""
    events = {"mesa": 0, "mesa-leaps": 0}

    def counting(loop):
        def spy(function, stepper, *given):
            before = stepper.community.events
            function(stepper, *given)
            events[loop] += stepper.community.events - before

        return around(LOOPS[loop], spy)

    with counting("mesa"), counting("mesa-leaps"):
        yield
    assert least <= events["mesa-leaps"] / sum(events.values()) <= most, events


def ctrl_c_on_progress():
    """Interrupt a command once an engine reports that it is part of the way through a replicate."""

    def spy(_show, _progress, unfinished):
        if unfinished:
            assert 0 < unfinished < 1
            raise KeyboardInterrupt

    return around(PROGRESS, spy)


def finest_grid_steps():
    return mock.patch(GRID_BUDGET, math.inf)
