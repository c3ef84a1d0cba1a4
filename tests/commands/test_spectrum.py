import math

import numpy as np
import pytest
from scipy.signal import welch

import abm
from tests.sampling import STANDARD_ERRORS, births, column, deaths, model

pytestmark = pytest.mark.filterwarnings("error")

ONE = {"seed": 1, "workers": 1}


def turnover(rate=1, count=50, **run):
    """Arrivals and deaths: a Poisson count of mean 50, whose correlation decays at the rate."""
    events = {"arrival": {"rate": 5 * rate, "into": "x", "offspring": 1}, "death": deaths(rate)}
    return model(events, {"x": count}, **{"until": 200, "points": 801, "size": 10} | run)


def assert_near_theory(result, name, below=math.inf):
    """In each of eight bands. Neighbouring frequencies are correlated, which doubles a variance."""
    rows = result.spectra.query("population == @name and frequency < @below")
    for band in np.array_split(rows[["power", "theory", "error"]].to_numpy(), 8):
        power, theory, error = band.T
        allowed = STANDARD_ERRORS * math.sqrt(2 * np.sum((error / theory) ** 2)) / len(band)
        assert abs(np.mean(power / theory) - 1) < allowed


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
def test_a_linear_process_has_its_known_spectrum_with_aliasing(method):
    result = abm.spectrum(turnover(), method=method, replicates=60, **ONE)
    found, frequency, decay = result.populations["x"], np.array(result.frequency), math.exp(-0.25)
    folded = (1 - decay**2) / (1 - 2 * decay * np.cos(math.tau * frequency / 4) + decay**2)
    assert found["theory"] == pytest.approx(2 * 0.25 * 0.5 * folded, rel=1e-6)
    assert_near_theory(result, "x")
    assert np.trapezoid(found["power"], frequency) == pytest.approx(found["variance"], rel=0.04)
    assert [found[key] for key in ("period", "period_theory", "lag", "lag_theory")] == [None] * 4


def test_the_power_is_welch_s_of_the_same_replicates():
    scenario = turnover(until=199.75, points=800)
    found = abm.spectrum(scenario, skip=0, replicates=7, **ONE)
    counts = column(abm.run(scenario, replicates=7, theory=False, **ONE), "density")[..., 0]
    frequency, power = welch(counts, fs=4, nperseg=400)
    assert found.frequency == pytest.approx(frequency)
    assert found.populations["x"]["power"][2:-1] == pytest.approx(power.mean(axis=0)[2:-1])


def test_quasi_cycles():
    result = abm.spectrum("quasi-cycles", size=4000, replicates=32, **ONE)
    prey, predator = result.populations.values()
    assert predator["period_theory"] == pytest.approx(9.400, abs=1e-3)
    assert 4 * max(predator["theory"]) == pytest.approx(0.50918, rel=0.02)  # on a grid
    assert predator["period"] == pytest.approx(9.4, rel=0.02)
    assert (prey["lag"], prey["lag_theory"]) == (0, 0)
    assert predator["lag"] == pytest.approx(predator["lag_theory"], abs=0.005)
    assert predator["lag"] == pytest.approx(0.25, abs=0.02)
    assert_near_theory(result, "predator", below=0.15)  # linear noise has no second harmonic
    assert "9.4" in str(result)
    assert len(result.plot("spectrum", y="predator").lines) == 3


def test_a_closed_loop_keeps_its_total_and_lags_by_equal_steps():
    names = "abcdefgh"
    events = {
        f"leave_{name}": {"actor": name, "rate": 1, "becomes": names[(place + 1) % 8]}
        for place, name in enumerate(names)
    }
    ring = model(events, dict.fromkeys(names, 20) | {"absent": 0}, until=300, points=2401)
    result = abm.spectrum(ring, replicates=100, **ONE)
    assert_near_theory(result, "c")
    assert result.populations["c"]["variance_theory"] == pytest.approx(160 / 8 * 7 / 8)
    assert result.populations["e"]["lag_theory"] == pytest.approx(0.5)
    assert result.populations["e"]["lag"] == pytest.approx(0.5, abs=0.05)
    assert not any(result.populations["absent"]["power"] + result.populations["absent"]["theory"])


