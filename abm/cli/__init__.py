"""The command line: options in, tables out. Numeric libraries load only once a command runs."""

import atexit
import gc
import os
import sys
import threading

from abm.cli.commands import app
from abm.cli.reporting import INTERRUPTED

_OBJECTS_PER_COLLECTION = 100_000


def main() -> None:
    # Importing and compiling make millions of lasting objects, which a collection only walks over.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    try:
        app(prog_name="abm")
    except SystemExit as leaving:
        # A thread that is compiling cannot be told to stop, and Python would wait for it.
        if leaving.code == INTERRUPTED and threading.active_count() > 1:
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        raise
