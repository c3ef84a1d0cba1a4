import math
import tracemalloc

import numpy as np
import pytest
from scipy import integrate, stats

import abm
from tests.cases import assert_same, lineage, logistic
from tests.sampling import STANDARD_ERRORS, deaths, model

QUIET = {"seed": 1, "workers": 1}


def assert_chance(result, chance):
    error = math.sqrt(chance * (1 - chance) / result.replicates)
    assert abs(result.probability - chance) <= STANDARD_ERRORS * error


def assert_mean(times, mean):
    low, high = times["interval"]
    assert abs(times["mean"] - mean) <= STANDARD_ERRORS * (high - low) / 3.92


def race(until=99, **tables):
    """One x that dies at rate 1, and one y at rate 3."""
    events = {"a": deaths(1, "x"), "b": deaths(3, "y")}
    return model(events, {"x": 1, "y": 1}, until=until, **tables)


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
@pytest.mark.parametrize("when", ["x == 0", "x^2 < y"])
def test_one_condition_before_another(method, when):
    result = abm.reach(race(), when=when, unless="y == 0", method=method, **QUIET)
    assert_chance(result, 0.25)
    assert result.theory == pytest.approx({"probability": 0.25, "mean_time": 0.25})
    assert result.reached + result.prevented == result.replicates
    for times in result.times.values():
        assert_mean(times, 0.25)
        assert times["median"] == pytest.approx(math.log(2) / 4, abs=0.02)


def test_running_out_of_time_counts_as_no():
    result = abm.reach(race(0.5), when="x == 0 or y == 0", **QUIET)
    chance = -math.expm1(-2)
    assert_chance(result, chance)
    assert (result.neither, result.undecided) == (result.replicates - result.reached, 0)
    assert result.times["prevented"] is None
    assert result.theory["mean_time"] == pytest.approx(0.25 - 0.5 * (1 - chance) / chance)
    assert_mean(result.times["reached"], result.theory["mean_time"])


@pytest.mark.parametrize("until", [20, 1e9])
def test_the_mean_time_in_theory_through_an_intervention(until):
    change = [{"at": 0.5, "set": {"d": 2}}]
    scenario = model(
        {"death": deaths("d")}, {"x": 1}, until=until, parameters={"d": 1}, interventions=change
    )
    result = abm.reach(scenario, when="x < 1", replicates=1, **QUIET)
    assert result.theory["mean_time"] == pytest.approx(1 - math.exp(-0.5) / 2, rel=1e-6)


def test_the_mean_time_in_theory_of_a_long_run_that_is_cut_short():
    events = {"in": {"into": "x", "rate": 1e7}, "out": deaths(1e7), "slow": deaths(1, "y")}
    scenario = model(events, {"x": 0, "y": 2}, until=1)
    result = abm.reach(scenario, when="y == 0", replicates=1, **QUIET)
    waited = integrate.quad(lambda t: 2 * t * math.exp(-t) * -math.expm1(-t), 0, 1)[0]
    assert result.theory["mean_time"] == pytest.approx(waited / math.expm1(-1) ** 2, rel=1e-4)


def test_a_condition_on_the_time_is_met_at_that_very_time():
    result = abm.reach(race(), when="x > 0 and t >= 0.7", unless="x == 0", **QUIET)
    assert_chance(result, math.exp(-0.7))
    assert result.times["reached"]["median"] == pytest.approx(0.7, rel=1e-12)
    assert result.theory == pytest.approx({"probability": math.exp(-0.7), "mean_time": 0.7})


@pytest.mark.parametrize(
    ("when", "chance"),
    [("x == 0 and t < 2", -math.expm1(-2)), ("x > 0 and t >= 3", math.exp(-3)), ("x < t^2", None)],
)
def test_the_master_equation_follows_only_thresholds_on_the_time(when, chance):
    result = abm.reach(race(3), when=when, replicates=9, **QUIET)
    assert result.theory["probability"] == pytest.approx(chance)


def test_invade_and_extinction_are_special_cases():
    options = {"replicates": 3000, "theory": False, **QUIET}
    invaded = abm.invade(lineage(size=100), target=29, **options)
    reached = abm.reach(lineage(size=100), when="x >= 0.29", unless="x == 0", **options)
    assert [*reached.times.values()] == [*invaded.times.values()]
    assert reached.outcomes.time.equals(invaded.outcomes.time)
    assert set(reached.outcomes.x) == {0, 29}
    lost = abm.extinction(logistic(), **options)
    assert abm.reach(logistic(), when="x <= 0", **options).times["reached"] == lost.times["extinct"]
    assert lost.outcomes.fate.value_counts()["survived"] == 3000 - lost.extinct


def test_where_both_turn_true_at_once_it_is_prevented():
    result = abm.reach(race(), when="x == 0", unless="x < 0.5", replicates=50, **QUIET)
    assert (result.prevented, result.theory["probability"]) == (50, 0)


def test_the_cap_leaves_replicates_undecided():
    with pytest.warns(abm.ModelWarning, match="cap"):
        result = abm.reach(lineage(run={"cap": 50}), when="x == 0", **QUIET)
    assert_chance(result, 0.5)
    assert (result.undecided, result.interval[1]) == (result.replicates - result.reached, 1)


