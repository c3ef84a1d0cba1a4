import tracemalloc

import numpy as np
import pandas as pd
import pytest

import abm
from tests.sampling import (
    assert_moments,
    births,
    column,
    deaths,
    model,
    sample,
    trajectories,
)

EVERY_KEY = model(
    {
        "birth": births("2 * p", "prey") | {"offspring": 1.5},
        "fight": {"actor": "prey", "victim": "prey", "rate": "0.01 * victim.p"},
        "duel": {"actor": "prey", "victim": "prey", "rate": 0.002, "dies": True, "offspring": 1},
        "rise": {"actor": "shy", "victim": "shy", "rate": 0.004, "becomes": "bold"},
        "hunt": {"actor": "hunter", "victim": "prey", "rate": "0.02 * v", "offspring": 0.3},
        "hide": {"actor": "bold", "rate": 0.5, "becomes": "shy"},
        "storm": {"victim": "hunter", "rate": 0.4},
        "arrive": {"rate": 3, "into": "hunter"},
    },
    {
        "shy": {"species": "prey", "count": 80, "p": 0.4},
        "bold": {"species": "prey", "count": 30, "p": 0.8, "enters": 1},
        "hunter": {"count": 10, "v": "prey / (prey + 50)"},
    },
    species={
        "prey": {"traits": {"p": [0, 1]}, "mutation": {"p": {"chance": 0.3, "sd": 0.1}}},
        "hunter": {"traits": {"v": [0, 1]}},
    },
    interventions=[{"at": 2, "set": {"shy.count": 5}}, {"at": 3, "add": {"hunter.count": 7}}],
    until=5,
    points=21,
)
SCENARIOS = {
    "every key": EVERY_KEY,
    "refuge": abm.load("refuge", preset="evolving").set({"run.size": 50, "run.until": 20}),
    "mobility": abm.load("mobility").set({"run.size": 40, "run.until": 3, "u": 3}),
    "diet-choice": abm.load("diet-choice").set({"run.size": 40, "run.until": 20}),
}


def recorded(scenario, replicates=1):
    found = trajectories("agents", scenario, replicates, lives=True)
    return found.individuals, found


@pytest.fixture(params=SCENARIOS)
def run(request):
    return recorded(SCENARIOS[request.param], 4)


def beside(table, column):
    """Each life that names somebody in the column, with that one's life."""
    other = table.set_index(["replicate", "id"]).add_prefix("their_")
    return table.dropna(subset=column).join(other, on=["replicate", column])


def test_births_and_deaths_add_up_to_every_sample(run):
    table, found = run
    times, counts, declared = found.time, column(found), found.scenario.to_dict()["populations"]
    names = np.array([*declared])
    species = np.array([each.get("species", name) for name, each in declared.items()])
    for replicate, own in table.groupby("replicate"):
        assert own["id"].tolist() == list(range(len(own)))
        for members in (species == each for each in set(species)):
            kin = own[own["population"].isin(names[members])]
            born, died = (np.sum(kin[c].to_numpy()[:, None] <= times, 0) for c in ("born", "died"))
            assert np.array_equal(born - died, counts[replicate][:, members].sum(axis=1))
        survivors = own.loc[own["died"].isna(), "population"].value_counts()[names]
        assert survivors.tolist() == counts[replicate, -1].tolist()


@pytest.mark.parametrize(("role", "moment"), [("parent", "born"), ("killer", "died")])
def test_only_the_living_act(run, role, moment):
    pairs = beside(run[0], role)
    assert len(pairs) > 100
    assert (pairs["their_born"] < pairs[moment]).all()
    assert not (pairs["their_died"] < pairs[moment]).any()
    assert (pairs[role] != pairs["id"]).all()


def test_causes_killers_and_founders():
    table, _ = recorded(EVERY_KEY, 4)
    assert (table["cause"].isna() == table["died"].isna()).all()
    killed = table["killer"].notna().groupby(table["cause"], observed=True).mean()
    assert killed.to_dict() == {
        "fight": 1,
        "duel": 0.5,
        "rise": 1,
        "hunt": 1,
        "storm": 0,
        "intervention": 0,
    }
    assert (table.loc[table["cause"] == "intervention", "died"] == 2).all()
    founders = table[table["parent"].isna()].groupby("born").size()
    assert founders[[0, 1, 3]].tolist() == [4 * 90, 4 * 30, 4 * 7]


def test_traits_are_those_held_last():
    table, found = recorded(EVERY_KEY)
    hunters = table["population"] == "hunter"
    assert (table["p"].isna() == hunters).all()
    assert (table["v"].notna() == hunters).all()
    alive, prey = table[table["died"].isna()], column(found)[0, -1, :2].sum()
    assert alive["v"].dropna().to_numpy() == pytest.approx(prey / (prey + 50))
    assert table["v"].nunique() > 10
    shy = alive.loc[alive["population"] == "shy", "p"]
    assert shy.mean() == pytest.approx(column(found, "trait_p")[0, -1, 0])


def test_traits_are_inherited():
    pairs = beside(recorded(SCENARIOS["refuge"], 4)[0].dropna(subset="p"), "parent")
    assert_moments(pairs["p"] != pairs["their_p"], 0.05)


def test_one_who_moves_stays_the_same_individual():
    table, _ = recorded(
        model({"grow": {"actor": "a", "rate": 99, "becomes": "b"}}, {"a": 5, "b": 0})
    )
    assert table["id"].tolist() == [0, 1, 2, 3, 4]
    assert (table["population"] == "b").all()
    assert (table["born"] == 0).all()


def test_an_intervention_removes_at_random():
    cull = [{"at": 0.5, "add": {"x.count": -3}}]
    table, _ = recorded(model({"never": deaths(0)}, {"x": 10}, interventions=cull), 2000)
    assert_moments(table["died"].notna().to_numpy().reshape(-1, 10), 0.3)


def test_chunks_join_into_the_table_that_one_replay_gives():
    replayed = trajectories("agents", EVERY_KEY, 3).individuals
    pd.testing.assert_frame_equal(recorded(EVERY_KEY, 3)[0], replayed)


def test_a_trait_does_not_replace_a_column_and_nobody_makes_an_empty_table():
    species = {"x": {"traits": {"born": [0, 1]}}}
    table, _ = recorded(
        model({"end": deaths("born")}, {"x": {"count": 0, "born": 1}}, species=species)
    )
    columns = ["replicate", "id", "parent", "population", "born", "died", "cause", "killer"]
    assert list(table) == [*columns, "trait.born"]
    assert table.empty


def test_without_lives_memory_follows_the_living():
    def peak(until):
        replace = {"actor": "x", "victim": "x", "rate": 0.001, "offspring": 1}
        scenario = model({"replace": replace}, {"x": 1000}, until=until, points=11)
        tracemalloc.start()
        sample("agents", scenario, 1, lives=False)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    peak(1)
    assert peak(10_000) < 1.1 * peak(100)


def test_too_many_individuals_are_refused():
    with pytest.raises(abm.SimulationError, match="individuals do not fit in memory"):
        sample("agents", model({"death": deaths(1)}, {"x": 10**14}), 1)
