"""Series in every engine and in theory, against their integrals."""

import numpy as np
import pytest
from scipy.integrate import quad

import abm
from abm.codegen.function import function
from abm.expressions.graph import evaluate, node, var
from abm.expressions.intervals import bounds
from abm.expressions.series import Series
from tests import loops
from tests.sampling import ENGINES, affordable, assert_moments, births, deaths, model, sample
from tests.theory.models import assert_declined, invasion, lone, quietly

TIDE = {"times": [0, 0.1, 0.3], "values": [0, 2, 0.5], "repeat": 0.4}
SPIKE = {"times": [0, 0.45, 0.451, 0.452, 1], "values": [0, 0, 1000, 0, 0]}
STAIRS = {"times": [0, 0.45, 0.475, 1], "values": [0.2, 40, 0, 7], "between": "step"}
SAW = {"times": [0.1, 0.35], "values": [0, 2], "repeat": 0.25}
AREAS = [(TIDE, 2 * 0.375 + 0.1 + 0.1625), (SPIKE, 1.0), (STAIRS, 1.09), (SAW, 1.0)]


def thinned(series, start=100, **run):
    return model({"death": deaths("w")}, {"x": start}, environment={"w": series}, **run)


def hourly(years, between="linear"):
    """The series, and its integral up to each row."""
    times = np.arange(years * 8760 + 1) / 24
    values = 1 + 0.5 * np.sin(times / 58) + np.random.default_rng(1).uniform(-0.5, 0.5, len(times))
    means = values[:-1] if between == "step" else (values[1:] + values[:-1]) / 2
    table = {"times": times, "values": values, "between": between}
    return table, np.append(0, np.cumsum(means / 24))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("series", "area"), AREAS, ids=["tide", "spike", "stairs", "saw"])
def test_survival_is_binomial(engine, series, area):
    start, replicates = (1000, 40) if engine == "mesa-leaps" else (20, affordable(engine, 1000))
    alive = np.exp(-area)
    found = sample(engine, thinned(series, start), replicates)[:, -1]
    assert_moments(found, start * alive, start * alive * (1 - alive))


@pytest.mark.parametrize(("series", "area"), AREAS)
def test_leaps_the_mean_field_and_linear_noise(series, area):
    alive, size = np.exp(-area), 1e8
    with loops.running("tau"):
        found = quietly(abm.run, thinned(series, {"density": 1}, size=size), method="tau")
    x = found.populations["x"]
    assert x["mean"][-1] == pytest.approx(alive, rel=2e-3)
    assert x["mean_field"][-1] == pytest.approx(alive, rel=1e-8)
    assert x["sd_theory"][-1] == pytest.approx((alive * (1 - alive) / size) ** 0.5, rel=1e-5)


@pytest.mark.parametrize("between", ["linear", "step"])
def test_years_of_hourly_data(between):
    series, areas = hourly(3, between)
    events = {"death": deaths("w / 1000"), "arrival": {"into": "y", "rate": "w"}}
    tables = {"environment": {"w": series}, "until": 1095, "points": 4}
    found = quietly(abm.run, model(events, {"x": 500, "y": 0}, **tables), replicates=200)
    x, y, areas = found.populations["x"], found.populations["y"], areas[::8760]
    alive = np.exp(-areas / 1000)
    assert x["mean_field"] == pytest.approx(500 * alive, rel=1e-8)
    assert y["mean_field"] == pytest.approx(areas, rel=1e-8)
    assert x["sd_theory"] == pytest.approx(np.sqrt(500 * alive * (1 - alive)), rel=1e-6)
    assert y["sd_theory"] == pytest.approx(np.sqrt(areas), rel=1e-6)
    assert y["mean"][-1] == pytest.approx(areas[-1], abs=4 * (areas[-1] / 200) ** 0.5)


def test_a_switch_and_a_blow_up_are_seen_among_many_rows():
    series, areas = hourly(1)
    events = {"birth": births("if(x < 2, w, 3 * w)")}
    scenario = model(events, {"x": 1}, environment={"w": series}, until=200, points=5)
    with pytest.warns(abm.ModelWarning, match="without bound"):
        found = abm.run(scenario, method="ode")
    path = found.populations["x"]["mean_field"]
    assert np.log(path[1]) == pytest.approx(3 * areas[1200] - 2 * np.log(2), rel=1e-8)
    assert not np.isfinite(np.array(path[-1], float))


def test_a_cull_among_many_rows():
    series, areas = hourly(1)
    cull = [{"when": "x > 1e6", "set": {"x.count": 1}}]
    tables = {"environment": {"w": series}, "interventions": cull, "run": {"cap": 1e9}}
    found = abm.run(model({"birth": births("w")}, {"x": 1}, until=365, **tables), method="ode")
    expected = areas[-1] % np.log(1e6)
    assert np.log(found.populations["x"]["mean_field"][-1]) == pytest.approx(expected, abs=1e-7)


