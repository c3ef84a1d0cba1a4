import numpy as np
import pytest

import abm
from tests.cases import lineage
from tests.sampling import births, deaths, model

REFUGE = {"resident.p": 0.9, "mutant.p": 0.5, "mutant.count": 1}


def assert_chance(result, chance, error=0.0):
    allowed = 4 * np.sqrt(chance * (1 - chance) / result.replicates + error**2)
    assert abs(result.probability - chance) <= allowed


def moran(mutants, **mutant):
    """Nine residents and some mutants, who replace one another at equal rates."""
    return model(
        {"contest": {"actor": "x", "victim": "x", "rate": 1, "offspring": 1}},
        {
            "old": {"species": "x", "count": 9},
            "new": {"species": "x", "count": mutants, "mutant": True, **mutant},
        },
        until=1000,
    )


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
def test_a_lineage_establishes_with_the_gamblers_chance(method):
    result = abm.invade(lineage(), target=20, method=method, seed=1)
    assert_chance(result, 0.5000005)
    assert result.established + result.lost == result.replicates
    expected = {"fitness": 1, "branching": 0.5, "exact": 0.5000005, "diffusion": None}
    assert result.theory == pytest.approx(expected | {"mean_time": 2.798605})
    assert result.mean_field["time"] == pytest.approx(np.log(20), rel=1e-3)
    ends = result.trajectories.groupby("replicate").last()
    assert (ends["count"] == ends.fate.map({"lost": 0, "established": 20})).all()


def test_one_prey_rarely_takes_over_where_the_mean_field_always_does():
    result = abm.invade("prey-games", target=200, seed=1)
    assert_chance(result, 0.0208, 0.0002)
    assert result.theory["branching"] == pytest.approx(0.019442, rel=1e-4)
    assert "they take over" in str(result)


def test_undecided_replicates_are_reported_and_widen_the_interval():
    with pytest.warns(abm.ModelWarning, match="undecided"):
        result = abm.invade(lineage(until=1), target=20, replicates=20_000, seed=1)
    assert abs(result.lost / 20_000 - 0.3873) < 4 * np.sqrt(0.3873 * 0.6127 / 20_000)
    assert result.established + result.lost + result.undecided == 20_000
    assert result.probability == result.established / 20_000
    assert result.interval[1] > 1 - result.lost / 20_000


def test_no_success_gives_an_interval_of_real_width_and_advice():
    result = abm.invade(lineage(1, 1.2), target=100, replicates=1000, seed=1)
    assert result.interval == [0, pytest.approx(0.004, abs=3e-4)]
    assert "--rare" in str(result)


@pytest.mark.parametrize("enters", [0, 3])
def test_a_neutral_mutant_fixes_with_its_share(enters):
    assert_chance(abm.invade(moran(3, enters=enters), fixation=True, seed=1), 0.25)


def test_named_mutants_override_the_file():
    assert_chance(abm.invade(moran(3), fixation=True, mutant="old", seed=1), 0.75)


def test_mutants_are_not_lost_while_some_have_yet_to_enter():
    populations = {"x": {"count": 1}, "y": {"count": 1, "enters": 20}}
    scenario = model({"death": deaths(5), "birth": births(1, "y")}, populations, until=100)
    assert abm.invade(scenario, mutant=["x", "y"], target=5, replicates=50, seed=1).probability == 1


def test_an_intervention_can_bring_the_mutants():
    scenario = lineage(count=0, interventions=[{"at": 2, "add": {"x": {"count": 2}}}])
    result = abm.invade(scenario, target=20, seed=1)
    assert result.introduced == 2
    assert_chance(result, 0.75)


def test_the_default_target_is_printed():
    result = abm.invade("prey-games", replicates=50, seed=1, theory=False)
    assert result.target == 77
    assert "reach 77" in str(result)


def test_precision_adds_replicates_until_it_is_met():
    result = abm.invade(lineage(1.1, until=1e4), target=30, precision=0.03, seed=1)
    achieved = (result.interval[1] - result.interval[0]) / 2 / result.probability
    assert 0.02 < achieved <= 0.03
    fixed = abm.invade(lineage(1.1, until=1e4), target=30, replicates=result.replicates, seed=1)
    assert fixed.established == result.established


@pytest.mark.filterwarnings("ignore:Some replicates")
@pytest.mark.parametrize("scenario", [lineage(until=1), lineage(0, 1)], ids=["undecided", "never"])
def test_a_precision_out_of_reach_ends_with_a_warning(scenario):
    with pytest.warns(abm.ModelWarning, match="precision of 0.01 was not reached"):
        abm.invade(scenario, target=20, precision=0.01, seed=1, theory=False)


def test_settle_puts_the_residents_on_their_attractor():
    options = {"size": 500, "target": 100, "replicates": 2000, "seed": 1}
    settled = abm.invade("refuge", set=REFUGE, settle=True, **options)
    by_hand = {"resident.count": 556, "predator.count": 549}
    assert settled.established == abm.invade("refuge", set=REFUGE | by_hand, **options).established
    assert settled.theory["fitness"] == pytest.approx(0.395062, rel=1e-5)


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_a_sweeps_points_equal_runs_made_alone(method):
    options = {"target": 300, "replicates": 600, "seed": 1, "method": method, "theory": False}
    result = abm.invade(lineage(), vary="b=1.5,3", **options)
    alone = [abm.invade(lineage(birth), **options).events for birth in (1.5, 3)]
    assert [*result.summary.events] == alone
    assert (result.summary.low < result.summary.probability).all()


def test_a_large_sweep_skips_slow_theory_and_says_so():
    result = abm.invade(lineage(), vary="b=1.5:3:51", target=5, replicates=10, seed=1)
    assert result.summary.theory_exact.isna().all()
    np.testing.assert_allclose(result.summary.theory_fitness, result.summary.b - 1)
    assert "--theory" in str(result)


def test_splitting_reaches_what_plain_replicates_cannot():
    result = abm.invade(lineage(1, 2), target=25, rare=True, replicates=300, seed=1)
    standard_error = (result.interval[1] - result.interval[0]) / 4
    assert abs(result.probability - 1 / (2**25 - 1)) < 4 * standard_error < 0.5 * result.probability


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        (lineage(), {"target": 5, "fixation": True}, "not both"),
        (lineage(), {"fixation": True}, "no other population"),
        (lineage(), {"target": 1e9}, "above the cap"),
        (lineage(), {"mutant": "y"}, "no population or species"),
        (lineage(), {"method": "ode"}, "no replicates"),
        (lineage(), {"precision": 5}, "below 1"),
        (lineage(), {"rare": True, "method": "agents"}, "exact or tau"),
        (lineage(count=0), {}, '"x.count": 1'),
        (lineage(), {"vary": "x.count=1,0"}, "at x.count=0: "),
        (model({"death": deaths(1)}, {"x": 1}), {}, "`mutant`"),
    ],
)
def test_questions_without_an_answer_are_refused(scenario, options, message):
    with pytest.raises(abm.InputError, match=message):
        abm.invade(scenario, **options)


@pytest.mark.verify
def test_catalogue_invasions_to_many_digits():
    assert_chance(abm.invade("prey-games", target=200, replicates=300_000, seed=1), 0.0208, 0.0002)
    start = REFUGE | {"resident.count": 556, "predator.count": 527}
    result = abm.invade("refuge", set=start, size=500, target=100, replicates=100_000, seed=1)
    assert_chance(result, 0.3994, 0.0016)
