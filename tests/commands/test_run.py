import signal
import tracemalloc
import warnings

import numpy as np
import pytest

import abm
from tests import loops
from tests.cases import assert_same, lineage, logistic
from tests.sampling import assert_moments, deaths, model


def counts(result, name="x"):
    rows = result.trajectories[result.trajectories.population == name]
    return rows.pivot(index="replicate", columns="time", values="count").to_numpy()


def test_streamed_summary_is_that_of_all_the_replicates():
    result = abm.run(logistic(until=5), replicates=1000, seed=1)
    densities = counts(result) / 10
    np.testing.assert_allclose(result.populations["x"]["mean"], densities.mean(axis=0))
    np.testing.assert_allclose(result.populations["x"]["sd"], densities.std(axis=0, ddof=1))
    np.testing.assert_allclose(result.summary.q95, np.quantile(densities, 0.95, axis=0))
    assert (len(densities), result.stops) == (1000, {"until": 1000, "cap": 0})


def test_events_are_counted_over_all_the_replicates():
    result = abm.run(model({"death": deaths(1)}, {"x": 9}), replicates=1000, seed=1)
    assert result.events == (9 - counts(result)[:, -1]).sum()


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
def test_pure_death_matches_its_mean_field_and_linear_noise(method):
    scenario = model({"death": deaths(1)}, {"x": {"density": 1}}, size=50)
    result = abm.run(scenario, method=method, replicates=2000, seed=1)
    alive, x = np.exp(-1), result.populations["x"]
    assert_moments(counts(result)[:, -1], 50 * alive, 50 * alive * (1 - alive))
    assert x["mean_field"][-1] == pytest.approx(alive, rel=1e-6)
    assert x["sd_theory"][-1] == pytest.approx(np.sqrt(alive * (1 - alive) / 50), rel=1e-4)


def test_ode_gives_the_mean_field_alone():
    document = abm.run("refuge", method="ode", points=3).to_dict()
    assert document.keys() == {"time", "populations", "method", "notes"}
    assert document["populations"]["mutant"].keys() == {"mean_field", "traits"}
    assert document["populations"]["mutant"]["traits"] == {"p": {"mean_field": [0.9] * 3}}


def test_a_drawn_seed_is_reported_and_repeats_the_run():
    result = abm.run(logistic(), replicates=3)
    assert_same(result, abm.run(logistic(), replicates=3, seed=result.seed))
    assert abm.run(logistic(), replicates=3).seed != result.seed


def test_explosion_stops_at_the_cap_and_says_so():
    with pytest.warns(abm.ModelWarning, match="4 of 4 replicates stopped at the cap"):
        result = abm.run(lineage(count=50, until=100), replicates=4, seed=1)
    assert result.stops == {"until": 0, "cap": 4}
    assert result.populations["x"]["mean"] == [50, None]
    assert "stopped at the cap" in str(result)


def test_means_after_some_stop_say_how_many_they_are_of():
    with pytest.warns(abm.ModelWarning, match="still running"):
        result = abm.run(lineage(until=4, run={"cap": 30}), replicates=500, seed=1)
    last = counts(result)[:, -1]
    assert result.running == [500, 500 - result.stops["cap"]] == [500, np.isfinite(last).sum()]
    assert result.populations["x"]["mean"][-1] == pytest.approx(np.nanmean(last))
    assert result.summary["median"].iloc[-1] == np.nanmedian(last)


def test_trajectories_that_are_cut_short_say_so():
    whole = abm.run(logistic(), replicates=100, seed=1)
    few = abm.run(logistic(), replicates=100, seed=1, keep=7)
    np.testing.assert_array_equal(counts(few), counts(whole)[:7])
    assert few.populations == whole.populations
    assert any("first 7 replicates" in note for note in few.notes)


def test_played_traits_are_recorded_and_missing_for_nobody():
    result = abm.run("diet-choice", size=20, until=20, points=5, replicates=8, seed=1)
    assert result.populations["mutant"]["traits"]["u2"]["mean"][:4] == [None] * 4
    played = result.trajectories.query("population == 'resident'").groupby("time").trait_u2.mean()
    mean = np.array(result.populations["resident"]["traits"]["u2"]["mean"], float)
    np.testing.assert_allclose(mean, played)


