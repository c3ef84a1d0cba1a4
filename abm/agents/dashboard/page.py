"""The page. Text from the scenario goes in as text nodes and labels alone, never as markup."""

from __future__ import annotations

import threading
from typing import Any, cast

import solara
from mesa.visualization import SolaraViz
from mesa.visualization.utils import force_update, update_counter

from abm.agents.dashboard import figures
from abm.agents.dashboard.live import Live, Setup, Snapshot
from abm.errors import InputError
from abm.model.spec import Population
from abm.problems import printable
from abm.results.figures import png
from abm.scenario.scenario import spec_of

setup = cast(Setup, None)
"""Given by the server before the first request."""

_STYLE = """
#run { padding: 0 24px 24px; max-width: 1050px; }
#run img { width: 100%; }
#run .v-alert { white-space: pre-wrap; }
#counts td, #counts th { padding: 2px 24px 2px 0; text-align: left; }
"""
_drawing = threading.Lock()  # matplotlib's fonts are not safe to share between threads


@solara.component
def Page() -> None:  # noqa: N802
    model = solara.use_reactive(solara.use_memo(lambda: Live(setup), []))
    title = printable(setup.scenario.title or spec_of(setup.scenario).source)
    controls: dict[str, Any] = {
        key: {"type": "InputText", "label": label, "value": _number(value)}
        for key, (label, value) in setup.controls().items()
    }
    with solara.Column():
        solara.Title(title)
        solara.Style(_STYLE)
        SolaraViz(model, components=[], model_params={"setup": setup, **controls}, name=title)
        Run(model.value)


@solara.component
def Run(live: Live) -> None:  # noqa: N802
    update_counter.get()
    with solara.v.Html(tag="div", attributes={"id": "run"}):
        if live.problem:
            solara.Error(live.problem)
        if (snapshot := live.snapshot) is not None:
            _text("h3", f"t = {snapshot.now:.6g} of {snapshot.spec.until:.6g}", id="time")
            _text("p", _in_force(snapshot), id="settings")
            DropIn(live, snapshot.spec.populations).key("drop in")
            for image in _images(snapshot):
                solara.Image(image)
            _counts(snapshot)
            for note in [*snapshot.notes, *_left_out(snapshot)]:
                solara.Info(note, dense=True)


@solara.component
def DropIn(live: Live, populations: tuple[Population, ...]) -> None:  # noqa: N802
    """The button that adds mutants, and its fields for their population, number and traits."""
    first = max(populations, key=lambda each: (each.mutant, bool(_own_traits(each))))
    named = {each.name: each for each in populations}
    chosen, count = solara.use_reactive(first.name), solara.use_reactive("1")
    typed, set_typed = solara.use_state(dict[tuple[str, str], str]())
    problem, set_problem = solara.use_state("")
    solara.use_effect(lambda: set_problem(""), [live])
    name = chosen.value
    traits = {
        trait: typed.get((name, trait), _number(value))
        for trait, value in _own_traits(named[name]).items()
    }

    def drop_in() -> None:
        try:
            live.drop_in(name, count.value, traits)
        except InputError as error:
            set_problem(str(error))
        else:
            set_problem("")
            force_update()

    def field(trait: str) -> None:
        def keep(text: str) -> None:
            set_typed({**typed, (name, trait): text})

        solara.InputText(f"its {trait}", traits[trait], on_value=keep)

    with solara.Column():
        with solara.Row(style={"align-items": "center"}):
            solara.Button("Drop in a mutant", on_click=drop_in, color="primary")
            solara.Select("population", values=list(named), value=chosen)
            solara.InputText("how many", count)
            for trait in traits:
                field(trait)
        if problem:
            solara.Error(problem)


def _own_traits(population: Population) -> dict[str, float]:
    return {name: value for name, value in population.traits.items() if isinstance(value, float)}


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _text(tag: str, text: str, **attributes: str) -> None:
    solara.v.Html(tag=tag, children=[text], attributes=attributes)


def _in_force(snapshot: Snapshot) -> str:
    spec = snapshot.spec
    values = [("seed", snapshot.seed), ("size", spec.size), *spec.parameters.items()]
    listed = ", ".join(f"{name} = {_number(value)}" for name, value in values)
    return f"Started with {listed}. Reset applies the values in the sidebar."


def _images(snapshot: Snapshot) -> list[bytes]:
    with _drawing:
        drawn = (figures.densities(snapshot), figures.strategies(snapshot))
        return [png(figure, dpi=110) for figure in drawn if figure is not None]


def _counts(snapshot: Snapshot) -> None:
    rows = [["population", "animals", "density", "mean traits"]]
    for name, count, traits in zip(
        snapshot.spec.names, snapshot.counts, snapshot.traits, strict=True
    ):
        means = (f"{t} = {each.mean():.4g}" if count else f"{t}: –" for t, each in traits.items())
        rows.append([name, str(count), f"{count / snapshot.spec.size:.6g}", ", ".join(means)])
    with solara.v.Html(tag="table", attributes={"id": "counts"}):
        for place, row in enumerate(rows):
            with solara.v.Html(tag="tr"):
                for cell in row:
                    _text("td" if place else "th", cell)


def _left_out(snapshot: Snapshot) -> list[str]:
    spec = snapshot.spec
    traits = sum(len(species.traits) for species in spec.species.values())
    limits = [
        ("populations", len(spec.names), figures.MOST_CURVES),
        ("traits", traits, figures.MOST_PANELS),
    ]
    return [f"Only the first {most} {what} are drawn." for what, n, most in limits if n > most]
