"""The one way of running chunks of work: on local threads, on Dask, or on any executor."""

from __future__ import annotations

import hashlib
import socket
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from abm.engines.job import CANCELLED, DONE, new_control
from abm.errors import InputError, SimulationError
from abm.execution.checkpoints import Checkpoints
from abm.execution.progress import Progress
from abm.execution.threads import borrowed_threads
from abm.machine import cores as local_cores
from abm.problems import printable, shown

Work = Callable[[np.ndarray], Any]
"""A picklable function of an engine's control array."""

_POLL, _GRACE, _CATCH_UP, _CONNECT_SECONDS = 0.1, 0.8, 1.0, 10
_AHEAD_PER_WORKER = 4


@dataclass
class Chunk:
    """`size` is its share of the progress bar. With a `name`, its outcome is checkpointed.

    `place` begins the message of an error in it, and `owner` is for the caller. `outcome` is set
    once it has finished, before it is saved and perhaps long before its turn comes.
    """

    work: Work
    size: int
    name: str | None = None
    place: str = ""
    owner: Any = None
    outcome: Any = None
    control: np.ndarray = field(default_factory=new_control)


class Workers:
    """Where chunks run. Inside `with`, a pool or client of our own is open; a user's is left so."""

    def __init__(self, workers: int | None, scheduler: Any, executor: Any) -> None:
        if scheduler is not None and executor is not None:
            raise InputError("give either a scheduler or an executor, not both.")
        if hasattr(executor, "get_executor"):
            scheduler, executor = executor, None
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(
                f"executor: expected a concurrent.futures executor, not {shown(executor)}."
            )
        if hasattr(scheduler, "submit") and not hasattr(scheduler, "get_executor"):
            scheduler, executor = None, scheduler
        self._count = workers
        self._scheduler, self._executor = scheduler, executor
        self._local = scheduler is None and executor is None
        self._client: Any = None
        self._owned = ExitStack()

    def __enter__(self) -> Workers:
        if self._local:
            self._executor = self._owned.enter_context(borrowed_threads(self._capacity()))
        elif self._scheduler is not None:
            self._client = self._connect()
            try:
                self._refuse_other_releases()
            except BaseException:
                self._owned.close()
                raise
            self._executor = self._client.get_executor(pure=False)
        return self

    def __exit__(self, *error: Any) -> None:
        self._owned.__exit__(*error)

    def _connect(self) -> Any:
        if hasattr(self._scheduler, "get_executor"):
            return self._scheduler
        address = getattr(self._scheduler, "scheduler_address", self._scheduler)
        if not isinstance(address, str) or not address.strip():
            raise InputError(
                f"--scheduler: expected an address such as tcp://HOST:8786, not {shown(address)}."
            )
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--scheduler needs the extra cluster. In the project's folder, run: "
                'pip install ".[cluster]"'
            ) from None
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"--scheduler {printable(address)}: no Dask scheduler answers there "
                f"({printable(str(error))}). Check the address, and that it is running."
            ) from None
        self._owned.callback(client.close)
        return client

    def _refuse_other_releases(self) -> None:
        """Before any work is sent. Workers that join later are checked with each chunk."""
        for address, theirs in self._client.run(_release, on_error="return").items():
            if isinstance(theirs, ImportError | AttributeError):
                theirs = "another version, or none"
            if isinstance(theirs, str):
                _require_same(_release(), theirs, f"the worker at {printable(address)}")

    def _capacity(self) -> int:
        if self._count:
            return self._count
        if self._client is not None:  # asked each time, since a cluster's workers come and go
            return max(sum(self._client.nthreads().values()), 1)
        return getattr(self._executor, "_max_workers", None) or local_cores()

    def outcomes(
        self, chunks: Iterable[Chunk], progress: Progress, checkpoints: Checkpoints
    ) -> Generator[tuple[Chunk, Any], None, None]:
        """Each chunk with its outcome, in the order given. Close it to stop those still running."""
        waiting = iter(chunks)
        queue: deque[tuple[Chunk, futures.Future[Any]]] = deque()
        running: dict[futures.Future[Any], Chunk] = {}
        try:
            while True:
                room = _AHEAD_PER_WORKER * self._capacity()
                while len(queue) < room and (chunk := next(waiting, None)):
                    queue.append((chunk, self._start(chunk, checkpoints, running, progress)))
                if not queue:
                    return
                if queue[0][1] in running:
                    done = futures.wait(running, _POLL, futures.FIRST_COMPLETED).done
                    _collect(done, running, checkpoints, progress)
                    progress.show(sum(chunk.control[DONE] for chunk in running.values()))
                while queue and queue[0][1] not in running:
                    chunk, future = queue.popleft()
                    yield chunk, _outcome(chunk, future)
        except (OSError, futures.BrokenExecutor) as error:
            raise _workers_failed(error) from error
        finally:
            try:
                futures.wait(_overtaken([future for _, future in queue]), _CATCH_UP)
                _collect([each for each in running if each.done()], running, checkpoints, progress)
            finally:
                _stop(running)

    def _start(
        self,
        chunk: Chunk,
        checkpoints: Checkpoints,
        running: dict[futures.Future[Any], Chunk],
        progress: Progress,
    ) -> futures.Future[Any]:
        future: futures.Future[Any]
        if (saved := checkpoints.fetch(chunk.name)) is not None:
            future = futures.Future()
            future.set_result(saved)
            chunk.outcome = saved
            progress.resume(chunk.size)
            return future
        if isinstance(self._executor, futures.ThreadPoolExecutor):
            future = self._executor.submit(chunk.work, chunk.control)
        else:
            future = self._executor.submit(_simulate_elsewhere, chunk.work, _release())
        running[future] = chunk
        return future


