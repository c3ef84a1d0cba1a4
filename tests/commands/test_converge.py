import numpy as np
import pytest

import abm
from tests.cases import lineage
from tests.sampling import deaths, model


def test_the_distance_is_the_binomial_one_whether_counts_or_densities_are_given():
    scenario = model({"death": deaths(1)}, {"x": 2}, points=5)
    result = abm.converge(scenario, sizes=[10, 100, 1e3], replicates=1000, seed=1)
    alive = np.exp(-np.linspace(0, 1, 5))
    expected = np.sqrt(2 * (alive * (1 - alive)).mean() / np.array(result.sizes))
    errors = np.diff(result.error_interval).ravel() / 3.92
    assert np.all(np.abs(result.error - expected) < 4 * errors)
    assert abs(result.slope + 0.5) < np.diff(result.slope_interval)


@pytest.mark.parametrize(("density", "sizes"), [(0.285, [100, 700]), (0.25, [10, 50])])
def test_an_intervention_rounds_to_a_count_as_a_start_does(density, sizes):
    tables = {
        "species": {"x": {}},
        "populations": {"x": {"density": density}},
        "interventions": [{"at": 0, "add": {"x.density": density}}],
        "run": {"size": 1000, "until": 1},
    }
    # Both are half an individual too many. Rounded in opposite ways, they would cancel.
    errors = abm.converge(tables, sizes=sizes, replicates=2, seed=1).error
    assert errors == pytest.approx(1 / np.array(sizes))


@pytest.mark.verify
def test_the_slope_on_refuge():
    assert abm.converge("refuge", sizes="100,1000,10000", seed=1).slope == pytest.approx(
        -0.5, abs=0.07
    )


def test_a_size_at_which_replicates_were_stopped_has_no_distance():
    scenario = lineage(until=2, run={"cap": 3000})
    with pytest.warns(abm.ModelWarning, match="At size 1000.*cap"):
        result = abm.converge(scenario, sizes=[10, 1000], replicates=10, seed=1)
    assert result.error[0] > 0
    assert (result.error[1], result.slope) == (None, None)


@pytest.mark.parametrize("sizes", [[100], [100, 100], "10,many", [], [10, 0]], ids=str)
def test_bad_sizes_are_refused(sizes):
    with pytest.raises(abm.InputError, match=r"^sizes: "):
        abm.converge("refuge", sizes=sizes)


def test_a_size_too_small_for_somebody_is_named():
    with pytest.warns(abm.ModelWarning, match="At size 10, mutant rounds to nobody") as caught:
        abm.converge("refuge", set={"mutant.count": 10}, sizes=[10, 100], until=1, replicates=2)
    assert len(caught) == 1
