"""What reaches the terminal: results on stdout, all else on stderr, and the exit status."""

from __future__ import annotations

import codecs
import contextlib
import io
import json
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import abm
from abm.errors import InputError, ModelWarning, SimulationError
from abm.terminal import say

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_BROKEN_PIPE = 141


def _nearest_ascii(error: Any) -> tuple[str, int]:
    """For what a legacy encoding lacks: the letter without its accent, or else an escape."""
    parts = unicodedata.normalize("NFD", error.object[error.start : error.end])
    bare = "".join(part for part in parts if not unicodedata.combining(part))
    return bare.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error("abm.nearest", _nearest_ascii)


def emit(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))


def given(options: Mapping[str, Any], *without: str) -> dict[str, Any]:
    """The options that the user gave, as keywords. The functions know their own defaults."""
    skipped = ("scenario", "json", *without)
    return {
        key: each for key, each in options.items() if each not in (None, []) and key not in skipped
    }


@contextlib.contextmanager
def reported(resumable: bool = False) -> Iterator[None]:
    """Turn errors into one message and an exit status, and warnings into plain lines."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="abm.nearest")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", ModelWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            yield
        sys.stdout.flush()
    except InputError as error:
        _leave(BAD_INPUT, f"Error: {error}")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_BROKEN_PIPE)
    except (SimulationError, OSError) as error:
        _leave(FAILED, f"Error: {error}")
    except MemoryError:
        _leave(FAILED, "Error: out of memory. Ask for fewer --points, --keep or --workers.")
    except KeyboardInterrupt:
        more = " Repeat the command to continue from the finished replicates." * resumable
        _leave(INTERRUPTED, f"Interrupted.{more}")


def _leave(status: int, message: str) -> None:
    say(message)
    sys.exit(status)


def answer(command: str, options: Mapping[str, Any]) -> None:
    """Run the function of that name, and print its result."""
    out, as_json = options["out"], options["json"]

    def show(result: Any) -> None:
        if as_json:
            emit(result.to_dict())
        else:
            print(result)

    with reported(resumable=out is not None and "seed" in options):
        function = getattr(abm, command)
        try:
            result = function(options["scenario"], **given(options))
        except (KeyboardInterrupt, SimulationError) as ending:
            if (finished := getattr(ending, "result", None)) is not None:
                show(finished)
            raise
        show(result)
        if out is not None:
            say(f"The result is in {out}")
