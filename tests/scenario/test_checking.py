"""Mistakes are caught before anything runs, with line, field and remedy."""

import pytest

import abm
from tests.command_line import described
from tests.sampling import births, deaths, densities, model

pytestmark = pytest.mark.filterwarnings("error")

# The limits that the manual states.
POPULATIONS, CHANNELS, TERMS, FILE_BYTES = 1000, 20_000, 1_000_000, 4_000_000
NESTED_SUMS, ENVIRONMENT_DEPTH = 3, 100

TRAITS = "traits = { p = [0, 1] }"
MISTAKES = [
    (
        "hidden^2",
        "hiden^2",
        '23: events.crowding.rate: unknown name "hiden". Did you mean "hidden"?',
    ),
    ("/ K", "/ k", '23: events.crowding.rate: unknown name "k". Did you mean "K"? Letter case'),
    ("dies =", "Dies =", '24: events.crowding.Dies: unknown key "Dies". Did you mean "dies"?'),
    ('rate = "r', 'rte = "r', '18: events.birth.rte: unknown key "rte". Did you mean "rate"?'),
    ('rate = "r * p"', "", '16: events.birth: "rate" is missing'),
    ("[parameters]", "[Parameters]", '3: Parameters: unknown key "Parameters". Did you mean'),
    ("[populations]", "[population]", '31: population: unknown key "population". Did you mean'),
    ('actor = "predator"', 'actor = "predater"', "27: events.predation.actor: unknown species"),
    ("victim.p", "victim.q", "29: events.predation.rate: unknown trait of the victim"),
    ("d * victim.p", "d * p", '29: events.predation.rate: "p" is a trait of prey'),
    ("r * p", "r * victim.p", "18: events.birth.rate: victim.p can be used only"),
    ("r * p", "r * fitness(prey)", '18: events.birth.rate: "prey" is a species of several'),
    ("r * p", "r * fitness(mutant)", "16: events: this depends on itself: fitness(mutant)"),
    ("1 - p)", "1 - p) + hidden", "14: environment.hidden: it depends on itself"),
    ("d = 0.5", "d = 0.5\nt = 1", '7: parameters.t: "t" is the time'),
    ("d = 0.5", "d = 0.5\nvictim = 1", '7: parameters.victim: "victim" is a word of the'),
    ("d = 0.5", "d = 0.5\nmy-rate = 1", '7: parameters.my-rate: "my-rate" cannot be a name'),
    ("d = 0.5", "d = 0.5\np = 1", '10: species.prey.traits.p: the trait "p" has the name of a'),
    ("d = 0.5", "d = 0.5\nmutant = 1", '34: populations.mutant: the population "mutant" has the'),
    ("d = 0.5", 'd = "0.5"', "6: parameters.d: expected a number"),
    ("d = 0.5", "d = nan", "6: parameters.d: expected a finite number"),
    ("d = 0.5", "d = true", "6: parameters.d: expected a finite number"),
    ("resident =", "prey =", "32: populations.prey: a population can have its species' name only"),
    (", p = 0.5", "", '32: populations.resident: the trait "p" is missing'),
    ("p = 0.9", "p = 1.1", "33: populations.mutant.p: 1.1 is outside the trait's range"),
    ("p = 0.9", 'p = "K"', "33: populations.mutant.p: 2.0 is outside the trait's range"),
    ("p = 0.9", 'p = "1 - p"', "33: populations.mutant.p: this depends on itself"),
    ("p = 0.9", 'p = "Optimal"', "33: populations.mutant.p: a best response is"),
    ("p = 0.9", 'p = "optimal(soft=1)"', '33: populations.mutant.p: unknown option "soft"'),
    ("p = 0.9", 'p = "optimal(lag=0)"', "33: populations.mutant.p: lag must be above 0"),
    ("p = 0.9", 'p = "optimal(lag=prey)"', "33: populations.mutant.p: only parameters"),
    (
        "p = 0.9",
        'p = "optimal(lag=3-K)"',
        "33: populations.mutant.p: lag must be above 0, not 0 after",
    ),
    ("count = 1", "count = 2.5", "33: populations.mutant.count: must be a whole number"),
    ("count = 1", "count = -1", "33: populations.mutant.count: must be at least 0"),
    ("count = 1", "count = 1, density = 1", '33: populations.mutant: it has both "count" and'),
    ("count = 1", "count = 1e16", "33: populations.mutant.count: 1e+16 is above the limit"),
    ("[0, 1]", "[1, 0]", "9: species.prey.traits.p: the range [1, 0] must run from low to high"),
    (
        TRAITS,
        TRAITS + "\nmutation.p = { chance = 2, sd = 1 }",
        "10: species.prey.mutation.p.chance: must",
    ),
    ("offspring = 1", "", "16: events.birth: the event has no effect"),
    ("offspring = 1", "offspring = 0", "16: events.birth: the event has no effect"),
    ("offspring = 1", "offspring = -1", "19: events.birth.offspring: must be at least 0"),
    ("offspring = 1", 'into = "mutant"', '16: events.birth: "into" places newborns'),
    ("offspring = 1", 'becomes = "prey"', '19: events.birth.becomes: "prey" is a species of'),
    ("dies = true", 'dies = "false"', "24: events.crowding.dies: expected true or false"),
    (
        "dies = true",
        'dies = true\nbecomes = "mutant"',
        "21: events.crowding: the actor cannot both",
    ),
    ("[events.birth]", '[events."=cmd"]', '16: events.=cmd: "=cmd" cannot be a name'),
    ("[[interventions]]", "[interventions]", "36: interventions: expected a list"),
    ("{ K = 3 }", "{ prey.count = 3 }", '38: interventions.1.set.prey.count: "prey" is a species'),
    ("{ K = 3 }", "{ mutant.p = 1 }", "38: interventions.1.set.mutant.p: an intervention changes"),
    ("at = 5", "at = -5", "37: interventions.1.at: must be at least 0"),
    ("until = 10", "", '40: run: "until" is missing'),
    ("size = 100", "size = 0", "41: run.size: must be above 0"),
    ("size = 100", "points = 1e9", "41: run.points: 1000000000.0 is above the limit"),
    ("K = 4", "KK = 4", '45: presets.rich.KK: unknown key "KK". Did you mean "K"?'),
    ("Křivan", "\\u001b[2J", "1: title: it contains a control character"),
    ("title =", "format = 2\nnovelty = 1\ntitle =", "1: format: format 2 is newer"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=[each[1] for each in MISTAKES])
def test_one_mistake_gets_one_message(refusal, old, new, message):
    (line,) = refusal(old, new).split("\n")
    assert line.startswith(f"my.toml:{message}")


def test_all_mistakes_come_at_once_in_the_file_s_order(refusal):
    message = refusal(
        "K = 4", "k = 4", "p = 0.9", "p = 9", "hidden^2", "2hidden", "[0, 1]", "[0, 1], q = 1"
    )
    assert [line.split(":")[1] for line in message.split("\n")] == [
        "9",
        "23",
        "32",
        "33",
        "33",
        "45",
    ]


def test_a_flood_of_mistakes_is_cut_short():
    with pytest.raises(abm.InputError, match="and 960 more mistakes") as caught:
        model({f"e{i}": deaths(f"k{i}") for i in range(1000)}, {"x": 1})
    assert str(caught.value).count("\n") == 1000 - 960


def test_an_empty_name(refusal):
    assert '"" cannot be a name' in refusal("predator = {", '"" = {')


def test_a_trait_cannot_pass_for_a_missing_density():
    species = {"x": {"traits": {"intensity": [0, 1]}}}
    with pytest.raises(abm.InputError, match='"density" is missing'):
        model({}, {"x": {"intensity": 1}}, species=species)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"mutant.u1": 0.2}, "sum to 1.1, not 1"), ({"resident.u1": 0.2}, "chosen together")],
)
def test_shares(settings, message):
    with pytest.raises(abm.InputError, match=message):
        abm.load("ideal-free-3").set(settings)


