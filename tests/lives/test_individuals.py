"""Ages, delays, kept traits and drawn founders, in the compiled engine and in the Mesa model."""

import math

import numpy as np
import pytest

import abm
from abm.agents import Ecosystem
from tests.lives.models import SURVIVAL, P, adults, cohort, dies_after, maturation, move, stages
from tests.sampling import (
    affordable,
    assert_alike,
    assert_moments,
    births,
    deaths,
    model,
    sample,
    shared,
    trajectories,
)

both = pytest.mark.parametrize("engine", ["agents", "mesa"])


@both
@pytest.mark.parametrize("case", SURVIVAL)
def test_survivors_are_binomial(engine, case):
    scenario, chance = SURVIVAL[case]
    alive = sample(engine, scenario, affordable(engine, 1000))[:, -1].sum(axis=1)
    assert_moments(alive, 100 * chance, 100 * chance * (1 - chance))


@both
@pytest.mark.parametrize("rates", [{}, {"laying": 3, "delay": 0.7, "adult_death": 1.9}])
def test_maturation_follows_its_delay_equation(engine, rates):
    grown = sample(engine, maturation(**rates), affordable(engine, 2000))[:, :, 1]
    assert_moments(grown / 20, [adults(time, **rates) for time in (0, 1.5, 3, 4.5)])


@both
def test_a_delay_ends_exactly_and_once(engine):
    events = {
        "lay": {"actor": "a", "after": 0.1, "offspring": 2, "into": "b"},
        "grow": move("b", "c", after=0.2),
        "lay_last": {"actor": "c", "after": 0.1, "offspring": 1, "into": "a"},
        "die": dies_after(0.1, "c"),
        "too_late": {"actor": "c", "after": 0.1, "offspring": 1, "into": "a"},
    }
    counts = sample(engine, stages(events, count=700, until=0.5, points=6), 1)[0] / 700
    assert counts.T.tolist() == [[1, 1, 1, 1, 3, 3], [0, 2, 2, 0, 0, 4], [0, 0, 0, 2, 0, 0]]


@both
def test_a_delay_counts_from_the_latest_joining_and_reads_kept_traits(engine):
    events = {
        "out": move("a", "b", after=0.3, keeps=True),
        "back": move("b", "c", after="p / 4", keeps=True),
        "die": dies_after("p", "x"),
    }
    scenario = stages(events, 5, 2, 21, P, a={"p": 1, "enters": 0.2}, b={"p": 4}, c={"p": 4})
    alive = sample(engine, scenario, 1)[0].sum(axis=1)
    assert alive.tolist() == [0] * 2 + [5] * 16 + [0] * 3  # until 0.2 + 0.3 + 0.25 + 1


@both
@pytest.mark.parametrize("condition", ["mean(x, age) > 0.7", "sum(x, age > 0.7) > 0.5"])
def test_ageing_alone_sets_off_a_trigger(engine, condition):
    tables = cohort({"die": dies_after(0.3)}, count=4, points=11).to_dict()
    tables["populations"]["x"]["age"] = 0.45
    tables["interventions"] = [{"when": condition, "add": {"x": {"count": 1}}, "once": True}]
    counts = sample(engine, abm.Scenario(tables), 1)[0, :, 0]
    assert counts.tolist() == [4, 4, 4, 1, 1, 1, 0, 0, 0, 0, 0]  # it comes at 0.25


def test_a_sum_over_a_threshold_of_age_follows_each_individuals_own():
    events = {
        "grow": move("a", "b", after=0.2, keeps=True),
        "shed": {"rate": "sum(x, (p < 2 * age) * age) + 3 * sum(b, age <= 0.5)", "into": "c"},
    }
    own = {"p": "uniform(0, 2)", "age": 0.1}
    scenario = stages(events, 50, traits=P, a=own, b={"p": 0}, c={"p": 4})
    result = trajectories("agents", scenario, 2000)
    shed = result.trajectories.query("time == 1 and population == 'c'")["count"]
    # min(age, 1) of the founders count, at ages from 0.1 to 1.1; and all of them for 0.2 as b.
    assert_moments(shed / 50, (1 - 0.1**3) / 3 + (1.1**2 - 1) / 2 + 3 * 0.2)
    assert result.events == 2000 * 50 + shed.sum()


def test_the_life_table_has_every_delay_and_the_founders_births():
    events = {"breed": births(1.5), "old": dies_after("p"), "die": deaths("0.1 * age")}
    events["fight"] = {"actor": "x", "victim": "x", "rate": 0.2, "dies": True}
    scenario = cohort(events, count=300, until=10, p="uniform(0.5, 3)", age=7)
    lives = trajectories("agents", scenario, 1, lives=True).individuals
    founders, lived = lives.parent.isna(), lives.died.fillna(10) - lives.born.clip(lower=0)
    assert (lives.born[founders] == -7).all()
    assert (lives.cause == "old").sum() > 500
    np.testing.assert_allclose(lived[lives.cause == "old"], lives.p[lives.cause == "old"])
    assert (lived <= lives.p + 1e-12).all()
    assert (lives.cause == "fight").sum() == 2 * lives.killer.notna().sum()
    assert set(lives.killer.dropna()) == set(
        lives.id[lives.killer.isna() & (lives.cause == "fight")]
    )


