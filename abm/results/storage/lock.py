"""One writer to a folder at a time. A lock ends with its process, however that ends."""

from __future__ import annotations

import contextlib
import os
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import filelock
import psutil

from abm.errors import InputError, ModelWarning
from abm.problems import printable

LOCK = ".abm.lock"
"""The name of every file that locking makes begins with this."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    lock = filelock.FileLock(folder / LOCK, timeout=0) if _has_locks(folder) else _marked(folder)
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(lock)
        except (filelock.Timeout, FileExistsError):
            raise InputError(
                f"{printable(str(folder))}: another run is writing to this folder. "
                "Wait for it to end, or choose another folder."
            ) from None
        yield


def _has_locks(folder: Path) -> bool:
    """Network file systems often have none, which some filelocks take for a lock that is held."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(prefix=LOCK, dir=folder) as probe:
            try:
                fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


@contextlib.contextmanager
def _marked(folder: Path) -> Iterator[None]:
    """Leave a file that names this process. Raises FileExistsError if a living one has done so."""
    here = quote(socket.gethostname(), safe="")
    own = folder / f"{LOCK}@{here}@{_process(os.getpid())}"
    own.touch(exist_ok=False)
    try:
        for other in {*folder.glob(f"{LOCK}@*@*")} - {own}:
            _, host, process = other.name.split("@", 2)
            if host != here:  # refusing would strand a job that is requeued on another node
                warnings.warn(
                    f"{printable(str(folder))}: its file system has no locks, and a run on "
                    f"{printable(host)} did not end cleanly or is still going. If it is, stop one.",
                    ModelWarning,
                    stacklevel=2,
                )
            elif _is_alive(process):
                raise FileExistsError(other)
            other.unlink(missing_ok=True)
        yield
    finally:
        own.unlink(missing_ok=True)


def _process(number: int) -> str:
    """With its time of birth, since numbers are used again."""
    return f"{number}-{psutil.Process(number).create_time():.0f}"


def _is_alive(process: str) -> bool:
    try:
        return process == _process(int(process.partition("-")[0]))
    except (psutil.Error, ValueError):
        return False
