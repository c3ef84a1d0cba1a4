"""How `invade` reads and looks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from abm.results import style
from abm.results.result import Result
from abm.results.text import facts, number, provenance
from abm.results.views.shared import sweep
from abm.results.views.shared.probability import (
    COLUMNS,
    chance,
    effort_split,
    estimate_panel,
    mean_time,
    time_lines,
    times_panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TAKEOVER = 0.999
_DRAWN = {"lost": 100, "undecided": 15, "established": 8}
_THEORY = {"branching": "branching process", "exact": "master equation", "diffusion": "diffusion"}


def _goal(target: int | None) -> str:
    return "replace the rest of their species" if target is None else f"reach {target:,}"


def text(result: Result) -> str:
    if "vary" in result.options:
        return _sweep_text(result)
    question = (
        f"Do the mutants ({', '.join(result.mutants)}; {result.introduced:,} introduced) "
        f"{_goal(result.target)}?"
    )
    if result.options["rare"]:
        effort = effort_split(result)
    else:
        effort = (
            f"{result.replicates:,}: {result.established:,} established, {result.lost:,} lost, "
            f"{result.undecided:,} undecided"
        )
    lines = [
        ("Probability", chance(result)),
        *time_lines(result),
        ("Replicates", f"{effort} ({provenance(result)})"),
        ("Mean field", _mean_field(result.mean_field)),
        ("Invasion fitness", _fitness(result.theory)),
        *((label.capitalize(), result.theory.get(key)) for key, label in _THEORY.items()),
    ]
    return f"{question}\n\n{facts(lines)}"


def _fitness(theory: dict[str, Any]) -> Any:
    value, interval = theory["fitness"], theory.get("fitness_interval")
    return f"{number(value)} ({number(interval)})" if interval else value


def _mean_field(predicted: dict[str, Any]) -> str:
    met, time = predicted["established"], predicted["time"]
    if met is None and time is None:
        return "-"
    verdict = f"yes, at t = {number(time)}" if met else "no"
    if met is None:
        verdict = f"sometimes, at t = {number(time)} on average"
    share = predicted["share"]
    if share is None:
        return verdict
    if predicted["established"] and share > _TAKEOVER:
        return f"{verdict}, and they take over"
    return f"{verdict}; they end as {100 * share:.3g}% of their species"


def _sweep_text(result: Result) -> str:
    targets = {point["target"] for point in result.points}
    columns: dict[str, sweep.Reader] = {
        "target": lambda point: point["target"] if len(targets) > 1 else None,
        **COLUMNS,
        "replicates": lambda point: point["replicates"],
        "undecided": lambda point: point["undecided"] or None,
        "mean time": mean_time("established").value,
        "fitness": lambda point: point["theory"]["fitness"],
        "branching": lambda point: point["theory"]["branching"],
        "exact": lambda point: point["theory"]["exact"],
        "diffusion": lambda point: point["theory"].get("diffusion"),
    }
    goal = _goal(*targets) if len(targets) == 1 else "reach their target"
    return f"Do the mutants {goal}? ({provenance(result)})\n\n{sweep.listing(result, columns)}"


def panels(result: Result) -> style.Panels:
    if "vary" in result.options:
        return sweep.panels(_measures(result) | {"mean_time": mean_time("established")})
    # Splitting follows no replicate from start to end.
    found: style.Panels = {} if result.options["rare"] else {"series": _trajectories}
    return found | {"probability": _probability} | times_panels(result)


def draw(result: Result, figure: Figure) -> None:
    if "vary" in result.options:
        sweep.draw(result, figure, _measures(result))
        return
    if result.options["rare"]:
        figure.set_size_inches(style.WIDTH / 2, 3.7)
        panel = figure.subplots()
    else:
        figure.set_size_inches(style.WIDTH, 3.7)
        markers = 1 + sum(result.theory.get(key) is not None for key in _THEORY)
        trajectories, panel = figure.subplots(1, 2, width_ratios=[2.6, max(0.5 * markers, 1)])
        _trajectories(result, trajectories)
    _probability(result, panel)
    style.legend_below(figure, columns=5)


def _probability(result: Result, axes: Axes) -> None:
    estimate_panel(axes, result, {label: result.theory.get(key) for key, label in _THEORY.items()})
    axes.set_ylabel("probability of " + ("establishment" if result.target else "fixation"))


def _measures(result: Result) -> dict[str, sweep.Measure]:
    def fitness(point: Any) -> Any:
        return point["theory"]["fitness"]

    both = sweep.is_map(result) and sweep.known(result, fitness)
    noisy = sweep.Measure(
        "probability of " + ("fixation" if result.options["fixation"] else "establishment"),
        lambda point: point["probability"],
        lambda point: point["interval"],
        {
            _THEORY["branching"]: lambda point: point["theory"]["branching"],
            _THEORY["exact"]: lambda point: point["theory"]["exact"],
            _THEORY["diffusion"]: lambda point: point["theory"].get("diffusion"),
        },
        title="Under noise" * both,
    )
    title = "In the mean field (+ invades)"
    signed = sweep.Measure("invasion fitness", fitness, title=title, signed=True)
    return {"probability": noisy} | ({"fitness": signed} if both else {})


def _trajectories(result: Result, axes: Axes) -> None:
    colours = {"lost": style.colour(3), "undecided": style.GREY, "established": style.colour(0)}
    table, expected = getattr(result, "trajectories", None), getattr(result, "expected", None)
    starts, ends, top = [], [], max(result.target or 0, result.introduced, 2)
    for outcome, most in _DRAWN.items() if table is not None else ():
        for _, rows in [*table[table["fate"] == outcome].groupby("replicate")][:most]:  # type: ignore[index]
            look: dict[str, Any] = {"color": colours[outcome], "linewidth": 0.7, "alpha": 0.75}
            axes.plot(rows["time"], rows["count"], **look, drawstyle="steps-post", label=outcome)
            starts.append(rows["time"].min())
            ends.append(rows["time"].max())
            top = max(top, rows["count"].max())
    if expected is not None:
        axes.plot(expected["time"], expected["count"], **style.theory(), label="mean field")
        starts.append(expected["time"].min())
        met = result.mean_field["time"]
        ends.append(max(ends, default=expected["time"].max()) if met is None else met)
        if result.target is None:
            top = max(top, expected["count"][expected["time"] <= max(ends)].max())
    if result.target:
        label = f"target, {result.target:,}"
        axes.axhline(result.target, color=style.GREY, linewidth=0.8, linestyle=":", label=label)
    if ends and max(ends) > min(starts):
        axes.set_xlim(min(starts), max(ends) + 0.03 * (max(ends) - min(starts)))
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.set(ylim=(0, 1.6 * top), xlabel="time", ylabel="number of mutants")
    axes.yaxis.set_major_formatter("{x:,.0f}" if top < 1e6 else "{x:.0e}")
    axes.set_title("Some replicates of each fate" if table is not None else "")
