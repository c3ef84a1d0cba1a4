"""The method "agents" in space: its tables, its ceilings, and one site against no space."""

import numpy as np
import pandas as pd
import pytest

import abm
from tests import loops
from tests.sampling import STANDARD_ERRORS, births, deaths
from tests.space.models import logistic, still


def run(scenario, replicates=1, loop="space-agents", **options):
    options = {"seed": 1, "workers": 1, "theory": False, **options}
    with loops.running(loop):
        return abm.run(scenario, method="agents", replicates=replicates, **options)


def evolving(space, death="a / 2 + p", until=2, size=10, **more):
    return {
        **({"space": space} if space else {}),
        "parameters": {"b": 2},
        "species": {"a": {"traits": {"p": [0, 1]}, "mutation": {"p": {"chance": 0.3, "sd": 0.1}}}},
        "events": {"birth": births("b", "a"), "death": deaths(death, "a"), **more},
        "populations": {"a": {"density": 1, "p": "uniform(0, 1)"}},
        "measures": {"variance": "mean(a, p * p) - mean(a, p) ** 2", "dead": "tally(death)"},
        "run": {"size": size, "until": until, "points": 3},
    }


MOVE = {"actor": "a", "rate": "p", "across": "actor"}


@pytest.mark.parametrize(
    "death",
    [
        "a / 2 + p * age",
        "sum(a, exp(-8 * (p - mean(a, p)) ** 2)) + (1 + sin(5 * t)) * p",
        "if(age > 0.3, 0.5 / age, 0) + a / 2",  # ranges leave it unbounded
        "a / 2 + 0.1 / (1e-9 + p * a + (1 - p) * a * a)",  # and this one loose
    ],
)
def test_one_site_is_well_mixed(death):
    fight = {"actor": "a", "victim": "a", "rate": "max(p - victim.p, 0)"}
    ends = []
    for space, loop in (({"sites": 1}, "space-agents"), (None, "agents")):
        scenario = evolving(space, death, fight=fight)
        scenario["interventions"] = [{"at": 1, "set": {"b": 3}, "survive": {"a": 0.8}}]
        lives = run(scenario, 1500, loop, lives=True).individuals
        alive = lives.assign(alive=lives["died"].isna()).eval("held = alive * p")
        ends.append(alive.groupby("replicate")[["alive", "held", "born"]].sum().astype(float))
    error = np.sqrt(sum(each.var() for each in ends) / 1500)
    assert (abs(ends[0].mean() - ends[1].mean()) < STANDARD_ERRORS * error).all()


def test_the_life_table_agrees_with_the_maps_the_means_and_the_measures():
    result = run(evolving({"lattice": [5, 4]}, move=MOVE))
    lives = result.individuals
    alive, last = lives[lives["died"].isna()], result.maps.query("time == 2")
    assert np.bincount(alive["site"], minlength=20).tolist() == last["count"].tolist()
    assert result.populations["a"]["traits"]["p"]["mean"][-1] == pytest.approx(alive["p"].mean())
    assert result.measures["variance"]["mean"][-1] == pytest.approx(alive["p"].var(ddof=0))
    assert result.measures["dead"]["mean"][-1] == pytest.approx((len(lives) - len(alive)) / 200)


def test_a_life_ends_at_its_own_site():
    scenario = still(
        {"links": [[0, 1], [1, 2]], "directed": True},
        a={"density": "5 * (site == 0)"},
        b={"density": 9},
    )
    kill = {"actor": "a", "victim": "b", "rate": 50, "dies": True, "offspring": 1, "into": "b"}
    scenario["events"] = {"sting": kill | {"across": "victim"}}
    scenario["interventions"] = [{"at": 1, "where": "site == 2", "add": {"b.count": -2}}]
    lives = run(scenario).individuals
    assert lives.groupby(["cause", "population", "site"], observed=True).size().to_dict() == {
        ("sting", "a", 0): 5,
        ("sting", "b", 1): 5,
        ("intervention", "b", 2): 2,
    }
    assert lives.query("parent.notna()")["site"].tolist() == [0] * 5


def test_a_rule_is_played_at_each_individuals_own_site():
    scenario = still(
        {"sites": 3, "values": {"K": [1, 2, 4]}},
        a={"density": "K", "p": "uniform(0, 1)", "q": "p / a"},
    )
    scenario["species"]["a"] = {"traits": {"p": [0, 1], "q": [0, 1]}}
    result = run(scenario)
    lives = result.individuals
    assert lives["q"].to_numpy() == pytest.approx((lives["p"] / 2 ** lives["site"]).to_numpy())
    assert result.populations["a"]["traits"]["q"]["mean"] == pytest.approx([lives["q"].mean()] * 3)


def test_a_replicate_is_the_same_in_any_company():
    scenario = evolving(
        {"lattice": [4, 4]}, move=MOVE, ripen={"actor": "a", "after": "1 + p", "dies": True}
    )
    few, more = (run(scenario, n, workers=w, lives=True).individuals for n, w in ((3, 1), (40, 2)))
    pd.testing.assert_frame_equal(few, more[: len(few)])
    assert run(scenario, 3, lives=False).events == run(scenario, 3, lives=True).events


def test_a_long_replicate_stops_at_ctrl_c():
    scenario = logistic({"lattice": [30, 30], "values": {"K": [1] * 900}}, until=1e7)
    run(scenario | {"run": {"until": 0.1}})
    with loops.ctrl_c_on_progress(), pytest.raises(KeyboardInterrupt):
        run(scenario, lives=False)


def test_the_cap_stops_a_run():
    scenario = still({"sites": 3}, a={"density": 1}) | {"events": {"b": births(9, "a")}}
    scenario["run"]["cap"] = 50
    with pytest.warns(abm.ModelWarning, match="cap"):
        assert len(run(scenario).individuals) == 51
