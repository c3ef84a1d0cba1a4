"""The mean field of lives, and their invasion fitness, against closed forms and other solvers."""

import math
import re

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import abm
from tests.lives.models import SURVIVAL, P, adults, cohort, dies_after, maturation, move, stages
from tests.sampling import assert_moments, births, deaths, densities, model, sample, shared


def stated_error(scenario):
    notes = " ".join(abm.run(scenario, method="ode", workers=1).notes)
    return float(re.search(r"McKendrick-von Foerster.* about (\S+) of", notes)[1])


@pytest.mark.parametrize("case", SURVIVAL)
def test_survivors(case):
    scenario, chance = SURVIVAL[case]
    assert densities(scenario)[-1].sum() == pytest.approx(chance, abs=3e-7)


def test_the_example_of_maturation():
    scenario = abm.load(shared("examples/maturation.toml"))
    assert densities(scenario)[-1, 1] == pytest.approx(1.434373, abs=1e-6)


@pytest.mark.parametrize(
    "rates",
    [{}, {"laying": 3, "delay": 0.7, "adult_death": 1.9}, {"delay": math.pi / 20, "laying": 1}],
)
def test_maturation_is_within_its_stated_error(rates):
    scenario = maturation(points=41, **rates)
    exact = np.array([adults(time, **rates) for time in np.linspace(0, 4.5, 41)])
    error = np.abs(densities(scenario)[:, 1] - exact).max() / exact.max()
    assert error <= stated_error(scenario) <= 1e-6


def test_a_delay_of_nothing_is_no_stage():
    assert densities(maturation(delay=0))[-1] == pytest.approx([0, math.exp(4.5)], rel=1e-6)


def test_whole_cohorts_jump_at_their_instants():
    events = {
        "lay": {"actor": "a", "after": 0.1, "offspring": 2, "into": "b"},
        "grow": move("b", "c", after=0.2),
        "lay_last": {"actor": "c", "after": 0.1, "offspring": 1, "into": "a"},
        "die": dies_after(0.1, "c"),
        "too_late": {"actor": "c", "after": 0.1, "offspring": 1, "into": "a"},
    }
    expected = [[1, 1, 1, 1, 3, 3], [0, 2, 2, 0, 0, 4], [0, 0, 0, 2, 0, 0]]
    np.testing.assert_allclose(
        densities(stages(events, until=0.5, points=6)).T, expected, atol=1e-7
    )


def test_a_threshold_of_age_is_a_delay():
    events = {"lay": births("2 * (age > 0.83)"), "die": deaths("if(age > 0.83, 1, 0.2)")}
    by_age = densities(cohort(events, until=4.5, points=10, age=1))[:, 0]
    by_stage = densities(maturation(delay=0.83, points=10)).sum(axis=1)
    np.testing.assert_allclose(by_age, by_stage, rtol=1e-6)


def test_an_exponential_delay_is_a_rate():
    def scenario(**timing):
        events = {
            "catch": move("a", "b", rate="3 * c + 0.1"),
            "sicken": move("b", "c", **timing),
            "recover": move("c", "a", rate=1),
        }
        tables = stages(events, until=6, points=13).to_dict()
        tables["interventions"] = [
            {"at": 2, "survive": {"b": 0.5}},
            {"at": 3, "add": {"b": {"density": 1}}},
        ]
        return abm.Scenario(tables)

    found = densities(scenario(after="-log(uniform(0, 1)) / 2"))
    np.testing.assert_allclose(found, densities(scenario(rate=2)), atol=3e-6)


@pytest.mark.verify
def test_many_individuals_follow_it_where_everything_reads_ages():
    events = {
        "lay": {"actor": "c", "rate": "zeal", "offspring": "min(age, 2)", "into": "a"},
        "hatch": move("a", "b", after=0.3),
        "grow": move("b", "c", after="uniform(0.2, 0.6)"),
        "eat": {"actor": "c", "victim": "b", "rate": "0.4 * exp(victim.age - age)"},
        "crowd": deaths("0.2 * sum(x, age) + 0.3 * sum(x, age > 0.8) + 0.1 * age", "x"),
    }
    rule = {"zeal": "clip(3 - age, 0, 3)"}
    traits = {"traits": {"zeal": [0, 3]}}
    scenario = stages(
        events, 20_000, 2, 3, traits, a=rule | {"age": "uniform(0, 1)"}, b=rule, c=rule
    )
    assert_moments(sample("agents", scenario, 20)[:, 1:] / 20_000, densities(scenario)[1:])


