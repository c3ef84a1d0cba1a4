"""The dashboard's runs, figures and options, without a server."""

import io
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.signal import find_peaks

import abm
from abm.agents import Animal, Ecosystem
from abm.commands.dashboard import figures, launch
from abm.commands.dashboard.live import Live, Setup
from tests.sampling import births, deaths, model

MARKUP = '<img id="injected" src=x> {{ 7 * 7 }} **bold**'


def doomed():
    """Prey die out well before the end, unless the parameter m is lowered."""
    return model(
        {"birth": births("b * p", "prey"), "death": deaths("m", "prey")},
        {
            "resident": {"species": "prey", "density": 1, "p": 0.5},
            "mutant": {"species": "prey", "count": 0, "p": 0.9, "mutant": True},
        },
        species={"prey": {"traits": {"p": [0, 1]}}},
        parameters={"b": 1, "m": 3},
        size=200,
        until=8,
        points=9,
        title=MARKUP,
    )


def test_the_figure_shows_the_model_and_its_mean_field_over_its_time():
    live = Live(Setup(doomed(), 5, "exact", settings={"m": "0.75"}))
    reference = Ecosystem(doomed(), rng=5, m=0.75)
    for _ in range(4):
        live.step()
        reference.step()
    run, field = figures.densities(live.snapshot).axes[0].lines[:2]
    table = reference.datacollector.get_model_vars_dataframe()
    sampled = np.isin(run.get_xdata(), table["time"])
    assert list(run.get_xdata()[sampled]) == list(table["time"]) == [0, 1, 2, 3, 4]
    assert list(run.get_ydata()[sampled]) == list(table["resident"])
    assert field.get_ydata() == pytest.approx(np.exp(-0.25 * field.get_xdata()), rel=1e-5)


def test_a_long_run_shows_every_cycle():
    # Its 11 sampling times are 11,000 periods apart.
    scenario = abm.load("lotka-volterra").set(size=300, until=1e6, points=11)
    live = Live(Setup(scenario, 1, "exact"))
    while live.snapshot.now < 25:
        live.play(0.01, seconds=60)
    snapshot = live.snapshot
    times, field, _ = snapshot.mean_field
    peaks = times[find_peaks(field[:, 0])[0]]
    assert 2 < len(peaks) < 60
    assert np.diff(snapshot.times).max() < np.diff(peaks).min() / 10
    assert snapshot.window[0] <= snapshot.now < snapshot.window[1] < 1000


def test_a_parameter_acts_at_once_and_the_downloads_have_it():
    live = Live(Setup(doomed(), 5, "exact", settings={"m": 0.5}))
    reference = Ecosystem(doomed(), rng=5, m=0.5)
    for each in (live, reference):
        each.step()
    live.set_parameter("m", "1.5")
    reference.parameters["m"] = 1.5
    for each in (live, reference):
        each.step()
    assert live.snapshot.counts[0] == len(reference.agents)
    times, field, _ = live.snapshot.mean_field
    assert field[:, 0] == pytest.approx(np.exp(-np.maximum(times - 1, 0)), rel=1e-5)
    again = abm.run(tomllib.loads(live.scenario_file()), method="ode")
    assert again.populations["resident"]["mean_field"][2] == pytest.approx(np.exp(-1), rel=1e-5)
    data = pd.read_csv(io.StringIO(live.data()))
    assert list(data) == ["time", "resident", "mutant"]
    assert list(data.iloc[-1]) == pytest.approx([2, reference.density("resident"), 0])
    with pytest.raises(abm.InputError, match="decimal"):
        live.set_parameter("m", "1,5")
    assert live.snapshot.spec.parameters["m"] == 1.5


def test_the_phase_plane_follows_the_parameters():
    live, painter = Live(Setup(abm.load("rosenzweig-macarthur"), 1, "exact")), figures.Painter()
    live.step()
    for deaths_each, prey_at_rest in [(0.25, 1), (0.1, 0.25)]:
        live.set_parameter("m", deaths_each)
        lines = painter.phase(live.snapshot, ("prey", "predator")).axes[0].lines
        (nullcline,) = (each for each in lines if each.get_label() == "predator nullcline")
        assert np.nanmean(nullcline.get_xdata()) == pytest.approx(prey_at_rest, rel=1e-3)
        assert np.array_equal(lines[-1].get_xydata(), live.snapshot.densities)


