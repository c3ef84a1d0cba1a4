import numpy as np
import pytest

import abm
from tests.theory.models import born, dies, harvested, lone, rosenzweig_macarthur, scenario, stages


def thresholds(result, **wanted):
    chosen = [t for t in result.thresholds if all(t[key] == value for key, value in wanted.items())]
    return [(each["kind"], pytest.approx(each["at"], abs=1e-4)) for each in chosen]


@pytest.mark.parametrize(
    ("absent", "expected"),
    [
        ("prey_mobile", [("hopf", 0.5866), ("hopf", 1.5498), ("transcritical", 2.1364)]),
        (
            "prey_sessile",
            [("transcritical", 0.2083), ("hopf", 0.5), ("hopf", 1.6667), ("transcritical", 2.1667)],
        ),
    ],
)
def test_the_thresholds_of_handling_time(absent, expected):
    settings = {f"{absent}.density": 0, "predator_sessile.density": 0}
    result = abm.bifurcate("mobility", preset="handling", set=settings, vary="h=0:3:4")
    others = [t for t in result.thresholds if t["invaders"] != ["predator_sessile"]]
    assert [(t["kind"], pytest.approx(t["at"], abs=1e-4)) for t in others] == expected
    if absent == "prey_mobile":
        assert result.points[1]["range"]["prey_sessile"] == pytest.approx(
            [0.28888, 3.13692], abs=1e-5
        )


@pytest.mark.verify
def test_those_thresholds_are_found_with_everybody_present():
    found = thresholds(abm.bifurcate("mobility", preset="handling", vary="h=0.1,2.4"))
    for value in (0.2083, 0.5, 0.5866, 1.5498, 1.6667, 2.1364, 2.1667):
        assert value in [at for _, at in found]


@pytest.mark.verify
def test_the_end_of_the_specialists_equilibrium():
    result = abm.bifurcate("mobility", preset="specialist", vary="h=3,3.15", until=10)
    (end,) = [each for each in result.thresholds if len(each["invaders"]) == 2]
    assert (end["kind"], end["at"]) == (
        "transcritical",
        pytest.approx(1 / 0.3 - (1 / 1.5 + 1 / 1.3) / 6, abs=1e-4),
    )


def test_predators_dip_very_low_and_return():
    (point,) = abm.bifurcate("mobility", preset="specialist", vary="h=2", until=8000).points
    low, high = point["range"]["predator_mobile"]
    assert low < 1e-100
    assert high > 1


def test_chaos_under_selection_but_not_under_logit_choice():
    (chaotic,) = abm.bifurcate("mobility", preset="chaos", vary="h=0.3").points
    assert 0.04 < chaotic["lyapunov"] < 0.05
    (periodic,) = abm.bifurcate("mobility-logit", preset="chaos", vary="h=0.3").points
    assert (periodic["kind"], periodic["lyapunov"]) == ("cycle", 0)


def test_the_paradox_of_enrichment(tmp_path):
    result = abm.bifurcate(rosenzweig_macarthur(), vary="K=0.2:3:8", out=tmp_path)
    assert thresholds(result) == [("transcritical", 1 / 3), ("hopf", 5 / 3)]
    assert [point["kind"] for point in result.points] == ["equilibrium"] * 4 + ["cycle"] * 4
    assert result.points[0]["lyapunov"] == pytest.approx(0.2 / 1.2 - 0.25)
    assert result.points[2]["range"]["prey"] == pytest.approx([1 / 3, 1 / 3])
    assert result.points[2]["lyapunov"] == pytest.approx((1 / 6 - 1 / 3) / 2)
    assert len(result.summary) == 16
    assert "hopf" in str(abm.read(tmp_path))
    assert len(result.plot().axes) == 3


@pytest.mark.parametrize("values", ["1:4:4", "1:4:7", "3.9:0.3:5"])
def test_a_fold(values):
    result = abm.bifurcate(harvested(), vary=f"H={values}")
    assert thresholds(result) == [("fold", 2.5)]
    for point in result.points:
        if abs((harvest := point["set"]["H"]) - 2.5) > 0.1:
            expected = 5 + np.sqrt(25 - 10 * harvest) if harvest < 2.5 else 0
            assert point["range"]["x"] == pytest.approx([expected] * 2)


