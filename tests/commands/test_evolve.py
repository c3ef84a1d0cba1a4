import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import abm
from tests.sampling import births, deaths

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::abm.ModelWarning")

MUTATION = {"chance": 0.01, "sd": 0.02}
KEEPS = {"keeps": True}  # what an event needs to carry a trait into another population


def scenario(events, traits, populations=None, *, mutates=True, until=100, **tables):
    """One species, x, with these traits and their ranges. They start a quarter of the way up."""
    start = {name: low + (high - low) / 4 for name, (low, high) in traits.items()}
    populations = populations or {"x": {"density": 1}}
    species = {
        "x": {"traits": traits, "mutation": dict.fromkeys(traits if mutates else (), MUTATION)}
    }
    return abm.Scenario(
        {
            "species": species | tables.pop("species", {}),
            "events": events,
            "populations": {
                name: each if name == "y" else {"species": "x", **start, **each}
                for name, each in populations.items()
            },
            "run": {"size": 1000, "until": until, "points": 5},
            **tables,
        }
    )


def game(fitness, traits=None, **options):
    """With this invasion fitness. The residents' traits are Z and W, and their density is 1."""
    traits = traits or {"z": [-1, 1]}
    means = {name.upper(): f"mean(x, {name})" for name in traits}
    events = {"birth": births(f"50 + ({fitness})"), "death": deaths("50 * x")}
    return scenario(events, traits, environment=means, **options)


def listing(result):
    return [
        (
            *(round(v, 6) for v in each["traits"].values()),
            each["kind"],
            each["boundary"],
            each["unbeatable"],
        )
        for each in result.singular
    ]


def end(result):
    return [values[-1] for values in result.path["traits"].values()]


def test_branching_has_its_point_and_its_path():
    found = abm.evolve("branching")
    assert listing(found) == [(0, "branching", False, False)]
    assert found.singular[0]["densities"] == {"consumer": pytest.approx(1)}
    assert found.path["traits"]["consumer.z"][0] == pytest.approx(1)
    assert end(found) == pytest.approx([0.178543], abs=1e-6)


@pytest.mark.parametrize(("width", "niche", "tilt"), [(0.8, 0.79, 0.7), (0.8, 0.81, -1.3)])
def test_branching_at_other_parameters(width, niche, tilt):
    found = abm.evolve("branching", set={"width": width, "niche": niche, "tilt": tilt}, size=900)
    kind = ("branching", False, False) if niche < width else ("css", False, True)
    assert listing(found) == [(round(tilt * width**2, 6), *kind)]

    def motion(_, z):
        return 0.01 * 0.02**2 * 900 / 2 * np.exp(-(z**2) / (2 * width**2)) * (tilt - z / width**2)

    expected = solve_ivp(motion, (0, 2000), [1], t_eval=found.path["time"], rtol=1e-10, atol=1e-12)
    assert found.path["traits"]["consumer.z"] == pytest.approx(expected.y[0], abs=1e-5)


@pytest.mark.parametrize(("trait", "time", "density"), [(1e-6, 1e5, 1e7), (1e5, 1e-6, 1e-7)])
def test_units_do_not_matter(trait, time, density):
    tables = abm.load("branching").set({"width": trait, "niche": 0.4 * trait}).to_dict()
    tables["parameters"]["mutation_sd"] *= trait
    tables["species"]["consumer"]["traits"]["z"] = [-3 * trait, 2 * trait]
    tables["events"]["birth"]["rate"] = 1 / time
    tables["events"]["competition"]["rate"] += f" / {time * density}"
    tables["populations"]["consumer"] = {"density": 0.6 * density, "z": trait}
    tables["run"] = {"size": 500 / density, "until": 2000 * time}
    found = abm.evolve(tables)
    assert [each["kind"] for each in found.singular] == ["branching"]
    assert abs(found.singular[0]["traits"]["consumer.z"]) < 1e-8 * trait
    assert end(found) == pytest.approx([0.178543 * trait], rel=1e-5)


ENDS = (-1, "css", True, False), (1, "css", True, False)


