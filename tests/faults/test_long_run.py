"""Long runs that were once misjudged in silence, and others of their kinds."""

import numpy as np
import pytest

import abm
from tests.theory.models import born, dies, scenario


def moves(actor, rate, becomes):
    return {"actor": actor, "rate": rate, "becomes": becomes}


def starting(**densities):
    return {name: {"density": value} for name, value in densities.items()}


def noted(result, words):
    return any(words in note for note in result.notes)


def closed_loop():
    events = {
        "uptake": moves("N", "P", "P"),
        "decay": moves("P", 0.1, "N"),
        "grazing": moves("P", "0.5 * Z / (1 + P)", "Z"),
        "waste": moves("P", "0.5 * Z / (1 + P)", "N"),
        "death": moves("Z", "d", "N"),
    }
    return scenario(events, starting(N=2, P=0.5, Z=0.5), {"d": 0.2}, until=100)


def collapse():
    events = {
        "birth": born("R", 1),
        "crowding": dies("R", "R / 10"),
        "kill": born("C", "3 / (C + 0.3 * R)", 0.3, victim="R"),
        "death": dies("C", 0.1),
    }
    return scenario(events, starting(R=1, C=1), until=100)


def test_a_closed_loop_is_stable_at_its_total():
    result = abm.stability(closed_loop())
    assert result.resident["stable"] is True
    (inner,) = [each for each in result.equilibria if all(each["densities"].values())]
    assert sum(inner["densities"].values()) == pytest.approx(3)
    expected = np.array([[-0.1658, 0.4904]] * 2)
    assert [[x, abs(y)] for x, y in inner["eigenvalues"]] == pytest.approx(expected, abs=1e-4)
    assert noted(result, "N + P + Z = 3")


def test_a_closed_loop_has_thresholds():
    result = abm.bifurcate(closed_loop(), vary="d=0.05:0.45:5")
    assert [(each["kind"], each["at"]) for each in result.thresholds] == [
        ("hopf", pytest.approx(0.088001, abs=1e-6)),
        ("transcritical", pytest.approx(0.371795, abs=1e-6)),
    ]


def test_the_total_itself_can_be_varied():
    events = {"infection": moves("S", "I", "I"), "recovery": moves("I", 2, "S")}
    model = scenario(events, starting(S=1, I=0.5))
    (found,) = abm.bifurcate(model, vary="S.density=0.5:3:3").thresholds
    assert (found["kind"], found["at"]) == ("transcritical", pytest.approx(1.5, abs=1e-6))


def test_totals_may_be_several_and_weighted():
    events = {
        "pairing": {"actor": "single", "victim": "single", "rate": 1, "becomes": "pair"},
        "parting": born("pair", 1, 2, into="single", dies=True),
        "waking": moves("asleep", 3, "awake"),
        "dozing": moves("awake", 1, "asleep"),
    }
    result = abm.stability(scenario(events, starting(single=3, pair=0, asleep=4, awake=0)))
    (only,) = result.equilibria
    assert list(only["densities"].values()) == pytest.approx([1, 1, 1, 3])
    assert np.array(only["eigenvalues"]) == pytest.approx(np.array([[-4, 0], [-5, 0]]))


def test_a_slow_leak_is_no_conserved_total():
    events = {"out": moves("a", 1, "b"), "back": moves("b", 1, "a"), "leak": dies("b", 1e-7)}
    result = abm.stability(scenario(events, starting(a=1, b=1)))
    assert result.resident["densities"] == {"a": 0, "b": 0}
    assert not noted(result, "conserve")


def test_a_collapse_is_not_irregular():
    result = abm.stability(collapse())
    assert result.resident["attractor"]["kind"] == "equilibrium"
    assert result.resident["densities"] == {"R": 0, "C": 0}
    assert noted(result, "collapse")


def test_a_collapsing_density_does_not_freeze():
    result = abm.run(collapse(), method="ode", until=5000)
    assert result.populations["C"]["mean_field"][-1] == pytest.approx(1.07e-217, rel=5e-3, abs=0)


def test_a_rate_that_reads_a_density_too_small_to_hold_gets_a_note():
    model = scenario({"death": dies("x", "1 + 1 / (1 - log(x))")}, starting(x=1), until=600)
    with pytest.warns(abm.ModelWarning, match="approximate once a density is below"):
        abm.run(model, method="ode")