def test_two_folds_of_an_outbreak():
    events = {
        "birth": born("x", "r"),
        "crowding": dies("x", "r * x / 10"),
        "eaten": dies("x", "x / (1 + x^2)"),
    }
    model = scenario(events, {"x": {"density": 1}}, {"r": 0.5})
    tangent = np.roots([2, -10, 0, 10]).real  # K = 2 x^3 / (x^2 - 1) (Ludwig et al. 1978)
    expected = sorted(2 * x**3 / (1 + x**2) ** 2 for x in tangent if x > 1)
    assert thresholds(abm.bifurcate(model, vary="r=0.1:1:3")) == [("fold", at) for at in expected]


def test_peaks_of_populations_species_and_mean_traits():
    result = abm.bifurcate(
        "mobility", preset="handling", set={"prey_mobile.density": 0}, vary="h=1"
    )
    heights = result.peaks.groupby("name")["height"].apply(list)
    assert heights["prey"] == heights["prey_sessile"] == pytest.approx([0.28888, 3.13692], abs=1e-5)
    assert heights["predator.mobile"] == [1, 1]


def test_stages_persist_once_each_replaces_itself():
    result = abm.bifurcate(stages(crowding=0.1), vary="b=0.1:2:3")
    assert thresholds(result) == [("transcritical", 0.64)]
    assert result.thresholds[0]["invaders"] == ["young", "adult"]


def test_seasons_have_an_exponent_but_no_branches():
    result = abm.bifurcate(lone("b + sin(t)", "1.2 + x", parameters={"b": 2}), vary="b=1,2")
    assert [point["lyapunov"] for point in result.points] == pytest.approx([-0.2, -0.8], abs=1e-6)
    assert result.points[1]["period"] == pytest.approx(2 * np.pi)
    assert result.branches == []


def test_switches_give_a_range_but_no_exponent():
    result = abm.bifurcate("diet-choice", set={"mutant.density": 0}, vary="x2=5")
    assert result.points[0]["range"]["prey"] == pytest.approx([0.4837, 3.2634], abs=5e-5)
    assert result.points[0]["lyapunov"] is None
    assert "switching surfaces" in str(result)


def test_a_neutral_mutant_that_fades_slowly_is_seen_to_go():
    (point,) = abm.bifurcate("refuge", vary="K=1").points
    assert (point["kind"], point["range"]["mutant"], point["lyapunov"]) == (
        "equilibrium",
        [0, 0],
        0,
    )


def test_a_stiff_model_still_settles():
    events = {
        "birth": born("x", 1),
        "crowding": dies("x", "y / K"),
        "signal": born("x", 1e5, into="y"),
        "decay": dies("y", 1e5),
    }
    model = scenario(events, {"x": {"density": 1}, "y": {"density": 1}}, {"K": 1})
    assert abm.bifurcate(model, vary="K=3").points[0]["range"]["x"] == pytest.approx([3, 3])


def test_a_point_that_fails_or_explodes_is_reported():
    with pytest.warns(abm.ModelWarning, match="rate"):
        result = abm.bifurcate(lone(2, "d", parameters={"d": 1}), vary="d=-1,1,3")
    assert [point["kind"] for point in result.points] == [None, "unbounded", "equilibrium"]
    assert [point["range"]["x"] for point in result.points] == [None, None, [0, 0]]
    assert result.plot().axes


@pytest.mark.parametrize("vary", [None, ["K=1,2", "h=0,1"], "resident.p=0.5,optimal"])
def test_it_needs_one_numeric_key(vary):
    with pytest.raises(abm.InputError, match="vary"):
        abm.bifurcate("refuge", vary=vary)


def test_a_seasonal_cycle_is_recognised_while_a_mutant_dwindles():
    events = {
        "birth": born("prey", "(1 + 0.3 * sin(2 * pi * t / 10)) * (1 - 0.5 * v^2)"),
        "crowding": dies("prey", "prey / K"),
    }
    populations = {
        "resident": {"species": "prey", "density": 1, "v": 0},
        "mutant": {"species": "prey", "density": 1e-5, "v": 0.2},
    }
    species = {"prey": {"traits": {"v": [0, 1]}}}
    seasonal = scenario(events, populations, {"K": 3}, species, run={"size": 1e5, "until": 10})
    (point,) = abm.bifurcate(seasonal, vary={"K": [3]}, until=1000).points
    assert (point["kind"], point["period"]) == ("cycle", pytest.approx(10))


def test_thresholds_of_an_absent_population_are_explained():
    result = abm.bifurcate(rosenzweig_macarthur(), set={"predator.density": 0}, vary="K=0.2,1")
    assert any("predator takes no part" in note for note in result.notes)