@pytest.mark.parametrize(
    ("fitness", "expected"),
    [
        ("-(z - Z) * (Z - 0.1) - (z - Z)^2", [(0.1, "css", False, True)]),
        ("-(z - Z) * (Z - 0.1) + (z - Z)^2", [(0.1, "branching", False, False)]),
        ("(z - Z) * Z + (z - Z)^2", [ENDS[0], (0, "repeller", False, False), ENDS[1]]),
        ("-(z - Z) * Z - (z - Z)^2 + 3 * (z - Z)^4", [(0, "css", False, False)]),
        ("z - Z", [(1, "css", True, True)]),
        ("sqrt(1 - z) - sqrt(1 - Z)", [(-1, "css", True, True)]),
        ("abs(Z - 0.3) - abs(z - 0.3)", [(0.3, "css", False, True)]),
        (
            "(z - Z) * Z - (z - Z)^2",
            [(-1, "css", True, True), (0, "garden-of-eden", False, True), (1, "css", True, True)],
        ),
        (  # two that lie in one cell of the first grid
            "(z - Z) * (Z - 0.101) * (Z - 0.103) - (z - Z)^2",
            [
                (0.101, "css", False, True),
                (0.103, "garden-of-eden", False, True),
                (1, "css", True, True),
            ],
        ),
    ],
)
def test_every_kind(fitness, expected):
    assert listing(abm.evolve(game(fitness))) == expected


def test_the_path_stays_at_the_end_of_the_range():
    found = abm.evolve(game("z - Z", until=8e4))  # at 0.01 * 0.02^2 * 1000 / 2 per unit time
    assert abm.evolve(game("z - Z")).path["traits"]["x.z"] == pytest.approx(
        np.linspace(-0.5, -0.3, 5)
    )
    assert found.path["traits"]["x.z"] == pytest.approx([-0.5, 1, 1, 1, 1])


def test_a_trait_that_nothing_reads_is_neutral_and_undecided():
    found = abm.evolve(game("0"))
    assert listing(found) == [(-0.5, "neutral", False, None)]
    assert any("no selection on x.z from -1 to 1" in note for note in found.notes)


PLANE = {"z": [-1, 1], "w": [0, 2]}


@pytest.mark.parametrize(
    ("fitness", "expected"),
    [
        ("+ 1.9 * (z - Z) * (w - W)", [(0.1, 0.7, "css", False, True)]),
        ("+ 2.1 * (z - Z) * (w - W)", [(0.1, 0.7, "branching", False, False)]),
        ("+ 3 * (w - W)", [(0.1, 2, "css", True, True)]),
    ],
)
def test_two_traits_of_one_species(fitness, expected):
    both = f"-(z - Z) * (Z - 0.1) - (w - W) * (W - 0.7) - (z - Z)^2 - (w - W)^2 {fitness}"
    assert listing(abm.evolve(game(both, PLANE))) == expected


def test_every_singular_point_of_two_traits_is_found():
    found = abm.evolve(
        game("(z - Z) * Z * (0.3 - Z^2) + (w - W) * (1 + Z - W) - (z - Z)^2 - (w - W)^2", PLANE)
    )
    root = round(0.3**0.5, 6)
    assert listing(found) == [
        (-root, round(1 - root, 6), "css", False, True),
        (0, 1, "garden-of-eden", False, True),
        (root, round(1 + root, 6), "css", False, True),
    ]


def test_coevolution_follows_its_canonical_equation():
    found = abm.evolve("coevolution")
    assert end(found) == pytest.approx([0.5587, 0.4618], abs=1e-4)

    def prey_gradient(s):  # where the predator's is 0
        d = (s - 0.5) / 0.22
        attack = 1e-3 * math.exp(-0.64 * d**2)
        prey = 0.05 / (0.2 * attack)
        killed = 0.5 - 1e-3 * (2 - 8 * s + 10 * s**2) * prey
        return 1e-3 * (8 - 20 * s) * prey + killed * 1.28 * d / 0.22

    s1 = brentq(prey_gradient, 0.2, 0.4)
    s2 = 0.5 + 0.25 * 0.6 * (s1 - 0.5) / 0.22
    assert listing(found) == [(round(s1, 6), round(s2, 6), "css", False, True)]
    assert any("pred dies out" in note for note in found.notes)
    assert found.plots == ["selection", "path"]
    assert "canonical path" in found.plot().axes[0].get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("name", "options", "trait", "best"),
    [
        ("refuge", {"trait": "prey.p"}, "prey.p", 0.5),
        ("ideal-free", {"preset": "evolving"}, "forager.u", 2 / 3),
        ("ideal-free", {"trait": "forager.u", "set": {"K2": 11}}, "forager.u", 8 / 19),
    ],
)
def test_the_papers_strategies_are_unbeatable_at_second_order(name, options, trait, best):
    found = abm.evolve(name, **options)
    assert listing(found) == [(round(best, 6), "neutral", False, True)]
    assert [*found.singular[0]["traits"]] == [trait]
    assert "mutant" not in found.singular[0]["densities"]
    assert (found.path is None) == ("trait" in options)