def test_shares_whose_ranges_cannot_sum_to_one():
    species = {"x": {"traits": {"u": [0, 0.4], "w": [0, 0.4]}, "shares": ["u", "w"]}}
    with pytest.raises(abm.InputError, match="cannot sum to 1"):
        model({}, {"x": {"count": 1, "u": "optimal", "w": "optimal"}}, species=species)


def test_an_unused_parameter_warns_once(edited):
    with pytest.warns(abm.ModelWarning, match="my.toml:7: parameters.m: no formula uses it"):
        scenario = edited("d = 0.5", "d = 0.5\nm = 1")
    assert scenario.set({"K": 5}).parameters["K"] == 5


def test_mutation_with_nothing_to_act_on_warns():
    with pytest.warns(abm.ModelWarning, match="nothing will mutate"):
        abm.load("ideal-free").set({"mutation_chance": 0.1, "mutant.u": "1 / K1"})


@pytest.mark.parametrize(
    ("density", "size", "count"),
    [(0.29, 100, 29), (0.285, 100, 29), (1.1, 1e15, 11 * 10**14), (0, 1, 0)],
)
def test_densities_round_to_the_nearest_count(density, size, count):
    about = described(model({}, {"x": {"density": density}}, size=size))
    assert about["populations"]["x"]["count"] == count


