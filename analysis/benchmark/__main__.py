"""Speed as ratios to peers that do the same work in the same run. Prints Markdown tables.

Run `make benchmark`, or `python -m analysis.benchmark [SECTION ...]`, on an idle machine.
"""

import argparse
import platform
import warnings
from importlib.metadata import version

import numba

import abm
from analysis.benchmark import behaviour, exact, individuals, leaping, scaling, timing

SECTIONS = {
    "exact": exact.report,
    "behaviour": behaviour.report,
    "tau": leaping.report,
    "individuals": individuals.report,
    "scaling": scaling.report,
}
PACKAGES = ["predprey-abm", "numba", "mesa", "rebop", "libroadrunner", "gillespy2"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--rounds", type=int, default=5, help="timings of which to take the median")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore", abm.ModelWarning)
    _, processor, features = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    print(f"{processor}, {'with' if '+avx512f' in features else 'without'} AVX-512;", end=" ")
    print(f"Python {platform.python_version()};", ", ".join(f"{p} {version(p)}" for p in PACKAGES))
    for section in options.sections or SECTIONS:
        SECTIONS[section](timing.Stopwatch(options.rounds))


if __name__ == "__main__":
    main()