def test_seasons_have_a_period_but_no_theory():
    events = {
        "arrival": {"rate": "50 + 30 * sin(2 * pi * t / 7)", "into": "x", "offspring": 1},
        "death": deaths(1),
        "other_arrival": {"rate": 50, "into": "y", "offspring": 1},
        "other_death": deaths(1, "y"),
    }
    scenario = model(events, {"y": 50, "x": 50}, until=200, points=801)
    result = abm.spectrum(scenario, replicates=1, **ONE)
    assert result.populations["x"]["period"] == pytest.approx(7, rel=0.01)
    assert result.populations["x"]["lag"] is None  # y has nothing to do with it
    assert {*result.populations["x"]["theory"]} == {None}
    assert any("change with time" in note for note in result.notes)


def test_theory_follows_an_early_intervention():
    tables = turnover().to_dict()
    tables["parameters"], tables["events"]["death"]["rate"] = {"k": 1}, "k"
    tables["interventions"] = [{"at": 10, "set": {"k": 0.5}}]
    result = abm.spectrum(tables, replicates=20, **ONE)
    assert result.populations["x"]["variance_theory"] == pytest.approx(1)
    assert_near_theory(result, "x")


def test_random_interventions_have_a_spectrum_but_no_theory():
    tables = turnover().to_dict() | {"interventions": [{"rate": 0.5, "add": {"x.count": 10}}]}
    result = abm.spectrum(tables, replicates=20, **ONE)
    # Each batch adds 10 * 9 / 2 to the variance of a Poisson count, at half the rate of deaths.
    assert result.populations["x"]["variance"] == pytest.approx((55 + 22.5) / 100, rel=0.1)
    assert any("spectrum: the environment is random" in note for note in result.notes)


def test_a_sweep_s_point_is_the_run_alone_on_any_workers_and_is_saved(tmp_path):
    options = {"size": 2000, "until": 60, "points": 241, "replicates": 70, "seed": 1}
    scenario = abm.load("quasi-cycles").set({"K": 2, "predator.density": 0.75})
    sweep = abm.spectrum(scenario, vary={"K": [2, 2.1]}, workers=2, out=tmp_path / "a", **options)
    alone = abm.spectrum(scenario, workers=1, **options)
    assert sweep.points[0]["populations"] == alone.populations
    assert abm.read(tmp_path / "a").spectra.equals(sweep.spectra)
    assert "2.1" in str(sweep)
    assert sweep.plot("sweep", y="prey.variance").get_ylabel() == "variance of prey"


GROWING = model({"birth": births(0.05)}, {"x": 100}, until=50, points=101)
CRITICAL = {"birth": births(1), "death": deaths(1)}


@pytest.mark.parametrize(
    ("scenario", "options", "warning"),
    [
        (GROWING, {}, "the level of x drifts"),
        (GROWING, {"replicates": 1}, "the level of x drifts"),
        (model(CRITICAL, {"x": 2000}, until=20, points=201), {}, "the level of x drifts"),
        (
            abm.load("quasi-cycles").set({"prey.density": 1}),
            {"size": 20_000, "until": 60, "points": 121, "replicates": 8},
            "swings of prey, predator change in size",
        ),
        (GROWING.set({"run.cap": 200}), {}, "40 stopped at the cap. None is left"),
        (model({"death": deaths(1)}, {"x": 9}, until=50, points=99), {}, "x died out in 40. None"),
        ("quasi-cycles", {"size": 100, "until": 200}, r"died out in \d+. The spectrum is of the"),
        ("quasi-cycles", {"points": 101, "replicates": 8}, "cannot show the period of 9.38"),
        (turnover(points=101), {}, "aliased"),
    ],
)
@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
def test_what_spoils_a_spectrum_gets_a_warning(scenario, options, warning):
    with pytest.warns(abm.ModelWarning, match=warning):
        result = abm.spectrum(scenario, **ONE | {"replicates": 40} | options)
    assert str(result)
    assert result.plot().axes


def test_a_population_that_is_often_empty_has_not_died_out():
    assert abm.spectrum(turnover(count=0, size=0.1), replicates=30, **ONE).used == 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": -1}, "a time from 0"),
        ({"skip": 200}, "leaves nothing"),
        ({"points": 10}, "needs 16 sampling times"),
        ({"method": "ode"}, "no replicates"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(abm.InputError, match=message):
        abm.spectrum(turnover(), **options)