def test_mutation_brings_individuals_lineages_and_a_distribution():
    options = {"preset": "evolving", "size": 40, "until": 5, "points": 3, "seed": 1}
    result = abm.run("refuge", replicates=3, **options)
    assert result.method == "agents"
    living = result.individuals[result.individuals.died.isna()]
    assert len(living) == result.trajectories.query("time == 5")["count"].sum()
    assert result.newick(2).count("_") == (living.replicate == 2).sum()
    spread = result.distribution.query("time == 5 and population == 'resident'")
    assert spread.density.sum() == pytest.approx(result.populations["resident"]["mean"][-1])
    assert_same(result, abm.run("refuge", replicates=3, lives=True, **options))
    with pytest.raises(AttributeError, match="lives=False"):
        _ = abm.run("refuge", lives=False, **options).individuals
    with pytest.raises(abm.InputError, match='method="agents"'):
        abm.run("refuge", method="exact", **options)


@pytest.mark.parametrize(
    ("name", "key"),
    [(loops.MEAN_FIELD, "mean_field"), (loops.LINEAR_NOISE, "sd_theory")],
)
def test_failing_theory_does_not_lose_the_simulation(monkeypatch, name, key):
    monkeypatch.setattr(name, lambda *_: 1 / 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", abm.ModelWarning)
        result = abm.run(logistic(until=1.25 + len(key), points=2), replicates=2, seed=1)
    assert result.populations["x"][key] == [None, None]
    assert result.populations["x"]["mean"][0] == 1
    assert "could not be worked out" in " ".join(result.notes)


def test_several_equilibria_warn():
    scenario = {
        "species": {"x": {"traits": {"u": [0, 1]}}},
        "environment": {"usual": "mean(x, u)"},
        "events": {"death": deaths("2 - u * usual - (1 - u) * (1 - usual)")},
        "populations": {"x": {"count": 10, "u": "optimal"}},
        "run": {"until": 1},
    }
    with pytest.warns(abm.ModelWarning, match="In 5 of 5 replicates .* several equilibria"):
        abm.run(scenario, replicates=5, seed=1, theory=False)


def test_a_sweep_is_tidy_and_its_points_equal_runs_made_alone():
    options = {"replicates": 40, "seed": 1, "until": 2, "points": 3}
    result = abm.run(lineage(count=5), vary={"b": np.array([0.5, 1]), "d": "1:2:3"}, **options)
    assert result.summary.shape[0] == 6 * 3
    assert [*result.summary.columns[:4]] == ["b", "d", "time", "population"]
    point = result.points[4]
    assert point["set"] == {"b": 1, "d": 1.5}
    alone = abm.run(lineage(count=5), set=point["set"], **options)
    assert point["populations"] == alone.populations
    with pytest.raises(AttributeError, match="sweep"):
        _ = result.populations


def test_output_that_cannot_fit_is_refused_at_once():
    with pytest.raises(abm.InputError, match=r"GB of memory.*`keep`"):
        abm.run(logistic(points=10**6), replicates=10**9, keep=10**9)


def peak(command):
    tracemalloc.start()
    try:
        command()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_does_not_follow_events():
    def run(until):
        abm.run(logistic(size=1000, until=until), replicates=1, seed=1, theory=False)

    run(1)
    assert peak(lambda: run(2500)) < 1.1 * peak(lambda: run(25))


@pytest.mark.parametrize(
    "options",
    [
        {"replicates": 0},
        {"replicates": 2.5},
        {"replicates": True},
        {"replicates": "1,000"},
        {"seed": -1},
        {"seed": float("nan")},
        {"method": "gillespie"},
        {"method": 3},
        {"accuracy": 0.1},
        {"method": "tau", "accuracy": 0},
        {"workers": 0},
        {"executor": 4},
        {"scheduler": 8786},
        {"lives": True},
        {"theory": "no"},
        {"size": -1},
        {"set": 3},
        {"vary": {"nothing": [1]}},
        {"out": 3},
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(abm.InputError, match=f"{[*options][-1]}|nothing|folder"):
        abm.run(logistic(), **options)


def test_numpy_numbers_and_text_are_accepted():
    plain = abm.run(logistic(), replicates=10, seed=3, size=20)
    assert_same(plain, abm.run(logistic(), replicates=1e1, seed=np.uint8(3), size=np.float32(20)))
    assert_same(plain, abm.run(logistic(), replicates="1e1", seed="3", set="run.size=2e1"))


def test_ctrl_c_while_a_chunk_is_counted_keeps_that_chunk():
    def interrupted(count, *chunk):
        signal.raise_signal(signal.SIGINT)
        count(*chunk)

    with loops.around(loops.COUNT_CHUNK, interrupted), pytest.raises(KeyboardInterrupt) as caught:
        abm.run("refuge", size=10, until=1, replicates=1000, seed=1)
    assert 0 < caught.value.result.replicates < 1000