def test_sampling_does_not_change_the_run():
    few, many = (sample("agents", maturation(points=points), 5) for points in (2, 1001))
    assert (few[:, -1] == many[:, -1]).all()


@pytest.mark.verify
def test_the_engines_agree_where_everything_reads_ages():
    events = {
        "lay": {"actor": "b", "rate": "zeal", "offspring": "min(age, 2)", "into": "a"},
        "grow": move("a", "b", after="uniform(0.2, 0.6)"),
        "eat": {"actor": "b", "victim": "x", "rate": "0.4 * (age > victim.age)"},
        "crowd": deaths("0.2 * sum(x, age > 1) + 0.1 * sum(b, age)", "a"),
    }
    rule = {"zeal": "clip(2 - age / 2, 0, 2)"}
    traits = {"traits": {"zeal": [0, 2]}}
    scenario = stages(events, 10, 2, 3, traits, a=rule | {"age": "uniform(0, 1)"}, b=rule, c=rule)
    assert_alike(
        sample("mesa", scenario, 150)[:, 1:, :2], sample("agents", scenario, 3000)[:, 1:, :2]
    )


@both
def test_newborns_keep_only_the_listed_traits(engine):
    lay = {"actor": "a", "after": 0.1, "offspring": 1, "into": "b", "keeps": ["p"]}
    events = {"lay": lay, "grow": move("b", "c", after="p + q")}
    traits, other = {"traits": {"p": [0, 1], "q": [0, 1]}}, {"p": 1, "q": 0.25}
    scenario = stages(events, 3, 1, 11, traits, a={"p": 0.5, "q": 1}, b=other, c=other)
    assert sample(engine, scenario, 1)[0, :, 2].tolist() == [0] * 9 + [3] * 2


@pytest.mark.verify
def test_dispersal_evolves_once_movers_keep_it():
    with pytest.warns(abm.ModelWarning, match="add keeps = true"):
        tables = abm.load(shared("faults/trait-reset.toml")).to_dict()
    for name in ("m12", "m21"):
        tables["events"][name]["keeps"] = True
    result = abm.run(abm.Scenario(tables), seed=1, workers=1, lives=False)
    assert result.to_dict()["method"] == "agents"
    for population in result.populations.values():
        assert population["traits"]["m"]["mean"][-1] < 0.2
        assert population["traits"]["m"]["mean_field"][-1] < 0.2


def test_a_mesa_animal_that_is_moved_or_changed_by_hand():
    scenario = stages({"die": dies_after(1, "x")}, 2, 2, 5, P, **{name: {"p": 1} for name in "abc"})
    ecosystem = Ecosystem(scenario, rng=1)
    moved, changed = ecosystem.agents
    ecosystem.step()
    moved.population, changed.p = "b", 2
    while ecosystem.running:
        ecosystem.step()
    assert (moved.died, changed.died) == (1.5, 1)


@both
@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (cohort({"die": dies_after("p - 1")}, p="uniform(0, 2)"), "die.after: .*not negative"),
        (
            stages({"on": move("a", "b", after=0), "off": move("b", "a", after=0)}, count=2),
            r"after: .*delays of 0 set one another off",
        ),
        (cohort({"die": deaths("1 - 3 * age")}), "events.die.rate"),
    ],
)
def test_what_only_a_run_finds_is_named(engine, scenario, message):
    with pytest.raises(abm.SimulationError, match=message):
        sample(engine, scenario, 1)


def test_delays_of_nothing_stop_at_the_cap():
    split = {"actor": "x", "after": 0, "offspring": 2, "dies": True}
    with pytest.warns(abm.ModelWarning, match="cap"):
        result = trajectories("agents", model({"split": split}, {"x": 1}, run={"cap": 500}), 1)
    assert result.stops["cap"] == 1


def test_a_lineage_with_a_fixed_lifespan_establishes_as_its_poisson_offspring_do():
    events = {"birth": births(2), "die": dies_after(1)}
    scenario = model(events, {"x": {"count": 1, "mutant": True}}, until=100)
    result = abm.invade(scenario, target=40, replicates=4000, seed=1, workers=1)
    chance = 0.7968121  # 1 - chance = exp(-2 chance)
    assert abs(result.probability - chance) < 4 * math.sqrt(chance * (1 - chance) / 4000)
    assert result.theory["exact"] is result.theory["branching"] is None


def test_each_replicate_has_its_own_distribution_and_the_figure_shows_one(tmp_path):
    scenario = cohort({"die": deaths("p")}, count=7, points=3, p="uniform(0, 2)")
    result = abm.run(scenario, replicates=300, keep=270, seed=1, workers=1, out=tmp_path / "run")
    own = result.distributions.groupby(["replicate", "time"])["density"].sum()
    np.testing.assert_allclose(own, result.trajectories["density"])
    assert "distributions table has the first 270" in " ".join(result.notes)
    axes = abm.read(tmp_path / "run").plot("traits", replicate=269)
    start = result.distributions.query("replicate == 269 and time == 0")["density"]
    np.testing.assert_allclose(axes.collections[0].get_array()[:, 0], start)
    assert "x, replicate 0" in [each.get_title("left") for each in result.plot().axes]
    with pytest.raises(abm.InputError, match="Raise keep"):
        result.plot("traits", replicate=270)
