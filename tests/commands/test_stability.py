import json

import numpy as np
import pytest

import abm
from tests.theory.models import born, dies, harvested, lone, scenario, stages


def at(result, *densities, rel=1e-5):
    (found,) = [
        each
        for each in result.equilibria
        if list(each["densities"].values()) == pytest.approx(densities, rel=rel)
    ]
    return found


def has_eigenvalue(equilibrium, value):
    return min(abs(complex(*each) - value) for each in equilibrium["eigenvalues"]) < 1e-6


@pytest.mark.parametrize(("births", "mutant"), [(1, 0.9), (1, 0.2), (1.7, 1)])
def test_the_unbeatable_refuge_strategy_resists(births, mutant):
    result = abm.stability("refuge", set={"rR": births, "rO": births, "mutant.p": mutant})
    assert result.resident["densities"] == pytest.approx({"resident": 2, "predator": births})
    assert result.resident["stable"] is True
    assert result.invasion["fitness"] == {"mutant": 0}
    assert result.invasion["matrix"] == [[pytest.approx(-births * (1 - mutant / 0.5) ** 2)]]
    assert result.invasion["verdict"] == "resists"


@pytest.mark.parametrize(("births", "value"), [(1, -0.125 + 0.330719j), (0.2, 0.075 + 0.345507j)])
def test_a_refuge_can_stabilise(births, value):
    result = abm.stability("refuge", set={"n": 1, "rR": births})
    assert has_eigenvalue(at(result, 2, 0, 1), value)
    assert result.resident["stable"] is (births == 1)


def test_a_zero_eigenvalue_leaves_stability_undecided():
    found = at(abm.stability("refuge"), 2, 0, 1)
    assert found["stable"] is None
    assert "zero real part" in found["note"]


def test_two_prey():
    result = abm.stability("two-prey")
    assert list(result.resident["densities"].values()) == pytest.approx([1, 1, 1.25])
    assert result.invasion["matrix"] == [[pytest.approx(-9)]]
    assert result.invasion["verdict"] == "resists"
    result = abm.stability("two-prey", set={"a2": 1.25, "h2": 0.2})
    assert has_eigenvalue(at(result, 1, 1, 1.25, 0), 0.025172)
    assert result.resident["stable"] is False


@pytest.mark.parametrize(
    ("rate", "matrix", "verdict"),
    [
        (0.5, np.array([[-2, -1, -2], [-4, 1, 8], [4, -4, -8]]) / 6, "invadable"),
        (2, np.array([[-14, -4, -2], [-16, -2, 8], [4, -4, -2]]) / 9, "resists"),
    ],
)
def test_refuges_and_apparent_competition_together(rate, matrix, verdict):
    invasion = abm.stability("two-prey-refuge", set={"r1R": rate, "r2R": rate}).invasion
    assert np.array(invasion["matrix"]) == pytest.approx(matrix, abs=1e-6)
    assert invasion["verdict"] == verdict
    assert list(invasion["alone"].values()) == ["resists", verdict, "resists"]


@pytest.mark.parametrize("rate", [0.19, 0.21, 1.05])
def test_those_residents_are_stable_above_a_fifth(rate):
    result = abm.stability("two-prey-refuge", set={"r1R": rate, "r2R": rate})
    assert result.resident["stable"] is (rate > 0.2)


@pytest.mark.parametrize(
    ("preset", "conditions", "end"),
    [
        ("attractive", (0.258182, 0.153846), (536.170, 311.240, 882.834)),
        ("aggressive", (0.070769, -0.16), (1000, 0, 900)),
        ("passive", (-0.447273, -0.16), (0, 909.091, 1008.264)),
    ],
)
def test_persistence_conditions_are_invasion_rates(preset, conditions, end):
    result = abm.stability("prey-games", preset=preset)
    given = result.scenario.parameters
    for name, own, condition in zip("AB", ("d_prime", "a_prime"), conditions, strict=True):
        rate = result.without[name]["fitness"]
        assert rate * given["gamma"] * given[own] * given["K"] == pytest.approx(condition, abs=1e-6)
        listed = [each["invaders"] for each in result.equilibria if [*each["invaders"]] == [name]]
        assert listed == [{name: pytest.approx(rate)}]
    assert at(result, *end)["stable"] is True


@pytest.mark.parametrize("u", [1, 2.5])
def test_the_mobility_equilibrium(u):
    prey, predators = (
        0.376963 * np.array([0.541667, 0.458333]),
        2.355199 * np.array([0.458333, 0.541667]),
    )
    found = at(abm.stability("mobility", set={"u": u}), *prey, *predators)
    neutral = [imaginary for real, imaginary in found["eigenvalues"] if real == 0]
    assert neutral == pytest.approx(0.56142 * u**0.5 * np.array([1, -1]), rel=1e-5)
    assert found["stable"] is None


def test_rest_points_on_switching_surfaces():
    for name, point in (("activity-game", (1, 0, 1, 0)), ("patch-choice", (2, 3, 2, 0))):
        found = at(abm.stability(name), *point)
        assert found["eigenvalues"] is None
        assert "switching surface" in found["note"]


def test_the_residents_cycle_in_diet_choice():
    result = abm.stability("diet-choice")
    cycle = result.resident["attractor"]
    assert cycle["period"] == pytest.approx(7.204, abs=5e-4)
    assert cycle["range"]["prey"] == pytest.approx([0.4837, 3.2634], abs=5e-5)
    assert cycle["range"]["resident"] == pytest.approx([0.6900, 3.9026], abs=5e-5)
    assert result.invasion["verdict"] == "resists"
    assert "cycle of period 7.204" in str(result)


