"""Every command reports averages and totals, and `run` the sites themselves."""

import numpy as np
import pytest

import abm
from tests.space.models import contact, logistic, loss_of_plants, still

RUN = {"seed": 1, "workers": 1}
PATCHES = {"lattice": [2], "wrap": False, "values": {"K": [1, 4]}}
RESIDENT = np.array([1.5, 3])


def dispersers(**run):
    scenario = logistic(PATCHES, move="m")
    scenario["species"]["animal"] = {"traits": {"m": [0, 5]}}
    scenario["populations"] = {
        "resident": {"species": "animal", "density": 1, "m": 1},
        "mutant": {"species": "animal", "count": 1, "m": 0.1, "mutant": True},
    }
    return scenario | {"run": {"size": 2000, "until": 300} | run}


def growth(m):
    moves = m / 2 * np.array([[-1, 1], [1, -1]])
    return np.linalg.eigvalsh(np.diag(1 - RESIDENT / [1, 4]) + moves).max()


def test_a_slow_disperser_invades():
    result = abm.invade(dispersers(), settle=True, target=200, replicates=300, **RUN)
    assert result.theory["fitness"] == pytest.approx(growth(0.1))
    assert result.theory["branching"] == pytest.approx(0.111197, abs=1e-6)
    assert result.introduced == 1
    assert result.probability == pytest.approx(0.111197, abs=4 * (0.1 / 300) ** 0.5)


def test_stability_gives_averages_beside_the_sites():
    result = abm.stability(dispersers())
    assert result.resident["densities"] == {"resident": pytest.approx(2.25)}
    assert result.resident["attractor"]["sites"]["resident"] == pytest.approx(RESIDENT)
    assert result.invasion["fitness"] == {"mutant": pytest.approx(growth(0.1))}
    assert result.without["mutant"]["fitness"] == pytest.approx(growth(0.1))
    assert [each["stable"] for each in result.equilibria] == [False, False, True]


@pytest.mark.verify
def test_dispersal_evolves_to_nothing():
    scenario = abm.load("dispersal").to_dict()
    scenario["species"]["animal"]["mutation"] = {"m": {"chance": 0.1, "sd": 0.1}}
    result = abm.evolve(scenario)
    (end,) = result.singular
    assert result.path["traits"]["animal.m"][-1] == 0
    assert (end["traits"], end["boundary"], end["unbeatable"]) == ({"animal.m": 0}, True, True)
    assert end["densities"] == {"resident": pytest.approx(2.5)}


def test_bifurcate_finds_where_movement_drains_a_source():
    scenario = logistic({"sites": 2, "values": {"K": [1, 1], "loss": [0, 3]}}, move="m")
    scenario["events"]["sink"] = {"actor": "animal", "rate": "loss", "dies": True}
    result = abm.bifurcate(scenario | {"parameters": {"m": 1}}, vary="m=0.5:3.5:4", workers=1)
    (threshold,) = result.thresholds
    assert threshold["at"] == pytest.approx(2, rel=1e-4)  # (1 - m)(-2 - m) = m^2
    assert [*threshold["densities"]] == ["animal"]


def test_converge_keeps_the_starts_of_sites():
    scenario = logistic(PATCHES, density="K / 2", site=1)
    result = abm.converge(scenario, sizes=[50, 5000], replicates=200, **RUN)
    assert result.slope == pytest.approx(-0.5, abs=np.ptp(result.slope_interval))


def test_the_spectrum_is_of_the_average():
    scenario = logistic(PATCHES, size=100, until=200)
    animal = abm.spectrum(scenario, points=1001, replicates=32, **RUN).populations["animal"]
    assert animal["variance"] == pytest.approx(animal["variance_theory"], rel=0.1)


