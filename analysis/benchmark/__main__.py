"""Speed as ratios to peers, and to the last release, that do the same work in the same run.

Run `make benchmark`, or `python -m analysis.benchmark [PART ...]`, on an idle machine. It prints
Markdown tables.
"""

import argparse
import os
import pkgutil
import platform
import traceback
import warnings
from importlib import import_module
from importlib.metadata import version

import numba

import abm
from analysis.benchmark import parts
from analysis.benchmark.page import section
from analysis.benchmark.release import RELEASE
from analysis.benchmark.timing import Stopwatch, table

PARTS = [each.name for each in pkgutil.iter_modules(parts.__path__)]
PACKAGES = ["numba", "mesa", "rebop", "libroadrunner", "gillespy2", "bngsim", "ecell4-base"]
_SLOWEST_ALLOWED = 0.95


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--rounds", type=int, default=5, help="timings of which to take the median")
    parser.add_argument(
        "--cpu-time", action="store_true", help="on a busy machine; spoils the ratios of workers"
    )
    parser.add_argument(
        "--write", action="store_true", help="put the tables in docs/performance.md"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    return options


def _compare_with_release(gains: dict[str, float]) -> None:
    table(f"Speed beside commit {RELEASE}", ["Workload", "Ratio"], gains.items())
    slower = [title for title, gain in gains.items() if gain < _SLOWEST_ALLOWED]
    print(f"\nMore than {1 - _SLOWEST_ALLOWED:.0%} slower: {'; '.join(slower) or 'none'}.")


def _describe_machine(options: argparse.Namespace) -> None:
    _, processor, features = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    vectors = "with" if "+avx512f" in features else "without"
    print(f"The processor is a {processor} {vectors} AVX-512, with {os.cpu_count()} cores.")
    clock = "CPU time" if options.cpu_time else "the clock"
    print(f"Figures are medians of {options.rounds} rounds, by {clock}.")
    print(
        f"Python {platform.python_version()},",
        ", ".join(f"{p} {version(p)}" for p in PACKAGES) + ".",
    )


def main() -> None:
    options = _options()
    warnings.simplefilter("ignore", abm.ModelWarning)
    with section("machine", options.write):
        _describe_machine(options)
    stopwatch, failed = Stopwatch(options.rounds, options.cpu_time), []
    for part in options.parts or PARTS:
        try:
            with section(part, options.write):
                import_module(f"{parts.__name__}.{part}").report(stopwatch)
        except (Exception, SystemExit):  # the other parts are still worth their minutes
            traceback.print_exc()
            failed.append(part)
    if stopwatch.gains:
        with section("release", options.write and not options.parts):
            _compare_with_release(stopwatch.gains)
    if failed:
        raise SystemExit(f"These parts failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