def test_neutral_mutants_may_invade_at_second_order():
    assert listing(abm.evolve(game("z * Z")))[1] == (0, "neutral", False, False)


def life_cycle(season="1"):
    """Quick maturation costs young their lives. Litters have 2 or 3."""
    return {
        "birth": {"actor": "adult", "rate": season, "offspring": 2.5, "into": "young", **KEEPS},
        "grow": {"actor": "young", "rate": "m", "becomes": "adult", **KEEPS},
        "starve": deaths("0.25 + m^2", "young"),
        "crowd": deaths("adult", "adult"),
    }


def with_mutant_stages(events, resident, mutant):
    """The same life with mutants declared by hand, for `stability` and `invade` to judge."""
    events = {name: {k: v for k, v in e.items() if k not in KEEPS} for name, e in events.items()}
    events["crowd"]["rate"] = "adult + adult2"
    stages = {"young": "young2", "adult": "adult2"}
    events |= {
        f"{name}2": {k: stages.get(v, v) for k, v in e.items()} for name, e in events.items()
    }
    populations = {name: {"density": 1, "m": resident} for name in stages}
    populations["young2"] = {"count": 1, "m": mutant, "mutant": True}
    populations["adult2"] = {"count": 0, "m": mutant, "mutant": True}
    return scenario(events, {"m": [0.1, 2.1]}, populations, mutates=False)


STAGES = {"young": {"density": 1, "m": 1.5}, "adult": {"density": 1, "m": 1.5}}


def test_stages_share_a_trait_and_set_its_speed():
    found = abm.evolve(scenario(life_cycle(), {"m": [0.1, 2.1]}, STAGES, until=0.1))
    assert listing(found) == [(0.5, "css", False, True)]  # the most of m / (m + 0.25 + m^2)
    assert found.singular[0]["densities"]["adult"] == pytest.approx(1.25)
    # Mutant births, times the chance that one with a slightly lower m lasts, times its step.
    near = with_mutant_stages(life_cycle(), 1.5, 1.499)
    lasts = abm.invade(near, settle=True, target=2, replicates=1, seed=1).theory["branching"]
    newborns = 1000 * 2.5 * 2.5 * 1.5 / (1.5 + 0.25 + 1.5**2)
    speed = newborns * 0.01 * lasts / 0.001 * 0.02**2 / 2
    assert (1.5 - end(found)[0]) / 0.1 == pytest.approx(speed, rel=2e-3)


def test_dispersal_between_unlike_patches_is_selected_against():
    events = {
        "birth": births(1),
        "poor": deaths("a / 0.5", "a"),
        "rich": deaths("b / 2", "b"),
        "there": {"actor": "a", "rate": "m", "becomes": "b", **KEEPS},
        "back": {"actor": "b", "rate": "m", "becomes": "a", **KEEPS},
    }
    patches = {"a": {"density": 1}, "b": {"density": 1}}
    found = abm.evolve(scenario(events, {"m": [0.01, 1]}, patches))
    assert listing(found) == [(0.01, "css", True, True)]


@pytest.mark.verify
def test_seasons_are_averaged_over():
    events = {"birth": births("9 - (z - 0.3 - sin(t))^2"), "death": deaths("x")}
    found = abm.evolve(scenario(events, {"z": [-1, 1]}, until=10))
    ((z, *verdict),) = listing(found)
    assert (z, verdict) == (pytest.approx(0.3, abs=1e-4), ["css", False, True])
    assert found.singular[0]["densities"]["x"] == pytest.approx(8.5, rel=1e-4)


def test_residents_that_cycle_have_the_strategy_that_no_mutant_invades():
    events = {
        "birth": births("1 + z - z^2", "x"),
        "crowd": deaths("x / 6"),
        "kill": {
            "actor": "y",
            "victim": "x",
            "rate": "(1 + victim.z / 2) / (1 + x)",
            "offspring": 1,
        },
        "starve": deaths(0.5, "y"),
    }
    populations = {"a": {"density": 1}, "b": {"count": 0, "mutant": True}, "y": {"density": 1}}
    model = scenario(events, {"z": [0, 1]}, populations, species={"y": {}})
    found = abm.evolve(model)
    ((z, *verdict),) = listing(found)
    assert verdict == ["css", False, True]
    judged = [abm.stability(model, set={"a.z": z, "b.z": z + step}) for step in (-0.1, 0.1)]
    assert judged[0].resident["attractor"]["kind"] == "cycle"
    assert [each.invasion["fitness"]["b"] for each in judged] == pytest.approx(
        [-0.01] * 2, abs=1e-5
    )