def _collect(
    done: Iterable[futures.Future[Any]],
    running: dict[futures.Future[Any], Chunk],
    checkpoints: Checkpoints,
    progress: Progress,
) -> None:
    for future in done:
        chunk = running.pop(future)
        if not future.cancelled() and future.exception() is None:
            chunk.outcome = future.result()
            checkpoints.keep(chunk.name, chunk.outcome)
            progress.finished += chunk.size


def _overtaken(queue: list[futures.Future[Any]]) -> list[futures.Future[Any]]:
    """Those ahead of the first that has finished, which is of no use in a result without them."""
    return next((queue[:place] for place, future in enumerate(queue) if future.done()), [])


def _stop(running: dict[futures.Future[Any], Chunk]) -> None:
    started = [future for future in reversed(running) if not future.cancel()]
    for chunk in running.values():
        chunk.control[CANCELLED] = 1
    futures.wait(started, _GRACE)


def _outcome(chunk: Chunk, future: futures.Future[Any]) -> Any:
    try:
        return future.result()
    except (InputError, SimulationError) as error:
        if chunk.place:
            raise type(error)(f"{chunk.place}: {error}") from None
        raise
    except MemoryError:
        raise SimulationError(
            "a worker ran out of memory. Use fewer --workers or fewer --points."
        ) from None
    except Exception as error:
        lost = isinstance(error, futures.CancelledError)
        if lost or type(error).__module__.startswith("distributed"):
            raise _workers_failed(error) from error
        raise


def _workers_failed(error: BaseException) -> SimulationError:
    return SimulationError(
        f"the workers failed ({type(error).__name__}: {printable(str(error))}). "
        "With --out, the same command continues from the replicates that had finished."
    )


def _release() -> str:
    """Copies from different commits can share a version number, so the source counts too."""
    return f"version {import_module('abm').__version__} (source {_source_digest()})"


@cache
def _source_digest() -> str:
    files = Path(__file__).parents[1].rglob("*.py")
    modules = [file for file in files if file.stem.isidentifier()]  # and not an editor's backups
    texts = sorted(file.read_text("utf-8") for file in modules)  # whatever their line endings
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:8]


def _require_same(ours: str, theirs: str, worker: str) -> None:
    if theirs != ours:
        raise InputError(
            f"predprey-abm is at {ours} here, but {worker} has {printable(theirs)}. "
            "Install the same on every machine, and restart the workers."
        )


def _simulate_elsewhere(work: Work, release: str) -> Any:
    _require_same(release, _release(), f"a worker on {socket.gethostname()}")
    return simulate_chunk(work)


def simulate_chunk(work: Work) -> Any:
    """The engine gets a thread, so that this one can hear when to stop it."""
    control = new_control()
    with futures.ThreadPoolExecutor(1) as thread:
        future = thread.submit(work, control)
        try:
            while not futures.wait([future], _POLL).done:
                if _abandoned_on_dask():
                    raise SimulationError("the chunk was cancelled.")
        finally:
            control[CANCELLED] = 1
        return future.result()


def _abandoned_on_dask() -> bool:
    """Dask cannot stop a task that has started. It only marks that nobody wants it any more."""
    worker = sys.modules.get("distributed.worker")
    try:
        return worker.get_worker().state.tasks[worker.thread_state.key].state == "cancelled"  # type: ignore[union-attr]
    except (AttributeError, KeyError, ValueError):
        return False
