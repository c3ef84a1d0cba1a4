"""What version 0.1.0 made public. Later versions may add to it, and take nothing away."""

import importlib
import inspect
import subprocess
import sys

import pytest

import abm

SCENARIO = "preset set size"
REPLICATES = "until points method accuracy replicates seed workers scheduler executor out force"
# The arguments that can be given by position, and then those that go by name.
CALLS = {
    "abm.list": ("", ""),
    "abm.load": ("scenario preset", ""),
    "abm.read": ("folder", ""),
    "abm.show": ("scenario", SCENARIO),
    "abm.new": ("scenario file", "preset set force"),
    "abm.export": ("scenario file", f"{SCENARIO} force"),
    "abm.dashboard": ("scenario", f"{SCENARIO} seed method port browser"),
    "abm.run": ("scenario", f"{SCENARIO} {REPLICATES} vary theory keep lives"),
    "abm.invade": (
        "scenario",
        f"{SCENARIO} {REPLICATES} vary theory precision rare target fixation mutant settle",
    ),
    "abm.extinction": ("scenario", f"{SCENARIO} {REPLICATES} vary theory precision rare of"),
    "abm.converge": ("scenario", f"preset set {REPLICATES} vary sizes"),
    "abm.stability": ("scenario", f"{SCENARIO} vary mutant out force"),
    "abm.bifurcate": ("scenario", f"{SCENARIO} vary until workers out force"),
    "abm.Scenario": ("data", ""),
    "abm.agents.Ecosystem": (
        "scenario method rng",
        "preset set agent_class model_reporters agent_reporters",
    ),
    "abm.agents.Animal": ("model population", ""),
}
MEMBERS = {
    "abm.Scenario": "set to_dict title parameters populations presets",
    "abm.Result": "scenario to_dict plot save newick",
    "abm.agents.Ecosystem": "now event_count parameters density step",
    "abm.agents.Animal": "species population traits remove on_birth on_kill on_death",
}
BASES = {
    "abm.InputError": ValueError,
    "abm.SimulationError": RuntimeError,
    "abm.ModelWarning": UserWarning,
}
NAMES = sorted({*CALLS, *MEMBERS, *BASES})


def imported(name):
    module, _, member = name.rpartition(".")
    return getattr(importlib.import_module(module), member)


def test_every_name_imports_from_where_it_did():
    # In a new process, and twice: importing a submodule called `run` would hide `abm.run`.
    lines = ["from {} import {}".format(*name.rsplit(".", 1)) for name in NAMES]
    checks = [f"assert callable({name.rpartition('.')[2]}), {name!r}" for name in NAMES]
    subprocess.run([sys.executable, "-c", "\n".join([*lines, *checks] * 2)], check=True)


def test_the_package_lists_its_names():
    released = {name.removeprefix("abm.") for name in NAMES if name.count(".") == 1}
    assert released <= {*abm.__all__} & {*dir(abm)}


@pytest.mark.parametrize("name", CALLS)
def test_arguments_keep_their_names_and_places(name):
    positional, named = (each.split() for each in CALLS[name])
    signature = inspect.signature(imported(name))
    assert [*signature.parameters][: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(named))
    signature.bind(**dict.fromkeys(positional + named))


@pytest.mark.parametrize("name", MEMBERS)
def test_classes_keep_their_members(name):
    assert {*MEMBERS[name].split()} <= {*dir(imported(name))}


@pytest.mark.parametrize("name", BASES)
def test_errors_are_caught_as_before(name):
    assert issubclass(imported(name), BASES[name])