def test_a_peak_between_two_rows_sets_off_a_trigger():
    zigzag = {"times": np.arange(201), "values": [1, -1] * 100 + [1]}  # log x peaks at 1/4
    events = {"birth": births("1 + w"), "death": deaths(1)}
    count = [{"when": "x > exp(0.249)", "add": {"y.count": 1}}]
    tables = {"environment": {"w": zigzag}, "interventions": count, "until": 20}
    found = abm.run(model(events, {"x": 1, "y": 0}, **tables), method="ode")
    assert found.populations["y"]["mean_field"][-1] == pytest.approx(10)


@pytest.mark.parametrize(("series", "area"), AREAS)
def test_the_ode_under_random_weather_follows_a_series(series, area):
    counting = [{"rate": 3, "add": {"y.count": 1}}]
    tables = {"environment": {"w": series}, "interventions": counting}
    scenario = model({"death": deaths("w")}, {"x": 1, "y": 0}, **tables)
    found = quietly(abm.run, scenario, method="ode", replicates=3)
    assert found.populations["x"]["mean_field"][-1] == pytest.approx(np.exp(-area), rel=1e-7)


def test_a_threshold_on_a_series():
    scenario = model({"death": deaths("if(w > 1, 1, 0)")}, {"x": 1}, environment={"w": SAW})
    found = abm.run(scenario, method="ode").populations["x"]["mean_field"][-1]
    assert found == pytest.approx(np.exp(-0.5), rel=1e-8)


@pytest.mark.parametrize("engine", ["exact", "tau-loop", "agents", "mesa"])
def test_interventions_read_a_series(engine):
    stocking = [
        {"when": "w > 1.5", "add": {"x.count": 1}},
        {"at": 0.05, "add": {"x.count": "100 * w"}},
    ]
    scenario = model(
        {"death": deaths(0)}, {"x": 0}, environment={"w": TIDE}, interventions=stocking
    )
    assert sample(engine, scenario, 1)[0, -1] == [103]


def test_a_repeating_series_is_a_season_to_theory():
    def birth(time):
        return np.interp(time % 4, [0, 1, 4], [0.5, 2.5, 0.5])

    def growth(time):
        return quad(birth, 0, time, points=[min(time, 1)])[0] - time

    lost = quad(lambda time: np.exp(-growth(time)), 0, 4, points=[1])[0] / (1 - np.exp(-2))
    season = {"times": [0, 1], "values": [0.5, 2.5], "repeat": 4}
    theory = invasion(lone("w", 1, environment={"w": season})).theory
    assert theory["fitness"] == pytest.approx(0.5, rel=1e-6)
    assert theory["branching"] == pytest.approx(1 / (1 + lost), rel=1e-4)


def test_no_theory_goes_beyond_a_series():
    scenario = lone("w", 0.1, environment={"w": STAIRS}, until=1)
    for value in ("fitness", "branching"):
        assert_declined(invasion(scenario), value, "never repeat")
    for command, options in [(abm.stability, {}), (abm.bifurcate, {"vary": {"x.count": [1, 2]}})]:
        with pytest.raises(abm.InputError, match=r"environment\.w: the series ends at t = 1,"):
            command(thinned(STAIRS), **options)


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize("period", [0, 9.7])
def test_bounds_hold_and_every_reader_agrees(stepped, period):
    from abm.agents.events.series import reader

    random = np.random.default_rng(2)
    series = Series(np.sort(random.uniform(0, 2, 37) ** 3), random.normal(size=37), period, stepped)
    corners = series.corners(-20, 40)
    starts = np.concatenate([corners, np.nextafter(corners, -np.inf), random.uniform(-20, 40, 99)])
    ends = starts + random.exponential(2, len(starts)) ** 2
    start, end = var("state", 0), var("state", 1)
    value = node("series", start, data=series)
    roots = [value, *bounds([value], {start: (start, end)})[0]]
    expected = np.column_stack(evaluate(roots, {start: starts, end: ends}))
    compiled, plain = function(roots, [start, end]), reader(series)
    assert (compiled(np.column_stack([starts, ends]), compiled.constants({})) == expected).all()
    for a, b, (at, low, high) in zip(starts.tolist(), ends.tolist(), expected, strict=True):
        inside = series.corners(a, b)
        seen = series.at([a, b, *inside, *np.nextafter(inside, -np.inf)])
        assert (low, high) == pytest.approx((seen.min(), seen.max()), abs=1e-8)
        assert (plain([a]), plain([a, b])) == pytest.approx((at, high), abs=1e-12)
