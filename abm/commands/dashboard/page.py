"""The page. Text from the scenario goes in as text nodes and labels alone, never as markup."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import solara

from abm.agents.animal import Animal
from abm.commands.dashboard import figures
from abm.commands.dashboard.controls import DropIn, Parameters, Starts, number, text
from abm.commands.dashboard.live import MOST_DOTS, Live, Setup, Snapshot
from abm.errors import InputError
from abm.problems import printable
from abm.results.views.shared.phase import usual_axes
from abm.scenario import catalogue
from abm.scenario.scenario import spec_of, with_preset

launched = cast(Setup, None)
"""Given by the server before the first request."""

_AS_LAUNCHED, _NO_PRESET = "as launched", "none"
_SPEEDS = {"slow": 1 / 600, "normal": 1 / 100, "fast": 1 / 20}  # shares of the view in a frame
_LONGEST_FRAME = 0.5  # seconds
_REST = 0.5  # of a frame's time, left for the controls and the browser however slow the machine
_STYLE = """
#page { height: 100vh; display: flex; flex-direction: column; padding: 0 16px; }
#page header { display: flex; align-items: center; gap: 16px; padding-top: 14px; }
#page header h3 { flex: 1; overflow: hidden; white-space: nowrap; text-overflow: ellipsis; }
#page header .v-select { flex: 0 0 200px; }
#page .v-select .v-text-field__details { display: none; }
#page main { flex: 1; display: flex; gap: 20px; min-height: 0; }
#page aside { flex: 0 0 300px; display: flex; flex-direction: column; gap: 12px; }
#page aside .v-tabs { flex: none; }
#page small { color: #555; font-size: 12px; }
#panel { flex: 1; overflow: hidden auto; padding-top: 8px; }
#panel .slider > :first-child { flex: 0 0 90px; }
#panel .starts { flex-wrap: wrap; row-gap: 12px; }
#panel .starts > * { flex: 1 0 125px; }
#counts { flex: none; max-height: 30%; overflow: auto; font-size: 13px; margin-bottom: 8px; }
#counts td, #counts th { padding-right: 10px; text-align: left; vertical-align: top; }
#run { flex: 1; min-width: 0; overflow: hidden auto; }
#run .v-alert { white-space: pre-wrap; }
#transport { display: flex; align-items: center; gap: 8px; padding: 10px 0 6px; }
#transport .v-select { flex: 0 0 90px; margin: 0 8px; }
#time { flex: 1; }
#run .series { height: calc(46vh - 62px); max-width: 100%; object-fit: contain; }
#panels { display: flex; gap: 8px; }
#panels img { height: calc(54vh - 76px); min-width: 0; object-fit: contain; }
#axes { flex: 0 0 110px; padding-top: 16px; display: grid; gap: 16px; align-content: start; }
"""


def _box(tag: str, name: str | None = None) -> Any:
    return solara.v.Html(tag=tag, attributes={"id": name} if name else {})


@solara.component
def Layout(children: list[Any]) -> None:  # noqa: N802
    """In place of Solara's, whose bar and margins would push the figures off a small screen."""
    solara.Div(children=children)


@solara.component
def Page() -> None:  # noqa: N802
    names = solara.use_memo(lambda: [each["name"] for each in catalogue.list_scenarios()], [])
    (name, preset), choose = solara.use_state((_AS_LAUNCHED, _NO_PRESET))
    declared = solara.use_memo(lambda: _declared(name), [name])
    scenario = declared.scenario
    if preset != _NO_PRESET:
        scenario = with_preset(scenario, preset)
    title = printable(scenario.title or spec_of(scenario).source)
    with _box("div", "page"):
        solara.Title(title)
        solara.Style(_STYLE)
        with _box("header"):
            text("h3", title)
            _select("scenario", [_AS_LAUNCHED, *names], name, lambda to: choose((to, _NO_PRESET)))
            if scenario.presets:
                presets = [_NO_PRESET, *scenario.presets]
                _select("preset", presets, preset, lambda to: choose((name, to)))
        Session(replace(declared, scenario=scenario)).key(f"{name}/{preset}")


def _declared(name: str) -> Setup:
    """The user's own agents were written for the user's own scenario."""
    if name == _AS_LAUNCHED:
        return launched
    return replace(launched, scenario=catalogue.load(name), agent_class=Animal)


def _select(label: str, values: list[str], value: str, choose: Callable[[str], None]) -> None:
    solara.Select(label, values=values, value=value, on_value=choose, dense=True).key(label)


