"""The last release, taken from git. It runs in a second process, where `abm` is that release."""

import io
import itertools
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import abm

RELEASE = "3911315"
ROOT = Path(__file__).parents[2]
_NOT_RUN = {"group", "presets"}  # the release may not know what they hold
_numbers = itertools.count()


@cache
def source() -> Path:
    folder = ROOT / "build" / RELEASE
    command = ["git", "-C", ROOT, "archive", RELEASE, "abm", "scenarios"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if archive.returncode:
        raise SystemExit(f"The benchmark needs a clone whose history has commit {RELEASE}.")
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


class Released:
    """The contender that `recipe(*args, **options)` makes there. The recipe is sent by its name."""

    def __init__(self, recipe: Callable[..., Any], *args: Any, **options: Any) -> None:
        self._order = next(_numbers), _pickled((recipe, args, options))

    def timed(self, count: int, seed: int, clock: Callable[[], float]) -> tuple[float, Any]:
        server = _server()
        _send((*self._order, count, seed, clock), server.stdin)
        answer = pickle.load(server.stdout)
        if isinstance(answer, str):
            raise RuntimeError(f"commit {RELEASE} failed: {answer}")
        return answer


class _Pickler(pickle.Pickler):
    """The two sides' classes differ, so only their content crosses."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, abm.Scenario):
            return _scenario, (value.to_dict(),)
        if isinstance(value, abm.Result):
            return SimpleNamespace, (), {"events": value.events, "replicates": value.replicates}
        return NotImplemented


def _scenario(tables: dict[str, Any]) -> abm.Scenario:
    return abm.Scenario({key: each for key, each in tables.items() if key not in _NOT_RUN})


def _pickled(value: Any) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def _send(value: Any, pipe: IO[bytes]) -> None:
    pipe.write(_pickled(value))
    pipe.flush()


@cache
def _server() -> subprocess.Popen:
    """It ends with this process, when its input closes."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {__name__} as release; release.serve()"],
        env=os.environ | {"PYTHONPATH": f"{source()}{os.pathsep}{ROOT}"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )


def serve() -> None:
    assert RELEASE in Path(abm.__file__).parts, f"{abm.__file__} hides the release"
    warnings.simplefilter("ignore", abm.ModelWarning)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    contenders = {}
    while sys.stdin.buffer.peek():
        number, order, count, seed, clock = pickle.load(sys.stdin.buffer)
        try:
            if number not in contenders:
                recipe, args, options = pickle.loads(order)
                contenders[number] = recipe(*args, **options)
            began = clock()
            output = contenders[number](count, seed)
            _send((clock() - began, output), answers)
        except Exception as error:
            _send(repr(error), answers)