@pytest.mark.verify
def test_stages_under_seasons_have_the_strategy_that_no_mutant_invades():
    events = life_cycle("1 + sin(t)")
    ((m, *verdict),) = listing(abm.evolve(scenario(events, {"m": [0.1, 2.1]}, STAGES)))
    assert verdict == ["css", False, True]
    below, above = (
        abm.stability(with_mutant_stages(events, m, m + step)).invasion["fitness"]["young2"]
        for step in (-0.01, 0.01)
    )
    assert below < 0
    assert above == pytest.approx(below, rel=0.1)


def test_the_path_ends_where_the_residents_do():
    # Selection raises z, and the population cannot bear a mean above 0.25.
    events = {"birth": births("2 * x + z + 1"), "death": deaths("x^2 + 1.75 + 2 * mean(x, z)")}
    found = abm.evolve(scenario(events, {"z": [-1, 1]}, until=400))
    values = found.path["traits"]["x.z"]
    assert values[0] < values[1] < 0.25
    assert values[-1] is None
    assert not found.singular
    assert any("no values after" in note and "dies out" in note for note in found.notes)
    assert "No singular strategy" in str(found)


def test_a_sweep_a_folder_and_the_figures(tmp_path):
    sweep = abm.evolve("branching", vary={"niche": [0.5, 2]}, until=1)
    assert sweep.summary[["niche", "kind"]].to_numpy().tolist() == [[0.5, "branching"], [2, "css"]]
    assert sweep.plot().axes[0].get_xlabel() == "niche"
    abm.evolve("branching", out=tmp_path)
    found = abm.read(tmp_path)
    json.dumps(found.to_dict(), allow_nan=False)
    x, y, fitness = found.invasibility.to_numpy().T
    assert fitness == pytest.approx(1 - np.exp((y**2 - x**2) / 2 - (y - x) ** 2 / 0.32), abs=1e-6)
    assert found.plots == ["invasibility", "path"]
    assert {"branching", "canonical path"} < {*found.plot().axes[0].get_legend_handles_labels()[1]}


@pytest.mark.parametrize(
    ("model", "trait", "message"),
    [
        ("refuge", None, r'refuge:\d+: .*nothing to evolve.*trait="prey\.p"'),
        ("prey-games", None, r"prey-games:\d+: .*nothing to evolve.*traits ="),
        ("refuge", "prey.q", 'Did you mean "prey.p"'),
        ("refuge", "mutant.p", "has no residents"),
        ("ideal-free-3", "forager.u1", "sum to 1"),
        (game("z * t"), None, "never repeat"),
        (
            scenario(
                {"come": {"rate": 1, "offspring": 1, "into": "x"}, "go": deaths("2 + z")},
                {"z": [0, 1]},
            ),
            None,
            "events.come: this gives newcomers to x the declared z",
        ),
    ],
)
def test_what_cannot_evolve_is_refused_with_a_fix(model, trait, message):
    with pytest.raises(abm.InputError, match=message):
        abm.evolve(model, trait=trait)


@pytest.mark.verify
def test_individuals_close_in_on_the_path_as_mutations_get_rarer_and_smaller():
    gaps, errors = [], []
    for chance, sd, replicates in [(0.064, 0.05, 200), (0.008, 0.04, 100), (0.001, 0.03, 40)]:
        settings = {"mutation_chance": chance, "mutation_sd": sd, "run.points": 2}
        model = abm.load("branching").set(settings | {"run.until": 0.004 / (chance * sd**2)})
        runs = abm.run(model, replicates=replicates, seed=1, theory=False, lives=False, workers=1)
        ends = runs.trajectories.query("time > 0").trait_z
        gaps.append(ends.mean() - end(abm.evolve(model))[0])
        errors.append(ends.sem())
    assert (-np.diff(gaps) > 2 * np.hypot(errors[1:], errors[:-1])).all()
    assert abs(gaps[-1]) < 4 * errors[-1]