@pytest.mark.filterwarnings("ignore:.*resets it")
def test_one_species_may_have_a_trait_while_another_has_a_delay():
    def solved(**timing):
        events = {
            "birth": births("1 + p", "a"),
            "hide": move("a", "b", rate="p", keeps=True),
            "emerge": move("b", "a", rate=1),
            "eat": {"actor": "y", "victim": "x", "rate": "victim.p", "offspring": 1},
            "die": {"actor": "y", "dies": True, **timing},
        }
        own = {"species": "x", "density": 1}
        populations = {
            "a": own | {"p": "uniform(0, 1)"},
            "b": own | {"p": 0.3},
            "y": {"density": 1},
        }
        x = {"traits": {"p": [0, 1]}, "mutation": {"p": {"chance": 0.2, "sd": 0.03}}}
        scenario = model(events, populations, until=2, size=100, species={"x": x, "y": {}})
        return abm.run(scenario, method="ode", workers=1)

    found, expected = solved(after="-log(uniform(0, 1))"), solved(rate=1)
    assert "McKendrick" in found.notes[0]
    for table in ("summary", "distribution"):
        values = (getattr(each, table)["mean_field"] for each in (found, expected))
        np.testing.assert_allclose(*values, atol=2e-5)


def test_the_elder_of_two_in_one_cohort_wins_half_the_time():
    def solved(rate):
        events = {
            "come": {"rate": 2, "into": "x"},
            "eat": {"actor": "x", "victim": "x", "rate": rate},
        }
        return densities(model(events, {"x": 0}))[-1]

    assert solved("age > victim.age") == pytest.approx(solved(0.5), rel=1e-4)


def test_blowflies_cycle_unless_the_delay_is_short():
    steady = abm.load("blowflies", "steady").set({"until": 60})
    assert densities(steady)[-1, 1] == pytest.approx(math.log(8 / 0.2), abs=1e-5)
    late = densities(abm.load("blowflies").set({"until": 150}))[-100:, 1]
    assert late.min() < 1 < 10 < late.max()


def test_measures_read_ages_and_count_delayed_events():
    tables = cohort({"die": dies_after("uniform(0, 2)")}).to_dict()
    tables["populations"]["x"]["age"] = "uniform(0, 1)"
    tables["measures"] = {"dead": "tally(die)", "old": "mean(x, age > 1.3)"}
    found = abm.run(abm.Scenario(tables), replicates=400, seed=1, workers=1).measures
    for name, expected in {"dead": 0.5, "old": 0.7}.items():
        assert found[name]["mean_field"][-1] == pytest.approx(expected, abs=1e-5)
        assert abs(found[name]["mean"][-1] - expected) < 4 * found[name]["sd"][-1] / 20


def test_drawn_traits_are_kept_and_selected():
    events = {"grow": move("a", "b", rate="p", keeps=True), "die": deaths(1, "b")}
    scenario = stages(events, traits=P, a={"p": "uniform(0, 2)"}, b={"p": 4}, c={"p": 4})
    result = abm.run(scenario, method="ode", workers=1)
    mean = (1 - 3 * math.exp(-2)) / (1 - math.exp(-2))
    assert result.populations["a"]["traits"]["p"]["mean_field"][-1] == pytest.approx(mean, abs=1e-7)
    start = result.distribution.query("time == 0 and population == 'a'")["mean_field"]
    np.testing.assert_allclose(start, [0.02] * 50 + [0] * 50, atol=2e-5)


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (cohort({"die": deaths("p * age")}, p="uniform(0, 1)"), "x is structured by two things"),
        (
            stages(
                {
                    "grow": move("a", "b", rate="age"),
                    "die": dies_after(1, "b"),
                    "fall": deaths("age", "b"),
                }
            ),
            "b is structured by two things",
        ),
        (cohort({"die": deaths("1 - 3 * age")}), "die is negative"),
        (cohort({"split": {"actor": "x", "after": 0.5, "offspring": "1 / x"}}), "one instant"),
    ],
)
def test_there_is_a_reason_where_there_is_none(scenario, reason):
    with pytest.raises(abm.SimulationError, match=reason):
        abm.run(scenario, method="ode", workers=1)


