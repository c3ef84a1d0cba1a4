"""The command line, made from the table of commands and their options.

Numbers are taken as text and read where Python's are checked, so that 1e6 is a whole number and
a mistake gets the same message in both.
"""

from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

import abm
from abm.cli.reporting import answer
from abm.commands.options import COMMANDS, POSITIONAL, Option

_JSON = Option(bool, None, "Print one JSON document in place of the table.")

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


def _parameter(name: str, option: Option) -> Parameter:
    repeatable = option.type in (list, dict)
    kind = list[str] if repeatable else bool if option.type is bool else str
    text = option.help + " Repeatable." * repeatable
    if name in POSITIONAL:
        declared = typer.Argument(metavar=option.metavar, help=text)
    else:
        flag = f"--{name.replace('_', '-')}" + f"/--no-{name}" * option.negatable
        declared = typer.Option(None, flag, metavar=option.metavar, help=text, show_default=False)
    return Parameter(name, Parameter.KEYWORD_ONLY, default=declared, annotation=kind)


def _add(name: str) -> None:
    def command(**options: Any) -> None:
        answer(name, {key: each for key, each in options.items() if each not in (None, [])})

    options = COMMANDS[name].options | ({} if name == "dashboard" else {"json": _JSON})
    offered = [_parameter(key, each) for key, each in options.items() if each.type is not object]
    command.__signature__ = Signature(offered)  # type: ignore[attr-defined]
    app.command(name, help=COMMANDS[name].summary)(command)


for _name in COMMANDS:
    _add(_name)