@pytest.mark.parametrize(("name", "total"), [("ideal-free", 12), ("ideal-free-3", 18)])
def test_an_ideal_free_distribution_is_a_neutral_continuum(name, total):
    result = abm.stability(name)
    (line,) = [each for each in result.equilibria if all(each["densities"].values())]
    assert line["continuum"]
    assert sum(line["densities"].values()) == pytest.approx(total)
    assert (result.invasion["matrix"], result.invasion["verdict"]) == ([[0]], "neutral")


def test_both_equilibria_of_a_harvested_stock():
    result = abm.stability(harvested(), set={"H": 1.6})
    assert at(result, 2)["eigenvalues"] == [[pytest.approx(0.6), 0]]
    assert at(result, 8)["eigenvalues"] == [[pytest.approx(-0.6), 0]]
    assert at(result, 0)["eigenvalues"] is None


def test_one_stage_cannot_rest_without_the_other():
    result = abm.stability(stages(crowding=0.1))
    assert len(result.equilibria) == 2
    assert at(result, 21.25, 8.5)["stable"] is True
    rate = np.linalg.eigvals([[-0.8, 2], [0.5, -0.4]]).max()
    assert at(result, 0, 0)["invaders"] == pytest.approx({"young": rate, "adult": rate})
    assert result.without["adult"]["fitness"] == pytest.approx(rate)


def test_a_kink_has_no_eigenvalues():
    result = abm.stability(lone(2, "1 + max(x, 3 * x - 2)"))
    assert "kink" in at(result, 1)["note"]


def test_seasons_have_no_equilibria():
    result = abm.stability(lone("2 + sin(t)", "1 + x"))
    assert result.equilibria == []
    assert result.invasion["fitness"] == {"x": pytest.approx(1)}


def test_many_populations_are_searched_in_part():
    names = [f"x{i}" for i in range(26)]
    events = {"birth": born("x", 1)}
    events |= {f"death_{name}": dies(name, f"{name} + 0.1 * x") for name in names}
    result = abm.stability(
        scenario(events, {name: {"species": "x", "density": 1} for name in names})
    )
    assert any("partial" in note for note in result.notes)
    everyone = at(result, *[1 / 3.6] * 26)
    assert everyone["stable"] is True
    assert has_eigenvalue(everyone, -1 / 3.6)


def test_the_mutant_can_be_named():
    invasion = abm.stability("refuge", mutant="resident").invasion
    assert invasion["fitness"] == {"resident": pytest.approx(0.395062, abs=1e-6)}
    with pytest.raises(abm.InputError, match="mutnat"):
        abm.stability("refuge", mutant="mutnat")


def test_the_pairwise_invasibility_plot(tmp_path):
    grid = {"resident.u": "0:1:11", "mutant.u": "0:1:11"}
    result = abm.stability("ideal-free", preset="fixed", vary=grid, out=tmp_path)
    for point in result.points:
        u, v = point["set"].values()
        total = (2 * u + 0.6 * (1 - u)) / (0.25 * u**2 + 0.15 * (1 - u) ** 2)
        expected = v * 2 * (1 - u * total / 8) + (1 - v) * 0.6 * (1 - (1 - u) * total / 4)
        assert point["invasion"]["fitness"]["mutant"] == pytest.approx(expected, abs=1e-9)
    assert result.plot().axes[0].get_xlabel() == "resident.u"
    assert str(abm.read(tmp_path)) == str(result)


@pytest.mark.parametrize("vary", [None, "K=1,2", ["K=1,2", "resident.p=0.4,optimal"]])
def test_results_print_draw_and_are_strict_json(vary):
    result = abm.stability("refuge", vary=vary)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()
    assert "verdict" in str(result).lower()
    assert result.plot().axes
    assert len(result.summary) == (len(result.points) if vary else 1)


def test_a_parasite_is_left_out_in_all_its_stages():
    events = {
        "arrival": {"into": "S", "rate": 0.1},
        "death": dies("host", 0.1),
        "infection": {"actor": "S", "rate": "3 * I", "becomes": "E"},
        "onset": {"actor": "E", "rate": 2, "becomes": "I"},
        "disease": dies("I", 0.9),
    }
    starts = {"S": 1, "E": 0, "I": 1}
    hosts = {k: {"species": "host", "density": n, "mutant": k != "S"} for k, n in starts.items()}
    result = abm.stability(scenario(events, hosts))
    growth = np.linalg.eigvals([[-2.1, 3], [2, -1]]).max()
    assert [result.without[name]["fitness"] for name in "EI"] == pytest.approx([growth] * 2)
    assert result.without["S"]["fitness"] is None


def test_leaving_out_mutation_is_noted():
    assert any("leaves out mutation" in n for n in abm.stability("refuge", preset="evolving").notes)


def test_several_best_responses_warn():
    events = {"birth": born("x", "1 + u * (mean(x, u) - 0.4)"), "death": dies("x", "x")}
    players = {"x": {"density": 1, "u": "optimal"}}
    coordination = scenario(events, players, species={"x": {"traits": {"u": [0, 1]}}})
    with pytest.warns(abm.ModelWarning, match="several equilibria"):
        abm.stability(coordination)
