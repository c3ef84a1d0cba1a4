"""The memory and cores that this process may use.

In a container or a cluster job they are fewer than the machine has, and Linux kills a process that
takes too much. The limits are those of its control group and of every group above that.
"""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")


def total_memory() -> int:
    """In bytes."""
    return min([int(psutil.virtual_memory().total), *(limit for limit, _ in _memory_limits())])


def free_memory() -> int:
    """Bytes that can still be taken, after what this process and the rest of its job hold."""
    left = (max(limit - _memory_in_use(group), 0) for limit, group in _memory_limits())
    return min([int(psutil.virtual_memory().available), *left])


def held_memory() -> int:
    """Bytes that this process holds."""
    return int(psutil.Process().memory_info().rss)


def cores() -> int:
    """How many threads can be kept busy."""
    most = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota and period:
                most = min(most, math.ceil(quota / period))
    return most


def _memory_limits() -> Iterator[tuple[int, Path]]:
    for group in _groups("memory"):
        for limit in _numbers(group, "memory.max", "memory.limit_in_bytes"):
            yield limit, group


def _memory_in_use(group: Path) -> int:
    """Without cached files, which Linux drops before it kills anything."""
    charged = _numbers(group, "memory.current", "memory.usage_in_bytes")
    if not charged:
        return held_memory()
    words = _read(group / "memory.stat").split()
    statistics = dict(zip(words[::2], words[1::2], strict=False))
    # In version 1, only the entries that begin with total_ include the groups below.
    cached = (
        statistics.get(f"total_{name}", statistics.get(name, "0"))
        for name in ("active_file", "inactive_file")
    )
    return max(charged[0] - sum(map(int, cached)), 0)


def _groups(controller: str) -> Iterator[Path]:
    """The folder of this process's control group, of version 1 or 2, and those above it."""
    paths = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        if " - cgroup" not in line:
            continue
        _, _, _, root, folder, *_, kind, _, options = line.split(" ")
        if kind in paths and (kind == "cgroup2" or controller in options.split(",")):
            own = PurePosixPath()
            with contextlib.suppress(ValueError):  # a container may see only its own part
                own = paths[kind].relative_to(root)
            yield from (Path(folder, each) for each in (own, *own.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """Those in whichever files exist. "max" and -1, which mean no limit, are left out."""
    return [int(word) for file in files for word in _read(group / file).split() if word.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