def invasion(events, populations, until=50):
    scenario = model(events, populations, until=until, size=20)
    result = abm.invade(scenario, target=5, replicates=1, seed=1, workers=1)
    return result.theory["fitness"], " ".join(result.notes)


def flies(prefix, laying, delay, keys):
    young, adult = f"{prefix}young", f"{prefix}adult"
    events = {
        f"{prefix}lay": {
            "actor": adult,
            "rate": f"{laying} * exp(-fly)",
            "offspring": 1,
            "into": young,
        },
        f"{prefix}grow": move(young, adult, after=delay),
        f"{prefix}early": deaths(0.2, young),
        f"{prefix}late": deaths(1, adult),
    }
    populations = {young: {"count": 0}, adult: {"count": 1}}
    return events, {name: each | {"species": "fly", **keys} for name, each in populations.items()}


@pytest.mark.parametrize(("laying", "delay"), [(3, 1), (3, 0.55), (2, 1.3)])
def test_fitness_among_residents_with_a_delay(laying, delay):
    residents, mutants = flies("", 3, 1, {}), flies("new_", laying, delay, {"mutant": True})
    found, notes = invasion(residents[0] | mutants[0], residents[1] | mutants[1])
    recruits = laying / 3 * math.exp(0.2 - 0.2 * delay)  # r + 1 = recruits exp(-r delay)
    expected = lambertw(recruits * delay * math.exp(delay)).real / delay - 1
    assert found == pytest.approx(expected, abs=3e-7)
    assert "Euler-Lotka" in notes


def test_stability_has_the_residents_rest_and_each_mutants_fitness():
    kinds = (
        flies("", 3, 1, {}),
        *(flies(k, e, 1, {"mutant": True}) for k, e in (("p", 3), ("q", 2))),
    )
    found = abm.stability(
        model(*({k: v for e in kinds for k, v in e[i].items()} for i in (0, 1)), until=50)
    )
    assert sum(found.resident["densities"].values()) == pytest.approx(math.log(3) - 0.2, abs=1e-6)
    loss = lambertw(2 / 3 * math.e).real - 1
    assert [*found.invasion["fitness"].values()] == pytest.approx([0, 0, loss, loss], abs=3e-7)
    assert "Euler-Lotka" in str(found)
    found.plot()


@pytest.mark.parametrize(
    ("fertility", "until"), [(0.5, 50), (2, 5), pytest.param(2, 10_000, marks=pytest.mark.verify)]
)
def test_fitness_with_senescence(fertility, until):
    events = {"birth": births(fertility), "die": deaths("2 * age")}
    found, _ = invasion(events, {"x": {"count": 1, "mutant": True}}, until)

    def surplus(r):
        return fertility * math.sqrt(math.pi) / 2 * math.exp(r * r / 4) * math.erfc(r / 2) - 1

    assert found == pytest.approx(brentq(surplus, -5, 5), abs=1e-6)


def test_fitness_of_an_infection_with_a_fixed_course():
    events = {"catch": move("s", "i", rate="2 * i / host"), "end": move("i", "r", after=1)}
    counts = {"s": {"density": 1}, "i": {"count": 1, "mutant": True}, "r": {"count": 0}}
    found, _ = invasion(events, {name: each | {"species": "host"} for name, each in counts.items()})
    assert found == pytest.approx(brentq(lambda r: 2 * (1 - math.exp(-r)) - r, 0.1, 5), abs=1e-6)


@pytest.mark.parametrize(
    ("rate", "reason"), [("2 + sin(t)", "read the time"), ("mean(x, age)", "their own mix")]
)
def test_there_is_no_fitness_without_a_steady_life(rate, reason):
    events = {"birth": births(rate), "die": dies_after(1)}
    found, notes = invasion(events, {"x": {"count": 1, "mutant": True}}, until=5)
    assert found is None
    assert reason in notes