def test_a_density_that_rounds_to_nobody_warns(edited):
    with pytest.warns(abm.ModelWarning, match="predator.density: 0.004 rounds to nobody"):
        edited("density = 1 }", "density = 0.004 }")


ODD_NAMES = "lambda gamma E I N S e int λ λ1 pi exp sum if size self None inf true __class__ 猎物"


@pytest.mark.parametrize("name", ODD_NAMES.split())
def test_any_identifier_is_a_name(name):
    neutral = densities(model({"b": births("k * exp(-x)")}, {"x": 1}, parameters={"k": 2}))
    as_rate = model({"b": births(f"{name} * exp(-x)")}, {"x": 1}, parameters={name: 2})
    as_species = model({"b": births(f"k * exp(-{name})", name)}, {name: 1}, parameters={"k": 2})
    assert densities(as_rate) == pytest.approx(neutral)
    assert densities(as_species) == pytest.approx(neutral)


def test_defaults():
    tables = {"species": {"x": {}}, "populations": {"x": {"count": 20_000}}, "run": {"until": 1}}
    assert described(tables)["run"] == {"size": 1, "until": 1, "points": 101, "cap": 2e6}
    assert described(model({}, {"x": 1}))["run"]["cap"] == 1e6
    assert described(model({}, {"x": 1}, size=1e6))["run"]["cap"] == 1e9


def crowd(populations, events, **tables):
    return model(
        events, {f"x{i}": {"species": "x", "count": 1} for i in range(populations)}, **tables
    )


def two_crowds(rate):
    species = {"x": {"traits": {"p": [0, 1]}}, "y": {"traits": {"q": [0, 1]}}}
    populations = {
        f"{name}{i}": {"species": name, "count": 1, trait: 0.5}
        for name, trait in ("xp", "yq")
        for i in range(POPULATIONS // 2)
    }
    return model({"e": deaths(rate)}, populations, species=species)


def test_a_sum_that_is_the_same_for_every_actor_counts_once():
    assert len(two_crowds("p * x * sum(y, abs(1 - q) * t)").populations) == POPULATIONS


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: crowd(POPULATIONS + 1, {}), POPULATIONS),
        (lambda: crowd(150, {"fight": {"actor": "x", "victim": "x", "rate": 1}}), CHANNELS),
        (lambda: two_crowds("sum(y, abs(p - q) * t)"), TERMS),
        (lambda: crowd(500, {"e": deaths("+".join(["t"] * 5000))}), TERMS),
        (lambda: crowd(1, {"e": deaths("sum(x, " * 4 + "1))))")}), NESTED_SUMS),
        (
            lambda: crowd(
                1, {}, environment={"z0": 1} | {f"z{i + 1}": f"z{i}" for i in range(5000)}
            ),
            ENVIRONMENT_DEPTH,
        ),
    ],
)
def test_limits(make, limit):
    with pytest.raises(abm.InputError, match=f"limit of {limit:,}"):
        make()


def test_a_chain_at_the_limit_is_followed():
    chain = {f"z{i + 1}": f"z{i} + 1" for i in range(ENVIRONMENT_DEPTH - 1)}
    scenario = model(
        {"e": {"into": "x", "rate": [*chain][-1]}}, {"x": 0}, environment={"z0": 1, **chain}
    )
    assert densities(scenario)[-1, 0] == pytest.approx(ENVIRONMENT_DEPTH)


def test_limits_on_files(refusal):
    assert "4,000,000 bytes" in refusal("# births", "#" * FILE_BYTES)
    assert "my.toml:5: tables and lists nest" in refusal("K = 2", "K = " + "[" * 100_000)
    assert "my.toml:5: tables and lists nest" in refusal("K = 2", "K" + ".K" * 100_000 + " = 2")
    assert "thousands of digits" in refusal("K = 2", "K = " + "2" * 100_000)


def staged(trait, **species):
    return {
        "species": {"fish": {"traits": {"u": [0, 1]}, **species}},
        "events": {
            "birth": {"actor": "adult", "rate": "u", "offspring": 1, "into": "young"},
            "growth": {"actor": "young", "rate": "u", "becomes": "adult"},
        },
        "populations": {
            "young": {"species": "fish", "count": 1, "u": trait},
            "adult": {"species": "fish", "count": 1, "u": 0.5},
        },
        "run": {"until": 1},
    }


def test_mutation_that_no_birth_passes_on_warns():
    with pytest.warns(abm.ModelWarning, match="mutation.u: it cannot evolve"):
        abm.Scenario(staged(0.5, mutation={"u": {"chance": 0.1, "sd": 0.1}}))


def test_a_best_response_that_changes_a_move_warns():
    with pytest.warns(abm.ModelWarning, match="young.u: the best response ignores .* events.grow"):
        abm.Scenario(staged("optimal"))
