"""How `invade` and `extinction` show a probability. Only splitting can find one unreliable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from abm.results import style
from abm.results.result import Result
from abm.results.text import estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def chance(result: Result) -> str:
    warning = "" if getattr(result, "reliable", True) else "unreliable: "
    return warning + estimate(result.probability, result.interval)


def unreliable(point: Mapping[str, Any]) -> str | None:
    return None if point.get("reliable", True) else "unreliable"


def effort_split(result: Result) -> str:
    return f"{result.replicates:,} paths, split in {result.repeats:,} independent repeats"


def estimate_panel(axes: Axes, result: Result, theory: Mapping[str, float | None]) -> None:
    style.estimate_panel(axes, result.probability, result.interval, theory)
    if not getattr(result, "reliable", True):
        axes.set_title(f"Unreliable: {axes.get_title('center')}", loc="center")
