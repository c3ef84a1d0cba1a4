"""Whole commands, with an empty cache of compiled code and then with a full one."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from analysis.benchmark.release import RELEASE, ROOT, source
from analysis.benchmark.timing import Stopwatch, table

_METHODS = ("exact", "tau", "agents")


def _seconds(stopwatch: Stopwatch, code: Path, cache: str, *arguments: str) -> float:
    settings = os.environ | {"PYTHONPATH": str(code), "ABM_CACHE_DIR": cache}
    began = stopwatch.clock()
    subprocess.run(
        [sys.executable, "-P", *arguments], env=settings, check=True, stdout=subprocess.DEVNULL
    )
    return stopwatch.clock() - began


def _row(stopwatch: Stopwatch, method: str) -> list[str | float]:
    command = f"-m abm run refuge --method {method} --replicates 32 --workers 1".split()
    waits = []
    for code in (ROOT, source()):
        with tempfile.TemporaryDirectory() as cache:
            waits.append([_seconds(stopwatch, code, cache, *command) for _ in range(2)])
    (first, later), (first_before, later_before) = waits
    stopwatch.gains[f"First use of `{method}`"] = first_before / first
    return [f"`{method}`", first, first_before, first / first_before, later, later_before]


def report(stopwatch: Stopwatch) -> None:
    for code in (ROOT, source()):  # as installing does
        _seconds(stopwatch, code, "", "-m", "compileall", "-q", str(code / "abm"))
    table(
        "`abm run refuge --replicates 32 --workers 1`, in seconds, each timed once",
        ["Method", "First use", f"At {RELEASE}", "Share of that", "Later", f"At {RELEASE}"],
        (_row(stopwatch, method) for method in _METHODS),
    )
