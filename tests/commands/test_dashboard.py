"""The dashboard: its runs and figures directly, and its page in a real browser."""

import contextlib
import http.client
import io
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tomllib
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import psutil
import pytest
import tomli_w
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


def needs_the_extra():
    if launch.find_spec("solara_assets") is None:
        pytest.skip("the dashboard extra is not installed")


def test_a_busy_port_is_named():
    needs_the_extra()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(abm.InputError, match=f"port {port}: .* choose another"):
            abm.dashboard("refuge", port=port, browser=False)


@contextlib.contextmanager
def serving(scenario, folder, *options):
    """The process and its address. Solara is left without a CDN, as on a machine offline."""
    needs_the_extra()
    (folder / "scenario.toml").write_text(tomli_w.dumps(scenario.to_dict()), encoding="utf-8")
    code = (
        "import signal, abm.cli; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "abm.cli.main()"
    )
    arguments = ["dashboard", "scenario.toml", "--seed", "1", "--port", "0", "--no-browser"]
    command = [sys.executable, "-c", code, *arguments, *options]
    offline = os.environ | {"SOLARA_ASSETS_CDN": "none:"}
    with subprocess.Popen(
        command, cwd=folder, env=offline, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process, re.search(r"http://\S+/", process.stdout.readline())[0]
        finally:
            process.kill()


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with serving(doomed(), tmp_path_factory.mktemp("dashboard")) as found:
        yield found


@contextlib.contextmanager
def browsing():
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on the PATH")
    playwright.expect.set_options(timeout=180_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def browser():
    with browsing() as found:
        yield found


class Tab:
    def __init__(self, browser, address):
        from playwright.sync_api import expect

        self.expect, self.faults = expect, []
        # What a window of 1366 by 768 leaves for the page.
        self.page = browser.new_page(viewport={"width": 1366, "height": 650})
        self.page.set_default_timeout(180_000)
        self.page.route(lambda url: not url.startswith(address), self._refuse)
        self.page.on("response", lambda r: r.status < 400 or self.faults.append(r.url))
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.goto(address)
        self.shows("#time", "t = 0 of")

    def _refuse(self, route):
        self.faults.append(route.request.url)
        route.abort()

    def shows(self, selector, text):
        self.expect(self.page.locator(selector)).to_contain_text(text)

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def open(self, name):
        self.page.get_by_role("tab", name=name).click()

    def choose(self, label, option):
        self.page.locator(".v-select", has=self.page.get_by_label(label, exact=True)).click()
        self.page.get_by_role("option", name=option, exact=True).click()

    def download(self, name):
        with self.page.expect_download() as waiting:
            self.press(name)
        return waiting.value.path().read_text(encoding="utf-8-sig")

    def enter(self, label, text):
        field = self.page.get_by_label(label, exact=True)
        field.fill(text)
        field.press("Enter")

    def row(self, index, cells):
        self.expect(self.page.locator("#counts tr").nth(index).locator("td")).to_have_text(cells)

    def plot(self):
        self.page.wait_for_function("document.querySelector('#run img')?.complete")
        return self.page.locator("#run img").first.screenshot()


@pytest.fixture
def tab(browser, served):
    opened = Tab(browser, served[1])
    yield opened
    opened.page.close()
    assert opened.faults == []


def test_control_plot_and_model_agree_after_two_resets(tab):
    before = tab.plot()
    reference = Ecosystem(doomed(), rng=7, m=0.25, size=300)
    reference.step()
    count = len(reference.agents)
    tab.enter("m", "0.25")
    tab.open("Starts")
    for label, text in {"seed": "7", "size": "300"}.items():
        tab.enter(label, text)
        tab.shows("#of", f"{label} {text}")
    tab.open("Sliders")
    for _ in range(2):
        tab.press("Reset")
        tab.row(1, ["resident", "300", "1", "p = 0.5"])
        tab.expect(tab.page.get_by_label("m", exact=True)).to_have_value("0.25")
        assert tab.plot() != before
        tab.press("Step")
        tab.row(1, ["resident", str(count), f"{count / 300:.4g}", "p = 0.5"])


def test_a_slider_acts_while_it_runs_and_starts_wait_for_reset(tab):
    tab.choose("speed", "slow")
    tab.press("▶")
    tab.expect(tab.page.locator("#time")).not_to_contain_text("t = 0 of")
    tab.page.get_by_role("slider").nth(1).press("Home")
    tab.expect(tab.page.get_by_label("m", exact=True)).to_have_value("0")
    tab.press("❚❚")
    tab.press("Step")
    tab.expect(tab.page.locator("#time")).to_have_text(re.compile(r"t = \d of 8"))
    (change,) = tomllib.loads(tab.download("Scenario"))["interventions"]
    assert change["set"] == {"m": 0}
    assert change["at"] > 0
    data = pd.read_csv(io.StringIO(tab.download("Data")))
    assert data[data["time"] >= change["at"]]["resident"].is_monotonic_increasing
    tab.open("Starts")
    tab.enter("resident.density", "0.1")
    tab.enter("resident.p", "0.3")
    tab.expect(tab.page.locator("#counts")).to_contain_text("p = 0.5")
    tab.press("Reset")
    tab.row(1, ["resident", "20", "0.1", "p = 0.3"])


def test_a_scenario_from_the_catalogue_fits_a_small_window(tab):
    tab.choose("scenario", "refuge")
    tab.shows("#counts", "predator")
    tab.choose("across", "mutant")
    tab.expect(tab.page.locator("#panels img")).to_have_count(2)
    for each in tab.page.locator("img, button, #counts, #panel").all():
        box = each.bounding_box()
        assert box is None or (box["x"] + box["width"] <= 1366 and box["y"] + box["height"] <= 650)
    preset = abm.load("refuge", "holling-2").parameters
    tab.choose("preset", "holling-2")
    for name, value in preset.items():
        tab.expect(tab.page.get_by_label(name, exact=True)).to_have_value(f"{value:g}")


def test_the_users_own_agents_run(browser, tmp_path):
    (tmp_path / "own.py").write_text(
        "from abm.agents import Animal\n"
        "class Bold(Animal):\n"
        "    def step(self):\n"
        "        self.p = 1.0\n"
    )
    with serving(doomed(), tmp_path, "--agent-class", "own.py:Bold") as (_, address):
        opened = Tab(browser, address)
        opened.press("Step")
        opened.shows("#counts", "p = 1")
        opened.page.close()


def test_the_mean_trait_of_nobody_is_missing_and_reset_brings_them_back(tab):
    tab.choose("speed", "fast")
    tab.press("▶")
    tab.shows("#time", "t = 8 of 8")
    tab.row(1, ["resident", "0", "0", "p: –"])
    tab.press("Reset")
    tab.row(1, ["resident", "200", "1", "p = 0.5"])
    tab.press("Step")
    tab.shows("#time", "t = 1 of 8")


def test_pause_holds_the_run(tab):
    tab.choose("speed", "slow")
    tab.press("▶")
    tab.expect(tab.page.locator("#time")).not_to_contain_text("t = 0 of")
    tab.press("❚❚")
    tab.expect(tab.page.get_by_role("button", name="Step")).to_be_enabled()
    tab.page.wait_for_timeout(2500)
    paused = tab.page.locator("#time").inner_text()
    tab.page.wait_for_timeout(1500)
    assert tab.page.locator("#time").inner_text() == paused != "t = 8 of 8"


def test_the_button_drops_in_a_mutant(tab):
    tab.open("Drop in")
    tab.press("Drop in a mutant")
    tab.row(2, ["mutant", "1", "0.005", "p = 0.9"])
    tab.enter("its p", "2")
    tab.press("Drop in a mutant")
    tab.shows("#run", "expected a number in [0, 1]")
    tab.enter("its p", "0.1")
    tab.press("Drop in a mutant")
    tab.row(2, ["mutant", "2", "0.01", "p = 0.5"])


def test_text_is_never_markup_and_a_bad_value_does_not_break_the_page(tab):
    tab.shows("header", MARKUP)
    tab.enter("m", "<b id=injected>")
    tab.shows("#run .v-alert", "<b id=injected>")
    assert tab.page.locator("#injected").count() == 0
    tab.enter("m", "2")
    tab.shows("#time", "t = 0 of")
    tab.expect(tab.page.locator("#run .v-alert")).to_have_count(0)


def test_it_serves_this_machine_alone(served):
    process, address = served
    (server,) = psutil.Process(process.pid).children()
    listening = [each.laddr for each in server.net_connections() if each.status == "LISTEN"]
    assert [each.ip for each in listening] == ["127.0.0.1"]
    for headers, status in [
        ({}, 200),
        ({"Host": "a.test"}, 403),
        ({"Origin": "http://a.test"}, 403),
    ]:
        with contextlib.closing(http.client.HTTPConnection(urlsplit(address).netloc)) as connection:
            connection.request("GET", "/", headers=headers)
            assert connection.getresponse().status == status


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_ends_it_in_the_middle_of_a_long_step(browser, tmp_path):
    endless = model({"birth": births(1), "death": deaths("x / 1e5")}, {"x": 1e5}, until=1e9)
    with serving(endless, tmp_path) as (process, address):
        opened = Tab(browser, address)
        opened.press("Step")
        (server,) = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=30) == 130
        server.wait(timeout=30)
        assert not server.is_running()
        opened.page.close()
