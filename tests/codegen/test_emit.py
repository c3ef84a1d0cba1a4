"""Generated code against NumPy, and the cache that holds it."""

import ctypes
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from abm.codegen.cache import store
from abm.codegen.emit import Constants, Emitter
from abm.codegen.fold import ConstantFolder, never_negative
from abm.codegen.llvm.builder import Builder, module
from abm.codegen.llvm.link import Library
from abm.expressions.graph import evaluate, make, var
from tests.random_expressions import INPUTS, STATES, random_expression

X, Y = STATES[:2]
SPECIAL = [0.0, 1.0, -1.0, 0.5, 2.0, -3.0, 1e-310, 1e-200, 700.0, -750.0, 1e300, np.inf, np.nan]


def in_lanes(roots, columns, inputs=None, width=4):
    """The roots at the states in `columns`, computed `width` at a time."""
    b, constants, rows = Builder(width), Constants(), columns.shape[1]
    with b.repeat(rows, width) as lane:
        given, results = b.element("%given", lane), b.element("%results", lane)
        emitter = Emitter(b, constants, lambda state: b.load(given, state.data[1] * rows))
        emitter.emit(roots)
        for number, root in enumerate(roots):
            b.store(emitter.value(root), results, number * rows)
    b.do("ret i64 0")
    library = Library(module((b, b.function("f", "ptr %given, ptr %constants, ptr %results"))))
    arrays = np.ascontiguousarray(columns), constants(inputs or {}), np.empty((len(roots), rows))
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(library.address("f"))(
        *(array.ctypes.data for array in arrays)
    )
    return arrays[-1]


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize(
    "op", ["exp", "log", "sqrt", "tanh", "pow", "min", "max", "weigh", "div", "mod"]
)
def test_functions_match_numpy_at_special_and_ordinary_values(op, width):
    special = np.reshape(np.meshgrid(SPECIAL, SPECIAL[:-2]), (2, -1))
    ordinary = np.random.default_rng(1).normal(0, 8, (2, 1001))
    x, y = columns = np.hstack([special, ordinary])
    root = make(op, X) if op in ("exp", "log", "sqrt", "tanh") else make(op, X, Y)
    (expected,) = evaluate([root], {X: x, Y: y})
    np.testing.assert_allclose(in_lanes([root], columns, width=width)[0], expected, 2e-13, 1e-320)


@pytest.mark.parametrize("seed", range(12))
def test_folded_and_compiled_formulas_keep_their_values(seed):
    rng = np.random.default_rng(seed)
    roots = [random_expression(rng) for _ in range(20)]
    columns = rng.integers(0, 6, (len(STATES), 16)) * rng.uniform(0.5, 1, (len(STATES), 16))
    inputs = {each: rng.choice([0, 1, 2, -1.3, 0.7]) for each in INPUTS}
    values = inputs | dict(zip(STATES, columns, strict=True))
    expected = np.array(np.broadcast_arrays(columns[0], *evaluate(roots, values))[1:])
    np.testing.assert_allclose(in_lanes(roots, columns, inputs), expected, 1e-9, 1e-12)
    folder = ConstantFolder()
    folded = in_lanes([folder.value(root) for root in roots], columns, inputs)
    np.testing.assert_allclose(folded, expected, 1e-9, 1e-12)
    for sure, row in zip(evaluate(never_negative(roots, STATES), inputs), expected, strict=True):
        assert not sure or (row >= 0).all()


def test_a_damaged_entry_counts_as_absent_and_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("ABM_CACHE_DIR", str(tmp_path))
    root, columns = X * var("state", 1) + 1, np.ones((2, 4))
    in_lanes([root], columns)
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:99] + b"\xff\xff" + whole[101:]):
        entry.write_bytes(damaged)
        assert (in_lanes([root], columns) == 2).all()
        assert entry.read_bytes() == whole


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ABM_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert (in_lanes([X + Y], np.ones((2, 4))) == 2).all()
    assert store.fetch("anything") is None


def test_a_fresh_cache_serves_two_processes_at_once_without_a_toolchain(tmp_path):
    folder = tmp_path / "données d'été"
    folder.mkdir()
    environment = {**os.environ, "PATH": "", "ABM_CACHE_DIR": str(folder / "cache")}
    options = "invade prey-games --target 20 --replicates 200 --seed 1 --no-theory --json"
    command = [sys.executable, "-m", "abm", *options.split()]
    runs = [
        subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE)
        for _ in range(2)
    ]
    first, second = (json.loads(run.communicate()[0]) for run in runs)
    assert first == second
    assert first["established"] > 0
    assert {entry.suffix for entry in (folder / "cache").iterdir()} == {".kernel"}