def test_keep_cuts_the_table_and_nothing_else():
    options = {"when": "x == 0", "unless": "y == 0", "replicates": 5000, **QUIET}
    whole, cut = (abm.reach(race(), keep=keep, **options) for keep in (None, 2500))
    assert [*whole.outcomes] == ["replicate", "fate", "time", "x", "y"]
    assert cut.outcomes.equals(whole.outcomes[:2500])
    assert cut.times == whole.times
    assert [any("first 2,500" in note for note in e.notes) for e in (whole, cut)] == [False, True]
    for fate, rows in whole.outcomes.groupby("fate"):
        assert whole.times[fate]["mean"] == pytest.approx(rows.time.mean(), rel=1e-12)
        assert whole.times[fate]["median"] == pytest.approx(rows.time.median(), rel=1e-12)
    assert abm.reach(race(), keep=0, **options).outcomes.empty


def test_times_take_constant_memory():
    def peak(replicates):
        tracemalloc.start()
        result = abm.reach(race(), when="y == 0", keep=0, replicates=replicates, **QUIET)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        error = 1 / (3 * math.sqrt(replicates))
        assert abs(result.times["reached"]["median"] - math.log(2) / 3) < STANDARD_ERRORS * error
        return most

    peak(10)
    assert peak(1_500_000) < 1.3 * peak(500_000)


def test_a_sweep_is_saved_and_read_back(tmp_path):
    options = {"when": "x >= 5", "unless": "x == 0", "replicates": 200, **QUIET}
    sweep = abm.reach(lineage(), vary="b=1,2", out=tmp_path, **options)
    assert_same(abm.read(tmp_path), sweep)
    assert sweep.points[1]["times"] == abm.reach(lineage(), **options).times
    assert sweep.outcomes.groupby("b").size().tolist() == [200, 200]
    assert "mean time" in str(sweep)


def test_the_times_at_a_sweeps_point_are_those_of_the_run_alone():
    options = {"target": 5, "replicates": 20_000, "theory": False, **QUIET}
    (point,) = abm.invade(lineage(), vary="b=2", **options).points
    assert point["times"] == abm.invade(lineage(), **options).times


def test_settling_starts_at_the_attractor():
    scenario = logistic(20).set({"x.density": 0.1})
    with pytest.warns(abm.ModelWarning, match="true at the start"):
        assert abm.reach(scenario, when="x == 1", settle=True, replicates=9, **QUIET).reached == 9


@pytest.mark.parametrize(
    ("options", "warning", "chance"),
    [
        ({"when": "x > 0"}, "--when .* is true at the start", 1),
        ({"when": "x == 0", "unless": "y > 0"}, "--unless .* is true at the start", 0),
        ({"when": "x < 0"}, "--when .* can never be true", 0),
        ({"when": "t > 200"}, "--when .* can never be true by t = 99", 0),
        ({"when": "1 > 2"}, "--when .* can never be true", 0),
        ({"when": "x == 0", "unless": "x + y < 0"}, "--unless .* can never be true", 1),
    ],
)
def test_a_foregone_condition_gets_a_warning(options, warning, chance):
    with pytest.warns(abm.ModelWarning, match=warning):
        assert abm.reach(race(), replicates=20, **options, **QUIET).probability == chance


def test_a_condition_that_the_events_rule_out_is_called_impossible():
    assert "it is impossible" in str(abm.reach(race(), when="x > 1", replicates=20, **QUIET))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`when` is missing"),
        ({"when": "xx > 1"}, 'when: unknown name "xx". Did you mean "x"?'),
        ({"when": "x > 1", "unless": "y = 0"}, "unless: .* To compare, write =="),
        ({"when": "x > uniform(0, 1)"}, "cannot be drawn"),
        ({"when": 3}, "expected a formula"),
        ({"when": "x > 1", "phase": 0.5}, "Add `settle`"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(abm.InputError, match=message):
        abm.reach(race(), **options)


def test_the_times_panel_draws_each_fates_density():
    result = abm.invade(lineage(), target=10, replicates=2000, **QUIET)
    axes = result.plot("times", y="lost")
    heights, edges, _ = axes.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.01)
    assert axes.lines[0].get_xdata()[0] == result.times["lost"]["mean"]


@pytest.mark.verify
@pytest.mark.parametrize("replicates", [100, 3000])
def test_intervals_cover_the_truth_or_say_that_they_may_not(replicates):
    options = {"when": "x >= 8", "unless": "x == 0", "replicates": replicates, "workers": 1}
    scenario, seeds = lineage(1, 1), 200
    truth = abm.reach(scenario, **options).theory
    other = abm.reach(scenario, **options | {"when": "x == 0", "unless": "x >= 8"}).theory
    covered = []
    for seed in range(seeds):
        result = abm.reach(scenario, seed=seed, theory=False, **options)
        row = [result.interval[0] <= truth["probability"] <= result.interval[1]]
        for fate, mean in (("reached", truth["mean_time"]), ("prevented", other["mean_time"])):
            low, high = result.times[fate]["interval"]
            row.append(low <= mean <= high or f"{fate} is unreliable" in str(result.notes))
        covered.append(row)
    assert (np.sum(covered, axis=0) >= stats.binom.ppf(0.001, seeds, 0.95)).all()
