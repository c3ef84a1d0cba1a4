"""The dashboard's server, and its page in a real browser."""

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

import pandas as pd
import psutil
import pytest
import tomli_w

import abm
from abm.agents import Ecosystem
from abm.commands.dashboard import launch
from tests.commands.test_dashboard import MARKUP, doomed
from tests.sampling import births, deaths, model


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
