"""Files that a release wrote. They are never regenerated: a failure here needs a migration."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest

import abm

FORMAT_ONE = Path(__file__).parent / "format-1"
FOLDERS = sorted(each.parent for each in FORMAT_ONE.glob("*/result.json"))


def test_every_command_has_a_folder():
    commands = {"run", "invade", "extinction", "converge", "stability", "bifurcate"}
    assert {abm.read(folder).command for folder in FOLDERS} == commands


@pytest.mark.filterwarnings("ignore:.*it cannot evolve")
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folder_opens_whole(folder):
    stored = json.loads((folder / "result.json").read_text("utf-8"))
    found = abm.read(folder)
    assert found.to_dict().items() >= stored["result"].items()
    assert found.scenario == abm.Scenario(stored["scenario"])
    for name in stored["tables"]:
        table = pd.read_parquet(folder / f"{name}.parquet")
        pd.testing.assert_frame_equal(getattr(found, name)[table.columns], table)
    assert str(found)
    found.plot().savefig(image := io.BytesIO(), format="png", dpi=30)
    assert image.getvalue()


def test_a_scenario_file_keeps_its_meaning():
    found = abm.run(FORMAT_ONE / "scenario.toml", method="ode").populations
    for name, stored in abm.read(FORMAT_ONE / "run").populations.items():
        assert found[name]["mean_field"] == pytest.approx(stored["mean_field"], rel=1e-6)


def test_a_folder_keeps_its_numbers():
    found = abm.read(FORMAT_ONE / "invade")
    assert (found.command, found.seed, found.established) == ("invade", 1, 24)
    assert found.summary.probability[0] == found.probability == 0.6
    assert "0.6" in str(found)
