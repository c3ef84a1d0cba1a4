"""Where entries and interventions put individuals, and what they read."""

import math

import numpy as np
import pytest

import abm
from tests.space.models import still

FOUR = {"lattice": [2, 2], "values": {"K": [1, 2, 3, 4]}}
RUN = {"seed": 1, "workers": 1}


def ends(scenario, name="a", key="mean", **options):
    return abm.run(scenario, **RUN, **options).populations[name]["sites"][key]


def spread_at(site, scenario, name, count=4000):
    """The mean and variance of a site's count, seen by emptying all the others."""
    clearing = {"at": 1.5, "where": f"site != {site}", "survive": {name: 0}}
    scenario = scenario | {"interventions": [*scenario["interventions"], clearing]}
    found = abm.run(scenario, replicates=count, **RUN).populations[name]
    mean, sd, theory = (found[key][-1] for key in ("mean", "sd", "sd_theory"))
    return 4 * mean, (4 * sd) ** 2, theory and (4 * theory) ** 2


@pytest.mark.parametrize("count", [8, 400])
def test_a_count_is_multinomial(count):
    mean, variance, theory = spread_at(2, still(FOUR, a={"count": count}), "a")
    assert mean == pytest.approx(count / 4, abs=4 * math.sqrt(count * 3 / 16 / 4000))
    assert variance == pytest.approx(count * 3 / 16, rel=4 * math.sqrt(2 / 4000))
    assert theory == pytest.approx(count * 3 / 16)


@pytest.mark.parametrize("scale", [1, 20])
def test_founders_replace_members_picked_evenly(scale):
    scenario = still(FOUR, a={"density": f"{scale} * K"}, b={"count": 5 * scale, "replaces": "a"})
    places, founders = 10 * scale, 5 * scale
    expected = founders * 0.4 * 0.6 * (places - founders) / (places - 1)
    for name in "ab":
        mean, variance, theory = spread_at(3, scenario, name)
        assert mean == pytest.approx(2 * scale, abs=4 * math.sqrt(expected / 4000))
        assert variance == pytest.approx(expected, rel=4 * math.sqrt(2 / 4000))
        assert theory == pytest.approx(expected)


@pytest.mark.parametrize(
    ("intervention", "expected"),
    [
        ({"add": {"a.count": 5}, "site": 2}, [1, 2, 8, 4]),
        ({"add": {"a": {"count": 5, "site": 1}}}, [1, 7, 3, 4]),
        ({"add": {"a.count": "2 * a"}, "site": 0}, [6, 2, 3, 4]),
        ({"add": {"a.count": 2}, "local": True}, [3, 4, 5, 6]),
        ({"set": {"a.density": "a + 10 * x + K"}, "where": "y == 1"}, [1, 2, 6, 18]),
        ({"set": {"a.density": 9}, "where": "a > everywhere(a)"}, [1, 2, 9, 9]),
        ({"set": {"a.count": 0}, "where": "a < 3"}, [0, 0, 3, 4]),
        ({"survive": {"a": "K > 2"}}, [0, 0, 3, 4]),
    ],
)
def test_interventions_by_site(intervention, expected):
    scenario = still(FOUR, {"at": 1} | intervention, a={"density": "K"})
    for key in ("mean", "mean_field"):
        assert ends(scenario, key=key, replicates=2) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"add": {"a.count": 6}, "where": "x == 0"}, [4, 2, 6, 4]),
        ({"add": {"a.count": 6}, "where": "a > 1"}, [1, 4, 5, 6]),
        ({"add": {"a.count": -5}}, [0.5, 1, 1.5, 2]),
        ({"set": {"a.count": 2}}, [0.5] * 4),
    ],
)
def test_the_mean_field_shares_a_count_among_sites(change, expected):
    scenario = still(FOUR, {"at": 1} | change, a={"density": "K"})
    assert ends(scenario, key="mean_field", method="ode") == pytest.approx(expected)


def test_late_founders_replace_in_the_mean_field():
    scenario = still(FOUR, a={"density": "K"}, b={"count": 5, "replaces": "a", "enters": 1})
    for name in "ab":
        assert ends(scenario, name, "mean_field", method="ode") == pytest.approx([0.5, 1, 1.5, 2])


@pytest.mark.parametrize(
    ("trigger", "expected"),
    [
        ({"when": "a > 3"}, [1, 2, 3, 4]),
        ({"when": "a > 2.4"}, [0] * 4),
        ({"when": "everywhere(a > 2) == 0.5"}, [0] * 4),
        ({"when": "a > 2.4", "local": True}, [1, 2, 0, 0]),
    ],
)
def test_a_condition_is_of_averages_unless_it_is_local(trigger, expected):
    scenario = still(FOUR, trigger | {"survive": {"a": 0}}, a={"density": "K"})
    assert ends(scenario, replicates=2) == expected


@pytest.mark.parametrize("local", [False, True])
def test_local_clocks_are_independent(local):
    fire = {"rate": 0.5, "local": local, "survive": {"a": 0}}
    found = abm.run(still(FOUR, fire, a={"density": 1}), replicates=1000, **RUN).populations["a"]
    kept = math.exp(-1)
    sd = math.sqrt(kept * (1 - kept) / (4 if local else 1))
    assert found["mean"][-1] == pytest.approx(kept, abs=4 * sd / math.sqrt(1000))
    assert found["sd"][-1] == pytest.approx(sd, rel=4 / math.sqrt(2000))
    assert found["sites"]["mean_field"] == pytest.approx(found["sites"]["mean"])  # the same fires


@pytest.mark.parametrize(("local", "different"), [(False, 1), (True, 4)])
def test_only_local_draws_differ_by_site(local, different):
    draw = {"at": 1, "local": local, "set": {"a.density": "uniform(0, 1e5)"}}
    assert len({*ends(still(FOUR, draw, a={"density": 1}), replicates=1)}) == different


@pytest.mark.parametrize("name", ["K", "risk"])
def test_values_and_parameters_can_be_set_at_some_sites(name):
    scenario = still(FOUR, {"at": 1, "where": "x == 1", "set": {name: 0}}, a={"density": 1})
    scenario |= {
        "parameters": {"risk": 0.5},
        "events": {"death": {"actor": "a", "rate": "risk * K", "dies": True}},
    }
    expected = np.exp(-0.5 * np.array([1, 2, 3, 4]) * [2, 1, 2, 1])
    assert ends(scenario, key="mean_field", method="ode") == pytest.approx(expected)
