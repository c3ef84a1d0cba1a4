"""Invasion fitness and its relatives under interventions that never stop, against closed forms."""

import math

import pytest
from scipy.integrate import quad

import abm
from tests.sampling import births, deaths, model, shared

MUTANT = {"count": 1, "mutant": True}


def world(events, *interventions, stages=(), unit=1, **parameters):
    """Logistic residents x at density 1, and the mutants m."""
    events = {"birth": births(1), "crowding": deaths("x")} | events
    return model(
        {name: each | {"rate": f"({each['rate']}) * {unit}"} for name, each in events.items()},
        {"x": {"density": 1}, "m": MUTANT} | {name: MUTANT | {"count": 0} for name in stages},
        size=100,
        until=3 / unit,
        parameters=parameters,
        interventions=[*interventions],
    )


def theory(scenario):
    with pytest.warns(abm.ModelWarning, match="undecided"):
        return abm.invade(scenario, replicates=200, target=10**4, seed=1, workers=1)


def assert_holds(invasion, expected, width):
    low, high = invasion["fitness_interval"]["m"]
    assert abs(invasion["fitness"]["m"] - expected) < high - low < width


RIVALS = {"rise": births("1 + g", "m"), "fall": deaths("x", "m")}


@pytest.mark.verify
def test_the_example_neither_grows_nor_shrinks():
    found = abm.stability(abm.load(shared("examples/switching.toml"))).invasion
    low, high = found["fitness_interval"]["cell"]
    assert abs(found["fitness"]["cell"]) < high - low < 0.01
    assert found["verdict"] is None


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_uneven_spells_are_weighed_by_their_lengths(unit):
    flip = {"rate": f"if(g > 0, 0.3, 0.1) * {unit}", "set": {"g": "-g"}}
    result = theory(world(RIVALS, flip, unit=unit, g=0.5))
    low, high = result.theory["fitness_interval"]
    assert abs(result.theory["fitness"] + 0.25 * unit) < high - low < 0.01 * unit
    assert result.summary["theory_fitness_low"][0] == low
    assert result.theory["branching"] is None


def test_a_mean_that_grows_hides_a_lineage_that_shrinks():
    years = {"every": 1, "survive": {"m": "uniform(0, 1)"}}
    found = abm.stability(world(RIVALS, years, g=0.8)).invasion
    assert_holds(found, 0.8 - 1, 0.02)
    assert found["verdict"] == "resists"


def test_residents_that_are_knocked_back_make_room():
    """Their growth per head, 1 - x, must make up for their losses, and the mutants share it."""
    result = abm.stability(world(RIVALS, {"rate": 0.4, "survive": {"x": 0.5}}, g=-0.1))
    assert_holds(result.invasion, 0.4 * math.log(2) - 0.1, 0.01)
    assert result.resident["densities"]["x"] == pytest.approx(1 - 0.4 * math.log(2), abs=0.01)
    assert result.without["m"]["fitness"] == result.invasion["fitness"]["m"]
    assert "driven" in str(result)
    result.plot()


def test_a_cull_at_a_threshold():
    """The residents take log(16) to grow from 0.2 to 0.8, which is fourfold."""
    cull = {"when": "x > 0.8", "set": {"x.density": 0.2}}
    assert_holds(abm.stability(world(RIVALS, cull, g=0)).invasion, 0.5, 1e-3)


@pytest.mark.verify
def test_two_stages_in_a_switching_world():
    """The share p of the first stage moves one way in each spell, with a known stationary law."""
    events = {
        "rise": births("1 + g", "m"),
        "sleep": {"actor": "m", "rate": 1, "becomes": "seed"},
        "wake": {"actor": "seed", "rate": 1, "becomes": "m"},
    }
    scenario = world(events, {"rate": 2, "set": {"g": "-g"}}, stages=["seed"], g=1)
    top = 0.5**0.5

    def weights(p):
        """Of the good and the bad spell, where p changes at 1 - 2p^2 and 1 - 2p."""
        flux = ((top - p) / (top + p)) ** top * (2 * p - 1)
        return flux / (1 - 2 * p * p), flux / (2 * p - 1)

    growth = quad(lambda p: 2 * p * weights(p)[0], 0.5, top)[0]
    expected = growth / quad(lambda p: sum(weights(p)), 0.5, top)[0]
    assert_holds(abm.stability(scenario).invasion, expected, 0.02)


@pytest.mark.parametrize(
    ("intervention", "reason"),
    [
        ({"rate": 1, "add": {"m.count": 1}}, "keep arriving"),
        ({"rate": 1, "set": {"m.count": 0}}, "wiped out"),
        ({"rate": "t", "set": {"g": "-g"}}, "never repeat"),
    ],
)
def test_no_growth_rate_has_its_reason(intervention, reason):
    result = abm.stability(world(RIVALS, intervention, g=0.1))
    assert result.invasion["fitness"] == result.invasion["fitness_interval"] == {"m": None}
    assert reason in " ".join(result.notes)


@pytest.mark.parametrize("trigger", [{"rate": 1}, {"every": 1}, {"when": "x > 0.9"}])
def test_what_needs_an_attractor_names_the_intervention(trigger):
    scenario = world(RIVALS, trigger | {"survive": {"x": 0.5}}, g=0.1)
    tables = abm.load("branching").to_dict()
    tables["interventions"] = [{"rate": 1, "survive": {"consumer": 0.5}}]
    for ask in (
        lambda: abm.bifurcate(scenario, vary="g=0,1"),
        lambda: abm.invade(scenario, settle=True),
        lambda: abm.evolve(abm.Scenario(tables)),
    ):
        with pytest.raises(abm.InputError, match=r"interventions\.1: this goes on"):
            ask()


@pytest.mark.filterwarnings("ignore:Some replicates")
def test_residents_settle_if_only_the_mutants_feel_the_weather():
    scenario = world(RIVALS, {"rate": 1, "set": {"g": "-g"}}, g=0.1)
    result = abm.invade(scenario, settle=True, replicates=10, seed=1, workers=1, theory=False)
    assert "they start there" in " ".join(result.notes)


@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
@pytest.mark.parametrize("trigger", [{"rate": 1}, {"when": "x > 1.1"}])
def test_linear_noise_and_its_spectrum_are_withheld(trigger):
    scenario = world(RIVALS, trigger | {"survive": {"x": 0.5}}, g=0.1)
    options = {"replicates": 4, "seed": 1, "workers": 1, "points": 65}
    run, spectrum = abm.run(scenario, **options), abm.spectrum(scenario, **options)
    assert run.populations["x"]["mean_field"][-1] > 0
    assert run.populations["x"]["sd_theory"][-1] is None
    assert spectrum.populations["x"]["period_theory"] is None
    for result in (run, spectrum):
        assert any("random" in each or "interventions.1" in each for each in result.notes)