@pytest.mark.parametrize("name", ["lattice-predation", "star"])
def test_the_map_has_each_animal_at_its_site(name):
    tables = abm.load(name).to_dict()
    if lattice := "lattice" in tables["space"]:
        tables["space"]["lattice"] = [6, 4]
    live = Live(Setup(abm.Scenario(tables), 1, "exact"))
    live.step()
    animals = sorted(live._model.agents, key=lambda animal: animal.unique_id)
    dots = figures.animals(live.snapshot).axes[0].collections[-1].get_offsets()
    assert len(dots) == len(animals) > 0
    if lattice:
        assert [*map(tuple, np.round(dots))] == [animal.cell.coordinate for animal in animals]
        assert live.snapshot.densities[-1, 0] == live._model.density(live.scenario.populations[0])


def test_the_mean_field_has_the_runs_own_weather():
    scenario = abm.load("switching-capacity").set(until=20, points=5)
    times, field, _ = Live(Setup(scenario, 3, "exact")).snapshot.mean_field
    own = abm.run(scenario, method="ode", replicates=1, seed=3).populations[scenario.populations[0]]
    assert np.interp([0, 5, 10, 15, 20], times, field[:, 0]) == pytest.approx(
        own["mean_field"], 1e-3
    )


def test_a_fault_in_the_users_own_agents_becomes_a_message():
    class Clumsy(Animal):
        def step(self):
            raise KeyError("meals")

    live = Live(Setup(doomed(), 1, "exact", Clumsy))
    live.step()
    assert live.problem == "KeyError('meals')"
    assert not live.running


def test_an_empty_trait_panel_speaks_of_its_own_species():
    species = {name: {"traits": {"p": [0, 1]}} for name in ("hare", "lynx")}
    populations = {"hare": {"count": 5, "p": 0.5}, "lynx": {"count": 2, "p": 0.5, "enters": 3}}
    snapshot = Live(Setup(model({}, populations, species=species), 1, "exact")).snapshot
    said = [[text.get_text() for text in axes.texts] for axes in figures.strategies(snapshot).axes]
    assert said == [[], ["no lynx at present"]]
    assert "the entry of lynx at t = 3" in snapshot.notes[-1]


def test_the_mean_field_follows_mutants_that_are_dropped_in():
    live = Live(Setup(doomed(), 1, "exact"))
    live.step()
    live.drop_in("mutant", "20", {"p": "0.9"})
    times, densities, _ = live.snapshot.mean_field
    expected = np.where(times >= 1, 0.1 * np.exp(-2.1 * (times - 1)), 0)
    assert densities[:, 1] == pytest.approx(expected, abs=1e-6)
    live.drop_in("mutant", "5", {"p": "0.2"})
    assert sorted(live.snapshot.traits[1]["p"]) == [0.2] * 5 + [0.9] * 20
    assert "leave out" in live.snapshot.notes[-1]


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("m", "1,5", "decimal"),
        ("m", "", "finite number"),
        ("mutant.p", "2", "range"),
        ("run.size", "1e9", "limit"),
    ],
)
def test_a_bad_value_becomes_a_message(key, text, message):
    live = Live(Setup(doomed(), 1, "exact", settings={key: text}))
    live.step()
    assert message in live.problem
    assert not live.running


def test_a_failure_while_running_becomes_a_message():
    live = Live(Setup(doomed(), 1, "exact", settings={"m": "-1"}))
    live.step()
    assert "events.death.rate" in live.problem
    assert not live.running


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(launch, "find_spec", lambda name: None)
    with pytest.raises(abm.InputError, match=r"pip install .*\[dashboard\]"):
        abm.dashboard("refuge")


@pytest.mark.parametrize(
    "option",
    [
        {"port": 70000},
        {"method": "ode"},
        {"seed": 0.5},
        {"agent_class": int},
        {"agent_class": "Hunter"},
        {"agent_class": f"{abm.agents.__file__}:Hunter"},
    ],
)
def test_bad_options_are_refused(option):
    with pytest.raises(abm.InputError, match=next(iter(option))):
        abm.dashboard("refuge", browser=False, **option)
