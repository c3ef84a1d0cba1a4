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
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from abm.commands.options import COMMANDS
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


def _json(document: Any) -> str:
    return json.dumps(document, allow_nan=False)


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


def answer(name: str, options: dict[str, Any]) -> None:
    """Run the command of that name with the options that were given, and print what it returns."""
    out, as_json = options.get("out"), options.pop("json", False)
    with reported(resumable=out is not None and "seed" in COMMANDS[name].options):
        from abm.commands.shared.calls import checked, function
        from abm.scenario.overrides import parse_set

        if "set" in options:
            options["set"] = parse_set(options["set"])
        options = checked(name, options)
        if name == "show" and as_json:
            from abm.exports.show import describe
            from abm.scenario.catalogue import resolve

            print(_json(describe(resolve(**options))))
            return
        try:
            _print(function(name)(**options), as_json)
        except (KeyboardInterrupt, SimulationError) as ending:
            _print(getattr(ending, "result", None), as_json)
            raise
        if out is not None:
            say(f"The result is in {out}")
        if "figure" in options:
            say(f"The figure is in {options['figure']}")
        if "animate" in options:
            say(f"The film is in {options['animate']}")


def _print(found: Any, as_json: bool) -> None:
    if isinstance(found, Path):
        print(_json({"file": str(found)}) if as_json else f"Wrote {found}")
    elif isinstance(found, list):
        print(_json({"scenarios": found}) if as_json else "\n".join(_catalogue(found)))
    elif found is not None:
        print(_json(found.to_dict()) if as_json else found)


def _catalogue(entries: list[Any]) -> Iterator[str]:
    width = max(len(entry["name"]) for entry in entries)
    for index, entry in enumerate(entries):
        if not index or entry["group"] != entries[index - 1]["group"]:
            yield "\n" * bool(index) + entry["group"]
        presets = f"; presets: {', '.join(entry['presets'])}" * bool(entry["presets"])
        yield f"  {entry['name']:{width}}  {entry['title']}"
        yield f"  {'':{width}}  {entry['citation']}{presets}"
