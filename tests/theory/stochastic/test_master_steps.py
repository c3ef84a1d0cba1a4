"""The master equation where rates and conditions step with the time."""

import math

import pytest

import abm
from tests.sampling import deaths, model

QUICK = {"replicates": 10, "seed": 1, "workers": 1}
NIGHTS = {"times": [0, 1], "values": [0, 1], "between": "step", "repeat": 2}
ON_AND_OFF = 1 + 1 / (1 - 1 / math.e)


def dying(rate, until=3.5, **tables):
    return model(
        {"d": deaths(f"({rate}) + 0 * k")}, {"x": 1}, until=until, parameters={"k": 1}, **tables
    )


@pytest.mark.parametrize(
    ("scenario", "hazard", "mean_time"),
    [
        (dying("mod(floor(t), 2)"), 1.5, ON_AND_OFF),
        (dying("mod(t, 2 * k) >= 1"), 1.5, ON_AND_OFF),
        (dying("night", environment={"night": NIGHTS}), 1.5, ON_AND_OFF),
        (dying("2 * (t > k)"), 5, 1.5),
        (dying("t > 5 * k"), 0, 6),
        (dying("t > k", interventions=[{"at": 0.5, "set": {"k": 2}}]), 1.5, 3),
        (dying("floor(t)"), 4.5, None),
    ],
    ids=["floor", "mod", "series", "step", "late step", "moved step", "rising"],
)
def test_rates_that_step(scenario, hazard, mean_time):
    theory = abm.extinction(scenario, **QUICK).theory
    assert theory["probability"] == pytest.approx(-math.expm1(-hazard))
    assert theory["mean_time"] == pytest.approx(mean_time)


@pytest.mark.parametrize(
    ("when", "time"), [("t >= 1", 1), ("t > 1", 1), ("t == 2", 2), ("t >= 3.5", 3.5), ("t > 0", 0)]
)
def test_conditions_on_the_time(when, time):
    theory = abm.reach(dying(1), when=when, unless="x == 0", **QUICK).theory
    assert [*theory.values()] == pytest.approx([math.exp(-time), time])


@pytest.mark.parametrize("rate", ["t", "mod(t, 2)", "x > t", "tide"])
def test_smooth_change_is_declined(rate):
    scenario = dying(rate, environment={"tide": NIGHTS | {"between": "linear"}})
    result = abm.extinction(scenario, **QUICK)
    assert result.theory == {"probability": None, "mean_time": None}
    assert "constant between steps" in " ".join(result.notes)


def test_a_trigger_on_the_time_is_followed():
    scenario = dying("k", interventions=[{"when": "mod(t, 2) >= 1", "set": {"k": "1 - k"}}])
    theory = abm.extinction(scenario, **QUICK).theory
    assert theory == {"probability": pytest.approx(-math.expm1(-1.5)), "mean_time": None}
