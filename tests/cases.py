"""Small scenarios with known answers, and a way to compare results, for the commands' tests."""

import pandas as pd

from abm.results.result import tables_of
from tests.sampling import births, deaths, model


def lineage(birth=2, death=1, count=1, until=100, **tables):
    """Mutants that do not interact. One reaches n with chance (1 - q) / (1 - q^n), q = d / b."""
    return model(
        {"birth": births("b"), "death": deaths("d")},
        {"x": {"count": count, "mutant": True}},
        until=until,
        parameters={"b": birth, "d": death},
        **tables,
    )


def logistic(size=10, until=50, points=11):
    events = {"birth": births(2), "death": deaths("1 + x")}
    return model(events, {"x": {"density": 1}}, size=size, until=until, points=points)


def assert_same(result, other):
    assert result.to_dict() == other.to_dict()
    assert tables_of(result).keys() == tables_of(other).keys()
    for name in tables_of(result):
        pd.testing.assert_frame_equal(getattr(result, name), getattr(other, name), check_exact=True)
