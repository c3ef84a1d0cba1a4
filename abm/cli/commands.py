"""The commands. Each hands its options, by name, to the Python function of the same name."""

from typing import Annotated

import typer

import abm
from abm.cli import options as o
from abm.cli.options import Text, Texts, option
from abm.cli.reporting import answer, emit, given, reported

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"predprey-abm {abm.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Population games in finite populations: exact simulation beside the mean field.

    To begin, try: abm invade prey-games --target 200
    """


@app.command("list")
def list_scenarios(json: o.Json = False) -> None:
    """List the catalogue's scenarios."""
    with reported():
        entries = abm.list()
        if json:
            emit({"scenarios": entries})
            return
        width = max(len(entry["name"]) for entry in entries)
        for entry in entries:
            presets = f"; presets: {', '.join(entry['presets'])}" * bool(entry["presets"])
            print(f"{entry['name']:{width}}  {entry['title']}")
            print(f"{'':{width}}  {entry['citation']}{presets}")


@app.command()
def show(
    scenario: o.Scenario,
    preset: o.Preset = None,
    set: o.Set = None,
    size: o.Size = None,
    json: o.Json = False,
) -> None:
    """Show a scenario's events and its mean-field equations."""
    with reported():
        from abm.model import show as shown

        changed = _resolved(scenario, preset, set, size)
        if json:
            emit(shown.describe(changed))
        else:
            print(shown.show(changed))


@app.command()
def new(
    scenario: o.Scenario,
    file: Annotated[str, typer.Argument(metavar="FILE", help="The file to write.")],
    preset: o.Preset = None,
    set: o.Set = None,
    force: o.Replace = False,
    json: o.Json = False,
) -> None:
    """Copy a scenario to a file of your own, to edit."""
    with reported():
        from abm.model.settings import parse_set

        _wrote(abm.new(scenario, file, preset=preset, set=parse_set(set or ()), force=force), json)


def _resolved(scenario: str, preset: Text, set: Texts, size: Text) -> "abm.Scenario":
    from abm.experiments.request import ask

    return ask("", scenario, preset=preset, set=set, size=size).scenario


def _wrote(path: object, json: bool) -> None:
    if json:
        emit({"file": str(path)})
    else:
        print(f"Wrote {path}")


@app.command()
def run(
    scenario: o.Scenario,
    preset: o.Preset = None,
    set: o.Set = None,
    vary: o.Vary = None,
    size: o.Size = None,
    until: o.Until = None,
    points: o.Points = None,
    method: o.Method = None,
    accuracy: o.Accuracy = None,
    replicates: o.Replicates = None,
    seed: o.Seed = None,
    keep: Annotated[Text, option("--keep", "N", "Replicates in the trajectories table.")] = None,
    lives: Annotated[
        bool | None, option("--lives/--no-lives", None, "With agents: every life table, or none.")
    ] = None,
    theory: o.Theory = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Simulate replicates, with the mean field beside them."""
    answer("run", locals())


@app.command()
def invade(
    scenario: o.Scenario,
    target: Annotated[
        Text, option("--target", "COUNT", "Mutants for a success. Default: chosen and printed.")
    ] = None,
    fixation: Annotated[
        bool, option("--fixation", None, "Success is replacing the rest of their species.")
    ] = False,
    mutant: o.Mutant = None,
    settle: Annotated[
        bool, option("--settle", None, "First put the residents on their attractor.")
    ] = False,
    phase: Annotated[
        Text, option("--phase", "SHARE", "With --settle on a cycle: where to start. 0 is the peak.")
    ] = None,
    precision: o.Precision = None,
    rare: o.Rare = False,
    preset: o.Preset = None,
    set: o.Set = None,
    vary: o.Vary = None,
    size: o.Size = None,
    until: o.Until = None,
    points: o.Points = None,
    method: o.Method = None,
    accuracy: o.Accuracy = None,
    replicates: o.Replicates = None,
    seed: o.Seed = None,
    theory: o.Theory = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Estimate the chance that mutants establish themselves."""
    answer("invade", locals())


@app.command()
def extinction(
    scenario: o.Scenario,
    of: Annotated[
        Texts,
        option("--of", "A,B", "Populations, species or totals (A+B). Default: each."),
    ] = None,
    precision: o.Precision = None,
    rare: o.Rare = False,
    preset: o.Preset = None,
    set: o.Set = None,
    vary: o.Vary = None,
    size: o.Size = None,
    until: o.Until = None,
    points: o.Points = None,
    method: o.Method = None,
    accuracy: o.Accuracy = None,
    replicates: o.Replicates = None,
    seed: o.Seed = None,
    theory: o.Theory = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Estimate the chance that a population is lost, and the time it takes."""
    answer("extinction", locals())


@app.command()
def converge(
    scenario: o.Scenario,
    sizes: Annotated[Texts, option("--sizes", "A,B,C", "By default 100,1000,10000.")] = None,
    preset: o.Preset = None,
    set: o.Set = None,
    vary: o.Vary = None,
    until: o.Until = None,
    points: o.Points = None,
    method: o.Method = None,
    accuracy: o.Accuracy = None,
    replicates: o.Replicates = None,
    seed: o.Seed = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Measure the distance from replicates to the mean field, against size."""
    answer("converge", locals())


@app.command()
def stability(
    scenario: o.Scenario,
    mutant: o.Mutant = None,
    preset: o.Preset = None,
    set: o.Set = None,
    vary: o.Vary = None,
    size: o.Size = None,
    out: o.Out = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Find equilibria, and whether the residents resist the mutants."""
    answer("stability", locals())


@app.command()
def bifurcate(
    scenario: o.Scenario,
    vary: Annotated[Texts, option("--vary", "NAME=LOW:HIGH:N", "The parameter to follow.")] = None,
    preset: o.Preset = None,
    set: o.Set = None,
    size: o.Size = None,
    until: Annotated[
        Text, option("--until", "TIME", "Follow each value to this time, not for a fixed effort.")
    ] = None,
    workers: o.Workers = None,
    out: o.Out = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Follow the long-run behaviour along a parameter, and locate its thresholds."""
    answer("bifurcate", locals())


@app.command()
def export(
    scenario: o.Scenario,
    file: Annotated[str, typer.Argument(metavar="FILE.xml", help="The file to write.")],
    preset: o.Preset = None,
    set: o.Set = None,
    size: o.Size = None,
    force: o.Replace = False,
    json: o.Json = False,
) -> None:
    """Write a scenario as SBML."""
    with reported():
        _wrote(abm.export(_resolved(scenario, preset, set, size), file, force=force), json)


@app.command()
def dashboard(
    scenario: o.Scenario,
    preset: o.Preset = None,
    set: o.Set = None,
    size: o.Size = None,
    seed: o.Seed = None,
    method: Annotated[Text, option("--method", "NAME", "exact (default) or tau.")] = None,
    port: Annotated[Text, option("--port", "N", "On this machine only. By default 8765.")] = None,
    browser: Annotated[bool, option("--browser/--no-browser", None, "Open the page.")] = True,
) -> None:
    """Serve a live page of the agent-based model."""
    options = given(locals(), "preset", "set", "size")
    with reported():
        from abm.experiments.options import whole

        options |= {key: whole(key, options[key], 0) for key in ("seed", "port") if key in options}
        abm.dashboard(_resolved(scenario, preset, set, size), **options)
