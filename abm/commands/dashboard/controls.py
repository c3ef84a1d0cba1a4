"""The side panel: sliders that act at once, starts that wait for Reset, and animals to drop in."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import solara
from reacton.ipyvue import use_event

from abm.commands.dashboard.live import Setup
from abm.model.spec import Population
from abm.scenario.scenario import spec_of

Change = Callable[[str, Any], None]


def number(value: Any) -> str:
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


def text(tag: str, content: str, **attributes: str) -> None:
    """As a text node, so that nothing from a scenario is read as markup."""
    solara.v.Html(tag=tag, children=[content], attributes=attributes)


def _field(label: str, key: str, value: Any, change: Change) -> None:
    def keep(typed: str) -> None:
        if typed != number(value):
            change(key, typed)

    solara.InputText(label, number(value), on_value=keep, dense=True, hide_details=True).key(key)


@solara.component
def Parameters(setup: Setup, values: Mapping[str, float], change: Change) -> None:  # noqa: N802
    """Without a declared range, a slider goes from 0 to twice the scenario's value."""
    declared = solara.use_memo(lambda: setup.scenario.to_dict(), [id(setup.scenario)])
    with solara.Column(gap="12px"):
        for name, first in setup.scenario.parameters.items():
            entry = declared["parameters"][name]
            entry = entry if isinstance(entry, dict) else {}
            ends = entry.get("range") or sorted([0, 2 * first or 1])
            Slider(name, values.get(name, first), ends, entry.get("about", ""), change).key(name)
        if not setup.scenario.parameters:
            text("p", "This scenario has no parameters.")


@solara.component
def Slider(name: str, value: float, ends: list[float], about: str, change: Change) -> None:  # noqa: N802
    low, high = min(ends[0], value), max(ends[1], value)
    step = 10.0 ** math.floor(math.log10((high - low) / 50))
    with solara.Column(gap="0"):
        with solara.Row(classes=["slider"], gap="8px"):
            _field(name, name, value, change)
            slider = solara.v.Slider(value=value, min=low, max=high, step=step, hide_details=True)
        if about:
            text("small", about)

    def released(*widget_event_value: Any) -> None:
        change(name, float(f"{widget_event_value[-1]:.12g}"))

    use_event(slider, "change", released)  # not while dragged, as each change redraws the flow


def own_traits(population: Population) -> dict[str, float]:
    return {name: value for name, value in population.traits.items() if isinstance(value, float)}


@solara.component
def Starts(setup: Setup, change: Change) -> None:  # noqa: N802
    spec = spec_of(setup.scenario)
    declared = solara.use_memo(lambda: setup.scenario.to_dict(), [id(setup.scenario)])

    def field(label: str, key: str, value: Any) -> None:
        _field(label, key, setup.settings.get(key, value), change)

    with solara.Column(gap="12px"):
        text("small", "These apply at Reset, or at once before a run begins.")
        with solara.Row():
            field("seed", "run.seed", setup.seed)
            field("size", "run.size", spec.size)
            field("until", "run.until", spec.until)
        for population in spec.populations:
            name, entry = population.name, declared["populations"][population.name]
            unit = "count" if "count" in entry else "density"
            with solara.Row(classes=["starts"]):
                field(f"{name}.{unit}", f"{name}.{unit}", entry.get(unit, 0))
                for trait, value in own_traits(population).items():
                    field(f"{name}.{trait}", f"{name}.{trait}", value)


@solara.component
def DropIn(  # noqa: N802
    populations: tuple[Population, ...], drop_in: Callable[[str, str, dict[str, str]], None]
) -> None:
    """The button that adds mutants, and its fields for their population, number and traits."""
    first = max(populations, key=lambda each: (each.mutant, bool(own_traits(each))))
    named = {each.name: each for each in populations}
    chosen, count = solara.use_reactive(first.name), solara.use_reactive("1")
    typed, set_typed = solara.use_state(dict[str, str]())
    name = chosen.value
    traits = {
        trait: typed.get(f"{name}.{trait}", number(value))
        for trait, value in own_traits(named[name]).items()
    }

    def keep(key: str, value: str) -> None:
        set_typed({**typed, key: value})

    with solara.Column(gap="12px"):
        solara.Select("population", values=list(named), value=chosen, dense=True)
        solara.InputText("how many", count, dense=True)
        for trait, value in traits.items():
            _field(f"its {trait}", f"{name}.{trait}", value, keep)
        solara.Button(
            "Drop in a mutant", on_click=lambda: drop_in(name, count.value, traits), color="primary"
        )
