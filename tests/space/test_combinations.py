"""More sites than theory takes, where they meet random interventions and invasions."""

import math

import pytest

import abm
from tests.space.models import still

STORMS = {"rate": 1, "local": True, "survive": {"plant": 0.5}}


def test_many_sites_have_a_mean_field_under_each_replicates_weather():
    scenario = still({"lattice": [66]}, STORMS, size=1000, plant={"density": 1})
    plant = abm.run(scenario, replicates=2, seed=1, workers=1).to_dict()["populations"]["plant"]
    assert plant["mean"][-1] == pytest.approx(plant["mean_field"][-1], abs=0.007)  # 5 errors
    assert plant["mean_field"][-1] == pytest.approx(math.exp(-1), abs=0.11)  # 4 errors


def test_a_mean_field_that_would_restart_too_often_is_left_out():
    scenario = still({"lattice": [200, 200]}, STORMS, size=2, plant={"density": 1})
    result = abm.run(scenario, replicates=1, seed=1, workers=1)
    assert {*result.to_dict()["populations"]["plant"]["mean_field"]} == {None}
    assert any("80,000 times" in note and "--theory" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
def test_the_mean_fields_time_to_a_target_does_not_depend_on_until():
    scenario = still({"lattice": [66]}, plant={"count": 1, "mutant": True})
    scenario["events"] = {"birth": {"actor": "plant", "rate": 5, "offspring": 1}}
    result = abm.invade(scenario, target=20, until=1e5, replicates=5, seed=1, workers=1)
    assert result.to_dict()["mean_field"]["time"] == pytest.approx(math.log(20) / 5, rel=0.01)
