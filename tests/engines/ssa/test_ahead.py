"""A lone replicate runs ahead on guesses. It must be the very one that it is in company."""

import warnings

import pandas as pd
import pytest

import abm
from tests import loops
from tests.sampling import births, deaths, model, trajectories

CROWDED = {"birth": births(2), "death": deaths("1 + x")}
LITTERS = {"birth": {**births(1), "offspring": "1 + x / 3"}, "death": deaths("2 * x")}


def crowded(*interventions):
    events = {**CROWDED, "birth": births("b")}
    tables = {"parameters": {"b": 2}, "interventions": list(interventions)}
    return model(events, {"x": 500}, size=500, until=10, points=21, **tables)


CASES = {
    "mass action": lambda: abm.load("mobility").set({"run.until": 5}),
    "few individuals": lambda: abm.load("refuge").set({"run.size": 15}),
    "a switch": lambda: abm.load("patch-choice").set({"run.until": 10, "run.points": 5}),
    "lagging traits": lambda: abm.load("ideal-free", "lagged").set({"run.until": 2}),
    "litters": lambda: model(LITTERS, {"x": 300}, size=300, until=10),
    "a changed parameter": lambda: crowded({"at": 3.3, "set": {"b": 3}}),
    "a condition": lambda: crowded({"when": "x > 1.05", "survive": {"x": 0.8}}),
    "the cap": lambda: model({"birth": births(1)}, {"x": 50}, until=9, run={"cap": 5000}),
    "extinction": lambda: model({"death": deaths(1)}, {"x": 3000}, until=30),
}


@pytest.mark.parametrize("case", CASES)
def test_a_lone_replicate_is_the_one_that_runs_in_company(case):
    with warnings.catch_warnings(action="ignore", category=abm.ModelWarning):
        scenario = CASES[case]()
        with loops.running_ahead():
            alone = trajectories("exact", scenario, 1)
        together = trajectories("exact", scenario, 32).trajectories
    assert alone.events > 1000
    pd.testing.assert_frame_equal(
        alone.trajectories, together[: len(alone.trajectories)], check_exact=True
    )
