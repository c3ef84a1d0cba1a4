"""The command line, without the cost of a new process."""

import contextlib
import io
import json
import runpy
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest

import abm


def invoke(line, *more):
    """`python -m abm`, in this process."""
    with (
        patch.object(sys, "argv", ["abm", *line.split(), *map(str, more)]),
        contextlib.redirect_stdout(io.StringIO()) as stdout,
        contextlib.redirect_stderr(io.StringIO()) as stderr,
        pytest.raises(SystemExit) as ending,
    ):
        runpy.run_module("abm", run_name="__main__")
    status = ending.value.code or 0
    return SimpleNamespace(exit_code=status, stdout=stdout.getvalue(), stderr=stderr.getvalue())


def document(line, *more):
    outcome = invoke(f"{line} --json", *more)
    assert outcome.exit_code == 0, outcome.stderr
    return json.loads(outcome.stdout, parse_constant=pytest.fail)


def described(scenario):
    """What `abm show --json` says of a scenario."""
    with tempfile.TemporaryDirectory() as folder:
        return document("show", abm.new(scenario, Path(folder) / "scenario.toml"))
