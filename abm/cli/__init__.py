"""The command line: options in, tables out. Numeric libraries load only once a command runs."""

import os
import sys
import threading

from abm.cli.commands import app
from abm.cli.reporting import INTERRUPTED


def main() -> None:
    try:
        app(prog_name="abm")
    except SystemExit as leaving:
        # A thread that is compiling cannot be told to stop, and Python would wait for it.
        if leaving.code == INTERRUPTED and threading.active_count() > 1:
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        raise
