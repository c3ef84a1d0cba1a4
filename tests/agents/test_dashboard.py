"""The dashboard: its runs and figures directly, and its page in a real browser."""

import contextlib
import http.client
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import tomli_w

import abm
from abm.agents import Ecosystem
from abm.agents.dashboard import figures, launch
from abm.agents.dashboard.live import Live, Setup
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
    live = Live(Setup(doomed(), 5, "exact"), **{".m": "0.75"})
    reference = Ecosystem(doomed(), rng=5, m=0.75)
    for _ in range(4):
        live.step()
        reference.step()
    run, field = figures.densities(live.snapshot).axes[0].lines[:2]
    table = reference.datacollector.get_model_vars_dataframe()
    assert list(run.get_xdata()[:-1]) == list(table["time"]) == [0, 1, 2, 3, 4]
    assert list(run.get_ydata()[:-1]) == list(table["resident"])
    assert field.get_ydata() == pytest.approx(np.exp(-0.25 * field.get_xdata()), rel=1e-5)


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
    assert "leaves out" in live.snapshot.notes[-1]


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        (".m", "1,5", "decimal"),
        (".m", "", "finite number"),
        ("run.seed", "-1", "seed"),
        ("run.size", "1e9", "limit"),
    ],
)
def test_a_bad_value_becomes_a_message(key, text, message):
    live = Live(Setup(doomed(), 1, "exact"), **{key: text})
    live.step()
    assert message in live.problem
    assert not live.running


def test_a_failure_while_running_becomes_a_message():
    live = Live(Setup(doomed(), 1, "exact"), **{".m": "-1"})
    live.step()
    assert "events.death.rate" in live.problem
    assert not live.running


def test_a_thread_that_was_playing_before_the_reset_takes_no_step():
    made = threading.Event()
    player = threading.Thread(target=lambda: made.wait() and live.step())
    player.start()
    live = Live(Setup(doomed(), 1, "exact"))
    made.set()
    player.join()
    assert live.snapshot.now == 0


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(launch, "find_spec", lambda name: None)
    with pytest.raises(abm.InputError, match=r"pip install .*\[dashboard\]"):
        abm.dashboard("refuge")


@pytest.mark.parametrize("option", [{"port": 70000}, {"method": "ode"}, {"seed": 0.5}])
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
def serving(scenario, folder):
    """The process and its address. Solara is left without a CDN, as on a machine offline."""
    needs_the_extra()
    (folder / "scenario.toml").write_text(tomli_w.dumps(scenario.to_dict()), encoding="utf-8")
    code = (
        "import signal, abm.cli; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "abm.cli.main()"
    )
    arguments = ["dashboard", "scenario.toml", "--seed", "1", "--port", "0", "--no-browser"]
    command = [sys.executable, "-c", code, *arguments]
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
    playwright.expect.set_options(timeout=60_000)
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
        self.page = browser.new_page(viewport={"width": 1500, "height": 1050})
        self.page.set_default_timeout(60_000)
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
        self.page.get_by_role("button", name=name).click()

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
    for label, text in {"m": "0.25", "seed": "7", "size": "300"}.items():
        tab.enter(label, text)
    for _ in range(2):
        tab.press("Reset")
        tab.shows("#settings", "seed = 7, size = 300, b = 1, m = 0.25")
        tab.row(1, ["resident", "300", "1", "p = 0.5"])
        tab.expect(tab.page.get_by_label("m", exact=True)).to_have_value("0.25")
        assert tab.plot() != before
        tab.press("Step")
        tab.row(1, ["resident", str(count), f"{count / 300:.6g}", "p = 0.5"])


def test_the_mean_trait_of_nobody_is_missing_and_reset_brings_them_back(tab):
    tab.press("▶")
    tab.shows("#time", "t = 8 of 8")
    tab.row(1, ["resident", "0", "0", "p: –"])
    tab.press("Reset")
    tab.row(1, ["resident", "200", "1", "p = 0.5"])
    tab.press("Step")
    tab.shows("#time", "t = 1 of 8")


def test_pause_holds_the_run(tab):
    tab.page.get_by_role("slider").first.press("End")  # the longest wait between steps
    tab.press("▶")
    tab.expect(tab.page.locator("#time")).not_to_contain_text("t = 0 ")
    tab.press("❚❚")
    tab.expect(tab.page.get_by_role("button", name="Step")).to_be_enabled()
    tab.page.wait_for_timeout(2500)
    paused = tab.page.locator("#time").inner_text()
    tab.page.wait_for_timeout(1500)
    assert tab.page.locator("#time").inner_text() == paused != "t = 8 of 8"


def test_the_button_drops_in_a_mutant(tab):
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
    tab.press("Reset")
    tab.shows("#run .v-alert", "<b id=injected>")
    assert tab.page.locator("#injected").count() == 0
    tab.enter("m", "2")
    tab.press("Reset")
    tab.shows("#settings", "m = 2")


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
    endless = model({"birth": births(1), "death": deaths("x / 100")}, {"x": 100}, until=1e9)
    with serving(endless, tmp_path) as (process, address):
        opened = Tab(browser, address)
        opened.press("Step")
        (server,) = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=30) == 130
        server.wait(timeout=30)
        assert not server.is_running()
        opened.page.close()
