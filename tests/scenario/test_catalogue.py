import re
from pathlib import Path

import numpy as np
import pytest

import abm
from tests.command_line import described, document
from tests.sampling import densities, shared

pytestmark = pytest.mark.filterwarnings("error")

DOCS = Path(__file__).parents[2] / "docs"
ENTRIES = {entry["name"]: entry for entry in abm.list()}


@pytest.mark.parametrize("name", ENTRIES)
def test_every_scenario_and_preset_loads_and_is_cited(name):
    assert re.search(r"\(\d{4}\), eq", ENTRIES[name]["citation"])
    for preset in ENTRIES[name]["presets"]:
        assert abm.load(name, preset) != abm.load(name)
    for population, about in described(name)["populations"].items():
        assert about["mutant"] or not population.endswith("mutant")


def test_the_manual_lists_the_catalogue():
    text = (DOCS / "catalogue.md").read_text(encoding="utf-8")
    sections = dict(re.findall(r"^### `(.+)`\n((?:(?!#).*\n)*)", text, re.MULTILINE))
    assert sections.keys() == ENTRIES.keys()
    for name, section in sections.items():
        scenario = abm.load(name)
        assert ENTRIES[name]["title"] in section
        listed = re.findall(r"^\| `(.+?)` \|", section, re.MULTILINE)
        assert listed == ENTRIES[name]["presets"]
        assert all(f"`{population}`" in section for population in scenario.populations)


@pytest.mark.parametrize(
    ("name", "preset", "end"),
    [
        ("prey-games", "attractive", [536.170, 311.240, 882.834]),
        ("prey-games", "aggressive", [1000, 0, 900]),
        ("prey-games", "passive", [0, 909.091, 1008.264]),
    ],
)
def test_presets_end_where_the_paper_says(name, preset, end):
    scenario = abm.load(name, preset).set({"run.points": 2})
    assert densities(scenario)[-1] == pytest.approx(end, abs=0.01)


@pytest.mark.parametrize("name", ["mobility", "mobility-logit"])
def test_mobility_rests_at_the_paper_s_equilibrium(name):
    prey, predators, mobile = 0.376963, 2.355199, np.array([0.541667, 0.458333])
    rest = [*(prey * mobile), *(predators * mobile[::-1])]
    scenario = abm.load(name)
    settings = {f"{each}.density": x for each, x in zip(scenario.populations, rest, strict=True)}
    assert densities(scenario.set(settings))[-1] == pytest.approx(rest, rel=1e-4)


@pytest.mark.parametrize("name", ["refuge", "ideal-free"])
def test_only_the_evolving_presets_mutate(name):
    about = described(abm.load(name, "evolving"))
    assert len(about["mutation"]) == 1
    assert not described(name)["mutation"]
    resident, mutant = (about["populations"][each] for each in ("resident", "mutant"))
    assert [*resident["traits"].values(), mutant["count"]] == [0.9, 0]


def test_the_example_files_load():
    example = abm.load(shared("examples/refuge.toml"))
    assert densities(example) == pytest.approx(densities(abm.load("refuge")), rel=1e-6)
    assert abm.load(shared("examples/pairing.toml")).populations == ("P", "P2")


def test_new_copies_with_comments_and_never_overwrites(tmp_path):
    file = abm.new("refuge", tmp_path / "models" / "mine.toml")
    assert abm.load(file) == abm.load("refuge")
    assert "# time taken over each kill" in file.read_text(encoding="utf-8")
    with pytest.raises(abm.InputError, match="exists already"):
        abm.new("two-prey", file)
    abm.new("refuge", file, preset="holling-2", set={"K": 3}, force=True)
    assert abm.load(file) == abm.load("refuge", "holling-2").set({"K": 3})


def test_a_catalogue_name_is_not_hidden_by_a_folder_of_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("refuge").mkdir()
    assert abm.load("refuge") == abm.load(Path("refuge"))


def test_the_preset_comes_before_the_settings():
    about = document("show refuge --set resident.p=0.3 --size 50 --preset evolving")
    assert about["populations"]["resident"]["traits"]["p"] == 0.3
    assert (about["run"]["size"], about["run"]["until"]) == (50, 1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["refuse"], 'Did you mean "refuge"'),
        (["."], "folder"),
        (["a\0b"], "no such file"),
        ([3], "catalogue name or a file's path"),
        (["refuge", "holling2"], 'Did you mean "holling-2"'),
        (["refuge", None, ["K=2"]], "settings are a dict"),
    ],
)
def test_what_cannot_be_found(arguments, message):
    with pytest.raises(abm.InputError, match=message):
        abm.show(arguments[0], **dict(zip(("preset", "set"), arguments[1:], strict=False)))
