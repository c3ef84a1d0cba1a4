"""The command line: options in, tables out. Numeric libraries load only once a command runs."""

from abm.cli.commands import app


def main() -> None:
    app(prog_name="abm")
