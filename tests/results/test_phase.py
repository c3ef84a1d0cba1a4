"""The phase portrait, against nullclines and equilibria worked out by hand."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import abm


def portrait(result, **options):
    return result.plot("phase", Figure().subplots(), **options)


def points(axes, label):
    rows = [line.get_xydata() for line in axes.lines if line.get_label() == label]
    found = np.vstack([np.empty((0, 2)), *rows])
    return found[np.isfinite(found).all(axis=1)]


def solved(events, **densities):
    tables = {
        "species": {name: {} for name in densities},
        "events": events,
        "populations": {name: {"density": each} for name, each in densities.items()},
        "run": {"size": 100, "until": 30},
    }
    return abm.run(tables, method="ode")


@pytest.mark.parametrize(("capacity", "inner"), [(2.5, "stable"), (4, "unstable")])
def test_nullclines_equilibria_and_replicates(capacity, inner):
    result = abm.run("rosenzweig-macarthur", set={"K": capacity}, replicates=2, until=20, seed=1)
    axes = portrait(result)
    prey, predator = points(axes, "prey nullcline").T
    assert len(prey) > 100
    np.testing.assert_allclose(predator, (1 - prey / capacity) * (1 + prey), atol=1e-3)
    np.testing.assert_allclose(points(axes, "predator nullcline")[:, 0], 1, atol=1e-3)
    assert np.isclose(points(axes, inner), [1, 2 - 2 / capacity]).all(axis=1).any()
    assert len(points(axes, "stable")) == (inner == "stable")
    np.testing.assert_array_equal(points(axes, "replicates").ravel(), result.trajectories.density)
    assert not axes.get_title()
    swapped = portrait(result, x="predator")
    np.testing.assert_array_equal(
        points(swapped, "mean field"), points(axes, "mean field")[:, ::-1]
    )


def test_conserved_totals_close_the_plane():
    events = {
        "infection": {"actor": "S", "rate": "2 * I", "becomes": "I"},
        "recovery": {"actor": "I", "rate": 0.5, "becomes": "R"},
        "waning": {"actor": "R", "rate": 0.1, "becomes": "S"},
    }
    axes = portrait(solved(events, S=0.95, I=0.05, R=0), x="S", y="I")
    s, i = points(axes, "S nullcline").T
    np.testing.assert_allclose(2 * s * i, 0.1 * (1 - s - i), atol=1e-3)
    np.testing.assert_allclose(points(axes, "stable"), [[0.25, 0.125]])
    assert "conserved" in axes.get_title()


def test_a_jump_past_zero_is_a_switch_and_not_a_nullcline():
    events = {
        "birth": {"actor": "a", "rate": 1, "offspring": 1},
        "cull": {"actor": "a", "rate": "if(a > 2, 3, 0)", "dies": True},
        "arrival": {"into": "b", "rate": 1},
        "death": {"actor": "b", "rate": 1, "dies": True},
    }
    axes = portrait(solved(events, a=1, b=2))
    assert not len(points(axes, "a nullcline"))
    assert points(axes, "switch")[:, 0].mean() == pytest.approx(2)


def test_it_says_what_two_axes_leave_out():
    result = abm.run("refuge", method="ode")
    last = result.populations["mutant"]["mean_field"][-1]
    axes = portrait(result)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("resident", "predator")
    assert axes.get_title() == f"Flow holds mutant at {last:.2g}"
    total = portrait(result, x="prey", y="predator")
    assert "No flow" in total.get_title()
    assert points(total, "mean field")[0] == pytest.approx([2.1, 1])
    seasonal = abm.load("lotka-volterra").to_dict()
    seasonal["events"]["birth"]["rate"] = "r * (1 + sin(t) / 2)"
    axes = portrait(abm.run(seasonal, method="ode"))
    assert axes.get_title() == "Flow at the start only"
    assert not len(points(axes, "unstable"))


def test_one_population_has_a_phase_line():
    events = {
        "birth": {"actor": "n", "rate": "3 * n", "offspring": 1},
        "death": {"actor": "n", "rate": "2 + n^2", "dies": True},
    }
    axes = portrait(solved(events, n=1.5))
    np.testing.assert_allclose(points(axes, "stable"), [[0, 0], [2, 0]])
    np.testing.assert_allclose(points(axes, "unstable"), [[1, 0]])
