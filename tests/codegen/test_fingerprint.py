"""The key of compiled code changes with all that shapes the code, and with nothing else."""

import sys
from importlib import import_module

import numba
import pytest

import abm
from abm.codegen.cache import store
from abm.codegen.cache.fingerprint import fingerprint

ENGINE = {
    "loop": """
from abm.codegen.loops.jit import compiled
from mock_engine import by_attribute
from mock_engine.callee import helper, made
from mock_engine.constants import TABLE, WEIGHTS
from mock_engine.intrinsics import same
from mock_engine.other import unused
@compiled
def loop(pair):
    inner = lambda: WEIGHTS[0]
    return helper(pair.a) + made() + same(1) + inner() + TABLE[0] + by_attribute.STEP
""",
    "callee": """
from mock_engine.constants import FACTOR
from mock_engine.decorators import routine
@routine
def helper(x):
    return x + 1
def make(factor):
    return routine(lambda: factor)
made = make(FACTOR)
""",
    "decorators": """
import numba
def routine(function):
    return numba.njit(error_model="numpy")(function)  # 1
""",
    "intrinsics": """
from numba.extending import intrinsic
@intrinsic
def same(context, kind):
    return kind(kind), lambda context, builder, signature, values: values[0]
""",
    "constants": """
import collections, numpy
FACTOR, WEIGHTS, TABLE, UNUSED = 2, (3.0, 4.0), numpy.full(9, 5), 6
Pair = collections.namedtuple("Pair", "a b")
""",
    "by_attribute": "STEP = 1",
    "other": """
from abm.codegen.loops.jit import compiled
@compiled
def unused():
    return 1
""",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Writes the engine with one edit, and imports it as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("ABM_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "mock_engine").mkdir()

    def forget():
        store.digest.cache_clear()
        for name in [name for name in sys.modules if name.startswith("mock_engine")]:
            del sys.modules[name]

    def edited(file="", old="", new=""):
        forget()
        for name, text in ENGINE.items():
            text = text.replace(old, new) if name == file else text
            (tmp_path / "mock_engine" / f"{name}.py").write_text(text)
        pair = import_module("mock_engine.constants").Pair(10, 20)
        return import_module("mock_engine.loop").loop, pair

    yield edited
    forget()


@pytest.mark.parametrize(
    ("file", "old", "new", "matters"),
    [
        ("loop", "+ made", "- made", True),
        ("callee", "x + 1", "x + 2", True),
        ("decorators", "# 1", "# 2", True),
        ("intrinsics", "values[0]", "builder.neg(values[0])", True),
        ("constants", "= 2", "= 7", True),
        ("constants", "3.0", "7.0", True),
        ("constants", "9, 5", "9, 7", True),
        ("constants", '"a b"', '"b a"', True),
        ("by_attribute", "1", "2", True),
        ("constants", ", 6", ", 7", False),
        ("other", "return 1", "return 2", False),
    ],
)
def test_an_edit_changes_the_key_if_it_can_change_the_code(file, old, new, matters, load):
    def key(loop, pair):
        return fingerprint(loop, (numba.typeof(pair),))

    assert old in ENGINE[file]
    assert (key(*load()) != key(*load(file, old, new))) == matters


def test_code_is_reused_until_an_edit_or_another_version(load, monkeypatch):
    def result_and_reuse(*edit):
        loop, pair = load(*edit)
        return loop(pair), bool(loop.stats.cache_hits)

    assert result_and_reuse() == (23, False)
    assert result_and_reuse() == (23, True)
    assert result_and_reuse("constants", '"a b"', '"b a"') == (33, False)
    monkeypatch.setattr(abm, "__version__", "99")
    assert result_and_reuse() == (23, False)
