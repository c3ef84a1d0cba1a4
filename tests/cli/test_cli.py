import inspect
import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest

import abm
from abm.commands.options import COMMANDS, POSITIONAL
from tests.cases import assert_same, lineage, logistic
from tests.command_line import document, invoke
from tests.sampling import deaths, model

ABM = [sys.executable, "-m", "abm"]


def test_help_imports_no_numeric_library():
    command = [sys.executable, "-X", "importtime", "-m", "abm", "--help"]
    outcome = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in outcome.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "scipy", "pandas", "matplotlib"}
    assert "invade" in outcome.stdout


def test_version():
    assert invoke("--version").stdout == f"predprey-abm {abm.__version__}\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_its_functions_options(name):
    listed = re.findall(r"^  --([\w-]+)", invoke(f"{name} --help").stdout, re.M)
    options = {*POSITIONAL, *(each.replace("-", "_") for each in listed)}
    parameters = inspect.signature(getattr(abm, name)).parameters
    assert options - {"json"} == {*POSITIONAL, *parameters} - {"executor"}


def test_json_is_the_python_result():
    options = "--preset holling-2 --set K=2 --set mutant.p=0.7 --size 1e2 --replicates 1e1 --seed 1"
    result = abm.run(
        "refuge", preset="holling-2", set={"K": 2, "mutant.p": 0.7}, size=100, replicates=10, seed=1
    )
    assert document(f"run refuge {options}") == result.to_dict()


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("list", "scenarios"),
        ("show refuge --set K=2", "parameters"),
        ("invade prey-games --mutant A --target 5 --replicates 50 --vary a=1,2", "points"),
        ("extinction refuge --of mutant,predator --size 10 --replicates 50", "mean_time"),
        ("converge refuge --sizes 10,100 --until 2 --method tau --accuracy 0.1", "slope"),
        ("stability refuge", "equilibria"),
        ("bifurcate prey-games --vary d=1.1:1.2:2 --until 50", "thresholds"),
    ],
)
def test_commands_print_json_or_text(line, key):
    assert key in document(line)
    assert invoke(line).stdout.count("\n") > 3


def test_new_and_export_write_files(tmp_path):
    copy = document("new refuge --set K=3", tmp_path / "mine.toml")["file"]
    assert abm.load(copy).parameters["K"] == 3
    assert invoke("new refuge", copy).exit_code == 2
    pytest.importorskip("libsbml")
    assert invoke("export", copy, tmp_path / "mine.xml").exit_code == 0
    assert "<sbml" in (tmp_path / "mine.xml").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run refug", 'Did you mean "refuge"'),
        ("run refuge --set K", "KEY=VALUE"),
        ("run refuge --size 1,5", "decimal"),
        ("run refuge --replicates many", "--replicates"),
        ("run refuge --replicate 3", "--replicates"),
        ("invade refuge --target 2.5", "--target"),
        ("extinction refuge --of predators", 'Did you mean "predator"'),
        ("bifurcate refuge", "--vary"),
        ("dashboard refuge --port high", "--port"),
        ("run", "SCENARIO"),
        ("run refuge --out fig.pdf", "a result is a folder"),
    ],
)
def test_bad_input_gets_one_message_and_status_two(line, message):
    outcome = invoke(line)
    assert (outcome.exit_code, outcome.stdout, outcome.stderr.count("Error")) == (2, "", 1)
    assert message in outcome.stderr


def test_a_failure_while_running_gets_status_one(tmp_path):
    file = abm.new(model({"death": deaths("x - 2.5")}, {"x": 3}, until=99), tmp_path / "my.toml")
    outcome = invoke("run --json", file)
    assert (outcome.exit_code, outcome.stdout) == (1, "")
    assert "events.death.rate" in outcome.stderr


def test_warnings_are_plain_lines_on_stderr(tmp_path):
    outcome = invoke("invade --json --target 20", abm.new(lineage(until=1), tmp_path / "my.toml"))
    assert json.loads(outcome.stdout)["undecided"] > 0
    assert outcome.stderr.startswith("Warning: Some replicates stopped undecided")
    assert outcome.stderr.count("\n") == 1


@pytest.mark.parametrize("line", ["list", "show my.toml", "run my.toml --method ode --out λ"])
def test_a_pipe_in_a_legacy_encoding_gets_the_nearest_that_it_can_hold(line, tmp_path):
    abm.new(lineage(title="Křivan's λ, café", until=1), tmp_path / "my.toml")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    printed = subprocess.check_output([*ABM, *line.split()], cwd=tmp_path, env=environment)
    assert ("Krivan" if line == "list" else "Krivan's \\u03bb, café") in printed.decode("cp1252")


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_a_run_survives_ctrl_c_and_then_a_kill(tmp_path):
    file, out = abm.new(logistic(1000), tmp_path / "my.toml"), tmp_path / "é out"
    command = [*ABM, "run", file, "--replicates", "2500", "--workers", "1", "--json", "--out", out]

    def stopped_by(stop, chunks):
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            while process.poll() is None and len([*out.glob("*/*.npz")]) < chunks:
                time.sleep(0.005)
            process.send_signal(stop)
            return *process.communicate(timeout=30), process.returncode

    printed, said, status = stopped_by(signal.SIGINT, 1)
    so_far = json.loads(printed)
    assert (status, so_far["interrupted"]) == (130, True)
    assert 0 < so_far["replicates"] < 2500
    assert b"Traceback" not in said
    assert stopped_by(signal.SIGKILL, 6)[-1] == -signal.SIGKILL
    assert_same(
        abm.run(file, replicates=2500, out=out), abm.run(file, replicates=2500, seed=so_far["seed"])
    )


@pytest.mark.verify
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
@pytest.mark.parametrize("name", ["invade", "extinction", "run"])
def test_a_hundred_times_the_replicates_take_no_more_memory(name, tmp_path):
    file = abm.new(lineage(1, 2, until=50), tmp_path / "my.toml")
    getattr(abm, name)(file, replicates=1, theory=False)  # compiling has a peak of its own
    keep = None if name == "run" else 10**5  # the outcomes table would grow to a million rows
    # getrusage would report the peak of this process, which a child inherits.
    script = f"""
import abm, sys
for replicates in (1e5, 1e7):
    abm.{name}(sys.argv[1], replicates=replicates, workers=2, theory=False, keep={keep})
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    few, many = map(int, subprocess.check_output([sys.executable, "-c", script, file]).split())
    print(f"peak memory {few:,} and {many:,} kB")
    assert many < 1.1 * few
