import numpy as np
import pytest

import abm
from abm.scenario.overrides import grid, parse_set, parse_vary
from tests.command_line import described

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("K=2", 2),
        (" K\xa0= −1e-3", -0.001),
        ("K=1/4", 0.25),
        ("K=.5", 0.5),
        ("K='2'", 2),
        ("K=2×10²", 200),
        ("K=True", True),
        ("K=optimal(lag=1,softness=2)", "optimal(lag=1,softness=2)"),
        ("K=if(prey == 1, 0, 1)", "if(prey == 1, 0, 1)"),
    ],
)
def test_set(text, value):
    assert parse_set([text]) == {"K": value}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("K", "KEY=VALUE"),
        ("K=", "KEY=VALUE"),
        ("K=1,a=2", "its own --set"),
        ("K=0,5", "setting K: .*with a point"),
        ("K=1·5", "setting K: .*with a point"),
        ("K=nan", "finite number"),
        ("K=1e999", "finite number"),
        ("K=2x", "finite number"),
        ("rr=2", 'Did you mean "rR". Letter case'),
        ("mutant.P=1", 'Did you mean "mutant.p"'),
        ("p=1", "as in resident.p"),
        ("mutant=1", "mutant.density or mutant.count"),
        ("risk=1", "Set a parameter that it uses"),
        ("mutant.p=2", "setting mutant.p: .*outside"),
        ("mutant.p=0,5", "decimal comma"),
        ("mutant.count=2.5", "whole number"),
        ("mutant.mutant=1", "true or false"),
        ("size=-1", "setting size: must be above 0"),
    ],
)
def test_bad_settings(text, message):
    with pytest.raises(abm.InputError, match=message):
        abm.load("refuge").set(parse_set([text]))


def test_count_and_density_replace_each_other_and_the_last_wins():
    settings = parse_set(["mutant.count=3", "mutant.density=1", "mutant.count=5"])
    table = abm.load("refuge").set(settings).to_dict()["populations"]["mutant"]
    assert (table["count"], "density" in table) == (5, False)


def test_a_setting_leaves_the_original_alone():
    original = abm.load("refuge")
    changed = original.set({"K": 2, "mutant": {"p": "optimal"}, "size": 10, "run.cap": 99})
    original.to_dict()["parameters"]["K"] = 7
    assert original == abm.load("refuge") != changed
    assert described(changed)["run"].items() >= {"size": 10, "cap": 99}.items()


def test_a_parameter_called_size_is_not_the_run_s(edited):
    scenario = edited("d = 0.5", "size = 0.5", "d * victim", "size * victim").set({"size": 2})
    assert (scenario.parameters["size"], described(scenario)["run"]["size"]) == (2, 100)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("K=1,2.5, −3", [1, 2.5, -3]),
        ("K=0:0.4:5", [0, 0.1, 0.2, 0.3, 0.4]),
        ("K=1:-1:3", [1, 0, -1]),
        ("K=1e-3,1/4", [0.001, 0.25]),
        ("K=optimal(lag=1,softness=2),0.5", ["optimal(lag=1,softness=2)", 0.5]),
    ],
)
def test_vary(text, values):
    assert parse_vary([text]) == {"K": values}


def test_the_last_key_of_a_grid_varies_fastest():
    points = grid({"size": np.array([10, 20]), "K": "1:2:2"})
    assert [tuple(point.values()) for point in points] == [(10, 1), (10, 2), (20, 1), (20, 2)]
    assert type(points[0]["size"]) is int
    assert grid({}) == [{}]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        (["K"], "KEY=A,B,C"),
        (["K=1,,2"], "missing"),
        (["K=0,5;1,5"], "with a point"),
        (["K=0,5,1,5"], "decimal comma"),
        (["K=1,000"], "decimal comma"),
        (["K=1-5"], "LOW:HIGH:N"),
        (["K=1..5"], "LOW:HIGH:N"),
        (["K=0:1"], "three numbers"),
        (["K=0,5:1:3"], "with a point"),
        (["K=0:1:0.1"], "number of points"),
        (["K=1,2", "K=3,4"], "twice"),
        (["K=0:1:1e12"], "limit of 100,000"),
        (["K=0:1:1000", "a=0:1:1000"], "limit of 100,000"),
        ({"K": range(10**12)}, "limit of 100,000"),
        ({"K": []}, "empty"),
        ({"K": 2}, "expected a list"),
    ],
)
def test_bad_sweeps(vary, message):
    with pytest.raises(abm.InputError, match=message):
        grid(vary)