@solara.component
def Session(first: Setup) -> None:  # noqa: N802
    """One scenario, through any number of resets."""
    setup, set_setup = solara.use_state(first)
    live, set_live = solara.use_state(solara.use_memo(lambda: Live(first), []))
    painter = solara.use_memo(figures.Painter, [live])
    playing, speed = solara.use_reactive(False), solara.use_reactive("normal")
    usual = usual_axes(spec_of(first.scenario), first.scenario.populations)
    pair = solara.use_reactive(tuple(usual[:2]) if len(usual) > 1 else ())
    refusal, set_refusal = solara.use_state("")
    tab, set_tab = solara.use_state(0)
    _, set_frame = solara.use_state(0)

    def redraw() -> None:
        set_frame(lambda frame: frame + 1)

    def reset(to: Setup) -> None:
        playing.set(False)
        set_refusal("")
        set_live(Live(to))

    def attempt(action: Callable[..., None], *arguments: Any) -> bool:
        try:
            action(*arguments)
        except InputError as error:
            set_refusal(str(error))
            return False
        set_refusal("")
        redraw()
        return True

    def change(key: str, value: Any) -> None:
        changed = replace(setup, settings={**setup.settings, key: value})
        if key == "run.seed":
            changed = replace(setup, seed=value)
        if not live.begun:
            reset(changed)
        elif key in setup.scenario.parameters and not attempt(live.set_parameter, key, value):
            return
        set_setup(changed)

    def play(cancel: threading.Event) -> None:
        while playing.value and live.running and not cancel.is_set():
            began = time.monotonic()
            live.play(_SPEEDS[speed.value], _LONGEST_FRAME)
            if live.snapshot:  # here, so that the controls need not wait for it
                painter.images(live.snapshot, pair.value)
            redraw()
            cancel.wait(_REST * (time.monotonic() - began))

    def drop_in(*arguments: Any) -> None:
        attempt(live.drop_in, *arguments)

    solara.use_thread(play, [live, playing.value], intrusive_cancel=False)
    snapshot, under_way = live.snapshot, playing.value and live.running
    with _box("main"):
        with _box("aside"):
            with solara.v.Tabs(v_model=tab, on_v_model=set_tab, grow=True, height=36):
                for label in ("Sliders", "Starts", "Drop in"):
                    solara.v.Tab(children=[label])
            with _box("div", "panel"):
                if tab == 0:
                    Parameters(setup, snapshot.spec.parameters if snapshot else {}, change)
                elif tab == 1:
                    Starts(setup, change)
                elif snapshot:
                    DropIn(snapshot.spec.populations, drop_in)
            if snapshot:
                _counts(snapshot)
        with _box("div", "run"):
            with _box("div", "transport"):
                solara.Button("Reset", on_click=lambda: reset(setup), color="primary")
                solara.Button(
                    "❚❚" if under_way else "▶",
                    on_click=lambda: playing.set(not playing.value),
                    color="primary",
                    disabled=not live.running,
                )
                stuck = under_way or not live.running
                solara.Button("Step", on_click=lambda: attempt(live.step), disabled=stuck)
                _select("speed", [*_SPEEDS], speed.value, speed.set)
                if snapshot:
                    text("b", f"t = {snapshot.now:.6g} of {snapshot.spec.until:.6g}", id="time")
                    text(
                        "small", f"seed {snapshot.seed}, size {number(snapshot.spec.size)}", id="of"
                    )
                    solara.FileDownload(live.data, "run.csv", "Data", string_encoding="utf-8-sig")
                    solara.FileDownload(live.scenario_file, "scenario.toml", "Scenario")
            for problem in filter(None, (live.problem, refusal)):
                solara.Error(problem, dense=True)
            if snapshot:
                _figures(snapshot, painter, pair).key("figures")


def _figures(snapshot: Snapshot, painter: figures.Painter, pair: Any) -> Any:
    def axis(place: int) -> None:
        def choose(name: str) -> None:
            other = pair.value[place] if name == pair.value[1 - place] else pair.value[1 - place]
            pair.set((other, name) if place else (name, other))

        _select(("across", "up")[place], snapshot.spec.names, pair.value[place], choose)

    images = dict(painter.images(snapshot, pair.value))
    with _box("div") as box:
        solara.Image(images.pop("series"), classes=["series"])
        with _box("div", "panels"):
            if len(snapshot.spec.names) > 2:
                with _box("div", "axes"):
                    axis(0)
                    axis(1)
            for kind, image in images.items():
                solara.Image(image, classes=[kind]).key(kind)
        for note in [*snapshot.notes, *_left_out(snapshot)]:
            solara.Info(note, dense=True)
    return box


def _counts(snapshot: Snapshot) -> None:
    rows = [["population", "animals", "density", "traits"]]
    for name, count, density, traits in zip(
        snapshot.spec.names, snapshot.counts, snapshot.densities[-1], snapshot.traits, strict=True
    ):
        means = (f"{t} = {each.mean():.3g}" if count else f"{t}: –" for t, each in traits.items())
        rows.append([name, str(count), f"{density:.4g}", ", ".join(means)])
    with _box("div", "counts"), _box("table"):
        for place, row in enumerate(rows):
            with _box("tr"):
                for cell in row[: 3 + any(snapshot.traits)]:
                    text("td" if place else "th", cell)


def _left_out(snapshot: Snapshot) -> list[str]:
    spec = snapshot.spec
    traits = sum(len(species.traits) for species in spec.species.values())
    limits = [
        ("populations", len(spec.names), figures.MOST_CURVES),
        ("traits", traits, figures.MOST_TRAITS),
        ("animals", sum(snapshot.counts) * bool(spec.space), MOST_DOTS),
    ]
    return [f"At most {most:,} {what} are drawn." for what, n, most in limits if n > most]