def test_a_slow_decline_ends_at_zero():
    result = abm.stability(scenario({"death": dies("x", "x^2")}, starting(x=1)))
    assert result.resident["attractor"]["kind"] == "equilibrium"
    assert result.resident["densities"] == {"x": 0}


@pytest.mark.parametrize("arrivals", [1, "1 + sin(t)", "1 / (1 + kills)", "exp(-kills)"])
def test_an_endless_rise_is_unbounded(arrivals):
    events = {"arrival": {"into": "x", "rate": arrivals}, "kill": moves("x", 1, "kills")}
    result = abm.stability(scenario(events, starting(x=1, kills=0), until=20))
    assert result.resident["attractor"]["kind"] == "unbounded"


def test_a_long_rise_that_ends_is_not_unbounded():
    events = {"arrival": {"into": "x", "rate": 1}, "death": dies("x", 1e-9)}
    result = abm.stability(scenario(events, starting(x=1)))
    assert result.resident["densities"] == {"x": pytest.approx(1e9)}


@pytest.mark.parametrize(
    ("death", "slope"),
    [
        ("x / 100 + 1 / (1 + exp(-(x - 1000)))", -1),
        ("1 + tanh(1000 * (x - 100))", -1e5),
        ("2 / (1 + exp(100 - x))", -50),
    ],
)
def test_a_steep_curve_is_no_kink(death, slope):
    events = {"birth": born("x", 1), "death": dies("x", death)}
    _, full = abm.stability(scenario(events, {"x": {"count": 50}}, until=20)).equilibria
    assert full["densities"] == {"x": pytest.approx(100)}
    assert full["stable"] is True
    assert full["eigenvalues"] == [[pytest.approx(slope, rel=1e-4), 0]]


def test_a_kink_is_still_one():
    events = {"birth": born("x", 1), "death": dies("x", "max(x / 100, x / 50 - 1)")}
    _, full = abm.stability(scenario(events, {"x": {"count": 50}})).equilibria
    assert full["eigenvalues"] is None
    assert "kink" in full["note"]


def test_a_collapse_under_seasons_is_no_cycle():
    model = scenario({"birth": born("x", "1 + sin(t)"), "death": dies("x", 1.01)}, starting(x=1))
    resident = abm.stability(model).resident
    assert (resident["attractor"]["kind"], resident["attractor"]["period"]) == ("equilibrium", None)
    assert (resident["densities"], resident["stable"]) == ({"x": 0}, True)


def test_ever_wider_swings_are_unbounded_however_deep_the_crashes():
    events = {
        "birth": born("R", 1),
        "kill": born("C", "1 / (1 + 0.1 * R)", 0.5, victim="R"),
        "death": dies("C", 0.5),
    }
    result = abm.stability(scenario(events, starting(R=1, C=1)))
    assert result.resident["attractor"]["kind"] == "unbounded"


@pytest.mark.parametrize(("pace", "idle"), [(1, 0), (1e-15, 0), (1, 1e8)])
def test_a_negative_rate_is_refused_in_any_units_and_beside_an_idle_event(pace, idle):
    events = {
        "idle": born("x", idle, dies=True),
        "arrival": {"into": "x", "rate": 0.1 * pace},
        "birth": born("x", f"{pace} * (1 - x)"),
    }
    with pytest.raises(abm.SimulationError, match=r"birth\.rate: the rate is -"):
        abm.run(scenario(events, starting(x=0.5), until=10 / pace), method="ode")


@pytest.mark.parametrize("rate", ["log(7.3 / x)", "(7.3 - x) / (1 + x)", "1 - (x / 7.3)^2"])
@pytest.mark.parametrize("pace", [1e-9, 1e9])
def test_a_rate_that_only_rounds_below_zero_is_not(rate, pace):
    model = scenario({"birth": born("x", f"{pace} * ({rate})")}, starting(x=1), until=500 / pace)
    assert abm.run(model, method="ode").populations["x"]["mean_field"][-1] == pytest.approx(7.3)
    assert abm.stability(model).resident["stable"] is True
