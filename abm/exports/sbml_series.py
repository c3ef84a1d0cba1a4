"""A series as a formula of the time, since SBML has no tables."""

from __future__ import annotations

from abm.expressions.graph import Expr, clip, const, make, where
from abm.expressions.series import Series
from abm.model.spec import Spec
from abm.problems import Problems

MOST_ROWS = 2000


def refuse_long_series(spec: Spec, problems: Problems) -> None:
    for name, series in spec.series.items():
        if len(series.times) > MOST_ROWS:
            problems.add(
                f"environment.{name}",
                f"SBML needs a formula for each row of a series, and {len(series.times):,} are "
                f"above the limit of {MOST_ROWS:,}. Keep fewer rows, or average them.",
            )


def written_out(series: Series, time: Expr) -> Expr:
    """The piece is chosen by halving, which keeps the formula shallow."""
    edges, first, last = (each.tolist() for each in series.pieces)
    if series.period:
        time = edges[0] + make("mod", time - edges[0], series.period)

    def among(low: int, high: int) -> Expr:
        if high - low == 1:
            share = clip((time - edges[low]) / (edges[high] - edges[low]), 0, 1)
            return const(first[low]) + (last[low] - first[low]) * share
        middle = (low + high) // 2
        return where(make("ge", time, edges[middle]), among(middle, high), among(low, middle))

    return among(0, len(first))
