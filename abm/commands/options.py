"""The commands and their options, each declared once.

The command line, the checks and the docstrings all come from these two tables. Nothing numeric is
imported here, so that `abm --help` is quick.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Option:
    """`check` names a function in `checks`, followed by its limits. Without one, the value is
    checked where it is used.

    On the command line a list or dict is repeatable, a bool is a flag (with a --no- form if
    `negatable`), and an `object` is not offered. What is `recorded` decides the result, and so
    tells one result folder from another.
    """

    type: type
    metavar: str | None
    help: str
    check: tuple[Any, ...] = ()
    recorded: bool = False
    negatable: bool = False


def _asked(kind: type, metavar: str | None, text: str, *check: Any, **more: bool) -> Option:
    return Option(kind, metavar, text, check, recorded=True, **more)


OPTIONS = {
    "scenario": Option(str, "SCENARIO", "A catalogue name, or the path of a file."),
    "file": Option(Path, "FILE", "The file to write."),
    "preset": Option(str, "NAME", "Start from one of the scenario's presets."),
    "set": Option(dict, "KEY=VALUE", "Change K, mutant.p, run.cap and so on.", ("settings",)),
    "vary": _asked(dict, "KEY=A,B,C", "Sweep a key over A,B,C or over LOW:HIGH:N.", "sweep"),
    "size": Option(float, "NUMBER", "Individuals in one unit of density."),
    "until": Option(float, "TIME", "When the run ends."),
    "points": Option(int, "N", "Sampling times, both ends included."),
    "method": _asked(
        str, "NAME", "exact (default), tau, agents (if traits mutate), ode (run only).",
        "choice", ("exact", "tau", "agents", "ode"),
    ),
    "accuracy": _asked(float, "REL", "Of tau: smaller is finer and slower.", "positive"),
    "replicates": _asked(
        int, "N", "Usually 100; 1000 in extinction, 10000 in invade and reach.", "whole"
    ),
    "seed": _asked(int, "N", "Without one, a seed is drawn and reported.", "whole", 0, 2**128),
    "theory": _asked(
        bool, None, "All theory even in a large sweep, or none at all.", "flag", negatable=True
    ),
    "keep": _asked(int, "N", "Replicates in the trajectories table.", "whole", 0),
    "lives": _asked(bool, None, "With agents: every life table, or none.", "flag", negatable=True),
    "target": _asked(int, "COUNT", "Mutants for a success. Default: chosen and printed.", "whole"),
    "fixation": _asked(bool, None, "Success is replacing the rest of their species.", "flag"),
    "mutant": _asked(list, "NAME", "A mutant, in place of those the file marks.", "listed"),
    "trait": _asked(list, "SPECIES.TRAIT", "One to evolve. Default: those that mutate.", "listed"),
    "settle": _asked(bool, None, "First put the residents on their attractor.", "flag"),
    "phase": _asked(
        float, "SHARE", "With --settle on a cycle: where to start. 0 is the peak.", "share"
    ),
    "of": _asked(list, "A,B", "Populations, species or totals (A+B). Default: each.", "listed"),
    "when": _asked(str, "FORMULA", 'The condition to wait for, such as "prey > 2".', "formula"),
    "unless": _asked(str, "FORMULA", "A condition that ends the wait in failure.", "formula"),
    "precision": _asked(
        float, "REL", "Go on until the interval's half-width is this share of the estimate.",
        "positive", 1,
    ),
    "rare": _asked(bool, None, "Estimate a tiny chance by multilevel splitting.", "flag"),
    "progress": _asked(str, "FORMULA", "With --rare: a value that rises on the way.", "formula"),
    "sizes": _asked(list, "A,B,C", "The sizes to compare. By default 100,1000,10000.", "positives"),
    "skip": _asked(float, "TIME", "Leave out the start. By default a fifth of the run.", "time"),
    "workers": Option(int, "N", "Local cores to use. By default, all.", ("whole", 1, 4096)),
    "scheduler": Option(str, "ADDRESS", "Run on this Dask cluster."),
    "executor": Option(object, None, "Run on this concurrent.futures executor or Dask client."),
    "out": Option(Path, "FOLDER", "Save the result here. The same command continues it."),
    "figure": Option(Path, "FILE", "Write the figure here, as PDF, SVG or PNG.", ("picture",)),
    "animate": Option(Path, "FILE.gif", "In space, write a film here.", ("picture", [".gif"])),
    "force": Option(bool, None, "Replace a different result in that folder.", ("flag",)),
    "agent_class": Option(str, "FILE.py:NAME", "Your own subclass of Animal, or a dict of them."),
    "port": Option(int, "N", "On this machine only. By default 8765.", ("whole", 0, 65535)),
    "browser": Option(bool, None, "Open the page.", negatable=True),
}  # fmt: skip

POSITIONAL = ("scenario", "file")


class Command:
    """The function of this name is in `module`. `own` changes an option for this command alone."""

    def __init__(self, module: str, summary: str, options: str, **own: dict[str, Any]) -> None:
        self.module, self.summary = module, summary
        self.options = {key: replace(OPTIONS[key], **own.get(key, {})) for key in options.split()}


_SIMULATING = (
    "preset set vary size until points method accuracy replicates seed theory "
    "workers scheduler executor out figure force"
)
_REPLACE = {"help": "Replace the file if it exists.", "check": ()}
_DICT_ONLY = {"check": ()}
_OUTCOMES = {"help": "Replicates in the outcomes table. By default up to a million."}

COMMANDS = {
    "list": Command("abm.scenario.catalogue", "List the catalogue's scenarios.", ""),
    "show": Command(
        "abm.exports.show",
        "Show a scenario's events and its mean-field equations.",
        "scenario preset set size",
        set=_DICT_ONLY,
    ),
    "new": Command(
        "abm.scenario.catalogue",
        "Copy a scenario to a file of your own, to edit.",
        "scenario file preset set force",
        set=_DICT_ONLY,
        force=_REPLACE,
    ),
    "run": Command(
        "abm.commands.run",
        "Simulate replicates, with the mean field beside them.",
        f"scenario keep lives {_SIMULATING} animate",
    ),
    "invade": Command(
        "abm.commands.invade",
        "Estimate the chance that mutants establish themselves.",
        f"scenario target fixation mutant settle phase precision rare keep {_SIMULATING}",
        keep=_OUTCOMES,
    ),
    "extinction": Command(
        "abm.commands.extinction",
        "Estimate the chance that a population is lost, and the time it takes.",
        f"scenario of precision rare keep {_SIMULATING}",
        keep=_OUTCOMES,
    ),
    "reach": Command(
        "abm.commands.reach",
        "Estimate the chance that a condition is met before another, and the time it takes.",
        f"scenario when unless settle phase precision rare progress keep {_SIMULATING}",
        keep=_OUTCOMES,
    ),
    "converge": Command(
        "abm.commands.converge",
        "Measure the distance from replicates to the mean field, against size.",
        "scenario sizes preset set vary until points method accuracy replicates seed "
        "workers scheduler executor out figure force",
    ),
    "spectrum": Command(
        "abm.commands.spectrum",
        "Measure the power spectrum of fluctuations, with their period and lags.",
        f"scenario skip {_SIMULATING}",
    ),
    "stability": Command(
        "abm.commands.stability",
        "Find equilibria, and whether the residents resist the mutants.",
        "scenario mutant preset set vary size out figure force",
    ),
    "bifurcate": Command(
        "abm.commands.bifurcate",
        "Follow the long-run behaviour along a parameter, and locate its thresholds.",
        "scenario vary preset set size until workers out figure force",
        vary={"metavar": "NAME=LOW:HIGH:N", "help": "The parameter to follow."},
        until={"help": "Follow each value to this time, not for a fixed effort."},
    ),
    "evolve": Command(
        "abm.commands.evolve",
        "Find the strategies at which evolution stops, and its path there.",
        "scenario trait preset set vary size until points out figure force",
    ),
    "export": Command(
        "abm.exports.sbml",
        "Write a scenario as SBML.",
        "scenario file preset set size force",
        file={"metavar": "FILE.xml"},
        set=_DICT_ONLY,
        force=_REPLACE,
    ),
    "dashboard": Command(
        "abm.commands.dashboard",
        "Serve a live page of the agent-based model.",
        "scenario preset set size seed method agent_class port browser",
        set=_DICT_ONLY,
        method={"help": "exact (default) or tau.", "check": ()},
    ),
}
