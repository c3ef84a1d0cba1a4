"""Local threads, kept between runs, since starting one shows beside a short replicate."""

from __future__ import annotations

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

_idle: dict[int, ThreadPoolExecutor] = {}

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # a child has none of their threads


@contextmanager
def borrowed_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool for one caller alone. After an error it may still be busy, so it is not kept."""
    pool = _idle.pop(count, None) or ThreadPoolExecutor(count, "abm")
    _dismiss_idle()
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    if _idle.setdefault(count, pool) is not pool:
        pool.shutdown(wait=False)


def _dismiss_idle() -> None:
    """Dropping a pool would not do, as a kept traceback can hold on to it and its threads."""
    for count in [*_idle]:
        if pool := _idle.pop(count, None):
            pool.shutdown(wait=False)