def test_tables_of_sites_add_up_to_the_run():
    space = {"lattice": [3, 2], "values": {"K": [[1, 2, 3], [4, 5, 6]]}}
    result = abm.run(logistic(space, density="K"), replicates=7, **RUN)
    sites, maps, first = result.sites, result.maps, result.trajectories.query("replicate == 0")
    assert [*sites.query("time == 0")["mean"]] == [1, 2, 3, 4, 5, 6]
    assert (sites["site"] == sites["x"] + 3 * sites["y"]).all()
    for key in ("mean", "mean_field"):
        assert [*sites.groupby("time")[key].mean()] == pytest.approx([*result.summary[key]])
        assert [*sites.query("time == 2")[key]] == result.populations["animal"]["sites"][key]
    assert [*maps.groupby("time")["count"].sum()] == [*first["count"]]
    assert [*first["density"]] == pytest.approx([*first["count"] / 120])


def test_workers_sweeps_and_folders_change_nothing(tmp_path):
    scenario = logistic({"sites": ["bog", "fen"], "values": {"K": [1, 2]}}, count=40)
    alone = abm.run(scenario, replicates=300, **RUN)
    abm.run(scenario, replicates=300, seed=1, workers=2, out=tmp_path / "run")
    stored = abm.read(tmp_path / "run")
    assert stored.populations == alone.populations
    assert stored.maps.equals(alone.maps)
    assert [*stored.sites["name"][:2]] == ["bog", "fen"]
    swept = abm.run(scenario, replicates=300, vary="animal.count=10,40", **RUN)
    assert swept.points[1]["populations"] == alone.populations


@pytest.mark.parametrize("when", ["plant == 0", "everywhere(plant > 0) < 0.1"])
def test_reach_reads_averages(when):
    result = abm.reach(contact({"sites": 4}), when=when, replicates=10_000, **RUN)
    exact = loss_of_plants((1 - np.eye(4)) / 3, 2, 5)
    assert result.theory["probability"] == pytest.approx(exact)
    assert result.probability == pytest.approx(exact, abs=4 * 0.005)


def test_measures_and_tallies_are_averages():
    scenario = still({"sites": 4}, size=50, a={"density": "site"}) | {
        "events": {"death": {"actor": "a", "rate": "site", "dies": True}},
        "measures": {
            "all": "a + tally(death)",
            "occupied": "everywhere(a > 0)",
            "whereabouts": "mean(a, site)",
        },
    }
    measures = abm.run(scenario, replicates=3, **RUN).measures
    for key in ("mean", "mean_field"):
        assert measures["all"][key] == pytest.approx([1.5] * 3)
        assert measures["occupied"][key][0] == 0.75
        assert measures["whereabouts"][key][0] == pytest.approx(14 / 6)


def test_a_threshold_on_an_average_is_met_exactly():
    scenario = still({"sites": 10}, size=10, a={"count": 7})
    with pytest.warns(abm.ModelWarning, match="true at the start"):
        assert abm.reach(scenario, when="a >= 0.07 and t < 1", replicates=2, **RUN).reached == 2


def test_fitness_through_local_disasters():
    """At one site, losses of half at rate 0.4 take 0.4 log 2 from the growth rate."""
    scenario = logistic({"sites": 2, "values": {"K": [1, 1]}}, move=0, count=1, mutant=True)
    scenario["interventions"] = [{"rate": 0.4, "local": True, "survive": {"animal": 0.5}}]
    invasion = abm.stability(scenario).invasion
    width = np.ptp(invasion["fitness_interval"]["animal"])
    assert invasion["fitness"]["animal"] == pytest.approx(1 - 0.4 * np.log(2), abs=width)


def test_rates_of_change_lists_each_site():
    found = abm.Scenario(logistic(PATCHES)).rates_of_change(0, [2, 2])
    assert found == pytest.approx([-2, 1])


def test_what_cannot_take_space_says_so(tmp_path):
    with pytest.raises(abm.InputError, match="space"):
        abm.export(logistic(PATCHES), tmp_path / "model.xml")
