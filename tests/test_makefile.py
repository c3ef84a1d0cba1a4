"""Setting up with a Python that is too old."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="it runs make")

OLD_PYTHON = f"""#!{sys.executable}
import sys
sys.version_info = (3, 9, 18)
exec(sys.argv[2]) if sys.argv[1] == "-c" else print("Python 3.9.18")
"""


@pytest.fixture
def clone(tmp_path):
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(Path(__file__).parents[1] / name, tmp_path)
    (tmp_path / "old").write_text(OLD_PYTHON)
    (tmp_path / "old").chmod(0o755)
    return tmp_path


def test_too_old_a_python_is_named_before_anything_is_made(clone):
    made = subprocess.run(["make", "demo", "PYTHON=./old"], cwd=clone, capture_output=True)
    assert made.returncode
    assert b"3.11 or later is needed, but ./old -V says: Python 3.9.18" in made.stderr
    assert not (clone / ".venv").exists()
