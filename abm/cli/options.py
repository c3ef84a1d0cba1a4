"""The options that several commands take.

Numbers are taken as text and read where Python's are checked, so that 1e6 is a whole number and
a mistake gets the same message in both.
"""

from __future__ import annotations

from typing import Annotated, Any

import typer


def option(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Text = str | None
Texts = list[str] | None

Scenario = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A catalogue name, or the path of a file.")
]
Preset = Annotated[Text, option("--preset", "NAME", "Start from one of the scenario's presets.")]
Set = Annotated[
    Texts, option("--set", "KEY=VALUE", "Change K, mutant.p, run.cap and so on. Repeatable.")
]
Vary = Annotated[
    Texts, option("--vary", "KEY=A,B,C", "Sweep these values, or KEY=LOW:HIGH:N. Repeatable.")
]
Size = Annotated[Text, option("--size", "NUMBER", "Individuals in one unit of density.")]
Until = Annotated[Text, option("--until", "TIME", "When the run ends.")]
Points = Annotated[Text, option("--points", "N", "Sampling times, both ends included.")]
Method = Annotated[
    Text,
    option("--method", "NAME", "exact (default), tau, agents (if traits mutate), ode (run only)."),
]
Accuracy = Annotated[Text, option("--accuracy", "REL", "Of tau: smaller is finer and slower.")]
Replicates = Annotated[
    Text, option("--replicates", "N", "Usually 100; 1000 in extinction, and 10000 in invade.")
]
Seed = Annotated[Text, option("--seed", "N", "Without one, a seed is drawn and reported.")]
Precision = Annotated[
    Text,
    option(
        "--precision", "REL", "Go on until the interval's half-width is this share of the estimate."
    ),
]
Rare = Annotated[bool, option("--rare", None, "Estimate a tiny chance by multilevel splitting.")]
Mutant = Annotated[
    Texts, option("--mutant", "NAME", "A mutant, in place of those the file marks. Repeatable.")
]
Theory = Annotated[
    bool | None,
    option("--theory/--no-theory", None, "All theory even in a large sweep, or none at all."),
]
Workers = Annotated[Text, option("--workers", "N", "Local cores to use. By default, all.")]
Scheduler = Annotated[Text, option("--scheduler", "ADDRESS", "Run on this Dask cluster.")]
Out = Annotated[
    Text, option("--out", "FOLDER", "Save the result here. The same command continues it.")
]
Force = Annotated[bool, option("--force", None, "Replace a different result in that folder.")]
Replace = Annotated[bool, option("--force", None, "Replace the file if it exists.")]
Json = Annotated[bool, option("--json", None, "Print one JSON document in place of the table.")]
